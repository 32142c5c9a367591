"""What every kind of limit does, and the kind that all estimators have: bounds.

A limit is a set of scalar constraints on the flat vector of a model's *parameters*. An *entry* is
an index into that vector.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import ReportRow
from mlproj._rows import Block, Floats

if TYPE_CHECKING:
    from mlproj._limits._decisions import RateLimit
    from mlproj._limits._scores import AbsoluteLimit, ConvexLimit, LinearLimit, LossLimit

# A classifier identifies its limits by name, and a mixture by number.
Key = TypeVar("Key", contravariant=True)
# A safety margin takes at most this fraction of what a limit allows.
MAX_TIGHTENING = 0.75


class TakesBounds(Protocol[Key]):
    """A problem to which bounds can be added."""

    def add_bounds(self, key: Key, limit: Box, /) -> None:
        """Record bounds on single parameters, under the limit's name or number ``key``."""


class TakesLimits(TakesBounds[str], Protocol):
    """A problem to which every kind of limit on a classifier can be added."""

    def add_linear(self, name: str, limit: LinearLimit, /) -> None:
        """Record linear constraints on the parameters under this name."""

    def add_absolute(self, name: str, limit: AbsoluteLimit, /) -> None:
        """Record a limit on a 1-norm of the parameters under this name."""

    def add_convex(self, name: str, limit: ConvexLimit, /) -> None:
        """Record smooth convex constraints on the parameters under this name."""

    def add_losses(self, name: str, limit: LossLimit, /) -> None:
        """Record limits on mean training losses under this name."""

    def add_rates(self, name: str, limit: RateLimit, /) -> None:
        """Record limits on rates of predicted classes under this name."""


class ReportColumns(NamedTuple):
    """One limit's part of the constraint report, in the terms in which the user declared it."""

    labels: list[str]
    values: Floats
    lower: Floats
    upper: Floats
    active: np.ndarray
    prices: Floats


class Sensitivity(NamedTuple):
    """The linear functions ``matrix @ parameters`` through which a limit sees the parameters."""

    matrix: Block
    has_lower: NDArray[np.bool_]
    has_upper: NDArray[np.bool_]

    @classmethod
    def empty(cls, size: int) -> Self:
        """Return a matrix of shape (0, ``size``), for a limit that restricts only predictions."""
        return cls(sparse.csr_array((0, size)), np.zeros(0, bool), np.zeros(0, bool))


