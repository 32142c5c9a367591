"""The links of one data set, checked against each other, the labels and the components."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from mlproj._core import NoRoomError, format_list
from mlproj._rows import Partitions
from mlproj.mixture.links._arguments import LinkArgument, members_by_group, read_argument
from mlproj.mixture.links._backtracking import Outcome, colour
from mlproj.mixture.links._conflicts import conflict_error, shrink
from mlproj.mixture.links._graphs import connected_component_ids

# The visits to edges that backtracking may make when the links are read, and later if belief
# propagation finds no proper colouring either.
_SHORT_SEARCH_BUDGET, _LONG_SEARCH_BUDGET = 100_000, 2_000_000
# Pairs that are checked at random give fewer must-links than this for each cannot-link, unless one
# cluster has nine tenths of the rows.
_MAX_JOINS_PER_CANNOT_LINK = 4


@dataclass
class Links:
    """The graph of a data set's must-links and cannot-links, for ``k`` components.

    ``chunklets`` is each row's node, or -1 if the row has no link. ``edges`` are the distinct
    cannot-links between nodes, and ``pairs`` has the two rows behind each edge. ``known`` is each
    node's label and ``labelled`` a row that has it, or both are -1. ``are_groups`` says that the
    must-links are too many to have come from pairs checked at random. ``search`` is the latest
    attempt to find a proper colouring.
    """

    k: int
    chunklets: np.ndarray
    edges: np.ndarray
    pairs: np.ndarray
    must: LinkArgument
    labelled: np.ndarray
    known: np.ndarray
    label_names: list[object]
    are_groups: bool
    search: Outcome = Outcome()

    @classmethod
    def read(
        cls,
        given: tuple[object, object],
        X: Partitions,
        labels: np.ndarray | None,
        names: np.ndarray | None,
        k: int,
    ) -> Self | None:
        """Build the graph from the user's ``given = (must_link, cannot_link)``.

        ``labels`` has the component, or -1, of each row of X, and ``names`` the k components' names
        for errors; either may be None. Returns None if no row is linked, and raises if the links
        are shown to conflict.
        """
        must_link, cannot_link = given
        shown: list[object] = list(range(k) if names is None else names)
        (n_rows,) = X.row_counts().parts
        must = read_argument(must_link, "must_link", X, n_rows)
        pairs = _cannot_link_pairs(read_argument(cannot_link, "cannot_link", X, n_rows), must, k)
        chunklets = _number_chunklets(must, pairs, n_rows)
        if chunklets.max() < 0:
            return None
        edges = np.sort(chunklets[pairs], axis=1)
        if len(inside := np.flatnonzero(edges[:, 0] == edges[:, 1])):
            raise conflict_error(must, chunklets, pairs[inside[:1]])
        distinct = np.unique(edges @ [n_rows, 1], return_index=True)[1]
        labelled, known = np.full((2, chunklets.max() + 1), -1)
        if labels is not None:
            rows = np.flatnonzero((labels >= 0) & (chunklets >= 0))
            labelled[chunklets[rows]], known[chunklets[rows]] = rows, labels[rows]
            for row in rows[known[chunklets[rows]] != labels[rows]][:1]:
                both = {each: shown[labels[each]] for each in (row, labelled[chunklets[row]])}
                raise conflict_error(must, chunklets, pairs[:0], both)
        n_joins = np.count_nonzero(chunklets >= 0) - len(known)
        n_cannot_links = len(np.unique(np.sort(pairs, axis=1) @ [n_rows, 1]))
        are_groups = bool(n_joins > _MAX_JOINS_PER_CANNOT_LINK * n_cannot_links)
        edges, pairs = edges[distinct], pairs[distinct]
        links = cls(k, chunklets, edges, pairs, must, labelled, known, shown, are_groups)
        links.search = links._search(_SHORT_SEARCH_BUDGET)
        return links

    def spread(self, labels: np.ndarray) -> np.ndarray:
        """Return the rows' ``labels`` (components, or -1 for none), copied across must-links."""
        return np.where(self.chunklets >= 0, self.known[self.chunklets], labels).astype(np.int32)

    def find_colours(
        self, chosen: np.ndarray, suspects: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Return a mixture component for chosen sets of must-linked rows, obeying cannot-links.

        The mask ``chosen`` picks the sets (chunklets). If the short backtracking search made when
        the links were read found no assignment, the result is None, unless ``suspects`` is given.
        Then a long search runs, and raises if it fails too. ``suspects`` are the (m, 2)
        cannot-links for that error to name, with the sets numbered among the chosen.
        """
        if self.search.complete is None and suspects is not None:
            self.search = self._search(_LONG_SEARCH_BUDGET)
            if self.search.complete is None:
                raise self._out_of_budget_error(np.flatnonzero(chosen)[suspects])
        return None if self.search.complete is None else self.search.complete()[chosen]

    def _out_of_budget_error(self, suspects: np.ndarray) -> NoRoomError:
        """Build the error for a colouring search that found neither a solution nor a conflict.

        It names the rows behind ``suspects``, the (m, 2) cannot-links between chunklets that the
        closest attempt violated.
        """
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
        """Seek a mixture component for each set of must-linked rows, obeying links and labels.

        The result's ``complete()`` gives the components. It is None if about ``budget`` visits to
        cannot-links found none. Raises `InfeasibleConstraintsError`, naming a small conflict, if
        there is provably none.
        """
        outcome = colour(self.edges, self.known, self.k, budget)
        if outcome.conflict is None:
            return outcome
        edges, nodes = shrink(self.edges, self.known, self.k, outcome.conflict)
        labels = {self.labelled[node]: self.label_names[self.known[node]] for node in nodes}
        explain = partial(conflict_error, self.must, self.chunklets, self.pairs[edges], labels)
        # Two rows with one label conflict whatever the number of components.
        raise explain() if len(edges) == 1 and len(nodes) == 2 else explain(self.k)


def _cannot_link_pairs(cannot: LinkArgument, must: LinkArgument, k: int) -> np.ndarray:
    """Return `cannot_link` as an (m, 2) array of rows, expanding each group into all its pairs.

    Raises if a group has more rows than the k components. ``must`` serves only that error.
    """
    if cannot.groups is None:
        return cannot.pairs
    rows, ranks = members_by_group(cannot.groups)
    if len(beyond := np.flatnonzero(ranks == k)):
        crowd = rows[beyond[0] - k : beyond[0] + 1]
        pairs = crowd[np.column_stack(np.triu_indices(k + 1, 1))]
        error = conflict_error(must, np.arange(len(cannot.groups)), pairs, n_components=k)
        error.add_note("The rows of one group in cannot_link must all be in different components.")
        raise error
    later = [np.flatnonzero(ranks >= gap) for gap in range(1, ranks.max(initial=0) + 1)]
    steps = (np.column_stack([rows[at - gap], rows[at]]) for gap, at in enumerate(later, 1))
    return np.vstack([cannot.pairs, *steps])


def _number_chunklets(must: LinkArgument, cannot_pairs: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the number of each row's chunklet, the set of rows that must-links join it to.

    A row that appears only in ``cannot_pairs`` is a chunklet of its own, and one with no link gets
    -1.
    """
    joined = must.pairs
    if must.groups is not None:
        rows, ranks = members_by_group(must.groups)
        joined = np.column_stack([rows[np.arange(len(rows)) - ranks], rows])
    is_linked = np.zeros(n_rows, dtype=bool)
    is_linked[joined], is_linked[cannot_pairs] = True, True
    places, chunklets = np.cumsum(is_linked) - 1, np.full(n_rows, -1)
    chunklets[is_linked] = connected_component_ids(places[joined], int(is_linked.sum()))
    return chunklets
