"""Split coefficients into bounded variables, in which every absolute value is linear.

This generalises ``b = b_plus - b_minus`` for the L1 penalty to several kinks for each coefficient.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mlproj._rows import Block, Floats, is_sparse
from mlproj.optimize import Hessian, Operator

# The regularisation of a variable that is not the leading one of its entry, relative to the
# curvature: when the variable is on a bound, and when it is between its bounds.
_RIDGE_ON_BOUND, _RIDGE_OFF_BOUND = 1e-3, 1e-6
# A variable this close to a bound counts as on it. Otherwise rounding would choose the
# regularisation, and the same data in another order could give other iterates.
_ON_BOUND = 1e-12


class Products(LinearOperator):
    """An `Operator` wrapped as the SciPy LinearOperator that `minimize` accepts as a Hessian."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(np.float64, (len(operator.diagonal),) * 2)
        self.operator = operator

    def _matvec(self, vector: Floats) -> Floats:
        """Return the Hessian times a vector."""
        return self.operator.product(vector.ravel())

    def diagonal(self) -> Floats:
        """Return the Hessian's diagonal, which the engine uses as a preconditioner."""
        return self.operator.diagonal


class SplitVariables:
    """The map between a position and the engine's variables, with entries split at their kinks.

    A *kink* is a point at which an absolute value of an entry is not differentiable. ``kinks`` has
    shape (n_absolute_values, n_entries), with NaN where one does not involve an entry.

    A free entry without kinks is one variable. Any other has a bounded, non-negative variable for
    each interval between its kinks, which measures the distance covered in that interval away from
    the first kink, its ``anchor``:

        position[i] = anchor[i] + sum(sign[k] * variables[k] for k with entry[k] == i).

    Each absolute value is linear in the variables. It is also convex, so an optimum fills the
    intervals nearest to the anchor first. An entry at a kink has its variables exactly on their
    bounds.

    A Hessian matrix has rows for the rising indices ``hessian_entries``, which include all the free
    entries.
    """

    def __init__(
        self,
        free: NDArray[np.bool_],
        lower: Floats,
        upper: Floats,
        kinks: Floats,
        hessian_entries: NDArray[np.intp],
    ) -> None:
        self.size = len(free)
        cut = free & ~np.isnan(kinks).all(axis=0) & (lower < upper)
        whole = np.flatnonzero(free & ~cut)
        self.anchor = np.zeros(self.size)
        self.entry, self.sign, self.origin = whole, np.ones(len(whole)), np.zeros(len(whole))
        self.lower, self.upper = lower[whole], upper[whole]
        self.is_cut = bool(cut.any())
        self._is_identity = len(whole) == self.size
        # The left end of each variable's interval.
        self._left = self.lower
        if self.is_cut:
            self._add_intervals(np.flatnonzero(cut), lower[cut], upper[cut], kinks[:, cut])
        self._hessian_rows = np.searchsorted(hessian_entries, self.entry)

    def _add_intervals(
        self, entries: NDArray[np.intp], lower: Floats, upper: Floats, kinks: Floats
    ) -> None:
        """Split the parameters at ``entries``, appending a variable for each interval of each.

        ``kinks`` divide their ranges, ``lower`` to ``upper``, into those intervals. It has a row
        for each 1-norm, holding the point at which each absolute value bends, or NaN for none.
        """
        kinks, absent = np.clip(kinks, lower, upper), np.isnan(kinks)
        anchor = self.anchor[entries] = kinks[absent.argmin(axis=0), np.arange(len(entries))]
        ends = np.sort(np.vstack([lower, np.where(absent, anchor, kinks), upper]), axis=0)
        interval, owner = np.nonzero(ends[1:] > ends[:-1])
        left, right = ends[interval, owner], ends[interval + 1, owner]
        rising = left >= anchor[owner]
        self.entry = np.append(self.entry, entries[owner])
        self.sign = np.append(self.sign, np.where(rising, 1.0, -1.0))
        self.origin = np.append(self.origin, np.where(rising, left, right))
        self.lower = np.append(self.lower, np.zeros(len(owner)))
        self.upper = np.append(self.upper, right - left)
        self._left = np.append(self._left, left)

    def _sum_by_entry(self, step: Floats) -> np.ndarray:
        """Convert a step in the split variables to one in the standardised parameters."""
        return step if self._is_identity else np.bincount(self.entry, self.sign * step, self.size)

    def position(self, variables: Floats) -> Floats:
        """Return the standardised coefficients and intercepts that these variables represent."""
        return self.anchor + self._sum_by_entry(variables)

    def variables(self, position: Floats) -> Floats:
        """Split the standardised parameters ``position`` into variables, clipped to bounds."""
        wanted = self.sign * (position[self.entry] - self.origin)
        return np.minimum(np.maximum(wanted, self.lower), self.upper)

    def absolute_value(self, weights: Floats, center: Floats) -> tuple[Floats, float]:
        """Write ``weights @ abs(p - center)``, for standardised parameters p, as a linear form.

        Return ``(slopes, constant)`` of ``slopes @ variables + constant``. Each weighted entry of
        ``center`` must be a point at which its parameter was split.
        """
        if not weights.any():
            return np.zeros(len(self.entry)), 0.0
        side = np.where(self._left >= center[self.entry], 1.0, -1.0)
        slopes = weights[self.entry] * side * self.sign
        start = self.variables(self.anchor)  # An entry with equal bounds has not been split.
        return slopes, float(weights @ np.abs(self.position(start) - center) - slopes @ start)

    def pull_back(self, derivatives: Block) -> Block:
        """Convert derivatives in the standardised parameters (last axis) to the split variables."""
        if self._is_identity:
            return derivatives
        if is_sparse(derivatives):
            return sparse.csr_array(derivatives[:, self.entry].multiply(self.sign))
        return derivatives[..., self.entry] * self.sign

    def hessian(self, hessian: Hessian, variables: Floats | None = None) -> Floats | Products:
        """Convert a Hessian in the standardised parameters to one in the split variables.

        An operator stays an operator. If the current ``variables`` are given, a small diagonal is
        added so that the split does not make it singular.
        """
        ridge = self.regularisation(variables) if variables is not None and self.is_cut else 0.0
        if not isinstance(hessian, Operator):
            rows, sign = self._hessian_rows, self.sign
            if self._is_identity:
                return hessian.T
            pulled = (hessian[:, rows] * sign).T[:, rows] * sign
            return pulled + np.diag(ridge * pulled.diagonal()) if self.is_cut else pulled
        product, own = hessian.product, hessian.diagonal[self.entry]
        added = ridge * own
        return Products(
            Operator(
                lambda step: self.pull_back(product(self._sum_by_entry(step))) + added * step,
                own + added,
            )
        )

    def regularisation(self, variables: Floats) -> Floats:
        """Return, for each split variable, the fraction of its Hessian diagonal to add to it.

        Two pieces of one parameter can change in opposite directions with no effect, which makes
        the Hessian singular. So all but the piece furthest from its bounds at ``variables`` are
        regularised. At an optimum those are on their bounds, so Newton's step there is unchanged.
        """
        ridge = np.where(self._distance_to_bounds(variables) > 0, _RIDGE_OFF_BOUND, _RIDGE_ON_BOUND)
        ridge[self.leading(variables)[self.entry]] = 0.0
        return ridge

    def leading(self, variables: Floats) -> NDArray[np.intp]:
        """Return, for each parameter, the index of its split variable furthest from its bounds.

        A parameter that has no variable gets 0.
        """
        if self._is_identity:
            return self.entry
        order = np.lexsort((-self._distance_to_bounds(variables), self.entry))
        firsts = order[np.diff(self.entry[order], prepend=-1) > 0]
        leading = np.zeros(self.size, dtype=np.intp)
        leading[self.entry[firsts]] = firsts
        return leading

    def stationarity_errors(
        self, variables: Floats, gradient: Floats, multipliers: Floats
    ) -> tuple[Floats, float]:
        """Return the KKT residual for each standardised parameter, and a complementarity gap.

        ``gradient`` is the Lagrangian's at the split ``variables``, without the bounds'
        ``multipliers``. The residual is that of each parameter's piece furthest from its bounds,
        plus the reduced cost of any other piece that should grow. The gap is what would be gained
        by returning to zero those that should shrink.
        """
        leading = self.leading(variables)
        residual = ((gradient + multipliers) * self.sign)[leading]
        if not self.is_cut:
            return residual, 0.0
        costs = gradient - self.sign * residual[self.entry]
        costs[leading[self.entry]] = 0.0
        spent = np.where(costs > 0, variables - self.lower, 0.0)
        gains = np.minimum(costs, 0.0) * (variables < self.upper)
        return residual + self._sum_by_entry(gains), float(costs @ spent)

    def _distance_to_bounds(self, variables: Floats) -> Floats:
        """Return each variable's distance to its nearer bound, or zero if that is only rounding."""
        distance = np.minimum(variables - self.lower, self.upper - variables)
        return np.where(distance > _ON_BOUND, distance, 0.0)
