"""The metric in which steps are projected: the Lagrangian's Hessian, or an estimate of it.

Each metric has `factor`, which returns a positive definite matrix or operator for an iterate, and
`update`, which takes in a step. There `weights` are the multipliers of the nonlinear constraints,
and `step_size` is the share of the full step that was taken. `is_guess` says that the metric's
scale comes from no known curvature.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf

from mlproj.optimize._settings import MANY_VARIABLES, Array
from mlproj.optimize.problem._canonical import Point
from mlproj.optimize.problem._operators import (
    Hessian,
    LowRankUpdate,
    Matrix,
    Operator,
    add_hessians,
    add_to_diagonal,
    as_operator,
)

# The least curvature kept in any direction, relative to the Hessian's diagonal.
LEAST_DAMPING = 1e-13
# The number of steps that limited-memory BFGS remembers.
BFGS_MEMORY = 15
# Once x has grown by this factor, a guessed first curvature is out of date and BFGS starts again.
RESET_GROWTH = 1e5


def default_curvature(point: Point) -> float:
    """Return the c for which the step ``-gradient / c`` has the max-norm ``max(1, |x|)``.

    ``c * I`` stands in for an unknown Hessian. A zero gradient gives one.
    """
    return float(np.abs(point.gradient).max() / max(1.0, np.abs(point.x).max())) or 1.0


def _cholesky(matrix: Array, diagonal: Array, damping: float) -> Matrix | None:
    """Return ``matrix + damping * diag(diagonal)`` with its lower Cholesky factor.

    Return None if it is not positive definite, or a pivot is negligible beside `diagonal`.
    """
    damped = add_to_diagonal(matrix, damping * diagonal) if damping else matrix
    factor, failed = dpotrf(damped, lower=1, clean=1)
    is_definite = not failed and (factor.diagonal() ** 2 > LEAST_DAMPING / 2 * diagonal).all()
    return Matrix(damped, factor) if is_definite else None


def _damped_cholesky(matrix: Array, diagonal: Array, damping: float) -> Matrix:
    """Return ``matrix + d * diag(diagonal)`` with its lower Cholesky factor.

    d starts at `damping`, and rises tenfold (from zero, to LEAST_DAMPING) until the sum is positive
    definite. Raise ValueError if `matrix` is not finite.
    """
    if not np.isfinite(matrix).all():
        raise ValueError("The Hessian is not finite at a feasible point. Check `hess`.")
    while (factor := _cholesky(matrix, diagonal, damping)) is None:
        damping = max(10 * damping, LEAST_DAMPING)
    return factor


class Newton:
    """The exact Hessian, with Levenberg-Marquardt damping where it is singular or steps overshoot.

    `unfactored_hessian` is the last dense Hessian if its Cholesky factorisation failed, so that it
    may be indefinite.
    """

    def __init__(
        self,
        of_objective: Callable[[Array], Hessian],
        of_constraints: Callable[[Array, Array], Hessian] | None = None,
        n_curved: int = 0,
    ):
        """Store the objective's Hessian, and that of the nonlinear constraints' weighted sum.

        The `n_curved` weights, which are the constraints' multipliers, start at zero.
        """
        self._of_objective, self._of_constraints = of_objective, of_constraints
        self.weights = np.zeros(n_curved)
        self.damping = 1e-3
        # Whether a recent step had to be shortened a thousandfold, and any step tenfold.
        self.overshot, self.was_cut = False, False
        self.is_guess = False
        self.unfactored_hessian: Array | None = None

    def factor(self, point: Point) -> Matrix | Operator:
        """Return the Lagrangian's Hessian at `point`, damped if need be to be positive definite.

        A dense one of up to MANY_VARIABLES comes with its Cholesky factor. A sparse or larger one
        has none, and a matrix-free one stays an operator.
        """
        self._objective_hessian, default = self._of_objective(point.x), default_curvature(point)
        matrix = self.add_curvature(self._objective_hessian, point.x, self.weights)
        self._undamped, self.unfactored_hessian = matrix, None
        product, unmodified = as_operator(matrix)
        # Damping is relative to this positive diagonal.
        diagonal = np.abs(unmodified)
        diagonal = np.where(diagonal > (default if self.overshot else 0), diagonal, default)
        if isinstance(matrix, Operator):
            added = self.damping * diagonal
            return Operator(
                lambda vector: product(vector) + added * vector, np.abs(unmodified) + added
            )
        if not isinstance(matrix, np.ndarray) or len(matrix) > MANY_VARIABLES:
            # Without a factorisation to tell, assume it is nonsingular until a step is shortened.
            least = self.damping if self.was_cut else 100 * LEAST_DAMPING
            shares = np.where(unmodified > 0, least, self.damping)
            damped = add_to_diagonal(matrix, shares * diagonal - np.minimum(unmodified, 0))
            return Matrix(damped, can_be_damped=not self.overshot)
        exact = _cholesky(matrix, diagonal, 0.0)
        if exact is None or self.overshot:
            self.unfactored_hessian = None if exact else matrix
            return _damped_cholesky(matrix, diagonal, self.damping)
        return exact

    def damp(self) -> None:
        """Make the next `factor` raise the Hessian's diagonal, as after a far too long step."""
        self.overshot, self.was_cut, self.damping = True, True, max(self.damping, 1e-3)

    def objective_hessian(self, factored: Matrix) -> Hessian:
        """Return the objective's own Hessian at the iterate, without the constraints' curvature.

        `factored` is the last result of `factor`. If recent steps were far too long, the damping on
        its diagonal is added here too.
        """
        assert not isinstance(self._objective_hessian, Operator)
        added = factored.values.diagonal() - as_operator(self._undamped).diagonal
        return add_to_diagonal(self._objective_hessian, self.overshot * np.maximum(added, 0))

    def add_curvature(self, base: Hessian, x: Array, weights: Array) -> Hessian:
        """Return the Hessian `base` plus that of ``weights @ g`` at `x`, for the nonlinear g(x)."""
        if self._of_constraints is None or not weights.any():
            return base
        return add_hessians([base, self._of_constraints(x, weights)], len(x))

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        """Store the nonlinear constraints' multipliers `weights`, and adapt the Hessian's damping.

        It falls if `step_size`, the share of the full step taken, is one, and otherwise rises. The
        iterates `old` and `new` are not used.
        """
        self.weights = weights
        self.was_cut |= step_size < 0.1
        if step_size == 1:
            self.damping = max(self.damping / 30, 100 * LEAST_DAMPING)
        else:
            self.damping = min(self.damping / step_size, 1.0)
        # Where curvature vanishes, one good step does not show that the damping can go.
        self.overshot = step_size < 1e-3 or (self.overshot and self.damping > 1e-2)


