"""What a classifier's constraint is told of the training data and of the model's shape."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import Axis, feature_axis, select_features
from mlproj._kernels import column_moments
from mlproj._limits._base import selection
from mlproj._rows import Partitions, as_groups, encode_groups


@dataclass(frozen=True)
class TrainingData:
    """The arguments of ``fit``. ``labels`` and ``reference`` are positions in ``classes``.

    ``metadata`` is as the user gave it, and is checked only when a constraint asks for it.
    """

    X: Partitions
    labels: Partitions
    sample_weight: Partitions
    metadata: dict[str, Any]
    classes: NDArray[Any]
    n_scores: int
    reference: int | None
    has_intercept: bool
    n_features: int
    feature_names: NDArray[Any] | None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the parameters: a row for each score, with its intercept last."""
        return self.n_scores, self.n_features + 1

    @property
    def n_coef_rows(self) -> int:
        """How many scores have coefficients. Any after them are an intercept alone."""
        return self.n_scores

    @property
    def listed_classes(self) -> NDArray[Any]:
        """The classes in the order of the columns of ``predict_proba``."""
        return self.classes

    @property
    def is_multinomial(self) -> bool:
        return self.n_coef_rows > 1

    def require_two_classes(self, reason: str) -> None:
        if len(self.classes) > 2:
            raise ValueError(f"It needs two classes, but y has {len(self.classes)}. {reason}")

    def columns(self, features: Any) -> NDArray[np.intp]:
        return select_features(features, self.feature_names, self.n_features)

    def differences(self, features: Any, order: int) -> list[tuple[str, Any]]:
        """Return each feature's name, and rows that give its effect's differences of this order."""
        raise TypeError(
            "Shape applies only to ConstrainedAdditiveClassifier. In a linear model, limit the "
            "sign of a coefficient with NonNegative or NonPositive."
        )

    def encoded(self, rows: Any) -> tuple[Any, Any] | None:
        """Return raw rows as rows of ``X``, with their index, or None if X is itself raw."""
        return None

    def feature_axis(self, columns: NDArray[np.intp] | None = None) -> Axis:
        return feature_axis(self.feature_names, self.n_features, columns)

    def class_axis(self, rows: NDArray[np.intp]) -> Axis:
        """Label rows of the parameters. With two classes, the one row is that of the second."""
        return Axis("classes", self.classes, rows if self.is_multinomial else [1])

    def column_names(self, columns: Iterable[int]) -> list[str]:
        """Name columns of the parameters, of which the last is the intercept."""
        names, last = self.feature_names, self.n_features
        return [
            "intercept" if column == last else f"x{column}" if names is None else str(names[column])
            for column in columns
        ]

    def estimates(self) -> tuple[pd.Index, Any]:
        """Name what a summary shows, and give each as a sparse row over the flat parameters."""
        index = pd.Index(self.column_names(range(self.shape[1])), name="feature")
        if self.is_multinomial:
            index = pd.MultiIndex.from_product([self.classes, index], names=["class", "feature"])
        shown = self.entries(
            np.arange(self.n_scores), np.arange(self.n_features + self.has_intercept)
        )
        return index[shown], selection(shown, len(index))

    def score_rows(self, classes: Any) -> NDArray[np.intp]:
        """Return the rows of the parameters that a ``classes`` argument chooses."""
        if classes is None:
            rows = np.arange(self.shape[0])
            return rows[rows != self.reference] if self.is_multinomial else rows
        labels = [classes] if np.ndim(classes) == 0 else list(classes)
        positions = list(dict.fromkeys(class_position(self.classes, label) for label in labels))
        if not positions:
            raise ValueError("classes is empty; pass None to select every class.")
        if self.reference in positions:
            raise ValueError(
                f"classes names {self.classes.tolist()[self.reference]!r}, the reference class, "
                "whose coefficients are zero by definition. Limit the other classes instead."
            )
        return np.array(positions if self.is_multinomial else [0])

    def entries(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the flat positions of the chosen columns, in one chosen row after another."""
        return (rows[:, np.newaxis] * self.shape[1] + columns).ravel()

    def labels_by_class(self, rows: NDArray[np.intp], labels: list[str]) -> list[str]:
        """Repeat labels for each chosen row, with its class if there is a choice of classes."""
        if not self.is_multinomial:
            return labels
        names = self.classes[rows]
        return [f"{name}: {label}" if label else str(name) for name in names for label in labels]

    def required(self, argument: str, meaning: str) -> Any:
        """Return row-wise metadata as it was given."""
        if self.metadata[argument] is None:
            raise ValueError(
                f"This constraint needs {meaning}: call fit(X, y, {argument}=...). In a Pipeline "
                f"without metadata routing, the argument is <step name>__{argument}."
            )
        return self.metadata[argument]

    @cached_property
    def moments(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The columns' weighted means and standard deviations."""
        return column_moments(self.X, self.sample_weight)

    @cached_property
    def groups(self) -> tuple[list[str], Partitions]:
        """The names of the sensitive groups that carry weight, and each row's group or -1."""
        given = as_groups(self.required("sensitive_features", "the group of each row"))
        return encode_groups(self.X.align(given, "sensitive_features"), self.sample_weight)


def class_position(classes: NDArray[Any], label: Any) -> int:
    known = classes.tolist()
    if np.ndim(label) or label not in known:
        raise ValueError(f"{label!r} is not a class of y; the classes are {known}.")
    return known.index(label)
