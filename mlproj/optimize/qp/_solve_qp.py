"""The public entry point for quadratic programs."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mlproj._tolerances import HALF_PRECISION
from mlproj.optimize._budget import LimitReached, spending, start_budget
from mlproj.optimize._result import OptimizeResult, Status, outcome
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._canonical import FeasibleSet
from mlproj.optimize.problem._duplicates import holds_to_duplicate_tol, relax_duplicates_at
from mlproj.optimize.problem._inputs import (
    UserBounds,
    UserConstraints,
    read_bounds,
    read_constraints,
    read_vector,
)
from mlproj.optimize.problem._operators import DenseOrSparse, as_operator, compact, sparse_copy
from mlproj.optimize.qp._block_pivoting import BlockPivoting
from mlproj.optimize.qp._certificate import NoFeasiblePoint, search_with_relaxation
from mlproj.optimize.qp._conjugate import QuadraticResult, minimize_quadratic
from mlproj.optimize.qp._projector import MAX_FACTOR_COST, MIN_PIVOTING_SIZE


def _solve_by_pivoting(
    P: DenseOrSparse | LinearOperator, q: Array, region: FeasibleSet
) -> QuadraticResult | None:
    """Minimise ``x @ P @ x / 2 + q @ x`` over `region` by block principal pivoting.

    Return None if the problem is small, matrix-free or too costly to factor, or if pivoting finds
    no solution. None says nothing about whether a solution exists.
    """
    if isinstance(P, LinearOperator) or len(region.lower) < 2 * MIN_PIVOTING_SIZE:
        return None
    noise = np.zeros(len(region.lower))
    pivoting = BlockPivoting(compact(P), region.matrix, noise, is_definite=False)
    if pivoting.system.cost > MAX_FACTOR_COST:
        return None
    if not (found := pivoting.project(q, region.lower, region.upper, None)):
        return None
    x, multipliers = region.snap_to_bounds(found.step, found.face), found.multipliers
    if region.excess(x).any():
        return None
    px = P @ x
    dual_residual = px + q + multipliers[: len(x)] + multipliers[len(x) :] @ region.matrix
    terms = max(np.abs(each).max() for each in (px, q, HALF_PRECISION * P.diagonal().max() * x))
    residual = np.abs(dual_residual).max() / (terms or 1.0)
    return QuadraticResult(x, multipliers, Status.OPTIMAL, float(residual))


def solve_qp(
    P: ArrayLike | sparse.sparray | sparse.spmatrix | LinearOperator,
    q: ArrayLike,
    *,
    bounds: UserBounds = None,
    constraints: UserConstraints = (),
    x0: ArrayLike | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
) -> OptimizeResult:
    """Minimise ``x @ P @ x / 2 + q @ x`` subject to bounds and linear constraints.

    Large problems with a matrix as `P` are solved by block principal pivoting (Júdice and Pires),
    started from the active set that an interior-point run predicts (Mehrotra). The others, and
    those on which pivoting fails, are solved by an active-set method with conjugate gradients
    (Pshenichny). Either way, the active constraints hold as equalities, to rounding.

    Parameters
    ----------
    P : array-like, sparse matrix or LinearOperator of shape (n, n)
        Positive semidefinite. Of a matrix only the symmetric part counts; an operator must be
        symmetric. An operator is used through products alone.
    q : array-like of shape (n,)
        The linear term of the objective.
    bounds : scipy.optimize.Bounds or sequence of (lower, upper), optional
        Limits on the variables.
    constraints : LinearConstraint or a sequence of them
        Dense or sparse. The constraints may be linearly dependent.
    x0 : array-like of shape (n,), optional
        A guess, which need not be feasible.
    maxiter : int, optional
        The most steps to take, as `nit` counts them. The status is then ``MAX_ITERATIONS``.
    time_limit : float, optional
        The seconds after which no new step begins. The status is then ``TIME_LIMIT``.

    Returns
    -------
    OptimizeResult
        Here `kkt_residual` is the largest error in the optimality conditions, relative to the
        gradient's terms, and `nit` counts the interior-point steps and the active sets tried.
        `method` is "block-pivoting" or "conjugate-gradients", whichever ran last. A run that
        reaches a limit returns its last point, and `violation` says whether that is feasible.

    See Also
    --------
    mlproj.optimize.minimize : Minimise a smooth convex function under convex constraints.
    mlproj.optimize.nearest_point : Project a point onto a convex hull.

    References
    ----------
    * Malozemov, V. N. and Chernautsanu, E. K. (2012). "The conjugate gradient method in quadratic
      programming" (in Russian).
    * Pshenichny, B. N. and Danilin, Yu. M. (1975). *Numerical Methods in Extremal Problems* (in
      Russian).
    * Júdice, J. and Pires, F. M. (1994). "A block principal pivoting algorithm for large-scale
      strictly monotone linear complementarity problems."
    * Mehrotra, S. (1992). "On the implementation of a primal-dual interior point method."

    Examples
    --------
    Project the point (1, 0.5, -1) onto the probability simplex.

    >>> import numpy as np
    >>> from scipy.optimize import LinearConstraint
    >>> from mlproj.optimize import solve_qp
    >>> point = np.array([1, 0.5, -1])
    >>> total = LinearConstraint(np.ones(3), 1, 1)
    >>> result = solve_qp(np.eye(3), -point, bounds=[(0, None)] * 3, constraints=total)
    >>> result.x.round(3)
    array([0.75, 0.25, 0.  ])
    """
    budget, method = start_budget(time_limit, maxiter), "conjugate-gradients"
    q = read_vector(q, "q")
    x = np.zeros(len(q)) if x0 is None else read_vector(x0, "x0")
    if isinstance(P, LinearOperator):
        matrix = P
    else:
        matrix = sparse_copy(P) if sparse.issparse(P) else np.atleast_2d(dense(P))
    if matrix.shape != (len(q), len(q)) or len(x) != len(q):
        raise ValueError(
            f"q has {len(q)} entries, so P must be {len(q)} x {len(q)} and x0 as long."
        )
    if not np.isfinite(matrix @ np.ones(len(q))).all():
        raise ValueError("P must be finite. Replace its NaN or infinite entries.")
    if not isinstance(matrix, LinearOperator):
        matrix = (matrix + matrix.T) / 2
    product, diagonal = hessian = as_operator(matrix)
    region, origins = read_constraints(constraints, read_bounds(bounds, len(q)), x)
    if len(region.nonlinear.limits) or origins.equalities:
        raise ValueError("solve_qp takes LinearConstraints only. Use minimize for the others.")

    def solve(within: FeasibleSet) -> QuadraticResult:
        """Solve the program over `within`, the feasible set or a relaxation of it.

        An optimum that violates the user's constraints by more than rounding becomes STALLED.
        """
        nonlocal method
        method = "block-pivoting"
        if not (run := _solve_by_pivoting(matrix, q, within)):
            method = "conjugate-gradients"
            run = minimize_quadratic(hessian, q, within, x)
        if run.status is Status.OPTIMAL and (
            within.excess(run.x).any() or not holds_to_duplicate_tol(region, run.x)
        ):
            run.status = Status.STALLED
        return run

    conflict: list[int] = []
    unfinished = (Status.STALLED, Status.MAX_ITERATIONS)
    no_multipliers = np.zeros(len(region.lower))
    try:
        with spending(budget):
            run, relaxed = search_with_relaxation(solve, region, x)
            # Rounded duplicates of a constraint can make a face too ill-conditioned to finish on.
            for _ in range(3):
                if not (
                    run.status in unfinished and (wider := relax_duplicates_at(relaxed, run.x))
                ):
                    break
                run, relaxed = search_with_relaxation(solve, wider, x)
    except NoFeasiblePoint as error:
        conflict, run = error.conflict, QuadraticResult(x, no_multipliers, error.status)
    except LimitReached as limit:
        last = region.clip(x if limit.x is None else limit.x)
        run = QuadraticResult(last, no_multipliers, limit.status)
    violation = float(region.excess(run.x).max())
    if run.status is Status.OPTIMAL:
        # Conjugate gradients see only the curvature along their path, so check the rest.
        spectrum = np.linalg.eigvalsh(matrix) if isinstance(matrix, np.ndarray) else diagonal
        if spectrum.min() < -HALF_PRECISION * spectrum.max():
            run.status = Status.NOT_CONVEX
    px = product(run.x)
    return OptimizeResult(
        x=run.x,
        fun=float(run.x @ (px / 2 + q)),
        jac=px + q,
        nit=budget.n_steps,
        method=method,
        kkt_residual=run.residual,
        violation=violation,
        ray=run.ray,
        **outcome(run.status, violation),
        **origins.result_fields(run.multipliers, conflict),
    )
