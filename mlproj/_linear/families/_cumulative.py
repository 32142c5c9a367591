"""The cumulative logit model as a family.

The first score is the log-odds of lying above the lowest class. The others have no coefficients:
they are the *widths* of the inner classes, each the distance between two thresholds. The *cuts*
are the log-odds of lying above each threshold.

A class between the cuts a and b has the probability ``expit(a) - expit(b)``, which cancels in the
tails. It equals ``expit(a) * expit(-b) * (1 - exp(-width))``, which does not. So a row's loss is
two binary losses plus the *barrier* ``-log(1 - exp(-width))`` of its class.
"""

import numpy as np
from scipy.special import expit, log_expit, xlogy

from mlproj._kernels import Codes, gram
from mlproj._linear.families._family import Family
from mlproj._linear.families._logit import Binary
from mlproj._rows import Block, Floats

# The least width of a class, which one without weight reaches. At zero its loss would be infinite.
_MIN_WIDTH = 1e-12


def _cuts(scores: Floats) -> Floats:
    """Return each row's log-odds of lying above each threshold, as (n_thresholds, n_rows).

    ``scores[0]`` is that for the lowest, and ``scores[1:]`` are the steps between the thresholds.
    """
    cuts = scores.copy()
    for j in range(1, len(cuts)):  # np.cumsum is slow along a short first axis.
        np.subtract(cuts[j - 1], scores[j], out=cuts[j])
    return cuts


def _suffix_sums(by_cut: Floats) -> Floats:
    """Return ``by_cut[j:].sum(axis=0)`` for each j, given values by threshold and row of data."""
    tails = by_cut.copy()
    for j in range(len(tails) - 1, 0, -1):
        tails[j - 1] += tails[j]
    return tails


def _to_score_derivatives(by_cut: Floats, by_width: Floats) -> Floats:
    """Return derivatives in the scores, from those in the thresholds' log-odds and in their steps.

    ``by_cut`` is in the log-odds of lying above each threshold, and ``by_width`` in the steps
    between thresholds. Score 0 is the first log-odds, and each later score is a step, which lowers
    all the log-odds after it.
    """
    slopes = _suffix_sums(by_cut)
    slopes[1:] = by_width - slopes[1:]
    return slopes


def _inverse_expm1(widths: Floats) -> Floats:
    """Return ``q = 1 / expm1(max(width, 1e-12))`` for each step ``width`` between thresholds.

    The loss term ``-log(1 - exp(-width))`` equals ``log1p(q)``, and its first two derivatives are
    ``-q`` and ``q * (1 + q)``.
    """
    with np.errstate(over="ignore"):
        return 1 / np.expm1(np.maximum(widths, _MIN_WIDTH))


