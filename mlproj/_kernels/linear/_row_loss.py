"""What the kernels need of a loss. The families in `mlproj._linear.families` provide it."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mlproj._rows import Block, Floats

# For each row of data, the index of its class, group or cluster.
Codes = NDArray[np.integer]


class RowLoss(Protocol):
    """The loss of each row of data as a function of its scores.

    Scores have shape (n_scores, n_rows). A *curvature* array has shape (curvature_size, n_rows),
    and holds each row's weighted Hessian in its scores, in a layout that only the loss reads.
    """

    n_scores: int
    curvature_size: int
    # Whether the curvature is independent of the labels, and so also that of `divergence`.
    is_canonical: bool

    @property
    def n_coef_rows(self) -> int:
        """How many scores have coefficients. Any later scores have only an intercept."""

    @property
    def is_compiled(self) -> bool:
        """Whether the compiled logistic kernel computes this loss."""

    def loss(self, scores: Floats, labels: Codes) -> tuple[Floats, Floats]:
        """Return the (n_rows,) log losses, and their derivatives in the (n_scores, n_rows) scores.

        ``labels`` are the rows' class indices.
        """

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        """Return KL(reference || model) for each row, and its derivatives in the scores.

        ``reference`` holds class probabilities, with shape (n_classes, n_rows).
        """

    def curvature(self, scores: Floats, labels: Codes, weights: Floats) -> Floats:
        """Return each row's weight times the second derivatives of its loss in its scores."""

    def divergence_curvature(self, scores: Floats, reference: Floats, weights: Floats) -> Floats:
        """Return each row's weight times the Hessian of KL(reference || model) in its scores.

        ``reference`` holds class probabilities, with shape (n_classes, n_rows). The result has
        shape (curvature_size, n_rows), in a layout that only this loss reads.
        """

    def diagonal(self, curvature: Floats) -> Floats:
        """Return the (n_scores, n_rows) diagonals of the per-row Hessians in ``curvature``."""

    def hessian_product(self, curvature: Floats, changes: Floats) -> Floats:
        """Multiply each row's Hessian in its scores, from ``curvature``, by its ``changes``.

        ``changes`` and the result are (n_scores, n_rows).
        """

    def hessian(self, curvature: Floats, design: Block) -> Floats:
        """Return the summed loss's Hessian in the coefficients of ``design``, score by score.

        A score without coefficients has one entry, for its intercept.
        ``curvature`` holds each row's Hessian in its scores. ``design`` may be overwritten.
        """

    def margins(self, scores: Floats, labels: Codes) -> Floats:
        """Return the log-odds of each row's true class against each class, or inf for itself."""
