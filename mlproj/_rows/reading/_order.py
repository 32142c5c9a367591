"""Detect an argument whose pandas index has X's labels in another order."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlproj._core import warn

_BLOCK_ROWS = 2**16
_MODULUS = 2**64


class Checksum(NamedTuple):
    """The length of an index, and the sums of ``h_i`` and of ``i * h_i`` over its hashes ``h_i``.

    The first sum ignores the order of the labels, and the second depends on it.
    """

    length: int
    plain: int
    by_position: int

    def is_reordering_of(self, other: "Checksum") -> bool:
        """Return whether two checksums' indexes have the same labels in different orders."""
        return self[:2] == other[:2] and self.by_position != other.by_position


def index_of(data: object) -> pd.Index | None:
    """Return the index of a pandas Series or DataFrame, and None for anything else."""
    return data.index if isinstance(data, pd.Series | pd.DataFrame) else None


def join_checksums(parts: Iterable[Checksum | None]) -> Checksum | None:
    """Combine consecutive pieces' checksums into the whole index's, or None if any is None."""
    length = plain = by_position = 0
    for part in parts:
        if part is None:
            return None
        by_position += part.by_position + length * part.plain
        length, plain = length + part.length, plain + part.plain
    return Checksum(length, plain % _MODULUS, by_position % _MODULUS)


def checksum(index: pd.Index | None) -> Checksum | None:
    """Return an index's length, and the plain and position-weighted sums of its labels' hashes.

    Return None if the index is None or cannot be hashed.
    """
    if index is None:
        return None
    starts = range(0, len(index), _BLOCK_ROWS)
    return join_checksums(_block_checksum(index[start : start + _BLOCK_ROWS]) for start in starts)


def _block_checksum(index: pd.Index) -> Checksum | None:
    """Return an index's length, and the plain and position-weighted sums of its labels' hashes.

    It is hashed all at once, so it should be short. Return None if it cannot be hashed.
    """
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()  # pandas hashes whole levels.
    try:
        hashes = pd.util.hash_pandas_object(index, categorize=False).to_numpy()
    except (TypeError, ValueError):
        return None  # An index that cannot be hashed is no reason to refuse the rows.
    positions = np.arange(len(index), dtype=np.uint64)
    return Checksum(len(index), int(hashes.sum()), int(hashes @ positions))


def compare_indexes(own: pd.Index | None, other: pd.Index | None, name: str) -> None:
    """Warn if ``other``, the index of the argument ``name``, is a reordering of X's (``own``).

    If either is None, do nothing.
    """
    if own is None or other is None or len(own) != len(other) or own.equals(other):
        return
    # Looking for one label settles most unrelated indexes without hashing them.
    if own.nlevels == other.nlevels and (own.nlevels > 1 or own.isin(other[:1]).any()):
        compare_checksums(checksum(own), checksum(other), name)


def compare_checksums(own: Checksum | None, other: Checksum | None, name: str) -> None:
    """Warn if the index of the argument ``name`` is a reordering of X's.

    ``own`` is the checksum of X's index, and ``other`` of the argument's. None skips the check.
    """
    if own is not None and other is not None and own.is_reordering_of(other):
        warn(
            f"The index of {name} has the labels of X's index in another order, but rows are "
            f"matched by position. To match them by label, pass {name}.loc[X.index]. If the "
            f"positions are right, pass {name}.to_numpy()."
        )
