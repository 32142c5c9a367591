"""Limits on the clusters' sizes, and the prices that make the E-step obey them.

The best responsibilities with limited sums are those of a mixture in which a row earns a price for
joining each cluster. The prices minimise a convex dual, whose least value is EM's objective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from mlproj._core import InfeasibleConstraintsError, ReportRow, claim_pulls, smallest_conflict
from mlproj._limits import Limit
from mlproj.mixture.estep._passes import Census
from mlproj.mixture.mstep._report import tabulate
from mlproj.optimize import Status, minimize

# Between well-separated clusters the dual is flat, and Newton's step needs a limit, in nats.
_REACH = 10.0
_MIN_CURVATURE = 1e-12
# A dual that takes more steps than this is nearly piecewise linear. It is then started from the
# answer to a smoother one, in which the log densities are divided by a higher temperature.
# The published methods converge linearly, and take more steps on any dual.
_PATIENCE, _LINEAR_PATIENCE = 15, 200
_HEATING, _MAX_TEMPERATURE = 30.0, 1e20

# Given prices and a temperature, the result of `Rows.size_sums`.
Sums = Callable[[np.ndarray, float], tuple[Any, ...]]


@dataclass(frozen=True)
class Sizes:
    """The least and most rows in each cluster, out of ``total`` that are kept.

    ``method`` is that of the engine, which finds the prices.
    """

    limits: Mapping[str, list[Limit]]
    lower: np.ndarray
    upper: np.ndarray
    total: float
    method: str

    @classmethod
    def from_limits(
        cls, limits: Mapping[str, list[Limit]], census: Census, total: float, method: str
    ) -> Sizes:
        """Intersect the limits, or raise with a smallest set that these rows cannot meet."""

        def intersect(names: list[str]) -> Sizes:
            lower = np.max([limit.lower for name in names for limit in limits[name]], axis=0)
            upper = np.min([limit.upper for name in names for limit in limits[name]], axis=0)
            return cls(limits, lower, upper, total, method)

        sizes = intersect(list(limits))
        if not sizes.suit(census):
            conflict = smallest_conflict(limits, lambda names: intersect(names).suit(census))
            error = InfeasibleConstraintsError(conflict)
            known = f", and {census.n_labelled} are labelled" if census.n_labelled.any() else ""
            error.add_note(f"The clusters must share {total:.0f} rows{known}.")
            raise error
        return sizes

    def suit(self, census: Census) -> bool:
        """Tell whether the rows can be shared out. A labelled row can only be trimmed or stay."""
        labelled = census.n_labelled
        free = census.n_rows - labelled.sum()
        most = min(self.upper.sum(), np.minimum(labelled, self.upper).sum() + free)
        return bool(
            np.all(self.lower <= self.upper)
            and np.maximum(self.lower - labelled, 0).sum() <= free
            and self.lower.sum() <= self.total <= most
        )

    def scaled(self, total: float) -> Sizes:
        """Return the same shares of another total, rounded outward."""
        factor = total / self.total
        return Sizes(
            {}, np.floor(self.lower * factor), np.ceil(self.upper * factor), total, self.method
        )

    def held(self) -> list[int]:
        """List the clusters whose size has no freedom."""
        tight = self.total in (self.lower.sum(), self.upper.sum())
        return np.flatnonzero((self.lower == self.upper) | tight).tolist()

    def excess_price(self, prices: np.ndarray) -> float:
        """Return what can be taken from every price, where the limits alone fix the total."""
        if self.lower.sum() == self.total:
            return prices.min()
        return prices.max() if self.upper.sum() == self.total else 0.0

    def with_total_held(self) -> Sizes:
        """Add the number of rows kept as one more limit, whose price is minus the cut's level."""
        lower, upper = np.append(self.lower, self.total), np.append(self.upper, self.total)
        return replace(self, lower=lower, upper=upper)

    def report(self, prices: np.ndarray, counts: np.ndarray) -> Iterator[tuple[str, ReportRow]]:
        """Yield each limit's constraint name and report row."""
        pulls = prices / self.total
        for name, (bound,) in self.limits.items():
            is_tight = np.where(pulls > 0, bound.lower == self.lower, bound.upper == self.upper)
            own = claim_pulls(pulls, bound.variables, is_tight)
            active = (own > 0) | (counts == bound.lower) | (counts == bound.upper)
            yield from tabulate(name, bound, counts.astype(float), active, own)


def solve_prices(
    sizes: Sizes, sums: Sums, start: np.ndarray, temperature: float = 1.0
) -> tuple[np.ndarray, float, OptimizeResult]:
    """Return the prices, the objective per row kept, and the engine's result."""
    patience = _PATIENCE if sizes.method == "rosen" else _LINEAR_PATIENCE
    prices, objective, result = _descend(sizes, sums, start, temperature, patience)
    if result.success or temperature > _MAX_TEMPERATURE:
        return prices, objective, result
    if result.status == Status.MAX_ITERATIONS:
        prices = _HEATING * solve_prices(sizes, sums, prices / _HEATING, temperature * _HEATING)[0]
    return _descend(sizes, sums, prices, temperature, None)


def _descend(
    sizes: Sizes, sums: Sums, start: np.ndarray, temperature: float, max_steps: int | None
) -> tuple[np.ndarray, float, OptimizeResult]:
    """Minimise the dual, in which a floor's price is at least zero and a ceiling's at most zero."""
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
