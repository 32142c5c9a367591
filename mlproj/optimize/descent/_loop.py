"""The main loop of the extended Rosen method: project the gradient, decide, and act."""

from collections.abc import Callable
from typing import Self

import numpy as np

from mlproj._tolerances import EPSILON
from mlproj.optimize._budget import check_time
from mlproj.optimize._result import Iteration, Status
from mlproj.optimize._settings import MANY_VARIABLES, Array, dense
from mlproj.optimize.descent._convexity import is_indefinite, violates_convexity
from mlproj.optimize.descent._metric import BFGS, Metric, Newton, guess_metric
from mlproj.optimize.descent._step import LocalModel, TrialStep
from mlproj.optimize.descent._termination import (
    LEAST_PROGRESS,
    STAGNATION_STEPS,
    Action,
    Evidence,
    KKTEstimate,
    decide,
)
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction
from mlproj.optimize.problem._operators import Operator
from mlproj.optimize.qp._projection import NoProjection, Projection
from mlproj.optimize.qp._projector import IllConditioned

# Another method's way to find the next iterate. None means that it found none.
StepRule = Callable[[LocalModel], TrialStep | None]


def descend(
    run: "Descent",
    maxiter: float,
    should_stop: Callable[[Point], bool] = lambda point: False,
    full_steps: float = np.inf,
) -> "Descent":
    """Advance `run` through feasible points for at most `maxiter` steps, and return it finished.

    `should_stop` is called once with each iterate, and ends the run by returning True. The run also
    ends after `full_steps` steps of full length, without measuring the last iterate's residual.
    """
    while True:
        if (full_steps := full_steps - (run.step_size == 1)) <= 0:
            run.history.append(Iteration(run.point.fun, run.step_size, np.inf))
            should_stop(run.point)
            return run.finish(Status.STOPPED)
        run.project_gradient()
        if should_stop(point := run.point):
            return run.finish(Status.STOPPED)
        if run.has_diverged():
            return run.finish(Status.UNBOUNDED)
        while run.point is point:
            evidence = run.evidence(steps_left=maxiter + 1 - len(run.history))
            decision = decide(evidence)
            if isinstance(decision, Status):
                return run.finish(decision, evidence.witness)
            check_time()
            run.act(decision, evidence)


