"""The blocked passes and the start from a sample change the time taken, not the answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from threadpoolctl import threadpool_limits

from mlproj import constraints as c
from mlproj.logistic import ConstrainedLogisticRegression, _fitting
from mlproj.logistic._coordinates import Coordinates
from mlproj.logistic._loss import MeanLosses, Rows

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("n_groups", [0, 1, 4])
@pytest.mark.parametrize(
    ("dtype", "order", "offset"), [("f8", "C", 0), ("f8", "F", 1e6), ("f4", "C", 3)]
)
def test_blocked_passes_equal_plain_formulas(has_intercept, n_groups, dtype, order, offset):
    rng, n = np.random.default_rng(0), 70_000
    X = np.array(rng.normal(size=(n, 3)) * [1, 50, 0.1] + offset, dtype=dtype, order=order)
    y, weight, member_weight = rng.random(n) < 0.3, rng.random(n), rng.random(n)
    members = rng.random((n_groups, n)) < 0.4
    coordinates = Coordinates.of(X, weight, has_intercept)
    losses = MeanLosses(Rows(X, y, weight, members, member_weight), coordinates)
    x, multipliers = rng.normal(size=coordinates.size), rng.random(n_groups + 1)

    design = np.column_stack([(X - coordinates.center) / coordinates.scale, np.ones(n)])
    design = design[:, : len(x)]
    score = design @ x
    shares = np.vstack([weight, members * member_weight])
    shares /= shares.sum(axis=1, keepdims=True)
    curvature = multipliers @ shares * expit(score) * expit(-score)
    values, gradients = losses.evaluate(x)
    assert_allclose(values, shares @ (np.logaddexp(0, score) - y * score), rtol=1e-12)
    assert_allclose(gradients, shares * (expit(score) - y) @ design, atol=1e-12)
    assert_allclose(losses.hessian(x, multipliers), design.T * curvature @ design, atol=1e-12)


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90_000, 12))
    group = rng.integers(3, size=len(X))
    X[:, 0] += group
    return X, rng.random(len(X)) < expit(X @ np.linspace(0.6, -0.6, 12) - 2), group


def fit_both_ways(monkeypatch, model, *data):
    """Return the objective with a start from a sample, and with exact Hessians throughout."""
    sampled = model.fit(*data).result_.fun
    monkeypatch.setattr(_fitting, "_LARGE", np.inf)
    return sampled, model.fit(*data).result_.fun


@pytest.mark.parametrize(
    "limits",
    [
        [c.NonNegative()],
        [c.NonNegative([8, 9]), c.NormBall(0.8), c.ClassLoss(True, 0.6)],
        [c.ScoreParity(0.3), c.GroupLoss(0.545)],
    ],
    ids=repr,
)
def test_start_from_a_sample_reaches_the_same_optimum(large, limits, engine_runs, monkeypatch):
    X, y, group = large
    model = ConstrainedLogisticRegression(limits)
    sampled, exact = fit_both_ways(monkeypatch, model, X, y, None, group)
    assert sampled == pytest.approx(exact, abs=1e-9)
    (on_sample, *_), (on_all, arguments, _, result), _ = engine_runs
    assert len(on_sample.losses.rows.X) < len(X) / 10 and on_all.losses.rows.X is X
    assert arguments["hess"] is None and result.nfev <= 12


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("C", [1.0, np.inf])
def test_columns_that_the_sample_misses(large, monkeypatch, size, C):
    X, y, _ = large
    rare = np.zeros((len(X), 6))
    for column in range(6):
        rare[np.flatnonzero(y)[column:3000:1000], column] = size
        rare[np.flatnonzero(~y)[column:2000:1000], column] = size
    model = ConstrainedLogisticRegression(c.NonNegative([8, 9]), C=C)
    sampled, exact = fit_both_ways(monkeypatch, model, np.hstack([X, rare]), y)
    assert sampled == pytest.approx(exact, abs=1e-9)


def test_feasibility_is_judged_on_all_rows(large):
    X, y, _ = large
    free = ConstrainedLogisticRegression(C=np.inf).fit(X, y).result_.fun
    everyone = np.zeros(len(y))
    model = ConstrainedLogisticRegression(c.GroupLoss(free + 1e-6), C=1e-4)
    assert model.fit(X, y, None, everyone).constraint_report()["active"].all()
    with pytest.raises(ValueError, match="No model satisfies"):
        model.set_params(constraints__max_loss=free - 1e-4).fit(X, y, None, everyone)


def test_the_number_of_threads_does_not_change_the_fit(large):
    X, y, _ = large
    threaded = ConstrainedLogisticRegression(c.NonNegative()).fit(X, y)
    with threadpool_limits(1):
        serial = ConstrainedLogisticRegression(c.NonNegative()).fit(X, y)
    assert_array_equal(threaded.coef_, serial.coef_)
