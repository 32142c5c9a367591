"""Variance floors for columns that repeat values, on a grid or in heaps.

A grid is rounded or integer data. A heap is one value that is far more frequent than its
neighbours, such as an amount that is often zero.

A value that stands for a bin of width h has a density of at most 1 / h. A Gaussian has that peak at
a variance of h² / 2π. With that as its floor, a component gains nothing by shrinking further.
"""

import math
from typing import NamedTuple

import numpy as np

# A value is a heap if it has this many times the mean weight of so many neighbours on each side.
_HEAP_RATIO, _NEIGHBOURS = 10.0, 3
# The other values' density is measured in windows that hold this share of their weight.
_WINDOW = 1 / 8
# So that clusters among the other values can still be told apart, a heap's bin is at most this
# share of the width that they fill, and its floor this share of their variance.
_MAX_BIN_FRACTION, _MAX_VARIANCE_FRACTION = 0.75, 1 / 3


class Repeats(NamedTuple):
    """Each column's variance floor for its grid and for its heaps, which are zero if it has none.

    ``heaps[:, j]`` holds the heaped values of column j, padded with NaN.
    """

    grid_floors: np.ndarray
    heap_floors: np.ndarray
    heaps: np.ndarray


def find_repeats(sample: np.ndarray, weights: np.ndarray) -> Repeats:
    """Return the variance floors for repeated values in each column of weighted (n, d) rows.

    There is one for a grid (rounded data), and one for heaps (single values that many rows repeat),
    which are returned too. Cells may be NaN.
    """
    ordered = np.sort(sample, axis=0)
    repeats = (ordered[1:] == ordered[:-1]).any(axis=0) | (weights != 1).any()
    widths, found = np.zeros((2, sample.shape[1])), {}
    for column in np.flatnonzero(repeats):
        seen = ~np.isnan(sample[:, column])
        *widths[:, column], found[column] = _bin_widths(sample[seen, column], weights[seen])
    heaps = np.full((max(map(len, found.values()), default=0), sample.shape[1]), np.nan)
    for column, values in found.items():
        heaps[: len(values), column] = values
    grid_floors, heap_floors = widths**2 / (2 * math.pi)
    return Repeats(grid_floors, heap_floors, heaps)


def _bin_widths(cells: np.ndarray, weights: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return a column's grid spacing, the bin width of its heaps, and the heaped values.

    ``cells`` are its observed values, with row ``weights``. A heap is a value far more frequent
    than its neighbours, and its bin is the interval that it stands for. A width is zero if the
    values are not on a grid, or have no heap. The grid is that of the values outside the heaps.
    """
    values, copies = np.unique(cells, return_inverse=True)
    if len(values) < 2:
        return 0.0, 0.0, values[:0]
    masses = np.bincount(copies, weights)
    counts = np.bincount(copies) if (weights % 1).any() else masses
    gaps = np.minimum(np.diff(values, append=np.inf), np.diff(values, prepend=-np.inf))

    def spacing(among: np.ndarray) -> float:
        """Return the weighted median distance from the marked values to their nearest others.

        It is 0 if the distinct values in the mask ``among`` occur less than twice on average.
        """
        is_grid = 2 * np.count_nonzero(among) <= counts[among].sum()
        return _weighted_median(gaps[among], masses[among]) if is_grid else 0.0

    heaps, whole = find_heaps(masses), spacing(masses > 0)
    if not heaps.any() or np.count_nonzero(~heaps) < 2:
        return whole, 0.0, values[:0]
    # The bin is as wide as the heap would be at the density of the other values.
    odds = masses[heaps].max() / masses[~heaps].sum()
    others, weights = values[~heaps], masses[~heaps]
    variance = np.average((others - np.average(others, weights=weights)) ** 2, weights=weights)
    widest = math.sqrt(2 * math.pi * _MAX_VARIANCE_FRACTION * variance)
    width = min(min(odds, _MAX_BIN_FRACTION) * _occupied_width(others, weights), widest)
    # A large heap that stands apart must not pass for a coarse grid.
    return spacing(~heaps), max(whole, width), values[heaps]


def find_heaps(masses: np.ndarray) -> np.ndarray:
    """Mark the values that weigh over `_HEAP_RATIO` times the mean of their neighbours.

    ``masses`` is the total row weight of each distinct value, in ascending order of value.
    """
    around = np.ones(2 * _NEIGHBOURS + 1)
    around[_NEIGHBOURS] = 0
    totals, counts = (
        np.convolve(each, around)[_NEIGHBOURS:-_NEIGHBOURS] for each in (masses, masses > 0)
    )
    return masses * counts > _HEAP_RATIO * totals


def _occupied_width(values: np.ndarray, masses: np.ndarray) -> float:
    """Return 1 / (median density) of sorted, weighted values: their range without large gaps."""
    shares = (np.cumsum(masses) - masses / 2) / masses.sum()
    starts = np.linspace(0, 1 - _WINDOW, 29)
    widths = np.interp(starts + _WINDOW, shares, values) - np.interp(starts, shares, values)
    return float(np.median(widths) / _WINDOW)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the least value at which the cumulative weight reaches half of the total."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])
