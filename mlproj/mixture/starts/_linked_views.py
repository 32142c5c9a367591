"""Coordinates in which k-means starts follow the must-links and cannot-links."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mlproj.mixture.estep._linked import Chunklets

# No direction is stretched more than if this share of its variance lay between the clusters.
_MAX_BETWEEN_SHARE = 0.99
# Rows are clipped to this many typical lengths, so that no outlier sets a direction.
_MAX_LENGTH = 3.0


@dataclass(frozen=True)
class SampleLinks:
    """The links among a sample's rows, for a mixture of ``k`` components.

    For each linked row, ``positions`` is its index in the sample and ``nodes`` its must-link group.
    ``edges`` has the pairs of groups that cannot be linked.
    """

    positions: np.ndarray
    nodes: np.ndarray
    edges: np.ndarray
    k: int

    @classmethod
    def of(cls, chunklets: Chunklets, in_sample: np.ndarray, k: int) -> Self | None:
        """Renumber the data's links for a sample in which row i has the index ``in_sample[i]``.

        Rows of no weight are left out. Return None if no linked row remains.
        """
        if not (counted := chunklets.powers > 0).any():
            return None
        edges = chunklets.edges[chunklets.has_weight[chunklets.edges].all(axis=1)]
        numbers = np.cumsum(chunklets.has_weight) - 1
        rows = in_sample[chunklets.positions[counted]]
        return cls(rows, numbers[chunklets.nodes[counted]], numbers[edges], k)

    def _means(self, values: np.ndarray) -> np.ndarray:
        """Return each must-link group's mean of the sample's (n, d) ``values``, ignoring NaN."""
        own = values[self.positions].T
        sums = np.array([np.bincount(self.nodes, each) for each in np.nan_to_num(own)])
        with np.errstate(invalid="ignore"):
            return (sums / [np.bincount(self.nodes, each) for each in ~np.isnan(own)]).T

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Return the (n, d) ``values`` with each linked row at its must-link group's mean."""
        pooled = values.copy()
        pooled[self.positions] = self._means(values)[self.nodes]
        return pooled

    def discriminate(self, values: np.ndarray, are_whitened: bool) -> np.ndarray:
        """Stretch the centred (n, d) ``values`` along Fisher's discriminants, estimated from links.

        The expected outer product of two must-linked rows is the scatter between the clusters, and
        that of two cannot-linked rows is minus that over k - 1. Unless the values ``are_whitened``,
        only the scatter's diagonal is used.
        """
        d = values.shape[1]
        lengths = np.linalg.norm(values, axis=1, keepdims=True)
        clipped = values / np.maximum(lengths / (_MAX_LENGTH * np.sqrt(d)), 1)
        own, means, sizes = clipped[self.positions], self._means(clipped), np.bincount(self.nodes)
        n_others = (sizes[self.nodes] - 1)[:, None]
        first, second = means[self.edges.T]
        others = (means[self.nodes] * (n_others + 1) - own) / np.maximum(n_others, 1)
        factor = 1 / max(self.k - 1, 1)
        left, right = np.vstack([own, first, second]), np.vstack([others, second, first])
        right[len(own) :] *= -factor
        count = max(np.count_nonzero(n_others) + 2 * len(first) * factor**2, 1)
        if are_whitened:
            between, axes = np.linalg.eigh(left.T @ right / count)
            rotated, noise = values @ axes, np.sqrt(d / count)
        else:
            between, rotated, noise = np.sum(left * right, axis=0) / count, values, count**-0.5
        # Few links leave the coordinates nearly as they were.
        between = np.clip(between - noise, min(noise**2, 1) / 2, _MAX_BETWEEN_SHARE)
        return rotated * np.sqrt(between / (1 - between))
