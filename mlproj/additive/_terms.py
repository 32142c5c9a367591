"""The kinds of term. Each turns one raw column into a few columns of the design.

A term first *locates* the cells: each gets an index, such as its interval or level, and may get a
position in that interval. That is compact, and gives the design's entries cheaply.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import some
from mlproj._rows import (
    MISSING,
    UNSEEN,
    Floats,
    LevelIndex,
    count_edges_reached,
    factorize,
    has_number_type,
    number_in,
    read_numbers,
    reads_as_missing,
)

# Beside its bends, this share of a spline's steps is penalised, so that no slope is endless and
# a useless feature can fade out.
_STEP_SHARE = 0.003
# The average of more coefficients than this is taken at this many quantiles of the rows, as a
# penalty on the exact average would be a dense matrix.
_MOST_AVERAGED = 200

Entries = list[tuple[Any, Any]]
Range = tuple[float, float]
EVERYWHERE: Range = (-np.inf, np.inf)


def _steps(size: int) -> Floats:
    return np.diff(np.eye(size), axis=0)


def _sparse_differences(size: int, order: int) -> sparse.csr_array:
    rows = sparse.csr_array(sparse.identity(size))
    for _ in range(order):
        rows = rows[1:] - rows[:-1]
    return rows


def _thinned(shares: Floats) -> Floats:
    """Move the shares onto at most `_MOST_AVERAGED` of their quantiles."""
    if len(shares) <= _MOST_AVERAGED:
        return shares
    totals = np.cumsum(shares)
    each = totals[-1] / _MOST_AVERAGED
    chosen = np.searchsorted(totals, (np.arange(_MOST_AVERAGED) + 0.5) * each)
    return np.bincount(chosen, minlength=len(shares)) * each


def _bends(gaps: Floats) -> Floats:
    """Return changes of slope between points ``gaps`` apart, each times the local spacing.

    They are in log-odds whatever the units, and all zero on a straight line.
    """
    steps, after = _steps(len(gaps) + 1), (gaps[1:] / (gaps[:-1] + gaps[1:]))[:, np.newaxis]
    before = (gaps[:-1] / (gaps[:-1] + gaps[1:]))[:, np.newaxis]
    return 2 * (before * steps[1:] - after * steps[:-1])


def _in_intervals(numbers: Floats, knots: Floats) -> tuple[NDArray[Any], Floats]:
    """Return intervals, and positions that run from 0 to 1 in each and go on past the ends."""
    index, missing = np.searchsorted(knots[1:-1], numbers, "right"), np.isnan(numbers)
    position = (numbers - knots[index]) / np.diff(knots)[index]
    index[missing], position[missing] = MISSING, 0.0
    return index, position


def _in_bins(numbers: Floats, edges: Floats) -> NDArray[np.intp]:
    return np.where(np.isnan(numbers), MISSING, count_edges_reached(numbers, edges))


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


@dataclass(frozen=True)
class Term:
    """``size`` columns for cells that have a value, then one for missing cells, if any were seen.

    A cell that training never saw has a row of zeros, which is the average effect.
    """

    name: Any
    missing_share: float

    # The entries in a row, and whether they add up to one, so that the effect can shift.
    n_entries: ClassVar[int] = 1
    can_shift: ClassVar[bool] = True

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def width(self) -> int:
        return self.size + (self.missing_share > 0)

    def locate(self, column: pd.Series) -> tuple[NDArray[Any], Floats | None]:
        raise NotImplementedError

    def caveat(self, column: pd.Series) -> str | None:
        """Describe the cells unlike any in training that still get an effect, if there are any."""
        return None

    def grid(self) -> Any:
        """Return values that show the whole effect."""
        raise NotImplementedError

    def cards(self) -> list[tuple[Any, float, float]] | None:
        """Return each column's label and ends on a scorecard, or None if the term is a curve."""
        return None

    def _value_entries(self, index: NDArray[np.intp], position: Any) -> Entries:
        return [(index, 1.0)]

    def entries(self, index: NDArray[Any], position: Floats | None) -> Entries:
        """Return pairs of columns and values. In any one row, no column comes twice."""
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

    def differences(self, order: int) -> Floats | sparse.csr_array:
        """Return rows that are all zero or more just if the effect rises (1) or is convex (2)."""
        return _sparse_differences(self.size, order)

    def roughness(self) -> Any:
        """Return the matrix of the smoothing penalty, and its rank."""
        steps = _sparse_differences(self.size, 1)
        return steps.T @ steps, self.size - 1

    def fixed_penalty(self, shares: Floats, total_weight: float) -> Any:
        """Return the matrix of the penalty that does not depend on the smoothing.

        It draws the effect of missing cells to the average of the others. The intercept can
        absorb any shift of the effect, so it also picks the one that averages zero, at a
        curvature like that of the loss. ``shares`` are the means of the term's columns.
        """
        rows = [np.sqrt(0.1 * total_weight) * _thinned(shares)]
        if self.missing_share > 0:
            known = _thinned(shares[:-1] if shares[:-1].any() else np.ones(self.size))
            rows.append(np.append(-known / known.sum(), 1.0))
        root = np.array(rows) if self.width <= _MOST_AVERAGED else sparse.csr_array(np.array(rows))
        return root.T @ root

    def spread(self, coef: Floats, shares: Floats) -> float:
        """Return the root mean square of centred coefficients, weighted by their columns' means."""
        return float(np.sqrt(shares @ coef**2))


