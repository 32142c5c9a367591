"""A mixture's parameters, and the statistics that they are fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mlproj._kernels import Components, DiscreteParts, Kernel, ProductKernel, StudentKernel
from mlproj._kernels import _covariance as covariance
from mlproj.mixture.model._parts import DiscretePart


@dataclass(frozen=True)
class Parameters:
    """A mixture: (k,) weights, (k, d) means, and (k, d, d) covariances or (k, d) diagonals.

    The d continuous columns follow Student's t with ``dof`` degrees of freedom, which is Gaussian
    if that is infinite. In a matrix of rows, the columns of the discrete ``parts`` come after them.
    """

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    dof: float = np.inf
    parts: tuple[DiscretePart, ...] = ()

    @property
    def indicators(self) -> np.ndarray:
        """All discrete parts' rates and probabilities side by side, as a (k, m) array."""
        return np.hstack([self.means[:, :0], *(part.values for part in self.parts)])

    def kernel(self, gaussian: Callable[[Components], Kernel]) -> Kernel:
        """Return the E-step's routines for this mixture, built on the kernel ``gaussian`` makes."""
        is_student = self.dof < np.inf and self.means.size
        kernel = StudentKernel(self, self.dof, gaussian) if is_student else gaussian(self)
        if not self.parts:
            return kernel
        discrete = DiscreteParts([part.kernel() for part in self.parts], len(self.weights))
        return ProductKernel(kernel, discrete)

    def marginal(self, columns: np.ndarray) -> Self:
        """Return the mixture with only the continuous columns at these positions, and its parts."""
        covariances = covariance.select(self.covariances, columns)
        return replace(self, means=self.means[:, columns], covariances=covariances)

    def take(self, components: slice) -> Self:
        """Return only these components, with their weights as they are."""
        arrays = (x[components] for x in (self.weights, self.means, self.covariances))
        parts = tuple(part.with_values(part.values[components]) for part in self.parts)
        return type(self)(next(arrays), next(arrays), next(arrays), self.dof, parts)

    @cached_property
    def factors(self) -> np.ndarray:
        """Upper triangular U with ``U @ U.T`` equal to each precision, or its diagonal."""
        return covariance.precision_factors(self.covariances)

    @cached_property
    def log_peaks(self) -> np.ndarray:
        """The log of each component's weight times its Gaussian density at its own mean."""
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
    is None. Sums below are divided by the number of rows too.
    """

    shares: np.ndarray
    means: np.ndarray
    scatters: np.ndarray
    draws: np.ndarray | None = None
    # Under Student's t, each row has a factor u in the mean and the scatter. These are its sums.
    scaled_shares: np.ndarray | None = None
    # With discrete parts, the (2, k, m) sums and exposures of their indicators.
    discrete: np.ndarray | None = None
    # With shrinkage, the covariance of the imagined rows, as a stack of one.
    target: np.ndarray | None = None
