"""Recover the matrix of equality constraints that the user gave as a function."""

from collections.abc import Callable

import numpy as np

from mlproj.optimize._settings import Array

# How closely, relative to its terms, a function must follow a linear form to count as linear.
_LINEARITY_TOL = 1e-11


class LinearisedEquality:
    """The equalities ``fun(x) == targets`` in the form ``matrix @ x == limits``."""

    def __init__(
        self,
        fun: Callable[[Array], Array],
        targets: Array,
        x: Array,
        box: tuple[Array, Array],
        name: str,
    ):
        """Recover ``matrix @ x == limits`` from ``fun(x) == targets`` by secants from `x`.

        `fun` is called only within `box`, the lower and upper bounds. If it is not linear at three
        random points, raise a ValueError that refers to it as `name`.
        """
        self.fun, self.anchor, self.box, self.name = fun, x, box, name
        self.values = fun(x)
        # A linear function's secants are exact, and long ones lose the least to rounding.
        extent, (lower, upper) = max(1.0, np.abs(x).max()), box
        self.matrix = np.zeros((len(targets), len(x)))
        for index in np.flatnonzero(lower < upper).tolist():
            self.matrix[:, index] = self._secant_slopes(index, extent)
        self.limits = targets - self.values + self.matrix @ x
        low, high = np.maximum(lower, x - extent), np.minimum(upper, x + extent)
        for fractions in np.random.default_rng(0).random((3, len(x))):
            self.check_linear(low + fractions * (high - low))

    def _secant_slopes(self, index: int, length: float) -> Array:
        """Return each equality's coefficient of variable `index`, from a secant of this length.

        The secant runs toward the variable's farther bound. If cancellation costs it more than
        three digits, as it does beside a large constant term, it is taken again and longer.
        """
        x, (lower, upper) = self.anchor, (side[index] for side in self.box)
        sign, end = 1.0 if upper - x[index] >= x[index] - lower else -1.0, x.copy()
        for _ in range(2):
            end[index] = np.clip(x[index] + sign * length, lower, upper)
            rise = self.fun(end) - self.values
            cancellation = np.abs(self.values[rise != 0] / rise[rise != 0]).max(initial=0.0)
            if not 1e3 < cancellation < np.inf:
                break
            length *= cancellation
        return rise / (end[index] - x[index])

    def check_linear(self, x: Array) -> None:
        """Raise ValueError unless the user's equality function matches its linear form at `x`."""
        x = np.clip(x, *self.box)
        error = self.fun(x) - self.values - self.matrix @ (x - self.anchor)
        terms = np.abs(self.values) + np.abs(self.matrix) @ (1 + np.abs(x) + np.abs(self.anchor))
        if not np.all(np.abs(error) <= _LINEARITY_TOL * (terms + np.abs(self.limits))):
            raise ValueError(
                f"There is a nonlinear equality in {self.name}. Its solutions are not a "
                "convex set, so no straight step can stay inside it. Relax it to an inequality."
            )
