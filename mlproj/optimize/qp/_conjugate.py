"""A primal active-set method with conjugate gradients on each face. It solves

    minimise x @ H @ x / 2 + c @ x  subject to  lower <= (x, A @ x) <= upper,

where H is positive semidefinite and is used only through products. The constraints may be linearly
dependent, and the problem may be unbounded.

The method is Pshenichny's, as described by Malozemov and Chernautsanu. Added here are scaling,
re-projection against drift, and a projected search that changes many bounds at once. It has no
rule against cycling at a degenerate vertex, and reports STALLED if its releases make no progress.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, qr, solve_triangular

from mlproj._tolerances import EPSILON, HALF_PRECISION, RANK_TOL, ROUNDING
from mlproj.optimize._budget import LimitReached, check_time, count_step
from mlproj.optimize._result import Status
from mlproj.optimize._settings import FEW_VARIABLES, GRADIENT_TOL, Array, dense
from mlproj.optimize.problem._operators import Operator, diagonal_matrix
from mlproj.optimize.problem._polyhedron import Polyhedron
from mlproj.optimize.qp._block_pivoting import BlockPivoting
from mlproj.optimize.qp._feasible_point import find_feasible_point
from mlproj.optimize.qp._projection import NoProjection
from mlproj.optimize.qp._scaling import equilibrate

# From this many variables per linear constraint, changing one bound at a time is too slow.
_MOSTLY_BOUNDS_RATIO = 20


@dataclass
class QuadraticResult:
    """The outcome of a quadratic program.

    `residual` is the relative error in the optimality conditions. If the objective is unbounded, it
    decreases without limit along `ray`.
    """

    x: Array
    multipliers: Array
    status: Status
    residual: float = np.inf
    ray: Array | None = None


def conjugate_directions(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], tuple[Array, Array]],
    gradient: Array,
    is_small: Callable[[Array, float], bool],
) -> Iterator[tuple[Array, Array, float]]:
    """Yield the directions of conjugate gradients in the null space of the active constraints.

    The form is that of Gould, Hribar and Nocedal (2001). `product` multiplies by the Hessian H, and
    `gradient` is the objective's at the start. `precondition` maps a gradient to (z, r): its
    preconditioned projection, and what is left once the active normals are subtracted. Each item is
    ``(direction, H @ direction, r @ z)``, until ``is_small(r, r @ z)``. The caller must step to the
    minimum along each direction, or stop.
    """
    projected, residual = precondition(gradient)
    direction, squared = -projected, float(residual @ projected)
    while not is_small(residual, squared):
        check_time()
        h_direction = product(direction)
        yield direction, h_direction, squared
        size, previous = squared / (direction @ h_direction), squared
        projected, residual = precondition(residual + size * h_direction)
        squared = float(residual @ projected)
        direction = squared / previous * direction - projected


class _Blocking(NamedTuple):
    """The longest feasible step size, the constraint that it meets, and the side (+1 or -1)."""

    step_size: float
    constraint: int
    side: float


class _FaceBasis:
    """A QR factorisation of the active linear constraints' normals, on the free variables."""

    def __init__(self, region: Polyhedron, face: Array):
        """QR-factor the gradients of the active linear constraints of `region`, on free variables.

        `face` has +1 for each bound or constraint at its upper limit, -1 at its lower and 0 if
        inactive. Linearly dependent ones are left out, so that multipliers are unique, and those
        that are inequalities are set to 0 in place. An equality stays, or it would block each step.
        """
        self.region, size = region, region.size
        self.free = face[:size] == 0
        active = np.flatnonzero(face[size:])
        normals = dense(region.matrix[active])
        self.q, self.r, order, rank = np.empty((size, 0)), np.empty((0, 0)), np.arange(0), 0
        if len(active) and self.free.any():
            q, r, order = qr(normals[:, self.free].T, mode="economic", pivoting=True)
            rank = int(np.sum(np.abs(np.diag(r)) > RANK_TOL))
            self.q, self.r = np.zeros((size, rank)), r[:rank, :rank]
            self.q[self.free] = q[:, :rank]
        self.active, self.normals = active[order[:rank]], normals[order[:rank]]
        dependent = size + np.setdiff1d(active, self.active)
        face[dependent] *= region.lower[dependent] == region.upper[dependent]
        self.limits = np.where(face > 0, region.upper, region.lower)[size + self.active]

    def project(self, vector: Array) -> Array:
        """Project `vector` orthogonally onto the null space of the active constraints."""
        vector = vector * self.free
        # The second pass removes what rounding left of a large normal component.
        for _ in range(2 if len(self.active) else 0):
            vector -= self.q @ (vector @ self.q)
        return vector

    def remove_drift(self, x: Array) -> Array:
        """Move `x` back onto the active constraints by the shortest step, and clip it to bounds."""
        drift = self.limits - self.normals @ x
        if np.all(np.abs(drift) <= ROUNDING * (np.abs(self.normals) @ np.abs(x))):
            return x
        shift = solve_triangular(self.r, drift, trans="T")
        return self.region.clip(x + self.q @ shift)

    def multipliers(self, gradient: Array) -> Array:
        """Return the least-squares multipliers that balance the objective's `gradient`.

        There is one per bound and then per linear constraint, and it is zero if that is inactive.
        """
        size, multipliers = self.region.size, np.zeros(len(self.region.lower))
        linear = -solve_triangular(self.r, gradient @ self.q) if len(self.active) else np.empty(0)
        multipliers[size + self.active] = linear
        multipliers[:size] = -(gradient + linear @ self.normals) * ~self.free
        return multipliers


