"""One step of the extended Rosen method: project, tilt inward, bend, and search."""

from typing import NamedTuple

import numpy as np

from mlproj._tolerances import EPSILON, ROUNDING
from mlproj.optimize._settings import STALL_GAP, Array, row_rounding
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction
from mlproj.optimize.problem._operators import Matrix, Operator
from mlproj.optimize.qp._faces import stack_rows
from mlproj.optimize.qp._projection import NoProjection, Projection
from mlproj.optimize.qp._projector import Projector

SUFFICIENT_DECREASE = 1e-4
MAX_TILT = 0.1


class TrialStep(NamedTuple):
    """The next iterate, and the share of the full step that reached it."""

    point: Point
    size: float


def evaluate(
    objective: SmoothFunction, region: FeasibleSet, x: Array, ceiling: float
) -> Point | None:
    """Return the point if it satisfies the curved rows and is finite and below the ceiling."""
    curved = region.curved.values(x)
    if not (np.all(curved <= region.curved.limits) and np.isfinite(curved).all()):
        return None
    fun = objective.value(x)
    if not -np.inf < fun <= ceiling:
        return None
    gradient, jacobian = objective.gradient(x), region.curved.jacobian(x)
    finite = np.isfinite(gradient).all() and np.isfinite(jacobian).all()
    return Point(x, fun, gradient, curved, jacobian) if finite else None


