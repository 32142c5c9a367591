"""Choose rows by their rank in a stratum, such as a class, however the rows are partitioned.

A stratum gives each row a length, which is zero outside it. With the rows laid end to end, a rank
is a distance from the start, and picks the row that it falls in.
"""

from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mlproj._rows.partitions._partitions import Partitions


def split_ranks(totals: Sequence[Any], ranks: Sequence[Any], *tags: Sequence[Any]) -> Partitions:
    """Give each partition, for each stratum, the ranks counted from its start, and their tags.

    ``totals[p][s]`` is the length of stratum s in partition p, and ``ranks[s]`` is sorted.
    """
    picks: list[list[Any]] = [[] for _ in totals]
    edges = np.insert(np.cumsum(totals, axis=0), 0, 0, axis=0).T
    for starts, own, *own_tags in zip(edges, ranks, *tags, strict=True):
        for part, (i, j) in enumerate(pairwise(np.searchsorted(own, starts))):
            picks[part].append((own[i:j] - starts[part], *(tag[i:j] for tag in own_tags)))
    return Partitions(picks)


def locate_ranks(picks: list[Any], strata: Iterable[Any]) -> np.ndarray:
    """Return the positions of one partition's picks. A stratum of None has lengths of one."""
    found = [
        ranks if lengths is None else np.searchsorted(np.cumsum(lengths)[:-1], ranks, "right")
        for (ranks, *_), lengths in zip(picks, strata, strict=True)
    ]
    return np.concatenate(found).astype(np.intp)


def join_rows(parts: Sequence[Any]) -> Any:
    """Concatenate arrays, or tuples or dataclasses of them, field by field."""
    first = parts[0]
    if len(parts) == 1 or first is None or isinstance(first, int):
        return first
    if is_dataclass(first):
        return type(parts[0])(*join_rows([tuple(vars(part).values()) for part in parts]))
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(join_rows, zip(*parts, strict=True)))
    return sparse.vstack(parts, "csr") if sparse.issparse(first) else np.concatenate(parts)
