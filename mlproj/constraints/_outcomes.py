"""Constraints on a classifier's predictions and losses."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import logit

from mlproj._core import (
    Axis,
    align,
    as_frame,
    as_numbers,
    check_limits,
    check_number,
    is_labelled,
    read_limits,
    require_memory,
)
from mlproj._kernels import Codes, far_shift
from mlproj._limits import Limit, LinearLimit, LogOddsLimit, LossLimit, TrainingData, class_position
from mlproj._rows import (
    Floats,
    Partitions,
    RowSource,
    UserData,
    block_rows,
    sum_blocks,
    take_block,
    weighted_sums,
)
from mlproj.constraints._base import ClassifierConstraint
from mlproj.constraints._groups import group_pairs, within_class
from mlproj.constraints._reference import read_reference
from mlproj.optimize import dense


def _loss_limits(labels: list[str], membership: Partitions[Codes], max_loss: float) -> LossLimit:
    """Return the limit ``mean log loss <= max_loss`` on each subset of rows that ``labels`` names.

    ``membership`` is each row's subset, or -1 for none. ``max_loss`` must be positive.
    """
    limit = check_number(max_loss, "max_loss", finite=False)
    if limit <= 0:
        raise ValueError(f"max_loss must be positive, as every log loss is; got {max_loss!r}.")
    return LossLimit(labels, *check_limits(-np.inf, limit, len(labels)), membership)


class ClassLoss(ClassifierConstraint):
    """Limit the mean log loss of one class: the convex form of a Neyman-Pearson limit.

    The mean is over the training rows, weighted by ``sample_weight`` and not by class weights.

    Parameters
    ----------
    label : object
        The class, as it appears in y.
    max_loss : float
        The largest mean log loss, in nats.

    Examples
    --------
    Limit the mean log loss of the bad loans, which are the rarer class.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import ClassLoss
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Amount"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression(ClassLoss(True, 0.8)).fit(X, y)
    >>> model.constraint_report()[["constraint", "value", "active"]].round(3)
            constraint  value  active
    0  ClassLoss[True]    0.8    True
    """

    def __init__(self, label: Hashable, max_loss: float) -> None:
        self.label = label
        self.max_loss = max_loss

    def _limits(self, data: TrainingData) -> Limit:
        """Return the limit on the mean log loss of the rows of class ``label``."""
        membership = data.labels.map(within_class, class_position(data.classes, self.label))
        return _loss_limits([str(self.label)], membership, self.max_loss)


class GroupLoss(ClassifierConstraint):
    """Limit the mean log loss of every group in ``sensitive_features``.

    The means are over the training rows, weighted by ``sample_weight`` and not by class weights.

    Parameters
    ----------
    max_loss : float
        The largest mean log loss of a group, in nats.

    Examples
    --------
    Limit the mean log loss in both groups of the column "Records". The limit binds in one of them.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import GroupLoss
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Amount"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression(GroupLoss(0.7))
    >>> model = model.fit(X, y, sensitive_features=credit["Records"])
    >>> model.constraint_report()[["constraint", "value", "active"]].round(3)
           constraint  value  active
    0   GroupLoss[no]   0.52   False
    1  GroupLoss[yes]   0.70    True
    """

    def __init__(self, max_loss: float) -> None:
        self.max_loss = max_loss

    def _limits(self, data: TrainingData) -> Limit:
        """Return a limit on the mean log loss of each sensitive group."""
        return _loss_limits(*data.groups, self.max_loss)


class ScoreParity(ClassifierConstraint):
    """Limit the gap in mean log-odds between every two groups in ``sensitive_features``.

    The means are over the training rows, weighted by ``sample_weight``. The limit bounds scores,
    not rates of decisions. It needs two classes, or ordered ones.

    Parameters
    ----------
    max_gap : float
        The largest gap, in log-odds. Zero makes the means equal.
    given_class : object, default=None
        If given, compare only the rows whose true class is this one.

    Examples
    --------
    Keep the mean log-odds of applicants under 30 within 0.1 of that of the others.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import ScoreParity
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Amount"]], credit["Status"] == "bad"
    >>> young = credit["Age"] < 30
    >>> model = ConstrainedLogisticRegression(ScoreParity(0.1))
    >>> model = model.fit(X, y, sensitive_features=young)
    >>> scores = model.decision_function(X)
    >>> print(f"{scores[young].mean() - scores[~young].mean():.3f}")
    0.100
    """

    def __init__(self, max_gap: float, given_class: Hashable = None) -> None:
        self.max_gap = max_gap
        self.given_class = given_class

    def _limits(self, data: TrainingData) -> Limit:
        """Return linear limits on the difference in mean log-odds of each two sensitive groups."""
        gap = check_number(self.max_gap, "max_gap", minimum=0, finite=False)
        if data.is_multinomial:
            data.require_two_classes("There is no single score to compare; use GroupLoss.")
        pairs = group_pairs(data, self.given_class, "mean score")
        n_groups, labels = len(pairs.names), pairs.labels
        require_memory(
            8 * 6 * len(labels) * data.n_features,
            f"Parity between {n_groups} groups on {data.n_features:,} columns",
            "Merge some groups.",
        )
        # The shift cancels in each gap. Without it, a column with a large mean would leave rounding
        # errors there.
        shift = far_shift(*data.moments)
        (sums,) = data.X.sum(_sum_groups, pairs.membership, data.sample_weight, n_groups, shift)
        means = np.zeros((n_groups, np.prod(data.shape)))
        means[:, : data.shape[1]] = sums / sums[:, -1:]
        limits = check_limits(0.0 - gap, gap, len(labels))
        return LinearLimit(labels, *limits, means[pairs.first] - means[pairs.second])


def _sum_groups(
    X: RowSource, codes: Codes, weight: Floats, n_groups: int, shift: Floats | None
) -> tuple[Floats]:
    """Return each group's weighted sum of the rows of ``[X - shift, 1]``, as (n_groups, d + 1).

    ``codes`` is each row's group, or -1 for none. A ``shift`` of None is zero.
    """

    def kernel(rows: slice) -> tuple[Floats]:
        """Return each group's weighted sum of ``[X - shift, 1]`` over these rows."""
        weights = (codes[rows] == np.arange(n_groups)[:, np.newaxis]) * weight[rows]
        return (weighted_sums(weights, take_block(X, rows, shift)),)

    return sum_blocks(kernel, len(codes), block_rows(X, n_groups))


