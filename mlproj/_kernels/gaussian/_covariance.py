"""The linear algebra of the two ways covariances are stored.

Inside a fit every component has its own covariance, whatever the structure: a (k, d, d) stack of
matrices, or a (k, d) array of diagonals. scikit-learn's shapes appear only at the estimator.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from mlproj._kernels.native import _compiled as compiled

# Past this ratio of eigenvalues, `eigh` leaves the small ones fewer than about ten digits.
_MAX_PLAIN_CONDITION = 1e6
# LAPACK factors larger matrices faster than the compiled loops do.
_MAX_COMPILED_SIZE = 32


class SingularCovarianceError(ValueError):
    """A covariance has no inverse, so the likelihood is not defined."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "A component's covariance is singular: it has collapsed onto too few distinct rows, or "
            "the columns are collinear. Use reg_covar='auto' or a larger number, fewer components, "
            "or a VarianceBounds(lower=...) or EigenvalueRatio constraint."
        )


def is_diagonal(stack: np.ndarray) -> bool:
    """Tell whether covariances are stored as (k, d) diagonals rather than (k, d, d) matrices."""
    return stack.ndim == 2


def diagonals(stack: np.ndarray) -> np.ndarray:
    """Return a (k, d) view of the covariances' diagonals, which is not for writing to."""
    return stack if is_diagonal(stack) else stack.diagonal(0, 1, 2)


def as_matrices(stack: np.ndarray) -> np.ndarray:
    """Return the covariances as (k, d, d) matrices, however they are stored."""
    return stack[:, :, None] * np.eye(stack.shape[1]) if is_diagonal(stack) else stack


def select(stack: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return each of the (k, d, d) or (k, d) covariances restricted to these feature indices."""
    return stack[:, features] if is_diagonal(stack) else stack[:, features][:, :, features]


def exceed(stack: np.ndarray, bounds: np.ndarray | float) -> np.ndarray:
    """Mark the k covariances C for which ``C - diag(bounds)`` is positive definite.

    ``bounds`` is broadcast to (k, d). This is far cheaper than finding the least eigenvalues.
    """
    if is_diagonal(stack):
        return np.asarray((stack > bounds).all(axis=1))
    if _is_compiled(stack):
        shifts = np.negative(bounds, out=np.empty(stack.shape[:2]))
        return compiled.factorise(stack, shifts, inverts=False)[0]
    roots = (lapack.dpotrf(x, lower=True) for x in add_to_diagonals(stack, -bounds))
    return np.array([not status and root.trace() >= 0 for root, status in roots])


def _is_compiled(stack: np.ndarray) -> bool:
    """Tell whether the C extension is in use, and faster than LAPACK for these matrices."""
    return stack.shape[1] <= _MAX_COMPILED_SIZE and compiled.takes(None)


def average(stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the k covariances. The weights need not sum to one."""
    return (weights / weights.sum() @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:])


def add_to_diagonals(stack: np.ndarray, amounts: np.ndarray | float) -> np.ndarray:
    """Return a copy of the covariances, with ``amounts``, broadcast to (k, d), on the diagonals."""
    if is_diagonal(stack):
        return stack + amounts
    total, (k, d) = stack.copy(order="C"), stack.shape[:2]
    total.reshape(k, d * d)[:, :: d + 1] += amounts
    return total


def outer_products(vectors: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Return v v' for each of the (k, d) vectors, or only its diagonal if ``like`` is 2-D."""
    return vectors**2 if is_diagonal(like) else vectors[:, :, None] * vectors[:, None, :]


def relative_eigenvalues(stack: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the (k, d) eigenvalues of each ``covariance / outer(units, units)``.

    ``units`` is a scale for each feature, of shape (d,) or (k, d).
    """
    scaled = stack / outer_products(np.atleast_2d(units), stack)
    return scaled if is_diagonal(stack) else np.linalg.eigvalsh(scaled)


def precision_factors(covariances: np.ndarray) -> np.ndarray:
    """Return upper triangular factors U such that U U' is each covariance's inverse.

    Diagonal (k, d) covariances give ``1 / sqrt(covariances)``. One that is not positive definite
    raises SingularCovarianceError.
    """
    if not is_diagonal(covariances) and _is_compiled(covariances):
        are_definite, factors = compiled.factorise(covariances, None, inverts=True)
        if not are_definite.all():
            raise SingularCovarianceError
        return factors
    if not np.all(diagonals(covariances) > 0):
        raise SingularCovarianceError
    if is_diagonal(covariances):
        return 1 / np.sqrt(covariances)
    try:
        roots = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        raise SingularCovarianceError from None
    return np.array([lapack.dtrtri(root, lower=True)[0].T for root in roots])


def squares(factors: np.ndarray) -> np.ndarray:
    """Return ``U @ U.T`` for each of k matrices U, or the squares of k diagonals."""
    return factors**2 if is_diagonal(factors) else factors @ factors.transpose(0, 2, 1)


def invert(stack: np.ndarray) -> np.ndarray:
    """Return each covariance's inverse, or raise SingularCovarianceError."""
    return squares(precision_factors(stack))


def decompose(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return k covariances' (k, d) eigenvalues and their (k, d, d) eigenvectors, as columns.

    Diagonals are their own eigenvalues, and have None for eigenvectors.
    """
    if is_diagonal(stack):
        return stack, None
    values, axes = np.linalg.eigh(stack)
    for component in np.flatnonzero(values[:, 0] < values[:, -1] / _MAX_PLAIN_CONDITION):
        values[component], axes[component] = _decompose_graded(stack[component])
    return values, axes


def compose(values: np.ndarray, axes: np.ndarray | None) -> np.ndarray:
    """Return k covariances from (k, d) eigenvalues and the eigenvectors in the columns of ``axes``.

    All components may share the axes. With None, ``values`` are returned as diagonal covariances.
    """
    return values if axes is None else squares(axes * np.sqrt(values)[:, None, :])


def _decompose_graded(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a badly scaled PSD matrix's eigenvalues, ascending, and its eigenvectors.

    They come from LAPACK's Jacobi SVD of a square root (Drmač and Veselić). The scaling of the
    root's columns does not harm that, so even the small eigenvalues are accurate.
    """
    units = np.sqrt(np.maximum(np.diag(matrix), 0))
    units[units == 0] = 1
    values, axes = np.linalg.eigh(matrix / np.outer(units, units))
    root = np.sqrt(np.maximum(values, 0))[:, None] * axes.T * units
    singular, _, axes, work, _, _ = lapack.dgejsv(root, joba=0, jobu=0, jobv=0)
    return (singular[::-1] * (work[0] / work[1])) ** 2, axes[:, ::-1]
