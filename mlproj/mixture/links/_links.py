"""The links of one data set, checked against each other, the labels and the components."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from mlproj._core import NoRoomError, format_list
from mlproj._rows import Partitions
from mlproj.mixture.links._arguments import Given, members_by_group, read_argument
from mlproj.mixture.links._backtracking import Outcome, colour
from mlproj.mixture.links._conflicts import blame, shrink
from mlproj.mixture.links._pieces import connected

# The links that backtracking may look at: first in passing, and again if the rows gave no help.
_QUICK_SEARCH, _LONG_SEARCH = 100_000, 2_000_000
# Pairs that are checked at random give fewer must-links than this for each cannot-link, unless one
# cluster has nine tenths of the rows.
_MOST_JOINS_PER_CANNOT_LINK = 4


@dataclass
class Links:
    """Each row's chunklet or -1, and the distinct cannot-links between chunklets.

    ``pairs`` has the rows of each edge, and ``labelled`` a row of each chunklet that has a label,
    or -1. ``known`` is that label. ``search`` is the last attempt to obey every link.
    ``are_groups`` says that the must-links are too many to have come from pairs checked at random.
    """

    k: int
    chunklets: np.ndarray
    edges: np.ndarray
    pairs: np.ndarray
    must: Given
    labelled: np.ndarray
    known: np.ndarray
    label_names: list[Any]
    are_groups: bool
    search: Outcome = Outcome()

    @classmethod
    def read(
        cls, given: tuple[Any, Any], X: Partitions, labels: np.ndarray | None, names: Any, k: int
    ) -> Self | None:
        """Return None if nothing is linked, and raise if the links are shown to conflict."""
        must_link, cannot_link = given
        names = list(range(k) if names is None else names)
        (n_rows,) = X.row_counts().parts
        must = read_argument(must_link, "must_link", X, n_rows)
        pairs = _parted(read_argument(cannot_link, "cannot_link", X, n_rows), must, k)
        chunklets = _chunklets(must, pairs, n_rows)
        if chunklets.max() < 0:
            return None
        edges = np.sort(chunklets[pairs], axis=1)
        if len(inside := np.flatnonzero(edges[:, 0] == edges[:, 1])):
            raise blame(must, chunklets, pairs[inside[:1]])
        distinct = np.unique(edges @ [n_rows, 1], return_index=True)[1]
        labelled, known = np.full((2, chunklets.max() + 1), -1)
        if labels is not None:
            rows = np.flatnonzero((labels >= 0) & (chunklets >= 0))
            labelled[chunklets[rows]], known[chunklets[rows]] = rows, labels[rows]
            for row in rows[known[chunklets[rows]] != labels[rows]][:1]:
                both = {each: names[labels[each]] for each in (row, labelled[chunklets[row]])}
                raise blame(must, chunklets, pairs[:0], both)
        n_joins = np.count_nonzero(chunklets >= 0) - len(known)
        n_parted = len(np.unique(np.sort(pairs, axis=1) @ [n_rows, 1]))
        are_groups = bool(n_joins > _MOST_JOINS_PER_CANNOT_LINK * n_parted)
        edges, pairs = edges[distinct], pairs[distinct]
        links = cls(k, chunklets, edges, pairs, must, labelled, known, names, are_groups)
        links.search = links._search(_QUICK_SEARCH)
        return links

    def spread(self, labels: np.ndarray) -> np.ndarray:
        """Give each row the label of its chunklet."""
        return np.where(self.chunklets >= 0, self.known[self.chunklets], labels).astype(np.int32)

    def find_colours(self, chosen: np.ndarray, suspects: Any = None) -> np.ndarray | None:
        """Return the chosen chunklets' colours in an assignment that obeys every link.

        With ``suspects``, which are edges in the numbering of the chosen, search for long or raise.
        """
        if self.search.complete is None and suspects is not None:
            self.search = self._search(_LONG_SEARCH)
            if self.search.complete is None:
                raise self._give_up(np.flatnonzero(chosen)[np.array(suspects, int).reshape(-1, 2)])
        return None if self.search.complete is None else self.search.complete()[chosen]

    def _give_up(self, suspects: np.ndarray) -> NoRoomError:
        code = [len(self.known), 1]
        pairs = self.pairs[np.isin(self.edges @ code, suspects @ code)].tolist()
        closest = (
            f" The closest attempt broke {format_list(list(map(tuple, pairs)))}." if pairs else ""
        )
        return NoRoomError(
            f"The search gave up: it found no way to obey all {len(self.edges):,} cannot-links "
            f"with {self.k} components, nor a proof that there is none.{closest} Some links may "
            "be wrong. Use fewer of them, or raise n_components."
        )

    def _search(self, budget: int) -> Outcome:
        outcome = colour(self.edges, self.known, self.k, budget)
        if outcome.conflict is None:
            return outcome
        edges, nodes = shrink(self.edges, self.known, self.k, outcome.conflict)
        labels = {self.labelled[node]: self.label_names[self.known[node]] for node in nodes}
        explain = partial(blame, self.must, self.chunklets, self.pairs[edges], labels)
        # Two rows with one label conflict whatever the number of components.
        raise explain() if len(edges) == 1 and len(nodes) == 2 else explain(self.k)


def _parted(cannot: Given, must: Given, k: int) -> np.ndarray:
    """Return the pairs of rows that may not share a component."""
    if cannot.groups is None:
        return cannot.pairs
    rows, ranks = members_by_group(cannot.groups)
    if len(beyond := np.flatnonzero(ranks == k)):
        crowd = rows[beyond[0] - k : beyond[0] + 1]
        pairs = crowd[np.column_stack(np.triu_indices(k + 1, 1))]
        error = blame(must, np.arange(len(cannot.groups)), pairs, n_components=k)
        error.add_note("The rows of one group in cannot_link must all be in different components.")
        raise error
    later = [np.flatnonzero(ranks >= gap) for gap in range(1, ranks.max(initial=0) + 1)]
    steps = (np.column_stack([rows[at - gap], rows[at]]) for gap, at in enumerate(later, 1))
    return np.vstack([cannot.pairs, *steps])


def _chunklets(must: Given, parted: np.ndarray, n_rows: int) -> np.ndarray:
    joined = must.pairs
    if must.groups is not None:
        rows, ranks = members_by_group(must.groups)
        joined = np.column_stack([rows[np.arange(len(rows)) - ranks], rows])
    is_linked = np.zeros(n_rows, dtype=bool)
    is_linked[joined], is_linked[parted] = True, True
    places, chunklets = np.cumsum(is_linked) - 1, np.full(n_rows, -1)
    chunklets[is_linked] = connected(places[joined], int(is_linked.sum()))
    return chunklets
