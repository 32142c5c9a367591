"""Turn sensitive features into numbered groups."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import warn
from mlproj._rows.partitions._matrix import Floats
from mlproj._rows.partitions._partitions import Partitions, is_lazy
from mlproj._rows.reading._cells import alike_spellings
from mlproj._rows.reading._containers import UserData, unwrap

# More groups than this means a continuous column was passed, and parity constrains every pair.
MAX_GROUPS = 100

# A group is identified by its value in each of the sensitive columns.
Key = tuple[Hashable, ...]


class _LocalGroups(NamedTuple):
    """One partition's groups: a code for each row, and the code of each group that has weight."""

    codes: NDArray[np.intp]
    numbers: dict[Key, int]


def as_groups(given: UserData) -> UserData:
    """Convert ``sensitive_features`` to NumPy or pandas so that missing values stay missing.

    Dask collections and strings are returned as they are.
    """
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.array(None), given.data.astype(object))
    given = unwrap(given, "sensitive_features")
    if isinstance(given, pd.DataFrame | pd.Series | pd.Categorical | np.ndarray | str):
        return given
    if is_lazy(given):
        return given
    # As objects, a None or NaN among strings does not become text.
    return given.to_numpy() if hasattr(given, "to_numpy") else np.array(given, dtype=object)


def encode_groups(
    given: Partitions[UserData], sample_weight: Partitions[Floats]
) -> tuple[list[str], Partitions[NDArray[np.int8]]]:
    """Return the sorted names of the groups that have weight, and each row's position among them.

    A group is a combination of values in the sensitive columns ``given``, named as in "north &
    young". A row gets -1 if its group has no weight in its partition. Missing values, or over
    `MAX_GROUPS` groups, raise a ValueError.
    """
    local = given.map(_find_groups, sample_weight)
    found = {key for keys in local.collect(_group_keys) for key in keys}
    _check_group_count(len(found))
    try:
        keys = sorted(found)
    except TypeError:
        keys = sorted(found, key=repr)
    _warn_of_spellings(keys)
    return [" & ".join(map(str, key)) for key in keys], local.map(_renumber, keys)


def _warn_of_spellings(keys: list[Key]) -> None:
    """Warn if two values in one sensitive column differ only in case or spaces.

    ``keys`` has a tuple for each group, with its value in each column.
    """
    for column in zip(*keys, strict=True):
        if alike := list(map(str, alike_spellings(column))):
            warn(
                f"sensitive_features has groups that differ only in case or spaces: "
                f"{', '.join(alike)}. Each is limited as a group of its own. To merge them, use "
                ".str.strip().str.lower()."
            )


def _check_group_count(n_groups: int) -> None:
    """Raise a ValueError if there are more than `MAX_GROUPS` groups."""
    if n_groups > MAX_GROUPS:
        raise ValueError(
            f"sensitive_features has {n_groups} groups, more than the {MAX_GROUPS} "
            "allowed. Bin continuous values first, for example with pandas.cut."
        )


def _sensitive_columns(given: UserData, n_rows: int) -> list[np.ndarray | pd.Series]:
    """Split one partition's ``sensitive_features`` into columns, after checking its shape."""
    given = as_groups(given)  # The parts of a Dask array may be masked.
    if given.ndim not in (1, 2) or len(given) != n_rows or given.shape[1:] == (0,):
        raise ValueError(
            f"sensitive_features must have one entry for each of the {n_rows} rows of X; "
            f"got shape {given.shape}."
        )
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    return [given] if given.ndim == 1 else list(given.T)


def _find_groups(given: UserData, sample_weight: NDArray[np.float64]) -> _LocalGroups:
    """Number the distinct combinations of values in one partition's sensitive columns ``given``.

    Return each row's number, and a dict from each combination that has weight to its number.
    """
    columns = [pd.factorize(column) for column in _sensitive_columns(given, len(sample_weight))]
    if any((own < 0).any() for own, _ in columns):
        raise ValueError("sensitive_features has missing values; give every row a group.")
    codes = columns[0][0]
    for own, values in columns[1:]:
        codes = pd.factorize(codes * len(values) + own)[0]
    present = np.flatnonzero(np.bincount(codes, weights=sample_weight))
    _check_group_count(len(present))
    examples = [np.argmax(codes == code) for code in present]
    keys = [tuple(values[own[row]] for own, values in columns) for row in examples]
    return _LocalGroups(codes, dict(zip(keys, present, strict=True)))


def _group_keys(local: _LocalGroups) -> list[Key]:
    """List one partition's groups that have weight, each as its tuple of sensitive values."""
    return list(local.numbers)


def _renumber(local: _LocalGroups, keys: list[Key]) -> NDArray[np.int8]:
    """Return the position in ``keys``, the list of all groups, of each row's group in a partition.

    It is -1 if the group has no weight in that partition.
    """
    positions = np.full(local.codes.max(initial=0) + 1, -1, dtype=np.int8)
    for key, code in local.numbers.items():
        positions[code] = keys.index(key)
    return positions[local.codes]
