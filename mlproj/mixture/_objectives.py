"""The three convex objectives of the M-step.

Each is a part of the expected negative log-likelihood per row, less its value at the free optimum.
Its `relax` gives the optimum under only some of the limits, in closed form. Where that happens to
meet them all, it is the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from mlproj.mixture._region import Region


@dataclass(frozen=True)
class WeightObjective:
    """The divergence of the weights from the components' shares of the rows."""

    shares: np.ndarray

    def value(self, point: np.ndarray) -> float:
        return float(self.shares @ np.log(self.shares / point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return -self.shares / point

    def hessian(self, point: np.ndarray) -> np.ndarray:
        return np.diag(self.shares / point**2)

    def relax(self, region: Region) -> np.ndarray:
        """Return the optimum under the bounds alone: the shares, rescaled and clipped."""

        def clipped(log_factor: float) -> np.ndarray:
            return np.clip(self.shares * np.exp(log_factor), region.lower, region.upper)

        reach = np.log(region.lower.min()), -np.log(self.shares.min())
        return clipped(_root_of_increasing(lambda x: clipped(x).sum() - 1, *reach))


@dataclass(frozen=True)
class MeanObjective:
    """Half the squared Mahalanobis distance of the means from the components' centroids."""

    centroids: np.ndarray
    metric: np.ndarray

    def value(self, point: np.ndarray) -> float:
        return float((point - self.centroids) @ self.gradient(point) / 2)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return self.metric @ (point - self.centroids)

    def hessian(self, point: np.ndarray) -> np.ndarray:
        return self.metric

    def relax(self, region: Region) -> np.ndarray:
        """Return the optimum under the bounds if the metric is diagonal, else the held values."""
        point = np.clip(self.centroids, region.lower, region.upper)
        if np.count_nonzero(self.metric) > len(point):
            free = region.lower < region.upper
            point[free] = self.centroids[free]
            pulls = self.gradient(point)[free]
            point[free] -= np.linalg.solve(self.metric[np.ix_(free, free)], pulls)
        return point


@dataclass(frozen=True)
class VarianceObjective:
    """Half the sum of ``share * (s / v + log v)`` over the eigenvalues, in terms of ``log v``.

    Here s is an eigenvalue of a scatter matrix and v is the covariance's along the same axis.
    """

    log_scatters: np.ndarray
    shares: np.ndarray

    def value(self, point: np.ndarray) -> float:
        log_ratios = self.log_scatters - point
        with np.errstate(over="ignore"):
            return float(self.shares @ (np.expm1(log_ratios) - log_ratios) / 2)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return -self.shares * np.expm1(self.log_scatters - point) / 2

    def hessian(self, point: np.ndarray) -> np.ndarray:
        return np.diag(self.shares * np.exp(self.log_scatters - point) / 2)

    def relax(self, region: Region) -> np.ndarray:
        """Return the optimum under the bounds and the eigenvalue ratio, else the volume ratio."""
        width = min((width for at, width in region.bands if at.shape[1] == 1), default=np.inf)
        point = self._clip(region.lower, region.upper, width)
        for at, width in region.bands:
            if at.shape[1] > 1 and np.ptp(point[at].sum(axis=1)) > width:
                # A limit on volumes alone rescales each component and leaves its shape.
                volumes = VarianceObjective(
                    self.log_scatters[at].mean(axis=1), self.shares[at[:, 0]]
                )
                unbounded = np.full(len(at), np.inf)
                clipped = volumes._clip(-unbounded, unbounded, width / at.shape[1])
                point[at] = self.log_scatters[at] + (clipped - volumes.log_scatters)[:, None]
        return point

    def _clip(self, lower: np.ndarray, upper: np.ndarray, width: float) -> np.ndarray:
        """Clip the scatters to their bounds, and to a band where the pulls on its ends balance."""
        bounded = np.clip(self.log_scatters, lower, upper)
        if np.ptp(bounded) <= width:
            return bounded

        def pull(floor: float) -> float:
            point = np.minimum(np.maximum(bounded, floor), floor + width)
            return self.gradient(point) @ (point != bounded)

        lowest = max(bounded.min(), lower.max() - width)
        highest = min(bounded.max() - width, upper.min())
        floor = _root_of_increasing(pull, lowest, highest)
        return np.clip(bounded, floor, floor + width)


def _root_of_increasing(function: Callable[[float], float], lowest: float, highest: float) -> float:
    """Return where an increasing function crosses zero, or the end of the range nearest that."""
    if function(lowest) >= 0:
        return lowest
    if function(highest) <= 0:
        return highest
    return brentq(function, lowest, highest, xtol=1e-15, disp=False)