class BFGS:
    """Dense BFGS with Powell's damping, which keeps the estimate positive definite.

    Without a first `matrix`, it starts from a multiple of the identity.
    """

    def __init__(self, matrix: Array | None = None):
        """Start from the Hessian estimate `matrix`. None means a multiple of the identity."""
        self.matrix = matrix
        self.is_guess, self.reset_size = matrix is None, np.inf

    def factor(self, point: Point) -> Matrix:
        """Return the Hessian estimate, damped if it is not definite, with its Cholesky factor.

        If there is none yet, it is a multiple of the identity, scaled to the gradient at `point`.
        """
        if self.matrix is None:
            self.matrix = default_curvature(point) * np.eye(len(point.x))
            self.reset_size = RESET_GROWTH * max(1.0, np.abs(point.x).max())
        diagonal = np.diag(self.matrix)
        diagonal = np.where(diagonal > 0, diagonal, default_curvature(point))
        damped = _damped_cholesky(self.matrix, diagonal, 0.0)
        self.matrix = damped.values
        return damped

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        """Apply the damped BFGS update of the Lagrangian's Hessian for the step `old` to `new`.

        `weights` are the nonlinear constraints' multipliers, and `step_size` is not used. A guessed
        first matrix is first scaled to the step's curvature. The estimate is discarded if it
        overflows, or if x has grown RESET_GROWTH-fold since the guess.
        """
        assert self.matrix is not None
        if np.abs(new.x).max() > self.reset_size:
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
        added, removed = _bfgs_terms(step, _powell_damping(step, change, image), image)
        updated = self.matrix + np.outer(added, added) - np.outer(removed, removed)
        self.matrix = updated if np.isfinite(updated).all() else None


