"""Refit a model so that its estimates mean what the fitted ones do."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from mlproj._core import format_list
from mlproj._linear.inference._classifier import InferentialClassifier
from mlproj._rows import column_names
from mlproj.additive import ConstrainedAdditiveClassifier
from mlproj.constraints._base import name_constraints
from mlproj.inspection._bootstrap._resampling import FitArguments
from mlproj.inspection._models import MIXTURES, final_model, model_input
from mlproj.mixture import ConstrainedMixture, ConstrainedMixtureClassifier
from mlproj.mixture._renumbering import renumber_start


class Outcome(NamedTuple):
    """One refit's estimates and active limits by name, or None if it failed, and any trouble."""

    estimates: pd.Series | None
    active: dict[str, bool]
    message: str


class Refitter:
    """Fits copies of the ``fitted`` estimator or Pipeline, and applies ``statistic`` to each."""

    def __init__(
        self, fitted: BaseEstimator, statistic: Callable[[BaseEstimator], pd.Series], seed: int
    ) -> None:
        """Prepare the copy that refits start from. ``seed`` is for steps that have none."""
        self._fitted, self._statistic = fitted, statistic
        self._columns = _model_columns(fitted)
        self._start = copy.deepcopy(fitted)
        for name, value in fitted.get_params().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                self._start.set_params(**{name: seed})
        model = final_model(self._start)
        model.set_params(warm_start=True, verbose=0, **_chosen_structure(model))

    @property
    def takes_merged_rows(self) -> bool:
        """Whether a weight can stand for copies of a row.

        It cannot in a Pipeline's other steps, nor where a limit with a confidence holds rows out.
        """
        if not isinstance(self._fitted, InferentialClassifier):
            return False
        constraints = name_constraints(self._fitted.constraints).values()
        return all(getattr(each, "confidence", None) is None for each in constraints)

    def repeat(self, arguments: FitArguments) -> pd.Series:
        """Return the estimates of a refit to the user's own ``arguments``, without warning.

        An argument that is wrong raises here, once and with its own message.
        """
        with warnings.catch_warnings(action="ignore"):
            refit = self._refit(arguments)
            if (columns := _model_columns(refit)) != self._columns:
                raise ValueError(
                    f"X gives the model the columns {format_list(columns)}, but it was fitted to "
                    f"{format_list(self._columns)}. Pass the training data, and a random_state to "
                    "any step that chooses columns at random."
                )
            return self._statistic(refit)

    def read(self, arguments: FitArguments) -> FitArguments:
        """Return the arguments with X checked and converted once, if the model can take it so."""
        if not isinstance(self._fitted, InferentialClassifier):
            return arguments
        return arguments._replace(X=self._fitted._read_rows(arguments.X, reset=False))

    def _refit(self, arguments: FitArguments) -> BaseEstimator:
        """Return a copy fitted to ``arguments`` from a warm start, with its components matched."""
        # A fit of ours rebinds its attributes. Other steps, and random states, change in place.
        clone = copy.copy if isinstance(self._start, InferentialClassifier) else copy.deepcopy
        refit = _fit(clone(self._start), arguments)
        if isinstance(final_model(refit), MIXTURES):
            return self._with_matched_components(refit, arguments)
        return refit

    def attempt(self, arguments: FitArguments) -> Outcome:
        """Refit to a resample, and return what came of it without raising or warning."""
        with warnings.catch_warnings(action="ignore"):
            try:
                refit = self._refit(arguments)
                model, message = final_model(refit), self._changed_columns(refit)
                estimates = self._statistic(refit)
            except ValueError as error:
                return Outcome(None, {}, f"{type(error).__name__}: {error}")
        if not model.result_.success:
            message = model.result_.message
        return Outcome(estimates, active_limits(model), message)

    def _changed_columns(self, refit: BaseEstimator) -> str:
        """Say how the columns that reach a Pipeline's model differ from the fit's, or return "".

        Raise a ValueError if the model has no names by which to match them.
        """
        if (columns := _model_columns(refit)) == self._columns:
            return ""
        changed = format_list(sorted(set(columns) ^ set(self._columns)))
        message = f"The Pipeline gave the model other columns than in the fit: {changed}."
        if column_names(final_model(refit)) is None:
            raise ValueError(
                f"{message} Give an encoder its categories, or call "
                "set_output(transform='pandas') so that the columns can be matched by name."
            )
        return message

    def _with_matched_components(
        self, refit: BaseEstimator, arguments: FitArguments
    ) -> BaseEstimator:
        """Return the mixture ``refit`` with its components numbered as the fitted ones are.

        Constraints and labels can tell components apart. So a new numbering only starts another
        fit, which is taken if it is as likely.
        """
        if (order := _matching_order(self._fitted, refit, arguments)) is None:
            return refit
        renumbered = copy.deepcopy(refit)
        renumber_start(_mixture(renumbered), order)
        before, after = _mixture(refit), _mixture(_fit(renumbered, arguments))
        return renumbered if after.lower_bound_ >= before.lower_bound_ - before.tol else refit


