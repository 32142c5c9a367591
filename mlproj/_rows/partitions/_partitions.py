"""Data split by rows into parts, and functions applied to each part."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Concatenate, Generic, TypeVar

import numpy as np
import pandas as pd

from mlproj._rows.partitions._blocks import Sums, add_up
from mlproj._rows.partitions._matrix import is_sparse
from mlproj._rows.reading._containers import UserData, keep_missing, unwrap
from mlproj._rows.reading._order import Checksum, compare_indexes, index_of

Part = TypeVar("Part", covariant=True)
Result = TypeVar("Result")


def is_lazy(data: object) -> bool:
    """Return whether ``data`` is a Dask collection, without importing Dask."""
    return hasattr(data, "__dask_graph__")


class Partitions(Generic[Part]):
    """One value of type ``Part`` for each partition of the rows. Data in memory is a single part.

    The methods call ``function(part, *arguments)``. An argument that is itself partitioned gives
    its matching part. Functions must be pure and picklable, as Dask may run them in another
    process and more than once. ``index`` identifies the pandas index that the rows came with, for
    `align` to compare.
    """

    def __init__(self, parts: list[Part], index: pd.Index | Checksum | None = None) -> None:
        self.parts, self.index = parts, index

    def _matched(self, arguments: tuple[object, ...]) -> Iterator[list[Any]]:
        """Yield ``[part, *arguments]`` for each part. A partitioned argument gives its own part."""
        for index, part in enumerate(self.parts):
            yield [part, *(a.parts[index] if isinstance(a, Partitions) else a for a in arguments)]

    def map(
        self, function: Callable[Concatenate[Part, ...], Result], *arguments: object
    ) -> Partitions[Result]:
        """Return ``function(part, *arguments)`` of each part, as partitions. Dask defers it."""
        return Partitions([function(*matched) for matched in self._matched(arguments)])

    def collect(
        self, function: Callable[Concatenate[Part, ...], Result], *arguments: object
    ) -> list[Result]:
        """Compute ``function(part, *arguments)`` for each part now, and list the small results."""
        return self.map(function, *arguments).parts

    def sum(self, function: Callable[Concatenate[Part, ...], Sums], *arguments: object) -> Sums:
        """Compute the tuple ``function(part, *arguments)`` of each part, and add field by field."""
        return add_up(iter(self.collect(function, *arguments)))

    def merge(self, join: Callable[[list[Part]], Result]) -> Partitions[Result]:
        """Return ``join(parts)`` as a single part, which is computed once and kept in memory."""
        return Partitions([join(self.parts)])

    def as_matrices(self, convert: Callable[[Part], Result]) -> Partitions[Result]:
        """Return the matrices ``convert(part)``, of the same rows, keeping the pandas index."""
        return Partitions(self.map(convert).parts, self.index)

    def stack(self: Partitions[np.ndarray], example: np.ndarray) -> Any:
        """Return the parts as one array, which for data in memory is the only part.

        ``example`` gives the Dask subclass the dtype and the shape after the first axis.
        """
        return self.parts[0]

    def storage(self: Partitions[Any]) -> tuple[int, bool]:
        """Return the number of values that the parts store, and whether they are sparse.

        The parts must be matrices. No pass over the rows is made.
        """
        return sum(part.size for part in self.parts), any(map(is_sparse, self.parts))

    def row_counts(self: Partitions[Any]) -> Partitions[int]:
        """Return the number of rows in each part, without a pass over the rows."""
        return Partitions([part.shape[0] for part in self.parts])

    def align(self, values: UserData, name: str) -> Partitions[UserData]:
        """Return ``values``, an entry per row, cut into the same partitions as these parts.

        Rows are matched by position. A pandas index that implies another order gets a warning, and
        a string raises a ValueError. ``name`` is the argument's name in messages.
        """
        if isinstance(values, str):
            raise ValueError(
                f"{name} must hold a value for each row, not the name of a column. "
                f"Pass the column itself, as in table[{values!r}]."
            )
        return self._split(values, name)

    def _split(self, values: UserData, name: str) -> Partitions[UserData]:
        """Return ``values``, an entry per row, as one part, with Arrow and the like converted.

        Warn if its pandas index has the labels of these rows in another order. ``name`` is the
        argument's name in messages.
        """
        compare_indexes(self.index, index_of(values), name)
        return Partitions([keep_missing(unwrap(values, name))])
