"""The three convex objectives of the M-step.

Each is a part of the expected negative log-likelihood per row, less its value at the free optimum.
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

    def guess(self, region: Region) -> np.ndarray:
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

    def guess(self, region: Region) -> np.ndarray:
        return np.clip(self.centroids, region.lower, region.upper)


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

    def guess(self, region: Region) -> np.ndarray:
        """Return the optimum under the bounds and one band over all the variables.

        The scatters are clipped to the band, which is placed where the pulls on its ends balance.
        """
        bounded = np.clip(self.log_scatters, region.lower, region.upper)
        width = min((width for _, width in region.bands), default=np.inf)
        if np.ptp(bounded) <= width:
            return bounded

        def pull(floor: float) -> float:
            point = np.clip(bounded, floor, floor + width)
            return self.gradient(point)[point != bounded].sum()

        lowest = max(bounded.min(), region.lower.max() - width)
        highest = min(bounded.max() - width, region.upper.min())
        floor = _root_of_increasing(pull, lowest, highest)
        return np.clip(bounded, floor, floor + width)


def _root_of_increasing(function: Callable[[float], float], lowest: float, highest: float) -> float:
    """Return where an increasing function crosses zero, or the end of the range nearest that."""
    if function(lowest) >= 0:
        return lowest
    if function(highest) <= 0:
        return highest
    return brentq(function, lowest, highest, xtol=1e-15, disp=False)
