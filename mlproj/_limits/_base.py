"""What every kind of limit does, and the kind that all estimators have: bounds.

A limit is stated on a flat vector of a model's *parameters*. An *entry* is a position in it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import ReportRow
from mlproj._rows import Floats


@dataclass(frozen=True)
class Limit:
    """Rows ``lower <= value <= upper``. Each label tells its row apart in the report."""

    labels: list[str]
    lower: Floats
    upper: Floats

    def state(self, problem: Any, name: Any) -> None:
        """Call the method of ``problem`` that takes this kind, such as ``add_bounds``."""
        raise NotImplementedError

    def measure(self, parameters: Floats) -> Floats:
        """Return each row's value."""
        raise NotImplementedError

    def normals(self, parameters: Floats) -> Any:
        """Return each row's gradient, as a dense or sparse matrix."""
        raise NotImplementedError

    def term_sizes(self, parameters: Floats) -> Floats:
        """Return the sizes of the terms in each value, to which its rounding is relative."""
        return abs(self.normals(parameters)) @ np.abs(parameters)

    def holding(self, parameters: Floats, active: NDArray[np.bool_]) -> Any:
        """Return normals of the face on which the ``active`` rows hold the parameters."""
        return self.normals(parameters)[active]

    def reach(self, size: int) -> tuple[Any, NDArray[np.bool_], NDArray[np.bool_]]:
        """Return rows that span the moves it can notice, and which it limits below and above."""
        return self.normals(np.zeros(size)), np.isfinite(self.lower), np.isfinite(self.upper)

    def recession(self, parameters: Floats) -> "Limit":
        """Tighten the limit to allow only the moves from here that could go on for ever."""
        return self

    def snap(self, parameters: Floats, noise: float) -> None:
        """Put parameters exactly on a limit that the engine can meet only to rounding."""

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def declared(self, values: Floats, active: Any, prices: Floats) -> tuple[Any, ...]:
        """Return the labels, values, both limits, activity and prices in the user's own terms."""
        return self.labels, values, self.lower, self.upper, active, prices

    def report(self, name: str, values: Floats, active: Any, prices: Floats) -> Iterator[ReportRow]:
        labels, *columns = self.declared(values, active, prices)
        names = [f"{name}[{label}]" if label else name for label in labels]
        return zip(names, *(column.tolist() for column in columns), strict=True)

    def _through(self, values: Floats) -> Self:
        """Move each finite limit to these values."""
        lower, upper = (np.where(np.isinf(side), side, values) for side in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)


@dataclass(frozen=True)
class Box(Limit):
    """The values are the parameters at ``entries``."""

    entries: NDArray[np.intp]

    def state(self, problem: Any, name: Any) -> None:
        problem.add_bounds(name, self)

    def measure(self, parameters: Floats) -> Floats:
        return parameters[self.entries]

    def normals(self, parameters: Floats) -> Any:
        return selection(self.entries, len(parameters))

    def term_sizes(self, parameters: Floats) -> Floats:
        return np.abs(parameters[self.entries])

    def recession(self, parameters: Floats) -> Limit:
        return self._through(self.measure(parameters))

    def claim(self, pulls: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return this box's prices, given the tightest bounds and each entry's pull against them.

        A pull is positive against an upper bound. The first box that sets the bound takes the pull
        out of ``pulls``.
        """
        own = self.entries
        is_tight = np.where(pulls[own] > 0, self.upper == upper[own], self.lower == lower[own])
        prices, tight = np.zeros(len(own)), np.flatnonzero(is_tight)
        taken, first = np.unique(own[tight], return_index=True)
        prices[tight[first]], pulls[taken] = np.abs(pulls[taken]), 0.0
        return prices


def intersect(boxes: Iterable[Box], size: int) -> tuple[Floats, Floats]:
    """Return the tightest lower and upper bound on each parameter."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for box in boxes:
        np.maximum.at(lower, box.entries, box.lower)
        np.minimum.at(upper, box.entries, box.upper)
    return lower, upper


def selection(entries: NDArray[np.intp], size: int) -> sparse.csr_array:
    """Return the rows of the identity matrix at these entries."""
    count = len(entries)
    return sparse.csr_array((np.ones(count), entries, np.arange(count + 1)), (count, size))
