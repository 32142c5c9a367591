"""The default method's directions are those of the paper that extends Rosen's method."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from mlproj.optimize.descent._step import LocalModel
from mlproj.optimize.problem._canonical import Point
from mlproj.optimize.problem._inputs import read_bounds, read_constraints
from mlproj.optimize.problem._operators import Matrix


@pytest.mark.parametrize("seed", range(10))
def test_in_the_identity_metric_on_a_fixed_face_the_directions_are_the_papers(seed):
    rng, x = np.random.default_rng(seed), np.zeros(7)
    # The origin lies on three spheres, and the gradient presses against all of them.
    centres = rng.normal(size=(3, 7))
    balls = NonlinearConstraint(
        lambda x: x @ x - 2 * centres @ x, -np.inf, 0, jac=lambda x: 2 * (x - centres)
    )
    normals = -centres / np.linalg.norm(centres, axis=1, keepdims=True)
    gradient = rng.normal(size=7) - 20 * normals.sum(axis=0)
    inverse = np.linalg.inv(normals @ normals.T)
    d1 = gradient - normals.T @ inverse @ normals @ gradient
    d2 = normals.T @ inverse @ np.ones(3)

    region, _ = read_constraints(balls, read_bounds(None, 7), x)
    point = Point(x, 1.0, gradient, region.nonlinear.values(x), region.nonlinear.jacobian(x))
    model = LocalModel(region, point, Matrix(np.eye(7), np.eye(7)), None, point)
    tilted, _ = model._tilt()

    np.testing.assert_allclose(-model.projection.step, d1, atol=1e-12)
    alpha = -tilted.step @ d2 / (d2 @ d2)
    assert 1e-6 < alpha <= 0.1 * np.linalg.norm(d1) * (1 + 1e-12)
    np.testing.assert_allclose(-tilted.step, d1 + alpha * d2, atol=1e-12)
    assert gradient @ tilted.step <= -(d1 @ d1) / 2
