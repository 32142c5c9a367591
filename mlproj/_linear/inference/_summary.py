"""Standard errors of a fitted model, given the limits that are active."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from mlproj._core import require_memory, some, warn
from mlproj._limits import TrainingData
from mlproj._linear.diagnostics._dependence import resolve
from mlproj._linear.diagnostics._separation import with_short_rows
from mlproj._linear.inference._sandwich import Sandwich
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats
from mlproj.optimize import dense

# A unit row this close to the span of others depends on them.
_NEGLIGIBLE = 1e-10
# A parameter that a move changes by this share of its length has no part in that move.
_ABSENT = 1e-7
# Separation takes away the curvature along a coefficient. That makes its error this many times
# what it is at scores of zero, where ordinary effects make it a few times larger.
_SEPARATED = 100.0
# A penalty spoils a test if it moves the estimate by this share of its error, or supplies this
# share of its variance.
_NOTICEABLE = 0.1


class Face:
    """The ``moves`` of the position that keep the active limits, and the curvature along them.

    ``holds`` names what holds the model. ``shifts`` move all classes alike, and are left out.
    """

    def __init__(
        self, problem: Problem, parameters: Floats, state: dict[str, tuple[Floats, Floats]]
    ) -> None:
        size, coordinates = parameters.size, problem.coordinates
        require_memory(8 * 8 * size**2, f"A summary of {size:,} parameters", "Use fewer columns.")
        position = coordinates.position(parameters)
        prices = {name: own for name, (_, own) in state.items()}
        self.holds = list(_holds(problem, parameters.ravel(), state))
        self.shifts = np.tile(np.eye(problem.shape[1])[problem.gauged], problem.shape[0])
        rows = coordinates.pull_back(np.vstack([self.shifts, *(rows for _, rows in self.holds)]))
        rows = rows[rows.any(axis=1)]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        self.moves = moves = _free_moves(rows)
        # A curved limit that binds steadies the fit as a penalty does, in proportion to its price.
        hessian = problem.lagrangian_matrix(problem.losses, position, prices)
        products = problem.lagrangian_products(problem.losses, position, prices)
        self._resolved = resolve(
            moves.T @ hessian @ moves,
            lambda move: products.product(moves @ move) @ moves,
            np.sqrt(coordinates.sizes**2 @ moves**2),
        )

    def whiten(self, gradients: Floats) -> Floats:
        """Map gradients in the position to rows whose products are in the inverse curvature."""
        return self._resolved.whiten(gradients @ self.moves)

    def is_undetermined(self, gradients: Floats) -> Any:
        """Mark the gradients of quantities that change along a move without curvature."""
        flat = self.moves @ self._resolved.basis[:, self._resolved.flat]
        reach = np.outer(np.linalg.norm(gradients, axis=1), np.linalg.norm(flat, axis=0))
        return np.any(np.abs(gradients @ flat) > _ABSENT * reach, axis=1)


def summarize(
    problem: Problem,
    data: TrainingData,
    parameters: Floats,
    state: dict[str, tuple[Floats, Floats]],
    alpha: float,
    sandwich: Sandwich | None,
    is_separated: bool,
) -> pd.DataFrame:
    """Tabulate the parameters. ``state`` is each limit's active rows and their prices."""
    size, face = parameters.size, Face(problem, parameters, state)
    index, shown = data.estimates()
    # Row i of this matrix is the gradient of estimate i in the position.
    gradients, holds = problem.coordinates.pull_back(shown.toarray()), face.holds
    lengths = np.linalg.norm(gradients, axis=1)
    held = np.linalg.norm(gradients @ face.moves, axis=1) <= _ABSENT * lengths
    white = face.whiten(gradients)
    # Column i says how estimate i moves with the gradient of the objective.
    influence = face.whiten(np.eye(size)) @ white.T if sandwich or problem.ridge.any() else None
    if sandwich is None or influence is None:
        error = np.linalg.norm(white, axis=1) / np.sqrt(problem.losses.totals[0])
    else:
        error = sandwich.errors(problem.losses, parameters, influence, white.shape[1])
    separated = ~held & (is_separated and _lacks_curvature(problem, face, gradients))
    error[face.is_undetermined(gradients) | separated] = np.inf
    error[held] = np.nan
    if separated.any():
        warn(
            f"The classes are separated, so {some(index[separated].tolist())} have no finite "
            "estimate, and get no p-value or interval. Drop or merge those columns."
        )

    involved = [(name, abs(shown) @ np.abs(rows).sum(axis=0) > 0) for name, rows in holds]
    names = np.array([", ".join(name for name, on in involved if on[i]) for i in range(len(index))])
    coef, reach = shown @ parameters.ravel(), ndtri(1 - alpha / 2) * error
    tested = (names == "") & ~separated
    if _is_biased(problem, parameters, influence, white, np.where(tested, error, np.inf)):
        warn(
            "The fit is penalised, which biases the estimates, so the p-values are not valid and "
            "the intervals do not have their level. For tests, fit with C=np.inf."
        )
    with np.errstate(over="ignore"):
        table = {
            "coef": coef,
            "std_error": error,
            "lower": coef - reach,
            "upper": coef + reach,
            "p_value": np.where(tested, 2 * ndtr(-np.abs(coef) / error), np.nan),
            "odds_ratio": np.exp(coef),
            "odds_lower": np.exp(coef - reach),
            "odds_upper": np.exp(coef + reach),
            "held": held,
            "limited_by": names,
        }
    return pd.DataFrame(table, index=index)


