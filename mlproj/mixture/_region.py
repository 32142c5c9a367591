"""The feasible region of one block of the M-step, stated in the engine's form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from mlproj.constraints._mixture_limits import Bound, CurvedLimit, Limit, LinearLimit, Spread
from mlproj.optimize import minimize

# A weight of zero has no logarithm.
MIN_WEIGHT = 1e-12
_ROUNDING = 8 * np.finfo(float).eps
# The report calls a limit active within this distance, in the units the engine works in.
_ACTIVE_DISTANCE = 1e-7

ReportRow = tuple[str, float, float, float, bool, float]


class Objective(Protocol):
    """A convex function of a region's points, in units of the mean log-likelihood."""

    def value(self, point: np.ndarray) -> float: ...
    def gradient(self, point: np.ndarray) -> np.ndarray: ...
    def hessian(self, point: np.ndarray) -> np.ndarray: ...


class _Flat:
    """The objective of a search for any feasible point."""

    def value(self, point: np.ndarray) -> float:
        return 0.0

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return np.zeros(len(point))

    def hessian(self, point: np.ndarray) -> np.ndarray:
        return np.zeros((len(point), len(point)))


@dataclass(frozen=True)
class Coordinates:
    """A block's values are ``origin + unit * point``; the engine sees only the points.

    ``equalities`` are rows that the model itself holds at zero. They bind only the engine: every
    other source of points meets them by construction.
    """

    origin: np.ndarray
    unit: np.ndarray
    logarithmic: bool = False
    on_simplex: bool = False
    equalities: np.ndarray | None = None

    def span(self, limit: Limit) -> tuple[float, float]:
        """Return a limit's ends in the units of the block's values."""
        if not self.logarithmic:
            return limit.lower, limit.upper
        return np.log(limit.lower) if limit.lower > 0 else -np.inf, np.log(limit.upper)


