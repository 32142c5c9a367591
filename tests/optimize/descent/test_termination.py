"""The termination policy, on evidence that is stated directly."""

import numpy as np
import pytest

from mlproj.optimize import Action, Evidence, KKTEstimate, OutsideTest, Status, decide
from mlproj.optimize._result import Iteration

TOL = 1e-8
WITHIN_TOL = KKTEstimate(residual=1e-9, gap=1e-18, scale=1.0)
AT_ROUNDING_LIMIT = KKTEstimate(residual=1e-7, gap=1e-14, scale=1.0)
FAR = KKTEstimate(residual=1e-2, gap=1e-4, scale=1.0)
RESTARTS = [Action.TRY_IDENTITY_METRIC, Action.RESTART_RELAXED, Action.RESTART_RESCALED]
PASSED = OutsideTest(gap=1e-14, allowed_gap=1e-12)


def evidence(current, **known):
    return Evidence(**{"current": current, "tol": TOL, "steps_left": 10} | known)


def decision(current, **known):
    return decide(evidence(current, **known))


def never():
    raise AssertionError("This costly evidence was not needed.")


@pytest.mark.parametrize(
    ("current", "with_steps", "when_blocked", "without_steps"),
    [
        (WITHIN_TOL, Status.OPTIMAL, Status.OPTIMAL, Status.OPTIMAL),
        (AT_ROUNDING_LIMIT, Action.GO_ON, Status.OPTIMAL, Status.MAX_ITERATIONS),
        (FAR, Action.GO_ON, Status.STALLED, Status.MAX_ITERATIONS),
    ],
)
def test_tolerance_rounding_limit_and_steps(current, with_steps, when_blocked, without_steps):
    assert decision(current) is with_steps
    assert decision(current, is_blocked=True) is when_blocked
    assert decision(current, steps_left=0) is without_steps
    assert decision(current, steps_left=0.5) is without_steps


@pytest.mark.parametrize("residual", [np.inf, np.nan])
def test_a_residual_that_is_not_finite_is_never_optimal(residual):
    assert decision(KKTEstimate(residual), is_blocked=True) is Status.STALLED


@pytest.mark.parametrize(
    ("values", "residuals", "expected"),
    [
        ([1, 1, 1, 1, 1], [1, 1, 1, 1, 1], Status.STALLED),
        ([1, 1, 1, 1, 1 - 1e-15], [1, 0.6, 0.6, 0.6, 0.6], Status.STALLED),
        ([2, 1, 1, 1, 1, 1], [9, 1, 1, 1, 1, 1], Status.STALLED),
        ([1, 1, 1, 1], [1, 1, 1, 1], Action.GO_ON),
        ([1, 1, 1, 1, 1 - 1e-12], [1, 1, 1, 1, 1], Action.GO_ON),
        ([1, 1, 1, 1, 1], [1, 1, 0.5, 1, 1], Action.GO_ON),
    ],
)
def test_four_steps_must_lower_the_objective_or_halve_the_residual(values, residuals, expected):
    recent = [Iteration(fun, 1.0, r) for fun, r in zip(values, residuals, strict=True)]
    assert decision(FAR, recent=recent) is expected


def test_a_blocked_run_tries_each_restart_in_turn():
    for count, expected in enumerate([*RESTARTS, Status.STALLED]):
        assert decision(FAR, is_blocked=True, untried=RESTARTS[count:]) is expected


def test_an_optimum_is_checked_in_the_identity_metric_only_after_a_guessed_one():
    untried = [Action.TRY_IDENTITY_METRIC, Action.RESTART_RELAXED]
    assert decision(WITHIN_TOL, untried=untried) is Status.OPTIMAL
    assert decision(WITHIN_TOL, untried=untried, metric_is_guess=True) is untried[0]


def test_a_real_decrease_refutes_a_small_residual():
    flat = [Iteration(1.0, 1.0, 1e-9)] * 5
    assert decision(WITHIN_TOL, has_found_decrease=True, recent=flat) is Action.GO_ON
    assert decision(WITHIN_TOL, has_found_decrease=True, steps_left=0) is Status.MAX_ITERATIONS
    assert decision(WITHIN_TOL, has_found_decrease=True, is_blocked=True) is Status.STALLED


