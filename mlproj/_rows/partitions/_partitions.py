"""Data split by rows into parts, and functions applied to each part."""

from collections.abc import Callable, Iterator
from typing import Any, Self

from scipy import sparse

from mlproj._rows.partitions._blocks import add_up
from mlproj._rows.reading._containers import keep_missing, unwrap
from mlproj._rows.reading._order import compare_indexes, index_of


def is_lazy(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


class Partitions:
    """One value for each part of the rows. Data in memory is a single part.

    The methods call ``function(part, *arguments)``. An argument that is itself partitioned gives
    its matching part. Functions must be pure and picklable, as they may run elsewhere, and again.
    ``index`` is the pandas index that the rows came with, for `align` to compare.
    """

    def __init__(self, parts: list[Any], index: Any = None) -> None:
        self.parts, self.index = parts, index

    def _matched(self, arguments: tuple[Any, ...]) -> Iterator[list[Any]]:
        for index, part in enumerate(self.parts):
            yield [part, *(a.parts[index] if isinstance(a, Partitions) else a for a in arguments)]

    def map(self, function: Callable[..., Any], *arguments: Any) -> Self:
        """Return the results, which stay where their parts are."""
        return type(self)([function(*matched) for matched in self._matched(arguments)])

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Bring back the results, which must be small."""
        return self.map(function, *arguments).parts

    def sum(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
        """Add up results that are tuples of arrays and numbers."""
        return add_up(iter(self.collect(function, *arguments)))

    def merge(self, join: Callable[[list[Any]], Any]) -> Self:
        """Join small parts into one, which is computed once and kept."""
        return type(self)([join(self.parts)])

    def stack(self, example: Any) -> Any:
        """Return parts that are arrays like ``example`` as one array, lazy if they are."""
        return self.parts[0]

    def storage(self) -> tuple[int, bool]:
        """Return how many values matrices store and whether they are sparse, without a pass."""
        return sum(part.size for part in self.parts), any(map(sparse.issparse, self.parts))

    def row_counts(self) -> Self:
        """Return the number of rows in each part, without reading any."""
        return type(self)([part.shape[0] for part in self.parts])

    def align(self, values: Any, name: str) -> Self:
        """Split another argument with an entry per row in the same way. ``name`` is for errors.

        Rows are matched by position. An index that says otherwise gets a warning.
        """
        if isinstance(values, str):
            raise ValueError(
                f"{name} must hold a value for each row, not the name of a column. "
                f"Pass the column itself, as in table[{values!r}]."
            )
        return self._split(values, name)

    def _split(self, values: Any, name: str) -> Self:
        compare_indexes(self.index, index_of(values), name)
        return type(self)([keep_missing(unwrap(values, name))])
