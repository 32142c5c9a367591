"""Limits on time and steps end a run honestly. The clock is a counter, so nothing is timed."""

from itertools import count

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, isotonic_regression
from scipy.sparse.linalg import aslinearoperator

from mlproj.optimize import Status, minimize, solve_qp


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Make each reading of the clock take a second."""
    monkeypatch.setattr("mlproj.optimize._budget.monotonic", count().__next__)


def isotonic(n):
    identity = sparse.identity(n, format="csr")
    target = np.linspace(0, 3, n) + np.random.default_rng(0).normal(size=n)
    return identity, target, LinearConstraint(identity[1:] - identity[:-1], 0)


@pytest.mark.parametrize(
    ("n", "form", "method"),
    [
        (300, sparse.csr_array, "block-pivoting"),
        (20, sparse.csr_array, "conjugate-gradients"),
        (90, aslinearoperator, "conjugate-gradients"),
    ],
)
def test_solve_qp_names_its_method_and_keeps_to_its_limits(n, form, method):
    identity, target, rising = isotonic(n)

    def solve(**limits):
        return solve_qp(form(identity), -target, constraints=rising, **limits)

    whole = solve()
    np.testing.assert_allclose(whole.x, isotonic_regression(target).x, atol=1e-9)
    assert whole.method == method and solve(maxiter=whole.nit, time_limit=1e6).success
    for steps in (0, 3, whole.nit - 1):
        cut = solve(maxiter=steps)
        assert cut.status is Status.MAX_ITERATIONS and not cut.success and cut.nit == steps
        assert cut.violation == pytest.approx(max(-np.diff(cut.x).min(), 0), abs=1e-12)
    assert cut.method == method and (cut.violation > 0 or whole.fun - 1e-9 <= cut.fun <= 0)
    late = solve(time_limit=4)
    assert late.status is Status.TIME_LIMIT and "time_limit" in late.message and late.nit < 4


@pytest.mark.parametrize("seconds", [0, 2, 5, 9])
@pytest.mark.parametrize("way", ["rosen", "rosen-classic", "zabotin", "products"])
def test_minimize_returns_a_feasible_point_when_the_time_is_up(way, seconds):
    _, target, rising = isotonic(100 if way in ("rosen", "products") else 10)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4, jac=lambda x: 2 * x)
    products = {"hessp": lambda x, v: np.cosh(x - target) * v, "constraints": rising}
    result = minimize(
        lambda x: (np.cosh(x - target).sum(), np.sinh(x - target)),
        np.linspace(-0.1, 0.1, len(target)),
        jac=True,
        options={"time_limit": seconds},
        **(products if way == "products" else {"method": way, "constraints": [rising, ball]}),
    )
    assert result.status is Status.TIME_LIMIT and not result.success
    assert np.diff(result.x).min() > -1e-12 and (way == "products" or result.x @ result.x <= 4)
    assert result.fun == np.cosh(result.x - target).sum() == result.history[-1].fun


@pytest.mark.parametrize("is_curved", [False, True])
def test_the_time_limit_ends_the_search_for_a_feasible_point(is_curved):
    _, target, rising = isotonic(100)
    ball = NonlinearConstraint(lambda x: np.sum(x**4), -np.inf, 1, jac=lambda x: 4 * x**3)
    limit = ball if is_curved else rising
    result = minimize(pytest.fail, target, constraints=limit, options={"time_limit": 2})
    assert result.status is Status.TIME_LIMIT and not result.history and not result.conflict
    assert np.array_equal(result.x, target) and np.isnan(result.fun)
    broken = np.sum(target**4) - 1 if is_curved else -np.diff(target).min()
    assert result.violation == pytest.approx(broken)


def test_a_call_inside_the_objective_has_its_own_limits():
    inner = []

    def distance(x):
        nearest = minimize(lambda y: (y - x) @ (y - x), [0.5, 0.5], bounds=Bounds(0, 1))
        inner.extend([nearest, solve_qp(np.eye(2), -x, bounds=Bounds(0, 1))])
        return np.cosh(x - nearest.x).sum(), np.sinh(x - nearest.x)

    result = minimize(distance, [5, -3], jac=True, options={"time_limit": 6})
    assert result.status is Status.TIME_LIMIT and result.nit > 0
    assert all(each.success for each in inner)


@pytest.mark.parametrize("bad", [-1, np.nan, "1"])
def test_a_bad_limit_is_refused(bad):
    for name in ("time_limit", "maxiter"):
        with pytest.raises(ValueError, match=f"{name} must be a number"):
            solve_qp([[1]], [1], **{name: bad})
        with pytest.raises(ValueError, match=f"{name} must be a number"):
            minimize(np.sum, [1], options={name: bad})
