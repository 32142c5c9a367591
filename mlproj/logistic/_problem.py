"""State a penalised, constrained logistic fit as a problem for the engine."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj.constraints._classifier import (
    BoxLimits,
    ConvexLimit,
    Floats,
    Limits,
    LinearLimits,
    LossLimits,
)
from mlproj.logistic._loss import MeanLosses
from mlproj.optimize import OptimizeResult, minimize

# A limit without a price still counts as active when its value is this close, relatively.
_TOUCHING = 1e-9


def loss_members(limits: Mapping[str, Limits], n_rows: int) -> NDArray[np.bool_]:
    """Stack the rows of members of all loss limits, in the order that Problem expects."""
    stacks = [limit.members for limit in limits.values() if isinstance(limit, LossLimits)]
    return np.vstack([np.empty((0, n_rows), dtype=bool), *stacks])


class Problem:
    """Minimise the first of ``losses`` plus ``sum(ridge * coef**2) / 2`` within ``limits``.

    The engine gets all boxes as one set of bounds, each linear or convex limit as a constraint of
    its own, and all loss limits as one last constraint, so that they share their passes.
    """

    def __init__(
        self,
        losses: MeanLosses,
        ridge: Floats | float,
        limits: Mapping[str, Limits],
        method: str = "rosen",
    ) -> None:
        self.losses, self.limits, self.method = losses, limits, method
        self.coordinates = losses.coordinates
        self.ridge = np.broadcast_to(ridge, self.coordinates.scale.shape)
        self._n_losses = len(losses.rows.members)
        self._lower = np.full(self.coordinates.size, -np.inf)
        self._upper = np.full(self.coordinates.size, np.inf)
        self._constraints: list[Any] = []
        self._positions: dict[str, int] = {}
        self._loss_rows: dict[str, slice] = {}
        loss_caps: list[float] = []
        for name, limit in limits.items():
            if isinstance(limit, BoxLimits):
                scale = self.coordinates.scale[limit.columns]
                np.maximum.at(self._lower, limit.columns, limit.lower * scale)
                np.minimum.at(self._upper, limit.columns, limit.upper * scale)
            elif isinstance(limit, LossLimits):
                self._loss_rows[name] = slice(len(loss_caps), len(loss_caps) + len(limit.upper))
                loss_caps.extend(limit.upper)
            elif np.isfinite([limit.lower, limit.upper]).any():
                self._positions[name] = len(self._constraints)
                self._constraints.append(self._coefficient_constraint(limit))
        if loss_caps:
            self._constraints.append(self._loss_constraint(np.array(loss_caps)))

    def _coefficient_constraint(self, limit: Limits) -> Any:
        coordinates = self.coordinates
        if isinstance(limit, LinearLimits):
            return LinearConstraint(coordinates.gradient(limit.matrix), limit.lower, limit.upper)
        assert isinstance(limit, ConvexLimit)
        return NonlinearConstraint(
            lambda x: np.array([limit.value(coordinates.coef(x))]),
            -np.inf,
            limit.upper,
            jac=lambda x: coordinates.gradient(limit.gradient(coordinates.coef(x)))[np.newaxis],
            hess=lambda x, v: v[0] * coordinates.hessian(limit.hessian(coordinates.coef(x))),
        )

    def _loss_constraint(self, caps: Floats) -> NonlinearConstraint:
        losses = self.losses
        return NonlinearConstraint(
            lambda x: losses.evaluate(x)[0][1:],
            -np.inf,
            caps,
            jac=lambda x: losses.evaluate(x)[1][1:],
            hess=lambda x, v: losses.hessian(x, np.append(0.0, v)),
        )

    def objective(self, x: Floats) -> tuple[float, Floats]:
        values, gradients = self.losses.evaluate(x)
        coef = self.coordinates.coef(x)
        pull = self.ridge * coef
        return values[0] + pull @ coef / 2, gradients[0] + self.coordinates.gradient(pull)

    def hessian(self, x: Floats) -> Floats:
        loss = self.losses.hessian(x, np.append(1.0, np.zeros(self._n_losses)))
        return loss + self.coordinates.hessian(np.diag(self.ridge))

    def lagrangian_hessian(self, result: OptimizeResult) -> Floats:
        return self.hessian(result.x) + sum(
            constraint.hess(result.x, multipliers)
            for constraint, multipliers in zip(self._constraints, result.multipliers, strict=True)
            if isinstance(constraint, NonlinearConstraint)
        )

    def null_model(self) -> Floats:
        """Return the best variables with all coefficients at zero."""
        rows, x = self.losses.rows, np.zeros(self.coordinates.size)
        negative, positive = np.bincount(rows.positive, weights=rows.weight, minlength=2)
        if self.coordinates.has_intercept and negative and positive:
            x[-1] = np.log(positive) - np.log(negative)
        return x

    def solve(
        self, start: Floats, tol: float, max_iter: int, metric: Floats | None = None
    ) -> OptimizeResult:
        """Run the engine with exact Hessians or, given a first ``metric``, with BFGS updates."""
        options: dict[str, Any] = {"maxiter": max_iter}
        if metric is not None:
            options["initial_hessian"] = metric
        return minimize(
            self.objective,
            start,
            jac=True,
            hess=self.hessian if metric is None else None,
            bounds=Bounds(self._lower, self._upper),
            constraints=self._constraints,
            method=self.method,
            tol=tol,
            options=options,
        )

    def report(
        self, result: OptimizeResult
    ) -> Iterator[tuple[str, float, float, float, bool, float]]:
        """Yield (constraint, value, lower, upper, active, shadow price) in the user's units."""
        unclaimed = result.bound_multipliers.copy()
        for name, limit in self.limits.items():
            values, sizes, multipliers = self._measure(name, result, unclaimed)
            slack = np.minimum(values - limit.lower, limit.upper - values)
            active = (multipliers != 0) | (slack <= _TOUCHING * sizes)
            labels = [f"{name}[{label}]" if label else name for label in limit.labels]
            yield from zip(
                labels, values, limit.lower, limit.upper, active, np.abs(multipliers), strict=True
            )

    def _measure(
        self, name: str, result: OptimizeResult, unclaimed: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return a limit's values, the sizes of the terms in them, and its multipliers."""
        limit, coef = self.limits[name], self.coordinates.coef(result.x)
        if isinstance(limit, BoxLimits):
            values, pressure = coef[limit.columns], unclaimed[limit.columns]
            # A bound's price goes to the first box that sets it.
            own = np.where(pressure > 0, limit.upper, limit.lower)
            binding = np.where(unclaimed > 0, self._upper, self._lower)[limit.columns]
            holds = own * self.coordinates.scale[limit.columns] == binding
            unclaimed[limit.columns[holds]] = 0.0
            return values, np.abs(values), pressure * holds * self.coordinates.scale[limit.columns]
        if isinstance(limit, LossLimits):
            rows = self._loss_rows[name]
            values = self.losses.evaluate(result.x)[0][1:][rows]
            return values, values, result.multipliers[-1][rows]
        multipliers = np.zeros(len(limit.labels))
        if name in self._positions:
            multipliers = result.multipliers[self._positions[name]]
        if isinstance(limit, LinearLimits):
            return limit.matrix @ coef, np.abs(limit.matrix) @ np.abs(coef), multipliers
        assert isinstance(limit, ConvexLimit)
        values = np.array([limit.reported(coef)])
        return values, np.abs(values), multipliers
