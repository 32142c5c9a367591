"""Inputs that break other solvers, and the statuses that are not a success."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj.optimize import Status, minimize, rosen


def square(x):
    return x @ x, 2 * x


@pytest.mark.parametrize(
    ("rows", "limits"),
    [
        ([[1, 1, 1], [1, 1, 1]], [1, 1]),
        ([[1, 1, 1], [0, 0, 0]], [1, 0]),
        ([[1, 1, 1], [1, -1, 0], [0, 1, -1], [1, 0, -1], [3, 0, 0]], [1, 0, 0, 0, 1]),
    ],
)
def test_dependent_equalities(rows, limits):
    result = minimize(
        square, [5, -2, 0], jac=True, constraints=LinearConstraint(rows, limits, limits)
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1 / 3, atol=1e-8)


@pytest.mark.parametrize("row_scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("scale", 10.0 ** np.arange(-8, 11, 3))
def test_scale_changes_nothing(scale, row_scale):
    def fun(x):
        return scale * np.sum((x - [1, 2]) ** 2), 2 * scale * (x - [1, 2])

    row = LinearConstraint([row_scale, row_scale], ub=row_scale)
    result = minimize(fun, [0, 0], jac=True, bounds=Bounds(0), constraints=row)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-7)
    disc = NonlinearConstraint(lambda x: row_scale * x @ x, -np.inf, row_scale)
    result = minimize(fun, [4, -3], jac=True, constraints=disc)
    assert result.success
    np.testing.assert_allclose(result.x, np.array([1, 2]) / 5**0.5, atol=1e-7)


@pytest.mark.parametrize("offset", [1e4, 1e8])
def test_a_constant_in_the_objective_costs_no_accuracy(offset):
    def fun(x):
        return offset + np.sum(np.exp(x) - [2, 3] * x), np.exp(x) - [2, 3]

    result = minimize(fun, [3, -2], jac=True)
    assert result.success
    np.testing.assert_allclose(result.x, np.log([2, 3]), atol=1e-7)


def test_a_distant_origin_costs_no_accuracy():
    def fun(x):
        return np.cosh(x[0] - 1) + x[1] - 1e6, [np.sinh(x[0] - 1), 1]

    result = minimize(fun, [4, 1e6], jac=True, bounds=Bounds([-9, 1e6]), tol=1e-5)
    assert result.success and result.fun - 1 < 1e-7


def test_objective_is_never_called_outside_its_domain():
    def fun(x):
        assert x @ x <= 0.99
        root = np.sqrt(1 - x @ x)
        return -root - 3 * x[0], x / root - [3, 0]

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.99, jac=lambda x: 2 * x)
    result = minimize(fun, [0, 0], jac=True, constraints=disc)
    assert result.success
    np.testing.assert_allclose(result.x, [3 / 10**0.5, 0], atol=1e-8)


def test_degenerate_vertex_has_multipliers_of_the_right_sign():
    rows = LinearConstraint([[-1, 0], [0, -1], [-1, -1]], ub=0)
    result = minimize(lambda x: x[0] + 0.1 * x[1], [1, 1], jac=lambda x: [1, 0.1], constraints=rows)
    assert result.success and np.all(result.multipliers[0] >= 0)
    np.testing.assert_allclose(result.x, 0, atol=1e-14)
    np.testing.assert_allclose(result.multipliers[0] @ rows.A, [-1, -0.1])


@pytest.mark.parametrize("hess", [None, lambda x: np.diag(np.exp(x))])
@pytest.mark.parametrize("start", [-700.0, -30.0, 50.0])
def test_overflow_at_a_trial_point(start, hess):
    result = minimize(
        lambda x: (np.exp(x[0]) - 2 * x[0], np.exp(x) - 2), [start], jac=True, hess=hess
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.log(2), atol=1e-7)


@pytest.mark.parametrize("start", [[0.0, 0, 0], [9.0, -3, 0]])
def test_objective_that_is_singular_on_a_bound(start):
    def entropy(x):
        return x @ np.log(x), np.log(x) + 1

    total = LinearConstraint(np.ones(3), 1, 1)
    result = minimize(entropy, start, jac=True, bounds=Bounds(0), constraints=total)
    assert result.success
    np.testing.assert_allclose(result.x, 1 / 3, atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_degenerate_minimum_of_zero_at_the_origin(seed):
    slope, start = np.eye(21)[-1], 5 * np.random.default_rng(seed).normal(size=21)
    rows = LinearConstraint(np.vstack([np.eye(20, 21), -np.eye(20, 21)]) - slope, ub=0)
    result = minimize(lambda x: x[-1], start, jac=lambda x: slope, constraints=rows)
    assert result.success and result.nit < 30
    np.testing.assert_allclose(result.x, 0, atol=1e-12)


def test_linear_conflict_is_named():
    rows = [LinearConstraint([0, 0, 1], 0, 5), LinearConstraint([1, 1, 0], 1, 1)]
    bounds = [(2, None), (0, None), (0, 1)]
    result = minimize(square, np.zeros(3), jac=True, bounds=bounds, constraints=rows)
    assert result.status is Status.INFEASIBLE and not result.success
    assert result.conflict == [("bounds", 0), ("bounds", 1), (1, 0)]
    assert result.nfev == 0 and result.violation > 0


def test_curved_conflict_is_named():
    def disc(center, radius):
        return NonlinearConstraint(lambda x: np.sum((x - center) ** 2), -np.inf, radius**2)

    result = minimize(square, [0, 1], jac=True, constraints=[disc(2, 1), disc(0, 50), disc(-2, 1)])
    assert result.status is Status.INFEASIBLE
    assert result.conflict == [(0, 0), (2, 0)]


@pytest.mark.parametrize("method", ["rosen", "rosen-classic", "zabotin"])
@pytest.mark.parametrize("hess", [None, lambda x: np.diag([0.0, 2.0])])
def test_unbounded_problem_gives_its_ray(hess, method):
    def fun(x):
        return x[1] ** 2 - x[0], [-1, 2 * x[1]]

    options = {"maxiter": 300}
    result = minimize(
        fun, [0, 1], jac=True, hess=hess, bounds=Bounds(0), method=method, options=options
    )
    assert not result.success
    if method == "rosen":
        assert result.status is Status.UNBOUNDED
        np.testing.assert_allclose(result.ray, [1, 0], atol=1e-6)


def test_no_global_minimum_is_claimed_without_convexity():
    wells = minimize(lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0], [0.1], bounds=Bounds(-0.2, 2))
    saddle = minimize(
        lambda x: x[0] * x[1], [0, 0], jac=lambda x: x[::-1], hess=lambda x: 1 - np.eye(2)
    )
    for result in (wells, saddle):
        assert result.status is Status.NOT_CONVEX and not result.success


def test_a_wrong_gradient_is_no_success():
    assert not minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 2 * x + 1).success


def test_an_overrated_metric_is_no_false_success():
    def fun(x):
        return np.exp(x[0]) - x[0] + (x[1] - 3) ** 2, [np.exp(x[0]) - 1, 2 * (x[1] - 3)]

    result = minimize(fun, [60, 0], jac=True)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 3], atol=1e-6)


def test_iteration_limit_leaves_a_feasible_point():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = minimize(lambda x: x[0] + x[1], [5, -1], constraints=disc, options={"maxiter": 1})
    assert result.status is Status.MAX_ITERATIONS and result.nit == 1 and result.x @ result.x <= 1
    assert pickle.loads(pickle.dumps(result)).history == result.history


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 1, 1)}, "nonlinear equality"),
        ({"constraints": {"type": "eq", "fun": lambda x: x @ x - 1}}, "nonlinear equality"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "one column for each"),
        ({"constraints": ["x > 0"]}, "Pass a LinearConstraint"),
        ({"bounds": Bounds(np.nan, 1)}, "NaN"),
        ({"bounds": [(0, 1)] * 3}, "2 numbers"),
        ({"x0": [np.inf, 0]}, "finite"),
        ({"jac": lambda x: [1.0]}, "jac must return shape"),
        ({"fun": lambda x: np.nan}, "not finite"),
        ({"method": "newton"}, "Unknown method"),
        ({"options": {"max_iter": 3}}, "Unknown options"),
        ({"method": "zabotin", "options": {"step_rule": "lipschitz"}}, "together with"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": lambda x: x @ x, "x0": [1.0, 1.0]} | arguments)


def test_as_a_scipy_method(capsys):
    result = scipy.optimize.minimize(
        lambda x, target: square(x - target),
        [0, 0, 0],
        args=([3, 4, -1],),
        jac=True,
        method=rosen,
        bounds=[(None, None), (0, None), (0, 1)],
        constraints=[
            {"type": "ineq", "fun": lambda x, radius: radius**2 - x @ x, "args": (1,)},
            {"type": "eq", "fun": lambda x: 4 * x[0] - 3 * x[1]},
        ],
        options={"maxiter": 50, "disp": True},
    )
    assert result.success and "iterations" in capsys.readouterr().out
    np.testing.assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-7)


def test_a_scipy_callback_can_stop_the_run():
    def callback(intermediate_result):
        if intermediate_result.fun < 10:
            raise StopIteration

    result = scipy.optimize.minimize(
        lambda x: np.sum(x**4), [3, 2], method=rosen, callback=callback
    )
    assert result.status is Status.STOPPED and 0 < result.fun < 10
