"""The E-step under limits on the clusters' expected sizes, solved through its Lagrangian dual.

The E-step maximises EM's lower bound over the responsibilities. With bounds on their sums it is an
entropy-regularised transport problem, a case of posterior regularisation (Ganchev et al., 2010).
The solution is the ordinary posterior after a multiplier, the cluster's *price*, is added to each
log joint density. The prices minimise a smooth convex dual, whose minimum is EM's objective.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from mlproj._core import InfeasibleConstraintsError, ReportRow, smallest_conflict
from mlproj._limits import Box, intersect
from mlproj.mixture.estep._passes import Cut, DualSums, RowTotals
from mlproj.optimize import Status, minimize

# Between well-separated clusters the dual is flat, so Newton's step is damped to about this length.
_NEWTON_RADIUS = 10.0
_MIN_CURVATURE = 1e-12
# A dual that takes more steps than this is nearly piecewise linear. It is then started from the
# answer to a smoother one, in which the log densities are divided by a higher temperature.
# The published methods converge linearly, and take more steps on any dual.
_STEPS_BEFORE_ANNEALING, _FIRST_ORDER_STEPS_BEFORE_ANNEALING = 15, 200
_TEMPERATURE_FACTOR, _MAX_TEMPERATURE = 30.0, 1e20
# Rows within about this many nats of the cut are trimmed in part, which keeps the dual smooth.
_CUT_SOFTNESS = 0.02

# Maps prices and a temperature to the rows' part of the dual.
DualFunction = Callable[[np.ndarray, float], DualSums]


class DualSolution(NamedTuple):
    """The prices found, the dual's value there per row kept, and the engine's result."""

    prices: np.ndarray
    value: float
    result: OptimizeResult


@dataclass(frozen=True)
class Sizes:
    """The least and most rows in each cluster, out of ``total`` rows that are kept.

    ``lower`` and ``upper`` intersect the ``limits``, which are by constraint name. ``method`` is
    the engine's method for the dual, and ``owners`` is as in `Rows`.
    """

    limits: Mapping[str, list[Box]]
    lower: np.ndarray
    upper: np.ndarray
    total: float
    method: str
    owners: tuple[int, ...] | None
    # The engine's steps in each solve of the dual. Copies for samples add to the same list.
    steps: list[int] = field(default_factory=list)

    @classmethod
    def from_limits(
        cls,
        limits: Mapping[str, list[Box]],
        row_totals: RowTotals,
        total: float,
        method: str,
        owners: tuple[int, ...] | None,
    ) -> "Sizes":
        """Combine `ClusterSize` limits, keyed by name, into each cluster's least and most rows.

        ``total`` rows are kept after trimming. ``method`` is the solver for the dual, and
        ``owners`` is each component's label, or None if that is its number. If the rows counted in
        ``row_totals`` cannot meet the limits, InfeasibleConstraintsError names a smallest conflict.
        """

        def under(names: list[str]) -> "Sizes":
            """Return the sizes that only the named constraints allow."""
            boxes = (box for name in names for box in limits[name])
            return cls(limits, *intersect(boxes, len(row_totals.n_labelled)), total, method, owners)

        sizes = under(list(limits))
        if not sizes.is_feasible(row_totals):
            conflict = smallest_conflict(limits, lambda names: under(names).is_feasible(row_totals))
            error = InfeasibleConstraintsError(conflict)
            known = (
                f", and {row_totals.n_labelled} are labelled" if row_totals.n_labelled.any() else ""
            )
            error.add_note(f"The clusters must share {total:.0f} rows{known}.")
            raise error
        return sizes

    def is_feasible(self, row_totals: RowTotals) -> bool:
        """Tell whether the rows counted can meet the size limits, if none may change its label."""
        labelled = row_totals.n_labelled
        free = row_totals.n_rows - labelled.sum()
        owners = self.owners or range(len(labelled))
        lower, upper = (np.bincount(owners, x, len(labelled)) for x in (self.lower, self.upper))
        most = min(upper.sum(), np.minimum(labelled, upper).sum() + free)
        return bool(
            np.all(self.lower <= self.upper)
            and np.maximum(lower - labelled, 0).sum() <= free
            and self.lower.sum() <= self.total <= most
        )

    def scaled(self, total: float) -> Self:
        """Return the limits for another total number of rows, in proportion and rounded outward."""
        factor = total / self.total
        lower, upper = np.floor(self.lower * factor), np.ceil(self.upper * factor)
        return replace(self, limits={}, lower=lower, upper=upper, total=total)

    def fixed_clusters(self) -> list[int]:
        """List the clusters whose size the limits fix."""
        tight = self.total in (self.lower.sum(), self.upper.sum())
        return np.flatnonzero((self.lower == self.upper) | tight).tolist()

    def redundant_shift(self, prices: np.ndarray) -> float:
        """Return a constant that can be subtracted from all ``prices`` without changing the dual.

        Those are the size limits' multipliers. It is the least of them if the lower limits add up
        to the total, the greatest if the upper ones do, and otherwise zero.
        """
        if self.lower.sum() == self.total:
            return prices.min()
        return prices.max() if self.upper.sum() == self.total else 0.0

    def report(
        self, prices: np.ndarray, labels: np.ndarray, weights: np.ndarray | None
    ) -> Iterator[tuple[str, ReportRow]]:
        """Yield each size limit's constraint name and line of the constraint report.

        ``prices`` are the clusters' multipliers, and ``labels`` the rows' clusters. Trimmed rows
        (label -1) and those whose ``weights`` are zero are not counted.
        """
        counted = labels >= 0 if weights is None else weights > 0
        counts = np.bincount(labels[counted], minlength=len(prices)).astype(float)
        multipliers = -prices / self.total
        for name, (box,) in self.limits.items():
            own = box.claim(multipliers, self.lower, self.upper)
            active = (own > 0) | (counts == box.lower) | (counts == box.upper)
            yield from ((name, row) for row in box.report(name, counts, active, own))


def find_prices(
    sizes: Sizes,
    sums: Callable[[Cut | None, np.ndarray, float], DualSums],
    cut: Cut | None,
    start: np.ndarray | None,
) -> tuple[Cut | None, np.ndarray, float, OptimizeResult | None]:
    """Solve the dual of the E-step under the limits ``sizes``, for each cluster's multiplier.

    ``start`` is a guess at those, or None for zeros. ``cut`` is a guess at the trimming threshold,
    or None without trimming. ``sums(cut, multipliers, temperature)`` gives the rows' part of the
    dual and its derivatives. Return the new threshold, the multipliers, the dual's minimum and the
    solver's result. If no limit can bind, the last two are NaN and None.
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
        """Split the dual's variables into the trimming threshold, or None, and the multipliers."""
        return None if cut is None else Cut(-point[k], softness=_CUT_SOFTNESS), point[:k]

    point, dual, result = _anneal(
        limits, lambda x, temperature: sums(*split(x), temperature), start
    )
    # A common drift of the prices changes nothing, but would cost later steps their digits.
    excess = sizes.redundant_shift(point[:k])
    point[:k] -= excess
    point[k:] += excess
    return *split(point), dual, result


