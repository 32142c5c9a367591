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
from mlproj._linear.problem._problem import MOST_STIFF_PARAMETERS
from mlproj._rows import MISSING, UNSEEN, Floats, RowIndex, RowSource, UserData
from mlproj.additive._special import match_special
from mlproj.additive.terms import FIRST_SPECIAL, KINDS, LevelsTerm, Located, Margin, Pair, Term

# A design of no more values than this is computed once and stored.
_ONE_BLOCK = 2**20
# A sparse design is faster with more than this many columns for each nonzero in a row.
_COLUMNS_PER_ENTRY = 4
# A sparse design is stored if it has at most this many entries, of 12 bytes each.
_MOST_ENTRIES = 2**24
# Above this many columns, and this many for each nonzero in a row, it is stored at any size.
_WIDE, _COLUMNS_PER_ENTRY_IF_WIDE = 300, 12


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


class Design:
    """A `LazyMatrix` that stores only the located cells, and computes dense rows on demand."""

    def __init__(self, basis: Basis, located: list[Located]) -> None:
        """Store the located cells of each raw column."""
        self._basis, self._located = basis, located
        self.shape = len(located[0].code), basis.width
        self.size = self.shape[0] * basis.width

    def in_best_form(self) -> RowSource:
        """Return the design as a sparse or dense matrix, or unchanged if too large to store."""
        (n_rows, width), n_entries = self.shape, sum(x.n_entries for x in self._basis.blocks)
        # The widest fits use Hessian-vector products, each of which would rebuild the dense blocks.
        if width > min(
            max(_WIDE, _COLUMNS_PER_ENTRY_IF_WIDE * n_entries), MOST_STIFF_PARAMETERS - 1
        ):
            return self.to_sparse()
        if self.size <= _ONE_BLOCK:
            return self[:]
        is_sparse = width > _COLUMNS_PER_ENTRY * n_entries and n_rows * n_entries <= _MOST_ENTRIES
        return self.to_sparse() if is_sparse else self

    def _entries(self, rows: RowIndex) -> Iterator[tuple[NDArray[np.intp] | int, Floats | float]]:
        """Yield the nonzero entries of these rows of the design, as (columns, values) pairs.

        A pair gives one entry in every row. Each half is an array over the rows, or one number.
        """
        cells = [take_cells(own, rows) for own in self._located]
        for at, (block, span) in enumerate(self._basis):
            own = block.entries(*(cells[column] for column in self._basis.inputs(at)))
            yield from ((span.start + columns, values) for columns, values in own)

    def __getitem__(self, rows: RowIndex) -> Floats:
        """Compute these rows as a dense array in Fortran order."""
        places = np.arange(n_rows := len(self._located[0].code[rows]))
        flat = np.zeros(n_rows * self.shape[1])
        for columns, values in self._entries(rows):
            flat[columns * n_rows + places] = values
        return flat.reshape(self.shape[1], n_rows).T

    def to_sparse(self) -> sparse.csr_array:
        """Compute the whole design as a CSR matrix."""
        n_rows, count = self.shape[0], sum(1 for _ in self._entries(slice(0)))
        kind = np.int32 if n_rows * count < 2**31 else np.int64
        indices, data = np.zeros((n_rows, count), kind), np.zeros((n_rows, count))
        for place, (columns, values) in enumerate(self._entries(slice(None))):
            indices[:, place], data[:, place] = columns, values
        starts = np.arange(n_rows + 1, dtype=kind) * count
        matrix = sparse.csr_array((data.ravel(), indices.ravel(), starts), self.shape)
        matrix.eliminate_zeros()
        return matrix
