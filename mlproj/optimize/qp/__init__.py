"""Solvers of the quadratic program that projects a gradient, and of `solve_qp`."""
