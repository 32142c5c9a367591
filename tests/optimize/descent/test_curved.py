"""Many coupled nonlinear constraints, their sparse Jacobians, cones and warm starts."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj.optimize import Status, minimize
from mlproj.optimize.qp._block_pivoting import BlockPivoting
from mlproj.optimize.qp._projector import Projector


def random_walk(n_points, seed=0):
    return np.cumsum(np.random.default_rng(seed).normal(size=(n_points, 2)), axis=0)


def speed_limit(n_points, **changes):
    """Neighbouring points of a path in the plane are at most 0.5 apart."""
    size = 2 * n_points
    moves = sparse.csr_array(
        sparse.eye_array(size - 2, size, k=2) - sparse.eye_array(size - 2, size)
    )
    sums = sparse.csr_array(sparse.kron(sparse.eye_array(n_points - 1), np.ones((1, 2))))
    derivatives = {
        "jac": lambda x: sums @ (moves * (2 * (moves @ x))[:, None]),
        "hess": lambda x, weights: 2 * moves.T @ (moves * np.repeat(weights, 2)[:, None]),
        "finite_diff_jac_sparsity": sums @ abs(moves),
    }
    return NonlinearConstraint(
        lambda x: sums @ (moves @ x) ** 2, -np.inf, 0.25, **derivatives | changes
    )


def nearest(target, constraint, start=None, seen=None, **rest):
    target, seen = target.ravel(), [] if seen is None else seen

    def distance(x):
        seen.append(x.copy())
        return (x - target) @ (x - target) / 2

    return minimize(
        distance,
        np.zeros(target.size) if start is None else start,
        jac=lambda x: x - target,
        hess=lambda x: sparse.eye_array(target.size),
        constraints=constraint,
        **rest,
    )


def by_cvxpy(target, bound=1e3):
    path = cp.Variable(target.shape)
    limits = [cp.norm(path[1:] - path[:-1], axis=1) <= 0.5, cp.abs(path) <= bound]
    return cp.Problem(cp.Minimize(cp.sum_squares(path - target) / 2), limits).solve("CLARABEL")


@pytest.mark.parametrize(("n_points", "seed", "bound"), [(30, 0, 1e3), (100, 1, 2), (300, 2, 1e3)])
def test_a_chain_takes_few_steps_and_the_objective_sees_only_feasible_points(n_points, seed, bound):
    target, limit, seen = random_walk(n_points, seed), speed_limit(n_points), []
    result = nearest(target, limit, seen=seen, bounds=Bounds(-bound, bound))
    assert result.success and result.nit <= 12
    assert result.fun == pytest.approx(by_cvxpy(target, bound), rel=1e-6)
    assert all(limit.fun(x).max() <= 0.25 and np.abs(x).max() <= bound for x in seen)


def test_a_chain_of_exponential_constraints():
    target = 2 * random_walk(100)[:, 0]
    moves = sparse.csr_array(sparse.eye_array(99, 100, k=1) - sparse.eye_array(99, 100))
    limit = NonlinearConstraint(
        lambda x: np.cosh(moves @ x),
        -np.inf,
        np.cosh(0.5),
        jac=lambda x: moves * np.sinh(moves @ x)[:, None],
        hess=lambda x, weights: moves.T @ (moves * (weights * np.cosh(moves @ x))[:, None]),
    )
    result = nearest(target, limit)
    assert result.success and result.nit <= 15
    assert result.fun == pytest.approx(by_cvxpy(target[:, None]), rel=1e-6)


def test_a_sparse_jacobian_is_never_made_dense():
    tracemalloc.start()
    result = nearest(random_walk(2000), speed_limit(2000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and peak < 8 * 2000 * 4000 / 4


def test_a_sparsity_pattern_saves_evaluations_and_keeps_to_the_bounds():
    target, limit, calls = random_walk(30), speed_limit(30, jac="2-point"), []
    values = limit.fun
    limit.fun = lambda x: calls.append(np.abs(x).max()) or values(x)
    result = nearest(target, limit, bounds=Bounds(-2, 2))
    assert result.success and result.fun == pytest.approx(by_cvxpy(target, 2), rel=1e-6)
    n_calls, limit.finite_diff_jac_sparsity = len(calls), None
    assert max(calls) <= 2
    assert nearest(target, limit, bounds=Bounds(-2, 2)).success and len(calls) > 4 * n_calls


def test_a_sparsity_pattern_of_the_wrong_shape_is_refused():
    limit = speed_limit(5, jac="2-point", finite_diff_jac_sparsity=np.ones((4, 3)))
    with pytest.raises(ValueError, match="finite_diff_jac_sparsity"):
        nearest(random_walk(5), limit)


@pytest.mark.parametrize("seed", range(4))
def test_the_tip_of_a_cone_is_not_called_nonconvex(seed):
    slope = np.random.default_rng(seed).normal(size=2)
    cost = np.append(slope / np.linalg.norm(slope) / 2, 1)
    cone = NonlinearConstraint(lambda x: np.linalg.norm(x[:-1]) - x[-1], -np.inf, 0)
    result = minimize(lambda x: cost @ x, [1, 1, 10], jac=lambda x: cost, constraints=cone)
    assert result.status is not Status.NOT_CONVEX and 0 <= result.fun < 1e-8


def test_a_warm_start_saves_jacobians_and_changes_no_answer():
    target, limit = random_walk(30), speed_limit(30)
    first = nearest(target, limit)
    moved = target + np.random.default_rng(1).normal(0, 0.01, target.shape)
    jacobian, calls = limit.jac, []
    limit.jac = lambda x: calls.append(1) or jacobian(x)
    cold, n_cold = nearest(moved, limit, first.x), len(calls)
    warm = nearest(moved, limit, first.x, options={"warm_start": first})
    assert warm.success and len(calls) - n_cold < n_cold
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-6)
    misled = nearest(-3 * moved[::-1], limit, options={"warm_start": first})
    assert misled.success and misled.fun == pytest.approx(by_cvxpy(-3 * moved[::-1]), rel=1e-6)


def test_a_warm_start_from_another_problem_is_refused():
    other = nearest(random_walk(4), speed_limit(4))
    with pytest.raises(ValueError, match="warm_start"):
        nearest(random_walk(5), speed_limit(5), options={"warm_start": other})


def test_full_steps_end_a_run_without_a_verdict():
    target, limit, seen = random_walk(10), speed_limit(10), []
    result = nearest(target, limit, callback=seen.append, options={"full_steps": 1})
    assert result.status is Status.STOPPED and result.kkt_residual == np.inf
    assert [step.step_size for step in result.history].count(1) == 1
    assert np.array_equal(seen[-1], result.x) and limit.fun(result.x).max() <= 0.25
    assert result.fun == nearest(target, limit).history[result.nit].fun


def test_an_infeasible_start_with_equalities_and_a_vanishing_curvature():
    target, limit = 3 * random_walk(150).ravel(), speed_limit(150)
    pins = sparse.eye_array(300, format="csr")[::60]
    result = minimize(
        lambda x: np.sum(2 * np.logaddexp(0, x - target) - (x - target)),
        target,
        jac=lambda x: np.tanh((x - target) / 2),
        hess=lambda x: sparse.diags_array(0.5 / np.cosh((x - target) / 2) ** 2),
        constraints=[limit, LinearConstraint(pins, 0, 0)],
    )
    x = cp.Variable(300)
    speeds = cp.norm(cp.reshape(x[2:] - x[:-2], (149, 2), order="C"), axis=1)
    loss = cp.sum(2 * cp.logistic(x - target) - (x - target))
    best = cp.Problem(cp.Minimize(loss), [speeds <= 0.5, pins @ x == 0]).solve("CLARABEL")
    assert result.success and result.nit <= 30 and result.fun == pytest.approx(best, rel=1e-6)


def test_the_least_ball_around_a_simplex_in_many_dimensions():
    corners, last = np.eye(20, 1600), np.eye(1, 1601, 1600)[0]
    inside = NonlinearConstraint(
        lambda x: ((corners - x[:-1]) ** 2).sum(axis=1) - x[-1],
        -np.inf,
        0,
        jac=lambda x: np.column_stack([2 * (x[:-1] - corners), -np.ones(20)]),
    )
    lower = np.where(np.arange(1601) == 30, 0.5, -np.inf)
    result = minimize(
        lambda x: x[-1], np.ones(1601), jac=lambda x: last, constraints=inside, bounds=Bounds(lower)
    )
    assert result.success and result.x[30] == 0.5
    assert result.fun == pytest.approx(1 - 1 / 20 + 0.25, rel=1e-9)


def test_a_metric_too_ill_conditioned_for_pivoting_is_damped(monkeypatch):
    pivot, failures = BlockPivoting.project, iter([True])
    monkeypatch.setattr(
        BlockPivoting, "project", lambda *given: None if next(failures, False) else pivot(*given)
    )
    monkeypatch.delattr(Projector, "_solve_by_active_set_cg")
    weights = np.logspace(-10, 0, 300)
    result = minimize(
        lambda x: weights @ (x - 1) ** 2 / 2,
        np.zeros(300),
        jac=lambda x: weights * (x - 1),
        hess=lambda x: sparse.diags_array(weights),
        constraints=LinearConstraint(sparse.eye_array(300), -np.inf, 0.5),
    )
    assert result.success and result.fun == pytest.approx(weights.sum() / 8, rel=1e-10)
