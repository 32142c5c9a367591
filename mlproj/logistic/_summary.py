"""Standard errors of a fitted model, given the limits that are active."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from mlproj._memory import require_memory
from mlproj.constraints._classifier import (
    AbsoluteLimit,
    BoxLimits,
    ConvexLimits,
    Floats,
    LinearLimits,
    LossLimits,
)
from mlproj.constraints._training import TrainingData
from mlproj.logistic._problem import Problem
from mlproj.optimize._settings import dense

# A share this small of a unit vector, or of the largest curvature, counts as zero.
_NEGLIGIBLE = 1e-10


def summarize(
    problem: Problem,
    data: TrainingData,
    parameters: Floats,
    report: pd.DataFrame,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the parameters. ``report`` is the fit's constraint report."""
    size, coordinates = parameters.size, problem.coordinates
    require_memory(8 * 8 * size**2, f"A summary of {size:,} parameters", "Use fewer columns.")
    position = coordinates.position(parameters)
    # Row i of this matrix is the gradient of parameter i in the position.
    gradients = coordinates.pull_back(np.eye(size))
    ends = np.cumsum([len(limit.declared_labels) for limit in problem.limits.values()], dtype=int)
    active, prices = (
        dict(zip(problem.limits, np.split(report[column].to_numpy(), ends), strict=False))
        for column in ("active", "shadow_price")
    )
    holds = list(_holds(problem, parameters.ravel(), active))
    shifts = np.tile(np.eye(problem.shape[1])[problem.gauged], problem.shape[0])
    rows = coordinates.pull_back(np.vstack([shifts, *(rows for _, rows in holds)]))
    rows = rows[rows.any(axis=1)]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    moves = null_space(rows, _NEGLIGIBLE) if len(rows) else np.eye(size)

    hessian = _lagrangian_hessian(problem, position, prices)
    curvatures, axes = np.linalg.eigh(moves.T @ hessian @ moves)
    flat = curvatures <= _NEGLIGIBLE * min(curvatures.max(initial=0.0), 1.0)
    loadings = gradients @ moves @ axes
    present = np.abs(loadings) > 1e-7 * np.linalg.norm(gradients, axis=1, keepdims=True)
    held = ~present.any(axis=1)
    error = np.sqrt(loadings[:, ~flat] ** 2 @ (1 / curvatures[~flat]) / problem.losses.totals[0])
    error[present[:, flat].any(axis=1)] = np.inf
    error[held] = np.nan

    involved = [(name, np.abs(rows).sum(axis=0) > 0) for name, rows in holds]
    names = np.array([", ".join(name for name, on in involved if on[i]) for i in range(size)])
    coef, reach = parameters.ravel(), ndtri(1 - alpha / 2) * error
    with np.errstate(over="ignore"):
        table = {
            "coef": coef,
            "std_error": error,
            "lower": coef - reach,
            "upper": coef + reach,
            "p_value": np.where(names == "", 2 * ndtr(-np.abs(coef) / error), np.nan),
            "odds_ratio": np.exp(coef),
            "odds_lower": np.exp(coef - reach),
            "odds_upper": np.exp(coef + reach),
            "held": held,
            "limited_by": names,
        }
    index = pd.Index(data.column_names(range(problem.shape[1])), name="feature")
    if data.is_multinomial:
        index = pd.MultiIndex.from_product([data.classes, index], names=["class", "feature"])
    shown = np.ones(problem.shape, dtype=bool)
    shown[:, -1] = data.has_intercept
    return pd.DataFrame(table, index=index)[shown.ravel()]


def _lagrangian_hessian(problem: Problem, position: Floats, prices: dict[str, Floats]) -> Floats:
    """A curved limit that binds steadies the fit as a penalty does, in proportion to its price."""
    hessian, weights, scales = np.diag(problem.ridge), [np.ones(1)], problem.coordinates.scales
    for name, limit in problem.limits.items():
        if isinstance(limit, LossLimits):
            weights.append(prices[name])
        elif isinstance(limit, ConvexLimits) and limit.hessian and prices[name].any():
            own = limit.hessian((position / scales)[limit.entries], prices[name])
            hessian += problem.embedded_matrix(own, limit.entries)
    return hessian + problem.losses.hessian(position, np.concatenate(weights))


def _holds(
    problem: Problem, parameters: Floats, active: dict[str, NDArray[np.bool_]]
) -> Iterator[tuple[str, Floats]]:
    """Yield what holds the model, each with its gradients in the parameters."""
    units = np.eye(len(parameters))
    yield "reference_class", units[~problem.coordinates.free.ravel()]
    yield "L1 penalty", units[(problem.lasso > 0) & (parameters == 0)]
    for name, limit in problem.limits.items():
        own = np.broadcast_to(active[name], len(limit.labels))
        if not own.any():
            continue
        if isinstance(limit, BoxLimits):
            yield name, units[limit.entries[own]]
        elif isinstance(limit, LinearLimits):
            yield name, dense(limit.matrix)[own]
        elif isinstance(limit, AbsoluteLimit):
            signs = np.sign(parameters[limit.entries] - limit.center)
            yield name, np.vstack([signs @ units[limit.entries], units[limit.entries[signs == 0]]])
        elif isinstance(limit, ConvexLimits):
            yield name, limit.jacobian(parameters[limit.entries])[own] @ units[limit.entries]
        else:
            coordinates = problem.coordinates
            position = coordinates.position(parameters.reshape(problem.shape))
            normals = problem.losses.evaluate(position)[1][1:][problem.slots[name][1]][own]
            moves = [coordinates.position(unit.reshape(problem.shape)) for unit in units]
            yield name, normals @ np.transpose(moves)
