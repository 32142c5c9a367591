"""The kind and the levels of each column, and the matrix of numbers that they turn a table into.

The matrix has the continuous columns, then the counts, and then the categorical columns as level
numbers. A zero-inflated column is a hurdle model: it counts as continuous with its zeros missing,
and adds a last categorical column that is 1 where it is zero.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self, TypedDict

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from mlproj._core import ColumnNames, format_list, underflow_allowed, warn
from mlproj._rows import (
    UNSEEN,
    Levels,
    Partitions,
    UserData,
    predict_rows,
    predict_table,
    read_numbers,
    read_rows,
    read_table,
)
from mlproj.mixture.model._parts import Categorical, DiscretePart, Poisson

CONTINUOUS, COUNT, CATEGORICAL, ZERO_INFLATED = KINDS = (
    "continuous",
    "count",
    "categorical",
    "zero-inflated",
)
# Floating point holds every whole number up to this.
_MAX_COUNT = 2.0**53


class SchemaState(TypedDict):
    """A `Schema` in built-in types, so that a pickle names no private class."""

    names: list[Hashable]
    kinds: list[str]
    levels: dict[int, tuple[list[Hashable], bool, bool, int]]


@dataclass(frozen=True)
class Schema:
    """The names and kinds of X's columns, and the levels of the categorical ones by position."""

    names: list[Hashable]
    kinds: list[str]
    levels: dict[int, Levels]

    @classmethod
    def of_numbers(cls, names: ColumnNames, size: int) -> Self:
        """Return the schema of ``size`` continuous columns, with these names or None."""
        return cls(list(range(size) if names is None else names), [CONTINUOUS] * size, {})

    @classmethod
    def from_state(cls, state: SchemaState) -> Self:
        """Rebuild the schema from what `state` returned."""
        levels = {at: Levels(*own) for at, own in state["levels"].items()}
        return cls(state["names"], state["kinds"], levels)

    def state(self) -> SchemaState:
        """Return the schema in built-in types."""
        levels = {at: own[:] for at, own in self.levels.items()}
        return {"names": self.names, "kinds": self.kinds, "levels": levels}

    def positions(self, *kinds: str) -> np.ndarray:
        """Return the positions in X of the columns of these kinds."""
        return np.array([at for at, kind in enumerate(self.kinds) if kind in kinds], dtype=np.intp)

    @cached_property
    def continuous(self) -> np.ndarray:
        """The positions in X of the columns that the means and covariances describe."""
        return self.positions(CONTINUOUS, ZERO_INFLATED)

    @cached_property
    def sources(self) -> np.ndarray:
        """For each column of the encoded matrix, the position in X of its source column.

        The matrix has the continuous and zero-inflated columns, the counts, the categorical
        columns, and last a flag of the zeros for each zero-inflated column.
        """
        others = map(self.positions, (COUNT, CATEGORICAL, ZERO_INFLATED))
        return np.concatenate([self.continuous, *others])

    @property
    def is_numeric(self) -> bool:
        """Whether every column is continuous, so that X needs no encoding."""
        return set(self.kinds) == {CONTINUOUS}

    def names_at(self, positions: np.ndarray) -> list[Hashable]:
        """Return the names of the columns at these positions in X."""
        return [self.names[at] for at in positions]

    def parts(self) -> tuple[DiscretePart, ...]:
        """Return the Poisson and categorical distributions that the columns need, as templates.

        Each has one component, with ones for its parameters, and is left out if it has no columns.
        A zero-inflated column adds two levels, for non-zero and zero.
        """
        sizes = [len(own.values) for own in self.levels.values()]
        sizes += [2] * self.kinds.count(ZERO_INFLATED)
        counts = Poisson(np.ones((1, self.kinds.count(COUNT))))
        levels = Categorical(np.ones((1, sum(sizes))), np.array(sizes))
        return tuple(part for part in (counts, levels) if part.n_columns)

    def encode(self, table: pd.DataFrame, warns: bool = True) -> np.ndarray:
        """Return a raw table as a float matrix, with its columns in the order of `sources`.

        Categorical cells become level numbers. A zero-inflated column's zeros become NaN, and ones
        in its flag. Missing cells are NaN, and so are levels that training lacked, with a warning
        if ``warns``. A cell that does not suit its column raises a ValueError.
        """
        is_matrix = self.is_numeric and set(table.dtypes) in ({np.dtype("f8")}, {np.dtype("f4")})
        if is_matrix and not np.isinf(shared := table.to_numpy()).any():
            return shared
        matrix = np.empty((len(table), len(self.sources)), order="F")
        flags = iter(matrix.T[len(self.kinds) :])
        for at, cells in zip(self.sources[: len(self.kinds)].tolist(), matrix.T, strict=False):
            column, name, kind = table.iloc[:, at], self.names[at], self.kinds[at]
            if kind == CATEGORICAL:
                cells[:] = _level_numbers(column, name, self.levels[at], warns)
            else:
                cells[:] = (_read_counts if kind == COUNT else read_numbers)(column, name)
            if kind == ZERO_INFLATED:
                next(flags)[:] = np.where(np.isnan(cells), np.nan, cells == 0)
                cells[cells == 0] = np.nan
        return matrix

    def decode(self, matrix: np.ndarray) -> pd.DataFrame:
        """Turn a matrix of numbers, with none missing, back into a raw table with X's names."""
        columns, flags = {}, iter(matrix.T[len(self.kinds) :])
        for at, cells in zip(self.sources[: len(self.kinds)].tolist(), matrix.T, strict=False):
            if self.kinds[at] == ZERO_INFLATED:
                cells = np.where(next(flags), 0.0, cells)
            elif self.kinds[at] != CONTINUOUS:
                cells = cells.astype(np.int64)
            columns[at] = self.level_index(at)[cells] if at in self.levels else cells
        table = pd.DataFrame(dict(sorted(columns.items())))
        return table.set_axis(pd.Index(self.names, tupleize_cols=False), axis="columns")

    def level_index(self, position: int) -> pd.Index:
        """Return the levels of the categorical column at this position in X."""
        return pd.Index(self.levels[position].values, tupleize_cols=False)

    def read(self, estimator: BaseEstimator, X: UserData) -> Partitions[np.ndarray]:
        """Check X against the columns that ``estimator`` was fitted to, and return it encoded.

        The result has a float matrix for each partition, with NaN for missing cells.
        """
        if self.is_numeric:
            return read_rows(estimator, X, reset=False, allow_nan=True)
        return read_table(estimator, X, reset=False).as_matrices(self.encode)

    def predict(
        self, estimator: BaseEstimator, X: UserData, predict: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Check X against the fitted ``estimator``'s columns, and return ``predict(encoded X)``.

        For Dask data the result is lazy.
        """
        if self.is_numeric:
            return predict_rows(estimator, X, predict, allow_nan=True)
        with underflow_allowed():
            example = predict(np.zeros((1, len(self.sources))))
            return predict_table(estimator, X, partial(self._predict_table, predict), example)

    def _predict_table(
        self, predict: Callable[[np.ndarray], np.ndarray], table: pd.DataFrame
    ) -> np.ndarray:
        """Encode a raw table as a float matrix, and return ``predict`` of that."""
        return predict(self.encode(table))


def _level_numbers(column: pd.Series, name: Hashable, levels: Levels, warns: bool) -> np.ndarray:
    """Return each cell's position among the ``levels``, or NaN if it is missing or matches none.

    If ``warns``, there is a warning about the column ``name`` for cells that training lacked.
    """
    places = levels.locate(column, name)
    if warns and (new := places == UNSEEN).any():
        warn(
            f"Column {name!r} has the levels {format_list(column[new].unique().tolist())}, not "
            "seen in training. Such cells count as missing."
            + " If it is a measurement, declare it 'continuous' in columns."
            * levels.is_numeric
        )
    if warns and (lost := levels.describe_lost(column)):
        warn(f"Column {name!r} has {lost}")
    return np.where(places < 0, np.nan, places)


def _read_counts(column: pd.Series, name: Hashable) -> np.ndarray:
    """Return the column ``name`` as floats, or raise with the first cell that is no count."""
    numbers = read_numbers(column, name)
    wrong = (numbers < 0) | (numbers > np.floor(numbers)) | (numbers > _MAX_COUNT)
    for row in np.flatnonzero(wrong)[:1]:
        raise ValueError(
            f"Column {name!r} is a count, but has {numbers[row].item()!r} in row "
            f"{column.index[[row]].tolist()[0]!r}. Counts are whole numbers of at least zero. "
            "Correct such cells or make them missing, or declare it 'continuous' in columns."
        )
    return numbers
