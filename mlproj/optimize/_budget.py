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
    """Return a user's `limit`, or infinity for None. Raise ValueError if it is not valid."""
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
    """Return the seconds that are left, or raise LimitReached if there are none."""
    if (budget := _CURRENT.get()) is None or budget.deadline == inf:
        return inf
    if (left := budget.deadline - monotonic()) <= 0:
        raise LimitReached(Status.TIME_LIMIT)
    return left


def count_step() -> None:
    """Count a step that a QP solver is about to take, or raise LimitReached if it may not."""
    if budget := _CURRENT.get():
        if budget.n_steps + 1 > budget.max_steps:
            raise LimitReached(Status.MAX_ITERATIONS)
        check_time()
        budget.n_steps += 1
