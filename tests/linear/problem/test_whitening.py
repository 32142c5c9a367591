"""The published methods fit raw tables, in variables that are whitened by the Hessian."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.exceptions import ConvergenceWarning

from mlproj import (
    ConstrainedAdditiveClassifier,
    ConstrainedLogisticRegression,
    ConstrainedOrdinalRegression,
    InfeasibleConstraintsError,
)
from mlproj import constraints as c
from mlproj._linear.problem import _problem
from mlproj._linear.problem._whitening import _equalising_rotation

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(params=["rosen-classic", "zabotin"])
def solver(request):
    return request.param


@pytest.fixture(scope="module")
def cancer():
    """Ten raw columns, of which radius, perimeter and area are nearly dependent."""
    X, y = load_breast_cancer(return_X_y=True)
    return X[:, :10], y


def test_a_raw_table_gets_the_optimum_and_prices_of_cvxpy(cancer, solver):
    X, y = cancer
    w, b = cp.Variable(10), cp.Variable()
    losses = cp.logistic(cp.multiply(1 - 2 * y, X @ w + b))
    rows = [w <= 0, cp.norm(w) <= 0.3, cp.mean(losses[y == 0]) <= 0.25]
    peer = cp.Problem(cp.Minimize((cp.sum(losses) + cp.sum_squares(w) / 2) / len(y)), rows)
    peer.solve(cp.CLARABEL)

    limits = [c.NonPositive(), c.NormBall(0.3), c.ClassLoss(0, 0.25)]
    model = ConstrainedLogisticRegression(limits, solver=solver, max_iter=500).fit(X, y)
    assert model.result_.fun == pytest.approx(peer.value, abs=1e-7)
    prices = np.hstack([row.dual_value for row in rows])
    assert prices[:10].max() > 0.01 and prices[10:].min() > 0.001
    assert_allclose(model.constraint_report()["shadow_price"], prices, rtol=1e-2, atol=1e-5)


def test_every_iterate_is_feasible_and_counted_once(cancer, solver, monkeypatch):
    seen, solve = [], _problem.Problem.solve

    def recording(self, *args, callback, **settings):
        def watch(intermediate_result):
            position = self.splitting.position(intermediate_result.x)
            seen.append((self.coordinates.parameters(position)[0, :-1], intermediate_result.fun))
            callback(intermediate_result)

        return solve(self, *args, callback=watch, **settings)

    monkeypatch.setattr(_problem.Problem, "solve", recording)
    limits = [c.CoefBounds(lower=-0.1, upper=0), c.NormBall(0.2)]
    model = ConstrainedLogisticRegression(limits, solver=solver, tol=0, max_iter=7)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.fit(*cancer)
    coefs, values = map(np.array, zip(*seen, strict=True))
    assert model.n_iter_ == [7] and len(values) == 8
    assert_allclose(values, [step.fun for step in model.result_.history], rtol=1e-12)
    assert coefs.min() >= -0.1 and coefs.max() <= 0
    assert np.linalg.norm(coefs, axis=1).max() <= 0.2 * (1 + 1e-15)


@pytest.mark.parametrize(
    "model",
    [
        ConstrainedLogisticRegression(
            [c.Ordered([0, 1, 2]), c.Fixed({3: 0.1}, classes=[1])], reference_class=0
        ),
        ConstrainedLogisticRegression(c.NormBall(0.5)),
        ConstrainedLogisticRegression(l1_ratio=1, C=0.1),
        ConstrainedOrdinalRegression(c.NonNegative()),
    ],
    ids=["order", "ball", "L1", "ordinal"],
)
def test_three_classes_reach_the_default_solvers_objective(model, solver):
    X, y = load_wine(return_X_y=True)
    X = X[:, [0, 1, 4, 6, 12]]
    other = clone(model).set_params(solver=solver, max_iter=500).fit(X, y)
    assert other.result_.fun == pytest.approx(clone(model).fit(X, y).result_.fun, abs=1e-9)


def test_an_additive_model_reaches_the_default_solvers_objective(cancer, solver):
    X, y = cancer[0][:, [1, 3]], cancer[1]
    model = ConstrainedAdditiveClassifier(c.Shape([0], "convex"))
    other = clone(model).set_params(solver=solver, max_iter=500).fit(X, y)
    assert other.result_.fun == pytest.approx(model.fit(X, y).result_.fun, abs=1e-9)


def test_zabotin_puts_coefficients_exactly_on_their_bounds_in_a_few_steps():
    X, y = load_breast_cancer(return_X_y=True)
    model = ConstrainedLogisticRegression(c.NonPositive())
    other = clone(model).set_params(solver="zabotin", max_iter=25).fit(X, y)
    assert ((other.coef_ == 0) == (model.fit(X, y).coef_ == 0)).all()


def test_a_conflict_is_named(cancer, solver):
    limits = [c.NonNegative([4]), c.CoefBounds(0, lower=1), c.NormBall(0.5)]
    with pytest.raises(InfeasibleConstraintsError, match="CoefBounds.*NormBall") as error:
        ConstrainedLogisticRegression(limits, solver=solver).fit(*cancer)
    assert "NonNegative" not in str(error.value)


@pytest.mark.filterwarnings("ignore:Linear limits repeat")
def test_limits_that_disagree_by_more_than_rounding_still_warn():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 3)), rng.random(200) < 0.5

    def fit(mismatch):
        copy = c.Linear({0: 0.3}, 0.9 * (1 + mismatch), 0.9 * (1 + mismatch))
        limits = [c.Linear({0: 1}, 3, 3), copy]
        return ConstrainedLogisticRegression(limits, solver="zabotin").fit(X, y).result_

    assert fit(5e-7).success
    with pytest.warns(ConvergenceWarning):
        assert not fit(1.5e-6).success


def test_a_wide_problem_is_fitted_without_whitening(monkeypatch):
    monkeypatch.delattr(_problem, "minimize_whitened")
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.normal(size=(200, 310)) * (rng.random((200, 310)) < 0.05))
    y = rng.random(200) < 0.5
    model = ConstrainedLogisticRegression(c.NonNegative([0]), C=0.1, standardize=True)
    other = clone(model).set_params(solver="zabotin").fit(X, y)
    assert other.result_.fun == pytest.approx(model.fit(X, y).result_.fun, abs=1e-9)


@pytest.mark.parametrize("size", [1, 2, 9])
def test_the_rotation_is_orthogonal_and_makes_the_diagonal_constant(size):
    root = np.random.default_rng(size).normal(size=(size, size)) * 10.0 ** -np.arange(size)
    matrix = root.T @ root
    rotation = _equalising_rotation(matrix)
    assert_allclose(rotation.T @ rotation, np.eye(size), atol=1e-14)
    assert_allclose((rotation.T @ matrix @ rotation).diagonal(), np.trace(matrix) / size)
