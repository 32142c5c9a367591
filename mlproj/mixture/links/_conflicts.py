"""Name the links and labels that cannot hold together."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from mlproj._core import InfeasibleConstraintsError
from mlproj.mixture.links._arguments import Given
from mlproj.mixture.links._backtracking import colour, hard_core
from mlproj.mixture.links._pieces import adjacency, among

# Leaving out one link at a time takes a search for each, so larger conflicts stay as they are.
_MOST_SHRUNK, _SHRINKING_BUDGET = 300, 10_000


def shrink(
    edges: np.ndarray, known: np.ndarray, k: int, conflict: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return few of the edges and labelled nodes of a conflict that still have no colouring."""
    conflict = conflict.copy()
    conflict[conflict] = hard_core(among(edges, conflict), known[conflict], k)[0]
    nodes, numbers = np.flatnonzero(conflict), np.flatnonzero(conflict[edges].all(axis=1))
    edges, known = among(edges, conflict), known[nodes]
    kept = np.ones(len(edges) + len(known), dtype=bool)
    has_edge, has_label = np.split(kept, [len(edges)])
    has_label &= known >= 0
    for item in np.flatnonzero(kept) if len(edges) <= _MOST_SHRUNK else []:
        kept[item] = False
        outcome = colour(edges[has_edge], np.where(has_label, known, -1), k, _SHRINKING_BUDGET)
        kept[item] = outcome.conflict is None
    return numbers[has_edge], nodes[has_label]


def blame(
    must: Given,
    chunklets: np.ndarray,
    parted: np.ndarray,
    labels: Mapping[int, Any] | None = None,
    n_components: int | None = None,
) -> InfeasibleConstraintsError:
    """Return the error for these cannot-links and labels, with the must-links between them."""
    labels = labels or {}
    ends = np.unique([*parted.ravel(), *labels])
    joined = sorted(set(_paths(must, chunklets, ends)))
    names = [f"must_link({a}, {b})" for a, b in joined]
    names += [f"cannot_link({a}, {b})" for a, b in parted.tolist()]
    names += [f"labels[{row}]={labels[row]!r}" for row in sorted(labels)]
    names += [] if n_components is None else [f"n_components={n_components}"]
    return InfeasibleConstraintsError(names, sorted({*ends.tolist(), *np.ravel(joined).tolist()}))


def _paths(must: Given, chunklets: np.ndarray, ends: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the must-links from the first of the ends in each chunklet to its other ends."""
    firsts = np.unique(chunklets[ends], return_index=True, return_inverse=True)
    roots = ends[firsts[1]][firsts[2]]
    previous = np.zeros(len(chunklets), int)
    previous[ends] = roots
    if must.groups is None:
        # One search from a node that stands above all the roots finds every path.
        above = np.column_stack([np.full(len(roots), len(chunklets)), roots])
        graph = adjacency(np.vstack([must.pairs, above]), len(chunklets) + 1)
        previous = breadth_first_order(graph, len(chunklets), directed=False)[1]
    reached = set(roots.tolist())
    for row in ends.tolist():
        while row not in reached:
            reached.add(row)
            row, end = int(previous[row]), row
            yield min(row, end), max(row, end)
