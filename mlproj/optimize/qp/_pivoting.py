"""Project onto bounds alone in a dense metric, where a face needs no more than one Cholesky."""

import numpy as np
from scipy.linalg.lapack import dposv

from mlproj.optimize._settings import Array
from mlproj.optimize.qp._projection import Projection

# Block pivoting needs a handful of rounds when it works, and can cycle when it does not.
ROUNDS = 12


def pivot_on_bounds(
    metric: Array, gradient: Array, lower: Array, upper: Array, face: Array
) -> Projection | None:
    """Hold every violated bound and release every wrong one, until none is left or the rounds end.

    Bounds cannot depend on each other, so a face that is consistent is exact.
    """
    equal = lower == upper
    for _ in range(ROUNDS):
        free, step = (face == 0).nonzero()[0], np.where(face > 0, upper, lower)
        step[free] = 0.0
        if len(free):
            right = -(gradient + metric @ step)[free]
            _, step[free], failed = dposv(metric.take(free, 0).take(free, 1), right)
            if failed:
                break
        multipliers = -(gradient + metric @ step)
        multipliers[free] = 0.0
        kept = face * (equal | (face * multipliers >= 0))
        wanted = np.where(face, kept, 1.0 * (step > upper) - (step < lower))
        if (wanted == face).all():
            return Projection(step, multipliers, face)
        face = wanted
    return None
