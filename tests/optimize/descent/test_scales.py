"""Finite differences at any scale, and minima that are zero by cancellation."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds

from mlproj.optimize import minimize
from mlproj.optimize.problem._differences import differentiate

# Each is least where every entry is 1.
SHAPES = {
    "quadratic": lambda u: np.sum((u - 1) ** 2) + (u.sum() - len(u)) ** 2,
    "logarithm": lambda u: np.sum(u - np.log(u)),
    "hyperbola": lambda u: np.sum(np.sqrt(1 + (u - 1) ** 2)),
}
SCALES = [(1e11, 2e11), (1e-6, 2e-6), (1e-6, 1e6)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scales", [*SCALES, (1e11, 1e-6)])
@pytest.mark.parametrize(("constant", "accuracy"), [(0, 1e-5), (1e8, 2e-3)])
def test_answers_at_any_scale(shape, scales, constant, accuracy):
    for start in (np.ones(2), 3 * np.array(scales)):
        result = minimize(lambda x: constant + SHAPES[shape](x / scales), start, bounds=Bounds(0))
        assert result.success and len(result.history) == result.nit + 1
        np.testing.assert_allclose(result.x / scales, 1, atol=accuracy)


@pytest.mark.parametrize("scales", SCALES)
@pytest.mark.parametrize("constant", [0, 1e6])
@pytest.mark.parametrize("exact", [False, True])
def test_constraints_at_any_scale(scales, constant, exact):
    row = {
        "type": "ineq",
        "fun": lambda x: constant + 2 * np.e - (constant + np.exp(x / scales).sum()),
    }
    jac = (lambda x: -1 / np.array(scales)) if exact else None
    result = minimize(lambda x: -np.sum(x / scales), [0, 0], jac=jac, constraints=row)
    assert result.success
    np.testing.assert_allclose(result.x / scales, 1, atol=1e-4)


def test_each_output_gets_its_own_width():
    def outputs(x):
        return np.array([np.exp(1e7 * x[0]), 1 + x[0] / 1e12, max(x[0] - 1, 0) ** 2 + 5])

    with np.errstate(all="ignore"):
        slopes = differentiate(outputs, np.zeros(1), [-np.inf], [np.inf]).slope
    np.testing.assert_allclose(slopes[:, 0], [1e7, 1e-12, 0], rtol=1e-6)


def test_a_far_probe_may_leave_the_domain():
    result = minimize(lambda x: (x[0] - 2) ** 2 + 0 * math.log(x[1]), [0, 1])
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_noise_is_no_false_success(seed):
    target = np.random.default_rng(seed).normal(size=3)
    result = minimize(lambda x: np.sum((x - target) ** 2 + 1e-4 * np.sin(1e9 * x)), np.zeros(3))
    assert not result.success or np.abs(result.x - target).max() < 0.03


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("kind", ["log cosh", "expanded square"])
def test_a_minimum_of_zero_is_a_success(kind, exact, seed):
    rng = np.random.default_rng(seed)
    A, target = rng.normal(size=(30, 4)), rng.normal(size=4)
    H = 100 * A.T @ A
    fun, jac = {
        "log cosh": (
            lambda x: np.log(np.cosh(A @ (x - target))).sum(),
            lambda x: np.tanh(A @ (x - target)) @ A,
        ),
        "expanded square": (
            lambda x: x @ H @ x - 2 * target @ H @ x + target @ H @ target,
            lambda x: 2 * H @ x - 2 * H @ target,
        ),
    }[kind]
    first = minimize(fun, np.zeros(4), jac=jac if exact else None)
    for result in (first, minimize(fun, first.x, jac=jac if exact else None)):
        assert result.success
        np.testing.assert_allclose(result.x, target, atol=1e-6)
    assert not minimize(fun, np.zeros(4), jac=lambda x: jac(x + 0.01)).success


def test_a_minimum_of_zero_by_cancellation_in_the_constraints():
    def slack(x):
        a, b, level = x
        return level - np.array(
            [2 * a**2 + 2 * b**2 - a - 1, (a**2 + b**2 - 1) / 100, 1e5 * (a - 2) ** 2 + b**2 - 1e5]
        )

    result = minimize(lambda x: x[2], [0.9, 0.1, 0], constraints={"type": "ineq", "fun": slack})
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=1e-5)


@pytest.mark.parametrize("seed", range(1, 10))
def test_rescaling_finds_the_variables_that_bfgs_overlooked(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    units, target = 10 ** rng.uniform(-7, 7, n), rng.uniform(1, 3, n)
    result = minimize(
        lambda x: np.sum((x / units - target) ** 2) + 1,
        units * rng.uniform(0.2, 5, n),
        jac=lambda x: 2 * (x / units - target) / units,
    )
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("seed", [3, 21, 24, 36])
def test_finite_differences_of_single_precision_values_reach_a_success(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    target, weights = rng.normal(size=n), 10 ** rng.uniform(-1, 1, n)
    result = minimize(lambda x: float(np.float32(weights @ np.cosh(x - target))), np.zeros(n))
    assert result.success and np.abs(result.x - target).max() < 0.01
