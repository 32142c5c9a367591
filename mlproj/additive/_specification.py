"""Choose each column's term, from what the user asked for and what the column holds."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from mlproj._core import ColumnNames, as_numbers, by_feature, check_integer
from mlproj._limits import TrainingData
from mlproj._rows import (
    FEW_VALUES,
    ColumnTally,
    Floats,
    are_exact_integers,
    as_decimals,
    check_text_column,
    distinct_numbers,
    edge_between,
    holds_text,
    number_levels,
    parse_numbers,
    parses_as_number,
    sampled_numbers,
    survey,
    text_levels,
    warn_if_row_numbers,
)
from mlproj.additive._special import (
    SpecialValues,
    is_float32,
    read_special_values,
    special_weights,
    warn_of_undeclared_code,
    without_special,
)
from mlproj.additive.terms import (
    EVERYWHERE,
    MARKED_SHARES,
    BinsTerm,
    JoinedTerm,
    LevelsTerm,
    LinearTerm,
    NearestTerm,
    Range,
    SplineTerm,
    Term,
)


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

    Examples
    --------
    Fit the effect of seniority on the log-odds of a bad loan as a curve with five knots.

    >>> from mlproj import ConstrainedAdditiveClassifier
    >>> from mlproj.additive import Spline
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority"]], credit["Status"] == "bad"
    >>> model = ConstrainedAdditiveClassifier(terms=Spline(knots=5)).fit(X, y)
    >>> model.effect("Seniority", [0, 10, 20]).round(1)
       value  effect
    0      0     1.2
    1     10    -0.4
    2     20    -1.0
    """

    knots: int | ArrayLike = 17
    extrapolate: bool = False


@dataclass(frozen=True)
class Bins:
    """A step for each bin, for the ``terms`` of `ConstrainedAdditiveClassifier`.

    Parameters
    ----------
    edges : int or array-like, default=10
        The edges between the bins, or how many bins to cut at quantiles. A bin includes its lower
        edge, and the outer bins are unbounded.

    Examples
    --------
    Cut seniority at 2 and 10 years. Each row of the table gives the start of a bin and its effect.

    >>> from mlproj import ConstrainedAdditiveClassifier
    >>> from mlproj.additive import Bins
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority"]], credit["Status"] == "bad"
    >>> model = ConstrainedAdditiveClassifier(terms=Bins([2, 10])).fit(X, y)
    >>> model.effect("Seniority").round(1)
       value  effect
    0    0.0     1.0
    1    2.0     0.1
    2   10.0    -0.8
    """

    edges: int | ArrayLike = 10


# The argument ``terms``.
Terms: TypeAlias = Spline | Bins | str | Mapping[Hashable, Spline | Bins | str] | None

_NAMED: dict[str, Spline | Bins | str] = {
    "spline": Spline(),
    "bins": Bins(),
    "levels": "levels",
    "linear": "linear",
}


class Request(NamedTuple):
    """The kind of term that the user asked for in one column, or None for the default.

    If it came from a pattern or was given for all columns, a text column still gets levels.
    """

    term: Spline | Bins | str | None = None
    is_by_pattern: bool = False


def choose_terms(
    raw: TrainingData, terms: Terms, special_values: SpecialValues, shapes: list[set[str]]
) -> tuple[list[Term], list[ColumnTally]]:
    """Return the term of each column of the raw table, and the survey of its ordinary cells.

    ``terms`` and ``special_values`` are the estimator's arguments, and ``shapes`` has those that
    `Shape` constraints ask of each column.
    """
    size, table = raw.n_features, raw.X
    names = list(range(size)) if raw.feature_names is None else raw.feature_names.tolist()
    requests = _read_requests(terms, raw.feature_names, size)
    codes = read_special_values(special_values, raw.feature_names, size)
    if any(codes):
        weights = special_weights(table, raw.sample_weight, names, codes)
        table = table.as_matrices(partial(without_special, names=names, codes=codes))
    tallies = survey(table, raw.sample_weight, names, [x.term == "levels" for x in requests])
    chosen = []
    for at, tally in enumerate(tallies):
        # A column of numbers is read as text if a word among them is a code.
        has_codes = bool(codes[at]) and weights[at][:-1].any() and not tally.is_categorical
        is_text = holds_text(tally) and not (has_codes and all(map(parses_as_number, tally.counts)))
        term = _choose_term(names[at], tally, is_text, requests[at], shapes[at])
        if not isinstance(term, LevelsTerm) or (term.is_numeric and term.is_ordered):
            values, shares = sampled_numbers(names[at], tally)
            warn_of_undeclared_code(names[at], values)
            term = replace(term, percentiles=_percentiles(values, shares))
        if codes[at]:
            *special, missing = (weights[at] / (tally.present + tally.missing)).tolist()
            term = replace(
                term,
                missing_share=missing,
                was_single=is_float32(tally.dtype),
                special=dict(zip(codes[at], special, strict=True)),
            )
        chosen.append(term)
    return chosen, tallies


