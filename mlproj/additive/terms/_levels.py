"""Terms with a coefficient for each bin or level."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import islice, pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows import (
    MISSING,
    UNSEEN,
    Floats,
    LevelIndex,
    Levels,
    Matrix,
    count_edges_reached,
    factorize,
    has_number_type,
    number_in,
    read_numbers,
)
from mlproj.additive.terms._base import Entries, Located, ScorecardLine, Term
from mlproj.additive.terms._curves import (
    CurveTerm,
    first_differences,
    locate_in_intervals,
    second_differences,
)


def _bin_numbers(numbers: Floats, edges: Floats) -> NDArray[np.intp]:
    """Return each number's bin, which includes its lower edge, or `MISSING` for NaN."""
    return np.where(np.isnan(numbers), MISSING, count_edges_reached(numbers, edges))


def range_line(low: float, high: float) -> ScorecardLine:
    """Return the scorecard's line for the numbers from ``low`` up to but without ``high``."""
    return ScorecardLine(f"[{_format_edge(low)}, {_format_edge(high)})", low, high)


def _format_edge(value: float) -> str:
    """Return a number as text that reads back exactly, without a trailing ".0"."""
    return repr(float(value)).removesuffix(".0")


@dataclass(frozen=True)
class BinsTerm(Term):
    """A constant effect in each bin.

    A bin includes its lower edge, and the outer two are unbounded. ``lowest`` is a value in the
    first bin, for `grid`.
    """

    edges: Floats
    lowest: float

    @property
    def size(self) -> int:
        """The number of bins."""
        return len(self.edges) + 1

    def locate(self, column: pd.Series) -> Located:
        """Return each cell's bin, or `MISSING`, with no position inside it."""
        if self._was_empty:
            return Located(np.where(column.isna(), MISSING, 0))
        return Located(_bin_numbers(read_numbers(column, self.name), self.edges))

    @property
    def _was_empty(self) -> bool:
        """Whether every training cell was missing. New cells may then be of any type."""
        return self.missing_share == 1 and self.size == 1

    def describe_unusual(self, column: pd.Series) -> str | None:
        """Return a warning's text if the column has values but had none in training, or None."""
        if self._was_empty and column.notna().any():
            return "values, but was empty in training. They have no effect."
        return None

    def differences(self, order: int) -> Matrix:
        """Return D with ``D @ coef >= 0`` if the bins' effects increase (``order`` 1).

        Convexity (``order`` 2) raises a ValueError unless there is only one bin.
        """
        if order == 2 and self.size > 1:
            raise ValueError(
                f"{self.name!r} is binned, and steps cannot be convex or concave. "
                f"Pass terms={{{self.name!r}: 'spline'}}."
            )
        return super().differences(order)

    def grid(self) -> Floats | list[Hashable]:
        """Return a value in each bin: ``lowest`` for the first, and the others' lower edges."""
        return np.append(self.lowest, self.edges)

    def scorecard_lines(self) -> list[ScorecardLine] | None:
        """Return each bin's label, such as "[20, 30)", with its lower and upper edge."""
        return [range_line(*ends) for ends in pairwise([-np.inf, *self.edges, np.inf])]


