"""The three convex objectives of the M-step.

Each is a part of the expected negative log-likelihood per row, less its value at the free optimum.
Its `relax` gives the optimum under only some of the limits, in closed form. Where that happens to
meet them all, EM takes it, and the engine finishes the last one. A `hessian` is a diagonal, or a
list of the blocks along it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq, isotonic_regression

from mlproj._tolerances import ROUNDING
from mlproj.mixture.mstep._region import Curve, Region

# A multiplier this many nats from the scale of its problem is as good as zero or infinite.
_FAR = 40.0


@dataclass(frozen=True)
class WeightObjective:
    """The divergence of the weights from the components' shares of the rows."""

    shares: np.ndarray

    def value(self, point: np.ndarray) -> float:
        return float(self.shares @ np.log(self.shares / point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return -self.shares / point

    def hessian(self, point: np.ndarray) -> np.ndarray:
        return self.shares / point**2

    def relax(self, region: Region) -> np.ndarray:
        """Return the optimum under the bounds alone: the shares, rescaled and clipped."""

        def clipped(log_factor: float) -> np.ndarray:
            return np.clip(self.shares * np.exp(log_factor), region.lower, region.upper)

        reach = np.log(region.lower.min()), -np.log(self.shares.min())
        return clipped(_root_of_increasing(lambda x: clipped(x).sum() - 1, *reach))


@dataclass(frozen=True)
class MeanObjective:
    """Half the squared Mahalanobis distance of the means from the components' centroids.

    The ``metric`` is a diagonal, or else a block for each component that has limits.
    """

    centroids: np.ndarray
    metric: np.ndarray | list[np.ndarray]

    def value(self, point: np.ndarray) -> float:
        return float((point - self.centroids) @ self.gradient(point) / 2)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        moves = point - self.centroids
        if not isinstance(self.metric, list):
            return self.metric * moves
        return np.concatenate([block @ moves[span] for span, block in self._blocks()])

    def hessian(self, point: np.ndarray) -> np.ndarray | list[np.ndarray]:
        return self.metric

    def parts(self) -> Iterator[tuple[slice, Self]]:
        """Yield each block's coordinates and its own objective."""
        return ((at, type(self)(self.centroids[at], [block])) for at, block in self._blocks())

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        start = 0
        for block in self.metric:
            yield slice(start, start := start + len(block)), block

    def relax(self, region: Region) -> np.ndarray:
        """Return the optimum under the bounds, and the orders and balls that share no coordinate.

        That takes a diagonal metric. In blocks, it is the optimum under the held values.
        """
        point = np.clip(self.centroids, region.lower, region.upper)
        if isinstance(self.metric, list):
            for span, block in self._blocks():
                free, own = region.lower[span] < region.upper[span], point[span]
                own[free] = self.centroids[span][free]
                if (pulls := block[free] @ (own - self.centroids[span])).any():
                    own[free] -= np.linalg.solve(block[np.ix_(free, free)], pulls)
            return point
        taken = np.zeros(len(point), dtype=bool)
        for at, gaps in region.chains:
            if np.any(np.diff(point[at]) < gaps) and _take(taken, at):
                stairs = np.append(0, np.cumsum(gaps))
                levels = isotonic_regression(self.centroids[at] - stairs, weights=self.metric[at])
                # The order passes the first one's floor and the last one's ceiling to them all.
                least, most = region.lower[at[0]], region.upper[at[-1]]
                point[at] = np.clip(levels.x + stairs, least + stairs, most - (stairs[-1] - stairs))
        for ball in region.curves.values():
            if ball.excess(point) > 0 and _take(taken, ball.at):
                point[ball.at] = self._pull_into(ball, self.metric[ball.at], region)
        return point

    def _pull_into(self, ball: Curve, metric: np.ndarray, region: Region) -> np.ndarray:
        centre, stiffness = -ball.shift / ball.unit, np.log(metric) - 2 * np.log(ball.unit)
        offsets = self.centroids[ball.at] - centre

        def pulled(log_price: float) -> np.ndarray:
            return centre + offsets / (1 + np.exp(log_price - stiffness))

        return _meet(ball, region, pulled, stiffness.min() - _FAR, stiffness.max() + _FAR)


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
        return self.shares * np.exp(self.log_scatters - point) / 2

    def relax(self, region: Region) -> np.ndarray:
        """Return the optimum under the bounds and the eigenvalue ratio, if it meets the rest.

        Otherwise it is that under the volume ratio, or else under the bounds and the traces.
        """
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
        if all(trace.excess(point) <= 0 for trace in region.curves.values()):
            return point
        point = np.clip(self.log_scatters, region.lower, region.upper)
        taken = np.zeros(len(point), dtype=bool)
        for trace in sorted(region.curves.values(), key=lambda x: x.limit.upper.item()):
            if trace.excess(point) > 0 and _take(taken, trace.at):
                point[trace.at] = self._shrink_into(trace, region)
        return point

    def _shrink_into(self, trace: Curve, region: Region) -> np.ndarray:
        """At a price p on the trace, each variance is the root of ``p v² / 4 + v = s``."""
        logs = self.log_scatters[trace.at]

        def shrunk(log_price: float) -> np.ndarray:
            return logs + np.log(2) - np.logaddexp(0, np.logaddexp(0, log_price + logs) / 2)

        highest = logs.max() + 2 * (_FAR + trace.shift[0])
        return _meet(trace, region, shrunk, -logs.max() - _FAR, highest)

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


BlockObjective = WeightObjective | MeanObjective | VarianceObjective


def _take(taken: np.ndarray, at: np.ndarray) -> bool:
    """Mark some coordinates as solved for, unless one already is. Tell whether they were free."""
    if is_free := not taken[at].any():
        taken[at] = True
    return is_free


def _meet(
    curve: Curve, region: Region, path: Callable[[float], np.ndarray], lowest: float, highest: float
) -> np.ndarray:
    """Return where a path of optima, clipped to the bounds, comes just inside a curved limit."""
    lower, upper = region.lower[curve.at], region.upper[curve.at]

    def clipped(log_price: float) -> np.ndarray:
        return np.minimum(np.maximum(path(log_price), lower), upper)

    def room(log_price: float) -> float:
        return -curve.limit.excess(curve.shift + curve.unit * clipped(log_price))

    root = _root_of_increasing(room, lowest, highest)
    nudge = ROUNDING * (1 + abs(root))
    while room(root) < 0 and root < highest:
        root, nudge = root + nudge, 4 * nudge
    return clipped(root)


def _root_of_increasing(function: Callable[[float], float], lowest: float, highest: float) -> float:
    """Return where an increasing function crosses zero, or the end of the range nearest that."""
    if function(lowest) >= 0:
        return lowest
    if function(highest) <= 0:
        return highest
    return brentq(function, lowest, highest, xtol=1e-15, disp=False)