class Region:
    """The limits on one block.

    A point has a coordinate for each variable in `variables`, which are those under some limit.
    The engine gets one more for each `Spread`: a floor, with all its sums in a band above.
    """

    def __init__(self, limits: Mapping[str, Sequence[Limit]], coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._named = [(name, limit) for name, rows in limits.items() for limit in rows]
        self.has_limits = bool(self._named)
        binding = [
            (row, limit)
            for row, (_, limit) in enumerate(self._named)
            if np.isfinite(coordinates.span(limit)).any()
        ]
        self.has_model_rows = coordinates.equalities is not None and len(coordinates.equalities) > 0
        coupled = coordinates.on_simplex or self.has_model_rows
        limited = np.full(len(coordinates.origin), coupled and bool(binding))
        for _, limit in binding:
            limited[limit.variables] = True
        self.variables = np.flatnonzero(limited)
        self.unit = coordinates.unit[self.variables]
        self._origin = coordinates.origin[self.variables]
        self._position = np.cumsum(limited) - 1

        self._bounds = {row: x for row, x in binding if isinstance(x, Bound)}
        self._curved = {row: x for row, x in binding if isinstance(x, CurvedLimit)}
        # Each spread as the positions of its variables, a sum to a row, and the width of its band.
        self.bands: list[tuple[np.ndarray, float]] = []
        self._size = len(self.variables) + sum(isinstance(x, Spread) for _, x in binding)
        self._intersect_bounds()
        self._stack_linear_rows(binding)

    def _intersect_bounds(self) -> None:
        self._least = np.full(len(self.variables), -np.inf)
        self._most = np.full(len(self.variables), np.inf)
        for bound in self._bounds.values():
            (at,) = self._position[bound.variables]
            lower, upper = self._coordinates.span(bound)
            self._least[at] = max(self._least[at], lower)
            self._most[at] = min(self._most[at], upper)
        if self._coordinates.on_simplex:
            self._least = np.maximum(self._least, np.minimum(MIN_WEIGHT, self._most))
        self.lower = (self._least - self._origin) / self.unit
        self.upper = (self._most - self._origin) / self.unit

    def _stack_linear_rows(self, limits: Sequence[tuple[int, Limit]]) -> None:
        """Write ``lower <= matrix @ point <= upper``, noting each row's owner and its divisor."""
        rows: list[tuple[np.ndarray, float, float, int]] = []

        def add(at: np.ndarray, weights: np.ndarray, low: float, high: float, owner: int) -> None:
            row = np.zeros(self._size)
            np.add.at(row, at, weights)
            rows.append((row, low, high, owner))

        for owner, limit in limits:
            positions = self._position[limit.variables]
            lower, upper = self._coordinates.span(limit)
            if isinstance(limit, LinearLimit):
                shift = limit.measure(self._origin[positions])
                weights = limit.coefficients * self.unit[positions]
                add(positions, weights, lower - shift, upper - shift, owner)
            elif isinstance(limit, Spread):
                floor = len(self.variables) + len(self.bands)
                self.bands.append((positions, upper))
                for at in positions:
                    weights, shift = np.append(self.unit[at], -1), self._origin[at].sum()
                    add(np.append(at, floor), weights, -shift, upper - shift, owner)
        if self._coordinates.on_simplex and limits:
            total = 1 - self._origin.sum()
            add(np.arange(len(self.variables)), self.unit, total, total, -1)
        self._n_own_rows = len(rows)
        if self._coordinates.equalities is not None and limits:
            for row in self._coordinates.equalities:
                level = -row @ self._origin
                add(np.arange(len(row)), row * self.unit, level, level, -1)

        matrix = np.reshape([row[0] for row in rows], (len(rows), self._size))
        self._divisors = np.abs(matrix).max(axis=1, initial=0)
        self._matrix = matrix / self._divisors[:, None]
        self._row_lower = np.array([row[1] for row in rows]) / self._divisors
        self._row_upper = np.array([row[2] for row in rows]) / self._divisors
        self._owners = np.array([row[3] for row in rows], dtype=int)

    def to_point(self, values: np.ndarray) -> np.ndarray:
        """Return the point for the values of all the block's variables."""
        return (values.ravel()[self.variables] - self._origin) / self.unit

    def to_values(self, point: np.ndarray) -> np.ndarray:
        """Return the values of `variables`, exactly at any bound that the point is at."""
        values = np.clip(self._origin + self.unit * point, self._least, self._most)
        values = np.where(point >= self.upper, self._most, values)
        return np.where(point <= self.lower, self._least, values)

    def _lift(self, point: np.ndarray) -> np.ndarray:
        """Append the floors that centre each spread's sums in their band."""
        values = self._origin + self.unit * point
        bands = [(values[at].sum(axis=1), width) for at, width in self.bands]
        floors = [(sums.min() + sums.max() - width) / 2 for sums, width in bands]
        return np.concatenate([point, floors])

    def _offsets(self, limit: CurvedLimit, point: np.ndarray) -> np.ndarray:
        at = self._position[limit.variables]
        return (self._origin[at] - limit.centre) + self.unit[at] * point[at]

    def _excesses(self, point: np.ndarray) -> np.ndarray:
        return np.array([x.excess(self._offsets(x, point)) for x in self._curved.values()])

    def _jacobian(self, point: np.ndarray) -> np.ndarray:
        jacobian = np.zeros((len(self._curved), self._size))
        for row, limit in zip(jacobian, self._curved.values(), strict=True):
            at = self._position[limit.variables]
            np.add.at(row, at, limit.gradient(self._offsets(limit, point)) * self.unit[at])
        return jacobian

    def _curvature(self, point: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        total = np.zeros((self._size, self._size))
        for multiplier, limit in zip(multipliers, self._curved.values(), strict=True):
            at = self._position[limit.variables]
            hessian = limit.hessian(self._offsets(limit, point))
            np.add.at(total, np.ix_(at, at), multiplier * hessian * np.outer(*[self.unit[at]] * 2))
        return total

    def violations(self, point: np.ndarray) -> np.ndarray:
        """Return roughly how far a point is outside each row, beyond the rounding of a sum."""
        lifted = self._lift(point)
        sums = self._matrix @ lifted
        noise = _ROUNDING * (np.abs(self._matrix) @ np.abs(lifted))
        parts = [
            np.maximum(self.lower - point, point - self.upper),
            (np.maximum(self._row_lower - sums, sums - self._row_upper) - noise)[
                : self._n_own_rows
            ],
        ]
        if self._curved:
            lengths = np.linalg.norm(self._jacobian(point), axis=1)
            parts.append(self._excesses(point) / np.maximum(lengths, _ROUNDING))
        return np.maximum(np.concatenate(parts), 0)

    def contains(self, point: np.ndarray) -> bool:
        return not self.violations(point).any()

    def admits(self, values: np.ndarray) -> bool:
        """Tell whether the values of all the block's variables meet the limits."""
        return not self.variables.size or self.contains(self.to_point(values))

    def find_point(self, near: np.ndarray) -> OptimizeResult:
        """Search for any point of the region."""
        return self.minimize(_Flat(), near)

    def minimize(
        self, objective: Objective, start: np.ndarray, method: str = "rosen"
    ) -> OptimizeResult:
        """Run the engine. The first ``len(variables)`` entries of its answer are the point."""
        size, floors = len(self.variables), np.zeros(len(self.bands))

        def hessian(lifted: np.ndarray) -> np.ndarray:
            padded = np.zeros((self._size, self._size))
            padded[:size, :size] = objective.hessian(lifted[:size])
            return padded

        constraints: list[LinearConstraint | NonlinearConstraint] = []
        if len(self._matrix):
            constraints.append(LinearConstraint(self._matrix, self._row_lower, self._row_upper))
        if self._curved:
            constraints.append(
                NonlinearConstraint(
                    self._excesses, -np.inf, 0, jac=self._jacobian, hess=self._curvature
                )
            )
        return minimize(
            # The engine's tolerance is relative, and the likelihood's natural scale is one nat.
            lambda lifted: 1 + objective.value(lifted[:size]),
            self._lift(start),
            jac=lambda lifted: np.append(objective.gradient(lifted[:size]), floors),
            hess=hessian,
            bounds=Bounds(
                np.append(self.lower, floors - np.inf), np.append(self.upper, floors + np.inf)
            ),
            constraints=constraints,
            method=method,
        )

    def held_directions(self) -> np.ndarray:
        """Return a row for each combination of all the block's variables that is held fixed."""
        size = len(self.variables)
        fixed = self.lower == self.upper
        if self._coordinates.on_simplex:
            # Limits that add up to one leave the weights no freedom either.
            fixed |= self._least.sum() >= 1 - _ROUNDING or self._most.sum() <= 1 + _ROUNDING
        rows = np.vstack([np.eye(size, self._size)[fixed], self._matrix[self._equalities]])
        if self.bands and len(rows):
            # Only the combinations of rows in which the floors cancel hold anything.
            rows = null_space(rows[:, size:].T).T @ rows
        held = np.zeros((len(rows), len(self._position)))
        held[:, self.variables] = rows[:, :size]
        if self._coordinates.on_simplex:
            held = np.vstack([held, np.ones(len(self._position))])
        return held

    @property
    def _equalities(self) -> np.ndarray:
        return self._row_lower == self._row_upper

    def report(
        self, values: np.ndarray, result: OptimizeResult | None
    ) -> Iterator[tuple[str, ReportRow]]:
        """Yield each limit's constraint name and report row. No result means no limit binds."""
        coordinates = self._coordinates
        prices = np.zeros(len(self._named)) if result is None else self._prices(result)
        for (name, limit), price in zip(self._named, prices, strict=True):
            value = limit.measure(values.ravel()[limit.variables])
            gaps = np.abs(np.subtract(coordinates.span(limit), value))
            unit = coordinates.unit[limit.variables].min()
            active = bool(gaps.min() <= _ACTIVE_DISTANCE * unit + _ROUNDING * abs(value))
            if coordinates.logarithmic:
                value = np.exp(value)
                price /= value
            active = bool(active or price > 0)
            yield name, (limit.describe(name), value, limit.lower, limit.upper, active, price)

    def _prices(self, result: OptimizeResult) -> np.ndarray:
        """Return the fall in the objective per unit of relaxing each limit's measure."""
        prices = np.zeros(len(self._named))
        pulls = result.bound_multipliers[: len(self.variables)] / self.unit
        for row, bound in self._bounds.items():
            (at,) = self._position[bound.variables]
            lower, upper = self._coordinates.span(bound)
            # Of several bounds on one variable, the first of the tightest takes the price.
            if upper == self._most[at] if pulls[at] > 0 else lower == self._least[at]:
                prices[row], pulls[at] = abs(pulls[at]), 0
        if len(self._matrix):
            pulls = result.multipliers[0] / self._divisors
            for row in np.unique(self._owners[self._owners >= 0]):
                own = pulls[self._owners == row]
                # A band is pressed equally at both ends, and widening it relaxes one of them.
                prices[row] = max(own[own > 0].sum(), -own[own < 0].sum())
        if self._curved:
            slopes = [limit.slope for limit in self._curved.values()]
            prices[list(self._curved)] = np.abs(result.multipliers[-1]) * slopes
        return prices + 0.0
