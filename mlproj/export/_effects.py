"""Write an additive model's effects as SQL expressions.

A curve is a polynomial between knots, and bins and levels are constant, so an effect is one CASE.
Its numbers are taken from the term's own basis functions, which is how it agrees with the
predictions.
"""

import unicodedata
from collections.abc import Callable, Hashable
from itertools import groupby, pairwise
from numbers import Real

import numpy as np
import pandas as pd

from mlproj._rows import MISSING_WORDS, SAME_FRACTION, Floats, count_edges_reached, number_in
from mlproj.additive._design import locate_column
from mlproj.additive._special import as_stored
from mlproj.additive.terms import (
    BinsTerm,
    Entries,
    JoinedTerm,
    LevelsTerm,
    LinearTerm,
    Located,
    NearestTerm,
    Pair,
    SplineTerm,
    Term,
    sum_entries,
)
from mlproj.export._syntax import as_float, case, is_one_of, number, text, total

# From this size on, neighbouring integers are equal as floats, so levels are compared uncast.
_EXACT_INTEGERS = 2**53

Branches = list[tuple[str, str]]


def term_sql(term: Term, coef: Floats, column: str) -> str:
    """Return the effect of a term with these coefficients on the quoted ``column``."""
    return _Effect(term, term.entries, coef, column, is_bounded=False).sql()


def pair_sql(pair: Pair, coef: Floats, columns: list[str]) -> str:
    """Return a pair's interaction on its two quoted ``columns``.

    It is a sum over the basis functions of the narrower side, each times an effect of the other.
    """
    table, sides = coef.reshape(pair.shape), list(zip(pair.margins, columns, strict=True))
    if pair.shape[0] > pair.shape[1]:
        table, sides = table.T, sides[::-1]
    products = []
    for both in zip(np.eye(len(table)), table, strict=True):
        factors = zip(sides, both, strict=True)
        effects = (_Effect(x.term, x.entries, own, column, True) for (x, column), own in factors)
        products.append(" * ".join(effect.sql() for effect in effects))
    return total(products)


