"""The public entry point for quadratic programs."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mlproj._tolerances import EPSILON
from mlproj.optimize._result import OptimizeResult, Status, outcome
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._canonical import FeasibleSet
from mlproj.optimize.problem._inputs import read_bounds, read_constraints, read_vector
from mlproj.optimize.problem._operators import as_operator, compact, sparse_copy
from mlproj.optimize.problem._repeats import ease_repeats_at, holds_to_rounding
from mlproj.optimize.qp._certificate import Unsolved, search_or_refute
from mlproj.optimize.qp._conjugate import QuadraticRun, minimize_quadratic
from mlproj.optimize.qp._face_search import FaceSearch
from mlproj.optimize.qp._projector import MOST_OPERATIONS, WORTH_A_SEARCH


def _by_faces(P: Any, q: Array, region: FeasibleSet) -> QuadraticRun | None:
    """Search for the whole face where that pays. It proves nothing if it finds none."""
    if isinstance(P, LinearOperator) or len(region.lower) < 2 * WORTH_A_SEARCH:
        return None
    noise = np.zeros(len(region.lower))
    search = FaceSearch(compact(P), region.matrix, noise, is_definite=False)
    if search.system.cost > MOST_OPERATIONS:
        return None
    if not (found := search.project(q, region.lower, region.upper, None)):
        return None
    x, multipliers = region.land(found.step, found.face), found.multipliers
    if region.excess(x).any():
        return None
    image = P @ x
    imbalance = image + q + multipliers[: len(x)] + multipliers[len(x) :] @ region.matrix
    residual = np.abs(imbalance).max() / (max(np.abs(image).max(), np.abs(q).max()) or 1.0)
    return QuadraticRun(x, multipliers, Status.OPTIMAL, search.n_faces, float(residual), None)


def solve_qp(
    P: Any, q: Any, *, bounds: Any = None, constraints: Any = (), x0: Any = None
) -> OptimizeResult:
    """Minimise ``x @ P @ x / 2 + q @ x`` under linear limits, exactly on its final face.

    Parameters
    ----------
    P : array-like, sparse matrix or LinearOperator of shape (n, n)
        Positive semidefinite. Of a matrix only the symmetric part counts; an operator must be
        symmetric. An operator is used through products alone.
    q : array-like of shape (n,)
    bounds : scipy.optimize.Bounds or sequence of (lower, upper), optional
    constraints : LinearConstraint or a sequence of them
        Dense or sparse. Rows may depend on each other.
    x0 : array-like of shape (n,), optional
        A guess, which need not be feasible.

    Returns
    -------
    OptimizeResult
        Here `kkt_residual` is the largest error in the optimality conditions, relative to the
        gradient's terms, and `nit` counts the faces tried.
    """
    q = read_vector(q, "q")
    x = np.zeros(len(q)) if x0 is None else read_vector(x0, "x0")
    if not isinstance(P, LinearOperator):
        P = sparse_copy(P) if sparse.issparse(P) else np.atleast_2d(dense(P))
    if P.shape != (len(q), len(q)) or len(x) != len(q):
        raise ValueError(
            f"q has {len(q)} entries, so P must be {len(q)} x {len(q)} and x0 as long."
        )
    if not np.isfinite(P @ np.ones(len(q))).all():
        raise ValueError("P must be finite. Replace its NaN or infinite entries.")
    if not isinstance(P, LinearOperator):
        P = (P + P.T) / 2
    product, diagonal = hessian = as_operator(P)
    region, origins = read_constraints(constraints, read_bounds(bounds, len(q)), x)
    if len(region.curved.limits) or origins.equalities:
        raise ValueError("solve_qp takes LinearConstraints only. Use minimize for the others.")

    def solve(within: FeasibleSet) -> QuadraticRun:
        run = _by_faces(P, q, within) or minimize_quadratic(hessian, q, within, x)
        if run.status is Status.OPTIMAL and (
            within.excess(run.x).any() or not holds_to_rounding(region, run.x)
        ):
            run.status = Status.STALLED
        return run

    conflict: list[int] = []
    unfinished = (Status.STALLED, Status.MAX_ITERATIONS)
    try:
        run, eased = search_or_refute(solve, region, x)
        # Rounded repeats of a row make its faces too ill-conditioned to finish on.
        for _ in range(3):
            if run.status not in unfinished or not (wider := ease_repeats_at(eased, run.x)):
                break
            run, eased = search_or_refute(solve, wider, x)
    except Unsolved as error:
        conflict = error.conflict
        run = QuadraticRun(x, np.zeros(len(region.lower)), error.status, 0, np.inf, None)
    violation = float(region.excess(run.x).max())
    if run.status is Status.OPTIMAL:
        # Conjugate gradients meet only the curvature on their path, so look at the rest.
        spectrum = np.linalg.eigvalsh(P) if isinstance(P, np.ndarray) else diagonal
        if spectrum.min() < -np.sqrt(EPSILON) * spectrum.max():
            run.status = Status.NOT_CONVEX
    image = product(run.x)
    return OptimizeResult(
        x=run.x,
        fun=float(run.x @ (image / 2 + q)),
        jac=image + q,
        nit=run.nit,
        kkt_residual=run.residual,
        violation=violation,
        ray=run.ray,
        **outcome(run.status, violation),
        **origins.describe(run.multipliers, conflict),
    )