def _anneal(
    sizes: Sizes, sums: DualFunction, start: np.ndarray, temperature: float = 1.0
) -> DualSolution:
    """Minimise the dual of the limits ``sizes`` from the multipliers ``start``, annealing if slow.

    ``sums(multipliers, temperature)`` gives the rows' part of the dual and its derivatives. If a
    few steps do not converge, the smoother dual at a higher temperature is solved first, in the
    same way, and its solution is the new start.
    """
    is_newton = sizes.method == "rosen"
    max_steps = _STEPS_BEFORE_ANNEALING if is_newton else _FIRST_ORDER_STEPS_BEFORE_ANNEALING
    solution = _minimise_dual(sizes, sums, start, temperature, max_steps)
    if solution.result.success or temperature > _MAX_TEMPERATURE:
        return solution
    prices, factor = solution.prices, _TEMPERATURE_FACTOR
    if solution.result.status == Status.MAX_ITERATIONS:
        prices = factor * _anneal(sizes, sums, prices / factor, temperature * factor).prices
    return _minimise_dual(sizes, sums, prices, temperature, None)


def _minimise_dual(
    sizes: Sizes, sums: DualFunction, start: np.ndarray, temperature: float, max_steps: int | None
) -> DualSolution:
    """Minimise the size limits' dual ``(L(a - b) - a @ lower + b @ upper) / total``, ``a, b >= 0``.

    ``L(p)`` is ``sums(p, temperature).value``. The multipliers ``a - b`` begin at ``start``, and
    are returned with the minimum and the solver's result. Where a size is fixed, a is free and b is
    absent. ``max_steps`` caps the iterations, and None means the solver's default.
    """
    is_fixed = sizes.lower == sizes.upper
    bounded_below = np.flatnonzero((sizes.lower > 0) | is_fixed)
    bounded_above = np.flatnonzero((sizes.upper < sizes.total) & ~is_fixed)
    signs = np.hstack(
        [np.eye(len(is_fixed))[:, bounded_below], -np.eye(len(is_fixed))[:, bounded_above]]
    )
    limits = np.append(sizes.lower[bounded_below], -sizes.upper[bounded_above])
    least = np.append(np.where(is_fixed[bounded_below], -np.inf, 0), np.zeros(len(bounded_above)))
    seen: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def dual(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the dual's value, gradient and damped Hessian at the multipliers (a, b)."""
        if (key := point.tobytes()) not in seen:
            value, counts, curvature = sums(signs @ point, temperature)
            gradient = (counts @ signs - limits) / sizes.total
            slope = np.abs(gradient[(point > least) | (gradient < 0)]).max(initial=0)
            damping = (slope + _MIN_CURVATURE) / (_NEWTON_RADIUS + np.abs(point - first).max())
            hessian = signs.T @ curvature @ signs / sizes.total + damping * np.eye(len(point))
            seen[key] = (value - limits @ point) / sizes.total, gradient, hessian
        return seen[key]

    first = np.maximum(start @ signs, least)
    # The engine's tolerance is relative, and the likelihood's natural scale is one nat.
    offset = 1 - dual(first)[0]
    units: np.ndarray | float = 1.0
    if sizes.method == "rosen-classic":
        # Its steps are Euclidean and can only be halved, so scale the curvatures to exceed one.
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
    sizes.steps.append(result.nit)
    return DualSolution(signs @ (units * result.x), dual(units * result.x)[0], result)
