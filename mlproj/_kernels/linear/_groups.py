"""Weighted sums of rows within groups, at a cost that does not grow with their number."""

import numpy as np
from scipy import sparse

from mlproj._kernels.linear._row_loss import Codes
from mlproj._rows import Block, Floats, is_sparse, weighted_sums

# Up to this many groups, a dense product over all of them is faster than a sparse one.
FEW_GROUPS = 4


def grouped_sums(weights: Floats, groups: Codes, n_groups: int, block: Block) -> Floats:
    """Return the sums of ``weights[k, i] * [block[i], 1]`` over the rows i of each group.

    ``groups`` run from 0 to ``n_groups - 1``. The shape is (n_groups, len(weights), n_columns + 1).
    """
    if n_groups <= 1:
        return weighted_sums(weights, block)[np.newaxis][:n_groups]
    n_sums, n_rows = weights.shape
    places = n_sums * groups.astype(np.int32) + np.arange(n_sums, dtype=np.int32)[:, np.newaxis]
    if n_groups <= FEW_GROUPS:
        spread = np.zeros((n_groups * n_sums, n_rows))
        spread[places, np.arange(n_rows)] = weights
        return weighted_sums(spread, block).reshape(n_groups, n_sums, -1)
    starts = np.arange(0, weights.size + 1, n_sums, dtype=np.int32)
    cells = weights.T.ravel(), places.T.ravel(), starts
    sums = sparse.csc_array(cells, (n_groups * n_sums, n_rows)) @ block
    totals = np.bincount(places.ravel(), weights.ravel(), n_groups * n_sums)
    sums = np.column_stack([sums.toarray() if is_sparse(sums) else sums, totals])
    return sums.reshape(n_groups, n_sums, -1)