class ProbabilityBounds(ClassifierConstraint):
    """Limit the predicted probability of the second of two classes at given rows.

    Parameters
    ----------
    rows : DataFrame, dict, or array-like of shape (n_features,) or (n_rows, n_features)
        The cases, in the units of the X given to `fit`. Named columns are matched by name.
    lower, upper : float or array-like of shape (n_rows,), default=0 and 1
        Limits on the probabilities. A Series or dict is matched to the index of `rows`.

    Examples
    --------
    Give a 20-year-old in a new job a risk of at most 30%.

    >>> import pandas as pd
    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import ProbabilityBounds
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> case = pd.DataFrame({"Seniority": [0], "Age": [20]})
    >>> ConstrainedLogisticRegression().fit(X, y).predict_proba(case).round(2)
    array([[0.6, 0.4]])
    >>> model = ConstrainedLogisticRegression(ProbabilityBounds(case, upper=0.3)).fit(X, y)
    >>> model.predict_proba(case).round(2)
    array([[0.7, 0.3]])
    """

    def __init__(
        self, rows: pd.DataFrame | Mapping | ArrayLike, lower: ArrayLike = 0, upper: ArrayLike = 1
    ) -> None:
        self.rows = rows
        self.lower = lower
        self.upper = upper

    def _limits(self, data: TrainingData) -> Limit:
        """Return the bounds on the probabilities at ``self.rows`` as linear limits on log-odds."""
        data.require_two_classes("With more, a limit on a probability is not convex.")
        given, index = data.encoded(self.rows) or self._in_column_order(data)
        rows = np.atleast_2d(as_numbers(given, "rows"))
        if rows.shape[1:] != (data.n_features,) or not len(rows):
            raise ValueError(
                f"rows must have at least one row, and a column for each of the "
                f"{data.n_features} features; got shape {rows.shape}."
            )
        axis = Axis("rows", range(len(rows)) if index is None else index)
        lower, upper = read_limits(self.lower, self.upper, axis, widest=(0, 1))
        if not np.all((lower >= 0) & (lower < 1) & (upper > 0) & (upper <= 1)):
            raise ValueError(
                "A predicted probability lies strictly between 0 and 1, so lower must be in "
                f"[0, 1) and upper in (0, 1]; got lower={self.lower!r}, upper={self.upper!r}."
            )
        labels = [f"row {row}" for row in range(len(rows))]
        matrix = np.column_stack([rows, np.ones(len(rows))])
        return LogOddsLimit(labels, logit(lower), logit(upper), matrix, (lower, upper))

    def _in_column_order(self, data: TrainingData) -> tuple[UserData, pd.Index | None]:
        """Return the user's ``self.rows`` with columns in X's order, and their index or None."""
        axis, rows = data.feature_axis(), self.rows
        if sparse.issparse(rows):
            return dense(rows), None
        if isinstance(rows, list | tuple):
            return [align(row, "rows", axis, extra=True) for row in rows], None
        if not is_labelled(rows):
            return rows, None
        table = as_frame(rows)
        if data.feature_names is not None:
            absent = np.setdiff1d(axis.positions, axis.find(table.columns))
            if missing := data.feature_names[absent].tolist():
                raise ValueError(f"rows lacks the columns {missing}. Give every column a value.")
        return align(table, "rows", axis, extra=data.feature_names is not None), table.index


class MaxDrift(ClassifierConstraint):
    """Limit how far the predictions move from those of an earlier model.

    Pass that model's ``predict_proba`` on the training rows to `fit` as ``reference_proba``. The
    drift is the Kullback-Leibler divergence KL(reference || new), averaged over those rows with
    ``sample_weight``. The columns of a DataFrame are matched to the classes by label.

    Parameters
    ----------
    max_kl : float
        The largest mean divergence, in nats.

    Examples
    --------
    Update a model that was fitted to the first 200 rows, and keep its predictions close to the old
    ones.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import MaxDrift
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Amount"]], credit["Status"] == "bad"
    >>> old = ConstrainedLogisticRegression().fit(X[:200], y[:200])
    >>> model = ConstrainedLogisticRegression(MaxDrift(0.001))
    >>> model = model.fit(X, y, reference_proba=old.predict_proba(X))
    >>> model.constraint_report()[["constraint", "value", "active"]].round(3)
      constraint  value  active
    0   MaxDrift  0.001    True
    """

    def __init__(self, max_kl: float) -> None:
        self.max_kl = max_kl

    def _limits(self, data: TrainingData) -> Limit:
        """Return the limit on the mean KL divergence from ``reference_proba`` over all rows."""
        limit = check_number(self.max_kl, "max_kl", finite=False)
        if limit <= 0:
            raise ValueError(
                f"max_kl must be positive; got {self.max_kl!r}. For no drift, keep the old model."
            )
        reference = read_reference(data)
        everyone = data.labels.map(np.zeros_like)
        return LossLimit([""], *check_limits(-np.inf, limit, 1), everyone, reference)
