"""The extended Rosen method as published, in the Euclidean metric."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mlproj._tolerances import EPSILON
from mlproj.optimize._settings import Array
from mlproj.optimize.descent._step import LocalModel, TrialStep, evaluate
from mlproj.optimize.methods._reduced import ReducedRows
from mlproj.optimize.methods._wolfe import nearest_point
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction
from mlproj.optimize.qp._projection import DEPENDENT


class Direction(NamedTuple):
    """The paper's d1 and d. The step goes against them."""

    projected: Array
    tilted: Array


def _split(gradient: Array, normals: Array) -> tuple[Array, Array, Array]:
    """Return the projected gradient d1, the outward direction d2 and the multipliers u."""
    if not len(normals):
        return gradient, np.zeros_like(gradient), np.empty(0)
    q, r = np.linalg.qr(normals.T)
    projected = gradient - q @ (gradient @ q)
    outward = q @ solve_triangular(r, np.ones(len(r)), trans="T")
    return projected - q @ (projected @ q), outward, -solve_triangular(r, gradient @ q)


def choose_direction(gradient: Array, normals: Array, epsilon: float) -> Direction | None:
    """Return the direction given the ε-active rows' gradients, or None at an ε-KKT point."""
    units = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    if len(normals) and np.linalg.matrix_rank(units, DEPENDENT) < len(normals):
        # The paper assumes this case away. The hull's nearest point has a positive product
        # with every gradient, and if it is zero then no feasible direction descends.
        nearest = nearest_point(np.vstack([gradient, np.linalg.norm(gradient) * units]))
        return Direction(nearest.x, nearest.x) if nearest.fun > epsilon else None

    projected, outward, multipliers = _split(gradient, normals)
    caps = [1.0]
    if np.linalg.norm(projected) <= epsilon:
        if multipliers.min(initial=0.0) >= 0:
            return None
        index = np.argmin(multipliers)
        released = normals[index]
        projected, outward, _ = _split(gradient, np.delete(normals, index, axis=0))
        if released @ outward < 0:
            caps.append(-(released @ projected) / (2 * released @ outward))
    if outward.any():
        caps.append(float(np.linalg.norm(projected) / np.linalg.norm(outward)))
    if gradient @ outward < 0:
        caps.append(-(projected @ projected) / (2 * gradient @ outward))
    return Direction(projected, projected + min(caps) * outward)


class ClassicRosen:
    """Takes the paper's steps, halving ε each time it reaches an ε-KKT point."""

    def __init__(self, objective: SmoothFunction, region: FeasibleSet, epsilon: float = 0.1):
        self.objective, self.region, self.epsilon = objective, region, epsilon
        self.rows = ReducedRows(region, np.ones(region.size))

    def __call__(self, model: LocalModel) -> TrialStep | None:
        point, basis = model.point, self.rows.basis
        values, normals = self.rows.values(point.x, point.curved), self.rows.normals(point)
        while self.epsilon > EPSILON**2:
            active = normals[values >= -self.epsilon]
            direction = choose_direction(point.gradient @ basis, active, self.epsilon)
            if direction and (step := self._search(point, basis @ direction.tilted)):
                return step
            self.epsilon /= 2
        return None

    def _search(self, point: Point, direction: Array) -> TrialStep | None:
        """Halve until every row is strictly satisfied and half of the linear gain is real."""
        slope, size = float(point.gradient @ direction), 1.0
        while size * slope > EPSILON * abs(point.fun) / 4:
            x = point.x - size * direction
            if np.array_equal(x, point.x):
                break
            inside = np.all(self.rows.linear_values(x) < 0)
            if inside and np.all(self.region.curved.values(x) < self.region.curved.limits):
                ceiling = point.fun - size * slope / 2
                if reached := evaluate(self.objective, self.region, x, ceiling):
                    return TrialStep(reached, size)
            size /= 2
        return None
