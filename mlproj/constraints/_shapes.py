"""Limits on the shape of a feature's effect."""

from collections.abc import Hashable

import numpy as np
from scipy import sparse

from mlproj._core import check_choice
from mlproj._limits import SHAPES, Limit, Selection, ShapeLimit, TrainingData
from mlproj.constraints._base import ClassifierConstraint


class Shape(ClassifierConstraint):
    """Keep a feature's effect increasing, decreasing, convex or concave.

    It applies to `ConstrainedAdditiveClassifier`. The shape holds for every value, beyond the
    training data too, and whatever the other columns hold. It may be flat in places, and says
    nothing of missing cells and special values. Two shapes on one feature combine.

    Parameters
    ----------
    features : str, int, list of these, or None
        Column names, glob patterns or indices. None means every column. Each must hold numbers,
        or be an ordered categorical, whose categories count as evenly spaced.
    shape : {"increasing", "decreasing", "convex", "concave"}
        The shape of each of their effects.
    label : class label, default=None
        The class whose log-odds have this shape. None means the second of two classes in sorted
        order, or the highest of ordered classes. Of ordered classes only the highest and the lowest
        can be named.

    Examples
    --------
    The free effect of age on the risk of a bad loan rises between 30 and 40. The constraint removes
    the rise.

    >>> from mlproj import ConstrainedAdditiveClassifier
    >>> from mlproj.constraints import Shape
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Age"]], credit["Status"] == "bad"
    >>> ages = [20, 30, 40, 50]
    >>> free = ConstrainedAdditiveClassifier().fit(X, y)
    >>> free.effect("Age", ages)["effect"].round(2).tolist()
    [0.64, -0.02, 0.08, -0.27]
    >>> model = ConstrainedAdditiveClassifier(Shape("Age", "decreasing")).fit(X, y)
    >>> model.effect("Age", ages)["effect"].round(2).tolist()
    [0.62, 0.05, 0.02, -0.27]
    """

    # Models that were stored without a label get this one.
    label: Hashable = None

    def __init__(self, features: Selection, shape: str, label: Hashable = None) -> None:
        self.features = features
        self.shape = shape
        self.label = label

    def _limits(self, data: TrainingData) -> Limit:
        """Return sign constraints on the first or second differences of each feature's effect."""
        check_choice(self.shape, "shape", list(SHAPES))
        names, shown, hidden = zip(
            *data.shape_rows(self.features, self.shape, self.label), strict=True
        )
        sizes = [matrix.shape[0] for matrix in shown + hidden]
        owners = np.repeat([*range(len(names)), *[-1] * len(names)], sizes)
        return ShapeLimit(
            [""] * len(owners),
            np.zeros(len(owners)),
            np.full(len(owners), np.inf),
            sparse.csr_array(sparse.vstack(shown + hidden)),
            [f"{name}: {self.shape}" for name in names],
            owners,
        )
