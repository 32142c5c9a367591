"""Plan variable elimination: the order of the nodes, their tables, and the nodes to hold fixed.

Eliminating a node sums its colour out of a table, which has a row for each colour and a cell for
each state of the nodes that remain its neighbours. The sums are its message to a later table.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mlproj.mixture.links._pieces import among, cliques, neighbours_of

# The nodes on cycles share this many entries of tables, and each has at least the second number.
_SHARED_ENTRIES, _OWN_ENTRIES = 2**17, 256
# Paths, rings and cliques, whose tables stay small, may have this many entries in all.
_PLAIN_ENTRIES = 2**23
# When no node can be eliminated, this share of those that are left is held.
_HELD_AT_ONCE = 1 / 50


class Tables(NamedTuple):
    """Tables of one form, for nodes whose messages are not needed before the next level.

    Each of the ``children`` is the nodes that send a message, and the cell of that message which
    goes into each entry. A ``final`` table's message goes to no other.
    """

    level: int
    nodes: np.ndarray
    forbidden: np.ndarray
    children: list[tuple[np.ndarray, np.ndarray]]
    final: bool


def plan(edges: np.ndarray, n_nodes: int, k: int) -> tuple[list[Tables], np.ndarray]:
    """Return the tables of all nodes, and the marks of those held. A held node has no edges."""
    tables: list[Tables] = []
    others, room = np.ones(n_nodes, dtype=bool), _PLAIN_ENTRIES
    for members in cliques(edges, n_nodes):
        room -= len(members) * k * sum(math.comb(k, n) for n in range(members.shape[1]))
        if room >= 0:
            others[members] = False
            tables += _cliques(members, k)
    held = np.zeros(n_nodes, dtype=bool)
    if len(nodes := np.flatnonzero(others)):
        neighbours = neighbours_of(among(edges, others))
        scopes, chosen = _eliminate(neighbours, _widest_scope(len(nodes), k))
        held[nodes[chosen]] = True
        tables += _general(scopes | dict.fromkeys(chosen, []), neighbours, nodes, k)
    return tables, held


def _cliques(members: np.ndarray, k: int) -> Iterator[Tables]:
    """In a clique, a cell need only be the set of colours that the earlier members took."""
    size, cells = members.shape[1], dict[frozenset[int], int]()
    for rank in reversed(range(size)):
        later, cells = cells, {frozenset(x): n for n, x in enumerate(combinations(range(k), rank))}
        forbidden = np.array([[colour in taken for taken in cells] for colour in range(k)])
        children = []
        if later:
            sources = [[later.get(taken | {colour}, 0) for taken in cells] for colour in range(k)]
            children.append((members[:, rank + 1], np.array(sources)))
        yield Tables(size - 1 - rank, members[:, rank], forbidden, children, final=not rank)


def _widest_scope(n_nodes: int, k: int) -> int:
    entries = max(_SHARED_ENTRIES / n_nodes, _OWN_ENTRIES)
    widest = int(math.log(entries, k) + 1e-9) - 1
    return max(widest, 2 if n_nodes * k**3 <= _PLAIN_ENTRIES else 1)


def _eliminate(
    neighbours: dict[int, list[int]], widest: int
) -> tuple[dict[int, list[int]], list[int]]:
    """Return each node's neighbours when it was eliminated, in that order, and the nodes held.

    A round takes nodes of least degree that are not neighbours, so that few levels result.
    """
    graph = {node: set(others) for node, others in neighbours.items()}
    scopes, held = {}, []
    while graph:
        ranked = sorted(graph, key=lambda node: len(graph[node]))
        if (least := len(graph[ranked[0]])) > widest:
            for node in ranked[-math.ceil(_HELD_AT_ONCE * len(ranked)) :]:
                held.append(node)
                for other in graph.pop(node):
                    graph[other].remove(node)
            continue
        touched: set[int] = set()
        for node in [x for x in ranked if len(graph[x]) <= max(least, min(widest, 2))]:
            if node not in touched:
                scopes[node] = scope = graph.pop(node)
                touched |= scope
                for other in scope:
                    graph[other] |= scope
                    graph[other] -= {node, other}
    turns = {node: turn for turn, node in enumerate(scopes)}
    return {x: sorted(turns.keys() & own, key=turns.__getitem__) for x, own in scopes.items()}, held


def _general(
    scopes: dict[int, list[int]], neighbours: dict[int, list[int]], nodes: np.ndarray, k: int
) -> Iterator[Tables]:
    """Give each node a cell for each colouring of its scope, and gather tables of one form."""
    levels: dict[int, int] = defaultdict(int)
    children: dict[int, list[int]] = defaultdict(list)
    alike: dict[Any, list[list[int]]] = defaultdict(list)
    for node, scope in scopes.items():
        if scope:
            children[scope[0]].append(node)
            levels[scope[0]] = max(levels[scope[0]], levels[node] + 1)
        axes = {each: axis for axis, each in enumerate([node, *scope])}
        parted = tuple(sorted(axes[each] for each in neighbours[node] if each in axes))
        sent = sorted((tuple(axes[each] for each in scopes[x]), x) for x in children[node])
        form = levels[node], len(axes), parted, tuple(own for own, _ in sent)
        alike[form].append([node, *(child for _, child in sent)])
    for (level, n_axes, parted, sent_along), listed in alike.items():
        colours, members = np.indices((k,) * n_axes).reshape(n_axes, k, -1), nodes[listed].T
        cells = [np.ravel_multi_index(tuple(colours[list(x)]), (k,) * len(x)) for x in sent_along]
        forbidden = np.any(colours[list(parted)] == colours[0], axis=0)
        senders = list(zip(members[1:], cells, strict=True))
        yield Tables(level, members[0], forbidden, senders, final=n_axes == 1)
