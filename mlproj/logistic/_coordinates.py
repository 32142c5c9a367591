"""The centred and scaled variables in which the engine sees a linear model."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mlproj._rows import sum_blocks
from mlproj.constraints._classifier import Floats

# A block of this many values stays in cache between the products that read it.
_BLOCK_VALUES = 2**19
# Means within this many scales of zero can be taken out of sums afterwards, without a copy of
# each block, at the cost of two digits.
_NEAR = 100.0
# Squares of a column outside this range of sizes overflow or vanish.
_SMALLEST, _LARGEST = 1e-100, 1e100


def block_rows(width: int) -> int:
    """Return how many rows of ``width`` values to take at a time."""
    return int(np.clip(_BLOCK_VALUES // width, 512, 16384))


@dataclass(frozen=True)
class Coordinates:
    """The variables are ``coef * scale`` and then, with an intercept, the score at ``center``.

    Each scale is a power of two, so a bound that holds exactly here holds exactly on ``coef``.
    """

    center: Floats
    scale: Floats
    has_intercept: bool

    @classmethod
    def of(cls, X: NDArray[Any], weights: Floats, has_intercept: bool) -> Self:
        """Take the centre and the scales from weighted rows."""
        shift = X[weights.argmax()].astype(np.float64) * has_intercept

        def kernel(rows: slice) -> tuple[Floats, Floats]:
            block = X[rows] - shift
            return weights[rows] @ block, weights[rows] @ np.square(block, out=block)

        with np.errstate(over="ignore", invalid="ignore"):
            sums, squares = sum_blocks(kernel, len(X), block_rows(X.shape[1]))
            mean = sums / weights.sum() * has_intercept
            spread = np.sqrt(np.maximum(squares / weights.sum() - mean**2, 0.0))
        if (huge := np.flatnonzero(~(spread < _LARGEST))).size:
            raise ValueError(
                f"The columns of X at {huge.tolist()} vary by more than {_LARGEST:g}. "
                "Rescale them, for example with MaxAbsScaler."
            )
        spread[spread < _SMALLEST] = 1.0
        return cls(shift + mean, np.exp2(np.round(np.log2(spread))), has_intercept)

    @property
    def size(self) -> int:
        return len(self.scale) + self.has_intercept

    @property
    def is_far_from_origin(self) -> bool:
        return bool(np.any(np.abs(self.center) > _NEAR * self.scale))

    def coef(self, x: Floats) -> Floats:
        return x[: len(self.scale)] / self.scale

    def central_score(self, x: Floats) -> float:
        return x[-1] if self.has_intercept else 0.0

    def intercept(self, x: Floats) -> float:
        return self.central_score(x) - float(self.center @ self.coef(x))

    def gradient(self, in_coef: Floats, in_score: Floats | float = 0.0) -> Floats:
        """Convert derivatives in the coefficients (the last axis) and in the central score."""
        gradient = np.empty((*in_coef.shape[:-1], len(self.scale) + 1))
        gradient[..., :-1], gradient[..., -1] = in_coef / self.scale, in_score
        return gradient[..., : self.size]

    def hessian(
        self, in_coef: Floats, mixed: Floats | float = 0.0, in_score: float = 0.0
    ) -> Floats:
        """Convert second derivatives in the coefficients and in the central score."""
        hessian = np.empty((len(self.scale) + 1,) * 2)
        hessian[:-1, :-1] = in_coef / self.scale / self.scale[:, np.newaxis]
        hessian[-1, :-1] = hessian[:-1, -1] = mixed / self.scale
        hessian[-1, -1] = in_score
        return hessian[: self.size, : self.size]
