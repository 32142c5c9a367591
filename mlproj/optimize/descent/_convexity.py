"""Evidence, met along a run, that a problem is not convex."""

from typing import TypeVar

import numpy as np

from mlproj.optimize._settings import Array
from mlproj.optimize.problem._canonical import FeasibleSet, Point

# Negative curvature counts only above this relative size, which is far above rounding and the
# error of finite differences.
CONVEXITY_TOL = 1e-7

# One number for the objective, or one for each nonlinear constraint.
Values = TypeVar("Values", float, Array)


def violates_convexity(old: Point, new: Point, scale: float) -> bool:
    """Whether the objective or a nonlinear constraint is clearly not convex between two points.

    `scale` is the size to which the objective's rounding error is relative.
    """
    step = new.x - old.x
    # Over a move in the last digits, any curvature is smaller than the values' rounding.
    if np.all(np.abs(step) <= 10 * CONVEXITY_TOL * np.abs(old.x).max()):
        return False
    if _falls_below_tangent(old.fun, new.fun, old.gradient @ step, new.gradient @ step, scale):
        return True
    if not len(old.nonlinear):
        return False
    first, last, terms = old.jacobian @ step, new.jacobian @ step, abs(old.jacobian) @ abs(old.x)
    return _falls_below_tangent(old.nonlinear, new.nonlinear, first, last, terms)


def _falls_below_tangent(
    before: Values, after: Values, first: Values, last: Values, scale: Values
) -> bool:
    """Whether any function breaks ``first <= after - before <= last``, as no convex one can.

    `before` and `after` are its values at the ends of a step, and `first` and `last` its
    derivatives along the step there. `scale` is the size of its terms, which sets the tolerance.
    """
    slack = CONVEXITY_TOL * (scale + abs(before) + abs(after) + 30 * (abs(first) + abs(last)))
    rise = after - before
    violated = (first - rise > slack) | (rise - last > slack)
    return bool(np.count_nonzero(violated))


def is_indefinite(hessian: Array, region: FeasibleSet) -> bool:
    """Whether `hessian` has negative curvature in the null space of `region`'s equalities."""
    basis = region.equality_basis(np.ones(region.size))
    least = np.linalg.eigvalsh(basis.T @ hessian @ basis).min(initial=0.0)
    return bool(least < -CONVEXITY_TOL * np.abs(hessian).max())
