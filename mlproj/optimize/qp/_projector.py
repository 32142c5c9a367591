"""Choose a solver for the quadratic program in `_projection`, by its size and structure."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf, dtrtrs

from mlproj._tolerances import HALF_PRECISION
from mlproj.optimize._result import Status
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._operators import (
    DenseOrSparse,
    LowRankUpdate,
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
# With at most this many constraints for each variable, a basis of their span is cheap.
_MAX_SUBSPACE_SHARE = 0.25


class IllConditioned(Exception):
    """Pivoting failed in a metric whose curvatures differ hugely, and that can be damped."""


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
        self._has_pivoted = False
        self._subspace: tuple[Array, Projector] | None = None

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

    def project(self, lower: Array, upper: Array, is_tightened: bool = False) -> Projection:
        """Solve the quadratic program with ``lower <= (d, A @ d) <= upper``, or raise NoProjection.

        Return the step d with its multipliers and active set, which also warm-start the next call.
        If the problem `is_tightened` from one that pivoting solved, and pivoting now fails, there
        is probably no room, and no slower method is tried.
        """
        self.last = self._choose_and_solve(lower, upper, is_tightened)
        self._step = self.last.step
        return self.last

    def _choose_and_solve(self, lower: Array, upper: Array, is_tightened: bool) -> Projection:
        """Solve the QP with ``lower <= (d, A @ d) <= upper`` by the fastest method that applies.

        Block pivoting takes bounds alone and large problems, and the dual active-set method takes
        small ones and pivoting's failures. Conjugate gradients take what cannot be factored. Return
        d with its multipliers and active set, or raise NoProjection.
        """
        metric, (n_linear, size) = self.metric, self.matrix.shape
        if isinstance(metric, LowRankUpdate) and isinstance(self.matrix, np.ndarray) and n_linear:
            is_limited = np.isfinite(lower) | np.isfinite(upper)
            is_limited[size:] = True
            if is_limited.sum() <= _MAX_SUBSPACE_SHARE * size:
                return self._solve_in_subspace(lower, upper, np.flatnonzero(is_limited))
        if isinstance(metric, Operator):
            return self._solve_matrix_free(lower, upper)
        if not n_linear and isinstance(metric.values, np.ndarray):
            face = np.zeros(size) if self.last is None else self.last.face
            if found := pivot_on_bounds(
                metric.values, self.gradient, lower, upper, face, self.factor
            ):
                return found
        if size >= MIN_PIVOTING_SIZE or self.factor is None:
            if sparse.issparse(metric.values) and self._pivoting.system.cost > MAX_FACTOR_COST:
                return self._solve_matrix_free(lower, upper)
            if found := self._pivoting.project(self.gradient, lower, upper, self.last):
                self._has_pivoted = True
                return found
            if is_tightened and self._has_pivoted:
                raise NoProjection
            if metric.can_be_damped and np.ptp(np.log(self.diagonal)) > -np.log(HALF_PRECISION):
                raise IllConditioned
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

    def _restrict(self, limited: NDArray[np.intp]) -> tuple[Array, "Projector"]:
        """Restrict the QP to a subspace that holds its solution, if its Hessian is c I + low rank.

        The subspace is spanned by the objective's gradient, the low-rank terms and the normals of
        the constraints with the indices `limited`: the finite bounds, and then all linear
        constraints. Return an orthonormal basis as columns, and the QP in that basis, where those
        bounds are linear constraints too. Raise NoProjection if its Hessian is not positive
        definite.
        """
        assert isinstance(self.metric, LowRankUpdate)
        size = len(self.gradient)
        normals = np.vstack([limited[limited < size, None] == np.arange(size), self.matrix])
        basis = np.linalg.qr(np.vstack([self.gradient, normals, self.metric.terms]).T)[0]
        hessian = np.array([self.product(column) for column in basis.T.copy()]) @ basis
        factor, failed = dpotrf(hessian, lower=1, clean=1)
        if failed:
            raise NoProjection
        zeros, last = np.zeros(len(hessian)), None
        if self.last is not None:
            kept = (np.append(zeros, x[limited]) for x in (self.last.multipliers, self.last.face))
            last = Projection(zeros, *kept)
        noise, gradient = np.append(zeros, self.noise[limited]), self.gradient @ basis
        return basis, Projector(Matrix(hessian, factor), gradient, normals @ basis, noise, last)

    def _solve_in_subspace(
        self, lower: Array, upper: Array, limited: NDArray[np.intp]
    ) -> Projection:
        """Solve the QP with ``lower <= (d, A @ d) <= upper`` exactly, as a small dense one.

        The Hessian must be a multiple of the identity plus a low-rank term. `limited` has the
        indices of the finite bounds and all linear constraints, which must be few. Return d with
        its multipliers and active set, or raise NoProjection.
        """
        basis, inner = self._subspace = self._subspace or self._restrict(limited)
        far = np.full(rank := basis.shape[1], np.inf)
        found = inner.project(np.append(-far, lower[limited]), np.append(far, upper[limited]))
        spread = (
            np.bincount(limited, x[rank:], len(lower)) for x in (found.multipliers, found.face)
        )
        return Projection(basis @ found.step, *spread)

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
