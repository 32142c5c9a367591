"""The engine's public entry point."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mlproj.optimize._budget import LimitReached, read_limit, spending, start_budget
from mlproj.optimize._result import OptimizeResult, outcome
from mlproj.optimize._settings import DEFAULT_TOL, dense
from mlproj.optimize.descent._loop import Descent, StepRule, descend
from mlproj.optimize.descent._metric import guess_metric
from mlproj.optimize.descent._restarts import DescentWithRestarts
from mlproj.optimize.descent._start import find_start
from mlproj.optimize.methods._classic import ClassicRosen
from mlproj.optimize.methods._zabotin import Zabotin
from mlproj.optimize.problem._canonical import FeasibleSet, Point
from mlproj.optimize.problem._inputs import (
    UserBounds,
    UserConstraints,
    read_bounds,
    read_constraints,
    read_objective,
    read_vector,
)
from mlproj.optimize.qp._certificate import NoFeasiblePoint, search_with_relaxation


class Method(NamedTuple):
    """A method's step rule (None for the default search), its own options and its defaults."""

    step_rule: Callable[..., StepRule] | None
    options: tuple[str, ...]
    tol: float
    maxiter: int


# The two published methods converge linearly, so their defaults ask for less and allow more.
METHODS = {
    "rosen": Method(None, (), DEFAULT_TOL, 1000),
    "rosen-classic": Method(ClassicRosen, ("epsilon",), 1e-4, 10_000),
    "zabotin": Method(Zabotin, ("epsilon", "feasible_set", "step_rule", "lipschitz"), 1e-5, 10_000),
}
COMMON_OPTIONS = (
    "maxiter",
    "time_limit",
    "disp",
    "initial_hessian",
    "start_callback",
    "warm_start",
    "full_steps",
)
# The last three tune finite differences, which here choose their own widths and run in turn.
SLSQP_OPTIONS = ("ftol", "iprint", "eps", "finite_diff_rel_step", "workers")


