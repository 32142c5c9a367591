"""Limits on a two-class model's decisions."""

from mlproj.constraints._base import ClassifierConstraint


class RateParity(ClassifierConstraint):
    """Limit the gap between groups in the share of rows that `predict` gives the second class."""


class ErrorRate(ClassifierConstraint):
    """Limit the share of one class that `predict` gets wrong."""
