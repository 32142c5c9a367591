"""Families: the loss of one row as a function of its scores.

Scores have a row for each row of ``coef_`` and a column for each row of data. A *curvature* is
whatever a family needs to keep of the weighted second derivatives in the scores.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, log_softmax, softmax, xlogy

from mlproj._kernels import gram
from mlproj._rows import Floats


class Family:
    """A family of one score and two classes needs only the first three methods."""

    n_scores, n_classes = 1, 2
    # Whether a divergence has the loss's curvature, as that does not depend on the labels.
    is_canonical = False
    # Whether adding one number to all scores changes nothing.
    can_shift = False
    # The rows of a curvature, and the bound below which an intercept gives no model.
    n_curvatures = 1
    least_intercepts: Any = -np.inf

    @property
    def is_compiled(self) -> bool:
        """Whether the compiled kernel gives this loss. A subclass may have changed the loss."""
        return type(self) in (Binary, Multinomial)

    def log_probabilities(self, scores: Floats) -> Floats:
        """Return classes by rows."""
        raise NotImplementedError

    def loss(self, scores: Floats, labels: NDArray[Any]) -> tuple[Floats, Floats]:
        """Return the log losses and their slopes in the scores."""
        raise NotImplementedError

    def curvature(self, scores: Floats, labels: NDArray[Any], weights: Floats) -> Floats:
        """Return the weights times the losses' second derivatives."""
        raise NotImplementedError

    def probabilities(self, scores: Floats) -> Floats:
        return np.exp(self.log_probabilities(scores))

    def choices(self, scores: Floats) -> NDArray[np.intp]:
        return self.log_probabilities(scores).argmax(axis=0)

    def null_scores(self, shares: Floats) -> Floats:
        """Return constant scores that give about these shares of the classes."""
        return np.diff(np.log(shares))

    def margins(self, scores: Floats, labels: NDArray[Any]) -> Floats:
        """Return how far each row's scores favour its class over each, or infinity for its own."""
        return np.where(labels == [[0], [1]], np.inf, scores * [[1.0], [-1.0]])

    def diagonal(self, curvature: Floats) -> Floats:
        return curvature

    def bend(self, curvature: Floats, moves: Floats) -> Floats:
        """Return the change in the slopes for a change in the scores."""
        return curvature * moves

    def hessian(self, curvature: Floats, design: Any) -> Floats:
        """Return the Hessian in the coefficients of ``design``, which may be overwritten."""
        return gram(design, np.sqrt(curvature))

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        """Return KL(reference || model) for each row, and its slopes in the scores."""
        raise ValueError("MaxDrift needs a model whose scores are log-odds.")

    def divergence_curvature(self, scores: Floats, reference: Any, weights: Floats) -> Floats:
        """Return the divergence's curvature, to be added to the loss's. A `Logit` needs none."""
        raise NotImplementedError


class Logit(Family):
    """A family whose scores are log-odds, so that its curvature does not depend on the labels."""

    is_canonical = True

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        logs = self.log_probabilities(scores)
        values = np.sum(xlogy(reference, reference) - reference * logs, axis=0)
        return values, (np.exp(logs) - reference)[-len(scores) :]


class Binary(Logit):
    """One score: the log-odds of the second class."""

    def probabilities(self, scores: Floats) -> Floats:
        return expit(scores * [[-1.0], [1.0]])

    def log_probabilities(self, scores: Floats) -> Floats:
        return log_expit(scores * [[-1.0], [1.0]])

    def choices(self, scores: Floats) -> NDArray[np.intp]:
        return (scores[0] > 0).astype(np.intp)

    def loss(self, scores: Floats, labels: NDArray[Any]) -> tuple[Floats, Floats]:
        sign = 1.0 - 2.0 * labels
        # Built from the log-odds of the wrong class, both keep their relative accuracy however
        # sure the prediction is.
        wrong = scores[0] * sign
        odds = np.exp(-np.abs(wrong))
        total = 1.0 + odds
        # This is log1p(odds) in half the time: the last term is what rounding took from the total.
        loss = np.log(total) + (odds - (total - 1.0))
        loss += np.maximum(wrong, 0.0)
        return loss, (np.maximum(odds, wrong > 0) * sign / total)[np.newaxis]

    def curvature(self, scores: Floats, labels: NDArray[Any], weights: Floats) -> Floats:
        odds = np.exp(-np.abs(scores))
        return weights * odds / np.square(1.0 + odds)


class Multinomial(Logit):
    """A score for each class. The curvature is the probabilities, and then the weights."""

    can_shift = True

    def __init__(self, n_classes: int) -> None:
        self.n_scores = self.n_classes = n_classes
        self.n_curvatures = n_classes + 1

    def null_scores(self, shares: Floats) -> Floats:
        return np.log(shares) - np.log(shares).mean()

    def probabilities(self, scores: Floats) -> Floats:
        return softmax(scores, axis=0)

    def log_probabilities(self, scores: Floats) -> Floats:
        return log_softmax(scores, axis=0)

    def choices(self, scores: Floats) -> NDArray[np.intp]:
        return scores.argmax(axis=0)

    def margins(self, scores: Floats, labels: NDArray[Any]) -> Floats:
        own = labels, np.arange(len(labels))
        margins = scores[own] - scores
        margins[own] = np.inf
        return margins

    def loss(self, scores: Floats, labels: NDArray[Any]) -> tuple[Floats, Floats]:
        own, top = (labels, np.arange(len(labels))), scores.max(axis=0)
        lead, slopes = top - scores[own], np.exp(scores - top)
        # Summing the other classes apart keeps the relative accuracy of a small loss.
        slopes[own] = 0.0
        others = slopes.sum(axis=0)
        beyond_one = others + np.expm1(-lead)
        slopes[own] = -others
        slopes /= 1.0 + beyond_one
        return lead + np.log1p(beyond_one), slopes

    def curvature(self, scores: Floats, labels: NDArray[Any], weights: Floats) -> Floats:
        return np.vstack([self.probabilities(scores), weights])

    def diagonal(self, curvature: Floats) -> Floats:
        shares = curvature[:-1]
        # One less a share near one has no digits left, so the other shares are summed instead.
        rest = np.sum(shares, axis=0, where=shares <= 0.75)
        return curvature[-1] * shares * np.where(shares <= 0.75, 1.0 - shares, rest)

    def bend(self, curvature: Floats, moves: Floats) -> Floats:
        shares = curvature[:-1]
        # Taken from the likeliest class's, the moves do not cancel in a row that is nearly sure.
        moves = moves - moves[shares.argmax(axis=0), np.arange(shares.shape[1])]
        return curvature[-1] * shares * (moves - np.einsum("ij,ij->j", shares, moves))

    def hessian(self, curvature: Floats, design: Any) -> Floats:
        n_classes, width = len(curvature) - 1, design.shape[1]
        hessian = -gram(design, curvature[:-1] * np.sqrt(curvature[-1]))
        # Shifting all scores alike changes nothing, so each row of blocks sums to zero. That
        # gives the diagonal blocks with no further product and no cancellation.
        blocks, same = hessian.reshape(n_classes, width, n_classes, width), np.arange(n_classes)
        blocks[same, :, same] = 0.0
        blocks[same, :, same] = -blocks.sum(axis=2)
        return blocks.reshape(hessian.shape)
