"""The types of a matrix of rows, blocks of its rows, and their products."""

from collections.abc import Callable
from typing import TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
# A dense or CSR matrix of float32 or float64 with a row for each sample.
Matrix: TypeAlias = NDArray[np.floating] | sparse.csr_array
# Consecutive rows of a matrix in float64, as `take_block` returns them.
Block: TypeAlias = Floats | sparse.csr_array
RowIndex: TypeAlias = slice | NDArray[np.integer] | NDArray[np.bool_]


class LazyMatrix:
    """A sparse matrix that is never stored whole. Indexing its rows computes them in CSR form.

    ``size`` and ``nnz`` are both the number of entries that all its rows would have.
    """

    shape: tuple[int, int]
    size: int
    nnz: int

    def __getitem__(self, rows: RowIndex, /) -> sparse.csr_array:
        """Compute these rows."""
        raise NotImplementedError


# Whatever `take_block` can read.
RowSource: TypeAlias = Matrix | LazyMatrix

# A block of this many values stays in cache between the products that read it.
_BLOCK_VALUES = 2**19


def is_sparse(X: RowSource) -> TypeGuard[sparse.csr_array]:
    """Whether X is sparse, or a `LazyMatrix` of sparse blocks. mypy learns X's type from it."""
    return sparse.issparse(X) or isinstance(X, LazyMatrix)


def block_rows(X: RowSource, width: int = 1) -> int:
    """Return how many rows of X fit a cache-sized block, if each yields ``width`` output values."""
    n_rows, n_columns = X.shape
    if is_sparse(X):
        # Each block yields dense sums over all columns, so it needs many entries to pay for them.
        wanted = max(_BLOCK_VALUES, 12 * n_columns * width)
        return max(16, int(wanted / max(X.nnz / max(n_rows, 1), 8 * width)))
    return min(max(_BLOCK_VALUES // max(n_columns, width), 32), 16384)


def in_fastest_order(X: Matrix) -> Matrix:
    """Return a small dense matrix in Fortran order, and any other matrix unchanged.

    Elementwise operations then run along its long axis.
    """
    return np.asfortranarray(X) if isinstance(X, np.ndarray) and X.size <= _BLOCK_VALUES else X


def take_block(X: RowSource, rows: slice, shift: Floats | None = None) -> Block:
    """Return ``X[rows] - shift`` in float64. It may be a view, so it must not be written to.

    None means no shift. A sparse block stays sparse, and fills only the columns that are shifted.
    """
    if isinstance(X, LazyMatrix):
        X, rows = X[rows], slice(0, rows.stop - rows.start)
    if not is_sparse(X):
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


def with_ones(X: RowSource, rows: slice, shift: Floats | None) -> Block:
    """Return a copy of ``X[rows] - shift`` with a last column of ones. None means no shift."""
    n_rows, width = rows.stop - rows.start, X.shape[1]
    if is_sparse(X):
        block: sparse.csr_array = take_block(X, rows, shift)
        ends = block.indptr[1:]
        entries = np.insert(block.data, ends, 1.0), np.insert(block.indices, ends, width)
        return sparse.csr_array(
            (*entries, block.indptr + np.arange(n_rows + 1)), (n_rows, width + 1)
        )
    assert isinstance(X, np.ndarray)
    design = np.empty((n_rows, width + 1), order="F" if X.flags.f_contiguous else "C")
    np.subtract(X[rows], 0.0 if shift is None else shift, out=design[:, :-1])
    design[:, -1] = 1.0
    return design


def squared(block: Block) -> Block:
    """Return the elementwise square of a dense or sparse block."""
    if not is_sparse(block):
        return np.square(block)
    return sparse.csr_array((np.square(block.data), block.indices, block.indptr), block.shape)


def weighted_sums(weights: Floats, block: Block) -> Floats:
    """Return ``weights @ block``, with the row sums of ``weights`` as an extra last column.

    ``weights`` has shape (n_sums, n_rows), and ``block`` (n_rows, n_columns).
    """
    sums = np.empty((len(weights), block.shape[1] + 1))
    sums[:, -1] = weights.sum(axis=1)
    if is_sparse(block):
        sums[:, :-1] = (block.T @ weights.T).T
        return sums
    # np.dot would copy a slice of rows from a matrix that is stored by columns.
    product: Callable[[Floats, Floats], Floats] = np.dot if block.flags.forc else np.matmul
    if len(weights) > 3:
        sums[:, :-1] = product(weights, block)
    else:  # Over so few rows of weights, a matrix product spends its time repacking the block.
        for row, out in zip(weights, sums, strict=True):
            out[:-1] = product(row, block)
    return sums
