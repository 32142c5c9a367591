"""Move a model's scores away from the cut-off, so that rounding it keeps its limits on rates.

The best model under such a limit has rows at a score of almost zero. If those are many equal rows,
as on a scorecard, the least rounding of a coefficient decides them all the other way.
"""

from collections.abc import Iterator

import numpy as np

from mlproj._limits import LinearLimit
from mlproj._linear.problem._problem import Problem
from mlproj._linear.rates._candidates import Candidate
from mlproj._linear.solve._fitting import Fit, Search

# The shares of the wanted margin that are tried in turn.
_SHARES = 1.0, 0.3, 0.1, 0.01
# A margin may raise the objective by this share of it.
_MOST_COST = 0.01
# Rows are held a little beyond the margin, so that they are not in doubt themselves.
_BEYOND = 1.01
# The cutting-plane method takes in this many rows in a round, for at most this many rounds.
_ROWS_PER_ROUND, _ROUNDS = 100, 12
# No constraint can have this name.
_SIDES = "__sides"


def margin_kept(problem: Problem, model: Candidate, wanted: float) -> float:
    """Return the widest of the margins that are tried within which all rates hold, or zero."""
    return next((wanted * x for x in _SHARES if _holds(problem, model, wanted * x)), 0.0)


def widen_margin(fit: Fit, search: Search, found: Candidate, wanted: float) -> Candidate:
    """Return a model nearly as good whose rates hold within a margin, or else the one found."""
    problem = fit.problem
    for margin in wanted * np.array(_SHARES):
        for model in _candidates(fit, search, found, margin):
            is_cheap = model.fun <= (1 + _MOST_COST) * found.fun
            if is_cheap and _holds(problem, model, margin) and not model.broken(problem):
                return model
    return found


def _holds(problem: Problem, model: Candidate, margin: float) -> bool:
    return all(x.holds_within(model.parameters, margin) for x in problem.stated.rates.values())


def _candidates(fit: Fit, search: Search, found: Candidate, margin: float) -> Iterator[Candidate]:
    """Yield the model itself, then small shifts of its intercept, then refits."""
    problem = fit.problem
    yield found
    for shift in _BEYOND * margin * np.array([1, -1]) if problem.coordinates.free[0, -1] else ():
        moved = np.append(found.parameters[:-1], found.parameters[-1] + shift)
        yield found.towards(problem, problem.variables(moved[np.newaxis]), 1.0)
    yield from _refits(fit, search, found, margin)


def _refits(fit: Fit, search: Search, found: Candidate, margin: float) -> Iterator[Candidate]:
    """Minimise the objective with the same decisions, each by the margin.

    That is a convex problem with a linear constraint for each distinct row. A cutting-plane method
    solves it: the rows nearest to the cut-off come first, and then those that a solution breaks.
    """
    problem = fit.problem

    def rows_under(model: Candidate, level: float, count: int) -> np.ndarray:
        sides, limits = found.parameters, problem.stated.rates.values()
        return np.vstack([x.nearest_rows(sides, model.parameters, level, count) for x in limits])

    # Scores that lie densely leave no gap to open: each row that must move takes one parameter.
    room = min(len(found.parameters), _ROWS_PER_ROUND)
    if len(np.unique(rows_under(found, margin, room + 1), axis=0)) > room:
        return
    held, model = rows_under(found, np.inf, _ROWS_PER_ROUND), found
    for _ in range(_ROUNDS):
        least = np.full(len(held), _BEYOND * margin)
        sides = LinearLimit([""] * len(held), least, least + np.inf, held)
        run, _ = fit.resume(search, {_SIDES: sides}, model.x, found.prices)
        if not run.history or run.fun > (1 + _MOST_COST) * found.fun:
            return
        yield (model := found.towards(problem, run.x, 1.0))
        if not len(broken := rows_under(model, margin, _ROWS_PER_ROUND)):
            return
        held = np.vstack([held, broken])