class _SparseFace:
    """Does the work of _FaceBasis by a sparse KKT system, for many active linear constraints."""

    def __init__(self, region: Polyhedron, face: Array, euclidean: BlockPivoting):
        """Hold `face` of `region`. `euclidean` has its matrix, and the identity as the Hessian."""
        self.region, self.face, self.euclidean = region, face.copy(), euclidean
        self.free, self.zeros = face[: region.size] == 0, np.zeros(len(face))

    def project(self, vector: Array) -> Array:
        """Project `vector` orthogonally onto the null space of the active constraints."""
        # The second pass removes what rounding left of a large normal component.
        for _ in range(2):
            vector = self.euclidean.solve_on_face(-vector, self.zeros, self.face).step
        return vector

    def remove_drift(self, x: Array) -> Array:
        """Move `x` back onto the active constraints if it is infeasible, and clip it to bounds."""
        if not self.region.excess(x).any():
            return x
        limits = np.where(self.face > 0, self.region.upper, self.region.lower)
        drift = limits - self.region.values(x)
        return self.region.clip(x + self.euclidean.solve_on_face(0 * x, drift, self.face).step)

    def multipliers(self, gradient: Array) -> Array:
        """Return the least-squares multipliers that balance the objective's `gradient`.

        There is one per bound and then per linear constraint, and it is zero if that is inactive.
        """
        return self.euclidean.solve_on_face(gradient, self.zeros, self.face).multipliers


