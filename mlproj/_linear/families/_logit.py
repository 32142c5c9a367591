"""The binary and multinomial logistic families, whose scores are log-odds."""

import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax, xlogy

from mlproj._kernels import Codes, gram
from mlproj._linear.families._family import Family
from mlproj._rows import Block, Floats

# Above this probability p, ``1 - p`` loses digits. At most one class of a row can exceed it.
_DOMINANT_PROBABILITY = 0.75


class Logit(Family):
    """A family with the canonical link, so that its curvature does not depend on the labels."""

    is_canonical = True

    @property
    def is_compiled(self) -> bool:
        """Whether the C kernel computes this loss: only for Binary and Multinomial themselves."""
        return type(self) in (Binary, Multinomial)

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        """Return KL(reference || model) for each row, and its derivatives in the scores.

        ``reference`` holds probabilities, with shape (n_classes, n_rows).
        """
        logs = self.log_probabilities(scores)
        values = np.sum(xlogy(reference, reference) - reference * logs, axis=0)
        return values, (np.exp(logs) - reference)[-len(scores) :]


class Binary(Logit):
    """The logistic loss. The one score is the log-odds of the second class."""

    def probabilities(self, scores: Floats) -> Floats:
        """Return ``expit(-score)`` and ``expit(score)``, with shape (2, n_rows)."""
        return expit(scores * [[-1.0], [1.0]])

    def log_probabilities(self, scores: Floats) -> Floats:
        """Return the log probabilities of both classes, with shape (2, n_rows)."""
        return log_expit(scores * [[-1.0], [1.0]])

    def likeliest_classes(self, scores: Floats) -> Codes:
        """Return 1 for each row whose score is positive, and 0 for the others."""
        return (scores[0] > 0).astype(np.intp)

    def loss(self, scores: Floats, labels: Codes) -> tuple[Floats, Floats]:
        """Return each row's log loss, and its derivative ``p - label`` with shape (1, n_rows)."""
        sign = 1.0 - 2.0 * labels
        # The loss and its derivative are computed from the log-odds of the wrong class, so both
        # keep their relative accuracy when that class is very unlikely.
        wrong = scores[0] * sign
        odds = np.exp(-np.abs(wrong))
        total = 1.0 + odds
        # This is log1p(odds) in half the time. The last term is the rounding error of ``total``.
        loss = np.log(total) + (odds - (total - 1.0))
        loss += np.maximum(wrong, 0.0)
        return loss, (np.maximum(odds, wrong > 0) * sign / total)[np.newaxis]

    def curvature(self, scores: Floats, labels: Codes, weights: Floats) -> Floats:
        """Return the loss's second derivatives ``weights * p * (1 - p)``, for p = expit(score)."""
        odds = np.exp(-np.abs(scores))
        return weights * odds / np.square(1.0 + odds)


class Multinomial(Logit):
    """The softmax loss, with a score for each class.

    A row's Hessian in its scores is ``weight * (diag(p) - outer(p, p))``, so the curvature array
    holds the probabilities p, followed by the weights.
    """

    can_shift = True

    def __init__(self, n_classes: int) -> None:
        self.n_scores = self.n_classes = n_classes
        self.curvature_size = n_classes + 1

    def null_scores(self, proportions: Floats) -> Floats:
        """Return the scores, summing to zero, whose softmax is the class proportions."""
        return np.log(proportions) - np.log(proportions).mean()

    def probabilities(self, scores: Floats) -> Floats:
        """Return the softmax of the scores, with shape (n_classes, n_rows)."""
        return softmax(scores, axis=0)

    def log_probabilities(self, scores: Floats) -> Floats:
        """Return the log softmax of the scores, with shape (n_classes, n_rows)."""
        return log_softmax(scores, axis=0)

    def likeliest_classes(self, scores: Floats) -> Codes:
        """Return the index of the class with the highest score in each row of data."""
        return scores.argmax(axis=0)

    def margins(self, scores: Floats, labels: Codes) -> Floats:
        """Return the score of each row's true class less that of each class, or inf for itself."""
        own = labels, np.arange(len(labels))
        margins = scores[own] - scores
        margins[own] = np.inf
        return margins

    def loss(self, scores: Floats, labels: Codes) -> tuple[Floats, Floats]:
        """Return each row's log loss, and its derivatives ``p - one_hot(label)`` in the scores."""
        own, top = (labels, np.arange(len(labels))), scores.max(axis=0)
        lead, slopes = top - scores[own], np.exp(scores - top)
        # Summing the other classes separately keeps the relative accuracy of a small loss.
        slopes[own] = 0.0
        others = slopes.sum(axis=0)
        beyond_one = others + np.expm1(-lead)
        slopes[own] = -others
        slopes /= 1.0 + beyond_one
        return lead + np.log1p(beyond_one), slopes

    def curvature(self, scores: Floats, labels: Codes, weights: Floats) -> Floats:
        """Return the class probabilities with ``weights`` below, as (n_classes + 1, n_rows).

        They define each row's Hessian in its scores, ``weight * (diag(p) - outer(p, p))``.
        """
        return np.vstack([self.probabilities(scores), weights])

    def diagonal(self, curvature: Floats) -> Floats:
        """Return the diagonal of each row's Hessian in its scores, ``weight * p * (1 - p)``.

        ``curvature`` holds the class probabilities p, with the rows' weights below.
        """
        proba = curvature[:-1]
        # For p near one, 1 - p cancels, so the other probabilities are summed instead.
        is_minor = proba <= _DOMINANT_PROBABILITY
        rest = np.sum(proba, axis=0, where=is_minor)
        return curvature[-1] * proba * np.where(is_minor, 1.0 - proba, rest)

    def hessian_product(self, curvature: Floats, changes: Floats) -> Floats:
        """Multiply each row's Hessian in its scores by that row's ``changes`` of the scores.

        ``curvature`` holds the class probabilities, with the rows' weights below.
        """
        proba = curvature[:-1]
        # Subtracting the likeliest class's change avoids cancellation when its p is near one.
        changes = changes - changes[proba.argmax(axis=0), np.arange(proba.shape[1])]
        return curvature[-1] * proba * (changes - np.einsum("ij,ij->j", proba, changes))

    def hessian(self, curvature: Floats, design: Block) -> Floats:
        """Return the Hessian of the summed loss in the coefficients of ``design``, by class.

        ``curvature`` holds the class probabilities, with the rows' weights below.
        """
        n_classes, width = len(curvature) - 1, design.shape[1]
        hessian = -gram(design, curvature[:-1] * np.sqrt(curvature[-1]))
        # Shifting all scores alike changes nothing, so each row of blocks sums to zero. That
        # gives the diagonal blocks with no further product and no cancellation.
        blocks, same = hessian.reshape(n_classes, width, n_classes, width), np.arange(n_classes)
        blocks[same, :, same] = 0.0
        blocks[same, :, same] = -blocks.sum(axis=2)
        return blocks.reshape(hessian.shape)
