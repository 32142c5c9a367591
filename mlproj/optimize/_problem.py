"""The one form of problem that the engine solves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlproj.optimize._settings import ROUNDING, Array


@dataclass
class Objective:
    """A smooth function with its derivatives."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Array] | None


@dataclass
class CurvedRows:
    """Convex rows ``values(x) <= limits``. ``hessian(x, weights)`` is their weighted sum's."""

    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    hessian: Callable[[Array, Array], Array] | None
    limits: Array


@dataclass
class FeasibleSet:
    """Points with ``lower <= (x, matrix @ x) <= upper`` that satisfy the curved rows.

    Rows are numbered in that order everywhere: bounds, linear rows, curved rows.
    """

    matrix: Array
    lower: Array
    upper: Array
    curved: CurvedRows

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def row_limits(self) -> tuple[Array, Array]:
        """The lower and upper limits of all rows."""
        limits = self.curved.limits
        return np.append(self.lower, np.full(len(limits), -np.inf)), np.append(self.upper, limits)

    def linear_values(self, x: Array) -> Array:
        return np.concatenate([x, self.matrix @ x])

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower[: self.size], self.upper[: self.size])

    def linear_violation(self, x: Array) -> float:
        """The largest excess over a bound, or over a linear row beyond what rounding explains."""
        values = self.linear_values(x)
        excess = np.maximum(self.lower - values, values - self.upper)
        # Solving for a point on several rows spreads the rounding of its largest entry.
        noise = 64 * ROUNDING * np.abs(self.matrix).sum(axis=1) * np.abs(x).max()
        excess[self.size :][excess[self.size :] <= noise] = 0.0
        return float(excess.max(initial=0.0))

    def violation(self, x: Array) -> float:
        excess = self.curved.values(x) - self.curved.limits
        return float(excess.max(initial=self.linear_violation(x)))


@dataclass
class Point:
    """An iterate with everything the engine evaluates there."""

    x: Array
    fun: float
    gradient: Array
    curved: Array
    jacobian: Array