class _PrimalActiveSet:
    """The method's state on a scaled problem: a feasible point `x` and its `face`."""

    def __init__(
        self, product: Callable[[Array], Array], linear: Array, region: Polyhedron, x: Array
    ):
        """Start minimising ``x @ product(x) / 2 + linear @ x`` over `region` at a feasible `x`."""
        self.product, self.linear, self.region, self.x = product, linear, region, x
        self.equal = region.lower == region.upper
        self.face = np.where(self.equal, 1.0, 0.0)
        self.face[: region.size] = region.bound_sides(x)
        self.mostly_bounds = region.size >= _MOSTLY_BOUNDS_RATIO * region.matrix.shape[0]
        self.ray: Array | None = None
        self.convex = True
        # Constraints that depend on the active ones. They cannot block until one is released.
        self.implied = np.zeros(len(self.face), dtype=bool)
        # H @ x, updated by each step. An exact solve recomputes it on each face.
        self.hx = product(x) if x.any() else np.zeros(len(x))
        probe = np.random.default_rng(0).normal(size=region.size)
        # A lower bound on the norm of H, raised whenever a direction has more curvature.
        self.hessian_norm = float(np.linalg.norm(product(probe)) / np.linalg.norm(probe))

    @cached_property
    def _euclidean(self) -> BlockPivoting:
        """A KKT solver for these constraints and an identity Hessian, to project orthogonally."""
        identity, noise = diagonal_matrix(np.ones(len(self.x))), np.zeros(len(self.face))
        return BlockPivoting(identity, self.region.matrix, noise, is_definite=True)

    def _factor_face(self) -> _FaceBasis | _SparseFace:
        """Return a factorisation of the active constraints, which projects onto their null space.

        It is sparse if they are sparse and many. Otherwise it is a QR factorisation, and
        inequalities that depend on the others are made inactive and marked as implied.
        """
        was_active = self.face != 0
        if sparse.issparse(self.region.matrix) and was_active[len(self.x) :].sum() > FEW_VARIABLES:
            return _SparseFace(self.region, self.face, self._euclidean)
        basis = _FaceBasis(self.region, self.face)
        self.implied |= was_active & (self.face == 0)
        return basis

    def _ratio_test(self, direction: Array) -> _Blocking:
        """Find the first inactive constraint that a move from the iterate along `direction` meets.

        Return the step size, its index and its side (+1 upper, -1 lower), or (inf, -1, 0) if none.
        """
        region = self.region
        rates, values = region.values(direction), region.values(self.x)
        speeds = np.abs(rates)
        can_block = (self.face == 0) & ~self.implied
        moving = np.flatnonzero(can_block & (speeds > RANK_TOL / 10 * speeds.max()))
        slacks = np.where(rates > 0, region.upper - values, values - region.lower)[moving]
        slacks, speeds = np.maximum(slacks, 0), speeds[moving]
        # Among constraints that tie within rounding, the steepest keeps the face well conditioned.
        longest = np.min((slacks + EPSILON * np.abs(self.x).max()) / speeds, initial=np.inf)
        if longest == np.inf:
            return _Blocking(np.inf, -1, 0.0)
        best = np.argmax(np.where(slacks / speeds <= longest, speeds, 0))
        return _Blocking(slacks[best] / speeds[best], moving[best], np.sign(rates[moving[best]]))

    def _projected_search(
        self, basis: _FaceBasis, gradient: Array, step: Array, least_decrease: float
    ) -> bool:
        """Backtrack along `step`, projecting each trial onto the bounds and active constraints.

        `basis` holds those constraints, and `gradient` is the objective's at the iterate. Move to
        the first of eight trials that is feasible and lowers the objective by more than
        `least_decrease`, and return whether there was one. One such move can activate many bounds.
        """
        for size in 0.25 ** np.arange(8):
            trial = self.region.project_onto(self.x + size * step, basis.q.T, self.x @ basis.q)
            if trial is None or self.region.excess(trial).any():
                continue
            move = trial - self.x
            h_move = self.product(move)
            if -move @ (gradient + h_move / 2) > least_decrease:
                self.x, self.hx = trial, self.hx + h_move
                self.face[: len(trial)] = self.region.bound_sides(trial)
                return True
        return False

    def _minimise_on_face(
        self, basis: _FaceBasis | _SparseFace, gradient: Array, tol: float
    ) -> bool:
        """Move the iterate by conjugate gradients that keep the constraints in `basis` active.

        `gradient` is the objective's at the iterate. Return True once no entry of its projection
        exceeds `tol`. Return False if it stops sooner: at a blocking constraint, which becomes
        active; at negative curvature or an unbounded ray, which are recorded; or at the iteration
        limit.
        """
        directions = conjugate_directions(
            self.product,
            lambda vector: (projected := basis.project(vector), projected),
            gradient,
            lambda residual, _: np.abs(residual).max() <= tol,
        )
        for direction, h_direction, squared in islice(directions, 20 + 3 * basis.free.sum()):
            curvature, length = float(direction @ h_direction), float(direction @ direction)
            self.hessian_norm = max(self.hessian_norm, curvature / length)
            if curvature < -HALF_PRECISION * self.hessian_norm * length:
                self.convex = False
                return False
            flat = curvature <= EPSILON * self.hessian_norm * length
            best = np.inf if flat else squared / curvature
            limit, blocking, side = self._ratio_test(direction)
            if flat and limit == np.inf:
                self.ray = direction
                return False
            if limit <= best:
                decrease = limit * (squared - limit * curvature / 2)
                far = (1 + np.abs(self.x).max()) / np.abs(direction).max() if flat else best
                if (
                    self.mostly_bounds
                    and isinstance(basis, _FaceBasis)
                    and self._projected_search(basis, gradient, far * direction, decrease)
                ):
                    return False
                self.x, self.face[blocking] = self.region.clip(self.x + limit * direction), side
                self.hx = self.hx + limit * h_direction
                if blocking < len(self.x):
                    bounds = self.region.upper if side > 0 else self.region.lower
                    self.x[blocking] = bounds[blocking]
                return False
            self.x = self.region.clip(self.x + best * direction)
            gradient, self.hx = gradient + best * h_direction, self.hx + best * h_direction
        return next(directions, None) is None

    def _release(self, sign_errors: Array, tol: float, has_progressed: bool) -> None:
        """Make inactive the constraint whose multiplier has the wrong sign by the largest amount.

        `sign_errors` holds those amounts, which count if they exceed `tol`. If the objective
        `has_progressed` since the last release, a problem that has mostly bounds releases all such
        bounds too.
        """
        self.face[np.argmax(sign_errors)], self.implied[:] = 0.0, False
        if self.mostly_bounds and has_progressed:
            self.face[np.flatnonzero(sign_errors[: self.region.size] > tol)] = 0.0

    def solve(self, forcing: float) -> QuadraticResult:
        """Solve the QP: in turn, minimise on the active set and release constraints from it.

        The KKT conditions may keep an error of ``forcing * max(|H @ x|)``, for the Hessian H, and
        zero asks for working precision. Return the last point, with its multipliers and a status.
        """
        status, n_stalled, lowest, at_face_minimum = Status.MAX_ITERATIONS, 0, np.inf, True
        for _ in range(1000 + 50 * len(self.face)):
            basis = self._factor_face()
            self.x = basis.remove_drift(self.x)
            hx = self.hx = self.hx if forcing else self.product(self.x)
            gradient = hx + self.linear
            multipliers = basis.multipliers(gradient)
            sign_errors = np.where(self.equal, 0.0, -self.face * multipliers)
            face_error, sign_error = np.abs(basis.project(gradient)).max(), sign_errors.max()
            terms = max(np.abs(hx).max(), np.abs(self.linear).max())
            noise = ROUNDING * self.hessian_norm * np.abs(self.x).max()
            tol = max(GRADIENT_TOL * terms, noise, forcing * np.abs(hx).max())
            if not self.convex or self.ray is not None:
                status = Status.UNBOUNDED if self.convex else Status.NOT_CONVEX
                break
            if max(face_error, sign_error) <= tol:
                status = Status.OPTIMAL
                break
            count_step()
            # Solving a face exactly is wasted work while a constraint is clearly due for release,
            # but releasing straight after a blocked step would zigzag.
            tolerated = sign_error / (2 if at_face_minimum else 1e3)
            if sign_error > tol and face_error <= max(tol, tolerated):
                value = float(self.x @ (hx / 2 + self.linear))
                n_stalled = 0 if value < lowest - ROUNDING * abs(value) else n_stalled + 1
                lowest = min(value, lowest)
                if n_stalled > 100 + 2 * len(self.face):
                    status = Status.STALLED
                    break
                self._release(sign_errors, tol, has_progressed=not n_stalled)
                basis = self._factor_face()
                face_error = np.abs(basis.project(gradient)).max()
            face_tol = max(tol / 2, face_error * max(0.01, forcing / 2) * self.mostly_bounds)
            at_face_minimum = not face_error or self._minimise_on_face(basis, gradient, face_tol)
        multipliers[sign_errors > 0] = 0.0
        residual = float(max(face_error, sign_error) / terms) if terms else 0.0
        return QuadraticResult(self.x, multipliers, status, residual, self.ray)


