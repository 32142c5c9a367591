"""Read the argument ``interactions``, and build the pairs that it names or asks for."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd

from mlproj._core import ColumnNames, check_integer, is_auto, select_features, warn
from mlproj._kernels import LabelledRows
from mlproj._rows import ChosenRows, ColumnTally, Floats, Partitions, join_rows, sample_all_rows
from mlproj.additive._design import Basis, as_cells
from mlproj.additive._shapes import Shapes
from mlproj.additive.smoothing._loss import Likelihood
from mlproj.additive.smoothing._selection import PairSearch
from mlproj.additive.terms import CurveTerm, LevelsTerm, LinearTerm, Located, Margin, Pair, Term

Interactions: TypeAlias = int | str | Sequence[Sequence[Hashable]] | None

# Curves, bins and ordered levels are coarsened until a pair has about this many coefficients, but
# each keeps at least the second number of nodes.
_USUAL_CELLS, _FEWEST_NODES = 64, 5
# The rarest of unordered levels are pooled, until a pair has at most this many coefficients.
_MOST_CELLS = 300
# Pairs are chosen on at most this many rows.
_SEARCH_ROWS = 40_000


def read_interactions(
    given: object, names: ColumnNames, size: int
) -> list[tuple[int, int]] | int | None:
    """Return the positions of the named pairs, or how many to choose, or None for "auto".

    ``names`` (or None) and ``size`` are the names and the number of X's columns.
    """
    if is_auto(given):
        return None
    if isinstance(given, Integral) and not isinstance(given, bool):
        check_integer(given, "interactions", 0)
        return int(given) or []
    if given is None:
        return []
    problem = (
        "interactions must be 'auto', a number of pairs to choose, or a list of pairs of columns, "
        f"such as [('age', 'dose')]; got {given!r}."
    )
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(problem)
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    for pair in given:
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise ValueError(problem)
        try:
            sides = [select_features(side, names, size).tolist() for side in pair]
        except (TypeError, ValueError) as error:
            raise type(error)(f"interactions: {error}") from None
        if not (found := [(i, j) for i in sides[0] for j in sides[1] if i != j]):
            raise ValueError(f"interactions: the pair {pair!r} needs two different columns.")
        for own in found:
            pairs.setdefault(frozenset(own), own)
    return list(pairs.values())


class PairMaker:
    """Builds pairs of the columns that have these ``terms``, ``tallies`` and ``shapes``."""

    def __init__(self, terms: list[Term], tallies: list[ColumnTally], shapes: Shapes) -> None:
        self._terms, self._tallies, self._shapes = terms, tallies, shapes

    def named(self, pairs: list[tuple[int, int]]) -> list[Pair]:
        """Return the pairs of these columns, but warn of and omit any that can have no effect."""
        built = [self.pair(*columns) for columns in pairs]
        if idle := [pair.name for pair in built if min(pair.shape) < 2]:
            warn(
                f"The interactions {idle} are left out: one of their columns is constant, or has "
                "too few values for an interaction that keeps its convex or concave shape."
            )
        return [pair for pair in built if min(pair.shape) > 1]

    def chosen(
        self,
        table: Partitions[pd.DataFrame],
        likelihood: Likelihood,
        strengths: Floats,
        count: int | None,
    ) -> list[Pair]:
        """Return the ``count`` best pairs for the raw table, or for None all that its data support.

        ``likelihood`` has the rows' labels and weights. ``strengths`` are those of the columns' own
        terms, or NaN. A column that was made a straight line stays one, and is in no pair.
        """
        finest = ((at, self._margin(at, _USUAL_CELLS // 2)) for at in range(len(self._terms)))
        margins = {at: x for at, x in finest if x.width > 1 and x.term.can_shift}
        if len(margins) < 2:
            return []
        sample = sample_all_rows(table.row_counts().parts, _SEARCH_ROWS)
        parts = table.collect(_locate_sample, likelihood.rows, sample, Basis(self._terms))
        cells, rows = join_rows(parts)
        if not rows.weight.any():
            return []
        totals = np.bincount(rows.labels, rows.weight, likelihood.family.n_classes).astype(float)
        on_sample = likelihood._replace(rows=Partitions([rows]), class_totals=totals)
        search = PairSearch(on_sample, self._terms, list(cells), margins, self.pair)
        return search.run(strengths, count)

    def pair(self, first: int, second: int) -> Pair:
        """Return the pair of the columns at these positions."""
        terms = self._terms[first], self._terms[second]
        sizes = [term.size if term.can_shift else 2 for term in terms]
        while sizes[0] * sizes[1] > _USUAL_CELLS:
            flexible = [
                k for k in (0, 1) if sizes[k] > _FEWEST_NODES and not _is_unordered(terms[k])
            ]
            if not flexible and sizes[0] * sizes[1] <= _MOST_CELLS:
                break
            side = max(flexible or (0, 1), key=sizes.__getitem__)
            sizes[side] = min(sizes[side] - 1, _MOST_CELLS)
        return Pair(
            (first, second), (self._margin(first, sizes[0]), self._margin(second, sizes[1]))
        )

    def _margin(self, column: int, n_nodes: int) -> Margin:
        """Return a basis of at most ``n_nodes`` nodes for the column at this position."""
        term = self._terms[column]
        size = (
            term.size
            if term.can_shift
            else 1 + (isinstance(term, LinearTerm) and len(term.ends) > 1)
        )
        n_nodes = min(n_nodes, size)
        if isinstance(term, CurveTerm | LinearTerm):
            # A pair is flat beyond the data. It must flatten before the ends, or it would put a
            # kink there that breaks a convex or concave shape.
            skipped = int(bool(self._shapes[column] & {"convex", "concave"}))
            last = max(size - 1 - skipped, skipped)
            nodes = np.unique(np.round(np.linspace(skipped, last, n_nodes)))
            return Margin(term, np.interp(np.arange(max(size, 2)), nodes, np.arange(len(nodes))))
        if not _is_unordered(term) or n_nodes == size:
            return Margin(term, (np.arange(size) * n_nodes // size).astype(float))
        tally = self._tallies[column]
        codes = term.locate(as_cells(tally.sample)).code
        weights = np.bincount(codes[codes >= 0], tally.weights[codes >= 0], size)
        places = np.full(size, n_nodes - 1.0)
        places[np.sort(np.argsort(-weights, kind="stable")[: n_nodes - 1])] = range(n_nodes - 1)
        return Margin(term, places)


def _is_unordered(term: Term) -> bool:
    """Whether the term has levels without an order, so that none is near another."""
    return isinstance(term, LevelsTerm) and not term.is_ordered


def _locate_sample(
    table: pd.DataFrame, rows: LabelledRows, chosen: ChosenRows, basis: Basis
) -> tuple[tuple[Located, ...], LabelledRows]:
    """Return the located cells of one partition's chosen rows, and their labels and weights."""
    at = chosen.positions
    sample = LabelledRows(None, rows.labels[at], rows.weight[at], rows.sample_weight[at])
    return tuple(basis.locate(table.iloc[at], "ignore")), sample
