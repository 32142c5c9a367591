"""Plan variable elimination: the order of the nodes, their tables, and the nodes to clamp.

A node's scope is the set of neighbours that it has when it is eliminated. Its table has a line for
each of its colours, and a column, called a cell, for each colouring of its scope. Summing over its
colours gives a message to a later table. Where tables would be too large, some nodes are clamped to
one colour and so removed from the graph, as in cutset conditioning.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mlproj.mixture.links._graphs import cliques, induced_edges, neighbours_of

# The nodes on cycles share this many entries of tables, and each has at least the second number.
_SHARED_ENTRIES, _MIN_ENTRIES_PER_NODE = 2**17, 256
# Paths, rings and cliques, whose tables stay small, may have this many entries in all.
_MAX_TOTAL_ENTRIES = 2**23
# When no node can be eliminated, this share of those that are left is clamped.
_SHARE_CLAMPED_AT_ONCE = 1 / 50


class Tables(NamedTuple):
    """The elimination tables of several ``nodes`` that have the same shape and ``level``.

    A table receives messages only from lower levels. ``forbidden`` marks the (colour, cell) entries
    that violate an edge. Each of the ``children`` pairs the nodes that send a message with the cell
    of that message which goes into each entry. A ``final`` table sends none.
    """

    level: int
    nodes: np.ndarray
    forbidden: np.ndarray
    children: list[tuple[np.ndarray, np.ndarray]]
    final: bool


class _TableShape(NamedTuple):
    """What tables must share to be processed together.

    Axis 0 is the node's own colour, and the others are its scope. ``edge_axes`` are those joined to
    the node by an edge, and ``child_axes`` those that each incoming message depends on.
    """

    level: int
    n_axes: int
    edge_axes: tuple[int, ...]
    child_axes: tuple[tuple[int, ...], ...]


def plan(edges: np.ndarray, n_nodes: int, k: int) -> tuple[list[Tables], np.ndarray]:
    """Plan variable elimination with k colours, within a limit on the size of the tables.

    Returns the tables of all nodes, and a mask of the nodes that must be clamped to one colour to
    meet the limit. The tables ignore the edges of clamped nodes.
    """
    tables: list[Tables] = []
    others, room = np.ones(n_nodes, dtype=bool), _MAX_TOTAL_ENTRIES
    for members in cliques(edges, n_nodes):
        room -= len(members) * k * sum(math.comb(k, n) for n in range(members.shape[1]))
        if room >= 0:
            others[members] = False
            tables += _clique_tables(members, k)
    clamped = np.zeros(n_nodes, dtype=bool)
    if len(nodes := np.flatnonzero(others)):
        neighbours = neighbours_of(induced_edges(edges, others))
        scopes, chosen = _min_degree_order(neighbours, _widest_scope(len(nodes), k))
        clamped[nodes[chosen]] = True
        tables += _general_tables(scopes | dict.fromkeys(chosen, []), neighbours, nodes, k)
    return tables, clamped


def _clique_tables(members: np.ndarray, k: int) -> Iterator[Tables]:
    """Yield the elimination tables for cliques, given as an (n_cliques, size) array of nodes.

    In a clique only which of the k colours earlier members took matters, so a table has a column
    for each such set, and not for each colouring.
    """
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
    """Return the most neighbours that a node may have when it is eliminated.

    With w neighbours its table has k ** (w + 1) entries, and ``n_nodes`` tables share a budget of
    entries. The result is at least 1.
    """
    entries = max(_SHARED_ENTRIES / n_nodes, _MIN_ENTRIES_PER_NODE)
    widest = int(math.log(entries, k) + 1e-9) - 1
    return max(widest, 2 if n_nodes * k**3 <= _MAX_TOTAL_ENTRIES else 1)


def _min_degree_order(
    neighbours: dict[int, list[int]], widest: int
) -> tuple[dict[int, list[int]], list[int]]:
    """Order the nodes for elimination by the multiple minimum degree rule.

    Each round eliminates non-adjacent nodes of low degree, so that the elimination tree is shallow.
    When every node has more than ``widest`` neighbours, those of highest degree are clamped
    (removed) instead. Returns a dict, in elimination order, from each node to its neighbours at
    that time, and the list of clamped nodes.
    """
    graph = {node: set(others) for node, others in neighbours.items()}
    scopes, clamped = {}, []
    while graph:
        ranked = sorted(graph, key=lambda node: len(graph[node]))
        if (least := len(graph[ranked[0]])) > widest:
            for node in ranked[-math.ceil(_SHARE_CLAMPED_AT_ONCE * len(ranked)) :]:
                clamped.append(node)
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
    ordered = {x: sorted(turns.keys() & own, key=turns.__getitem__) for x, own in scopes.items()}
    return ordered, clamped


def _general_tables(
    scopes: dict[int, list[int]], neighbours: dict[int, list[int]], nodes: np.ndarray, k: int
) -> Iterator[Tables]:
    """Yield the variable-elimination tables for k colours, batched by tree level and shape.

    ``scopes`` maps each node, in elimination order, to its neighbours when it is eliminated, and
    ``neighbours`` to those in the original graph. ``nodes`` translates both to the caller's node
    numbers.
    """
    levels: dict[int, int] = defaultdict(int)
    children: dict[int, list[int]] = defaultdict(list)
    batches: dict[_TableShape, list[list[int]]] = defaultdict(list)
    for node, scope in scopes.items():
        if scope:
            children[scope[0]].append(node)
            levels[scope[0]] = max(levels[scope[0]], levels[node] + 1)
        axes = {each: axis for axis, each in enumerate([node, *scope])}
        edge_axes = tuple(sorted(axes[each] for each in neighbours[node] if each in axes))
        sent = sorted((tuple(axes[each] for each in scopes[x]), x) for x in children[node])
        form = _TableShape(levels[node], len(axes), edge_axes, tuple(own for own, _ in sent))
        batches[form].append([node, *(child for _, child in sent)])
    for (level, n_axes, edge_axes, child_axes), listed in batches.items():
        colours, members = np.indices((k,) * n_axes).reshape(n_axes, k, -1), nodes[listed].T
        cells = [np.ravel_multi_index(tuple(colours[list(x)]), (k,) * len(x)) for x in child_axes]
        forbidden = np.any(colours[list(edge_axes)] == colours[0], axis=0)
        senders = list(zip(members[1:], cells, strict=True))
        yield Tables(level, members[0], forbidden, senders, final=n_axes == 1)
