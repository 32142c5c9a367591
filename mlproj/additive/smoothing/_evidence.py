"""The *evidence* for adding a pair to a fitted model: the logarithm of its Bayes factor.

It is the Laplace approximation from one Newton step of the fit, averaged over a grid of strengths.
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.special import logsumexp

from mlproj._kernels import sum_losses
from mlproj._rows import Floats
from mlproj.additive.smoothing._joint import TermGroup, cholesky_factor
from mlproj.additive.smoothing._loss import Likelihood, dense_derivatives
from mlproj.additive.smoothing._penalty import STRENGTH_GRID, SmoothingPenalty
from mlproj.optimize import MANY_VARIABLES

# The fractions of a Newton step at which the loss itself is evaluated.
_STEP_FRACTIONS = 1.0, 0.5, 0.2


def log_bayes_factor(
    slope: Floats, curvature: Floats, strength: Floats | float, dispersion: float
) -> Floats:
    """Return the evidence for freeing a coefficient b from zero, elementwise.

    The loss is ``slope * b + curvature * b**2 / 2``, and the penalty ``strength * b**2 / 2``. Both
    are divided by ``dispersion``.
    """
    return (slope**2 / (curvature + strength) / dispersion - np.log1p(curvature / strength)) / 2


class Addition(NamedTuple):
    """A candidate's evidence and number, with its likeliest strength and coefficients."""

    evidence: float
    candidate: int
    strength: float
    step: Floats


class Candidates:
    """The loss as a quadratic in the coefficients of candidate pairs, given a fitted model.

    The candidates are the last pairs of ``penalty.basis``, for which there are no ``strengths``.
    They are zero in ``parameters``, which fit the rest. The rows of ``likelihood`` must be in
    memory.

    Each candidate is written in its contrasts, so that its penalty is ``strength * b @ b / 2``. The
    model's own coefficients are minimised out.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        penalty: SmoothingPenalty,
        strengths: Floats,
        parameters: Floats,
    ) -> None:
        self._likelihood, self._parameters = likelihood, parameters
        basis, n_rows, n_fitted = penalty.basis, likelihood.n_coef_rows, len(strengths)
        blocks = _blocks_to_refit(penalty, n_fitted, MANY_VARIABLES // n_rows)
        group = TermGroup(likelihood, penalty, blocks, strengths, np.zeros(n_fitted, bool))
        flat, spans = np.arange(parameters.size).reshape(parameters.shape), basis.spans[n_fitted:]
        self._entries = np.concatenate([group.entries, *(flat[:n_rows, x].ravel() for x in spans)])
        self._loss, gradient, hessian = dense_derivatives(
            likelihood.family, self._entries, likelihood.rows.parts[0], parameters
        )
        self._matrix, self._fitted = group.penalised(), parameters.flat[group.entries]
        old, new = slice(len(group.entries)), slice(len(group.entries), None)
        factor = cholesky_factor(group.penalised(hessian[old, old]))

        pairs = zip(basis.pairs[-len(spans) :], spans, strict=True)
        own = [sparse.block_diag([x.contrasts(penalty.shares[span])] * n_rows) for x, span in pairs]
        self._contrasts = sparse.block_diag(own, "csr").toarray()
        across = hessian[old, new] @ self._contrasts
        # How the model's coefficients follow the candidates'. If that is not determined, they stay.
        self._response = 0 * across if factor is None else -cho_solve((factor, True), across)
        slope = gradient[old] + self._matrix @ self._fitted
        self._gradient = gradient[new] @ self._contrasts + slope @ self._response
        self._hessian = self._contrasts.T @ hessian[new, new] @ self._contrasts
        self._hessian += across.T @ self._response
        edges = accumulate((x.shape[1] for x in own), initial=0)
        self._spans = dict(enumerate(slice(*ends) for ends in pairwise(edges)))

    def ranked(self, least: float) -> Iterator[Addition]:
        """Yield the best candidate, given those before it, while its evidence is above ``least``.

        The quadratic can overstate a gain badly where a few rows are fitted with confidence and
        wrongly. So a candidate takes part only if the loss itself confirms that much evidence.
        """
        found = [x for x in map(self._addition, self._spans) if x.evidence > least]
        found = [x for x in found if least == -np.inf or self._confirmed_evidence(x) > least]
        while found and (best := max(found, key=lambda x: x.evidence)).evidence > least:
            yield best
            across = self._hessian[span := self._spans[best.candidate]]
            response = np.linalg.solve(
                across[:, span] + best.strength * np.eye(len(across)), across
            )
            self._gradient -= self._gradient[span] @ response
            self._hessian -= across.T @ response
            found = [self._addition(x.candidate) for x in found if x is not best]

    def _addition(self, candidate: int) -> Addition:
        """Return a candidate's evidence under the quadratic, with its likeliest strength."""
        span, dispersion = self._spans[candidate], self._likelihood.dispersion
        curvatures, axes = np.linalg.eigh(self._hessian[span, span])
        slopes, curvatures = self._gradient[span] @ axes, np.maximum(curvatures, 0.0)
        grid = dispersion * STRENGTH_GRID
        each = log_bayes_factor(slopes, curvatures, grid[:, np.newaxis], dispersion).sum(axis=1)
        strength = float(grid[each.argmax()])
        return Addition(
            float(logsumexp(each, b=1 / len(each))),
            candidate,
            strength,
            -axes @ (slopes / (curvatures + strength)),
        )

    def _confirmed_evidence(self, addition: Addition) -> float:
        """Return the evidence with the quadratic's gain replaced by the loss's along the step."""
        span, step, likelihood = self._spans[addition.candidate], addition.step, self._likelihood
        change, gains = self._response[:, span] @ step, [0.0]
        for fraction in _STEP_FRACTIONS:
            moved, own = self._parameters.copy(), fraction * change
            moved.flat[self._entries] += np.append(own, fraction * self._contrasts[:, span] @ step)
            loss = sum_losses(likelihood.rows.parts[0], likelihood.family, moved, None)[0][0]
            rise = own @ self._matrix @ (self._fitted + own / 2)
            gains.append(
                self._loss - loss - rise - addition.strength * fraction**2 * step @ step / 2
            )
        predicted = -self._gradient[span] @ step / 2
        return addition.evidence + (max(gains) - predicted) / likelihood.dispersion


def _blocks_to_refit(penalty: SmoothingPenalty, n_fitted: int, room: int) -> list[int]:
    """Return those of the first ``n_fitted`` terms and pairs that fit in ``room`` coefficients.

    That is usually all. Otherwise the pairs, and the columns that are in any pair, come first.
    """
    basis, blocks = penalty.basis, []
    paired = {at for pair in basis.pairs for at in pair.columns}
    for block in sorted(range(n_fitted), key=lambda x: x < len(basis.terms) and x not in paired):
        if (width := basis.blocks[block].width) <= room:
            blocks.append(block)
            room -= width
    return blocks
