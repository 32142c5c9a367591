"""The table of points of a model whose terms are all bins or levels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlproj._core import warn
from mlproj._limits import SHAPES
from mlproj._rows import Floats
from mlproj._tolerances import HALF_PRECISION
from mlproj.additive._design import Basis
from mlproj.additive.terms import (
    BinsTerm,
    JoinedTerm,
    NearestTerm,
    Pair,
    ScorecardLine,
    Term,
    range_line,
)

# The log-odds in 0.05 points, at the scorecard's default of 20 points to double the odds.
PRINTED_ERROR = 0.05 * np.log(2) / 20


class CardColumns(NamedTuple):
    """A scorecard's numbers for each coefficient, followed by those for the base line.

    ``share`` is the training rows' share of the weight, and ``events`` that of the rows that also
    have the class that the points count against.
    """

    effect: Floats
    points: Floats
    share: Floats
    events: Floats


def require_steps(basis: Basis) -> None:
    """Raise a ValueError if a term is a curve or a line, and warn of joined levels."""
    if curves := [term.name for term in basis.terms if term.scorecard_lines() is None]:
        raise ValueError(
            f"A scorecard needs bins or levels, but the effects of {curves} are curves or "
            "lines. Fit with terms='bins', or read them with effect(feature)."
        )
    if joined := [term.name for term in basis.terms if isinstance(term, JoinedTerm)]:
        warn(
            f"The levels of {joined} are joined by straight lines, so the card has no points "
            "for any other value. Without a convex or concave Shape, a new fit has them."
        )


def tabulate(basis: Basis, numbers: CardColumns) -> pd.DataFrame:
    """Return the scorecard, with the base line first and then each term's lines."""
    rows: list[tuple[object, ...]] = [
        ("(base)", *ScorecardLine(""), *_merged(numbers, slice(-1, None)))
    ]
    for block, span in basis:
        rows += [
            (block.name, *line, *_merged(numbers, own))
            for line, own in _lines(block, span, numbers.points)
        ]
        # Without a line of its own, a code that training lacked would seem to belong to the bin
        # that it lies in.
        if isinstance(block, BinsTerm | NearestTerm):
            unseen = (
                ScorecardLine(f"({code})") for code, share in block.special.items() if not share
            )
            rows += [(block.name, *line, 0.0, 0.0, 0.0, np.nan) for line in unseen]
    columns = ["feature", "bin", "lower", "upper", "effect", "points", "share", "event_rate"]
    return pd.DataFrame(rows, columns=columns)


def _lines(
    block: Term | Pair, span: slice, points: Floats
) -> Iterator[tuple[ScorecardLine, slice]]:
    """Yield each line of the term at the design columns ``span``, with the columns that it covers.

    Neighbouring bins with equal ``points`` make one line.
    """
    lines = block.scorecard_lines() or []
    if isinstance(block, Term):
        lines = [*lines, *(ScorecardLine(f"({extra.label})") for extra in block.extras)]
    first = 0
    for last, line in enumerate(lines):
        is_inner_bin = isinstance(block, BinsTerm) and last + 1 < block.size
        if is_inner_bin and abs(np.diff(points[span][last : last + 2]).item()) < HALF_PRECISION:
            continue
        own = line if first == last else range_line(lines[first].lower, line.upper)
        yield own, slice(span.start + first, span.start + last + 1)
        first = last + 1


def _merged(numbers: CardColumns, own: slice) -> tuple[float, float, float, float]:
    """Return the effect, points, share and event rate of the line that covers these columns."""
    effect, points, shares, events = (column[own] for column in numbers)
    if not (share := shares.sum()) > 0:
        return effect[0], points[0], share, np.nan
    return effect[0] + (effect - effect[0]) @ shares / share, points[0], share, events.sum() / share


def warn_of_broken_shapes(basis: Basis, shapes: dict[int, list[str]], coef: Floats) -> None:
    """Warn if the rounded coefficients ``coef`` lack a shape that the exact ones have.

    ``shapes`` has those of each raw column, by its position.
    """
    for column, own in shapes.items():
        for order, sign in map(SHAPES.__getitem__, own):
            term, pairs = (
                basis.terms[column],
                zip(basis.pairs, basis.spans[len(basis.terms) :], strict=True),
            )
            least = sign * term.differences(order) @ coef[basis.spans[column]][: term.size]
            for pair, span in (x for x in pairs if column in x[0].columns):
                cases = [sign * each @ coef[span] for each in pair.differences(column, order)]
                least = least + np.min(cases, axis=0, initial=0.0)
            if least.min(initial=0.0) < -HALF_PRECISION:
                warn(f"The rounded points of {term.name!r} break its shape. Keep more decimals.")


def warn_of_rounding(allowed_error: float, decimals: int | None) -> None:
    """Warn if rounding a scorecard's points could break a limit on decision rates.

    ``allowed_error`` is the error in each line's points that the limits tolerate, or NaN for any.
    ``decimals`` is how the points are rounded. For None, the user is taken to keep one decimal.
    """
    needed = np.ceil(-np.log10(2 * allowed_error) - 1e-9) if allowed_error else np.inf
    if needed > (1 if decimals is None else decimals):
        kept = f"{needed:.0f}" if allowed_error else "all their"
        warn(
            "Rounded points can break a limit on rates, as some rows score near the cut-off. "
            f"Keep {kept} decimals, or count the rates again with the points as printed."
        )
