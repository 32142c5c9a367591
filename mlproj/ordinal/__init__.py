"""Regression for ordered classes under convex constraints."""

from mlproj.ordinal._estimator import ConstrainedOrdinalRegression

__all__ = ["ConstrainedOrdinalRegression"]
