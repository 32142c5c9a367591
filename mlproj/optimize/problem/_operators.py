"""Matrices in the engine's three representations: dense, sparse, and matrix-free."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mlproj.optimize._settings import FEW_VARIABLES, Array, dense

# A matrix with at most this fraction of non-zeros is faster when stored sparsely.
_MAX_SPARSE_DENSITY = 0.05

DenseOrSparse: TypeAlias = Array | sparse.sparray


class Operator(NamedTuple):
    """A symmetric matrix given by its product with a vector, and its diagonal or an estimate."""

    product: Callable[[Array], Array]
    diagonal: Array


class Matrix(NamedTuple):
    """A positive definite matrix, with its lower Cholesky factor if that has been computed.

    `can_be_damped` says that its maker would rather damp it than have a slow solver cope with it.
    """

    values: DenseOrSparse
    factor: Array | None = None
    can_be_damped: bool = False


Hessian: TypeAlias = DenseOrSparse | Operator


def compact(matrix: DenseOrSparse) -> DenseOrSparse:
    """Return `matrix` as a dense array or in CSR format, whichever is faster to work with.

    Up to FEW_VARIABLES columns it is dense. A wider one is CSR if it is stored sparsely or at most
    5% of its entries are non-zero.
    """
    if matrix.shape[1] <= FEW_VARIABLES:
        return matrix if isinstance(matrix, np.ndarray) else dense(matrix)
    if sparse.issparse(matrix):
        return sparse_copy(matrix)
    is_sparse = np.count_nonzero(matrix) <= _MAX_SPARSE_DENSITY * matrix.size
    return sparse.csr_array(matrix) if is_sparse and matrix.size else matrix


def sparse_copy(matrix: sparse.sparray | sparse.spmatrix) -> sparse.csr_array:
    """Return a CSR copy in floats that shares no memory with `matrix`.

    Many of SciPy's operations sort a matrix's arrays in place, which must not change the user's.
    """
    return sparse.csr_array(matrix.copy(), dtype=float)


def row_norms(matrix: DenseOrSparse) -> Array:
    """Return the Euclidean length of each row of a dense or sparse matrix."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.norm(matrix, axis=1)
    return np.sqrt(matrix.multiply(matrix) @ np.ones(matrix.shape[1]))


def is_finite(matrix: DenseOrSparse) -> bool:
    """Tell whether every entry of a dense or CSR matrix is finite."""
    return bool(np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all())


def diagonal_matrix(diagonal: Array) -> sparse.csr_array:
    """Return ``diag(diagonal)`` in CSR format."""
    size = len(diagonal)
    return sparse.csr_array((diagonal, np.arange(size), np.arange(size + 1)), (size, size))


class LowRankUpdate(Operator):
    """A multiple of the identity, plus a matrix whose range the rows of `terms` span."""

    terms: Array


def add_to_diagonal(matrix: DenseOrSparse, amounts: Array) -> DenseOrSparse:
    """Return ``matrix + diag(amounts)`` as a new matrix, sparse if `matrix` is."""
    if sparse.issparse(matrix):
        return matrix + diagonal_matrix(amounts)
    total = matrix.copy()
    total.flat[:: len(amounts) + 1] += amounts
    return total


def as_operator(matrix: Hessian | Matrix | LinearOperator) -> Operator:
    """Return the product function and the diagonal of a symmetric matrix in any representation.

    If a LinearOperator has no ``diagonal()`` method, every entry of the diagonal is set to an
    estimate of their mean, from Hutchinson's trace estimator with one vector.
    """
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, Matrix):
        return Operator(matrix.values.dot, matrix.values.diagonal())

    def product(vector: Array) -> Array:
        """Return ``matrix @ vector`` as a 1-D array of floats."""
        return np.asarray(matrix @ vector, dtype=float).ravel()

    if hasattr(matrix, "diagonal"):
        return Operator(product, np.asarray(matrix.diagonal(), dtype=float).ravel())
    signs = np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0])
    return Operator(product, np.full(len(signs), signs @ product(signs) / len(signs)))


def add_hessians(terms: list[Hessian], size: int) -> Hessian:
    """Return the sum of (size, size) Hessians: an Operator if any is one, zeros if none given."""
    if not terms:
        return compact(sparse.csr_array((size, size)))
    if not any(isinstance(term, Operator) for term in terms):
        return sum(terms[1:], terms[0])
    operators = [as_operator(term) for term in terms]
    return Operator(
        lambda vector: sum((term.product(vector) for term in operators), np.zeros(size)),
        sum((term.diagonal for term in operators), np.zeros(size)),
    )


def append_variable(hessian: Hessian) -> Hessian:
    """Pad a Hessian with a last row and column of zeros, for a variable that enters linearly."""
    if isinstance(hessian, np.ndarray):
        return np.pad(hessian, (0, 1))
    if not isinstance(hessian, Operator):
        return sparse.csr_array(sparse.block_diag([hessian, sparse.csr_array((1, 1))]))
    product, diagonal = hessian
    return Operator(lambda vector: np.append(product(vector[:-1]), 0.0), np.append(diagonal, 0.0))
