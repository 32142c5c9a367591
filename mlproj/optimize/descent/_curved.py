"""Project the Newton step onto the curved feasible set itself, where its linearisation is poor.

The projection minimises the objective's quadratic model at the iterate subject to the true
constraints. Interior points come near it, and exact projections onto the constraints' linearisation
finish it. Those points may be infeasible, so only the constraints are evaluated there, never the
objective. As the set is convex, the whole segment from the iterate to the result is feasible.
"""

import numpy as np
from scipy.linalg import LinAlgError

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array, constraint_rounding
from mlproj.optimize.descent._central_path import (
    Linearisation,
    QuadraticModel,
    advance,
    follow_central_path,
)
from mlproj.optimize.problem._operators import row_norms
from mlproj.optimize.qp._projection import NoProjection, Projection
from mlproj.optimize.qp._projector import Projector

# From the end of the central path the rounds converge quadratically, or not at all.
_MAX_ROUNDS = 5
# Stepping inside the constraints may cost this share of the projection's gain.
_MARGIN_COST = 0.1


def project_onto_curved_set(model: QuadraticModel, step: Array) -> Projection | None:
    """Return a feasible step from the model's point that nearly minimises the model, or None.

    `step` minimises it under the constraints' linearisation there.
    """
    try:
        return _finish(model, *follow_central_path(model, step))
    except (NoProjection, LinAlgError):
        return None


def _finish(model: QuadraticModel, at: Linearisation, last: Projection) -> Projection | None:
    """Project from `at` onto the linearised constraints, until a point just inside is feasible.

    `last` has the multipliers and the active set to begin with. Return the step to that point from
    the model's own, or None if no round finds one that descends.
    """
    region = model.region
    constraints, curved = region.nonlinear, slice(len(region.lower), None)
    for _ in range(_MAX_ROUNDS):
        moves, hessian = model.linearised(at), model.hessian(at.x, last.multipliers)
        noise = constraint_rounding(abs(moves.matrix), np.abs(at.x))
        noise[curved] += ROUNDING * np.abs(at.values)
        projector = Projector(hessian, model.gradient(at.x), moves.matrix, noise, last)
        last = projector.project(moves.lower, moves.upper)
        end = region.snap_to_bounds(at.x + last.step, last.face)
        # Stepping inside by twice the largest linearisation error should make the end feasible.
        norms, ends = row_norms(at.normals), constraints.values(end)
        errors = (ends - at.values - at.normals @ last.step) / norms
        depth = errors.max(initial=0, where=(last.face[curved] != 0) | (ends > constraints.limits))
        margins = np.append(np.zeros(len(region.lower)), 2 * (depth * norms + noise[curved]))
        if last.multipliers @ margins <= _MARGIN_COST * model.gain(end):
            inward = projector.project(moves.lower, moves.upper - margins)
            inside = region.snap_to_bounds(at.x + inward.step, inward.face)
            if model.gain(inside) > 0 and np.all(constraints.values(inside) <= constraints.limits):
                return Projection(inside - model.point.x, inward.multipliers, inward.face)
        at, _ = advance(region, at, last.step)
    return None
