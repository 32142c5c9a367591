"""A classifier whose log-odds are a sum of one term for each column of a raw table."""

from mlproj.additive._estimator import ConstrainedAdditiveClassifier
from mlproj.additive._specification import Bins, Spline

__all__ = ["Bins", "ConstrainedAdditiveClassifier", "Spline"]
