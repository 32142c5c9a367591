"""INFEASIBLE is proved, and constraints that differ by rounding are no contradiction."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj.optimize import Status, minimize, solve_qp
from mlproj.optimize.problem._inputs import read_bounds, read_constraints
from mlproj.optimize.qp._certificate import proved_conflict

ROUNDINGS = [lambda a: a.round(8), lambda a: a.astype("f").astype(float), lambda a: a.round(11)]


def by_qp(target, **limits):
    return solve_qp(np.eye(len(target)), -target, **limits)


def by_minimize(target, **limits):
    def fun(x):
        return (x - target) @ (x / 2 - target / 2), x - target

    return minimize(fun, 0 * target, jac=True, **limits)


both_solvers = pytest.mark.parametrize("nearest", [by_qp, by_minimize])


@both_solvers
def test_a_constraint_duplicated_to_eight_decimals(nearest):
    A, limits = np.array([[1, 2, 4], [0.33333333, 0.66666667, 1.33333333]]), [1, 0.33333333]
    result = nearest(np.zeros(3), constraints=LinearConstraint(A, limits, limits))
    # The constraints differ by a multiple of (-1, 1, -1), so they meet where that equals -1.
    exact = np.linalg.pinv([[1, 2, 4], [-1, 1, -1]]) @ [1, -1]
    assert result.success and result.violation == 0
    np.testing.assert_allclose(result.x, exact, atol=1e-6)


@both_solvers
@pytest.mark.parametrize("seed", range(48))
def test_rounded_duplicates_are_solved_and_true_conflicts_are_kept(nearest, seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 10)
    m, rounded = rng.integers(1, n), ROUNDINGS[seed % 3]
    A, inside = rng.normal(size=(m, n)), rng.random(n) * (rng.random(n) < 0.8) * 30
    mix = rng.normal(size=(m, m)) if seed % 4 == 0 else np.eye(m) * rng.choice([1, 1 / 3, -7.1])
    copies, limits = rounded(mix @ A), A @ inside
    floor = copies @ inside if seed % 2 else rounded(mix @ limits)
    constraints = [
        LinearConstraint(A, limits, limits),
        LinearConstraint(copies, floor, floor if rng.random() < 0.5 else np.inf),
    ]
    target, bounds = 3 * rng.normal(size=n), Bounds(0) if seed % 5 else None

    result = nearest(target, bounds=bounds, constraints=constraints)
    assert result.success
    broken = max(np.abs(A @ result.x - limits).max(), np.max(floor - copies @ result.x))
    assert (
        broken <= result.violation + 1e-9 and result.violation < 1e-6 * np.abs(floor).max() + 1e-6
    )
    assert ("rounding" in result.message) == (result.violation > 0)
    if seed % 2:  # only then is `inside` feasible
        assert np.linalg.norm(result.x - target) <= np.linalg.norm(inside - target) * (1 + 1e-4)

    constraints.append(LinearConstraint(3 * A[0], 3 * limits[0] + 0.1))
    result = nearest(target, bounds=bounds, constraints=constraints)
    assert result.status is Status.INFEASIBLE and (2, 0) in result.conflict


@both_solvers
@pytest.mark.parametrize(("first", "second"), [(1, 1 + 1e-9), (1e8, 1e8 + 1)])
def test_a_verbatim_copy_with_another_limit_is_a_conflict(nearest, first, second):
    pair = LinearConstraint(np.ones((2, 2)), [first, second], [first, second])
    result = nearest(np.zeros(2), constraints=pair)
    assert result.status is Status.INFEASIBLE and result.conflict == [(0, 0), (0, 1)]


@both_solvers
@pytest.mark.parametrize("n_rows", [20, 40, 80])
@pytest.mark.parametrize("entries", ["real", "whole", "two decimals"])
def test_a_small_conflict_among_many_dense_constraints_is_not_rounding(nearest, n_rows, entries):
    rng = np.random.default_rng(n_rows)
    A, weights = rng.normal(size=(n_rows, 40)), rng.random(n_rows)
    A = {"real": A, "whole": (3 * A).round(), "two decimals": A.round(2)}[entries]
    limits = A @ rng.normal(size=40)
    # With these weights, the constraints add up to 0 <= -1e-4.
    total = LinearConstraint(weights @ A, lb=weights @ limits + 1e-4)
    result = nearest(rng.normal(size=40), constraints=[LinearConstraint(A, ub=limits), total])
    assert result.status is Status.INFEASIBLE and (1, 0) in result.conflict


@both_solvers
@pytest.mark.parametrize("rounded", [*ROUNDINGS, lambda a: a.round(7)])
@pytest.mark.parametrize("seed", range(3))
def test_more_equalities_than_variables_may_conflict_by_their_rounding(nearest, rounded, seed):
    rng = np.random.default_rng(seed)
    A, point = rng.normal(size=(8, 6)), rng.normal(size=6)
    limits = rounded(A @ point)
    for matrix in (A, rounded(A)):
        result = nearest(np.zeros(6), constraints=LinearConstraint(matrix, limits, limits))
        assert result.success and 0 < result.violation < 1e-5
        np.testing.assert_allclose(result.x, point, atol=1e-5)


@pytest.mark.parametrize(("cap", "conflict"), [(np.inf, []), (1e9, []), (1e3, [1, 2, 3])])
def test_a_sum_that_nearly_cancels_proves_nothing_without_bounds(cap, conflict):
    pair = LinearConstraint([[1, 1], [1, 1 + 1e-8]], [1, 2], [1, 2])
    x, box = np.zeros(2), read_bounds(Bounds(-np.inf, [np.inf, cap]), 2)
    region, _ = read_constraints(pair, box, x)
    assert proved_conflict(region, x, np.array([0, 0, 1.0, -1.0])) == conflict


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize("gap", [1e-6, 0, -1e-6])
def test_discs_that_nearly_touch(gap, scale):
    def disc(center):
        return NonlinearConstraint(lambda x: np.sum((x / scale - center) ** 2), -np.inf, 1)

    discs = [disc(np.array([1, 1])), disc(np.array([3 + gap, 1]))]
    result = minimize(lambda x: (x @ x, 2 * x), [0, 0], jac=True, constraints=discs)
    assert result.conflict == ([(0, 0), (1, 0)] if gap > 0 else [])
    assert result.success or gap >= 0
    np.testing.assert_allclose(result.x / scale, [2, 1], atol=2e-3)


def test_nonlinear_constraints_that_are_met_only_to_rounding():
    limit = np.nextafter(np.log(2), 0)
    losses = NonlinearConstraint(lambda x: np.logaddexp(0, [x[0], -x[0]]), -np.inf, limit)
    result = minimize(lambda x: (x[0] - 1) ** 2, [0.7], constraints=losses)
    assert result.success and abs(result.x[0]) < 1e-14 and 0 < result.violation < 1e-14


@both_solvers
@pytest.mark.parametrize("target", [np.zeros(2), -np.ones(2)])
def test_a_row_of_zeros_conflicts_only_beyond_rounding(nearest, target):
    def solve(limit):
        return nearest(target, constraints=LinearConstraint([[0, 0], [1, 1]], ub=[limit, 1]))

    result = solve(0.3 - 0.1 - 0.2)
    assert result.success and 0 < result.violation < 1e-16 and "rounding" in result.message
    np.testing.assert_allclose(result.x, target, atol=1e-12)
    assert solve(-1e-12).conflict == [(0, 0)]


@pytest.mark.parametrize("seed", range(40))
def test_equalities_with_two_rounded_copies_that_all_hold_at_one_point(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([5, 10, 30])
    A, inside, target = rng.normal(size=(rng.integers(1, 4), n)), rng.random(n), rng.normal(size=n)
    A = np.vstack([A, *(rounded(A) for rounded in ROUNDINGS[1:])])
    copies = LinearConstraint(A, A @ inside, A @ inside)
    result = by_qp(target, bounds=Bounds(0) if seed % 2 else None, constraints=copies, maxiter=200)
    assert result.success and np.abs(A @ (result.x - inside)).max() < 1e-5
    assert np.linalg.norm(result.x - target) <= np.linalg.norm(inside - target) * (1 + 1e-4)
