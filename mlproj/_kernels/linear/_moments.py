"""The columns' weighted means and standard deviations."""

from typing import Any

import numpy as np

from mlproj._kernels.native import _compiled as compiled
from mlproj._rows import (
    Floats,
    Partitions,
    block_rows,
    squared,
    sum_blocks,
    take_block,
    weighted_sums,
)

# A mean within this many deviations of zero can be taken out of sums afterwards, without a copy
# of each block, at the cost of two digits.
_NEAR = 100.0


def far_shift(mean: Floats, deviation: Floats) -> Floats | None:
    """Return the means that must be taken out of each block before summing, or None if none."""
    far = np.abs(mean) > _NEAR * deviation
    return np.where(far, mean, 0.0) if far.any() else None


def column_moments(X: Partitions, weight: Partitions) -> tuple[Floats, Floats]:
    """Return the columns' weighted means and standard deviations, which are zero if constant."""
    mean, deviation = _moments(X, weight, None)
    if (shift := far_shift(mean, deviation)) is not None:
        mean, deviation = _moments(X, weight, shift)
        mean += shift
    deviation[deviation <= np.finfo(float).eps * np.abs(mean)] = 0.0
    return mean, deviation


def _moments(X: Partitions, weight: Partitions, shift: Floats | None) -> tuple[Floats, Floats]:
    sums, squares = X.sum(_sum_powers, weight, shift)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = sums[0, :-1] / sums[0, -1]
        return mean, np.sqrt(np.maximum(squares[0, :-1] / sums[0, -1] - mean**2, 0.0))


def _sum_powers(X: Any, weight: Floats, shift: Floats | None) -> tuple[Any, ...]:
    def kernel(rows: slice) -> tuple[Floats, Floats]:
        if compiled.takes(X):
            total, sums, squares, _ = compiled.scan(X[rows], shift, weight[rows])
            return np.append(sums, total[0])[None], np.append(squares, total[0])[None]
        block, weights = take_block(X, rows, shift), weight[np.newaxis, rows]
        return weighted_sums(weights, block), weighted_sums(weights, squared(block))

    with np.errstate(over="ignore", invalid="ignore"):
        return sum_blocks(kernel, X.shape[0], block_rows(X))