class CumulativeLogit(Family):
    """The proportional odds loss for three classes or more.

    The curvature array holds the second derivative in each cut, followed by that of each barrier in
    its width.
    """

    def __init__(self, n_classes: int) -> None:
        """Set the array sizes for ``n_classes``, and the least step between thresholds."""
        self.n_classes, self.n_scores = n_classes, n_classes - 1
        self.curvature_size = 2 * n_classes - 3
        self.least_intercepts = np.append(-np.inf, np.full(n_classes - 2, _MIN_WIDTH))

    @property
    def n_coef_rows(self) -> int:
        """The number of scores with coefficients, which is one, as all classes share them."""
        return 1

    @property
    def local(self) -> "CumulativeLogit":
        """The family of three classes, which gives a row's loss from its own two thresholds."""
        return CumulativeLogit(3)

    def null_scores(self, proportions: Floats) -> Floats:
        """Return the scores of the intercept-only model that predicts these class proportions.

        They are the log-odds of lying above the lowest class, then the steps between the
        thresholds.
        """
        cuts = np.log(np.cumsum(proportions[::-1])[-2::-1]) - np.log(np.cumsum(proportions)[:-1])
        return np.append(cuts[0], -np.diff(cuts))

    def log_probabilities(self, scores: Floats) -> Floats:
        """Return the log probability of each class, with shape (n_classes, n_rows)."""
        cuts, logs = _cuts(scores), np.zeros((self.n_classes, scores.shape[1]))
        logs[1:] = log_expit(cuts)
        logs[:-1] += log_expit(-cuts)
        logs[1:-1] -= np.log1p(_inverse_expm1(scores[1:]))
        return logs

    def loss(self, scores: Floats, labels: Codes) -> tuple[Floats, Floats]:
        """Return each row's log loss, and its derivatives in the scores."""
        inner = np.arange(1, self.n_scores, dtype=labels.dtype)[:, np.newaxis]
        passed, own = labels > inner, labels == inner
        lower = scores[0] - np.einsum("ij,ij->j", scores[1:], passed)
        width = np.einsum("ij,ij->j", scores[1:], own)
        has_lower, has_upper = labels > 0, labels < self.n_scores
        lower_loss, lower_slope = Binary().loss(lower[np.newaxis], np.array(1))
        upper_loss, upper_slope = Binary().loss((lower - width)[np.newaxis], np.array(0))
        is_inner = has_lower & has_upper
        q = _inverse_expm1(width + ~is_inner) * is_inner
        slopes = np.empty(scores.shape)
        slopes[:1] = lower_slope * has_lower + upper_slope * has_upper
        slopes[1:] = passed * -slopes[0] - own * (upper_slope + q)
        return lower_loss * has_lower + upper_loss * has_upper + np.log1p(q), slopes

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        """Return KL(reference || model) for each row, and its derivatives in the scores.

        ``reference`` holds class probabilities, with shape (n_classes, n_rows).
        """
        cuts, logs = _cuts(scores), self.log_probabilities(scores)
        by_cut = reference[:-1] * expit(cuts) - reference[1:] * expit(-cuts)
        slopes = _to_score_derivatives(by_cut, -reference[1:-1] * _inverse_expm1(scores[1:]))
        return np.sum(xlogy(reference, reference) - reference * logs, axis=0), slopes

    def curvature(self, scores: Floats, labels: Codes, weights: Floats) -> Floats:
        """Return the weighted second derivatives of each row's loss, as (2 n_classes - 3, n_rows).

        They are in the log-odds at each threshold, and then in each step between thresholds.
        """
        one_hot = labels == np.arange(self.n_classes)[:, np.newaxis]
        return self.divergence_curvature(scores, one_hot, weights)

    def divergence_curvature(self, scores: Floats, reference: Floats, weights: Floats) -> Floats:
        """Return each row's weighted second derivatives of KL(reference || model).

        ``reference`` holds (n_classes, n_rows) probabilities. The derivatives are in the log-odds
        at each threshold, and then in each step between thresholds.
        """
        weighted, odds = reference * weights, np.exp(-np.abs(_cuts(scores)))
        by_cut = (weighted[:-1] + weighted[1:]) * odds / np.square(1 + odds)
        q = _inverse_expm1(scores[1:])
        return np.vstack([by_cut, weighted[1:-1] * q * (1 + q)])

    def margins(self, scores: Floats, labels: Codes) -> Floats:
        """Return the (n_classes, n_rows) margins of the true class over each, or inf for itself.

        The margin over another class is the log-odds of lying on the true class's side of that
        class's nearest threshold.
        """
        cuts, others = _cuts(scores), np.arange(self.n_scores)[:, np.newaxis]
        margins = np.full((self.n_classes, len(labels)), np.inf)
        np.copyto(margins[:-1], cuts, where=others < labels)
        np.copyto(margins[1:], -cuts, where=others >= labels)
        return margins

    def diagonal(self, curvature: Floats) -> Floats:
        """Return the (n_scores, n_rows) diagonals of the per-row Hessians in ``curvature``."""
        diagonal = _suffix_sums(curvature[: self.n_scores])
        diagonal[1:] += curvature[self.n_scores :]
        return diagonal

    def hessian_product(self, curvature: Floats, changes: Floats) -> Floats:
        """Multiply each row's Hessian in its scores, from ``curvature``, by its ``changes``.

        ``changes`` and the result are (n_scores, n_rows).
        """
        by_cut, by_width = np.split(curvature, [self.n_scores])
        return _to_score_derivatives(by_cut * _cuts(changes), by_width * changes[1:])

    def hessian(self, curvature: Floats, design: Block) -> Floats:
        """Return the summed loss's Hessian in the coefficients of ``design``, and then the widths.

        ``curvature`` holds each row's second derivatives. ``design`` may be overwritten.
        """
        by_cut, by_width = np.split(curvature, [self.n_scores])
        tails, inner = _suffix_sums(by_cut), np.arange(1, self.n_scores)
        mixed = -(design.T @ tails[1:].T)
        widths = tails.sum(axis=1)[np.maximum.outer(inner, inner)] + np.diag(by_width.sum(axis=1))
        return np.block([[gram(design, np.sqrt(tails[:1])), mixed], [mixed.T, widths]])