class LimitedMemoryBFGS:
    """Damped BFGS from the last few steps, for problems too wide for an n x n array."""

    def __init__(self) -> None:
        """Start with no stored steps, so that the Hessian estimate is a scaled identity."""
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=BFGS_MEMORY)
        self.is_guess = True

    def factor(self, point: Point) -> Operator:
        """Return the Hessian estimate as an operator: a scaled identity plus the stored updates.

        The last stored step sets the scale, or the gradient at `point` if there is none.
        """
        base = default_curvature(point)
        if self.pairs:
            step, change = self.pairs[-1]
            base = change @ change / (step @ change)
        terms, signs = np.zeros((2 * BFGS_MEMORY, len(point.x))), np.tile([1.0, -1.0], BFGS_MEMORY)

        def product(vector: Array) -> Array:
            """Return the Hessian estimate, with the BFGS updates applied so far, times `vector`."""
            return base * vector + (signs * (terms @ vector)) @ terms

        for index, (step, change) in enumerate(self.pairs):
            if step @ (image := product(step)) > 0:
                terms[2 * index : 2 * index + 2] = _bfgs_terms(step, change, image)
        # Scaling by the true diagonal would spread the many equal eigenvalues apart.
        self.current = LowRankUpdate(product, np.full(len(point.x), base))
        self.current.terms = terms[: 2 * len(self.pairs)]
        return self.current

    def update(self, old: Point, new: Point, weights: Array, step_size: float) -> None:
        """Store the step from `old` to `new` and its damped change in the Lagrangian's gradient.

        `weights` are the nonlinear constraints' multipliers, and `step_size` is not used.
        """
        step, change = _secant_pair(old, new, weights)
        if step @ (image := self.current.product(step)) > 0:
            self.pairs.append((step, _powell_damping(step, change, image)))


Metric = Newton | BFGS | LimitedMemoryBFGS


def guess_metric(size: int) -> Metric:
    """Return a BFGS Hessian estimate for `size` variables that starts from a scaled identity.

    Beyond MANY_VARIABLES it is the limited-memory form.
    """
    return BFGS() if size <= MANY_VARIABLES else LimitedMemoryBFGS()


def _secant_pair(old: Point, new: Point, weights: Array) -> tuple[Array, Array]:
    """Return the step s from `old` to `new`, and the change y in the Lagrangian's gradient.

    `weights` are the multipliers of the nonlinear constraints.
    """
    return new.x - old.x, new.gradient - old.gradient + weights @ (new.jacobian - old.jacobian)


def _powell_damping(step: Array, change: Array, image: Array) -> Array:
    """Return the gradient change y, moved towards Bs until ``s @ y >= 0.2 * s @ Bs``.

    `step` is s, `change` is y, and `image` is Bs for the current Hessian estimate B.
    """
    measured, expected = step @ change, step @ image
    if measured >= 0.2 * expected:
        return change
    share = 0.8 * expected / (expected - measured)
    return share * change + (1 - share) * image


def _bfgs_terms(step: Array, change: Array, image: Array) -> tuple[Array, Array]:
    """Return u and v of the BFGS update ``B + u u' - v v'``.

    `step` is s, `change` is the change y in the gradient, and `image` is Bs.
    """
    return change / np.sqrt(step @ change), image / np.sqrt(step @ image)
