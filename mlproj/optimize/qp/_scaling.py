"""Scale a quadratic program by powers of two, so a point on a scaled bound is on the true one."""

from typing import Any

import numpy as np
from scipy import sparse

from mlproj.optimize._settings import Array


def _power_of_two(sizes: Any) -> Any:
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def equilibrate(diagonal: Array, matrix: Any) -> tuple[Array, Array, float]:
    """Return factors for the columns and rows, and a divisor for the objective with this diagonal.

    They give each row unit length, and each column unit length or unit curvature.
    """
    squares = matrix.power(2) if sparse.issparse(matrix) else np.square(matrix)
    positive, transposed = diagonal[diagonal > 0], squares.T
    unit = float(_power_of_two(np.exp(np.log(positive).mean()))) if len(positive) else 1.0
    columns = np.ones(len(diagonal))
    for _ in range(3):
        rows = 1 / _power_of_two(np.sqrt(squares @ columns**2))
        columns = 1 / _power_of_two(np.sqrt(np.maximum(diagonal / unit, transposed @ rows**2)))
    return columns, 1 / _power_of_two(np.sqrt(squares @ columns**2)), unit


def scale_matrix(matrix: Any, rows: Array, columns: Array) -> Any:
    if not sparse.issparse(matrix):
        scaled = matrix * columns
        scaled *= rows[:, None]
        return scaled
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= np.repeat(rows, np.diff(scaled.indptr)) * columns[scaled.indices]
    return scaled
