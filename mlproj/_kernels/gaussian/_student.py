"""The kernel for multivariate Student t components (Peel and McLachlan, 2000).

A t variable is a Gaussian one divided by the root of a gamma variable. Given a row with p observed
cells at the squared Mahalanobis distance D, that has the mean ``u = (dof + p) / (dof + D)``. EM is
then the Gaussian's, with each row weighted by u in the mean and the scatter.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, cast

import numpy as np
from scipy.special import betaln, gammaln

from mlproj._kernels.gaussian._components import Components
from mlproj._kernels.gaussian._kernels import CompiledKernel, Kernel, Moments, Prepared
from mlproj._kernels.gaussian._missing import Completed, MissingKernel


def log_peak_ratios(dof: float, n_features: int) -> np.ndarray:
    """Return log(t density's peak / Gaussian's peak), in each of 0 to ``n_features`` dimensions."""
    halves = np.arange(1, n_features + 1) / 2
    return np.append(0.0, gammaln(halves) - betaln(dof / 2, halves) - halves * np.log(dof / 2))


class _Unnormalised(NamedTuple):
    """`Components` with log peaks of zero, so that a Gaussian kernel computes ``-D / 2``."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    factors: np.ndarray
    log_peaks: np.ndarray


class Measured(NamedTuple, Generic[Prepared]):
    """A block of rows as the Gaussian kernel prepared it, with their distances from the means."""

    rows: Prepared
    # By component and row: the squared Mahalanobis distance over the observed cells.
    distances: np.ndarray
    # The number of observed cells in each row, or in all.
    n_observed: np.ndarray | int


class StudentKernel(Generic[Prepared]):
    """Student t components with ``dof`` degrees of freedom, whose covariances are scale matrices.

    ``gaussian`` makes the Gaussian kernel that finds the distances and sums the moments.
    """

    def __init__(
        self, parameters: Components, dof: float, gaussian: Callable[[Components], Kernel[Prepared]]
    ) -> None:
        shapes = parameters.means, parameters.covariances, parameters.factors
        self.gaussian = gaussian(_Unnormalised(parameters.weights, *shapes, 0 * parameters.weights))
        self.origins, self._dof = self.gaussian.origins, dof
        k, d = parameters.means.shape
        self.values_per_row = self.gaussian.values_per_row + 2 * k
        self._log_ratios, self._log_peaks = log_peak_ratios(dof, d), parameters.log_peaks
        self.model = self.gaussian.model and self.gaussian.model._replace(
            dof=dof,
            student_peaks=self._log_peaks + self._log_ratios[d],
            student_ratios=self._log_ratios - self._log_ratios[d],
        )

    @property
    def moments_shape(self) -> tuple[int, ...]:
        """The shape in which the C extension returns the Gaussian kernel's moments."""
        return cast(CompiledKernel, self.gaussian).moments_shape

    def split(self, packed: np.ndarray) -> Moments:
        """Split the C extension's moments. Their ``counts`` are the sums of r u, not of r."""
        return cast(CompiledKernel, self.gaussian).split(packed)

    def prepare(self, X: np.ndarray) -> Measured[Prepared]:
        """Prepare an (n, d) block for the Gaussian kernel, and measure its rows' distances."""
        rows = self.gaussian.prepare(X)
        halves, n_observed = self.gaussian.log_joint(rows), X.shape[1]
        if isinstance(rows, Completed):
            halves -= rows.log_corrections
            n_observed = n_observed - rows.missing.sum(axis=0)
        return Measured(rows, np.maximum(-2 * halves, 0), n_observed)

    def log_joint(self, block: Measured[Prepared]) -> np.ndarray:
        """Return the (k, n) log(mixing weight * t density of each row's observed cells)."""
        joint = np.log1p(block.distances / self._dof) * (-(self._dof + block.n_observed) / 2)
        joint += self._log_peaks[:, None] + self._log_ratios[block.n_observed]
        if isinstance(block.rows, Completed):
            joint += block.rows.log_corrections
        return joint

    def moments(self, block: Measured[Prepared], responsibilities: np.ndarray) -> Moments:
        """Return each component's sums of r, r u z, r u z z' and r u, for (k, n) weights r."""
        scaled = responsibilities * (self._dof + block.n_observed) / (self._dof + block.distances)
        if isinstance(self.gaussian, MissingKernel):
            found = self.gaussian.moments(cast(Completed, block.rows), scaled, responsibilities)
        else:
            found = self.gaussian.moments(block.rows, scaled)
        return found._replace(counts=responsibilities.sum(axis=1), scaled_counts=found.counts)

    def conditionals(self, block: Measured[Completed]) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's mean and variance given its row's observed cells, both (k, d, n).

        An observed cell's variance is zero. A missing cell's is the Gaussian's times ``(dof + D) /
        (dof + p - 2)``, or infinite if that denominator is not positive.
        """
        means, variances = cast(MissingKernel, self.gaussian).conditionals(block.rows)
        room = np.maximum(self._dof + block.n_observed - 2, 0)
        with np.errstate(divide="ignore"):
            factors = ((self._dof + block.distances) / room)[:, None]
        return means, np.multiply(variances, factors, out=variances, where=variances > 0)

    def unpack(self, products: np.ndarray) -> np.ndarray:
        """Return second moments, from the Gaussian kernel's layout, as matrices or diagonals."""
        return self.gaussian.unpack(products)

    def is_accurate_for(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Tell whether the Gaussian kernel keeps enough digits for these parameters."""
        return self.gaussian.is_accurate_for(means, covariances)
