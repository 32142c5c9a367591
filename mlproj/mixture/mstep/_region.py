"""The feasible region of one block of the M-step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlproj._limits import BlockLimit, Box, CurvedLimit, Ordering, Spread, intersect
from mlproj._tolerances import ROUNDING
from mlproj.mixture.mstep._coordinates import BlockScaling
from mlproj.mixture.mstep._linear_rows import MODEL, SIMPLEX, LinearRows

# A weight of zero has no logarithm.
MIN_WEIGHT = 1e-12
# Up to this many variables, a sparse matrix costs more to build than a dense one does to factor.
_SMALL = 64


@dataclass(frozen=True)
class Curve:
    """A curved limit on the coordinates ``at``, whose offsets are ``shift + unit * point[at]``."""

    limit: CurvedLimit
    at: np.ndarray
    shift: np.ndarray
    unit: np.ndarray

    def offsets(self, point: np.ndarray) -> np.ndarray:
        return self.shift + self.unit * point[self.at]

    def excess(self, point: np.ndarray) -> float:
        return self.limit.excess(self.offsets(point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        slopes = self.limit.gradient(self.offsets(point)) * self.unit
        return np.bincount(self.at, slopes, len(point))

    def curvature(self, point: np.ndarray) -> np.ndarray:
        bends = self.limit.curvature(self.offsets(point)) * self.unit**2
        return np.bincount(self.at, bends, len(point))

    def violation(self, point: np.ndarray) -> float:
        if (excess := self.excess(point)) <= 0:
            return 0.0
        return excess / max(float(np.linalg.norm(self.gradient(point))), ROUNDING)


class StatedLimits:
    """Takes the statements of numbered limits, and keeps each under its kind and its number."""

    def __init__(self, limits: Iterable[tuple[int, BlockLimit]]) -> None:
        self.boxes: dict[int, Box] = {}
        self.orderings: dict[int, Ordering] = {}
        self.spreads: dict[int, Spread] = {}
        self.curved: dict[int, CurvedLimit] = {}
        self.add_bounds, self.add_ordering = self.boxes.__setitem__, self.orderings.__setitem__
        self.add_spread, self.add_curved = self.spreads.__setitem__, self.curved.__setitem__
        for number, limit in limits:
            limit.state(self, number)


class Region:
    """The limits on one block, which are numbered as in `named`, as bounds, rows and curves.

    A point has a coordinate for each variable in `variables`, which are those under some limit.
    The engine gets one more for each `Spread`: a floor t, with ``t <= each sum <= t + width``.
    `least` and `most` bound the variables' values, and `lower` and `upper` the point.
    """

    def __init__(
        self, limits: Mapping[str, Sequence[BlockLimit]], coordinates: BlockScaling
    ) -> None:
        self.coordinates = coordinates
        self.named = [(name, limit) for name, own in limits.items() for limit in own]
        self.has_limits, self.has_model_rows = bool(self.named), coordinates.equalities is not None
        converted = (coordinates.convert(limit) for _, limit in self.named)
        finite = {number: limit for number, limit in enumerate(converted) if limit.is_finite}
        stated = StatedLimits(finite.items())
        self.boxes, self.linear = stated.boxes, stated.orderings | stated.spreads
        least, most = intersect(self.boxes.values(), len(coordinates.origin))
        limited = (least > -np.inf) | (most < np.inf)
        for number in finite.keys() - self.boxes.keys():
            limited[finite[number].entries] = True
        if finite and (coordinates.on_simplex or self.has_model_rows):
            limited[:] = True
        self.variables, position = np.flatnonzero(limited), np.cumsum(limited) - 1
        self.is_small = len(self.variables) <= _SMALL
        self.unit, self._origin = coordinates.unit[limited], coordinates.origin[limited]

        self.least, self.most = least[limited], most[limited]
        if coordinates.on_simplex:
            self.least = np.maximum(self.least, np.minimum(MIN_WEIGHT, self.most))
        self.lower = (self.least - self._origin) / self.unit
        self.upper = (self.most - self._origin) / self.unit

        self.rows = LinearRows()
        # Each spread as the positions of its variables, a sum to a row, and the width of its band.
        self.bands: list[tuple[np.ndarray, float]] = []
        # Each run of positions that must rise, and the least rise from one to the next.
        self.chains: list[tuple[np.ndarray, np.ndarray]] = []
        self.curves: dict[int, Curve] = {}
        for number, ordering in stated.orderings.items():
            self._add_chain(number, position[ordering.entries], ordering.lower)
        for number, spread in stated.spreads.items():
            self._add_band(number, position[spread.entries], spread.upper.item())
        for number, limit in stated.curved.items():
            at = position[limit.entries]
            self.curves[number] = Curve(limit, at, self._origin[at] - limit.centre, self.unit[at])
        if finite:
            self._add_implied_rows()

    def _add_chain(self, number: int, at: np.ndarray, margins: np.ndarray) -> None:
        pairs, rises = np.column_stack([at[:-1], at[1:]]), margins - np.diff(self._origin[at])
        self.rows.add(pairs, self.unit[pairs] * [-1, 1], rises, np.inf, number)
        self.chains.append((at, rises / self.unit[at[1:]]))

    def _add_band(self, number: int, at: np.ndarray, width: float) -> None:
        floors = np.full(len(at), len(self.variables) + len(self.bands))
        weights = np.column_stack([self.unit[at], -np.ones(len(at))])
        shifts = self._origin[at].sum(axis=1)
        self.rows.add(np.column_stack([at, floors]), weights, -shifts, width - shifts, number)
        self.bands.append((at, width))

    def _add_implied_rows(self) -> None:
        if self.coordinates.on_simplex:
            total = 1 - self._origin.sum()
            self.rows.add(self.variables[None], self.unit, total, total, SIMPLEX)
        if self.coordinates.equalities is not None:
            at, coefficients = self.coordinates.equalities
            levels = -self._origin[at] @ coefficients
            self.rows.add(at, self.unit[at] * coefficients, levels, levels, MODEL)

    def to_point(self, values: np.ndarray) -> np.ndarray:
        """Return the point for the values of all the block's variables."""
        return (values.ravel()[self.variables] - self._origin) / self.unit

    def to_values(self, point: np.ndarray) -> np.ndarray:
        """Return the values of `variables`, exactly at any bound that the point is at."""
        values = np.clip(self._origin + self.unit * point, self.least, self.most)
        values = np.where(point >= self.upper, self.most, values)
        return np.where(point <= self.lower, self.least, values)

    def lift(self, point: np.ndarray) -> np.ndarray:
        """Append the floors that centre each spread's sums in their band."""
        if not self.bands:
            return point
        values = self._origin + self.unit * point
        bands = [(values[at].sum(axis=1), width) for at, width in self.bands]
        floors = [(sums.min() + sums.max() - width) / 2 for sums, width in bands]
        return np.concatenate([point, floors])

    def guess_point(self) -> np.ndarray:
        """Return a point that meets the bounds, and the curved limits if they leave it room."""
        point = np.zeros(len(self.variables))
        for curve in sorted(self.curves.values(), key=lambda x: -x.limit.upper.item()):
            point[curve.at] = (curve.limit.inside - curve.shift) / curve.unit
        return np.clip(point, self.lower, self.upper)

    def row_violations(self, point: np.ndarray) -> np.ndarray:
        return self.rows.violations(self.lift(point)) if len(self.rows) else np.empty(0)

    def contains(self, point: np.ndarray) -> bool:
        return bool(
            np.all((self.lower <= point) & (point <= self.upper))
            and not self.row_violations(point).any()
            and all(curve.excess(point) <= 0 for curve in self.curves.values())
        )

    def admits(self, values: np.ndarray) -> bool:
        """Tell whether the values of all the block's variables meet the limits."""
        return not self.variables.size or self.contains(self.to_point(values))
