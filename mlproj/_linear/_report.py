"""Read each limit's value and shadow price from the engine's result."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mlproj._limits import AbsoluteLimit, BoxLimits, ConvexLimits, LinearLimits
from mlproj._linear._problem import Problem
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult

# A limit without a price still counts as active when its value is this close, relatively.
_TOUCHING = 1e-9
# The same rows give values this close, even in another order or far from the origin.
_AGREEING = 1e-7


def report_rows(
    problem: Problem, result: OptimizeResult
) -> Iterator[tuple[str, float, float, float, bool, float]]:
    """Yield (constraint, value, lower, upper, active, shadow price) in the user's units."""
    parameters, position = problem.parameters(result.x).ravel(), problem.pieces.position(result.x)
    floors, ceilings = _bound_prices(problem, result)
    for name, limit in problem.limits.items():
        values, sizes = _measure(problem, name, parameters, position)
        prices = np.abs(_multipliers(problem, result, name))
        if isinstance(limit, BoxLimits):
            entries, scales = limit.entries, problem.coordinates.scales[limit.entries]
            for unclaimed, own, binding in (
                (floors, limit.lower, problem.lower),
                (ceilings, limit.upper, problem.upper),
            ):
                # A bound's price goes to the first box that sets it.
                holds = own * scales == binding[entries]
                prices += unclaimed[entries] * holds * scales
                unclaimed[entries[holds]] = 0.0
        slack = np.minimum(values - limit.lower, limit.upper - values)
        labels = [f"{name}[{label}]" if label else name for label in limit.declared_labels]
        active = ((prices > 0) | (slack <= _TOUCHING * np.abs(sizes)))[: len(labels)]
        *declared, prices = limit.as_declared(values, prices)
        columns = (column.tolist() for column in (*declared, active, prices))
        yield from zip(labels, *columns, strict=True)


def is_same_fit(
    problem: Problem, parameters: Floats, objective: float, report: pd.DataFrame
) -> bool:
    """Whether a problem gives these parameters the objective and the report that they had."""
    if parameters.shape != problem.shape or abs(problem.value(parameters) - objective) > _AGREEING:
        return False
    flat, position = parameters.ravel(), problem.coordinates.position(parameters)
    tables = [np.empty((3, 0))]
    for name, limit in problem.limits.items():
        values = _measure(problem, name, flat, position)[0]
        tables.append(np.array(limit.as_declared(values, 0 * values)[:3]))
    found, stored = np.hstack(tables).T, report[["value", "lower", "upper"]].to_numpy()
    return found.shape == stored.shape and np.allclose(found, stored, _AGREEING, _AGREEING)


def _measure(
    problem: Problem, name: str, parameters: Floats, position: Floats
) -> tuple[Floats, Floats]:
    """Return a limit's values, and the sizes of the terms in them."""
    limit = problem.limits[name]
    if isinstance(limit, LinearLimits):
        return limit.matrix @ parameters, abs(limit.matrix) @ np.abs(parameters)
    if isinstance(limit, ConvexLimits):
        coef = parameters[limit.entries]
        return limit.reported(coef), np.abs(limit.jacobian(coef)) @ np.abs(coef)
    if isinstance(limit, BoxLimits):
        values = parameters[limit.entries]
    elif isinstance(limit, AbsoluteLimit):
        values = np.abs(parameters[limit.entries] - limit.center).sum(keepdims=True)
    else:
        values = problem.losses.evaluate(position)[0][1:][problem.slots[name][1]]
    return values, values


def _multipliers(problem: Problem, result: OptimizeResult, name: str) -> Floats:
    if name not in problem.slots:
        return np.zeros(len(problem.limits[name].labels))
    constraint, rows = problem.slots[name]
    return result.multipliers[constraint][rows]


def _bound_prices(problem: Problem, result: OptimizeResult) -> tuple[Floats, Floats]:
    """Return the fall in the objective as each entry's lower and upper bound is relaxed.

    The engine's multipliers are those of the pieces. Past a bound an absolute value can have
    another slope than on any piece, so those terms are taken out and put back.
    """
    pieces = problem.pieces
    terms = [(problem.lasso, np.zeros(pieces.size))]
    for name, limit in problem.limits.items():
        if isinstance(limit, AbsoluteLimit):
            weights, center = problem.absolute_terms(limit)
            terms.append((weights * _multipliers(problem, result, name)[0], center))
    kinked = sum(pieces.absolute_value(*term)[0] for term in terms)
    smooth = np.zeros(pieces.size)
    smooth[pieces.entry] = -pieces.sign * (result.bound_multipliers + kinked)
    below, above = smooth.copy(), smooth.copy()
    for weights, center in terms:
        below += weights * np.where(problem.lower > center, 1.0, -1.0)
        above += weights * np.where(problem.upper < center, -1.0, 1.0)
    # Only rounding is left where an entry is off its bound, or its pieces are free to move.
    pressed = np.bincount(pieces.entry, result.bound_multipliers == 0, pieces.size) == 0
    return np.maximum(below, 0.0) * pressed, np.maximum(-above, 0.0) * pressed
