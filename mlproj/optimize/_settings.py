"""The array type, tolerances and size limits that the engine's parts share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mlproj._tolerances import ROUNDING

Array = NDArray[Any]

# The KKT residual to reach. Its square, the relative gap, is then about machine precision.
DEFAULT_TOL = 1e-8
# The projected gradient that counts as zero, relative to the gradient's terms.
GRADIENT_TOL = 1e-11
# Up to this many variables, sparse and matrix-free input is faster as a dense array.
FEW_VARIABLES = 200
# Beyond this many, the engine makes no n x n array of its own.
MANY_VARIABLES = 1500


def constraint_rounding(magnitudes: Array | sparse.sparray, sizes: Array) -> Array:
    """Bound the rounding error of each entry of ``(x, A @ x)``: the bounds, then the constraints.

    `magnitudes` is ``abs(A)`` and `sizes` is ``abs(x)``.
    """
    return ROUNDING * np.concatenate([sizes, magnitudes @ sizes])


def dense(matrix: ArrayLike | sparse.sparray | LinearOperator) -> Array:
    """Copy an array, a sparse matrix or a LinearOperator into an array of floats."""
    if isinstance(matrix, LinearOperator):
        matrix = matrix @ np.eye(matrix.shape[1])
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
