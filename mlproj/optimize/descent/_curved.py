"""Project the Newton step onto the curved feasible set itself, where its linearisation is poor.

The projection minimises the objective's quadratic model at the iterate subject to the true
constraints. Each of its steps is that of `InteriorPoint` on their linearisation, which is then
renewed. The barrier gives every constraint a positive multiplier, so the Hessian has the curvature
of those that are about to bind. That is why the steps do not multiply with the constraints.

Those points may be infeasible, so only the constraints are evaluated there, never the objective.
The barrier stops falling at a small size, so the last point is feasible. As the set is convex, so
is the whole segment from the iterate to it.
"""

from typing import NamedTuple

import numpy as np

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array
from mlproj.optimize.descent._metric import LEAST_DAMPING, Newton, default_curvature
from mlproj.optimize.problem._canonical import FeasibleSet, Point
from mlproj.optimize.problem._operators import (
    DenseOrSparse,
    Matrix,
    Operator,
    add_to_diagonal,
    as_operator,
    is_finite,
    row_norms,
)
from mlproj.optimize.problem._polyhedron import Polyhedron, one_sided, stack_matrices
from mlproj.optimize.qp._interior import InteriorPoint, PrimalDual
from mlproj.optimize.qp._kkt import choose_system
from mlproj.optimize.qp._projection import NoProjection, Projection
from mlproj.optimize.qp._projector import MAX_FACTOR_COST
from mlproj.optimize.qp._scaling import equilibrate

# A run that converges needs ten to thirty steps.
_MAX_STEPS = 60
# The duality gap that the barrier leaves, as a share of the model's fall.
_GAP = 1e-7
# A first slack is at least this share of the change that a typical move makes in its constraint.
_LEAST_SLACK = 0.1
# Doubling a move multiplies a quadratic constraint's linearisation error by four. One that grows by
# more than this, as an exponential does, would take too many steps to come back from.
_MAX_ERROR_GROWTH = 16


class _Linearisation(NamedTuple):
    """A point that may be infeasible, with the nonlinear constraints' values and Jacobian there."""

    x: Array
    values: Array
    normals: DenseOrSparse


class QuadraticModel:
    """The objective's quadratic model at `point`, where `metric` has just given `factored`."""

    def __init__(self, region: FeasibleSet, point: Point, metric: Newton, factored: Matrix) -> None:
        self.region, self.point, self.metric = region, point, metric
        self._hessian = metric.objective_hessian(factored)
        self._product = as_operator(self._hessian).product

    def gain(self, x: Array) -> float:
        """Return the fall in the objective's quadratic model from the iterate to `x`."""
        return float((self.point.x - x) @ (self.point.gradient + self.gradient(x)) / 2)

    def gradient(self, x: Array) -> Array:
        """Return the model's gradient at `x`."""
        return self.point.gradient + self._product(x - self.point.x)

    def hessian(self, x: Array, multipliers: Array) -> DenseOrSparse:
        """Return the Hessian at `x` of the model's Lagrangian, given all constraints' multipliers.

        Its diagonal is raised slightly, to make it definite. Raise NoProjection if it is known only
        through products.
        """
        weights = np.maximum(multipliers[len(self.region.lower) :], 0)
        if isinstance(matrix := self.metric.add_curvature(self._hessian, x, weights), Operator):
            raise NoProjection
        diagonal = np.where(matrix.diagonal() > 0, matrix.diagonal(), default_curvature(self.point))
        return add_to_diagonal(matrix, 100 * LEAST_DAMPING * diagonal)

    def is_feasible(self, at: _Linearisation) -> bool:
        """Whether ``at.x`` meets the nonlinear constraints exactly, and linear ones to rounding.

        This is the line search's test, and uses the constraints' values that `at` holds.
        """
        extent = min(1.0, np.abs(self.point.x).max())
        is_inside = np.all(at.values <= self.region.nonlinear.limits)
        return bool(is_inside and not self.region.excess(at.x, extent).any())

    def linearised(self, at: _Linearisation) -> Polyhedron:
        """Return the set of moves d for which ``at.x + d`` meets all constraints to first order.

        The nonlinear ones are linearised at ``at.x``, and follow the linear ones as rows of its
        matrix.
        """
        values = np.append(self.region.values(at.x), at.values)
        lower, upper = self.region.all_limits
        matrix = stack_matrices([self.region.matrix, at.normals])
        return Polyhedron(matrix, lower - values, upper - values)


