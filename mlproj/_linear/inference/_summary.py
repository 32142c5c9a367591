"""The table of a fitted model's estimates, with their errors, intervals and p-values."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mlproj._core import warn
from mlproj._linear.inference._estimates import Estimates
from mlproj._linear.inference._release import released_estimates
from mlproj._rows import Floats

# A penalty invalidates a test if it moves the estimate by this fraction of its standard error, or
# accounts for this fraction of its variance.
_MAX_PENALTY_EFFECT = 0.1


def summarize(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """Return the table of estimates, standard errors, intervals of level 1 - alpha and p-values.

    The errors take the active constraints as equalities. An interval spans the Wald interval from
    that error and the one of `released_estimates`. A p-value is the least alpha at which the
    interval leaves out zero.
    """
    coef, held = estimates.values, estimates.held
    error = np.where(held, np.nan, np.sqrt(np.diag(estimates.covariance())))
    other_coef, other_error = released_estimates(estimates) or (coef, error)
    centres, errors = np.array([coef, other_coef]), np.array([error, other_error])
    half_widths = ndtri(1 - alpha / 2) * errors
    lower, upper = np.min(centres - half_widths, axis=0), np.max(centres + half_widths, axis=0)

    involved = [
        (name, abs(estimates.matrix) @ np.abs(own).sum(axis=0) > 0)
        for name, own in estimates.face.active
    ]
    names = np.array([", ".join(name for name, on in involved if on[i]) for i in range(len(coef))])
    tested = (names == "") & ~estimates.separated
    if _is_biased(estimates, np.where(tested, error, np.inf)):
        warn(
            "The fit is penalised, which biases the estimates, so the p-values are not valid and "
            "the intervals do not have their level. For tests, fit with C=np.inf."
        )
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        z = np.maximum(np.min(np.sign(coef) * centres / errors, axis=0), 0.0)
        table = {
            "coef": coef,
            "std_error": error,
            "lower": lower,
            "upper": upper,
            "p_value": np.where(tested, 2 * ndtr(-z), np.nan),
            "odds_ratio": np.exp(coef),
            "odds_lower": np.exp(lower),
            "odds_upper": np.exp(upper),
            "held": held,
            "limited_by": names,
        }
    return pd.DataFrame(table, index=estimates.index)


def _is_biased(estimates: Estimates, errors: Floats) -> bool:
    """Whether the penalty noticeably affects any estimate whose standard error is finite.

    An L1 penalty always does. A ridge does if it shifts one by a tenth of its entry in ``errors``,
    or supplies a tenth of its variance.
    """
    problem, face = estimates.problem, estimates.face
    if problem.lasso.any() or not problem.ridge.any():
        return bool(problem.lasso.any())
    whitened = face.whiten(estimates.gradients)
    # Column i is the derivative of estimate i in the gradient of the objective, up to its sign.
    influence = face.root @ whitened.T
    ridge = problem.ridge[problem.entries]
    shrinkage = np.abs((ridge * face.position[problem.entries]) @ influence)
    is_supplied = ridge @ influence**2 > _MAX_PENALTY_EFFECT * np.sum(whitened**2, axis=1)
    return bool(
        np.any(np.isfinite(errors) & ((shrinkage > _MAX_PENALTY_EFFECT * errors) | is_supplied))
    )
