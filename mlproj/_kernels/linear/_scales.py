"""A robust centre and spread for each column, which a few extreme cells cannot move."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows import (
    Block,
    ChosenRows,
    Floats,
    Partitions,
    RowSizes,
    RowSource,
    Strata,
    block_rows,
    every_kth,
    join_rows,
    map_blocks,
    sum_blocks,
    take_block,
)

_SAMPLE_ROWS = 1000
# A column needs this many cells off its centre in the sample for their decile to mean anything.
_FEW_CELLS = 5
# For a normal column, this many first deciles of the distances make about a standard deviation.
_DECILES_PER_DEVIATION = 5.0


def robust_moments(X: Partitions[RowSource], weight: Partitions[Floats]) -> tuple[Floats, Floats]:
    """Return each column's robust centre and spread, estimated from a sample of the rows.

    The centre is the decile nearest zero, as codes for missing values are large and may fill most
    of a column. The spread is five times the first decile of the nonzero distances from the centre,
    or zero if the column is constant. ``weight`` serves only to leave out rows that have none.
    """
    sample = sparse.csr_array(_sample_rows(X, weight))
    n_rows, n_columns = sample.shape
    center = np.zeros(n_columns)
    filled = np.flatnonzero(np.bincount(sample.indices, minlength=n_columns) > 0.9 * n_rows)
    values = np.sort(sample[:, filled].toarray(), axis=0)
    deciles = values[np.arange(1, 10) * n_rows // 10]
    center[filled] = deciles[np.abs(deciles).argmin(axis=0), np.arange(len(filled))]

    columns, distances = _nonzero_cells(take_block(sample, slice(0, n_rows), center))
    counts = np.bincount(columns, minlength=n_columns)
    ordered = np.append(distances[np.lexsort((distances, columns))], 0.0)
    spread = _DECILES_PER_DEVIATION * ordered[np.cumsum(counts) - counts + counts // 10]
    if len(rare := np.flatnonzero(counts < _FEW_CELLS)):
        least = np.min(X.collect(_least_distances, weight, center, rare), axis=0)
        spread[rare] = np.where(least < np.inf, least, 0.0)
    return center, spread


def _sample_rows(X: Partitions[RowSource], weight: Partitions[Floats]) -> sparse.csr_array:
    """Return up to `_SAMPLE_ROWS` evenly spaced rows of positive weight, as one matrix."""

    def draw(strata: Strata[int] | Strata[RowSizes]) -> sparse.csr_array:
        """Sample the rows that ``strata`` counts at even spacing, and drop those of no weight."""
        chosen = strata.locate([every_kth(strata.totals[0], _SAMPLE_ROWS)])
        return join_rows(X.collect(_take_weighted, weight, chosen))

    row_counts = X.row_counts().parts
    sample = draw(Strata.of_all_rows(row_counts))
    # Counting the rows with weight takes a pass, which is needed only if many rows have none.
    if 4 * sample.shape[0] < min(sum(row_counts), _SAMPLE_ROWS):
        return draw(Strata.of_mask(weight.map(np.greater, 0)))
    return sample


def _take_weighted(X: RowSource, weight: Floats, chosen: ChosenRows) -> sparse.csr_array:
    """Return, as CSR, the rows of X at ``chosen.positions`` that have a positive weight."""
    return sparse.csr_array(X[chosen.positions[weight[chosen.positions] > 0]], dtype=np.float64)


def _nonzero_cells(block: Block) -> tuple[NDArray[np.intp], Floats]:
    """Return the column and the absolute value of each of a block's nonzero cells."""
    cells = sparse.coo_array(block)
    return cells.col[cells.data != 0], np.abs(cells.data[cells.data != 0])


def _least_distances(
    X: RowSource, weight: Floats, center: Floats, chosen: NDArray[np.intp]
) -> Floats:
    """Return the least nonzero ``abs(X - center)`` in each ``chosen`` column, or inf if none.

    Only rows of positive weight count.
    """

    def kernel(rows: slice) -> tuple[list[Floats]]:
        """Return, in a list, these rows' least nonzero ``abs(X - center)`` by chosen column."""
        block, least = take_block(X, rows, center)[:, chosen], np.full(len(chosen), np.inf)
        np.minimum.at(least, *_nonzero_cells(block[weight[rows] > 0]))
        return ([least],)

    return np.min(sum_blocks(kernel, X.shape[0], block_rows(X))[0], axis=0)


def row_lengths(X: RowSource, center: Floats, scale: Floats) -> Floats:
    """Return ``max(1, max_j |x_j - center_j| / scale_j)`` for each row x.

    A centre within four scales of zero is taken to be zero.
    """
    # Centring would fill a sparse column. Where its centre is within a few scales, do without.
    shift = np.where(np.abs(center) > 4 * scale, center, 0.0)

    def kernel(rows: slice) -> Floats:
        """Return each of these rows' largest ``abs(x - shift) / scale``, or 1 if that is more."""
        block, lengths = take_block(X, rows, shift), np.ones(rows.stop - rows.start)
        if not sparse.issparse(block):
            return np.max(np.abs(block) / scale, axis=1, initial=1.0)
        cells = sparse.coo_array(block)
        np.maximum.at(lengths, cells.row, np.abs(cells.data) / scale[cells.col])
        return lengths

    return map_blocks(kernel, X.shape[0], block_rows(X))
