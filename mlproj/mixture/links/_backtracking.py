"""Find a proper colouring of a graph, or prove that there is none.

The search is backtracking in DSATUR order (Brélaz, 1979) with conflict-directed backjumping
(Prosser, 1993).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np

from mlproj.mixture.links._graphs import connected_component_ids, induced_edges, neighbours_of

# Whatever the budget, each edge may be visited this often, which is enough for two colours.
_VISITS_PER_EDGE = 6
# Outdated entries stay in the priority queue, so it is rebuilt at this many entries per node.
_ENTRIES_PER_NODE = 10


class Outcome(NamedTuple):
    """The result of a search for a proper colouring. Both fields are None if its budget ran out.

    On success, ``complete()`` returns every node's colour. If there is no proper colouring,
    ``conflict`` is a mask of nodes whose induced subgraph already has none.
    """

    complete: Callable[[], np.ndarray] | None = None
    conflict: np.ndarray | None = None


def colour(edges: np.ndarray, known: np.ndarray, k: int, budget: int) -> Outcome:
    """Search for a colouring with k colours in which no edge joins two nodes of one colour.

    ``known`` is each node's required colour, or -1 if it is free. ``budget`` limits the number of
    visits to edges. The result has a function that gives the colours, or a mask of nodes that
    cannot be coloured, or neither if the budget ran out.
    """
    in_core, removed = k_core(edges, known, k)
    nodes, core = np.flatnonzero(in_core), induced_edges(edges, in_core)
    search = _Backtracking(core, known[nodes].tolist(), k, budget + _VISITS_PER_EDGE * len(core))
    ids = connected_component_ids(core, len(nodes))
    sizes = np.bincount(ids)
    # Small connected components go first, as a large one may use up the budget.
    for members in sorted(np.split(np.argsort(ids), np.cumsum(sizes)[:-1]), key=len):
        if (conflict := search.solve(members.tolist())) is not None:
            return Outcome(conflict=np.isin(np.arange(len(known)), nodes[list(conflict)]))
        if search.budget < 0:
            return Outcome()
    colours = known.copy()
    colours[nodes] = search.colours
    return Outcome(cache(partial(_colour_removed_nodes, edges, colours, k, removed)))


def k_core(edges: np.ndarray, known: np.ndarray, k: int) -> tuple[np.ndarray, list[int]]:
    """Repeatedly remove the nodes that have fewer neighbours than allowed colours.

    Such nodes can always be coloured last. A node is allowed k colours if its entry of ``known`` is
    -1, and otherwise one. Returns a mask of the remaining nodes, and the removed nodes that have
    edges, in order of removal.
    """
    degrees = np.bincount(edges.ravel(), minlength=len(known))
    choices = np.where(known < 0, k, 1)
    removed = np.flatnonzero((degrees > 0) & (degrees < choices)).tolist()
    slack, crowded = (degrees - choices).tolist(), degrees >= choices
    neighbours = neighbours_of(edges[crowded[edges].any(axis=1)])
    for node in removed:
        for other in neighbours.get(node, ()):
            slack[other] -= 1
            if slack[other] == -1:
                removed.append(other)
    return np.array(slack) >= 0, removed


def _colour_removed_nodes(
    edges: np.ndarray, colours: np.ndarray, k: int, removed: list[int]
) -> np.ndarray:
    """Return ``colours`` (-1 for none yet) completed so that no edge joins equal colours.

    ``removed`` lists the nodes that were peeled off for having fewer neighbours than allowed
    colours. In reverse order, each takes the first of the k colours that no neighbour has. Isolated
    nodes get colour 0.
    """
    chosen, neighbours = colours.tolist(), neighbours_of(edges)
    for node in reversed(removed):
        if chosen[node] < 0:
            taken = [chosen[other] for other in neighbours[node]]
            chosen[node] = next(each for each in range(k) if each not in taken)
    return np.maximum(chosen, 0)


@dataclass(slots=True)
class _Choice:
    """The state of the search at one node.

    ``untried`` are its remaining colours. ``conflict_set`` holds the earlier nodes whose colours
    ruled out the others, and ``proof`` all nodes involved in those failures.
    """

    node: int
    untried: list[int]
    conflict_set: set[int]
    proof: set[int]


class _Backtracking:
    """A backtracking search, with the partial ``colours`` and the remaining ``budget``."""

    def __init__(self, edges: np.ndarray, known: list[int], k: int, budget: int) -> None:
        self.colours, self.budget = [-1] * len(known), budget
        self._neighbours, self._known, self._k = neighbours_of(edges), known, k
        # For each node, the first neighbour that took each colour.
        self._blockers: list[dict[int, int]] = [{} for _ in known]

    def solve(self, nodes: list[int]) -> set[int] | None:
        """Colour the ``nodes`` of one connected component, writing into ``self.colours``.

        Returns a set of nodes that has no proper colouring if one is found. Returns None on
        success, and also when the budget runs out, which leaves ``self.budget`` negative.
        """
        self._queue: list[tuple[int, int, int]] = []
        self._uses = [0] * self._k
        for label in {self._known[node] for node in nodes} - {-1}:
            self._uses[label] = 1
        trail: list[_Choice] = []
        while len(trail) < len(nodes) and self.budget >= 0:
            if not 0 < len(self._queue) < _ENTRIES_PER_NODE * len(nodes):
                self._queue = [self._priority(node) for node in nodes if self.colours[node] < 0]
                heapify(self._queue)
            choice = self._next_choice()
            while not choice.untried:
                if not choice.conflict_set:
                    return choice.proof
                choice = self._jump_back(choice, trail)
            self._assign(choice.node, choice.untried.pop())
            trail.append(choice)
        return None

    def _available_colours(self, node: int) -> list[int]:
        """Return the colours that no neighbour has, among all k or just the node's required one."""
        allowed = range(self._k) if self._known[node] < 0 else [self._known[node]]
        return [each for each in allowed if each not in self._blockers[node]]

    def _priority(self, node: int) -> tuple[int, int, int]:
        """Return the node's DSATUR key: (number of available colours, minus its degree, node).

        The uncoloured node with the smallest key is coloured next.
        """
        label, blockers = self._known[node], self._blockers[node]
        n_options = self._k - len(blockers) if label < 0 else int(label not in blockers)
        return n_options, -len(self._neighbours[node]), node

    def _next_choice(self) -> _Choice:
        """Pop the uncoloured node with the fewest available colours from the priority queue.

        Returns it with the colours to try, in a list whose end is tried first, and the coloured
        neighbours that rule out its other colours.
        """
        while True:
            entry = heappop(self._queue)
            if self.colours[node := entry[-1]] < 0 and entry == self._priority(node):
                break
        options, label = self._available_colours(node), self._known[node]
        # Unused colours are interchangeable, so only one of them is tried.
        fresh = [each for each in options if not self._uses[each]][:1]
        conflict_set = {
            other for each, other in self._blockers[node].items() if label in (-1, each)
        }
        return _Choice(
            node, fresh + [x for x in options[::-1] if self._uses[x]], conflict_set, {node}
        )

    def _jump_back(self, failed: _Choice, trail: list[_Choice]) -> _Choice:
        """Backjump from a node that has run out of colours, and return the choice to retry.

        Choices are popped from the stack ``trail`` and undone, back to the latest one in the failed
        node's conflict set. That choice inherits the rest of the set.
        """
        heappush(self._queue, self._priority(failed.node))
        while (choice := trail.pop()).node not in failed.conflict_set:
            self._unassign(choice.node)
            heappush(self._queue, self._priority(choice.node))
        self._unassign(choice.node)
        choice.conflict_set |= failed.conflict_set - {choice.node}
        smaller, choice.proof = sorted([choice.proof, failed.proof], key=len)
        choice.proof |= smaller
        return choice

    def _assign(self, node: int, chosen: int) -> None:
        """Give a node the ``chosen`` colour, and block it for its uncoloured neighbours."""
        self.colours[node] = chosen
        self._uses[chosen] += 1
        self.budget -= len(self._neighbours[node])
        for other in self._neighbours[node]:
            if self.colours[other] < 0 and chosen not in self._blockers[other]:
                self._blockers[other][chosen] = node
                heappush(self._queue, self._priority(other))

    def _unassign(self, node: int) -> None:
        """Remove a node's colour, and make it available again to the neighbours that it blocked."""
        chosen, self.colours[node] = self.colours[node], -1
        self._uses[chosen] -= 1
        for other in self._neighbours[node]:
            if self._blockers[other].get(chosen) == node:
                del self._blockers[other][chosen]
                heappush(self._queue, self._priority(other))
