"""Validate the `must_link` and `cannot_link` arguments, which give pairs of rows or groups."""

from collections.abc import Iterator, Set
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlproj._rows import Partitions, UserData, is_lazy, unwrap

_FORMS = "pairs of row positions, as in [(0, 1), (4, 7)], or a group for each row (-1 for none)"
# Beside missing values, these mark a row with no group or no label.
UNKNOWN = (-1, "-1", "")


class LinkArgument(NamedTuple):
    """A validated `must_link` or `cannot_link`.

    ``pairs`` is an (m, 2) array of row positions. If the user gave groups instead, it is empty, and
    ``groups`` has each row's group number, or -1 for none.
    """

    pairs: np.ndarray
    groups: np.ndarray | None = None


def read_argument(value: UserData, name: str, X: Partitions, n_rows: int) -> LinkArgument:
    """Read the user's must_link or cannot_link, which has ``n_rows`` rows of X to refer to.

    The result has (m, 2) pairs of row positions or, if ``value`` names a group for each row, each
    row's group number, with -1 for none. None gives no pairs. Anything invalid raises a ValueError
    about the argument ``name``.
    """
    none = np.zeros((0, 2), np.intp)
    if value is None:
        return LinkArgument(none)
    if is_lazy(value):
        raise ValueError(f"{name} must be in memory, like X. Pass {name}.compute().")
    if isinstance(value, Iterator):
        raise ValueError(
            f"{name} is an iterator, which a second fit would find empty. Pass list({name})."
        )
    value = list(value) if isinstance(value, Set) else unwrap(value, name)
    try:
        shape = np.shape(value)
    except ValueError:
        raise ValueError(f"{name} has entries of different lengths. Pass {_FORMS}.") from None
    if shape in ((0,), (0, 2)):
        return LinkArgument(none)
    if shape[1:] == (2,):
        return LinkArgument(_read_pairs(np.asarray(value), name, n_rows))
    if shape not in ((n_rows,), (n_rows, 1)) and not isinstance(value, str):
        raise ValueError(f"{name} has shape {shape}, and X has {n_rows} rows. Pass {_FORMS}.")
    return LinkArgument(none, _read_groups(X.align(value, name).parts[0], name))


def _read_pairs(given: np.ndarray, name: str, n_rows: int) -> np.ndarray:
    """Return the (m, 2) argument ``name`` as integers, or raise unless all are in [0, n_rows)."""
    try:
        numbers = given.astype(float) if given.dtype.kind in "iufO" else np.full(1, np.nan)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not np.all(numbers == np.round(numbers)):
        raise ValueError(
            f"The pairs in {name} must be whole numbers, with none missing. They are positions of "
            "rows, which X.index.get_indexer finds for the labels of an index."
        )
    if (outside := (numbers < 0) | (numbers >= n_rows)).any():
        raise ValueError(
            f"{name} has row {numbers[outside][0]:.0f}, but the rows of X are at positions 0 to "
            f"{n_rows - 1}. Pairs are not renumbered when rows are dropped or split, as in "
            "cross-validation. Pass a group for each row instead, which is split along with X."
        )
    return numbers.astype(np.intp)


def _read_groups(given: ArrayLike, name: str) -> np.ndarray:
    """Encode each row's group name as an integer, with -1 for a row that has no group.

    NaN, None, -1 and "" mean no group. Booleans raise a ValueError about the argument ``name``.
    """
    if not isinstance(given, pd.Series | pd.Categorical):
        given = np.asarray(given).ravel()
    groups, names = pd.factorize(given)
    names = pd.Index(names).astype(object)
    if pd.api.types.infer_dtype(names) == "boolean":
        raise ValueError(
            f"{name} holds True and False, which may be a mask or two groups. For a mask pass "
            "np.where(mask, 0, -1), and for two groups pass them as 0 and 1."
        )
    return np.where(np.append(names.isin(UNKNOWN), True)[groups], -1, groups)


def members_by_group(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(rows, ranks)`` for the rows whose group number is not -1.

    ``rows`` are their positions, sorted by group, and ``ranks`` count from 0 within each group.
    """
    rows = np.flatnonzero(groups >= 0)
    rows = rows[np.argsort(groups[rows], kind="stable")]
    return rows, np.arange(len(rows)) - np.searchsorted(groups[rows], groups[rows])
