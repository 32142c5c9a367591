"""Run the engine with nearly dependent columns replaced by their residuals."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj._linear.problem._pieces import Products
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats
from mlproj.optimize import Operator, OptimizeResult, minimize

# A variable is on its bound if it is this close, relative to the terms that make it up.
_SNAP = 1e-15
# An entry takes a real part in a residual if it moves this far, in scaled variables.
_FAR = 0.1
# Beside a residual's curvature of one, this keeps the metric regular and hinders no step.
_PAIRED_CURVATURE = 1e-6


class Residuals(NamedTuple):
    """A change of variables: variable ``replaced[i]`` becomes the length along ``moves[:, i]``."""

    replaced: NDArray[np.intp]
    moves: Floats

    def matrix(self) -> sparse.csr_array:
        """Return the matrix that turns the new variables into the old."""
        size, (rows, columns) = len(self.moves), np.nonzero(self.moves)
        same = np.setdiff1d(np.arange(size), self.replaced)
        values = np.append(np.ones(len(same)), self.moves[rows, columns])
        where = np.append(same, rows), np.append(same, self.replaced[columns])
        return sparse.csr_array((values, where), (size, size))

    def without_small_parts(self, step: Floats, share: float) -> Floats:
        """Drop what is under this share of a step's largest part, in the new variables."""
        lengths = np.linalg.solve(self.moves[self.replaced], step[self.replaced])
        parts = step - self.moves @ lengths
        parts[self.replaced] = lengths
        parts[np.abs(parts) <= share * np.abs(parts).max(initial=0.0)] = 0.0
        return self.matrix() @ parts

    def solve(
        self, problem: Problem, start: Floats, tol: float, max_iter: int, **settings: Any
    ) -> OptimizeResult:
        """Do as `Problem.solve` does. The result and the iterates are in the old variables."""
        if not len(self.replaced):
            return problem.solve(start, tol, max_iter, **settings)
        return _Restated(problem, self, start).solve(tol, max_iter, **settings)


class _Restated:
    """A problem in z, where ``x = origin + matrix @ z``. Bounds that z mixes become linear rows.

    A residual's move goes through each entry's leading piece. To take the entry past a kink, a
    spare piece is *paired*: it moves against the leading one, as far, and at no cost in loss.
    """

    def __init__(self, problem: Problem, residuals: Residuals, start: Floats) -> None:
        self.problem, self.residuals, self.start = problem, residuals, start
        pieces = problem.pieces
        leading, every = pieces.leading(start)[pieces.entry], np.arange(len(start))
        reach = np.abs(residuals.moves).max(axis=1)[leading]
        self.paired = paired = np.flatnonzero((leading != every) & (reach > _FAR))
        against = -reach[paired] * pieces.sign[paired] * pieces.sign[leading[paired]]
        where = np.append(paired, leading[paired]), np.tile(paired, 2)
        pairs = sparse.csr_array((np.append(reach[paired] - 1, against), where), (len(start),) * 2)
        self.matrix = sparse.csr_array(residuals.matrix() + pairs)
        self.spare = pieces.spare(start) if pieces.is_cut else 0.0
        # From the origin, the engine would have no size to measure the objective's gap against.
        self.first = np.bincount(residuals.replaced, minlength=len(start)).astype(float)
        self.origin = start - self.matrix @ self.first
        self.lower, self.upper = problem.pieces.lower, problem.pieces.upper
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.mixed = bounded & (
            abs(self.matrix - sparse.identity(len(start))) @ np.ones(len(start)) > 0
        )

    def old(self, z: Floats) -> Floats:
        x = self.start + self.matrix @ (z - self.first)
        noise = _SNAP * (np.abs(self.start) + abs(self.matrix) @ (np.abs(z) + self.first))
        x = np.where(x <= self.lower + noise, self.lower, x)
        return np.where(x >= self.upper - noise, self.upper, x)

    def objective(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = self.problem.objective(self.old(z))
        return value, gradient @ self.matrix

    def hessian(self, summed: Callable[..., Any], products: Callable[..., Any], lend: bool) -> Any:
        """Restate a Hessian function, given also the one that returns it as products."""
        replaced, paired, matrix = self.residuals.replaced, self.paired, self.matrix

        def restated(z: Floats, *multipliers: Floats) -> Any:
            x = self.old(z)
            operator = products(x, *multipliers)
            rows = np.array([operator @ move for move in self.residuals.moves.T]) @ matrix
            diagonal = operator.diagonal().copy()
            lent = lend * self.spare * diagonal
            diagonal[replaced] = rows[:, replaced].diagonal()
            diagonal[paired], lent[paired] = 0.0, lend * _PAIRED_CURVATURE
            if self.problem.is_wide:
                return Products(
                    Operator(
                        lambda v: (operator @ (matrix @ v)) @ matrix + lent * v, diagonal + lent
                    )
                )
            whole = summed(x, *multipliers).copy()
            whole[replaced], whole[:, replaced] = rows, rows.T
            whole[paired], whole[:, paired] = 0.0, 0.0
            return whole + np.diag(lent)

        return restated

    def constraint(self, own: Any, twin: Any) -> Any:
        if isinstance(own, LinearConstraint):
            fixed = own.A @ self.origin
            return LinearConstraint(own.A @ self.matrix, own.lb - fixed, own.ub - fixed)
        return NonlinearConstraint(
            lambda z: own.fun(self.old(z)),
            own.lb,
            own.ub,
            jac=lambda z: own.jac(self.old(z)) @ self.matrix,
            hess=self.hessian(own.hess, twin.hess, lend=False) if callable(own.hess) else None,
        )

    def solve(
        self,
        tol: float,
        max_iter: int,
        method: str = "rosen",
        callback: Callable[..., None] | None = None,
    ) -> OptimizeResult:
        problem, mixed = self.problem, self.mixed
        twin = Problem(problem.losses, problem.penalty, problem.limits, is_wide=True)
        constraints = list(map(self.constraint, problem.constraints, twin.constraints))
        below, above = self.lower - self.origin, self.upper - self.origin
        constraints.append(LinearConstraint(self.matrix[mixed], below[mixed], above[mixed]))

        def watch(intermediate_result: Any) -> None:
            if callback:
                intermediate_result.x = self.old(intermediate_result.x)
                callback(intermediate_result)

        summed, products = (partial(each.hessian, lend=False) for each in (problem, twin))
        result = minimize(
            self.objective,
            self.first,
            jac=True,
            hess=self.hessian(summed, products, lend=True),
            bounds=Bounds(np.where(mixed, -np.inf, below), np.where(mixed, np.inf, above)),
            constraints=constraints,
            method=method,
            tol=tol,
            callback=watch,
            options={"maxiter": max_iter},
        )
        result.x = self.old(result.x)
        result.jac = problem.objective(result.x)[1]
        result.bound_multipliers[mixed] = result.multipliers.pop()
        return result
