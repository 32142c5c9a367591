"""One step of the extended Rosen method: project, tilt inward, correct, and search."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from mlproj._tolerances import EPSILON, ROUNDING, TINY
from mlproj.optimize._settings import Array, constraint_rounding, dense
from mlproj.optimize.descent._curved import QuadraticModel, project_onto_curved_set
from mlproj.optimize.descent._metric import Newton
from mlproj.optimize.descent._termination import KKTEstimate
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction
from mlproj.optimize.problem._operators import Matrix, Operator, is_finite, row_norms
from mlproj.optimize.problem._polyhedron import stack_matrices
from mlproj.optimize.qp._projection import NoProjection, Projection
from mlproj.optimize.qp._projector import IllConditioned, Projector

# Armijo's constant: a step must achieve this share of the decrease that its slope predicts.
SUFFICIENT_DECREASE = 1e-4
# The largest angle, in radians, by which a direction is tilted into the feasible set.
MAX_TILT = 0.1


class TrialStep(NamedTuple):
    """The next iterate, and the share of the full step that reached it.

    `projection` has better multipliers than the model's own, if the step found any.
    """

    point: Point
    size: float
    projection: Projection | None = None


def evaluate(
    objective: SmoothFunction, region: FeasibleSet, x: Array, ceiling: float
) -> Point | None:
    """Evaluate the functions and their derivatives at `x`, if it is acceptable as an iterate.

    Return None if a nonlinear constraint is violated, if the objective is above `ceiling`, or if
    anything is not finite. The objective is called only once the constraints are known to hold.
    """
    nonlinear = region.nonlinear.values(x)
    if not (np.all(nonlinear <= region.nonlinear.limits) and np.isfinite(nonlinear).all()):
        return None
    fun = objective.value(x)
    if not -np.inf < fun <= ceiling:
        return None
    gradient, jacobian = objective.gradient(x), region.nonlinear.jacobian(x)
    finite = np.isfinite(gradient).all() and is_finite(jacobian)
    return Point(x, fun, gradient, nonlinear, jacobian) if finite else None


class LocalModel:
    """The quadratic model at a feasible point, and its minimiser over the linearised constraints.

    `projection` holds that minimiser and its multipliers, and `estimate` the KKT error that they
    show. `nonlinear` selects the nonlinear constraints among all. `last` is an earlier projection
    to start from, and `start` is the point where the run began.
    """

    def __init__(
        self,
        region: FeasibleSet,
        point: Point,
        metric: Matrix | Operator,
        last: Projection | None,
        start: Point,
    ):
        """Minimise the quadratic model with Hessian `metric` at `point`, or raise NoProjection.

        The constraints are those of `region`, linearised. `last`, unless None, is an earlier
        solution to start from. Progress is measured from `start`, the run's first iterate.
        """
        self.region, self.point = region, point
        self.nonlinear = slice(len(region.lower), None)
        matrix = (
            stack_matrices([region.matrix, point.jacobian])
            if len(point.nonlinear)
            else region.matrix
        )
        values = np.concatenate([region.values(point.x), point.nonlinear])
        self.magnitudes = abs(matrix) if len(point.nonlinear) else region.magnitudes
        self.noise = constraint_rounding(self.magnitudes, np.abs(point.x))
        self.noise[self.nonlinear] += ROUNDING * np.abs(point.nonlinear)
        self.lower, self.upper = (limit - values for limit in region.all_limits)
        self.projector = Projector(metric, point.gradient, matrix, self.noise, last)
        try:
            self.projection = self.projector.project(self.lower, self.upper)
        except NoProjection:
            # Rounding has left the point just outside constraints that leave no room between
            # them. Ask only that the step make no violation worse.
            is_inequality = self.lower < self.upper
            self.lower = np.where(is_inequality, np.minimum(self.lower, 0), 0.0)
            self.upper = np.where(is_inequality, np.maximum(self.upper, 0), 0.0)
            self.projector = Projector(metric, point.gradient, matrix, self.noise)
            self.projection = self.projector.project(self.lower, self.upper)
        self._set_scales(start)
        residual = self._kkt_residual()
        gap = residual**2 * self.gap_scale
        self.estimate = KKTEstimate(residual, gap, self.scale, self.projection.multipliers)

    def _set_scales(self, start: Point) -> None:
        """Store four sizes against which changes in the objective are judged.

        `quadratic_scale` is ``diag(Hessian) @ x**2``, and `cancelled_scale` is the size of the
        terms that may have cancelled in a small objective. The objective's rounding error is
        relative to `scale`. The duality gap is relative to `gap_scale`, which discounts a constant
        added to the objective, and a distant origin. The progress since `start`, the run's first
        iterate, gives the objective a size when both the minimum and the minimiser are zero.
        """
        point, sizes = self.point, np.abs(self.point.x)
        self.quadratic_scale = float(self.projector.diagonal @ sizes**2)
        progress, travel = start.fun - point.fun, np.abs(point.x - start.x)
        self.cancelled_scale = self.quadratic_scale + 1e-3 * progress
        sensitivity = float(np.abs(point.gradient) @ (sizes + 1e-3 * travel))
        floor = max(1e3 * EPSILON * self.quadratic_scale, EPSILON * progress, TINY)
        self.scale = max(abs(point.fun), sensitivity, floor)
        variation = min(abs(point.fun), max(progress, self.quadratic_scale, sensitivity))
        self.gap_scale = max(variation, 1e-3 * sensitivity, np.sqrt(EPSILON) * self.scale, floor)

    def _kkt_residual(self) -> float:
        """Return the point's relative KKT error, ``sqrt((stationarity + complementarity) / size)``.

        Stationarity is the squared norm of the Lagrangian's gradient in the inverse Hessian, and
        complementarity is the sum of multipliers times slacks. Both leave out what rounding
        explains. The size is the objective's, `gap_scale`.
        """
        multipliers, size = self.projection.multipliers, self.region.size
        matrix, gradient = self.projector.matrix, self.point.gradient
        imbalance = gradient + multipliers[:size] + multipliers[size:] @ matrix
        terms = np.abs(gradient) + np.abs(multipliers[size:]) @ self.magnitudes
        imbalance[np.abs(imbalance) <= 8 * ROUNDING * terms] = 0.0
        stationarity = self.projector.stationarity(imbalance, self.projection.step)
        active = np.flatnonzero(multipliers)
        slack = np.where(multipliers > 0, self.upper, -self.lower)[active] - 8 * self.noise[active]
        complementarity = np.abs(multipliers[active]) @ np.maximum(slack, 0)
        return float(np.sqrt((stationarity + complementarity) / self.gap_scale))

    def _project_inward(self, margin: Array) -> Projection | None:
        """Minimise the quadratic model with the nonlinear constraints' limits lowered by `margin`.

        Return the step with its multipliers and active set, or None if none is found.
        """
        upper = self.upper.copy()
        upper[self.nonlinear] -= margin
        try:
            return self.projector.project(self.lower, upper, is_tightened=True)
        except (NoProjection, IllConditioned):
            return None

    def _tilt(self) -> tuple[Projection, Array]:
        """Tilt the model's step into the feasible set by tightening the nonlinear constraints.

        Return the tightened subproblem's solution and each constraint's margin. The margins shrink
        until the step keeps half of the objective's slope. If it never does, return the untilted
        solution and margins of rounding size.
        """
        step, gradient = self.projection.step, self.point.gradient
        length, floor = self.projector.length(step), 2 * self.noise[self.nonlinear]
        # Both products bound a constraint's change. The first is huge where the metric is flat.
        normals = self.point.jacobian
        normals = normals if self.projector.factor is None else dense(normals)
        reach = np.minimum(
            length * self.projector.dual_norms(normals), np.linalg.norm(step) * row_norms(normals)
        )
        # The margins then shrink as the step's square, like the curvature that they allow for.
        angle = MAX_TILT * min(1.0, length**2 / self.scale) ** 0.5
        allowance = self.projection.multipliers[self.nonlinear] @ floor + ROUNDING * self.scale
        for cut in 0.2 ** np.arange(12):
            margin = cut * angle * reach + floor
            tilted = self._project_inward(margin)
            if tilted and gradient @ tilted.step <= gradient @ step / 2 + 2 * allowance:
                return tilted, margin
        return self.projection, floor

    def _correct(self, tilted: Projection, margin: Array, reached: Array) -> Projection:
        """Return the QP solution `tilted`, corrected to second order if its step is infeasible.

        `tilted` was solved with the nonlinear constraints tightened by `margin`, and they have the
        values `reached` at the end of its step. Solve again with each tightened further by its
        linearisation error there. Return `tilted` itself if no correction is needed or found, or if
        it would be longer than the step.
        """
        point, constraints = self.point, self.region.nonlinear
        if np.all(reached <= constraints.limits) or not np.isfinite(reached).all():
            return tilted
        curvature = np.maximum(reached - point.nonlinear - point.jacobian @ tilted.step, 0)
        corrected = self._project_inward(margin + curvature)
        length = self.projector.length
        return (
            corrected
            if corrected and length(corrected.step - tilted.step) <= length(tilted.step)
            else tilted
        )

    def _arc(self, newton: Newton | None) -> tuple[Projection, Projection, Projection | None]:
        """Return the steps that define the line search's arc ``x + t * d + t**2 * c``.

        They are QP solutions: d, the model's step tilted into the feasible set, and d + c, its
        second-order correction. The third result is then None. But if the Hessian is exact
        (`newton` is not None) and several nonlinear constraints are violated even at ``x + d / 4``,
        the model is minimised over the true feasible set instead. That step is then both d and d +
        c, and the third result has it with its multipliers and active set.
        """
        x, region, limits = self.point.x, self.region, self.region.nonlinear.limits
        if not len(limits):
            return self.projection, self.projection, None
        # The untilted step leaves every curved active constraint, so only the tilted one can tell.
        tilted, margin = self._tilt()
        ends = region.nonlinear.values(region.snap_to_bounds(x + tilted.step, tilted.face))
        if (
            newton
            and isinstance(factored := self.projector.metric, Matrix)
            and np.sum(~(ends <= limits)) > 1
            and np.sum(~(region.nonlinear.values(region.clip(x + tilted.step / 4)) <= limits)) > 1
        ):
            model = QuadraticModel(region, self.point, newton, factored)
            with suppress(NoProjection, LinAlgError):
                exact = project_onto_curved_set(model, self.projection.step)
                # Its end is inside the bounds, and must not be moved onto them.
                inside = Projection(exact.step, exact.multipliers, np.zeros_like(exact.face))
                return inside, inside, exact
        return tilted, self._correct(tilted, margin, ends), None

    def search(
        self, objective: SmoothFunction, least_gain: float = 0.0, newton: Newton | None = None
    ) -> TrialStep | None:
        """Backtrack to a feasible point that meets Armijo's condition, and return it and its t.

        Trials are ``x + t * d + t**2 * c`` for t = 1, 1/2, ..., where d is the model's step, tilted
        into the feasible set, and c its second-order correction. Linear constraints hold along all
        of this arc. Return None once the predicted decrease is below `least_gain` or lost in
        rounding.

        If several nonlinear constraints would cut that arc short and the metric is `newton`, d is
        instead the projection onto the feasible set itself, along all of which they hold.
        """
        point, (tilted, corrected, exact) = self.point, self._arc(newton)
        slope = min(float(point.gradient @ tilted.step), 0.0)
        size, correction = 1.0, corrected.step - tilted.step
        while size > 0 and -slope * size >= least_gain:
            x = point.x + size * tilted.step + size**2 * correction
            x = self.region.snap_to_bounds(x, corrected.face) if size == 1 else self.region.clip(x)
            if np.array_equal(x, point.x):
                break
            # Near the optimum a full step still improves x when rounding hides the gain.
            rounding = ROUNDING * self.scale if size == 1 else 0.0
            ceiling = point.fun + SUFFICIENT_DECREASE * size * slope + rounding
            # A step that ends near the origin keeps the rounding error of the point it came from.
            extent = min(1.0, np.abs(point.x).max())
            if not self.region.excess(x, extent).any() and (
                reached := evaluate(objective, self.region, x, ceiling)
            ):
                return TrialStep(reached, size, exact)
            if -slope * size < EPSILON * self.scale / 64:
                break
            size /= 2
        return None
