"""Belief propagation on trees, and on those that hang from a graph's cycles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlproj._kernels import exponentiate

# Each round has a fixed cost, so long paths are left to variable elimination, which halves them.
_MAX_ROUNDS = 12
# Lower logs are raised to this, since subnormal numbers are very slow. Sums under the second
# figure would feel that, and are taken again in logs.
_NEGLIGIBLE, _TINY = -300.0, 1e-100


class _Message(NamedTuple):
    """For each colour of their parents, what some leaves add to its log potential.

    ``beliefs`` gives the leaves' beliefs from those of their parents.
    """

    logs: np.ndarray
    beliefs: Callable[[np.ndarray], np.ndarray]


class Trees:
    """A graph stripped of its leaves in rounds. ``core`` marks the nodes that still have edges."""

    def __init__(self, edges: np.ndarray, n_nodes: int, k: int) -> None:
        degrees = np.bincount(edges.ravel(), minlength=n_nodes)
        # The sum of a leaf's neighbours is its parent.
        sums = np.bincount(edges.ravel(), edges[:, ::-1].ravel(), n_nodes).astype(np.intp)
        is_left, offsets = np.ones(n_nodes, dtype=bool), n_nodes * np.arange(k)[:, None]
        # The places of the leaves and of their parents in flat potentials.
        self._rounds: list[tuple[np.ndarray, np.ndarray]] = []
        while len(self._rounds) < _MAX_ROUNDS and len(leaves := np.flatnonzero(degrees == 1)):
            leaves = leaves[(degrees[sums[leaves]] > 1) | (sums[leaves] < leaves)]
            parents = sums[leaves]
            self._rounds.append((offsets + leaves, offsets + parents))
            is_left[leaves], degrees[leaves] = False, 0
            np.subtract.at(degrees, parents, 1)
            np.subtract.at(sums, parents, leaves)
        self.core = degrees > 0
        self._roots = offsets + np.flatnonzero(is_left & ~self.core)

    def collect(self, potentials: np.ndarray, hard: bool) -> list[_Message]:
        """Add each leaf's message to its parent's potentials, and return the messages."""
        flat, messages = potentials.reshape(-1), []
        for leaves, parents in self._rounds:
            messages.append((_best_other if hard else _sum_of_others)(flat.take(leaves)))
            np.add.at(flat, parents.ravel(), messages[-1].logs.ravel())
        return messages

    def distribute(
        self, potentials: np.ndarray, messages: list[_Message], beliefs: np.ndarray, hard: bool
    ) -> float:
        """Fill in the beliefs outside the core, and return the log total of the whole trees."""
        flat, roots = beliefs.reshape(-1), potentials.take(self._roots)
        if hard:
            flat[self._roots], logs = _one_hot(roots), roots.max(axis=0)
        else:
            totals, logs = exponentiate(roots)
            flat[self._roots] = roots / totals
        for (leaves, parents), message in zip(self._rounds[::-1], messages[::-1], strict=True):
            flat[leaves] = message.beliefs(flat.take(parents))
        return float(logs.sum())


def _sum_of_others(logs: np.ndarray) -> _Message:
    top, others = logs.max(axis=0), 1 - np.eye(len(logs))
    chances = np.exp(np.fmax(logs - top, _NEGLIGIBLE))
    sums = others @ chances
    message = np.log(sums) + top
    # These leaves are so sure of one colour that the rest need a scale of their own.
    sure = np.flatnonzero(sums.min(axis=0) < _TINY)
    best, rest = logs[:, sure].argmax(axis=0), logs[:, sure]
    rest[best, np.arange(len(sure))], sums[best, sure] = -np.inf, np.inf
    second = rest.max(axis=0)
    rest = np.exp(np.fmax(rest - second, _NEGLIGIBLE))
    message[best, sure] = second + np.log(rest.sum(axis=0))

    def beliefs(parents: np.ndarray) -> np.ndarray:
        own = chances * (others @ (parents / sums))
        own[:, sure] += rest * (parents[best, sure] / rest.sum(axis=0))
        return own

    return _Message(message, beliefs)


def _best_other(logs: np.ndarray) -> _Message:
    is_best = _one_hot(logs)
    message = np.where(is_best, np.where(is_best, -np.inf, logs).max(axis=0), logs.max(axis=0))
    return _Message(message, lambda parents: _one_hot(np.where(parents > 0, -np.inf, logs)))


def _one_hot(logs: np.ndarray) -> np.ndarray:
    return logs.argmax(axis=0) == np.arange(len(logs))[:, None]
