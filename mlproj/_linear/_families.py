"""The loss of one row as a function of its scores, for two classes and for more.

Scores have a row for each row of ``coef_`` and a column for each row of data. A *curvature* is
whatever a link needs to keep of the weighted second derivatives in the scores.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit, log_expit, log_softmax, softmax, xlogy

from mlproj._rows import Floats, block_rows, map_blocks, take_block


def _gram(design: Any, factors: Floats) -> Floats:
    """Return ``Z.T @ Z``, where Z is the design scaled by each row of factors, side by side."""
    if sparse.issparse(design):
        counts, pattern = np.diff(design.indptr), (design.indices, design.indptr)
        copies = [
            sparse.csr_array((design.data * np.repeat(row, counts), *pattern), design.shape)
            for row in factors
        ]
        scaled = copies[0] if len(copies) == 1 else sparse.hstack(copies, "csr")
        return (scaled.T @ scaled).toarray()
    if len(factors) == 1:
        scaled = np.multiply(design, factors.T, out=design)
    else:
        scaled = np.multiply(factors.T[:, :, np.newaxis], design[:, np.newaxis], order="C")
        scaled = scaled.reshape(len(design), len(factors) * design.shape[1])
    return np.dot(scaled.T, scaled)  # NumPy sees that this is symmetric and does half the work.


class Binary:
    """One score: the log-odds of the second class."""

    def probabilities(self, scores: Floats) -> Floats:
        return expit(scores * [[-1.0], [1.0]])

    def log_probabilities(self, scores: Floats) -> Floats:
        return log_expit(scores * [[-1.0], [1.0]])

    def choices(self, scores: Floats) -> NDArray[np.intp]:
        return (scores[0] > 0).astype(np.intp)

    def margins(self, scores: Floats, labels: NDArray[Any]) -> Floats:
        """Return the log-odds of each row's class against each class, or infinity for its own."""
        return np.where(labels == [[0], [1]], np.inf, scores * [[1.0], [-1.0]])

    def loss(self, scores: Floats, labels: NDArray[Any]) -> tuple[Floats, Floats]:
        """Return the log losses and their slopes in the scores."""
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

    def curvature(self, scores: Floats, weights: Floats) -> Floats:
        odds = np.exp(-np.abs(scores))
        return weights * odds / np.square(1.0 + odds)

    def diagonal(self, curvature: Floats) -> Floats:
        return curvature

    def bend(self, curvature: Floats, moves: Floats) -> Floats:
        """Return the change in the slopes for a change in the scores."""
        return curvature * moves

    def hessian(self, curvature: Floats, design: Any) -> Floats:
        """Return the Hessian in the coefficients of ``design``, which may be overwritten."""
        return _gram(design, np.sqrt(curvature))


class Multinomial:
    """A score for each class. The curvature is the probabilities, and then the weights."""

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

    def curvature(self, scores: Floats, weights: Floats) -> Floats:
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
        hessian = -_gram(design, curvature[:-1] * np.sqrt(curvature[-1]))
        # Shifting all scores alike changes nothing, so each row of blocks sums to zero. That
        # gives the diagonal blocks with no further product and no cancellation.
        blocks, same = hessian.reshape(n_classes, width, n_classes, width), np.arange(n_classes)
        blocks[same, :, same] = 0.0
        blocks[same, :, same] = -blocks.sum(axis=2)
        return blocks.reshape(hessian.shape)


Link = Binary | Multinomial


def link_for(n_scores: int) -> Link:
    return Binary() if n_scores == 1 else Multinomial()


def linear_scores(block: Any, parameters: Floats) -> Floats:
    """Return the scores of a block of rows, given coefficients with their intercepts last."""
    if len(parameters) == 1:
        return (block @ parameters[0, :-1] + parameters[0, -1])[np.newaxis]
    return np.add((block @ parameters[:, :-1].T).T, parameters[:, -1:], order="C")


def predict_matrix(parameters: Floats, finish: Callable[[Floats], NDArray[Any]], X: Any) -> Any:
    """Return ``finish(scores)`` for all rows of X, with the rows along the first axis."""
    return map_blocks(
        lambda span: finish(linear_scores(take_block(X, span), parameters)).T,
        X.shape[0],
        block_rows(X, len(parameters)),
    )


def divergence(scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
    """Return KL(reference || model) for each row, and its slopes in the scores."""
    logs = link_for(len(scores)).log_probabilities(scores)
    values = np.sum(xlogy(reference, reference) - reference * logs, axis=0)
    return values, (np.exp(logs) - reference)[-len(scores) :]
