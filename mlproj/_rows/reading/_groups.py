"""Turn sensitive features into numbered groups."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import warn
from mlproj._rows.partitions._partitions import Partitions, is_lazy
from mlproj._rows.reading._containers import unwrap

# More groups than this means a continuous column was passed, and parity needs a row per pair.
MAX_GROUPS = 100

Key = tuple[Any, ...]


class _LocalGroups(NamedTuple):
    """A part's own numbering of its rows, and the number of each group that carries weight."""

    codes: NDArray[np.intp]
    numbers: dict[Key, int]


def as_groups(given: Any) -> Any:
    """Convert to numpy or pandas, in such a way that a missing group stays missing."""
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.array(None), given.data.astype(object))
    given = unwrap(given, "sensitive_features")
    if isinstance(given, pd.DataFrame | pd.Series | pd.Categorical | np.ndarray | str):
        return given
    if is_lazy(given):
        return given
    # As objects, a None or NaN among strings does not become text.
    return given.to_numpy() if hasattr(given, "to_numpy") else np.array(given, dtype=object)


def encode_groups(given: Partitions, sample_weight: Partitions) -> tuple[list[str], Partitions]:
    """Return the names of the groups that carry weight, in order, and each row's group or -1."""
    local = given.map(_find_groups, sample_weight)
    found = {key for keys in local.collect(_keys) for key in keys}
    _check_count(len(found))
    try:
        keys = sorted(found)
    except TypeError:
        keys = sorted(found, key=repr)
    _warn_of_spellings(keys)
    return [" & ".join(map(str, key)) for key in keys], local.map(_renumber, keys)


def _warn_of_spellings(keys: list[Key]) -> None:
    for column in zip(*keys, strict=True):
        spellings: dict[str, list[str]] = {}
        for name in dict.fromkeys(column):
            if isinstance(name, str):
                spellings.setdefault(" ".join(name.casefold().split()), []).append(str(name))
        if alike := [str(names) for names in spellings.values() if len(names) > 1]:
            warn(
                f"sensitive_features has groups that differ only in case or spaces: "
                f"{', '.join(alike)}. Each is limited as a group of its own. To merge them, use "
                ".str.strip().str.lower()."
            )


def _check_count(n_groups: int) -> None:
    if n_groups > MAX_GROUPS:
        raise ValueError(
            f"sensitive_features has {n_groups} groups, more than the {MAX_GROUPS} "
            "allowed. Bin continuous values first, for example with pandas.cut."
        )


def _columns(given: Any, n_rows: int) -> list[Any]:
    given = as_groups(given)  # The parts of a Dask array may be masked.
    if given.ndim not in (1, 2) or len(given) != n_rows or given.shape[1:] == (0,):
        raise ValueError(
            f"sensitive_features must have one entry for each of the {n_rows} rows of X; "
            f"got shape {given.shape}."
        )
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    return [given] if given.ndim == 1 else list(given.T)


def _find_groups(given: Any, sample_weight: NDArray[np.float64]) -> _LocalGroups:
    columns = [pd.factorize(column) for column in _columns(given, len(sample_weight))]
    if any((own < 0).any() for own, _ in columns):
        raise ValueError("sensitive_features has missing values; give every row a group.")
    codes = columns[0][0]
    for own, values in columns[1:]:
        codes = pd.factorize(codes * len(values) + own)[0]
    present = np.flatnonzero(np.bincount(codes, weights=sample_weight))
    _check_count(len(present))
    examples = [np.argmax(codes == code) for code in present]
    keys = [tuple(values[own[row]] for own, values in columns) for row in examples]
    return _LocalGroups(codes, dict(zip(keys, present, strict=True)))


def _keys(local: _LocalGroups) -> list[Key]:
    return list(local.numbers)


def _renumber(local: _LocalGroups, keys: list[Key]) -> NDArray[np.int8]:
    positions = np.full(local.codes.max(initial=0) + 1, -1, dtype=np.int8)
    for key, code in local.numbers.items():
        positions[code] = keys.index(key)
    return positions[local.codes]
