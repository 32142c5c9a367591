"""Block principal pivoting (Júdice and Pires, 1994) for dense or sparse problems. It solves

    minimise g @ d + d @ H @ d / 2  subject to  lower <= (d, A @ d) <= upper,

where H is positive semidefinite and the constraints may be linearly dependent.

Each round solves the KKT system of a face, then activates every violated constraint and releases
every constraint whose multiplier has the wrong sign. The paper treats a positive definite
complementarity problem, and falls back on single pivots when the rounds make no progress. Here an
interior-point run supplies a better face instead. Convergence is therefore not guaranteed, and a
failure proves nothing: callers go on to an active-set method.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from mlproj._tolerances import HALF_PRECISION, ROUNDING, TINY
from mlproj.optimize._settings import GRADIENT_TOL, Array
from mlproj.optimize.problem._operators import DenseOrSparse
from mlproj.optimize.problem._polyhedron import Polyhedron
from mlproj.optimize.qp._interior import InteriorPoint
from mlproj.optimize.qp._kkt import MIN_REGULARISATION, REGULARISATION, KKTSolve, choose_system
from mlproj.optimize.qp._projection import Projection
from mlproj.optimize.qp._scaling import equilibrate, scale_matrix

# The rounds from one starting face, after which a new face is a better use of the time.
_MAX_BLOCK_PIVOTS = 40
# Successive rounds that may fail to reduce the number of constraints that change sides.
_MAX_IDLE_PIVOTS = 3
# With at most this many changes left, four times as many idle rounds are allowed, because the last
# constraints of a long chain settle one after another.
_FEW_CHANGES = 10
# Iterative refinement on one face normally converges or stagnates well before this.
_MAX_REFINEMENTS = 30
# The KKT system's dual regularisation when H is positive definite. A singular H needs more.
_DEFINITE_DUAL_REGULARISATION = 1e-11


class _FaceSolution(NamedTuple):
    """The minimiser on a face.

    `dual_scale` is the largest term of the Lagrangian's gradient. `is_accurate` says that the KKT
    system holds to rounding and that the curvature along the step is not negative.
    """

    projection: Projection
    dual_scale: float
    is_accurate: bool


class BlockPivoting:
    """Solves the program for a fixed H and A. The private methods work on the scaled problem."""

    def __init__(
        self, hessian: DenseOrSparse, matrix: DenseOrSparse, noise: Array, is_definite: bool
    ):
        """Equilibrate a quadratic program's Hessian and constraint matrix, and choose a KKT solver.

        `noise` is the rounding error of each constraint's limits. `is_definite` promises that the
        Hessian is positive definite.
        """
        self.size, self.is_definite = matrix.shape[1], is_definite
        self.x_scales, constraint_scales, self.unit = equilibrate(hessian.diagonal(), matrix)
        self.scales = np.append(1 / self.x_scales, constraint_scales)
        self.hessian = scale_matrix(hessian, self.x_scales / self.unit, self.x_scales)
        self.matrix = scale_matrix(matrix, constraint_scales, self.x_scales)
        self.transposed = (
            sparse.csr_array(self.matrix.T) if sparse.issparse(matrix) else self.matrix.T
        )
        # The rounding error of a long sum grows with its number of terms.
        growth = np.maximum((self.matrix != 0) @ np.ones(self.size) / 32, 1.0)
        self.magnitudes = scale_matrix(abs(self.matrix), growth, np.ones(self.size))
        self.hessian_magnitudes = abs(self.hessian)
        self.noise = noise * self.scales
        self.system = choose_system(self.hessian, self.matrix, is_definite)
        self._factored: tuple[Array, KKTSolve] | None = None
        self.n_faces = 0

    def project(
        self, gradient: Array, lower: Array, upper: Array, start: Projection | None
    ) -> Projection | None:
        """Minimise ``gradient @ d + d @ H @ d / 2`` subject to ``lower <= (d, A @ d) <= upper``.

        H and A are the stored Hessian and constraint matrix. The active set of `start`, an earlier
        solution or None, is tried first. Return d with its multipliers and active set, or None if
        no solution is found, as happens when the problem is infeasible or unbounded.
        """
        noise = self.noise / self.scales
        if not gradient.any() and np.all((lower <= noise) & (upper >= -noise)):
            face = np.zeros(len(lower)) if start is None else start.face
            touches = np.abs(np.where(face > 0, upper, lower)) <= noise
            return Projection(np.zeros(self.size), np.zeros(len(lower)), face * touches)
        gradient = gradient * self.x_scales / self.unit
        lower, upper, found = lower * self.scales, upper * self.scales, None
        with np.errstate(all="ignore"):
            if start is not None or self.is_definite:
                face = np.zeros(len(lower)) if start is None else start.face
                multipliers = face if start is None else start.multipliers / self.scales / self.unit
                with suppress(LinAlgError):
                    first = Projection(np.zeros(self.size), multipliers, face)
                    found = self._pivot(gradient, lower, upper, first)
            with suppress(LinAlgError):
                found = found or self._pivot_from_interior_point(gradient, lower, upper)
        if found is None:
            return None
        multipliers = found.multipliers * self.scales * self.unit
        return Projection(found.step * self.x_scales, multipliers, found.face)

    def precondition(self, gradient: Array, face: Array) -> tuple[Array, Array]:
        """Apply the constraint preconditioner of projected conjugate gradients to `gradient`.

        With H the stored Hessian and N the gradients of the constraints that are active (non-zero)
        in `face`, solve ``H @ z + N.T @ y = gradient`` and ``N @ z = 0``. Return z and
        ``gradient - N.T @ y``.
        """
        solve, gradient = self._factor(face != 0), gradient * self.x_scales / self.unit
        z, y = solve(gradient, np.zeros(self.matrix.shape[0]))
        z_correction, y_correction = solve(np.zeros(self.size), -(self.matrix @ z))
        residual = (gradient - self.transposed @ (y + y_correction)) * (face[: self.size] == 0)
        return (z + z_correction) * self.x_scales, residual * self.unit / self.x_scales

    def _pivot_from_interior_point(
        self, gradient: Array, lower: Array, upper: Array
    ) -> Projection | None:
        """Solve the scaled QP by block pivoting from the active sets that interior points predict.

        `gradient` is its linear term, and `lower` and `upper` limit ``(d, A @ d)``. Return the
        first solution found, or None.
        """
        # A definite problem's step is at most about this long, and may well be zero.
        scale = max(np.abs(gradient).max(), lower.max(), -upper.min()) if self.is_definite else 1.0
        region = Polyhedron(self.matrix, lower / scale, upper / scale)
        floor = 1e-3 * self.is_definite
        path = InteriorPoint(self.system, self.hessian, gradient / scale, region, floor)
        for guess in path.guess_faces():
            guess = Projection(scale * guess.step, scale * guess.multipliers, guess.face)
            if found := self._pivot(gradient, lower, upper, guess):
                return found
        return None

    def _factor(self, active: Array) -> KKTSolve:
        """Return a solver of the regularised KKT system for the `active` mask.

        The mask covers the bounds, then the linear constraints. The solver maps the two right-hand
        sides to the step and the linear constraints' multipliers. The last factorisation is reused
        if the mask has not changed.
        """
        if self._factored is None or not np.array_equal(active, self._factored[0]):
            shift, delta = REGULARISATION, REGULARISATION
            if self.is_definite:
                shift, delta = MIN_REGULARISATION, _DEFINITE_DUAL_REGULARISATION
            free, linear = ~active[: self.size], active[self.size :]
            diagonals = np.full(len(free), shift), np.full(len(linear), delta)
            self.n_faces += 1
            self._factored = active, self.system.factor(free, linear, *diagonals, pivoting=True)
        return self._factored[1]

    def _pivot(
        self, gradient: Array, lower: Array, upper: Array, start: Projection
    ) -> Projection | None:
        """Solve the scaled QP by block principal pivoting from the active set of `start`.

        `gradient` is its linear term, and `lower` and `upper` limit ``(d, A @ d)``. Return the
        solution once the active set stops changing, or None if the rounds stop making progress or
        the last KKT system cannot be solved accurately.
        """
        equal, face = lower == upper, start.face
        face = np.where(equal, 1.0, face * np.isfinite(np.where(face > 0, upper, lower)))
        fewest, idle = np.inf, 0
        for _ in range(_MAX_BLOCK_PIVOTS):
            found, dual_scale, is_accurate = self._solve_face(gradient, lower, upper, face, start)
            values = np.append(found.step, self.matrix @ found.step)
            noise = self._constraint_noise(found.step, dual_scale)
            duals = np.where(equal, 0.0, face * found.multipliers)
            violated = 1.0 * (values > upper + noise) - (values < lower - noise)
            next_face = np.where(face, face * (duals >= -GRADIENT_TOL * dual_scale), violated)
            if not (n_changes := int(np.sum(next_face != face))):
                found.multipliers[duals < 0] = 0.0
                # Linear constraints can keep a variable on an inactive bound. Marking that bound
                # lets the caller put the variable exactly on it.
                meets = 1.0 * (values >= upper - 4 * noise) - (values <= lower + 4 * noise)
                found.face = np.where(face, face, meets * (np.arange(len(face)) < self.size))
                return found if is_accurate else None
            fewest, idle = (n_changes, 0) if n_changes < fewest else (fewest, idle + 1)
            if idle >= _MAX_IDLE_PIVOTS * (4 if n_changes <= _FEW_CHANGES and is_accurate else 1):
                break
            face = next_face
        return None

    def _constraint_noise(self, step: Array, dual_scale: float) -> Array:
        """Bound the rounding error of each constraint's value at a `step` from a KKT solve.

        The solve spreads the rounding of the step's largest entry to all variables, and also that
        of the largest term of the Lagrangian's gradient, whose size is `dual_scale`.
        """
        sizes = np.abs(step) + max(np.abs(step).max(), self.is_definite * dual_scale / 1e3) / 4
        return self.noise + ROUNDING * np.append(sizes, self.magnitudes @ sizes)

    def _solve_face(
        self, gradient: Array, lower: Array, upper: Array, face: Array, start: Projection
    ) -> _FaceSolution:
        """Minimise the scaled QP with linear term `gradient`, with active constraints at a limit.

        `face` is +1 for those at `upper`, -1 at `lower` and 0 for those to ignore. Iterative
        refinement from the guess `start` removes the regularisation, and picks the nearest solution
        if there are many. Return the solution, the largest term of the Lagrangian's gradient, and
        whether the KKT system holds to rounding with no negative curvature along the step.
        """
        size, limits, active = self.size, np.where(face > 0, upper, lower), face != 0
        solve, free, linear = self._factor(active), ~active[:size], active[size:]
        step = np.where(free, start.step, limits[:size])
        multipliers = start.multipliers[size:] * linear
        targets, last_error = np.where(linear, limits[size:], 0.0), np.inf
        for count in range(_MAX_REFINEMENTS + 1):
            h_step, normal_sum = self.hessian @ step, self.transposed @ multipliers
            dual_residual = gradient + h_step + normal_sum
            primal_residual = (self.matrix @ step - targets) * linear
            dual_scale = max(abs(x).max() for x in (gradient, h_step, normal_sum)) or 1.0
            noise = np.maximum(self._constraint_noise(step, dual_scale)[size:], TINY)
            primal_error = np.max(np.abs(primal_residual) / noise, initial=0.0)
            dual_error = np.abs(dual_residual * free).max()
            error = max(primal_error * 4, dual_error / (ROUNDING * dual_scale))
            converged, stagnant = count and error <= 1, count > 2 and not error < 0.8 * last_error
            if converged or stagnant or count == _MAX_REFINEMENTS:
                break
            move, change = solve(-dual_residual, -primal_residual)
            step, multipliers, last_error = step + move, multipliers + change, error
        convex = step @ h_step >= -HALF_PRECISION * (step @ step)
        # If H is ill-conditioned, H @ step cancels and keeps the rounding of |H| @ |step|.
        cancelled = (self.hessian_magnitudes @ np.abs(step)).max()
        dual_tol = max(GRADIENT_TOL * dual_scale, ROUNDING * cancelled)
        is_accurate = bool(primal_error <= 4 and dual_error <= dual_tol and convex)
        found = Projection(step, np.append(-dual_residual * ~free, multipliers), face)
        return _FaceSolution(found, dual_scale, is_accurate)
