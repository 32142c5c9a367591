"""The M-step's convex objectives for the weights, the means and the variances.

Each is a part of the expected negative log-likelihood per row, less its unconstrained minimum. Its
`relax` solves a relaxation, with only some of the constraints, in closed form. If that solution
meets them all it is optimal and EM takes it; the engine checks only the last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy.optimize import brentq, isotonic_regression

from mlproj._tolerances import ROUNDING
from mlproj.mixture.mstep._region import Curve, Region

# A multiplier whose log is this far from the scale of its problem is as good as zero or infinite.
_LOG_MULTIPLIER_RANGE = 40.0


class BlockObjective(Protocol):
    """A smooth convex function of one block's scaled variables."""

    def value(self, point: np.ndarray, /) -> float:
        """Return the objective at a point."""

    def gradient(self, point: np.ndarray, /) -> np.ndarray:
        """Return the objective's gradient at a point."""

    def hessian(self, point: np.ndarray, /) -> np.ndarray | list[np.ndarray]:
        """Return the Hessian's diagonal, or the blocks along its diagonal."""

    def relax(self, region: Region, /) -> np.ndarray:
        """Return the minimiser under those limits of the region that have a closed form."""


@dataclass(frozen=True)
class WeightObjective:
    """``sum(shares * log(shares / weights))``: the Kullback-Leibler divergence of the weights."""

    shares: np.ndarray

    def value(self, point: np.ndarray) -> float:
        """Return ``sum(shares * log(shares / point))`` at the mixing weights ``point``."""
        return float(self.shares @ np.log(self.shares / point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of the divergence in the mixing weights."""
        return -self.shares / point

    def hessian(self, point: np.ndarray) -> np.ndarray:
        """Return the diagonal of the divergence's Hessian in the mixing weights."""
        return self.shares / point**2

    def relax(self, region: Region) -> np.ndarray:
        """Return the best weights under the bounds alone: ``clip(c * shares)``, summing to one."""

        def clipped(log_factor: float) -> np.ndarray:
            """Return the shares times ``exp(log_factor)``, clipped to the bounds."""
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
        """Return ``m @ metric @ m / 2`` for ``m = point - centroids``."""
        return float((point - self.centroids) @ self.gradient(point) / 2)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return ``metric @ (point - centroids)``."""
        moves = point - self.centroids
        if not isinstance(self.metric, list):
            return self.metric * moves
        return np.concatenate([block @ moves[span] for span, block in self._blocks()])

    def hessian(self, point: np.ndarray) -> np.ndarray | list[np.ndarray]:
        """Return the constant metric, as a diagonal or as a list of diagonal blocks."""
        return self.metric

    def parts(self) -> Iterator[tuple[slice, Self]]:
        """Yield each component's slice of the vector of means, and the objective of that slice."""
        return ((at, type(self)(self.centroids[at], [block])) for at, block in self._blocks())

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each component's slice of the vector of means, and its block of the Hessian."""
        start = 0
        for block in self.metric:
            yield slice(start, start := start + len(block)), block

    def relax(self, region: Region) -> np.ndarray:
        """Return the best means under those constraints that have a closed form. Others may break.

        With a diagonal Hessian, those are the bounds, and the orderings (by isotonic regression)
        and balls that share no coordinate. With a block-diagonal one they are only the fixed
        values.
        """
        point = np.clip(self.centroids, region.lower, region.upper)
        if isinstance(self.metric, list):
            for span, block in self._blocks():
                free, own = region.lower[span] < region.upper[span], point[span]
                own[free] = self.centroids[span][free]
                if (gradient := block[free] @ (own - self.centroids[span])).any():
                    own[free] -= np.linalg.solve(block[np.ix_(free, free)], gradient)
            return point
        taken = np.zeros(len(point), dtype=bool)
        for at, gaps in region.chains:
            if np.any(np.diff(point[at]) < gaps) and _claim(taken, at):
                offsets = np.append(0, np.cumsum(gaps))
                levels = isotonic_regression(self.centroids[at] - offsets, weights=self.metric[at])
                # The ordering extends the first lower bound and the last upper bound to all.
                least, most = region.lower[at[0]], region.upper[at[-1]]
                point[at] = np.clip(
                    levels.x + offsets, least + offsets, most - (offsets[-1] - offsets)
                )
        for ball in region.curves.values():
            if ball.excess(point) > 0 and _claim(taken, ball.at):
                point[ball.at] = self._project_onto_ball(ball, self.metric[ball.at], region)
        return point

    def _project_onto_ball(self, ball: Curve, metric: np.ndarray, region: Region) -> np.ndarray:
        """Return the coordinates ``ball.at`` nearest the centroids within the ball and the bounds.

        Distance is measured in the diagonal ``metric``.
        """
        centre, log_curvatures = -ball.shift / ball.unit, np.log(metric) - 2 * np.log(ball.unit)
        offsets = self.centroids[ball.at] - centre

        def minimiser(log_multiplier: float) -> np.ndarray:
            """Return the minimiser of the Lagrangian at this log multiplier of the ball."""
            return centre + offsets / (1 + np.exp(log_multiplier - log_curvatures))

        return _solve_for_multiplier(
            ball,
            region,
            minimiser,
            log_curvatures.min() - _LOG_MULTIPLIER_RANGE,
            log_curvatures.max() + _LOG_MULTIPLIER_RANGE,
        )


@dataclass(frozen=True)
class VarianceObjective:
    """Half the sum of ``share * (s / v + log v)`` over the eigenvalues, in terms of ``log v``.

    Here s is an eigenvalue of a scatter matrix and v is the covariance's along the same axis.
    """

    log_scatters: np.ndarray
    shares: np.ndarray

    def value(self, point: np.ndarray) -> float:
        """Return ``sum(shares * (r - 1 - log(r))) / 2``, for ``r = exp(log_scatters - point)``."""
        log_ratios = self.log_scatters - point
        with np.errstate(over="ignore"):
            return float(self.shares @ (np.expm1(log_ratios) - log_ratios) / 2)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of the objective in the log-eigenvalues."""
        return -self.shares * np.expm1(self.log_scatters - point) / 2

    def hessian(self, point: np.ndarray) -> np.ndarray:
        """Return the diagonal of the objective's Hessian in the log-eigenvalues."""
        return self.shares * np.exp(self.log_scatters - point) / 2

    def relax(self, region: Region) -> np.ndarray:
        """Return the best log-eigenvalues under the limits with a closed form. Others may break.

        The bounds and the eigenvalue ratio are tried first. If that breaks a volume ratio, the
        volume ratio is solved alone. If a trace is then too large, the bounds and the traces are
        solved.
        """
        width = min((width for at, width in region.bands if at.shape[1] == 1), default=np.inf)
        point = self._truncate(region.lower, region.upper, width)
        for at, width in region.bands:
            if at.shape[1] > 1 and np.ptp(point[at].sum(axis=1)) > width:
                # A limit on volumes alone rescales each component and leaves its shape.
                volumes = VarianceObjective(
                    self.log_scatters[at].mean(axis=1), self.shares[at[:, 0]]
                )
                unbounded = np.full(len(at), np.inf)
                clipped = volumes._truncate(-unbounded, unbounded, width / at.shape[1])
                point[at] = self.log_scatters[at] + (clipped - volumes.log_scatters)[:, None]
        if all(trace.excess(point) <= 0 for trace in region.curves.values()):
            return point
        point = np.clip(self.log_scatters, region.lower, region.upper)
        taken = np.zeros(len(point), dtype=bool)
        for trace in sorted(region.curves.values(), key=lambda x: x.limit.upper.item()):
            if trace.excess(point) > 0 and _claim(taken, trace.at):
                point[trace.at] = self._fit_under_trace(trace, region)
        return point

    def _fit_under_trace(self, trace: Curve, region: Region) -> np.ndarray:
        """Return one covariance's best log-eigenvalues under the bounds and a ``trace`` limit.

        For a multiplier p, each eigenvalue v is the positive root of ``p v² / 4 + v = s``, where s
        is the scatter's. A root search finds the p at which the trace meets its limit.
        """
        logs = self.log_scatters[trace.at]

        def minimiser(log_multiplier: float) -> np.ndarray:
            """Return the minimiser of the Lagrangian at this log multiplier of the trace."""
            return logs + np.log(2) - np.logaddexp(0, np.logaddexp(0, log_multiplier + logs) / 2)

        highest = logs.max() + 2 * (_LOG_MULTIPLIER_RANGE + trace.shift[0])
        return _solve_for_multiplier(
            trace, region, minimiser, -logs.max() - _LOG_MULTIPLIER_RANGE, highest
        )

    def _truncate(self, lower: np.ndarray, upper: np.ndarray, width: float) -> np.ndarray:
        """Return the best log-eigenvalues within the bounds whose range is at most ``width``.

        They are the log scatters clipped to ``[t, t + width]``, for the t at which the derivative
        is zero. This is the optimal truncation of TCLUST (Fritz, García-Escudero and Mayo-Iscar,
        2013).
        """
        bounded = np.clip(self.log_scatters, lower, upper)
        if np.ptp(bounded) <= width:
            return bounded

        def derivative(base: float) -> float:
            """Return the objective's derivative in the lower end ``base`` of the clipping range."""
            point = np.minimum(np.maximum(bounded, base), base + width)
            return self.gradient(point) @ (point != bounded)

        lowest = max(bounded.min(), lower.max() - width)
        highest = min(bounded.max() - width, upper.min())
        base = _root_of_increasing(derivative, lowest, highest)
        return np.clip(bounded, base, base + width)


def _claim(taken: np.ndarray, at: np.ndarray) -> bool:
    """Set ``taken[at]`` and return True, unless one of those flags is already set."""
    if is_free := not taken[at].any():
        taken[at] = True
    return is_free


def _solve_for_multiplier(
    curve: Curve, region: Region, path: Callable[[float], np.ndarray], lowest: float, highest: float
) -> np.ndarray:
    """Return the point on a path of minimisers at which the constraint ``curve`` just holds.

    ``path`` maps the log of the constraint's multiplier to the coordinates ``curve.at``, which are
    then clipped to the region's bounds. That log is sought between ``lowest`` and ``highest``, and
    the nearer end is used if there is no root.
    """
    lower, upper = region.lower[curve.at], region.upper[curve.at]

    def clipped(log_multiplier: float) -> np.ndarray:
        """Return the minimiser at this log multiplier, clipped to the bounds."""
        return np.minimum(np.maximum(path(log_multiplier), lower), upper)

    def slack(log_multiplier: float) -> float:
        """Return the constraint's slack at the minimiser for this log multiplier."""
        return -curve.limit.excess(curve.shift + curve.unit * clipped(log_multiplier))

    root = _root_of_increasing(slack, lowest, highest)
    increment = ROUNDING * (1 + abs(root))
    while slack(root) < 0 and root < highest:
        root, increment = root + increment, 4 * increment
    return clipped(root)


def _root_of_increasing(function: Callable[[float], float], lowest: float, highest: float) -> float:
    """Return where an increasing function crosses zero, or the end of the range nearest that."""
    if function(lowest) >= 0:
        return lowest
    if function(highest) <= 0:
        return highest
    return brentq(function, lowest, highest, xtol=1e-15, disp=False)
