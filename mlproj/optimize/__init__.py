"""The extended Rosen gradient-projection engine for smooth convex problems."""

from mlproj.optimize._minimize import minimize
from mlproj.optimize._result import OptimizeResult, Status

__all__ = ["OptimizeResult", "Status", "minimize"]
