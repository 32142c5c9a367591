"""Symmetric matrices: dense, sparse, or used through their products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mlproj.optimize._settings import FEW_VARIABLES, Array, dense

# A matrix with no more than this share of non-zeros is faster when stored sparsely.
_SPARSE_SHARE = 0.05


class Operator(NamedTuple):
    """A matrix's product with a vector, and its diagonal or an estimate of that."""

    product: Callable[[Array], Array]
    diagonal: Array


class Matrix(NamedTuple):
    """A positive definite matrix, dense or sparse, with its lower Cholesky factor if at hand."""

    values: Any
    factor: Array | None = None


# A sparse matrix, which has no types, passes as either.
Hessian = Array | Operator


def compact(matrix: Any) -> Any:
    """Store a matrix in the way that its size and its share of non-zeros call for."""
    if matrix.shape[1] <= FEW_VARIABLES:
        return matrix if isinstance(matrix, np.ndarray) else dense(matrix)
    if sparse.issparse(matrix):
        return sparse_copy(matrix)
    is_sparse = np.count_nonzero(matrix) <= _SPARSE_SHARE * matrix.size
    return sparse.csr_array(matrix) if is_sparse and matrix.size else matrix


def sparse_copy(matrix: Any) -> sparse.csr_array:
    """Copy before converting, as many of SciPy's operations sort a matrix's arrays in place."""
    return sparse.csr_array(matrix.copy(), dtype=float)


def diagonal_matrix(diagonal: Array) -> sparse.csr_array:
    size = len(diagonal)
    return sparse.csr_array((diagonal, np.arange(size), np.arange(size + 1)), (size, size))


def add_to_diagonal(matrix: Any, amounts: Array) -> Any:
    if sparse.issparse(matrix):
        return matrix + diagonal_matrix(amounts)
    total = matrix.copy()
    total.flat[:: len(amounts) + 1] += amounts
    return total


def as_operator(matrix: Any) -> Operator:
    """Wrap an array, a sparse matrix or a LinearOperator, which may offer ``diagonal()``."""
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, Matrix):
        return Operator(matrix.values.dot, matrix.values.diagonal())

    def product(vector: Array) -> Array:
        return np.asarray(matrix @ vector, dtype=float).ravel()

    if hasattr(matrix, "diagonal"):
        return Operator(product, np.asarray(matrix.diagonal(), dtype=float).ravel())
    # Random signs give the mean of the diagonal in expectation.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0])
    return Operator(product, np.full(len(signs), signs @ product(signs) / len(signs)))


def add_hessians(terms: list[Hessian], size: int) -> Hessian:
    """Sum as a matrix if every term is one, and otherwise as an operator."""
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
    """Extend a Hessian by a last variable that has no curvature."""
    if isinstance(hessian, np.ndarray):
        return np.pad(hessian, (0, 1))
    if not isinstance(hessian, Operator):
        return sparse.csr_array(sparse.block_diag([hessian, sparse.csr_array((1, 1))]))
    product, diagonal = hessian
    return Operator(lambda vector: np.append(product(vector[:-1]), 0.0), np.append(diagonal, 0.0))
