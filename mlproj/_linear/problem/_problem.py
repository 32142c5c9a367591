"""State a penalised, constrained fit of linear scores as a problem for the engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj._limits import AbsoluteLimit, ConvexLimit, Limit, LinearLimit, Statement, intersect
from mlproj._linear.problem._loss import MeanLosses
from mlproj._linear.problem._shifts import unlimited_columns
from mlproj._linear.problem._splitting import Products, SplitVariables
from mlproj._linear.problem._whitening import DenseProblem, minimize_whitened
from mlproj._rows import Block, Floats, is_sparse
from mlproj._tolerances import SOLVE_ROUNDING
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

# Beyond this many parameters, Hessian-vector products are cheaper than a Hessian matrix if X is
# sparse or has fewer rows than there are parameters.
_MAX_SPARSE_MATRIX_PARAMETERS = 300
# A smoothing penalty makes conjugate gradients slow, so there a matrix is used up to this size.
MOST_STIFF_PARAMETERS = 3000
# The weight of the penalty on a column's sum over the classes. It is near the loss's curvature, so
# that it does not worsen the Hessian's condition.
_SUM_TO_ZERO_WEIGHT = 0.1
# A class without weight starts at this probability, which is below rounding but has a logarithm.
_MIN_START_PROBABILITY = 1e-18


class _PartialHessian(NamedTuple):
    """A Hessian in the coefficients at ``entries``. A vector stands for a diagonal matrix."""

    hessian: Block
    entries: NDArray[np.intp]


def _complementarity_gap(
    multipliers: Floats, values: Floats, lower: Floats, upper: Floats, noise: Floats | float
) -> float:
    """Return ``abs(multipliers) @ slack``, which is zero at a KKT point.

    The slack is to the upper limit where a multiplier is positive, and to the lower one where it is
    negative. It is reduced by the rounding error ``noise``.
    """
    slack = np.where(multipliers > 0, upper - values, values - lower) - noise
    return float(np.abs(multipliers) @ np.where(multipliers != 0, np.maximum(slack, 0.0), 0.0))


@dataclass(frozen=True)
class Penalty:
    """The penalty ``ridge @ coef**2 / 2 + lasso @ abs(coef)`` on each score's coefficients.

    A sparse ``matrix`` adds ``coef @ matrix @ coef / 2`` for each score.
    """

    ridge: Floats
    lasso: Floats
    matrix: sparse.sparray | None = None

    @property
    def has_unpenalised_column(self) -> bool:
        """Whether some column has no penalty, so that its coefficient could grow without bound."""
        return self.matrix is None and not (self.ridge + self.lasso).all()


class Problem:
    """Minimise the first of the mean ``losses`` plus ``penalty``, within ``limits``.

    A model has three representations. Its *parameters* are the coefficients and intercepts in the
    units of X. Its *position* is those standardised, by `Coordinates`. The engine's *variables*
    ``x`` are the position split at the kinks of absolute values, by `SplitVariables`.

    The engine gets all boxes as one set of bounds, each linear, absolute or convex limit as a
    constraint object of its own, and all loss limits as one last object, so that they share their
    passes over the rows. It does not get the limits on rates. ``slots`` maps a limit's name to the
    index of its object and its slice of that object's values.

    In a multinomial model, adding one number to a column's coefficient in every class can change
    nothing. ``sums_to_zero`` marks those columns, and a penalty on the square of their sum over the
    classes picks the solution where it is zero. A problem that ``is_wide`` gives its Hessians as
    operators instead of matrices. A matrix in the position has rows only for ``entries``.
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
        self.entries = coordinates.entries()
        self.ridge = np.concatenate([penalty.ridge, [0.0]] * self.shape[0]) / scales**2
        self.lasso = np.concatenate([penalty.lasso, [0.0]] * self.shape[0]) / scales
        self._penalty_matrix: sparse.csr_array | None = None
        if penalty.matrix is not None:
            cells = sparse.coo_array(sparse.block_diag([penalty.matrix, [[0.0]]] * self.shape[0]))
            scaled = cells.data / scales[cells.row] / scales[cells.col]
            self._penalty_matrix = sparse.csr_array(
                (scaled, (cells.row, cells.col)), (len(scales),) * 2
            )
        self.sums_to_zero = np.zeros(self.shape[1], dtype=bool)
        if losses.family.can_shift:
            self.sums_to_zero = unlimited_columns(limits, self.shape) & coordinates.free.all(axis=0)
            self.sums_to_zero[:-1] &= penalty.lasso == 0
        # Thresholds do not count: a product holds a value for each of them and each row of
        # data, which is more than their part of the matrix.
        size = coordinates.n_coef_rows * self.shape[1]
        favours_products = losses.is_sparse or losses.n_rows < size
        max_size = _MAX_SPARSE_MATRIX_PARAMETERS if favours_products else MANY_VARIABLES
        if penalty.matrix is not None:
            max_size = MOST_STIFF_PARAMETERS
        self.is_wide = is_wide or size > max_size

        self.stated = stated = Statement(limits)
        self.bounds = intersect(stated.boxes.values(), len(scales))
        floors = self.bounds[0].reshape(self.shape)[:, -1]
        np.maximum(floors, losses.family.least_intercepts, out=floors)
        self.lower, self.upper = (bound * scales for bound in self.bounds)
        kinks = [np.where(self.lasso > 0, 0.0, np.nan)]
        for weights, center in map(self.absolute_terms, stated.absolute.values()):
            kinks.append(np.where(weights > 0, center, np.nan))
        self.splitting = SplitVariables(
            coordinates.free.ravel(), self.lower, self.upper, np.array(kinks), self.entries
        )
        self._lasso = self.splitting.absolute_value(self.lasso, np.zeros(len(scales)))

        own = {name: self._linear_constraint(limit) for name, limit in stated.linear.items()}
        own |= {name: self._absolute_constraint(limit) for name, limit in stated.absolute.items()}
        own |= {name: self._convex_constraint(limit) for name, limit in stated.convex.items()}
        self.constraints: list[LinearConstraint | NonlinearConstraint] = list(own.values())
        self.slots = {name: (number, slice(None)) for number, name in enumerate(own)}
        caps: list[float] = []
        for name, limit in stated.losses.items():
            self.slots[name] = -1, slice(len(caps), len(caps) + len(limit.upper))
            caps.extend(limit.upper)
        if caps:
            self.constraints.append(self._loss_constraint(np.array(caps)))

    def select_means(self, name: str, per_mean: np.ndarray) -> np.ndarray:
        """Return a view of the entries of ``per_mean`` that belong to the loss limit ``name``.

        ``per_mean`` has an entry for each mean loss: the objective's, and then the limited ones.
        """
        return per_mean[1:][self.slots[name][1]]

    def measure(self, name: str, parameters: Floats, position: Floats) -> Floats:
        """Return the quantities that the limit ``name`` bounds, at one model.

        ``parameters`` is that model flat in the units of X, and ``position`` is it standardised.
        """
        if name in self.stated.losses:
            return self.select_means(name, self.losses.evaluate(position)[0])
        return self.limits[name].measure(parameters)

    def absolute_terms(self, limit: AbsoluteLimit) -> tuple[Floats, Floats]:
        """Return (w, c) such that the 1-norm that ``limit`` bounds is ``w @ abs(p - c)``.

        p is the flat standardised parameters.
        """
        weights, center = np.zeros((2, len(self.ridge)))
        scales = self.coordinates.scales[limit.entries]
        weights[limit.entries], center[limit.entries] = 1 / scales, limit.center * scales
        return weights, center

    def normals(self, limit: LinearLimit) -> Block:
        """Return the Jacobian of a linear limit's values in the standardised parameters."""
        if is_sparse(limit.matrix):
            return sparse.csr_array(limit.matrix.multiply(1 / self.coordinates.scales))
        return self.coordinates.pull_back(limit.matrix)

    def _linear_constraint(self, limit: LinearLimit) -> LinearConstraint:
        """Restate a linear limit on the parameters as a constraint on the engine's variables."""
        fixed = (matrix := self.normals(limit)) @ self.splitting.anchor
        normals = self.splitting.pull_back(matrix)
        return LinearConstraint(normals, limit.lower - fixed, limit.upper - fixed)

    def _absolute_constraint(self, limit: AbsoluteLimit) -> LinearConstraint:
        """Restate a 1-norm ball as one linear constraint on the engine's variables.

        These split each coefficient into pieces, as ``b = b_plus - b_minus`` does.
        """
        slopes, constant = self.splitting.absolute_value(*self.absolute_terms(limit))
        return LinearConstraint(slopes, -np.inf, limit.upper - constant)

    def _convex_constraint(self, limit: ConvexLimit) -> NonlinearConstraint:
        """Restate a smooth convex limit on the coefficients as one on the engine's variables."""
        splitting, scales = self.splitting, self.coordinates.scales

        def coefficients(x: Floats) -> Floats:
            """Return the limited coefficients, in the units of X, at the engine's variables."""
            return (splitting.position(x) / scales)[limit.entries]

        def hessian(x: Floats, multipliers: Floats) -> Floats | Products:
            """Return the Hessian of ``multipliers @ values`` in the engine's variables."""
            assert limit.hessian
            own = limit.hessian(coefficients(x), multipliers)
            embed = self._embedded_products if self.is_wide else self._embedded_matrix
            return splitting.hessian(embed(own, limit.entries))

        return NonlinearConstraint(
            lambda x: limit.values(coefficients(x)),
            -np.inf,
            limit.upper,
            jac=lambda x: splitting.pull_back(
                limit.normals(splitting.position(x) / scales) / scales
            ),
            hess=hessian if limit.hessian else None,
        )

    def _embedded_matrix(
        self, hessian: Block, entries: NDArray[np.intp], chosen: NDArray[np.intp] | None = None
    ) -> Floats:
        """Convert a Hessian in some coefficients to a dense one in the standardised parameters.

        ``entries`` are those coefficients' flat indices, and a vector stands for a diagonal
        Hessian. The result is at the flat indices ``chosen`` (None: ``self.entries``).
        """
        chosen = self.entries if chosen is None else chosen
        shared, source, target = np.intersect1d(entries, chosen, return_indices=True)
        whole, scales = np.zeros((len(chosen),) * 2), self.coordinates.scales[shared]
        own = np.diag(hessian[source]) if hessian.ndim == 1 else dense(hessian[source][:, source])
        whole[np.ix_(target, target)] = own / scales / scales[:, np.newaxis]
        return whole

    def _embedded_products(self, hessian: Block, entries: NDArray[np.intp]) -> Operator:
        """Convert a Hessian in some coefficients to an operator on all standardised parameters.

        ``entries`` are those coefficients' flat indices, and a vector stands for a diagonal
        Hessian.
        """
        size, scales = len(self.ridge), self.coordinates.scales[entries]
        matrix = sparse.diags(hessian) if hessian.ndim == 1 else hessian
        return Operator(
            lambda step: np.bincount(entries, matrix @ (step[entries] / scales) / scales, size),
            np.bincount(entries, matrix.diagonal() / scales**2, size),
        )

    def _loss_constraint(self, caps: Floats) -> NonlinearConstraint:
        """Return the engine's constraint that each limited mean loss is at most its ``caps``."""
        losses, splitting = self.losses, self.splitting
        return NonlinearConstraint(
            lambda x: losses.evaluate(splitting.position(x))[0][1:],
            -np.inf,
            caps,
            jac=lambda x: splitting.pull_back(losses.evaluate(splitting.position(x))[1][1:]),
            hess=lambda x, v: splitting.hessian(self._loss_hessian(x, np.append(0.0, v))),
        )

    def _loss_hessian(self, x: Floats, multipliers: Floats) -> Hessian:
        """Return the Hessian of ``multipliers @ mean_losses`` in the standardised parameters.

        It is taken at the engine's variables ``x``, and is an operator if ``is_wide``.
        """
        hessian = self.losses.hessian_products if self.is_wide else self.losses.hessian
        return hessian(self.splitting.position(x), multipliers)

    def _quadratic_gradient(self, position: Floats) -> Floats:
        """Return the quadratic penalty's gradient at the standardised parameters ``position``.

        That penalty is the ridge, the penalty matrix, and the term that makes a multinomial model's
        coefficients sum to zero over the classes.
        """
        gradient = self.ridge * position
        if self._penalty_matrix is not None:
            gradient += self._penalty_matrix @ position
        if self.shape[0] == 1:
            return gradient
        shifts = _SUM_TO_ZERO_WEIGHT * self.sums_to_zero * position.reshape(self.shape).sum(axis=0)
        return gradient + np.tile(shifts, self.shape[0])

    def objective(self, x: Floats) -> tuple[float, Floats]:
        """Return the penalised mean loss and its gradient, at the engine's variables ``x``."""
        position = self.splitting.position(x)
        values, gradients = self.losses.evaluate(position)
        quadratic, (slopes, constant) = self._quadratic_gradient(position), self._lasso
        value = values[0] + quadratic @ position / 2 + slopes @ x + constant
        return value, self.splitting.pull_back(gradients[0] + quadratic) + slopes

    def value(self, parameters: Floats) -> float:
        """Return the penalised mean loss at coefficients and intercepts in the units of X."""
        position = self.coordinates.position(parameters)
        penalty = self.ridge @ position**2 / 2 + self.lasso @ np.abs(position)
        if self._penalty_matrix is not None:
            penalty += position @ (self._penalty_matrix @ position) / 2
        return float(self.losses.evaluate(position)[0][0] + penalty)

    def hessian(self, x: Floats, regularise: bool = True) -> Any:
        """Return the objective's Hessian at the engine's variables x, an operator if ``is_wide``.

        ``regularise`` adds a small diagonal, as the pieces into which L1 terms split a coefficient
        make it singular.
        """
        whole = self.lagrangian_products if self.is_wide else self.lagrangian_matrix
        return self.splitting.hessian(
            whole(self.losses, self.splitting.position(x), {}), x if regularise else None
        )

    def prices(self, multipliers: list[Floats]) -> dict[str, Floats]:
        """Regroup the engine's Lagrange multipliers, one array per constraint, by limit name.

        Bounds and limits on rates are left out.
        """
        return {name: multipliers[number][span] for name, (number, span) in self.slots.items()}

    def _lagrangian_terms(
        self, position: Floats, prices: Mapping[str, Floats]
    ) -> tuple[Floats, list[_PartialHessian]]:
        """Return the mean losses' weights in the Lagrangian, and the convex limits' Hessians.

        ``prices`` are multipliers by limit name, and the objective's loss has weight one. The
        Hessians are at the standardised parameters ``position``, times their multipliers. Limits
        without a Hessian or a multiplier are left out.
        """
        weights, convex = np.zeros(len(self.losses.totals)), []
        weights[0] = 1.0
        for name, own in prices.items():
            if name in self.stated.losses:
                self.select_means(name, weights)[:] = own
            elif (limit := self.stated.convex.get(name)) and limit.hessian and own.any():
                coefficients = (position / self.coordinates.scales)[limit.entries]
                convex.append(_PartialHessian(limit.hessian(coefficients, own), limit.entries))
        return weights, convex

    def lagrangian_matrix(
        self,
        losses: MeanLosses,
        position: Floats,
        prices: Mapping[str, Floats],
        columns: NDArray[np.intp] | None = None,
    ) -> Floats:
        """Return the Lagrangian's dense Hessian in the position's ``entries``, at ``position``.

        ``prices`` are multipliers by limit name, and ``losses`` may be on a sample of the rows.
        ``columns`` of ``[X, 1]``, with the intercept last, restrict it to their parameters; None
        means all. Convex limits without a Hessian are left out.
        """
        weights, convex = self._lagrangian_terms(position, prices)
        chosen = self.coordinates.entries(columns)
        matrix = losses.hessian(position, weights, columns).copy()
        matrix.flat[:: len(chosen) + 1] += self.ridge[chosen]
        if self._penalty_matrix is not None:
            is_whole = len(chosen) == len(position)
            own = self._penalty_matrix if is_whole else self._penalty_matrix[chosen][:, chosen]
            matrix += own.toarray()
        if self.sums_to_zero.any():
            sums_to_zero = self.sums_to_zero if columns is None else self.sums_to_zero[columns]
            matrix += np.tile(
                np.diag(_SUM_TO_ZERO_WEIGHT * sums_to_zero), (self.shape[0], self.shape[0])
            )
        for hessian, entries in convex:
            matrix += self._embedded_matrix(hessian, entries, chosen)
        return matrix

    def lagrangian_products(
        self, losses: MeanLosses, position: Floats, prices: Mapping[str, Floats]
    ) -> Operator:
        """Return the Lagrangian's Hessian in the standardised parameters, as an operator.

        It is taken at ``position``. ``prices`` are multipliers by limit name, and ``losses`` may be
        on a sample of the rows.
        """
        weights, convex = self._lagrangian_terms(position, prices)
        diagonal = self.ridge + np.tile(_SUM_TO_ZERO_WEIGHT * self.sums_to_zero, self.shape[0])
        if self._penalty_matrix is not None:
            diagonal += self._penalty_matrix.diagonal()
        terms = [
            losses.hessian_products(position, weights),
            Operator(self._quadratic_gradient, diagonal),
        ]
        terms += [self._embedded_products(*each) for each in convex]
        return as_operator(add_hessians([*terms], len(position)))

    def kkt_errors(self, result: OptimizeResult) -> tuple[Floats, float]:
        """Return the Lagrangian's standardised gradient and complementarity gap at ``result``.

        The gap is the sum of the multipliers times their constraints' slacks. Both are zero at an
        optimum.
        """
        x, splitting = result.x, self.splitting
        gradient = result.jac.copy()
        complementarity = _complementarity_gap(
            result.bound_multipliers, x, splitting.lower, splitting.upper, 0
        )
        for constraint, own in zip(self.constraints, result.multipliers, strict=True):
            if own.any():
                is_linear = isinstance(constraint, LinearConstraint)
                normals = constraint.A if is_linear else constraint.jac(x)
                values = normals @ x if is_linear else constraint.fun(x)
                gradient += own @ normals
                noise = SOLVE_ROUNDING * (abs(normals) @ np.abs(x))
                complementarity += _complementarity_gap(
                    own, values, constraint.lb, constraint.ub, noise
                )
        residual, gap = splitting.stationarity_errors(x, gradient, result.bound_multipliers)
        return residual * self.coordinates.free.ravel(), complementarity + gap

    def null_model(self) -> Floats:
        """Return the engine's variables for the best intercept-only model, clipped to bounds."""
        position, weights = np.zeros(self.shape), self.losses.class_weights
        scores = self.losses.family.null_scores(
            np.maximum(weights / weights.sum(), _MIN_START_PROBABILITY)
        )
        position[:, -1] = scores - scores[~self.coordinates.free[:, -1]].sum()
        return self.splitting.variables(position.ravel())

    def variables(self, parameters: Floats) -> Floats:
        """Convert coefficients and intercepts to the engine's variables, clipped to bounds."""
        position = self.coordinates.position(parameters).reshape(self.shape)
        return self.splitting.variables(
            (position - self.sums_to_zero * position.mean(axis=0)).ravel()
        )

    def parameters(self, x: Floats) -> Floats:
        """Convert the engine's variables to coefficients and intercepts in the units of X.

        Coefficients are clipped to their bounds, and an intercept within rounding of a bound is put
        exactly on it. Intercepts that ``sums_to_zero`` marks are centred. The shape is (n_scores,
        n_features + 1), with the intercepts last.
        """
        position = np.clip(self.splitting.position(x), self.lower, self.upper)
        parameters = self.coordinates.parameters(position)
        if self.sums_to_zero[-1]:
            parameters[:, -1] -= parameters[:, -1].mean()
        for limit in self.stated.linear.values():
            limit.snap(
                parameters.ravel(),
                float(SOLVE_ROUNDING * np.abs(position) @ self.coordinates.sizes),
            )
        return parameters + 0.0  # No coefficient should print as -0.

    def coef_bounds(self) -> Floats:
        """Return the coefficients' lower and upper bounds, with shape (2, n_scores, n_features)."""
        return np.reshape(self.bounds, (2, *self.shape))[..., :-1]

    def is_whitened_for(self, method: str) -> bool:
        """Whether the engine's ``method`` is run in variables that are whitened by the Hessian.

        The default method has the Hessian as its metric already. There is no matrix to whiten by if
        the problem ``is_wide``, or if a convex limit does not give its Hessian.
        """
        has_hessians = all(limit.hessian for limit in self.stated.convex.values())
        return method != "rosen" and has_hessians and not self.is_wide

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
        """Minimise the penalised loss within the limits, from the engine's variables ``start``.

        The engine uses exact Hessians or, if an initial Hessian ``metric`` is given, BFGS updates
        of that. A run in whitened variables always uses exact ones. ``callback`` sees each iterate,
        and ``start_callback`` the largest violation during the search for a feasible point. Limits
        on rates are ignored.
        """
        bounds = Bounds(self.splitting.lower, self.splitting.upper)
        if self.is_whitened_for(method):
            stated = DenseProblem(self.objective, self.hessian, bounds, self.constraints)
            return minimize_whitened(stated, start, method, tol, max_iter, callback, start_callback)
        return minimize(
            self.objective,
            start,
            jac=True,
            hess=self.hessian if metric is None else None,
            bounds=bounds,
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
