"""Choose each column's term, from what the user asked for and what the column holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, TypedDict

import numpy as np

from mlproj._core import as_numbers, by_feature, check_integer, warn
from mlproj._rows import (
    MISSING,
    ColumnTally,
    Floats,
    are_exact_integers,
    as_decimals,
    check_levels,
    check_text,
    distinct_levels,
    edge_between,
    is_number,
    parse_numbers,
    reads_as_missing,
    warn_of_spellings,
)
from mlproj.additive._terms import (
    EVERYWHERE,
    BinsTerm,
    JoinedTerm,
    LevelsTerm,
    LinearTerm,
    NearestTerm,
    Range,
    SplineTerm,
    Term,
)

# By default, a column with no more distinct numbers than this gets levels.
_FEW_VALUES = 5
# Fewer distinct integers than this can fill their range by chance.
_MANY_ROWS = 100


@dataclass(frozen=True)
class Spline:
    """A smooth curve, for the ``terms`` of `ConstrainedAdditiveClassifier`.

    Parameters
    ----------
    knots : int or array-like, default=17
        The knots, the outer two included, or how many to put at quantiles, which are closer
        together in the tails. Past the outer knots the curve is a straight line.
    extrapolate : bool, default=False
        Whether the curve goes on beyond the least and the greatest training value. By default it
        is flat there, unless that would break a convex or concave `Shape`.
    """

    knots: Any = 17
    extrapolate: bool = False


@dataclass(frozen=True)
class Bins:
    """A step for each bin, for the ``terms`` of `ConstrainedAdditiveClassifier`.

    Parameters
    ----------
    edges : int or array-like, default=10
        The edges between the bins, or how many bins to cut at quantiles. A bin includes its lower
        edge, and the outer bins are endless.
    """

    edges: Any = 10


_NAMED = {"spline": Spline(), "bins": Bins(), "levels": "levels", "linear": "linear"}


class Request(NamedTuple):
    """The term asked for, or None. One that came by a pattern leaves text to get levels."""

    term: Any = None
    is_by_pattern: bool = False


def read_requests(terms: Any, names: Any, size: int) -> list[Request]:
    if not isinstance(terms, Mapping):
        return [Request() if terms is None else Request(_checked(terms), True)] * size
    checked = {key: _checked(term) for key, term in terms.items()}
    chosen = by_feature(checked, "terms", names, size)
    return [Request(*chosen.get(column, ())) for column in range(size)]


def _checked(term: Any) -> Any:
    if isinstance(term, Spline) and not isinstance(term.extrapolate, bool | np.bool_):
        raise ValueError(f"extrapolate must be True or False; got {term.extrapolate!r}.")
    if isinstance(term, Spline | Bins):
        return term
    if isinstance(term, str) and term in _NAMED:
        return _NAMED[term]
    raise ValueError(
        f"terms must be one of {list(_NAMED)}, a Spline or a Bins, or a dict of feature to one of "
        f"these; got {term!r}."
    )


def choose_term(name: Any, tally: ColumnTally, request: Request, shapes: set[str]) -> Term:
    missing_share, wanted = tally.missing / (tally.missing + tally.present), request.term
    is_text = tally.is_categorical or not all(map(is_number, tally.counts))
    if is_text and tally.counts and (wanted in (None, "levels") or request.is_by_pattern):
        if wanted != "levels":
            _check_levels(name, tally)
        return _text_levels(name, missing_share, tally, bool(shapes))

    values = parse_numbers(list(tally.counts), name)
    values = np.unique(as_decimals(values[np.isfinite(values)]))
    if wanted == "linear":
        return _line(name, missing_share, tally, values)
    if wanted is None:
        wanted = Spline() if len(values) > _FEW_VALUES else "levels"
        _warn_if_row_numbers(name, tally, values)
    if isinstance(wanted, Bins) and not isinstance(wanted.edges, Integral):
        edges = _points(wanted.edges, f"The edges of {name!r}", 1)
        below = values[0] if len(values) and values[0] < edges[0] else edges[0] - 1
        return BinsTerm(name, missing_share, edges, float(below))
    if isinstance(wanted, Spline) and not isinstance(wanted.knots, Integral):
        knots = _points(wanted.knots, f"The knots of {name!r}", 2)
        ends = _ends(values if len(values) else knots, shapes, wanted.extrapolate)
        return SplineTerm(name, missing_share, knots, **ends)
    if len(values) < 2:
        return BinsTerm(name, missing_share, values[:0], float(values.sum()))
    if isinstance(wanted, Spline):
        check_integer(wanted.knots, f"The number of knots of {name!r}", 2)
        # Even quantiles would leave each tail, where rows are far apart, a single long interval.
        angles = np.linspace(0, 1, wanted.knots)[1:-1]
        inner = _quantiles(name, tally, values, np.sin(angles * np.pi / 2) ** 2)
        knots = np.union1d(inner, values[[0, -1]])
        return SplineTerm(name, missing_share, knots, **_ends(values, shapes, wanted.extrapolate))
    if isinstance(wanted, Bins):
        check_integer(wanted.edges, f"The number of bins of {name!r}", 2)
        starts = _quantiles(name, tally, values, np.arange(1, wanted.edges) / wanted.edges)
        edges = _edges_below(name, tally, values, starts[starts > values[0]])
        return BinsTerm(name, missing_share, edges, float(values[0]))
    levels = values.astype({"b": bool, "i": int}.get(tally.dtype.kind, float)).tolist()
    if shapes & {"convex", "concave"}:
        return JoinedTerm(name, missing_share, levels, True, True, **_ends(values, shapes))
    if shapes or len(values) <= _FEW_VALUES:
        halves = as_decimals(values[:-1] + np.diff(values) / 2)
        return NearestTerm(name, missing_share, levels, bool(shapes), True, halves)
    # Many numbers that were declared to be levels are codes, so none is near another.
    return LevelsTerm(name, missing_share, levels, is_ordered=False, is_numeric=True)


class _Ends(TypedDict, total=False):
    moving: Range
    plausible: Range


def _ends(values: Floats, shapes: set[str], extrapolate: bool = False) -> _Ends:
    """Return the fields of a `CurveTerm` that say what it does beyond the training values.

    A convex or concave curve can turn flat only at an end where it is known to be levelling off.
    """
    low, high = float(values[0]), float(values[-1])
    if extrapolate or not shapes & {"convex", "concave"}:
        return {"moving": EVERYWHERE if extrapolate else (low, high)}
    levels_below = shapes >= {"convex", "increasing"} or shapes >= {"concave", "decreasing"}
    levels_above = shapes >= {"convex", "decreasing"} or shapes >= {"concave", "increasing"}
    return {
        "moving": (low if levels_below else -np.inf, high if levels_above else np.inf),
        "plausible": (2 * low - high, 2 * high - low),
    }


def _edges_below(name: Any, tally: ColumnTally, values: Floats, starts: Floats) -> Floats:
    """Return an edge in the gap below each value that starts a bin. Integers need no gap."""
    cells = tally.sample
    numbers = parse_numbers(cells.tolist(), name) if cells.dtype == object else cells
    if are_exact_integers(np.append(numbers, values)):
        return starts
    distinct = np.union1d(_sample(name, tally)[0], values)
    below = distinct[np.searchsorted(distinct, starts) - 1]
    return np.array(list(map(edge_between, below, starts)), dtype=float)


def _check_levels(name: Any, tally: ColumnTally) -> None:
    if not tally.is_categorical:  # Numbers that were made categories are meant as levels.
        check_text(name, tally.counts)
    # In a table of counts, each row stands for as many as its weight.
    check_levels(name, list(tally.counts), max(tally.n_rows, tally.present))


def _text_levels(name: Any, missing_share: float, tally: ColumnTally, has_shape: bool) -> Term:
    is_ordered = bool(tally.is_categorical and tally.dtype.ordered)
    declared = tally.dtype.categories.tolist() if is_ordered else []
    if is_ordered and not set(declared) >= set(tally.counts):
        raise ValueError(
            f"The partitions of column {name!r} have different categories, so they have no one "
            "order. Give it a type with astype(pandas.CategoricalDtype([...], ordered=True))."
        )
    # A category without rows must keep its place in a shape, which the average effect would not.
    levels = [level for level in declared if has_shape or level in tally.counts]
    if not is_ordered:
        levels = distinct_levels(tally.counts)
    warn_of_spellings(name, levels)
    lost = [place for place, level in enumerate(levels) if reads_as_missing(level)]
    lost_level = lost[0] if len(lost) == 1 and not missing_share else MISSING
    return LevelsTerm(name, missing_share, levels, is_ordered, False, lost_level=lost_level)


def _sample(name: Any, tally: ColumnTally) -> tuple[Floats, Any]:
    """Return the distinct numbers of the sample, and their weights."""
    cells: Any = tally.sample
    numbers = parse_numbers(cells.tolist(), name) if cells.dtype == object else cells
    finite = np.isfinite(numbers)
    distinct, places = np.unique(as_decimals(numbers[finite]), return_inverse=True)
    return distinct, np.bincount(places, tally.weights[finite], len(distinct))


def _quantiles(name: Any, tally: ColumnTally, values: Floats, shares: Floats) -> Floats:
    """Return values with these shares of the weight below. A common value counts as one part."""
    (distinct, weights), n_parts = _sample(name, tally), len(shares) + 1
    if len(distinct) <= n_parts:
        return values if len(values) <= n_parts else distinct
    for _ in range(50):
        weights = np.minimum(weights, weights.sum() / n_parts)
    # The nudge keeps rounding from deciding on which side a tie falls.
    middles = (np.cumsum(weights) - weights / 2) / weights.sum() + 1e-9
    starts = np.searchsorted(middles, shares)
    return np.unique(distinct[np.minimum(starts, len(distinct) - 1)])


def _line(name: Any, missing_share: float, tally: ColumnTally, values: Floats) -> Term:
    distinct, weights = _sample(name, tally)
    if len(values) < 2:
        return LinearTerm(name, missing_share, float(values.sum()), 1.0, values)
    total = weights @ distinct if np.isnan(tally.total) else tally.total
    mean = float(total / tally.present)
    spread = np.sqrt(weights @ (distinct - mean) ** 2 / weights.sum()) if len(distinct) > 1 else 0
    return LinearTerm(name, missing_share, mean, float(spread or np.ptp(values)), values[[0, -1]])


def _points(given: Any, what: str, fewest: int) -> Floats:
    points = as_numbers(given, what, finite=False)
    finite = points[np.isfinite(points)]  # The ends of pandas.cut are often infinite.
    if points.ndim != 1 or len(finite) < fewest or (np.diff(finite) <= 0).any():
        raise ValueError(
            f"{what} must be a count, or a list of {fewest} or more increasing numbers; "
            f"got {given!r}."
        )
    return finite


def _warn_if_row_numbers(name: Any, tally: ColumnTally, values: Floats) -> None:
    if (
        tally.dtype.kind in "iu"
        and len(tally.sample) >= _MANY_ROWS
        and np.ptp(values) < 2 * tally.n_rows
        and tally.present < 2 * tally.n_rows
        and len(np.unique(tally.sample)) == len(tally.sample)
    ):
        warn(
            f"Column {name!r} looks like an identifier: it numbers the rows. Drop it, or pass "
            f"terms={{{name!r}: 'spline'}} if it is a measurement."
        )
