"""Maximum-likelihood classification and clustering under constraints."""

from mlproj import (
    additive,
    constraints,
    datasets,
    export,
    inspection,
    logistic,
    mixture,
    optimize,
    ordinal,
)
from mlproj._core import InfeasibleConstraintsError, NoRoomError
from mlproj._kernels import show_config
from mlproj._version import __version__
from mlproj.additive import ConstrainedAdditiveClassifier
from mlproj.logistic import ConstrainedLogisticRegression
from mlproj.mixture import (
    ConstrainedGaussianMixture,
    ConstrainedMixture,
    ConstrainedMixtureClassifier,
    MixtureImputer,
)
from mlproj.ordinal import ConstrainedOrdinalRegression

__all__ = [
    "ConstrainedAdditiveClassifier",
    "ConstrainedGaussianMixture",
    "ConstrainedLogisticRegression",
    "ConstrainedMixture",
    "ConstrainedMixtureClassifier",
    "ConstrainedOrdinalRegression",
    "InfeasibleConstraintsError",
    "MixtureImputer",
    "NoRoomError",
    "show_config",
]
