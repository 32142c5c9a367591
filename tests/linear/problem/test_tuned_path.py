"""The blocked passes and the start from a sample change the time taken, not the answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit, log_softmax
from threadpoolctl import threadpool_limits

from mlproj import constraints as c
from mlproj._kernels.linear._moments import column_moments, far_shift
from mlproj._kernels.linear._scores import LabelledRows, Subsets
from mlproj._linear.problem import _loss, _sample
from mlproj._linear.problem._coordinates import Coordinates
from mlproj._linear.problem._loss import MeanLosses, TrainingRows
from mlproj._linear.solve import _fitting
from mlproj._rows import Partitions
from mlproj.logistic import ConstrainedLogisticRegression

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize(("n_classes", "n_groups"), [(2, 0), (2, 1), (2, 4), (3, 0), (3, 2)])
@pytest.mark.parametrize(
    ("form", "offset"),
    [
        (np.asarray, 0),
        (np.asfortranarray, 1e6),
        (np.float32, 3),
        (sparse.csr_array, 0),
        (sparse.csr_array, [0, 1e6, 0]),
    ],
)
def test_blocked_passes_equal_plain_formulas(has_intercept, n_classes, n_groups, form, offset):
    rng, n, n_scores = np.random.default_rng(0), 70_000, 1 if n_classes == 2 else n_classes
    X = form(rng.normal(size=(n, 3)) * [1, 50, 0.1] * (rng.random((n, 3)) < 0.6) + offset)
    y, weight, member_weight = rng.integers(n_classes, size=n), rng.random(n), rng.random(n)
    membership = rng.integers(-1, n_groups, size=n) if n_groups else np.full(n, -1)
    mean, deviation = column_moments(Partitions([X]), Partitions([weight]))
    center = mean * has_intercept
    scale = np.hypot(deviation, mean - center)
    free = np.ones((n_scores, 4), dtype=bool)
    coordinates = Coordinates(center, scale, far_shift(center, scale), free, len(free))
    rows = LabelledRows(X, y, weight, member_weight, (Subsets(n_groups, membership, None),))
    source = TrainingRows(Partitions([rows]), Partitions([rows]), X.size, sparse.issparse(X))
    losses = MeanLosses(source, ConstrainedLogisticRegression()._family(n_classes), coordinates)
    x, multipliers = rng.normal(size=4 * n_scores), rng.random(n_groups + 1)

    X = X.toarray() if sparse.issparse(X) else X
    assert_allclose(deviation**2, np.diag(np.cov(X.T, aweights=weight, bias=True)), rtol=1e-10)
    design = np.column_stack([(X - center) / scale, np.ones(n)])
    scores = np.pad(design @ x.reshape(-1, 4).T, [(0, 0), (n_classes - n_scores, 0)])
    logs = log_softmax(scores, axis=1)
    p, observed = np.exp(logs)[:, -n_scores:], np.eye(n_classes)[y][:, -n_scores:]
    shares = np.vstack([weight, (membership == np.arange(n_groups)[:, None]) * member_weight])
    shares /= shares.sum(axis=1, keepdims=True)
    curvature = (
        p[:, :, None] * (np.eye(n_scores) - p[:, None]) * (multipliers @ shares)[:, None, None]
    )
    outer = design[:, :, None] * design[:, None]
    hessian = np.tensordot(curvature, outer, (0, 0)).transpose(0, 2, 1, 3).reshape(len(x), -1)
    slopes = ((p - observed)[:, :, None] * design[:, None]).reshape(n, -1)
    values, gradients = losses.evaluate(x)
    assert_allclose(values, -shares @ logs[np.arange(n), y], rtol=1e-12)
    assert_allclose(gradients, shares @ slopes, atol=1e-12)
    assert_allclose(losses.hessian(x, multipliers), hessian, atol=1e-12)
    product, diagonal = losses.hessian_products(x, multipliers)
    assert_allclose(product(x), hessian @ x, atol=1e-12)
    assert_allclose(diagonal, np.diag(hessian), atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, np.float32])
@pytest.mark.parametrize("shrink", [None, np.full(500, 0.5)], ids=["compiled", "in NumPy"])
def test_one_pass_for_the_loss_and_its_hessian_equals_two(form, shrink, monkeypatch):
    rng, family = np.random.default_rng(0), ConstrainedLogisticRegression()._family(2)
    X, weight = form(rng.normal(size=(500, 3)) * [3, 50, 9] + [0, 1e5, 4]), rng.random(500)
    rows = Partitions([LabelledRows(X, rng.integers(2, size=500), weight, weight, (), shrink)])
    mean, deviation = column_moments(Partitions([X]), Partitions([weight]))
    coordinates = Coordinates(mean, deviation, far_shift(mean, deviation), np.ones((1, 4), bool), 1)
    source, x, one = TrainingRows(rows, rows, X.size, False), rng.normal(size=4), np.ones(1)
    plain, fused = (MeanLosses(source, family, coordinates) for _ in range(2))
    expected = *plain.evaluate(x), plain.hessian(x, one)
    fused.hessian(0 * x, one)
    monkeypatch.setattr(_loss, "sum_losses", None)
    monkeypatch.setattr(_loss, "sum_hessians", None)
    for found, own in zip((*fused.evaluate(x), fused.hessian(x, one)), expected, strict=True):
        assert_allclose(found, own, atol=1e-12)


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
    monkeypatch.setattr(_sample, "_MIN_VALUES_TO_SAMPLE", np.inf)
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
    *_, (on_sample, *_), (on_all, arguments, _, result), _ = engine_runs
    assert on_sample.losses.n_rows < len(X) / 10 and on_all.losses.rows.parts[0].X is X
    assert arguments["hess"] is None and result.nfev <= 12


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_start_from_a_sample_with_three_classes(large, monkeypatch, form, l1_ratio):
    X, y, group = large
    labels = np.where(y, 2, group > 0)
    limits = [c.NonNegative([8, 9]), c.NormBall(4, ord=1), c.MaxDrift(0.5)]
    model = ConstrainedLogisticRegression(limits, C=1e-3, l1_ratio=l1_ratio, reference_class=0)
    even = np.full((len(y), 3), 1 / 3)
    sampled, exact = fit_both_ways(monkeypatch, model, form(X), labels, None, None, even)
    assert sampled == pytest.approx(exact, abs=1e-9)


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


@pytest.mark.parametrize("seed", range(3))
def test_rare_columns_cost_few_passes(large, seed):
    (X, y, _), rng = large, np.random.default_rng(seed)
    rare = np.zeros((len(X), 4))
    for column, count in enumerate([3, 3, 10, 30]):
        for label in (False, True):
            rare[rng.choice(np.flatnonzero(y == label), count), column] = 1
    result = ConstrainedLogisticRegression(C=np.inf).fit(np.hstack([X, rare]), y).result_
    assert result.success and result.nfev <= 30


@pytest.mark.parametrize("seed", range(3))
def test_a_copy_of_a_column_that_differs_only_outside_the_sample(large, seed):
    (X, y, _), rng = large, np.random.default_rng(seed)
    difference = np.zeros(len(X))
    difference[[*rng.choice(np.flatnonzero(y), 4), rng.choice(np.flatnonzero(~y))]] = 2e-8
    copied, plain = (
        ConstrainedLogisticRegression(C=np.inf).fit(np.column_stack([X, last]), y).result_.fun
        for last in (X[:, 0] + difference, difference)
    )
    assert copied == pytest.approx(plain, abs=1e-8)


@pytest.mark.parametrize("has_rare_column", [False, True])
def test_a_corrected_start_saves_passes_and_changes_no_answer(has_rare_column, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 10))
    if has_rare_column:
        X[:, -1] = rng.random(len(X)) < 3e-4
    y = rng.random(len(X)) < expit(X @ rng.normal(size=10) / 2 - 1)
    passes, sum_losses = [], _loss.sum_losses

    def counted(rows, *arguments):
        passes[-1] += len(rows.labels) == len(X)
        return sum_losses(rows, *arguments)

    def fit():
        passes.append(0)
        return ConstrainedLogisticRegression(c.ClassLoss(True, 0.4), C=np.inf).fit(X, y)

    monkeypatch.setattr(_loss, "sum_losses", counted)
    fast = fit()
    monkeypatch.setattr(_fitting, "corrected_start", lambda problem, sample, x, metric: x)
    plain = fit()
    assert_allclose(fast.result_.fun, plain.result_.fun, rtol=1e-9)
    assert fast.constraint_report().value[0] <= 0.4
    # A correction that overshoots along a rare column wastes its one pass.
    assert passes[0] <= passes[1] + 1 if has_rare_column else passes[0] < passes[1]
