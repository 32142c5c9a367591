"""Read ``reference_proba``, the probabilities that an earlier model gave the training rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import Axis, align, as_frame, as_numbers, column_labels, is_table, warn
from mlproj._kernels import Codes
from mlproj._limits import TrainingData
from mlproj._rows import Floats, Partitions, UserData

# How far a row of probabilities may be from summing to one: they are often stored as float32.
_PROBABILITY_SUM_TOL = 1e-5


def read_reference(data: TrainingData) -> Partitions[Floats]:
    """Return fit's ``reference_proba``, an earlier model's probabilities for the training rows.

    It is checked and partitioned as X is, with its columns in the order of ``data.classes``.
    """
    given = data.required("reference_proba", "an earlier model's predict_proba(X)")
    given = as_frame(given) if isinstance(given, Mapping) else given
    order = _column_order(given, Axis("classes", data.listed_classes))
    places = pd.Index(data.listed_classes).get_indexer(data.classes)
    order = places if order is None else order[places]
    parts = data.X.align(given, "reference_proba")
    return parts.map(_check_probabilities, data.labels, len(data.classes), order)


def _column_order(given: UserData, classes: Axis) -> NDArray[np.intp] | None:
    """Return, for each class, its column in the probabilities ``given``, or None to go by position.

    A table's columns are matched to the ``classes`` by label. A Series p for two classes stands for
    ``[1 - p, p]``, so one that is named after the first class gives [1, 0]. The name 0 is pandas'
    default, and only warns. Labels are matched once, so that Dask's partitions repeat no warning.
    """
    if is_table(given):
        labels = column_labels(given)
        order = align(pd.Series(range(len(labels)), labels), "reference_proba", classes)
        return order
    name = getattr(given, "name", None)
    if len(classes) > 2 or name is None or classes.find([name]) != [0]:
        return None
    # pandas gives this name to any lone column, so it need not mean the class.
    if isinstance(name, int | np.integer) and name is not False and name == 0:
        warn(
            "reference_proba is named 0, like the first class, but is read by position: as the "
            "probability of the second. Pass a column for each class, or a plain array."
        )
        return None
    return np.array([1, 0])


def _check_probabilities(
    given: UserData, labels: Codes, n_classes: int, order: NDArray[np.intp]
) -> Floats:
    """Check one partition of class probabilities, and return ``given[:, order]``, normalised.

    With two classes, a vector p is read as ``[1 - p, p]``. ``labels`` gives only the number of
    rows.
    """
    table = as_numbers(given, "reference_proba")
    if table.ndim == 1 and np.asarray(given).dtype.kind in "biu":
        raise ValueError("reference_proba holds labels. Use predict_proba(X), not predict(X).")
    if n_classes == 2 and table.ndim == 1:
        table = np.column_stack([1 - table, table])
    if table.shape != (len(labels), n_classes):
        raise ValueError(
            f"reference_proba must have shape {(len(labels), n_classes)}, with a column for each "
            f"class in the order of classes_; got {np.shape(given)}."
        )
    table = table.take(order, axis=1)
    totals = table.sum(axis=1, keepdims=True)
    if (table < 0).any() or (np.abs(totals - 1) > _PROBABILITY_SUM_TOL).any():
        raise ValueError(
            "reference_proba must hold probabilities that sum to one in each row. "
            "Use the earlier model's predict_proba(X)."
        )
    return np.divide(table, totals, out=table)