@dataclass(frozen=True)
class LevelsTerm(Term):
    """An effect for each level. ``lost_level`` is as in `Levels`."""

    levels: list[Hashable]
    is_ordered: bool
    is_numeric: bool
    lost_level: int = field(default=MISSING, kw_only=True)

    @property
    def size(self) -> int:
        """The number of levels (categories)."""
        return len(self.levels)

    @property
    def _matcher(self) -> Levels:
        """The levels, with what is needed to match cells to them."""
        return Levels(self.levels, self.is_numeric, bool(self.missing_share), self.lost_level)

    def locate(self, column: pd.Series) -> Located:
        """Return each cell's position among the levels, or `UNSEEN` if it matches none.

        A missing cell gets ``lost_level``, which is usually `MISSING`.
        """
        return Located(self._matcher.locate(column, self.name))

    def describe_unusual(self, column: pd.Series) -> str | None:
        """Return a warning's text if missing cells are read as a level such as "NA", or None."""
        return self._matcher.describe_lost(column)

    def differences(self, order: int) -> Matrix:
        """Return D with ``D @ coef >= 0`` if the effects are increasing (order 1) or convex (2).

        Levels without an order raise a ValueError.
        """
        if not self.is_ordered:
            raise ValueError(
                f"{self.name!r} has levels without an order, so its effect has no shape. Give it "
                "one with pandas.Categorical(column, categories=[...], ordered=True)."
            )
        return super().differences(order)

    def roughness(self) -> tuple[Matrix, int]:
        """Return the smoothing penalty's matrix and rank: first differences, or I if unordered."""
        return super().roughness() if self.is_ordered else (sparse.identity(self.size), self.size)

    def fixed_penalty(self, shares: Floats, total_weight: float) -> Matrix:
        """Return the matrix of the quadratic penalty that does not depend on the smoothing.

        Unordered levels get just a unit ridge on the effects of the extras. Ordered ones get
        `Term.fixed_penalty`, from the design's column means (``shares``) and the rows' total
        weight.
        """
        if self.is_ordered:
            return super().fixed_penalty(shares, total_weight)
        # The ridge on the levels already settles their shift.
        return sparse.diags(1.0 * (np.arange(self.width) >= self.size))

    def grid(self) -> Floats | list[Hashable]:
        """Return the levels, at which to tabulate the effect."""
        return self.levels

    def scorecard_lines(self) -> list[ScorecardLine] | None:
        """Return a scorecard line for each level, labelled by it and with no numeric range."""
        return [ScorecardLine(level) for level in self.levels]


@dataclass(frozen=True)
class NearestTerm(LevelsTerm):
    """Levels that are numbers. ``edges`` lie half way between them, so any number has a level."""

    edges: Floats

    def _numbers(self, column: pd.Series) -> Floats:
        """Read the column as floats, with NaN for missing cells and for text that is no number."""
        if has_number_type(column):
            return read_numbers(column, self.name)
        codes, cells = factorize(column, self.name)
        return read_numbers(pd.Series([*map(number_in, cells), np.nan]), self.name)[codes]

    def locate(self, column: pd.Series) -> Located:
        """Return the index of each cell's nearest level, or `MISSING`, or `UNSEEN` if no number."""
        index = _bin_numbers(self._numbers(column), self.edges)
        if not has_number_type(column):
            is_text = (index == MISSING) & column.notna().to_numpy()
            index[is_text] = super().locate(column[is_text]).code
        return Located(index)

    def describe_unusual(self, column: pd.Series) -> str | None:
        """Return a warning's text on numbers that equal no level, or None if none or if ordered."""
        # Without a shape the numbers may be codes, for which the nearest means nothing.
        if self.is_ordered:
            return None
        index, numbers = LevelIndex(self.levels), pd.unique(self._numbers(column))
        new = (x for x in numbers[~np.isnan(numbers)].tolist() if index.find(x) == UNSEEN)
        if not (shown := list(islice(new, 5))):
            return None
        return (
            f"values such as {shown}, not seen in training. Each gets the nearest level's effect."
        )

    def scorecard_lines(self) -> list[ScorecardLine] | None:
        """Return each level with the lower and upper end of the numbers that are nearest to it."""
        ends = pairwise([-np.inf, *self.edges, np.inf])
        return [ScorecardLine(level, *own) for level, own in zip(self.levels, ends, strict=True)]


@dataclass(frozen=True)
class JoinedTerm(CurveTerm, LevelsTerm):
    """Levels that are numbers, joined by straight lines so that they can be convex or concave."""

    n_entries = 2

    def locate(self, column: pd.Series) -> Located:
        """Return each cell's interval between levels (or `MISSING`), and its fraction along it."""
        return locate_in_intervals(self._numbers(column), np.array(self.levels, float))

    def _value_entries(self, index: NDArray[np.intp], position: Floats | None) -> Entries:
        """Return two (columns, values) pairs, which interpolate between neighbouring levels.

        Each cell lies the fraction ``position`` of the way from level ``index`` to the next.
        """
        assert position is not None
        return [(index, 1 - position), (index + 1, position)]

    def differences(self, order: int) -> Floats:
        """Return D with ``D @ coef >= 0`` if the effect is increasing (order 1) or convex (2)."""
        return (
            first_differences(self.size)
            if order == 1
            else second_differences(np.diff(np.array(self.levels, float)))
        )
