"""Seeded convex problems against cvxpy, and wide problems against closed forms."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq
from scipy.special import logsumexp, softmax

from mlproj.optimize import Status, minimize


def random_problem(seed):
    """Return arguments for minimize and the same problem in cvxpy. Some are infeasible."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 12)
    terms, slope = rng.normal(size=(n + 2, n)), 3 * rng.normal(size=n)
    A, shape, center = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=n)
    A[-1] = A[0]
    upper = A @ center + rng.normal(size=n) + 0.5
    lower = np.where(rng.random(n) < 0.15, upper, -np.inf)
    bounds = Bounds(center - 2 * rng.random(n), center + 2 * rng.random(n))
    level, ridge = rng.uniform(0.5, 3 * n), rng.choice([0, 1.0])

    def hess(x):
        p = softmax(terms @ x)
        return terms.T @ (np.diag(p) - np.outer(p, p)) @ terms + 2 * ridge * np.eye(n)

    ellipsoid = NonlinearConstraint(
        lambda x: np.sum((shape @ (x - center)) ** 2),
        -np.inf,
        level,
        jac=lambda x: 2 * shape.T @ shape @ (x - center),
        hess=lambda x, v: 2 * v[0] * shape.T @ shape,
    )
    arguments = {
        "fun": lambda x: logsumexp(terms @ x) + slope @ x + ridge * x @ x,
        "jac": lambda x: softmax(terms @ x) @ terms + slope + 2 * ridge * x,
        "hess": hess,
        "x0": 10 * rng.normal(size=n),
        "bounds": bounds,
        "constraints": [LinearConstraint(A, lower, upper), ellipsoid],
    }
    x = cp.Variable(n)
    limits = [x >= bounds.lb, x <= bounds.ub, A @ x <= upper]
    limits += [A[i] @ x >= lower[i] for i in np.flatnonzero(lower > -np.inf)]
    limits += [cp.norm(shape @ (x - center)) <= level**0.5]
    objective = cp.log_sum_exp(terms @ x) + slope @ x + ridge * cp.sum_squares(x)
    return arguments, cp.Problem(cp.Minimize(objective), limits)


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_cvxpy(seed):
    arguments, reference = random_problem(seed)
    reference.solve(solver="CLARABEL")
    for changes in ({}, {"hess": None}, {"method": "zabotin"}):
        result = minimize(**arguments | changes)
        if reference.status == "infeasible":
            assert result.status is Status.INFEASIBLE and result.conflict
            continue
        assert result.success, result.message
        assert result.fun == pytest.approx(reference.value, abs=1e-6, rel=1e-6)
        linear, ellipsoid = arguments["constraints"]
        balance = result.jac + result.bound_multipliers + result.multipliers[0] @ linear.A
        balance += result.multipliers[1] * ellipsoid.jac(result.x)
        assert np.abs(balance).max() < (1e-3 if "method" in changes else 1e-5)


@pytest.mark.parametrize("curvature", ["products", "sparse", "none"])
def test_wide_problem_needs_no_square_array(curvature):
    size, rng = 5000, np.random.default_rng(0)
    target, weights = rng.normal(size=size), rng.uniform(1, 10, size)

    def shrunk(multiplier):
        return np.maximum(weights * target / (weights + multiplier), 0)

    ball = NonlinearConstraint(
        lambda x: x @ x,
        -np.inf,
        100,
        jac=lambda x: 2 * x,
        hess=lambda x, v: 2 * v[0] * sparse.eye(size),
    )
    second_order = {
        "products": {"hessp": lambda x, v: 2 * weights * v},
        "sparse": {"hess": lambda x: sparse.diags(2 * weights)},
        "none": {},
    }
    tracemalloc.start()
    result = minimize(
        lambda x: (weights @ (x - target) ** 2, 2 * weights * (x - target)),
        np.ones(size),
        jac=True,
        bounds=Bounds(0),
        constraints=[ball, LinearConstraint(sparse.csr_array(np.ones((1, size))), ub=size / 2)],
        **second_order[curvature],
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    multiplier = brentq(lambda m: shrunk(m) @ shrunk(m) - 100, 0, 1e3)
    assert result.success and peak < size**2
    np.testing.assert_allclose(result.x, shrunk(multiplier), atol=1e-6)
    np.testing.assert_allclose(result.multipliers[0], multiplier, rtol=1e-5)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("changes", [{}, {"constraints": ()}], ids=["constraints", "bounds"])
def test_block_pivoting_changes_no_answer(seed, changes, monkeypatch):
    arguments = random_problem(seed)[0] | changes
    with monkeypatch.context() as never:
        never.setattr("mlproj.optimize.qp._projector.pivot_on_bounds", lambda *given: None)
        plain = minimize(**arguments)
    monkeypatch.setattr("mlproj.optimize.qp._projector.MIN_PIVOTING_SIZE", 0)
    pivoted = minimize(**arguments)
    assert pivoted.status is plain.status
    assert pivoted.fun == pytest.approx(plain.fun, abs=1e-10, nan_ok=True)
