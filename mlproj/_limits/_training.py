"""What a classifier's constraint is told of the training data and of the model's shape."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import Axis, feature_axis, select_features
from mlproj._kernels import Codes, column_moments
from mlproj._limits._base import selection
from mlproj._limits._shapes import ShapeRows
from mlproj._rows import Floats, Partitions, RowSource, UserData, as_groups, encode_groups

# A user's choice of columns or classes: one label, pattern or index, several, or None for all.
Selection: TypeAlias = Hashable | Iterable[Hashable] | None


@dataclass(frozen=True)
class TrainingData:
    """The arguments of ``fit``. ``labels`` and ``reference`` are indices into ``classes``.

    ``reference`` is the class whose score is fixed at zero, if there is one. ``metadata`` is as the
    user gave it, and is checked only when a constraint asks for it. With two classes, a score above
    ``cutoff`` predicts the second.
    """

    X: Partitions[RowSource]
    labels: Partitions[Codes]
    sample_weight: Partitions[Floats]
    metadata: dict[str, UserData]
    classes: np.ndarray
    n_scores: int
    reference: int | None
    has_intercept: bool
    n_features: int
    feature_names: np.ndarray | None
    cutoff: float = field(default=0.0, kw_only=True)

    @classmethod
    def extending(cls, data: "TrainingData", **changes: Any) -> Self:
        """Return ``data`` as this subclass. ``changes`` has its own fields and any that differ."""
        shared = {each.name: getattr(data, each.name) for each in fields(data)}
        return cls(**shared | changes)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the parameters: for each score, its coefficients and then its intercept."""
        return self.n_scores, self.n_features + 1

    @property
    def n_coef_rows(self) -> int:
        """How many linear scores have coefficients. Any later scores have only an intercept."""
        return self.n_scores

    @property
    def n_parameters(self) -> int:
        """The number of coefficients and intercepts, without the zeros that only fill ``shape``."""
        return self.n_coef_rows * self.n_features + self.n_scores

    @property
    def listed_classes(self) -> np.ndarray:
        """The classes in the order of the columns of ``predict_proba``."""
        return self.classes

    @property
    def is_multinomial(self) -> bool:
        """Whether each class has coefficients of its own."""
        return self.n_coef_rows > 1

    def require_two_classes(self, reason: str) -> None:
        """Raise a ValueError that ends with ``reason`` if y has more than two classes."""
        if len(self.classes) > 2:
            raise ValueError(f"It needs two classes, but y has {len(self.classes)}. {reason}")

    def columns(self, features: Selection) -> NDArray[np.intp]:
        """Return the indices of X's columns chosen by names, globs or indices. None means all."""
        return select_features(features, self.feature_names, self.n_features)

    def shape_rows(self, features: Selection, shape: str, label: Hashable) -> list[ShapeRows]:
        """Raise TypeError, as only an additive model has effects whose shape can be limited.

        That model returns the constraints that give each chosen feature's effect this ``shape``, on
        the log-odds of the class ``label``.
        """
        raise TypeError(
            "Shape applies only to ConstrainedAdditiveClassifier. In a linear model, limit the "
            "sign of a coefficient with NonNegative or NonPositive."
        )

    def encoded(self, rows: UserData) -> tuple[Floats, pd.Index] | None:
        """Return None, as this model uses raw columns and need not encode a constraint's ``rows``.

        An additive model returns their design matrix and their index.
        """
        return None

    def feature_axis(self, columns: NDArray[np.intp] | None = None) -> Axis:
        """Return an `Axis` to match labelled input to the ``columns`` of X. None means all."""
        return feature_axis(self.feature_names, self.n_features, columns)

    def class_axis(self, scores: NDArray[np.intp]) -> Axis:
        """Return an `Axis` to match labelled input to the classes of these score indices.

        A model with one row of coefficients ignores ``scores``, and gives the second class.
        """
        return Axis("classes", self.classes, scores if self.is_multinomial else [1])

    def column_names(self, columns: Iterable[int]) -> list[str]:
        """Return the names of these columns of ``[X, 1]``: X's own or "x3", and "intercept"."""
        names, last = self.feature_names, self.n_features
        return [
            "intercept" if column == last else f"x{column}" if names is None else str(names[column])
            for column in columns
        ]

    def estimates(self) -> tuple[pd.Index, sparse.csr_array]:
        """Return `summary`'s row labels, and the matrix from flat parameters to its estimates."""
        index = pd.Index(self.column_names(range(self.shape[1])), name="feature")
        if self.is_multinomial:
            index = pd.MultiIndex.from_product([self.classes, index], names=["class", "feature"])
        shown = self.entries(
            np.arange(self.n_scores), np.arange(self.n_features + self.has_intercept)
        )
        return index[shown], selection(shown, len(index))

    def chosen_scores(self, classes: Selection) -> NDArray[np.intp]:
        """Return the indices of the rows of coefficients for one class label or a list of them.

        None means all but the reference class, which is an error to name. Two classes share row 0.
        """
        if classes is None:
            scores = np.arange(self.shape[0])
            return scores[scores != self.reference] if self.is_multinomial else scores
        labels = classes if isinstance(classes, Iterable) and _is_list(classes) else [classes]
        positions = list(dict.fromkeys(class_position(self.classes, label) for label in labels))
        if not positions:
            raise ValueError("classes is empty; pass None to select every class.")
        if self.reference in positions:
            raise ValueError(
                f"classes names {self.classes.tolist()[self.reference]!r}, the reference class, "
                "whose coefficients are zero by definition. Limit the other classes instead."
            )
        return np.array(positions if self.is_multinomial else [0])

    def entries(self, scores: NDArray[np.intp], columns: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the flat indices of ``parameters[scores][:, columns]``, score by score."""
        return (scores[:, np.newaxis] * self.shape[1] + columns).ravel()

    def labels_by_class(self, scores: NDArray[np.intp], labels: list[str]) -> list[str]:
        """Repeat the report's ``labels`` for each score index, as in "<class>: <label>".

        A model with one row of coefficients gets ``labels`` unchanged.
        """
        if not self.is_multinomial:
            return labels
        names = self.classes[scores]
        return [f"{name}: {label}" if label else str(name) for name in names for label in labels]

    def required(self, argument: str, meaning: str) -> UserData:
        """Return what fit was given as ``argument``. If None, raise that ``meaning`` is needed."""
        if self.metadata[argument] is None:
            raise ValueError(
                f"This constraint needs {meaning}: call fit(X, y, {argument}=...). In a Pipeline "
                f"without metadata routing, the argument is <step name>__{argument}."
            )
        return self.metadata[argument]

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The columns' weighted means and standard deviations."""
        return column_moments(self.X, self.sample_weight)

    @cached_property
    def groups(self) -> tuple[list[str], Partitions[Codes]]:
        """The names of the sensitive groups that carry weight, and each row's group or -1."""
        given = as_groups(self.required("sensitive_features", "the group of each row"))
        return encode_groups(self.X.align(given, "sensitive_features"), self.sample_weight)


def _is_list(value: UserData) -> bool:
    """Whether an argument is an array or list of labels rather than one label."""
    return np.ndim(value) > 0


def class_position(classes: np.ndarray, label: object) -> int:
    """Return the index of ``label`` in ``classes``, or raise a ValueError that lists them."""
    known = classes.tolist()
    if _is_list(label) or label not in known:
        raise ValueError(f"{label!r} is not a class of y; the classes are {known}.")
    return known.index(label)
