"""Rosen's projection (1960) in a variable metric, as a quadratic program in the step d.

It minimises ``gradient @ d + d @ metric @ d / 2`` with ``lower <= (d, matrix @ d) <= upper``.
"""

from dataclasses import dataclass

from mlproj.optimize._settings import Array

# A unit row this close to the span of the held rows depends on them.
DEPENDENT = 1e-11
# Rows that differ by less than this share are one row, stored in float32 or to 7 or more digits.
REPEATED = 1e-6


class NoProjection(Exception):
    """A search found no common point of the limits, and ended at `x` if that is given.

    It may offer `weights` that combine the rows to a contradiction, for others to check.
    """

    def __init__(self, weights: Array | None = None, x: Array | None = None):
        self.weights, self.x = weights, x


@dataclass
class Projection:
    """A projected step, the signed multiplier of every row, and the face it lies on.

    `face` is +1 for a row that is held at its upper limit, -1 at its lower one, and otherwise 0.
    """

    step: Array
    multipliers: Array
    face: Array