def _lacks_curvature(problem: Problem, face: Face, gradients: Floats) -> NDArray[np.bool_]:
    """Mark the estimates that only separated rows bear on, in a fit known to have such rows."""
    level = Problem(with_short_rows(problem.losses), problem.penalty, {})
    null = Face(level, level.parameters(level.null_model()), {})
    errors, least = (np.linalg.norm(x.whiten(gradients), axis=1) for x in (face, null))
    errors[face.is_undetermined(gradients)] = np.inf
    growth = np.where(null.is_undetermined(gradients), 0.0, errors / np.maximum(least, 1e-300))
    # A fit that was stopped early has not gone far along the endless move.
    return growth > min(_SEPARATED, growth.max() / 10)


def _is_biased(
    problem: Problem, parameters: Floats, influence: Floats | None, white: Floats, errors: Floats
) -> bool:
    """Whether the penalty has a noticeable part in any estimate that has a finite error.

    With the ridge R, the shrinkage is ``inv(H) @ R @ position``, and ``inv(H) @ R @ inv(H)`` is
    the ridge's part of the covariance.
    """
    if problem.lasso.any() or influence is None:
        return bool(problem.lasso.any())
    shrinkage = np.abs((problem.ridge * problem.coordinates.position(parameters)) @ influence)
    is_supplied = problem.ridge @ influence**2 > _NOTICEABLE * np.square(white).sum(axis=1)
    return bool(np.any(np.isfinite(errors) & ((shrinkage > _NOTICEABLE * errors) | is_supplied)))


def _free_moves(rows: Floats) -> Floats:
    """Span the moves that keep these unit rows at zero. Entries in none of them stay apart."""
    involved = rows.any(axis=0)
    within = null_space(rows[:, involved], _NEGLIGIBLE) if len(rows) else np.empty((0, 0))
    units = np.eye(rows.shape[1])
    return np.hstack([units[:, ~involved], units[:, involved] @ within])


def _holds(
    problem: Problem, parameters: Floats, state: dict[str, tuple[Any, Floats]]
) -> Iterator[tuple[str, Floats]]:
    """Yield what holds the model, each with its gradients in the parameters."""
    units = np.eye(len(parameters))
    yield "reference_class", units[~problem.coordinates.free.ravel()]
    yield "L1 penalty", units[(problem.lasso > 0) & (parameters == 0)]
    for name, (active, _) in state.items():
        if active.any() and name in problem.stated.losses:
            position = problem.coordinates.position(parameters.reshape(problem.shape))
            normals = problem.of_means(name, problem.losses.evaluate(position)[1])[active]
            moves = [problem.coordinates.position(unit.reshape(problem.shape)) for unit in units]
            yield name, normals @ np.transpose(moves)
        elif active.any():
            yield name, dense(problem.limits[name].holding(parameters, active))
