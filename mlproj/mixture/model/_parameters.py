"""A Gaussian mixture's parameters, and the statistics that they are fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlproj._kernels import _covariance as covariance


@dataclass(frozen=True)
class Parameters:
    """A mixture. Covariances are a (k, d, d) stack, or (k, d) diagonals."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @cached_property
    def factors(self) -> np.ndarray:
        return covariance.precision_factors(self.covariances)

    @cached_property
    def log_peaks(self) -> np.ndarray:
        """Each component's weighted log density at its own mean."""
        half_log_determinants = np.log(covariance.diagonals(self.factors)).sum(axis=1)
        constant = self.means.shape[1] / 2 * np.log(2 * np.pi)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)
        return np.maximum(log_weights, np.finfo(float).min) + half_log_determinants - constant


@dataclass(frozen=True)
class Statistics:
    """Each component's share of the rows, their mean, and their covariance about that mean.

    Where linked rows share a draw of the component, ``draws`` is each one's draws per row.
    """

    shares: np.ndarray
    means: np.ndarray
    scatters: np.ndarray
    draws: np.ndarray | None = None