class Descent:
    """The state of `descend`. It gathers the evidence for `decide` and carries out its actions.

    A `step_rule` replaces the line search, but not the test of optimality.
    """

    def __init__(
        self,
        objective: SmoothFunction,
        region: FeasibleSet,
        start: Point,
        metric: Metric,
        tol: float,
        step_rule: StepRule | None = None,
    ) -> None:
        """Prepare to minimise `objective` over `region` from the feasible point `start`.

        `metric` supplies the Hessian or its estimate, and `tol` is the KKT residual to reach.
        `step_rule` finds each next iterate. None means the default line search.
        """
        self.objective, self.region, self.tol, self.step_rule = objective, region, tol, step_rule
        self.point = self.previous = start
        self.history: list[Iteration] = []
        self.step_size, self.met_negative_curvature = 0.0, False
        self.begin_with(metric)

    def begin_with(self, metric: Metric) -> None:
        """Restart at the current point, with `metric` as the Hessian model and zero multipliers.

        Progress and divergence are measured from this point from now on.
        """
        self.start, self.start_index = self.point, len(self.history)
        self.metric, self.metric_is_guess = metric, metric.is_guess
        self.multipliers = np.zeros(len(self.region.all_limits[0]))
        self.projection: Projection | None = None
        self.divergence_limit = max(1.0, np.abs(self.start.x).max()) / EPSILON

    def guess_multipliers(self, multipliers: Array) -> None:
        """Warm-start the run from `multipliers`, one per constraint and positive at an upper limit.

        The first QP begins with the constraints active whose multipliers are not zero, and an exact
        Hessian weighs the nonlinear constraints by theirs. Negative ones of those are zeroed in
        place.
        """
        nonlinear = multipliers[len(self.region.lower) :] = np.maximum(
            multipliers[len(self.region.lower) :], 0
        )
        lower, upper = self.region.all_limits
        face = np.sign(multipliers) * np.isfinite(np.where(multipliers > 0, upper, lower))
        self.projection = Projection(np.zeros(self.region.size), multipliers, face)
        if isinstance(self.metric, Newton):
            self.metric.weights = nonlinear

    def project_gradient(self) -> None:
        """Solve the QP for the step at the iterate, and record the iterate and its KKT residual.

        If the QP fails, the residual is infinite and no step is available.
        """
        # The iterate is recorded first, as the time limit can interrupt the QP.
        self.history.append(Iteration(self.point.fun, self.step_size, np.inf))
        self.model = model = self._local_model(self.metric)
        if model:
            self.multipliers, self.projection = model.projection.multipliers, model.projection
        self.estimate = model.estimate if model else KKTEstimate(np.inf, scale=abs(self.point.fun))
        self.history[-1] = self.history[-1]._replace(kkt_residual=self.estimate.residual)
        # The model in which to search next, and a step that is already known to succeed in it.
        self.search_model = None if np.isnan(self.estimate.residual) else model
        self.known_step: TrialStep | None = None
        self.untried = {Action.TRY_IDENTITY_METRIC}

    def has_diverged(self) -> bool:
        """Whether x has grown to ``max(1, |start|) / EPSILON``, which suggests no minimum."""
        return bool(np.abs(self.point.x).max() > self.divergence_limit)

    def evidence(self, steps_left: float) -> Evidence:
        """Return the iterate's KKT error and the run's recent progress, for the stopping rule.

        `steps_left` is the number of steps that the iteration limit still allows.
        """
        first_recent = max(self.start_index, len(self.history) - STAGNATION_STEPS - 1)
        return Evidence(
            current=self.estimate,
            tol=self.tol,
            steps_left=steps_left,
            recent=self.history[first_recent:],
            is_blocked=self.search_model is None,
            untried=self.untried,
            metric_is_guess=self.metric_is_guess,
            has_found_decrease=self.known_step is not None,
            is_convex=self._is_convex,
        )

    def act(self, action: Action, evidence: Evidence) -> None:
        """Try a step with a scaled identity as the Hessian if `action` says so, else take a step.

        `evidence`, on which the stopping rule chose the action, is used only by subclasses.
        """
        if action is Action.TRY_IDENTITY_METRIC:
            self.untried.remove(action)
            self._try_identity_metric()
        else:
            self._take_step()

    def finish(self, status: Status, witness: KKTEstimate | None = None) -> Self:
        """Record the run's `status`, and its last direction as `ray` if unbounded. Return the run.

        `witness` is the KKT estimate that showed optimality. If it is given and has multipliers,
        they and its residual replace those of the last iterate.
        """
        self.status, move = status, self.point.x - self.previous.x
        self.ray = move / np.linalg.norm(move) if status is Status.UNBOUNDED else None
        if witness and witness.multipliers is not None:
            self.multipliers = witness.multipliers
            self.history[-1] = self.history[-1]._replace(kkt_residual=witness.residual)
        return self

    def _take_step(self) -> None:
        """Run the line search or step rule. Move to any point found, and update the Hessian model.

        If none is found, the iterate stays and the run counts as blocked. A step that shows
        negative curvature is recorded.
        """
        model, self.search_model = self.search_model, None
        assert model is not None
        if self.step_rule:
            step = self.step_rule(model)
        else:
            newton = self.metric if isinstance(self.metric, Newton) else None
            step = self.known_step or model.search(self.objective, newton=newton)
        if step is None:
            return
        self.previous, self.point, self.step_size = self.point, step.point, step.size
        self.projection = step.projection or self.projection
        scale = model.scale + model.cancelled_scale
        self.met_negative_curvature |= violates_convexity(
            self.previous, self.point, scale, self.region.nonlinear
        )
        weights = (step.projection or model.projection).multipliers[model.nonlinear]
        self.metric.update(self.previous, self.point, weights, self.step_size)

    def _try_identity_metric(self) -> None:
        """Run a line search with a multiple of the identity as the Hessian, without moving yet.

        If the objective falls by more than tolerance and rounding, keep that step as the next one
        and restart the BFGS estimate, if one is in use.
        """
        identity = guess_metric(self.region.size)
        if not (model := self._local_model(identity)):
            return
        least_gain = max(self.tol**2 * model.gap_scale, LEAST_PROGRESS * model.scale)
        step = model.search(self.objective, least_gain)
        if step and self.point.fun - step.point.fun >= least_gain:
            self.search_model, self.known_step = model, step
            if not isinstance(self.metric, Newton):
                self.metric, self.metric_is_guess = identity, True

    def _is_convex(self) -> bool:
        """Whether neither the steps so far nor the last exact Hessian show negative curvature."""
        if self.met_negative_curvature:
            return False
        hessian = self.metric.unfactored_hessian if isinstance(self.metric, Newton) else None
        return hessian is None or not is_indefinite(hessian, self.region)

    def _local_model(self, metric: Metric) -> LocalModel | None:
        """Build and minimise the quadratic model at the iterate, with the Hessian from `metric`.

        A Hessian that is too ill-conditioned for the QP solver is damped, and the solve repeated.
        Return None if the quadratic program cannot be solved.
        """
        try:
            factored = metric.factor(self.point)
            return LocalModel(self.region, self.point, factored, self.projection, self.start)
        except IllConditioned:
            assert isinstance(metric, Newton)
            metric.damp()
            return self._local_model(metric)
        except NoProjection:
            return None


def choose_metric(
    objective: SmoothFunction, region: FeasibleSet, x: Array, initial: Array | None = None
) -> Metric:
    """Return the Lagrangian's exact Hessian if every function has one, and otherwise BFGS.

    BFGS starts from the matrix `initial`. If that is None it starts from the objective's Hessian at
    `x`, or from a scaled identity if that is missing, matrix-free or too large to store densely.
    """
    of_objective, of_constraints = objective.hessian, region.nonlinear.hessian
    if of_objective and of_constraints:
        return Newton(of_objective, of_constraints, len(region.nonlinear.limits))
    known = of_objective(x) if of_objective and initial is None else initial
    too_wide = initial is None and len(x) > MANY_VARIABLES
    if known is None or isinstance(known, Operator) or too_wide:
        return guess_metric(len(x))
    return BFGS(dense(known))
