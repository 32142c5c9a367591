"""Each safeguard of the search under limits on rates, on a table where it does worse without it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLES = {
    "Caravan": ("ISLR", "Purchase"),
    "Default": ("ISLR", "default"),
    "ResumeNames": ("AER", "call"),
    "SmokeBan": ("AER", "smoker"),
    "SwissLabor": ("AER", "participation"),
    "TitanicSurvival": ("carData", "survived"),
    "mlc_churn": ("modeldata", "churn"),
    "stackoverflow": ("modeldata", "Remote"),
}


def read(r_table, name):
    """Return a table's columns as numbers, and whether each row is of its rarer class."""
    package, target = TABLES[name]
    table = r_table(package, name)
    X = pd.get_dummies(table.drop(columns=target), drop_first=True).astype(float).fillna(0)
    return X.to_numpy(), (table[target] == table[target].value_counts().index[-1]).to_numpy()


@pytest.fixture
def fit(r_table):
    """Return a function that fits random limits to random rows and columns of a table."""

    def fit(name, seed):
        (X, y), rng = read(r_table, name), np.random.default_rng(seed)
        rows = rng.permutation(len(y))[: rng.choice([200, 600, 2000])]
        X, y = X[rows], y[rows]
        X = X[:, X.std(axis=0) > 0]
        X = X[:, rng.permutation(X.shape[1])[: rng.choice([3, 8, 20])]]
        Z = (X - X.mean(axis=0)) / X.std(axis=0)
        score = Z @ (Z.T @ (y - y.mean()))
        score, kind = score / score.std(), rng.choice(["plain", "plain", "tied", "separated"])
        if kind == "tied":
            X = 1.0 * (np.median(X, axis=0) < X)[:, :4]
            X = X[:, X.std(axis=0) > 0]
        if kind == "separated":
            y = score + rng.choice([0, 0.1]) * rng.normal(size=len(y)) > np.quantile(score, 0.6)
        n_groups = rng.choice([2, 2, 2, 4, 8])
        groups = pd.qcut(score + rng.normal(size=len(y)), n_groups, labels=False)
        gap = rng.choice([0.01, 0.03, 0.1]) * (1 + (n_groups > 2))
        parity, missed = c.RateParity(gap), c.ErrorRate(True, rng.choice([0.05, 0.2, 0.4]))
        odds = [c.RateParity(2 * gap, given_class=label) for label in (True, False)]
        signed, both = [parity, c.NonNegative([0])], [missed, c.ErrorRate(False, 0.5)]
        limits = [parity, missed, [parity, missed], odds, signed, both][rng.integers(6)]
        C = rng.choice([100 if kind == "separated" else 1, np.inf])
        return Logistic(limits, C=C, standardize=True).fit(X, y, None, groups).result_

    return fit


@pytest.mark.parametrize(
    ("name", "seed", "best_known"),
    [
        pytest.param("stackoverflow", 90, 0.33348, id="damping, back-off and a shrunk start"),
        pytest.param("Caravan", 129, 0.53555, id="a second run with less damping"),
        pytest.param("Default", 144, 0.55110, id="patience with promising iterates"),
        pytest.param("TitanicSurvival", 27, 0.54900, id="segments and the trust region"),
        pytest.param("TitanicSurvival", 123, 0.19959, id="the limit on scale"),
        pytest.param("SmokeBan", 45, 0.28017, id="one class, from the relaxed optimum"),
        pytest.param("Caravan", 353, 0.45114, id="one class, from the least infeasible"),
        pytest.param("SmokeBan", 13, 0.69555, id="towards a constant score"),
        pytest.param("SwissLabor", 147, 0.52262, id="towards a shifted intercept"),
        pytest.param("TitanicSurvival", 75, 0.54650, id="the least damping weight"),
    ],
)
def test_the_search_reaches_the_best_known_objective(fit, name, seed, best_known):
    assert fit(name, seed).fun <= 1.005 * best_known


@pytest.mark.parametrize(
    ("name", "seed", "most_evaluations"),
    [
        pytest.param("ResumeNames", 22, 1200, id="subproblems keep failing"),
        pytest.param("SmokeBan", 125, 600, id="the rounds diverge"),
    ],
)
def test_a_hopeless_search_ends_early(fit, name, seed, most_evaluations):
    assert fit(name, seed).nfev < most_evaluations


@pytest.mark.parametrize("name", ["mlc_churn", "stackoverflow"])
@pytest.mark.parametrize("seed", range(4))
def test_a_tight_error_rate_costs_no_more_than_a_constant_score(r_table, name, seed):
    X, y = read(r_table, name)
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(len(y))[:600], rng.permutation(X.shape[1])[:2]
    model = Logistic(c.ErrorRate(True, 0.0), standardize=True).fit(X[rows][:, columns], y[rows])
    assert model.result_.fun <= 1.02 * np.log(2)


def test_many_small_groups_are_met_from_nearly_one_class():
    rng = np.random.default_rng(1)
    group = rng.integers(50, size=10_000)
    X = rng.normal(size=(10_000, 30)) + 0.3 * rng.normal(size=(50, 30))[group]
    y = rng.random(10_000) < expit(X @ rng.normal(size=30) * 0.3)
    model = Logistic(c.RateParity(0.1)).fit(X, y, None, group)
    assert np.ptp(np.bincount(group, model.predict(X)) / np.bincount(group)) <= 0.1
    # Rounds from the relaxed optimum alone reach 0.6537, in 105 evaluations.
    assert model.result_.fun <= 1.005 * 0.64475 and model.result_.nfev < 80
