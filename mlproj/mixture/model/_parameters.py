"""A Gaussian mixture's parameters, and the statistics that they are fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlproj._kernels import _covariance as covariance


@dataclass(frozen=True)
class Parameters:
    """A mixture: (k,) weights, (k, d) means, and (k, d, d) covariances or (k, d) diagonals."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @cached_property
    def factors(self) -> np.ndarray:
        """Upper triangular U with ``U @ U.T`` equal to each precision, or its diagonal."""
        return covariance.precision_factors(self.covariances)

    @cached_property
    def log_peaks(self) -> np.ndarray:
        """The log of each component's weight times its density at its own mean."""
        half_log_determinants = np.log(covariance.diagonals(self.factors)).sum(axis=1)
        constant = self.means.shape[1] / 2 * np.log(2 * np.pi)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)
        return np.maximum(log_weights, np.finfo(float).min) + half_log_determinants - constant


@dataclass(frozen=True)
class Statistics:
    """The E-step's sufficient statistics, weighted by each component's responsibilities.

    ``shares`` is each component's fraction of the rows, ``means`` their mean, and ``scatters``
    their covariance about that mean. If each must-link group counts as one observation, ``draws``
    is each component's expected number of observations, divided by the number of rows. Otherwise it
    is None.
    """

    shares: np.ndarray
    means: np.ndarray
    scatters: np.ndarray
    draws: np.ndarray | None = None
