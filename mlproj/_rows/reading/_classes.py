"""Check a classifier's labels, and number its classes."""

from collections.abc import Callable, Hashable
from datetime import date
from enum import Enum
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import type_of_target

from mlproj._core import format_list
from mlproj._rows.partitions._matrix import Floats
from mlproj._rows.partitions._partitions import Part, Partitions, is_lazy
from mlproj._rows.reading._containers import UserData, is_ordered_arrow, unwrap
from mlproj._rows.reading._matrices import read_weights

# A vector of class labels, in whichever dtype the user gave them.
Labels = NDArray[Any]


def encode_labels(
    X: Partitions[object], y: UserData, are_listed: bool
) -> tuple[Labels, Partitions[NDArray[np.integer]]]:
    """Return the sorted classes of y, and each row's position among them, partitioned like X.

    Non-integer numbers are accepted as classes only if y is categorical, or if ``are_listed`` says
    that the user listed the classes.
    """
    labels = _aligned_labels(X, y).map(_as_labels, X.row_counts())
    classes = _find_classes(labels, are_listed or _is_categorical(y))
    return classes, labels.map(_class_positions, classes)


def _column_type(y: UserData) -> Any:
    """Return the dtype of y, or of its first column if it is a table, or None if it has none."""
    y = y if is_lazy(y) else unwrap(y, "y")
    is_table = hasattr(y, "dtypes") and getattr(y, "ndim", 2) == 2
    return next(iter(y.dtypes), None) if is_table else getattr(y, "dtype", None)


def _is_categorical(y: UserData) -> bool:
    """Return whether y, or its first column if it is a table, has a pandas categorical dtype."""
    return isinstance(_column_type(y), pd.CategoricalDtype)


def declared_order(y: UserData, X: Partitions[object] | None = None) -> list[Hashable]:
    """Return the categories of an ordered pandas, Dask, polars or Arrow column y, or else [].

    They run from low to high. Dask may not know them beforehand, so if X's partitions are given, a
    lazy y is read in one pass to find them.
    """
    dtype = _column_type(y)
    if (
        X is not None
        and is_lazy(y)
        and (getattr(dtype, "ordered", False) or is_ordered_arrow(dtype))
    ):
        # Dask need not know the categories until it reads them.
        return max(X.align(y, "y").collect(declared_order), key=len)
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories.tolist() if dtype.ordered else []
    return list(dtype.categories) if type(dtype).__name__ == "Enum" else []


def _aligned_labels(X: Partitions[object], y: UserData) -> Partitions[UserData]:
    """Return y partitioned like X, or raise a ValueError if y is None."""
    if y is None:
        raise ValueError("This classifier requires y to be passed, but the target y is None.")
    return X.align(y, "y")


def _find_classes(y: Partitions[Labels], are_declared: bool) -> Labels:
    """Return the sorted distinct labels, or raise a ValueError if they cannot be classes.

    Non-integer numbers are accepted only if ``are_declared``: the user has marked them as classes.
    """
    found = [labels for labels in y.collect(_distinct) if len(labels)]
    if not found:
        raise ValueError("y contains NaN or the unlabelled marker in every row. Label some rows.")
    labels = found[0] if len(found) == 1 else _distinct(np.concatenate(found))
    # The checks that would be slow on all rows run on the few distinct labels.
    if pd.isna(labels).any():
        raise ValueError("y contains NaN or missing labels. Drop those rows.")
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        assert_all_finite(labels, input_name="y")
    if labels.dtype.kind == "O":
        kinds = {isinstance(label, str) for label in labels}
        if len(kinds) > 1:
            raise ValueError(
                "y mixes text and other labels. Convert them all, as by y.astype(str)."
            )
        # Dates, intervals and members of an Enum are classes too, though scikit-learn refuses them.
        if all(isinstance(label, date | Enum | pd.Interval | pd.Period) for label in labels):
            return _at_least_two(np.array(sorted(labels, key=_sort_key), dtype=object))
    if _has_fractions(labels) and not are_declared:
        raise ValueError(
            "Unknown label type: continuous. y must hold classes, not measurements. If its values "
            "are grades, such as half points, pass pandas.Categorical(y, ordered=True). If they "
            "are proportions of n trials, give each row twice: with the label 1 and a "
            "sample_weight of n * y, and with the label 0 and a sample_weight of n * (1 - y)."
        )
    kind = "multiclass"
    if labels.dtype.kind not in "biuf":
        kind = type_of_target(labels[:20], input_name="y")
    if kind not in ("binary", "multiclass"):
        raise ValueError(
            f"Unknown label type: {kind}. y must hold one class for each row, as numbers or text."
        )
    return _at_least_two(np.sort(labels))


