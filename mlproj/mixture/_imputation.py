"""The mean and standard deviation of each missing cell, given the rest of its row."""

import numpy as np

from mlproj._kernels import MissingKernel, normalise, rows_per_block
from mlproj._rows import map_blocks


def conditional_moments(
    kernel: MissingKernel, ignored: np.ndarray, spread: bool, X: np.ndarray
) -> np.ndarray:
    """Return X with its gaps filled or, for ``spread``, standard deviations that are 0 elsewhere.

    ``ignored`` marks columns that say nothing of the others.
    """
    result = np.zeros_like(X) if spread else X.copy()
    incomplete = np.flatnonzero(np.isnan(X).any(axis=1))

    def visit(rows: slice) -> np.ndarray:
        given = X[incomplete[rows]]
        block = kernel.prepare(np.where(ignored, np.nan, given))
        chances = normalise(kernel.log_joint(block)).T
        means, variances = kernel.conditionals(block)
        found = np.einsum("kn,kin->in", chances, means)
        if spread:
            found = np.sqrt(np.einsum("kn,kin->in", chances, variances + (means - found) ** 2))
        return np.where(np.isnan(given), found.T, 0.0 if spread else given)

    if len(incomplete):
        result[incomplete] = map_blocks(visit, len(incomplete), rows_per_block(kernel))
    return result
