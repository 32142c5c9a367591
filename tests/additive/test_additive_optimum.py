"""Fits against independent references, and shapes at every value."""

import warnings

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import constraints as c
from mlproj._kernels.native import _compiled
from mlproj.additive import Bins, Spline, _design

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("smoothing", [0.5, 50])
def test_agrees_with_cvxpy_on_scipys_basis(raw, smoothing):
    (X, y), knots = raw, np.array([0, 0.3, 0.7, 1, 2, 5, 40.0])
    X, weight = X[["b", "town"]].fillna("s"), 1.0 + np.arange(len(y)) % 3
    limits = [c.Shape("b", "increasing"), c.Shape("b", "concave"), c.ClassLoss(False, 0.6)]
    model = Additive(limits, terms={"b": Spline(knots)}, smoothing=smoothing, tol=1e-7)
    model.fit(X, y, weight)

    padded = np.r_[0, 0, knots, 40, 40]
    basis, dummies = (
        BSpline.design_matrix(X["b"], padded, 2),
        pd.get_dummies(X["town"], dtype=float),
    )
    curve, levels = cp.Variable(8), cp.Variable(4)
    scores = basis @ curve + dummies.to_numpy() @ levels
    gaps = np.diff((padded[1:-2] + padded[2:-1]) / 2)
    bends = cp.multiply(cp.diff(cp.diff(curve) / gaps), 2 / (1 / gaps[1:] + 1 / gaps[:-1]))
    rough = cp.sum_squares(bends) + 0.003 * cp.sum_squares(cp.diff(curve)) + cp.sum_squares(levels)
    losses, others = cp.logistic(cp.multiply(1.0 - 2 * y, scores)), weight * ~y
    problem = cp.Problem(
        cp.Minimize((weight @ losses + smoothing * rough / 2) / weight.sum()),
        [cp.diff(curve) >= 0, bends <= 0, others @ losses / others.sum() <= 0.6],
    )
    assert_allclose(model.result_.fun, problem.solve(cp.CLARABEL), rtol=1e-6)
    assert_allclose(model.decision_function(X), scores.value, atol=2e-3)


def test_a_monotone_binned_feature_is_isotonic_regression():
    rng = np.random.default_rng(0)
    x = rng.integers(15, size=1500)
    y = rng.random(1500) < 0.3 + 0.02 * x + 0.1 * np.sin(x)
    model = Additive(c.Shape(0, "increasing"), terms=Bins(15), smoothing=0).fit(x[:, None], y)
    expected = IsotonicRegression().fit_transform(x, y)
    assert_allclose(model.predict_proba(x[:, None])[:, 1], expected, atol=1e-5)


def test_linear_terms_are_logistic_regression_and_take_limits(raw):
    X, y = raw[0][["a", "b"]].fillna(0), raw[1]
    model = Additive(terms="linear").fit(X, y)
    assert_allclose(model.coef_, LogisticRegression(C=1e9, tol=1e-8).fit(X, y).coef_, atol=1e-3)
    model = Additive(c.CoefBounds("b", upper=0.1), terms={"b": "linear"}).fit(*raw)
    assert_allclose(np.diff(model.effect("b", [1, 2])["effect"]), 0.1)
    assert model.constraint_report()["constraint"].tolist() == ["CoefBounds[b]"]


@pytest.mark.parametrize("slope", ["increasing", "decreasing"])
@pytest.mark.parametrize("bend", ["convex", "concave"])
def test_shapes_hold_at_every_value(raw, slope, bend):
    warnings.filterwarnings("ignore", ".*(far beyond those of training|flattens altogether)")
    features = ["a", "b", "count", "grade"]
    model = Additive([c.Shape(features, slope), c.Shape(features, bend)]).fit(*raw)
    for feature in features:
        values = list("lumh") if feature == "grade" else np.linspace(-50, 100, 3001)
        rows = raw[0].iloc[[1] * len(values)].assign(**{feature: values})
        scores = model.decision_function(rows)
        assert np.min(np.diff(scores) * (1 if slope == "increasing" else -1)) > -1e-10
        assert np.min(np.diff(scores, 2) * (1 if bend == "convex" else -1)) > -1e-10
    report = model.constraint_report()
    assert len(report) == 8 and report["constraint"][0] == f"Shape#0[a: {slope}]"


