"""The feasible region of one block of the M-step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from mlproj._limits import BlockLimit, Box, CurvedLimit, Ordering, Spread, intersect
from mlproj._tolerances import ROUNDING
from mlproj.mixture.model._parts import RULED_OUT
from mlproj.mixture.mstep._coordinates import BlockScaling
from mlproj.mixture.mstep._linear_constraints import MODEL, SIMPLEX, LinearConstraints

# Up to this many variables, a sparse matrix costs more to build than a dense one does to factor.
_MAX_DENSE_VARIABLES = 64


@dataclass(frozen=True)
class Curve:
    """A smooth convex constraint ``excess(point) <= 0``, in the engine's coordinates.

    It depends on the coordinates ``at``, through the offsets ``shift + unit * point[at]``.
    """

    limit: CurvedLimit
    at: np.ndarray
    shift: np.ndarray
    unit: np.ndarray

    def offsets(self, point: np.ndarray) -> np.ndarray:
        """Return the point's constrained variables, unscaled and less the limit's centre."""
        return self.shift + self.unit * point[self.at]

    def excess(self, point: np.ndarray) -> float:
        """Return the constraint function, which is positive where the point is infeasible."""
        return self.limit.excess(self.offsets(point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of the constraint function in all of the point's coordinates."""
        slopes = self.limit.gradient(self.offsets(point)) * self.unit
        return np.bincount(self.at, slopes, len(point))

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """Return a diagonal that equals the constraint's Hessian along its boundary."""
        diagonal = self.limit.curvature(self.offsets(point)) * self.unit**2
        return np.bincount(self.at, diagonal, len(point))

    def violation(self, point: np.ndarray) -> float:
        """Return the point's distance from the feasible side, to first order. It is 0 inside."""
        if (excess := self.excess(point)) <= 0:
            return 0.0
        return excess / max(float(np.linalg.norm(self.gradient(point))), ROUNDING)


class Band(NamedTuple):
    """A `Spread`: the sums ``point[at].sum(axis=1)`` lie in an interval of this width."""

    at: np.ndarray
    width: float


class Chain(NamedTuple):
    """An `Ordering`: ``np.diff(point[at]) >= gaps``."""

    at: np.ndarray
    gaps: np.ndarray