def active_limits(model: BaseEstimator) -> dict[str, bool]:
    """Return whether each limit in a fitted model's report is active, by its name there."""
    active: dict[str, bool] = {}
    for name, _, _, _, is_active, _ in getattr(model, "mixture_", model)._report_rows:
        active[name] = active.get(name, False) or bool(is_active)
    return active


def _fit(estimator: BaseEstimator, arguments: FitArguments) -> BaseEstimator:
    """Fit a fitted estimator again, and raise a ValueError if that changes its classes."""
    model = final_model(estimator)
    classes = list(getattr(model, "classes_", []))
    estimator.fit(arguments.X, arguments.y, **arguments.params)
    if changed := set(classes) ^ set(getattr(model, "classes_", [])):
        names = format_list(sorted(map(str, changed)))
        raise ValueError(f"The rows and the fitted model differ in the classes {names}.")
    return estimator


def _chosen_structure(model: BaseEstimator) -> dict[str, object]:
    """Return the settings that hold fixed what the fit chose, and that a warm start would not."""
    settings: dict[str, object] = {}
    if isinstance(model, ConstrainedAdditiveClassifier):
        # The smoothing is chosen anew. Held fixed, it leaves a flattened term no error at all.
        settings["interactions"] = model.interactions_
    if isinstance(model, ConstrainedMixtureClassifier):
        settings["n_components"] = model.n_components_
        if isinstance(model.mixture_, ConstrainedMixture):
            settings["columns"] = model.mixture_.columns_
    return settings


def _model_columns(estimator: BaseEstimator) -> list[str]:
    """Return the names of the columns that reach the final model, or else their positions."""
    model = final_model(estimator)
    names = column_names(model)
    if names is None and isinstance(estimator, Pipeline) and len(estimator) > 1:
        try:
            names = estimator[:-1].get_feature_names_out()
        except AttributeError:  # Some step does not name its output.
            names = None
    return list(map(str, range(model.n_features_in_) if names is None else names))


def _mixture(estimator: BaseEstimator) -> BaseEstimator:
    """Return the mixture that an estimator is, ends in, or classifies by."""
    model = final_model(estimator)
    return getattr(model, "mixture_", model)


def _matching_order(
    fitted: BaseEstimator, refit: BaseEstimator, arguments: FitArguments
) -> np.ndarray | None:
    """Return the component of ``refit`` that matches each fitted one, or None if each is its own.

    The match maximises the weight of the rows that the components share, within each class.
    """
    size = len(_mixture(fitted).weights_)
    owners = pd.factorize(getattr(final_model(fitted), "component_classes_", np.zeros(size)))[0]
    if owners.max() + 1 == size:
        return None
    old, new = (_mixture(x).predict_proba(model_input(x, arguments.X)) for x in (fitted, refit))
    shared = old.T * arguments.weights @ new
    allowed = np.where(owners == owners[:, np.newaxis], shared, -np.inf)
    components, order = linear_sum_assignment(allowed, maximize=True)
    return order if shared[components, order].sum() > shared.diagonal().sum() else None