def _read_requests(terms: object, names: ColumnNames, size: int) -> list[Request]:
    """Check the ``terms`` argument, and return the kind of term asked for in each column of X.

    ``names`` (or None) and ``size`` are the columns' names and number. A column that ``terms`` does
    not cover gets an empty `Request`, for the default.
    """
    if not isinstance(terms, Mapping):
        return [Request() if terms is None else Request(_checked_term(terms), True)] * size
    checked = {key: _checked_term(term) for key, term in terms.items()}
    chosen = by_feature(checked, "terms", names, size)
    return [Request(*chosen.get(column, ())) for column in range(size)]


def _checked_term(term: object) -> Spline | Bins | str:
    """Return one value of ``terms`` as a Spline, a Bins, "levels" or "linear", or raise."""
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


def _choose_term(
    name: Hashable, tally: ColumnTally, is_text: bool, request: Request, shapes: set[str]
) -> Term:
    """Build the term of the column ``name``, with its knots, edges or levels.

    ``tally`` summarises its training values, which are categories if ``is_text``, and ``request``
    is the kind of term that the user asked for. ``shapes`` are those that `Shape` constraints ask
    of it, such as "increasing".
    """
    missing_share, wanted = tally.missing / (tally.missing + tally.present), request.term
    if is_text and tally.counts and (wanted in (None, "levels") or request.is_by_pattern):
        if wanted != "levels":
            override = f"To model it as levels, pass terms={{{name!r}: 'levels'}}."
            check_text_column(name, tally, override)
        # A category without rows must keep its place in a shape, which the average effect would
        # not.
        found = text_levels(name, tally, keep_unused=bool(shapes))
        return LevelsTerm(
            name, missing_share, found.values, tally.is_ordered, False, lost_level=found.lost_level
        )

    values = distinct_numbers(name, tally)
    if wanted == "linear":
        return _linear_term(name, missing_share, tally, values)
    if wanted is None:
        wanted = Spline() if len(values) > FEW_VALUES else "levels"
        warn_if_row_numbers(name, tally, values, f"terms={{{name!r}: 'spline'}}")
    if isinstance(wanted, Bins) and not isinstance(wanted.edges, Integral):
        edges = _checked_points(wanted.edges, f"The edges of {name!r}", 1)
        below = values[0] if len(values) and values[0] < edges[0] else edges[0] - 1
        return BinsTerm(name, missing_share, edges, float(below))
    if isinstance(wanted, Spline) and not isinstance(wanted.knots, Integral):
        knots = _checked_points(wanted.knots, f"The knots of {name!r}", 2)
        ends = _curve_ends(values if len(values) else knots, shapes, wanted.extrapolate)
        return SplineTerm(name, missing_share, knots, **ends)
    if len(values) < 2:
        return BinsTerm(name, missing_share, values[:0], float(values.sum()))
    if isinstance(wanted, Spline):
        n_knots = _checked_count(wanted.knots, f"The number of knots of {name!r}")
        # Even quantiles would leave each tail, where rows are far apart, a single long interval.
        angles = np.linspace(0, 1, n_knots)[1:-1]
        inner = _quantiles(name, tally, values, np.sin(angles * np.pi / 2) ** 2)
        knots = np.union1d(inner, values[[0, -1]])
        ends = _curve_ends(values, shapes, wanted.extrapolate)
        return SplineTerm(name, missing_share, knots, is_discrete=len(values) < n_knots, **ends)
    if isinstance(wanted, Bins):
        n_bins = _checked_count(wanted.edges, f"The number of bins of {name!r}")
        starts = _quantiles(name, tally, values, np.arange(1, n_bins) / n_bins)
        edges = _edges_below(name, tally, values, starts[starts > values[0]])
        return BinsTerm(name, missing_share, edges, float(values[0]))
    levels = number_levels(tally, values)
    if shapes & {"convex", "concave"}:
        return JoinedTerm(name, missing_share, levels, True, True, **_curve_ends(values, shapes))
    if shapes or len(values) <= FEW_VALUES:
        halves = as_decimals(values[:-1] + np.diff(values) / 2)
        return NearestTerm(name, missing_share, levels, bool(shapes), True, halves)
    # Many numbers that were declared to be levels are codes, so none is near another.
    return LevelsTerm(name, missing_share, levels, is_ordered=False, is_numeric=True)


class _Ends(TypedDict, total=False):
    """The keyword arguments of a `CurveTerm` that set its behaviour beyond the training values."""

    moving: Range
    plausible: Range


