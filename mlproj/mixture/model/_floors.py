"""Variance floors for columns that repeat values, on which the likelihood has no maximum.

A value that stands for a bin of width h has a density of at most 1 / h. A variance of h² / 2π gives
a Gaussian that peak, so a component gains nothing by shrinking onto the value.
"""

import math

import numpy as np

from mlproj._rows.kernels import _covariance

# A value is a heap if it has this many times the weight of those next to it.
_HEAP, _NEIGHBOURS = 10.0, 3
# The other values' density is measured in windows that hold this share of their weight.
_WINDOW = 1 / 8
# So that clusters among the other values can still be told apart, a heap's bin is at most this
# share of the width that they fill, and its floor this share of their variance.
_WIDEST_BIN, _MOST_VARIANCE = 0.75, 1 / 3


def variance_floors(probe: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each column's floor, which is zero if it is continuous. Cells may be NaN."""
    ordered = np.sort(probe, axis=0)
    repeats = (ordered[1:] == ordered[:-1]).any(axis=0) | (weights != 1).any()
    floors = np.zeros(probe.shape[1])
    for column in np.flatnonzero(repeats):
        seen = ~np.isnan(probe[:, column])
        floors[column] = _bin_width(probe[seen, column], weights[seen]) ** 2 / (2 * math.pi)
    return floors


def _bin_width(cells: np.ndarray, weights: np.ndarray) -> float:
    values, copies = np.unique(cells, return_inverse=True)
    if len(values) < 2:
        return 0.0
    masses, gaps = np.bincount(copies, weights), np.diff(values)
    n_rows = len(cells) if (weights % 1).any() else weights.sum()
    spacing = 0.0
    if 2 * len(values) <= n_rows:
        spacing = _median(np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)), masses)
    heaps = _find_heaps(masses)
    if not heaps.any() or np.count_nonzero(~heaps) < 2:
        return spacing
    # The bin is as wide as the heap would be at the density of the other values.
    odds = masses[heaps].max() / masses[~heaps].sum()
    others, weights = values[~heaps], masses[~heaps]
    variance = np.average((others - np.average(others, weights=weights)) ** 2, weights=weights)
    widest = math.sqrt(2 * math.pi * _MOST_VARIANCE * variance)
    return max(spacing, min(min(odds, _WIDEST_BIN) * _filled_width(others, weights), widest))


def _find_heaps(masses: np.ndarray) -> np.ndarray:
    around = np.ones(2 * _NEIGHBOURS + 1)
    around[_NEIGHBOURS] = 0
    totals, counts = (
        np.convolve(each, around)[_NEIGHBOURS:-_NEIGHBOURS] for each in (masses, masses > 0)
    )
    return masses * counts > _HEAP * totals


def _filled_width(values: np.ndarray, masses: np.ndarray) -> float:
    """Return one over the typical density, which leaves out the gaps between clusters."""
    shares = (np.cumsum(masses) - masses / 2) / masses.sum()
    starts = np.linspace(0, 1 - _WINDOW, 29)
    widths = np.interp(starts + _WINDOW, shares, values) - np.interp(starts, shares, values)
    return float(np.median(widths) / _WINDOW)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])


def raise_to_floor(scatters: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the likeliest covariances that exceed ``diag(floor)`` in every direction.

    Along the axes that make both matrices diagonal, that is the larger of the two. The result is
    the argument itself if the floor does not bind.
    """
    if not floor.any():
        return scatters
    if _covariance.is_diagonal(scatters):
        return np.maximum(scatters, floor) if (scatters < floor).any() else scatters
    if _covariance.is_positive(_covariance.add_to_diagonals(scatters, -floor)):
        return scatters
    # Against the sum of the two, the floor's eigenvalues are from 0 to 1 however flat either is.
    factors = _covariance.precision_factors(_covariance.add_to_diagonals(scatters, floor))
    whitened = factors[:, floor > 0] * np.sqrt(floor[floor > 0])[:, None]
    shares, axes = np.linalg.eigh(whitened @ whitened.transpose(0, 2, 1))
    excess = np.maximum(2 - 1 / np.maximum(shares, 0.5), 0)
    raised = scatters.copy()
    roots = np.sqrt(floor[floor > 0])[:, None] * axes * np.sqrt(excess)[:, None, :]
    raised[np.ix_(np.ones(len(raised), bool), floor > 0, floor > 0)] += _covariance.squares(roots)
    return raised
