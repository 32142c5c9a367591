"""Three classes or more, and the class that a shape is about."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import ConstrainedOrdinalRegression
from mlproj import constraints as c
from mlproj.additive.smoothing import _search
from mlproj.inspection import constraint_path

pytestmark = pytest.mark.filterwarnings("error")
ORDER = ["low", "mid", "high"]


@pytest.fixture(scope="module")
def graded():
    rng, n = np.random.default_rng(0), 2000
    X = pd.DataFrame({"a": rng.uniform(-2, 2, n), "b": rng.uniform(-2, 2, n)})
    X["town"] = rng.choice(["p", "q", "r"], n)
    latent = 2 * np.tanh(2 * X["a"]) + X["b"] * np.where(X["town"] == "q", -1, 1)
    return X, np.array(ORDER)[np.digitize(latent + rng.logistic(size=n), [-1, 1])], latent


def test_a_multinomial_fit_agrees_with_cvxpy(graded):
    X, y = graded[0][["town"]][:300], graded[1][:300]
    model = Additive(c.ClassLoss("mid", 1.1), smoothing=3.0, tol=1e-7).fit(X, y)
    coef, intercepts = cp.Variable((3, 3)), cp.Variable((1, 3))
    scores = pd.get_dummies(X, dtype=float).to_numpy() @ coef + np.ones((300, 1)) @ intercepts
    own = cp.sum(cp.multiply(scores, pd.get_dummies(y, dtype=float).to_numpy()), axis=1)
    losses = cp.log_sum_exp(scores, axis=1) - own
    objective = cp.Minimize((cp.sum(losses) + 3 * cp.sum_squares(coef) / 2) / 300)
    best = cp.Problem(objective, [cp.mean(losses[y == "mid"]) <= 1.1]).solve(cp.CLARABEL)
    assert model.constraint_report()["active"].all()
    assert_allclose(model.result_.fun, best, rtol=1e-6)
    assert_allclose(model.predict_proba(X), softmax(scores.value, axis=1), atol=1e-4)


@pytest.mark.parametrize("most_together", [1500, 54, 30], ids=["joint", "groups", "banded"])
def test_multinomial_curves_are_found(monkeypatch, most_together):
    monkeypatch.setattr(_search, "MANY_VARIABLES", most_together)
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (4000, 2))
    truth = np.column_stack([np.sin(2 * X[:, 0]), X[:, 1], np.zeros(4000)])
    model = Additive().fit(X, (truth + rng.gumbel(size=truth.shape)).argmax(axis=1))
    assert np.abs(model.predict_proba(X) - softmax(truth, axis=1)).mean() < 0.02
    for label in range(3):
        total = model.contributions(X, label).sum(axis=1) + model.intercept_[label]
        assert_allclose(total, model.decision_function(X)[:, label], atol=1e-10)
    with pytest.raises(ValueError, match="label=..., from \\[0, 1, 2\\]"):
        model.effect(0)


def test_ordered_straight_lines_are_the_ordinal_regression(graded):
    X, y = graded[0][["a", "b"]], graded[1]
    model = Additive(terms="linear", order=ORDER).fit(X, y)
    peer = ConstrainedOrdinalRegression(C=np.inf, order=ORDER).fit(X, y)
    assert model.classes_.tolist() == sorted(ORDER) and model.order_.tolist() == ORDER
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)
    assert_allclose(model.aic(X, y), peer.aic(X, y), atol=1e-2)


@pytest.mark.parametrize("order", [ORDER, None])
def test_pairs_are_found_for_several_classes(graded, order):
    assert Additive(interactions="auto", order=order).fit(*graded[:2]).interactions_ == [
        ("b", "town")
    ]


def test_an_ordered_model_has_one_score_that_takes_shapes(graded):
    X, y, latent = graded
    model = Additive(c.Shape("a", "decreasing", label="low"), order=ORDER, interactions=1).fit(X, y)
    score = model.latent_score(X)
    assert np.std(score - latent) < 0.25 and np.diff(model.effect("a")["effect"]).min() > -1e-12
    assert_allclose(model.contributions(X).sum(axis=1), score, atol=1e-10)
    assert_allclose(model.predict_proba(X)[:, 1], expit(model.thresholds_[0] - score))
    assert np.array_equal(
        model.classes_[model.decision_function(X).argmax(axis=1)], model.predict(X)
    )
    model.set_params(order=None, constraints=None, interactions=0, warm_start=True).fit(X, y)
    assert not hasattr(model, "thresholds_") and model.coef_.shape[0] == 3


@pytest.mark.parametrize("order", [ORDER, None])
@pytest.mark.parametrize("absent", ORDER)
def test_a_class_without_weight_changes_nothing(graded, order, absent):
    X, y = graded[0][:500], graded[1][:500]
    kept = y != absent
    assert Additive(order=order).fit(X, y, kept).result_.success
    # Each of two softmax scores is half of the log-odds, so together they have half its penalty.
    model = Additive(order=order, smoothing=10 if order else 20).fit(X, y, kept)
    expected = Additive(order=order, smoothing=10).fit(X[kept], y[kept]).predict_proba(X)
    assert_allclose(model.predict_proba(X)[:, model.classes_ != absent], expected, atol=1e-3)


def test_the_path_of_an_ordered_model_has_its_thresholds(graded):
    model = Additive({"mid": c.ClassLoss("mid", 2)}, order=ORDER, smoothing=10)
    path = constraint_path(model, *graded[:2], "constraints__mid__max_loss", [2])
    assert_allclose(path.filter(like="threshold").iloc[0], model.fit(*graded[:2]).thresholds_)


def test_the_threshold_is_for_the_higher_of_two_ordered_classes(graded):
    X, y = graded[0], np.where(graded[1] == "high", "bad", "good")
    model = Additive(c.ErrorRate("bad", 0.05), order=["good", "bad"], threshold=0.2).fit(X, y)
    is_bad = model.predict(X) == "bad"
    assert np.array_equal(is_bad, model.predict_proba(X)[:, 0] > 0.2)
    assert 0.95 <= is_bad[y == "bad"].mean() < 0.96


def test_shapes_need_a_class_at_an_end(graded):
    with pytest.raises(ValueError, match="Shape: A shape needs two classes or ordered ones"):
        Additive(c.Shape("a", "increasing")).fit(*graded[:2])
    with pytest.raises(ValueError, match="middle class 'mid'"):
        Additive(c.Shape("a", "increasing", "mid"), order=ORDER).fit(*graded[:2])
    with pytest.raises(ValueError, match="'top' is not a class"):
        Additive(c.Shape("a", "increasing", "top"), order=ORDER).fit(*graded[:2])


@pytest.mark.parametrize("shape", ["increasing", "convex"])
def test_a_label_or_an_order_names_the_class_of_a_shape(graded, shape):
    X, is_bad = graded[0], graded[1] == "high"
    y = np.where(is_bad, "bad", "good")
    expected = Additive(c.Shape("a", shape)).fit(X, is_bad)
    named = Additive(c.Shape("a", shape, label="bad")).fit(X, y)
    ordered = Additive(c.Shape("a", shape), order=["good", "bad"]).fit(X, y)
    for model in (named, ordered):
        assert_allclose(-model.decision_function(X), expected.decision_function(X), atol=1e-4)
        own, other = model.effect("a", None, 0.9, "bad"), expected.effect("a", None, 0.9)
        assert_allclose(own, other, atol=0.05)


def test_a_shape_about_the_wrong_class_warns_but_one_on_noise_does_not(graded):
    X, y = graded[0], np.where(graded[1] == "high", "bad", "good")
    with pytest.warns(UserWarning, match="'a' has a clear effect.* class 'good' increasing"):
        Additive(c.Shape("a", "increasing")).fit(X, y)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(y), 10)))
    Additive(c.Shape(None, "increasing")).fit(noise, y)
