"""Run the engine with nearly dependent columns replaced by their residuals.

A column's residual is what is left after regressing it on the others. In those variables the
Hessian is well conditioned.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj._linear.problem._problem import Problem
from mlproj._linear.problem._splitting import Products
from mlproj._linear.problem._whitening import Constraint, DenseProblem, minimize_whitened
from mlproj._rows import Floats
from mlproj._tolerances import ROUNDING
from mlproj.optimize import Operator, OptimizeResult, minimize

# A parameter takes a real part in a residual if it moves this far, in scaled variables.
_NOTABLE_MOVE = 0.1
# Beside a residual's curvature of one, this keeps the metric nonsingular and hinders no step.
_PAIRED_CURVATURE = 1e-6


class ResidualBasis(NamedTuple):
    """A change of variables: variable ``replaced[i]`` becomes the length along ``moves[:, i]``."""

    replaced: NDArray[np.intp]
    moves: Floats

    def matrix(self) -> sparse.csr_array:
        """Return M in ``old = M @ new``: the identity, with ``moves`` as columns ``replaced``."""
        size, (rows, columns) = len(self.moves), np.nonzero(self.moves)
        same = np.setdiff1d(np.arange(size), self.replaced)
        values = np.append(np.ones(len(same)), self.moves[rows, columns])
        where = np.append(same, rows), np.append(same, self.replaced[columns])
        return sparse.csr_array((values, where), (size, size))

    def without_small_parts(self, step: Floats, share: float) -> Floats:
        """Return ``step`` with its components under ``share`` times the largest one set to zero.

        The components are taken in this basis. The step and the result are in the engine's
        variables.
        """
        lengths = np.linalg.solve(self.moves[self.replaced], step[self.replaced])
        parts = step - self.moves @ lengths
        parts[self.replaced] = lengths
        parts[np.abs(parts) <= share * np.abs(parts).max(initial=0.0)] = 0.0
        return self.matrix() @ parts

    def solve(
        self,
        problem: Problem,
        start: Floats,
        tol: float,
        max_iter: int,
        method: str = "rosen",
        callback: Callable[[OptimizeResult], None] | None = None,
    ) -> OptimizeResult:
        """Minimise ``problem`` from ``start`` by running the engine in this well-conditioned basis.

        The start, the result and the iterates that ``callback`` sees are in the original variables.
        """
        if not len(self.replaced):
            return problem.solve(start, tol, max_iter, method=method, callback=callback)
        return _ProblemInBasis(problem, self, start).solve(tol, max_iter, method, callback)


class _ProblemInBasis:
    """A problem in the variables z, where ``x = origin + matrix @ z``.

    A bound on an x that depends on several z is ``mixed``, and becomes a linear constraint.

    An L1 term splits a parameter into several variables, its pieces. A residual's move goes through
    each parameter's leading piece. So that the parameter can pass a kink, each of its other pieces
    is ``paired``: it moves against the leading one, as far, and at no cost in loss.
    """

    def __init__(self, problem: Problem, basis: ResidualBasis, start: Floats) -> None:
        self.problem, self.basis, self.start = problem, basis, start
        splitting = problem.splitting
        leading, every = splitting.leading(start)[splitting.entry], np.arange(len(start))
        reach = np.abs(basis.moves).max(axis=1)[leading]
        self.paired = paired = np.flatnonzero((leading != every) & (reach > _NOTABLE_MOVE))
        against = -reach[paired] * splitting.sign[paired] * splitting.sign[leading[paired]]
        where = np.append(paired, leading[paired]), np.tile(paired, 2)
        pairs = sparse.csr_array((np.append(reach[paired] - 1, against), where), (len(start),) * 2)
        self.matrix = sparse.csr_array(basis.matrix() + pairs)
        self.regularisation = splitting.regularisation(start) if splitting.is_cut else 0.0
        # The new variables start at one. At zero, the engine would have no size to which the
        # objective's gap could be relative.
        self.z_start = np.bincount(basis.replaced, minlength=len(start)).astype(float)
        self.origin = start - self.matrix @ self.z_start
        self.lower, self.upper = problem.splitting.lower, problem.splitting.upper
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.mixed = bounded & (
            abs(self.matrix - sparse.identity(len(start))) @ np.ones(len(start)) > 0
        )

    def original(self, z: Floats) -> Floats:
        """Convert the well-conditioned variables ``z`` back to the problem's own.

        One that is within rounding of a bound is put exactly on it.
        """
        x = self.start + self.matrix @ (z - self.z_start)
        noise = ROUNDING * (np.abs(self.start) + abs(self.matrix) @ (np.abs(z) + self.z_start))
        x = np.where(x <= self.lower + noise, self.lower, x)
        return np.where(x >= self.upper - noise, self.upper, x)

    def objective(self, z: Floats) -> tuple[float, Floats]:
        """Return the penalised loss and its gradient in the well-conditioned variables z."""
        value, gradient = self.problem.objective(self.original(z))
        return value, gradient @ self.matrix

    def hessian(
        self, summed: Callable[..., Floats], products: Callable[..., Products], regularise: bool
    ) -> Callable[..., Floats | Products]:
        """Return a function of ``(z, *multipliers)``: a Hessian in the well-conditioned variables.

        ``summed`` and ``products`` give that Hessian in the original variables, as a matrix and as
        an operator, which stays accurate where columns nearly cancel. ``regularise`` adds a small
        diagonal for the pieces into which L1 terms split a coefficient.
        """
        replaced, paired, matrix = self.basis.replaced, self.paired, self.matrix

        def restated(z: Floats, *multipliers: Floats) -> Floats | Products:
            """Return the Hessian in z, as an operator if the problem ``is_wide``."""
            x = self.original(z)
            operator = products(x, *multipliers)
            block = np.array([operator @ move for move in self.basis.moves.T]) @ matrix
            diagonal = operator.diagonal().copy()
            added = regularise * self.regularisation * diagonal
            diagonal[replaced] = block[:, replaced].diagonal()
            diagonal[paired], added[paired] = 0.0, regularise * _PAIRED_CURVATURE
            if self.problem.is_wide:
                return Products(
                    Operator(
                        lambda v: (operator @ (matrix @ v)) @ matrix + added * v, diagonal + added
                    )
                )
            whole = summed(x, *multipliers).copy()
            whole[replaced], whole[:, replaced] = block, block.T
            whole[paired], whole[:, paired] = 0.0, 0.0
            return whole + np.diag(added)

        return restated

    def constraint(self, given: Constraint, wide: Constraint) -> Constraint:
        """Restate the constraint ``given`` in the well-conditioned variables z.

        ``wide`` is the same constraint with its Hessian as an operator.
        """
        if isinstance(given, LinearConstraint):
            fixed = given.A @ self.origin
            return LinearConstraint(given.A @ self.matrix, given.lb - fixed, given.ub - fixed)
        has_hessian = callable(given.hess)
        return NonlinearConstraint(
            lambda z: given.fun(self.original(z)),
            given.lb,
            given.ub,
            jac=lambda z: given.jac(self.original(z)) @ self.matrix,
            hess=self.hessian(given.hess, wide.hess, regularise=False) if has_hessian else None,
        )

    def solve(
        self,
        tol: float,
        max_iter: int,
        method: str,
        callback: Callable[[OptimizeResult], None] | None,
    ) -> OptimizeResult:
        """Run the engine in the well-conditioned variables, and return its result.

        The result, its multipliers and the iterates that ``callback`` sees are in the original
        ones.
        """
        problem, mixed = self.problem, self.mixed
        wide = Problem(problem.losses, problem.penalty, problem.limits, is_wide=True)
        constraints = list(map(self.constraint, problem.constraints, wide.constraints))
        below, above = self.lower - self.origin, self.upper - self.origin
        constraints.append(LinearConstraint(self.matrix[mixed], below[mixed], above[mixed]))

        def watch(intermediate_result: OptimizeResult) -> None:
            """Pass the iterate to ``callback``, if there is one, in the original variables."""
            if callback:
                intermediate_result.x = self.original(intermediate_result.x)
                callback(intermediate_result)

        summed, products = (partial(each.hessian, regularise=False) for each in (problem, wide))
        hessian = self.hessian(summed, products, regularise=True)
        bounds = Bounds(np.where(mixed, -np.inf, below), np.where(mixed, np.inf, above))
        if problem.is_whitened_for(method):
            stated = DenseProblem(self.objective, hessian, bounds, constraints)
            result = minimize_whitened(stated, self.z_start, method, tol, max_iter, watch)
        else:
            result = minimize(
                self.objective,
                self.z_start,
                jac=True,
                hess=hessian,
                bounds=bounds,
                constraints=constraints,
                method=method,
                tol=tol,
                callback=watch,
                options={"maxiter": max_iter},
            )
        result.x = self.original(result.x)
        result.jac = problem.objective(result.x)[1]
        result.bound_multipliers[mixed] = result.multipliers.pop()
        return result
