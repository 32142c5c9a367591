"""The quadratic program that the solvers in this package share, and its solution.

Rosen's gradient projection (1960), in the metric of a positive definite H, is the solution d of

    minimise g @ d + d @ H @ d / 2  subject to  lower <= (d, A @ d) <= upper.

`lower`, `upper` and every other array with an entry per constraint list the bounds first and then
the linear constraints. A constraint's *normal* is its gradient: a unit vector, or a row of A.

A *face* is a working set: the constraints that are treated as equalities, which are called
*active*. It is stored as +1 for a constraint at its upper limit, -1 at its lower limit and 0 if
inactive. At the solution, ``g + H @ d + multipliers @ (I; A) == 0``, and the multiplier of each
active inequality has the sign of its entry in the face.
"""

from dataclasses import dataclass
from typing import Protocol

from mlproj.optimize._settings import Array

# Constraints with a smaller relative difference are copies, stored in float32 or to 7+ digits.
DUPLICATE_TOL = 1e-6


class NoProjection(Exception):
    """A solver found no point that satisfies the constraints."""

    def __init__(self, weights: Array | None = None, x: Array | None = None):
        """Record the solver's last point `x` and its unverified proof of infeasibility, or None.

        `weights` is a Farkas certificate: an entry per constraint, positive on an upper limit and
        negative on a lower one.
        """
        self.weights, self.x = weights, x


@dataclass
class Projection:
    """The step d, the signed multiplier of every constraint, and the face on which d lies."""

    step: Array
    multipliers: Array
    face: Array


class ProjectionSolver(Protocol):
    """A solver with a fixed H, g and A."""

    def project(self, lower: Array, upper: Array) -> Projection:
        """Solve the stored QP subject to ``lower <= (d, A @ d) <= upper``, or raise NoProjection.

        Return the step d with its multipliers and active set.
        """