class LocalModel:
    """The quadratic model at a feasible point, and its minimiser over the linearised rows.

    `scale` is the size to which the objective's rounding error is relative. `gap_scale` is the size
    to which the optimality gap is relative: it discounts a constant added to the objective, and
    a distant origin. The way travelled from `start` gives the objective a size
    when both the minimum and the minimiser are zero.
    """

    def __init__(
        self,
        region: FeasibleSet,
        point: Point,
        metric: Matrix | Operator,
        last: Projection | None,
        start: Point,
    ):
        self.region, self.point = region, point
        self.curved = slice(len(region.lower), None)
        matrix = stack_rows([region.matrix, point.jacobian]) if len(point.curved) else region.matrix
        sizes = np.abs(point.x)
        values = np.concatenate([region.values(point.x), point.curved])
        self.magnitudes = abs(matrix) if len(point.curved) else region.magnitudes
        self.noise = row_rounding(self.magnitudes, sizes)
        self.noise[self.curved] += ROUNDING * np.abs(point.curved)
        self.lower, self.upper = (limit - values for limit in region.row_limits)
        self.projector = Projector(metric, point.gradient, matrix, self.noise, last)
        try:
            self.projection = self.projector.project(self.lower, self.upper)
        except NoProjection:
            # Rounding has left the point just outside rows that pinch: ask only for no worse.
            loose = self.lower < self.upper
            self.lower = np.where(loose, np.minimum(self.lower, 0), 0.0)
            self.upper = np.where(loose, np.maximum(self.upper, 0), 0.0)
            self.projector = Projector(metric, point.gradient, matrix, self.noise)
            self.projection = self.projector.project(self.lower, self.upper)
        self.stiffness = float(self.projector.diagonal @ sizes**2)
        progress, travel = start.fun - point.fun, np.abs(point.x - start.x)
        # Terms of this size may have cancelled in a small objective.
        self.span = self.stiffness + 1e-3 * progress
        sensitivity = float(np.abs(point.gradient) @ (sizes + 1e-3 * travel))
        floor = max(1e3 * EPSILON * self.stiffness, EPSILON * progress, np.finfo(float).tiny)
        self.scale = max(abs(point.fun), sensitivity, floor)
        variation = min(abs(point.fun), max(progress, self.stiffness, sensitivity))
        self.gap_scale = max(variation, 1e-3 * sensitivity, np.sqrt(EPSILON) * self.scale, floor)
        self.residual = self._kkt_residual()

    def _kkt_residual(self) -> float:
        """Measure stationarity and complementarity from the multipliers and the gradients."""
        multipliers, size = self.projection.multipliers, self.region.size
        matrix, gradient = self.projector.matrix, self.point.gradient
        imbalance = gradient + multipliers[:size] + multipliers[size:] @ matrix
        terms = np.abs(gradient) + np.abs(multipliers[size:]) @ self.magnitudes
        imbalance[np.abs(imbalance) <= 8 * ROUNDING * terms] = 0.0
        stationarity = self.projector.stationarity(imbalance, self.projection.step)
        held = np.flatnonzero(multipliers)
        slack = np.where(multipliers > 0, self.upper, -self.lower)[held] - 8 * self.noise[held]
        complementarity = np.abs(multipliers[held]) @ np.maximum(slack, 0)
        return float(np.sqrt((stationarity + complementarity) / self.gap_scale))

    def is_at_rounding_limit(self) -> bool:
        """Whether the remaining gain is too small for the objective's values to confirm."""
        return self.residual**2 * self.gap_scale <= STALL_GAP * self.scale

    def _project_inward(self, margin: Array) -> Projection | None:
        upper = self.upper.copy()
        upper[self.curved] -= margin
        try:
            return self.projector.project(self.lower, upper)
        except NoProjection:
            return None

    def _tilt(self) -> tuple[Projection, Array]:
        """Move the curved rows' limits inward, by no more than leaves half of the descent."""
        step, gradient = self.projection.step, self.point.gradient
        length, floor = self.projector.length(step), 2 * self.noise[self.curved]
        # Both products bound a row's change; the first alone is huge where the metric is flat.
        reach = np.minimum(
            length * self.projector.dual_norms(self.point.jacobian),
            np.linalg.norm(step) * np.linalg.norm(self.point.jacobian, axis=1),
        )
        angle = MAX_TILT * min(1.0, length**2 / self.scale) ** 0.25
        allowance = self.projection.multipliers[self.curved] @ floor + ROUNDING * self.scale
        for cut in 0.2 ** np.arange(12):
            margin = cut * angle * reach + floor
            tilted = self._project_inward(margin)
            if tilted and gradient @ tilted.step <= gradient @ step / 2 + 2 * allowance:
                return tilted, margin
        return self.projection, floor

    def _bend(self, tilted: Projection, margin: Array) -> Projection:
        """The second-order correction: project again, with the rows' curvature along the step."""
        point, rows = self.point, self.region.curved
        reached = rows.values(self.region.land(point.x + tilted.step, tilted.face))
        if np.all(reached <= rows.limits) or not np.isfinite(reached).all():
            return tilted
        curvature = np.maximum(reached - point.curved - point.jacobian @ tilted.step, 0)
        bent = self._project_inward(margin + curvature)
        length = self.projector.length
        return bent if bent and length(bent.step - tilted.step) <= length(tilted.step) else tilted

    def search(self, objective: SmoothFunction, least_gain: float = 0.0) -> TrialStep | None:
        """Backtrack along the arc until a point is feasible and meets Armijo's condition.

        The arc stays in the triangle of the point and two projected steps, so linear rows hold
        along all of it. The search gives up where the model promises less than `least_gain`.
        """
        point = self.point
        tilted = bent = self.projection
        if len(point.curved):
            tilted, margin = self._tilt()
            bent = self._bend(tilted, margin)
        slope, correction = min(float(point.gradient @ tilted.step), 0.0), bent.step - tilted.step
        size = 1.0
        while size > 0 and -slope * size >= least_gain:
            x = point.x + size * tilted.step + size**2 * correction
            x = self.region.land(x, bent.face) if size == 1 else self.region.clip(x)
            if np.array_equal(x, point.x):
                break
            # Near the optimum a full step still improves x when rounding hides the gain.
            hidden = ROUNDING * self.scale if size == 1 else 0.0
            ceiling = point.fun + SUFFICIENT_DECREASE * size * slope + hidden
            # A step that ends at the origin leaves rounding of the size of its beginning.
            extent = min(1.0, np.abs(point.x).max())
            if not self.region.excess(x, extent).any() and (
                reached := evaluate(objective, self.region, x, ceiling)
            ):
                return TrialStep(reached, size)
            if -slope * size < EPSILON * self.scale / 64:
                break
            size /= 2
        return None
