"""What the Gaussian kernels need to know of a mixture."""

from typing import Protocol

import numpy as np


class Components(Protocol):
    """The k weighted Gaussians of a mixture in d columns.

    ``covariances`` is a (k, d, d) stack or (k, d) diagonals, and ``factors`` has the same shape:
    upper triangular matrices U for which ``U @ U.T`` is the precision. ``log_peaks`` is the log of
    each component's weight times its density at its own mean.
    """

    @property
    def weights(self) -> np.ndarray: ...
    @property
    def means(self) -> np.ndarray: ...
    @property
    def covariances(self) -> np.ndarray: ...
    @property
    def factors(self) -> np.ndarray: ...
    @property
    def log_peaks(self) -> np.ndarray: ...
