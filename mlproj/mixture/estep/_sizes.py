"""Limits on the clusters' sizes, and the prices that make the E-step obey them.

The best responsibilities with limited sums are those of a mixture in which a row earns a price for
joining each cluster. The prices minimise a convex dual, whose least value is EM's objective.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from mlproj._core import InfeasibleConstraintsError, ReportRow, smallest_conflict
from mlproj._limits import Box, intersect
from mlproj.mixture.estep._passes import Census, Cut
from mlproj.optimize import Status, minimize

# Between well-separated clusters the dual is flat, and Newton's step needs a limit, in nats.
_REACH = 10.0
_MIN_CURVATURE = 1e-12
# A dual that takes more steps than this is nearly piecewise linear. It is then started from the
# answer to a smoother one, in which the log densities are divided by a higher temperature.
# The published methods converge linearly, and take more steps on any dual.
_PATIENCE, _LINEAR_PATIENCE = 15, 200
_HEATING, _MAX_TEMPERATURE = 30.0, 1e20
# Rows within about this many nats of the cut are trimmed in part, which keeps the dual smooth.
_SOFTNESS = 0.02

# Given prices and a temperature, the result of `Rows.size_sums`.
Sums = Callable[[np.ndarray, float], tuple[Any, ...]]


@dataclass(frozen=True)
class Sizes:
    """The least and most rows in each cluster, out of ``total`` that are kept.

    ``method`` is that of the engine, which finds the prices. ``owners`` is as in `Rows`.
    """

    limits: Mapping[str, list[Box]]
    lower: np.ndarray
    upper: np.ndarray
    total: float
    method: str
    owners: tuple[int, ...] | None

    @classmethod
    def from_limits(
        cls,
        limits: Mapping[str, list[Box]],
        census: Census,
        total: float,
        method: str,
        owners: tuple[int, ...] | None,
    ) -> Self:
        """Intersect the limits, or raise with a smallest set that these rows cannot meet."""

        def under(names: list[str]) -> Any:
            boxes = (box for name in names for box in limits[name])
            return cls(limits, *intersect(boxes, len(census.n_labelled)), total, method, owners)

        sizes = under(list(limits))
        if not sizes.is_feasible(census):
            conflict = smallest_conflict(limits, lambda names: under(names).is_feasible(census))
            error = InfeasibleConstraintsError(conflict)
            known = f", and {census.n_labelled} are labelled" if census.n_labelled.any() else ""
            error.add_note(f"The clusters must share {total:.0f} rows{known}.")
            raise error
        return sizes

    def is_feasible(self, census: Census) -> bool:
        """Tell whether any assignment meets the limits. A labelled row stays, or is trimmed."""
        labelled = census.n_labelled
        free = census.n_rows - labelled.sum()
        owners = self.owners or range(len(labelled))
        lower, upper = (np.bincount(owners, x, len(labelled)) for x in (self.lower, self.upper))
        most = min(upper.sum(), np.minimum(labelled, upper).sum() + free)
        return bool(
            np.all(self.lower <= self.upper)
            and np.maximum(lower - labelled, 0).sum() <= free
            and self.lower.sum() <= self.total <= most
        )

    def scaled(self, total: float) -> Self:
        """Return the same shares of another total, rounded outward."""
        factor = total / self.total
        lower, upper = np.floor(self.lower * factor), np.ceil(self.upper * factor)
        return replace(self, limits={}, lower=lower, upper=upper, total=total)

    def held(self) -> list[int]:
        """List the clusters whose size the limits fix."""
        tight = self.total in (self.lower.sum(), self.upper.sum())
        return np.flatnonzero((self.lower == self.upper) | tight).tolist()

    def excess_price(self, prices: np.ndarray) -> float:
        """Return the common shift that the dual ignores, where the limits add up to the total."""
        if self.lower.sum() == self.total:
            return prices.min()
        return prices.max() if self.upper.sum() == self.total else 0.0

    def report(
        self, prices: np.ndarray, labels: np.ndarray, weights: np.ndarray | None
    ) -> Iterator[tuple[str, ReportRow]]:
        """Yield each limit's constraint name and report row, given the rows' hard labels."""
        counted = labels >= 0 if weights is None else weights > 0
        counts = np.bincount(labels[counted], minlength=len(prices)).astype(float)
        pulls = -prices / self.total
        for name, (box,) in self.limits.items():
            own = box.claim(pulls, self.lower, self.upper)
            active = (own > 0) | (counts == box.lower) | (counts == box.upper)
            yield from ((name, row) for row in box.report(name, counts, active, own))


def find_prices(
    sizes: Sizes, sums: Callable[..., Any], cut: Cut | None, start: np.ndarray | None
) -> tuple[Cut | None, np.ndarray, float, OptimizeResult | None]:
    """Improve a cut and prices. Also return the dual's minimum and the engine's result, if it ran.

    ``sums(cut, prices, temperature)`` is `Rows.size_sums` over all rows.
    """
    k, limits = len(sizes.lower), sizes
    start = np.zeros(k) if start is None else start
    if cut is not None:
        # The number of rows kept is one more equality, whose price is minus the cut's level.
        lower, upper = np.append(sizes.lower, sizes.total), np.append(sizes.upper, sizes.total)
        limits, start = replace(sizes, lower=lower, upper=upper), np.append(start, -cut.level)
    elif not np.any((sizes.lower > 0) | (sizes.upper < sizes.total)):
        return None, start, np.nan, None

    def split(point: np.ndarray) -> tuple[Cut | None, np.ndarray]:
        return None if cut is None else Cut(-point[k], softness=_SOFTNESS), point[:k]

    point, dual, result = _anneal(limits, lambda x, heat: sums(*split(x), heat), start)
    # Prices that drift together change nothing, but would cost the later steps their digits.
    excess = sizes.excess_price(point[:k])
    point[:k] -= excess
    point[k:] += excess
    return *split(point), dual, result


def _anneal(
    sizes: Sizes, sums: Sums, start: np.ndarray, temperature: float = 1.0
) -> tuple[np.ndarray, float, OptimizeResult]:
    """Return the prices, the dual's minimum and the engine's result, by annealing if need be."""
    patience = _PATIENCE if sizes.method == "rosen" else _LINEAR_PATIENCE
    prices, objective, result = _minimise_dual(sizes, sums, start, temperature, patience)
    if result.success or temperature > _MAX_TEMPERATURE:
        return prices, objective, result
    if result.status == Status.MAX_ITERATIONS:
        prices = _HEATING * _anneal(sizes, sums, prices / _HEATING, temperature * _HEATING)[0]
    return _minimise_dual(sizes, sums, prices, temperature, None)


def _minimise_dual(
    sizes: Sizes, sums: Sums, start: np.ndarray, temperature: float, max_steps: int | None
) -> tuple[np.ndarray, float, OptimizeResult]:
    """Minimise ``(L(a - b) - a @ lower + b @ upper) / total`` over ``a, b >= 0``.

    ``L(p)`` is the log-likelihood with prices p. Where a size is fixed, a is free and b is absent.
    """
    held = sizes.lower == sizes.upper
    floors = np.flatnonzero((sizes.lower > 0) | held)
    ceilings = np.flatnonzero((sizes.upper < sizes.total) & ~held)
    signs = np.hstack([np.eye(len(held))[:, floors], -np.eye(len(held))[:, ceilings]])
    limits = np.append(sizes.lower[floors], -sizes.upper[ceilings])
    least = np.append(np.where(held[floors], -np.inf, 0), np.zeros(len(ceilings)))
    seen: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def dual(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if (key := point.tobytes()) not in seen:
            value, counts, curvature = sums(signs @ point, temperature)
            gradient = (counts @ signs - limits) / sizes.total
            slope = np.abs(gradient[(point > least) | (gradient < 0)]).max(initial=0)
            damping = (slope + _MIN_CURVATURE) / (_REACH + np.abs(point - first).max())
            hessian = signs.T @ curvature @ signs / sizes.total + damping * np.eye(len(point))
            seen[key] = (value - limits @ point) / sizes.total, gradient, hessian
        return seen[key]

    first = np.maximum(start @ signs, least)
    # The engine's tolerance is relative, and the likelihood's natural scale is one nat.
    offset = 1 - dual(first)[0]
    units: np.ndarray | float = 1.0
    if sizes.method == "rosen-classic":
        # Its steps are Euclidean and can only be halved, so it needs curvatures of over one.
        units = 2 / np.sqrt(dual(first)[2].diagonal())
    result = minimize(
        lambda x: dual(units * x)[0] + offset,
        first / units,
        jac=lambda x: units * dual(units * x)[1],
        hess=lambda x: np.outer(units, units) * dual(units * x)[2],
        bounds=Bounds(least, np.inf),
        method=sizes.method,
        options={"maxiter": max_steps},
    )
    return signs @ (units * result.x), dual(units * result.x)[0], result
