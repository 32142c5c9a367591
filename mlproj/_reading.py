"""Read X and its weights as partitions, whether they are in memory or in Dask."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._rows import Partitions, is_dask
from mlproj._validation import as_matrix, check_weights, check_X, column_names, refuse_non_finite


def read_rows(estimator: Any, X: Any, *, reset: bool, **allowed: bool) -> Partitions:
    """Check X as `check_X` does, and return it as parts that are matrices."""
    if not is_dask(X):
        return Partitions([check_X(estimator, X, reset=reset, **allowed)])
    parts = _lazy_matrices(estimator, X, reset, allowed)
    parts.lengths = parts.collect(_count_checked, column_names(estimator), allowed)
    if not sum(parts.lengths):
        raise ValueError("X has no rows.")
    return parts


def predict_rows(
    estimator: Any, X: Any, predict: Callable[[Any], NDArray[Any]], **allowed: bool
) -> Any:
    """Apply a function of a checked matrix to X. For Dask the result is a lazy array."""
    if not is_dask(X):
        return predict(check_X(estimator, X, reset=False, **allowed))
    parts = _lazy_matrices(estimator, X, False, allowed)
    checked = parts.map(_checked, column_names(estimator), allowed)
    return checked.map(predict).stack(predict(np.zeros((1, estimator.n_features_in_))))


def _lazy_matrices(estimator: Any, X: Any, reset: bool, allowed: dict[str, bool]) -> Any:
    # Only a caller who holds a Dask collection gets here, so Dask is installed.
    from mlproj._rows._dask import DaskPartitions

    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows by columns; got {X.ndim}.")
    example: Any = np.zeros((1, X.shape[1]))
    if hasattr(X, "columns"):
        example = pd.DataFrame(example, columns=X.columns)
    check_X(estimator, example, reset=reset)
    return DaskPartitions.of(X).map(as_matrix, allowed.get("allow_sparse", False))


def _checked(matrix: Any, names: Any, allowed: dict[str, bool]) -> Any:
    refuse_non_finite(matrix, names, allowed.get("allow_nan", False))
    return matrix


def _count_checked(matrix: Any, names: Any, allowed: dict[str, bool]) -> int:
    return _checked(matrix, names, allowed).shape[0]


def read_weights(X: Partitions, sample_weight: Any) -> Partitions:
    """Return finite, non-negative weights that are not all zero.

    They may be the caller's own array, so they must not be written to.
    """
    counts = X.row_counts()
    if sample_weight is None:
        return counts.map(np.ones)
    if isinstance(sample_weight, Real):
        given = counts.map(np.full, sample_weight)
    else:
        given = X.align(sample_weight, "sample_weight")
    weights = given.map(check_weights, counts)
    if not any(weights.collect(np.any)):
        raise ValueError("sample_weight must contain at least one non-zero weight.")
    return weights
