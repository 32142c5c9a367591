"""Gaussian mixtures fitted under constraints."""

from mlproj.mixture._classifier import ConstrainedMixtureClassifier
from mlproj.mixture._estimator import ConstrainedGaussianMixture
from mlproj.mixture._selection import select_mixture

__all__ = ["ConstrainedGaussianMixture", "ConstrainedMixtureClassifier", "select_mixture"]
