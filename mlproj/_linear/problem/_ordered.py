"""Put the classes in their order, and tell the constraints that they share one score."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mlproj._core import format_list, warn
from mlproj._limits import Selection, TrainingData
from mlproj._rows import Floats, UserData, declared_order


@dataclass(frozen=True)
class OrdinalData(TrainingData):
    """Training data whose ``classes`` run from low to high.

    The first score has the coefficients, and the lowest threshold negated as its intercept. Each
    other score has only an intercept, which is the step to the next threshold. ``listed`` holds the
    classes in the order of the estimator's ``classes_``.
    """

    listed: np.ndarray

    @classmethod
    def of(cls, data: TrainingData, y: UserData, order: ArrayLike | None) -> Self:
        """Return ``data`` with its classes renumbered from low to high, as ``order`` lists them.

        None means the order of y's categories if it is an ordered categorical, and else sorted
        order.
        """
        ranks = _ranks(data.classes, declared_order(y, data.X) if order is None else order, order)
        rising = np.argsort(ranks)
        classes = data.classes[rising]
        if order is None and np.any(np.diff(ranks) < 0):
            warn(
                f"classes_ follows the order of y, {format_list(classes.tolist())}, but "
                "scikit-learn's scorers and calibration assume that it is sorted, and will mix up "
                "the classes. Pass that list as order=..., which keeps classes_ sorted."
            )
        positions = np.argsort(rising).astype(np.min_scalar_type(-len(rising) - 1))
        listed, labels = classes if order is None else data.classes, data.labels.map(positions.take)
        return cls.extending(data, classes=classes, labels=labels, listed=listed)

    @property
    def listed_classes(self) -> np.ndarray:
        """The classes in the order of the columns of ``predict_proba``."""
        return self.listed

    @property
    def n_coef_rows(self) -> int:
        """The number of scores with coefficients, which is one, as all classes share them."""
        return 1

    def estimates(self) -> tuple[pd.Index, sparse.csr_array]:
        """Return coefficient and threshold names, and the matrix from flat parameters to them."""
        width, n_scores = self.shape[1], self.n_scores
        rows, scores = np.tril_indices(n_scores)
        cells = np.where(scores > 0, 1.0, -1.0), (rows, (scores + 1) * width - 1)
        thresholds = sparse.csr_array(cells, (n_scores, n_scores * width))
        matrix = sparse.vstack([sparse.eye(width - 1, n_scores * width), thresholds])
        names = self.column_names(range(width - 1)) + threshold_names(self.classes)
        return pd.Index(names, name="feature"), sparse.csr_array(matrix)

    def chosen_scores(self, classes: Selection) -> NDArray[np.intp]:
        """Return the index of the one score with coefficients. ``classes`` must be None."""
        if classes is not None:
            raise ValueError("Ordered classes share their coefficients, so classes must be None.")
        return np.array([0])


def thresholds_of(parameters: Floats) -> Floats:
    """Return the rising thresholds of parameters that are laid out as `OrdinalData` says."""
    return np.cumsum(np.append(-parameters[0, -1], parameters[1:, -1]))


def ordered_parameters(coef: Floats, thresholds: Floats) -> Floats:
    """Lay out a vector of coefficients and the thresholds as `OrdinalData` says."""
    parameters = np.zeros((len(thresholds), len(coef) + 1))
    parameters[0] = np.append(coef, -thresholds[0])
    parameters[1:, -1] = np.diff(thresholds)
    return parameters


def threshold_names(classes: np.ndarray) -> list[str]:
    """Return a name such as "threshold[low|high]" for each two neighbouring classes."""
    return [f"threshold[{low}|{high}]" for low, high in pairwise(classes)]


def _ranks(classes: np.ndarray, rising: UserData, order: ArrayLike | None) -> NDArray[np.intp]:
    """Return the index of each of the sorted ``classes`` in the low-to-high list ``rising``.

    If ``rising`` lacks a class, that is an error when it came from the user's ``order`` argument.
    Otherwise the classes keep their sorted order.
    """
    is_list = np.ndim(rising) == 1 and len(set(rising)) == len(rising)
    if not is_list:
        raise ValueError(f"order must list each class once, from low to high; got {order!r}.")
    ranks = pd.Index(list(rising), dtype=object).get_indexer(pd.Index(classes, dtype=object))
    if ranks.min() >= 0:
        return ranks
    if order is not None:
        raise ValueError(
            f"y has the classes {format_list(classes[ranks < 0].tolist())}, which are not in "
            f"order={order!r}. List every class, from low to high."
        )
    if isinstance(classes[0], str | bytes):
        warn(
            f"y is text without an order, so its classes are sorted: "
            f"{' < '.join(map(str, classes))}. To choose the order, pass "
            "order=[lowest, ..., highest]."
        )
    return np.arange(len(classes))