@pytest.mark.parametrize("end", [{"is_blocked": True}, {"steps_left": 0}])
def test_a_restart_that_gains_nothing_confirms_the_optimum_before_it(end):
    known = {"before_restart": WITHIN_TOL, "untried": [Action.RESTART_RESCALED], **end}
    found = evidence(FAR, gain_since_restart=1e-15, is_convex=never, **known)
    assert decide(found) is Status.OPTIMAL and found.witness is WITHIN_TOL
    assert decision(FAR, gain_since_restart=1e-9, **known) is not Status.OPTIMAL


def test_rescaling_is_repeated_only_while_it_gains():
    known = {"untried": [Action.RESTART_RESCALED], "is_blocked": True}
    assert decision(WITHIN_TOL, **known) is Action.RESTART_RESCALED
    assert decision(FAR, gain_since_restart=1e-9, **known) is Action.RESTART_RESCALED
    assert decision(FAR, gain_since_restart=0.0, **known) is Status.STALLED


@pytest.mark.parametrize("current", [WITHIN_TOL, FAR])
def test_convergence_or_noise_is_optimal_only_if_convex_and_trusted(current):
    known = {"is_blocked": True, "is_lost_in_noise": lambda: True}
    assert decision(current, **known) is Status.OPTIMAL
    assert decision(current, is_convex=lambda: False, **known) is Status.NOT_CONVEX
    assert decision(current, is_trusted=lambda: False, **known) is Status.STALLED


def test_costly_evidence_is_gathered_only_when_it_matters():
    costly = {"is_convex": never, "is_lost_in_noise": never, "is_trusted": never}
    assert decision(FAR, **costly) is Action.GO_ON
    assert decision(FAR, steps_left=0, **costly) is Status.MAX_ITERATIONS
    assert decision(FAR, is_blocked=True, untried=RESTARTS[2:], **costly) is RESTARTS[2]
    assert decision(WITHIN_TOL, is_lost_in_noise=never) is Status.OPTIMAL


def test_an_outside_test_and_the_engine_must_agree():
    assert decision(WITHIN_TOL, outside_test=PASSED, steps_left=0) is Status.OPTIMAL
    assert decision(KKTEstimate(1e-6), outside_test=PASSED, has_succeeded=True) is Status.OPTIMAL
    assert decision(KKTEstimate(1e-6), outside_test=PASSED) is Action.GO_ON
    assert decision(WITHIN_TOL, outside_test=PASSED, is_convex=lambda: False) is Status.NOT_CONVEX


@pytest.mark.parametrize("gap", [1e-6, np.nan])
def test_a_failed_outside_test_overrules_a_success(gap):
    known = {"outside_test": PASSED._replace(gap=gap), "has_succeeded": True}
    assert decision(WITHIN_TOL, **known) is Action.GO_ON
    assert decision(WITHIN_TOL, idle_runs=1, **known) is Action.GO_ON_WITHOUT_TOLERANCE
    assert decision(WITHIN_TOL, idle_runs=3, **known) is Status.STALLED
    assert decision(WITHIN_TOL, steps_left=0, **known) is Status.MAX_ITERATIONS


def test_vanishing_curvature_voids_a_small_gap():
    test = PASSED._replace(has_vanishing_curvature=True)
    assert decision(WITHIN_TOL, outside_test=test) is Action.GO_ON_WITHOUT_TOLERANCE
    assert decision(FAR, outside_test=test) is Action.GO_ON


def test_a_descent_direction_without_curvature_counts_until_a_run_gains_nothing():
    test = PASSED._replace(has_flat_descent=True)
    assert decision(WITHIN_TOL, outside_test=test) is Action.GO_ON
    assert decision(WITHIN_TOL, outside_test=test, idle_runs=1) is Status.OPTIMAL
