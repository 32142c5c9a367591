"""Reduce a conflict among links and labels to a small one, and describe it in an error."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from mlproj._core import InfeasibleConstraintsError
from mlproj.mixture.links._arguments import LinkArgument
from mlproj.mixture.links._backtracking import colour, k_core
from mlproj.mixture.links._graphs import adjacency, induced_edges

# Leaving out one link at a time takes a search for each, so larger conflicts stay as they are.
_MAX_EDGES_TO_SHRINK = 300
# The visits to edges that each of those searches may make.
_SHRINKING_BUDGET = 10_000


def shrink(
    edges: np.ndarray, known: np.ndarray, k: int, conflict: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a subgraph that has no proper k-colouring to a minimal one, by a deletion filter.

    ``conflict`` is a mask of its nodes, and ``known`` has each node's required colour or -1. Each
    edge and label is dropped in turn, and stays out if the rest provably still conflict. Returns
    the indices of the edges kept, and the nodes whose labels are kept. A large conflict may not
    become minimal.
    """
    conflict = conflict.copy()
    conflict[conflict] = k_core(induced_edges(edges, conflict), known[conflict], k)[0]
    nodes, numbers = np.flatnonzero(conflict), np.flatnonzero(conflict[edges].all(axis=1))
    edges, known = induced_edges(edges, conflict), known[nodes]
    kept = np.ones(len(edges) + len(known), dtype=bool)
    has_edge, has_label = np.split(kept, [len(edges)])
    has_label &= known >= 0
    for item in np.flatnonzero(kept) if len(edges) <= _MAX_EDGES_TO_SHRINK else []:
        kept[item] = False
        outcome = colour(edges[has_edge], np.where(has_label, known, -1), k, _SHRINKING_BUDGET)
        kept[item] = outcome.conflict is None
    return numbers[has_edge], nodes[has_label]


def conflict_error(
    must: LinkArgument,
    chunklets: np.ndarray,
    cannot_pairs: np.ndarray,
    labels: Mapping[int, object] | None = None,
    n_components: int | None = None,
) -> InfeasibleConstraintsError:
    """Build the error that lists conflicting cannot-links, labels and must-links.

    ``cannot_pairs`` are the pairs of rows at fault, and ``labels`` maps rows at fault to their
    labels. The links of ``must`` that connect those rows are added; ``chunklets`` has each row's
    must-link group. ``n_components`` is listed if it is part of the conflict.
    """
    labels = labels or {}
    ends = np.unique([*cannot_pairs.ravel(), *labels])
    joined = sorted(set(_connecting_must_links(must, chunklets, ends)))
    names = [f"must_link({a}, {b})" for a, b in joined]
    names += [f"cannot_link({a}, {b})" for a, b in cannot_pairs.tolist()]
    names += [f"labels[{row}]={labels[row]!r}" for row in sorted(labels)]
    names += [] if n_components is None else [f"n_components={n_components}"]
    return InfeasibleConstraintsError(names, sorted({*ends.tolist(), *np.ravel(joined).tolist()}))


def _connecting_must_links(
    must: LinkArgument, chunklets: np.ndarray, ends: np.ndarray
) -> Iterator[tuple[int, int]]:
    """Yield, as pairs of rows, the must-links that show which of the rows ``ends`` belong together.

    ``chunklets`` has the number of each row's set of must-linked rows. Within each set, the links
    of ``must`` that are yielded form shortest paths from its first row in ``ends`` to its others.
    """
    firsts = np.unique(chunklets[ends], return_index=True, return_inverse=True)
    roots = ends[firsts[1]][firsts[2]]
    previous = np.zeros(len(chunklets), int)
    previous[ends] = roots
    if must.groups is None:
        # One breadth-first search from an extra node, joined to all the roots, finds every path.
        above = np.column_stack([np.full(len(roots), len(chunklets)), roots])
        graph = adjacency(np.vstack([must.pairs, above]), len(chunklets) + 1)
        previous = breadth_first_order(graph, len(chunklets), directed=False)[1]
    reached = set(roots.tolist())
    for row in ends.tolist():
        while row not in reached:
            reached.add(row)
            row, end = int(previous[row]), row
            yield min(row, end), max(row, end)
