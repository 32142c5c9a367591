"""The extension of Rosen's gradient projection (1960) to nonlinear constraints, as published.

It minimises a convex f subject to convex ``g(x) <= 0``, from a feasible point and in the Euclidean
metric. With N the gradients of the ε-active constraints, those with ``g(x) >= -ε``:

    d1 = (I - N.T @ inv(N @ N.T) @ N) @ ∇f    the projected gradient
    d2 = N.T @ inv(N @ N.T) @ 1               an outward direction, orthogonal to d1
    x <- x - t * (d1 + α * d2)

The paper assumes independent active gradients and no equalities. Here equalities are eliminated,
and dependent gradients get a direction from `nearest_point`. See docs/rosen-classic.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mlproj._tolerances import EPSILON, RANK_TOL, TINY
from mlproj.optimize._settings import Array
from mlproj.optimize.descent._step import LocalModel, TrialStep, evaluate
from mlproj.optimize.methods._reduced import ReducedInequalities
from mlproj.optimize.methods._wolfe import nearest_point
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction


class Direction(NamedTuple):
    """The projected gradient d1, and ``d = d1 + α * d2``. The step is along -d."""

    projected: Array
    tilted: Array


def _split_gradient(gradient: Array, normals: Array) -> tuple[Array, Array, Array]:
    """Split `gradient` with respect to N, the independent active constraint gradients `normals`.

    Return its projection d1 onto the null space of N, the shortest d2 with ``N @ d2 = 1``, and the
    multipliers u with ``gradient + u @ N = d1``.
    """
    if not len(normals):
        return gradient, np.zeros_like(gradient), np.empty(0)
    q, r = np.linalg.qr(normals.T)
    projected = gradient - q @ (gradient @ q)
    outward = q @ solve_triangular(r, np.ones(len(r)), trans="T")
    return projected - q @ (projected @ q), outward, -solve_triangular(r, gradient @ q)


def choose_direction(gradient: Array, normals: Array, epsilon: float) -> Direction | None:
    """Return the objective's projected `gradient` and an ascent direction tilted outward from it.

    The rows of `normals` are the gradients of the constraints within `epsilon` of their limits. A
    step against the tilted direction enters the feasible set and keeps half of the descent. If the
    projection's norm is at most `epsilon`, the constraint with the most negative multiplier is
    released first, and the result is None if there is none. With dependent normals, both are the
    least-norm point of all the gradients' convex hull, or None if it is within `epsilon` of zero.
    """
    units = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
    if len(normals) and np.linalg.matrix_rank(units, RANK_TOL) < len(normals):
        # The least-norm point of the gradients' convex hull has a positive product with each of
        # them. If it is zero, no direction both descends and enters the feasible set.
        nearest = nearest_point(np.vstack([gradient, np.linalg.norm(gradient) * units]))
        return Direction(nearest.x, nearest.x) if nearest.fun > epsilon else None

    projected, outward, multipliers = _split_gradient(gradient, normals)
    alpha_limits = [1.0]
    if np.linalg.norm(projected) <= epsilon:
        if multipliers.min(initial=0.0) >= 0:
            return None
        index = np.argmin(multipliers)
        released = normals[index]
        projected, outward, _ = _split_gradient(gradient, np.delete(normals, index, axis=0))
        if released @ outward < 0:
            alpha_limits.append(-(released @ projected) / (2 * released @ outward))
    if outward.any():
        alpha_limits.append(float(np.linalg.norm(projected) / np.linalg.norm(outward)))
    if gradient @ outward < 0:
        alpha_limits.append(-(projected @ projected) / (2 * gradient @ outward))
    return Direction(projected, projected + min(alpha_limits) * outward)


class ClassicRosen:
    """The step rule of ``method="rosen-classic"``. Its ε only ever decreases."""

    def __init__(self, objective: SmoothFunction, region: FeasibleSet, epsilon: float = 0.1):
        """Prepare to minimise `objective` over `region` by Rosen's method in the Euclidean norm.

        At first, a constraint within `epsilon` of its limit counts as active.
        """
        self.objective, self.region, self.epsilon = objective, region, epsilon
        self.inequalities = ReducedInequalities(region, np.ones(region.size))

    def __call__(self, model: LocalModel) -> TrialStep | None:
        """Take one Rosen step from ``model.point``, and return the new iterate and the step size.

        ε, the slack within which a constraint is active, is halved whenever the KKT conditions hold
        to within ε or the line search fails. Return None once ε is negligible.
        """
        point, basis = model.point, self.inequalities.basis
        values, normals = self.inequalities.values(point), self.inequalities.normals(point)
        while self.epsilon > EPSILON**2:
            active = normals[values >= -self.epsilon]
            direction = choose_direction(point.gradient @ basis, active, self.epsilon)
            if direction and (step := self._line_search(point, basis @ direction.tilted)):
                return step
            self.epsilon /= 2
        return None

    def _line_search(self, point: Point, direction: Array) -> TrialStep | None:
        """Backtrack from `point` along ``-direction``, halving the step size t from one.

        Return the first trial, with its t, that satisfies every inequality strictly and lowers the
        objective by ``t * gradient @ direction / 2``, or None once that is lost in rounding.
        """
        slope, size = float(point.gradient @ direction), 1.0
        while size * slope > EPSILON * abs(point.fun) / 4:
            x = point.x - size * direction
            if np.array_equal(x, point.x):
                break
            inside = np.all(self.inequalities.linear_values(x) < 0)
            if inside and np.all(self.region.nonlinear.values(x) < self.region.nonlinear.limits):
                ceiling = point.fun - size * slope / 2
                if reached := evaluate(self.objective, self.region, x, ceiling):
                    return TrialStep(reached, size)
            size /= 2
        return None
