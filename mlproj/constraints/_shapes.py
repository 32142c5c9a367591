"""Limits on the shape of a feature's effect."""

import numpy as np
from scipy import sparse

from mlproj._core import check_choice
from mlproj._limits import Limit, Selection, ShapeLimit, TrainingData
from mlproj.constraints._base import ClassifierConstraint

# The order of the differences that each shape limits, and their sign.
_SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


class Shape(ClassifierConstraint):
    """Keep a feature's effect increasing, decreasing, convex or concave.

    It applies to `ConstrainedAdditiveClassifier`. The effect is on the log-odds of the second
    class. The shape holds for every value, beyond the training data too, and may be flat in
    places. It says nothing of missing cells. Two shapes on one feature combine.

    Parameters
    ----------
    features : str, int, list of these, or None
        Column names, glob patterns or indices. None means every column. Each must hold numbers,
        or be an ordered categorical, whose categories count as evenly spaced.
    shape : {"increasing", "decreasing", "convex", "concave"}
        The shape of each of their effects.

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

    def __init__(self, features: Selection, shape: str) -> None:
        self.features = features
        self.shape = shape

    def _limits(self, data: TrainingData) -> Limit:
        """Return sign constraints on the first or second differences of each feature's effect."""
        check_choice(self.shape, "shape", list(_SHAPES))
        order, sign = _SHAPES[self.shape]
        names, blocks = zip(*data.differences(self.features, order), strict=True)
        owners = np.repeat(np.arange(len(names)), [block.shape[0] for block in blocks])
        return ShapeLimit(
            [""] * len(owners),
            np.zeros(len(owners)),
            np.full(len(owners), np.inf),
            sign * sparse.csr_array(sparse.vstack(blocks)),
            [f"{name}: {self.shape}" for name in names],
            owners,
        )
