"""Limits on a two-class model's decisions."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlproj._core import check_limits, check_number, require_memory
from mlproj._limits import Limit, RateLimit, TrainingData, class_position
from mlproj._rows import Floats
from mlproj.constraints._base import ClassifierConstraint
from mlproj.constraints._outcomes import _within_class


def _share(value: Any, name: str) -> float:
    share = check_number(value, name, minimum=0, finite=False)
    if 1 < share < np.inf:
        raise ValueError(f"{name} is a share from 0 to 1, such as 0.05 for 5%; got {value!r}.")
    return share


def _set_weights(membership: NDArray[Any], weight: Floats, n_sets: int) -> tuple[NDArray[Any]]:
    return (np.bincount(membership + 1, weight, n_sets + 1)[1:],)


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
    """

    def __init__(self, max_gap: float, given_class: Any = None) -> None:
        self.max_gap = max_gap
        self.given_class = given_class

    def _limits(self, data: TrainingData) -> Limit:
        gap = _share(self.max_gap, "max_gap")
        data.require_two_classes("There is no single rate to compare; use GroupLoss.")
        names, codes = data.groups
        if len(names) < 2:
            raise ValueError(f"Parity needs two groups, but sensitive_features has only {names}.")
        if self.given_class is not None:
            position = class_position(data.classes, self.given_class)
            codes = data.labels.map(_within_class, position, codes)
            (totals,) = codes.sum(_set_weights, data.sample_weight, len(names))
            if not totals.all():
                raise ValueError(
                    f"Group {names[totals.argmin()]!r} has no rows of class "
                    f"{self.given_class!r}, so its rate is undefined. Merge it with another."
                )
        require_memory(
            8 * 40 * len(names) * data.n_features,
            f"Parity between {len(names)} groups on {data.n_features:,} columns",
            "Merge some groups.",
        )
        pairs, units = list(combinations(range(len(names)), 2)), np.eye(len(names))
        return RateLimit(
            [f"{names[first]} - {names[second]}" for first, second in pairs],
            *check_limits(0.0 - gap, gap, len(pairs)),
            np.array([units[first] - units[second] for first, second in pairs]),
            1,
            data.X,
            codes,
            data.sample_weight,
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
    """

    def __init__(self, label: Any, max_rate: float, confidence: float | None = None) -> None:
        self.label = label
        self.max_rate = max_rate
        self.confidence = confidence

    def _limits(self, data: TrainingData) -> Limit:
        rate = _share(self.max_rate, "max_rate")
        data.require_two_classes("Use ClassLoss.")
        position = class_position(data.classes, self.label)
        membership = data.labels.map(_within_class, position)
        if not membership.sum(_set_weights, data.sample_weight, 1)[0].all():
            raise ValueError(
                f"sample_weight is zero on all rows of class {self.label!r}, so its error rate "
                "is undefined. Give them weight, or remove the constraint."
            )
        return RateLimit(
            [str(self.label)],
            *check_limits(-np.inf, rate, 1),
            np.ones((1, 1)),
            1 - position,
            data.X,
            membership,
            data.sample_weight,
            self._confidence(data, rate),
        )

    def _confidence(self, data: TrainingData, rate: float) -> float | None:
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
