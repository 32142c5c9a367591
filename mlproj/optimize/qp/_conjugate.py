"""Conjugate gradients with active sets for convex quadratic programs.

The method is Pshenichny's, in the account of Malozemov and Chernautsanu, with scaling,
re-projection, a projected search that changes many bounds at once, and a rule against cycling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mlproj._tolerances import EPSILON, ROUNDING
from mlproj.optimize._result import Status
from mlproj.optimize._settings import GRADIENT_TOL, MANY_VARIABLES, Array, dense
from mlproj.optimize.problem._operators import Operator
from mlproj.optimize.qp._dual import DualActiveSet
from mlproj.optimize.qp._faces import FaceBasis, Polyhedron
from mlproj.optimize.qp._projection import DEPENDENT, REPEATED, NoProjection
from mlproj.optimize.qp._scaling import equilibrate, scale_matrix

# With this many variables per row, changing one bound at a time is too slow.
MOSTLY_BOUNDS = 20


@dataclass
class QuadraticRun:
    """Where the method ended. `ray` is set when the objective is unbounded."""

    x: Array
    multipliers: Array
    status: Status
    nit: int
    residual: float
    ray: Array | None


def find_feasible_point(region: Polyhedron, x: Array) -> Array:
    """Return a feasible point, near `x` if that is easy, or raise NoProjection."""
    size, matrix = region.size, sparse.csr_array(region.matrix)
    lower, upper = region.lower[size:], region.upper[size:]
    trial: Array | None = region.clip(x)
    targets = np.full(len(lower), np.nan)
    for _ in range(4):
        if trial is None:
            break
        broken = region.excess(trial)[size:] > 0
        if not broken.any():
            return trial
        targets[broken] = np.clip(matrix @ trial, lower, upper)[broken]
        rows = np.flatnonzero(~np.isnan(targets))
        trial = region.project_onto(x, rows, targets[rows])

    # Minimise the largest violation. If it is positive, the multipliers name the conflict.
    # The LP's tolerances are absolute, so it works in units of the violation at hand.
    x = region.clip(x)
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    sided = sparse.vstack([matrix[above], -matrix[below]])
    for _ in range(4):
        unit = region.excess(x).max()
        if not unit:
            return x
        low, high = ((side - region.values(x)) / unit for side in (region.lower, region.upper))
        solution = linprog(
            np.append(np.zeros(size), 1.0),
            A_ub=sparse.hstack([sided, -np.ones((sided.shape[0], 1))]),
            b_ub=np.concatenate([high[size + above], -low[size + below]]),
            bounds=np.column_stack([np.append(low[:size], 0), np.append(high[:size], np.inf)]),
        )
        if not solution.success:
            break
        x = region.clip(x + unit * solution.x[:-1])
        if solution.fun > 1e-6 and region.excess(x).any():
            signed = np.repeat([-1.0, 1.0], [len(above), len(below)]) * solution.ineqlin.marginals
            signed[np.abs(signed) <= DEPENDENT] = 0.0
            weights = np.bincount(size + np.append(above, below), signed, len(region.lower))
            return _project_exactly(region, x, weights)
    return _project_exactly(region, x, None)


def _project_exactly(region: Polyhedron, x: Array, weights: Array | None) -> Array:
    """Go on where the linear program gave up, since it cannot tell nearly dependent rows apart."""
    size = region.size
    is_clear = False
    if weights is not None:
        normal, terms = weights[size:] @ region.matrix, np.abs(weights[size:]) @ region.magnitudes
        is_clear = np.abs(normal).max() > REPEATED * terms.max()
    if is_clear or size > MANY_VARIABLES:
        raise NoProjection(weights, x)
    return region.nearest(
        x, partial(DualActiveSet, np.eye(size), np.zeros(size), dense(region.matrix))
    )


class _ActiveSet:
    """The method's state on a scaled problem: a feasible point and the rows that it holds."""

    def __init__(
        self, product: Callable[[Array], Array], linear: Array, region: Polyhedron, x: Array
    ):
        self.product, self.linear, self.region, self.x = product, linear, region, x
        self.equal = region.lower == region.upper
        self.sides = np.where(self.equal, 1.0, 0.0)
        self.sides[: region.size] = region.bound_sides(x)
        self.in_bulk = region.size >= MOSTLY_BOUNDS * region.matrix.shape[0]
        self.ray: Array | None = None
        self.convex = True
        # The product with x, kept up to date by the steps, for runs that can bear its rounding.
        self.image = product(x) if x.any() else np.zeros(len(x))
        # A seeded generator makes the choices against cycling the same in every run.
        self.random = np.random.default_rng(0)
        probe = self.random.normal(size=region.size)
        self.stiffness = float(np.linalg.norm(product(probe)) / np.linalg.norm(probe))

    def _blocking_row(self, direction: Array) -> tuple[float, int, float]:
        """Return the longest feasible step, the row that ends it, and that row's side."""
        region = self.region
        rates, values = region.values(direction), region.values(self.x)
        speeds = np.abs(rates)
        rows = np.flatnonzero((self.sides == 0) & (speeds > DEPENDENT / 10 * speeds.max()))
        gaps = np.where(rates > 0, region.upper - values, values - region.lower)[rows]
        gaps, speeds = np.maximum(gaps, 0), speeds[rows]
        # Among rows that tie within rounding, the steepest keeps the face well conditioned.
        reach = np.min((gaps + EPSILON * np.abs(self.x).max()) / speeds, initial=np.inf)
        if reach == np.inf:
            return np.inf, -1, 0.0
        best = np.argmax(np.where(gaps / speeds <= reach, speeds, 0))
        return gaps[best] / speeds[best], rows[best], np.sign(rates[rows[best]])

    def _projected_search(self, face: FaceBasis, gradient: Array, step: Array, gain: float) -> bool:
        """Try to gain more by bending `step` around the bounds than by stopping at the first."""
        for size in 0.25 ** np.arange(8):
            trial = self.region.project_onto(
                self.x + size * step, face.rows, face.limits, face.free
            )
            if trial is None or self.region.excess(trial).any():
                continue
            move = trial - self.x
            image = self.product(move)
            if -move @ (gradient + image / 2) > gain:
                self.x, self.image = trial, self.image + image
                self.sides[: len(trial)] = self.region.bound_sides(trial)
                return True
        return False

    def descend_face(self, face: FaceBasis, gradient: Array, enough: float) -> bool:
        """Run conjugate gradients until the projected gradient is small. Say if it got there."""
        residual = face.project(gradient)
        direction = -residual
        for _ in range(20 + 3 * int(face.free.sum())):
            image, squared = self.product(direction), float(residual @ residual)
            curvature, length = float(direction @ image), float(direction @ direction)
            self.stiffness = max(self.stiffness, curvature / length)
            if curvature < -np.sqrt(EPSILON) * self.stiffness * length:
                self.convex = False
                return False
            flat = curvature <= EPSILON * self.stiffness * length
            best = np.inf if flat else squared / curvature
            limit, row, side = self._blocking_row(direction)
            if flat and limit == np.inf:
                self.ray = direction
                return False
            if limit <= best:
                gain = limit * (squared - limit * curvature / 2)
                far = (1 + np.abs(self.x).max()) / np.abs(direction).max() if flat else best
                if self.in_bulk and self._projected_search(face, gradient, far * direction, gain):
                    return False
                self.x, self.sides[row] = self.region.clip(self.x + limit * direction), side
                self.image = self.image + limit * image
                if row < len(self.x):
                    self.x[row] = (self.region.upper if side > 0 else self.region.lower)[row]
                return False
            self.x, gradient = self.region.clip(self.x + best * direction), gradient + best * image
            self.image, residual = self.image + best * image, face.project(gradient)
            if np.abs(residual).max() <= enough:
                return True
            direction = face.project(residual @ residual / squared * direction) - residual
        return False

    def release(self, wrong: Array, enough: float, stuck: int) -> None:
        """Release the row whose multiplier is most wrong, or all such bounds together."""
        candidates = np.flatnonzero(wrong > enough)
        if stuck > 10:
            # At a degenerate vertex any fixed rule can cycle; a random one cannot.
            self.sides[self.random.choice(candidates)] = 0.0
            return
        self.sides[np.argmax(wrong)] = 0.0
        if self.in_bulk and not stuck:
            self.sides[candidates[candidates < self.region.size]] = 0.0

    def run(self, forcing: float) -> QuadraticRun:
        status, stuck, lowest, settled = Status.MAX_ITERATIONS, 0, np.inf, True
        for nit in range(1000 + 50 * len(self.sides)):  # noqa: B007
            face = FaceBasis(self.region, self.sides)
            self.x = face.restore(self.x)
            image = self.image = self.image if forcing else self.product(self.x)
            gradient = image + self.linear
            multipliers = face.multipliers(gradient)
            wrong = np.where(self.equal, 0.0, -self.sides * multipliers)
            along, across = np.abs(face.project(gradient)).max(), wrong.max()
            terms = max(np.abs(image).max(), np.abs(self.linear).max())
            noise = ROUNDING * self.stiffness * np.abs(self.x).max()
            enough = max(GRADIENT_TOL * terms, noise, forcing * np.abs(image).max())
            if not self.convex or self.ray is not None:
                status = Status.UNBOUNDED if self.convex else Status.NOT_CONVEX
                break
            if max(along, across) <= enough:
                status = Status.OPTIMAL
                break
            # Solving a face exactly is wasted work while a row is clearly due for release,
            # but releasing straight after a blocked step would zigzag.
            tolerated = across / (2 if settled else 1e3)
            if across > enough and along <= max(enough, tolerated):
                value = float(self.x @ (image / 2 + self.linear))
                stuck = 0 if value < lowest - ROUNDING * abs(value) else stuck + 1
                lowest = min(value, lowest)
                if stuck > 100 + 2 * len(self.sides):
                    status = Status.STALLED
                    break
                self.release(wrong, enough, stuck)
                face = FaceBasis(self.region, self.sides)
                along = np.abs(face.project(gradient)).max()
            goal = max(enough / 2, along * max(0.01, forcing / 2) * self.in_bulk)
            settled = not along or self.descend_face(face, gradient, goal)
        multipliers[wrong > 0] = 0.0
        residual = float(max(along, across) / terms) if terms else 0.0
        return QuadraticRun(self.x, multipliers, status, nit, residual, self.ray)


def minimize_quadratic(
    hessian: Operator, linear: Array, region: Polyhedron, x: Array, forcing: float = 0.0
) -> QuadraticRun:
    """Minimise ``x @ H @ x / 2 + linear @ x`` over `region`, or raise NoProjection.

    H's diagonal is the preconditioner. `forcing` is the error accepted, relative to ``H @ x``.
    """
    product, diagonal = hessian
    columns, rows, _ = equilibrate(diagonal, region.matrix)
    matrix = scale_matrix(region.matrix, rows, columns)
    scales = np.concatenate([1 / columns, rows])
    scaled = Polyhedron(matrix, region.lower * scales, region.upper * scales)
    try:
        start = find_feasible_point(scaled, x / columns)
    except NoProjection as error:
        weights = None if error.weights is None else scales * error.weights
        raise NoProjection(weights, None if error.x is None else columns * error.x) from None
    state = _ActiveSet(lambda v: columns * product(columns * v), columns * linear, scaled, start)
    run = state.run(forcing)
    run.x, run.multipliers = columns * run.x, scales * run.multipliers
    if run.ray is not None:
        run.ray = columns * run.ray / np.linalg.norm(columns * run.ray)
    return run
