"""Refit a model along a range of values of one limit."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing

from mlproj._core import InfeasibleConstraintsError, NoRoomError
from mlproj._linear.problem._ordered import threshold_names
from mlproj._rows import UserData, is_lazy, unwrap
from mlproj._tolerances import EPSILON
from mlproj.constraints._base import name_constraints
from mlproj.inspection._models import feature_labels, final_model
from mlproj.logistic import ConstrainedLogisticRegression
from mlproj.mixture import ConstrainedMixture
from mlproj.optimize import Status
from mlproj.ordinal import ConstrainedOrdinalRegression

_COLUMNS = ["value", "feasible", "objective", "shadow_price", "n_iter", "message"]
# The estimators whose reading of the data depends on neither the penalty nor the constraints.
_READ_ONCE = ConstrainedLogisticRegression, ConstrainedOrdinalRegression


def constraint_path(
    estimator: BaseEstimator,
    X: UserData,
    y: UserData,
    param: str,
    values: Iterable[object],
    *,
    cv: object = None,
    scoring: object = None,
    groups: ArrayLike | None = None,
    **fit_params: UserData,
) -> pd.DataFrame:
    """Fit at each value of one limit, starting each fit from the one before.

    Parameters
    ----------
    estimator : estimator
        One of mlproj's estimators, or a Pipeline that ends in one. It is not changed.
    X, y
        The training data. For a mixture, `y` is None.
    param : str
        The limit, as ``set_params`` names it, such as ``"constraints__fair__max_gap"``.
    values : iterable
        Its values, in the order in which to fit them. A mixture follows one local maximum.
    cv : int, splitter or iterable of splits, default=None
        If given, the sweep is repeated on each training fold and scored on its test fold.
    scoring : str or callable, default=None
        The scorer for `cv`, which is not weighted. None means the estimator's ``score``.
    groups : array-like of shape (n_samples,), default=None
        Each row's group, for a splitter such as ``GroupKFold``.
    **fit_params
        Further arguments of ``fit``, such as ``sensitive_features``. Folds get their own rows.

    Returns
    -------
    DataFrame
        A row for each value, with the columns ``value``, ``feasible``, ``objective``,
        ``shadow_price``, ``n_iter`` and ``message``; with `cv`, ``mean_test_score`` and
        ``std_test_score``; and one for each coefficient, or each weight and mean (a level's
        probability is its mean). Where no model is feasible, ``message`` names the conflict and the
        numbers are NaN. Otherwise it says if the classes are separated or the fit did not converge.
        The scores are NaN if any fold is infeasible. A mixture's objective is its negative mean
        log-likelihood.

    See Also
    --------
    mlproj.inspection.TradeOffDisplay : Draw the path.
    sklearn.model_selection.GridSearchCV : Choose a limit by cross-validation.

    References
    ----------
    * Boyd, S. and Vandenberghe, L. (2004). *Convex Optimization*.
    * Friedman, J., Hastie, T. and Tibshirani, R. (2010). "Regularization paths for generalized
      linear models via coordinate descent."

    Examples
    --------
    As the ball around the coefficients grows, the objective falls. The shadow price reaches zero
    when the limit no longer binds.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NormBall
    >>> from mlproj.datasets import load_credit
    >>> from mlproj.inspection import constraint_path
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression({"size": NormBall(1.0)})
    >>> path = constraint_path(model, X, y, "constraints__size__radius", [0.02, 0.05, 0.2])
    >>> path[["value", "objective", "shadow_price"]].round(3)
       value  objective  shadow_price
    0   0.02      0.577         0.692
    1   0.05      0.562         0.365
    2   0.20      0.552         0.000
    """
    if not np.iterable(values):
        raise ValueError(f"values must be a list of values of the limit; got {values!r}.")
    values = list(values)
    final_model(estimator)
    if param not in (known := estimator.get_params()):
        limits = [name for name in known if re.search(r"constraints__.+", name)]
        advice = f"The limits are {limits}." if limits else "Pass the constraints as a dict."
        raise ValueError(f"{param!r} is not a parameter of the estimator. {advice}")
    if not values:
        raise ValueError("values is empty; give at least one value of the limit.")
    if scoring is not None and cv is None:
        raise ValueError("scoring is used only with cv. Pass cv too, such as cv=5.")
    if groups is not None and (cv is None or isinstance(cv, Integral)):
        raise ValueError("groups needs a splitter that uses them. Pass cv=GroupKFold(5), say.")
    if cv is not None and is_lazy(X):
        raise ValueError("cv needs X in memory. With Dask data, leave cv out.")
    for name, value in fit_params.items() if cv is not None else ():
        if name.endswith(("must_link", "cannot_link")) and np.shape(value)[1:] == (2,):
            raise ValueError(
                f"Cross-validation renumbers the rows, so the pairs in {name} would name others. "
                "Pass a group for each row instead."
            )
    rows = [
        {"value": value, **_describe_fit(outcome, param)}
        for value, outcome in zip(
            values, _sweep(estimator, X, y, param, values, fit_params), strict=True
        )
    ]
    path = pd.DataFrame(rows)
    path = path.reindex(columns=list(dict.fromkeys([*_COLUMNS, *path])))
    if cv is not None:
        folds = _fold_scores(estimator, X, y, param, values, fit_params, cv, scoring, groups)
        scores = np.array(list(folds))
        path.insert(len(_COLUMNS), "mean_test_score", scores.mean(axis=0))
        path.insert(len(_COLUMNS) + 1, "std_test_score", scores.std(axis=0))
    path.attrs["param"] = param
    path.attrs["scoring"] = scoring if isinstance(scoring, str) else "score"
    return path


def _sweep(
    estimator: BaseEstimator,
    X: UserData,
    y: UserData,
    param: str,
    values: list[object],
    fit_params: dict[str, UserData],
) -> Iterator[BaseEstimator | Exception]:
    """Refit one warm-started copy of the estimator with ``param`` set to each value in turn.

    Yield that copy after each fit, or the error if the constraints could not be met.
    """
    estimator = clone(estimator)
    final_model(estimator).set_params(warm_start=True)
    refit = partial(estimator.fit, X, y, **fit_params)
    keeps_data = param in ("C", "l1_ratio") or param.startswith("constraints")
    if keeps_data and type(estimator) in _READ_ONCE:
        refit = estimator._refitter(X, y, **fit_params)
    for value in values:
        try:
            estimator.set_params(**{param: value})
            yield refit()
        except (InfeasibleConstraintsError, NoRoomError) as error:
            yield error


def _fold_scores(
    estimator: BaseEstimator,
    X: UserData,
    y: UserData,
    param: str,
    values: list[object],
    fit_params: dict[str, UserData],
    cv: object,
    scoring: object,
    groups: ArrayLike | None,
) -> Iterator[list[float]]:
    """Yield, for each fold, the test score at each value of ``param``, with NaN if infeasible.

    The arguments are those of `constraint_path`: ``cv`` splits the rows, by ``groups`` if given,
    and ``scoring`` is a scikit-learn scorer, or None for the estimator's ``score``.
    """
    scorer = check_scoring(estimator, scoring)
    if scoring == "neg_log_loss" and is_classifier(estimator):
        scorer = partial(_mean_log_likelihood, scorer)
    # Older scikit-learn cannot take rows from Arrow data.
    X, y = X.tocsr() if hasattr(X, "tocsr") else unwrap(X, "X"), unwrap(y, "y")
    fit_params = {name: unwrap(value, name) for name, value in fit_params.items()}

    def take(data: UserData, rows: np.ndarray) -> UserData:
        """Return these rows of ``data``, or all of it if it does not have an entry per row of X."""
        return _safe_indexing(data, rows) if np.shape(data)[:1] == np.shape(X)[:1] else data

    splitter = check_cv(cv, y, classifier=is_classifier(estimator))
    for train, test in splitter.split(X, y, unwrap(groups, "groups")):
        own = {name: take(value, train) for name, value in fit_params.items()}
        held_out = take(X, test), take(y, test)
        yield [
            np.nan if isinstance(fit, Exception) else scorer(fit, *held_out)
            for fit in _sweep(estimator, take(X, train), take(y, train), param, values, own)
        ]


def _mean_log_likelihood(
    scorer: Callable[..., float], model: BaseEstimator, X: UserData, y: UserData
) -> float:
    """Return what scikit-learn's ``scorer`` "neg_log_loss" does, in a tenth of the time.

    Its checks of the labels take a third as long as a warm fit. It gets the labels that need them.
    """
    is_own = np.asarray(y).reshape(-1, 1) == model.classes_
    if not is_own.any(axis=1).all():
        return scorer(model, X, y)
    return float(np.log(np.maximum(model.predict_proba(X)[is_own], EPSILON)).mean())


def _describe_fit(outcome: BaseEstimator | Exception, param: str) -> dict[str, object]:
    """Return a fit's feasibility, objective, shadow price, steps, message and named parameters.

    ``param`` is the ``set_params`` name of the limit to price. If ``outcome`` is the error of an
    infeasible fit, the dict has only ``feasible`` and ``message``.
    """
    if isinstance(outcome, Exception):
        return {"feasible": False, "message": str(outcome)}
    model = final_model(outcome)
    model = getattr(model, "mixture_", model)
    converged = model.result_.success if is_classifier(model) else model.converged_
    is_separated = is_classifier(model) and model.result_.status is Status.UNBOUNDED
    trouble = model.result_.message if is_separated else "The fit did not converge."
    return {
        "feasible": True,
        "objective": model.result_.fun if is_classifier(model) else -model.lower_bound_,
        "shadow_price": _shadow_price(model, param),
        "n_iter": int(np.max(model.n_iter_)),
        "message": "" if converged else trouble,
        **_named_parameters(model),
    }


def _shadow_price(model: BaseEstimator, param: str) -> float:
    """Return the summed shadow price of the constraints that ``param`` sets in a fitted model.

    ``param`` is a name such as "constraints__fair__max_gap", and gives NaN if it is no argument of
    a constraint. For "lower" or "upper", only constraints nearest to that bound count.
    """
    *owner, argument = param.partition("constraints__")[2].split("__")
    if not argument or (not owner and isinstance(model.constraints, dict)):
        return np.nan
    name = owner[0] if owner else next(iter(name_constraints(model.constraints)))
    report = model.constraint_report()
    rows = report["constraint"].str.fullmatch(re.escape(name) + r"(\[.*\])?")
    if argument in ("lower", "upper"):
        nearest = (report[["lower", "upper"]].sub(report["value"], axis=0)).abs()
        rows &= nearest[argument] <= nearest.min(axis=1)
    return float(report.loc[rows, "shadow_price"].sum())


def _named_parameters(model: BaseEstimator) -> dict[str, float]:
    """Return a fitted model's parameters by name, such as "coef[age]" or "mean[0: age]"."""
    labels = getattr(model, "coef_names_", None) or feature_labels(model)
    if hasattr(model, "thresholds_"):
        keys = [*(f"coef[{label}]" for label in labels), *threshold_names(model.order_)]
        return dict(zip(keys, [*model.coef_.ravel(), *model.thresholds_], strict=True))
    if is_classifier(model):
        names, matrix, vector = ("coef", "intercept"), model.coef_, model.intercept_
        owners = [""] if len(matrix) == 1 else [str(label) for label in model.classes_]
    else:
        names, matrix, vector = ("mean", "weight"), model.means_, model.weights_
        owners = [str(component) for component in range(len(matrix))]
        labels = [labels[at] for at in model._schema.continuous]
    if isinstance(model, ConstrainedMixture):
        discrete = {
            f"{x} = {level}": own
            for x, table in model.probabilities_.items()
            for level, own in table.items()
        }
        discrete |= dict(model.rates_.items())
        matrix, labels = np.column_stack([matrix, *discrete.values()]), [*labels, *discrete]
    parameters = {}
    for owner, row, number in zip(owners, matrix, vector, strict=True):
        for feature, value in zip(labels, row, strict=True):
            parameters[f"{names[0]}[{owner}: {feature}]" if owner else f"coef[{feature}]"] = value
        parameters[f"{names[1]}[{owner}]" if owner else names[1]] = number
    return parameters
