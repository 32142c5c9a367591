"""Summarise each column of a raw table in one pass, so that a model can choose how to treat it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._rows.partitions._matrix import Floats
from mlproj._rows.partitions._partitions import Partitions
from mlproj._rows.partitions._sampling import ChosenRows, sample_all_rows
from mlproj._rows.reading._cells import factorize, has_number_type, read_numbers

# Quantiles come from about this many rows.
_QUANTILE_ROWS = 50_000
# Of a part's distinct numbers, this many are listed, unless they are to be levels.
_MOST_LISTED = 100


class ColumnTally(NamedTuple):
    """A summary of one column, over the rows that have a positive weight.

    ``counts`` maps distinct cells to their numbers of rows. For a numeric dtype the counts are
    zero, and only some values may be listed, the least and the greatest among them. ``sample`` with
    ``weights`` approximates the column's distribution. ``total`` is the weighted sum of the cells,
    or NaN if the dtype is not numeric. ``present`` and ``missing`` are the total weights of the
    rows with and without a value, and ``n_rows`` is the number of rows with one.
    """

    counts: dict[Hashable, int]
    sample: NDArray[Any]
    weights: Floats
    total: float
    present: float
    missing: float
    n_rows: int
    dtype: Any

    @property
    def is_categorical(self) -> bool:
        """Whether the column has a pandas categorical dtype."""
        return isinstance(self.dtype, pd.CategoricalDtype)

    @property
    def is_ordered(self) -> bool:
        """Whether the column has an ordered categorical dtype."""
        return bool(self.is_categorical and self.dtype.ordered)


def survey(
    table: Partitions[pd.DataFrame],
    weight: Partitions[Floats],
    names: list[Hashable],
    as_levels: list[bool],
) -> list[ColumnTally]:
    """Summarise each column in one pass: its distinct values, a sample, and its missing weight.

    Only rows of positive ``weight`` count. ``names`` name the columns in errors. A numeric column
    lists about 100 distinct values a partition, or all if ``as_levels`` marks it.
    """
    sample = sample_all_rows(table.row_counts().parts, _QUANTILE_ROWS)
    parts = table.collect(_tally_part, weight, sample, names, as_levels)
    return [_merge_tallies(own) for own in zip(*parts, strict=True)]


def _tally_part(
    table: pd.DataFrame,
    weight: Floats,
    sampled: ChosenRows,
    names: list[Hashable],
    as_levels: list[bool],
) -> list[ColumnTally]:
    """Summarise each column of one partition, over the rows of positive ``weight``.

    ``sampled`` are the rows kept for quantiles, and ``names`` name the columns in errors. A numeric
    column lists its 100 least values and its greatest, or all if ``as_levels`` marks it.
    """
    counted, chosen = weight > 0, sampled.positions
    tallies = []
    for (_, column), name, list_all in zip(table.items(), names, as_levels, strict=True):
        if has_number_type(column):
            numbers = read_numbers(column, name)
            known = counted & ~np.isnan(numbers)
            present, own = slice(None) if known.all() else known, chosen[known[chosen]]
            distinct = (
                np.unique(numbers[present]) if list_all else _least_and_last(numbers[present])
            )
            counts = dict.fromkeys(distinct.tolist(), 0)
            sample: tuple[np.ndarray, np.ndarray] = numbers[own], weight[own]
            total = float(weight[present] @ numbers[present])
        else:
            codes, cells = factorize(column, name)
            known = counted & (codes >= 0)
            rows, sums = (np.bincount(codes[known], x, len(cells)) for x in (None, weight[known]))
            counts = {cell: n for cell, n in zip(cells, rows.tolist(), strict=True) if n}
            sample, total = (np.fromiter(counts, object), sums[rows > 0]), np.nan
        shares = float(weight @ known), float(weight @ ~known)
        tallies.append(
            ColumnTally(
                counts, sample[0], sample[1], total, *shares, int(known.sum()), column.dtype
            )
        )
    return tallies


def _least_and_last(numbers: Floats) -> Floats:
    """Return the `_MOST_LISTED` least distinct numbers in order, then the greatest if more."""
    # The first cells usually show that most numbers are too large to be listed, or to need sorting.
    if len(first := np.unique(numbers[: 20 * _MOST_LISTED])) > _MOST_LISTED:
        numbers = np.append(numbers[numbers <= first[_MOST_LISTED]], numbers.max())
    distinct = np.unique(numbers)
    return np.append(distinct[:_MOST_LISTED], distinct[_MOST_LISTED:][-1:])


def _merge_tallies(parts: tuple[ColumnTally, ...]) -> ColumnTally:
    """Combine one column's summaries from all partitions, adding counts and joining samples."""
    counts: dict[Hashable, int] = {}
    for part in parts:
        for cell, count in part.counts.items():
            counts[cell] = counts.get(cell, 0) + count
    # A part's categories may be only those that it holds, and an empty part's type is a guess.
    fullest = max(parts, key=lambda x: (x.n_rows > 0, len(getattr(x.dtype, "categories", ()))))
    return ColumnTally(
        counts,
        np.concatenate([part.sample for part in parts]),
        np.concatenate([part.weights for part in parts]),
        sum(part.total for part in parts),
        sum(part.present for part in parts),
        sum(part.missing for part in parts),
        sum(part.n_rows for part in parts),
        fullest.dtype,
    )
