"""The kinds of limit on a model of linear scores.

Its parameters are each row of ``coef_`` followed by its intercept, flattened, in the units of X.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from mlproj._limits._base import Box, Limit, selection
from mlproj._limits._decisions import RateLimit
from mlproj._rows import Floats, Partitions


@dataclass(frozen=True)
class PointLimit(Box):
    """A ball of radius zero. It has no interior to move in, but bounds hold it exactly."""

    dual_order: float

    def declared(self, values: Floats, active: Any, prices: Floats) -> tuple[Any, ...]:
        zero, price = np.zeros(1), np.full(1, np.linalg.norm(prices, self.dual_order))
        return [""], zero, zero - np.inf, zero, active[:1], price


@dataclass(frozen=True)
class LinearLimit(Limit):
    """The values are ``matrix @ parameters``. A sparse matrix must leave the intercepts out."""

    matrix: Any

    def state(self, problem: Any, name: str) -> None:
        problem.add_linear(name, self)

    def measure(self, parameters: Floats) -> Floats:
        return self.matrix @ parameters

    def normals(self, parameters: Floats) -> Any:
        return self.matrix

    def recession(self, parameters: Floats) -> Limit:
        return self._through(self.measure(parameters))


@dataclass(frozen=True)
class InterceptLimit(LinearLimit):
    """The values are the intercepts at ``entries``, which centring turns into linear rows."""

    entries: NDArray[np.intp]

    def snap(self, parameters: Floats, noise: float) -> None:
        values = parameters[self.entries]
        values = np.where(values <= self.lower + noise, self.lower, values)
        parameters[self.entries] = np.where(values >= self.upper - noise, self.upper, values)


@dataclass(frozen=True)
class LogOddsLimit(LinearLimit):
    """The values are log-odds, limited because the user limited their ``probabilities``."""

    probabilities: tuple[Floats, Floats]

    def declared(self, values: Floats, active: Any, prices: Floats) -> tuple[Any, ...]:
        slopes = np.where(prices > 0, expit(values) * expit(-values), 1.0)
        return self.labels, expit(values), *self.probabilities, active, prices / slopes


@dataclass(frozen=True)
class _OnEntries(Limit):
    """An upper limit on a convex function of the parameters at ``entries``."""

    entries: NDArray[np.intp]

    def reach(self, size: int) -> tuple[Any, NDArray[np.bool_], NDArray[np.bool_]]:
        held = np.full(len(self.entries), self.is_finite)  # At worst each entry, both ways.
        return selection(self.entries, size), held, held

    def _held(self, parameters: Floats) -> Limit:
        own = parameters[self.entries]
        return Box([""] * len(own), own, own, self.entries) if self.is_finite else self


@dataclass(frozen=True)
class AbsoluteLimit(_OnEntries):
    """The one value is ``sum(abs(parameters[entries] - center))``."""

    center: Floats

    def state(self, problem: Any, name: str) -> None:
        problem.add_absolute(name, self)

    def measure(self, parameters: Floats) -> Floats:
        return np.abs(parameters[self.entries] - self.center).sum(keepdims=True)

    def term_sizes(self, parameters: Floats) -> Floats:
        return self.measure(parameters)

    def holding(self, parameters: Floats, active: NDArray[np.bool_]) -> Any:
        signs = np.sign(parameters[self.entries] - self.center)
        own = selection(self.entries, len(parameters))
        return sparse.vstack([sparse.csr_array(signs[None]) @ own, own[signs == 0]])

    def recession(self, parameters: Floats) -> Limit:
        return self._held(parameters)


@dataclass(frozen=True)
class ConvexLimit(_OnEntries):
    """Smooth convex functions of the coefficients at ``entries``.

    ``hessian(coefficients, multipliers)`` is that of their weighted sum, or just its diagonal if
    the rest is zero. Where a function is a smooth stand-in for the quantity that the user
    limited, ``reported`` gives that quantity; the two must agree in value and slope at the
    limit, so that the multiplier is a price in the user's units. ``is_ball`` says that the limit
    keeps all its coefficients finite.
    """

    values: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]
    hessian: Callable[[Floats, Floats], Any] | None
    reported: Callable[[Floats], Floats]
    is_ball: bool = False

    def state(self, problem: Any, name: str) -> None:
        problem.add_convex(name, self)

    def measure(self, parameters: Floats) -> Floats:
        return self.reported(parameters[self.entries])

    def normals(self, parameters: Floats) -> Floats:
        rows = np.zeros((len(self.labels), len(parameters)))
        rows[:, self.entries] = self.jacobian(parameters[self.entries])
        return rows

    def recession(self, parameters: Floats) -> Limit:
        return self._held(parameters) if self.is_ball else self


@dataclass(frozen=True)
class LossLimit(Limit):
    """Value ``i`` is the mean log loss of the training rows whose ``membership`` is ``i``.

    With ``reference`` probabilities it is their mean divergence from those instead. The problem
    measures it, in the same pass as the objective.
    """

    membership: Partitions
    reference: Partitions | None = None

    def state(self, problem: Any, name: str) -> None:
        problem.add_losses(name, self)

    def reach(self, size: int) -> tuple[Any, NDArray[np.bool_], NDArray[np.bool_]]:
        return sparse.csr_array((0, size)), np.zeros(0, bool), np.zeros(0, bool)


class Statement:
    """Named limits, sorted by how the engine is to hold them. It does not see the rates."""

    def __init__(self, limits: Any) -> None:
        self.boxes: dict[str, Box] = {}
        self.linear: dict[str, LinearLimit] = {}
        self.absolute: dict[str, AbsoluteLimit] = {}
        self.convex: dict[str, ConvexLimit] = {}
        self.losses: dict[str, LossLimit] = {}
        self.rates: dict[str, RateLimit] = {}
        self.add_bounds, self.add_losses = self.boxes.__setitem__, self.losses.__setitem__
        self.add_linear, self.add_convex = _if_finite(self.linear), _if_finite(self.convex)
        self.add_absolute, self.add_rates = _if_finite(self.absolute), _if_finite(self.rates)
        for name, limit in limits.items():
            limit.state(self, name)


def _if_finite(limits: dict[str, Any]) -> Callable[[str, Limit], None]:
    return lambda name, limit: limits.update({name: limit} if limit.is_finite else {})
