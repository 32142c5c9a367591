"""The metric in which steps are projected: the Lagrangian's Hessian, or an estimate of it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf

from mlproj.optimize._problem import Point
from mlproj.optimize._settings import Array

# The least curvature kept in any direction, relative to the Hessian's diagonal.
LEAST_DAMPING = 1e-13


class Metric(Protocol):
    """Supplies the metric at each iterate and learns from each step."""

    def factor(self, point: Point) -> Array:
        """Return the lower Cholesky factor of the metric."""

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        """Take in a step, with the curved rows' multipliers in `weights`."""


def neutral_curvature(point: Point) -> float:
    """The curvature at which a gradient step is as long as the point itself."""
    return float(np.abs(point.gradient).max() / max(1.0, np.abs(point.x).max())) or 1.0


def _cholesky(matrix: Array, diagonal: Array, damping: float) -> Array | None:
    """Factor ``matrix + damping * diag(diagonal)``, unless it is singular to working precision."""
    factor, failed = dpotrf(matrix + np.diag(damping * diagonal), lower=1, clean=1)
    sound = not failed and np.all(np.diag(factor) ** 2 > LEAST_DAMPING / 2 * diagonal)
    return factor if sound else None


def _damped_cholesky(matrix: Array, diagonal: Array, damping: float) -> Array:
    if not np.isfinite(matrix).all():
        raise ValueError("The Hessian is not finite at a feasible point. Check `hess`.")
    while (factor := _cholesky(matrix, diagonal, damping)) is None:
        damping = max(10 * damping, LEAST_DAMPING)
    return factor


class Newton:
    """The exact Hessian, damped where it is singular or its steps prove too long."""

    def __init__(self, hessian: Callable[[Array, Array], Array], n_curved: int):
        self.hessian, self.weights = hessian, np.zeros(n_curved)
        self.damping, self.overshot = 1e-3, False

    def factor(self, point: Point) -> Array:
        matrix = self.hessian(point.x, self.weights)
        diagonal, neutral = np.abs(np.diag(matrix)), neutral_curvature(point)
        if self.overshot:
            return _damped_cholesky(matrix, np.maximum(diagonal, neutral), self.damping)
        diagonal = np.where(diagonal > 0, diagonal, neutral)
        exact = _cholesky(matrix, diagonal, 0.0)
        return _damped_cholesky(matrix, diagonal, self.damping) if exact is None else exact

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        self.weights, self.overshot = weights, step_size < 1e-3
        if step_size == 1:
            self.damping = max(self.damping / 30, 100 * LEAST_DAMPING)
        else:
            self.damping = min(self.damping / step_size, 1.0)


class Secant:
    """BFGS with Powell's damping, which keeps the estimate positive definite."""

    def __init__(self, matrix: Array | None = None):
        self.matrix = matrix
        self.unscaled = matrix is None

    def factor(self, point: Point) -> Array:
        if self.matrix is None:
            self.matrix = neutral_curvature(point) * np.eye(len(point.x))
        diagonal = np.diag(self.matrix)
        diagonal = np.where(diagonal > 0, diagonal, neutral_curvature(point))
        factor = _damped_cholesky(self.matrix, diagonal, 0.0)
        self.matrix = factor @ factor.T
        return factor

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        assert self.matrix is not None
        step = new.x - old.x
        change = new.gradient - old.gradient + weights @ (new.jacobian - old.jacobian)
        image = self.matrix @ step
        measured, expected = step @ change, step @ image
        if not expected > 0:
            return
        if self.unscaled and measured > 0:
            ratio = max(measured / expected, 0.01)
            self.matrix, image, expected = ratio * self.matrix, ratio * image, ratio * expected
        self.unscaled = False
        if measured < 0.2 * expected:
            share = 0.8 * expected / (expected - measured)
            change, measured = share * change + (1 - share) * image, 0.2 * expected
        updated = self.matrix + np.outer(change, change / measured)
        updated -= np.outer(image, image / expected)
        self.matrix = updated if np.isfinite(updated).all() else None
