"""A feasible set as the papers state it: inequalities ``g(x) <= 0``, with equalities eliminated."""

import numpy as np

from mlproj._tolerances import RANK_TOL
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._canonical import FeasibleSet, Point
from mlproj.optimize.problem._polyhedron import one_sided


class ReducedInequalities:
    """The inequalities ``g(x) <= 0``: first ``matrix @ x <= limits``, then the nonlinear ones."""

    def __init__(self, region: FeasibleSet, scales: Array):
        """Make one inequality of each finite side of a bound or linear constraint of `region`.

        `basis` spans the null space of the equalities, orthonormally in ``x / scales``.
        """
        self.region, self.basis = region, region.equality_basis(scales)
        normals = np.vstack([np.eye(region.size), dense(region.matrix)])
        reduced_norms = np.linalg.norm(normals @ self.basis, axis=1)
        # A constraint that the equalities keep constant can neither block a step nor become strict.
        varies = reduced_norms > RANK_TOL * np.linalg.norm(normals * scales, axis=1)
        varies &= region.lower < region.upper
        indices, signs, self.limits = one_sided(region.lower, region.upper, varies)
        self.matrix = signs[:, None] * normals[indices]
        self.linear_normals = self.matrix @ self.basis

    def linear_values(self, x: Array) -> Array:
        """Return g(x) for the bounds and linear inequalities, in the form ``g(x) <= 0``."""
        return self.matrix @ x - self.limits

    def values(self, point: Point) -> Array:
        """Return g(x) at `point` for all inequalities ``g(x) <= 0``, the linear ones first."""
        nonlinear = point.nonlinear - self.region.nonlinear.limits
        return np.concatenate([self.linear_values(point.x), nonlinear])

    def normals(self, point: Point) -> Array:
        """Return each inequality's gradient at `point` as a row, in the equalities' null space.

        The coordinates are those of `basis`, and the linear inequalities come first.
        """
        return np.vstack([self.linear_normals, point.jacobian @ self.basis])
