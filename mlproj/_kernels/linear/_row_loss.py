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
    def is_compiled(self) -> bool:
        """Whether the compiled logistic kernel computes this loss."""

    def loss(self, scores: Floats, labels: Codes) -> tuple[Floats, Floats]:
        """Return each row's log loss, and its derivatives in the scores."""

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        """Return KL(reference || model) for each row, and its derivatives in the scores."""

    def curvature(self, scores: Floats, labels: Codes, weights: Floats) -> Floats:
        """Return each row's weight times the second derivatives of its loss in its scores."""

    def divergence_curvature(self, scores: Floats, reference: Floats, weights: Floats) -> Floats:
        """Return the weighted second derivatives of KL(reference || model) in the scores."""

    def diagonal(self, curvature: Floats) -> Floats:
        """Return the diagonal of each row's Hessian in its scores, in the shape of the scores."""

    def hessian_product(self, curvature: Floats, changes: Floats) -> Floats:
        """Multiply each row's Hessian in its scores by that row's ``changes`` of the scores."""

    def hessian(self, curvature: Floats, design: Block) -> Floats:
        """Return the summed loss's Hessian in the coefficients. It may overwrite ``design``."""

    def margins(self, scores: Floats, labels: Codes) -> Floats:
        """Return the log-odds of each row's true class against each class, or inf for itself."""
