"""Separation is reported when, and only when, a linear program finds a separating direction."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit
from sklearn.datasets import load_iris
from sklearn.model_selection import GroupKFold, cross_val_score

from mlproj import ConstrainedLogisticRegression
from mlproj import constraints as c
from mlproj._linear.diagnostics import _separation
from mlproj.inspection import constraint_path

LINE = np.array([[-2.0], [-1], [1], [2]]), [0, 0, 1, 1]


def warning(X, y, limits=None, **arguments):
    """Return the one warning of an unpenalised fit, or an empty string."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ConstrainedLogisticRegression(limits, C=np.inf).fit(X, y, **arguments)
    [message] = [str(record.message) for record in caught] or [""]
    return message


@pytest.mark.parametrize("limits", [None, c.NonNegative(), c.ClassLoss(1, 0.1)], ids=repr)
def test_complete_separation_warns(limits):
    assert warning(*LINE, limits).startswith("The classes are separated by the features ['x0']")


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize(
    "limit",
    [
        lambda size: c.CoefBounds(upper=size),
        lambda size: c.NormBall(size),
        lambda size: c.NormBall(size, ord=1),
        lambda size: c.Linear([2], upper=2 * size),
    ],
)
def test_a_constraint_that_stops_the_growth_silences_it(limit, size):
    assert warning(*LINE, limit(size)) == ""
    model = ConstrainedLogisticRegression(limit(size), C=np.inf).fit(*LINE)
    assert model.coef_[0, 0] == pytest.approx(size)


def test_a_limit_on_drift_stops_it_too():
    assert warning(*LINE, c.MaxDrift(0.1), reference_proba=np.full(4, 0.5)) == ""


def test_only_the_features_that_are_needed_are_named():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 6)), columns=list("abcdef"))
    assert "are separated by the features ['b', 'e']," in warning(X, X["b"] + 0.5 * X["e"] > 0.3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_rows", [300, 300_000])
def test_a_level_seen_in_one_class_only_is_named(form, n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 3))
    y = rng.random(n_rows) < expit(X @ [1, -1, 0.5])
    X = form(np.column_stack([X, y & (np.arange(n_rows) < 10)]))
    assert warning(X, y).startswith(
        "On some rows, the classes are separated by the features ['x3']"
    )
    assert warning(X, y, c.CoefBounds(3, upper=30)) == ""


def test_newton_steps_show_separation_that_the_linear_program_cannot():
    X = np.random.default_rng(0).normal(size=(200, 3))
    complete = warning(X, X[:, 0] + X[:, 1] > 0, c.NormBall(0.01, 2))
    assert complete.startswith("The classes are separated by the features ['x0', 'x1']")
    y = X[:, 1] > X[::-1, 0]
    X[:, 2] = y & (np.arange(200) < 15)
    own = c.Convex(lambda coef: coef[1] ** 2 - 1, lambda coef: [0, 2 * coef[1], 0])
    assert warning(X, y, own).startswith(
        "On some rows, the classes are separated by the features ['x2']"
    )


def test_one_class_that_stands_apart():
    assert warning(*load_iris(return_X_y=True)).startswith("On some rows")


def test_rows_without_weight_do_not_count():
    X, y = np.vstack([LINE[0], [[3.0]]]), [*LINE[1], 0]
    assert warning(X, y) == ""
    assert warning(X, y, sample_weight=[1, 1, 1, 1, 0]).startswith("The classes are separated")


def test_wide_data_is_always_separated():
    rng = np.random.default_rng(0)
    assert "separated" in warning(rng.normal(size=(40, 500)), np.arange(40) % 2)


@pytest.mark.parametrize("n_rows", [2_000, 200_000])
def test_data_that_is_not_separated_needs_no_further_run(engine_runs, n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 8))
    y = rng.random(n_rows) < expit(3 * X.sum(axis=1))
    assert warning(X, y) == warning(np.column_stack([X, X[:, 0] > 0, X[:, 0] <= 0]), y) == ""
    assert all(arguments["tol"] > 0 for _, arguments, _, _ in engine_runs)


