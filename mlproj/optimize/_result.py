"""What a run of the engine returns."""

from enum import IntEnum
from typing import NamedTuple

import scipy.optimize


class Status(IntEnum):
    """Why a run ended. Only ``OPTIMAL`` is a success.

    Attributes
    ----------
    OPTIMAL
        The point is feasible and meets the optimality conditions.
    MAX_ITERATIONS
        The limit on iterations was reached first.
    STALLED
        No step makes progress, yet the optimality conditions do not hold.
    INFEASIBLE
        The constraints contradict each other. The result's ``conflict`` lists those at fault.
    UNBOUNDED
        The objective falls without limit.
    STOPPED
        The callback stopped the run.
    NOT_CONVEX
        The problem is not convex, or a derivative is wrong.
    TIME_LIMIT
        The time limit came before the optimum.

    Examples
    --------
    A linear objective with no bounds has no minimum.

    >>> from mlproj.optimize import Status, solve_qp
    >>> result = solve_qp([[0]], [1])
    >>> result.status is Status.UNBOUNDED
    True
    """

    OPTIMAL = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    STOPPED = 5
    NOT_CONVEX = 6
    TIME_LIMIT = 7


MESSAGES = {
    Status.OPTIMAL: "The point is feasible and meets the optimality conditions.",
    Status.MAX_ITERATIONS: "The iteration limit came before the optimum. Raise the limit.",
    Status.STALLED: "No step makes progress, yet the optimality conditions do not hold. "
    "Check that the functions are smooth and convex and that their derivatives are right.",
    Status.INFEASIBLE: "The constraints contradict each other. Relax one of those in `conflict`.",
    Status.UNBOUNDED: "The objective falls without limit. Add a bound or a penalty.",
    Status.STOPPED: "The callback stopped the run.",
    Status.NOT_CONVEX: "The problem is not convex, or a derivative is wrong, so the point "
    "may be only a local minimum or a saddle.",
    Status.TIME_LIMIT: "The time limit came before the optimum. Raise `time_limit`.",
}


def outcome(status: Status, violation: float = 0.0) -> dict[str, bool | Status | str]:
    """Return a result's `success`, `status` and `message` for this status, so that they agree.

    A success's message mentions `violation`, the largest constraint violation, unless it is zero.
    """
    success, message = status is Status.OPTIMAL, MESSAGES[status]
    if success and violation:
        message += f" Limits that contradict by rounding alone are met to within {violation:.1e}."
    return {"success": success, "status": status, "message": message}


class Iteration(NamedTuple):
    """One iterate: its objective, the step size that led to it and its KKT residual."""

    fun: float
    step_size: float
    kkt_residual: float


class OptimizeResult(scipy.optimize.OptimizeResult):
    """The outcome of :func:`minimize`. The other solvers fill the fields that apply to them.

    Attributes
    ----------
    x, fun, jac
        The last iterate, and the objective and its gradient there. If no feasible point was
        found, `fun` and `jac` are NaN: the objective is never called outside the feasible set.
    success : bool
        Whether `x` is feasible and optimal.
    status : Status
        Why the run ended; `message` says it in words.
    nit, nfev, njev : int
        Steps from the first feasible point, and evaluations of the objective and its gradient.
    multipliers : list of ndarray
        One array per constraint, positive at an upper limit and negative at a lower one.
    bound_multipliers : ndarray
        The same for the bounds. At the optimum, `jac` plus each constraint's gradient times
        its multiplier plus `bound_multipliers` is zero.
    kkt_residual : float
        The square root of the relative decrease that stationarity and complementarity
        still leave possible at `x`.
    violation : float
        The most by which `x` breaks a limit, beyond the rounding of a linear constraint. In a
        success it is zero, unless limits contradict each other by rounding alone.
    history : list of (fun, step_size, kkt_residual)
        One named tuple per iterate.
    conflict : list of (int or "bounds", int)
        For an infeasible problem, each limit in the contradiction, as the index of its constraint
        and its index within that constraint.
    ray : ndarray or None
        For an unbounded problem, a unit direction along which the objective keeps falling.
    method : str
        From :func:`solve_qp`, the method that ran last.

    Examples
    --------
    The upper bound is active, so its multiplier is positive and cancels the gradient.

    >>> from mlproj.optimize import minimize
    >>> result = minimize(lambda x: (x[0] - 3) ** 2, [0], bounds=[(0, 1)])
    >>> result.status.name, result.x.round(3)
    ('OPTIMAL', array([1.]))
    >>> result.jac.round(3), result.bound_multipliers.round(3)
    (array([-4.]), array([4.]))
    """

    def __repr__(self) -> str:
        """Return SciPy's listing of the fields, with an empty dict shown as ``{}``."""
        # SciPy's layout fails on an empty dict.
        shown = {key: "{}" if isinstance(x, dict) and not x else x for key, x in self.items()}
        return repr(scipy.optimize.OptimizeResult(shown))
