"""Stratified samples of rows that do not depend on how the rows are partitioned.

A *stratum* gives each row a size: one for its members and zero for other rows, or a weight to
sample in proportion to. Lay the rows end to end in their order, each over an interval of its size.
A *rank* is a point from zero up to the stratum's total size, and picks the row whose interval holds
it. If all sizes are zero or one, rank k picks the member that has k members before it.

Every sample is drawn in the same three steps::

    strata = Strata.count(parts, sizes)                   # one pass, to add up the sizes
    ranks = [rule(total) for total in strata.totals]      # any rule that sees only the totals
    sample = parts.collect(take, strata.locate(ranks))    # take(part, chosen: ChosenRows)

Neither the totals nor the intervals depend on the partitions, so the rows do not either, except by
the rounding of sums of weights.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, is_dataclass
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows.partitions._matrix import Floats
from mlproj._rows.partitions._partitions import Partitions

# The sizes of one partition's rows in one stratum: a mask of the members, their weights, or the
# number of rows if all are members.
RowSizes: TypeAlias = NDArray[np.bool_] | Floats | int
_Part = TypeVar("_Part")


class Ranks(NamedTuple):
    """Sorted ranks in one stratum, and how many rows each represents if the caller needs that."""

    values: NDArray[np.intp] | Floats
    represents: NDArray[np.intp] | None = None


class ChosenRows(NamedTuple):
    """The positions of one partition's sampled rows, stratum by stratum and rising within each.

    ``represents`` has an entry for each position if the `Ranks` had it, and is otherwise empty.
    """

    positions: NDArray[np.intp]
    represents: NDArray[np.intp]


@dataclass(frozen=True)
class Strata(Generic[_Part]):
    """Strata of partitioned rows. ``by_part[p, s]`` is the size of stratum s in partition p."""

    parts: Partitions[_Part]
    sizes: Callable[[_Part], Iterable[RowSizes]]
    by_part: np.ndarray

    @staticmethod
    def count(
        parts: Partitions[_Part], sizes: Callable[[_Part], Iterable[RowSizes]]
    ) -> Strata[_Part]:
        """Return the strata of ``parts``, with their sizes added up in one pass.

        ``sizes(part)`` yields, for each stratum, a mask of its rows, their weights, or a row count.
        """
        return Strata(parts, sizes, np.array(parts.collect(_total_sizes, sizes)))

    @staticmethod
    def of_mask(members: Partitions[NDArray[np.bool_]]) -> Strata[RowSizes]:
        """Return the one stratum of the rows that ``members`` marks, counted in one pass."""
        return Strata.count(members, _single_stratum)

    @staticmethod
    def of_all_rows(row_counts: list[int]) -> Strata[int]:
        """Return the one stratum of all rows, given each partition's length. It needs no pass."""
        return Strata(Partitions(row_counts), _single_stratum, np.array(row_counts)[:, np.newaxis])

    @property
    def totals(self) -> np.ndarray:
        """Each stratum's number of rows, or total weight, over all partitions."""
        return np.cumsum(self.by_part, axis=0)[-1]  # This rounds as the edges in `locate` do.

    def locate(self, ranks: Sequence[Ranks]) -> Partitions[ChosenRows]:
        """Return the rows that ``ranks[s]`` picks in each stratum s, for each partition.

        A rank is a point on the stratum's cumulative count or weight of rows, and picks the row
        that covers it. With Dask the rows are found lazily, in the pass that uses them.
        """
        local: list[list[Ranks]] = [[] for _ in self.by_part]
        edges = np.insert(np.cumsum(self.by_part, axis=0), 0, 0, axis=0).T
        for starts, (values, represents) in zip(edges, ranks, strict=True):
            for part, (i, j) in enumerate(pairwise(np.searchsorted(values, starts))):
                counts = None if represents is None else represents[i:j]
                local[part].append(Ranks(values[i:j] - starts[part], counts))
        return self.parts.map(_locate_in_part, self.sizes, Partitions(local))


def every_kth(total: float, most: int) -> Ranks:
    """Return at most ``most`` evenly spaced sampling points 0, k, 2k, ... below ``total``.

    ``total`` is the rows' number or total weight, and ``k = ceil(total / most)``. Each point picks
    the row that covers it when the rows' counts or weights are laid end to end.
    """
    return Ranks(np.arange(0, total, np.ceil(total / most)))


def one_per_interval(total: int, most: int, generator: np.random.Generator) -> Ranks:
    """Cut ``range(total)`` into at most ``most`` nearly equal intervals, and draw one from each.

    Return the drawn row numbers and the intervals' lengths. Unlike `every_kth`, this cannot fall in
    step with periodic data.
    """
    edges = np.linspace(0, total, min(most, total) + 1).astype(np.intp)
    return Ranks(generator.integers(edges[:-1], edges[1:]), np.diff(edges))


def sample_all_rows(row_counts: list[int], most: int) -> Partitions[ChosenRows]:
    """Sample at most ``most`` rows, one from each equal interval, with a fixed seed.

    ``row_counts`` are the partitions' lengths. For each, return the chosen rows' positions and how
    many rows each represents.
    """
    ranks = one_per_interval(sum(row_counts), most, np.random.default_rng(0))
    return Strata.of_all_rows(row_counts).locate([ranks])


def _single_stratum(sizes: RowSizes) -> list[RowSizes]:
    """Return ``[sizes]``: a partition's row mask, weights or row count as its only stratum."""
    return [sizes]


def _total_sizes(part: _Part, sizes: Callable[[_Part], Iterable[RowSizes]]) -> list[float]:
    """Return each stratum's number of rows, or total weight, within one partition.

    ``sizes(part)`` yields, for each stratum, a mask of its rows, their weights, or a row count.
    """
    return [
        int(np.count_nonzero(own)) if np.asarray(own).dtype == bool else np.asarray(own).sum()
        for own in sizes(part)
    ]


def _locate_in_part(
    part: _Part, sizes: Callable[[_Part], Iterable[RowSizes]], ranks: list[Ranks]
) -> ChosenRows:
    """Return the positions of one partition's sampled rows, and how many rows each represents.

    ``sizes(part)`` yields, for each stratum, a mask of its rows, their weights, or a row count.
    ``ranks[s]`` holds offsets into stratum s's cumulative sum of these, and each offset picks the
    row that covers it. The numbers represented are copied from ``ranks``, and empty if it has none.
    """
    positions = []
    for (values, _), own in zip(ranks, sizes(part), strict=True):
        if not isinstance(own, np.ndarray):
            positions.append(values.astype(np.intp))
        elif own.dtype == bool:
            positions.append(np.flatnonzero(own)[values.astype(np.intp)])
        else:
            positions.append(np.searchsorted(np.cumsum(own)[:-1], values, "right"))
    represents = [own.represents for own in ranks if own.represents is not None]
    return ChosenRows(np.concatenate(positions), np.concatenate([np.zeros(0, int), *represents]))


def join_rows(parts: Sequence[Any]) -> Any:
    """Concatenate the samples of several partitions along their rows.

    They may be dense or sparse arrays, or tuples or dataclasses of these, which are joined field by
    field. A field that is None or an integer is taken from the first.
    """
    first = parts[0]
    if len(parts) == 1 or first is None or isinstance(first, int):
        return first
    if is_dataclass(first):
        return type(parts[0])(*join_rows([tuple(vars(part).values()) for part in parts]))
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(join_rows, zip(*parts, strict=True)))
    if any(map(sparse.issparse, parts)):  # A small partition of a sparse design can be dense.
        return sparse.vstack(list(map(sparse.csr_array, parts)), "csr")
    return np.concatenate(parts)
