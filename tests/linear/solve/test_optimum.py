"""Fits are compared with known answers and with scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from mlproj import constraints as c
from mlproj._linear.diagnostics._optimality import Examination
from mlproj._linear.solve._residuals import ResidualBasis
from mlproj.logistic import ConstrainedLogisticRegression
from mlproj.optimize import OptimizeResult, Status

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

SUM = c.Linear({0: 1, 2: 1}, upper=0)
FLOOR = c.CoefBounds(1, lower=-0.5)


@pytest.mark.parametrize(
    ("constraints", "expected", "price"),
    [
        (None, [1.0531, -0.8943, 0.3828, -0.9358], 0),
        (c.NonNegative(), [0.8909, 0, 0.3516, -0.8306], 0.13477),
        ([c.NonNegative(), c.NonNegative(1)], [0.8909, 0, 0.3516, -0.8306], 0.13477),
        (c.Ordered([0, 1]), [0.0649, 0.0649, 0.2982, -0.8005], None),
        (c.Ordered([1, 0], decreasing=True), [0.0649, 0.0649, 0.2982, -0.8005], None),
        (c.CoefBounds(2, 1, 2), [1.1781, -1.0262, 1, -1.0477], None),
        (c.Fixed({0: 1}), [1, -0.8794, 0.3784, -0.9257], None),
        (c.NormBall(0, 0, center=1), [1, -0.8794, 0.3784, -0.9257], None),
        ([SUM, FLOOR], [0.2555, -0.5, -0.2555, -0.8054], None),
        ([SUM, SUM, FLOOR], [0.2555, -0.5, -0.2555, -0.8054], None),
        (c.NormBall(1), [0.7364, -0.6185, 0.2742, -0.8462], 0.04433),
        ([c.NormBall(np.inf), c.ClassLoss(True, np.inf)], [1.0531, -0.8943, 0.3828, -0.9358], 0),
    ],
    ids=repr,
)
def test_known_answers(small, constraints, expected, price):
    model = ConstrainedLogisticRegression(constraints, C=np.inf).fit(*small)
    assert_allclose(np.append(model.coef_, model.intercept_), expected, atol=1e-4)
    if price is not None:
        assert model.constraint_report()["shadow_price"].sum() == pytest.approx(price, abs=1e-5)


@pytest.mark.parametrize("C", [0.01, 1.0, 1e6])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 3.0}], ids=str)
def test_equals_scikit_learn(people, C, fit_intercept, class_weight):
    X, y, _, weight = people
    weight = None if class_weight == "balanced" else weight  # Its meaning varies by version.
    shared = dict(C=C, fit_intercept=fit_intercept, class_weight=class_weight, tol=1e-10)
    ours = ConstrainedLogisticRegression(**shared).fit(X, y, weight)
    theirs = LogisticRegression(solver="newton-cholesky", **shared).fit(X, y, weight)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)


def test_running_out_of_steps_warns_and_stays_feasible(small):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = ConstrainedLogisticRegression([SUM, FLOOR], max_iter=1).fit(*small)
    w = model.coef_[0]
    assert w[0] + w[2] <= 1e-15 and w[1] >= -0.5


def test_weights_act_like_repeated_rows(people):
    X, y, group, _ = people
    counts = np.random.default_rng(0).integers(0, 4, size=len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    limits = [c.ScoreParity(0.6), c.ClassLoss(1, 0.4), c.GroupLoss(0.7)]
    model = ConstrainedLogisticRegression(limits, class_weight="balanced", tol=1e-8)
    weighted = clone(model).fit(X, y, counts, group)
    repeated = model.fit(X.iloc[rows], y[rows], None, group[rows])
    assert_allclose(weighted.coef_, repeated.coef_, atol=1e-7)


def test_scales_and_offsets_do_not_change_the_model(small):
    X, y = small
    scale, offset = np.array([1e-8, 1e7, 1.0]), np.array([0, 0, 1e8])
    plain = [c.CoefBounds(1, lower=-0.3), c.ClassLoss(True, 0.6)]
    raw = [c.CoefBounds(1, lower=-0.3 / 1e7), c.ClassLoss(True, 0.6)]
    expected = ConstrainedLogisticRegression(plain, C=np.inf).fit(X, y)
    model = ConstrainedLogisticRegression(raw, C=np.inf).fit(X * scale + offset, y)
    assert model.coef_[0, 1] == -0.3 / 1e7
    assert_allclose(model.predict_proba(X * scale + offset), expected.predict_proba(X), atol=1e-5)


def test_raw_breast_cancer_columns():
    X, y = load_breast_cancer(return_X_y=True)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    model = ConstrainedLogisticRegression(tol=1e-8).fit(X, y)
    assert_allclose(model.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def test_constant_and_repeated_columns_without_a_penalty(small):
    X, y = small
    wide = np.column_stack([X, X[:, 0], np.full(len(y), 0.1), np.zeros(len(y))])
    model = ConstrainedLogisticRegression(C=np.inf).fit(wide, y)
    assert model.result_.fun == pytest.approx(0.492042, abs=1e-6)


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_penalties_and_classes_equal_scikit_learn(n_classes, l1_ratio):
    X, y = make_classification(200, 8, n_informative=4, n_classes=n_classes, random_state=0)
    shared = dict(C=0.1, l1_ratio=l1_ratio, tol=1e-10, max_iter=10_000)
    older = {"penalty": "elasticnet"} if LogisticRegression().l1_ratio is None else {}
    theirs = LogisticRegression(solver="saga", random_state=0, **shared, **older).fit(X, y)
    ours = ConstrainedLogisticRegression(**shared).fit(X, y)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    if n_classes == 2 or l1_ratio < 1:  # Otherwise a tie in the penalty leaves a choice.
        assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
        assert ((ours.coef_ == 0) == (theirs.coef_ == 0)).all()
    assert (ours.coef_ == 0).any() == (l1_ratio > 0)


@pytest.mark.parametrize("l1_ratio", [0.0, 0.6])
def test_standardize_penalises_scaled_columns_and_answers_in_raw_units(people, l1_ratio):
    X, y, _, weight = people
    X = X.assign(constant=3.0)
    scaler = StandardScaler().fit(X, sample_weight=weight)
    model = ConstrainedLogisticRegression(C=0.05, l1_ratio=l1_ratio, tol=1e-8)
    scaled = clone(model).set_params(constraints=c.CoefBounds(3, upper=0.02 * scaler.scale_[3]))
    scaled.fit(scaler.transform(X), y, weight)
    model.set_params(standardize=True, constraints=c.CoefBounds(3, upper=0.02)).fit(X, y, weight)
    assert model.coef_[0, 3] == 0.02
    assert_allclose(model.coef_, scaled.coef_ / scaler.scale_, atol=1e-8)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_warm_start_resumes_and_changes_no_answer(people, n_classes):
    X, y, group, _ = people
    y = y + (n_classes == 3) * (group == "west")
    cold = ConstrainedLogisticRegression(c.NormBall(1.0), tol=1e-8).fit(X, y)
    warm = clone(cold).set_params(warm_start=True, constraints__radius=1.01).fit(X, y)
    warm.set_params(constraints__radius=1.0).fit(X, y)
    assert warm.n_iter_ < cold.n_iter_
    assert_allclose(warm.coef_, cold.coef_, atol=1e-7)
    assert_allclose(warm.fit(X[["pay"]], y).coef_, cold.fit(X[["pay"]], y).coef_)


@pytest.mark.parametrize("order", [1, 2])
def test_a_ball_of_radius_zero_has_the_price_of_its_radius(small, order):
    balls = c.NormBall(0, ord=order), c.NormBall(1e-6, ord=order)
    point, ball = (ConstrainedLogisticRegression(each, tol=1e-9).fit(*small) for each in balls)
    [price] = point.constraint_report()["shadow_price"]
    assert price == pytest.approx((point.result_.fun - ball.result_.fun) / 1e-6, rel=1e-4)


def test_refinement_ends_when_its_runs_only_raise_the_objective(small, monkeypatch):
    runs = []

    def worse(self, problem, start, tol, max_iter, method, callback):
        runs.append(max_iter)
        assert len(runs) < 20, "The same run is repeated without end."
        return OptimizeResult(fun=10.0, nit=max_iter)

    monkeypatch.setattr(Examination, "has_vanishing_curvature", lambda self, **_: True)
    monkeypatch.setattr(ResidualBasis, "solve", worse)
    with pytest.warns(ConvergenceWarning):
        model = ConstrainedLogisticRegression().fit(*small)
    assert model.result_.status is Status.STALLED and model.result_.fun < 1


@pytest.mark.filterwarnings("ignore:Linear limits repeat")
def test_refinement_does_not_approve_a_run_that_the_engine_distrusted(small):
    def fit(mismatch):
        copy = c.Linear({0: 0.3}, 0.9 * (1 + mismatch), 0.9 * (1 + mismatch))
        return ConstrainedLogisticRegression([c.Linear({0: 1}, 3, 3), copy]).fit(*small).result_

    assert fit(5e-7).status is Status.OPTIMAL
    with pytest.warns(ConvergenceWarning):
        assert fit(1.5e-6).status is Status.STALLED
