import cvxpy as cp
import numpy as np
import pytest

from mlproj.optimize import nearest_point


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1, 1e12, 1e200])
def test_triangle_at_any_scale(scale):
    result = nearest_point(scale * np.array([[0, 2], [3, 0], [-2, 1]]))
    assert result.success
    np.testing.assert_allclose(result.x / scale, [3 / 26, 15 / 26], rtol=1e-13)
    np.testing.assert_allclose(result.weights, [0, 11 / 26, 15 / 26], atol=1e-14)


def test_points_of_very_different_lengths():
    result = nearest_point([[1, 1], [-1e11, 1]])
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-14)
    assert result.weights[1] == pytest.approx(1e-11, rel=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 12)
    points = rng.integers(-3, 4, size=(rng.integers(1, 60), size)).astype(float)
    target = rng.normal(size=size) * rng.choice([0.1, 5])
    weights = cp.Variable(len(points), nonneg=True)
    reference = cp.Problem(cp.Minimize(cp.norm(weights @ points - target)), [cp.sum(weights) == 1])
    result = nearest_point(points, target)
    assert result.success and result.gap < 1e-10
    assert result.fun == pytest.approx(reference.solve(solver="CLARABEL"), abs=1e-6)
    assert result.weights.min() >= 0 and result.weights.sum() == pytest.approx(1, abs=1e-14)
    np.testing.assert_allclose(result.weights @ points, result.x, atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_known_answer_when_scales_differ_by_many_orders(seed):
    rng = np.random.default_rng(seed)
    # Points on the plane x0 = 1 surround its foot, and the others lie beyond that plane.
    around = np.vstack([np.eye(5), -np.eye(5), rng.normal(size=(30, 5))])
    around *= 10 ** rng.uniform(-3, 9, size=(40, 1))
    heights = np.append(np.ones(10), 1 + rng.random(30))
    result = nearest_point(np.column_stack([heights, around]))
    assert result.success
    np.testing.assert_allclose(result.x, np.eye(6)[0], atol=1e-6)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="one point a row"):
        nearest_point([1.0, 2.0])
    with pytest.raises(ValueError, match="target must be 2"):
        nearest_point([[1.0, 2.0]], [0.0])
