"""What every kind of term provides.

A term first *locates* the cells: each gets a code for its interval or level, and may get a position
in that interval. That is compact, and gives the design's entries cheaply.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows import MISSING, UNSEEN, Floats, Matrix

# The average of more coefficients than this is taken at this many quantiles of the rows, as a
# penalty on the exact average would be a dense matrix.
_MOST_AVERAGED = 200

# Plots mark the values that have these shares of the rows below them.
MARKED_SHARES = 0.01, *(tenth / 10 for tenth in range(1, 10)), 0.99
# A cell that holds a term's j-th special value has the code ``FIRST_SPECIAL - j``.
FIRST_SPECIAL = UNSEEN - 1

# Pairs of a column of the term and a value. Each is an array with an entry per row, or one number.
Entries = list[tuple[NDArray[np.intp] | int, np.ndarray | float]]


class Located(NamedTuple):
    """Each cell's interval or level, and its position in an interval.

    The code is negative for a cell that is `MISSING` or `UNSEEN`, or holds a special value.
    """

    code: NDArray[np.integer]
    position: Floats | None = None


class ScorecardLine(NamedTuple):
    """A bin's or level's label, and the range of numbers that it covers, or NaN."""

    label: Hashable
    lower: float = np.nan
    upper: float = np.nan


class Extra(NamedTuple):
    """Missing cells or a special value: their code, the value or NaN, and their share of weight."""

    code: int
    value: Hashable
    share: float

    @property
    def label(self) -> str:
        """The word "missing", or the special value as text."""
        return "missing" if self.code == MISSING else str(self.value)


@dataclass(frozen=True)
class Term:
    """One feature's basis functions, which become columns of the design.

    There are ``size`` columns for ordinary cells, and then one for each of the `extras`.
    ``missing_share`` is the missing cells' share of the training weight, and ``special`` maps each
    special value to its share. ``was_single`` says that training held those values in float32. A
    cell that training never saw gets zero in all columns, which is the average effect.
    ``percentiles`` are those of a numeric column at `MARKED_SHARES`, for plots.
    """

    name: Hashable
    missing_share: float
    percentiles: tuple[float, ...] = field(default=(), kw_only=True)
    special: dict[Hashable, float] = field(default_factory=dict, kw_only=True)
    was_single: bool = field(default=False, kw_only=True)

    # The number of nonzero entries for an ordinary cell, and whether they add up to one. If they
    # do, adding a constant to the coefficients shifts the effect, which the intercept can undo.
    n_entries: ClassVar[int] = 1
    can_shift: ClassVar[bool] = True

    @property
    def size(self) -> int:
        """The number of coefficients for ordinary cells."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of columns in the design, with those of the `extras`."""
        return self.size + len(self.extras)

    @cached_property
    def extras(self) -> list[Extra]:
        """The missing cells and then the special values, as far as training had them."""
        special = (Extra(FIRST_SPECIAL - j, *own) for j, own in enumerate(self.special.items()))
        return [x for x in (Extra(MISSING, np.nan, self.missing_share), *special) if x.share > 0]

    def is_seen(self, cells: Located) -> NDArray[np.bool_]:
        """Return a mask of the cells that have a coefficient: ordinary ones and the `extras`."""
        return (cells.code >= 0) | np.isin(cells.code, [extra.code for extra in self.extras])

    def column_labels(self) -> list[Hashable]:
        """Return a name for each design column, such as "age: [20, 30)" or "age: missing"."""
        labels = [line.label for line in self.scorecard_lines() or []] or range(self.size)
        own = [f"{self.name}: {label}" for label in labels] if self.can_shift else [self.name]
        return [*own, *(f"{self.name}: {extra.label}" for extra in self.extras)]

    def locate(self, column: pd.Series) -> Located:
        """Return each raw cell's interval or level, or `MISSING` or `UNSEEN`, and its position.

        That is a fraction of the interval for a curve, ``x - mean`` for a line, and otherwise None.
        The caller has taken out any special values.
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

    def entries(self, cells: Located) -> Entries:
        """Return the term's nonzero entries in the design, as (columns, values) pairs over rows.

        Columns count from the term's first, and none comes twice in a row.
        """
        return with_extras(self._value_entries, cells, self.extras, self.size)

    def bounded_entries(self, index: NDArray[np.intp], position: Floats | None) -> Entries:
        """Return the basis functions of ordinary cells, held constant beyond the outer knots.

        They are never negative and add up to one, and a row's columns are consecutive.
        """
        return self._value_entries(index, None if position is None else np.clip(position, 0, 1))

    def bounded_differences(self, order: int) -> Matrix:
        """Return `differences` for the coefficients of the `bounded_entries`."""
        return self.differences(order)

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

        It shrinks the effect of each of the `extras` towards the average of the ordinary cells. It
        also penalises the mean effect in proportion to the rows' ``total_weight``, because the
        intercept could otherwise absorb any shift. ``shares`` are the means of the term's design
        columns.
        """
        vectors, own = [np.sqrt(0.1 * total_weight) * _on_quantiles(shares)], shares[: self.size]
        known = _on_quantiles(own if own.any() else np.ones(self.size))
        vectors += [np.append(-known / known.sum(), unit) for unit in np.eye(len(self.extras))]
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


def sum_entries(entries: Entries, coef: Floats) -> Floats:
    """Return each row's effect: the sum of its ``entries``, each times its column's coefficient."""
    return np.asarray(sum(coef[columns] * values for columns, values in entries))


def with_extras(
    ordinary: Callable[[NDArray[np.intp], Floats | None], Entries],
    cells: Located,
    extras: list[Extra],
    size: int,
) -> Entries:
    """Return the entries of all cells, given ``ordinary(index, position)`` for the ordinary ones.

    A cell of the j-th of the ``extras`` gets a one in column ``size + j``, and any other cell with
    a negative code gets only zeros.
    """
    index = cells.code.astype(np.intp)
    if index.min(initial=0) >= 0:
        return ordinary(index, cells.position)
    found = ordinary(np.maximum(index, 0), cells.position)
    (columns, values), *others = ((own, values * (index >= 0)) for own, values in found)
    for column, extra in enumerate(extras, size):
        is_own = index == extra.code
        columns, values = np.where(is_own, column, columns), values + is_own
    return [(columns, values), *others]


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
