"""Phase I for linear constraints: find a point of a polyhedron, or evidence that it is empty."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mlproj._tolerances import RANK_TOL
from mlproj.optimize._budget import check_time
from mlproj.optimize._settings import FEW_VARIABLES, MANY_VARIABLES, Array, dense
from mlproj.optimize.problem._duplicates import DUPLICATE_TOL
from mlproj.optimize.problem._polyhedron import Polyhedron, one_sided
from mlproj.optimize.qp._dual import DualActiveSet
from mlproj.optimize.qp._projection import NoProjection, nearest_feasible


def find_feasible_point(region: Polyhedron, x: Array) -> Array:
    """Return a point of `region`, near `x` if that is easy, or raise NoProjection.

    It first projects `x` onto the violated constraints as equalities. If they are too many for
    dense arithmetic, or a few rounds of that do not reach a feasible point, it minimises the
    largest violation by linear programming.
    """
    size, matrix = region.size, sparse.csr_array(region.matrix)
    lower, upper = region.lower[size:], region.upper[size:]
    trial: Array | None = region.clip(x)
    targets = np.full(len(lower), np.nan)
    for _ in range(4):
        if trial is None:
            break
        violated = region.excess(trial)[size:] > 0
        if not violated.any():
            return trial
        targets[violated] = np.clip(matrix @ trial, lower, upper)[violated]
        active = np.flatnonzero(~np.isnan(targets))
        if len(active) > FEW_VARIABLES:
            break
        trial = region.project_onto(x, dense(matrix[active]), targets[active])
    return _minimise_violation(region, region.clip(x))


def _minimise_violation(region: Polyhedron, x: Array) -> Array:
    """Return a point of `region`, from the linear program that minimises the largest violation.

    `x` is a start within the bounds. If the program finds none, a dense projection may be tried.
    Failing that, raise NoProjection, with any certificate of infeasibility that either gave.
    """
    size = region.size
    indices, signs, limits = one_sided(region.lower[size:], region.upper[size:])
    normals = sparse.csr_array(region.matrix)[indices].multiply(signs[:, None])
    for _ in range(4):
        # The LP solver's tolerances are absolute, so work in units of the present violation.
        unit = region.excess(x).max()
        if not unit:
            return x
        low, high = ((side[:size] - x) / unit for side in (region.lower, region.upper))
        solution = linprog(
            np.append(np.zeros(size), 1.0),
            A_ub=sparse.hstack([normals, -np.ones((len(indices), 1))]),
            b_ub=(limits - signs * (region.matrix @ x)[indices]) / unit,
            bounds=np.column_stack([np.append(low, 0), np.append(high, np.inf)]),
            options={"time_limit": check_time()},
        )
        check_time()
        if not solution.success:
            break
        x = region.clip(x + unit * solution.x[:-1])
        if solution.fun > 1e-6 and region.excess(x).any():
            signed = -signs * solution.ineqlin.marginals
            signed[np.abs(signed) <= RANK_TOL] = 0.0
            weights = np.bincount(size + indices, signed, len(region.lower))
            return _project_after_lp_failure(region, x, weights)
    return _project_after_lp_failure(region, x, None)


def _project_after_lp_failure(region: Polyhedron, x: Array, weights: Array | None) -> Array:
    """Project `x` onto `region` by the dense dual active-set method, or raise NoProjection.

    A linear program takes nearly parallel constraints for parallel ones, and so can miss a feasible
    point. `weights` is its certificate of infeasibility, if it gave one. That is raised at once if
    the weighted sum is violated throughout the bounds, if its normals do not nearly cancel, or if
    there are too many variables for dense arrays.
    """
    size = region.size
    is_conclusive = False
    if weights is not None:
        normal, terms = weights[size:] @ region.matrix, np.abs(weights[size:]) @ region.magnitudes
        limits = np.where(weights > 0, region.upper, region.lower)[weights != 0]
        corner = np.where(normal > 0, region.lower[:size], region.upper[:size])[normal != 0]
        holds_in_box = normal[normal != 0] @ corner > weights[weights != 0] @ limits
        is_conclusive = holds_in_box or np.abs(normal).max() > DUPLICATE_TOL * terms.max()
    if is_conclusive or size > MANY_VARIABLES:
        raise NoProjection(weights, x)
    return nearest_feasible(
        region, x, partial(DualActiveSet, np.eye(size), np.zeros(size), dense(region.matrix))
    )
