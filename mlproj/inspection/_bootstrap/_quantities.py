"""The named estimates of a fitted model, of which the bootstrap gives the errors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from mlproj._linear.problem._ordered import threshold_names
from mlproj._rows import Floats, UserData, read_table
from mlproj.additive import ConstrainedAdditiveClassifier
from mlproj.inspection._models import MIXTURES, feature_labels, final_model, model_input
from mlproj.mixture import ConstrainedMixture
from mlproj.ordinal import ConstrainedOrdinalRegression

Statistic = Callable[[BaseEstimator], pd.Series]
# The quantiles of a column of numbers at which its effect is reported.
_EFFECT_QUANTILES = 0.05, 0.25, 0.5, 0.75, 0.95
# They are rounded to this many significant digits, so that their rows have short names.
_VALUE_DIGITS = 7


class _Points(NamedTuple):
    """The ``values`` at which a feature's or a pair's effect is reported, and their names."""

    term: Hashable
    values: list[object]
    labels: list[str]


def choose_statistic(
    fitted: BaseEstimator, X: UserData, given: Callable[[BaseEstimator], UserData] | None
) -> Statistic:
    """Return the function from a refit to its estimates: the user's, or the model's parameters.

    An additive model has its effects instead, at values that are chosen from its training rows X.
    """
    if given is not None:
        if not callable(given):
            raise TypeError(f"statistic must be a function of a fitted model; got {given!r}.")
        return partial(_as_series, given)
    model = final_model(fitted)
    if isinstance(model, MIXTURES):
        mixture = getattr(model, "mixture_", model)
        tables = getattr(mixture, "probabilities_", {})
        return partial(_mixture_parameters, {name: x.columns for name, x in tables.items()})
    if isinstance(model, ConstrainedAdditiveClassifier):
        return partial(_effects, _effect_points(model, model_input(fitted, X)))
    # Only a Pipeline can give a refit other columns.
    return partial(_coefficients, _coefficient_index(model) if fitted is model else None)


def _as_series(statistic: Callable[[BaseEstimator], UserData], refit: BaseEstimator) -> pd.Series:
    """Return the user's statistic as a Series of floats. A table's cells get a two-level index."""
    values = statistic(refit)
    if isinstance(values, Mapping | pd.Series):
        return pd.Series(values, dtype=float)
    if np.ndim(values) == 2:
        table = pd.DataFrame(values)
        index = pd.MultiIndex.from_product([table.index, table.columns])
        return pd.Series(table.to_numpy(float).ravel(), index)
    return pd.Series(np.ravel(values), dtype=float)


def _coefficient_index(model: BaseEstimator) -> pd.Index:
    """Return the names of a logistic or ordinal model's parameters, as in its summary."""
    names = feature_labels(model)
    if isinstance(model, ConstrainedOrdinalRegression):
        return pd.Index(names + threshold_names(model.order_), name="feature")
    index = pd.Index(names + ["intercept"] * bool(model.fit_intercept), name="feature")
    if len(model.coef_) == 1:
        return index
    return pd.MultiIndex.from_product([model.classes_, index], names=["class", "feature"])


def _coefficients(index: pd.Index | None, refit: BaseEstimator) -> pd.Series:
    """Return a logistic or ordinal model's parameters under ``index``, or else its own names."""
    model = final_model(refit)
    if isinstance(model, ConstrainedOrdinalRegression):
        values = np.append(model.coef_, model.thresholds_)
    else:
        values = (model._parameters() if model.fit_intercept else model.coef_).ravel()
    return pd.Series(values, _coefficient_index(model) if index is None else index)


def _scored_labels(model: BaseEstimator) -> list[Hashable]:
    """Return the ``label`` of each of an additive model's scores, which is None if it has one."""
    return model.classes_.tolist() if len(model.coef_) > 1 else [None]


def _effect_points(model: BaseEstimator, X: UserData) -> list[_Points]:
    """Return where to report each term's effect: at levels, or at quantiles of the cells of X.

    A pair gets every combination of its two features' values.
    """
    (table,) = read_table(model, X, reset=False).parts
    features: dict[Hashable, _Points] = {}
    for at, (label, name) in enumerate(zip(feature_labels(model), model.terms_, strict=False)):
        if "levels" in model.terms_[name]:
            values = model.effect(name, label=_scored_labels(model)[0])["value"].tolist()
        else:
            numbers = pd.to_numeric(table.iloc[:, at], errors="coerce").dropna().astype(float)
            quantiles = numbers.quantile(_EFFECT_QUANTILES, interpolation="nearest")
            values = list(
                dict.fromkeys(float(f"{x:.{_VALUE_DIGITS}g}") for x in quantiles.dropna())
            )
        features[name] = _Points(name, values, [f"{label} = {value}" for value in values])
    points = list(features.values())
    for pair in model.interactions_:
        first, second = (features[name] for name in pair)
        labels = list(map(", ".join, product(first.labels, second.labels)))
        points.append(_Points(pair, list(product(first.values, second.values)), labels))
    return [own for own in points if own.values]


def _effects(points: list[_Points], refit: BaseEstimator) -> pd.Series:
    """Return an additive model's effects at these ``points``, and its intercepts or thresholds."""
    model = final_model(refit)
    classes = _scored_labels(model)
    found: dict[str, float] = {}
    for label, (term, values, names) in product(classes, points):
        owner = "" if label is None else f"{label}: "
        effects = model.effect(term, values, label=label)["effect"]
        found |= {f"effect[{owner}{name}]": x for name, x in zip(names, effects, strict=True)}
    if model.order is not None:
        names, constants = threshold_names(model.order_), model.thresholds_
    else:
        names = ["intercept" if label is None else f"intercept[{label}]" for label in classes]
        constants = model.intercept_
    return pd.Series(found | dict(zip(names, constants, strict=True)))


def _mixture_parameters(levels: Mapping[object, pd.Index], refit: BaseEstimator) -> pd.Series:
    """Return a mixture's parameters, with the probabilities of the fitted model's ``levels``."""
    model = final_model(refit)
    mixture, labels = getattr(model, "mixture_", model), feature_labels(model)
    names = [labels[at] for at in mixture._schema.continuous]
    found = {f"weight[{component}]": x for component, x in enumerate(mixture.weights_)}
    found |= _by_component("mean", names, mixture.means_)
    if isinstance(mixture, ConstrainedMixture):
        label_of = dict(zip(mixture.columns_, labels, strict=True))
        for column, table in mixture.probabilities_.items():
            # A level that a resample lacks has the probability zero.
            table = table.reindex(columns=levels.get(column, table.columns), fill_value=0.0)
            own = [f"{label_of[column]} = {level}" for level in table.columns]
            found |= _by_component("probability", own, table.to_numpy())
        for kind, table in ("rate", mixture.rates_), ("zero", mixture.zero_probabilities_):
            found |= _by_component(kind, [label_of[x] for x in table.columns], table.to_numpy())
    covariances = mixture._parameters().covariances
    rows = columns = np.arange(len(names))
    if covariances.ndim == 3:
        rows, columns = np.triu_indices(len(names))
        covariances = covariances[:, rows, columns]
    pairs = [f"{names[row]}, {names[column]}" for row, column in zip(rows, columns, strict=True)]
    return pd.Series(found | _by_component("covariance", pairs, covariances))


def _by_component(kind: str, labels: Iterable[str], values: Floats) -> dict[str, float]:
    """Name each entry of ``values``, which has a row for each component, as "kind[0, label]"."""
    return {
        f"{kind}[{component}, {label}]": value
        for component, row in enumerate(values.tolist())
        for label, value in zip(labels, row, strict=True)
    }
