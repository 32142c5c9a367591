"""Maximum-likelihood classification and clustering under constraints."""

from mlproj._core import InfeasibleConstraintsError, NoRoomError
from mlproj._rows import show_config
from mlproj.logistic import ConstrainedLogisticRegression
from mlproj.mixture import ConstrainedGaussianMixture

__all__ = [
    "ConstrainedGaussianMixture",
    "ConstrainedLogisticRegression",
    "InfeasibleConstraintsError",
    "NoRoomError",
    "show_config",
]
