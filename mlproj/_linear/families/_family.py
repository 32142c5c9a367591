"""The interface of a family: the loss of one row of data as a function of its scores."""

import numpy as np

from mlproj._kernels import Codes, gram
from mlproj._rows import Block, Floats


class Family:
    """A model of class probabilities given scores, which satisfies the kernels' `RowLoss`.

    Scores have shape (n_scores, n_rows). A *curvature* array has shape (curvature_size, n_rows),
    and holds each row's weighted Hessian in its scores, in a layout that the family chooses.

    The defaults suit one score and two classes. Such a family needs to define only
    `log_probabilities`, `loss` and `curvature`.
    """

    n_scores, n_classes, curvature_size = 1, 2, 1
    # Whether the link is canonical. The curvature then does not depend on the labels, so it is
    # also that of a divergence from any reference probabilities.
    is_canonical = False
    # Whether adding one number to all scores leaves the probabilities unchanged.
    can_shift = False
    # Lower bounds on the intercepts, below which the probabilities are not defined.
    least_intercepts: Floats | float = -np.inf

    @property
    def n_coef_rows(self) -> int:
        """How many scores have coefficients, by default all. Later ones have only an intercept."""
        return self.n_scores

    @property
    def is_compiled(self) -> bool:
        """Whether the C kernel can compute this family's loss. By default it cannot."""
        return False

    def log_probabilities(self, scores: Floats) -> Floats:
        """Return the log probability of each class, with shape (n_classes, n_rows)."""
        raise NotImplementedError

    def loss(self, scores: Floats, labels: Codes) -> tuple[Floats, Floats]:
        """Return each row's log loss, and its derivatives in the (n_scores, n_rows) ``scores``."""
        raise NotImplementedError

    def curvature(self, scores: Floats, labels: Codes, weights: Floats) -> Floats:
        """Return each row's weight times the second derivatives of its loss in its scores."""
        raise NotImplementedError

    def probabilities(self, scores: Floats) -> Floats:
        """Return the probability of each class, with shape (n_classes, n_rows)."""
        return np.exp(self.log_probabilities(scores))

    def likeliest_classes(self, scores: Floats) -> Codes:
        """Return the index of the most probable class for each row of data."""
        return self.log_probabilities(scores).argmax(axis=0)

    def null_scores(self, proportions: Floats) -> Floats:
        """Return the scores of the intercept-only model that predicts these class proportions.

        By default that is one score, the log-odds of the second class.
        """
        return np.diff(np.log(proportions))

    def margins(self, scores: Floats, labels: Codes) -> Floats:
        """Return the log-odds of each row's true class against each class, or inf for itself.

        The shape is (n_classes, n_rows). Margins are linear in the scores, and a row's loss falls
        to zero as all of its margins grow.
        """
        return np.where(labels == [[0], [1]], np.inf, scores * [[1.0], [-1.0]])

    def diagonal(self, curvature: Floats) -> Floats:
        """Return the diagonal of each row's Hessian in its scores, in the shape of the scores.

        ``curvature`` holds those Hessians. With one score it is the diagonal already.
        """
        return curvature

    def hessian_product(self, curvature: Floats, changes: Floats) -> Floats:
        """Multiply each row's Hessian in its scores by that row's ``changes`` of the scores.

        ``curvature`` holds those Hessians, as the method of that name returns them.
        """
        return curvature * changes

    def hessian(self, curvature: Floats, design: Block) -> Floats:
        """Return the Hessian of the summed loss in the coefficients of the design matrix.

        ``curvature`` holds each row's weighted Hessian in its scores. With one score the result is
        ``design.T @ diag(curvature) @ design``. ``design`` may be overwritten.
        """
        return gram(design, np.sqrt(curvature))

    def divergence(self, scores: Floats, reference: Floats) -> tuple[Floats, Floats]:
        """Return KL(reference || model) for each row, and its derivatives in the scores.

        ``reference`` holds probabilities, with shape (n_classes, n_rows). A family that does not
        override this raises a ValueError.
        """
        raise ValueError("MaxDrift needs a model whose scores are log-odds.")

    def divergence_curvature(self, scores: Floats, reference: Floats, weights: Floats) -> Floats:
        """Return each row's weight times the Hessian of KL(reference || model) in its scores.

        ``reference`` holds class probabilities, and the layout is that of `curvature`. A family
        with the canonical link need not define it.
        """
        raise NotImplementedError
