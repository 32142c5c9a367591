"""Examine a result for optimality, separation and dependent columns."""
