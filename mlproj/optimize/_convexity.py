"""Evidence, met along a run, that a problem is not convex."""

import numpy as np

from mlproj.optimize._problem import FeasibleSet, Point
from mlproj.optimize._reduced import equality_basis
from mlproj.optimize._settings import Array

# Far above rounding and the error of finite differences, so that noise never counts as evidence.
SIGNIFICANT = 1e-7


def bends_down(old: Point, new: Point, scale: float) -> bool:
    """Whether the objective or a curved row lies clearly below a tangent between two points."""
    step = new.x - old.x
    before, after = np.append(old.fun, old.curved), np.append(new.fun, new.curved)
    first, last = (np.append(end.gradient @ step, end.jacobian @ step) for end in (old, new))
    sizes = np.append(scale, np.abs(old.jacobian) @ np.abs(old.x))
    sizes += np.abs(before) + np.abs(after) + np.abs(first) + np.abs(last)
    rise = after - before
    return bool(np.any(np.maximum(first - rise, rise - last) > SIGNIFICANT * sizes))


def is_indefinite(hessian: Array, region: FeasibleSet) -> bool:
    """Whether a Hessian has negative curvature along a move that the equalities allow."""
    basis = equality_basis(region, np.ones(region.size))
    least = np.linalg.eigvalsh(basis.T @ hessian @ basis).min(initial=0.0)
    return bool(least < -SIGNIFICANT * np.abs(hessian).max())
