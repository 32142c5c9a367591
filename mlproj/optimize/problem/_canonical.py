"""The canonical problem that the engine solves, with f and each component of g convex:

    minimise f(x)  subject to  lower <= (x, A @ x) <= upper  and  g(x) <= limits.

Each scalar condition is one constraint. Every array with an entry per constraint lists the bounds
first, then the linear constraints, then the nonlinear ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlproj.optimize._settings import Array
from mlproj.optimize.problem._differences import Derivatives
from mlproj.optimize.problem._operators import DenseOrSparse, Hessian
from mlproj.optimize.problem._polyhedron import Polyhedron


@dataclass
class SmoothFunction:
    """A smooth function with its derivatives.

    `differences` is set if the gradient comes from finite differences, and gives their errors.
    """

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Hessian] | None
    differences: Callable[[Array], Derivatives] | None = None


@dataclass
class NonlinearInequalities:
    """The convex nonlinear constraints ``values(x) <= limits``.

    ``hessian(x, weights)`` is the Hessian of ``weights @ values(x)``. ``by_differences`` says that
    some of the Jacobian comes from finite differences.
    """

    values: Callable[[Array], Array]
    jacobian: Callable[[Array], DenseOrSparse]
    hessian: Callable[[Array, Array], Hessian] | None
    limits: Array
    by_differences: bool = False


@dataclass
class FeasibleSet(Polyhedron):
    """The points of a polyhedron that also satisfy the nonlinear constraints."""

    nonlinear: NonlinearInequalities

    @cached_property
    def all_limits(self) -> tuple[Array, Array]:
        """The lower limits and the upper limits of all constraints, nonlinear ones included."""
        limits = self.nonlinear.limits
        return np.append(self.lower, np.full(len(limits), -np.inf)), np.append(self.upper, limits)

    def violation(self, x: Array) -> float:
        """Return the largest violation of any constraint at `x`, which is zero if `x` is feasible.

        The rounding error of a linear constraint does not count. Nonlinear constraints are
        evaluated with `x` clipped to the bounds.
        """
        excess = self.nonlinear.values(self.clip(x)) - self.nonlinear.limits
        return float(excess.max(initial=self.excess(x).max()))


@dataclass
class Point:
    """An iterate, with the objective's value and gradient and g's values and Jacobian there."""

    x: Array
    fun: float
    gradient: Array
    nonlinear: Array
    jacobian: DenseOrSparse
