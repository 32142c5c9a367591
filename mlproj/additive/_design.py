"""The design matrix: the columns of all terms side by side, computed a block of rows at a time."""

from collections.abc import Hashable, Iterator
from dataclasses import fields
from itertools import accumulate, pairwise
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import format_list, warn
from mlproj._linear.problem._problem import MOST_STIFF_PARAMETERS
from mlproj._rows import MISSING, UNSEEN, Floats, RowIndex, RowSource
from mlproj.additive.terms import KINDS, Located, Term

# A design of no more values than this is computed once and stored.
_ONE_BLOCK = 2**20
# A sparse design is faster above this many columns, and this many for each nonzero in a row.
_WIDE, _COLUMNS_PER_ENTRY = 300, 12


class Basis:
    """The terms of a model. ``spans`` are their columns in the design."""

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms
        edges = list(accumulate((term.width for term in terms), initial=0))
        self.spans, self.width = [slice(*ends) for ends in pairwise(edges)], edges[-1]

    def __iter__(self) -> Iterator[tuple[Term, slice]]:
        """Yield each term with the slice of its columns in the design."""
        return zip(self.terms, self.spans, strict=True)

    def state(self) -> list[dict[str, Any]]:
        """Return each term's kind and fields as a dict, so that a pickle names no class of term."""
        kinds = {kind: name for name, kind in KINDS.items()}
        return [
            {"kind": kinds[type(term)], **{x.name: getattr(term, x.name) for x in fields(term)}}
            for term in self.terms
        ]

    @classmethod
    def from_state(cls, state: list[dict[str, Any]]) -> Self:
        """Rebuild the terms from what `state` returned."""
        return cls([KINDS[(own := dict(term)).pop("kind")](**own) for term in state])

    def column_names(self) -> list[Hashable]:
        """Return a name for each design column, such as "age: [20, 30)" or "age: missing"."""
        names: list[Hashable] = []
        for term in self.terms:
            labels = [line.label for line in term.scorecard_lines() or []] or range(term.size)
            own = [f"{term.name}: {label}" for label in labels] if term.can_shift else [term.name]
            names += [*own, f"{term.name}: missing"][: term.width]
        return names

    def encode(
        self, table: pd.DataFrame, unseen: Literal["warn", "raise", "ignore"] = "warn"
    ) -> RowSource:
        """Return the design matrix of a table whose raw columns match the terms, in order.

        It is dense, sparse, or if large a `Design` that builds a block of rows when one is read.
        ``unseen`` says what to do about categories or missing cells that training never saw. "warn"
        also reports numbers far outside the training range or between numeric levels.
        """
        located = []
        for term, (_, column) in zip(self.terms, table.items(), strict=True):
            index, position = term.locate(column)
            if unseen != "ignore" and (message := _describe_unseen(term, column, index)):
                if unseen == "raise":
                    raise ValueError(
                        f"{message} That cannot be limited, so give rows values seen in training."
                    )
                warn(message)
            if unseen == "warn" and (unusual := term.describe_unusual(column)):
                warn(f"Column {term.name!r} has {unusual}")
            located.append(Located(index.astype(np.min_scalar_type(-term.size - 2)), position))
        return Design(self, located, len(table)).in_best_form()


def _describe_unseen(term: Term, column: pd.Series, index: NDArray[np.integer]) -> str | None:
    """Return a message on the column's categories or missing cells that training lacked, or None.

    ``index`` has each cell's interval or level in ``term``, or `MISSING` or `UNSEEN`.
    """
    found = []
    if (new := index == UNSEEN).any():
        found.append(f"the levels {format_list(column[new].unique().tolist())}")
    if not term.missing_share and (index == MISSING).any():
        found.append("missing cells")
    if not found:
        return None
    return (
        f"Column {term.name!r} has {' and '.join(found)}, not seen in training. Such cells get "
        "the average effect."
    )


class Design:
    """A `LazyMatrix` that stores only the located cells, and computes dense rows on demand."""

    def __init__(self, basis: Basis, located: list[Located], n_rows: int) -> None:
        """Store, for each term of ``basis``, the interval or level of each of its cells."""
        self._basis, self._located = basis, located
        self.shape, self.size = (n_rows, basis.width), n_rows * basis.width

    def in_best_form(self) -> RowSource:
        """Return the design as a sparse matrix if wide, a dense one if small, or else unchanged."""
        n_entries = sum(term.n_entries for term in self._basis.terms)
        # The widest fits use Hessian-vector products, each of which would rebuild the dense blocks.
        if self._basis.width > min(
            max(_WIDE, _COLUMNS_PER_ENTRY * n_entries), MOST_STIFF_PARAMETERS - 1
        ):
            return self.to_sparse()
        return self[:] if self.size <= _ONE_BLOCK else self

    def select(self, terms: list[int]) -> "Design":
        """Return the design of only the terms at these positions."""
        basis = Basis([self._basis.terms[term] for term in terms])
        return Design(basis, [self._located[term] for term in terms], self.shape[0])

    def _entries(self, rows: RowIndex) -> Iterator[tuple[NDArray[np.intp] | int, Floats | float]]:
        """Yield the nonzero entries of these rows of the design, as (columns, values) pairs.

        A pair gives one entry in every row. Each half is an array over the rows, or one number.
        """
        for (term, span), (index, position) in zip(self._basis, self._located, strict=True):
            own = term.entries(index[rows], None if position is None else position[rows])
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
        count = sum(term.n_entries + (term.missing_share > 0) for term in self._basis.terms)
        n_rows = self.shape[0]
        kind = np.int32 if n_rows * count < 2**31 else np.int64
        indices, data = np.zeros((n_rows, count), kind), np.zeros((n_rows, count))
        for place, (columns, values) in enumerate(self._entries(slice(None))):
            indices[:, place], data[:, place] = columns, values
        starts = np.arange(n_rows + 1, dtype=kind) * count
        matrix = sparse.csr_array((data.ravel(), indices.ravel(), starts), self.shape)
        matrix.eliminate_zeros()
        return matrix
