"""Project with a metric that is known only by its products, onto many sparse rows.

This is Moré and Toraldo's method (1991), with rows beside the bounds. A gradient step, projected
in the metric's diagonal, chooses a face. Conjugate gradients then run on that face, and their
result is projected back.
"""

import numpy as np

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array
from mlproj.optimize.problem._operators import Operator
from mlproj.optimize.qp._face_search import FaceSearch
from mlproj.optimize.qp._projection import Projection

# A Newton step is only as good as its model, so a solve may leave this relative error.
FORCING = 0.2
_MOST_FACES, _MOST_CUTS, _MOST_PRODUCTS = 50, 30, 500
# A share of the diagonal. Along a flat direction, an undamped move ends far outside the limits.
_FIRST_DAMPING = 1e-3


class ProjectedCG:
    """Improves a feasible step `x`. `search` projects in the metric's diagonal."""

    def __init__(
        self, search: FaceSearch, metric: Operator, gradient: Array, last: Projection | None
    ):
        self.search, self.gradient, self.last = search, gradient, last
        (self.product, self.diagonal), self.stiffness, self.damping = metric, 1.0, _FIRST_DAMPING

    def project(self, lower: Array, upper: Array, near: Array) -> Projection:
        """Solve to within `FORCING`. Raise LinAlgError if `search` fails or curvature does."""
        self.limits = lower, upper
        self.x = self._nearest(near).step
        self.image = self.product(self.x)
        for _ in range(_MOST_FACES):
            found, error = self._gradient_step()
            goal = FORCING**2 * float(self.image @ (self.image / self.diagonal))
            noise = (ROUNDING * self.gradient) @ (ROUNDING * self.gradient / self.diagonal)
            if error <= goal + noise:
                break
            target = max(goal / 4, FORCING**2 * error)
            self._projected_search(self._conjugate_gradients(found.face, target))
        return found

    def _nearest(self, target: Array) -> Projection:
        if not (found := self.search.project(-self.diagonal * target, *self.limits, self.last)):
            raise np.linalg.LinAlgError
        self.last = found
        return found

    def _gradient_step(self) -> tuple[Projection, float]:
        """Move by the projected gradient. Return that point, and the gradient's squared length."""
        slopes = (self.gradient + self.image) / self.diagonal
        for _ in range(_MOST_CUTS):
            found = self._nearest(self.x - slopes / self.stiffness)
            move = found.step - self.x
            image, length = self.product(move), move @ (self.diagonal * move)
            if move @ image <= 1.5 * self.stiffness * length:
                self.x, self.image = found.step, self.image + image
                multipliers = self.stiffness * found.multipliers
                return Projection(found.step, multipliers, found.face), self.stiffness**2 * length
            self.stiffness = move @ image / length
        raise np.linalg.LinAlgError

    def _conjugate_gradients(self, face: Array, goal: float) -> Array:
        """Return the move by which conjugate gradients cut the face's gradient to the goal."""
        scaled, residual = self.search.tangent(self.gradient + self.image, face)
        move, direction, squared = np.zeros(len(scaled)), -scaled, residual @ scaled
        for _ in range(_MOST_PRODUCTS):
            if squared <= goal:
                break
            image = self.product(direction) + self.damping * self.diagonal * direction
            if not (curvature := direction @ image) > 0:
                raise np.linalg.LinAlgError
            move += squared / curvature * direction
            scaled, residual = self.search.tangent(residual + squared / curvature * image, face)
            direction, squared = residual @ scaled / squared * direction - scaled, residual @ scaled
        return move

    def _projected_search(self, wanted: Array) -> None:
        """Take as much of a move as gains once it is projected back, and damp the next to suit."""
        for size in 0.2 ** np.arange(3 if wanted.any() else 0):
            found = self._nearest(self.x + size * wanted)
            move = found.step - self.x
            image = self.product(move)
            if move @ (self.gradient + self.image + image / 2) < 0:
                self.x, self.image = found.step, self.image + image
                self.damping *= 0.2 if size == 1 else 1 / size
                return
        self.damping = min(100 * self.damping, 1.0)
