"""Read X and its weights as partitions, whether they are in memory or in Dask."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from mlproj._core import underflow_allowed
from mlproj._rows.partitions._matrix import Floats, Matrix
from mlproj._rows.partitions._partitions import Partitions, is_lazy
from mlproj._rows.reading._containers import UserData
from mlproj._rows.reading._conversion import as_matrix
from mlproj._rows.reading._order import index_of
from mlproj._rows.reading._validation import check_weights, check_X, column_names, require_finite

if TYPE_CHECKING:
    from mlproj._rows.partitions._dask import DaskPartitions


def read_rows(
    estimator: BaseEstimator,
    X: UserData,
    *,
    reset: bool,
    allow_nan: bool = False,
    allow_sparse: bool = False,
) -> Partitions[Matrix]:
    """Check X, and return its partitions as float matrices. Dask data takes one pass.

    With ``reset`` the estimator records X's columns; without it they must match those of ``fit``.
    """
    if not is_lazy(X):
        matrix = check_X(estimator, X, reset=reset, allow_nan=allow_nan, allow_sparse=allow_sparse)
        return Partitions([matrix], index_of(X))
    given, names = lazy_rows(estimator, X, reset=reset), column_names(estimator)
    given.measure(given.map(as_matrix, allow_sparse).map(require_finite, names, allow_nan))
    parts = given.convert(as_matrix, allow_sparse)
    if not sum(parts.lengths):
        raise ValueError("X has no rows.")
    return parts


def predict_rows(
    estimator: BaseEstimator,
    X: UserData,
    predict: Callable[[Matrix], np.ndarray],
    *,
    allow_nan: bool = False,
    allow_sparse: bool = False,
) -> Any:
    """Check X against the columns seen in ``fit``, and return ``predict(matrix)`` for its rows.

    For Dask data the result is a lazy Dask array.
    """
    if not is_lazy(X):
        with underflow_allowed():
            return predict(
                check_X(estimator, X, reset=False, allow_nan=allow_nan, allow_sparse=allow_sparse)
            )
    # Left as it is, a shuffle can be shared with whatever the caller computes beside the result.
    given = lazy_rows(estimator, X, reset=False, fixed_order=False)
    parts = given.map(as_matrix, allow_sparse)
    checked = parts.map(require_finite, column_names(estimator), allow_nan)
    return checked.map(predict).stack(predict(np.zeros((1, estimator.n_features_in_))))


def lazy_rows(
    estimator: BaseEstimator, X: UserData, *, reset: bool, fixed_order: bool = True
) -> DaskPartitions[UserData]:
    """Check the columns of a Dask collection, and return its partitions without reading any.

    With ``reset`` the estimator records the columns; without it they must match those of ``fit``.
    With ``fixed_order``, shuffled rows keep one order in all passes.
    """
    # Only a caller who holds a Dask collection gets here, so Dask is installed.
    from mlproj._rows.partitions._dask import DaskPartitions

    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows by columns; got {X.ndim}.")
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns. Call X.compute_chunk_sizes() first.")
    example: Floats | pd.DataFrame = np.zeros((1, X.shape[1]))
    if hasattr(X, "columns"):
        example = pd.DataFrame(example, columns=X.columns)
    check_X(estimator, example, reset=reset)
    return DaskPartitions.of(X, fixed_order)


def read_weights(X: Partitions[object], sample_weight: UserData) -> Partitions[Floats]:
    """Return finite, non-negative weights that are not all zero, partitioned like X.

    None gives ones, and one number is given to every row. The result may be the caller's own array,
    so it must not be written to.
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
