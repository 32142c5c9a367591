"""Columns that are constant or follow from the others, and so say nothing about the clusters."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import qr, solve_triangular

from mlproj._rows.kernels import Parameters, _covariance
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.model._columns import Columns

# A column is redundant if the others leave this share of the square of its scale unexplained.
_UNEXPLAINED = 1e-8
# The variance that it keeps, as such a share. This leaves the covariances ten digits.
_OWN_VARIANCE = 1e-6
# On fewer rows than this for each column, columns can depend on each other by chance.
_ROWS_PER_COLUMN = 2


@dataclass(frozen=True)
class Redundancy:
    """Each ``redundant`` column, less its centre, is ``slopes`` times the same of all columns.

    ``log_densities`` is the mean log density of what is left of each, given its ``variances``.
    """

    redundant: np.ndarray
    slopes: np.ndarray
    centre: np.ndarray
    variances: np.ndarray
    log_densities: np.ndarray

    @classmethod
    def none(cls, n_features: int) -> Self:
        nothing = np.empty(0)
        return cls(np.arange(0), np.empty((0, n_features)), np.zeros(n_features), nothing, nothing)

    @classmethod
    def find(
        cls, data: Data, columns: Columns, preferred: np.ndarray, diagonal: bool, unit: float
    ) -> Self:
        """Find dependent columns, taking later ones first and the ``preferred`` last.

        A diagonal model cannot say that columns move together, so only constants count for it.
        """
        redundant, centre = columns.constant.copy(), columns.centre
        found, slopes = np.arange(0), np.empty((0, len(centre)))
        if not diagonal:
            order = np.argsort(~preferred, kind="stable")
            found, slopes, centre = _regress(columns, order[~redundant[order]])
        squares = np.zeros(len(centre))
        if len(found):
            residuals = np.eye(len(centre))[found] - slopes
            sums, total = data.sum(Rows.squared_combinations, residuals, centre, unit)
            squares[found] = sums / total
        redundant[found] = squares[found] <= _UNEXPLAINED * columns.scales[found] ** 2
        every = np.zeros((redundant.sum(), len(centre)))
        every[np.isin(np.flatnonzero(redundant), found)] = slopes[redundant[found]]
        variances = _OWN_VARIANCE * columns.scales[redundant] ** 2
        logs = -(np.log(2 * np.pi * variances) + squares[redundant] / variances) / 2
        return cls(np.flatnonzero(redundant), every, centre, variances, logs)

    def only(self, chosen: np.ndarray) -> Self:
        """Keep as redundant only the columns marked in ``chosen``."""
        own = chosen[self.redundant]
        fields = self.redundant, self.slopes, self.variances, self.log_densities
        redundant, slopes, variances, logs = (field[own] for field in fields)
        return type(self)(redundant, slopes, self.centre, variances, logs)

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


def _regress(columns: Columns, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns that earlier ones explain in the probe, their slopes, and the centre."""
    probe, centre = columns.probe[:, order], columns.centre.copy()
    probe = probe[~np.isnan(probe).any(axis=1)]
    if len(order) < 2 or len(probe) < _ROWS_PER_COLUMN * (len(order) + 1):
        return np.arange(0), np.empty((0, len(centre))), centre
    centre[order], scales = probe.mean(axis=0), columns.scales[order]
    scaled = (probe - centre[order]) / (scales * np.sqrt(len(probe)))
    root = qr(scaled, mode="r", check_finite=False)[0][: len(order)]
    explained = root.diagonal() ** 2 <= _UNEXPLAINED
    slopes = np.zeros((explained.sum(), len(centre)))
    if explained.any() and not explained.all():
        axes, triangle = qr(root[:, ~explained], mode="economic")
        shares = solve_triangular(triangle, axes.T @ root[:, explained]).T
        slopes[:, order[~explained]] = shares * scales[explained, None] / scales[~explained]
    ascending = np.argsort(order[explained])
    return order[explained][ascending], slopes[ascending], centre
