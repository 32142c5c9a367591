"""Colour a graph, or prove that it cannot be: DSATUR (Brélaz) with backjumping (Prosser)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np

from mlproj.mixture.links._pieces import among, connected, neighbours_of

# Whatever the budget, each link may be looked at this often, which is enough for two colours.
_VISITS_PER_EDGE = 6
# Outdated entries stay in the queue, so it is built anew at this size.
_ENTRIES_PER_NODE = 10


class Outcome(NamedTuple):
    """A function that completes a colouring, or the marks of some nodes that have none.

    It has neither if the budget ran out.
    """

    complete: Callable[[], np.ndarray] | None = None
    conflict: np.ndarray | None = None


def colour(edges: np.ndarray, known: np.ndarray, k: int, budget: int) -> Outcome:
    """Give neighbours different colours. ``known`` is each node's own colour, or -1."""
    is_hard, stripped = hard_core(edges, known, k)
    nodes, core = np.flatnonzero(is_hard), among(edges, is_hard)
    search = _Backtracking(core, known[nodes].tolist(), k, budget + _VISITS_PER_EDGE * len(core))
    pieces = connected(core, len(nodes))
    sizes = np.bincount(pieces)
    # Small pieces go first, as a large one may use up the budget.
    for piece in sorted(np.split(np.argsort(pieces), np.cumsum(sizes)[:-1]), key=len):
        if (conflict := search.solve(piece.tolist())) is not None:
            return Outcome(conflict=np.isin(np.arange(len(known)), nodes[list(conflict)]))
        if search.budget < 0:
            return Outcome()
    colours = known.copy()
    colours[nodes] = search.colours
    return Outcome(cache(partial(_colour_the_rest, edges, colours, k, stripped)))


def hard_core(edges: np.ndarray, known: np.ndarray, k: int) -> tuple[np.ndarray, list[int]]:
    """Strip the nodes with fewer neighbours than colours, which can always be coloured last.

    Returns the marks of the nodes that are left, and the linked ones that went, in order.
    """
    degrees = np.bincount(edges.ravel(), minlength=len(known))
    choices = np.where(known < 0, k, 1)
    stripped = np.flatnonzero((degrees > 0) & (degrees < choices)).tolist()
    slack, crowded = (degrees - choices).tolist(), degrees >= choices
    neighbours = neighbours_of(edges[crowded[edges].any(axis=1)])
    for node in stripped:
        for other in neighbours.get(node, ()):
            slack[other] -= 1
            if slack[other] == -1:
                stripped.append(other)
    return np.array(slack) >= 0, stripped


def _colour_the_rest(
    edges: np.ndarray, colours: np.ndarray, k: int, stripped: list[int]
) -> np.ndarray:
    chosen, neighbours = colours.tolist(), neighbours_of(edges)
    for node in reversed(stripped):
        if chosen[node] < 0:
            taken = [chosen[other] for other in neighbours[node]]
            chosen[node] = next(each for each in range(k) if each not in taken)
    return np.maximum(chosen, 0)


@dataclass(slots=True)
class _Choice:
    """A node's untried colours, the earlier nodes that spoiled others, and the proof so far."""

    node: int
    untried: list[int]
    culprits: set[int]
    proof: set[int]


class _Backtracking:
    def __init__(self, edges: np.ndarray, known: list[int], k: int, budget: int) -> None:
        self.colours, self.budget = [-1] * len(known), budget
        self._neighbours, self._known, self._k = neighbours_of(edges), known, k
        # For each node, the first neighbour that took each colour.
        self._blockers: list[dict[int, int]] = [{} for _ in known]

    def solve(self, piece: list[int]) -> set[int] | None:
        """Colour a connected piece while the budget lasts, or return nodes that prove it futile."""
        self._queue: list[tuple[int, int, int]] = []
        self._uses = [0] * self._k
        for label in {self._known[node] for node in piece} - {-1}:
            self._uses[label] = 1
        trail: list[_Choice] = []
        while len(trail) < len(piece) and self.budget >= 0:
            if not 0 < len(self._queue) < _ENTRIES_PER_NODE * len(piece):
                self._queue = [self._urgency(node) for node in piece if self.colours[node] < 0]
                heapify(self._queue)
            choice = self._next_choice()
            while not choice.untried:
                if not choice.culprits:
                    return choice.proof
                choice = self._jump_back(choice, trail)
            self._assign(choice.node, choice.untried.pop())
            trail.append(choice)
        return None

    def _options(self, node: int) -> list[int]:
        allowed = range(self._k) if self._known[node] < 0 else [self._known[node]]
        return [each for each in allowed if each not in self._blockers[node]]

    def _urgency(self, node: int) -> tuple[int, int, int]:
        label, blockers = self._known[node], self._blockers[node]
        n_options = self._k - len(blockers) if label < 0 else int(label not in blockers)
        return n_options, -len(self._neighbours[node]), node

    def _next_choice(self) -> _Choice:
        while True:
            entry = heappop(self._queue)
            if self.colours[node := entry[-1]] < 0 and entry == self._urgency(node):
                break
        options, label = self._options(node), self._known[node]
        # Colours that nothing has yet are all alike, so one stands for the rest.
        fresh = [each for each in options if not self._uses[each]][:1]
        culprits = {other for each, other in self._blockers[node].items() if label in (-1, each)}
        return _Choice(node, fresh + [x for x in options[::-1] if self._uses[x]], culprits, {node})

    def _jump_back(self, failed: _Choice, trail: list[_Choice]) -> _Choice:
        """Undo the choices back to the last one that had a part in the failure."""
        heappush(self._queue, self._urgency(failed.node))
        while (choice := trail.pop()).node not in failed.culprits:
            self._unassign(choice.node)
            heappush(self._queue, self._urgency(choice.node))
        self._unassign(choice.node)
        choice.culprits |= failed.culprits - {choice.node}
        smaller, choice.proof = sorted([choice.proof, failed.proof], key=len)
        choice.proof |= smaller
        return choice

    def _assign(self, node: int, chosen: int) -> None:
        self.colours[node] = chosen
        self._uses[chosen] += 1
        self.budget -= len(self._neighbours[node])
        for other in self._neighbours[node]:
            if self.colours[other] < 0 and chosen not in self._blockers[other]:
                self._blockers[other][chosen] = node
                heappush(self._queue, self._urgency(other))

    def _unassign(self, node: int) -> None:
        chosen, self.colours[node] = self.colours[node], -1
        self._uses[chosen] -= 1
        for other in self._neighbours[node]:
            if self._blockers[other].get(chosen) == node:
                del self._blockers[other][chosen]
                heappush(self._queue, self._urgency(other))
