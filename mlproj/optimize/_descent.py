"""The main loop: measure optimality, step, and learn the metric."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mlproj.optimize._convexity import bends_down, is_indefinite
from mlproj.optimize._metric import Metric, Newton, Secant, guess_metric
from mlproj.optimize._operators import Hessian, Operator, add_hessians
from mlproj.optimize._problem import FeasibleSet, Objective, Point
from mlproj.optimize._projection import NoProjection, Projection
from mlproj.optimize._result import Iteration, Status
from mlproj.optimize._settings import EPSILON, MANY_VARIABLES, ROUNDING, Array, dense
from mlproj.optimize._step import LocalModel, Step

# Steps in a row that lower neither the objective nor the residual before a run has stalled.
PATIENCE = 4


@dataclass
class Run:
    """The last iterate, its multipliers, and the path that led there."""

    point: Point
    multipliers: Array
    status: Status = Status.STALLED
    history: list[Iteration] = field(default_factory=list)
    ray: Array | None = None
    projection: Projection | None = None
    model: LocalModel | None = None
    metric: Metric | None = None
    convex: bool = True

    def ended(self, status: Status) -> "Run":
        self.status = status
        return self


def choose_metric(
    objective: Objective, region: FeasibleSet, x: Array, initial: Array | None = None
) -> Metric:
    """Use exact Hessians when all are known, and otherwise start BFGS from what is."""
    own, rows = objective.hessian, region.curved.hessian
    if own and rows:

        def lagrangian(x: Array, weights: Array) -> Hessian:
            return add_hessians([own(x), rows(x, weights)], len(x)) if weights.any() else own(x)

        return Newton(lagrangian, len(region.curved.limits))
    known = own(x) if own and initial is None else initial
    if (
        known is None
        or isinstance(known, Operator)
        or (known is not initial and len(x) > MANY_VARIABLES)
    ):
        return guess_metric(len(x))
    return Secant(dense(known))


def _is_stuck(history: list[Iteration], scale: float) -> bool:
    before, recent = history[:-PATIENCE], history[-PATIENCE:]
    if not before or before[-1].fun - recent[-1].fun > PATIENCE * ROUNDING * scale:
        return False
    return min(record.kkt_residual for record in recent) > before[-1].kkt_residual / 2


def _linearise(region: FeasibleSet, run: Run, metric: Metric, start: Point) -> LocalModel | None:
    try:
        return LocalModel(region, run.point, metric.factor(run.point), run.projection, start)
    except NoProjection:
        return None


def _gainful_step(objective: Objective, model: LocalModel, tol: float) -> Step | None:
    """Return a step that gains more than the tolerance and rounding allow for, if there is one."""
    least_gain = max(tol**2 * model.yardstick, 16 * ROUNDING * model.scale)
    step = model.search(objective, least_gain)
    return step if step and model.point.fun - step.point.fun >= least_gain else None


def verdict(optimal: bool, run: Run, region: FeasibleSet) -> Status:
    """The status of a run that takes no more steps."""
    if not optimal:
        return Status.STALLED
    convex, metric = run.convex, run.metric
    if isinstance(metric, Newton) and metric.suspect is not None:
        convex = convex and not is_indefinite(metric.suspect, region)
    return Status.OPTIMAL if convex else Status.NOT_CONVEX


def descend(
    objective: Objective,
    region: FeasibleSet,
    start: Point,
    metric: Metric,
    tol: float,
    maxiter: int,
    should_stop: Callable[[Point], bool] = lambda point: False,
    advance: Callable[[LocalModel], Step | None] | None = None,
) -> Run:
    """Minimise from a feasible start through feasible points.

    `advance` takes the steps, by default those of the extended Rosen method in `metric`.
    Whichever method takes them, optimality is measured in the same way.
    """
    run = Run(start, np.zeros(len(region.row_limits[0])), metric=metric)
    horizon = max(1.0, np.abs(start.x).max()) / EPSILON
    # A metric learnt from nothing can overrate curvature, which makes any point look optimal.
    guessed = not isinstance(metric, Newton) and getattr(metric, "unscaled", True)
    step_size, previous = 0.0, start

    while True:
        point, model = run.point, _linearise(region, run, metric, start)
        run.model, residual = model, model.residual if model else np.inf
        run.history.append(Iteration(point.fun, step_size, residual))
        if model:
            run.multipliers, run.projection = model.projection.multipliers, model.projection
        if should_stop(point):
            return run.ended(Status.STOPPED)
        if np.abs(point.x).max() > horizon:
            run.ray = (point.x - previous.x) / np.linalg.norm(point.x - previous.x)
            return run.ended(Status.UNBOUNDED)
        out_of_steps = len(run.history) > maxiter
        if residual > tol and out_of_steps:
            return run.ended(Status.MAX_ITERATIONS)

        step = None
        if model and residual > tol and not _is_stuck(run.history, model.scale):
            step = advance(model) if advance else model.search(objective)
        optimal = model is not None and (residual <= tol or model.is_at_rounding_limit())
        if step is None and (guessed or not optimal):
            # Before ending, see whether descent in a neutral metric still gains anything.
            fresh = guess_metric(region.size)
            model = _linearise(region, run, fresh, start)
            if model and (step := _gainful_step(objective, model, tol)):
                optimal, step = False, advance(model) if advance else step
                if not isinstance(metric, Newton):
                    metric, guessed = fresh, True
            elif model and not optimal and model.is_at_rounding_limit():
                # Rounding in an ill-conditioned metric hid that the conditions hold.
                optimal, run.multipliers = True, model.projection.multipliers
                run.history[-1] = Iteration(point.fun, step_size, model.residual)
        if model is None or step is None:
            return run.ended(verdict(optimal, run, region))
        if out_of_steps:
            return run.ended(Status.MAX_ITERATIONS)
        previous, (run.point, step_size) = point, step
        run.convex &= not bends_down(point, run.point, model.scale + model.span)
        metric.update(point, run.point, model.projection.multipliers[model.curved], step_size)
