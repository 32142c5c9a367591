"""Read the cells of one raw column, and report cells that look like mistakes.

Throughout, ``name`` is the name of the column, for messages.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import format_list, warn
from mlproj._rows.partitions._matrix import Floats

# What a spreadsheet puts around a number.
_DECORATION = re.compile(r"[\s,'$€£%()]")
# A day or a month, as in 2020-01-31, 2020-01, 31/1/20 or Jan-2020, and then perhaps a time.
_DATE = re.compile(
    r"((19|20)\d\d[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d"
    r"|(\d\d?[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]"
    r"(\d\d?, )?(\d\d){1,2})([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
# Text with more distinct numbers than this was not meant as levels.
_MANY_NUMBERS = 10
# A column with no more levels than this is never taken for an identifier.
_MANY_LEVELS = 20


def has_number_type(column: pd.Series) -> bool:
    """Return whether the column's dtype is boolean, integer or floating point."""
    return column.dtype.kind in "biuf"


def is_number(cell: object) -> bool:
    """Return whether a cell is a number or a boolean by its type. The text "1" is not."""
    return isinstance(cell, Number | np.bool_)


def read_numbers(column: pd.Series, name: Hashable) -> Floats:
    """Return the column called ``name`` as floats, with NaN for missing cells.

    Raise a ValueError for infinity, or text that spells no number.
    """
    if has_number_type(column):
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        codes, cells = factorize(column, name)
        numbers = np.append(parse_numbers(cells, name), np.nan)[codes]
    if np.isinf(numbers).any():
        raise ValueError(f"Column {name!r} contains infinity. Replace it, for example with NaN.")
    return numbers


def parse_numbers(cells: Sequence[Any], name: Hashable) -> Floats:
    """Return cells of the column ``name`` as floats, or raise a ValueError listing non-numbers."""
    if text := [cell for cell in cells if not parses_as_number(cell)]:
        fix = (
            "Correct those cells, or make them missing with "
            "pandas.to_numeric(column, errors='coerce')."
        )
        if len(text) == len(cells):
            fix = "Correct those cells, or map each level to a number."
        raise ValueError(
            f"Column {name!r} should hold numbers, but has the text {format_list(text)}. {fix}"
        )
    return np.array([float(cell) for cell in cells])


def parses_as_number(cell: Any) -> bool:
    """Return whether ``float(cell)`` succeeds."""
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def looks_like_number(cell: object) -> bool:
    """Return whether a cell is a number, even as a spreadsheet shows it: 3,750 or $12.50 or 4%."""
    return parses_as_number(_DECORATION.sub("", str(cell)))


def factorize(column: pd.Series, name: Hashable) -> tuple[NDArray[np.intp], list[Hashable]]:
    """Return each cell's position among the distinct cells, or -1 if missing, and those cells.

    Datetime, timedelta and complex dtypes raise a ValueError, which calls the column ``name``.
    """
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"Column {name!r} has the type {column.dtype}. Convert it to real numbers, such as "
            "a count of days, or to categories, such as the month."
        )
    try:
        codes, cells = pd.factorize(column)
    except TypeError as error:
        raise TypeError(
            f"Column {name!r}: each cell of the argument must be a string or a number ({error})."
        ) from None
    return codes, cells.tolist()


def check_text(name: Hashable, counts: Mapping[Hashable, int], override: str) -> None:
    """Refuse or warn of the text column ``name`` if at least half of its rows look like numbers.

    There are then two signs of a mistake: cells that ``float`` cannot read, and over ten distinct
    numbers. Both raise a ValueError, and one warns. ``counts`` maps each distinct cell to its
    number of rows. ``override`` ends the message, and tells the user how to keep the column as
    categories.
    """
    n_rows = sum(counts.values())
    numbers = [cell for cell in counts if looks_like_number(cell)]
    if numbers and 2 * sum(counts[cell] for cell in numbers) >= n_rows:
        text = [cell for cell in counts if not parses_as_number(cell)]
        many = len(numbers) > _MANY_NUMBERS
        fault = f"with the text {format_list(text)} among them" if text else "stored as text"
        message = (
            f"Column {name!r} holds numbers {fault}. Correct any such cells and convert it, for "
            f"example with pandas.to_numeric(column, errors='coerce'). {override}"
        )
        if text and many:
            raise ValueError(message)
        if text or many:
            warn(message)


def check_levels(name: Hashable, levels: Sequence[Hashable], n_rows: float, override: str) -> None:
    """Raise if the column ``name`` looks like an identifier, and warn if it holds dates.

    An identifier has more distinct values (``levels``) than both 20 and ``n_rows / 2``.
    ``override`` ends the message, and tells the user how to keep the column as categories.
    """
    are_dates = all(isinstance(x, date | pd.Period) or _DATE.fullmatch(str(x)) for x in levels)
    as_days = "Convert it to a count of days, or to a part that recurs, such as the month."
    if len(levels) > max(_MANY_LEVELS, n_rows / 2):
        raise ValueError(
            f"Column {name!r} looks like an identifier: it has {len(levels):,} levels in "
            f"{n_rows:,.0f} rows, so it says nothing of new rows. "
            f"{as_days if are_dates else 'Drop it.'} {override}"
        )
    if are_dates:
        warn(
            f"Column {name!r} holds dates. Each becomes a level, so a later date matches none. "
            f"{as_days} {override}"
        )


def alike_spellings(cells: Iterable[Hashable]) -> list[list[str]]:
    """Return the sets of two or more distinct texts that differ only in case or in spaces."""
    spellings: dict[str, list[str]] = {}
    for cell in dict.fromkeys(cells):
        if isinstance(cell, str):
            spellings.setdefault(" ".join(cell.casefold().split()), []).append(str(cell))
    return [texts for texts in spellings.values() if len(texts) > 1]


def warn_of_spellings(name: Hashable, levels: Iterable[Hashable]) -> None:
    """Warn if some levels of the column ``name`` differ only in case or in spaces."""
    if alike := alike_spellings(levels):
        warn(
            f"Column {name!r} has levels that differ only in case or spaces: {format_list(alike)}. "
            "Each is a level of its own. To merge them, use .str.strip().str.lower()."
        )
