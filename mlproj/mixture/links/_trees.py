"""Exact belief propagation on the parts of a graph that are trees, or trees attached to cycles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlproj._kernels import exponentiate

# Each round has a fixed cost, so long paths are left to variable elimination, which halves them.
_MAX_LEAF_ROUNDS = 12
# Lower log probabilities are raised to this, since subnormal numbers are very slow.
_LOG_FLOOR = -300.0
# That floor would distort a sum smaller than this, so such a sum is rescaled and taken again.
_MIN_ACCURATE_SUM = 1e-100


class _Message(NamedTuple):
    """The messages from a set of leaves to their parents.

    ``logs`` is what each leaf adds to its parent's log potential for each colour. ``beliefs`` maps
    the parents' marginals to those of the leaves.
    """

    logs: np.ndarray
    beliefs: Callable[[np.ndarray], np.ndarray]


class Trees:
    """The schedule of belief propagation that results from removing a graph's leaves in rounds.

    ``core`` is a mask of the nodes that still have edges afterwards.
    """

    def __init__(self, edges: np.ndarray, n_nodes: int, k: int) -> None:
        degrees = np.bincount(edges.ravel(), minlength=n_nodes)
        # The sum of a leaf's neighbours is its parent.
        sums = np.bincount(edges.ravel(), edges[:, ::-1].ravel(), n_nodes).astype(np.intp)
        is_left, offsets = np.ones(n_nodes, dtype=bool), n_nodes * np.arange(k)[:, None]
        # The places of the leaves and of their parents in flat potentials.
        self._rounds: list[tuple[np.ndarray, np.ndarray]] = []
        while len(self._rounds) < _MAX_LEAF_ROUNDS and len(leaves := np.flatnonzero(degrees == 1)):
            leaves = leaves[(degrees[sums[leaves]] > 1) | (sums[leaves] < leaves)]
            parents = sums[leaves]
            self._rounds.append((offsets + leaves, offsets + parents))
            is_left[leaves], degrees[leaves] = False, 0
            np.subtract.at(degrees, parents, 1)
            np.subtract.at(sums, parents, leaves)
        self.core = degrees > 0
        self._roots = offsets + np.flatnonzero(is_left & ~self.core)

    def collect(self, potentials: np.ndarray, hard: bool) -> list[_Message]:
        """Pass messages from the leaves inwards, adding them to the log ``potentials`` in place.

        Returns each round's messages. They are max-product if ``hard``, and otherwise sum-product.
        """
        flat, messages = potentials.reshape(-1), []
        for leaves, parents in self._rounds:
            messages.append(
                (_max_product_message if hard else _sum_product_message)(flat.take(leaves))
            )
            np.add.at(flat, parents.ravel(), messages[-1].logs.ravel())
        return messages

    def distribute(
        self, potentials: np.ndarray, messages: list[_Message], beliefs: np.ndarray, hard: bool
    ) -> float:
        """Pass marginals outwards to the leaves, filling in ``beliefs`` outside the core.

        The (k, n_nodes) log ``potentials`` and the ``messages`` come from the inward pass,
        `collect`. The core is the nodes left with edges once leaves are peeled off, and its
        marginals must be in ``beliefs`` already. Returns the log partition function of the
        connected components that have no core, or their best score if ``hard``.
        """
        flat, roots = beliefs.reshape(-1), potentials.take(self._roots)
        if hard:
            flat[self._roots], logs = _one_hot(roots), roots.max(axis=0)
        else:
            totals, logs = exponentiate(roots)
            flat[self._roots] = roots / totals
        for (leaves, parents), message in zip(self._rounds[::-1], messages[::-1], strict=True):
            flat[leaves] = message.beliefs(flat.take(parents))
        return float(logs.sum())


def _sum_product_message(logs: np.ndarray) -> _Message:
    """Return the messages of leaves whose colours must differ from their parents'.

    For (k, n_leaves) log potentials, the message for a parent's colour c is the log of the sum of
    exp(logs[j]) over j != c. The result also has a function from the parents' marginals to the
    leaves'.
    """
    top, others = logs.max(axis=0), 1 - np.eye(len(logs))
    chances = np.exp(np.fmax(logs - top, _LOG_FLOOR))
    sums = others @ chances
    message = np.log(sums) + top
    # In these leaves one colour dominates so far that the others are summed on their own scale.
    sure = np.flatnonzero(sums.min(axis=0) < _MIN_ACCURATE_SUM)
    best, rest = logs[:, sure].argmax(axis=0), logs[:, sure]
    rest[best, np.arange(len(sure))], sums[best, sure] = -np.inf, np.inf
    second = rest.max(axis=0)
    rest = np.exp(np.fmax(rest - second, _LOG_FLOOR))
    message[best, sure] = second + np.log(rest.sum(axis=0))

    def beliefs(parents: np.ndarray) -> np.ndarray:
        """Return the leaves' marginals, given the (k, n_leaves) marginals of their parents."""
        own = chances * (others @ (parents / sums))
        own[:, sure] += rest * (parents[best, sure] / rest.sum(axis=0))
        return own

    return _Message(message, beliefs)


def _max_product_message(logs: np.ndarray) -> _Message:
    """Return the max-product messages of leaves whose colours must differ from their parents'.

    For (k, n_leaves) log potentials, the message for a parent's colour c is the largest logs[j]
    with j != c. The result also has a function from the parents' one-hot colours to the leaves'.
    """
    is_best = _one_hot(logs)
    message = np.where(is_best, np.where(is_best, -np.inf, logs).max(axis=0), logs.max(axis=0))
    return _Message(message, lambda parents: _one_hot(np.where(parents > 0, -np.inf, logs)))


def _one_hot(logs: np.ndarray) -> np.ndarray:
    """Return a mask of the largest entry in each column."""
    return logs.argmax(axis=0) == np.arange(len(logs))[:, None]
