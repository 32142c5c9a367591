"""Project the Newton step onto the curved feasible set itself, where its linearisation is poor.

The projection minimises the objective's quadratic model at the iterate subject to the true
constraints. It is found by sequential quadratic programming, whose own points may be infeasible:
only the constraints are evaluated there, never the objective. As the set is convex, the whole
segment from the iterate to the result is feasible.
"""

from typing import NamedTuple

import numpy as np

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array, constraint_rounding
from mlproj.optimize.descent._metric import Newton
from mlproj.optimize.problem._canonical import FeasibleSet, Point
from mlproj.optimize.problem._operators import DenseOrSparse, as_operator, is_finite, row_norms
from mlproj.optimize.problem._polyhedron import stack_matrices
from mlproj.optimize.qp._projection import NoProjection, Projection
from mlproj.optimize.qp._projector import Projector

# Far outside a quadratic constraint, each round only halves the distance to it.
_MAX_ROUNDS = 60
# The projection may end once a round moves it by less than this share of its length, and if
# stepping inside the constraints costs less than this share of its gain.
_SETTLED = 0.1
# Doubling a move multiplies a quadratic constraint's linearisation error by four. One that grows by
# more than this, as an exponential does, would take too many rounds to come back from.
_MAX_ERROR_GROWTH = 16


class _Linearisation(NamedTuple):
    """A point that may be infeasible, with the nonlinear constraints' values and Jacobian there."""

    x: Array
    values: Array
    normals: DenseOrSparse


def project_onto_curved_set(
    region: FeasibleSet, point: Point, metric: Newton, first: Projection
) -> Projection | None:
    """Return a feasible step from `point` that nearly minimises the objective's quadratic model.

    `metric` has just been factored at `point`, and `first` is the projection onto the constraints'
    linearisation there. Return None if the rounds fail, or do not end on a step that descends.
    """
    constraints, curved = region.nonlinear, slice(len(region.lower), None)
    product = as_operator(metric.objective_hessian).product
    at, last, weights = (
        _Linearisation(point.x, point.nonlinear, point.jacobian),
        first,
        metric.weights,
    )

    def gain(x: Array) -> float:
        """Return the fall in the objective's quadratic model from `point` to `x`."""
        return float((point.x - x) @ (point.gradient + product(x - point.x) / 2))

    for _ in range(_MAX_ROUNDS):
        if (reached := _advance(region, at, last)) is None:
            return None
        at = reached
        # A constraint that is still violated keeps some of its curvature, or the rounds could
        # cycle.
        weights = np.maximum(
            last.multipliers[curved], weights / 2 * (at.values > constraints.limits)
        )
        matrix = stack_matrices([region.matrix, at.normals])
        noise = constraint_rounding(abs(matrix), np.abs(at.x))
        noise[curved] += ROUNDING * np.abs(at.values)
        hessian, gradient = (
            metric.factor_ahead(point, at.x, weights),
            point.gradient + product(at.x - point.x),
        )
        projector = Projector(hessian, gradient, matrix, noise, last)
        lower, upper = (x - np.append(region.values(at.x), at.values) for x in region.all_limits)
        try:
            last = projector.project(lower, upper)
            end = region.snap_to_bounds(at.x + last.step, last.face)
            if projector.length(last.step) > _SETTLED * projector.length(end - point.x):
                continue
            # Stepping inside by twice the largest linearisation error should make the end feasible.
            norms, ends = row_norms(at.normals), constraints.values(end)
            errors = (ends - at.values - at.normals @ last.step) / norms
            depth = errors.max(
                initial=0, where=(last.face[curved] != 0) | (ends > constraints.limits)
            )
            margins = 2 * (depth * norms + noise[curved])
            if not last.multipliers[curved] @ margins <= _SETTLED * gain(end):
                continue
            upper[curved] -= margins
            inward = projector.project(lower, upper)
        except NoProjection:
            return None
        inside = region.snap_to_bounds(at.x + inward.step, inward.face)
        if gain(inside) > 0 and np.all(constraints.values(inside) <= constraints.limits):
            return Projection(inside - point.x, inward.multipliers, inward.face)
    return None


def _advance(region: FeasibleSet, at: _Linearisation, move: Projection) -> _Linearisation | None:
    """Take the step of `move` from `at`, and linearise the nonlinear constraints where it ends.

    The step is halved while a constraint is not finite, or is violated by an error that grows much
    faster than a quadratic's. Return None if the Jacobian is not finite, or no step is left.
    """
    constraints, slopes = region.nonlinear, at.normals @ move.step
    size, x = 1.0, region.snap_to_bounds(at.x + move.step, move.face)
    values = constraints.values(x)
    while size > ROUNDING:
        nearer = region.clip(at.x + size / 2 * move.step)
        halfway = constraints.values(nearer)
        is_steep = values - at.values - size * slopes > _MAX_ERROR_GROWTH * (
            halfway - at.values - size / 2 * slopes
        )
        is_worse = values - np.maximum(at.values, constraints.limits) > np.abs(size * slopes)
        if np.isfinite(values).all() and not np.any(
            is_steep & is_worse & (halfway > constraints.limits)
        ):
            normals = constraints.jacobian(x)
            return _Linearisation(x, values, normals) if is_finite(normals) else None
        size, x, values = size / 2, nearer, halfway
    return None
