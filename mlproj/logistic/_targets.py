"""Check class labels and class weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import type_of_target

from mlproj.constraints._base import check_number
from mlproj.constraints._classifier import Floats, TrainingData


def encode_labels(y: Any, n_rows: int) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return the two classes in order, and which rows belong to the second."""
    if y is None:
        raise ValueError("This classifier requires y to be passed, but the target y is None.")
    y = column_or_1d(y, warn=True)
    if len(y) != n_rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n_rows} and {len(y)}.")
    # Hashing finds the few distinct labels in one pass, and the checks then run on those alone.
    labels = pd.unique(y) if y.dtype.kind in "biufO" else np.unique(y)
    if pd.isna(labels).any():
        raise ValueError("y contains NaN or missing labels. Drop those rows.")
    assert_all_finite(labels, input_name="y")
    kind = type_of_target(labels[:20], input_name="y")
    if kind not in ("binary", "multiclass"):
        raise ValueError(f"Unknown label type: {kind}. y must hold two classes.")
    if len(labels) > 2:
        raise ValueError(f"Only binary classification is supported. y has {len(labels)} classes.")
    if len(labels) < 2:
        raise ValueError(f"y must hold two classes, but has only one class: {labels.tolist()}.")
    classes = np.sort(labels)
    return classes, y == classes[1]


def objective_weights(data: TrainingData, class_weight: Any) -> Floats:
    """Return each row's sample weight times the weight of its class."""
    totals = np.bincount(data.positive, weights=data.sample_weight)
    classes = data.classes.tolist()
    if not totals.all():
        raise ValueError(
            f"sample_weight is zero on every row of class {classes[totals.argmin()]!r}."
        )
    if class_weight is None:
        return data.sample_weight
    if isinstance(class_weight, Mapping):
        unknown = [label for label in class_weight if label not in classes]
        if unknown and not all(label in class_weight for label in classes):
            raise ValueError(f"class_weight names {unknown}, but the classes are {classes}.")
        factors = np.array(
            [check_number(class_weight.get(label, 1.0), "class_weight") for label in classes]
        )
        if factors.min() <= 0:
            raise ValueError(f"Every class_weight must be positive; got {class_weight!r}.")
    elif isinstance(class_weight, str) and class_weight == "balanced":
        factors = totals.mean() / totals
    else:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    return data.sample_weight * np.where(data.positive, factors[1], factors[0])
