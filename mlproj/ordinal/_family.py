"""The cumulative logit model as a family.

The first score is the log-odds of lying above the lowest class. The others have no coefficients:
they are the *widths* of the inner classes, each the distance between two thresholds. The *cuts*
are the log-odds of lying above each threshold.

A class between the cuts a and b has the probability ``expit(a) - expit(b)``, which cancels in the
tails. It equals ``expit(a) * expit(-b) * (1 - exp(-width))``, which does not. So a row's loss is
two binary losses and a barrier on its class's width.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, xlogy

from mlproj._kernels import gram
from mlproj._linear.families._base import Binary, Family
from mlproj._rows import Floats

# A class without weight shrinks to this width. At zero its loss would be infinite.
_NARROWEST = 1e-12


def _cuts(scores: Floats) -> Floats:
    cuts = scores.copy()
    for row in range(1, len(cuts)):  # np.cumsum is slow along a short first axis.
        np.subtract(cuts[row - 1], scores[row], out=cuts[row])
    return cuts


def _tails(by_cut: Floats) -> Floats:
    """Sum, for each score, over the cuts that it moves."""
    tails = by_cut.copy()
    for row in range(len(tails) - 1, 0, -1):
        tails[row - 1] += tails[row]
    return tails


def _pull_back(by_cut: Floats, by_width: Floats) -> Floats:
    """Turn slopes in the cuts and in the widths into slopes in the scores."""
    slopes = _tails(by_cut)
    slopes[1:] = by_width - slopes[1:]
    return slopes


def _barrier_pull(widths: Floats) -> Floats:
    """Return q, for which the barrier is log1p(q), its slope -q and its curvature q * (1 + q)."""
    with np.errstate(over="ignore"):
        return 1 / np.expm1(np.maximum(widths, _NARROWEST))


class CumulativeLogit(Family):
    """Three classes or more. The curvature is that in each cut, and then that of each barrier."""

    def __init__(self, n_classes: int) -> None:
        self.n_classes, self.n_scores = n_classes, n_classes - 1
        self.n_curvatures = 2 * n_classes - 3
        self.least_intercepts = np.append(-np.inf, np.full(n_classes - 2, _NARROWEST))

    def null_scores(self, shares: Floats) -> Floats:
        cuts = np.log(np.cumsum(shares[::-1])[-2::-1]) - np.log(np.cumsum(shares)[:-1])
        return np.append(cuts[0], -np.diff(cuts))

    def log_probabilities(self, scores: Floats) -> Floats:
        cuts, logs = _cuts(scores), np.zeros((self.n_classes, scores.shape[1]))
        logs[1:] = log_expit(cuts)
        logs[:-1] += log_expit(-cuts)
        logs[1:-1] -= np.log1p(_barrier_pull(scores[1:]))
        return logs

    def loss(self, scores: Floats, labels: NDArray[Any]) -> tuple[Floats, Floats]:
        inner = np.arange(1, self.n_scores, dtype=labels.dtype)[:, np.newaxis]
        passed, own = labels > inner, labels == inner
        lower = scores[0] - np.einsum("ij,ij->j", scores[1:], passed)
        width = np.einsum("ij,ij->j", scores[1:], own)
        has_lower, has_upper = labels > 0, labels < self.n_scores
        lower_loss, lower_slope = Binary().loss(lower[np.newaxis], np.array(1))
        upper_loss, upper_slope = Binary().loss((lower - width)[np.newaxis], np.array(0))
        is_inner = has_lower & has_upper
        pull = _barrier_pull(width + ~is_inner) * is_inner
        slopes = np.empty(scores.shape)
        slopes[:1] = lower_slope * has_lower + upper_slope * has_upper
        slopes[1:] = passed * -slopes[0] - own * (upper_slope + pull)
        return lower_loss * has_lower + upper_loss * has_upper + np.log1p(pull), slopes

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        cuts, logs = _cuts(scores), self.log_probabilities(scores)
        by_cut = reference[:-1] * expit(cuts) - reference[1:] * expit(-cuts)
        slopes = _pull_back(by_cut, -reference[1:-1] * _barrier_pull(scores[1:]))
        return np.sum(xlogy(reference, reference) - reference * logs, axis=0), slopes

    def curvature(self, scores: Floats, labels: NDArray[Any], weights: Floats) -> Floats:
        sure = labels == np.arange(self.n_classes)[:, np.newaxis]
        return self.divergence_curvature(scores, sure, weights)

    def divergence_curvature(self, scores: Floats, reference: Any, weights: Floats) -> Floats:
        shares, odds = reference * weights, np.exp(-np.abs(_cuts(scores)))
        by_cut = (shares[:-1] + shares[1:]) * odds / np.square(1 + odds)
        pull = _barrier_pull(scores[1:])
        return np.vstack([by_cut, shares[1:-1] * pull * (1 + pull)])

    def margins(self, scores: Floats, labels: NDArray[Any]) -> Floats:
        """Measure each at the threshold of the rival class that faces the row's own."""
        cuts, rivals = _cuts(scores), np.arange(self.n_scores)[:, np.newaxis]
        margins = np.full((self.n_classes, len(labels)), np.inf)
        np.copyto(margins[:-1], cuts, where=rivals < labels)
        np.copyto(margins[1:], -cuts, where=rivals >= labels)
        return margins

    def diagonal(self, curvature: Floats) -> Floats:
        diagonal = _tails(curvature[: self.n_scores])
        diagonal[1:] += curvature[self.n_scores :]
        return diagonal

    def bend(self, curvature: Floats, moves: Floats) -> Floats:
        by_cut, by_width = np.split(curvature, [self.n_scores])
        return _pull_back(by_cut * _cuts(moves), by_width * moves[1:])

    def hessian(self, curvature: Floats, design: Any) -> Floats:
        """Leave out the coefficients of the widths, which stay at zero."""
        by_cut, by_width = np.split(curvature, [self.n_scores])
        tails, n_columns, inner = _tails(by_cut), design.shape[1], np.arange(1, self.n_scores)
        blocks = np.zeros((self.n_scores, n_columns) * 2)
        blocks[0, :, 1:, -1] = -(design.T @ tails[1:].T)
        blocks[1:, -1, 0] = blocks[0, :, 1:, -1].T
        shared = tails.sum(axis=1)[np.maximum.outer(inner, inner)]
        blocks[1:, -1, 1:, -1] = shared + np.diag(by_width.sum(axis=1))
        blocks[0, :, 0] = gram(design, np.sqrt(tails[:1]))
        return blocks.reshape(self.n_scores * n_columns, -1)
