"""The mean and standard deviation of each missing cell, given the rest of its row."""

import numpy as np

from mlproj._kernels import MissingKernel, normalise, rows_per_block
from mlproj._rows import map_blocks


def conditional_moments(
    kernel: MissingKernel, ignored: np.ndarray, std: bool, X: np.ndarray
) -> np.ndarray:
    """Return X with each NaN replaced by its mean, given the observed cells of its row.

    With ``std``, return the conditional standard deviations instead, which are 0 in observed cells.
    ``kernel`` holds the mixture's parameters. ``ignored`` marks columns that carry no information
    on the others, and are not conditioned on.
    """
    result = np.zeros_like(X) if std else X.copy()
    incomplete = np.flatnonzero(np.isnan(X).any(axis=1))

    def visit(rows: slice) -> np.ndarray:
        """Return the filled cells, or their deviations, for a slice of the incomplete rows."""
        given = X[incomplete[rows]]
        block = kernel.prepare(np.where(ignored, np.nan, given))
        responsibilities = normalise(kernel.log_joint(block)).T
        means, variances = kernel.conditionals(block)
        found = np.einsum("kn,kin->in", responsibilities, means)
        if std:
            found = np.sqrt(
                np.einsum("kn,kin->in", responsibilities, variances + (means - found) ** 2)
            )
        return np.where(np.isnan(given), found.T, 0.0 if std else given)

    if len(incomplete):
        result[incomplete] = map_blocks(visit, len(incomplete), rows_per_block(kernel))
    return result
