"""Draw a small sample of rows that stands in for all of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._linear._loss import Rows, Subsets
from mlproj._rows import Partitions
from mlproj.optimize import MANY_VARIABLES

# Below this many values in X, exact Hessians cost less than a second run of the engine.
_LARGE = 1_000_000
# A sample's share of the rows, and the rows it needs per variable for a Hessian worth keeping.
_SHARE, _ROWS_PER_VARIABLE = 1 / 24, 40
# More values than this, unless the variables need them, would not make the start any better.
_MOST_VALUES = 2**22


def draw_sample(rows: Partitions, shape: tuple[int, int]) -> Partitions | None:
    """Draw as many rows from each class, or return None if sampling would not pay.

    The same rows are drawn however the data is partitioned.
    """
    n_variables = shape[0] * shape[1]
    counts, values = zip(*rows.collect(_count, max(2, shape[0])), strict=True)
    by_class, n_rows = np.sum(counts, axis=0), int(np.sum(counts))
    size = int(max(min(n_rows * _SHARE, _MOST_VALUES / shape[1]), _ROWS_PER_VARIABLE * n_variables))
    if sum(values) * shape[0] < _LARGE or 3 * size > n_rows or n_variables > MANY_VARIABLES:
        return None
    # A fixed seed keeps fits repeatable; a fixed stride could fall in step with periodic data.
    generator, picks = np.random.default_rng(0), [[] for _ in counts]  # type: ignore[var-annotated]
    for own in np.transpose(counts):
        edges = np.linspace(0, own.sum(), min(size // len(by_class), own.sum()) + 1).astype(np.intp)
        ranks, ends = generator.integers(edges[:-1], edges[1:]), np.cumsum(own)
        cuts = np.searchsorted(ranks, ends[:-1])
        for part, chosen, stands_for, first in zip(
            picks, np.split(ranks, cuts), np.split(np.diff(edges), cuts), ends - own, strict=True
        ):
            part.append((chosen - first, stands_for))
    return rows.map(_take, Partitions(picks)).merge(_join)


def _count(rows: Rows, n_classes: int) -> tuple[NDArray[np.intp], int]:
    counted = rows.labels if rows.weight.all() else rows.labels[rows.weight > 0]
    return np.bincount(counted, minlength=n_classes), rows.X.size


def _take(rows: Rows, picks: list[tuple[Any, Any]]) -> Rows:
    """Take, by rank in each class, rows that are weighted up by the number they stand for."""
    counted = rows.weight > 0
    chosen = np.concatenate(
        [
            np.flatnonzero((rows.labels == label) & counted)[ranks]
            for label, (ranks, _) in enumerate(picks)
        ]
    )
    stands_for = np.concatenate([counts for _, counts in picks])
    subsets = tuple(
        Subsets(size, membership[chosen], None if reference is None else reference[chosen])
        for size, membership, reference in rows.subsets
    )
    weights = (weight[chosen] * stands_for for weight in (rows.weight, rows.sample_weight))
    return Rows(rows.X[chosen], rows.labels[chosen], next(weights), next(weights), subsets)


def _join(parts: list[Any]) -> Any:
    """Concatenate Rows, or any of their fields."""
    first = parts[0]
    if len(parts) == 1 or first is None or isinstance(first, int):
        return first
    if isinstance(first, tuple):
        fields = [_join(list(field)) for field in zip(*parts, strict=True)]
        return type(first)(*fields) if isinstance(first, Rows | Subsets) else tuple(fields)
    return sparse.vstack(parts, "csr") if sparse.issparse(first) else np.concatenate(parts)