def minimize(
    fun: Callable[..., object],
    x0: ArrayLike,
    *,
    args: object = (),
    jac: Callable[..., object] | bool | str | None = None,
    hess: Callable[..., object] | None = None,
    hessp: Callable[..., object] | None = None,
    bounds: UserBounds = None,
    constraints: UserConstraints = (),
    method: str | None = "rosen",
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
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
    jac : callable, True, str or None
        The gradient. True means that `fun` returns it too. None, False and SciPy's names of
        schemes, such as "2-point", all ask for finite differences.
    hess, hessp : callable, optional
        The Hessian ``hess(x, *args)``, or its product with a vector ``hessp(x, v, *args)``.
        Unless the objective and every nonlinear constraint have one, BFGS estimates the metric.
    bounds : scipy.optimize.Bounds or sequence of (lower, upper), optional
        Limits on the variables. They hold exactly at every call.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a sequence of these
        SciPy's constraints. A nonlinear function must be convex where it has an upper limit
        and concave where it has a lower one. Equalities must be linear, in any of these forms.
    method : {"rosen", "rosen-classic", "zabotin"}
        The extended Rosen gradient projection in the metric of the Lagrangian's Hessian, the
        same method as published, or Zabotin's second-order method in a subspace.
    tol : float, optional
        The KKT residual to reach. Its square estimates the relative gap in the objective.
        The three methods default to 1e-8, 1e-4 and 1e-5.
    callback : callable, optional
        Called as ``callback(xk)`` with each iterate from the first feasible one on, or with a
        result holding `x` and `fun` if its one parameter is named ``intermediate_result``.
        It can raise StopIteration to end the run.
    options : dict, optional
        ``maxiter`` limits the steps from the first feasible point (1,000 for "rosen", otherwise
        10,000). ``time_limit`` is the seconds after which no new step begins, even in the search
        for a feasible point. ``disp`` prints the outcome.
        ``initial_hessian`` is an (n, n) matrix for BFGS to start from. ``warm_start`` is the result
        of a similar problem, whose active constraints and multipliers are the first guess; pass its
        `x` as `x0` too. ``full_steps`` stops the run after that many steps of full length, with no
        test of optimality. ``start_callback(violation)`` is called at each step of the search for a
        feasible point. "rosen-classic" and "zabotin" take ``epsilon`` (0.1), the width of the
        ε-active band. "zabotin" takes ``feasible_set`` ("all" or "active") and ``step_rule``
        ("backtracking", "exact", or "lipschitz" with the gradient's constant as ``lipschitz``). Of
        SLSQP's options, ``ftol`` lowers `tol` to its square root, ``iprint=0`` silences ``disp``,
        and ``eps``, ``finite_diff_rel_step`` and ``workers`` have no effect.

    Returns
    -------
    OptimizeResult
        The last iterate ``x``, its objective ``fun``, the ``status`` and the Lagrange multipliers.
        An infeasible or unbounded problem is reported in ``status``, and raises no error.

    See Also
    --------
    mlproj.optimize.rosen : The default method, for use with SciPy's ``minimize``.
    mlproj.optimize.solve_qp : Solve a convex quadratic program.
    scipy.optimize.minimize : Takes the same forms of bounds and constraints.

    References
    ----------
    * Rosen, J. B. (1960). "The gradient projection method for nonlinear programming. Part I. Linear
      constraints."
    * "The gradient projection method: an extension of Rosen's method to the extremum of a convex
      function on a region given by nonlinear constraints" (in Russian).
    * Zabotin, I. Ya. "A second-order algorithm with parametrised directions for constrained
      optimisation problems" (in Russian).

    Examples
    --------
    Find the point of the unit disc that is nearest to (3, 4).

    >>> import numpy as np
    >>> from scipy.optimize import NonlinearConstraint
    >>> from mlproj.optimize import minimize
    >>> def distance(x):
    ...     return (x[0] - 3) ** 2 + (x[1] - 4) ** 2
    >>> disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    >>> result = minimize(distance, [0, 0], constraints=disc)
    >>> result.success, result.x.round(3)
    (True, array([0.6, 0.8]))
    >>> result.multipliers[0].round(3)
    array([4.])
    """
    method = "rosen" if method is None else str(method).lower()
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use one of {list(METHODS)}.")
    chosen, x = METHODS[method], read_vector(x0, "x0")
    options = _read_options(options or {}, chosen, len(x))
    budget = start_budget(options.get("time_limit"))
    tol = chosen.tol if tol is None else tol
    if "ftol" in options:
        # A gap is the square of a residual. SLSQP's is absolute, so it can only tighten ours.
        tol = min(tol, options["ftol"] ** 0.5)
    if not tol >= 0:
        raise ValueError(f"tol must be zero or more, not {tol!r}.")
    box, counts = read_bounds(bounds, len(x)), {"nfev": 0, "njev": 0}
    args = args if isinstance(args, tuple) else (args,)
    objective = read_objective(fun, args, jac, hess, hessp, box, counts)

    def make_step_rule(region: FeasibleSet) -> StepRule | None:
        """Return the method's step rule for `region`, or None for the default line search."""
        settings = {name: options[name] for name in chosen.options if name in options}
        return chosen.step_rule(objective, region, **settings) if chosen.step_rule else None

    conflict: list[int] = []
    # Overflow at a trial point is expected: the search then takes a shorter step.
    with np.errstate(all="ignore"), spending(budget):
        given, origins = read_constraints(constraints, box, x)
        # Invalid options and callbacks are refused before the search for a feasible point.
        make_step_rule(given)
        should_stop = _stop_test(callback)
        try:
            start, region = search_with_relaxation(
                lambda within: find_start(objective, within, x, options.get("start_callback")),
                given,
                x,
            )
        except (NoFeasiblePoint, LimitReached) as error:
            if isinstance(error, NoFeasiblePoint):
                x, conflict = error.x, error.conflict
            nothing = np.empty(0)
            point = Point(x, np.nan, np.full(len(x), np.nan), nothing, nothing)
            run = Descent(objective, given, point, guess_metric(len(x)), tol).finish(error.status)
        else:
            hessian = options.get("initial_hessian")
            run = DescentWithRestarts(objective, given, region, start, tol, hessian, make_step_rule)
            if "warm_start" in options:
                run.guess_multipliers(origins.canonical_multipliers(options["warm_start"]))
            try:
                descend(run, options["maxiter"], should_stop, options.get("full_steps", np.inf))
            except LimitReached as limit:
                run.finish(limit.status)
        for equality in origins.equalities:
            equality.check_linear(run.point.x)
        # Iterates were checked as they were made, and checking again could cost a pass over data.
        violation = 0.0 if run.history and run.region is given else given.violation(run.point.x)

    result = OptimizeResult(
        x=run.point.x,
        fun=run.point.fun,
        jac=run.point.gradient,
        nit=max(len(run.history) - 1, 0),
        kkt_residual=run.history[-1].kkt_residual if run.history else np.inf,
        violation=violation,
        history=run.history,
        ray=run.ray,
        **outcome(run.status, violation),
        **origins.result_fields(run.multipliers, conflict),
        **counts,
    )
    if options.get("disp") and options.get("iprint", 1) > 0:
        print(
            f"{result.message}\nObjective {result.fun:.10g}, KKT residual "
            f"{result.kkt_residual:.1e}, {result.nit} iterations, {result.nfev} evaluations."
        )
    return result


def rosen(fun: Callable[..., object], x0: ArrayLike, **settings: Any) -> OptimizeResult:
    """The default method in the form that ``scipy.optimize.minimize(..., method=rosen)`` takes.

    Parameters
    ----------
    fun, x0
        As for :func:`minimize`.
    **settings
        The other arguments of :func:`minimize` and its options, side by side as SciPy passes them.

    Returns
    -------
    OptimizeResult
        As :func:`minimize` returns it.

    See Also
    --------
    mlproj.optimize.minimize : The same method, called directly.
    scipy.optimize.minimize : Takes this function as its ``method``.

    References
    ----------
    * Rosen, J. B. (1960). "The gradient projection method for nonlinear programming. Part I. Linear
      constraints."
    * "The gradient projection method: an extension of Rosen's method to the extremum of a convex
      function on a region given by nonlinear constraints" (in Russian).

    Examples
    --------
    >>> import scipy.optimize
    >>> from mlproj.optimize import rosen
    >>> def distance(x):
    ...     return (x[0] - 3) ** 2 + (x[1] - 4) ** 2
    >>> result = scipy.optimize.minimize(distance, [0, 0], method=rosen, bounds=[(0, 1), (0, 5)])
    >>> result.x.round(3)
    array([1., 4.])
    """
    names = ("args", "jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
    arguments = {name: settings.pop(name) for name in names if name in settings}
    return minimize(fun, x0, **arguments, options=settings)


def _stop_test(callback: Callable[..., object] | None) -> Callable[[Point], bool]:
    """Return a function of the iterate that calls `callback` and says if it raised StopIteration.

    As in SciPy, `callback` takes x or an ``intermediate_result``. None never stops the run.
    """
    if callback is None:
        return lambda point: False
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False

    def should_stop(point: Point) -> bool:
        """Call the user's callback with `point`, and return whether it raised StopIteration."""
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=point.x.copy(), fun=point.fun))
            else:
                callback(point.x.copy())
        except StopIteration:
            return True
        return False

    return should_stop


def _read_options(given: dict[str, Any], method: Method, size: int) -> dict[str, Any]:
    """Check the options `given` to `minimize` for this `method` and `size` variables.

    Return a copy without None values, with the method's `maxiter` by default and a dense
    `initial_hessian`. Raise ValueError for an unknown or invalid option.
    """
    known = [*COMMON_OPTIONS, *method.options, *SLSQP_OPTIONS]
    if unknown := sorted(set(given) - set(known)):
        raise ValueError(f"Unknown options {unknown}. This method takes {known}.")
    options: dict[str, Any] = {"maxiter": method.maxiter}
    options |= {name: value for name, value in given.items() if value is not None}
    read_limit(options["maxiter"], "maxiter")
    if not options.get("ftol", 0.0) >= 0:
        raise ValueError(f"ftol must be zero or more, not {options['ftol']!r}.")
    for name in ("epsilon", "lipschitz", "full_steps"):
        if not 0 < options.get(name, 1.0) < np.inf:
            raise ValueError(f"{name} must be positive and finite, not {options[name]!r}.")
    if "initial_hessian" in options:
        initial = options["initial_hessian"] = dense(options["initial_hessian"])
        if initial.shape != (size, size) or not np.isfinite(initial).all():
            raise ValueError(f"initial_hessian must be a finite matrix of shape {(size, size)}.")
    return options
