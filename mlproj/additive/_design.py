"""The design matrix: the columns of all terms side by side, computed a block of rows at a time."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import fields
from itertools import accumulate, pairwise
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import format_list, warn
from mlproj._kernels import spline_entries
from mlproj._linear.problem._problem import MOST_STIFF_PARAMETERS
from mlproj._rows import MISSING, UNSEEN, Floats, LazyMatrix, RowIndex, RowSource, UserData
from mlproj.additive._special import match_special
from mlproj.additive.terms import (
    FIRST_SPECIAL,
    KINDS,
    LevelsTerm,
    Located,
    Margin,
    Pair,
    SplineTerm,
    Term,
)

# A design is dense if it has no more values than the first, or than the second for each entry.
_ONE_BLOCK, _COLUMNS_PER_ENTRY = 2**20, 2
# A sparse design is stored if it has at most this many entries, of 12 bytes each.
_MOST_ENTRIES = 2**23


Unseen: TypeAlias = Literal["warn", "raise", "ignore"]


class Basis:
    """The terms of a model: one for each raw column, and then the pairs.

    ``blocks`` lists them all, and ``spans`` their columns in the design. The design ends with
    ``n_auxiliary`` columns of zeros, whose coefficients serve only to state constraints.
    """

    def __init__(self, terms: list[Term], pairs: Sequence[Pair] = (), n_auxiliary: int = 0) -> None:
        self.terms, self.pairs = terms, list(pairs)
        self.blocks: list[Term | Pair] = [*terms, *pairs]
        edges = list(accumulate((block.width for block in self.blocks), initial=0))
        self.spans = [slice(*ends) for ends in pairwise(edges)]
        self.n_coefficients, self.width = edges[-1], edges[-1] + n_auxiliary

    def __iter__(self) -> Iterator[tuple[Term | Pair, slice]]:
        """Yield each term or pair with the slice of its columns in the design."""
        return zip(self.blocks, self.spans, strict=True)

    def inputs(self, block: int) -> tuple[int, ...]:
        """Return the positions of the raw columns that the term or pair at this position reads."""
        return (block,) if block < len(self.terms) else self.pairs[block - len(self.terms)].columns

    def state(self) -> tuple[list[dict[str, Any]], list[dict[int, Floats]]]:
        """Return the terms and the pairs as plain data, so that a pickle names none of the classes.

        A term is a dict of its kind and fields. A pair maps its two columns to their places.
        """
        kinds = {kind: name for name, kind in KINDS.items()}
        terms = [
            {"kind": kinds[type(term)], **{x.name: getattr(term, x.name) for x in fields(term)}}
            for term in self.terms
        ]
        return terms, [
            {at: margin.places for at, margin in zip(pair.columns, pair.margins, strict=True)}
            for pair in self.pairs
        ]

    @classmethod
    def from_state(cls, stored: list[dict[str, Any]], pairs: list[dict[int, Floats]]) -> Self:
        """Rebuild the terms and pairs from what `state` returned."""
        terms = [KINDS[(own := dict(term)).pop("kind")](**own) for term in stored]
        rebuilt = []
        for places in pairs:
            i, j = places
            rebuilt.append(Pair((i, j), (Margin(terms[i], places[i]), Margin(terms[j], places[j]))))
        return cls(terms, rebuilt)

    def column_names(self) -> list[Hashable]:
        """Return a name for each coefficient, such as "age: [20, 30)" or "age: missing"."""
        return [label for block in self.blocks for label in block.column_labels()]

    def locate(self, table: pd.DataFrame, unseen: Unseen = "warn") -> list[Located]:
        """Return `locate_column` for each column of a table whose columns match the terms."""
        columns = (column for _, column in table.items())
        return [locate_column(*own, unseen) for own in zip(self.terms, columns, strict=True)]

    def encode(self, table: pd.DataFrame, unseen: Unseen = "warn") -> RowSource:
        """Return the design matrix of a table, whose cells are read as in `locate`.

        It is dense, sparse, or if large a `Design` that builds a block of rows when one is read.
        """
        return Design(self, self.locate(table, unseen)).in_best_form()


def as_cells(values: UserData) -> pd.Series:
    """Return values as a column. Dates stay objects, as they can only be the levels of a term."""
    column = pd.Series(values)
    return column.astype(object) if column.dtype.kind in "mM" else column


def locate_column(term: Term, column: pd.Series, unseen: Unseen = "warn") -> Located:
    """Return each raw cell's interval, level or special value in ``term``.

    ``unseen`` says what to do about categories, special values or missing cells that training never
    saw. "warn" also reports numbers far outside the training range or between numeric levels.
    """
    codes = list(term.special)
    special = match_special(column, term.name, codes, term.was_single) if codes else None
    if special is None or (is_ordinary := special < 0).all():
        ordinary, (index, position) = column, term.locate(column)
    else:
        cells = term.locate(ordinary := column[is_ordinary])
        is_seen = np.array(list(term.special.values()))[np.maximum(special, 0)] > 0
        index, position = np.where(is_seen, FIRST_SPECIAL - special, UNSEEN), None
        index[is_ordinary] = cells.code
        if cells.position is not None:
            position = np.zeros(len(column))
            position[is_ordinary] = cells.position
    if unseen != "ignore" and (message := _describe_unseen(term, column, index)):
        if unseen == "raise":
            raise ValueError(
                f"{message} That cannot be limited, so give rows values seen in training."
            )
        warn(message)
    if unseen == "warn" and (unusual := term.describe_unusual(ordinary)):
        warn(f"Column {term.name!r} has {unusual}")
    kind = np.min_scalar_type(FIRST_SPECIAL - term.size - len(term.special))
    return Located(index.astype(kind), position)


def _describe_unseen(term: Term, column: pd.Series, index: NDArray[np.integer]) -> str | None:
    """Return a message on the column's categories or missing cells that training lacked, or None.

    ``index`` has each cell's interval or level in ``term``, or `MISSING` or `UNSEEN`.
    """
    found = []
    if (new := index == UNSEEN).any():
        kind = "levels" if isinstance(term, LevelsTerm) else "special values"
        found.append(f"the {kind} {format_list(column[new].unique().tolist())}")
    if not term.missing_share and (index == MISSING).any():
        found.append("missing cells")
    if not found:
        return None
    return (
        f"Column {term.name!r} has {' and '.join(found)}, not seen in training. Such cells get "
        "the average effect."
    )


def take_cells(cells: Located, rows: RowIndex) -> Located:
    """Return the located cells of only these rows."""
    return Located(cells.code[rows], None if cells.position is None else cells.position[rows])


class Design(LazyMatrix):
    """A `LazyMatrix` that stores only the located cells. All rows have equally many entries."""

    def __init__(self, basis: Basis, located: list[Located]) -> None:
        """Store the located cells of each raw column."""
        self._basis, self._located = basis, located
        self.shape = len(located[0].code), basis.width
        # A line has an entry for each of its columns, as they are centred.
        self._counts = [x.n_entries if x.can_shift else x.width for x in basis.blocks]
        self.size = self.nnz = self.shape[0] * sum(self._counts)

    def in_best_form(self) -> RowSource:
        """Return the design as a dense or sparse matrix, or unchanged if too large to store."""
        n_rows, width = self.shape
        if n_rows * width <= max(_ONE_BLOCK, _COLUMNS_PER_ENTRY * self.nnz):
            return self[:].toarray(order="F")
        # The widest fits use Hessian-vector products, each of which would rebuild the blocks.
        if self.nnz > _MOST_ENTRIES and width < MOST_STIFF_PARAMETERS:
            return self
        matrix = self[:]
        matrix.eliminate_zeros()
        return matrix

    def __getitem__(self, rows: RowIndex) -> sparse.csr_array:
        """Compute these rows. Some of their entries may be zeros."""
        cells = [take_cells(own, rows) for own in self._located]
        n_rows, slots = len(cells[0].code), list(accumulate(self._counts, initial=0))
        kind = np.int32 if n_rows * slots[-1] < 2**31 else np.int64
        indices, data = np.empty((n_rows, slots[-1]), kind), np.empty((n_rows, slots[-1]))
        for at, ((block, span), first) in enumerate(zip(self._basis, slots, strict=False)):
            own = [cells[column] for column in self._basis.inputs(at)]
            left: RowIndex = slice(None)
            if isinstance(block, SplineTerm) and (position := own[0].position) is not None:
                located, outer = (own[0].code, position), np.array(block.outer_values)
                if spline_entries(located, outer, span.start, first, (indices, data)):
                    # The compiled kernel leaves only the cells that are not ordinary.
                    if not len(left := np.flatnonzero(own[0].code < 0)):
                        continue
                    own = [take_cells(own[0], left)]
            for slot, (columns, values) in enumerate(block.entries(*own), first):
                indices[left, slot], data[left, slot] = span.start + columns, values
        starts = np.arange(n_rows + 1, dtype=kind) * slots[-1]
        return sparse.csr_array((data.ravel(), indices.ravel(), starts), (n_rows, self.shape[1]))
