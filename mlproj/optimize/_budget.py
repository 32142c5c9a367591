"""Limits on the time and steps of one call, which the solvers' inner loops check.

The budget is a context variable, so each thread has its own, and so has a call that is nested in a
user's function.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from numbers import Real
from time import monotonic

from mlproj.optimize._result import Status
from mlproj.optimize._settings import Array


class LimitReached(Exception):
    """The time or the steps have run out."""

    def __init__(self, status: Status):
        """Record which limit it was. A solver that has a useful point adds it as `x`."""
        self.status = status
        self.x: Array | None = None


@dataclass
class Budget:
    """The clock's reading at which to stop, and the steps of QP solvers allowed and taken."""

    deadline: float = inf
    max_steps: float = inf
    n_steps: int = 0


_CURRENT: ContextVar[Budget | None] = ContextVar("budget", default=None)


def read_limit(limit: object, name: str) -> float:
    """Return a user's `limit` on seconds or steps as a float, or infinity for None.

    Raise a ValueError about the argument `name` unless it is a number of zero or more.
    """
    if limit is None:
        return inf
    if not isinstance(limit, Real) or not float(limit) >= 0:
        raise ValueError(f"{name} must be a number of zero or more, not {limit!r}.")
    return float(limit)


def start_budget(time_limit: float | None, maxiter: float | None = None) -> Budget:
    """Return a budget of `time_limit` seconds from now and `maxiter` steps. None is no limit."""
    deadline = monotonic() + read_limit(time_limit, "time_limit")
    return Budget(deadline, read_limit(maxiter, "maxiter"))


@contextmanager
def spending(budget: Budget) -> Iterator[None]:
    """Charge the work inside the block to `budget`, and not to that of an enclosing call."""
    token = _CURRENT.set(budget)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def check_time() -> float:
    """Return the current call's seconds left (inf if no limit), or raise LimitReached if none."""
    if (budget := _CURRENT.get()) is None or budget.deadline == inf:
        return inf
    if (left := budget.deadline - monotonic()) <= 0:
        raise LimitReached(Status.TIME_LIMIT)
    return left


def count_step() -> None:
    """Count a step that a QP solver is about to take, against the current call's budget, if any.

    Raise LimitReached instead if the steps or the time have run out.
    """
    if budget := _CURRENT.get():
        if budget.n_steps + 1 > budget.max_steps:
            raise LimitReached(Status.MAX_ITERATIONS)
        check_time()
        budget.n_steps += 1
