"""The one policy that says when a run is optimal, stalled or restarted.

`decide` turns `Evidence` into a `Status`, which ends the run, or into the `Action` to take next.
Its callers only gather evidence and carry out the decision. They are the engine's loop, its
restarts, and the linear models, which bring a test of optimality of their own. EM's outer loop
is another algorithm, and gets its status in `mlproj.mixture.em._diagnosis`.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mlproj._tolerances import ROUNDING
from mlproj.optimize._result import Iteration, Status
from mlproj.optimize._settings import Array

# A line search cannot confirm a decrease below this share of the size of the objective's terms.
ROUNDING_LIMIT = 1e-12
# A restart has made progress if it lowers the objective by more than this share of that size.
LEAST_PROGRESS = 16 * ROUNDING
# A run has stagnated after this many steps that lower neither the objective nor the residual.
STAGNATION_STEPS = 4
# An outside test may ask for this many consecutive runs that make no progress.
MAX_IDLE_RUNS = 3


class Action(Enum):
    """What to do with a run that is not over."""

    # Take more steps.
    GO_ON = auto()
    # Take more steps with a tolerance of zero, as the residual misses what the outside test sees.
    GO_ON_WITHOUT_TOLERANCE = auto()
    # Search once with a multiple of the identity as the metric, and go on if that finds a decrease.
    TRY_IDENTITY_METRIC = auto()
    # Relax linear constraints that repeat each other up to rounding, and restart.
    RESTART_RELAXED = auto()
    # Restart BFGS from a diagonal Hessian, in case it overlooked a variable of another scale.
    RESTART_RESCALED = auto()


class KKTEstimate(NamedTuple):
    """How far a point is from the KKT conditions, as measured in one metric.

    `gap` estimates the decrease that is still possible, and `residual` is the square root of the
    relative gap. `scale` is the size to which the objective's rounding error is relative.
    """

    residual: float
    gap: float = np.inf
    scale: float = 0.0
    multipliers: Array | None = None


class OutsideTest(NamedTuple):
    """The findings of a test of optimality that knows more of the problem than the engine does.

    `gap` is its estimate of the duality gap. The estimate is void if `has_vanishing_curvature`:
    the curvature behind it would not last over a Newton step. If `has_flat_descent`, it leaves
    out a direction that has a slope but no curvature.
    """

    gap: float
    allowed_gap: float
    has_vanishing_curvature: bool = False
    has_flat_descent: bool = False


@dataclass(slots=True, kw_only=True)
class Evidence:
    """What is known of a run at its last iterate. A caller leaves out what it does not measure."""

    # The KKT error in the run's own metric, and what is asked of it.
    current: KKTEstimate
    tol: float
    steps_left: float

    # The iterates since the last restart. The last STAGNATION_STEPS + 1 are enough.
    recent: Sequence[Iteration] = ()
    # No step can be taken from here: there is no direction, or the line search failed along it.
    is_blocked: bool = False

    # The restarts that are open to the run and have not been tried at this iterate.
    untried: Collection[Action] = ()
    # The metric began with no known curvature. It may overrate it, which understates the gap.
    metric_is_guess: bool = False
    # TRY_IDENTITY_METRIC has found a real decrease from this iterate.
    has_found_decrease: bool = False
    # The `witness` before the last RESTART_RESCALED, and the fall in the objective since then.
    before_restart: KKTEstimate | None = None
    gain_since_restart: float = np.inf

    # An outside test of a finished run, whether that run was a success by this policy, and the
    # number of consecutive runs that the test has asked for without any progress.
    outside_test: OutsideTest | None = None
    has_succeeded: bool = False
    idle_runs: int = 0

    # These cost evaluations or a factorisation, so they are called only when they matter.
    # The run has met no negative curvature.
    is_convex: Callable[[], bool] = lambda: True
    # The measured noise in the objective's values hides the remaining gap.
    is_lost_in_noise: Callable[[], bool] = lambda: False
    # Finite differences were accurate, and relaxed constraints hold as given, up to rounding.
    is_trusted: Callable[[], bool] = lambda: True

    @property
    def meets_tolerance(self) -> bool:
        """Whether the KKT residual is at most `tol`, unless a trial step has disproved that.

        Such a step uses a multiple of the identity as the Hessian, and lowers the objective.
        """
        return self.current.residual <= self.tol and not self.has_found_decrease

    @property
    def is_stationary(self) -> bool:
        """Whether the KKT residual is at most `tol`, or the duality gap is lost in rounding.

        False if a trial step from the iterate has nonetheless lowered the objective.
        """
        at_rounding_limit = self.current.gap <= ROUNDING_LIMIT * self.current.scale
        return self.meets_tolerance or (at_rounding_limit and not self.has_found_decrease)

    @property
    def is_progressing(self) -> bool:
        """Whether more steps are worth taking.

        They are not if no step can be found, or after MAX_IDLE_RUNS successive runs without
        progress. Otherwise they are if a trial step has lowered the objective, or the last few have
        not stagnated.
        """
        if self.is_blocked or self.idle_runs >= MAX_IDLE_RUNS:
            return False
        return self.has_found_decrease or not _has_stagnated(self.recent, self.current.scale)

    @property
    def restart_was_idle(self) -> bool:
        """Whether the objective fell by rounding at most since BFGS restarted from a diagonal.

        False if there has been no such restart.
        """
        return self.gain_since_restart <= LEAST_PROGRESS * self.current.scale

    @property
    def is_confirmed(self) -> bool:
        """Whether BFGS was restarted at a point that seemed optimal, and gained only rounding."""
        return self.before_restart is not None and self.restart_was_idle

    @property
    def witness(self) -> KKTEstimate | None:
        """The KKT residual and multipliers that show the iterate to be optimal, or None if none do.

        They are those from before the last restart if it gained nothing, else the current ones.
        """
        if self.is_confirmed:
            return self.before_restart
        return self.current if self.is_stationary else None


def decide(evidence: Evidence) -> Status | Action:
    """Apply the stopping rule to a run's last iterate: return its final status or next action.

    Steps go on while they help, then the untried restarts follow, and only then does the run end.
    """
    test = evidence.outside_test
    kkt_holds = evidence.has_succeeded or evidence.witness is not None
    converged = kkt_holds and (test is None or _passes(test, evidence.idle_runs))

    # 1. Take steps while they help. At the rounding limit they still improve x, so the engine
    #    goes on until the tolerance is met. An outside test is content with convergence.
    if not (converged if test else evidence.meets_tolerance):
        if evidence.steps_left < 1:
            if not evidence.is_confirmed:
                return Status.MAX_ITERATIONS
        elif evidence.is_progressing:
            would_stop_at_once = (
                kkt_holds and test and (test.has_vanishing_curvature or evidence.idle_runs > 0)
            )
            return Action.GO_ON_WITHOUT_TOLERANCE if would_stop_at_once else Action.GO_ON

    # 2. The steps are over. Rule out that the metric or rounded constraints ended them.
    untried = evidence.untried
    doubts_metric = evidence.metric_is_guess or not evidence.is_stationary
    if Action.TRY_IDENTITY_METRIC in untried and doubts_metric:
        return Action.TRY_IDENTITY_METRIC
    if Action.RESTART_RELAXED in untried and not converged:
        return Action.RESTART_RELAXED
    if converged and not evidence.is_confirmed and not evidence.is_convex():
        return Status.NOT_CONVEX
    if Action.RESTART_RESCALED in untried and not evidence.restart_was_idle:
        return Action.RESTART_RESCALED

    # 3. Nothing is left to try. A gap that noise hides is as good as none.
    if not converged:
        if not evidence.is_lost_in_noise():
            return Status.STALLED
        if not evidence.is_convex():
            return Status.NOT_CONVEX
    return Status.OPTIMAL if evidence.is_trusted() else Status.STALLED


def _passes(test: OutsideTest, idle_runs: int) -> bool:
    """Whether the caller's own optimality test has a valid duality gap within its allowance.

    The gap is invalid if the curvature behind it vanishes. A descent direction without curvature
    voids it too, unless `idle_runs`, the count of successive runs without progress, is positive.
    """
    is_valid = not test.has_vanishing_curvature and (idle_runs > 0 or not test.has_flat_descent)
    return is_valid and test.gap <= test.allowed_gap


def _has_stagnated(history: Sequence[Iteration], scale: float) -> bool:
    """Whether the last STAGNATION_STEPS steps neither lowered f nor halved the KKT residual.

    A fall in the objective f counts if it exceeds the rounding error of a number of size `scale`.
    False if `history` has fewer steps.
    """
    if len(history) <= STAGNATION_STEPS:
        return False
    before, *steps = history[-STAGNATION_STEPS - 1 :]
    has_fallen = before.fun - steps[-1].fun > STAGNATION_STEPS * ROUNDING * scale
    has_halved = min(step.kkt_residual for step in steps) <= before.kkt_residual / 2
    return not (has_fallen or has_halved)
