"""The kinds of limit on a model of linear scores.

The flat parameters are each score's coefficients followed by its intercept, in the units of X.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from mlproj._kernels import Codes
from mlproj._limits._base import Box, Limit, ReportColumns, Sensitivity, TakesLimits, selection
from mlproj._rows import Block, Floats, Partitions


@dataclass(frozen=True)
class PointLimit(Box):
    """A norm ball of radius zero, stated as equal bounds because the ball has no interior.

    ``dual_order`` is the order of the dual of the ball's norm.
    """

    dual_order: float

    def declared(self, values: Floats, active: np.ndarray, prices: Floats) -> ReportColumns:
        """Merge the bounds' report rows into one, for the ball of radius zero that they stand for.

        Its value is zero whatever ``values`` holds, its flag is the first of ``active``, and its
        shadow price is the dual norm of the bounds' ``prices``.
        """
        zero, price = np.zeros(1), np.full(1, np.linalg.norm(prices, self.dual_order))
        return ReportColumns([""], zero, zero - np.inf, zero, active[:1], price)


@dataclass(frozen=True)
class LinearLimit(Limit):
    """Constraints on ``matrix @ parameters``. A sparse matrix must not involve the intercepts."""

    matrix: Block

    def state(self, problem: TakesLimits, name: str) -> None:
        """Add these linear constraints to ``problem`` under this name."""
        problem.add_linear(name, self)

    def measure(self, parameters: Floats) -> Floats:
        """Return the constraints' values, ``matrix @ parameters``."""
        return self.matrix @ parameters

    def normals(self, parameters: Floats) -> Block:
        """Return the constraints' Jacobian, which is ``matrix`` at any parameters."""
        return self.matrix

    def recession(self, parameters: Floats) -> Limit:
        """Return the constraints with each finite limit moved to its value at ``parameters``."""
        return self._with_limits_at(self.measure(parameters))


@dataclass(frozen=True)
class InterceptLimit(LinearLimit):
    """Bounds on the intercepts at ``entries``.

    The fit centres the columns, which turns such a bound into a general linear constraint.
    """

    entries: NDArray[np.intp]

    def snap(self, parameters: Floats, noise: float) -> None:
        """Move, in place, intercepts that are within ``noise`` of a bound exactly onto it."""
        values = parameters[self.entries]
        values = np.where(values <= self.lower + noise, self.lower, values)
        parameters[self.entries] = np.where(values >= self.upper - noise, self.upper, values)


@dataclass(frozen=True)
class LogOddsLimit(LinearLimit):
    """Linear constraints on log-odds, which the user declared as limits on ``probabilities``."""

    probabilities: tuple[Floats, Floats]

    def declared(self, values: Floats, active: np.ndarray, prices: Floats) -> ReportColumns:
        """Return the report's columns, with log-odds ``values`` converted to probabilities.

        The shadow ``prices`` become per unit of probability, and the ``active`` flags pass
        unchanged.
        """
        slopes = np.where(prices > 0, expit(values) * expit(-values), 1.0)
        return ReportColumns(
            self.labels, expit(values), *self.probabilities, active, prices / slopes
        )


@dataclass(frozen=True)
class _LimitOnEntries(Limit):
    """An upper limit on a convex function of the parameters at ``entries``."""

    entries: NDArray[np.intp]

    def sensitivity(self, size: int) -> Sensitivity:
        """Return the linear functions of the ``size`` parameters that this limit restricts.

        Their matrix selects the parameters at ``entries``. The two masks, of those with a lower and
        an upper limit, are cautiously all true, unless the limit is infinite.
        """
        is_limited = np.full(len(self.entries), self.is_finite)
        return Sensitivity(selection(self.entries, size), is_limited, is_limited)

    def _fixed_at(self, parameters: Floats) -> Limit:
        """Return a box that fixes ``parameters[entries]``, or self if this limit is infinite."""
        own = parameters[self.entries]
        return Box([""] * len(own), own, own, self.entries) if self.is_finite else self


