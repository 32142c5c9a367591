"""The columns of all terms side by side, made for a block of rows at a time."""

from dataclasses import fields
from itertools import accumulate, pairwise
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mlproj._core import some, warn
from mlproj._linear.problem._problem import MOST_STIFF_PARAMETERS
from mlproj._rows import MISSING, UNSEEN, Floats
from mlproj.additive._terms import KINDS, Term

# A design of no more values than this is one block, and is kept.
_ONE_BLOCK = 2**20
# With this many columns, and this many for each entry, a sparse matrix is the faster.
_WIDE, _COLUMNS_PER_ENTRY = 300, 12


class Basis:
    """The terms of a model. ``spans`` are their columns in the design."""

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms
        edges = list(accumulate((term.width for term in terms), initial=0))
        self.spans, self.width = [slice(*ends) for ends in pairwise(edges)], edges[-1]

    def __iter__(self) -> Any:
        return zip(self.terms, self.spans, strict=True)

    def state(self) -> list[dict[str, Any]]:
        """Return plain values, so that a stored model names none of these classes."""
        kinds = {kind: name for name, kind in KINDS.items()}
        return [
            {"kind": kinds[type(term)], **{x.name: getattr(term, x.name) for x in fields(term)}}
            for term in self.terms
        ]

    @classmethod
    def from_state(cls, state: list[dict[str, Any]]) -> Self:
        return cls([KINDS[(own := dict(term)).pop("kind")](**own) for term in state])

    def column_names(self) -> list[Any]:
        names = []
        for term in self.terms:
            labels = [card[0] for card in term.cards() or []] or range(term.size)
            own = [f"{term.name}: {label}" for label in labels] if term.can_shift else [term.name]
            names += [*own, f"{term.name}: missing"][: term.width]
        return names

    def encode(
        self, table: pd.DataFrame, unseen: Literal["warn", "raise", "ignore"] = "warn"
    ) -> Any:
        """Return the design of these rows. ``unseen`` is for cells that training never saw."""
        located = []
        for term, (_, column) in zip(self.terms, table.items(), strict=True):
            index, position = term.locate(column)
            if unseen != "ignore" and (message := _describe_unseen(term, column, index)):
                if unseen == "raise":
                    raise ValueError(
                        f"{message} That cannot be limited, so give rows values seen in training."
                    )
                warn(message)
            if unseen == "warn" and (caveat := term.caveat(column)):
                warn(f"Column {term.name!r} has {caveat}")
            located.append((index.astype(np.min_scalar_type(-term.size - 2)), position))
        return Design(self, located, len(table)).in_best_form()


def _describe_unseen(term: Term, column: pd.Series, index: Any) -> str | None:
    found = []
    if (new := index == UNSEEN).any():
        found.append(f"the levels {some(column[new].unique().tolist())}")
    if not term.missing_share and (index == MISSING).any():
        found.append("missing cells")
    if not found:
        return None
    return (
        f"Column {term.name!r} has {' and '.join(found)}, not seen in training. Such cells get "
        "the average effect."
    )


class Design:
    """A matrix that holds only the located cells. Indexing its rows gives a dense block."""

    def __init__(self, basis: Basis, located: list[tuple[Any, Any]], n_rows: int) -> None:
        self._basis, self._located = basis, located
        self.shape, self.size = (n_rows, basis.width), n_rows * basis.width

    def in_best_form(self) -> Any:
        """Return a sparse matrix if most entries are zero, a dense one if small, or else itself."""
        n_entries = sum(term.n_entries for term in self._basis.terms)
        # Past the last of these, the fit works from products, and each would rebuild dense blocks.
        if self._basis.width > min(
            max(_WIDE, _COLUMNS_PER_ENTRY * n_entries), MOST_STIFF_PARAMETERS - 1
        ):
            return self.to_sparse()
        return self[:] if self.size <= _ONE_BLOCK else self

    def select(self, terms: list[int]) -> "Design":
        basis = Basis([self._basis.terms[term] for term in terms])
        return Design(basis, [self._located[term] for term in terms], self.shape[0])

    def _entries(self, rows: Any) -> Any:
        for (term, span), (index, position) in zip(self._basis, self._located, strict=True):
            own = term.entries(index[rows], None if position is None else position[rows])
            yield from ((span.start + columns, values) for columns, values in own)

    def __getitem__(self, rows: Any) -> Floats:
        places = np.arange(n_rows := len(self._located[0][0][rows]))
        flat = np.zeros(n_rows * self.shape[1])
        for columns, values in self._entries(rows):
            flat[columns * n_rows + places] = values
        return flat.reshape(self.shape[1], n_rows).T

    def to_sparse(self) -> sparse.csr_array:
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
