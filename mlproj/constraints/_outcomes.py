"""Constraints on a classifier's scores and losses over the training rows."""

from itertools import combinations
from typing import Any

import numpy as np

from mlproj._rows import sum_blocks
from mlproj.constraints._base import check_limits, check_number
from mlproj.constraints._classifier import (
    ClassifierConstraint,
    Floats,
    Limits,
    LinearLimits,
    LossLimits,
    TrainingData,
)

_BLOCK_VALUES = 2**18


def _loss_limits(labels: list[str], members: np.ndarray, max_loss: float) -> LossLimits:
    limit = check_number(max_loss, "max_loss", finite=False)
    if limit <= 0:
        raise ValueError(f"max_loss must be positive, as every log loss is; got {max_loss!r}.")
    return LossLimits(labels, *check_limits(-np.inf, limit, len(labels)), members)


class ClassLoss(ClassifierConstraint):
    """Limit the mean log loss of one class: the convex form of a Neyman-Pearson limit.

    The mean is over the training rows, weighted by ``sample_weight`` and not by class weights.

    Parameters
    ----------
    label : object
        The class, as it appears in y.
    max_loss : float
        The largest mean log loss, in nats.
    """

    def __init__(self, label: Any, max_loss: float) -> None:
        self.label = label
        self.max_loss = max_loss

    def _limits(self, data: TrainingData) -> Limits:
        members = data.class_members(self.label)[np.newaxis]
        return _loss_limits([str(self.label)], members, self.max_loss)


class GroupLoss(ClassifierConstraint):
    """Limit the mean log loss of every group in ``sensitive_features``.

    The means are over the training rows, weighted by ``sample_weight`` and not by class weights.

    Parameters
    ----------
    max_loss : float
        The largest mean log loss of a group, in nats.
    """

    def __init__(self, max_loss: float) -> None:
        self.max_loss = max_loss

    def _limits(self, data: TrainingData) -> Limits:
        return _loss_limits(*data.groups, self.max_loss)


class ScoreParity(ClassifierConstraint):
    """Limit the gap in mean log-odds between every two groups in ``sensitive_features``.

    The means are over the training rows, weighted by ``sample_weight``. The limit bounds scores,
    not rates of decisions.

    Parameters
    ----------
    max_gap : float
        The largest gap, in log-odds. Zero makes the means equal.
    given_class : object, default=None
        If given, compare only the rows whose true class is this one.
    """

    def __init__(self, max_gap: float, given_class: Any = None) -> None:
        self.max_gap = max_gap
        self.given_class = given_class

    def _limits(self, data: TrainingData) -> Limits:
        gap = check_number(self.max_gap, "max_gap", minimum=0, finite=False)
        names = data.groups[0]
        if len(names) < 2:
            raise ValueError(f"Parity needs two groups, but sensitive_features has only {names}.")
        means = self._group_means(data)
        pairs = list(combinations(range(len(names)), 2))
        return LinearLimits(
            [f"{names[first]} - {names[second]}" for first, second in pairs],
            *check_limits(0.0 - gap, gap, len(pairs)),
            np.array([means[first] - means[second] for first, second in pairs]),
        )

    def _group_means(self, data: TrainingData) -> Floats:
        """Return each group's mean row, less a shift that is common to all."""
        names, members = data.groups
        if self.given_class is not None:
            members = members & data.class_members(self.given_class)
        # Without the shift, a constant or far-off column would leave rounding noise as a gap.
        shift = data.X[data.sample_weight.argmax()].astype(np.float64)

        def kernel(rows: slice) -> tuple[Floats, Floats]:
            weights = members[:, rows] * data.sample_weight[rows]
            return weights @ (data.X[rows] - shift), weights.sum(axis=1)

        block_rows = max(1, _BLOCK_VALUES // max(data.n_features, len(names)))
        sums, totals = sum_blocks(kernel, len(data.X), block_rows)
        if not totals.all():
            raise ValueError(
                f"Group {names[totals.argmin()]!r} has no rows of class {self.given_class!r}, "
                "so its mean score is undefined. Merge it with another group."
            )
        return sums / totals[:, np.newaxis]
