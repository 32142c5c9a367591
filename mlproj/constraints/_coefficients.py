"""Linear constraints on a classifier's coefficients and intercepts."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mlproj._core import (
    Axis,
    align,
    as_frame,
    as_numbers,
    check_limits,
    check_number,
    is_labelled,
    is_table,
    read_limits,
    warn_if_misnumbered,
)
from mlproj._limits import Box, InterceptLimit, Limit, LinearLimit, Selection, TrainingData
from mlproj._rows import Floats, UserData
from mlproj.constraints._base import ClassifierConstraint

# Up to this many values, a dense matrix is quicker to build and to use than a sparse one.
_MAX_DENSE_VALUES = 100_000


class _Terms(NamedTuple):
    """Sums of coefficients. Term k adds ``weights[k] * coef[columns[k]]`` to ``sums[k]``."""

    sums: NDArray[np.intp]
    columns: NDArray[np.intp]
    weights: Floats


def _coefficient_box(
    data: TrainingData,
    classes: Selection,
    columns: NDArray[np.intp],
    lower: ArrayLike,
    upper: ArrayLike,
) -> Box:
    """Return the user's bounds on the coefficients of X's ``columns`` in each of the ``classes``.

    If ``classes`` is None, that is all but the reference class. ``lower`` and ``upper`` are matched
    by label, or broadcast, to classes by columns.
    """
    scores = data.chosen_scores(classes)
    lower, upper = read_limits(lower, upper, data.class_axis(scores), data.feature_axis(columns))
    labels = data.labels_by_class(scores, data.column_names(columns))
    return Box(labels, lower.ravel(), upper.ravel(), data.entries(scores, columns))


def _sums_by_class(
    data: TrainingData,
    classes: Selection,
    labels: list[str],
    terms: _Terms,
    limits: tuple[Floats, Floats],
) -> LinearLimit:
    """Return linear constraints on the same weighted sums of coefficients in each of ``classes``.

    None means all classes but the reference. ``terms`` holds the (sum, column, weight) triplets,
    ``labels`` names the sums, and ``limits`` holds their lower and upper limits.
    """
    scores, (sums, columns, weights) = data.chosen_scores(classes), terms
    shape = (scores.size * len(labels), data.shape[0] * data.shape[1])
    where = (
        (np.arange(scores.size)[:, None] * len(labels) + sums).ravel(),
        data.entries(scores, columns),
    )
    if shape[0] * shape[1] > _MAX_DENSE_VALUES:
        matrix = sparse.csr_array((np.tile(weights, scores.size), where), shape)
    else:
        matrix = np.zeros(shape)
        matrix[where] = np.tile(weights, scores.size)
    lower, upper = (np.tile(limit, scores.size) for limit in limits)
    return LinearLimit(data.labels_by_class(scores, labels), lower, upper, matrix)


def _numbers_by_column(
    data: TrainingData, values: object, argument: str
) -> tuple[NDArray[np.intp], Floats]:
    """Expand a mapping of feature or pattern to number into ``(column indices, numbers)``.

    ``argument`` names the mapping in errors.
    """
    if not isinstance(values, Mapping | pd.Series) or len(values) == 0:
        raise ValueError(
            f"{argument} must be a non-empty dict of feature to number; got {values!r}."
        )
    numbers: dict[int, float] = {}
    for feature, value in values.items():
        number = check_number(value, f"{argument}[{feature!r}]")
        for column in data.columns(feature):
            if numbers.setdefault(column, number) != number:
                name = data.column_names([column])[0]
                raise ValueError(f"{argument} gives column {name!r} two different numbers.")
    return np.array(list(numbers), dtype=np.intp), np.array(list(numbers.values()))


class CoefBounds(ClassifierConstraint):
    """Keep coefficients between limits.

    Parameters
    ----------
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    lower, upper : float, array-like or dict, default=-inf and inf
        One limit for all the chosen columns, or one for each. A Series, a dict or a DataFrame of
        classes by columns is matched by label, and what it leaves out has no limit.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.

    Examples
    --------
    Let a year with the same employer lower the log-odds of a bad loan by at most 0.05.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import CoefBounds
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> ConstrainedLogisticRegression().fit(X, y).coef_.round(3)
    array([[-0.105,  0.009]])
    >>> model = ConstrainedLogisticRegression(CoefBounds("Seniority", lower=-0.05)).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.05 , -0.004]])
    """

    def __init__(
        self,
        features: Selection = None,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        classes: Selection = None,
    ) -> None:
        self.features = features
        self.lower = lower
        self.upper = upper
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Check the arguments, and return the bounds on the chosen coefficients."""
        return _coefficient_box(
            data, self.classes, data.columns(self.features), self.lower, self.upper
        )


