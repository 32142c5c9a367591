"""Gradient projection with conjugate gradients, after Moré and Toraldo (1991). It solves

    minimise g @ d + d @ H @ d / 2  subject to  lower <= (d, A @ d) <= upper

inexactly, where H is positive definite and known only by its products and its diagonal D, and A
may hold many sparse constraints.

A projected gradient step chooses a face, conjugate gradients run on that face, and a projected
search takes their result. The paper has bounds alone, so that projecting is clipping, and takes
several gradient steps in turn. Here each projection is a quadratic program in the metric D, solved
by block pivoting, and there is one gradient step per face.
"""

from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import LinAlgError

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array
from mlproj.optimize.problem._operators import Operator
from mlproj.optimize.qp._block_pivoting import BlockPivoting
from mlproj.optimize.qp._conjugate import conjugate_directions
from mlproj.optimize.qp._projection import Projection

# The forcing term of an inexact Newton method: the relative residual that a solve may leave.
FORCING = 0.2
# Limits on the faces, the trials of one gradient step, and the conjugate gradients on one face.
_MAX_FACES, _MAX_BACKTRACKS, _MAX_CG_STEPS = 50, 30, 500
# Conjugate gradients use H + damping * D. Along a direction of little curvature, an undamped move
# would end far outside the constraints.
_INITIAL_DAMPING = 1e-3


class ProjectedCG:
    """The method's state: a feasible step `x`, and ``hx = H @ x``."""

    def __init__(
        self, pivoting: BlockPivoting, hessian: Operator, gradient: Array, last: Projection | None
    ):
        """Prepare to minimise ``gradient @ d + d @ hessian @ d / 2`` under linear constraints.

        `pivoting` projects onto the constraints in the metric of the Hessian's diagonal. `last`,
        unless None, is an earlier solution, whose active constraints are tried first.
        """
        self.pivoting, self.gradient, self.last = pivoting, gradient, last
        self.product, self.diagonal = hessian
        # The curvature of H relative to D, which is the reciprocal of the gradient step's size.
        self.curvature, self.damping = 1.0, _INITIAL_DAMPING

    def project(self, lower: Array, upper: Array, start: Array) -> Projection:
        """Solve the QP inexactly subject to ``lower <= (d, A @ d) <= upper``, from ``d = start``.

        Return d with its multipliers and active set, once the projected gradient is at most FORCING
        times ``Hessian @ d`` in norm, or at the iteration limit. Raise LinAlgError if a projection
        fails or the curvature is not positive.
        """
        self.limits = lower, upper
        self.x = self._nearest_feasible(start).step
        self.hx = self.product(self.x)
        for _ in range(_MAX_FACES):
            found, error = self._gradient_step()
            tol = FORCING**2 * float(self.hx @ (self.hx / self.diagonal))
            noise = (ROUNDING * self.gradient) @ (ROUNDING * self.gradient / self.diagonal)
            if error <= tol + noise:
                break
            face_tol = max(tol / 4, FORCING**2 * error)
            self._projected_search(self._conjugate_gradients(found.face, face_tol))
        return found

    def _nearest_feasible(self, target: Array) -> Projection:
        """Project `target` onto the constraints in the norm of the Hessian's diagonal.

        Return the point, as `step`, with its multipliers and active set, or raise LinAlgError.
        """
        if not (found := self.pivoting.project(-self.diagonal * target, *self.limits, self.last)):
            raise LinAlgError
        self.last = found
        return found

    def _gradient_step(self) -> tuple[Projection, float]:
        """Take a projected gradient step, shortened until it suits the curvature along it.

        Return the new iterate with its multipliers and active set, and the squared norm of the
        projected gradient in the inverse of the Hessian's diagonal. Raise LinAlgError on failure.
        """
        scaled_gradient = (self.gradient + self.hx) / self.diagonal
        for _ in range(_MAX_BACKTRACKS):
            found = self._nearest_feasible(self.x - scaled_gradient / self.curvature)
            move = found.step - self.x
            h_move, length = self.product(move), move @ (self.diagonal * move)
            if move @ h_move <= 1.5 * self.curvature * length:
                self.x, self.hx = found.step, self.hx + h_move
                multipliers = self.curvature * found.multipliers
                return Projection(found.step, multipliers, found.face), self.curvature**2 * length
            self.curvature = move @ h_move / length
        raise LinAlgError

    def _conjugate_gradients(self, face: Array, tol: float) -> Array:
        """Return the move from the iterate that minimises the QP with a damped Hessian.

        Preconditioned conjugate gradients keep the constraints that are non-zero in `face` at their
        limits, and ignore the others. They stop at a squared preconditioned residual of `tol`, or
        after _MAX_CG_STEPS. Raise LinAlgError if the curvature is not positive.
        """
        directions = conjugate_directions(
            lambda vector: self.product(vector) + self.damping * self.diagonal * vector,
            partial(self.pivoting.precondition, face=face),
            self.gradient + self.hx,
            lambda _, squared: squared <= tol,
        )
        move = np.zeros(len(self.x))
        for direction, h_direction, squared in islice(directions, _MAX_CG_STEPS):
            if not (curvature := direction @ h_direction) > 0:
                raise LinAlgError
            move += squared / curvature * direction
        return move

    def _projected_search(self, direction: Array) -> None:
        """Backtrack along `direction`, and move to the first projected trial of lower objective.

        If three trials fail, stay. The damping that conjugate gradients add to the Hessian's
        diagonal falls after a full step, and rises otherwise.
        """
        for size in 0.2 ** np.arange(3 if direction.any() else 0):
            found = self._nearest_feasible(self.x + size * direction)
            move = found.step - self.x
            h_move = self.product(move)
            if move @ (self.gradient + self.hx + h_move / 2) < 0:
                self.x, self.hx = found.step, self.hx + h_move
                self.damping *= 0.2 if size == 1 else 1 / size
                return
        self.damping = min(100 * self.damping, 1.0)