def _has_fractions(labels: Labels) -> bool:
    """Return whether any label is a float that is not a whole number."""
    return labels.dtype.kind == "f" and bool((labels != np.round(labels)).any())


def _sort_key(label: Any) -> Any:
    """Return the label itself, or for a member of an Enum its position in the definition."""
    return list(type(label)).index(label) if isinstance(label, Enum) else label


def _at_least_two(labels: Labels) -> Labels:
    """Return ``labels``, the distinct classes, or raise a ValueError if there are under two."""
    if len(labels) < 2:
        raise ValueError(f"y needs two classes or more, but has only one class: {labels.tolist()}.")
    return labels


def _as_labels(y: UserData, n_rows: int) -> Labels:
    """Return one partition's y as a NumPy vector, or raise unless it has ``n_rows`` entries."""
    if isinstance(y, pd.Series):
        # Nullable and object columns of booleans or integers keep their kind of label.
        y = np.asarray(y)
        y = np.asarray(pd.Series(y).infer_objects()) if y.dtype == object else y
    if not isinstance(y, np.ndarray) or y.ndim != 1 or y.dtype.kind == "c":
        y = column_or_1d(y, warn=True)
    if len(y) != n_rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n_rows} and {len(y)}.")
    return y


def accuracy(
    X: Partitions[Part],
    y: UserData,
    weight: Partitions[Floats],
    predict: Callable[[Part], Labels],
    classes: Labels,
) -> float:
    """Return the weighted share of rows whose label y equals ``predict(part of X)``.

    Labels of another type than the fitted ``classes`` raise a ValueError.
    """
    labels = _aligned_labels(X, y).map(_as_labels, X.row_counts())
    right, total = X.map(predict).sum(_count_matches, labels, weight, classes)
    return float(right / total)


def _count_matches(
    predicted: Labels, y: Labels, weight: Floats, classes: Labels
) -> tuple[float, float]:
    """Return the weight of the correctly predicted rows, and the total weight.

    Missing labels in y, or ones of another type than the fitted ``classes``, raise a ValueError.
    """
    if pd.isna(y).any():
        raise ValueError("y contains NaN or missing labels. Drop those rows.")
    takes_fractions, expected = _has_fractions(classes), _label_kind(classes[0])
    for label in _distinct(y):
        is_fraction = isinstance(label, float | np.floating) and label % 1 != 0
        if _label_kind(label) != expected or (is_fraction and not takes_fractions):
            raise ValueError(
                f"y has labels like {np.array([label]).tolist()[0]!r}, but the classes are "
                f"{format_list(classes.tolist())}. Pass labels of the type that fit had."
            )
    return float(weight @ (predicted == y)), float(weight.sum())


def _label_kind(label: object) -> type | None:
    """Return which of Number, str and bytes a label is, or None for any other type."""
    if isinstance(label, Number | np.bool_):
        return Number
    return next((kind for kind in (str, bytes) if isinstance(label, kind)), None)


def _distinct(y: Labels) -> Labels:
    """Return the distinct labels, in no particular order."""
    if (
        y.dtype.kind in "biuf"
        and len(y)
        and (((low := y.min()) == y) | ((high := y.max()) == y)).all()
    ):
        return np.unique([low, high])  # Two classes need no hashing.
    return pd.unique(y) if y.dtype.kind in "biufO" else np.unique(y)


def _class_positions(y: Labels, classes: Labels) -> NDArray[np.integer]:
    """Return each label's position in ``classes``, which must hold it, in a small integer type."""
    if len(classes) == 2:
        return (y == classes[1]).view(np.int8)
    return pd.Index(classes).get_indexer(y).astype(np.min_scalar_type(-len(classes) - 1))


