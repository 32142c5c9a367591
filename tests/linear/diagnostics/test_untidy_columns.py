"""Extreme cells, heavy tails and near-dependencies: a fit is the optimum, or it says so."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit, log_softmax

from mlproj import ConstrainedLogisticRegression as Classifier
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def objective(X, y, coef, intercept, C=np.inf, l1_ratio=0.0):
    scores = X.astype(np.longdouble) @ coef.T + intercept
    scores = np.pad(scores, [(0, 0), (len(coef) == 1, 0)]).astype(float)
    penalty = l1_ratio * np.abs(coef).sum() + (1 - l1_ratio) * np.square(coef).sum() / 2
    return (penalty / C - log_softmax(scores, axis=1)[np.arange(len(y)), y].sum()) / len(y)


def by_cvxpy(design, y, basis, C=np.inf, l1_ratio=0.0, signed=(), sure=()):
    """Fit well-conditioned columns, whose coefficients times ``basis`` are those of X.

    ``sure`` holds rows of X with their classes, which must be given a margin of 40.
    """
    n_scores = y.max() + (y.max() > 1)
    u, b = cp.Variable((n_scores, design.shape[1])), cp.Variable(n_scores)
    own, coef = np.eye(y.max() + 1)[:, -n_scores:], u @ basis.T
    scores = design @ u.T + np.ones((len(y), 1)) @ b[None]
    total = cp.logistic(scores) if n_scores == 1 else cp.log_sum_exp(scores, axis=1)
    loss = cp.sum(total) - cp.sum(cp.multiply(own[y], scores))
    if np.inf > C:
        loss += (l1_ratio * cp.sum(cp.abs(coef)) + (1 - l1_ratio) * cp.sum_squares(coef) / 2) / C
    limits = [u @ basis[j] / np.abs(basis[j]).max() >= 0 for j in signed]
    for row, label in sure:
        size, rivals = np.abs(row).max(), np.arange(len(own)) != label
        limits.append((own[label] - own[rivals]) @ (coef @ (row / size) + b / size) >= 40 / size)
    problem = cp.Problem(cp.Minimize(loss / len(y)), limits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def draw(rng, n, d, n_classes):
    Z = rng.normal(size=(n, d)) + 0.7 * rng.normal(size=(n, 1))
    scores = Z @ rng.normal(size=(d, n_classes)) * 0.6 + rng.gumbel(size=(n, n_classes))
    return Z, scores.argmax(axis=1)


def with_extreme_cells(seed, n=200):
    """Return X, y, settings, and an objective that a feasible model is known to reach."""
    rng = np.random.default_rng(seed)
    n_classes, n_extreme = 2 + (seed % 4 == 0), rng.integers(1, 5)
    code = rng.choice([-1, 1]) * 10.0 ** rng.choice([7, 9, 10, 12])
    settings = dict(C=rng.choice([1.0, np.inf]), l1_ratio=rng.choice([0.0, 0.0, 1.0]))
    signed = [0, 1] if n_classes == 2 and seed % 3 == 0 else []
    while True:  # Until the extreme rows can all be sure at once.
        X, y = draw(rng, n, 4, n_classes)
        for row in range(n_extreme):
            X[row, rng.choice(4, rng.choice([1, 1, 2]))] = code
        own, pattern = np.eye(n_classes)[:, 1:], np.sign(code) * (code == X)
        gains = [
            np.kron(own[y[row]] - own[rival], pattern[row])
            for row in range(n_extreme)
            for rival in set(range(n_classes)) - {y[row]}
        ]
        bounds = [(0 if j in signed else None, None) for j in range(len(gains[0]))]
        if linprog(0 * gains[0], -np.array(gains), -np.ones(len(gains)), bounds=bounds).success:
            break
    sure = list(zip(X[:n_extreme], y[:n_extreme], strict=True))
    rest = by_cvxpy(X[n_extreme:], y[n_extreme:], np.eye(4), signed=signed, sure=sure, **settings)
    return X, y, settings, signed, rest * (n - n_extreme) / n


def with_a_rounded_total(seed, n=300):
    rng = np.random.default_rng(seed)
    n_classes, size = 2 + (seed % 4 == 0), 10.0 ** rng.integers(2, 7)
    Z, y = draw(rng, n, 4, n_classes)
    X = (Z + rng.choice([0, 3])) * [size, size, size, 1]
    shares = np.array([[1, 1, 0, 0], [0, 0.2, -1, 0]])[: 1 + seed % 2]
    totals = (X @ shares.T).round(2)
    units = np.r_[size, size, size, 1, np.full(len(shares), 0.003)]
    basis = np.block([[np.eye(4), -shares.T], [0 * shares, np.eye(len(shares))]]) / units
    design = np.c_[X, totals - X @ shares.T] / units
    settings = dict(C=rng.choice([1.0, 1e4, np.inf]), l1_ratio=rng.choice([0.0, 0.0, 1.0]))
    signed = [[], [], [0], [3, 4], [0, 1]][seed % 5] if n_classes == 2 else []
    return (
        np.c_[X, totals],
        y,
        settings,
        signed,
        by_cvxpy(design, y, basis, signed=signed, **settings),
    )


def with_heavy_tails(seed, n=300):
    rng = np.random.default_rng(seed)
    Z, y = draw(rng, n, 3, 2)
    X = np.c_[np.exp(rng.uniform(2, 5) * Z[:, 0]), Z[:, 1] / rng.normal(size=n) ** 2, Z[:, 2]]
    y = np.where(np.abs(X[:, 0]) > 30, 1, y)
    design, beta = np.c_[X, np.ones(n)] * (2 * y[:, None] - 1), np.zeros(4)
    for _ in range(150):  # Newton's method by least squares, with no test of convergence.
        margins = np.minimum(design @ beta, 700)
        rows = design / (2 * np.cosh(margins[:, None] / 2))
        units = np.abs(rows).max(axis=0)
        step = np.linalg.lstsq(rows / units, np.exp(-margins / 2), rcond=None)[0] / units
        trials = [beta + size * step for size in 0.5 ** np.arange(40)]
        beta = min(trials, key=lambda each: np.logaddexp(0, -design @ each).sum())
    return X, y, dict(C=np.inf), [], np.logaddexp(0, -design @ beta).mean()


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("make", [with_extreme_cells, with_a_rounded_total, with_heavy_tails])
def test_no_known_model_is_better(make, seed):
    X, y, settings, signed, known = make(seed)
    form = sparse.csr_array if seed % 7 == 3 else np.asarray
    model = Classifier(c.NonNegative(signed) if signed else None, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(form(X), y)
    excess = objective(X, y, model.coef_, model.intercept_, **settings) - known
    assert np.all(model.coef_[:, signed] >= 0)
    assert model.result_.success == (excess <= 2e-8) == (not caught)
    # Only this combination is known to stall.
    assert not caught or (make is with_extreme_cells and y.max() > 1 and settings["l1_ratio"])


def one_extreme_cell(value, n=1000):
    """The first row's loss is zero at the fit of the others."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    y = rng.random(n) < expit(X @ [1.5, 0.5])
    X[0, 0], y[0] = value, True
    return X, y


