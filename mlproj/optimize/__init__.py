"""Feasible-direction methods for smooth convex problems."""

from mlproj.optimize._minimize import minimize, rosen
from mlproj.optimize._qp import solve_qp
from mlproj.optimize._result import OptimizeResult, Status
from mlproj.optimize._wolfe import nearest_point

__all__ = ["OptimizeResult", "Status", "minimize", "nearest_point", "rosen", "solve_qp"]
