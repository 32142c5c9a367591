"""Columns that are constant or linear in the others, and so say nothing about the clusters."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import qr, solve_triangular

from mlproj._kernels import _covariance
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.model._columns import SINGULAR_RIDGES, Columns
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._resolution import resolutions

# A column nearly depends on others if they leave this fraction of its squared scale unexplained.
_MAX_UNEXPLAINED = 1e-8
# It is redundant if the residual variance is within this multiple of what rounded data would give.
_ROUNDING_VARIANCE_FACTOR = 4.0
# A cluster's variance may be this many times smaller than that of all rows.
_CLUSTER_VARIANCE_RATIO = 10.0
# The variance that a redundant column gets given the others, as a fraction of its squared scale.
# This leaves the covariances ten digits.
_RESIDUAL_VARIANCE = 1e-6
# On fewer rows than this for each column, columns can depend on each other by chance.
_MIN_ROWS_PER_COLUMN = 2


@dataclass(frozen=True)
class Redundancy:
    """The redundant columns of the data, and their regression on the other columns."""

    # For a row x, x[redundant] - centre[redundant] = slopes @ (x - centre), up to rounding.
    redundant: np.ndarray
    slopes: np.ndarray
    centre: np.ndarray
    # The variance that is assigned to each of those residuals, and its mean log density under it.
    variances: np.ndarray
    log_densities: np.ndarray
    # Columns can be nearly collinear and still differ by something real, as an end time does from
    # a start time. This is that difference's standard deviation in each column's units, or inf.
    residual_deviations: np.ndarray
    # Marks the columns whose difference is real, but too small for a covariance matrix to resolve.
    blurred: np.ndarray

    @classmethod
    def none(cls, n_features: int) -> Self:
        """Return the result for data in which no column is redundant."""
        nothing, zeros = np.empty(0), np.zeros(n_features)
        slopes = np.empty((0, n_features))
        return cls(np.arange(0), slopes, zeros, nothing, nothing, zeros + np.inf, zeros > 0)

    @classmethod
    def find(
        cls, data: Data, columns: Columns, preferred: np.ndarray, diagonal: bool, unit_weight: float
    ) -> Self:
        """Find constant and collinear columns in a sample, and confirm them on all rows.

        The sample is that of ``columns``, the statistics of ``data``. Of a collinear set, the last
        column is the redundant one, but those marked ``preferred`` are kept if possible. For a
        ``diagonal`` model only constant columns count, as it has no correlations. Row weights are
        divided by ``unit_weight``.
        """
        redundant = columns.constant.copy()
        order = np.argsort(~preferred, kind="stable")
        fits, centre = _find_dependences(
            columns, order[:0] if diagonal else order[~redundant[order]]
        )
        slopes, squares = np.zeros((len(fits), len(centre))), np.zeros(len(centre))
        residual_deviations = np.full(len(centre), np.inf)
        blurred = np.zeros(len(centre), dtype=bool)
        found = np.array([fit.column for fit in fits], dtype=np.intp)
        if fits:
            residuals = np.array([fit.residual for fit in fits])
            sums, total = data.sum(Rows.squared_combinations, residuals, centre, unit_weight)
            squares[found], slopes = sums / total, -residuals
            slopes[np.arange(len(fits)), found] = 0.0
        for fit in fits:
            square, sizes = squares[fit.column], np.abs(fit.residual) * columns.units
            redundant[fit.column] = fit.is_exact and square <= max(fit.rounding, fit.resolvable)
            if square > fit.rounding:
                involved = sizes**2 > square
                blurred |= involved & (square < _CLUSTER_VARIANCE_RATIO * fit.resolvable)
                if not redundant[fit.column]:
                    own = np.sqrt(square) / np.abs(fit.residual[involved])
                    residual_deviations[involved] = np.minimum(residual_deviations[involved], own)
        every = np.zeros((redundant.sum(), len(centre)))
        every[np.isin(np.flatnonzero(redundant), found)] = slopes[redundant[found]]
        variances = _RESIDUAL_VARIANCE * columns.scales[redundant] ** 2
        logs = -(np.log(2 * np.pi * variances) + squares[redundant] / variances) / 2
        return cls(
            np.flatnonzero(redundant), every, centre, variances, logs, residual_deviations, blurred
        )

    def only(self, chosen: np.ndarray) -> Self:
        """Return a copy in which only the columns marked in ``chosen`` remain redundant."""
        own = chosen[self.redundant]
        names = "redundant", "slopes", "variances", "log_densities"
        return replace(self, **{name: getattr(self, name)[own] for name in names})

    @property
    def kept(self) -> np.ndarray:
        """The positions of the columns that are not redundant."""
        return np.delete(np.arange(len(self.centre)), self.redundant)

    @property
    def floors(self) -> np.ndarray:
        """A variance floor for each column: its assigned residual variance if redundant, or 0."""
        floors = np.zeros(len(self.centre))
        floors[self.redundant] = self.variances
        return floors

    def mean_log_density(self, observed: np.ndarray, missing_log_densities: np.ndarray) -> float:
        """Return what the redundant columns add to the mean log-likelihood of the others.

        For every column, the arguments give the fraction of cells that are observed, and the log
        density that a missing cell counts for.
        """
        present, missing = observed[self.redundant], missing_log_densities[self.redundant]
        return float(present @ self.log_densities + (1 - present) @ missing)

    def marginal(self, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return a dict of any of "weights", "means" and "covariances" less redundant columns."""
        kept, fields = self.kept, dict(fields)
        if "means" in fields:
            fields["means"] = fields["means"][:, kept]
        if "covariances" in fields:
            fields["covariances"] = _covariance.select(fields["covariances"], kept)
        return fields

    def extend(self, parameters: Parameters) -> Parameters:
        """Return the mixture of all columns that a mixture of the kept columns implies."""
        if not len(self.redundant):
            return parameters
        kept, redundant, (k, _) = self.kept, self.redundant, parameters.means.shape
        means = np.empty((k, len(self.centre)))
        means[:, kept] = parameters.means
        offsets = parameters.means - self.centre[kept]
        means[:, redundant] = self.centre[redundant] + offsets @ self.slopes[:, kept].T
        if _covariance.is_diagonal(parameters.covariances):
            covariances = np.zeros_like(means)
            covariances[:, kept] = parameters.covariances
        else:
            mapping = np.eye(len(self.centre))[:, kept]
            mapping[redundant] = self.slopes[:, kept]
            covariances = mapping @ parameters.covariances @ mapping.T
            covariances = (covariances + covariances.transpose(0, 2, 1)) / 2
        own = np.zeros(len(self.centre))
        own[redundant] = self.variances
        covariances = _covariance.add_to_diagonals(covariances, own)
        return replace(parameters, means=means, covariances=covariances)


