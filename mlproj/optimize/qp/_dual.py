"""The dual active-set method of Goldfarb and Idnani (1983). It solves

    minimise g @ d + d @ H @ d / 2  subject to  lower <= (d, A @ d) <= upper,

where H = L @ L.T is positive definite, and L and A are dense. The constraints may be linearly
dependent. It changes one constraint at a time, so it suits small problems and degenerate vertices.

In the whitened variables ``L.T @ d`` the problem is a Euclidean projection. Each iteration adds the
most violated constraint, and drops those whose multipliers reach zero on the way. The active
normals stay independent, with an updated QR factorisation. Whereas the paper starts from the
unconstrained minimum, each solve here starts from the last face.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import qr, qr_delete, qr_insert
from scipy.linalg.lapack import dtrtri, dtrtrs

from mlproj._tolerances import RANK_TOL, ROUNDING
from mlproj.optimize._budget import check_time
from mlproj.optimize._settings import Array, constraint_rounding
from mlproj.optimize.qp._projection import NoProjection, Projection


class DualActiveSet:
    """Solves the program for a fixed H, g and A, and limits that may change between calls.

    `active` maps each active constraint to its side (+1 or -1), in the order of the columns of
    ``q @ r``. Those columns are the whitened normals, of unit length and pointing outward.
    """

    def __init__(
        self, factor: Array, gradient: Array, matrix: Array, noise: Array, face: Array | None = None
    ):
        """Set up a QP from its Hessian's lower Cholesky factor, gradient and constraint matrix.

        `noise` is the rounding error of each constraint's limits. `face` is a guess at the active
        constraints: +1 at the upper limit, -1 at the lower limit and 0 if inactive. None means all
        0.
        """
        self.matrix, self.noise, self.magnitudes = matrix, noise, np.abs(matrix)
        self.size, self.factor, self.gradient = len(gradient), factor, gradient
        self.active = {} if face is None else {int(i): face[i] for i in np.flatnonzero(face)}
        self.step = np.zeros(self.size)
        self._factor_active_normals()

    @cached_property
    def inverse_factor(self) -> Array:
        """The inverse of the Hessian's lower Cholesky factor."""
        return dtrtri(self.factor, lower=1)[0]

    @cached_property
    def unconstrained_minimiser(self) -> Array:
        """The QP's minimiser without constraints, in the whitened variables ``L.T @ d``.

        For the gradient g and the Hessian ``L @ L.T``, it is ``-inv(L) @ g``.
        """
        return -self.inverse_factor @ self.gradient

    @cached_property
    def normals(self) -> Array:
        """The gradient of each bound and linear constraint, as a row, in the variables ``L.T @ d``.

        That is ``(I; A) @ inv(L).T``, for the constraint matrix A and the Hessian ``L @ L.T``.
        """
        return np.vstack([self.inverse_factor.T, self.matrix @ self.inverse_factor.T])

    @cached_property
    def norms(self) -> Array:
        """Each constraint gradient's norm in the inverse Hessian, or one where that is zero."""
        norms = np.linalg.norm(self.normals, axis=1)
        return np.where(norms > 0, norms, 1.0)

    def _factor_active_normals(self) -> None:
        """Compute the QR factors of the active constraints' normals, dropping dependent ones."""
        while self.active:
            indices, signs = self._active_arrays()
            self.q, self.r = qr(
                self.normals[indices].T / self.norms[indices] * signs, check_finite=False
            )
            dependent = np.ones(len(indices), dtype=bool)
            dependent[: self.size] = np.abs(self.r.diagonal()) < RANK_TOL
            if not dependent.any():
                return
            for index in indices[dependent]:
                del self.active[index]
        self.q, self.r = np.eye(self.size, order="F"), np.empty((self.size, 0), order="F")

    def _active_arrays(self) -> tuple[Array, Array]:
        """Return the active constraints' indices, and their sides: +1 for upper, -1 for lower."""
        return np.fromiter(self.active, int), np.fromiter(self.active.values(), float)

    def _solve_r(self, vector: Array, transposed: bool = False) -> Array:
        """Return y with ``R @ y = vector``, or ``R.T @ y = vector`` if `transposed`.

        R is the triangular factor in the QR factorisation of the active constraints' normals.
        """
        if not len(vector):
            return vector
        return dtrtrs(self.r[: len(vector)], vector, trans=transposed)[0]

    def _constraint_values(self, step: Array) -> Array:
        """Return ``(step, A @ step)``, the values that the bounds and linear constraints limit."""
        return np.concatenate([step, self.matrix @ step])

    def _drop_constraint(self, position: int) -> None:
        """Remove the constraint at this position of the active set, and downdate the QR factors."""
        del self.active[list(self.active)[position]]
        self.q, self.r = qr_delete(self.q, self.r, position, which="col", check_finite=False)

    def _minimise_on_face(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Minimise the QP with each active constraint fixed at its limit in `lower` or `upper`.

        Other constraints are ignored. Return the step, and the active constraints' multipliers for
        outward normals of unit length in the inverse Hessian's norm.
        """
        indices, signs = self._active_arrays()
        limits = np.where(signs > 0, upper[indices], lower[indices])
        scales, target = signs / self.norms[indices], self.unconstrained_minimiser
        range_space, null_space = self.q[:, : len(indices)], self.q[:, len(indices) :]
        offset = self._solve_r(limits * scales, transposed=True)
        step = (range_space @ offset + null_space @ (target @ null_space)) @ self.inverse_factor
        # An ill-conditioned Hessian magnifies rounding, so refine in the original variables.
        for _ in range(2 if len(indices) else 0):
            residual = (limits - self._constraint_values(step)[indices]) * scales
            step += (range_space @ self._solve_r(residual, transposed=True)) @ self.inverse_factor
        return step, self._solve_r(target @ range_space - offset)

    def _add_constraint(
        self, index: int, sign: float, excess: float, duals: Array, noise: Array, equal: Array
    ) -> bool:
        """Activate constraint `index`, which is beyond its upper (`sign` +1) or lower limit.

        `excess` is the violation. This is the step of Goldfarb and Idnani: as the new multiplier
        grows, the active multipliers `duals` change, and each that reaches zero is dropped, unless
        the mask `equal` marks it as an equality. Return True, or False with nothing changed if the
        active constraints imply this one up to the constraints' rounding errors `noise`. Raise
        NoProjection if they contradict it.
        """
        normal, excess = sign * self.normals[index] / self.norms[index], excess / self.norms[index]
        has_dropped = False
        while True:
            active = self._active_arrays()[0]
            rotated = normal @ self.q
            combination = self._solve_r(rotated[: len(active)])
            distance = np.linalg.norm(rotated[len(active) :])
            dependent = distance < RANK_TOL
            if (
                dependent
                and not has_dropped
                and excess <= noise[index] + np.abs(combination) @ noise[active]
            ):
                return False
            combination[np.abs(combination) < RANK_TOL] = 0.0
            decreasing = np.flatnonzero((combination > 0) & ~equal[active])
            ratios = np.maximum(duals[decreasing], 0) / combination[decreasing]
            if not dependent and excess <= ratios.min(initial=np.inf) * distance**2:
                self.q, self.r = qr_insert(
                    self.q, self.r, normal, len(active), which="col", check_finite=False
                )
                self.active[index] = sign
                return True
            if not len(decreasing):
                raise NoProjection(self._farkas_weights(index, sign, combination), self.step)
            position = decreasing[np.argmin(ratios)]
            excess -= ratios.min() * distance**2
            duals = np.delete(duals - ratios.min() * combination, position)
            self._drop_constraint(position)
            has_dropped = True

    def _farkas_weights(self, index: int, sign: float, combination: Array) -> Array:
        """Return a proof of infeasibility: a weight per constraint, so that normals sum to zero.

        Constraint `index` is violated on the side `sign` (+1 upper, -1 lower), and `combination`
        expresses its outward unit normal in terms of those of the active constraints.
        """
        (active, signs), weights = self._active_arrays(), np.zeros(len(self.norms))
        weights[active], weights[index] = -signs * combination, sign
        return weights / self.norms

    def project(self, lower: Array, upper: Array) -> Projection:
        """Solve the stored quadratic program with the limits ``lower <= (d, A @ d) <= upper``.

        Return the step d with its multipliers and active set. Raise NoProjection if the constraints
        are inconsistent, or at the iteration limit.
        """
        equal = lower == upper
        implied: list[int] = []
        is_dual_feasible = False
        for _ in range(100 + 10 * len(lower)):
            check_time()
            self.step, duals = self._minimise_on_face(lower, upper)
            active, signs = self._active_arrays()
            # The method needs non-negative multipliers, which a warm start may not have.
            inequality_duals = np.where(equal[active], 0.0, duals)
            if not is_dual_feasible and inequality_duals.min(initial=0.0) < 0:
                self._drop_constraint(int(np.argmin(inequality_duals)))
                continue
            is_dual_feasible = True
            values, sizes = self._constraint_values(self.step), np.abs(self.step)
            noise = self.noise + constraint_rounding(self.magnitudes, sizes)
            excess = np.maximum(values - upper, lower - values)
            excess[active] = excess[implied] = 0.0
            distances = np.where(excess > noise, excess / self.norms, 0.0)
            worst = int(np.argmax(distances))
            if distances[worst] <= 0:
                multipliers = np.zeros(len(lower))
                duals = np.where(equal[active], duals, np.maximum(duals, 0))
                multipliers[active] = signs * duals / self.norms[active]
                return Projection(self.step, multipliers, np.bincount(active, signs, len(lower)))
            sign = 1.0 if values[worst] > upper[worst] else -1.0
            # Rounding in the whitened variables affects every constraint alike.
            unit_noise = noise / self.norms + ROUNDING * np.max(sizes / self.norms[: self.size])
            added = self._add_constraint(worst, sign, excess[worst], duals, unit_noise, equal)
            implied = [] if added else [*implied, worst]
        raise NoProjection
