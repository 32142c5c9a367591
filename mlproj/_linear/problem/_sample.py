"""Draw a small stratified sample of the rows, on which a large fit finds its start."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mlproj._kernels import LabelledRows, Subsets
from mlproj._linear.problem._loss import TrainingRows
from mlproj._rows import ChosenRows, Partitions, RowSizes, Strata, join_rows, one_per_interval
from mlproj.optimize import MANY_VARIABLES

# Below this many values in X, exact Hessians cost less than a second run of the engine.
_MIN_VALUES_TO_SAMPLE = 1_000_000
# A sample's share of the rows, and the rows it needs per variable for a Hessian worth keeping.
_SAMPLE_SHARE, _ROWS_PER_VARIABLE = 1 / 24, 40
# More values than this, unless the variables need them, would not make the start any better.
_MOST_VALUES = 2**22


def draw_sample(
    source: TrainingRows, shape: tuple[int, int], n_variables: int, n_classes: int
) -> Partitions[LabelledRows] | None:
    """Draw up to the same number of rows from each class, as a cheap stand-in for ``source``.

    ``shape`` is that of the parameters, (n_scores, n_columns + 1), of which the model uses
    ``n_variables``. The sample is a single partition, weighted so that its sums estimate those over
    all rows. The same rows are drawn however the data is partitioned. Return None if the data is
    too small, or the parameters too many, for a sample to save time.
    """
    if source.n_values * shape[0] < _MIN_VALUES_TO_SAMPLE or n_variables > MANY_VARIABLES:
        return None
    strata = Strata.count(source.bare, partial(_class_members, n_classes=n_classes))
    n_rows = int(strata.totals.sum())
    size = int(
        max(min(n_rows * _SAMPLE_SHARE, _MOST_VALUES / shape[1]), _ROWS_PER_VARIABLE * n_variables)
    )
    if 3 * size > n_rows:
        return None
    generator = np.random.default_rng(0)  # A fixed seed keeps fits repeatable.
    ranks = [one_per_interval(total, size // n_classes, generator) for total in strata.totals]
    return source.rows.map(_take_sample, strata.locate(ranks)).merge(join_rows)


def _class_members(rows: LabelledRows, n_classes: int) -> Iterator[RowSizes]:
    """Yield, for each class, the mask of its rows that have a positive weight."""
    has_weight = rows.weight > 0
    return ((rows.labels == label) & has_weight for label in range(n_classes))


def _take_sample(rows: LabelledRows, sampled: ChosenRows) -> LabelledRows:
    """Return the rows at ``sampled.positions``, with weights times ``sampled.represents``.

    That is the number of rows of the full data for which each one stands.
    """
    chosen, represents = sampled
    subsets = tuple(
        Subsets(size, membership[chosen], None if reference is None else reference[chosen])
        for size, membership, reference in rows.subsets
    )
    weights = (weight[chosen] * represents for weight in (rows.weight, rows.sample_weight))
    return LabelledRows(rows.X[chosen], rows.labels[chosen], next(weights), next(weights), subsets)
