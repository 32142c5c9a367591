"""Update the strengths of a group of terms together, by the Fellner-Schall method.

Two steps alternate. The engine's Newton method fits the group's coefficients at the current
strengths. The strengths are then updated on the quadratic model of the loss at that fit, which
needs no pass over the rows (Wood and Fasiolo, 2017).
"""

from functools import partial
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import Bounds

from mlproj._kernels import LabelledRows
from mlproj._rows import Floats, Partitions
from mlproj.additive.smoothing._loss import CachedLoss, Likelihood, dense_derivatives
from mlproj.additive.smoothing._penalty import (
    FIRST_STRENGTH,
    LEAST_RIDGE,
    STRONGEST,
    WEAKEST,
    SmoothingPenalty,
)
from mlproj.optimize import dense, minimize

# The gain of a Newton step as a share of the loss. Below the first, a fit is close enough for the
# strengths to be updated. Below the second, the updates have converged.
COARSE_GAIN, FINE_GAIN = 1e-2, 1e-4
# On separated classes the strengths can drift for long, so the search ends after this many passes.
_MOST_PASSES = 15


class TermGroup:
    """The terms or pairs at the positions ``blocks``, fitted while all others are held.

    Its variables are the flat parameters at ``entries``: the group's coefficients score by score,
    and then the intercepts. ``strengths`` has an entry for every block of the model, and those of
    the group that ``is_free`` marks are changed in place.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        penalty: SmoothingPenalty,
        blocks: list[int],
        strengths: Floats,
        is_free: NDArray[np.bool_],
    ) -> None:
        self._likelihood, self._penalty, self._strengths = likelihood, penalty, strengths
        self._free = {x: dense(penalty.roughness[x]) for x in blocks if is_free[x]}
        columns = penalty.columns(blocks)
        self.entries = likelihood.entries(columns, penalty.basis.width)
        starts = accumulate((penalty.basis.blocks[x].width for x in blocks), initial=0)
        by_score = len(columns) * np.arange(likelihood.n_coef_rows)
        # Each block's first variable in each score.
        self._starts = {x: start + by_score for x, start in zip(blocks, starts, strict=False)}
        own = [penalty.dense_block(x, 0.0 if is_free[x] else strengths[x]) for x in blocks]
        n_intercepts = len(self.entries) - len(columns) * len(by_score)
        # Several intercepts are not always determined: those of a softmax can all shift together.
        intercepts = np.eye(n_intercepts) * LEAST_RIDGE * (n_intercepts > 1)
        self._fixed = block_diag(*own * len(by_score), intercepts)
        floors = np.full((likelihood.family.n_scores, penalty.basis.width + 1), -np.inf)
        floors[:, -1] = likelihood.family.least_intercepts
        self._floors = floors.ravel()[self.entries]
        # Each update inverts the Hessian. For many coefficients that costs more than a pass.
        self._n_updates = 16 if len(self.entries) <= 500 else 6
        self._inverse: Floats | None = None

    def loss_on(self, rows: Partitions[LabelledRows]) -> CachedLoss:
        """Return the loss on these rows, with its derivatives in the group's variables."""
        return CachedLoss(rows, partial(dense_derivatives, self._likelihood.family, self.entries))

    def penalty_matrix(self) -> Floats:
        """Return the dense penalty matrix of the variables, at the current strengths."""
        matrix = self._fixed.copy()
        for block, roughness in self._free.items():
            for span in self._spans(block, len(roughness)):
                matrix[span, span] += self._strengths[block] * roughness
        return matrix

    def _spans(self, block: int, size: int) -> list[slice]:
        """Return, for each score, the slice of the variables with a block's first ``size``."""
        return [slice(start, start + size) for start in self._starts[block]]

    def _moved(self, parameters: Floats, variables: Floats) -> Floats:
        """Return a copy of ``parameters`` in which the group has these variables."""
        moved = parameters.copy()
        moved.flat[self.entries] = variables
        return moved

    def run(self, loss: CachedLoss, start: Floats, tolerance: float) -> Floats:
        """Alternate Newton fits from the parameters ``start`` and updates of the strengths.

        Return the new parameters. It ends when an update moves the optimum so little that the
        quadratic model of ``loss`` changes by at most ``tolerance`` times the loss, after
        `_MOST_PASSES` passes over the rows, or at a singular Hessian.
        """
        # The marginal likelihood often has a second maximum, where a term is smoothed away. Updates
        # do not come back from it, so they start from weak smoothing and a nearly converged fit.
        first, free = FIRST_STRENGTH * self._likelihood.dispersion, list(self._free)
        self._strengths[free] = np.minimum(self._strengths[free], first)
        while True:
            value, gradient, hessian = loss.at(fit := self._coarse_fit(loss, start))
            variables = fit.flat[self.entries]
            if (optimum := self._update_strengths(hessian, hessian @ variables - gradient)) is None:
                return fit
            # Only the engine's steps are sure to keep the thresholds of ordered classes in order.
            start = self._moved(fit, optimum) if (optimum > self._floors).all() else fit
            if not (step := optimum - variables) @ hessian @ step / 2 > tolerance * value:
                return start
            if loss.n_passes >= _MOST_PASSES or start is fit:
                return fit

    def _coarse_fit(self, loss: CachedLoss, start: Floats) -> Floats:
        """Minimise the penalised loss by the engine's Newton method, and return the parameters.

        From ``start``, it stops once a step would gain less than the share `COARSE_GAIN` of the
        objective, or after `_MOST_PASSES` iterations.
        """
        penalty = self.penalty_matrix()

        def objective(x: Floats) -> tuple[float, Floats]:
            """Return the penalised loss and its gradient at the group's variables x."""
            value, gradient, _ = loss.at(self._moved(start, x))
            slope = penalty @ x
            return value + float(x @ slope) / 2, gradient + slope

        result = minimize(
            objective,
            start.flat[self.entries],
            jac=True,
            hess=lambda x: loss.at(self._moved(start, x)).hessian + penalty,
            bounds=Bounds(self._floors, np.inf),
            tol=np.sqrt(2 * COARSE_GAIN),  # The squared KKT residual is twice the relative gain.
            options={"maxiter": _MOST_PASSES},
        )
        return self._moved(start, result.x)

    def _update_strengths(self, hessian: Floats, target: Floats) -> Floats | None:
        """Update the smoothing parameters for the loss ``b @ hessian @ b / 2 - target @ b``.

        Let V be the inverse of the penalised Hessian and ``b = V @ target`` the optimum. A term
        with penalty matrix S and smoothing parameter s gets
        ``dispersion * (rank(S) - s * trace(V @ S)) / (b @ S @ b)``, within limits, a fixed number
        of times. Each side is summed over the scores. Return the final b, or None if the penalised
        Hessian is singular.
        """
        strengths, dispersion = self._strengths, self._likelihood.dispersion
        for remaining in range(self._n_updates if self._free else 0, -1, -1):
            if (inverse := inverse_of(hessian + self.penalty_matrix())) is None:
                return None
            optimum, self._inverse = inverse @ target, inverse
            for block, roughness in self._free.items() if remaining else ():
                freedom = squares = 0.0
                for span in self._spans(block, len(roughness)):
                    trace = np.vdot(inverse[span, span], roughness)
                    freedom += self._penalty.ranks[block] - strengths[block] * trace
                    squares += float(optimum[span] @ roughness @ optimum[span])
                # A term that is smoothed away has 0 / 0 here, which must give the upper limit.
                strength = max(freedom, 1e-9) / max(squares, 1e-15)
                strengths[block] = dispersion * min(max(strength, WEAKEST), STRONGEST)
        return optimum

    def inverse_blocks(self) -> dict[int, Floats]:
        """Return each term's part of the inverse penalised Hessian, as (scores, width, width).

        For several scores, it is that of each score's difference from their mean, which is all that
        the data determine. The dict is empty if the Hessian was singular.
        """
        found = {}
        for block, starts in self._starts.items():
            if self._inverse is None:
                break
            width = self._penalty.basis.blocks[block].width
            own = (starts[:, np.newaxis] + np.arange(width)).ravel()
            whole = self._inverse[np.ix_(own, own)].reshape(len(starts), width, len(starts), width)
            if len(starts) > 1:
                whole = whole - whole.mean(axis=0, keepdims=True)
                whole = whole - whole.mean(axis=2, keepdims=True)
            found[block] = np.einsum("kikj->kij", whole).copy()
        return found


def inverse_of(matrix: Floats) -> Floats | None:
    """Invert a symmetric matrix by Cholesky after slight damping, or return None if that fails.

    The matrix is overwritten.
    """
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-11
    factor, failed = dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        return None
    lower = dpotri(factor, lower=1, overwrite_c=1)[0]
    whole = lower + lower.T
    whole.flat[:: len(matrix) + 1] /= 2
    return whole