class _Labelled(NamedTuple):
    """One partition's mask of labelled rows, and the labels and weights of those rows."""

    rows: NDArray[np.bool_]
    labels: Labels
    weights: Floats


class PartialLabels:
    """Labels of which some may be missing, or equal to a ``marker`` that means the same."""

    def __init__(
        self, X: Partitions[object], y: UserData, sample_weight: UserData, marker: object
    ) -> None:
        """Partition y and the weights like X, and pick out the labelled rows.

        A label equal to ``marker``, unless that is None, counts as missing. None weights are ones.
        """
        given = _aligned_labels(X, y)
        self.weights = None if sample_weight is None else read_weights(X, sample_weight)
        self._are_declared = _is_categorical(y)
        self._parts = given.map(_labelled_rows, X.row_counts(), self.weights, marker)

    def classes(self) -> Labels:
        """Return the sorted distinct labels of the rows with positive weight, at least two."""
        return _find_classes(self._parts.map(_labels_with_weight), self._are_declared)

    def positions(self, classes: Labels) -> Partitions[NDArray[np.int32]]:
        """Return the position of each row's label in ``classes``, or -1 if it is unlabelled.

        An unknown label raises a ValueError unless its row has no weight.
        """
        return self._parts.map(_partial_positions, classes)

    def accuracy(self, predicted: Partitions[Labels], classes: Labels) -> float:
        """Return the weighted share of the labelled rows whose label is the predicted one.

        Raise a ValueError if they have no weight, or labels of another type than ``classes``.
        """
        right, total = self._parts.sum(_count_labelled_matches, predicted, classes)
        if not total:
            raise ValueError("No row with any weight has a label, so there is nothing to score.")
        return float(right / total)


def _labelled_rows(y: UserData, n_rows: int, weights: Floats | None, marker: object) -> _Labelled:
    """Return the mask, labels and weights of a partition's rows whose label y is not missing.

    A label equal to ``marker``, unless that is None, counts as missing. None ``weights`` are ones.
    """
    # A nullable column keeps its kind of label only if the gaps go before it is converted.
    if isinstance(y, pd.api.extensions.ExtensionArray):
        y = pd.Series(y)
    elif hasattr(y, "has_nulls") and y.has_nulls():
        y = np.array(y.to_list(), dtype=object)
    is_column = isinstance(y, pd.Series) and len(y) == n_rows
    column = y if is_column else pd.Series(y := _as_labels(y, n_rows), copy=False)
    rows = column.notna().to_numpy()
    if marker is not None:
        # Among text, NumPy turns the marker into text too.
        rows = rows & ~column.isin([marker, str(marker)]).to_numpy(bool)
    labels = y[rows] if y.dtype != object else column[rows]
    own = np.ones(rows.sum()) if weights is None else weights[rows]
    return _Labelled(rows, _as_labels(labels, len(own)), own)


def _labels_with_weight(part: _Labelled) -> Labels:
    """Return the labels of the labelled rows whose weight is positive."""
    return part.labels[part.weights > 0]


def _partial_positions(part: _Labelled, classes: Labels) -> NDArray[np.int32]:
    """Return each row's position in ``classes``, or -1 if it is unlabelled.

    An unknown label raises a ValueError unless its row has no weight.
    """
    positions = np.full(len(part.rows), -1, np.int32)
    positions[part.rows] = found = pd.Index(classes).get_indexer(part.labels)
    for label in part.labels[(found < 0) & (part.weights > 0)][:1].tolist():
        raise ValueError(f"y has {label!r}, but the fit had the classes {classes.tolist()}.")
    return positions


def _count_labelled_matches(
    part: _Labelled, predicted: Labels, classes: Labels
) -> tuple[float, float]:
    """Return the weight of a partition's correctly predicted rows, and of all its labelled rows.

    ``predicted`` covers unlabelled rows too. ``classes`` serve to check the labels' type.
    """
    return _count_matches(predicted[part.rows], part.labels, part.weights, classes)
