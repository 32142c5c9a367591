"""Connected pieces and subgraphs of a graph that is given by its edges."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def adjacency(edges: np.ndarray, n_nodes: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (n_nodes, n_nodes))


def connected(edges: np.ndarray, n_nodes: int) -> np.ndarray:
    """Return the number of each node's piece."""
    if not len(edges):
        return np.arange(n_nodes)
    return connected_components(adjacency(edges, n_nodes), directed=False)[1].astype(np.intp)


def among(edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the edges between the marked nodes, which are numbered anew in order."""
    return (np.cumsum(chosen) - 1)[edges[chosen[edges].all(axis=1)]]


def neighbours_of(edges: np.ndarray) -> dict[int, list[int]]:
    """List the neighbours of each node that has any."""
    neighbours: dict[int, list[int]] = {}
    for first, second in edges.tolist():
        neighbours.setdefault(first, []).append(second)
        neighbours.setdefault(second, []).append(first)
    return neighbours
