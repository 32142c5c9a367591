"""What every kind of term provides.

A term first *locates* the cells: each gets a code for its interval or level, and may get a position
in that interval. That is compact, and gives the design's entries cheaply.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows import MISSING, Floats, Matrix

# The average of more coefficients than this is taken at this many quantiles of the rows, as a
# penalty on the exact average would be a dense matrix.
_MOST_AVERAGED = 200

# Pairs of a column of the term and a value. Each is an array with an entry per row, or one number.
Entries = list[tuple[NDArray[np.intp] | int, np.ndarray | float]]


class Located(NamedTuple):
    """Each cell's interval or level (or `MISSING` or `UNSEEN`), and its position in an interval."""

    code: NDArray[np.integer]
    position: Floats | None = None


class ScorecardLine(NamedTuple):
    """A bin's or level's label, and the range of numbers that it covers, or NaN."""

    label: Hashable
    lower: float = np.nan
    upper: float = np.nan


@dataclass(frozen=True)
class Term:
    """One feature's basis functions, which become columns of the design.

    There are ``size`` columns for cells that have a value, then one for missing cells if
    ``missing_share``, their share of the training weight, is positive. A cell that training never
    saw gets zero in all columns, which is the average effect.
    """

    name: Hashable
    missing_share: float

    # The number of nonzero entries in a row, and whether they add up to one. If they do, adding a
    # constant to the coefficients shifts the effect, which the intercept can undo.
    n_entries: ClassVar[int] = 1
    can_shift: ClassVar[bool] = True

    @property
    def size(self) -> int:
        """The number of coefficients for cells that have a value."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of columns in the design, with that of missing cells if there is one."""
        return self.size + (self.missing_share > 0)

    def locate(self, column: pd.Series) -> Located:
        """Return each raw cell's interval or level, or `MISSING` or `UNSEEN`, and its position.

        That is a fraction of the interval for a curve, ``x - mean`` for a line, and otherwise None.
        """
        raise NotImplementedError

    def describe_unusual(self, column: pd.Series) -> str | None:
        """Return a warning's text after "Column x has", for cells unlike any in training, or None.

        Subclasses report cells that still get an effect, such as far outliers. This returns None.
        """
        return None

    def grid(self) -> Floats | list[Hashable]:
        """Return values of the feature at which to tabulate its whole effect."""
        raise NotImplementedError

    def scorecard_lines(self) -> list[ScorecardLine] | None:
        """Return each bin's or level's label and range, or None (as here) for a curve or a line."""
        return None

    def _value_entries(self, index: NDArray[np.intp], position: Floats | None) -> Entries:
        """Return the nonzero basis functions of non-missing cells, as (columns, values) pairs.

        Here that is a one in each cell's bin or level, ``index``; ``position`` is unused.
        """
        return [(index, 1.0)]

    def entries(self, index: NDArray[np.integer], position: Floats | None) -> Entries:
        """Return the term's nonzero entries in the design, as (columns, values) pairs over rows.

        ``index`` is each cell's interval or level, or `MISSING` or `UNSEEN`, and ``position`` its
        place in the interval, or None. Columns count from the term's first; none comes twice in a
        row.
        """
        index = index.astype(np.intp)
        if index.min(initial=0) >= 0 and self.can_shift:
            return self._value_entries(index, position)
        pairs = self._value_entries(np.maximum(index, 0), position)
        pairs = [(columns, values * (index >= 0)) for columns, values in pairs]
        if self.missing_share > 0:
            # A term that cannot shift has centred columns instead.
            centre = 0.0 if self.can_shift else self.missing_share
            pairs.append((self.size, (index == MISSING) - centre))
        return pairs

    def differences(self, order: int) -> Matrix:
        """Return D such that ``D @ coef >= 0`` exactly if the effect has a shape.

        The shape is increasing for ``order`` 1, and convex for ``order`` 2.
        """
        return _sparse_differences(self.size, order)

    def roughness(self) -> tuple[Matrix, int]:
        """Return the matrix S that the smoothing parameter multiplies in the penalty, and its rank.

        Here ``coef @ S @ coef`` is the sum of the squared differences of neighbouring coefficients.
        """
        steps = _sparse_differences(self.size, 1)
        return steps.T @ steps, self.size - 1

    def fixed_penalty(self, shares: Floats, total_weight: float) -> Matrix:
        """Return the matrix of the quadratic penalty that does not depend on the smoothing.

        It shrinks the effect of missing cells towards the average of the others. It also penalises
        the mean effect in proportion to the rows' ``total_weight``, because the intercept could
        otherwise absorb any shift. ``shares`` are the means of the term's design columns.
        """
        vectors = [np.sqrt(0.1 * total_weight) * _on_quantiles(shares)]
        if self.missing_share > 0:
            known = _on_quantiles(shares[:-1] if shares[:-1].any() else np.ones(self.size))
            vectors.append(np.append(-known / known.sum(), 1.0))
        root = (
            np.array(vectors)
            if self.width <= _MOST_AVERAGED
            else sparse.csr_array(np.array(vectors))
        )
        return root.T @ root

    def spread(self, coef: Floats, shares: Floats) -> float:
        """Return ``sqrt(shares @ coef**2)``, the standard deviation of the centred effect.

        ``shares`` are the means of the term's columns. For a spline this is a slight overestimate.
        """
        return float(np.sqrt(shares @ coef**2))


def _sparse_differences(size: int, order: int) -> sparse.csr_array:
    """Return the sparse matrix D with ``D @ b == np.diff(b, order)``, for b of length ``size``."""
    matrix = sparse.csr_array(sparse.identity(size))
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def _on_quantiles(shares: Floats) -> Floats:
    """Approximate the non-negative weights ``shares`` by a vector with at most 200 nonzeros.

    Their total is divided equally among the indices at 200 evenly spaced quantiles of their
    cumulative sum. A vector of at most 200 entries is returned unchanged.
    """
    if len(shares) <= _MOST_AVERAGED:
        return shares
    totals = np.cumsum(shares)
    each = totals[-1] / _MOST_AVERAGED
    chosen = np.searchsorted(totals, (np.arange(_MOST_AVERAGED) + 0.5) * each)
    return np.bincount(chosen, minlength=len(shares)) * each
