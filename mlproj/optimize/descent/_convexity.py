"""Evidence, met along a run, that a problem is not convex."""

from typing import Any

import numpy as np

from mlproj.optimize._settings import Array
from mlproj.optimize.methods._reduced import equality_basis
from mlproj.optimize.problem._canonical import FeasibleSet, Point

# Far above rounding and the error of finite differences, so that noise never counts as evidence.
SIGNIFICANT = 1e-7


def bends_down(old: Point, new: Point, scale: float) -> bool:
    """Whether the objective or a curved row lies clearly below a tangent between two points."""
    step = new.x - old.x
    # Over a move in the last digits, any curvature is smaller than the values' rounding.
    if np.all(np.abs(step) <= 10 * SIGNIFICANT * np.abs(old.x).max()):
        return False
    if _leaves_tangents(old.fun, new.fun, old.gradient @ step, new.gradient @ step, scale):
        return True
    if not len(old.curved):
        return False
    first, last, terms = old.jacobian @ step, new.jacobian @ step, abs(old.jacobian) @ abs(old.x)
    return bool(_leaves_tangents(old.curved, new.curved, first, last, terms).any())


def _leaves_tangents(before: Any, after: Any, first: Any, last: Any, scale: Any) -> Any:
    """Compare the rise between two values with the slopes `first` and `last` at its ends."""
    slack = SIGNIFICANT * (scale + abs(before) + abs(after) + 30 * (abs(first) + abs(last)))
    rise = after - before
    return (first - rise > slack) | (rise - last > slack)


def is_indefinite(hessian: Array, region: FeasibleSet) -> bool:
    """Whether a Hessian has negative curvature along a move that the equalities allow."""
    basis = equality_basis(region, np.ones(region.size))
    least = np.linalg.eigvalsh(basis.T @ hessian @ basis).min(initial=0.0)
    return bool(least < -SIGNIFICANT * np.abs(hessian).max())