@pytest.mark.parametrize("value", [1e6, 1e9, 1e12, 9.97e36])
def test_a_code_for_a_missing_value_changes_neither_fit_nor_errors(value):
    X, y = one_extreme_cell(value)
    table = Classifier(C=np.inf).fit(X, y).summary(X, y)
    others = sm.Logit(y[1:], sm.add_constant(X[1:], prepend=False)).fit(disp=0)
    assert_allclose(table["coef"], others.params, atol=1e-5)
    assert_allclose(table["std_error"], others.bse, rtol=1e-5)


def test_running_out_of_steps_behind_an_extreme_cell_warns():
    with pytest.warns(UserWarning, match="not optimal.*Raise max_iter"):
        Classifier(max_iter=25).fit(*one_extreme_cell(1e30))


@pytest.mark.parametrize("label", [True, False])
@pytest.mark.parametrize("n_rows", [1, 3000])
def test_extreme_cells_in_and_out_of_the_sample(label, n_rows):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(100_000, 10))
    y = rng.random(len(X)) < expit(X @ np.linspace(1, -1, 10))
    X[:n_rows, 0], y[:n_rows] = 1e12, label
    # Against the others' wish, the rows hold the first coefficient just under zero.
    others = Classifier(None if label else c.Fixed({0: 0})).fit(X[n_rows:], y[n_rows:])
    assert_allclose(Classifier().fit(X, y).coef_, others.coef_, atol=1e-4)


