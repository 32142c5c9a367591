"""Decisions at a threshold other than one half, and limits on the ratio of their rates."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit, logit
from scipy.stats import binom, norm
from sklearn.model_selection import GridSearchCV

from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import constraints as c
from mlproj.inspection import constraint_path


def loans(seed, n=600, n_groups=2):
    """Return three columns, whether each loan went bad, and groups that differ in risk."""
    rng = np.random.default_rng(seed)
    group = rng.integers(n_groups, size=n)
    X = rng.normal(size=(n, 3)) + np.outer(group / (n_groups - 1), [1.2, 0, 0.3])
    return X, rng.random(n) < expit(X @ [1, 0.8, 0.3] - 1.8), group


def shares(chosen, group, weight=None):
    weight = np.ones(len(group)) if weight is None else weight
    return np.array([np.average(chosen, 0, weight * (group == g)) for g in np.unique(group)])


def test_predict_and_score_follow_the_threshold_without_a_new_fit():
    X, y, _ = loans(0)
    model = Logistic(threshold=0.2).fit(X, y)
    assert_array_equal(model.coef_, Logistic().fit(X, y).coef_)
    risk = model.predict_proba(X)[:, 1]
    # A threshold that is read off a ROC curve is exactly some row's probability.
    for threshold in [0.2, 0.5, *risk[:30]]:
        assert_array_equal(model.set_params(threshold=threshold).predict(X), risk > threshold)
        assert model.score(X, y) == pytest.approx(np.mean((risk > threshold) == y))


def test_a_new_threshold_cannot_break_a_limit_on_rates():
    X, y, group = loans(0)
    model = Logistic(c.RateParity(0.9), threshold=0.2).fit(X, y, None, group)
    before = model.predict(X)
    model = pickle.loads(pickle.dumps(model.set_params(threshold=0.3)))
    for use in (lambda: model.predict(X), lambda: model.score(X, y)):
        with pytest.raises(ValueError, match="RateParity were met at threshold=0.2.*Fit again"):
            use()
    assert_array_equal(model.predict_proba(X)[:, 1] > 0.2, before)
    assert_array_equal(model.set_params(threshold=0.2).predict(X), before)
    assert model.set_params(threshold=0.3).fit(X, y, None, group).predict(X).sum() < before.sum()


def has_ratio(rates, least):
    return (rates.min(axis=0) >= least * rates.max(axis=0)) & rates.any(axis=0)


@pytest.mark.parametrize(("seed", "threshold"), [(0, 0.1), (1, 0.25), (2, 0.6)])
@pytest.mark.parametrize(
    ("limit", "holds"),
    [
        (c.RateParity(0.05), lambda x, y, g: np.ptp(shares(x, g), axis=0) <= 0.05),
        (c.ErrorRate(True, 0.03), lambda x, y, g: (~x[y]).mean(axis=0) <= 0.03),
        (c.RateRatio(0.9, False), lambda x, y, g: has_ratio(shares(~x, g), 0.9)),
        (c.RateRatio(0.7, True), lambda x, y, g: has_ratio(shares(x, g), 0.7)),
    ],
    ids=["gap", "errors", "approvals", "refusals"],
)
def test_the_loss_is_near_that_of_brute_force(seed, threshold, limit, holds):
    X, y, group = loans(seed, 400)
    X = X[:, :2]
    model = Logistic(limit, C=np.inf, threshold=threshold).fit(X, y, None, group)
    assert holds(model.predict(X), y, group)
    angles, cuts = np.meshgrid(np.linspace(-0.5, 2, 40), np.linspace(-4, 5, 61))
    scores = X @ [np.cos(angles.ravel()), np.sin(angles.ravel())] - cuts.ravel()
    scores, signs = scores[:, holds(scores > 0, y, group)], 1 - 2.0 * y[:, None]
    best = min(
        np.logaddexp(0, signs * (logit(threshold) + scale * scores)).mean(axis=0).min()
        for scale in np.arange(0.2, 2, 0.2)
    )
    assert model.result_.fun <= 1.03 * best  # The search is local, and the rows are few.


@pytest.mark.parametrize("given_class", [None, "good"])
def test_the_report_has_each_groups_impact_ratio(given_class):
    X, y, group = loans(0, 1500, n_groups=4)
    weight = np.random.default_rng(0).uniform(0, 2, len(y))
    limits = {"fair": c.RateRatio(0.85, "good", given_class), "down": c.NonPositive()}
    labels = np.where(y, "bad", "good")
    model = Logistic(limits, threshold=0.8).fit(X, labels, weight, group)
    rates = shares(model.predict(X) == "good", group, weight * (given_class is None or ~y))
    report = model.constraint_report()[:4]
    assert report.constraint.tolist() == [f"fair[{g}]" for g in range(4)]
    assert_allclose(report.value, rates / rates.max())
    assert 0.85 <= report.value.min() < 0.87 and (report.lower == 0.85).all()
    assert report.active[report.value.idxmin()] and not report.active[report.value.idxmax()]
    assert "fair" in model.summary(X, labels, weight, group).limited_by["x0"]


def test_the_price_of_a_ratio_is_the_slope_of_the_path():
    X, y, group = loans(0, 5000)
    model = Logistic({"fair": c.RateRatio(0, False)}, threshold=0.2)
    param, values = "constraints__fair__min_ratio", [0, 0.7, 0.8, 0.9]
    path = constraint_path(model, X, y, param, values, sensitive_features=group)
    assert path.shadow_price[0] == 0
    assert_allclose(path.shadow_price[2], (path.objective[3] - path.objective[1]) / 0.2, rtol=0.3)


@pytest.mark.parametrize("form", [sparse.csr_array, lambda X: da.from_array(X, (250, 3))])
def test_the_form_of_the_data_does_not_matter(form):
    X, y, group = loans(1)
    model = Logistic(c.RateRatio(0.8, False), threshold=0.2)
    expected = model.fit(X, y, None, group).predict(X)
    assert_array_equal(model.fit(form(X), y, None, group).predict(form(X)), expected)


@pytest.mark.parametrize("threshold", [0.25, 0.7])
def test_tied_scores_keep_a_margin_from_the_cutoff(threshold):
    X, y, group = loans(2, 2000)
    X = 1.0 * (X > 0.5)
    limits = [c.RateRatio(0.8, False), c.ErrorRate(True, 0.6)]
    model = Logistic(limits, threshold=threshold).fit(X, y, None, group)
    assert model.result_.rate_margin == 1e-3
    for error in (-0.999e-3, 0.999e-3):
        refused = model.decision_function(X) + error > logit(threshold)
        rates = shares(~refused, group)
        assert rates.min() >= 0.8 * rates.max() and refused[y].mean() >= 0.4


def test_a_limit_holds_at_the_threshold_without_an_intercept():
    X, y, group = loans(3)
    model = Logistic(c.RateParity(0.05), fit_intercept=False, threshold=0.4).fit(X, y, None, group)
    assert np.ptp(shares(model.predict(X), group)) <= 0.05 and model.intercept_[0] == 0


def test_a_tight_error_rate_costs_no_more_than_scores_at_the_cutoff():
    X, y, _ = loans(4)
    model = Logistic(c.ErrorRate(True, 0), threshold=0.3).fit(X, y)
    assert model.predict(X[y]).all()
    assert model.result_.fun <= -np.mean(np.log(np.where(y, 0.3, 0.7)))


def test_confidence_holds_for_new_rows_at_the_threshold():
    rates = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        y = rng.random(400) < 0.4
        model = Logistic(c.ErrorRate(True, 0.1, 0.8), threshold=0.3)
        w = model.fit(rng.normal(size=(400, 3)) + 0.8 * y[:, None], y).coef_[0]
        mean = 0.8 * w.sum() + model.intercept_[0]
        rates.append(norm.cdf(logit(0.3), mean, np.linalg.norm(w)))
    assert np.sum(np.array(rates) > 0.1) <= binom.ppf(0.99, 60, 0.2) and np.mean(rates) > 0.05


def test_a_ratio_holds_on_all_rows_beside_a_confidence():
    X, y, group = loans(5, 3000, n_groups=3)
    limits = [c.RateRatio(0.8, False), c.ErrorRate(True, 0.3, 0.9)]
    model = Logistic(limits, threshold=0.3).fit(X, y, None, group)
    rates = shares(~model.predict(X), group)
    assert rates.min() >= 0.8 * rates.max() and model.predict(X[y]).mean() >= 0.7
    assert model.constraint_report().shadow_price[:3].max() > 0


def test_a_search_tunes_the_threshold_and_the_ratio():
    X, y, group = loans(6)
    grid = {"threshold": [0.25, 0.9], "constraints__fair__min_ratio": [0.7, 0.8]}
    model = Logistic({"fair": c.RateRatio(1, False)})
    search = GridSearchCV(model, grid, scoring="balanced_accuracy", cv=2)
    rates = shares(~search.fit(X, y, sensitive_features=group).predict(X), group)
    assert search.best_params_["threshold"] == 0.25 and 0.7 <= rates.min() / rates.max() < 0.85


def test_a_ratio_is_not_met_by_giving_nobody_the_decision(r_table):
    table = r_table("carData", "Arrests")
    X = pd.get_dummies(table.drop(columns="released"), drop_first=True).astype(float)
    y, group = table.released == "No", pd.factorize(table.colour)[0]
    model = Logistic(c.RateRatio(0.8, False), threshold=0.085, standardize=True)
    rates = shares(~model.fit(X, y, None, group).predict(X), group)
    assert has_ratio(rates, 0.8) and rates.min() > 0.05


def test_giving_nobody_the_decision_is_the_last_resort():
    _, y, group = loans(0)
    limits = [c.RateRatio(0.8, False), c.ErrorRate(True, 0)]
    with pytest.warns(UserWarning, match="meets RateRatio by giving one class"):
        model = Logistic(limits, threshold=0.3).fit(group[:, None], y, None, group)
    assert model.predict(group[:, None]).all()


def test_a_decision_that_nobody_gets_has_a_ratio_of_one():
    X, y, group = loans(0)
    model = Logistic(c.RateRatio(0.8, True), threshold=0.9999).fit(X, y, None, group)
    assert not model.predict(X).any() and (model.constraint_report().value == 1).all()


@pytest.mark.parametrize(
    ("model", "n_classes", "message"),
    [
        (Logistic(threshold=20), 2, "between 0 and 1"),
        (Logistic(threshold=0), 2, "between 0 and 1"),
        (Logistic(threshold="low"), 2, "threshold"),
        (Logistic(threshold=0.2), 3, "needs two classes, but y has 3"),
        (Logistic(c.RateRatio(80, 0)), 2, "four-fifths"),
        (Logistic(c.RateRatio(0.8, "good")), 2, "not a class of y"),
        (Logistic(c.RateRatio(0.8, 0)), 3, "two classes"),
    ],
)
def test_mistakes_are_named(model, n_classes, message):
    X, _, group = loans(0)
    with pytest.raises(ValueError, match=message):
        model.fit(X, np.arange(600) % n_classes, None, group)


def test_a_threshold_that_is_set_after_a_fit_is_checked():
    X = loans(0)[0]
    with pytest.raises(ValueError, match="needs two classes"):
        Logistic().fit(X, np.arange(600) % 3).set_params(threshold=0.2).predict(X)
