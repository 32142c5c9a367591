"""Gaussian mixtures fitted under constraints."""

from mlproj.mixture._estimator import ConstrainedGaussianMixture

__all__ = ["ConstrainedGaussianMixture"]
