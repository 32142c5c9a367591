"""Limits on a two-class model's decisions."""

from collections.abc import Hashable

import numpy as np

from mlproj._core import check_limits, check_number, require_memory
from mlproj._limits import (
    Limit,
    RateGapLimit,
    RateLimit,
    RateRatioLimit,
    TrainingData,
    class_position,
)
from mlproj.constraints._base import ClassifierConstraint
from mlproj.constraints._groups import GroupPairs, group_pairs, total_weights, within_class


def _check_rate(value: object, name: str) -> float:
    """Return ``value`` as a rate from 0 to 1, or inf for no limit. Errors call it ``name``."""
    share = check_number(value, name, minimum=0, finite=False)
    if 1 < share < np.inf:
        raise ValueError(f"{name} is a share from 0 to 1, such as 0.05 for 5%; got {value!r}.")
    return share


def _compared_groups(data: TrainingData, given_class: Hashable) -> GroupPairs:
    """Return the sensitive groups, within ``given_class``, if their rates can be compared."""
    data.require_two_classes("There is no single rate to compare; use GroupLoss.")
    pairs = group_pairs(data, given_class, "rate")
    require_memory(
        8 * 40 * len(pairs.names) * data.n_features,
        f"Parity between {len(pairs.names)} groups on {data.n_features:,} columns",
        "Merge some groups.",
    )
    return pairs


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
        pairs = _compared_groups(data, self.given_class)
        return RateGapLimit(
            pairs.labels,
            *check_limits(0.0 - gap, gap, len(pairs.first)),
            n_groups=len(pairs.names),
            decision=1,
            cutoff=data.cutoff,
            X=data.X,
            membership=pairs.membership,
            weight=data.sample_weight,
            first=np.array(pairs.first),
            second=np.array(pairs.second),
        )


class RateRatio(ClassifierConstraint):
    """Keep the lowest group's share of one decision above a fraction of the highest group's.

    With 0.8 and the favourable decision, this is the four-fifths rule. It holds for the groups in
    ``sensitive_features``, on the training rows, weighted by ``sample_weight``. The report has each
    group's share over the highest, which counts as one if no row gets the decision. It needs two
    classes. It is not convex, so the fit is a local one.

    Parameters
    ----------
    min_ratio : float
        The least ratio, from 0 to 1.
    label : object
        The decision whose shares are compared: a class, as it appears in y.
    given_class : object, default=None
        If given, compare only the rows whose true class is this one.

    Examples
    --------
    Refuse a loan when its risk is above 0.2, and approve young applicants at least four
    fifths as often as the others.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import RateRatio
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age", "Amount"]], credit["Status"] == "bad"
    >>> young = credit["Age"] < 30
    >>> approved = ~ConstrainedLogisticRegression(threshold=0.2).fit(X, y).predict(X)
    >>> print(f"{approved[young].mean() / approved[~young].mean():.2f}")
    0.24
    >>> model = ConstrainedLogisticRegression(RateRatio(0.8, label=False), threshold=0.2)
    >>> approved = ~model.fit(X, y, sensitive_features=young).predict(X)
    >>> print(f"{approved[young].mean() / approved[~young].mean():.2f}")
    0.80
    """

    def __init__(self, min_ratio: float, label: Hashable, given_class: Hashable = None) -> None:
        self.min_ratio = min_ratio
        self.label = label
        self.given_class = given_class

    def _limits(self, data: TrainingData) -> Limit:
        """Return a lower limit on each group's share of the decision over the highest share."""
        if not 0 <= (ratio := check_number(self.min_ratio, "min_ratio")) <= 1:
            raise ValueError(
                "min_ratio is the lowest share over the highest, from 0 to 1, such as 0.8 for the "
                f"four-fifths rule; got {self.min_ratio!r}."
            )
        pairs = _compared_groups(data, self.given_class)
        return RateRatioLimit(
            pairs.names,
            *check_limits(ratio, np.inf, len(pairs.names)),
            n_groups=len(pairs.names),
            decision=class_position(data.classes, self.label),
            cutoff=data.cutoff,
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
            n_groups=1,
            decision=1 - position,
            cutoff=data.cutoff,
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