@dataclass(frozen=True)
class BaseLimit:
    """Constraints ``lower <= value <= upper``, each with a label for the report."""

    labels: list[str]
    lower: Floats
    upper: Floats

    def measure(self, parameters: Floats) -> Floats:
        """Return the value of each constraint at these parameters."""
        raise NotImplementedError

    @property
    def is_finite(self) -> bool:
        """Whether any constraint has a finite lower or upper limit."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def declared(self, values: Floats, active: np.ndarray, prices: Floats) -> ReportColumns:
        """Return the report's labels, values, lower and upper limits, flags and shadow prices.

        They are in the terms in which the user declared the constraint. By default the arguments
        pass unchanged. A kind that restated the constraint for the engine converts them back.
        """
        return ReportColumns(self.labels, values, self.lower, self.upper, active, prices)

    def report(
        self, name: str, values: Floats, active: np.ndarray, prices: Floats
    ) -> Iterator[ReportRow]:
        """Yield a report row (``name[label]``, value, lower, upper, active, price) per constraint.

        The arrays hold each constraint's value, whether it is at a bound, and its shadow price.
        """
        labels, *columns = self.declared(values, active, prices)
        names = [f"{name}[{label}]" if label else name for label in labels]
        return zip(names, *(column.tolist() for column in columns), strict=True)


@dataclass(frozen=True)
class Limit(BaseLimit):
    """A limit on a classifier, with what its fit, diagnostics and inference need to know."""

    def state(self, problem: TakesLimits, name: str) -> None:
        """Add this limit to ``problem`` under ``name``, by the ``add_`` method for its kind."""
        raise NotImplementedError

    def normals(self, parameters: Floats) -> Block:
        """Return the Jacobian of the constraints' values, as a dense or sparse matrix."""
        raise NotImplementedError

    def term_sizes(self, parameters: Floats) -> Floats:
        """Return ``abs(Jacobian) @ abs(parameters)``, the scale of each constraint's rounding."""
        return abs(self.normals(parameters)) @ np.abs(parameters)

    def active_normals(self, parameters: Floats, active: NDArray[np.bool_]) -> Block:
        """Return the Jacobian's rows for the constraints that the mask ``active`` marks."""
        return self.normals(parameters)[active]

    def sensitivity(self, size: int) -> Sensitivity:
        """Return the linear functions of the ``size`` parameters that this limit restricts.

        The result has their matrix, and masks of the rows that have a lower and an upper limit. By
        default the matrix is the constraints' Jacobian at zero.
        """
        matrix = self.normals(np.zeros(size))
        return Sensitivity(matrix, np.isfinite(self.lower), np.isfinite(self.upper))

    def recession(self, parameters: Floats) -> Limit:
        """Return a limit that admits only ``parameters`` plus this limit's recession cone.

        That cone holds the directions that stay feasible however far they are followed. A kind
        that does not know its cone returns itself.
        """
        return self

    def tightened(self, margin: Floats) -> Self:
        """Return the limit with both ends moved inward by ``margin``, or by most of ``upper``."""
        margin = np.minimum(margin, MAX_TIGHTENING * np.abs(self.upper))
        return replace(self, lower=self.lower + margin, upper=self.upper - margin)

    def snap(self, parameters: Floats, noise: float) -> None:
        """Move parameters within ``noise`` of a bound onto it, in place. By default, do nothing."""

    def _with_limits_at(self, values: Floats) -> Self:
        """Return a copy with constraint i's finite lower and upper limits set to ``values[i]``."""
        lower, upper = (np.where(np.isinf(side), side, values) for side in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)


@dataclass(frozen=True)
class Box(Limit):
    """Bounds ``lower <= parameters[entries] <= upper``."""

    entries: NDArray[np.intp]

    def state(self, problem: TakesBounds[Key], name: Key) -> None:
        """Add these bounds to ``problem`` under this name."""
        problem.add_bounds(name, self)

    def measure(self, parameters: Floats) -> Floats:
        """Return the values of the parameters that this box bounds, ``parameters[entries]``."""
        return parameters[self.entries]

    def normals(self, parameters: Floats) -> Block:
        """Return the bounds' Jacobian, a sparse matrix that selects the bounded parameters."""
        return selection(self.entries, len(parameters))

    def term_sizes(self, parameters: Floats) -> Floats:
        """Return the absolute values of the bounded parameters, which scale their rounding."""
        return np.abs(parameters[self.entries])

    def recession(self, parameters: Floats) -> Limit:
        """Return the box with each finite bound moved to the parameter's current value."""
        return self._with_limits_at(self.measure(parameters))

    def claim(self, multipliers: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return the shadow prices of this box's bounds, and zero them in ``multipliers``.

        ``lower`` and ``upper`` are the intersection of all boxes, and ``multipliers`` are its
        Lagrange multipliers, positive at an upper bound. Where several boxes set the same bound,
        the first to be asked gets the whole price.
        """
        own = self.entries
        is_upper = multipliers[own] > 0
        is_tight = np.where(is_upper, self.upper == upper[own], self.lower == lower[own])
        prices, tight = np.zeros(len(own)), np.flatnonzero(is_tight)
        taken, first = np.unique(own[tight], return_index=True)
        prices[tight[first]], multipliers[taken] = np.abs(multipliers[taken]), 0.0
        return prices


def intersect(boxes: Iterable[Box], size: int) -> tuple[Floats, Floats]:
    """Return the tightest lower and upper bounds on each of ``size`` parameters, ±inf if none."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for box in boxes:
        np.maximum.at(lower, box.entries, box.lower)
        np.minimum.at(upper, box.entries, box.upper)
    return lower, upper


def selection(entries: NDArray[np.intp], size: int) -> sparse.csr_array:
    """Return the sparse matrix S for which ``S @ v == v[entries]``, for v of length ``size``."""
    count = len(entries)
    return sparse.csr_array((np.ones(count), entries, np.arange(count + 1)), (count, size))
