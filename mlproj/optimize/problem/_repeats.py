"""Linear rows that repeat others with rounding, and the room that reconciles them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr, solve_triangular

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._canonical import FeasibleSet
from mlproj.optimize.qp._projection import REPEATED

# Rows are compared as a dense matrix, which must not cost more than the failed search did.
MOST_ENTRIES = 2 * 10**6


def ease_repeats(region: FeasibleSet, sides: Array, reach: float = 0.0) -> FeasibleSet | None:
    """Widen each row that others imply but for rounding, by that rounding. None if there is none.

    `sides` is positive or negative for the linear rows to compare at their upper or lower limits.
    The margins cover variables as large as `reach`, or as those limits and the bounds demand.
    """
    size = region.size
    rows = np.flatnonzero((sides != 0) & (region.magnitudes @ np.ones(size) > 0))
    if len(rows) < 2 or len(rows) * size > MOST_ENTRIES:
        return None
    matrix, lower, upper = dense(region.matrix[rows]), region.lower, region.upper
    limits = np.where(sides[rows] > 0, upper[size + rows], lower[size + rows])
    lengths = np.linalg.norm(matrix, axis=1)
    reach = max(reach, np.max(np.abs(limits) / lengths), np.abs(region.clip(np.zeros(size))).max())
    # Pivoting takes long columns first, which keeps equalities and earlier rows exact.
    priority = np.where((lower == upper)[size + rows], 16, 1) * np.linspace(2, 1, len(rows))
    r, order = qr(matrix.T * (priority / lengths), mode="r", pivoting=True)
    r /= priority[order]
    rank = int(np.cumprod(np.abs(r.diagonal()) > REPEATED).sum())
    kept, rest = order[:rank], order[rank:]
    shares = solve_triangular(r[:rank, :rank], r[:rank, rank:]).T
    shares *= lengths[rest, None] / lengths[kept]

    tilt = np.abs(matrix[rest] - shares @ matrix[kept]).sum(axis=1) * reach
    shift = np.abs(limits[rest] - shares @ limits[kept])
    terms = (lengths[rest] + np.abs(shares) @ lengths[kept]) * reach
    # A copy that agrees digit for digit was not rounded, so its limit means what it says.
    verbatim = ~(matrix[rest] - shares.round() @ matrix[kept]).any(axis=1)
    repeats = (np.maximum(tilt / size, shift) <= REPEATED * terms) & ~verbatim
    repeats &= (tilt + shift > ROUNDING * terms) & (terms <= 1e3 * lengths[rest] * reach)
    if not repeats.any():
        return None
    margins = np.zeros(len(lower))
    margins[size + rows[rest[repeats]]] = (2 * (tilt + shift) + 1e3 * ROUNDING * terms)[repeats]
    return replace(region, lower=lower - margins, upper=upper + margins)


def ease_repeats_at(
    region: FeasibleSet, x: Array, among: Array | bool = True
) -> FeasibleSet | None:
    """Do the same for the rows `among` that are at a limit at `x`, where a run has halted."""
    size, values = region.size, region.matrix @ x
    above, below = region.upper[size:] - values, values - region.lower[size:]
    near = (np.minimum(above, below) <= _rounding(region, x)) & among
    return ease_repeats(region, near * np.where(above <= below, 1.0, -1.0), np.abs(x).max())


def holds_to_rounding(region: FeasibleSet, x: Array) -> bool:
    """Whether no linear row is broken by more than repeating it with rounding could explain."""
    return bool(np.all(region.excess(x)[region.size :] <= _rounding(region, x)))


def _rounding(region: FeasibleSet, x: Array) -> Array:
    return REPEATED * (region.magnitudes @ np.full(region.size, np.abs(x).max()))
