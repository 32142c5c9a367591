"""Evidence, met along a run, that a problem is not convex."""

from typing import TypeVar

import numpy as np

from mlproj.optimize._settings import Array
from mlproj.optimize.problem._canonical import FeasibleSet, NonlinearInequalities, Point

# Negative curvature counts only above this relative size, which is far above rounding and the
# error of finite differences.
CONVEXITY_TOL = 1e-7

# One number for the objective, or one for each nonlinear constraint.
Values = TypeVar("Values", float, Array)


def violates_convexity(
    old: Point, new: Point, scale: float, constraints: NonlinearInequalities
) -> bool:
    """Whether the objective or one of the `constraints` is clearly not convex between two iterates.

    That is so if its value at `old` or `new` lies below its tangent at the other, by far more than
    rounding. `scale` is the size to which the objective's rounding error is relative. A step in the
    last digits of x always gives False.
    """
    step = new.x - old.x
    # Over a move in the last digits, any curvature is smaller than the values' rounding.
    if np.all(np.abs(step) <= 10 * CONVEXITY_TOL * np.abs(old.x).max()):
        return False
    if _falls_below_tangent(old.fun, new.fun, old.gradient @ step, new.gradient @ step, scale):
        return True
    if not len(old.nonlinear):
        return False
    first, last = old.jacobian @ step, new.jacobian @ step
    # Near its minimum, a function such as cosh(x) - 1 is far smaller than its terms, or its limit.
    terms = abs(old.jacobian) @ abs(old.x) + abs(constraints.limits)
    if not _falls_below_tangent(old.nonlinear, new.nonlinear, first, last, terms):
        return False
    # Differences across a kink, as at the tip of a cone, are no tangent. Then only values count.
    return not constraints.by_differences or _rises_above_chord(old, new, constraints, terms)


def _rises_above_chord(
    old: Point, new: Point, constraints: NonlinearInequalities, scale: Array
) -> bool:
    """Whether one of the `constraints` is above its chord between two points, as no convex one is.

    The points tried crowd towards both ends, where a wrong tangent would show. `scale` is the size
    of each constraint's terms, which sets the tolerance.
    """
    slack = CONVEXITY_TOL * (scale + abs(old.nonlinear) + abs(new.nonlinear))
    return any(
        np.any(
            constraints.values(a.x + t * (b.x - a.x)) - a.nonlinear
            > t * (b.nonlinear - a.nonlinear + slack)
        )
        for t in 0.5 ** np.arange(1, 12, 2)
        for a, b in ((old, new), (new, old))
    )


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
    """Whether `hessian` has clearly negative curvature along a direction that `region` allows.

    The directions are those that keep its equalities and fixed variables. Inequalities are ignored.
    """
    basis = region.equality_basis(np.ones(region.size))
    least = np.linalg.eigvalsh(basis.T @ hessian @ basis).min(initial=0.0)
    return bool(least < -CONVEXITY_TOL * np.abs(hessian).max())
