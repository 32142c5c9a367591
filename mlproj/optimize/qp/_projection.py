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

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mlproj.optimize._settings import Array, constraint_rounding
from mlproj.optimize.problem._polyhedron import Polyhedron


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


def nearest_feasible(
    region: Polyhedron, x: Array, make_solver: Callable[[Array], ProjectionSolver]
) -> Array:
    """Clip `x` to the bounds and project it onto `region`, or raise NoProjection.

    ``make_solver(noise)`` must return a QP solver for the shortest step that satisfies the
    constraints, given the rounding error `noise` of each constraint's limits.
    """
    x = region.clip(x)
    # A long step has a rounding error of its own size, which projecting again removes.
    for _ in range(4):
        if not region.excess(x).any():
            return x
        values, noise = region.values(x), constraint_rounding(region.magnitudes, np.abs(x))
        try:
            found = make_solver(noise).project(region.lower - values, region.upper - values)
        except NoProjection as error:
            end = x if error.x is None else region.clip(x + error.x)
            raise NoProjection(error.weights, end) from None
        x = region.snap_to_bounds(x + found.step, found.face)
    raise NoProjection(x=x)
