"""Conversion of the user's problem to the canonical form that the solvers take."""
