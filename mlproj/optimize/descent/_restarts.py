"""The restarts of `minimize`, and its checks on noise, finite differences and relaxed limits."""

from collections.abc import Callable

import numpy as np

from mlproj.optimize._settings import MANY_VARIABLES, Array
from mlproj.optimize.descent._loop import Descent, StepRule, choose_metric
from mlproj.optimize.descent._metric import BFGS, Metric, default_curvature
from mlproj.optimize.descent._noise import differences_are_accurate, is_lost_in_noise
from mlproj.optimize.descent._termination import Action, Evidence, KKTEstimate
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction
from mlproj.optimize.problem._differences import differentiate
from mlproj.optimize.problem._duplicates import holds_to_duplicate_tol, relax_duplicates_at

# A run makes at most this many restarts of each kind.
MAX_RESTARTS = 8
# With exact gradients, rescaling is worth a restart if it may gain this share of the objective.
NOTABLE_GAIN = 1e-3


class DescentWithRestarts(Descent):
    """A run on a user's problem, which may be badly scaled, noisy, or stated with rounding.

    `region` is the feasible set as `given`, or a copy in which constraints that conflict only by
    rounding are relaxed. `make_step_rule` builds the step rule of another method for a region.
    """

    def __init__(
        self,
        objective: SmoothFunction,
        given: FeasibleSet,
        region: FeasibleSet,
        start: Point,
        tol: float,
        initial_hessian: Array | None,
        make_step_rule: Callable[[FeasibleSet], StepRule | None],
    ) -> None:
        """Prepare to minimise `objective` from the feasible `start` to the KKT residual `tol`.

        `given` is the user's feasible set, and `region` the one to work in, perhaps relaxed by
        rounding. BFGS starts from `initial_hessian` unless it is None. `make_step_rule` returns a
        replacement for the line search in a feasible set, or None for the default.
        """
        metric = choose_metric(objective, region, start.x, initial_hessian)
        super().__init__(objective, region, start, metric, tol, make_step_rule(region))
        self.given, self.initial_hessian = given, initial_hessian
        self.make_step_rule = make_step_rule
        # Unlike `start` and `metric_is_guess`, these two stay as they are at a restart.
        self.first_point, self.first_metric_was_guess = start, metric.is_guess
        self.restarts_left = {Action.RESTART_RELAXED: MAX_RESTARTS}
        if (metric.is_guess or objective.differences) and region.size <= MANY_VARIABLES:
            self.restarts_left[Action.RESTART_RESCALED] = MAX_RESTARTS
        self.before_restart: KKTEstimate | None = None
        self.fun_before_restart = np.inf

    def project_gradient(self) -> None:
        """Solve the QP for the step at the iterate, and mark the restarts that may be tried there.

        Those are the kinds that the run has made fewer than MAX_RESTARTS times.
        """
        super().project_gradient()
        self.untried.update(action for action, left in self.restarts_left.items() if left)

    def evidence(self, steps_left: float) -> Evidence:
        """Return the stopping rule's inputs: the iterate's KKT error and the run's recent progress.

        This adds the KKT estimate before the last rescaling restart, the objective's fall since,
        and the tests for noise and for trust in the result. `steps_left` is the number of steps
        still allowed.
        """
        evidence = super().evidence(steps_left)
        evidence.before_restart = self.before_restart
        evidence.gain_since_restart = self.fun_before_restart - self.point.fun
        evidence.is_lost_in_noise, evidence.is_trusted = self._is_lost_in_noise, self._is_trusted
        return evidence

    def act(self, action: Action, evidence: Evidence) -> None:
        """Carry out `action`: a step, or a restart with relaxed constraints or a diagonal Hessian.

        A restart that cannot help is skipped. The diagonal one saves the KKT estimate by which
        `evidence` shows optimality, to report if the restart gains nothing.
        """
        if action not in self.restarts_left:
            return super().act(action, evidence)
        self.untried.remove(action)
        metric = self._relax() if action is Action.RESTART_RELAXED else self._diagonal_metric()
        if metric is None:
            return
        if action is Action.RESTART_RESCALED:
            self.before_restart, self.fun_before_restart = evidence.witness, self.point.fun
        self.restarts_left[action] -= 1
        # The iterate is measured again in the new metric, and keeps its place in the history.
        self.history.pop()
        self.begin_with(metric)
        self.project_gradient()

    def _relax(self) -> Metric | None:
        """Widen the limits of active linear constraints that repeat others up to rounding.

        The run adopts the wider feasible set. Return a fresh Hessian model for it, or None if there
        is no such constraint.
        """
        if not (relaxed := relax_duplicates_at(self.region, self.point.x)):
            return None
        self.region, self.step_rule = relaxed, self.make_step_rule(relaxed)
        return choose_metric(self.objective, relaxed, self.point.x, self.initial_hessian)

    def _diagonal_metric(self) -> Metric | None:
        """Return BFGS started from an estimate of the diagonal of the Lagrangian's Hessian.

        Entries that are not positive and finite get a default. Return None if the gradient shows
        that rescaling the variables would gain nothing.
        """
        if (curvatures := self._curvatures()) is None:
            return None
        usable = np.isfinite(curvatures) & (curvatures > 0)
        return BFGS(np.diag(np.where(usable, curvatures, default_curvature(self.point))))

    def _curvatures(self) -> Array | None:
        """Estimate the Hessian's diagonal at the iterate, without using the BFGS estimate.

        If the gradient is by finite differences, they give the objective's. Otherwise the
        Lagrangian's is guessed from the variables' sizes or the nonlinear constraints' curvature,
        and None means that its gradient shows nothing to gain on those scales.
        """
        point, region = self.point, self.region
        if self.objective.differences:
            return self.objective.differences(point.x).curvature
        bounds, linear, nonlinear = np.split(self.multipliers, [region.size, len(region.lower)])
        slopes = point.gradient + bounds + linear @ region.matrix + nonlinear @ point.jacobian
        # The most that changing one variable by its own size could gain, to first order.
        gain = np.abs(slopes * point.x).max()
        if gain > NOTABLE_GAIN * (abs(point.fun) + self.first_point.fun - point.fun):
            return gain / point.x**2
        # A variable at zero has no size. If nonlinear constraints act on it and leave its slope
        # unbalanced, their curvature gives it a scale.
        forces = np.abs(nonlinear) @ np.abs(point.jacobian)
        if not np.any((forces > 0) & (np.abs(slopes) > (forces + np.abs(point.gradient)) / 100)):
            return None
        found = differentiate(region.nonlinear.values, point.x, region.lower, region.upper)
        return nonlinear @ found.curvature

    def _is_lost_in_noise(self) -> bool:
        """Whether noise in the objective's values hides the decrease that is still predicted.

        False if the quadratic program that predicts it failed at this iterate.
        """
        return self.model is not None and is_lost_in_noise(
            self.objective, self.model, self.first_point, self.first_metric_was_guess
        )

    def _is_trusted(self) -> bool:
        """Whether the user's unrelaxed constraints nearly hold, and the gradient is accurate.

        At the iterate, the constraints may be off by the relative error DUPLICATE_TOL, and the
        gradient's error must be negligible beside the objective's decrease so far.
        """
        if self.region is not self.given and not holds_to_duplicate_tol(self.given, self.point.x):
            return False
        return differences_are_accurate(self.objective, self.point, self.first_point)
