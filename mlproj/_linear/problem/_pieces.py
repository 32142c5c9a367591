"""The engine's variables: pieces of coefficients on which every absolute value is linear."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mlproj._rows import Floats
from mlproj.optimize import Hessian, Operator

# The curvature lent to a spare piece, relative to its entry's: on a bound, and between bounds.
_RESTING, _LEAVING = 1e-3, 1e-6
# Rounding must not decide whether a piece rests, or the same rows could take two paths.
_NO_ROOM = 1e-12


class Products(LinearOperator):
    """An Operator in the form that the engine's public entry takes."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(np.float64, (len(operator.diagonal),) * 2)
        self.operator = operator

    def _matvec(self, vector: Floats) -> Floats:
        return self.operator.product(vector.ravel())

    def diagonal(self) -> Floats:
        return self.operator.diagonal


class Pieces:
    """Cut the range of each free entry of a position at its kinks.

    An entry without kinks is one variable. Any other starts from its first kink, its ``anchor``,
    and has a bounded variable for each stretch between kinks, which leads away from the anchor.
    An absolute value is then linear in the variables, and as it is convex, an optimum fills the
    near stretches first. An entry that stays at a kink has its variables exactly on their bounds.

    ``kinks`` has a row for each absolute value, with NaN at the entries that it leaves out.
    """

    def __init__(self, free: NDArray[np.bool_], lower: Floats, upper: Floats, kinks: Floats):
        self.size = len(free)
        cut = free & ~np.isnan(kinks).all(axis=0) & (lower < upper)
        whole = np.flatnonzero(free & ~cut)
        self.anchor = np.zeros(self.size)
        self.entry, self.sign, self.origin = whole, np.ones(len(whole)), np.zeros(len(whole))
        self.lower, self.upper = lower[whole], upper[whole]
        self.is_cut = bool(cut.any())
        self._is_plain = len(whole) == self.size
        # Where each piece's stretch begins, read from left to right.
        self._left = self.lower
        if self.is_cut:
            self._add_stretches(np.flatnonzero(cut), lower[cut], upper[cut], kinks[:, cut])

    def _add_stretches(
        self, entries: NDArray[np.intp], lower: Floats, upper: Floats, kinks: Floats
    ) -> None:
        kinks, absent = np.clip(kinks, lower, upper), np.isnan(kinks)
        anchor = self.anchor[entries] = kinks[absent.argmin(axis=0), np.arange(len(entries))]
        ends = np.sort(np.vstack([lower, np.where(absent, anchor, kinks), upper]), axis=0)
        stretch, owner = np.nonzero(ends[1:] > ends[:-1])
        left, right = ends[stretch, owner], ends[stretch + 1, owner]
        rising = left >= anchor[owner]
        self.entry = np.append(self.entry, entries[owner])
        self.sign = np.append(self.sign, np.where(rising, 1.0, -1.0))
        self.origin = np.append(self.origin, np.where(rising, left, right))
        self.lower = np.append(self.lower, np.zeros(len(owner)))
        self.upper = np.append(self.upper, right - left)
        self._left = np.append(self._left, left)

    def _spread(self, move: Floats) -> NDArray[Any]:
        return move if self._is_plain else np.bincount(self.entry, self.sign * move, self.size)

    def position(self, variables: Floats) -> Floats:
        return self.anchor + self._spread(variables)

    def variables(self, position: Floats) -> Floats:
        """Return the variables within their bounds that come nearest to a position."""
        wanted = self.sign * (position[self.entry] - self.origin)
        return np.minimum(np.maximum(wanted, self.lower), self.upper)

    def absolute_value(self, weights: Floats, center: Floats) -> tuple[Floats, float]:
        """Return ``weights @ abs(position - center)`` as slopes and a constant."""
        if not weights.any():
            return np.zeros(len(self.entry)), 0.0
        side = np.where(self._left >= center[self.entry], 1.0, -1.0)
        slopes = weights[self.entry] * side * self.sign
        start = self.variables(self.anchor)  # An entry held at one value has not been cut.
        return slopes, float(weights @ np.abs(self.position(start) - center) - slopes @ start)

    def pull_back(self, derivatives: Any) -> Any:
        """Turn derivatives in the position, on the last axis, into ones in the variables."""
        if self._is_plain:
            return derivatives
        if sparse.issparse(derivatives):
            return sparse.csr_array(derivatives[:, self.entry].multiply(self.sign))
        return derivatives[..., self.entry] * self.sign

    def hessian(self, hessian: Hessian, variables: Floats | None = None) -> Any:
        """Pull back a Hessian. Given the variables, also lend curvature to the spare pieces."""
        spare = self.spare(variables) if variables is not None and self.is_cut else 0.0
        if not isinstance(hessian, Operator):
            pulled = self.pull_back(self.pull_back(hessian).T)
            return pulled + np.diag(spare * pulled.diagonal()) if self.is_cut else pulled
        product, own = hessian.product, hessian.diagonal[self.entry]
        lent = spare * own
        return Products(
            Operator(
                lambda move: self.pull_back(product(self._spread(move))) + lent * move, own + lent
            )
        )

    def spare(self, variables: Floats) -> Floats:
        """Say how much curvature to lend to each piece but the leading ones.

        Two pieces of one entry can move against each other and change nothing, which would make
        the metric singular. At an optimum the spare ones rest on bounds, so Newton's step is exact.
        """
        shares = np.where(self._room(variables) > 0, _LEAVING, _RESTING)
        shares[self.leading(variables)[self.entry]] = 0.0
        return shares

    def leading(self, variables: Floats) -> NDArray[np.intp]:
        """Return for each free entry the piece that is furthest from its bounds."""
        if self._is_plain:
            return self.entry
        order = np.lexsort((-self._room(variables), self.entry))
        firsts = order[np.diff(self.entry[order], prepend=-1) > 0]
        leading = np.zeros(self.size, dtype=np.intp)
        leading[self.entry[firsts]] = firsts
        return leading

    def imbalance(
        self, variables: Floats, gradient: Floats, multipliers: Floats
    ) -> tuple[Floats, float]:
        """Return what the bounds' multipliers leave of each entry's slope, and a further gap.

        A spare piece that would gain by growing adds to the first, and by shrinking to the second.
        """
        leading = self.leading(variables)
        left = ((gradient + multipliers) * self.sign)[leading]
        if not self.is_cut:
            return left, 0.0
        costs = gradient - self.sign * left[self.entry]
        costs[leading[self.entry]] = 0.0
        spent = np.where(costs > 0, variables - self.lower, 0.0)
        gains = np.minimum(costs, 0.0) * (variables < self.upper)
        return left + self._spread(gains), float(costs @ spent)

    def _room(self, variables: Floats) -> Floats:
        room = np.minimum(variables - self.lower, self.upper - variables)
        return np.where(room > _NO_ROOM, room, 0.0)