class _Dependence(NamedTuple):
    """One column's regression on others. For a centred row x, the residual is ``residual @ x``.

    ``rounding`` is the most variance that rounded data could give the residual, and ``resolvable``
    the least that a covariance matrix can tell from zero. ``is_exact`` says that its variance in
    the sample is within one of those.
    """

    column: int
    residual: np.ndarray
    rounding: float
    resolvable: float
    is_exact: bool


def _find_dependences(columns: Columns, order: np.ndarray) -> tuple[list[_Dependence], np.ndarray]:
    """Regress each column listed in ``order`` on the independent others, to find collinear ones.

    Earlier columns are preferred as regressors, and the complete rows of ``columns.sample`` are
    used. Returns the regressions that leave almost nothing unexplained, sorted by column, and the
    (d,) centre about which they hold. With too few rows there are none.
    """
    sample, centre = columns.sample[:, order], columns.centre.copy()
    sample = sample[~np.isnan(sample).any(axis=1)]
    if len(order) < 2 or len(sample) < _MIN_ROWS_PER_COLUMN * (len(order) + 1):
        return [], centre
    centre[order], scales = sample.mean(axis=0), columns.scales[order]
    scaled = (sample - centre[order]) / (scales * np.sqrt(len(sample)))
    root = qr(scaled, mode="r", check_finite=False)[0][: len(order)]
    if np.all(root.diagonal() ** 2 > _MAX_UNEXPLAINED):
        return [], centre
    # Gram-Schmidt keeps each column that those kept before it do not nearly explain.
    kept, left = np.zeros(len(order), dtype=bool), root.copy()
    for place in range(len(order)):
        if (square := left[:, place] @ left[:, place]) > _MAX_UNEXPLAINED:
            kept[place] = True
            left -= np.outer(left[:, place], left[:, place] @ left / square)
    if not kept.any():
        return [], centre
    fits, steps, factors = [], resolutions(sample), qr(root[:, kept], mode="economic")
    for place in np.flatnonzero(~kept).tolist():
        weights = np.zeros(len(order))
        weights[kept] = -solve_triangular(factors[1], factors[0].T @ root[:, place])
        weights[place] = 1.0
        square = float(np.sum((root @ weights) ** 2)) * scales[place] ** 2
        weights *= scales[place] / scales
        rounding = min(
            _ROUNDING_VARIANCE_FACTOR * weights**2 @ steps**2 / 12,
            _MAX_UNEXPLAINED * scales[place] ** 2,
        )
        resolvable = (
            SINGULAR_RIDGES * columns.relative_rounding * weights**2 @ columns.units[order] ** 2
        )
        residual = np.bincount(order, weights, len(centre))
        is_exact = square <= max(rounding, resolvable)
        fits.append(_Dependence(int(order[place]), residual, rounding, resolvable, is_exact))
        if not is_exact:
            kept[place] = True
            factors = qr(root[:, kept], mode="economic")
    return sorted(fits, key=lambda fit: fit.column), centre
