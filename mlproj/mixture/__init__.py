"""Mixtures fitted under constraints."""

from mlproj.mixture._classifier import ConstrainedMixtureClassifier
from mlproj.mixture._estimator import ConstrainedGaussianMixture
from mlproj.mixture._imputer import MixtureImputer
from mlproj.mixture._selection import select_mixture
from mlproj.mixture._tabular import ConstrainedMixture

__all__ = [
    "ConstrainedGaussianMixture",
    "ConstrainedMixture",
    "ConstrainedMixtureClassifier",
    "MixtureImputer",
    "select_mixture",
]