def money(seed, size=1e4, n=2000):
    rng = np.random.default_rng(seed)
    parts = pd.DataFrame(rng.exponential(size, (n, 2)), columns=["principal", "interest"])
    y = rng.random(n) < expit(parts["principal"] / size - 1)
    return parts.assign(total=parts.sum(axis=1).round(2)), y


@pytest.mark.parametrize(("size", "n"), [(1e2, 2000), (1e4, 2000), (1e6, 2000), (1e4, 400_000)])
def test_a_total_rounded_to_cents_has_the_errors_of_its_residual(size, n):
    X, y = money(0, size, n)
    model = Classifier(C=np.inf).fit(X, y)
    basis = np.array([[1, 0, -1, 0], [0, 1, -1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    basis = basis / [size, size, 0.003, 1]
    peer = sm.Logit(y, sm.add_constant(X, prepend=False) @ basis).fit(disp=0)
    assert model.result_.fun == pytest.approx(-peer.llf / n, abs=1e-9) and model.n_iter_ < 60
    errors = np.sqrt(np.diag(basis @ peer.cov_params().to_numpy() @ basis.T))
    assert_allclose(model.summary(X, y)["std_error"], errors, rtol=1e-4)


@pytest.mark.parametrize("untidy", ["total", "cell"])
def test_wide_data_with_untidy_columns(untidy):
    X, y = money(1)
    levels = sparse.csr_array(np.eye(400)[np.arange(len(y)) % 400] * 1e-7)
    tidy = X.assign(total=X["total"] - X["principal"] - X["interest"])
    if untidy == "cell":
        X = tidy.copy()
        X.loc[y.idxmax(), "principal"], tidy.loc[y.idxmax(), "principal"] = 1e16, 1e6
    fits = [
        Classifier(C=1e9).fit(sparse.hstack([each.to_numpy(), levels]), y) for each in (X, tidy)
    ]
    assert fits[0].result_.fun == pytest.approx(fits[1].result_.fun, abs=1e-8)


@pytest.mark.parametrize("untidy", ["total", "cell", "cell in the flag"])
@pytest.mark.parametrize("seed", range(3))
def test_separation_blames_the_right_column(untidy, seed):
    X, y = money(seed)
    X["flag"] = 1.0 * (y & (y.cumsum() <= 3))
    if untidy != "total":
        X = X.drop(columns="total")
        X.loc[y[::-1].idxmax(), "principal" if untidy == "cell" else "flag"] = 1e15
    with pytest.warns(UserWarning, match=r"On some rows.* features \['flag'\],"):
        model = Classifier(C=np.inf).fit(X, y)
    rest = (X["flag"] == 0) & (X["principal"] < 1e15)
    others = Classifier(C=np.inf).fit(X[rest].drop(columns="flag"), y[rest])
    assert_allclose(model.predict_proba(X[rest]), others.predict_proba(X[rest].iloc[:, :-1]), 1e-3)


def test_separation_behind_an_extreme_cell_is_found():
    X, _ = one_extreme_cell(1e12)
    with pytest.warns(UserWarning, match=r"The classes are separated by the features \['x0'\]"):
        assert Classifier(C=np.inf).fit(X, X[:, 0] > 0.3).score(X, X[:, 0] > 0.3) == 1


@pytest.mark.parametrize("code", [1e9, 1e12, 1e15])
def test_rows_with_codes_in_two_columns_give_no_false_success(code):
    X, y = draw(np.random.default_rng(0), 500, 4, 2)
    # With opposite labels, these rows hold the sum of two coefficients at zero.
    X[:2], y[:2] = [code, code, 0, 0], [0, 1]
    known = Classifier(c.Linear({0: 1, 1: 1}, 0, 0)).fit(X[2:], y[2:]).result_.fun
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = Classifier().fit(X, y).result_
    assert not result.success or result.fun <= known + 0.01
