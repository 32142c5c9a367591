"""Guess the face of a projection by changing many rows at once."""

import numpy as np
from scipy.linalg.lapack import dposv

from mlproj.optimize._settings import Array

# Block pivoting needs a handful of rounds when it works, and can cycle when it does not.
ROUNDS = 12


def guess_sides(
    metric: Array, gradient: Array, matrix: Array, lower: Array, upper: Array, sides: Array
) -> Array:
    """Return +1, -1 or 0 for each row that seems held at its upper or lower limit, or free.

    The problem is that of Projector. Each round solves on the current face, then holds every
    violated row and releases every row whose multiplier is wrong (Júdice and Pires, 1994). The
    result is the face that had the fewest such rows. It is only a start for an exact method.
    """
    size, equal = len(gradient), lower == upper
    best, fewest = sides, len(sides) + 1
    for _ in range(ROUNDS):
        free, rows = sides[:size] == 0, np.flatnonzero(sides[size:])
        limits, normals = np.where(sides > 0, upper, lower), matrix[rows]
        step, multipliers = np.where(free, 0.0, limits[:size]), np.zeros(len(sides))
        if free.any():
            right = np.column_stack([-(gradient + metric @ step), normals.T])[free]
            _, solved, failed = dposv(metric[np.ix_(free, free)], right)
            if failed:
                break
            step[free] = solved[:, 0]
            if len(rows):
                miss = normals @ step - limits[size + rows]
                held = np.linalg.lstsq(normals[:, free] @ solved[:, 1:], miss, rcond=None)[0]
                multipliers[size + rows] = held
                step[free] -= solved[:, 1:] @ held
        multipliers[:size] = -(gradient + metric @ step + multipliers[size:] @ matrix)
        values = np.concatenate([step, matrix @ step])
        kept = sides * (equal | (sides * multipliers >= 0))
        wanted = np.where(sides == 0, 1.0 * (values > upper) - (values < lower), kept)
        if (changes := int(np.sum(wanted != sides))) < fewest:
            best, fewest = sides, changes
        if not changes:
            break
        sides = wanted
    return best
