"""The trimmed likelihood (Neykov et al., 2007), which leaves out the least likely rows.

Each E-step keeps the rows of highest density under the current parameters. That is a concentration
step, as in Rousseeuw and Van Driessen's FAST-MCD, and it cannot lower the trimmed likelihood.
"""

import numpy as np

from mlproj._kernels import Kernel
from mlproj._tolerances import SUM_ROUNDING
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Cut, Rows, RowTotals

# On more rows than this, a histogram first narrows the search to about one bin in this many.
_MAX_SORTED_ROWS, _BINS = 200_000, 4000


def trimmed_weight(row_totals: RowTotals, trim: float) -> float:
    """Return the fraction ``trim`` of the total row weight, rounded up if weights are whole."""
    if row_totals.n_fractional_weights or not trim:
        return row_totals.weight * trim
    return row_totals.weight - np.floor(row_totals.weight * (1 - trim) * (1 + SUM_ROUNDING))


def find_cut(data: Data, kernel: Kernel, trimmed: float) -> Cut:
    """Return the threshold on log density that leaves out exactly the weight ``trimmed``."""
    low, high, below = -np.inf, np.inf, 0.0
    if data.n_rows > _MAX_SORTED_ROWS:
        edges = _sorted_densities(Data.of(Rows(data.spaced(_BINS).X)), kernel, low, high)[0]
        totals = np.append(0, np.cumsum(data.sum(Rows.histogram, kernel, edges)[0]))
        chosen = np.searchsorted(totals[1:-1], trimmed * (1 + SUM_ROUNDING))
        low, high = np.r_[-np.inf, edges, np.inf][chosen : chosen + 2]
        below = totals[chosen]
    return _cut_sorted(*_sorted_densities(data, kernel, low, high), trimmed, below)


def cut_among(values: np.ndarray, weights: np.ndarray | None, trimmed: float) -> Cut:
    """Return the threshold on the rows' ``values`` that leaves out the weight ``trimmed`` below it.

    ``weights`` are the rows' own, and None means ones.
    """
    if weights is None:
        return _cut_sorted(*np.unique(values, return_counts=True), trimmed)
    distinct, copies = np.unique(values[weights > 0], return_inverse=True)
    return _cut_sorted(distinct, np.bincount(copies, weights[weights > 0]), trimmed)


def _cut_sorted(values: np.ndarray, weights: np.ndarray, trimmed: float, below: float = 0.0) -> Cut:
    """Return the threshold that leaves out the weight ``trimmed``, given sorted distinct values.

    ``weights`` is the weight at each value, and ``below`` that of the rows below them all.
    """
    slack = SUM_ROUNDING * trimmed
    totals = below + np.cumsum(weights)
    first_kept = np.searchsorted(totals[:-1], trimmed + slack)
    share = (totals[first_kept] - trimmed) / weights[first_kept]
    whole = totals[first_kept] - weights[first_kept] >= trimmed - slack
    return Cut(values[first_kept], 1.0 if whole else share)


def mark_outliers(log_densities: np.ndarray, weights: np.ndarray | None, cut: Cut) -> np.ndarray:
    """Mark the rows that the log-density threshold ``cut`` trims entirely.

    Of the rows exactly at it, the last go first, up to the fraction ``1 - cut.share`` of their
    ``weights``. None means equal weights.
    """
    outliers = log_densities < cut.level
    tied = np.flatnonzero(log_densities == cut.level)[::-1]
    totals = np.cumsum(np.ones(len(tied)) if weights is None else weights[tied])
    outliers[tied] = totals <= (1 - cut.share + 1e-9) * totals[-1:]
    return outliers


def _sorted_densities(
    data: Data, kernel: Kernel, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' distinct log densities in ``(low, high]``, and the rows' weight at each.

    They are in ascending order, and under the mixture whose parameters ``kernel`` holds.
    """
    values, weights = data.sum(Rows.densities_between, kernel, low, high)
    if len(values) == 1:
        return values[0], weights[0]
    distinct, copies = np.unique(np.concatenate(values), return_inverse=True)
    return distinct, np.bincount(copies, np.concatenate(weights))