def test_automatic_smoothing_follows_each_curve():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (45_000, 3))
    truth = np.sin(3 * X[:, 0]) + 0.5 * X[:, 1]
    model = Additive().fit(X, rng.random(len(X)) < expit(truth))
    assert np.std(model.decision_function(X) - truth) < 0.06
    assert 30 * model.smoothing_[0] < min(model.smoothing_[1], model.smoothing_[2])


@pytest.mark.parametrize(
    "form",
    [{"_ONE_BLOCK": 0, "_MOST_ENTRIES": 0}, {"_ONE_BLOCK": 0}],
    ids=str,
)
def test_lazy_and_sparse_designs_equal_the_plain_one(raw, form, monkeypatch):
    X, y = pd.concat([raw[0]] * 50, ignore_index=True), np.tile(raw[1], 50)
    model = Additive([c.Shape("a", "increasing"), c.ScoreParity(0.1)], terms={"b": "linear"})
    monkeypatch.setattr(_design, "_ONE_BLOCK", np.inf)
    expected = model.fit(X, y, sensitive_features=X["b"] > 1).decision_function(X)
    for name, value in form.items():
        monkeypatch.setattr(_design, name, value)
    found = model.fit(X, y, sensitive_features=X["b"] > 1).decision_function(X)
    assert_allclose(found, expected, atol=1e-3)


def test_limits_on_outcomes_hold_on_predictions(raw):
    (X, y), group = raw, (raw[0]["b"] > 1).to_numpy()
    earlier = Additive().fit(X, y).predict_proba(X)
    limits = [
        c.ProbabilityBounds(X.iloc[:3, ::-1], upper=0.3),
        c.ScoreParity(0.5),
        c.GroupLoss(0.65),
        c.MaxDrift(0.1),
    ]
    model = Additive(limits).fit(X, y, sensitive_features=group, reference_proba=earlier)
    scores, proba = model.decision_function(X), model.predict_proba(X)
    assert_allclose(proba[:3, 1].max(), 0.3)
    assert_allclose(scores[group].mean() - scores[~group].mean(), 0.5)
    assert max(log_loss(y[own], proba[own]) for own in (group, ~group)) <= 0.65 + 1e-9
    assert np.sum(earlier * np.log(earlier / proba)) / len(y) <= 0.1 + 1e-9


@pytest.mark.parametrize("terms", [None, "bins"])
def test_limits_on_decisions_hold_beside_a_shape(raw, terms):
    (X, y), group = raw, (raw[0]["b"] > 1).to_numpy()
    limits = [c.Shape("b", "increasing"), c.RateParity(0.1), c.ErrorRate(True, 0.2)]
    model = Additive(limits, terms=terms).fit(X, y, sensitive_features=group)
    chosen = model.predict(X)
    assert abs(chosen[group].mean() - chosen[~group].mean()) <= 0.1 and chosen[y].mean() >= 0.8
    assert np.diff(model.effect("b")["effect"]).min() > -1e-10


def test_an_error_rate_with_confidence_is_stricter(raw):
    X, y = raw
    limits = [c.Shape("b", "increasing"), c.ErrorRate(True, 0.1, confidence=0.95)]
    assert 0.9 < Additive(limits).fit(X, y).predict(X)[y].mean() < 1


def test_the_compiled_design_equals_numpys(raw, monkeypatch):
    X, y = raw
    terms = {"a": Spline(5, extrapolate=True), "count": "linear"}
    model = Additive(terms=terms, special_values=[-9], interactions=[("a", "b")], smoothing=1)
    basis = model.fit(X.assign(b=X["b"].mask(X.index % 7 == 0, -9)), y)._basis()
    new = X.assign(a=10 * X["a"].mask(X.index % 5 == 0, -0.9), b=X["b"].mask(X.index % 4 == 0))
    design = _design.Design(basis, basis.locate(new, "ignore"))
    found = design[:].toarray()
    monkeypatch.setattr(_compiled, "ACTIVE", "numpy")
    assert_allclose(found, design[:].toarray(), atol=1e-12)


def test_partitions_whose_designs_have_different_forms_give_one_model(monkeypatch):
    monkeypatch.setattr(_design, "_MOST_ENTRIES", 300_000)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(130_000, 3))
    y = np.sin(X[:, 0]) + X[:, 1] > rng.logistic(size=len(X))
    model, chunks = Additive(c.Shape(1, "increasing")), (1000, 29_000, 100_000)
    expected = model.fit(X, y).decision_function(X[:500])
    model.fit(da.from_array(X, (chunks, 3)), da.from_array(y, (chunks,)))
    assert_allclose(model.decision_function(X[:500]), expected, atol=1e-3)