def minimize_quadratic(
    hessian: Operator, linear: Array, region: Polyhedron, x: Array, forcing: float = 0.0
) -> QuadraticResult:
    """Minimise ``x @ H @ x / 2 + linear @ x`` over `region` by active-set conjugate gradients.

    H is the positive semidefinite `hessian`, and its diagonal is the preconditioner. The start `x`
    need not be feasible. `forcing` is the error accepted in the KKT conditions, relative to
    ``H @ x``, and zero asks for working precision. Return the last point with its multipliers and a
    status, or raise NoProjection if no feasible point is found.
    """
    product, diagonal = hessian
    x_scales, scales, _, matrix = equilibrate(diagonal, region.matrix)
    scaled = Polyhedron(matrix, region.lower * scales, region.upper * scales)
    try:
        start = find_feasible_point(scaled, x / x_scales)
    except NoProjection as error:
        weights = None if error.weights is None else scales * error.weights
        raise NoProjection(weights, None if error.x is None else x_scales * error.x) from None
    method = _PrimalActiveSet(
        lambda v: x_scales * product(x_scales * v), x_scales * linear, scaled, start
    )
    try:
        result = method.solve(forcing)
    except LimitReached as limit:
        limit.x = x_scales * method.x
        raise
    except LinAlgError:
        result = QuadraticResult(method.x, np.zeros(len(scales)), Status.STALLED)
    result.x, result.multipliers = x_scales * result.x, scales * result.multipliers
    if result.ray is not None:
        result.ray = x_scales * result.ray / np.linalg.norm(x_scales * result.ray)
    return result
