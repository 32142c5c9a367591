"""Logistic regression under convex constraints."""

from mlproj.logistic._estimator import ConstrainedLogisticRegression

__all__ = ["ConstrainedLogisticRegression"]
