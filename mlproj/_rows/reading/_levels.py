"""Find the levels of a categorical column, and match new cells to them.

Throughout, ``name`` is the name of the column, for messages. ``override`` ends a message, and tells
the user how to keep the column as it is.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import warn
from mlproj._rows.partitions._matrix import Floats
from mlproj._rows.reading._cells import (
    check_levels,
    check_text,
    factorize,
    has_number_type,
    is_number,
    parse_numbers,
    read_numbers,
    warn_of_spellings,
)
from mlproj._rows.reading._matching import (
    MISSING,
    UNSEEN,
    LevelIndex,
    distinct_levels,
    reads_as_missing,
)
from mlproj._rows.reading._rounding import as_decimals
from mlproj._rows.reading._survey import ColumnTally

# By default, a column with no more distinct numbers than this is categorical.
FEW_VALUES = 5
# Fewer distinct integers than this can fill their range by chance.
_MANY_ROWS = 100


class Levels(NamedTuple):
    """The levels of a column, and how training found it.

    ``has_missing`` says that training had missing cells. ``lost_level`` is the position of the
    level that a missing cell is read as, or `MISSING`. It is for a level such as "None", which a
    CSV reader turns into a missing cell.
    """

    values: list[Hashable]
    is_numeric: bool
    has_missing: bool
    lost_level: int = MISSING

    def locate(self, column: pd.Series, name: Hashable) -> NDArray[np.intp]:
        """Return the position among the levels of each cell of the column called ``name``.

        A cell that matches no level gets `UNSEEN` (-2). A missing one gets `MISSING` (-1), unless
        training had none but had one level such as "NA", which it then stands for. Where training
        had missing cells, unseen text such as "NA" is missing too.
        """
        are_numbers = self.is_numeric and has_number_type(column)
        if are_numbers and column.dtype.kind == "f":
            column = pd.Series(read_numbers(column, name))
        codes, cells = factorize(column, name)
        if are_numbers:  # The levels were read as floats, which round very large integers.
            cells = parse_numbers(cells, name).tolist()
        places = list(map(LevelIndex(self.values).find, cells))
        if self.has_missing:
            places = [
                MISSING if place == UNSEEN and reads_as_missing(cell) else place
                for place, cell in zip(places, cells, strict=True)
            ]
        return np.array([*places, self.lost_level])[codes]

    def describe_lost(self, column: pd.Series) -> str | None:
        """Return the end of a warning if ``column``'s missing cells are read as a level, or None.

        That happens if training had no missing cells, but one level such as "NA" that a CSV reader
        makes missing. The text follows "Column x has".
        """
        if self.lost_level == MISSING or not column.isna().any():
            return None
        return (
            "missing cells, not seen in training. They are read as the level "
            f"{self.values[self.lost_level]!r}, which read_csv makes missing unless it is given "
            "keep_default_na=False."
        )


def holds_text(tally: ColumnTally) -> bool:
    """Tell whether the summarised column has a categorical dtype, or a cell of no numeric type."""
    return tally.is_categorical or not all(map(is_number, tally.counts))


def distinct_numbers(name: Hashable, tally: ColumnTally) -> Floats:
    """Return the sorted finite numbers that the summary of the column ``name`` lists.

    They are rounded to the decimals that they stand for. Of a column with many values, the summary
    may list only about 100. Text that is no number raises a ValueError.
    """
    values = parse_numbers(list(tally.counts), name)
    return np.unique(as_decimals(values[np.isfinite(values)]))


def number_levels(tally: ColumnTally, values: Floats) -> list[Hashable]:
    """Return a numeric column's distinct ``values`` as bool, int or float, by its dtype."""
    return values.astype({"b": bool, "i": int}.get(tally.dtype.kind, float)).tolist()


def text_levels(name: Hashable, tally: ColumnTally, keep_unused: bool = False) -> Levels:
    """Return a column's distinct cells as levels, and warn of any that differ only in spelling.

    They are sorted, or in the order of an ordered categorical. Its categories without rows are left
    out, unless ``keep_unused``.
    """
    if not tally.is_ordered:
        levels = distinct_levels(tally.counts)
    elif set(declared := tally.dtype.categories.tolist()) >= set(tally.counts):
        levels = [level for level in declared if keep_unused or level in tally.counts]
    else:
        raise ValueError(
            f"The partitions of column {name!r} have different categories, so they have no one "
            "order. Give it a type with astype(pandas.CategoricalDtype([...], ordered=True))."
        )
    warn_of_spellings(name, levels)
    lost = [place for place, level in enumerate(levels) if reads_as_missing(level)]
    lost_level = lost[0] if len(lost) == 1 and not tally.missing else MISSING
    return Levels(levels, False, bool(tally.missing), lost_level)


def check_text_column(name: Hashable, tally: ColumnTally, override: str) -> None:
    """Refuse or warn if the summarised text column ``name`` seems to be no categorical variable.

    Identifiers raise a ValueError, and dates warn. Numbers stored as text do one or the other,
    unless the dtype is categorical. ``override`` ends the message, and says how to keep the column
    as levels.
    """
    if not tally.is_categorical:  # Numbers that were made categories are meant as levels.
        check_text(name, tally.counts, override)
    # In a table of counts, each row stands for as many as its weight.
    check_levels(name, list(tally.counts), max(tally.n_rows, tally.present), override)


def warn_if_row_numbers(name: Hashable, tally: ColumnTally, values: Floats, override: str) -> None:
    """Warn if the summarised integer column ``name`` seems to number the rows.

    That is, its sample has 100 rows or more and no repeats, its rows fill over half the range of
    its distinct ``values``, and their mean weight is under two. ``override`` is the argument that
    the message advises if the column is a measurement.
    """
    if (
        tally.dtype.kind in "iu"
        and len(tally.sample) >= _MANY_ROWS
        and np.ptp(values) < 2 * tally.n_rows
        and tally.present < 2 * tally.n_rows
        and len(np.unique(tally.sample)) == len(tally.sample)
    ):
        warn(
            f"Column {name!r} looks like an identifier: it numbers the rows. Drop it, or pass "
            f"{override} if it is a measurement."
        )


def sampled_numbers(name: Hashable, tally: ColumnTally) -> tuple[Floats, np.ndarray]:
    """Return the sorted distinct finite numbers in ``tally.sample``, and each one's weight."""
    cells = tally.sample
    numbers = parse_numbers(cells.tolist(), name) if cells.dtype == object else cells
    finite = np.isfinite(numbers)
    distinct, places = np.unique(as_decimals(numbers[finite]), return_inverse=True)
    return distinct, np.bincount(places, tally.weights[finite], len(distinct))
