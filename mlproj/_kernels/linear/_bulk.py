"""Where the bulk of each column lies, whatever a few extreme cells hold."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows import Floats, Partitions, block_rows, map_blocks, sum_blocks, take_block

_PROBE_ROWS = 1000
# A column needs this many cells off its centre in the probe for their decile to mean anything.
_FEW_CELLS = 5
# For a normal column, this many first deciles of the distances make about a standard deviation.
_DECILES_PER_DEVIATION = 5.0


def column_bulk(X: Partitions, weight: Partitions) -> tuple[Floats, Floats]:
    """Return each column's centre and spread, which is zero if the column is constant.

    The centre is the decile nearest zero, as codes for missing values are large and may fill most
    of a column. The spread follows the first decile of the other cells' distances from it.
    """
    stride = -(-sum(X.row_counts().parts) // _PROBE_ROWS)
    probe = sparse.csr_array(sparse.vstack(X.collect(_probe, weight, stride)))
    n_rows, n_columns = probe.shape
    center = np.zeros(n_columns)
    filled = np.flatnonzero(np.bincount(probe.indices, minlength=n_columns) > 0.9 * n_rows)
    values = np.sort(probe[:, filled].toarray(), axis=0)
    deciles = values[np.arange(1, 10) * n_rows // 10]
    center[filled] = deciles[np.abs(deciles).argmin(axis=0), np.arange(len(filled))]

    columns, distances = _off_centre(take_block(probe, slice(0, n_rows), center))
    counts = np.bincount(columns, minlength=n_columns)
    ordered = np.append(distances[np.lexsort((distances, columns))], 0.0)
    spread = _DECILES_PER_DEVIATION * ordered[np.cumsum(counts) - counts + counts // 10]
    if len(rare := np.flatnonzero(counts < _FEW_CELLS)):
        least = np.min(X.collect(_least_distances, weight, center, rare), axis=0)
        spread[rare] = np.where(least < np.inf, least, 0.0)
    return center, spread


def _probe(X: Any, weight: Floats, stride: int) -> sparse.csr_array:
    return sparse.csr_array(X[np.flatnonzero(weight)[::stride]], dtype=np.float64)


def _off_centre(block: Any) -> tuple[NDArray[np.intp], Floats]:
    """Return the columns and the sizes of a centred block's cells that are not zero."""
    cells = sparse.coo_array(block)
    return cells.col[cells.data != 0], np.abs(cells.data[cells.data != 0])


def _least_distances(X: Any, weight: Floats, center: Floats, chosen: NDArray[np.intp]) -> Floats:
    def kernel(rows: slice) -> tuple[list[Floats]]:
        block, least = take_block(X, rows, center)[:, chosen], np.full(len(chosen), np.inf)
        np.minimum.at(least, *_off_centre(block[weight[rows] > 0]))
        return ([least],)

    return np.min(sum_blocks(kernel, X.shape[0], block_rows(X))[0], axis=0)


def row_lengths(X: Any, center: Floats, scale: Floats) -> Floats:
    """Return each row's largest distance from the centre, in units of the scales, or one."""
    # Centring would fill a sparse column. Where its centre is within a few scales, do without.
    shift = np.where(np.abs(center) > 4 * scale, center, 0.0)

    def kernel(rows: slice) -> Floats:
        block, lengths = take_block(X, rows, shift), np.ones(rows.stop - rows.start)
        if not sparse.issparse(block):
            return np.max(np.abs(block) / scale, axis=1, initial=1.0)
        cells = sparse.coo_array(block)
        np.maximum.at(lengths, cells.row, np.abs(cells.data) / scale[cells.col])
        return lengths

    return map_blocks(kernel, X.shape[0], block_rows(X))
