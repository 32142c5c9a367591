"""Look for the face of a projection by changing many rows at once."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from mlproj.optimize._settings import Array

# Block pivoting needs a handful of rounds when it works, and can cycle when it does not.
ROUNDS = 12


class Guess(NamedTuple):
    """For each row +1, -1 or 0: held at its upper or lower limit, or free. Then what that gives."""

    sides: Array
    step: Array
    multipliers: Array
    n_wrong: int


def pivot(
    metric: Array, gradient: Array, matrix: Array, lower: Array, upper: Array, sides: Array
) -> Guess:
    """Return the face, of those tried, with the fewest rows that are violated or wrongly held.

    The problem is that of Projector. Each round solves on the current face, then holds every
    violated row and releases every row whose multiplier is wrong (Júdice and Pires, 1994).
    """
    size, equal = len(gradient), lower == upper
    best = Guess(sides, gradient, sides, len(sides) + 1)
    for _ in range(ROUNDS):
        free, rows = (sides[:size] == 0).nonzero()[0], sides[size:].nonzero()[0]
        limits, multipliers = np.where(sides > 0, upper, lower), np.zeros(len(sides))
        step = limits[:size].copy()
        step[free] = 0.0
        if len(free):
            right = (-gradient - metric @ step)[:, np.newaxis]
            right = np.hstack([right, matrix[rows].T]) if len(rows) else right
            _, solved, failed = dposv(metric.take(free, 0).take(free, 1), right[free])
            if failed:
                break
            step[free] = solved[:, 0]
            if len(rows):
                miss = matrix[rows] @ step - limits[size + rows]
                coupling = matrix[rows][:, free] @ solved[:, 1:]
                held = multipliers[size + rows] = np.linalg.lstsq(coupling, miss, rcond=None)[0]
                step[free] -= solved[:, 1:] @ held
        multipliers[:size] = -(gradient + metric @ step + multipliers[size:] @ matrix)
        multipliers[free] = 0.0
        values = np.concatenate([step, matrix @ step])
        kept = sides * (equal | (sides * multipliers >= 0))
        wanted = np.where(sides, kept, 1.0 * (values > upper) - (values < lower))
        if (n_wrong := np.count_nonzero(wanted != sides)) < best.n_wrong:
            best = Guess(sides, step, multipliers, int(n_wrong))
        if not n_wrong:
            break
        sides = wanted
    return best
