"""Limits on counted decisions, and the confidence that they hold for new rows."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import binom, norm
from sklearn.metrics import log_loss

from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import constraints as c
from mlproj._core import InfeasibleConstraintsError, NoRoomError
from mlproj._limits import RateLimit
from mlproj.datasets import load_credit
from mlproj.inspection import constraint_path


@pytest.fixture(scope="module")
def credit():
    table = load_credit().dropna()
    X = pd.get_dummies(table.drop(columns="Status"), dtype=float)
    return X, (table.Status == "bad").to_numpy(), table


def gap(chosen, group, weight=None):
    weight = np.ones(len(chosen)) if weight is None else weight
    return np.ptp([np.average(chosen[group == g], weights=weight[group == g]) for g in set(group)])


def shifted_normals(seed, n=400):
    rng = np.random.default_rng(seed)
    y = rng.random(n) < 0.4
    return rng.normal(size=(n, 3)) + 0.8 * y[:, None], y


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("limit", [c.RateParity(0.05), c.ErrorRate(True, 0.15)], ids=repr)
def test_the_loss_is_near_that_of_brute_force(seed, limit):
    X, y = shifted_normals(seed)
    X, group = X[:, :2], X[:, 0] + X[:, 2] > 0.5
    model = Logistic(limit, C=np.inf).fit(X, y, sensitive_features=group)
    angles, cuts = np.meshgrid(np.linspace(0, 2 * np.pi, 120), np.linspace(-3, 3, 61))
    scores = X @ [np.cos(angles.ravel()), np.sin(angles.ravel())] - cuts.ravel()
    chosen = np.column_stack([scores > 0, model.predict(X)])
    if isinstance(limit, c.RateParity):
        holds = abs(chosen[group].mean(axis=0) - chosen[~group].mean(axis=0)) <= 0.05
    else:
        holds = (~chosen[y]).mean(axis=0) <= 0.15
    wrong = scores[:, holds[:-1]] * (1 - 2.0 * y[:, None])
    best = min(
        np.logaddexp(0, scale * wrong).mean(axis=0).min() for scale in np.arange(0.2, 2, 0.2)
    )
    assert holds[-1] and log_loss(y, model.predict_proba(X)) <= 1.02 * best


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_rates_hold_with_weights_and_other_limits(credit, l1_ratio):
    X, y, table = credit
    group, weight = table.Marital.to_numpy(), np.random.default_rng(0).uniform(0, 2, len(y))
    limits = [c.RateParity(0.05), c.ErrorRate(True, 0.35), c.NonNegative("Age"), c.NormBall(1.5)]
    model = Logistic(limits, l1_ratio=l1_ratio, C=0.1, standardize=True).fit(X, y, weight, group)
    chosen, report = model.predict(X), model.constraint_report().set_index("constraint")
    missed = np.average(~chosen[y], weights=weight[y])
    assert gap(chosen, group, weight) <= 0.05 and missed <= 0.35
    assert model.coef_[0, X.columns.get_loc("Age")] >= 0
    assert np.linalg.norm(model.coef_) <= 1.5 + 1e-12
    assert_allclose(report.value["ErrorRate[True]"], missed)
    assert_allclose(report.value.filter(like="Parity").abs().max(), gap(chosen, group, weight))
    assert "ErrorRate" in model.summary(X, y, weight, group).limited_by["intercept"]


def test_many_groups_and_tied_scores(credit):
    X, y, table = credit
    ages, few = table.Age.clip(20, 50).to_numpy(), X.filter(regex="Job|Records")
    assert gap(Logistic(c.RateParity(0.12)).fit(X, y, None, ages).predict(X), ages) <= 0.12
    assert (~Logistic(c.ErrorRate(True, 0.4)).fit(few, y).predict(few)[y]).mean() <= 0.4


def test_prices_are_the_slope_of_the_path(credit):
    X, y, table = credit
    model, owner = Logistic({"gap": c.RateParity(1)}), table.Home == "owner"
    path = constraint_path(
        model, X, y, "constraints__gap__max_gap", [0.02, 0.05, 0.08], sensitive_features=owner
    )
    assert_allclose(path.shadow_price[1], (path.objective[0] - path.objective[2]) / 0.06, rtol=0.3)


def test_a_limit_that_the_free_fit_meets_costs_one_pass(small, monkeypatch):
    passes, plain = [], RateLimit._sum
    monkeypatch.setattr(RateLimit, "_sum", lambda *given: passes.append(1) or plain(*given))
    model = Logistic(c.ErrorRate(True, 0.9)).fit(*small)
    assert len(passes) == 1 and not model.constraint_report().active.any()
    assert np.array_equal(model.coef_, Logistic().fit(*small).coef_)


@pytest.mark.parametrize("form", [sparse.csr_array, lambda X: da.from_array(X, (150, 3))])
@pytest.mark.parametrize("limit", [c.RateParity(0.2), c.ErrorRate(True, 0.1, 0.9)], ids=repr)
def test_the_form_of_the_data_does_not_matter(form, limit):
    X, y = shifted_normals(0)
    one, other = (Logistic(limit).fit(own, y, None, X[:, 0] > 0) for own in (X, form(X)))
    assert_allclose(other.decision_function(X), one.decision_function(X), atol=1e-5)


def test_only_convex_limits_are_called_infeasible(small):
    with pytest.raises(NoRoomError, match="none was ruled out"):
        Logistic([c.ErrorRate(True, 0.01), c.ErrorRate(False, 0.01)]).fit(*small)
    with pytest.raises(InfeasibleConstraintsError) as caught:
        Logistic([c.ErrorRate(True, 0.1), c.Fixed({0: -1}), c.NonNegative()]).fit(*small)
    assert caught.value.conflict == ["Fixed", "NonNegative"]


def test_one_class_for_all_warns(small):
    X, y = small
    with pytest.warns(UserWarning, match="giving one class"):
        model = Logistic(c.RateParity(0)).fit(X, y, None, np.arange(300) < 149)
    assert len(set(model.predict(X))) == 1


@pytest.mark.parametrize("label", [False, True])
def test_confidence_holds_for_new_rows(label):
    rates = []
    for seed in range(100):
        model = Logistic(c.ErrorRate(label, 0.1, 0.8)).fit(*shifted_normals(seed))
        w, b = model.coef_[0], model.intercept_[0]
        rates.append(norm.cdf((-(0.8 * w.sum() + b) if label else b) / np.linalg.norm(w)))
    assert np.sum(np.array(rates) > 0.1) <= binom.ppf(0.99, 100, 0.2) and np.mean(rates) > 0.05


def test_the_coefficients_never_see_half_of_the_class():
    X, y = shifted_normals(0, 80)
    model = Logistic(c.ErrorRate(True, 0.3, 0.8))
    coef, unseen = model.fit(X, y).coef_, 0
    for row in np.flatnonzero(y):
        moved = X + 0.5 * (np.arange(80) == row)[:, None]
        unseen += np.allclose(model.fit(moved, y).coef_, coef, rtol=0, atol=1e-10)
    assert unseen == y.sum() // 2


def test_other_limits_hold_on_all_rows_with_confidence(credit):
    X, y, table = credit
    young, careful = (table.Age < 30).to_numpy(), c.ErrorRate(True, 0.3, 0.9)
    model = Logistic([careful, c.RateParity(0.04), c.ScoreParity(0.2)]).fit(X, y, None, young)
    assert gap(model.predict(X), young) <= 0.04 and gap(model.decision_function(X), young) <= 0.2
    assert model.summary(X, y, None, young).held["intercept"]
    with pytest.raises(NoRoomError, match="ScoreParity"):
        Logistic([careful, c.ScoreParity(0)]).fit(X, y, None, young)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (Logistic(c.ErrorRate(1, 0.05, 0.95)), {"y": np.arange(300) < 40}, "needs 59 rows"),
        (Logistic(c.ErrorRate(1, 0.2, 0.9)), {"sample_weight": np.arange(300)}, "one weight"),
        (Logistic(c.ErrorRate(1, 0.2, 0.9), fit_intercept=False), {}, "fit_intercept=True"),
        (Logistic(c.ErrorRate(1, 0.2, 95)), {}, "between 0 and 1"),
        (Logistic(c.ErrorRate(1, 5)), {}, "share from 0 to 1"),
        (Logistic(c.ErrorRate(1, 0.2)), {"y": np.arange(300) % 3}, "two classes"),
        (Logistic(c.RateParity(0.1)), {"y": np.arange(300) % 3}, "two classes"),
        (Logistic(c.RateParity(0.1)), {}, "sensitive_features"),
    ],
)
def test_mistakes_are_named(small, model, change, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": small[0], "y": small[1]} | change)


def test_separated_classes_without_a_penalty(small):
    X = small[0]
    y, group = X[:, 0] > 0, X[:, 0] + X[:, 1] > 0
    model = Logistic(c.RateParity(0.05), C=np.inf).fit(X, y, None, group)
    assert gap(model.predict(X), group) <= 0.05 and model.score(X, y) > 0.7
