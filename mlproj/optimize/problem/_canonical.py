"""The one form of problem that the engine solves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlproj.optimize._settings import Array
from mlproj.optimize.problem._differences import Derivatives
from mlproj.optimize.problem._operators import Hessian
from mlproj.optimize.qp._faces import Polyhedron


@dataclass
class SmoothFunction:
    """A smooth function with its derivatives. `differences` is set if they are estimated."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Hessian] | None
    differences: Callable[[Array], Derivatives] | None = None


@dataclass
class CurvedRows:
    """Convex rows ``values(x) <= limits``. ``hessian(x, weights)`` is their weighted sum's."""

    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    hessian: Callable[[Array, Array], Hessian] | None
    limits: Array


@dataclass
class FeasibleSet(Polyhedron):
    """The points of a polyhedron that satisfy the curved rows.

    Rows are numbered in this order everywhere: bounds, linear rows, curved rows.
    """

    curved: CurvedRows

    @cached_property
    def row_limits(self) -> tuple[Array, Array]:
        """The lower and upper limits of all rows."""
        limits = self.curved.limits
        return np.append(self.lower, np.full(len(limits), -np.inf)), np.append(self.upper, limits)

    def violation(self, x: Array) -> float:
        excess = self.curved.values(self.clip(x)) - self.curved.limits
        return float(excess.max(initial=self.excess(x).max()))


@dataclass
class Point:
    """An iterate with everything the engine evaluates there."""

    x: Array
    fun: float
    gradient: Array
    curved: Array
    jacobian: Array
