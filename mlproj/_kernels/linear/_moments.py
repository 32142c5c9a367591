"""The columns' weighted means and standard deviations."""

import numpy as np

from mlproj._kernels.native import _compiled as compiled
from mlproj._rows import (
    Floats,
    Partitions,
    RowSource,
    block_rows,
    squared,
    sum_blocks,
    take_block,
    weighted_sums,
)
from mlproj._tolerances import EPSILON

# A mean within this many standard deviations of zero can be subtracted from the finished sums.
# That costs two digits, and saves a centred copy of each block.
_MAX_UNCENTRED_MEAN = 100.0


def far_shift(mean: Floats, deviation: Floats) -> Floats | None:
    """Return the vector to subtract from each row of X so that sums over the rows stay accurate.

    It is the mean for columns whose mean is far from zero relative to their standard deviation, and
    zero for the others. None means that no column needs it.
    """
    far = np.abs(mean) > _MAX_UNCENTRED_MEAN * deviation
    return np.where(far, mean, 0.0) if far.any() else None


def column_moments(X: Partitions[RowSource], weight: Partitions[Floats]) -> tuple[Floats, Floats]:
    """Return the columns' weighted means and standard deviations (zero for a constant column)."""
    mean, deviation = _shifted_moments(X, weight, None)
    if (shift := far_shift(mean, deviation)) is not None:
        mean, deviation = _shifted_moments(X, weight, shift)
        mean += shift
    deviation[deviation <= EPSILON * np.abs(mean)] = 0.0
    return mean, deviation


def _shifted_moments(
    X: Partitions[RowSource], weight: Partitions[Floats], shift: Floats | None
) -> tuple[Floats, Floats]:
    """Return the weighted column means and standard deviations of ``X - shift``, or X for None."""
    sums, squares = X.sum(_sum_powers, weight, shift)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = sums[0, :-1] / sums[0, -1]
        return mean, np.sqrt(np.maximum(squares[0, :-1] / sums[0, -1] - mean**2, 0.0))


def _sum_powers(X: RowSource, weight: Floats, shift: Floats | None) -> tuple[Floats, Floats]:
    """Return ``weight @ Z`` and ``weight @ Z**2`` as (1, d + 1) arrays, for ``Z = [X - shift, 1]``.

    A ``shift`` of None is zero.
    """

    def kernel(rows: slice) -> tuple[Floats, Floats]:
        """Return these rows' weighted column sums of ``[X - shift, 1]``, and of its squares."""
        if compiled.takes(X):
            total, sums, squares, _ = compiled.scan(X[rows], shift, weight[rows])
            return np.append(sums, total[0])[None], np.append(squares, total[0])[None]
        block, weights = take_block(X, rows, shift), weight[np.newaxis, rows]
        return weighted_sums(weights, block), weighted_sums(weights, squared(block))

    with np.errstate(over="ignore", invalid="ignore"):
        return sum_blocks(kernel, X.shape[0], block_rows(X))
