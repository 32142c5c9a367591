"""Gaussian log densities and moments for blocks of rows."""
