"""Views of a sample that let its links shape the starts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mlproj.mixture.estep._linked import Chunklets

# No direction counts for more than if this share of its variance lay between the clusters.
_MOST_BETWEEN = 0.99
# Rows farther out than this many typical lengths are drawn in, so that none sets a direction.
_FARTHEST = 3.0


@dataclass(frozen=True)
class SampleLinks:
    """For each linked row, its place in the sample and its chunklet; and the cannot-links."""

    places: np.ndarray
    nodes: np.ndarray
    edges: np.ndarray
    k: int

    @classmethod
    def of(cls, chunklets: Chunklets, places: np.ndarray, k: int) -> Self | None:
        """``places`` says which row of the sample each of the data's became."""
        if not (counted := chunklets.powers > 0).any():
            return None
        edges = chunklets.edges[chunklets.is_drawn[chunklets.edges].all(axis=1)]
        numbers = np.cumsum(chunklets.is_drawn) - 1
        rows = places[chunklets.places[counted]]
        return cls(rows, numbers[chunklets.nodes[counted]], numbers[edges], k)

    def _means(self, values: np.ndarray) -> np.ndarray:
        """Return each chunklet's mean of the observed values."""
        own = values[self.places].T
        sums = np.array([np.bincount(self.nodes, each) for each in np.nan_to_num(own)])
        with np.errstate(invalid="ignore"):
            return (sums / [np.bincount(self.nodes, each) for each in ~np.isnan(own)]).T

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Move each linked row to its chunklet's mean, so that no split parts them."""
        pooled = values.copy()
        pooled[self.places] = self._means(values)[self.nodes]
        return pooled

    def discriminate(self, values: np.ndarray, are_whitened: bool) -> np.ndarray:
        """Stretch centred rows along the directions in which the links say that clusters differ.

        Two must-linked rows have the scatter between the clusters as their expected product, and
        two cannot-linked rows have minus that over k - 1. Its axes are Fisher's discriminants.
        """
        d = values.shape[1]
        lengths = np.linalg.norm(values, axis=1, keepdims=True)
        bounded = values / np.maximum(lengths / (_FARTHEST * np.sqrt(d)), 1)
        own, means, sizes = bounded[self.places], self._means(bounded), np.bincount(self.nodes)
        mates = (sizes[self.nodes] - 1)[:, None]
        first, second = means[self.edges.T]
        others = (means[self.nodes] * (mates + 1) - own) / np.maximum(mates, 1)
        factor = 1 / max(self.k - 1, 1)
        left, right = np.vstack([own, first, second]), np.vstack([others, second, first])
        right[len(own) :] *= -factor
        count = max(np.count_nonzero(mates) + 2 * len(first) * factor**2, 1)
        if are_whitened:
            shares, axes = np.linalg.eigh(left.T @ right / count)
            turned, noise = values @ axes, np.sqrt(d / count)
        else:
            shares, turned, noise = np.sum(left * right, axis=0) / count, values, count**-0.5
        # Few links leave the view nearly as it was.
        shares = np.clip(shares - noise, min(noise**2, 1) / 2, _MOST_BETWEEN)
        return turned * np.sqrt(shares / (1 - shares))