class NonNegative(ClassifierConstraint):
    """Keep coefficients at or above zero.

    Parameters
    ----------
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.

    Examples
    --------
    Seniority has a negative coefficient in the free fit, so the constraint holds it at zero.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NonNegative
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time"]], credit["Status"] == "bad"
    >>> ConstrainedLogisticRegression().fit(X, y).coef_.round(3)
    array([[-0.101,  0.017]])
    >>> model = ConstrainedLogisticRegression(NonNegative()).fit(X, y)
    >>> model.coef_.round(3)
    array([[0.   , 0.016]])
    """

    def __init__(self, features: Selection = None, *, classes: Selection = None) -> None:
        self.features = features
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Return lower bounds of zero on the chosen coefficients."""
        return _coefficient_box(data, self.classes, data.columns(self.features), 0.0, np.inf)


class NonPositive(ClassifierConstraint):
    """Keep coefficients at or below zero.

    Parameters
    ----------
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.

    Examples
    --------
    Do not let the predicted risk of a bad loan rise with age.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NonPositive
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> ConstrainedLogisticRegression().fit(X, y).coef_.round(3)
    array([[-0.105,  0.009]])
    >>> model = ConstrainedLogisticRegression(NonPositive("Age")).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.1,  0. ]])
    """

    def __init__(self, features: Selection = None, *, classes: Selection = None) -> None:
        self.features = features
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Return upper bounds of zero on the chosen coefficients."""
        return _coefficient_box(data, self.classes, data.columns(self.features), -np.inf, 0.0)