def _curve_ends(values: Floats, shapes: set[str], extrapolate: bool = False) -> _Ends:
    """Return the ranges that say what a curve does beyond the sorted training ``values``.

    It is constant outside ``moving``: by default their range, or everything with ``extrapolate``.
    If ``shapes`` has "convex" or "concave", an end stays open unless a monotone shape shows that
    turning flat keeps the curvature, and values outside ``plausible`` get a warning.
    """
    low, high = float(values[0]), float(values[-1])
    if extrapolate or not shapes & {"convex", "concave"}:
        return {"moving": EVERYWHERE if extrapolate else (low, high)}
    flat_below = shapes >= {"convex", "increasing"} or shapes >= {"concave", "decreasing"}
    flat_above = shapes >= {"convex", "decreasing"} or shapes >= {"concave", "increasing"}
    return {
        "moving": (low if flat_below else -np.inf, high if flat_above else np.inf),
        "plausible": (2 * low - high, 2 * high - low),
    }


def _edges_below(name: Hashable, tally: ColumnTally, values: Floats, starts: Floats) -> Floats:
    """Return a bin edge between each bin's least value, in ``starts``, and the next lower value.

    That is sought among the known ``values`` of the column ``name`` and the sample in ``tally``.
    For integers, which rounding cannot move, the edges are ``starts`` themselves.
    """
    cells = tally.sample
    numbers = parse_numbers(cells.tolist(), name) if cells.dtype == object else cells
    if are_exact_integers(np.append(numbers, values)):
        return starts
    distinct = np.union1d(sampled_numbers(name, tally)[0], values)
    below = distinct[np.searchsorted(distinct, starts) - 1]
    return np.array(list(map(edge_between, below, starts)), dtype=float)


def _quantiles(name: Hashable, tally: ColumnTally, values: Floats, shares: Floats) -> Floats:
    """Return the distinct weighted quantiles of ``tally.sample`` at the probabilities ``shares``.

    Each value's weight is capped at one interval's, so that a common value does not use up several
    quantiles. With no more distinct values than intervals, return them all: the column's known
    ``values`` if they are as few, or else the sample's. ``name`` names the column in errors.
    """
    (distinct, weights), n_parts = sampled_numbers(name, tally), len(shares) + 1
    if len(distinct) <= n_parts:
        return values if len(values) <= n_parts else distinct
    for _ in range(50):  # Capping lowers the total, so repeat until the cap has settled.
        weights = np.minimum(weights, weights.sum() / n_parts)
    # The small offset keeps rounding from deciding on which side a tie falls.
    middles = (np.cumsum(weights) - weights / 2) / weights.sum() + 1e-9
    starts = np.searchsorted(middles, shares)
    return np.unique(distinct[np.minimum(starts, len(distinct) - 1)])


def _linear_term(name: Hashable, missing_share: float, tally: ColumnTally, values: Floats) -> Term:
    """Build the straight-line term ``(x - mean) / scale`` of the column ``name``.

    The column's summary, ``tally``, gives the weighted mean, and the scale as the standard
    deviation of its sample. If that is zero, the scale is the range of the sorted distinct
    ``values``, or 1 for a constant column. ``missing_share`` is the missing cells' share of the
    weight.
    """
    distinct, weights = sampled_numbers(name, tally)
    if len(values) < 2:
        return LinearTerm(name, missing_share, float(values.sum()), 1.0, values)
    total = weights @ distinct if np.isnan(tally.total) else tally.total
    mean = float(total / tally.present)
    spread = np.sqrt(weights @ (distinct - mean) ** 2 / weights.sum()) if len(distinct) > 1 else 0
    return LinearTerm(name, missing_share, mean, float(spread or np.ptp(values)), values[[0, -1]])


def _checked_count(given: object, what: str) -> int:
    """Return a number of knots or bins, or raise a ValueError about ``what`` if it is below two."""
    check_integer(given, what, 2)
    assert isinstance(given, Integral)
    return int(given)


def _percentiles(values: Floats, weights: Floats) -> tuple[float, ...]:
    """Return the quantiles at `MARKED_SHARES` of the sorted ``values`` under these weights.

    They are rounded as finely as a plot shows, so that a stored model does not give away the cells.
    """
    if not len(values):
        return ()
    found = values[np.searchsorted(np.cumsum(weights) / weights.sum(), MARKED_SHARES)]
    step = np.ptp(found) / 1024
    return tuple((np.round(found / step) * step if step else found).tolist())


def _checked_points(given: object, what: str, fewest: int) -> Floats:
    """Return the finite knots or edges that the user gave, if at least ``fewest`` and increasing.

    Otherwise raise a ValueError that calls them ``what``.
    """
    points = as_numbers(given, what, finite=False)
    finite = points[np.isfinite(points)]  # The ends of pandas.cut are often infinite.
    if points.ndim != 1 or len(finite) < fewest or (np.diff(finite) <= 0).any():
        raise ValueError(
            f"{what} must be a count, or a list of {fewest} or more increasing numbers; "
            f"got {given!r}."
        )
    return finite
