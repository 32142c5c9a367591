"""Read each limit's value and shadow price from the engine's result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlproj._core import ReportRow
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult

# A limit without a price still counts as active when its value is this close, relatively.
_ACTIVE_SLACK = 1e-9
# The same data give values this close, even in another order or far from the origin.
_SAME_DATA_TOL = 1e-7


def report_rows(problem: Problem, result: OptimizeResult) -> Iterator[ReportRow]:
    """Yield the lines of the constraint report: each limit's values, activity and shadow prices."""
    parameters, position = (
        problem.parameters(result.x).ravel(),
        problem.splitting.position(result.x),
    )
    all_prices, bound_prices = problem.prices(result.multipliers), _bound_prices(problem, result)
    all_prices |= result.get("rate_prices", {})
    for name, box in problem.stated.boxes.items():
        all_prices[name] = box.claim(bound_prices, *problem.bounds)
    for name, limit in problem.limits.items():
        values = problem.measure(name, parameters, position)
        prices = np.abs(all_prices.get(name, 0 * values))
        sizes = values if name in problem.stated.losses else limit.term_sizes(parameters)
        slack = np.minimum(values - limit.lower, limit.upper - values)
        yield from limit.report(
            name, values, (prices > 0) | (slack <= _ACTIVE_SLACK * sizes), prices
        )


def stored_state(
    problem: Problem, parameters: Floats, objective: float, rows: list[ReportRow]
) -> dict[str, tuple[NDArray[Any], Floats]] | None:
    """Recover from a stored report which constraints a fit left active, and their multipliers.

    Return ``(is_active, prices)`` by the name of each limit. Return None if the problem does not
    give these parameters the stored ``objective`` and the values in the report's ``rows``, which
    means that the data are not those of the fit.
    """
    if (
        parameters.shape != problem.shape
        or abs(problem.value(parameters) - objective) > _SAME_DATA_TOL
    ):
        return None
    flat, position, state = parameters.ravel(), problem.coordinates.position(parameters), {}
    stored = np.array([row[1:] for row in rows], dtype=float).reshape(-1, 5)
    for name, limit in problem.limits.items():
        values = problem.measure(name, flat, position)
        found = np.transpose(limit.declared(values, values, 0 * values)[1:4])
        own, stored = np.split(stored, [len(found)])
        if len(own) < len(found) or not np.allclose(
            found, own[:, :3], _SAME_DATA_TOL, _SAME_DATA_TOL
        ):
            return None
        state[name] = np.broadcast_to(own[:, 3] > 0, len(values)), own[:, 4]
    return None if len(stored) else state


def _bound_prices(problem: Problem, result: OptimizeResult) -> Floats:
    """Return the shadow price of each flat parameter's bound, in the units of X.

    That is the objective's fall per unit of relaxing the bound: positive at an upper bound,
    negative at a lower one, and otherwise zero. The engine's multipliers are those of the pieces
    into which L1 terms split a parameter, so the L1 slopes on the pieces are replaced by those past
    the bound.
    """
    splitting, prices = problem.splitting, problem.prices(result.multipliers)
    terms = [(problem.lasso, np.zeros(splitting.size))]
    for name, limit in problem.stated.absolute.items():
        weights, center = problem.absolute_terms(limit)
        terms.append((weights * prices[name][0], center))
    kinked = sum(splitting.absolute_value(*term)[0] for term in terms)
    smooth = np.zeros(splitting.size)
    smooth[splitting.entry] = -splitting.sign * (result.bound_multipliers + kinked)
    below, above = smooth.copy(), smooth.copy()
    for weights, center in terms:
        below += weights * np.where(problem.lower > center, 1.0, -1.0)
        above += weights * np.where(problem.upper < center, -1.0, 1.0)
    # Only rounding is left where an entry is off its bound, or its pieces are free to move.
    is_active = np.bincount(splitting.entry, result.bound_multipliers == 0, splitting.size) == 0
    floors, ceilings = np.maximum(below, 0.0), np.maximum(-above, 0.0)
    return (ceilings - floors) * is_active * problem.coordinates.scales
