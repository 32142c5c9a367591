"""Draw a small sample of rows that stands in for all of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import LabelledRows, Subsets
from mlproj._linear.problem._loss import TrainingRows
from mlproj._rows import Partitions, join_rows, split_ranks
from mlproj.optimize import MANY_VARIABLES

# Below this many values in X, exact Hessians cost less than a second run of the engine.
_LARGE = 1_000_000
# A sample's share of the rows, and the rows it needs per variable for a Hessian worth keeping.
_SHARE, _ROWS_PER_VARIABLE = 1 / 24, 40
# More values than this, unless the variables need them, would not make the start any better.
_MOST_VALUES = 2**22


def draw_sample(source: TrainingRows, shape: tuple[int, int], n_classes: int) -> Partitions | None:
    """Draw as many rows from each class, or return None if sampling would not pay.

    The same rows are drawn however the data is partitioned.
    """
    n_variables = shape[0] * shape[1]
    if source.n_values * shape[0] < _LARGE or n_variables > MANY_VARIABLES:
        return None
    counts = source.bare.collect(_count, n_classes)
    by_class, n_rows = np.sum(counts, axis=0), int(np.sum(counts))
    size = int(max(min(n_rows * _SHARE, _MOST_VALUES / shape[1]), _ROWS_PER_VARIABLE * n_variables))
    if 3 * size > n_rows:
        return None
    edges = [np.linspace(0, n, min(size // len(by_class), n) + 1).astype(np.intp) for n in by_class]
    # A fixed seed keeps fits repeatable; a fixed stride could fall in step with periodic data.
    generator = np.random.default_rng(0)
    ranks = [generator.integers(own[:-1], own[1:]) for own in edges]
    picks = split_ranks(counts, ranks, [np.diff(own) for own in edges])
    return source.rows.map(_take, picks).merge(join_rows)


def _count(rows: LabelledRows, n_classes: int) -> NDArray[np.intp]:
    counted = rows.labels if rows.weight.all() else rows.labels[rows.weight > 0]
    return np.bincount(counted, minlength=n_classes)


def _take(rows: LabelledRows, picks: list[tuple[Any, Any]]) -> LabelledRows:
    """Take, by rank in each class, rows that are weighted up by the number they stand for."""
    counted = rows.weight > 0
    members = (np.flatnonzero((rows.labels == label) & counted) for label in range(len(picks)))
    chosen = np.concatenate([own[ranks] for own, (ranks, _) in zip(members, picks, strict=True)])
    stands_for = np.concatenate([counts for _, counts in picks])
    subsets = tuple(
        Subsets(size, membership[chosen], None if reference is None else reference[chosen])
        for size, membership, reference in rows.subsets
    )
    weights = (weight[chosen] * stands_for for weight in (rows.weight, rows.sample_weight))
    return LabelledRows(rows.X[chosen], rows.labels[chosen], next(weights), next(weights), subsets)
