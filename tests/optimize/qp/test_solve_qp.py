import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, linprog, milp
from scipy.sparse.linalg import aslinearoperator

from mlproj.optimize import Status, solve_qp


@pytest.mark.parametrize("seed", range(60))
def test_singular_and_degenerate_problems_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 45)
    m = rng.choice([2, n])
    root, q = rng.normal(size=(rng.integers(1, n + 1), n)), rng.normal(size=n)
    A = rng.integers(-2, 3, size=(m, n)).astype(float)
    A[-1] = 2 * A[0]
    upper = A @ rng.integers(2, size=n) + rng.choice([-1, 0, 0, 0, 1, 1], size=m)
    equal, signed = rng.random(m) < 0.2, rng.random(n) < 0.8
    lower, floor = np.where(equal, upper, -np.inf), np.where(signed, 0, -np.inf)
    form = [np.asarray, sparse.csr_array, aslinearoperator][seed % 3]
    constraint = LinearConstraint(A, lower, upper)
    result = solve_qp(form(root.T @ root), q, bounds=Bounds(floor), constraints=constraint)

    feasible = milp(np.zeros(n), bounds=Bounds(floor), constraints=constraint).success
    assert feasible == (result.status is not Status.INFEASIBLE)
    if result.status is Status.UNBOUNDED:
        assert q @ result.ray < -1e-6 and np.abs(root @ result.ray).max() < 1e-6
        assert np.all(A @ result.ray < 1e-9) and np.all(A[equal] @ result.ray > -1e-9)
        assert np.all(result.ray[signed] > -1e-9)
    elif feasible:
        x = cp.Variable(n)
        limits = [A @ x <= upper] + [A[i] @ x >= upper[i] for i in np.flatnonzero(equal)]
        limits += [x[i] >= 0 for i in np.flatnonzero(signed)]
        reference = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), limits)
        best = reference.solve(solver="SCS", eps=1e-9)
        assert result.success and result.fun == pytest.approx(best, rel=1e-6, abs=1e-6)
        balance = result.jac + result.bound_multipliers + result.multipliers[0] @ A
        np.testing.assert_allclose(balance, 0, atol=1e-7)


def test_conflict_is_named():
    linear = LinearConstraint([[0, 0, 1], [1, 1, 0]], [0, 1], [9, 1])
    result = solve_qp(np.eye(3), np.zeros(3), bounds=Bounds([2, 0, 0]), constraints=linear)
    assert result.status is Status.INFEASIBLE
    assert result.conflict == [("bounds", 0), ("bounds", 1), (0, 1)]


def test_beales_example_does_not_cycle():
    linear = LinearConstraint([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]], ub=[0, 0, 1])
    result = solve_qp(np.zeros((4, 4)), [-0.75, 20, -0.5, 6], bounds=Bounds(0), constraints=linear)
    assert result.success and result.fun == pytest.approx(-1.25)


def test_many_bounds_change_at_once_without_a_square_array():
    n, rng = 20_000, np.random.default_rng(0)
    P = sparse.diags([-1, 2.01, -1], [-1, 0, 1], shape=(n, n))
    solution = np.clip(rng.normal(size=n), 0, 1)
    q = -P @ solution + rng.random(n) * ((solution == 0) * 1.0 - (solution == 1))
    tracemalloc.start()
    result = solve_qp(P, q, bounds=Bounds(0, 1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.nit < 200 and peak < 2000 * n
    np.testing.assert_allclose(result.x, solution, atol=1e-8)


def test_projection_onto_a_wide_simplex():
    target = np.random.default_rng(0).normal(size=10_000)
    total = LinearConstraint(np.ones(len(target)), 100, 100)
    result = solve_qp(sparse.eye(len(target)), -target, bounds=Bounds(0), constraints=total)
    level = brentq(lambda level: np.maximum(target - level, 0).sum() - 100, -9, 9)
    assert result.success and result.nit < 30
    np.testing.assert_allclose(result.x, np.maximum(target - level, 0), atol=1e-9)


@pytest.mark.parametrize("q", [[0, 0], [1, -1]])
def test_indefinite_matrix_is_no_success(q):
    assert solve_qp([[1, 2], [2, 1]], q, bounds=Bounds(-1, 1)).status is Status.NOT_CONVEX


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="must be 3 x 3"):
        solve_qp(np.eye(2), np.ones(3))
    with pytest.raises(ValueError, match="finite"):
        solve_qp([[np.nan]], [1])
    with pytest.raises(ValueError, match="LinearConstraints only"):
        solve_qp([[1]], [1], constraints=NonlinearConstraint(np.exp, -np.inf, 1))


@pytest.mark.parametrize("seed", [0, 2, 5, 7, 10])
def test_a_start_at_a_vertex_with_three_times_as_many_constraints_as_variables(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(20, 50)
    A = rng.normal(size=(2 * n, n)) * 10 ** rng.uniform(-1, 1, n)
    A, q = A * np.sign(A.sum(axis=1))[:, None], rng.normal(size=n)
    result = solve_qp(np.zeros((n, n)), q, bounds=Bounds(0, 1), constraints=LinearConstraint(A, 0))
    assert result.success
    assert result.fun == pytest.approx(linprog(q, -A, np.zeros(2 * n), bounds=(0, 1)).fun)
