"""Choose a solver for the subproblem in `_projection`, by its size and structure."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dtrtrs

from mlproj.optimize._result import Status
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._operators import Matrix, Operator, as_operator, diagonal_matrix
from mlproj.optimize.qp._conjugate import find_feasible_point, minimize_quadratic
from mlproj.optimize.qp._dual import DualActiveSet
from mlproj.optimize.qp._face_search import FaceSearch
from mlproj.optimize.qp._faces import Polyhedron
from mlproj.optimize.qp._matrix_free import FORCING, ProjectedCG
from mlproj.optimize.qp._pivoting import pivot_on_bounds
from mlproj.optimize.qp._projection import NoProjection, Projection

# From this many variables, a search for the whole face costs less than holding rows one by one.
WORTH_A_SEARCH = 80
# A sparse factorisation of more operations than this takes longer than conjugate gradients do.
MOST_OPERATIONS = 2e10
# Conjugate gradients can find a face themselves among a few rows and any bounds, or a few of both.
_FEW_ROWS, _FEW_LIMITS = 3, 20


class Projector:
    """Projects in one metric onto one set of rows, whose limits may move between calls.

    `noise` is the rounding error already in each row's limits. `last` is an earlier projection
    onto as many rows, whose face is tried first.
    """

    def __init__(
        self,
        metric: Matrix | Operator,
        gradient: Array,
        matrix: Any,
        noise: Array,
        last: Projection | None = None,
    ):
        self.metric, self.gradient, self.matrix, self.noise = metric, gradient, matrix, noise
        self.factor = metric.factor if isinstance(metric, Matrix) else None
        self.product, self.diagonal = self.operator = as_operator(metric)
        self.last, self._step = last, np.zeros(len(gradient))

    def length(self, step: Array) -> float:
        return float(np.sqrt(max(float(step @ self.product(step)), 0.0)))

    def dual_norms(self, normals: Array) -> Array:
        """The norm of each row in the inverse metric, or an estimate of it."""
        if self.factor is None:
            return np.sqrt(normals**2 @ (1 / self.diagonal))
        return np.linalg.norm(dtrtrs(self.factor, normals.T, lower=1)[0], axis=0)

    def stationarity(self, imbalance: Array, step: Array) -> float:
        """The squared length of the Lagrangian's gradient in the inverse metric."""
        if self.factor is not None:
            whitened = dtrtrs(self.factor, imbalance, lower=1)[0]
            return float(whitened @ whitened)
        # The step accounts for most of the imbalance; the diagonal weighs the rest.
        image = self.product(step)
        return float(abs(step @ image) + np.sum((imbalance + image) ** 2 / self.diagonal))

    def project(self, lower: Array, upper: Array) -> Projection:
        """Solve for the given limits, or raise NoProjection."""
        self.last = self._project(lower, upper)
        self._step = self.last.step
        return self.last

    def _project(self, lower: Array, upper: Array) -> Projection:
        metric, (n_rows, size) = self.metric, self.matrix.shape
        if isinstance(metric, Operator):
            return self._by_products(lower, upper)
        if not n_rows and isinstance(metric.values, np.ndarray):
            face = np.zeros(size) if self.last is None else self.last.face
            if found := pivot_on_bounds(metric.values, self.gradient, lower, upper, face):
                return found
        if size >= WORTH_A_SEARCH or self.factor is None:
            if sparse.issparse(metric.values) and self._search.system.cost > MOST_OPERATIONS:
                return self._by_products(lower, upper)
            if found := self._search.project(self.gradient, lower, upper, self.last):
                return found
            if self.factor is None:
                return self._by_conjugate_gradients(lower, upper, 0.0)
            # A linear program finds a contradiction far sooner than holding rows does.
            find_feasible_point(Polyhedron(self.matrix, lower, upper), self._step)
        return self._dual.project(lower, upper)

    @cached_property
    def _search(self) -> FaceSearch:
        assert isinstance(self.metric, Matrix)
        return FaceSearch(self.metric.values, self.matrix, self.noise, is_definite=True)

    @cached_property
    def _dual(self) -> DualActiveSet:
        assert self.factor is not None
        face = None if self.last is None else self.last.face
        return DualActiveSet(self.factor, self.gradient, dense(self.matrix), self.noise, face)

    @cached_property
    def _preconditioner(self) -> FaceSearch:
        return FaceSearch(diagonal_matrix(self.diagonal), self.matrix, self.noise, is_definite=True)

    def _by_products(self, lower: Array, upper: Array) -> Projection:
        n_rows, n_limited = self.matrix.shape[0], np.sum(np.isfinite(lower) | np.isfinite(upper))
        if n_rows > _FEW_ROWS and n_limited > _FEW_LIMITS:
            solver = ProjectedCG(self._preconditioner, self.operator, self.gradient, self.last)
            with suppress(LinAlgError):
                return solver.project(lower, upper, self._step)
        return self._by_conjugate_gradients(lower, upper, FORCING)

    def _by_conjugate_gradients(self, lower: Array, upper: Array, forcing: float) -> Projection:
        region = Polyhedron(self.matrix, lower, upper)
        run = minimize_quadratic(self.operator, self.gradient, region, self._step, forcing)
        if run.status in (Status.UNBOUNDED, Status.NOT_CONVEX):
            raise NoProjection
        face = np.append(region.bound_sides(run.x), np.sign(run.multipliers[region.size :]))
        return Projection(run.x, run.multipliers, face)
