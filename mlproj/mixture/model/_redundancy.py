"""Columns that are constant or follow from the others, and so say nothing about the clusters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import qr, solve_triangular

from mlproj._kernels import _covariance
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.model._columns import FLAT_RIDGES, Columns
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._resolution import resolutions

# A column nearly depends on others if they leave this share of its squared scale unexplained.
_UNEXPLAINED = 1e-8
# It is redundant if what they leave is within this multiple of the variance that rounding gives.
_ROUNDINGS = 4.0
# A cluster can be this many times tighter, in variance, than all the rows.
_TIGHTER = 10.0
# The variance that it keeps, as such a share. This leaves the covariances ten digits.
_OWN_VARIANCE = 1e-6
# On fewer rows than this for each column, columns can depend on each other by chance.
_ROWS_PER_COLUMN = 2


@dataclass(frozen=True)
class Redundancy:
    """Each ``redundant`` column, less its centre, is ``slopes`` times the same of all columns.

    ``log_densities`` is the mean log density of what is left of each, given its ``variances``.

    Other columns may nearly depend on each other and still differ by something real, as an end time
    does from a start time. ``spreads`` is the deviation of that difference in each one's units, or
    infinity. ``blurred`` marks those whose difference a covariance matrix can hardly hold.
    """

    redundant: np.ndarray
    slopes: np.ndarray
    centre: np.ndarray
    variances: np.ndarray
    log_densities: np.ndarray
    spreads: np.ndarray
    blurred: np.ndarray

    @classmethod
    def none(cls, n_features: int) -> Self:
        nothing, zeros = np.empty(0), np.zeros(n_features)
        slopes = np.empty((0, n_features))
        return cls(np.arange(0), slopes, zeros, nothing, nothing, zeros + np.inf, zeros > 0)

    @classmethod
    def find(
        cls, data: Data, columns: Columns, preferred: np.ndarray, diagonal: bool, unit: float
    ) -> Self:
        """Find dependent columns, taking later ones first and the ``preferred`` last.

        A diagonal model cannot say that columns move together, so only constants count for it.
        """
        redundant, centre = columns.constant.copy(), columns.centre
        order = np.argsort(~preferred, kind="stable")
        fits, centre = _regress(columns, order[:0] if diagonal else order[~redundant[order]])
        slopes, squares = np.zeros((len(fits), len(centre))), np.zeros(len(centre))
        spreads, blurred = np.full(len(centre), np.inf), np.zeros(len(centre), dtype=bool)
        found = np.array([fit.column for fit in fits], dtype=np.intp)
        if fits:
            residuals = np.array([fit.residual for fit in fits])
            sums, total = data.sum(Rows.squared_combinations, residuals, centre, unit)
            squares[found], slopes = sums / total, -residuals
            slopes[np.arange(len(fits)), found] = 0.0
        for fit in fits:
            square, sizes = squares[fit.column], np.abs(fit.residual) * columns.units
            redundant[fit.column] = fit.is_set_aside and square <= max(fit.rounding, fit.flat)
            if square > fit.rounding:
                involved = sizes**2 > square
                blurred |= involved & (square < _TIGHTER * fit.flat)
                if not redundant[fit.column]:
                    own = np.sqrt(square) / np.abs(fit.residual[involved])
                    spreads[involved] = np.minimum(spreads[involved], own)
        every = np.zeros((redundant.sum(), len(centre)))
        every[np.isin(np.flatnonzero(redundant), found)] = slopes[redundant[found]]
        variances = _OWN_VARIANCE * columns.scales[redundant] ** 2
        logs = -(np.log(2 * np.pi * variances) + squares[redundant] / variances) / 2
        return cls(np.flatnonzero(redundant), every, centre, variances, logs, spreads, blurred)

    def only(self, chosen: np.ndarray) -> Self:
        """Keep as redundant only the columns marked in ``chosen``."""
        own = chosen[self.redundant]
        names = "redundant", "slopes", "variances", "log_densities"
        return replace(self, **{name: getattr(self, name)[own] for name in names})

    @property
    def kept(self) -> np.ndarray:
        return np.delete(np.arange(len(self.centre)), self.redundant)

    def marginal(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Leave the redundant columns out of some fields of `Parameters`."""
        kept, fields = self.kept, dict(fields)
        if "means" in fields:
            fields["means"] = fields["means"][:, kept]
        if "covariances" in fields:
            fields["covariances"] = _covariance.select(fields["covariances"], kept)
        return fields

    def extend(self, parameters: Parameters) -> Parameters:
        """Add the redundant columns to a mixture of the others."""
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
        _covariance.diagonals(covariances)[:, redundant] += self.variances
        return replace(parameters, means=means, covariances=covariances)


class _Dependence(NamedTuple):
    """A column less its regression on others, as the coefficients of all columns.

    ``rounding`` is the most variance that the columns' rounding can give this residual, and
    ``flat`` the least that a covariance matrix can tell from zero.
    """

    column: int
    residual: np.ndarray
    rounding: float
    flat: float
    is_set_aside: bool


def _regress(columns: Columns, order: np.ndarray) -> tuple[list[_Dependence], np.ndarray]:
    """Return the columns that others nearly explain in the probe, ascending, and the centre."""
    probe, centre = columns.probe[:, order], columns.centre.copy()
    probe = probe[~np.isnan(probe).any(axis=1)]
    if len(order) < 2 or len(probe) < _ROWS_PER_COLUMN * (len(order) + 1):
        return [], centre
    centre[order], scales = probe.mean(axis=0), columns.scales[order]
    scaled = (probe - centre[order]) / (scales * np.sqrt(len(probe)))
    root = qr(scaled, mode="r", check_finite=False)[0][: len(order)]
    if np.all(root.diagonal() ** 2 > _UNEXPLAINED):
        return [], centre
    # Gram-Schmidt keeps each column that those kept before it do not nearly explain.
    kept, left = np.zeros(len(order), dtype=bool), root.copy()
    for place in range(len(order)):
        if (square := left[:, place] @ left[:, place]) > _UNEXPLAINED:
            kept[place] = True
            left -= np.outer(left[:, place], left[:, place] @ left / square)
    if not kept.any():
        return [], centre
    fits, steps, factors = [], resolutions(probe), qr(root[:, kept], mode="economic")
    for place in np.flatnonzero(~kept).tolist():
        weights = np.zeros(len(order))
        weights[kept] = -solve_triangular(factors[1], factors[0].T @ root[:, place])
        weights[place] = 1.0
        square = float(np.sum((root @ weights) ** 2)) * scales[place] ** 2
        weights *= scales[place] / scales
        rounding = min(_ROUNDINGS * weights**2 @ steps**2 / 12, _UNEXPLAINED * scales[place] ** 2)
        flat = FLAT_RIDGES * columns.relative_rounding * weights**2 @ columns.units[order] ** 2
        residual, is_set_aside = (
            np.bincount(order, weights, len(centre)),
            square <= max(rounding, flat),
        )
        fits.append(_Dependence(int(order[place]), residual, rounding, flat, is_set_aside))
        if not is_set_aside:
            kept[place] = True
            factors = qr(root[:, kept], mode="economic")
    return sorted(fits, key=lambda fit: fit.column), centre
