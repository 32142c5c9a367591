"""Block principal pivoting for a dense Hessian and bounds alone: one Cholesky solve per face."""

import numpy as np
from scipy.linalg.lapack import dposv

from mlproj.optimize._settings import Array
from mlproj.optimize.qp._projection import Projection

# Block pivoting needs a handful of rounds when it converges, and can cycle when it does not.
MAX_BOUND_PIVOTS = 12


def pivot_on_bounds(
    hessian: Array, gradient: Array, lower: Array, upper: Array, face: Array
) -> Projection | None:
    """Minimise ``gradient @ d + d @ hessian @ d / 2`` subject to ``lower <= d <= upper``.

    The Hessian must be positive definite. `face` is the first guess at the active bounds: +1 for
    upper, -1 for lower and 0 for neither. Each round solves for the free variables, activates every
    violated bound and releases every bound whose multiplier has the wrong sign (Júdice and Pires,
    1994, without the safeguard against cycling). Return d with its multipliers and active bounds,
    or None if those do not settle or a factorisation fails.
    """
    equal = lower == upper
    for _ in range(MAX_BOUND_PIVOTS):
        free, step = (face == 0).nonzero()[0], np.where(face > 0, upper, lower)
        step[free] = 0.0
        if len(free):
            right = -(gradient + hessian @ step)[free]
            _, step[free], failed = dposv(hessian.take(free, 0).take(free, 1), right)
            if failed:
                break
        multipliers = -(gradient + hessian @ step)
        multipliers[free] = 0.0
        kept = face * (equal | (face * multipliers >= 0))
        next_face = np.where(face, kept, 1.0 * (step > upper) - (step < lower))
        if (next_face == face).all():
            return Projection(step, multipliers, face)
        face = next_face
    return None
