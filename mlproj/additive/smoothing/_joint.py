"""Update the strengths of a group of terms together, by the Fellner-Schall method.

Two steps alternate. The engine's Newton method fits the group's coefficients at the current
strengths. The strengths are then updated on the quadratic model of the loss at that fit, which
needs no pass over the rows (Wood and Fasiolo, 2017).
"""

from functools import partial
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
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
# The updates of the strengths between two fits, and the most variables that they treat together.
_N_UPDATES, _MOST_INVERTED = 16, 500
# Parts of more variables than that share those updates among this many turns each.
_N_TURNS = 2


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
        self._blocks, self._is_free = blocks, is_free
        self._free = {x: dense(penalty.roughness[x]) for x in blocks if is_free[x]}
        columns = penalty.columns(blocks)
        self.entries = likelihood.entries(columns, penalty.basis.width)
        starts = accumulate((penalty.basis.blocks[x].width for x in blocks), initial=0)
        by_score = len(columns) * np.arange(likelihood.n_coef_rows)
        # Each block's first variable in each score.
        self._starts = {
            x: (start + by_score).tolist() for x, start in zip(blocks, starts, strict=False)
        }
        self._fixed = {
            x: penalty.dense_block(x, 0.0 if is_free[x] else strengths[x]) for x in blocks
        }
        self._intercepts = np.arange(len(columns) * len(by_score), len(self.entries))
        floors = np.full((likelihood.family.n_scores, penalty.basis.width + 1), -np.inf)
        floors[:, -1] = likelihood.family.least_intercepts
        self._floors = floors.ravel()[self.entries]
        self._factor: Floats | None = None

    def loss_on(self, rows: Partitions[LabelledRows]) -> CachedLoss:
        """Return the loss on these rows, with its derivatives in the group's variables."""
        return CachedLoss(rows, partial(dense_derivatives, self._likelihood.family, self.entries))

    def penalised(self, hessian: Floats | None = None) -> Floats:
        """Return ``hessian`` plus the variables' penalty matrix at the current strengths."""
        matrix = np.zeros((len(self.entries),) * 2) if hessian is None else hessian.copy()
        for block, fixed in self._fixed.items():
            if (roughness := self._free.get(block)) is not None:
                fixed = fixed.copy()
                fixed[: len(roughness), : len(roughness)] += self._strengths[block] * roughness
            for span in self._spans(block, len(fixed)):
                matrix[span, span] += fixed
        # Several intercepts are not always determined: those of a softmax can all shift together.
        matrix[self._intercepts, self._intercepts] += LEAST_RIDGE * (len(self._intercepts) > 1)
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
        fit = self._coarse_fit(loss, start)
        while True:
            (value, gradient, hessian), variables = loss.at(fit), fit.flat[self.entries]
            target = hessian @ variables - gradient
            self._update_strengths(hessian, target, variables)
            self._factor = cholesky_factor(self.penalised(hessian))
            if self._factor is None:
                return fit
            optimum = dpotrs(self._factor, target, lower=1)[0]
            # Only the engine's steps are sure to keep the thresholds of ordered classes in order.
            if not (optimum > self._floors).all():
                return fit
            start, step = self._moved(fit, optimum), optimum - variables
            if not (change := step @ hessian @ step / 2) > tolerance * value:
                return start
            if loss.n_passes >= _MOST_PASSES:
                return fit
            # Where the quadratic model was right, its optimum needs no further step.
            error = loss.at(start).loss - (value + gradient @ step + change)
            fit = start if abs(error) < COARSE_GAIN * value else self._coarse_fit(loss, start)

    def _coarse_fit(self, loss: CachedLoss, start: Floats) -> Floats:
        """Minimise the penalised loss by the engine's Newton method, and return the parameters.

        From ``start``, it stops once a step would gain less than the share `COARSE_GAIN` of the
        objective, or after `_MOST_PASSES` iterations.
        """
        penalty = self.penalised()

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

    def _update_strengths(self, hessian: Floats, target: Floats, start: Floats) -> None:
        """Update the smoothing parameters for the loss ``b @ hessian @ b / 2 - target @ b``.

        Each update inverts a Hessian. So many variables are split into parts, which take turns from
        the variables ``start`` with the others held, as in the block Gauss-Seidel method.
        """
        if not self._free:
            return
        # All parts together cost as much to invert as one matrix of the greatest size.
        most = _MOST_INVERTED * min(_MOST_INVERTED / len(self.entries), 1) ** 0.5
        sizes = {x: len(self._starts[x]) * len(self._fixed[x]) for x in self._blocks}
        if len(split := in_groups(sizes, most)) == 1:
            self._fellner_schall(hessian, target, _N_UPDATES)
            return
        settings = self._likelihood, self._penalty
        parts = [TermGroup(*settings, own, self._strengths, self._is_free) for own in split]
        order, variables = np.argsort(self.entries), start.copy()
        places = [order[np.searchsorted(self.entries, x.entries, sorter=order)] for x in parts]
        for _ in range(_N_TURNS):
            for part, own in zip(parts, places, strict=True):
                across = hessian[own]
                given = (
                    target[own] - across @ variables + (inner := across[:, own]) @ variables[own]
                )
                if (
                    optimum := part._fellner_schall(inner, given, _N_UPDATES // _N_TURNS)
                ) is not None:
                    variables[own] = optimum

    def _fellner_schall(self, hessian: Floats, target: Floats, n_updates: int) -> Floats | None:
        """Make ``n_updates`` of the strengths for the loss ``b @ hessian @ b / 2 - target @ b``.

        Let V be the inverse of the penalised Hessian and ``b = V @ target`` the optimum. A term
        with penalty matrix S and smoothing parameter s gets
        ``dispersion * (rank(S) - s * trace(V @ S)) / (b @ S @ b)``, within limits. Each side is
        summed over the scores. Return the last b, or None if the penalised Hessian is singular.
        """
        strengths, dispersion = self._strengths, self._likelihood.dispersion
        for _ in range(n_updates):
            if (factor := cholesky_factor(self.penalised(hessian))) is None:
                return None
            optimum = dpotrs(factor, target, lower=1)[0]
            # V is root.T @ root. Only its diagonal blocks are needed, which saves a third of the
            # work.
            root = dtrtri(factor, lower=1, overwrite_c=1)[0]
            for block, roughness in self._free.items():
                freedom = squares = 0.0
                for span in self._spans(block, len(roughness)):
                    own = root[span.start :, span]
                    freedom += self._penalty.ranks[block] - strengths[block] * np.vdot(
                        own.T @ own, roughness
                    )
                    squares += float(optimum[span] @ roughness @ optimum[span])
                # A term that is smoothed away has 0 / 0 here, which must give the upper limit.
                strength = max(freedom, 1e-9) / max(squares, 1e-15)
                strengths[block] = dispersion * min(max(strength, WEAKEST), STRONGEST)
        return optimum

    def inverse_blocks(self) -> dict[int, Floats]:
        """Return each term's part of the last inverse penalised Hessian, as (scores, width, width).

        For several scores, it is that of each score's difference from their mean, which is all that
        the data determine. The dict is empty if the Hessian was singular.
        """
        if self._factor is None:
            return {}
        root, found = dtrtri(self._factor, lower=1)[0], {}
        for block, fixed in self._fixed.items():
            own = np.array([root[:, span] for span in self._spans(block, len(fixed))])
            if len(own) > 1:
                own -= own.mean(axis=0)
            found[block] = own.transpose(0, 2, 1) @ own
        return found


def in_groups(sizes: dict[int, int], most: float) -> list[list[int]]:
    """Split the keys of ``sizes`` into sorted groups whose sizes add up to at most ``most``.

    The smallest come first, and one that is larger than ``most`` is a group of its own.
    """
    groups: list[list[int]] = []
    total = np.inf
    for key in sorted(sizes, key=sizes.__getitem__):
        if (total := total + sizes[key]) > most:
            groups.append([])
            total = sizes[key]
        groups[-1].append(key)
    return [sorted(group) for group in groups]


def cholesky_factor(matrix: Floats) -> Floats | None:
    """Return a symmetric matrix's lower Cholesky factor after slight damping, or None if it fails.

    The matrix is overwritten.
    """
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-11
    factor, failed = dpotrf(matrix.T, lower=1, overwrite_a=1)
    return None if failed else factor
