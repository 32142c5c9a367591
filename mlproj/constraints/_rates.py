"""Limits on a two-class model's decisions."""

from collections.abc import Hashable

import numpy as np

from mlproj._core import check_limits, check_number, require_memory
from mlproj._limits import Limit, RateLimit, TrainingData, class_position
from mlproj.constraints._base import ClassifierConstraint
from mlproj.constraints._groups import group_pairs, total_weights, within_class


def _check_rate(value: object, name: str) -> float:
    """Return ``value`` as a rate from 0 to 1, or inf for no limit. Errors call it ``name``."""
    share = check_number(value, name, minimum=0, finite=False)
    if 1 < share < np.inf:
        raise ValueError(f"{name} is a share from 0 to 1, such as 0.05 for 5%; got {value!r}.")
    return share


class RateParity(ClassifierConstraint):
    """Limit the gap between groups in the share of rows that `predict` gives the second class.

    It holds for every two groups in ``sensitive_features``, on the training rows, weighted by
    ``sample_weight``. It needs two classes. It is not convex, so the fit is a local one.

    Parameters
    ----------
    max_gap : float
        The largest gap, from 0 to 1.
    given_class : object, default=None
        If given, compare only the rows whose true class is this one.

    Examples
    --------
    Flag applicants with and without records at rates that differ by at most 0.02.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import RateParity
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Amount"]], credit["Status"] == "bad"
    >>> recorded = credit["Records"] == "yes"
    >>> flagged = ConstrainedLogisticRegression().fit(X, y).predict(X)
    >>> print(f"{flagged[recorded].mean() - flagged[~recorded].mean():.2f}")
    0.07
    >>> model = ConstrainedLogisticRegression(RateParity(0.02))
    >>> flagged = model.fit(X, y, sensitive_features=recorded).predict(X)
    >>> print(f"{flagged[recorded].mean() - flagged[~recorded].mean():.2f}")
    0.02
    """

    def __init__(self, max_gap: float, given_class: Hashable = None) -> None:
        self.max_gap = max_gap
        self.given_class = given_class

    def _limits(self, data: TrainingData) -> Limit:
        """Return limits on how far each two sensitive groups differ in their share of class 1.

        The share is of the rows that are predicted as that class.
        """
        gap = _check_rate(self.max_gap, "max_gap")
        data.require_two_classes("There is no single rate to compare; use GroupLoss.")
        pairs = group_pairs(data, self.given_class, "rate")
        n_groups, labels = len(pairs.names), pairs.labels
        require_memory(
            8 * 40 * n_groups * data.n_features,
            f"Parity between {n_groups} groups on {data.n_features:,} columns",
            "Merge some groups.",
        )
        units = np.eye(n_groups)
        return RateLimit(
            labels,
            *check_limits(0.0 - gap, gap, len(labels)),
            contrasts=units[pairs.first] - units[pairs.second],
            decision=1,
            X=data.X,
            membership=pairs.membership,
            weight=data.sample_weight,
        )


class ErrorRate(ClassifierConstraint):
    """Limit the share of one class that `predict` gets wrong.

    It holds on the training rows, weighted by ``sample_weight``. It needs two classes. It is not
    convex, so the fit is a local one.

    Parameters
    ----------
    label : object
        The class, as it appears in y.
    max_rate : float
        The largest share, from 0 to 1.
    confidence : float, default=None
        If given, the limit also holds for new rows with this probability. About half of the
        class's rows are then kept from the coefficients, and set the intercept. That needs
        ``fit_intercept=True`` and equal weights within the class.

    References
    ----------
    * Tong, X., Feng, Y. and Li, J. J. (2018). "Neyman-Pearson classification algorithms and NP
      receiver operating characteristics."

    Examples
    --------
    Miss at most 20% of the bad loans. The free fit misses most of them.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import ErrorRate
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Amount"]], credit["Status"] == "bad"
    >>> free = ConstrainedLogisticRegression().fit(X, y)
    >>> print(f"{1 - free.predict(X[y]).mean():.2f}")
    0.87
    >>> model = ConstrainedLogisticRegression(ErrorRate(True, 0.2)).fit(X, y)
    >>> print(f"{1 - model.predict(X[y]).mean():.2f}")
    0.20
    """

    def __init__(self, label: Hashable, max_rate: float, confidence: float | None = None) -> None:
        self.label = label
        self.max_rate = max_rate
        self.confidence = confidence

    def _limits(self, data: TrainingData) -> Limit:
        """Return the limit on the share of the rows of class ``label`` that are misclassified."""
        rate = _check_rate(self.max_rate, "max_rate")
        data.require_two_classes("Use ClassLoss.")
        position = class_position(data.classes, self.label)
        membership = data.labels.map(within_class, position)
        if not total_weights(data, membership, 1).all():
            raise ValueError(
                f"sample_weight is zero on all rows of class {self.label!r}, so its error rate "
                "is undefined. Give them weight, or remove the constraint."
            )
        return RateLimit(
            [str(self.label)],
            *check_limits(-np.inf, rate, 1),
            contrasts=np.ones((1, 1)),
            decision=1 - position,
            X=data.X,
            membership=membership,
            weight=data.sample_weight,
            confidence=self._checked_confidence(data, rate),
        )

    def _checked_confidence(self, data: TrainingData, rate: float) -> float | None:
        """Return the checked ``confidence``, or None if unset or the error limit ``rate`` >= 1."""
        if self.confidence is None:
            return None
        if not 0 < (confidence := check_number(self.confidence, "confidence")) < 1:
            raise ValueError(
                f"confidence must be between 0 and 1, such as 0.95; got {self.confidence!r}."
            )
        if not rate:
            raise ValueError("No number of rows can show a rate of zero. Raise max_rate.")
        if not data.has_intercept:
            raise ValueError("confidence sets the intercept, so it needs fit_intercept=True.")
        return confidence if rate < 1 else None
