"""Feasible-direction methods for smooth convex problems."""

from mlproj.optimize._minimize import METHODS, minimize, rosen
from mlproj.optimize._operators import Hessian, Operator, add_hessians, as_operator
from mlproj.optimize._qp import solve_qp
from mlproj.optimize._result import OptimizeResult, Status, outcome
from mlproj.optimize._settings import MANY_VARIABLES, dense
from mlproj.optimize._wolfe import nearest_point

__all__ = ["OptimizeResult", "Status", "minimize", "nearest_point", "rosen", "solve_qp"]
