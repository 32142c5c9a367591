"""Feasible-direction methods for smooth convex problems."""

from mlproj.optimize._minimize import METHODS, minimize, rosen
from mlproj.optimize._result import OptimizeResult, Status, outcome
from mlproj.optimize._settings import MANY_VARIABLES, dense
from mlproj.optimize.descent._termination import Action, Evidence, KKTEstimate, OutsideTest, decide
from mlproj.optimize.methods._wolfe import nearest_point
from mlproj.optimize.problem._operators import Hessian, Operator, add_hessians, as_operator
from mlproj.optimize.qp._solve_qp import solve_qp

__all__ = ["OptimizeResult", "Status", "minimize", "nearest_point", "rosen", "solve_qp"]
