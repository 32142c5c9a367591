"""What a fitted additive model stores, and how it scores rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mlproj._kernels import predict_matrix
from mlproj._limits import class_position
from mlproj._linear.families import Binary, CumulativeLogit, Family, Multinomial
from mlproj._linear.inference._criteria import LikelihoodClassifier
from mlproj._linear.problem._ordered import ordered_parameters
from mlproj._rows import Floats, Partitions, UserData, predict_table, read_table
from mlproj.additive._design import Basis
from mlproj.additive._posterior import Posterior
from mlproj.additive._shapes import score_sign


class FittedAdditive(LikelihoodClassifier):
    """The fitted attributes of an additive model, and its predictions.

    The model is a linear classifier of the design matrix of its terms. ``_shares`` are that
    matrix's column means on the training rows, and ``_event_shares`` is from
    `AdditiveData.event_shares`.
    """

    terms_: dict[Hashable, str]
    interactions_: list[tuple[Hashable, Hashable]]
    order_: np.ndarray
    thresholds_: Floats
    _terms: list[dict[str, Any]]
    _pairs: list[dict[int, Floats]]
    _is_ordered: bool
    _shares: Floats
    _event_shares: Floats | None
    _posteriors: dict[int, Posterior]
    _effective_parameters: float | None

    def _family(self, n_classes: int) -> Family:
        """Return the logistic loss, or for more classes the cumulative logit or the softmax."""
        if n_classes <= 2:
            return Binary()
        return CumulativeLogit(n_classes) if self._is_ordered else Multinomial(n_classes)

    def _scored_classes(self) -> np.ndarray:
        """Return the class labels as the family numbers them: from low to high if ordered."""
        return getattr(self, "order_", self.classes_)

    def _basis(self) -> Basis:
        """Rebuild the fitted terms and pairs from their stored fields."""
        return Basis.from_state(self._terms, self._pairs)

    def _parameters(self) -> Floats:
        """Return each score's coefficients and then its intercept, as the family reads them."""
        if hasattr(self, "thresholds_"):
            return ordered_parameters(self.coef_[0], self.thresholds_)
        return super()._parameters()

    def _degrees_of_freedom(self, *fit_arguments: UserData) -> float:
        """Return the effective number of parameters, which the fit stored."""
        if self._effective_parameters is None:
            raise ValueError(
                "This model was stored by an earlier release, without its effective number of "
                "parameters. Fit it again."
            )
        return self._effective_parameters

    def _score_of(self, label: Hashable) -> tuple[int, int]:
        """Return a row of ``coef_`` and a sign, which together give the score of ``label``."""
        return choose_score(self._scored_classes(), len(self.coef_), label)

    def _read_rows(self, X: UserData, *, reset: bool) -> Partitions:
        """Return X's design matrix, or with ``reset`` the raw table, as a fit has no terms yet."""
        table = read_table(self, X, reset=reset)
        return table if reset else table.as_matrices(self._basis().encode)

    def _predict(self, X: UserData, finish: Callable[[Floats], np.ndarray]) -> UserData:
        """Return ``finish(scores).T`` for X's (n_scores, n_rows) scores. Dask stays lazy."""
        predict = partial(_predict_part, self._basis(), parameters := self._parameters(), finish)
        return predict_table(self, X, predict, finish(parameters[:, -1:]).T)

    def latent_score(self, X: ArrayLike) -> Floats:
        """Return the sum of the effects of a model of ordered classes, which ranks the rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The rows to score, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_samples,)
            The scores, on the scale of ``thresholds_``. A higher one favours the higher classes.
        """
        check_is_fitted(self)
        if not self._is_ordered:
            raise ValueError(
                "Only a model with an order has a latent score. Use decision_function."
            )
        lowest = self.thresholds_[0]
        return self._predict(X, lambda scores: scores[0] + lowest)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the log-odds of ``classes_[1]`` or, with more classes, the score of each.

        For three or more ordered classes those are log probabilities, as scikit-learn expects a
        column for each class. `latent_score` gives one number for a row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The rows to score, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The scores. With two classes there is one for each row.
        """
        check_is_fitted(self)
        if self._is_ordered and len(self.classes_) > 2:
            return self.predict_log_proba(X)
        scores = super().decision_function(X)
        return scores if self.classes_[1] == self._scored_classes()[1] else -scores


def choose_score(classes: np.ndarray, n_coef_rows: int, label: Hashable) -> tuple[int, int]:
    """Return a row of coefficients and a sign, which give the score of the class ``label``.

    A model with one row has ``classes`` from low to high, and None means the last.
    """
    if n_coef_rows == 1:
        return 0, score_sign(classes, label)
    if label is None:
        raise ValueError(
            "A multinomial model has a score for each class. Choose one with label=..., from "
            f"{classes.tolist()}."
        )
    return class_position(classes, label), 1


def _predict_part(
    basis: Basis, parameters: Floats, finish: Callable[[Floats], np.ndarray], table: pd.DataFrame
) -> np.ndarray:
    """Return ``finish(scores).T`` for the scores, of shape (n_scores, n_rows), of a raw table.

    Each row of ``parameters`` has the coefficients of the columns of ``basis``, then an intercept.
    """
    return predict_matrix(parameters, finish, basis.encode(table))
