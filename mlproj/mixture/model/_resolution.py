"""The precision to which each column's values were recorded."""

import numpy as np

from mlproj._tolerances import SOLVE_ROUNDING

# Data with more significant digits than this counts as not rounded.
_MOST_DIGITS = 12


def resolutions(rows: np.ndarray) -> np.ndarray:
    """Return the coarsest step to which each column can have been rounded. No cell may be NaN.

    That is a number of decimals, a number of significant digits, or the spacing of float32.
    """
    sizes = np.abs(rows)
    largest = np.maximum(sizes.max(axis=0), np.finfo(np.float32).tiny)
    # Even unrounded data has usually been computed, or printed with 15 digits.
    steps = SOLVE_ROUNDING * largest
    with np.errstate(over="ignore"):
        is_single = np.all(rows.astype(np.float32) == rows, axis=0)
    steps[is_single] = np.spacing(largest[is_single].astype(np.float32))
    # A column that has a fixed number of decimals has at most some number of digits too.
    leading = 10.0 ** np.floor(np.log10(np.where(sizes > 0, sizes, largest)))
    for digits in range(_MOST_DIGITS, -1, -1):
        units = rows / leading * 10.0**digits
        is_rounded = np.all(np.abs(units - np.round(units)) <= 1e-15 * np.abs(units), axis=0)
        step = leading.max(axis=0) / 10.0**digits
        steps = np.where(is_rounded, np.maximum(steps, step), steps)
    return steps