class _Effect:
    """The function ``entries(cells) @ coef`` of one column, whose cells ``term`` locates.

    If it ``is_bounded``, it is constant beyond the outer knots, as a side of a pair is.
    """

    def __init__(
        self,
        term: Term,
        entries: Callable[[Located], Entries],
        coef: Floats,
        column: str,
        is_bounded: bool,
    ) -> None:
        self._term, self._entries, self._coef = term, entries, coef
        self._column, self._x, self._is_bounded = column, as_float(column), is_bounded

    def sql(self) -> str:
        """Return the CASE expression: for missing cells, then special values, then the rest."""
        term = self._term
        missing = (f"{self._column} IS NULL", number(self._of_cells([None])[0]))
        if isinstance(term, LevelsTerm) and not isinstance(term, NearestTerm | JoinedTerm):
            branches, otherwise = self._matches([*term.special, *term.levels], term), number(0)
        else:
            *pieces, (_, otherwise) = self._pieces()
            branches = self._matches(list(term.special), None) + pieces
        if (missing[1], otherwise) == (number(0),) * 2 and all(x == otherwise for _, x in branches):
            return otherwise
        return case([missing, *branches], otherwise)

    def _of_located(self, cells: Located) -> Floats:
        """Return the function's values at located cells."""
        return sum_entries(self._entries(cells), self._coef)

    def _of_cells(self, cells: list[Hashable]) -> Floats:
        """Return the function's values at raw cells."""
        column = pd.Series(cells, dtype=object)
        return self._of_located(locate_column(self._term, column, "ignore"))

    def _matches(self, cells: list[Hashable], levels: LevelsTerm | None) -> Branches:
        """Return branches for these cells, with their other spellings. Equal values share one.

        ``levels`` is the term if it has levels, and None if its column holds numbers.
        """
        if levels is not None and not all(isinstance(level, Real) for level in levels.levels):
            spelled = [
                x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in cells
            ]
            texts = [unicodedata.normalize(form, x) for form in ("NFC", "NFD") for x in spelled]
            cells = [*spelled, *texts, *(sorted(MISSING_WORDS) if levels.missing_share else ())]
            is_text = all(isinstance(level, str) for level in levels.levels)
            subject = self._column if is_text else f"CAST({self._column} AS VARCHAR)"
            return self._grouped(subject, cells, [text(str(cell)) for cell in cells])
        words = [cell for cell in cells if np.isnan(number_in(cell))]
        amounts = [cell for cell in cells if cell not in words]
        # Words come first, so that no database tries to read one as a number.
        as_text = f"CAST({self._column} AS VARCHAR)"
        branches = self._grouped(as_text, words, [text(str(word)) for word in words])
        if levels is not None and any(abs(number_in(x)) >= _EXACT_INTEGERS for x in amounts):
            return branches + self._grouped(self._column, amounts, [str(x) for x in amounts])
        if levels is None:
            amounts = [own for code in amounts for own in as_stored(code, self._term.was_single)]
        branches += self._grouped(self._x, amounts, [number(number_in(x)) for x in amounts])
        # A level that is no whole number was rounded, and matches what differs only by rounding.
        for level in (x for x in map(number_in, amounts if levels else ()) if not x.is_integer()):
            is_near = f"ABS({self._x} - {number(level)}) <= {SAME_FRACTION:e} * ABS({self._x})"
            branches.append((is_near, number(self._of_cells([level])[0])))
        return branches

    def _grouped(self, subject: str, cells: list[Hashable], literals: list[str]) -> Branches:
        """Return a branch for each value of the function on the cells, which ``literals`` spell."""
        groups: dict[str, list[str]] = {}
        for value, literal in zip(self._of_cells(cells) if cells else (), literals, strict=True):
            groups.setdefault(number(value), []).append(literal)
        return [(is_one_of(subject, own), value) for value, own in groups.items()]

    def _pieces(self) -> Branches:
        """Return branches for all numbers, from the lowest up. The last condition is unused."""
        term = self._term
        if isinstance(term, BinsTerm | NearestTerm):
            values = map(number, self._of_located(Located(np.arange(term.size))))
            pieces = list(zip([*map(self._below_edge, term.edges), ""], values, strict=True))
        else:
            ends = [-np.inf, *self._joints(), np.inf]
            pieces = [
                (f"{self._x} < {number(b)}", self._polynomial(a, b)) for a, b in pairwise(ends)
            ]
        return [list(alike)[-1] for _, alike in groupby(pieces, key=lambda piece: piece[1])]

    def _below_edge(self, edge: float) -> str:
        """Return the condition for a number below a bin's edge, which its float32 may count as."""
        with np.errstate(over="ignore"):
            single = float(np.float32(edge))
        condition = f"{self._x} < {number(edge)}"
        if single < edge and count_edges_reached(np.array([single]), np.array([edge]))[0]:
            condition += f" AND {self._x} <> {number(single)}"
        return condition

    def _joints(self) -> Floats:
        """Return the sorted values at which a curve or a line changes its formula."""
        term = self._term
        if isinstance(term, LinearTerm):
            return np.unique(term.ends if self._is_bounded else term.mean)
        assert isinstance(term, SplineTerm | JoinedTerm)
        knots = term.knots if isinstance(term, SplineTerm) else np.array(term.levels, float)
        joints = np.concatenate([knots, term.moving])
        return np.unique(joints[np.isfinite(joints)])

    def _polynomial(self, low: float, high: float) -> str:
        """Return the function between two joints, as a polynomial in the distance from one of them.

        It is at most quadratic, and beyond the outer joints a straight line.
        """
        origin, width = (low, high - low) if np.isfinite(low) else (high, -np.inf)
        if is_outer := np.isinf(width):
            width = np.sign(width) * max(abs(origin), float(np.ptp(self._joints())), 1.0)
        step = (origin + width) - origin
        places = origin + np.array([0.0, 0.5, 1.0]) * step
        start, middle, end = self._of_ordinary(places)
        slope, half = (end - start) / step, places[1] - origin
        bend = (
            0.0
            if is_outer or half in (0, step)
            else ((middle - start) / half - slope) / (half - step)
        )
        if start == middle == end:
            return number(start)
        distance = f"({self._x} - {number(origin)})"
        factor = number(slope)
        if bend and isinstance(self._term, SplineTerm):
            factor = f"({number(slope - bend * step)} + {distance} * {number(bend)})"
        return f"{number(start)} + {distance} * {factor}"

    def _of_ordinary(self, numbers: Floats) -> Floats:
        """Return the function's values at numbers, none of which is read as a special value."""
        return self._of_located(self._term.locate(pd.Series(numbers)))
