"""Find a feasible point, or evidence that there is none."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from mlproj._tolerances import EPSILON
from mlproj.optimize._result import Status
from mlproj.optimize._settings import DEFAULT_TOL, Array
from mlproj.optimize.descent._loop import Descent, choose_metric, descend
from mlproj.optimize.descent._step import evaluate
from mlproj.optimize.problem._canonical import (
    FeasibleSet,
    NonlinearInequalities,
    Point,
    SmoothFunction,
)
from mlproj.optimize.problem._operators import (
    DenseOrSparse,
    Hessian,
    Matrix,
    add_hessians,
    append_variable,
    compact,
    diagonal_matrix,
    row_norms,
)
from mlproj.optimize.problem._polyhedron import stack_matrices
from mlproj.optimize.qp._projection import NoProjection, nearest_feasible
from mlproj.optimize.qp._projector import Projector

# Far from the feasible set the constraints' scales change fast, so phase I runs in rounds and
# rescales them before each.
PHASE_ONE_ROUNDS, STEPS_PER_ROUND = 12, 100

Watch = Callable[[float], object] | None


def find_start(objective: SmoothFunction, region: FeasibleSet, x: Array, watch: Watch) -> Point:
    """Evaluate the functions at a feasible point found from `x`, and return it as first iterate.

    If they are not finite there, points slightly inside the bounds and linear constraints are tried
    before ValueError is raised. Raise NoProjection if no feasible point is found. `watch`, unless
    None, is called with the largest nonlinear violation at each step of the search.
    """
    x = _find_feasible(region, x, watch)
    if start := evaluate(objective, region, x, np.inf):
        return start
    # Logarithms and roots are singular on the very bounds that keep x in their domain.
    widths = np.minimum(region.upper - region.lower, max(1.0, np.abs(x).max()))
    for margin in (1e-2 * widths, 1e-5 * widths, 1e-9 * widths):
        inner = replace(region, lower=region.lower + margin, upper=region.upper - margin)
        with suppress(NoProjection):
            if start := evaluate(objective, region, _find_feasible(inner, x), np.inf):
                return start
    raise ValueError(
        f"The objective or a gradient is not finite at the first feasible point, {x}. "
        "Pass a feasible x0 where they are, or tighten the bounds."
    )


def _find_feasible(region: FeasibleSet, x: Array, watch: Watch = None) -> Array:
    """Return a point of `region`, searching from `x`, or raise NoProjection.

    A projection meets the linear constraints. Then the largest violation of the nonlinear ones is
    minimised (phase I), and `watch`, unless None, is called with it at each step.
    """
    x = _project_onto_polyhedron(region, x)
    rounds = 0
    while region.violation(x) != 0:
        if rounds == PHASE_ONE_ROUNDS:
            raise NoProjection(x=x)
        # If x has shrunk, a linear constraint's old rounding error may count as a violation.
        x = _project_onto_polyhedron(region, _reduce_violation(region, x, watch))
        rounds += 1
    return x


def _project_onto_polyhedron(region: FeasibleSet, x: Array) -> Array:
    """Clip `x` to the bounds, and return the nearest point that meets the linear constraints too.

    Nonlinear constraints are ignored. Raise NoProjection if no such point is found.
    """
    size = region.size
    if not region.excess(x := region.clip(x)).any():
        return x
    identity = compact(diagonal_matrix(np.ones(size)))
    metric = Matrix(identity, identity if isinstance(identity, np.ndarray) else None)
    return nearest_feasible(region, x, partial(Projector, metric, np.zeros(size), region.matrix))


def _epigraph(region: FeasibleSet, scales: Array, floor: float) -> FeasibleSet:
    """Return `region` with one more variable t, which bounds the scaled nonlinear violations.

    In the variables ``(x, t)``, the nonlinear constraints ``g(x) <= limits`` become
    ``g(x) - scales * t <= limits``, and ``t >= floor``.
    """
    constraints, size = region.nonlinear, region.size

    def jacobian(lifted: Array) -> DenseOrSparse:
        """Return the nonlinear constraints' Jacobian in ``lifted = (x, t)``."""
        own = constraints.jacobian(lifted[:-1])
        if isinstance(own, np.ndarray):
            return np.column_stack([own, -scales])
        return sparse.hstack([own, sparse.csr_array(-scales[:, None])], format="csr")

    def hessian(lifted: Array, weights: Array) -> Hessian:
        """Return the Hessian in ``lifted = (x, t)`` of the nonlinear constraints' weighted sum."""
        assert constraints.hessian
        return append_variable(constraints.hessian(lifted[:-1], weights))

    return FeasibleSet(
        compact(stack_matrices([region.matrix.T, np.zeros((1, region.matrix.shape[0]))]).T),
        np.insert(region.lower, size, floor),
        np.insert(region.upper, size, np.inf),
        NonlinearInequalities(
            lambda lifted: constraints.values(lifted[:-1]) - scales * lifted[-1],
            jacobian,
            hessian if constraints.hessian else None,
            constraints.limits,
            constraints.by_differences,
        ),
    )


def _reduce_violation(region: FeasibleSet, x: Array, watch: Watch) -> Array:
    """Lower the largest violation of the nonlinear constraints from `x`, and return the new point.

    It minimises t with ``(g(x) - limits) / gradient_norms <= t`` until all hold, for at most
    STEPS_PER_ROUND steps, so the result may still be infeasible. `watch`, unless None, is called
    with the violation at each step. If the minimum is clearly positive, raise NoProjection with the
    multipliers, which may prove infeasibility.
    """
    constraints, size = region.nonlinear, region.size
    excess = constraints.values(x) - constraints.limits
    scales = row_norms(constraints.jacobian(x))
    if not (np.isfinite(excess).all() and np.isfinite(scales).all()):
        raise ValueError(
            "A nonlinear constraint or its gradient is not finite at the start. "
            "Pass an x0 where they are, or bounds that keep x within their domain."
        )
    # A constraint at its own minimum has no gradient to give it a scale.
    extent = max(1.0, np.abs(x).max())
    scales = np.maximum(scales, 1e-3 * np.abs(excess) / extent)
    scales[scales == 0] = 1.0
    level = max(np.max(excess / scales), np.sqrt(EPSILON) * (np.abs(x).max() or 1.0))
    lifted = _epigraph(region, scales, -level / 10)
    slope = np.append(np.zeros(size), 1.0)
    zero_hessian = (lambda z: add_hessians([], size + 1)) if constraints.hessian else None
    objective = SmoothFunction(lambda z: z[-1], lambda z: slope, zero_hessian)
    start = evaluate(objective, lifted, np.append(x, 1.01 * level), np.inf)
    if start is None:
        raise NoProjection(x=x)

    def is_feasible(point: Point) -> bool:
        """Whether the iterate ``(x, t)`` has ``g(x) < limits``. Pass its violation to `watch`."""
        violation = float(np.max(constraints.values(point.x[:-1]) - constraints.limits))
        if watch:
            watch(violation)
        return violation < 0

    metric = choose_metric(objective, lifted, start.x)
    run = Descent(objective, lifted, start, metric, DEFAULT_TOL)
    descend(run, STEPS_PER_ROUND, is_feasible)
    x = run.point.x[:-1]
    # A positive minimum suggests infeasibility only if the violation has not fallen so far that
    # the scales are out of date.
    if run.status is Status.OPTIMAL and region.violation(x) > 0 and run.point.fun > level / 1e3:
        raise NoProjection(np.delete(run.multipliers, size), x)
    return x
