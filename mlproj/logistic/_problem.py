"""State a penalised, constrained logistic fit as a problem for the engine."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj.constraints._classifier import (
    AbsoluteLimit,
    BoxLimits,
    ConvexLimits,
    Floats,
    InterceptLimits,
    Limits,
    LinearLimits,
    LossLimits,
)
from mlproj.logistic._loss import MeanLosses
from mlproj.logistic._pieces import Pieces
from mlproj.logistic._shifts import unlimited_columns
from mlproj.optimize import OptimizeResult, minimize
from mlproj.optimize._operators import Hessian, Operator
from mlproj.optimize._settings import MANY_VARIABLES, dense

# Beyond this many parameters, a matrix does not pay on data that is sparse or has fewer rows.
_FEW_PARAMETERS = 300
# The curvature given to a shift of all classes, which is like that of the loss.
_GAUGE = 0.1


class Penalty(NamedTuple):
    """``ridge @ coef**2 / 2 + lasso @ abs(coef)`` for each row of coefficients."""

    ridge: Floats
    lasso: Floats


class Problem:
    """Minimise the first of ``losses`` plus ``penalty`` within ``limits``.

    The engine gets all boxes as one set of bounds, each linear or convex limit as a constraint of
    its own, and all loss limits as one last constraint, so that they share their passes. ``slots``
    says which constraint holds each limit that is no box, and in which of its rows.

    Where all classes can shift together at no cost, a term in the square of the shift picks the
    solution that sums to zero. ``gauged`` marks those columns.
    """

    def __init__(self, losses: MeanLosses, penalty: Penalty, limits: Mapping[str, Limits]) -> None:
        self.losses, self.penalty, self.limits = losses, penalty, limits
        self.coordinates = coordinates = losses.coordinates
        self.shape, scales = coordinates.free.shape, coordinates.scales
        self.ridge = np.tile(np.append(penalty.ridge, 0.0), self.shape[0]) / scales**2
        self.lasso = np.tile(np.append(penalty.lasso, 0.0), self.shape[0]) / scales
        self.gauged = np.zeros(self.shape[1], dtype=bool)
        if self.shape[0] > 1:
            self.gauged = unlimited_columns(limits, self.shape) & coordinates.free.all(axis=0)
            self.gauged[:-1] &= penalty.lasso == 0
        thin = losses.is_sparse or losses.n_rows < len(scales)
        self.is_wide = len(scales) > (_FEW_PARAMETERS if thin else MANY_VARIABLES)

        self.lower, self.upper = np.full(len(scales), -np.inf), np.full(len(scales), np.inf)
        kinks = [np.where(self.lasso > 0, 0.0, np.nan)]
        for limit in limits.values():
            if isinstance(limit, BoxLimits):
                np.maximum.at(self.lower, limit.entries, limit.lower * scales[limit.entries])
                np.minimum.at(self.upper, limit.entries, limit.upper * scales[limit.entries])
            elif isinstance(limit, AbsoluteLimit) and np.isfinite(limit.upper[0]):
                weights, center = self.absolute_terms(limit)
                kinks.append(np.where(weights > 0, center, np.nan))
        self.pieces = Pieces(coordinates.free.ravel(), self.lower, self.upper, np.array(kinks))
        self._lasso = self.pieces.absolute_value(self.lasso, np.zeros(len(scales)))
        self._state_constraints()

    def _state_constraints(self) -> None:
        self.constraints: list[Any] = []
        self.slots: dict[str, tuple[int, slice]] = {}
        caps: list[float] = []
        for name, limit in self.limits.items():
            if isinstance(limit, LossLimits):
                self.slots[name] = -1, slice(len(caps), len(caps) + len(limit.upper))
                caps.extend(limit.upper)
            elif not isinstance(limit, BoxLimits) and np.isfinite([limit.lower, limit.upper]).any():
                self.slots[name] = len(self.constraints), slice(None)
                self.constraints.append(self._constraint(limit))
        if caps:
            self.constraints.append(self._loss_constraint(np.array(caps)))

    def absolute_terms(self, limit: AbsoluteLimit) -> tuple[Floats, Floats]:
        """Return the weights and the centre that state the limit on the position."""
        weights, center = np.zeros((2, len(self.ridge)))
        scales = self.coordinates.scales[limit.entries]
        weights[limit.entries], center[limit.entries] = 1 / scales, limit.center * scales
        return weights, center

    def normals(self, limit: LinearLimits | ConvexLimits, position: Floats) -> Any:
        """Return the gradients of a limit's rows in the position."""
        scales = self.coordinates.scales
        if isinstance(limit, ConvexLimits):
            rows = np.zeros((len(limit.labels), len(scales)))
            rows[:, limit.entries] = limit.jacobian((position / scales)[limit.entries])
            return rows / scales
        if sparse.issparse(limit.matrix):
            return sparse.csr_array(limit.matrix.multiply(1 / scales))
        return self.coordinates.pull_back(limit.matrix)

    def _constraint(self, limit: Limits) -> Any:
        pieces, scales = self.pieces, self.coordinates.scales
        if isinstance(limit, AbsoluteLimit):
            slopes, constant = pieces.absolute_value(*self.absolute_terms(limit))
            return LinearConstraint(slopes, -np.inf, limit.upper - constant)
        if isinstance(limit, LinearLimits):
            matrix = self.normals(limit, pieces.anchor)
            fixed = matrix @ pieces.anchor
            return LinearConstraint(
                pieces.pull_back(matrix), limit.lower - fixed, limit.upper - fixed
            )
        assert isinstance(limit, ConvexLimits)

        def coefficients(x: Floats) -> Floats:
            return (pieces.position(x) / scales)[limit.entries]

        def hessian(x: Floats, multipliers: Floats) -> Any:
            assert limit.hessian
            own = limit.hessian(coefficients(x), multipliers)
            embed = self._embedded_products if self.is_wide else self.embedded_matrix
            return pieces.hessian(embed(own, limit.entries))

        return NonlinearConstraint(
            lambda x: limit.values(coefficients(x)),
            -np.inf,
            limit.upper,
            jac=lambda x: pieces.pull_back(self.normals(limit, pieces.position(x))),
            hess=hessian if limit.hessian else None,
        )

    def embedded_matrix(self, hessian: Any, entries: Any) -> Floats:
        """Turn a Hessian in some coefficients, or its diagonal, into one in the position."""
        whole, scales = np.zeros((len(self.ridge),) * 2), self.coordinates.scales[entries]
        own = np.diag(hessian) if hessian.ndim == 1 else dense(hessian)
        whole[np.ix_(entries, entries)] = own / scales / scales[:, np.newaxis]
        return whole

    def _embedded_products(self, hessian: Any, entries: Any) -> Operator:
        size, scales = len(self.ridge), self.coordinates.scales[entries]
        matrix = sparse.diags(hessian) if hessian.ndim == 1 else hessian
        return Operator(
            lambda move: np.bincount(entries, matrix @ (move[entries] / scales) / scales, size),
            np.bincount(entries, matrix.diagonal() / scales**2, size),
        )

    def _loss_constraint(self, caps: Floats) -> NonlinearConstraint:
        losses, pieces = self.losses, self.pieces
        return NonlinearConstraint(
            lambda x: losses.evaluate(pieces.position(x))[0][1:],
            -np.inf,
            caps,
            jac=lambda x: pieces.pull_back(losses.evaluate(pieces.position(x))[1][1:]),
            hess=lambda x, v: pieces.hessian(self._loss_hessian(x, np.append(0.0, v))),
        )

    def _loss_hessian(self, x: Floats, multipliers: Floats) -> Hessian:
        hessian = self.losses.hessian_products if self.is_wide else self.losses.hessian
        return hessian(self.pieces.position(x), multipliers)

    def _pull(self, position: Floats) -> Floats:
        """Return the gradient of the quadratic terms: the ridge and the gauge."""
        if self.shape[0] == 1:
            return self.ridge * position
        shifts = _GAUGE * self.gauged * position.reshape(self.shape).sum(axis=0)
        return self.ridge * position + np.tile(shifts, self.shape[0])

    def objective(self, x: Floats) -> tuple[float, Floats]:
        position = self.pieces.position(x)
        values, gradients = self.losses.evaluate(position)
        pull, (slopes, constant) = self._pull(position), self._lasso
        value = values[0] + pull @ position / 2 + slopes @ x + constant
        return value, self.pieces.pull_back(gradients[0] + pull) + slopes

    def value(self, parameters: Floats) -> float:
        """Return the objective at coefficients and intercepts in the units of X."""
        position = self.coordinates.position(parameters)
        penalty = self.ridge @ position**2 / 2 + self.lasso @ np.abs(position)
        return float(self.losses.evaluate(position)[0][0] + penalty)

    def hessian(self, x: Floats) -> Any:
        loss = self._loss_hessian(x, np.eye(1, len(self.losses.totals))[0])
        if isinstance(loss, Operator):
            diagonal = loss.diagonal + self.ridge + np.tile(_GAUGE * self.gauged, self.shape[0])
            whole = Operator(lambda move: loss.product(move) + self._pull(move), diagonal)
            return self.pieces.hessian(whole, x)
        loss += np.diag(self.ridge)
        if self.gauged.any():
            loss += np.tile(np.diag(_GAUGE * self.gauged), (self.shape[0], self.shape[0]))
        return self.pieces.hessian(loss, x)

    def lagrangian_hessian(self, x: Floats, multipliers: list[Floats]) -> Floats:
        """Return the Lagrangian's Hessian, as far as the constraints know theirs."""
        return self.hessian(x) + sum(
            constraint.hess(x, own)
            for constraint, own in zip(self.constraints, multipliers, strict=True)
            if callable(getattr(constraint, "hess", None)) and own.any()
        )

    def null_model(self) -> Floats:
        """Return the best variables with all coefficients at zero, moved within the bounds."""
        position, weights = np.zeros(self.shape), self.losses.class_weights
        if weights.all():
            logs, held = np.log(weights), ~self.coordinates.free[:, 0]
            base = logs[0] if self.shape[0] == 1 else logs[held][0] if held.any() else logs.mean()
            position[:, -1] = logs[-self.shape[0] :] - base
        return self.pieces.variables(position.ravel())

    def parameters(self, x: Floats) -> Floats:
        """Return ``coef_`` and the intercepts, with any rounding past a bound taken back."""
        position = np.clip(self.pieces.position(x), self.lower, self.upper)
        parameters = self.coordinates.parameters(position)
        if self.gauged[-1]:
            parameters[:, -1] -= parameters[:, -1].mean()
        for limit in self.limits.values():
            if isinstance(limit, InterceptLimits):
                clipped = np.clip(parameters.flat[limit.entries], limit.lower, limit.upper)
                parameters.flat[limit.entries] = clipped
        return parameters + 0.0  # No coefficient should print as -0.

    def coef_bounds(self) -> Floats:
        """Return the tightest lower and upper bounds, each in the shape and units of ``coef_``."""
        bounds = np.array([self.lower, self.upper]) / self.coordinates.scales
        return bounds.reshape(2, *self.shape)[..., :-1]

    def solve(
        self,
        start: Floats,
        tol: float,
        max_iter: int,
        *,
        method: str = "rosen",
        metric: Floats | None = None,
        callback: Callable[..., None] | None = None,
    ) -> OptimizeResult:
        """Run the engine with exact Hessians or, given a first ``metric``, with BFGS updates."""
        return minimize(
            self.objective,
            start,
            jac=True,
            hess=self.hessian if metric is None else None,
            bounds=Bounds(self.pieces.lower, self.pieces.upper),
            constraints=self.constraints,
            method=method,
            tol=tol,
            callback=callback,
            options={"maxiter": max_iter, "initial_hessian": metric},
        )