def project_onto_curved_set(model: QuadraticModel, step: Array) -> Projection:
    """Minimise the objective's quadratic `model` subject to the true, nonlinear constraints.

    Return the feasible step from the model's iterate, with its multipliers and active set. `step`
    is the minimiser under the linearised constraints, and only sizes the first barrier. Raise
    NoProjection or LinAlgError if the interior-point method fails or does not converge.
    """
    point, size = model.point, model.region.size
    lower, upper = model.region.all_limits
    sides, signs, _ = one_sided(lower, upper, lower != upper)

    at = _Linearisation(point.x, point.nonlinear, point.jacobian)
    moves = model.linearised(at)
    reach = np.append(np.ones(size), row_norms(moves.matrix))[sides] * np.sqrt(np.mean(step**2))
    slacks = np.maximum(
        np.where(signs > 0, moves.upper[sides], -moves.lower[sides]), _LEAST_SLACK * reach
    )
    slacks[slacks <= 0] = 1.0
    duals = abs(point.gradient @ step) / len(slacks) / slacks
    now = PrimalDual(np.zeros(size), np.zeros(moves.matrix.shape[0]), slacks, duals)
    multipliers = np.bincount(sides, signs * duals, len(lower))
    for _ in range(_MAX_STEPS):
        hessian, gap = model.hessian(at.x, multipliers), _GAP * max(model.gain(at.x), 0)
        ahead, is_active = _interior_step(hessian, model.gradient(at.x), moves, now, sides, gap)
        at, share = _advance(model.region, at, ahead.x)
        moves = model.linearised(at)
        duals_and_slacks = (a + share * (b - a) for a, b in zip(now[1:], ahead[1:], strict=True))
        now = PrimalDual(now.x, *duals_and_slacks)
        multipliers = np.bincount(sides, signs * now.duals, len(lower))
        if now.duals @ now.slacks <= 10 * gap and model.is_feasible(at):
            multipliers[size:] += now.equality_duals
            face = np.sign(np.bincount(sides, signs * is_active, len(lower))) + (lower == upper)
            return Projection(at.x - point.x, multipliers, face)
    raise NoProjection


def _interior_step(
    hessian: DenseOrSparse,
    gradient: Array,
    moves: Polyhedron,
    now: PrimalDual,
    sides: np.ndarray,
    gap: float,
) -> tuple[PrimalDual, Array]:
    """Take one interior-point step on ``min gradient @ d + d @ hessian @ d / 2`` for d in `moves`.

    `now` is the primal-dual iterate, with a slack for each finite side of an inequality, and
    `sides` has the index of each slack's constraint. The step aims at a duality gap of no less than
    `gap`. Return the next iterate, and a mask of the slacks that seem to be tending to zero. Raise
    NoProjection if a factorisation would cost too much, or the step is not finite.
    """
    x_scales, scales, unit, matrix = scaling = equilibrate(hessian.diagonal(), moves.matrix)
    hessian = scaling.scale_hessian(hessian)
    if (system := choose_system(hessian, matrix, is_definite=True)).cost > MAX_FACTOR_COST:
        raise NoProjection
    units = x_scales, scales[moves.size :] * unit, 1 / scales[sides], scales[sides] * unit
    region = Polyhedron(matrix, moves.lower * scales, moves.upper * scales)
    start = PrimalDual(*map(np.divide, now, units))
    run = InteriorPoint(system, hessian, gradient * x_scales / unit, region, 0.0, start)
    if not np.isfinite(run.take_step(gap / unit)):
        raise NoProjection
    reached = run.x, run.equality_duals, run.slacks, run.duals
    return PrimalDual(*map(np.multiply, reached, units)), run.active


def _advance(region: FeasibleSet, at: _Linearisation, move: Array) -> tuple[_Linearisation, float]:
    """Move from the point `at` to ``at.x + t * move``, clipped to the bounds, for t = 1, 1/2, ...

    Return that point with the nonlinear constraints' values and Jacobian, and t. It may be
    infeasible. t is halved while a constraint is not finite, or is violated by an error that grows
    much faster than a quadratic's. Raise NoProjection if the Jacobian is not finite or t vanishes.
    """
    constraints, slopes = region.nonlinear, at.normals @ move
    noise = ROUNDING * (abs(at.normals) @ np.abs(at.x) + np.abs(at.values))
    share, x = 1.0, region.clip(at.x + move)
    values = constraints.values(x)
    while share > ROUNDING:
        nearer = region.clip(at.x + share / 2 * move)
        halfway = constraints.values(nearer)
        halfway_error = np.maximum(halfway - at.values - share / 2 * slopes, noise)
        is_steep = values - at.values - share * slopes > _MAX_ERROR_GROWTH * halfway_error
        is_worse = values - np.maximum(at.values, constraints.limits) > np.abs(share * slopes)
        is_lost = is_steep & is_worse & (halfway > constraints.limits)
        if np.isfinite(values).all() and not is_lost.any():
            if not is_finite(normals := constraints.jacobian(x)):
                break
            return _Linearisation(x, values, normals), share
        share, x, values = share / 2, nearer, halfway
    raise NoProjection
