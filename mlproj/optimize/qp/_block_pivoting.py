"""Block principal pivoting (Júdice and Pires, 1994) for dense or sparse problems. It solves

    minimise g @ d + d @ H @ d / 2  subject to  lower <= (d, A @ d) <= upper,

where H is positive semidefinite and the constraints may be linearly dependent.

Each round solves the KKT system of a face, then activates every violated constraint and releases
every constraint whose multiplier has the wrong sign. The paper treats a positive definite
complementarity problem, and falls back on single pivots when the rounds make no progress. Here an
interior-point run supplies a better face instead. Convergence is therefore not guaranteed, and a
failure proves nothing: callers go on to an active-set method.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dposv, dpotrs

from mlproj._tolerances import HALF_PRECISION, ROUNDING, TINY
from mlproj.optimize._budget import LimitReached, count_step
from mlproj.optimize._settings import GRADIENT_TOL, Array
from mlproj.optimize.problem._operators import DenseOrSparse
from mlproj.optimize.problem._polyhedron import Polyhedron
from mlproj.optimize.qp._interior import InteriorPoint
from mlproj.optimize.qp._kkt import (
    DELTAS,
    MIN_REGULARISATION,
    REGULARISATION,
    KKTSolve,
    choose_system,
    factor_from_level,
)
from mlproj.optimize.qp._projection import Projection
from mlproj.optimize.qp._scaling import equilibrate

# The rounds from one starting face, after which a new face is a better use of the time.
_MAX_BLOCK_PIVOTS = 40
# Successive rounds that may fail to reduce the number of constraints that change sides.
_MAX_IDLE_PIVOTS = 3
# Iterative refinement on one face normally converges or stagnates well before this.
_MAX_REFINEMENTS = 30
# An interior-point run creeps if it starts with multipliers far below the solution's, and may
# diverge from large ones if no point is strictly feasible. So large ones are the second choice.
_DUAL_SIZES = (1.0, 1e6)


class _FaceSolution(NamedTuple):
    """The minimiser on a face, and the constraints' `values` there.

    `noise` is the rounding error of those values, and `dual_noise` that of the multipliers.
    `is_accurate` says that the KKT system holds to rounding and that the curvature along the step
    is not negative.
    """

    projection: Projection
    values: Array
    noise: Array | float = 0.0
    dual_noise: float = 0.0
    is_accurate: bool = True


def _exchange(
    solve_face: Callable[[Array], _FaceSolution], lower: Array, upper: Array, face: Array
) -> _FaceSolution | None:
    """Find a QP's active set by block principal pivoting, from the guess `face`.

    A face is +1 for each constraint held at `upper`, -1 at `lower` and 0 if inactive, and
    ``solve_face(face)`` minimises the QP on it. Each round activates all violated constraints, and
    releases all whose multipliers have the wrong sign. Return the solution once the face stops
    changing, or None if the rounds stop making progress.
    """
    equal, fewest, idle = lower == upper, np.inf, 0
    for _ in range(_MAX_BLOCK_PIVOTS):
        count_step()
        found, values, noise, dual_noise, is_accurate = solution = solve_face(face)
        kept = face * (equal | (face * found.multipliers >= -dual_noise))
        next_face = np.where(face, kept, 1.0 * (values > upper + noise) - (values < lower - noise))
        if not (n_changes := int(np.count_nonzero(next_face != face))):
            return solution
        fewest, idle = (n_changes, 0) if n_changes < fewest else (fewest, idle + 1)
        # The last constraints of a long chain settle one after another, which needs more patience.
        if idle >= _MAX_IDLE_PIVOTS * (4 if n_changes <= 10 and is_accurate else 1):
            break
        face = next_face
    return None


def pivot_on_bounds(
    hessian: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    face: Array,
    factor: Array | None = None,
) -> Projection | None:
    """Minimise ``gradient @ d + d @ hessian @ d / 2`` subject to ``lower <= d <= upper``.

    The Hessian is dense and positive definite, so each round of block pivoting needs one Cholesky
    solve. `face` guesses the active bounds: +1 for upper, -1 for lower and 0 for none. Return d
    with its multipliers and active bounds, or None if those do not settle or a factorisation fails.
    `factor` is the Hessian's lower Cholesky factor, if that is known.
    """

    def solve_face(face: Array) -> _FaceSolution:
        """Fix the variables that are active in `face`, and solve for the others."""
        free, step = (face == 0).nonzero()[0], np.where(face > 0, upper, lower)
        step[free] = 0.0
        if factor is not None and len(free) == len(face):
            step = dpotrs(factor, -gradient, lower=1)[0]
        elif len(free):
            right = -(gradient + hessian @ step)[free]
            _, step[free], failed = dposv(hessian.take(free, 0).take(free, 1), right)
            if failed:
                raise LinAlgError
        multipliers = -(gradient + hessian @ step)
        multipliers[free] = 0.0
        return _FaceSolution(Projection(step, multipliers, face), step)

    try:
        solution = _exchange(solve_face, lower, upper, face)
    except LinAlgError:
        return None
    return solution.projection if solution else None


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
        scaling = equilibrate(hessian.diagonal(), matrix)
        self.x_scales, self.scales, self.unit, self.matrix = scaling
        self.hessian = scaling.scale_hessian(hessian)
        self.transposed = (
            sparse.csr_array(self.matrix.T) if sparse.issparse(matrix) else self.matrix.T
        )
        # The rounding error of a long sum grows with its number of terms.
        self.growth = np.maximum((self.matrix != 0) @ np.ones(self.size) / 32, 1.0)
        self.magnitudes, self.hessian_magnitudes = abs(self.matrix), abs(self.hessian)
        self.transposed_magnitudes = self.magnitudes.T
        self.curvature = self.hessian.diagonal().max()
        self.noise = noise * self.scales
        self.system = choose_system(self.hessian, self.matrix, is_definite)
        self._factored: tuple[Array, int, KKTSolve] | None = None
        # The place in DELTAS of the regularisation in use.
        self.level = 0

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
        return self._unscale(found) if found else None

    def solve_on_face(self, gradient: Array, limits: Array, face: Array) -> Projection:
        """Minimise ``gradient @ d + d @ H @ d / 2``, for the stored H, under equalities alone.

        The bounds and constraints that are non-zero in `face` are held at `limits`, and the others
        are ignored. Return d with its multipliers, or raise LinAlgError if that cannot be done
        accurately.
        """
        gradient, limits = gradient * self.x_scales / self.unit, limits * self.scales
        start = Projection(np.zeros(self.size), np.zeros(len(face)), face)
        solve_face = partial(self._solve_face, gradient, limits, limits, start)
        if not (solution := self._solve_accurately(solve_face, face)).is_accurate:
            raise LinAlgError
        return self._unscale(solution.projection)

    def _unscale(self, found: Projection) -> Projection:
        """Convert a solution of the scaled problem to the caller's units."""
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
        for dual_size in _DUAL_SIZES:
            path = InteriorPoint(
                self.system, self.hessian, gradient / scale, region, floor, dual_size
            )
            try:
                for guess in path.guess_faces():
                    self.level = path.level
                    guess = Projection(scale * guess.step, scale * guess.multipliers, guess.face)
                    if found := self._pivot(gradient, lower, upper, guess):
                        return found
            except LimitReached as limit:
                limit.x = scale * path.x * self.x_scales
                raise
            if path.seems_infeasible():
                break
        return None

    def _factor(self, active: Array) -> KKTSolve:
        """Return a solver of the regularised KKT system for the `active` mask.

        The mask covers the bounds, then the linear constraints. The solver maps the two right-hand
        sides to the step and the linear constraints' multipliers. The last factorisation is reused
        if the mask has not changed.
        """
        last = self._factored
        if last is None or last[1] != self.level or not np.array_equal(active, last[0]):
            free, linear = ~active[: self.size], active[self.size :]
            shifts = np.full(len(free), MIN_REGULARISATION if self.is_definite else REGULARISATION)
            solve, self.level = factor_from_level(
                self.system, free, linear, shifts, np.zeros(len(linear)), self.level
            )
            last = self._factored = active, self.level, solve
        return last[2]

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
        solve_face = partial(self._solve_face, gradient, lower, upper, start)
        solution = _exchange(solve_face, lower, upper, face)
        if solution and not solution.is_accurate:
            face = solution.projection.face
            if self._solve_accurately(solve_face, face).is_accurate:
                solution = _exchange(solve_face, lower, upper, face)
        if not (solution and solution.is_accurate):
            return None
        found, values, noise = solution[:3]
        found.multipliers[~equal & (found.face * found.multipliers < 0)] = 0.0
        # Linear constraints can keep a variable on an inactive bound. Marking that bound lets the
        # caller put the variable exactly on it.
        meets = 1.0 * (values >= upper - 4 * noise) - (values <= lower + 4 * noise)
        found.face = np.where(found.face, found.face, meets * (np.arange(len(face)) < self.size))
        return found

    def _solve_accurately(
        self, solve_face: Callable[[Array], _FaceSolution], face: Array
    ) -> _FaceSolution:
        """Return ``solve_face(face)``, a KKT solve, with less regularisation until it is accurate.

        The regularisation that succeeds is kept. If none does, the active constraints are probably
        inconsistent: the first, inaccurate solution is returned, and the regularisation stays as it
        was.
        """
        first_level, first = self.level, solve_face(face)
        solution = first
        while not solution.is_accurate and self.level + 1 < len(DELTAS):
            self.level += 1
            solution = solve_face(face)
        if not solution.is_accurate:
            self.level, solution = first_level, first
        return solution

    def _constraint_noise(self, step: Array, dual_scale: float) -> Array:
        """Bound the rounding error of each constraint's value at a `step` from a KKT solve.

        The solve spreads the rounding of the step's largest entry to all variables, and also that
        of the largest term of the Lagrangian's gradient, whose size is `dual_scale`.
        """
        sizes = np.abs(step) + max(np.abs(step).max(), self.is_definite * dual_scale / 1e3) / 4
        return self.noise + ROUNDING * np.append(sizes, self.growth * (self.magnitudes @ sizes))

    def _solve_face(
        self, gradient: Array, lower: Array, upper: Array, start: Projection, face: Array
    ) -> _FaceSolution:
        """Minimise the scaled QP with linear term `gradient`, with active constraints at a limit.

        `face` is +1 for those at `upper`, -1 at `lower` and 0 for those to ignore. Iterative
        refinement from the guess `start` removes the regularisation, and picks the nearest solution
        if there are many.
        """
        size, limits, active = self.size, np.where(face > 0, upper, lower), face != 0
        solve, free, linear = self._factor(active), ~active[:size], active[size:]
        step = np.where(free, start.step, limits[:size])
        multipliers = start.multipliers[size:] * linear
        targets, last_error, normal_scale = np.where(linear, limits[size:], 0.0), np.inf, np.inf
        for count in range(_MAX_REFINEMENTS + 1):
            h_step, normal_sum = self.hessian @ step, self.transposed @ multipliers
            dual_residual = gradient + h_step + normal_sum
            primal_residual = (self.matrix @ step - targets) * linear
            # Multipliers that grow during the solve set no scale: an inconsistent face's are huge.
            # Where all terms vanish, the rounding of the step does.
            normal_scale = min(normal_scale, np.abs(normal_sum).max())
            terms = gradient, h_step, HALF_PRECISION * self.curvature * step
            dual_scale = max(normal_scale, *(np.abs(term).max() for term in terms)) or 1.0
            noise = self._constraint_noise(step, dual_scale)
            primal_error = (np.abs(primal_residual) / np.maximum(noise[size:], TINY)).max(initial=0)
            dual_error = np.abs(dual_residual * free).max()
            error = max(primal_error * 4, dual_error / (ROUNDING * dual_scale))
            converged, stagnant = count and error <= 1, count > 2 and not error < 0.8 * last_error
            if converged or stagnant or count == _MAX_REFINEMENTS:
                break
            move, change = solve(-dual_residual, -primal_residual)
            step, multipliers, last_error = step + move, multipliers + change, error
        convex = step @ h_step >= -HALF_PRECISION * (step @ step)
        # If H or the active constraints are ill-conditioned, their terms cancel and leave their
        # rounding. Multipliers of dependent constraints can be of any size, so theirs is capped.
        dual_tol = max(
            GRADIENT_TOL * dual_scale,
            ROUNDING * (self.hessian_magnitudes @ np.abs(step)).max(),
            min(
                ROUNDING * (self.transposed_magnitudes @ np.abs(multipliers)).max(),
                HALF_PRECISION * dual_scale,
            ),
        )
        if not (self.level or dual_error <= dual_tol):
            # The deltas leave no error in these equations, so the factors need pivoting.
            self.level = 1
            return self._solve_face(gradient, lower, upper, start, face)
        is_accurate = bool(primal_error <= 4 and dual_error <= dual_tol and convex)
        found = Projection(step, np.append(-dual_residual * ~free, multipliers), face)
        values = np.append(step, self.matrix @ step)
        return _FaceSolution(found, values, noise, GRADIENT_TOL * dual_scale, is_accurate)
