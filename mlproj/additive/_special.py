"""Special values: codes such as -999 that stand for something other than an amount."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import ColumnNames, by_feature, warn
from mlproj._rows import Floats, LevelIndex, Partitions, factorize, has_number_type, number_in

Codes: TypeAlias = Hashable | Iterable[Hashable]
# The argument ``special_values``.
SpecialValues: TypeAlias = Codes | Mapping[Hashable, Codes] | None

# The usual codes for an unknown value: -9, 99, -999, 9998, 999.9 and their like.
_USUAL_CODE = re.compile(r"(-9|-?9+[789])(\.9+)?")


def read_special_values(
    given: SpecialValues, names: ColumnNames, size: int
) -> list[list[Hashable]]:
    """Check the argument ``special_values``, and return the codes of each of X's columns.

    ``names`` (or None) and ``size`` are the columns' names and number. A column that several keys
    of a dict select gets the codes of them all.
    """
    if not isinstance(given, Mapping):
        return [_checked_codes(given)] * size
    codes: list[list[Hashable]] = [[] for _ in range(size)]
    for key, own in given.items():
        for at in by_feature({key: own}, "special_values", names, size):
            codes[at] = _checked_codes([*codes[at], *_checked_codes(own)])
    return codes


def _checked_codes(given: object) -> list[Hashable]:
    """Return one code or several as a list without repeats, and without NaN or None."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    listed = list(given) if several and isinstance(given, Iterable) else [given]
    codes = [x.item() if isinstance(x, np.generic) else x for x in listed if x is not None]
    if not all(isinstance(code, str | int | float) for code in codes):
        raise ValueError(
            "special_values must be a list of numbers or text, such as [-999], or a dict of "
            f"feature to such a list; got {given!r}."
        )
    # Missing cells have an effect of their own in any case.
    return [code for code in dict.fromkeys(codes) if not pd.isna(code)]


def match_special(
    column: pd.Series, name: Hashable, codes: Sequence[Hashable], was_single: bool = False
) -> NDArray[np.intp]:
    """Return each cell's position among the ``codes``, or a negative number if it is none of them.

    ``name`` names the column in errors. ``was_single`` says that it was float32 in training.
    """
    is_single = was_single or is_float32(column.dtype)
    spellings = {x: place for place, code in enumerate(codes) for x in as_stored(code, is_single)}
    spellings |= {code: place for place, code in enumerate(codes)}
    if not has_number_type(column):
        places, cells = factorize(column, name)
        index, owners = LevelIndex(list(spellings)), list(spellings.values())
        found = [-1 if (at := index.find(cell)) < 0 else owners[at] for cell in cells]
        return np.array([*found, -1])[places]
    numbers, matches = column.to_numpy(dtype=np.float64, na_value=np.nan), np.full(len(column), -1)
    for code, place in spellings.items():
        matches[numbers == number_in(code)] = place
    return matches


def is_float32(dtype: object) -> bool:
    """Whether a column's NumPy, nullable or Arrow type is float32."""
    return getattr(dtype, "numpy_dtype", dtype) == np.dtype(np.float32)


def as_stored(code: Hashable, is_single: bool) -> list[Hashable]:
    """Return a code, and in a column that ``is_single`` precision also what that makes of it.

    In float32, 99999999 becomes 100000000. In any other column that may be a real amount.
    """
    with np.errstate(over="ignore"):
        single = float(np.float32(number_in(code)))
    return (
        [code, single]
        if is_single and np.isfinite(single) and single != number_in(code)
        else [code]
    )


def without_special(
    table: pd.DataFrame, names: list[Hashable], codes: list[list[Hashable]]
) -> pd.DataFrame:
    """Return a copy of the table in which each column's special ``codes`` are missing cells."""
    table = table.copy(deep=False)
    for at, (name, own) in enumerate(zip(names, codes, strict=True)):
        if not own:
            continue
        column = table.iloc[:, at]
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            is_code = match_special(levels.to_series(), name, own) >= 0
            table.isetitem(at, column.cat.remove_categories(levels[is_code]).array)
        elif (is_code := match_special(column, name, own) >= 0).any():
            # A nullable type keeps integers and booleans as such.
            column = column.convert_dtypes() if column.dtype.kind in "iub" else column
            table.isetitem(at, column.mask(is_code).array)
    return table


def special_weights(
    table: Partitions[pd.DataFrame],
    weight: Partitions[Floats],
    names: list[Hashable],
    codes: list[list[Hashable]],
) -> tuple[Floats, ...]:
    """Return each column's weight of rows for each of its ``codes``, and then if missing."""
    return table.sum(_weights_in_part, weight, names, codes)


def _weights_in_part(
    table: pd.DataFrame, weight: Floats, names: list[Hashable], codes: list[list[Hashable]]
) -> tuple[Floats, ...]:
    """Return `special_weights` for one partition."""
    sums = []
    for (_, column), name, own in zip(table.items(), names, codes, strict=True):
        places = match_special(column, name, own) if own else None
        by_code = [weight @ (places == place) for place in range(len(own))]
        sums.append(np.array([*by_code, weight @ column.isna().to_numpy()]))
    return tuple(sums)


def warn_of_undeclared_code(name: Hashable, values: Floats) -> None:
    """Warn if the least or the greatest of a column's sorted distinct ``values`` is plainly a code.

    It is if it looks like 99 or -999, and is either the only negative value or further from the
    others than their whole range.
    """
    for end, others in ((0, values[1:]), (-1, values[:-1])) if len(values) > 2 else ():
        value = values[end]
        is_apart = np.abs(others - value).min() > np.ptp(others) or value < 0 <= others[0]
        if is_apart and _USUAL_CODE.fullmatch(code := f"{value:.15g}"):
            warn(
                f"Column {name!r} has the value {code}, apart from all others, which lie between "
                f"{others[0]:g} and {others[-1]:g}. If it is a code, such as one for unknown "
                f"values, pass special_values={{{name!r}: [{code}]}}."
            )
