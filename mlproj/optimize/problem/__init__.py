"""The problem as the user states it, and the one form that the solvers take."""
