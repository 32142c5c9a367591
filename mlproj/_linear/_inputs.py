"""Check the labels and the weights, and gather what the constraints are told."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import type_of_target

from mlproj._core import Axis, align, by_feature, check_number
from mlproj._limits import TrainingData, class_position
from mlproj._rows import Floats, Partitions


def encode_labels(X: Partitions, y: Any) -> tuple[NDArray[Any], Partitions]:
    """Return the classes in order, and each row's position among them."""
    if y is None:
        raise ValueError("This classifier requires y to be passed, but the target y is None.")
    y = X.align(y, "y").map(_as_labels, X.row_counts())
    found = [labels for labels in y.collect(_distinct) if len(labels)]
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
    fractional = labels.dtype.kind == "f" and (labels != np.round(labels)).any()
    kind = "continuous" if fractional else "multiclass"
    if labels.dtype.kind not in "biuf":
        kind = type_of_target(labels[:20], input_name="y")
    if kind not in ("binary", "multiclass"):
        raise ValueError(f"Unknown label type: {kind}. y must hold classes, not measurements.")
    if len(labels) < 2:
        raise ValueError(f"y needs two classes or more, but has only one class: {labels.tolist()}.")
    classes = np.sort(labels)
    return classes, y.map(_positions, classes)


def _as_labels(y: Any, n_rows: int) -> NDArray[Any]:
    if isinstance(y, pd.Series):
        # Nullable and object columns of booleans or integers keep their kind of label.
        y = np.asarray(y)
        y = np.asarray(pd.Series(y).infer_objects()) if y.dtype == object else y
    if not isinstance(y, np.ndarray) or y.ndim != 1 or y.dtype.kind == "c":
        y = column_or_1d(y, warn=True)
    if len(y) != n_rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n_rows} and {len(y)}.")
    return y


def accuracy(X: Partitions, y: Any, weight: Partitions, predict: Callable[..., Any]) -> float:
    """Return the weighted share of rows whose label is the predicted one."""
    labels = X.align(y, "y").map(_as_labels, X.row_counts())
    right, total = X.map(predict).sum(_count_matches, labels, weight)
    return float(right / total)


def _count_matches(predicted: NDArray[Any], y: NDArray[Any], weight: Floats) -> tuple[Any, Any]:
    return weight @ (predicted == y), weight.sum()


def _distinct(y: NDArray[Any]) -> NDArray[Any]:
    if (
        y.dtype.kind in "biuf"
        and len(y)
        and (((low := y.min()) == y) | ((high := y.max()) == y)).all()
    ):
        return np.unique([low, high])  # Two classes need no hashing.
    return pd.unique(y) if y.dtype.kind in "biufO" else np.unique(y)


def _positions(y: NDArray[Any], classes: NDArray[Any]) -> NDArray[Any]:
    if len(classes) == 2:
        return (y == classes[1]).view(np.int8)
    return pd.Index(classes).get_indexer(y).astype(np.min_scalar_type(-len(classes) - 1))


def reference_position(classes: NDArray[Any], reference_class: Any) -> int | None:
    """Return the position of the class whose scores are zero, if there is one."""
    if reference_class is None:
        return 0 if len(classes) == 2 else None
    try:
        position = class_position(classes, reference_class)
    except ValueError as error:
        raise ValueError(f"reference_class: {error}") from None
    if len(classes) == 2 and position:
        raise ValueError(
            f"With two classes the scores are the log-odds of the second, {reference_class!r}, so "
            "it cannot be the reference_class. Relabel y to reverse the classes."
        )
    return position


def penalty_factors(data: TrainingData, given: Any) -> Floats:
    """Return the factor of each column's penalty."""
    size = data.n_features
    if given is None:
        return np.ones(size)
    if isinstance(given, Mapping):
        chosen = by_feature(given, "penalty_factor", data.feature_names, size)
        given = [chosen.get(column, [1.0])[0] for column in range(size)]
    factors = np.asarray(align(given, "penalty_factor", data.feature_axis(), fill=1.0), object)
    if factors.shape != (size,):
        raise ValueError(
            f"penalty_factor must be a dict by feature, or one number for each of the {size} "
            f"columns; got shape {factors.shape}."
        )
    return np.array([check_number(each, "penalty_factor", minimum=0) for each in factors])


def objective_weights(data: TrainingData, class_weight: Any) -> Partitions:
    """Return each row's sample weight times the weight of its class."""
    classes = data.classes.tolist()
    if class_weight is None:
        return data.sample_weight
    (totals,) = data.labels.sum(_class_totals, data.sample_weight, len(classes))
    if isinstance(class_weight, pd.Series):
        axis = Axis("classes", data.classes)
        aligned = align(class_weight, "class_weight", axis, fill=1.0, extra=True)
        class_weight = dict(zip(classes, np.broadcast_to(aligned, len(classes)), strict=True))
    if isinstance(class_weight, Mapping):
        unknown = [label for label in class_weight if label not in classes]
        if unknown and not all(label in class_weight for label in classes):
            raise ValueError(f"class_weight names {unknown}, but the classes are {classes}.")
        factors = np.array(
            [check_number(class_weight.get(label, 1.0), "class_weight") for label in classes]
        )
        if factors.min() < 0 or not factors @ totals:
            raise ValueError(
                "A class_weight must be positive or zero, and some rows must keep their weight; "
                f"got {class_weight!r}."
            )
    elif isinstance(class_weight, str) and class_weight == "balanced":
        factors = totals[totals > 0].mean() / np.where(totals > 0, totals, 1.0)
    else:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    return data.labels.map(_times_class_weight, data.sample_weight, factors)


def _class_totals(labels: NDArray[Any], weight: Floats, n_classes: int) -> tuple[NDArray[Any]]:
    return (np.bincount(labels, weight, n_classes),)


def _times_class_weight(labels: NDArray[Any], weight: Floats, factors: Floats) -> Floats:
    return weight * factors[labels]
