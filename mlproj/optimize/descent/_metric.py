"""The metric in which steps are projected: the Lagrangian's Hessian, or an estimate of it.

`factor` returns the metric at an iterate. `update` takes in a step, with the curved rows'
multipliers as `weights`. `is_guess` says that its scale comes from no known curvature.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf

from mlproj.optimize._settings import MANY_VARIABLES, Array
from mlproj.optimize.problem._canonical import Point
from mlproj.optimize.problem._operators import (
    Hessian,
    Matrix,
    Operator,
    add_to_diagonal,
    as_operator,
)

# The least curvature kept in any direction, relative to the Hessian's diagonal.
LEAST_DAMPING = 1e-13
# The steps that limited-memory BFGS remembers.
MEMORY = 15
# Once x has grown by this factor, a first guess at the curvature only holds BFGS back.
OUTGROWN = 1e5


def neutral_curvature(point: Point) -> float:
    """The curvature at which a gradient step is as long as the point itself."""
    return float(np.abs(point.gradient).max() / max(1.0, np.abs(point.x).max())) or 1.0


def _cholesky(matrix: Array, diagonal: Array, damping: float) -> Matrix | None:
    """Factor ``matrix + damping * diag(diagonal)``, unless it is singular to working precision."""
    damped = add_to_diagonal(matrix, damping * diagonal) if damping else matrix
    factor, failed = dpotrf(damped, lower=1, clean=1)
    sound = not failed and (factor.diagonal() ** 2 > LEAST_DAMPING / 2 * diagonal).all()
    return Matrix(damped, factor) if sound else None


def _damped_cholesky(matrix: Array, diagonal: Array, damping: float) -> Matrix:
    if not np.isfinite(matrix).all():
        raise ValueError("The Hessian is not finite at a feasible point. Check `hess`.")
    while (factor := _cholesky(matrix, diagonal, damping)) is None:
        damping = max(10 * damping, LEAST_DAMPING)
    return factor


class Newton:
    """The exact Hessian, damped where it is singular or its steps prove too long.

    `suspect` is the last Hessian if it was not positive definite.
    """

    def __init__(self, hessian: Callable[[Array, Array], Hessian], n_curved: int):
        self.hessian, self.weights = hessian, np.zeros(n_curved)
        self.damping, self.overshot, self.was_cut = 1e-3, False, False
        self.is_guess = False
        self.suspect: Array | None = None

    def factor(self, point: Point) -> Matrix | Operator:
        matrix, neutral = self.hessian(point.x, self.weights), neutral_curvature(point)
        product, own = as_operator(matrix)
        diagonal = np.abs(own)
        diagonal = np.where(diagonal > (neutral if self.overshot else 0), diagonal, neutral)
        if isinstance(matrix, Operator):
            added = self.damping * diagonal
            return Operator(lambda vector: product(vector) + added * vector, np.abs(own) + added)
        if not isinstance(matrix, np.ndarray) or len(matrix) > MANY_VARIABLES:
            # With no factor to show that it is regular, it is taken to be until a step is cut.
            least = self.damping if self.was_cut else 100 * LEAST_DAMPING
            shares = np.where(own > 0, least, self.damping)
            return Matrix(add_to_diagonal(matrix, shares * diagonal - np.minimum(own, 0)))
        exact = _cholesky(matrix, diagonal, 0.0)
        self.suspect = matrix if exact is None else None
        if exact is None or self.overshot:
            return _damped_cholesky(matrix, diagonal, self.damping)
        return exact

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        self.weights, self.overshot = weights, step_size < 1e-3
        self.was_cut |= step_size < 0.1
        if step_size == 1:
            self.damping = max(self.damping / 30, 100 * LEAST_DAMPING)
        else:
            self.damping = min(self.damping / step_size, 1.0)


class Secant:
    """BFGS with Powell's damping, which keeps the estimate positive definite."""

    def __init__(self, matrix: Array | None = None):
        self.matrix = matrix
        self.is_guess, self.outgrown = matrix is None, np.inf

    def factor(self, point: Point) -> Matrix:
        if self.matrix is None:
            self.matrix = neutral_curvature(point) * np.eye(len(point.x))
            self.outgrown = OUTGROWN * max(1.0, np.abs(point.x).max())
        diagonal = np.diag(self.matrix)
        diagonal = np.where(diagonal > 0, diagonal, neutral_curvature(point))
        damped = _damped_cholesky(self.matrix, diagonal, 0.0)
        self.matrix = damped.values
        return damped

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        assert self.matrix is not None
        if np.abs(new.x).max() > self.outgrown:
            self.matrix, self.is_guess = None, True
            return
        step, change = _secant_pair(old, new, weights)
        image = self.matrix @ step
        if not step @ image > 0:
            return
        if self.is_guess and step @ change > 0:
            ratio = max(step @ change / (step @ image), 0.01)
            self.matrix, image = ratio * self.matrix, ratio * image
        self.is_guess = False
        gained, lost = _bfgs_terms(step, _damp(step, change, image), image)
        updated = self.matrix + np.outer(gained, gained) - np.outer(lost, lost)
        self.matrix = updated if np.isfinite(updated).all() else None


class LimitedSecant:
    """Damped BFGS from the last few steps, for problems too wide for an n x n array."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        self.is_guess = True

    def factor(self, point: Point) -> Operator:
        base = neutral_curvature(point)
        if self.pairs:
            step, change = self.pairs[-1]
            base = change @ change / (step @ change)
        terms, signs = np.zeros((2 * MEMORY, len(point.x))), np.tile([1.0, -1.0], MEMORY)

        def product(vector: Array) -> Array:
            return base * vector + (signs * (terms @ vector)) @ terms

        for index, (step, change) in enumerate(self.pairs):
            if step @ (image := product(step)) > 0:
                terms[2 * index : 2 * index + 2] = _bfgs_terms(step, change, image)
        # Scaling by the true diagonal would spread the many equal eigenvalues apart.
        self.current = Operator(product, np.full(len(point.x), base))
        return self.current

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        step, change = _secant_pair(old, new, weights)
        if step @ (image := self.current.product(step)) > 0:
            self.pairs.append((step, _damp(step, change, image)))


Metric = Newton | Secant | LimitedSecant


def guess_metric(size: int) -> Metric:
    """A metric that starts from no knowledge of the curvature."""
    return Secant() if size <= MANY_VARIABLES else LimitedSecant()


def _secant_pair(old: Point, new: Point, weights: Array) -> tuple[Array, Array]:
    """Return a step and the change in the Lagrangian's gradient along it."""
    return new.x - old.x, new.gradient - old.gradient + weights @ (new.jacobian - old.jacobian)


def _damp(step: Array, change: Array, image: Array) -> Array:
    """Blend in the expected change, so that one step cuts the curvature at most fivefold."""
    measured, expected = step @ change, step @ image
    if measured >= 0.2 * expected:
        return change
    share = 0.8 * expected / (expected - measured)
    return share * change + (1 - share) * image


def _bfgs_terms(step: Array, change: Array, image: Array) -> tuple[Array, Array]:
    """The vectors whose outer products the update adds and takes away."""
    return change / np.sqrt(step @ change), image / np.sqrt(step @ image)
