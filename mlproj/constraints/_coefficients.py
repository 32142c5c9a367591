"""Constraints on a classifier's coefficients. None of them touches the intercept."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from mlproj.constraints._base import as_numbers, check_limits, check_number
from mlproj.constraints._classifier import (
    BoxLimits,
    ClassifierConstraint,
    ConvexLimit,
    Floats,
    Limits,
    LinearLimits,
    TrainingData,
)


def _box(
    data: TrainingData, columns: NDArray[np.intp], lower: ArrayLike, upper: ArrayLike
) -> BoxLimits:
    lower, upper = check_limits(lower, upper, columns.size)
    return BoxLimits(data.column_names(columns), lower, upper, columns)


def _by_column(data: TrainingData, values: Any, argument: str) -> tuple[NDArray[np.intp], Floats]:
    """Expand a mapping of feature to number into columns and their numbers."""
    if not isinstance(values, Mapping | pd.Series) or len(values) == 0:
        raise ValueError(
            f"{argument} must be a non-empty dict of feature to number; got {values!r}."
        )
    numbers: dict[int, float] = {}
    for feature, value in values.items():
        number = check_number(value, f"{argument}[{feature!r}]")
        for column in data.columns(feature):
            if numbers.setdefault(column, number) != number:
                name = data.column_names(np.array([column]))[0]
                raise ValueError(f"{argument} gives column {name!r} two different numbers.")
    return np.array(list(numbers), dtype=np.intp), np.array(list(numbers.values()))


class CoefBounds(ClassifierConstraint):
    """Keep coefficients between limits.

    Parameters
    ----------
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    lower, upper : float or array-like, default=-inf and inf
        One limit for all the chosen columns, or one for each.
    """

    def __init__(
        self, features: Any = None, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> None:
        self.features = features
        self.lower = lower
        self.upper = upper

    def _limits(self, data: TrainingData) -> Limits:
        return _box(data, data.columns(self.features), self.lower, self.upper)


class NonNegative(ClassifierConstraint):
    """Keep coefficients at or above zero.

    Parameters
    ----------
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    """

    def __init__(self, features: Any = None) -> None:
        self.features = features

    def _limits(self, data: TrainingData) -> Limits:
        return _box(data, data.columns(self.features), 0.0, np.inf)


class NonPositive(ClassifierConstraint):
    """Keep coefficients at or below zero.

    Parameters
    ----------
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    """

    def __init__(self, features: Any = None) -> None:
        self.features = features

    def _limits(self, data: TrainingData) -> Limits:
        return _box(data, data.columns(self.features), -np.inf, 0.0)


class Fixed(ClassifierConstraint):
    """Hold coefficients at given values. An offset is a column held at 1.

    Parameters
    ----------
    values : dict
        Maps a column name, glob pattern or index to its coefficient.
    """

    def __init__(self, values: Mapping[Any, float]) -> None:
        self.values = values

    def _limits(self, data: TrainingData) -> Limits:
        columns, values = _by_column(data, self.values, "values")
        return _box(data, columns, values, values)


class Ordered(ClassifierConstraint):
    """Keep coefficients monotone in the order given.

    Parameters
    ----------
    features : str or list of str or int
        At least two columns. A glob pattern stands for its matches in the order of X.
    decreasing : bool, default=False
        Whether the coefficients fall instead of rise.
    margin : float, default=0
        The least step from one coefficient to the next.
    """

    def __init__(self, features: Any, decreasing: bool = False, margin: float = 0) -> None:
        self.features = features
        self.decreasing = decreasing
        self.margin = margin

    def _limits(self, data: TrainingData) -> Limits:
        margin = check_number(self.margin, "margin", minimum=0)
        if not isinstance(self.decreasing, bool | np.bool_):
            raise ValueError(f"decreasing must be True or False; got {self.decreasing!r}.")
        rising = data.columns(self.features)[:: -1 if self.decreasing else 1]
        if rising.size < 2:
            raise ValueError(f"An order needs at least two columns; got {self.features!r}.")
        steps = np.arange(rising.size - 1)
        matrix = np.zeros((steps.size, data.n_features))
        matrix[steps, rising[1:]] = 1.0
        matrix[steps, rising[:-1]] = -1.0
        labels = [f"{high} - {low}" for low, high in pairwise(data.column_names(rising))]
        return LinearLimits(labels, *check_limits(margin, np.inf, steps.size), matrix)


class Linear(ClassifierConstraint):
    """Keep weighted sums of coefficients between limits. Equal limits make an equality.

    Parameters
    ----------
    weights : dict, DataFrame, or array-like of shape (n_features,) or (n_sums, n_features)
        A dict maps a column name, glob pattern or index to its weight in one sum. A matrix has
        one sum in each row; a DataFrame's columns are matched to those of X by name.
    lower, upper : float or array-like of shape (n_sums,), default=-inf and inf
        Limits on the sums.
    """

    def __init__(self, weights: Any, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.weights = weights
        self.lower = lower
        self.upper = upper

    def _limits(self, data: TrainingData) -> Limits:
        matrix = self._matrix(data)
        n_sums = len(matrix)
        labels = [f"row {row}" for row in range(n_sums)] if n_sums > 1 else [""]
        return LinearLimits(labels, *check_limits(self.lower, self.upper, n_sums), matrix)

    def _matrix(self, data: TrainingData) -> Floats:
        if isinstance(self.weights, Mapping | pd.Series | pd.DataFrame):
            sums = [self.weights]
            if isinstance(self.weights, pd.DataFrame):
                sums = [row for _, row in self.weights.iterrows()]
            matrix = np.zeros((len(sums), data.n_features))
            for row, terms in zip(matrix, sums, strict=True):
                columns, weights = _by_column(data, terms, "weights")
                row[columns] = weights
        else:
            matrix = np.atleast_2d(as_numbers(self.weights, "weights"))
        if matrix.shape[1:] != (data.n_features,) or not len(matrix):
            raise ValueError(
                f"weights must have at least one row, and a column for each of the "
                f"{data.n_features} features; got shape {matrix.shape}."
            )
        return matrix


class NormBall(ClassifierConstraint):
    """Keep coefficients within a Euclidean distance of a centre.

    Parameters
    ----------
    radius : float
        The largest distance.
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    center : float or array-like, default=None
        One value for all the chosen columns, or one for each. None means zero.
    """

    def __init__(
        self, radius: float, features: Any = None, *, center: ArrayLike | None = None
    ) -> None:
        self.radius = radius
        self.features = features
        self.center = center

    def _limits(self, data: TrainingData) -> Limits:
        radius = check_number(self.radius, "radius", minimum=0, finite=False)
        columns = data.columns(self.features)
        center = as_numbers(0.0 if self.center is None else self.center, "center")
        if center.shape not in ((), columns.shape):
            raise ValueError(
                f"center must be one number or have shape {columns.shape}; got {center.shape}."
            )
        if radius == 0:  # A point has no interior to move in, but bounds hold it exactly.
            return _box(data, columns, center, center)
        chosen = np.zeros(data.n_features)
        chosen[columns] = 1.0
        origin = np.zeros(data.n_features)
        origin[columns] = center

        def distance(coef: Floats) -> float:
            return float(np.linalg.norm(coef[columns] - center))

        # The norm has a kink at the centre. This parabola touches it on the sphere.
        return ConvexLimit(
            [""],
            *check_limits(-np.inf, radius, 1),
            value=lambda coef: (np.square(distance(coef)) / radius + radius) / 2,
            gradient=lambda coef: chosen * (coef - origin) / radius,
            hessian=lambda coef: np.diag(chosen / radius),
            reported=distance,
        )