@pytest.mark.parametrize("seed", [*range(120), 425, 435, 960, 1221, 1305])
def test_agrees_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    n, d, k = rng.integers(12, 40), rng.integers(2, 6), 2 + (seed % 3 == 0)
    X = rng.integers(-1, 2, size=(n, d)) if seed % 2 else rng.normal(size=(n, d))
    if seed % 5 == 0:
        X = np.column_stack([X, X[:, 0] + X[:, 1]])
    y = np.argmax(X @ rng.normal(size=(X.shape[1], k)) * 1.5 + rng.gumbel(size=(n, k)), axis=1)
    y[:k] = np.arange(k)
    signed = seed % 4 < 2

    units, design = np.eye(k)[:, 1:], np.column_stack([X, np.ones(n)])
    gains = np.array(
        [
            np.kron(units[own] - units[rival], row)
            for row, own in zip(design, y, strict=True)
            for rival in range(k)
            if rival != own
        ]
    )
    bounds = [(0 if signed else None, None), *[(None, None)] * X.shape[1]] * (k - 1)
    both = np.vstack([gains, -gains]), np.repeat([1, 0], len(gains))
    separated = linprog(-gains.sum(axis=0), *both, bounds=bounds).fun < -1e-6
    complete = linprog(0 * gains[0], -gains, -np.ones(len(gains)), bounds=bounds).success

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        limits = c.NonNegative(0) if signed else None
        tol = [1e-5, 1e-10, 1e-3][seed % 7 % 3]
        ConstrainedLogisticRegression(limits, C=np.inf, reference_class=0, tol=tol).fit(X, y)
    expected = ["The classes"] if complete else ["On some row"] * bool(separated)
    assert [str(record.message)[:11] for record in caught] == expected


@pytest.mark.parametrize(
    ("target", "columns", "is_separated"),
    [
        ("Cylinders", ["DriveTrain", "Horsepower", "Passengers"], True),
        ("Type", ["Cylinders", "Weight", "Passengers"], True),
        ("AirBags", ["Price", "Weight", "Passengers"], False),
    ],
)
def test_many_classes_on_a_real_table(r_table, target, columns, is_separated):
    cars = r_table("MASS", "Cars93")
    X = pd.get_dummies(cars[columns], drop_first=True, dtype=float)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ConstrainedLogisticRegression(C=np.inf).fit(X, cars[target].fillna("no")).result_
    assert [str(record.message) for record in caught] == [result.message] * is_separated
    assert ("separated" in result.message) == is_separated != result.success


@pytest.fixture
def births(r_table):
    frame = r_table("MASS", "birthwt")
    X = frame[["age", "lwt", "smoke", "ptl"]].astype({"ptl": str})
    return pd.get_dummies(X, drop_first=True, dtype=float), frame["low"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("cov_type", ["classical", "robust"])
def test_a_separated_coefficient_has_no_p_value_and_the_rest_keep_theirs(births, cov_type):
    X, y = births
    with pytest.warns(UserWarning, match=r"\['ptl_3'\] have no finite estimate"):
        table = ConstrainedLogisticRegression(C=np.inf).fit(X, y).summary(X, y, cov_type=cov_type)
    assert np.isnan(table["p_value"]["ptl_3"]) and table["std_error"]["ptl_3"] == np.inf
    X, y = X[X["ptl_3"] == 0].drop(columns="ptl_3"), y[X["ptl_3"] == 0]
    rest = ConstrainedLogisticRegression(C=np.inf).fit(X, y).summary(X, y, cov_type=cov_type)
    np.testing.assert_allclose(table["p_value"].drop("ptl_3"), rest["p_value"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_path_reports_separation_and_splits_by_groups(births):
    (X, y), groups = births, np.arange(189) % 9
    model = ConstrainedLogisticRegression({"age": c.CoefBounds("age", upper=0)}, C=np.inf)
    path = constraint_path(model, X, y, "constraints__age__upper", [-0.1, 0])
    assert path["message"].str.contains(r"separated by the features \['ptl_3'\]").all()
    path = constraint_path(model, X, y, "C", [1], cv=GroupKFold(3), groups=groups)
    scores = cross_val_score(model.set_params(C=1), X, y, groups=groups, cv=GroupKFold(3))
    assert path["mean_test_score"][0] == pytest.approx(scores.mean())
    with pytest.raises(ValueError, match="GroupKFold"):
        constraint_path(model, X, y, "C", [1], cv=3, groups=groups)


def test_many_separated_classes_are_proved_once(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 30)), np.arange(60) % 10
    proofs, separates = [], _separation._Hull.separates
    monkeypatch.setattr(
        _separation._Hull, "separates", lambda *a: proofs.append(1) or separates(*a)
    )
    assert warning(X, y).startswith("The classes are separated") and len(proofs) == 1
