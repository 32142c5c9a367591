"""Rosen's projection for many variables, from Hessian-vector products alone."""

from typing import Any

import numpy as np

from mlproj.optimize._conjugate import minimize_quadratic
from mlproj.optimize._faces import Polyhedron
from mlproj.optimize._operators import Operator
from mlproj.optimize._projection import NoProjection, Projection
from mlproj.optimize._result import Status
from mlproj.optimize._settings import Array

# A Newton step is only as good as its model, so a solve may leave this relative error.
FORCING = 0.1


class WideProjector:
    """Does the work of Projector by the conjugate-gradient method, with no n x n array."""

    def __init__(self, metric: Operator, gradient: Array, matrix: Any):
        self.metric, self.gradient, self.matrix = metric, gradient, matrix
        self.diagonal = metric.diagonal
        self.lengths = np.sqrt(np.append(1 / self.diagonal, matrix**2 @ (1 / self.diagonal)))
        self.step = np.zeros(len(gradient))

    def length(self, step: Array) -> float:
        return float(np.sqrt(max(float(step @ self.metric.product(step)), 0.0)))

    def stationarity(self, imbalance: Array, step: Array) -> float:
        """The step accounts for most of the imbalance; the diagonal prices what it leaves."""
        image = self.metric.product(step)
        return float(abs(step @ image) + np.sum((imbalance + image) ** 2 / self.diagonal))

    def project(self, lower: Array, upper: Array) -> Projection:
        region = Polyhedron(self.matrix, lower, upper)
        run = minimize_quadratic(*self.metric, self.gradient, region, self.step, FORCING)
        if run.status in (Status.UNBOUNDED, Status.NOT_CONVEX):
            raise NoProjection
        self.step, sides = run.x, region.bound_sides(run.x)
        held = np.flatnonzero(sides)
        face = dict(zip(held.tolist(), sides[held].tolist(), strict=True))
        return Projection(run.x, run.multipliers, face)
