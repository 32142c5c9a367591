"""Find linear constraints that duplicate others up to rounding, and relax their limits.

A constraint that is stated twice, once in float32 or to a few decimals, is not quite parallel to
its copy. The two can then be inconsistent, or make the active constraints very ill-conditioned.
"""

from dataclasses import replace
from decimal import Decimal

import numpy as np
from scipy.linalg import qr, solve_triangular

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._canonical import FeasibleSet

# Constraints with a smaller relative difference are copies, stored in float32 or to 7+ digits.
DUPLICATE_TOL = 1e-6
# Constraints are compared as a dense matrix, which must not cost more than the failed solve did.
_MAX_DENSE_ENTRIES = 2 * 10**6


def relax_duplicates(region: FeasibleSet, sides: Array, x_scale: float = 0.0) -> FeasibleSet | None:
    """Widen the limits of each linear constraint that is a rounded combination of others.

    `sides` has an entry per linear constraint: positive to compare it at its upper limit, negative
    at its lower limit, and zero to leave it out. A pivoted QR factorisation picks an independent
    subset. Another constraint is a duplicate if its coefficients and limit match a combination of
    that subset to within DUPLICATE_TOL, but not exactly, and rounding can explain the difference in
    its limit. It is widened by about twice the mismatch at variables of size `x_scale`, or of the
    size that the limits and bounds force if that is more.

    Return the relaxed set, or None if there is no duplicate or too many constraints to compare.
    """
    size = region.size
    compared = np.flatnonzero((sides != 0) & (region.magnitudes @ np.ones(size) > 0))
    if len(compared) < 2 or len(compared) * size > _MAX_DENSE_ENTRIES:
        return None
    matrix, lower, upper = dense(region.matrix[compared]), region.lower, region.upper
    limits = np.where(sides[compared] > 0, upper[size + compared], lower[size + compared])
    norms = np.linalg.norm(matrix, axis=1)
    forced_by_bounds = np.abs(region.clip(np.zeros(size))).max()
    x_scale = max(x_scale, np.max(np.abs(limits) / norms), forced_by_bounds)
    # Pivoting takes long columns first, which keeps equalities and earlier constraints exact.
    priority = np.where((lower == upper)[size + compared], 16, 1) * np.linspace(2, 1, len(compared))
    r, order = qr(matrix.T * (priority / norms), mode="r", pivoting=True)
    r /= priority[order]
    rank = int(np.cumprod(np.abs(r.diagonal()) > DUPLICATE_TOL).sum())
    basis, rest = order[:rank], order[rank:]
    combination = solve_triangular(r[:rank, :rank], r[:rank, rank:]).T
    combination *= norms[rest, None] / norms[basis]

    normal_error = np.abs(matrix[rest] - combination @ matrix[basis]).sum(axis=1) * x_scale
    limit_error = np.abs(limits[rest] - combination @ limits[basis])
    mismatch = normal_error + limit_error
    terms = (norms[rest] + np.abs(combination) @ norms[basis]) * x_scale
    # An exact integer combination was not rounded, so a different limit is a real conflict.
    is_exact = ~(matrix[rest] - combination.round() @ matrix[basis]).any(axis=1)
    duplicate = (np.maximum(normal_error / size, limit_error) <= DUPLICATE_TOL * terms) & ~is_exact
    # Skip mismatches that the solvers tolerate anyway, and combinations with much cancellation.
    duplicate &= (mismatch > ROUNDING * terms) & (terms <= 1e3 * norms[rest] * x_scale)
    # n + 1 constraints are always dependent. So unless a constraint is a multiple of one other, its
    # limit too must differ only by rounding.
    is_multiple = (
        np.sum(np.abs(combination) * norms[basis] > DUPLICATE_TOL * norms[rest, None], 1) == 1
    )
    limit_rounding = _rounding_of_limits(limits, norms * x_scale)
    explained = np.hypot(limit_rounding[rest], np.sqrt(combination**2 @ limit_rounding[basis] ** 2))
    duplicate &= is_multiple | (limit_error <= 10 * normal_error + explained)
    if not duplicate.any():
        return None
    margins = np.zeros(len(lower))
    margins[size + compared[rest[duplicate]]] = (2 * mismatch + 1e3 * ROUNDING * terms)[duplicate]
    return replace(region, lower=lower - margins, upper=upper + margins)


def _rounding_of_limits(limits: Array, sizes: Array) -> Array:
    """Estimate the error that storage may have put in each of the constraints' `limits`.

    A limit shows rounding if it has 7 to 12 significant digits, or more and is a float32. It may
    then be off by DUPLICATE_TOL of `sizes`, those of its constraint's terms. Any other gets
    float32's precision, as it may have been rounded and then rescaled.
    """
    digits = np.array([len(Decimal(str(x)).normalize().as_tuple().digits) for x in limits])
    is_float32 = np.frexp(limits)[0] * 2**24 % 1 == 0
    is_rounded = (digits >= 7) & ((digits <= 12) | is_float32)
    return np.where(is_rounded, DUPLICATE_TOL * sizes, np.finfo(np.float32).eps * np.abs(limits))


def relax_duplicates_at(
    region: FeasibleSet, x: Array, among: Array | bool = True
) -> FeasibleSet | None:
    """Widen the linear constraints that are active at `x` and duplicate others up to rounding.

    Violated constraints count as active. Only the linear constraints in the mask `among` are
    compared. Return the relaxed set, or None if there is no duplicate or too many to compare.
    """
    size, values = region.size, region.matrix @ x
    above, below = region.upper[size:] - values, values - region.lower[size:]
    active = (np.minimum(above, below) <= _duplication_error(region, x)) & among
    return relax_duplicates(region, active * np.where(above <= below, 1.0, -1.0), np.abs(x).max())


def relax_zero_rows(region: FeasibleSet) -> FeasibleSet:
    """Return `region`, relaxed wherever a constraint ``lower <= 0 @ x <= upper`` fails by rounding.

    Limits that miss zero by at most ROUNDING, as ``0.3 - 0.1 - 0.2`` does, are widened to reach it.
    The row has no terms to give it a scale, so they are taken to be of size one. If there is no
    such row, the result is `region` itself.
    """
    lower, upper, size = region.lower, region.upper, region.size
    missed = np.maximum(lower, -upper)
    rounded = (missed > 0) & (missed <= ROUNDING)
    if rounded.any():
        rounded &= np.append(np.ones(size), region.magnitudes @ np.ones(size)) == 0
    if not rounded.any():
        return region
    margins = np.where(rounded, missed, 0.0)
    return replace(region, lower=lower - margins, upper=upper + margins)


def holds_to_duplicate_tol(region: FeasibleSet, x: Array) -> bool:
    """Return whether `x` satisfies each linear constraint of `region`, allowing for rounded data.

    One with the coefficients a may be off by ``DUPLICATE_TOL * sum(|a|) * max(|x|)``. Bounds and
    nonlinear constraints are not checked.
    """
    return bool(np.all(region.excess(x)[region.size :] <= _duplication_error(region, x)))


def _duplication_error(region: FeasibleSet, x: Array) -> Array:
    """Bound the change in each linear constraint's value at `x` if its coefficients are rounded.

    For the coefficients a, the bound is ``DUPLICATE_TOL * sum(|a|) * max(|x|)``. For a row of
    zeros it is ROUNDING, as in `relax_zero_rows`.
    """
    sums = region.magnitudes @ np.ones(region.size)
    return np.where(sums > 0, DUPLICATE_TOL * sums * np.abs(x).max(), ROUNDING)
