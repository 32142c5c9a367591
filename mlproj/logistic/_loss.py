"""Weighted mean log losses and their derivatives, each in one blocked pass over the rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mlproj._rows import sum_blocks
from mlproj.constraints._classifier import Floats
from mlproj.logistic._coordinates import Coordinates, block_rows


@dataclass(frozen=True)
class Rows:
    """Labelled rows, and the weights of several means over them.

    The first mean, the objective's, weighs the rows by ``weight``. Each further one weighs the
    rows marked in its row of ``members`` by ``member_weight``.
    """

    X: NDArray[Any]
    positive: NDArray[np.bool_]
    weight: Floats
    members: NDArray[np.bool_]
    member_weight: Floats

    def sample(self, chosen: NDArray[np.intp], stands_for: Floats) -> Self:
        """Return the chosen rows, each weighted up by the number of rows it stands for."""
        return type(self)(
            self.X[chosen],
            self.positive[chosen],
            self.weight[chosen] * stands_for,
            self.members[:, chosen],
            self.member_weight[chosen] * stands_for,
        )


class MeanLosses:
    """The means that ``rows`` defines, as functions of the variables of ``coordinates``."""

    def __init__(self, rows: Rows, coordinates: Coordinates) -> None:
        self.rows, self.coordinates = rows, coordinates
        totals = np.array([rows.weight.sum(), *(row @ rows.member_weight for row in rows.members)])
        # A sample can miss a small group, whose mean then counts as zero.
        self._totals = np.where(totals > 0, totals, 1.0)
        self._centers_blocks = coordinates.is_far_from_origin
        self._block_rows = block_rows(max(rows.X.shape[1], len(totals)))
        self._last: tuple[bytes, Floats, Floats] | None = None

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each mean and its gradient. The objective and the constraints share this pass."""
        if self._last is None or self._last[0] != x.tobytes():
            self._last = (x.tobytes(), *self._values_and_gradients(x))
        return self._last[1:]

    def _weights(self, rows: slice) -> Floats:
        data = self.rows
        if not len(data.members):
            return data.weight[np.newaxis, rows]
        return np.vstack([data.weight[rows], data.members[:, rows] * data.member_weight[rows]])

    def _values_and_gradients(self, x: Floats) -> tuple[Floats, Floats]:
        X, center = self.rows.X, self.coordinates.center
        coef = self.coordinates.coef(x)
        left_in = np.zeros_like(center) if self._centers_blocks else center
        offset = self.coordinates.central_score(x) - left_in @ coef

        def kernel(rows: slice) -> tuple[Floats, Floats, Floats]:
            block = X[rows] - center if self._centers_blocks else np.asarray(X[rows], np.float64)
            sign = 1.0 - 2.0 * self.rows.positive[rows]
            # The log-odds of the wrong class. Built from it, the loss and its slope keep their
            # relative accuracy however sure the prediction is.
            wrong = (block @ coef + offset) * sign
            loss = np.maximum(wrong, 0.0) + np.log1p(np.exp(-np.abs(wrong)))
            weights = self._weights(rows)
            slopes = weights * (np.exp(wrong - loss) * sign)
            # Over a few rows of slopes, a matrix product spends its time repacking the block.
            few = len(slopes) <= 3
            in_coef = np.array([row @ block for row in slopes]) if few else slopes @ block
            return weights @ loss, in_coef, slopes.sum(axis=1)

        values, in_coef, in_score = sum_blocks(kernel, len(X), self._block_rows)
        gradients = self.coordinates.gradient(in_coef - np.outer(in_score, left_in), in_score)
        return values / self._totals, gradients / self._totals[:, np.newaxis]

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        """Return the Hessian of ``multipliers @ means``, for multipliers of zero or more."""
        if not multipliers.any():
            return np.zeros((len(x), len(x)))
        coef, offset = self.coordinates.coef(x), self.coordinates.central_score(x)
        shares = np.maximum(multipliers, 0.0) / self._totals

        def kernel(rows: slice) -> tuple[Floats, Floats, float]:
            block = self.rows.X[rows] - self.coordinates.center
            odds = np.exp(-np.abs(block @ coef + offset))
            root = np.sqrt(shares @ self._weights(rows) * odds) / (1.0 + odds)
            block *= root[:, np.newaxis]
            # NumPy sees that this product is symmetric and does half the work.
            return block.T @ block, root @ block, float(root @ root)

        # Each block yields a square matrix, so it needs many rows to pay for adding that up.
        n_rows = max(self._block_rows, min(4 * len(x), 4096))
        return self.coordinates.hessian(*sum_blocks(kernel, len(self.rows.X), n_rows))
