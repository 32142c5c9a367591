"""Curvature along directions in which nearly dependent columns cancel.

A Hessian that is summed as a matrix squares the columns' condition number, so a column that
departs from the others by 1e-8 of its size is lost in rounding. A Hessian-vector product first
forms each row's score along the vector, where the cancellation happens at full precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpstrf, dtrtrs

from mlproj._rows import Floats
from mlproj._tolerances import RANK_TOL

# A variable whose Cholesky pivot is under this share of its diagonal is replaced by its residual.
_SMALL_PIVOT = 1e-7
# The residuals can depend on each other in turn. Each round gains at least three digits.
_REPLACEMENT_ROUNDS = 4


class FactoredHessian(NamedTuple):
    """A basis in which a Hessian is well conditioned, and its Cholesky factor there.

    ``basis`` is the identity but for the columns ``residuals``, which have little curvature, and
    ``flat``, which have none. ``factor`` is that of all columns but the flat ones, in the order
    ``kept``.
    """

    basis: Floats
    kept: NDArray[np.intp]
    residuals: NDArray[np.intp]
    flat: NDArray[np.intp]
    factor: Floats

    def whiten(self, gradients: Floats) -> Floats:
        """Map gradients (last axis) so that ``whiten(g) @ whiten(h) == g @ inv(Hessian) @ h``.

        Directions without curvature are left out.
        """
        in_basis = (gradients @ self.basis)[..., self.kept]
        return _solve_triangular(self.factor, in_basis.T).T

    def newton_step(self, gradient: Floats) -> Floats:
        """Return ``-inv(Hessian) @ gradient``, with no move along directions without curvature."""
        return -self.basis[:, self.kept] @ _solve_triangular(
            self.factor, self.whiten(gradient), trans=1
        )


def _solve_triangular(factor: Floats, right: Floats, trans: int = 0) -> Floats:
    """Solve ``L @ x = right`` for the lower triangular ``factor``, or with L' if ``trans`` is 1."""
    return dtrtrs(factor, right, lower=1, trans=trans)[0] if factor.size and right.size else right


def factor_hessian(
    hessian: Floats, product: Callable[[Floats], Floats], sizes: Floats
) -> FactoredHessian:
    """Factor a nearly singular Hessian accurately, by pivoted Cholesky and a change of basis.

    Each variable with a small pivot is replaced by its residual: the direction that is left after
    regressing it on the others. The curvature along that is measured anew by ``product``, the
    Hessian-vector product. ``sizes`` is the magnitude of each variable's column over its spread, to
    which its rounding error is relative.
    """
    hessian, basis = hessian.copy(), np.eye(len(hessian))
    # An extreme row can add any amount to the diagonal, and says nothing of the other rows.
    noise = RANK_TOL * sizes * np.sqrt(np.clip(hessian.diagonal(), 0.0, 1.0))
    curved, replaced = hessian.diagonal() > 0, np.zeros(len(hessian), dtype=bool)
    kept, factor = np.arange(0), np.empty((0, 0))
    for remaining in range(_REPLACEMENT_ROUNDS, -1, -1):
        if not len(order := np.flatnonzero(curved)):
            break
        units = np.sqrt(hessian.diagonal()[order])
        scaled = hessian[order][:, order] / units / units[:, np.newaxis]
        root, pivots, rank, _ = dpstrf(scaled, tol=_SMALL_PIVOT if remaining else -1.0, lower=1)
        order, root = order[pivots - 1], np.tril(root[:, :rank]) * units[pivots - 1, np.newaxis]
        kept, dependent, factor = order[:rank], order[rank:], root[:rank]
        if not len(dependent) or not remaining:
            curved[dependent] = False
            break
        basis[:, dependent] -= basis[:, kept] @ _solve_triangular(factor, root[rank:].T, trans=1)
        hessian[dependent] = np.array([product(column) for column in basis.T[dependent]]) @ basis
        hessian[:, dependent] = hessian[dependent].T
        replaced[dependent] = True
        curved[dependent] = hessian.diagonal()[dependent] > (noise @ abs(basis[:, dependent])) ** 2
    # At unit curvature, a residual's variable is of the same size as the others.
    residuals, stretch = np.flatnonzero(replaced & curved), np.ones(len(hessian))
    stretch[residuals] = np.maximum(hessian.diagonal()[residuals] ** -0.5, 1.0)
    factor = factor * stretch[kept, np.newaxis]
    return FactoredHessian(basis * stretch, kept, residuals, np.flatnonzero(~curved), factor)
