"""Connected components and subgraphs of a graph that is given by its edges."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree


def adjacency(edges: np.ndarray, n_nodes: int) -> sparse.csr_matrix:
    """Return the sparse adjacency matrix, with each edge entered in one direction only."""
    return sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (n_nodes, n_nodes))


def connected_component_ids(edges: np.ndarray, n_nodes: int) -> np.ndarray:
    """Return the number of each node's connected component."""
    if not len(edges):
        return np.arange(n_nodes)
    return connected_components(adjacency(edges, n_nodes), directed=False)[1].astype(np.intp)


def cliques(edges: np.ndarray, n_nodes: int) -> Iterator[np.ndarray]:
    """Yield the connected components that are complete graphs, grouped by size.

    Each result is an (n_cliques, size) array of node numbers.
    """
    ids = connected_component_ids(edges, n_nodes)
    sizes = np.bincount(ids)
    n_edges = np.bincount(ids[edges[:, 0]], minlength=len(sizes))
    clique_sizes = np.where(2 * n_edges == sizes * (sizes - 1), sizes, 0)[ids]
    for size in np.unique(clique_sizes[clique_sizes > 0]):
        nodes = np.flatnonzero(clique_sizes == size)
        yield nodes[np.argsort(ids[nodes], kind="stable")].reshape(-1, size)


def spanning_forest(edges: np.ndarray, n_nodes: int) -> np.ndarray:
    """Return the edges of a spanning tree of each connected component."""
    forest = minimum_spanning_tree(adjacency(edges, n_nodes))
    return np.column_stack(forest.nonzero()).astype(np.intp)


def induced_edges(edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the edges of the subgraph induced by the boolean mask ``chosen``.

    The chosen nodes are renumbered from 0, in their original order.
    """
    return (np.cumsum(chosen) - 1)[edges[chosen[edges].all(axis=1)]]


def neighbours_of(edges: np.ndarray) -> dict[int, list[int]]:
    """List the neighbours of each node that has any."""
    neighbours: dict[int, list[int]] = {}
    for first, second in edges.tolist():
        neighbours.setdefault(first, []).append(second)
        neighbours.setdefault(second, []).append(first)
    return neighbours
