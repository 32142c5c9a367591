"""Minimise an objective over a region, stated to the engine with its structure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from mlproj.mixture.mstep._objectives import BlockObjective, MeanObjective
from mlproj.mixture.mstep._region import Curve, Region
from mlproj.optimize import minimize


def find_point(region: Region, near: np.ndarray) -> OptimizeResult:
    """Solve the feasibility problem, whose objective is constant: a distance in a zero metric."""
    return solve(region, MeanObjective(np.zeros(len(near)), np.zeros(len(near))), near, "rosen")


def solve(
    region: Region, objective: BlockObjective, start: np.ndarray, method: str
) -> OptimizeResult:
    """Run the engine. The first ``len(region.variables)`` entries of its answer are the point."""
    is_separable = not region.is_small and not len(region.rows)
    if is_separable and isinstance(objective, MeanObjective) and isinstance(objective.metric, list):
        return _solve_apart(region, objective, start, method)
    lifted, rows = region.lift(start), region.rows
    matrix = rows.matrix(len(lifted), region.is_small) if len(rows) else None
    linear = [] if matrix is None else [LinearConstraint(matrix, rows.lower, rows.upper)]
    free = np.full(len(region.bands), np.inf)
    bounds = Bounds(np.append(region.lower, -free), np.append(region.upper, free))
    curves = list(region.curves.values())
    return _run(objective, lifted, len(start), bounds, linear, curves, region.is_small, method)


def _solve_apart(
    region: Region, objective: MeanObjective, start: np.ndarray, method: str
) -> OptimizeResult:
    """Solve each component's mean alone, and return the results as one."""
    curves, results = list(region.curves.values()), []
    prices = np.zeros(len(curves))
    for span, part in objective.parts():
        own = [i for i, curve in enumerate(curves) if span.start <= curve.at[0] < span.stop]
        moved = [replace(curves[i], at=curves[i].at - span.start) for i in own]
        bounds = Bounds(region.lower[span], region.upper[span])
        first = np.clip(part.centroids, bounds.lb, bounds.ub)
        if any(x.excess(first) > 0 for x in moved) or part.value(first) > part.value(start[span]):
            first = start[span]
        results.append(_run(part, first, len(first), bounds, [], moved, True, method))
        if own:
            prices[own] = results[-1].multipliers[-1]
    whole = type(results[0])(max(results, key=lambda x: (not x.success, x.kkt_residual)))
    for field in ("x", "jac", "bound_multipliers"):
        whole[field] = np.concatenate([result[field] for result in results])
    for field in ("nit", "nfev", "njev"):
        whole[field] = sum(result[field] for result in results)
    whole.update(
        fun=1 + objective.value(whole.x),
        violation=max(result.violation for result in results),
        multipliers=[prices] if curves else [],
    )
    return whole


def _run(
    objective: BlockObjective,
    start: np.ndarray,
    size: int,
    bounds: Bounds,
    linear: Sequence[LinearConstraint],
    curves: Sequence[Curve],
    dense: bool,
    method: str,
) -> OptimizeResult:
    """Minimise ``objective(x[:size])`` under the limits. The rest of x is the spreads' floors."""
    floors = np.zeros(len(start) - size)

    def diagonal(entries: np.ndarray) -> Any:
        return np.diag(entries) if dense else sparse.diags_array(entries, format="csr")

    def hessian(x: np.ndarray) -> Any:
        # Only the means have blocks, and they have no floors.
        if isinstance(parts := objective.hessian(x[:size]), list):
            return block_diag(*parts) if dense else sparse.csr_array(sparse.block_diag(parts))
        return diagonal(np.append(parts, floors))

    constraints = list(linear)
    if curves:
        curved = NonlinearConstraint(
            lambda x: np.array([curve.excess(x) for curve in curves]),
            -np.inf,
            0,
            jac=lambda x: np.array([curve.gradient(x) for curve in curves]),
            hess=lambda x, weights: diagonal(weights @ [curve.curvature(x) for curve in curves]),
        )
        constraints.append(curved)
    return minimize(
        # The engine's tolerance is relative, and the likelihood's natural scale is one nat.
        lambda x: 1 + objective.value(x[:size]),
        start,
        jac=lambda x: np.append(objective.gradient(x[:size]), floors),
        hess=hessian,
        bounds=bounds,
        constraints=constraints,
        method=method,
    )
