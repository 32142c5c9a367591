"""Standard errors of a fitted model, given the limits that are active."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from mlproj._core import format_list, warn
from mlproj._limits import TrainingData
from mlproj._linear.diagnostics._separation import with_short_rows
from mlproj._linear.inference._face import ActiveSet, Face
from mlproj._linear.inference._sandwich import Sandwich
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats

# Separation removes the curvature along a coefficient. It counts as separated if its standard error
# is this many times that under the intercept-only model. Ordinary effects give a factor of a few.
_SEPARATED_ERROR_RATIO = 100.0
# A fit that stopped early has smaller ratios, so one within this factor of the largest counts too.
_SEPARATED_ERROR_SPREAD = 10
# A penalty invalidates a test if it moves the estimate by this fraction of its standard error, or
# accounts for this fraction of its variance.
_MAX_PENALTY_EFFECT = 0.1


def summarize(
    problem: Problem,
    data: TrainingData,
    parameters: Floats,
    active_set: ActiveSet,
    alpha: float,
    sandwich: Sandwich | None,
    is_separated: bool,
) -> pd.DataFrame:
    """Return the table of estimates, standard errors, Wald intervals and p-values.

    The intervals have the level ``1 - alpha``, and take the constraints in ``active_set`` as
    equalities. Without a ``sandwich``, the errors are the classical ones. ``is_separated`` says
    that the fit found the classes separated.
    """
    size, face = parameters.size, Face(problem, parameters, active_set)
    index, shown = data.estimates()
    # Row i of this matrix is the gradient of estimate i in the position.
    gradients = problem.coordinates.pull_back(shown.toarray())
    held, whitened = face.is_fixed(gradients), face.whiten(gradients)
    # Column i is the derivative of estimate i in the gradient of the objective, up to its sign.
    influence = face.whiten(np.eye(size)) @ whitened.T if sandwich or problem.ridge.any() else None
    if sandwich is None or influence is None:
        error = np.linalg.norm(whitened, axis=1) / np.sqrt(problem.losses.totals[0])
    else:
        error = sandwich.errors(problem.losses, parameters, influence, whitened.shape[1])
    separated = ~held & (is_separated and _separated_estimates(problem, face, gradients))
    error[face.is_undetermined(gradients) | separated] = np.inf
    error[held] = np.nan
    if separated.any():
        warn(
            f"The classes are separated, so {format_list(index[separated].tolist())} have no "
            "finite estimate, and get no p-value or interval. Drop or merge those columns."
        )

    involved = [(name, abs(shown) @ np.abs(own).sum(axis=0) > 0) for name, own in face.active]
    names = np.array([", ".join(name for name, on in involved if on[i]) for i in range(len(index))])
    coef, half_width = shown @ parameters.ravel(), ndtri(1 - alpha / 2) * error
    tested = (names == "") & ~separated
    if _is_biased(problem, parameters, influence, whitened, np.where(tested, error, np.inf)):
        warn(
            "The fit is penalised, which biases the estimates, so the p-values are not valid and "
            "the intervals do not have their level. For tests, fit with C=np.inf."
        )
    with np.errstate(over="ignore"):
        table = {
            "coef": coef,
            "std_error": error,
            "lower": coef - half_width,
            "upper": coef + half_width,
            "p_value": np.where(tested, 2 * ndtr(-np.abs(coef) / error), np.nan),
            "odds_ratio": np.exp(coef),
            "odds_lower": np.exp(coef - half_width),
            "odds_upper": np.exp(coef + half_width),
            "held": held,
            "limited_by": names,
        }
    return pd.DataFrame(table, index=index)


def _separated_estimates(problem: Problem, face: Face, gradients: Floats) -> NDArray[np.bool_]:
    """Mark the estimates that separation of the classes makes infinite, in a separated fit.

    Each is a row of ``gradients`` in the standardised parameters. They are those whose standard
    error from ``face``, the fit's Hessian, is far larger than under the intercept-only model.
    """
    unconstrained = Problem(with_short_rows(problem.losses), problem.penalty, {})
    null = Face(unconstrained, unconstrained.parameters(unconstrained.null_model()), {})
    errors, null_errors = (np.linalg.norm(x.whiten(gradients), axis=1) for x in (face, null))
    errors[face.is_undetermined(gradients)] = np.inf
    ratios = np.where(
        null.is_undetermined(gradients), 0.0, errors / np.maximum(null_errors, 1e-300)
    )
    return ratios > min(_SEPARATED_ERROR_RATIO, ratios.max() / _SEPARATED_ERROR_SPREAD)


def _is_biased(
    problem: Problem, parameters: Floats, influence: Floats | None, whitened: Floats, errors: Floats
) -> bool:
    """Whether the penalty noticeably affects any estimate whose standard error is finite.

    An L1 penalty always does. A ridge does if it shifts one by a tenth of its entry in ``errors``,
    or supplies a tenth of its variance. For the Hessian H and the estimates' standardised gradients
    G, ``influence`` is ``inv(H) @ G.T`` (None only without a ridge), and ``whitened`` is a square
    root W of ``G @ inv(H) @ G.T = W @ W.T``.
    """
    if problem.lasso.any() or influence is None:
        return bool(problem.lasso.any())
    shrinkage = np.abs((problem.ridge * problem.coordinates.position(parameters)) @ influence)
    is_supplied = problem.ridge @ influence**2 > _MAX_PENALTY_EFFECT * np.square(whitened).sum(
        axis=1
    )
    return bool(
        np.any(np.isfinite(errors) & ((shrinkage > _MAX_PENALTY_EFFECT * errors) | is_supplied))
    )
