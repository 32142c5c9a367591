"""Limits on the shape of a feature's effect."""

from mlproj.constraints._base import ClassifierConstraint


class Shape(ClassifierConstraint):
    """Keep a feature's effect increasing, decreasing, convex or concave."""
