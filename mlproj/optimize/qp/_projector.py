"""Choose a solver for the quadratic program in `_projection`, by its size and structure."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dtrtrs

from mlproj.optimize._result import Status
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._operators import (
    DenseOrSparse,
    Matrix,
    Operator,
    as_operator,
    diagonal_matrix,
)
from mlproj.optimize.problem._polyhedron import Polyhedron
from mlproj.optimize.qp._block_pivoting import BlockPivoting, pivot_on_bounds
from mlproj.optimize.qp._conjugate import minimize_quadratic
from mlproj.optimize.qp._dual import DualActiveSet
from mlproj.optimize.qp._feasible_point import find_feasible_point
from mlproj.optimize.qp._matrix_free import FORCING, ProjectedCG
from mlproj.optimize.qp._projection import NoProjection, Projection

# From this many variables, block pivoting costs less than adding constraints one by one.
MIN_PIVOTING_SIZE = 80
# A sparse factorisation of more operations than this takes longer than conjugate gradients do.
MAX_FACTOR_COST = 2e10
# Active-set conjugate gradients find the face quickly with this few linear constraints and any
# number of bounds, or with this few of both together.
_FEW_LINEAR_CONSTRAINTS, _FEW_CONSTRAINTS = 3, 20


class Projector:
    """Solves the projection for a fixed H, g and A, and limits that may change between calls."""

    def __init__(
        self,
        metric: Matrix | Operator,
        gradient: Array,
        matrix: DenseOrSparse,
        noise: Array,
        last: Projection | None = None,
    ):
        """Set up the QP with objective ``gradient @ d + d @ metric @ d / 2``.

        The constraints are limits on ``(d, matrix @ d)``, and `noise` is their rounding error.
        `last`, unless None, is an earlier solution with as many constraints, whose active set is
        tried first.
        """
        self.metric, self.gradient, self.matrix, self.noise = metric, gradient, matrix, noise
        self.factor = metric.factor if isinstance(metric, Matrix) else None
        self.product, self.diagonal = self.operator = as_operator(metric)
        self.last, self._step = last, np.zeros(len(gradient))

    def length(self, step: Array) -> float:
        """Return ``sqrt(step @ H @ step)``, the norm of `step` in the QP's Hessian H."""
        return float(np.sqrt(max(float(step @ self.product(step)), 0.0)))

    def dual_norms(self, normals: Array) -> Array:
        """Return ``sqrt(a @ inv(H) @ a)`` for each row a of `normals`, with H the QP's Hessian.

        If H has no Cholesky factor, its diagonal stands in for it.
        """
        if self.factor is None:
            return np.sqrt(normals**2 @ (1 / self.diagonal))
        return np.linalg.norm(dtrtrs(self.factor, normals.T, lower=1)[0], axis=0)

    def stationarity(self, residual: Array, step: Array) -> float:
        """Return ``residual @ inv(H) @ residual``, for the Lagrangian's gradient `residual`.

        H is the QP's Hessian. Without a Cholesky factor it is an estimate. The QP's solution `step`
        has ``H @ step`` close to ``-residual``, which gives the main part, and H's diagonal weighs
        the remainder.
        """
        if self.factor is not None:
            whitened = dtrtrs(self.factor, residual, lower=1)[0]
            return float(whitened @ whitened)
        h_step = self.product(step)
        return float(abs(step @ h_step) + np.sum((residual + h_step) ** 2 / self.diagonal))

    def project(self, lower: Array, upper: Array) -> Projection:
        """Solve the quadratic program with ``lower <= (d, A @ d) <= upper``, or raise NoProjection.

        Return the step d with its multipliers and active set, which also warm-start the next call.
        """
        self.last = self._choose_and_solve(lower, upper)
        self._step = self.last.step
        return self.last

    def _choose_and_solve(self, lower: Array, upper: Array) -> Projection:
        """Solve the QP with ``lower <= (d, A @ d) <= upper`` by the fastest method that applies.

        Block pivoting takes bounds alone and large problems, and the dual active-set method takes
        small ones and pivoting's failures. Conjugate gradients take what cannot be factored. Return
        d with its multipliers and active set, or raise NoProjection.
        """
        metric, (n_linear, size) = self.metric, self.matrix.shape
        if isinstance(metric, Operator):
            return self._solve_matrix_free(lower, upper)
        if not n_linear and isinstance(metric.values, np.ndarray):
            face = np.zeros(size) if self.last is None else self.last.face
            if found := pivot_on_bounds(metric.values, self.gradient, lower, upper, face):
                return found
        if size >= MIN_PIVOTING_SIZE or self.factor is None:
            if sparse.issparse(metric.values) and self._pivoting.system.cost > MAX_FACTOR_COST:
                return self._solve_matrix_free(lower, upper)
            if found := self._pivoting.project(self.gradient, lower, upper, self.last):
                return found
            if self.factor is None:
                return self._solve_by_active_set_cg(lower, upper, 0.0)
            # This raises if the constraints conflict, far sooner than the dual method would.
            find_feasible_point(Polyhedron(self.matrix, lower, upper), self._step)
        return self._dual.project(lower, upper)

    @cached_property
    def _pivoting(self) -> BlockPivoting:
        """The block principal pivoting solver for this metric and constraint matrix."""
        assert isinstance(self.metric, Matrix)
        return BlockPivoting(self.metric.values, self.matrix, self.noise, is_definite=True)

    @cached_property
    def _dual(self) -> DualActiveSet:
        """The Goldfarb-Idnani solver for this problem, started from the last active set."""
        assert self.factor is not None
        face = None if self.last is None else self.last.face
        return DualActiveSet(self.factor, self.gradient, dense(self.matrix), self.noise, face)

    @cached_property
    def _diagonal_pivoting(self) -> BlockPivoting:
        """The block pivoting QP solver for these constraints and only the Hessian's diagonal."""
        diagonal = diagonal_matrix(self.diagonal)
        return BlockPivoting(diagonal, self.matrix, self.noise, is_definite=True)

    def _solve_matrix_free(self, lower: Array, upper: Array) -> Projection:
        """Solve the QP with ``lower <= (d, A @ d) <= upper`` inexactly, by Hessian products alone.

        Many constraints go to gradient projection with conjugate gradients. Few constraints, and
        that method's failures, go to active-set conjugate gradients, which may raise NoProjection.
        """
        n_linear, n_limited = self.matrix.shape[0], np.sum(np.isfinite(lower) | np.isfinite(upper))
        if n_linear > _FEW_LINEAR_CONSTRAINTS and n_limited > _FEW_CONSTRAINTS:
            solver = ProjectedCG(self._diagonal_pivoting, self.operator, self.gradient, self.last)
            with suppress(LinAlgError):
                return solver.project(lower, upper, self._step)
        return self._solve_by_active_set_cg(lower, upper, FORCING)

    def _solve_by_active_set_cg(self, lower: Array, upper: Array, forcing: float) -> Projection:
        """Solve the QP with ``lower <= (d, A @ d) <= upper`` by active-set conjugate gradients.

        It starts from the last solution. `forcing` is the relative residual to accept, and zero
        asks for working precision. Return d with its multipliers and active set. Raise
        NoProjection if the problem is infeasible, unbounded or not convex, or the solve stalls.
        """
        region = Polyhedron(self.matrix, lower, upper)
        result = minimize_quadratic(self.operator, self.gradient, region, self._step, forcing)
        if result.status is not Status.OPTIMAL:
            raise NoProjection
        face = np.append(region.bound_sides(result.x), np.sign(result.multipliers[region.size :]))
        return Projection(result.x, result.multipliers, face)
