"""Read the cells of one raw column, and name what looks wrong in them."""

import re
from datetime import date
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import some, warn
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
# Fewer levels than this are no identifier, however few the rows.
_MANY_LEVELS = 20


def has_number_type(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def is_number(cell: Any) -> bool:
    return isinstance(cell, Number | np.bool_)


def read_numbers(column: pd.Series, name: Any) -> Floats:
    """Return finite numbers, with NaN for missing cells."""
    if has_number_type(column):
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        codes, cells = factorize(column, name)
        numbers = np.append(parse_numbers(cells, name), np.nan)[codes]
    if np.isinf(numbers).any():
        raise ValueError(f"Column {name!r} contains infinity. Replace it, for example with NaN.")
    return numbers


def parse_numbers(cells: list[Any], name: Any) -> Floats:
    if text := [cell for cell in cells if not parses_as_number(cell)]:
        raise ValueError(
            f"Column {name!r} should hold numbers, but has the text {some(text)}. Correct those "
            "cells, or make them missing with pandas.to_numeric(column, errors='coerce')."
        )
    return np.array([float(cell) for cell in cells])


def parses_as_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def factorize(column: pd.Series, name: Any) -> tuple[NDArray[np.intp], list[Any]]:
    """Return each cell's position among the distinct cells, or -1 if missing, and those cells."""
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


def _keeping(name: Any) -> str:
    return f"To model it as levels, pass terms={{{name!r}: 'levels'}}."


def check_text(name: Any, counts: dict[Any, int]) -> None:
    """Refuse or warn of numbers that were read as text, given each cell's number of rows."""
    n_rows = sum(counts.values())
    numbers = [cell for cell in counts if parses_as_number(_DECORATION.sub("", str(cell)))]
    if numbers and 2 * sum(counts[cell] for cell in numbers) >= n_rows:
        text, many = (
            [cell for cell in counts if not parses_as_number(cell)],
            len(numbers) > _MANY_NUMBERS,
        )
        fault = f"with the text {some(text)} among them" if text else "stored as text"
        message = (
            f"Column {name!r} holds numbers {fault}. Correct any such cells and convert it, for "
            f"example with pandas.to_numeric(column, errors='coerce'). {_keeping(name)}"
        )
        if text and many:
            raise ValueError(message)
        if text or many:
            warn(message)


def check_levels(name: Any, levels: list[Any], n_rows: float) -> None:
    """Refuse an identifier and warn of dates, as new rows will have other levels."""
    are_dates = all(isinstance(x, date | pd.Period) or _DATE.fullmatch(str(x)) for x in levels)
    as_days = "Convert it to a count of days, or to a part that recurs, such as the month."
    if len(levels) > max(_MANY_LEVELS, n_rows / 2):
        raise ValueError(
            f"Column {name!r} looks like an identifier: it has {len(levels):,} levels in "
            f"{n_rows:,.0f} rows, so it says nothing of new rows. "
            f"{as_days if are_dates else 'Drop it.'} {_keeping(name)}"
        )
    if are_dates:
        warn(
            f"Column {name!r} holds dates. Each becomes a level, so a later date gets no effect. "
            f"{as_days} {_keeping(name)}"
        )


def warn_of_spellings(name: Any, levels: list[Any]) -> None:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault(" ".join(level.casefold().split()), []).append(level)
    if alike := [own for own in spellings.values() if len(own) > 1]:
        warn(
            f"Column {name!r} has levels that differ only in case or spaces: {some(alike)}. Each "
            "gets its own effect. To merge them, use .str.strip().str.lower()."
        )
