"""A fit takes Hessian-vector products or the matrix by their cost, and has one optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import constraints as c
from mlproj._linear.problem import _products
from mlproj._linear.problem._loss import MeanLosses


def classes(correlation):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 40))
    for column in range(1, 40):
        X[:, column] = correlation * X[:, column - 1] + (1 - correlation**2) ** 0.5 * X[:, column]
    return X, (0.2 * X @ rng.normal(size=(40, 10)) + rng.gumbel(size=(800, 10))).argmax(axis=1)


@pytest.fixture
def matrices(monkeypatch):
    """Return a list that gets an entry whenever a Hessian is formed in all columns."""
    formed, plain = [], MeanLosses.hessian

    def hessian(losses, position, multipliers, columns=None):
        formed.extend([position] * (columns is None))
        return plain(losses, position, multipliers, columns)

    monkeypatch.setattr(MeanLosses, "hessian", hessian)
    return formed


@pytest.mark.parametrize(("correlation", "needs_matrix"), [(0, False), (0.999, True)])
def test_only_ill_conditioned_columns_need_the_matrix(matrices, correlation, needs_matrix):
    X, y = classes(correlation)
    model = Logistic(C=10).fit(X, y)
    assert model.result_.success and bool(matrices) == needs_matrix
    peer = LogisticRegression(C=10, solver="newton-cg", tol=1e-9).fit(X, y)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)


def test_many_unpenalised_columns_are_still_examined_with_the_matrix(matrices):
    assert Logistic(C=np.inf).fit(*classes(0)).result_.success and len(matrices) == 1


@pytest.mark.parametrize(
    "limit", [c.NormBall(15.0, ord=1), c.Ordered([0, 1, 2]), c.ClassLoss(1, 0.6)], ids=repr
)
def test_limits_have_the_same_optimum_and_prices_either_way(limit, monkeypatch):
    X, y = classes(0.5)
    fast = Logistic(limit, reference_class=0).fit(X, y)
    monkeypatch.setattr(_products, "_FEWEST_PRODUCTS", np.inf)
    plain = Logistic(limit, reference_class=0).fit(X, y)
    assert_allclose(fast.result_.fun, plain.result_.fun, rtol=1e-9)
    prices = (model.constraint_report().shadow_price for model in (fast, plain))
    assert_allclose(*prices, rtol=1e-3, atol=1e-6)
