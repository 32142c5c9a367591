"""State one block of the M-step to `mlproj.optimize.minimize`, and solve it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from mlproj.mixture.mstep._objectives import BlockObjective, MeanObjective
from mlproj.mixture.mstep._region import Curve, Region
from mlproj.optimize import minimize


class Request(NamedTuple):
    """How to run the engine: its method and tolerance, and an earlier result to start from.

    The run also ends after ``full_steps`` steps of full length, unless that is None.
    """

    method: str
    tol: float | None = None
    warm_start: OptimizeResult | None = None
    full_steps: int | None = None


def find_point(region: Region, near: np.ndarray) -> OptimizeResult:
    """Return the solver's result of a search from ``near`` for any point of the region.

    Its `violation` is zero if one was found.
    """
    nothing = MeanObjective(np.zeros(len(near)), np.zeros(len(near)))
    return solve(region, nothing, near, Request("rosen"))


def solve(
    region: Region, objective: BlockObjective, start: np.ndarray, request: Request
) -> OptimizeResult:
    """Minimise the objective over the region from ``start``, as ``request`` says.

    The first ``len(start)`` entries of the result's x are the point. Any others are auxiliary: the
    lower end of the interval for each limit on a range.
    """
    is_separable = not region.is_small and not len(region.linear)
    if is_separable and isinstance(objective, MeanObjective) and isinstance(objective.metric, list):
        return _solve_each_mean(region, objective, start, request._replace(warm_start=None))
    extended, curves = region.with_band_variables(start), list(region.curves.values())
    return _minimise(
        objective, extended, len(start), *region.polyhedron, curves, region.is_small, request
    )


def _solve_each_mean(
    region: Region, objective: MeanObjective, start: np.ndarray, request: Request
) -> OptimizeResult:
    """Minimise over each component's mean separately, as ``request`` says, and merge the results.

    This is valid when no constraint involves two components. Each begins at its centroid clipped to
    the bounds, or at its part of the feasible ``start`` if that is infeasible or worse.
    """
    curves, results = list(region.curves.values()), []
    multipliers = np.zeros(len(curves))
    for span, part in objective.parts():
        own = [i for i, curve in enumerate(curves) if span.start <= curve.at[0] < span.stop]
        moved = [replace(curves[i], at=curves[i].at - span.start) for i in own]
        bounds = Bounds(region.lower[span], region.upper[span])
        first = np.clip(part.centroids, bounds.lb, bounds.ub)
        if any(x.excess(first) > 0 for x in moved) or part.value(first) > part.value(start[span]):
            first = start[span]
        results.append(_minimise(part, first, len(first), bounds, [], moved, True, request))
        if own:
            multipliers[own] = results[-1].multipliers[-1]
    whole = type(results[0])(max(results, key=lambda x: (not x.success, x.kkt_residual)))
    for field in ("x", "jac", "bound_multipliers"):
        whole[field] = np.concatenate([result[field] for result in results])
    for field in ("nit", "nfev", "njev"):
        whole[field] = sum(result[field] for result in results)
    whole.update(
        fun=1 + objective.value(whole.x),
        violation=max(result.violation for result in results),
        multipliers=[multipliers] if curves else [],
    )
    return whole


def _minimise(
    objective: BlockObjective,
    start: np.ndarray,
    size: int,
    bounds: Bounds,
    linear: Sequence[LinearConstraint],
    curves: Sequence[Curve],
    dense: bool,
    request: Request,
) -> OptimizeResult:
    """Minimise ``1 + objective(x[:size])`` under bounds, ``linear`` and nonlinear ``curves``.

    The engine runs from ``start`` as ``request`` says. The rest of x is auxiliary variables, which
    occur only in the constraints. ``dense`` chooses between dense and sparse Hessians.
    """
    padding = np.zeros(len(start) - size)

    def diagonal(entries: np.ndarray) -> np.ndarray | sparse.csr_array:
        """Return the diagonal matrix of these entries, dense or sparse as the problem is."""
        return np.diag(entries) if dense else sparse.diags_array(entries, format="csr")

    def hessian(x: np.ndarray) -> np.ndarray | sparse.csr_array:
        """Return the objective's Hessian as a matrix, with zeros for the auxiliary variables."""
        # Only the means have a block-diagonal Hessian, and they have no band variables.
        if isinstance(parts := objective.hessian(x[:size]), list):
            return block_diag(*parts) if dense else sparse.csr_array(sparse.block_diag(parts))
        return diagonal(np.append(parts, padding))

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
        jac=lambda x: np.append(objective.gradient(x[:size]), padding),
        hess=hessian,
        bounds=bounds,
        constraints=constraints,
        method=request.method,
        tol=request.tol,
        options={"warm_start": request.warm_start, "full_steps": request.full_steps},
    )