@dataclass(frozen=True)
class AbsoluteLimit(_LimitOnEntries):
    """A 1-norm ball: ``sum(abs(parameters[entries] - center)) <= upper``."""

    center: Floats

    def state(self, problem: TakesLimits, name: str) -> None:
        """Add this 1-norm ball to ``problem`` under this name."""
        problem.add_absolute(name, self)

    def measure(self, parameters: Floats) -> Floats:
        """Return the 1-norm of ``parameters[entries] - center``, as an array of length one."""
        return np.abs(parameters[self.entries] - self.center).sum(keepdims=True)

    def term_sizes(self, parameters: Floats) -> Floats:
        """Return the 1-norm distance from the centre, as the scale of its own rounding error."""
        return self.measure(parameters)

    def active_normals(self, parameters: Floats, active: NDArray[np.bool_]) -> Block:
        """Return the normals of the face of the 1-norm ball on which the parameters lie.

        The rows are the signs of ``parameters - center``, and a unit vector for each parameter that
        is at the centre. ``active`` is ignored.
        """
        signs = np.sign(parameters[self.entries] - self.center)
        own = selection(self.entries, len(parameters))
        return sparse.vstack([sparse.csr_array(signs[None]) @ own, own[signs == 0]])

    def recession(self, parameters: Floats) -> Limit:
        """Return a box that fixes the ball's parameters where they are, or self if it is infinite.

        A finite ball has no direction that stays feasible for ever.
        """
        return self._fixed_at(parameters)


@dataclass(frozen=True)
class ConvexLimit(_LimitOnEntries):
    """Upper limits on smooth convex functions of the coefficients at ``entries``.

    ``hessian(coefficients, multipliers)`` returns the Hessian of ``multipliers @ values``, or a
    vector if that is diagonal. ``values`` may be a smooth substitute for the quantity that the user
    limited, which ``reported`` computes. The two must have the same value and gradient on the
    boundary, so that the multiplier is a shadow price in the user's units. ``is_ball`` says that
    the feasible set is bounded.
    """

    values: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]
    hessian: Callable[[Floats, Floats], Block] | None
    reported: Callable[[Floats], Floats]
    is_ball: bool = False

    def state(self, problem: TakesLimits, name: str) -> None:
        """Add these smooth convex constraints to ``problem`` under this name."""
        problem.add_convex(name, self)

    def measure(self, parameters: Floats) -> Floats:
        """Return the constraints' values as the user declared them, not their smooth stand-ins."""
        return self.reported(parameters[self.entries])

    def normals(self, parameters: Floats) -> Floats:
        """Return the dense Jacobian of the constraints in all the parameters."""
        jacobian = np.zeros((len(self.labels), len(parameters)))
        jacobian[:, self.entries] = self.jacobian(parameters[self.entries])
        return jacobian

    def recession(self, parameters: Floats) -> Limit:
        """Return a limit that admits only moves from ``parameters`` that can go on for ever.

        A finite ball allows none, so this is a box that fixes its parameters. Otherwise the
        directions are not known, and it is this limit itself.
        """
        return self._fixed_at(parameters) if self.is_ball else self


@dataclass(frozen=True)
class LossLimit(Limit):
    """Upper limits on the mean log loss of subsets of the training rows.

    Constraint i is on the rows whose ``membership`` is i. With ``reference`` probabilities, it
    limits their mean KL divergence from those instead. There is no `measure`, because the problem
    evaluates these means in the same pass as the objective.
    """

    membership: Partitions[Codes]
    reference: Partitions[Floats] | None = None

    def state(self, problem: TakesLimits, name: str) -> None:
        """Add these limits on mean losses to ``problem`` under this name."""
        problem.add_losses(name, self)

    def sensitivity(self, size: int) -> Sensitivity:
        """Return no linear functions of the ``size`` parameters: a loss limits only predictions."""
        return Sensitivity.empty(size)