class StatedLimits:
    """Numbered limits, sorted by kind into dicts. Each limit's `state` files it in its own."""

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
    """The feasible set of one block, as bounds, `linear` constraints and nonlinear `curves`.

    A *point* has a scaled coordinate for each of `variables`, which are those under some limit.
    `least` and `most` bound those variables' values, and `lower` and `upper` bound the point. The
    engine gets one more variable t for each `Spread`, with ``t <= each sum <= t + width``. Limits
    are numbered by their position in `named`.
    """

    def __init__(
        self, limits: Mapping[str, Sequence[BlockLimit]], coordinates: BlockScaling
    ) -> None:
        self.coordinates = coordinates
        self.named = [(name, limit) for name, own in limits.items() for limit in own]
        self.has_limits, self.has_model_equalities = (
            bool(self.named),
            coordinates.equalities is not None,
        )
        converted = (coordinates.convert(limit) for _, limit in self.named)
        finite = {number: limit for number, limit in enumerate(converted) if limit.is_finite}
        stated = StatedLimits(finite.items())
        self.boxes, self.linear_limits = stated.boxes, stated.orderings | stated.spreads
        for number, box in self.boxes.items() if coordinates.may_be_zero else ():
            self.boxes[number] = replace(box, upper=np.where(box.upper == 0, RULED_OUT, box.upper))
        least, most = intersect(self.boxes.values(), len(coordinates.origin))
        limited = (least > -np.inf) | (most < np.inf)
        for number in finite.keys() - self.boxes.keys():
            limited[finite[number].entries] = True
        if finite and self.has_model_equalities:
            limited[:] = True
        if coordinates.simplexes is not None:
            limited = np.isin(coordinates.simplexes, coordinates.simplexes[limited])
        self.variables, position = np.flatnonzero(limited), np.cumsum(limited) - 1
        self.is_small = len(self.variables) <= _MAX_DENSE_VARIABLES
        self.unit, self._origin = coordinates.unit[limited], coordinates.origin[limited]

        self.least, self.most = least[limited], most[limited]
        if coordinates.least is not None:
            self.least = np.maximum(self.least, np.clip(self.most, 0, coordinates.least))
        for at in self.simplexes if coordinates.may_be_zero else ():
            # Lower bounds that add up to one leave nothing for the other levels.
            is_full = self.least[at].sum(axis=1, keepdims=True) >= 1 - ROUNDING
            others = at[is_full & (least[limited][at] <= 0)]
            self.least[others] = self.most[others] = RULED_OUT
        self.lower = (self.least - self._origin) / self.unit
        self.upper = (self.most - self._origin) / self.unit

        self.linear = LinearConstraints()
        # The closed forms read the linear constraints in these two forms.
        self.bands: list[Band] = []
        self.chains: list[Chain] = []
        self.curves: dict[int, Curve] = {}
        for number, ordering in stated.orderings.items():
            self._add_ordering(number, position[ordering.entries], ordering.lower)
        for number, spread in stated.spreads.items():
            self._add_spread(number, position[spread.entries], spread.upper.item())
        for number, limit in stated.curved.items():
            at = position[limit.entries]
            self.curves[number] = Curve(limit, at, self._origin[at] - limit.centre, self.unit[at])
        if finite:
            self._add_model_equalities()

    @cached_property
    def simplexes(self) -> list[np.ndarray]:
        """The sets of coordinates that sum to one, as the rows of a matrix for each size."""
        if self.coordinates.simplexes is None:
            return []
        numbers = self.coordinates.simplexes[self.variables]
        _, firsts, sizes = np.unique(numbers, return_index=True, return_counts=True)
        return [firsts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]

    @cached_property
    def polyhedron(self) -> tuple[Bounds, list[LinearConstraint]]:
        """The bounds and linear constraints as the engine takes them, with auxiliary variables."""
        free, linear = np.full(len(self.bands), np.inf), []
        if len(self.linear):
            matrix = self.linear.matrix(len(self.variables) + len(free), self.is_small)
            linear.append(LinearConstraint(matrix, self.linear.lower, self.linear.upper))
        return Bounds(np.append(self.lower, -free), np.append(self.upper, free)), linear

    def _add_ordering(self, number: int, at: np.ndarray, margins: np.ndarray) -> None:
        """Add limit ``number``: ``np.diff(values[at]) >= margins``, for the unscaled variables."""
        pairs, rises = np.column_stack([at[:-1], at[1:]]), margins - np.diff(self._origin[at])
        self.linear.add(pairs, self.unit[pairs] * [-1, 1], rises, np.inf, number)
        self.chains.append(Chain(at, rises / self.unit[at[1:]]))

    def _add_spread(self, number: int, at: np.ndarray, width: float) -> None:
        """Add limit ``number``: the sums of the variables at each ``at[i]`` span at most ``width``.

        It is stated as ``t <= sum <= t + width``, for a new auxiliary variable t.
        """
        bases = np.full(len(at), len(self.variables) + len(self.bands))
        weights = np.column_stack([self.unit[at], -np.ones(len(at))])
        shifts = self._origin[at].sum(axis=1)
        self.linear.add(np.column_stack([at, bases]), weights, -shifts, width - shifts, number)
        self.bands.append(Band(at, width))

    def _add_model_equalities(self) -> None:
        """Add the model's own equalities: sums of one, or equal volumes or shapes."""
        for at in self.simplexes:
            totals = 1 - self._origin[at].sum(axis=1)
            self.linear.add(at, self.unit[at], totals, totals, SIMPLEX)
        if self.coordinates.equalities is not None:
            at, coefficients = self.coordinates.equalities
            levels = -self._origin[at] @ coefficients
            self.linear.add(at, self.unit[at] * coefficients, levels, levels, MODEL)

    def to_point(self, values: np.ndarray) -> np.ndarray:
        """Return the scaled vector of the variables under a limit, given the values of all."""
        return (values.ravel()[self.variables] - self._origin) / self.unit

    def to_values(self, point: np.ndarray) -> np.ndarray:
        """Unscale a point to the values of the variables under a limit, exact at their bounds."""
        values = np.clip(self._origin + self.unit * point, self.least, self.most)
        values = np.where(point >= self.upper, self.most, values)
        return np.where(point <= self.lower, self.least, values)

    def with_band_variables(self, point: np.ndarray) -> np.ndarray:
        """Append an auxiliary variable t to the point for each limit on the range of some sums.

        Each t is chosen to centre those sums in ``[t, t + width]``.
        """
        if not self.bands:
            return point
        values = self._origin + self.unit * point
        bands = [(values[at].sum(axis=1), width) for at, width in self.bands]
        bases = [(sums.min() + sums.max() - width) / 2 for sums, width in bands]
        return np.concatenate([point, bases])

    def guess_point(self) -> np.ndarray:
        """Return a point within the bounds, and inside the nonlinear constraints if it can."""
        point = np.zeros(len(self.variables))
        for curve in sorted(self.curves.values(), key=lambda x: -x.limit.upper.item()):
            point[curve.at] = (curve.limit.inside - curve.shift) / curve.unit
        return np.clip(point, self.lower, self.upper)

    def linear_violations(self, point: np.ndarray) -> np.ndarray:
        """Return by how much a point violates each linear constraint but the covariance model's."""
        return (
            self.linear.violations(self.with_band_variables(point))
            if len(self.linear)
            else np.empty(0)
        )

    def contains(self, point: np.ndarray) -> bool:
        """Tell whether a scaled point meets the bounds and curves exactly.

        Linear constraints may be off by rounding. The covariance model's equalities are not
        checked.
        """
        return bool(
            np.all((self.lower <= point) & (point <= self.upper))
            and not self.linear_violations(point).any()
            and all(curve.excess(point) <= 0 for curve in self.curves.values())
        )

    def contains_values(self, values: np.ndarray) -> bool:
        """Tell whether these unscaled values of the block's variables meet all the limits."""
        return not self.variables.size or self.contains(self.to_point(values))
