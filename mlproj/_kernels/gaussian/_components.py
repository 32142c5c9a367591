"""What the Gaussian kernels need to know of a mixture."""

from typing import Protocol

import numpy as np


class Components(Protocol):
    """The k weighted Gaussians of a mixture in d columns."""

    @property
    def weights(self) -> np.ndarray:
        """The (k,) mixing weights."""

    @property
    def means(self) -> np.ndarray:
        """The (k, d) means."""

    @property
    def covariances(self) -> np.ndarray:
        """The (k, d, d) covariances, or their (k, d) diagonals."""

    @property
    def factors(self) -> np.ndarray:
        """Upper triangular U with ``U @ U.T`` equal to each precision, or its diagonal."""

    @property
    def log_peaks(self) -> np.ndarray:
        """The log of each component's weight times its density at its own mean."""
