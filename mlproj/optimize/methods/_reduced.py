"""A feasible set as the papers state it: rows ``g(x) <= 0`` and no equalities."""

import numpy as np
from scipy.linalg import null_space

from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._canonical import FeasibleSet, Point
from mlproj.optimize.qp._projection import DEPENDENT


def equality_basis(region: FeasibleSet, scales: Array) -> Array:
    """Span the moves that keep every equality, orthonormally in the variables ``x / scales``."""
    equal, size = region.lower == region.upper, region.size
    free = ~equal[:size]
    rows = (dense(region.matrix)[equal[size:]] * scales)[:, free]
    rows = rows[rows.any(axis=1)]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    span = null_space(rows, DEPENDENT) if len(rows) else np.eye(free.sum())
    basis = np.zeros((size, span.shape[1]))
    basis[free] = scales[free, None] * span
    return basis


class ReducedRows:
    """One row for each finite limit, with gradients in the coordinates of `basis`."""

    def __init__(self, region: FeasibleSet, scales: Array):
        self.region, self.basis = region, equality_basis(region, scales)
        every = np.vstack([np.eye(region.size), dense(region.matrix)])
        reach = np.linalg.norm(every @ self.basis, axis=1)
        # A row that the equalities hold constant can neither block a step nor become strict.
        moves = reach > DEPENDENT * np.linalg.norm(every * scales, axis=1)
        moves &= region.lower < region.upper
        above, below = moves & (region.upper < np.inf), moves & (region.lower > -np.inf)
        self.matrix = np.vstack([every[above], -every[below]])
        self.limits = np.concatenate([region.upper[above], -region.lower[below]])
        self.linear_normals = self.matrix @ self.basis

    def linear_values(self, x: Array) -> Array:
        return self.matrix @ x - self.limits

    def values(self, x: Array, curved: Array) -> Array:
        return np.concatenate([self.linear_values(x), curved - self.region.curved.limits])

    def normals(self, point: Point) -> Array:
        return np.vstack([self.linear_normals, point.jacobian @ self.basis])
