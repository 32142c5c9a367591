"""Blocks of a dense or CSR matrix, and their products.

A matrix of more than one block may also be any object with a ``shape`` and a ``size`` that makes
a dense block, stored by columns, when its rows are indexed.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]

# A block of this many values stays in cache between the products that read it.
_BLOCK_VALUES = 2**19


def block_rows(X: Any, width: int = 1) -> int:
    """Return how many rows to take at a time, for a kernel that makes ``width`` values a row."""
    n_rows, n_columns = X.shape
    if sparse.issparse(X):
        # Each block yields dense sums over all columns, so it needs many entries to pay for them.
        wanted = max(_BLOCK_VALUES, 12 * n_columns * width)
        return max(16, int(wanted / max(X.nnz / max(n_rows, 1), 8 * width)))
    return min(max(_BLOCK_VALUES // max(n_columns, width), 32), 16384)


def in_fastest_order(X: Any) -> Any:
    """Store a matrix of one block by columns, so that elementwise steps run along its long axis."""
    return X if sparse.issparse(X) or X.size > _BLOCK_VALUES else np.asfortranarray(X)


def take_block(X: Any, rows: slice, shift: Floats | None = None) -> Any:
    """Return ``X[rows] - shift`` in float64. It may be a view, so it must not be written to.

    A sparse block stays sparse, and fills only the columns that are shifted.
    """
    if not sparse.issparse(X):
        return np.asarray(X[rows], np.float64) if shift is None else X[rows] - shift
    # Slicing and the usual constructor would both copy the entries.
    first, last = X.indptr[rows.start], X.indptr[rows.stop]
    block = sparse.csr_array((rows.stop - rows.start, X.shape[1]))
    block.data = np.asarray(X.data[first:last], np.float64)
    block.indices, block.indptr = (
        X.indices[first:last],
        X.indptr[rows.start : rows.stop + 1] - first,
    )
    if shift is None:
        return block
    return block - sparse.csr_array(np.ones((block.shape[0], 1))) @ sparse.csr_array(shift[None])


def with_ones(X: Any, rows: slice, shift: Floats | None) -> Any:
    """Return ``[X[rows] - shift, 1]`` as a new matrix."""
    n_rows, width = rows.stop - rows.start, X.shape[1]
    if sparse.issparse(X):
        block = take_block(X, rows, shift)
        ends = block.indptr[1:]
        entries = np.insert(block.data, ends, 1.0), np.insert(block.indices, ends, width)
        return sparse.csr_array(
            (*entries, block.indptr + np.arange(n_rows + 1)), (n_rows, width + 1)
        )
    by_rows = isinstance(X, np.ndarray) and not X.flags.f_contiguous
    design = np.empty((n_rows, width + 1), order="C" if by_rows else "F")
    np.subtract(X[rows], 0.0 if shift is None else shift, out=design[:, :-1])
    design[:, -1] = 1.0
    return design


def squared(block: Any) -> Any:
    if not sparse.issparse(block):
        return np.square(block)
    return sparse.csr_array((np.square(block.data), block.indices, block.indptr), block.shape)


def weighted_sums(weights: Floats, block: Any) -> Floats:
    """Return ``weights @ [block, 1]``: for each row of weights, column sums and then its total."""
    sums = np.empty((len(weights), block.shape[1] + 1))
    sums[:, -1] = weights.sum(axis=1)
    if sparse.issparse(block):
        sums[:, :-1] = (block.T @ weights.T).T
        return sums
    # np.dot would copy a slice of rows from a matrix that is stored by columns.
    product: Any = np.dot if block.flags.forc else np.matmul
    if len(weights) > 3:
        sums[:, :-1] = product(weights, block)
    else:  # Over so few rows of weights, a matrix product spends its time repacking the block.
        for row, out in zip(weights, sums, strict=True):
            out[:-1] = product(row, block)
    return sums
