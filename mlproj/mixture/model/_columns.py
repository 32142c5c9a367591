"""The columns' centres and scales, which make a fit independent of their units."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mlproj._kernels import _covariance, log_peak_ratios
from mlproj._tolerances import EPSILON
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows, RowTotals
from mlproj.mixture.model._repeats import find_repeats

# The ridge of reg_covar="auto", as a fraction of the square of a column's scale.
AUTO_RIDGE = 1e-12
# A variance below this many automatic ridges counts as zero, and its matrix as singular.
SINGULAR_RIDGES = 100
# Outside this range a column's variance, or its inverse, is near the end of floating point.
_MIN_VARIANCE, _MAX_VARIANCE = 1e-280, 1e280
_SAMPLE_ROWS = 4000
# A column's scale is its standard deviation, but at most this many times 1 / (its peak density).
_MAX_SCALE_OVER_SPREAD = 30
# The fewest gaps between distinct values from which a density is estimated.
_MIN_WINDOW = 4


@dataclass(frozen=True)
class Columns:
    """Summary statistics of the data. The last axis of every field runs over the columns."""

    # The mean and the standard deviation.
    centre: np.ndarray
    units: np.ndarray
    # The standard deviation, capped so that outliers or distant clusters do not inflate it.
    scales: np.ndarray
    # The log of the column's density at a typical value.
    log_densities: np.ndarray
    # Whether the column is constant, and the fraction of it that is not missing.
    constant: np.ndarray
    observed: np.ndarray
    # As in `Repeats`.
    grid_floors: np.ndarray
    heap_floors: np.ndarray
    heaps: np.ndarray
    # Some evenly spaced rows of the data.
    sample: np.ndarray

    @classmethod
    def measure(
        cls, data: Data, row_totals: RowTotals, n_components: int, names: np.ndarray
    ) -> Self:
        """Summarise the data from one pass and a sample of its rows.

        ``row_totals`` has the data's row count and weight, and ``n_components`` sets the window for
        density estimates. A column that is all missing, or whose variance is beyond floating point,
        raises a ValueError that gives its entry of ``names``.
        """
        unit_weight = row_totals.weight / row_totals.n_rows
        spaced = data.spaced(_SAMPLE_ROWS)
        rows = np.asarray(spaced.X[:], dtype=np.float64)
        ordered = np.sort(rows.T)
        # Sums about a value that occurs give a constant column a variance of exactly zero.
        middles = np.count_nonzero(ordered == ordered, axis=1) // 2
        origin = np.nan_to_num(ordered[np.arange(len(ordered)), middles])
        with np.errstate(all="ignore"):
            totals, sums, squares = data.sum(Rows.column_sums, origin, unit_weight)
            shifts = sums / totals
            variances = np.maximum(squares / totals - shifts**2, 0)
        _reject_columns(totals == 0, names, "have no observed values. Drop them.")
        looks_constant = ~(np.fmax.reduce(ordered, axis=1) > ordered[:, 0])
        constant = (variances == 0) & looks_constant
        usable = constant | ((variances > _MIN_VARIANCE) & (variances < _MAX_VARIANCE))
        _reject_columns(~usable, names, "have a variance beyond floating point. Rescale them.")

        weights = np.ones(len(rows)) if spaced.weights is None else spaced.weights
        repeats = find_repeats(rows, weights)
        # A 0/1 column can be so rarely set that the sample missed it. The sums still give its step.
        rare = ~constant & looks_constant & (sums != 0)
        steps = np.minimum((squares[rare] / sums[rare]) ** 2, squares[rare])
        repeats.grid_floors[rare] = steps / (2 * math.pi)

        # A constant column has no scale of its own.
        variances[constant] = 1.0 if constant.all() else variances[~constant].min()
        units = np.sqrt(variances)
        tightest, typical = _inverse_densities(ordered, n_components)
        scales = np.fmin(units, np.maximum(_MAX_SCALE_OVER_SPREAD * tightest, _MIN_VARIANCE**0.5))
        typical = np.where(np.isnan(typical), math.sqrt(2 * math.pi * math.e) * units, typical)
        observed = totals / row_totals.n_rows
        return cls(
            origin + shifts, units, scales, -np.log(typical), constant, observed, *repeats, rows
        )

    def select(self, kept: np.ndarray) -> Self:
        """Return the statistics of the columns at these positions."""
        return type(self)(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    @property
    def relative_rounding(self) -> float:
        """The fraction of a variance that is lost in the rounding of a covariance matrix."""
        return 16 * len(self.scales) * EPSILON

    def without_floors(self) -> Self:
        """Return a copy in which no column has a variance floor for its repeated values."""
        nothing = np.zeros_like(self.centre)
        return replace(self, grid_floors=nothing, heap_floors=nothing, heaps=self.heaps[:0])

    def with_floors_for(self, dof: float) -> Self:
        """Return a copy whose floors give a t density the peak that they now give a Gaussian.

        ``dof`` is its degrees of freedom. The peak is over all the columns that have floors.
        """
        n_floored = int(np.count_nonzero(self.grid_floors + self.heap_floors))
        if dof == np.inf or not n_floored:
            return self
        factor = np.exp(2 * log_peak_ratios(dof, n_floored)[-1] / n_floored)
        return replace(
            self, grid_floors=factor * self.grid_floors, heap_floors=factor * self.heap_floors
        )

    def with_scales_capped(self, spreads: np.ndarray) -> Self:
        """Return a copy with each column's scale capped at `_MAX_SCALE_OVER_SPREAD` * spread.

        ``spreads`` has a standard deviation for each column, or inf for no cap.
        """
        return replace(self, scales=np.minimum(self.scales, _MAX_SCALE_OVER_SPREAD * spreads))

    def ridge(self, scatters: np.ndarray) -> np.ndarray:
        """Return the (k, d) amounts that reg_covar="auto" adds to the diagonals of the scatters.

        That is a tiny fraction of each column's squared scale, or the scatter's own rounding error
        where that is larger.
        """
        rounding = self.relative_rounding * _covariance.diagonals(scatters)
        return np.maximum(AUTO_RIDGE * self.scales**2, rounding)


def _inverse_densities(ordered: np.ndarray, n_components: int) -> np.ndarray:
    """Return the least and the median of 1 / density for each column, as a (2, d) array.

    ``ordered`` is (d, n), with each column's values sorted. Densities are estimated from the widths
    of sliding windows of distinct values, each with about 1 / (4 * n_components) of them. A column
    with too few distinct values gets NaN.
    """
    is_new = np.insert(ordered[:, 1:] > ordered[:, :-1], 0, True, axis=1)
    counts, spreads = is_new.sum(axis=1), np.full((2, len(ordered)), np.nan)
    for count in np.unique(counts[counts > _MIN_WINDOW]):
        alike, window = counts == count, max(count // (4 * n_components), _MIN_WINDOW)
        distinct = ordered[alike][is_new[alike]].reshape(-1, count)
        widths = np.sort(distinct[:, window:] - distinct[:, :-window]) * (count / window)
        spreads[:, alike] = widths[:, 0], widths[:, widths.shape[1] // 2]
    return spreads


def _reject_columns(faulty: np.ndarray, names: np.ndarray, problem: str) -> None:
    """Raise "Columns [...] <problem>" as a ValueError if any column is marked as faulty."""
    if faulty.any():
        raise ValueError(f"Columns {names[faulty].tolist()} {problem}")