class InterceptBounds(ClassifierConstraint):
    """Keep the intercept between limits. Equal limits hold it.

    Parameters
    ----------
    lower, upper : float, array-like or dict, default=-inf and inf
        One limit, or one for each chosen class. A Series or dict is matched by class.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.

    Examples
    --------
    Keep the log-odds at ``x = 0`` at or below -1.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import InterceptBounds
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> ConstrainedLogisticRegression().fit(X, y).intercept_.round(2)
    array([-0.57])
    >>> model = ConstrainedLogisticRegression(InterceptBounds(upper=-1)).fit(X, y)
    >>> model.intercept_.round(2)
    array([-1.])
    """

    def __init__(
        self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, *, classes: Selection = None
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Check the arguments, and return the bounds on the chosen classes' intercepts."""
        if not data.has_intercept:
            raise ValueError("The model has no intercept to limit. Set fit_intercept=True.")
        scores = data.chosen_scores(self.classes)
        entries = data.entries(scores, np.array([data.n_features]))
        matrix = 1.0 * (entries[:, np.newaxis] == np.arange(np.prod(data.shape)))
        limits = read_limits(self.lower, self.upper, data.class_axis(scores))
        return InterceptLimit(data.labels_by_class(scores, [""]), *limits, matrix, entries)


class Fixed(ClassifierConstraint):
    """Hold coefficients at given values. An offset is a column held at 1.

    Parameters
    ----------
    values : dict, Series or DataFrame
        Maps a column name, glob pattern or index to its coefficient. A DataFrame has a row for
        each chosen class.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.

    Examples
    --------
    Hold the coefficient of age at a known value, and fit the other.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import Fixed
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression(Fixed({"Age": -0.01})).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.093, -0.01 ]])
    """

    def __init__(
        self, values: Mapping | pd.Series | pd.DataFrame, *, classes: Selection = None
    ) -> None:
        self.values = values
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Return equal lower and upper bounds that hold coefficients at the user's ``values``."""
        if is_table(self.values):
            table = as_frame(self.values)
            columns = data.columns(list(table.columns))
            axes = data.class_axis(data.chosen_scores(self.classes)), data.feature_axis(columns)
            values = as_numbers(align(table, "values", *axes), "values")
        else:
            columns, values = _numbers_by_column(data, self.values, "values")
        return _coefficient_box(data, self.classes, columns, values, values)


class Ordered(ClassifierConstraint):
    """Keep coefficients monotone in the order given.

    Parameters
    ----------
    features : str or list of str or int
        At least two columns. A glob pattern stands for its matches in the order of X, with a
        warning if the numbers in their names do not rise.
    decreasing : bool, default=False
        Whether the coefficients fall instead of rise.
    margin : float, default=0
        The least step from one coefficient to the next.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.

    Examples
    --------
    The free coefficients are not in rising order, so the constraint makes the last two equal.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import Ordered
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Age"]], credit["Status"] == "bad"
    >>> ConstrainedLogisticRegression().fit(X, y).coef_.round(3)
    array([[-0.107,  0.017,  0.01 ]])
    >>> model = ConstrainedLogisticRegression(Ordered(["Seniority", "Time", "Age"])).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.11 ,  0.015,  0.015]])
    """

    def __init__(
        self,
        features: Selection,
        decreasing: bool = False,
        margin: float = 0,
        *,
        classes: Selection = None,
    ) -> None:
        self.features = features
        self.decreasing = decreasing
        self.margin = margin
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Return the constraints ``higher - lower >= margin`` on neighbouring coefficients."""
        margin = check_number(self.margin, "margin", minimum=0)
        if not isinstance(self.decreasing, bool | np.bool_):
            raise ValueError(f"decreasing must be True or False; got {self.decreasing!r}.")
        if isinstance(self.features, set | frozenset):
            raise ValueError("A set has no order. Pass the features as a list.")
        rising = data.columns(self.features)[:: -1 if self.decreasing else 1]
        if rising.size < 2:
            raise ValueError(f"An order needs at least two columns; got {self.features!r}.")
        warn_if_misnumbered(self.features, data.feature_names)
        steps = np.arange(rising.size - 1)
        terms = _Terms(
            np.tile(steps, 2),
            np.r_[rising[1:], rising[:-1]],
            np.repeat([1.0, -1.0], steps.size),
        )
        labels = [f"{high} - {low}" for low, high in pairwise(data.column_names(rising))]
        limits = check_limits(margin, np.inf, steps.size)
        return _sums_by_class(data, self.classes, labels, terms, limits)


class Linear(ClassifierConstraint):
    """Keep weighted sums of coefficients between limits. Equal limits make an equality.

    Parameters
    ----------
    weights : dict, DataFrame, or array-like of shape (n_features,) or (n_sums, n_features)
        A dict maps a column name, glob pattern or index to its weight in one sum. A matrix has
        one sum in each row; a DataFrame's columns are matched to those of X by name. Each sum is
        limited in each chosen class. A matrix with a column for every entry of the flattened
        ``coef_`` compares classes with each other instead.
    lower, upper : float or array-like of shape (n_sums,), default=-inf and inf
        Limits on the sums. A Series or dict is matched to the index of `weights`.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.

    Examples
    --------
    Make two coefficients sum to at least -0.05.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import Linear
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> ConstrainedLogisticRegression().fit(X, y).coef_.round(3)
    array([[-0.105,  0.009]])
    >>> limit = Linear({"Seniority": 1, "Age": 1}, lower=-0.05)
    >>> model = ConstrainedLogisticRegression(limit).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.065,  0.015]])
    """

    def __init__(
        self,
        weights: Mapping | pd.DataFrame | ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        classes: Selection = None,
    ) -> None:
        self.weights = weights
        self.lower = lower
        self.upper = upper
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Check the arguments, and return the limits on the weighted sums of coefficients."""
        matrix = self._matrix(data)
        n_sums = len(matrix)
        labels = [f"row {row}" for row in range(n_sums)] if n_sums > 1 else [""]
        index = self.weights.index if isinstance(self.weights, pd.DataFrame) else range(n_sums)
        limits = read_limits(self.lower, self.upper, Axis("rows of weights", index))
        if matrix.shape[1] == data.n_features:
            where = np.nonzero(matrix)
            terms = _Terms(where[0], where[1], matrix[where])
            return _sums_by_class(data, self.classes, labels, terms, limits)
        if self.classes is not None:
            raise ValueError("weights already spans all classes, so classes must be None.")
        padded = np.zeros((n_sums, *data.shape))
        padded[..., :-1] = matrix.reshape(n_sums, -1, data.n_features)
        return LinearLimit(labels, *limits, padded.reshape(n_sums, -1))

    def _matrix(self, data: TrainingData) -> Floats:
        """Return the user's ``weights`` as a dense matrix, with a row for each limited sum.

        It has a column for each feature, or for each entry of the flattened ``coef_``.
        """
        if isinstance(self.weights, Mapping | pd.Series | pd.DataFrame):
            sums = [self.weights]
            if isinstance(self.weights, pd.DataFrame):
                sums = [row for _, row in self.weights.iterrows()]
            matrix = np.zeros((len(sums), data.n_features))
            for row, terms in zip(matrix, sums, strict=True):
                columns, weights = _numbers_by_column(data, terms, "weights")
                row[columns] = weights
        else:
            given: UserData = self.weights
            given = given.toarray() if sparse.issparse(given) else given
            given = self._in_column_order(given, data)
            matrix = np.atleast_2d(as_numbers(given, "weights"))
        widths = [(data.n_features,), (data.n_coef_rows * data.n_features,)]
        if matrix.shape[1:] not in widths or not len(matrix):
            raise ValueError(
                f"weights must have at least one row, and a column for each of the "
                f"{data.n_features} features; got shape {matrix.shape}."
            )
        return matrix

    @staticmethod
    def _in_column_order(given: UserData, data: TrainingData) -> UserData:
        """Return the ``given`` weights with labelled columns in X's order, and zero for omitted.

        This handles a polars or pyarrow table, and a list with a labelled vector for each sum.
        Unlabelled weights come back unchanged.
        """
        rows = given if isinstance(given, list | tuple) else [given]
        if not any(map(is_labelled, rows)):
            return given
        axis = data.feature_axis()
        if data.is_multinomial and np.shape(rows[0])[-1:] == (data.shape[0] * len(axis),):
            axis = Axis("entries of the flattened coef_", range(data.shape[0] * len(axis)))
        return np.vstack([align(row, "weights", axis, fill=0.0) for row in rows])
