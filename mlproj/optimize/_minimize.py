"""The engine's public entry point."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from mlproj.optimize._inputs import Origin, dense, read_bounds, read_constraints, read_objective
from mlproj.optimize._problem import Point
from mlproj.optimize._result import MESSAGES, OptimizeResult, Status
from mlproj.optimize._rosen import Run, choose_metric, descend
from mlproj.optimize._settings import DEFAULT_MAXITER, DEFAULT_TOL, Array
from mlproj.optimize._start import NoStart, find_start
from mlproj.optimize._step import evaluate


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    method: str = "rosen",
    tol: float | None = None,
    callback: Callable[[Array], Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a smooth convex function over a convex set, through feasible points only.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args)``. Finite differences aside, it is called only at
        feasible points.
    x0 : array-like of shape (n,)
        The start. It need not be feasible.
    args : tuple
        Further arguments of `fun`, `jac`, `hess` and `hessp`.
    jac : callable, True or None
        The gradient. True means that `fun` returns it too, and None asks for finite differences.
    hess, hessp : callable, optional
        The Hessian ``hess(x, *args)``, or its product with a vector ``hessp(x, v, *args)``.
        Unless the objective and every nonlinear constraint have one, BFGS estimates the metric.
    bounds : scipy.optimize.Bounds or sequence of (lower, upper), optional
        Limits on the variables. They hold exactly at every call.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a sequence of these
        SciPy's constraints. A nonlinear function must be convex where it has an upper limit
        and concave where it has a lower one. Equalities must be LinearConstraints.
    method : {"rosen"}
        The extended Rosen gradient projection in the metric of the Lagrangian's Hessian.
    tol : float, default=1e-8
        The KKT residual to reach. Its square estimates the relative gap in the objective.
    callback : callable, optional
        Called as ``callback(xk)`` with each iterate from the first feasible one on.
        It can raise StopIteration to end the run.
    options : dict, optional
        ``maxiter`` (default 1000) limits the steps from the first feasible point.
        ``initial_hessian`` is an (n, n) matrix for BFGS to start from.

    Returns
    -------
    OptimizeResult
    """
    if method != "rosen":
        raise ValueError(f"Unknown method {method!r}. Use method='rosen'.")
    x = np.array(x0, dtype=float, ndmin=1)
    if x.ndim != 1 or not x.size or not np.isfinite(x).all():
        raise ValueError("x0 must be a one-dimensional array of one or more finite numbers.")
    tol = DEFAULT_TOL if tol is None else tol
    if not tol >= 0:
        raise ValueError(f"tol must be zero or more, not {tol!r}.")
    maxiter, initial_hessian = _read_options(options or {}, len(x))
    box, counts = read_bounds(bounds, len(x)), {"nfev": 0, "njev": 0}
    args = args if isinstance(args, tuple) else (args,)
    objective = read_objective(fun, args, jac, hess, hessp, box, counts)

    def should_stop(x: Array) -> bool:
        try:
            if callback:
                callback(x.copy())
        except StopIteration:
            return True
        return False

    conflict: list[int] = []
    # Overflow at a trial point is expected: the search then takes a shorter step.
    with np.errstate(all="ignore"):
        region, origins, lengths = read_constraints(constraints, box, x)
        try:
            x = find_start(region, x)
        except NoStart as error:
            conflict, nothing = sorted(error.rows), np.empty(0)
            point = Point(error.x, np.nan, np.full(len(x), np.nan), nothing, nothing)
            run = Run(point, np.zeros(len(origins)))
            run.status = Status.INFEASIBLE if conflict else Status.STALLED
            violation = region.violation(error.x)
        else:
            start = evaluate(objective, region, x, np.inf)
            if start is None:
                raise ValueError(
                    "The objective or a gradient is not finite at the first feasible point, "
                    f"{x}. Pass a feasible x0 where they are, or tighten the bounds."
                )
            metric = choose_metric(objective, region, x, initial_hessian)
            run = descend(objective, region, start, metric, tol, maxiter, should_stop)
            violation = region.violation(run.point.x)

    multipliers = _by_owner(
        run.multipliers, origins, {"bounds": len(x), **dict(enumerate(lengths))}
    )
    return OptimizeResult(
        x=run.point.x,
        fun=run.point.fun,
        jac=run.point.gradient,
        success=run.status is Status.OPTIMAL,
        status=run.status,
        message=MESSAGES[run.status],
        nit=max(len(run.history) - 1, 0),
        bound_multipliers=multipliers.pop("bounds"),
        multipliers=list(multipliers.values()),
        kkt_residual=run.history[-1].kkt_residual if run.history else np.inf,
        violation=violation,
        history=run.history,
        conflict=[origins[row][:2] for row in conflict],
        **counts,
    )


def _read_options(options: dict[str, Any], size: int) -> tuple[int, Array | None]:
    if unknown := sorted(set(options) - {"maxiter", "initial_hessian"}):
        raise ValueError(f"Unknown options {unknown}. Use 'maxiter' or 'initial_hessian'.")
    maxiter, initial = options.get("maxiter", DEFAULT_MAXITER), options.get("initial_hessian")
    if not isinstance(maxiter, Integral) or maxiter < 0:
        raise ValueError(f"maxiter must be a whole number of zero or more, not {maxiter!r}.")
    if initial is not None:
        initial = dense(initial)
        if initial.shape != (size, size) or not np.isfinite(initial).all():
            raise ValueError(f"initial_hessian must be a finite matrix of shape {(size, size)}.")
    return int(maxiter), initial


def _by_owner(
    multipliers: Array, origins: list[Origin], lengths: dict[Any, int]
) -> dict[Any, Array]:
    """Give each canonical row's multiplier back to the constraint that the row came from."""
    owned = {owner: np.zeros(length) for owner, length in lengths.items()}
    for index in np.flatnonzero(multipliers):
        owner, row, sign = origins[index]
        owned[owner][row] += sign * multipliers[index]
    return owned
