"""The main loop of the extended Rosen method in the Hessian metric."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mlproj.optimize._metric import Metric, Newton, Secant
from mlproj.optimize._problem import FeasibleSet, Objective, Point
from mlproj.optimize._projection import Face, NoProjection
from mlproj.optimize._result import Iteration, Status
from mlproj.optimize._settings import EPSILON, ROUNDING, STALL_TOL, Array
from mlproj.optimize._step import LocalModel

# Steps in a row that lower neither the objective nor the residual before a run has stalled.
PATIENCE = 4


@dataclass
class Run:
    """The last iterate, its multipliers, and the path that led there."""

    point: Point
    multipliers: Array
    status: Status = Status.STALLED
    history: list[Iteration] = field(default_factory=list)

    def ended(self, status: Status) -> "Run":
        self.status = status
        return self


def choose_metric(
    objective: Objective, region: FeasibleSet, x: Array, initial: Array | None = None
) -> Metric:
    """Use exact Hessians when all are known, and otherwise start BFGS from what is."""
    own, rows = objective.hessian, region.curved.hessian
    if own and rows:
        return Newton(lambda x, weights: own(x) + rows(x, weights), len(region.curved.limits))
    return Secant(own(x) if own and initial is None else initial)


def _is_stuck(history: list[Iteration], scale: float) -> bool:
    before, recent = history[:-PATIENCE], history[-PATIENCE:]
    if not before or before[-1].fun - recent[-1].fun > PATIENCE * ROUNDING * scale:
        return False
    return min(record.kkt_residual for record in recent) > before[-1].kkt_residual / 2


def descend(
    objective: Objective,
    region: FeasibleSet,
    start: Point,
    metric: Metric,
    tol: float,
    maxiter: int,
    should_stop: Callable[[Array], bool],
) -> Run:
    """Minimise from a feasible start through feasible points."""
    run = Run(start, np.zeros(len(region.row_limits[0])))
    horizon = max(1.0, np.abs(start.x).max()) / EPSILON
    # A metric learnt from nothing can overrate curvature, which makes any point look optimal.
    guessed = isinstance(metric, Secant) and metric.unscaled
    face: Face = {}
    step_size = 0.0

    def linearise(metric: Metric) -> LocalModel | None:
        try:
            progress = start.fun - run.point.fun
            return LocalModel(region, run.point, metric.factor(run.point), face, progress)
        except NoProjection:
            return None

    while True:
        point, model = run.point, linearise(metric)
        residual = model.residual if model else np.inf
        run.history.append(Iteration(point.fun, step_size, residual))
        if model:
            run.multipliers, face = model.projection.multipliers, model.projection.face
        if should_stop(point.x):
            return run.ended(Status.STOPPED)
        if np.abs(point.x).max() > horizon:
            return run.ended(Status.UNBOUNDED)
        out_of_steps = len(run.history) > maxiter
        if residual > tol and out_of_steps:
            return run.ended(Status.MAX_ITERATIONS)

        step = None
        if model and residual > tol and not _is_stuck(run.history, model.scale):
            step = model.search(objective)
        optimal = residual <= max(tol, STALL_TOL)
        if step is None and (guessed or not optimal):
            # Before ending, see whether plain projected descent still gains anything.
            fresh = Secant()
            if model := linearise(fresh):
                least_gain = max(tol**2, 16 * ROUNDING) * model.scale
                step = model.search(objective, least_gain)
                if step and point.fun - step[0].fun < least_gain:
                    step = None
                optimal = optimal or model.residual <= STALL_TOL
            if step and isinstance(metric, Secant):
                metric, guessed = fresh, True
        if model is None or step is None:
            return run.ended(Status.OPTIMAL if optimal else Status.STALLED)
        if out_of_steps:
            return run.ended(Status.MAX_ITERATIONS)
        run.point, step_size = step
        metric.update(point, run.point, model.projection.multipliers[model.curved], step_size)
