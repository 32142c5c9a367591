"""The main loop of the extended Rosen method: project, test for a KKT point, search, and move."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mlproj._tolerances import EPSILON, ROUNDING
from mlproj.optimize._result import Iteration, Status
from mlproj.optimize._settings import MANY_VARIABLES, Array, dense
from mlproj.optimize.descent._convexity import bends_down, is_indefinite
from mlproj.optimize.descent._metric import Metric, Newton, Secant, guess_metric
from mlproj.optimize.descent._step import LocalModel, TrialStep
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction
from mlproj.optimize.problem._operators import Hessian, Operator, add_hessians
from mlproj.optimize.qp._projection import NoProjection, Projection

# Steps in a row that lower neither the objective nor the residual before a run has stalled.
PATIENCE = 4

Advance = Callable[[LocalModel], TrialStep | None]


def descend(
    run: "Descent", maxiter: int, should_stop: Callable[[Point], bool] = lambda point: False
) -> "Descent":
    """Minimise from a feasible start through feasible points."""
    while True:
        # Project the gradient onto the linearised rows, releasing those with wrong multipliers.
        run.project_gradient()
        if should_stop(run.point):
            return run.ended(Status.STOPPED)
        if run.has_diverged():
            return run.ended(Status.UNBOUNDED)
        out_of_steps = len(run.history) > maxiter
        if out_of_steps and run.violates_kkt():
            return run.ended(Status.MAX_ITERATIONS)
        # Tilt the direction into the feasible set, and halve the step until it is acceptable.
        step = run.search() or run.search_in_neutral_metric()
        if step is None:
            return run.ended(run.verdict())
        if out_of_steps:
            return run.ended(Status.MAX_ITERATIONS)
        run.accept(step)


@dataclass
class Descent:
    """The state of `descend`. `advance` replaces its line search, but not its optimality test."""

    objective: SmoothFunction
    region: FeasibleSet
    start: Point
    metric: Metric
    tol: float
    advance: Advance | None = None

    def __post_init__(self) -> None:
        self.point = self.previous = self.start
        self.multipliers = np.zeros(len(self.region.row_limits[0]))
        self.history: list[Iteration] = []
        self.model: LocalModel | None = None
        self.projection: Projection | None = None
        self.status, self.step_size = Status.STALLED, 0.0
        self.optimal, self.convex, self.began_with_guess = False, True, self.metric.is_guess
        self.horizon = max(1.0, np.abs(self.start.x).max()) / EPSILON

    def project_gradient(self) -> None:
        """Solve the direction subproblem at the iterate, and record its KKT residual."""
        self.model = model = self._linearise(self.metric)
        residual = model.residual if model else np.inf
        self.history.append(Iteration(self.point.fun, self.step_size, residual))
        self.optimal = model is not None and (residual <= self.tol or model.is_at_rounding_limit())
        if model:
            self.multipliers, self.projection = model.projection.multipliers, model.projection

    def has_diverged(self) -> bool:
        return bool(np.abs(self.point.x).max() > self.horizon)

    def violates_kkt(self) -> bool:
        return self.history[-1].kkt_residual > self.tol

    def search(self) -> TrialStep | None:
        if not self.model or not self.violates_kkt() or _is_stuck(self.history, self.model.scale):
            return None
        self.searched = self.model
        return self.advance(self.model) if self.advance else self.model.search(self.objective)

    def search_in_neutral_metric(self) -> TrialStep | None:
        """Before ending, see whether a multiple of the identity still finds a real decrease."""
        # A metric learnt from nothing can overrate curvature, which makes any point look optimal.
        if self.optimal and not self.began_with_guess:
            return None
        if not (model := self._linearise(neutral := guess_metric(self.region.size))):
            return None
        least_gain = max(self.tol**2 * model.gap_scale, 16 * ROUNDING * model.scale)
        step = model.search(self.objective, least_gain)
        if step and self.point.fun - step.point.fun >= least_gain:
            self.optimal, self.searched = False, model
            if not isinstance(self.metric, Newton):
                self.metric, self.began_with_guess = neutral, True
            return self.advance(model) if self.advance else step
        if not self.optimal and model.is_at_rounding_limit():
            # Rounding in an ill-conditioned metric hid that the conditions hold.
            self.optimal, self.multipliers = True, model.projection.multipliers
            self.history[-1] = self.history[-1]._replace(kkt_residual=model.residual)
        return None

    def accept(self, step: TrialStep) -> None:
        """Move, look for negative curvature on the way, and update the metric."""
        model, self.previous, (self.point, self.step_size) = self.searched, self.point, step
        self.convex &= not bends_down(self.previous, self.point, model.scale + model.span)
        weights = model.projection.multipliers[model.curved]
        self.metric.update(self.previous, self.point, weights, self.step_size)

    def verdict(self) -> Status:
        """The status of a run that takes no more steps."""
        if not self.optimal:
            return Status.STALLED
        suspect = self.metric.suspect if isinstance(self.metric, Newton) else None
        convex = self.convex and (suspect is None or not is_indefinite(suspect, self.region))
        return Status.OPTIMAL if convex else Status.NOT_CONVEX

    def ended(self, status: Status) -> "Descent":
        self.status, move = status, self.point.x - self.previous.x
        self.ray = move / np.linalg.norm(move) if status is Status.UNBOUNDED else None
        return self

    def _linearise(self, metric: Metric) -> LocalModel | None:
        with suppress(NoProjection):
            factored = metric.factor(self.point)
            return LocalModel(self.region, self.point, factored, self.projection, self.start)
        return None


def choose_metric(
    objective: SmoothFunction, region: FeasibleSet, x: Array, initial: Array | None = None
) -> Metric:
    """Use exact Hessians when all are known, and otherwise start BFGS from what is."""
    own, rows = objective.hessian, region.curved.hessian
    if own and rows:

        def lagrangian(x: Array, weights: Array) -> Hessian:
            return add_hessians([own(x), rows(x, weights)], len(x)) if weights.any() else own(x)

        return Newton(lagrangian, len(region.curved.limits))
    known = own(x) if own and initial is None else initial
    too_wide = initial is None and len(x) > MANY_VARIABLES
    if known is None or isinstance(known, Operator) or too_wide:
        return guess_metric(len(x))
    return Secant(dense(known))


def _is_stuck(history: list[Iteration], scale: float) -> bool:
    before, recent = history[:-PATIENCE], history[-PATIENCE:]
    if not before or before[-1].fun - recent[-1].fun > PATIENCE * ROUNDING * scale:
        return False
    return min(record.kkt_residual for record in recent) > before[-1].kkt_residual / 2
