"""Symmetric matrices used through their products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlproj.optimize._settings import FEW_VARIABLES, Array


class Operator(NamedTuple):
    """A matrix's product with a vector, and its diagonal or an estimate of that."""

    product: Callable[[Array], Array]
    diagonal: Array


Hessian = Array | Operator


def as_operator(matrix: Any) -> Operator:
    """Wrap an array, a sparse matrix or a LinearOperator, which may offer ``diagonal()``."""
    if isinstance(matrix, Operator):
        return matrix

    def product(vector: Array) -> Array:
        return np.asarray(matrix @ vector, dtype=float).ravel()

    if hasattr(matrix, "diagonal"):
        return Operator(product, np.asarray(matrix.diagonal(), dtype=float).ravel())
    # Random signs give the mean of the diagonal in expectation.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0])
    return Operator(product, np.full(len(signs), signs @ product(signs) / len(signs)))


def add_hessians(terms: list[Hessian], size: int) -> Hessian:
    """Sum as an array if every term is one, and otherwise as an operator."""
    arrays = [term for term in terms if not isinstance(term, Operator)]
    if len(arrays) == len(terms) and (terms or size <= FEW_VARIABLES):
        return sum(arrays, np.zeros((size, size)))
    operators = [as_operator(term) for term in terms]
    return Operator(
        lambda vector: sum((term.product(vector) for term in operators), np.zeros(size)),
        sum((term.diagonal for term in operators), np.zeros(size)),
    )


def append_variable(hessian: Hessian) -> Hessian:
    """Extend a Hessian by a last variable that has no curvature."""
    if not isinstance(hessian, Operator):
        return np.pad(hessian, (0, 1))
    product, diagonal = hessian
    return Operator(lambda vector: np.append(product(vector[:-1]), 0.0), np.append(diagonal, 0.0))
