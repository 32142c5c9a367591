"""A mixture's parameters, covariance models and columns."""