@dataclass(frozen=True)
class CurveTerm(Term):
    """An effect that is flat outside ``moving``, and is straight from there to its outer knots.

    A cell outside ``plausible`` is so far along a straight end that it gets a warning.
    """

    moving: Range = field(default=EVERYWHERE, kw_only=True)
    plausible: Range = field(default=EVERYWHERE, kw_only=True)

    def _numbers(self, column: pd.Series) -> Floats:
        return np.clip(read_numbers(column, self.name), *self.moving)

    def caveat(self, column: pd.Series) -> str | None:
        if self.plausible == EVERYWHERE:
            return None
        numbers, (low, high) = self._numbers(column), self.plausible
        if not len(far := np.unique(numbers[(numbers < low) | (numbers > high)])):
            return None
        return (
            f"the values {some(far.tolist())}, far beyond those of training. Its shape carries the "
            "effect on as a straight line. If they are codes for unknown values, make them missing."
        )


@dataclass(frozen=True)
class SplineTerm(CurveTerm):
    """Quadratic B-splines.

    The slope is piecewise linear, so the coefficients have a shape just if the curve has it.
    """

    knots: Floats

    n_entries = 3

    @property
    def size(self) -> int:
        return len(self.knots) + 1

    @cached_property
    def _gaps(self) -> Floats:
        """The distances between the points that the coefficients belong to (Greville's)."""
        return np.convolve(np.diff(self.knots), [0.5, 0.5])

    @cached_property
    def _outer_values(self) -> tuple[Floats, Floats]:
        """In each interval, the first B-spline at its start, and the last at its end."""
        halves = np.diff(self.knots) / 2
        return halves / self._gaps[:-1], halves / self._gaps[1:]

    def locate(self, column: pd.Series) -> tuple[NDArray[Any], Floats | None]:
        return _in_intervals(self._numbers(column), self.knots)

    def _value_entries(self, index: NDArray[np.intp], position: Any) -> Entries:
        inside = np.clip(position, 0.0, 1.0)
        # Inside, these are (1 - position)**2 and position**2. Outside they are the tangents.
        mirrored = 2 * position - inside
        first = self._outer_values[0][index] * (1 - inside) * (1 - mirrored)
        last = self._outer_values[1][index] * inside * mirrored
        return [(index, first), (index + 1, 1 - first - last), (index + 2, last)]

    def differences(self, order: int) -> Floats:
        return _steps(self.size) if order == 1 else _bends(self._gaps)

    def roughness(self) -> Any:
        steps, bends = self.differences(1), self.differences(2)
        return bends.T @ bends + _STEP_SHARE * steps.T @ steps, self.size - 1

    def grid(self) -> Any:
        places = np.arange(len(self.knots))
        return np.interp(np.linspace(0, places[-1], 10 * places[-1] + 1), places, self.knots)


@dataclass(frozen=True)
class BinsTerm(Term):
    """A step for each bin. A bin includes its lower edge, and the outer ones are endless."""

    edges: Floats
    lowest: float

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    def locate(self, column: pd.Series) -> tuple[NDArray[Any], Floats | None]:
        if self._was_empty:
            return np.where(column.isna(), MISSING, 0), None
        return _in_bins(read_numbers(column, self.name), self.edges), None

    @property
    def _was_empty(self) -> bool:
        """A column with no cell in training has no type either, so it may now hold anything."""
        return self.missing_share == 1 and self.size == 1

    def caveat(self, column: pd.Series) -> str | None:
        if self._was_empty and column.notna().any():
            return "values, but was empty in training. They have no effect."
        return None

    def differences(self, order: int) -> Floats | sparse.csr_array:
        if order == 2 and self.size > 1:
            raise ValueError(
                f"{self.name!r} is binned, and steps cannot be convex or concave. "
                f"Pass terms={{{self.name!r}: 'spline'}}."
            )
        return super().differences(order)

    def grid(self) -> Any:
        return np.append(self.lowest, self.edges)

    def cards(self) -> list[tuple[Any, float, float]] | None:
        ends = pairwise([-np.inf, *self.edges, np.inf])
        return [(f"[{_number(low)}, {_number(high)})", low, high) for low, high in ends]


