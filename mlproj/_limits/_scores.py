"""The kinds of limit with which a classifier's constraint may answer.

All are stated on the *parameters*: each row of ``coef_`` followed by its intercept, flattened,
in the units of X. An *entry* is a position among them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from mlproj._rows import Floats, Partitions


@dataclass(frozen=True)
class Limits:
    """Rows ``lower <= value <= upper``. Each label tells its row apart in the report."""

    labels: list[str]
    lower: Floats
    upper: Floats

    @property
    def declared_labels(self) -> list[str]:
        """The labels of the rows that the report shows."""
        return self.labels

    def as_declared(self, values: Floats, prices: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the values, both limits and the prices in the units that the user chose."""
        return values, self.lower, self.upper, prices


@dataclass(frozen=True)
class BoxLimits(Limits):
    """The values are the coefficients at ``entries``."""

    entries: NDArray[np.intp]


@dataclass(frozen=True)
class PointLimits(BoxLimits):
    """A ball of radius zero. It has no interior to move in, but bounds hold it exactly."""

    dual_order: float

    @property
    def declared_labels(self) -> list[str]:
        return [""]

    def as_declared(self, values: Floats, prices: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        price = np.linalg.norm(prices, self.dual_order)
        return np.zeros(1), np.full(1, -np.inf), np.zeros(1), np.full(1, price)


@dataclass(frozen=True)
class LinearLimits(Limits):
    """The values are ``matrix @ parameters``. A sparse matrix must leave the intercepts out."""

    matrix: Any


@dataclass(frozen=True)
class InterceptLimits(LinearLimits):
    """The values are the intercepts at ``entries``, which centring turns into linear rows."""

    entries: NDArray[np.intp]


@dataclass(frozen=True)
class LogOddsLimits(LinearLimits):
    """The values are log-odds, limited because the user limited their ``probabilities``."""

    probabilities: tuple[Floats, Floats]

    def as_declared(self, values: Floats, prices: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        slopes = np.where(prices > 0, expit(values) * expit(-values), 1.0)
        return expit(values), *self.probabilities, prices / slopes


@dataclass(frozen=True)
class AbsoluteLimit(Limits):
    """The one value is ``sum(abs(parameters[entries] - center))``."""

    entries: NDArray[np.intp]
    center: Floats


@dataclass(frozen=True)
class ConvexLimits(Limits):
    """Smooth convex functions of the coefficients at ``entries``, limited from above.

    ``hessian(coefficients, multipliers)`` is that of their weighted sum, or just its diagonal if
    the rest is zero. Where a function is a smooth stand-in for the quantity that the user
    limited, ``reported`` gives that quantity; the two must agree in value and slope at the
    limit, so that the multiplier is a price in the user's units. ``is_ball`` says that the limit
    keeps all its coefficients finite.
    """

    entries: NDArray[np.intp]
    values: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]
    hessian: Callable[[Floats, Floats], Any] | None
    reported: Callable[[Floats], Floats]
    is_ball: bool = False


@dataclass(frozen=True)
class LossLimits(Limits):
    """Value ``i`` is the mean log loss of the training rows whose ``membership`` is ``i``.

    With ``reference`` probabilities it is their mean divergence from those instead.
    """

    membership: Partitions
    reference: Partitions | None = None
