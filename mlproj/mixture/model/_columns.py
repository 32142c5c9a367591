"""The columns' centres and scales, which make a fit independent of their units."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mlproj._kernels import _covariance
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Census, Rows
from mlproj.mixture.model._repeats import find_repeats

# reg_covar="auto", as a share of the square of a column's scale.
AUTO_RIDGE = 1e-12
# A variance within this many automatic ridges of zero is none at all.
FLAT_RIDGES = 100
# Outside this range a column's variance, or its inverse, is near the end of floating point.
_MIN_VARIANCE, _MAX_VARIANCE = 1e-280, 1e280
_PROBE_ROWS = 4000
# A column's scale is its standard deviation, but at most this many times its tightest spread.
_MAX_SCALE_OVER_SPREAD = 30
_MIN_WINDOW = 4


@dataclass(frozen=True)
class Columns:
    """Each column's mean and standard deviation, and two measures that ignore far-off rows.

    Outliers, or the gaps between distant clusters, can make the standard deviation far larger
    than any cluster. ``scales`` follows the clusters then, and ``log_densities`` is the log
    density of a typical cell. ``probe`` is some evenly spaced rows, and ``observed`` the share of
    each column that is not missing. The floors and ``heaps`` are those of `Repeats`.
    """

    centre: np.ndarray
    units: np.ndarray
    scales: np.ndarray
    log_densities: np.ndarray
    constant: np.ndarray
    observed: np.ndarray
    grid_floors: np.ndarray
    heap_floors: np.ndarray
    heaps: np.ndarray
    probe: np.ndarray

    @classmethod
    def measure(
        cls, data: Data, census: Census, n_components: int, names: np.ndarray | None
    ) -> Self:
        unit_weight = census.weight / census.n_rows
        spaced = data.spaced(_PROBE_ROWS)
        rows = np.asarray(spaced.X, dtype=np.float64)
        probe = np.sort(rows.T)
        # Sums about a value that occurs give a constant column a variance of exactly zero.
        middles = np.count_nonzero(probe == probe, axis=1) // 2
        origin = np.nan_to_num(probe[np.arange(len(probe)), middles])
        with np.errstate(all="ignore"):
            totals, sums, squares = data.sum(Rows.column_sums, origin, unit_weight)
            shifts = sums / totals
            variances = np.maximum(squares / totals - shifts**2, 0)
        _refuse(totals == 0, names, "have no observed values. Drop them.")
        looks_constant = ~(np.fmax.reduce(probe, axis=1) > probe[:, 0])
        constant = (variances == 0) & looks_constant
        usable = constant | ((variances > _MIN_VARIANCE) & (variances < _MAX_VARIANCE))
        _refuse(~usable, names, "have a variance beyond floating point. Rescale them.")

        weights = np.ones(len(rows)) if spaced.weights is None else spaced.weights
        repeats = find_repeats(rows, weights)
        # Of a flag so rare that the probe missed it, the sums still give the step.
        rare = ~constant & looks_constant & (sums != 0)
        steps = np.minimum((squares[rare] / sums[rare]) ** 2, squares[rare])
        repeats.grid_floors[rare] = steps / (2 * math.pi)

        # A constant column has no scale of its own.
        variances[constant] = 1.0 if constant.all() else variances[~constant].min()
        units = np.sqrt(variances)
        tightest, typical = _spreads(probe, n_components)
        scales = np.fmin(units, np.maximum(_MAX_SCALE_OVER_SPREAD * tightest, _MIN_VARIANCE**0.5))
        typical = np.where(np.isnan(typical), math.sqrt(2 * math.pi * math.e) * units, typical)
        observed = totals / census.n_rows
        return cls(
            origin + shifts, units, scales, -np.log(typical), constant, observed, *repeats, rows
        )

    def select(self, kept: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    @property
    def relative_rounding(self) -> float:
        """The share of a variance that is lost in the rounding of a covariance matrix."""
        return 16 * len(self.scales) * float(np.finfo(float).eps)

    def without_floors(self) -> Self:
        nothing = np.zeros_like(self.centre)
        return replace(self, grid_floors=nothing, heap_floors=nothing, heaps=self.heaps[:0])

    def narrowed(self, spreads: np.ndarray) -> Self:
        """Lower the scales of columns in which the rows have these small spreads."""
        return replace(self, scales=np.minimum(self.scales, _MAX_SCALE_OVER_SPREAD * spreads))

    def ridge(self, scatters: np.ndarray) -> np.ndarray:
        """Return the automatic ridge, raised for a component whose rounding would outweigh it."""
        rounding = self.relative_rounding * _covariance.diagonals(scatters)
        return np.maximum(AUTO_RIDGE * self.scales**2, rounding)


def _spreads(ordered: np.ndarray, n_components: int) -> np.ndarray:
    """Return each column's least and median of one over the density, in windows of its values."""
    is_new = np.insert(ordered[:, 1:] > ordered[:, :-1], 0, True, axis=1)
    counts, spreads = is_new.sum(axis=1), np.full((2, len(ordered)), np.nan)
    for count in np.unique(counts[counts > _MIN_WINDOW]):
        alike, window = counts == count, max(count // (4 * n_components), _MIN_WINDOW)
        distinct = ordered[alike][is_new[alike]].reshape(-1, count)
        widths = np.sort(distinct[:, window:] - distinct[:, :-window]) * (count / window)
        spreads[:, alike] = widths[:, 0], widths[:, widths.shape[1] // 2]
    return spreads


def _refuse(faulty: np.ndarray, names: np.ndarray | None, problem: str) -> None:
    if faulty.any():
        columns = np.flatnonzero(faulty) if names is None else names[faulty]
        raise ValueError(f"Columns {columns.tolist()} {problem}")
