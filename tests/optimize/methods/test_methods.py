"""Every method on every problem, within an iteration budget and through feasible points."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj.optimize import minimize
from mlproj.optimize.methods import _classic


class Problem(NamedTuple):
    arguments: dict
    solution: list


def distance_to(target, weights=1.0):
    weights = np.broadcast_to(weights, len(target))
    return {
        "fun": lambda x: weights @ (x - target) ** 2,
        "jac": lambda x: 2 * weights * (x - target),
        "hess": lambda x: np.diag(2.0 * weights),
    }


def linear(slope):
    slope = np.array(slope, float)
    flat = np.zeros((len(slope),) * 2)
    return {"fun": lambda x: slope @ x, "jac": lambda x: slope, "hess": lambda x: flat}


def ball(center, radius):
    return NonlinearConstraint(
        lambda x: np.sum((x - center) ** 2),
        -np.inf,
        radius**2,
        jac=lambda x: 2 * (x - center),
        hess=lambda x, v: 2 * v[0] * np.eye(len(x)),
    )


POSITIVE = Bounds(0, np.inf)
PROBLEMS = {
    "free": Problem(dict(distance_to([1, 2], [1, 5]), x0=[0, 0]), [1, 2]),
    "box": Problem(dict(distance_to([2, -1, 0.5]), x0=[0, 1, 1], bounds=Bounds(0, 1)), [1, 0, 0.5]),
    "disc": Problem(dict(distance_to([3, 4]), x0=[-1, 0], constraints=[ball(0, 1)]), [0.6, 0.8]),
    "linear objective": Problem(
        dict(linear([3, 4]), x0=[5, 5], constraints=[ball(0, 5)]), [-3, -4]
    ),
    "lens": Problem(
        dict(linear([0, -1]), x0=[9, -9], constraints=[ball([3, 0], 5), ball([-3, 0], 5)]), [0, 4]
    ),
    "simplex": Problem(
        dict(
            distance_to([1, 0.5, -1]),
            x0=[0, 0, 3],
            bounds=POSITIVE,
            constraints=[LinearConstraint(np.ones((2, 3)), 1, 1)],
        ),
        [0.75, 0.25, 0],
    ),
    "degenerate start": Problem(
        dict(
            distance_to([1, 2]),
            x0=[0, 0],
            bounds=POSITIVE,
            constraints=[LinearConstraint([1, 1], 0)],
        ),
        [1, 2],
    ),
    "degenerate end": Problem(
        dict(
            linear([1, 0.1]), x0=[1, 1], bounds=POSITIVE, constraints=[LinearConstraint([1, 1], 0)]
        ),
        [0, 0],
    ),
    "sphere and plane": Problem(
        dict(
            distance_to([3, 4, 0]),
            x0=[0, 0, 0],
            constraints=[ball(0, 13), LinearConstraint([0, 0, 1], 12, 12), ball(0, 13)],
        ),
        [3, 4, 12],
    ),
}
SOLVERS = {  # method, options, iteration budget, error in x
    "rosen": ("rosen", {}, 25, 1e-6),
    "classic": ("rosen-classic", {}, 1500, 1e-3),
    "zabotin": ("zabotin", {}, 40, 1e-3),
    "zabotin, active constraints": ("zabotin", {"feasible_set": "active"}, 60, 1e-3),
    "zabotin, exact search": ("zabotin", {"step_rule": "exact"}, 40, 1e-3),
    "zabotin, Lipschitz": ("zabotin", {"step_rule": "lipschitz", "lipschitz": 10}, 200, 1e-3),
}


def assert_feasible(arguments, x):
    bounds = arguments.get("bounds", Bounds())
    assert np.all(x >= bounds.lb) and np.all(x <= bounds.ub)
    for each in arguments.get("constraints", []):
        if isinstance(each, LinearConstraint):
            assert np.all(each.A @ x >= each.lb - 1e-12) and np.all(each.A @ x <= each.ub + 1e-12)
        else:
            assert each.fun(x) <= each.ub


@pytest.mark.parametrize("with_hessian", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_grid(name, solver, with_hessian):
    arguments, solution = PROBLEMS[name]
    method, options, budget, error = SOLVERS[solver]
    path, calls = [], []

    def fun(x):
        calls.append(x)
        return arguments["fun"](x)

    changes = {"fun": fun, "hess": arguments["hess"] if with_hessian else None}
    result = minimize(**arguments | changes, method=method, options=options, callback=path.append)
    assert result.success, result.message
    assert result.nit <= budget
    np.testing.assert_allclose(result.x, solution, atol=error)
    assert len(path) == len(result.history) == result.nit + 1
    for x in path + calls:
        assert_feasible(arguments, x)
    values = np.array([record.fun for record in result.history])
    assert np.all(np.diff(values) <= 1e-14 * np.abs(values).max())


@pytest.mark.parametrize("name", ["free", "box", "disc", "linear objective", "lens", "simplex"])
def test_classic_steps_satisfy_proposition_6(name, monkeypatch):
    choose, latest, steps = _classic.choose_direction, [], []

    def spy(gradient, normals, epsilon):
        latest[:] = gradient, choose(gradient, normals, epsilon)
        return latest[1]

    monkeypatch.setattr(_classic, "choose_direction", spy)
    arguments = PROBLEMS[name].arguments
    result = minimize(
        **arguments, method="rosen-classic", callback=lambda x: steps.append([*latest])
    )
    assert result.nit > 0
    for (gradient, (d1, d)), old, new in zip(
        steps[1:], result.history, result.history[1:], strict=False
    ):
        rounding = 1e-14 * np.linalg.norm(gradient) * np.linalg.norm(d)
        assert d1 @ d1 - rounding <= d @ d <= 2 * d1 @ d1 + rounding
        assert gradient @ d >= d1 @ d1 / 2 - rounding
        assert old.fun - new.fun >= new.step_size * d1 @ d1 / 4 - 1e-15 * abs(old.fun)


def test_classic_releases_the_most_negative_multiplier():
    direction = _classic.choose_direction(np.array([1.0, 3.0]), np.eye(2), 0.1)
    np.testing.assert_allclose(direction.projected, [0, 3], atol=1e-15)
    np.testing.assert_allclose(direction.tilted, [1, 3])
    assert _classic.choose_direction(np.array([-1.0, -3.0]), np.eye(2), 0.1) is None


def test_finite_differences_and_hessian_products():
    arguments, solution = PROBLEMS["disc"]
    plain = minimize(
        arguments["fun"], [2, 2], constraints={"type": "ineq", "fun": lambda x: 1 - x @ x}
    )
    products = minimize(**arguments | {"hess": None}, hessp=lambda x, v: 2 * v)
    for result, sign in [(plain, -1), (products, 1)]:
        assert result.success
        np.testing.assert_allclose(result.x, solution, atol=1e-7)
        np.testing.assert_allclose(result.multipliers[0], [4 * sign], rtol=1e-6)
