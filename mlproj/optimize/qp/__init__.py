"""Solvers of convex quadratic programs, for the engine's projections and for `solve_qp`.

`_projection` states the problem and the terms that they share, and `_projector` chooses among them.
"""
