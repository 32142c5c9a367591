"""Equilibrate a quadratic program. The factors are powers of two, so scaling adds no rounding."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlproj.optimize._settings import Array
from mlproj.optimize.problem._operators import DenseOrSparse


class Scaling(NamedTuple):
    """The factors that scale a quadratic program, and its constraint `matrix` once scaled.

    The scaled variables are ``x / variables``. The limits of the bounds and then of the linear
    constraints are multiplied by `limits`, and the objective is divided by `objective`.
    """

    variables: Array
    limits: Array
    objective: float
    matrix: DenseOrSparse

    def scale_hessian(self, hessian: DenseOrSparse) -> DenseOrSparse:
        """Return the Hessian of the scaled objective in the scaled variables."""
        return _scale_matrix(hessian, self.variables / self.objective, self.variables)


def _nearest_power_of_two(sizes: Array) -> Array:
    """Round each size to the nearest power of two on a log scale. Zero becomes one."""
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def equilibrate(diagonal: Array, matrix: DenseOrSparse) -> Scaling:
    """Return powers of two that scale a QP's variables, limits and objective, and a scaled matrix.

    `diagonal` is the Hessian's, and `matrix` holds the constraints' rows. The positive diagonal
    entries get a geometric mean near one. Three alternating passes then give each row about unit
    norm, and bring the larger of each variable's diagonal entry and squared column norm near one.
    """
    squares = np.square(matrix) if isinstance(matrix, np.ndarray) else matrix.power(2)
    positive, transposed = diagonal[diagonal > 0], squares.T
    unit = float(_nearest_power_of_two(np.exp(np.log(positive).mean()))) if len(positive) else 1.0
    variables = np.ones(len(diagonal))
    for _ in range(3):
        constraints = 1 / _nearest_power_of_two(np.sqrt(squares @ variables**2))
        largest = np.maximum(diagonal / unit, transposed @ constraints**2)
        variables = 1 / _nearest_power_of_two(np.sqrt(largest))
    constraints = 1 / _nearest_power_of_two(np.sqrt(squares @ variables**2))
    scaled = _scale_matrix(matrix, constraints, variables)
    return Scaling(variables, np.append(1 / variables, constraints), unit, scaled)


def _scale_matrix(matrix: DenseOrSparse, left: Array, right: Array) -> DenseOrSparse:
    """Return ``diag(left) @ matrix @ diag(right)`` as a new matrix, sparse if `matrix` is."""
    if isinstance(matrix, np.ndarray):
        scaled = matrix * right
        scaled *= left[:, None]
        return scaled
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= np.repeat(left, np.diff(scaled.indptr)) * right[scaled.indices]
    return scaled
