"""Read the cells of one raw column, and name what looks wrong in them."""

import re
from collections.abc import Iterable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import warn
from mlproj._rows import Floats

# What a spreadsheet puts around a number.
_DECORATION = re.compile(r"[\s,'$€£%()]")
# Text with more distinct numbers than this was not meant as levels.
_MANY_NUMBERS = 10
# Fewer levels than this are no identifier, however few the rows.
_MANY_LEVELS = 20


def some(cells: Iterable[Any]) -> str:
    listed = list(cells)
    return f"{listed[:5]}" + (f" and {len(listed) - 5:,} more" if len(listed) > 5 else "")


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
    if text := [cell for cell in cells if not _parses(cell)]:
        raise ValueError(
            f"Column {name!r} should hold numbers, but has the text {some(text)}. Correct those "
            "cells, or make them missing with pandas.to_numeric(column, errors='coerce')."
        )
    return np.array([float(cell) for cell in cells])


def _parses(cell: Any) -> bool:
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


def check_text(name: Any, counts: dict[Any, int]) -> None:
    """Refuse or warn of text that was not meant as levels, given each cell's number of rows."""
    keep = f"To model it as levels, pass terms={{{name!r}: 'levels'}}."
    n_rows = sum(counts.values())
    numbers = [cell for cell in counts if _parses(_DECORATION.sub("", str(cell)))]
    if numbers and 2 * sum(counts[cell] for cell in numbers) >= n_rows:
        text, many = [cell for cell in counts if not _parses(cell)], len(numbers) > _MANY_NUMBERS
        fault = f"with the text {some(text)} among them" if text else "stored as text"
        message = (
            f"Column {name!r} holds numbers {fault}. Correct any such cells and convert it, for "
            f"example with pandas.to_numeric(column, errors='coerce'). {keep}"
        )
        if text and many:
            raise ValueError(message)
        if text or many:
            warn(message)
    if len(counts) > max(_MANY_LEVELS, n_rows / 2):
        raise ValueError(
            f"Column {name!r} looks like an identifier: it has {len(counts):,} levels in "
            f"{n_rows:,} rows, so it says nothing of new rows. Drop it. {keep}"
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
