"""Decide whether a failed search for a feasible point proves that there is none.

A search offers weights for the rows, positive on an upper limit and negative on a lower one.
Every feasible point satisfies the weighted sum of the rows, so if no point within the bounds
does, the rows contradict each other (Farkas). Convex rows take part through their tangents.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mlproj._tolerances import EPSILON, ROUNDING
from mlproj.optimize._result import Status
from mlproj.optimize._settings import Array
from mlproj.optimize.problem._canonical import FeasibleSet
from mlproj.optimize.problem._repeats import ease_repeats, ease_repeats_at
from mlproj.optimize.qp._faces import stack_rows
from mlproj.optimize.qp._projection import DEPENDENT, NoProjection

Found = TypeVar("Found")


class Unsolved(Exception):
    """No feasible point was found. `conflict` lists rows if they are proved to rule one out."""

    def __init__(self, x: Array, conflict: list[int]):
        self.x, self.conflict = x, conflict
        self.status = Status.INFEASIBLE if conflict else Status.STALLED


def proved_conflict(region: FeasibleSet, x: Array, weights: Array) -> list[int]:
    """Return the rows that `weights` prove to conflict, if any. `x` is within the bounds."""
    size, linear = region.size, region.matrix.shape[0]
    matrix, values = region.matrix, region.matrix @ x
    if curved := bool(weights[size + linear :].any()):
        matrix = stack_rows([matrix, region.curved.jacobian(x)])
        values = np.append(values, region.curved.values(x))
    rows = np.flatnonzero(weights[size:])
    lower, upper = region.row_limits
    limits = np.where(weights[size + rows] > 0, upper[size + rows], lower[size + rows])
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    matrix, values, weights = matrix[rows], values[rows], weights[size + rows]
    magnitudes, sizes = abs(matrix), np.abs(weights)
    normal, terms = weights @ matrix, sizes @ magnitudes

    # The sum exceeds its limit at x, and each variable can undo some of that within its bounds.
    room = np.where(normal > 0, x - region.lower[:size], region.upper[:size] - x)
    cancelled = np.abs(normal) <= 10 * DEPENDENT * terms
    # A curved sum is at its minimum, where what is left of its slope soon turns upward.
    room = np.where(cancelled | curved, np.minimum(room, np.abs(x).max()), room)
    gap = weights @ (values - limits) - np.abs(normal) @ room
    if not gap > 4 * ROUNDING * (sizes @ np.abs(limits) + terms @ np.abs(x)):
        return []

    forces = sizes * (magnitudes @ np.ones(size) + np.abs(values - limits) / max(1, *np.abs(x)))
    least = np.sqrt(EPSILON) * forces.max() if curved else 0.0
    bounding = ~cancelled & (np.abs(normal) > least) & ((room == 0) | (not curved))
    return [*np.flatnonzero(bounding).tolist(), *(size + rows[forces >= least]).tolist()]


def _ease_curved(region: FeasibleSet, x: Array) -> FeasibleSet | None:
    """Give curved rows the room of their own rounding, if that is all that `x` lacks."""
    rows = region.curved
    excess = rows.values(x) - rows.limits
    margins = 2 * ROUNDING * (np.abs(rows.limits) + np.abs(rows.jacobian(x)) @ np.abs(x))
    if not (np.all(excess <= margins) and np.any(excess > 0)):
        return None
    return replace(region, curved=replace(rows, limits=rows.limits + margins))


def _ease(
    region: FeasibleSet, x: Array, weights: Array | None, conflict: list[int]
) -> FeasibleSet | None:
    """Return the region with more room, if rounding may be what the search failed on."""
    end = len(region.lower)
    linear = weights is not None and not weights[end:].any()
    if weights is not None and linear:
        if eased := ease_repeats(region, weights[region.size : end]):
            return eased
    elif conflict:
        return None
    # A repeat can also contradict the bounds, in a sum that leaves out the row it repeats.
    involved = np.bincount(conflict, minlength=end) if conflict else np.ones(end)
    variables = involved[: region.size] + involved[region.size : end] @ region.magnitudes
    eased = ease_repeats_at(region, x, region.magnitudes @ variables > 0)
    if conflict and eased:
        moved = (eased.lower < region.lower) | (eased.upper > region.upper)
        return eased if moved[conflict].any() else None
    return eased or (None if conflict or region.excess(x).any() else _ease_curved(region, x))


def search_or_refute(
    search: Callable[[FeasibleSet], Found], region: FeasibleSet, x: Array
) -> tuple[Found, FeasibleSet]:
    """Return what `search` finds and the region it holds in, or raise Unsolved.

    That region differs from the given one only where rounding alone made rows contradict.
    """
    if len(crossed := np.flatnonzero(region.lower > region.upper)):
        raise Unsolved(x, [int(crossed[0])])
    for _ in range(3 + region.matrix.shape[0]):
        try:
            return search(region), region
        except NoProjection as failure:
            x, weights = region.clip(x) if failure.x is None else failure.x, failure.weights
        conflict = [] if weights is None else proved_conflict(region, x, weights)
        if not (eased := _ease(region, x, weights, conflict)):
            break
        region = eased
    raise Unsolved(x, conflict)
