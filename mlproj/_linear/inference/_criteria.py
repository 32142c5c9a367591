"""The log-likelihood of a classifier with linear scores, and its information criteria."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mlproj._kernels import Codes, predict_matrix
from mlproj._linear._estimator import LinearClassifier
from mlproj._linear.inference._weights import warn_unless_counts
from mlproj._rows import Floats, PartialLabels, Partitions, RowSource, UserData, read_weights


class LikelihoodClassifier(LinearClassifier):
    """A linear classifier with a likelihood. A subclass defines `_degrees_of_freedom`."""

    def _degrees_of_freedom(self, *fit_arguments: UserData) -> float:
        """Return the effective number of parameters of the last fit.

        ``fit_arguments`` are X, y, sample_weight, sensitive_features and reference_proba, as the
        user gave them to `aic` or `bic`.
        """
        raise NotImplementedError

    def log_likelihood(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the sum over the rows of the log probability of each row's label.

        Neither the penalty nor ``class_weight`` enters it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows or new ones, in any form that `fit` takes.
        y : array-like of shape (n_samples,)
            Their labels.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.

        Returns
        -------
        float
            The log-likelihood; higher is better.

        See Also
        --------
        aic : Akaike's information criterion.
        bic : The Bayesian information criterion.

        Examples
        --------
        >>> from mlproj import ConstrainedLogisticRegression
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
        >>> round(ConstrainedLogisticRegression().fit(X, y).log_likelihood(X, y), 1)
        -2460.0
        """
        return self._log_likelihood(X, y, sample_weight)[0]

    def aic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
    ) -> float:
        """Return Akaike's information criterion, ``2 * k - 2 * log_likelihood``.

        k is the effective number of parameters. Each active limit and each zero of an L1 penalty
        takes one away, and a parameter that a quadratic penalty shrinks counts as a fraction.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`. Weights count as repeated rows.

        Returns
        -------
        float
            The criterion; lower is better.

        See Also
        --------
        bic : The Bayesian information criterion.
        log_likelihood : The log-likelihood, of these rows or of new ones.

        References
        ----------
        * Akaike, H. (1974). "A new look at the statistical model identification."
        """
        arguments = X, y, sample_weight, sensitive_features, reference_proba
        return self._criterion(lambda n_rows: 2.0, *arguments)

    def bic(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
    ) -> float:
        """Return the Bayesian information criterion, ``log(n) * k - 2 * log_likelihood``.

        n is the total weight of the rows, and k the effective number of parameters, as in `aic`.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`. Weights count as repeated rows.

        Returns
        -------
        float
            The criterion; lower is better.

        See Also
        --------
        aic : Akaike's information criterion.
        log_likelihood : The log-likelihood, of these rows or of new ones.

        References
        ----------
        * Schwarz, G. (1978). "Estimating the dimension of a model."
        """
        return self._criterion(np.log, X, y, sample_weight, sensitive_features, reference_proba)

    def _criterion(self, cost: Callable[[float], float], *fit_arguments: UserData) -> float:
        """Return the deviance plus ``cost(total weight)`` for each effective parameter."""
        log_likelihood, weights = self._log_likelihood(*fit_arguments[:3])
        n_parameters, total = self._degrees_of_freedom(*fit_arguments), sum(weights.collect(np.sum))
        warn_unless_counts(
            weights,
            f"The criterion takes its sum, {total:.4g}, as the sample size, and so can favour too "
            "many parameters or too few. Compare models by a cross-validated loss instead.",
        )
        return float(cost(total) * n_parameters - 2 * log_likelihood)

    def _log_likelihood(
        self, X: UserData, y: UserData, sample_weight: UserData
    ) -> tuple[float, Partitions[Floats]]:
        """Return the weighted log-likelihood of these rows, and their checked weights."""
        check_is_fitted(self)
        parts = self._read_rows(X, reset=False)
        weights = read_weights(parts, sample_weight)
        labels = PartialLabels(parts, y, sample_weight, None).positions(self._scored_classes())
        family = self._family(len(self.classes_))
        predict = partial(predict_matrix, self._parameters(), family.log_probabilities)
        return float(parts.sum(_sum_log_probabilities, labels, weights, predict)[0]), weights


def _sum_log_probabilities(
    X: RowSource, labels: Codes, weights: Floats, predict: Callable[[RowSource], Floats]
) -> tuple[float]:
    """Return one partition's log-likelihood. ``predict`` gives a log probability for each class."""
    rows = np.flatnonzero(weights)
    if np.any(labels[rows] < 0):
        raise ValueError("y contains NaN or missing labels. Drop those rows.")
    return (float(weights[rows] @ predict(X)[rows, labels[rows]]) if len(rows) else 0.0,)