@dataclass(frozen=True)
class LevelsTerm(Term):
    """An effect for each level.

    ``lost_level`` is the place of a level, such as "None", that a CSV reader makes missing.
    """

    levels: list[Any]
    is_ordered: bool
    is_numeric: bool
    lost_level: int = field(default=MISSING, kw_only=True)

    @property
    def size(self) -> int:
        return len(self.levels)

    def locate(self, column: pd.Series) -> tuple[NDArray[Any], Floats | None]:
        if self.is_numeric and has_number_type(column):
            column = pd.Series(read_numbers(column, self.name))
        codes, cells = factorize(column, self.name)
        places = list(map(LevelIndex(self.levels).find, cells))
        if self.missing_share:
            places = [
                MISSING if place == UNSEEN and reads_as_missing(cell) else place
                for place, cell in zip(places, cells, strict=True)
            ]
        return np.array([*places, self.lost_level])[codes], None

    def caveat(self, column: pd.Series) -> str | None:
        if self.lost_level == MISSING or not column.isna().any():
            return None
        return (
            "missing cells, not seen in training. They are read as the level "
            f"{self.levels[self.lost_level]!r}, which read_csv makes missing unless it is given "
            "keep_default_na=False."
        )

    def differences(self, order: int) -> Floats | sparse.csr_array:
        if not self.is_ordered:
            raise ValueError(
                f"{self.name!r} has levels without an order, so its effect has no shape. Give it "
                "one with pandas.Categorical(column, categories=[...], ordered=True)."
            )
        return super().differences(order)

    def roughness(self) -> Any:
        return super().roughness() if self.is_ordered else (sparse.identity(self.size), self.size)

    def fixed_penalty(self, shares: Floats, total_weight: float) -> Any:
        if self.is_ordered:
            return super().fixed_penalty(shares, total_weight)
        # The ridge on the levels already settles their shift.
        return sparse.diags(1.0 * (np.arange(self.width) == self.size))

    def grid(self) -> Any:
        return self.levels

    def cards(self) -> list[tuple[Any, float, float]] | None:
        return [(level, np.nan, np.nan) for level in self.levels]


@dataclass(frozen=True)
class NearestTerm(LevelsTerm):
    """Levels that are numbers. ``edges`` lie half way between them, so any number has a level."""

    edges: Floats

    def _numbers(self, column: pd.Series) -> Floats:
        if has_number_type(column):
            return read_numbers(column, self.name)
        codes, cells = factorize(column, self.name)
        return read_numbers(pd.Series([*map(number_in, cells), np.nan]), self.name)[codes]

    def locate(self, column: pd.Series) -> tuple[NDArray[Any], Floats | None]:
        index = _in_bins(self._numbers(column), self.edges)
        if not has_number_type(column):
            index[(index == MISSING) & column.notna().to_numpy()] = UNSEEN
        return index, None

    def caveat(self, column: pd.Series) -> str | None:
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

    def cards(self) -> list[tuple[Any, float, float]] | None:
        ends = pairwise([-np.inf, *self.edges, np.inf])
        return [(level, *own) for level, own in zip(self.levels, ends, strict=True)]


@dataclass(frozen=True)
class JoinedTerm(CurveTerm, LevelsTerm):
    """Levels that are numbers, joined by straight lines so that they can be convex or concave."""

    n_entries = 2

    def locate(self, column: pd.Series) -> tuple[NDArray[Any], Floats | None]:
        return _in_intervals(self._numbers(column), np.array(self.levels, float))

    def _value_entries(self, index: NDArray[np.intp], position: Any) -> Entries:
        return [(index, 1 - position), (index + 1, position)]

    def differences(self, order: int) -> Floats:
        return _steps(self.size) if order == 1 else _bends(np.diff(np.array(self.levels, float)))


@dataclass(frozen=True)
class LinearTerm(Term):
    """A straight line through the mean, whose coefficient is in the units of X."""

    mean: float
    deviation: float
    ends: Floats

    can_shift = False

    @property
    def size(self) -> int:
        return 1

    def locate(self, column: pd.Series) -> tuple[NDArray[Any], Floats | None]:
        missing = np.isnan(numbers := read_numbers(column, self.name))
        return np.where(missing, MISSING, 0), np.where(missing, 0.0, numbers - self.mean)

    def _value_entries(self, index: NDArray[np.intp], position: Any) -> Entries:
        return [(index, position)]

    def differences(self, order: int) -> Floats:
        return np.full((2 - order, 1), self.deviation)

    def roughness(self) -> Any:
        return np.zeros((1, 1)), 0

    def fixed_penalty(self, shares: Floats, total_weight: float) -> Any:
        """Add only enough of a ridge to keep the slope finite where it separates the classes."""
        return np.diag([0.01 * self.deviation**2, 1.0][: self.width])

    def spread(self, coef: Floats, shares: Floats) -> float:
        variances = (1 - self.missing_share) * np.array([self.deviation**2, self.missing_share])
        return super().spread(coef, variances[: self.width])

    def grid(self) -> Any:
        return self.ends


KINDS: dict[str, type[Term]] = {
    "spline": SplineTerm,
    "bins": BinsTerm,
    "levels": LevelsTerm,
    "nearest levels": NearestTerm,
    "joined levels": JoinedTerm,
    "linear": LinearTerm,
}
