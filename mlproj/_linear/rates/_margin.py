"""Move a model's scores away from the cut-off, so that rounding it keeps its limits on rates.

The best model under such a limit has rows almost at the cut-off. If those are many equal rows,
as on a scorecard, the least rounding of a coefficient decides them all the other way.
"""

from collections.abc import Iterator

import numpy as np

from mlproj._limits import LinearLimit
from mlproj._linear.problem._problem import Problem
from mlproj._linear.rates._candidates import Candidate, neutral_model
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj._rows import Floats

# The fractions of the wanted margin that are tried in turn.
_MARGIN_FRACTIONS = 1.0, 0.3, 0.1, 0.01
# A margin may raise the objective by this fraction of it.
_MAX_RELATIVE_COST = 0.01
# Scores are held at this multiple of the margin, so that rounding cannot put them inside it.
_MARGIN_SAFETY = 1.01
# The cutting-plane method adds constraints for this many rows in a round, and has this many rounds.
_ROWS_PER_ROUND, _MAX_CUTTING_ROUNDS = 100, 12
# The name of those constraints. A user's constraint cannot have "__" in its name.
_SIGN_LIMIT = "__sides"


def achieved_margin(problem: Problem, model: Candidate, wanted: float) -> float:
    """Return how far, up to ``wanted``, ``model``'s log-odds can change within limits on rates.

    Only a few fractions of ``wanted`` are tried. The result is zero if none of them holds.
    """
    margins = (wanted * fraction for fraction in _MARGIN_FRACTIONS)
    return next((margin for margin in margins if _rates_hold_within(problem, model, margin)), 0.0)


def widen_margin(fit: Fit, settings: EngineSettings, found: Candidate, wanted: float) -> Candidate:
    """Return a model near ``found`` whose limits on rates survive a margin of change in log-odds.

    The margin ``wanted`` is tried first, and then fractions of it. If no such model is feasible and
    nearly as good, ``found`` is returned.
    """
    problem = fit.problem
    for margin in wanted * np.array(_MARGIN_FRACTIONS):
        for model in _nearby_models(fit, settings, found, margin):
            is_cheap = model.fun <= (1 + _MAX_RELATIVE_COST) * found.fun
            if (
                is_cheap
                and _rates_hold_within(problem, model, margin)
                and not model.broken(problem)
            ):
                return model
    return found


def _rates_hold_within(problem: Problem, model: Candidate, margin: float) -> bool:
    """Whether ``model`` meets all limits on rates even if each log-odds changes by ``margin``."""
    return all(x.holds_within(model.parameters, margin) for x in problem.stated.rates.values())


def _nearby_models(
    fit: Fit, settings: EngineSettings, found: Candidate, margin: float
) -> Iterator[Candidate]:
    """Yield models whose limits on rates may survive a change of ``margin`` in the log-odds.

    They are ``found`` itself, ``found`` with its intercept shifted either way, and then refits.
    """
    problem = fit.problem
    yield found
    for shift in (
        _MARGIN_SAFETY * margin * np.array([1, -1]) if problem.coordinates.free[0, -1] else ()
    ):
        moved = np.append(found.parameters[:-1], found.parameters[-1] + shift)
        yield found.towards(problem, problem.variables(moved[np.newaxis]), 1.0)
    yield from _refit_with_signs(fit, settings, found, margin)


def _refit_with_signs(
    fit: Fit, settings: EngineSettings, found: Candidate, margin: float
) -> Iterator[Candidate]:
    """Yield refits that predict as ``found`` does, with scores ``margin`` from the cut-off.

    Minimising the objective subject to ``sign * (score - cutoff) >= margin`` for each distinct row
    is a convex problem. A cutting-plane method solves it: it starts with the nearest rows, adds
    those that a solution violates, and yields each solution. It stops if the objective rises far.
    """
    problem = fit.problem

    def signed_rows_below(model: Candidate, level: float, count: int) -> Floats:
        """Return, for each limit, up to ``count`` rows z that ``model`` puts below ``level``.

        Each z is a row of ``[X, 1]``, times -1 if ``found`` predicts the first class for it. The
        level is measured from the cut-off.
        """
        sides, limits = found.parameters, problem.stated.rates.values()
        return np.vstack([x.nearest_rows(sides, model.parameters, level, count) for x in limits])

    # Moving one row's score out of the margin uses up one parameter, so give up if there are more.
    max_rows = min(len(found.parameters), _ROWS_PER_ROUND)
    if len(np.unique(signed_rows_below(found, margin, max_rows + 1), axis=0)) > max_rows:
        return
    held, model = signed_rows_below(found, np.inf, _ROWS_PER_ROUND), found
    for _ in range(_MAX_CUTTING_ROUNDS):
        least = _MARGIN_SAFETY * margin + held @ neutral_model(problem)
        sides = LinearLimit([""] * len(held), least, least + np.inf, held)
        run, _ = fit.resume(settings, {_SIGN_LIMIT: sides}, model.x, found.prices)
        if not run.history or run.fun > (1 + _MAX_RELATIVE_COST) * found.fun:
            return
        yield (model := found.towards(problem, run.x, 1.0))
        if not len(broken := signed_rows_below(model, margin, _ROWS_PER_ROUND)):
            return
        held = np.vstack([held, broken])
