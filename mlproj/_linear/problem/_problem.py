"""State a penalised, constrained fit of linear scores as a problem for the engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj._limits import AbsoluteLimit, ConvexLimit, Limit, LinearLimit, Statement, intersect
from mlproj._linear.problem._loss import MeanLosses
from mlproj._linear.problem._pieces import Pieces
from mlproj._linear.problem._shifts import unlimited_columns
from mlproj._rows import Floats
from mlproj.optimize import (
    MANY_VARIABLES,
    Hessian,
    Operator,
    OptimizeResult,
    add_hessians,
    as_operator,
    dense,
    minimize,
)

# Beyond this many parameters, a matrix does not pay on data that is sparse or has fewer rows.
_FEW_PARAMETERS = 300
# A smoothing penalty makes conjugate gradients slow, so there a matrix pays for longer.
MOST_STIFF_PARAMETERS = 3000
# The curvature given to a shift of all classes, which is like that of the loss.
_GAUGE = 0.1
# A class without weight starts at this share of the rows, which no sum can tell from zero.
_NO_SHARE = 1e-18
# A sum is on its limit if it is this close, relative to its terms.
ON_LIMIT = 1e-13


def _priced_slack(multipliers: Floats, values: Floats, lower: Any, upper: Any, noise: Any) -> float:
    slack = np.where(multipliers > 0, upper - values, values - lower) - noise
    return float(np.abs(multipliers) @ np.where(multipliers != 0, np.maximum(slack, 0.0), 0.0))


@dataclass(frozen=True)
class Penalty:
    """``ridge @ coef**2 / 2 + lasso @ abs(coef)`` for each row of coefficients.

    A model of one score may add ``coef @ matrix @ coef / 2``, with a sparse matrix.
    """

    ridge: Floats
    lasso: Floats
    matrix: Any = None

    @property
    def spares_a_column(self) -> bool:
        return self.matrix is None and not (self.ridge + self.lasso).all()


class Problem:
    """Minimise the first of ``losses`` plus ``penalty`` within ``limits``.

    The engine gets all boxes as one set of bounds, each linear or convex limit as a constraint of
    its own, and all loss limits as one last constraint, so that they share their passes. ``slots``
    says which constraint holds each limit that is no box, and in which of its rows.

    Where all classes can shift together at no cost, a term in the square of the shift picks the
    solution that sums to zero. ``gauged`` marks those columns. A problem that ``is_wide`` gives
    its Hessians as products.
    """

    def __init__(
        self,
        losses: MeanLosses,
        penalty: Penalty,
        limits: Mapping[str, Limit],
        is_wide: bool = False,
    ) -> None:
        self.losses, self.penalty, self.limits = losses, penalty, limits
        self.coordinates = coordinates = losses.coordinates
        self.shape, scales = coordinates.free.shape, coordinates.scales
        self.ridge = np.concatenate([penalty.ridge, [0.0]] * self.shape[0]) / scales**2
        self.lasso = np.concatenate([penalty.lasso, [0.0]] * self.shape[0]) / scales
        self._coupling: Any = None
        if penalty.matrix is not None:
            cells = sparse.coo_array(penalty.matrix)
            scaled = cells.data / scales[cells.row] / scales[cells.col]
            self._coupling = sparse.csr_array((scaled, (cells.row, cells.col)), (len(scales),) * 2)
        self.gauged = np.zeros(self.shape[1], dtype=bool)
        if losses.family.can_shift:
            self.gauged = unlimited_columns(limits, self.shape) & coordinates.free.all(axis=0)
            self.gauged[:-1] &= penalty.lasso == 0
        thin = losses.is_sparse or losses.n_rows < len(scales)
        most = _FEW_PARAMETERS if thin else MANY_VARIABLES
        if penalty.matrix is not None and not losses.is_sparse:
            most = MOST_STIFF_PARAMETERS
        self.is_wide = is_wide or len(scales) > most

        self.stated = stated = Statement(limits)
        self.bounds = intersect(stated.boxes.values(), len(scales))
        floors = self.bounds[0].reshape(self.shape)[:, -1]
        np.maximum(floors, losses.family.least_intercepts, out=floors)
        self.lower, self.upper = (bound * scales for bound in self.bounds)
        kinks = [np.where(self.lasso > 0, 0.0, np.nan)]
        for weights, center in map(self.absolute_terms, stated.absolute.values()):
            kinks.append(np.where(weights > 0, center, np.nan))
        self.pieces = Pieces(coordinates.free.ravel(), self.lower, self.upper, np.array(kinks))
        self._lasso = self.pieces.absolute_value(self.lasso, np.zeros(len(scales)))

        own = {name: self._linear(limit) for name, limit in stated.linear.items()}
        own |= {name: self._absolute(limit) for name, limit in stated.absolute.items()}
        own |= {name: self._convex(limit) for name, limit in stated.convex.items()}
        self.constraints: list[Any] = list(own.values())
        self.slots = {name: (number, slice(None)) for number, name in enumerate(own)}
        caps: list[float] = []
        for name, limit in stated.losses.items():
            self.slots[name] = -1, slice(len(caps), len(caps) + len(limit.upper))
            caps.extend(limit.upper)
        if caps:
            self.constraints.append(self._loss_constraint(np.array(caps)))

    def of_means(self, name: str, every: Any) -> Any:
        """Take a loss limit's part of something that has an entry for each of the means."""
        return every[1:][self.slots[name][1]]

    def measure(self, name: str, parameters: Floats, position: Floats) -> Floats:
        if name in self.stated.losses:
            return self.of_means(name, self.losses.evaluate(position)[0])
        return self.limits[name].measure(parameters)

    def absolute_terms(self, limit: AbsoluteLimit) -> tuple[Floats, Floats]:
        """Return the weights and the centre that state the limit on the position."""
        weights, center = np.zeros((2, len(self.ridge)))
        scales = self.coordinates.scales[limit.entries]
        weights[limit.entries], center[limit.entries] = 1 / scales, limit.center * scales
        return weights, center

    def normals(self, limit: LinearLimit) -> Any:
        """Return the gradients of a limit's rows in the position."""
        if sparse.issparse(limit.matrix):
            return sparse.csr_array(limit.matrix.multiply(1 / self.coordinates.scales))
        return self.coordinates.pull_back(limit.matrix)

    def _linear(self, limit: LinearLimit) -> Any:
        fixed = (matrix := self.normals(limit)) @ self.pieces.anchor
        rows = self.pieces.pull_back(matrix)
        return LinearConstraint(rows, limit.lower - fixed, limit.upper - fixed)

    def _absolute(self, limit: AbsoluteLimit) -> Any:
        slopes, constant = self.pieces.absolute_value(*self.absolute_terms(limit))
        return LinearConstraint(slopes, -np.inf, limit.upper - constant)

    def _convex(self, limit: ConvexLimit) -> Any:
        pieces, scales = self.pieces, self.coordinates.scales

        def coefficients(x: Floats) -> Floats:
            return (pieces.position(x) / scales)[limit.entries]

        def hessian(x: Floats, multipliers: Floats) -> Any:
            assert limit.hessian
            own = limit.hessian(coefficients(x), multipliers)
            embed = self._embedded_products if self.is_wide else self._embedded_matrix
            return pieces.hessian(embed(own, limit.entries))

        return NonlinearConstraint(
            lambda x: limit.values(coefficients(x)),
            -np.inf,
            limit.upper,
            jac=lambda x: pieces.pull_back(limit.normals(pieces.position(x) / scales) / scales),
            hess=hessian if limit.hessian else None,
        )

    def _embedded_matrix(self, hessian: Any, entries: Any, chosen: Any = None) -> Floats:
        """Turn a Hessian in some coefficients, or its diagonal, into one in the chosen entries."""
        chosen = np.arange(len(self.ridge)) if chosen is None else chosen
        shared, source, target = np.intersect1d(entries, chosen, return_indices=True)
        whole, scales = np.zeros((len(chosen),) * 2), self.coordinates.scales[shared]
        own = np.diag(hessian[source]) if hessian.ndim == 1 else dense(hessian[source][:, source])
        whole[np.ix_(target, target)] = own / scales / scales[:, np.newaxis]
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
        """Return the gradient of the quadratic terms: the ridge, the matrix and the gauge."""
        if self._coupling is not None:
            return self.ridge * position + self._coupling @ position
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
        if self._coupling is not None:
            penalty += position @ (self._coupling @ position) / 2
        return float(self.losses.evaluate(position)[0][0] + penalty)

    def hessian(self, x: Floats, lend: bool = True) -> Any:
        """Return the objective's Hessian, by default with curvature lent to the spare pieces."""
        whole = self.lagrangian_products if self.is_wide else self.lagrangian_matrix
        return self.pieces.hessian(
            whole(self.losses, self.pieces.position(x), {}), x if lend else None
        )

    def prices(self, multipliers: list[Floats]) -> dict[str, Floats]:
        """Return the engine's multipliers by the name of each limit that is no box."""
        return {name: multipliers[own][rows] for name, (own, rows) in self.slots.items()}

    def _curved_terms(
        self, position: Floats, prices: Mapping[str, Floats]
    ) -> tuple[Floats, list[tuple[Any, Any]]]:
        """Return the means' multipliers, and each priced convex limit's Hessian and entries."""
        weights, convex = np.zeros(len(self.losses.totals)), []
        weights[0] = 1.0
        for name, own in prices.items():
            if name in self.stated.losses:
                self.of_means(name, weights)[:] = own
            elif (limit := self.stated.convex.get(name)) and limit.hessian and own.any():
                coefficients = (position / self.coordinates.scales)[limit.entries]
                convex.append((limit.hessian(coefficients, own), limit.entries))
        return weights, convex

    def lagrangian_matrix(
        self,
        losses: MeanLosses,
        position: Floats,
        prices: Mapping[str, Floats],
        columns: NDArray[np.intp] | None = None,
    ) -> Floats:
        """Return the Lagrangian's Hessian in the position, as far as the limits know theirs.

        ``losses`` may be a sample, and ``columns`` is as in `MeanLosses.hessian`.
        """
        weights, convex = self._curved_terms(position, prices)
        chosen = self.coordinates.entries(columns)
        matrix = losses.hessian(position, weights, columns).copy()
        matrix.flat[:: len(chosen) + 1] += self.ridge[chosen]
        if self._coupling is not None:
            own = self._coupling if columns is None else self._coupling[chosen][:, chosen]
            matrix += own.toarray()
        if self.shape[0] > 1:
            gauged = self.gauged if columns is None else self.gauged[columns]
            matrix += np.tile(np.diag(_GAUGE * gauged), (self.shape[0], self.shape[0]))
        for hessian, entries in convex:
            matrix += self._embedded_matrix(hessian, entries, chosen)
        return matrix

    def lagrangian_products(
        self, losses: MeanLosses, position: Floats, prices: Mapping[str, Floats]
    ) -> Operator:
        """Return the same Hessian as its products."""
        weights, convex = self._curved_terms(position, prices)
        diagonal = self.ridge + np.tile(_GAUGE * self.gauged, self.shape[0])
        if self._coupling is not None:
            diagonal += self._coupling.diagonal()
        terms = [losses.hessian_products(position, weights), Operator(self._pull, diagonal)]
        terms += [self._embedded_products(*each) for each in convex]
        return as_operator(add_hessians([*terms], len(position)))

    def kkt_errors(self, result: OptimizeResult) -> tuple[Floats, float]:
        """Return the Lagrangian's gradient in the position, and the multipliers times slacks."""
        x, pieces = result.x, self.pieces
        gradient = result.jac.copy()
        complementarity = _priced_slack(result.bound_multipliers, x, pieces.lower, pieces.upper, 0)
        for constraint, own in zip(self.constraints, result.multipliers, strict=True):
            if own.any():
                is_linear = isinstance(constraint, LinearConstraint)
                normals = constraint.A if is_linear else constraint.jac(x)
                values = normals @ x if is_linear else constraint.fun(x)
                gradient += own @ normals
                noise = ON_LIMIT * (abs(normals) @ np.abs(x))
                complementarity += _priced_slack(own, values, constraint.lb, constraint.ub, noise)
        imbalance, overlap = pieces.imbalance(x, gradient, result.bound_multipliers)
        return imbalance * self.coordinates.free.ravel(), complementarity + overlap

    def null_model(self) -> Floats:
        """Return the best variables with all coefficients at zero, moved within the bounds."""
        position, weights = np.zeros(self.shape), self.losses.class_weights
        scores = self.losses.family.null_scores(np.maximum(weights / weights.sum(), _NO_SHARE))
        position[:, -1] = scores - scores[~self.coordinates.free[:, -1]].sum()
        return self.pieces.variables(position.ravel())

    def variables(self, parameters: Floats) -> Floats:
        """Return the variables within their bounds that are nearest to these parameters."""
        position = self.coordinates.position(parameters).reshape(self.shape)
        return self.pieces.variables((position - self.gauged * position.mean(axis=0)).ravel())

    def parameters(self, x: Floats) -> Floats:
        """Return ``coef_`` and the intercepts, exactly on any bound that they meet in rounding."""
        position = np.clip(self.pieces.position(x), self.lower, self.upper)
        parameters = self.coordinates.parameters(position)
        if self.gauged[-1]:
            parameters[:, -1] -= parameters[:, -1].mean()
        for limit in self.stated.linear.values():
            limit.snap(
                parameters.ravel(), float(ON_LIMIT * np.abs(position) @ self.coordinates.sizes)
            )
        return parameters + 0.0  # No coefficient should print as -0.

    def coef_bounds(self) -> Floats:
        """Return the tightest lower and upper bounds, each in the shape and units of ``coef_``."""
        return np.reshape(self.bounds, (2, *self.shape))[..., :-1]

    def solve(
        self,
        start: Floats,
        tol: float,
        max_iter: int,
        *,
        method: str = "rosen",
        metric: Floats | None = None,
        callback: Callable[..., None] | None = None,
        start_callback: Callable[[float], None] | None = None,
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
            options={
                "maxiter": max_iter,
                "initial_hessian": metric,
                "start_callback": start_callback,
            },
        )
