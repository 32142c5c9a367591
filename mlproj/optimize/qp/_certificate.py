"""Decide whether a failed search for a feasible point proves that there is none.

A solver that fails offers a weight for each constraint, positive on an upper limit and negative on
a lower one. Every feasible point satisfies the weighted sum of the constraints, so if no point
within the bounds does, the problem is infeasible (Farkas's lemma). A convex nonlinear constraint
takes part through its linearisation, which every feasible point also satisfies.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mlproj._tolerances import HALF_PRECISION, RANK_TOL, ROUNDING
from mlproj.optimize._result import Status
from mlproj.optimize._settings import Array
from mlproj.optimize.problem._canonical import FeasibleSet
from mlproj.optimize.problem._duplicates import (
    relax_duplicates,
    relax_duplicates_at,
    relax_zero_rows,
)
from mlproj.optimize.problem._polyhedron import stack_matrices
from mlproj.optimize.qp._projection import NoProjection

Found = TypeVar("Found")


class NoFeasiblePoint(Exception):
    """No feasible point was found."""

    def __init__(self, x: Array, conflict: list[int]):
        """Record the last point `x`, and the indices of the constraints proved to be inconsistent.

        If `conflict` is empty, nothing is proved and the status is STALLED, not INFEASIBLE.
        """
        self.x, self.conflict = x, conflict
        self.status = Status.INFEASIBLE if conflict else Status.STALLED


def proved_conflict(region: FeasibleSet, x: Array, weights: Array) -> list[int]:
    """Verify a Farkas certificate, and return the indices of the constraints that it involves.

    `weights` has an entry per constraint, positive on an upper limit and negative on a lower one.
    It proves infeasibility if the weighted sum of the constraints, linearised at `x`, is violated
    by more than rounding everywhere within the bounds. Otherwise the result is empty. `x` must be
    within the bounds and, if nonlinear constraints have weight, minimise their weighted sum.
    """
    size, n_linear = region.size, region.matrix.shape[0]
    matrix, values = region.matrix, region.matrix @ x
    if has_nonlinear := bool(weights[size + n_linear :].any()):
        matrix = stack_matrices([matrix, region.nonlinear.jacobian(x)])
        values = np.append(values, region.nonlinear.values(x))
    used = np.flatnonzero(weights[size:])
    lower, upper = region.all_limits
    limits = np.where(weights[size + used] > 0, upper[size + used], lower[size + used])
    used, limits = used[np.isfinite(limits)], limits[np.isfinite(limits)]
    matrix, values, weights = matrix[used], values[used], weights[size + used]
    magnitudes, sizes = abs(matrix), np.abs(weights)
    normal, terms = weights @ matrix, sizes @ magnitudes

    # The sum exceeds its limit at x. Each variable can lower it by moving as far as its bound.
    distance = np.where(normal > 0, x - region.lower[:size], region.upper[:size] - x)
    cancelled = np.abs(normal) <= 10 * RANK_TOL * terms
    # A slope that is only rounding, or what is left at the minimum of a nonlinear sum, is not
    # extrapolated further than the size of x.
    distance = np.where(cancelled | has_nonlinear, np.minimum(distance, np.abs(x).max()), distance)
    gap = weights @ (values - limits) - np.abs(normal) @ distance
    if not gap > 4 * ROUNDING * (sizes @ np.abs(limits) + terms @ np.abs(x)):
        return []

    # Name the bounds that the proof relies on, and the constraints that contribute to the sum.
    contributions = sizes * (
        magnitudes @ np.ones(size) + np.abs(values - limits) / max(1, *np.abs(x))
    )
    least = HALF_PRECISION * contributions.max() if has_nonlinear else 0.0
    bounds = ~cancelled & (np.abs(normal) > least) & ((distance == 0) | (not has_nonlinear))
    return [*np.flatnonzero(bounds).tolist(), *(size + used[contributions >= least]).tolist()]


def _relax_nonlinear(region: FeasibleSet, x: Array) -> FeasibleSet | None:
    """Return `region` with the nonlinear constraints' limits raised by their rounding at `x`.

    Return None unless `x` violates the present limits and satisfies the raised ones.
    """
    constraints = region.nonlinear
    limits = constraints.limits
    excess = constraints.values(x) - limits
    margins = 2 * ROUNDING * (np.abs(limits) + np.abs(constraints.jacobian(x)) @ np.abs(x))
    if not (np.all(excess <= margins) and np.any(excess > 0)):
        return None
    return replace(region, nonlinear=replace(constraints, limits=limits + margins))


def _relax_after_failure(
    region: FeasibleSet, x: Array, weights: Array | None, conflict: list[int]
) -> FeasibleSet | None:
    """Return a slightly larger feasible set if rounding can explain a failed search, else None.

    The search for a feasible point ended at `x` with the Farkas certificate `weights`, if any, and
    `conflict` lists the constraints that this proves inconsistent. Rounded duplicates of linear
    constraints are relaxed first. Nonlinear limits are relaxed only if no conflict is proved.
    """
    end = len(region.lower)
    if weights is not None and not weights[end:].any():
        if relaxed := relax_duplicates(region, weights[region.size : end]):
            return relaxed
    elif conflict:
        return None
    # A duplicate can also contradict the bounds, in a sum that leaves out its original. So compare
    # all constraints that share a variable with the conflict.
    involved = np.bincount(conflict, minlength=end) if conflict else np.ones(end)
    variables = involved[: region.size] + involved[region.size : end] @ region.magnitudes
    relaxed = relax_duplicates_at(region, x, region.magnitudes @ variables > 0)
    if conflict and relaxed:
        moved = (relaxed.lower < region.lower) | (relaxed.upper > region.upper)
        return relaxed if moved[conflict].any() else None
    return relaxed or (None if conflict or region.excess(x).any() else _relax_nonlinear(region, x))


def search_with_relaxation(
    search: Callable[[FeasibleSet], Found], region: FeasibleSet, x: Array
) -> tuple[Found, FeasibleSet]:
    """Call ``search(region)``, and retry on a relaxed set if it fails because of rounding.

    `search` starts from `x`, and raises NoProjection if it finds no feasible point. Return its
    result and the set on which it succeeded. If relaxing does not help, raise NoFeasiblePoint,
    which lists the constraints that are proved to conflict.
    """
    if len(crossed := np.flatnonzero(region.lower > region.upper)):
        raise NoFeasiblePoint(x, [int(crossed[0])])
    region = relax_zero_rows(region)
    for _ in range(3 + region.matrix.shape[0]):
        try:
            return search(region), region
        except NoProjection as failure:
            x, weights = region.clip(x) if failure.x is None else failure.x, failure.weights
        conflict = [] if weights is None else proved_conflict(region, x, weights)
        if not (relaxed := _relax_after_failure(region, x, weights, conflict)):
            break
        region = relaxed
    raise NoFeasiblePoint(x, conflict)
