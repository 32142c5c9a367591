"""Read X as raw tables, whose cells may be text, categories or missing."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array

from mlproj._rows.partitions._partitions import Partitions, is_lazy
from mlproj._rows.reading._containers import UserData, unwrap
from mlproj._rows.reading._matrices import lazy_rows
from mlproj._rows.reading._order import index_of
from mlproj._rows.reading._validation import check_X


def as_table(X: UserData) -> pd.DataFrame:
    """Return X as a pandas DataFrame, without a copy where none is needed."""
    X = unwrap(X, "X")
    if isinstance(X, pd.DataFrame):
        return X
    if sparse.issparse(X):
        raise TypeError("X is sparse, but this model takes a raw table. Pass X.toarray().")
    if hasattr(X, "schema") and hasattr(X, "columns"):
        return pd.DataFrame({name: _polars_column(X[name]) for name in X.columns})
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, dtype=object)  # NumPy would turn the numbers beside text into text.
    loose = dict(ensure_all_finite=False, ensure_min_samples=0, ensure_min_features=0)
    return pd.DataFrame(unwrap(check_array(X, dtype=None, **loose), "X"), copy=False)


def holds_only_numbers(X: UserData) -> bool:
    """Tell from their types alone whether all of X's columns are numbers or booleans."""
    if sparse.issparse(X):
        return True
    dtypes = getattr(X, "dtypes", None) if is_lazy(X) else as_table(X).dtypes
    return all(map(pd.api.types.is_numeric_dtype, [X.dtype] if dtypes is None else dtypes))


def _polars_column(column: UserData) -> np.ndarray | pd.Categorical:
    """Convert a polars Series to NumPy, or an Enum to an ordered Categorical, without pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return np.full(len(column), None) if str(column.dtype) == "Null" else column.to_numpy()


def _checked_table(estimator: BaseEstimator, X: UserData, reset: bool) -> pd.DataFrame:
    """Return X as a DataFrame, or raise a ValueError if it has no rows.

    With ``reset`` the estimator records X's columns; without it they must match those of ``fit``.
    """
    table = as_table(X)
    if not len(table):
        raise ValueError("X has no rows.")
    example = np.zeros((1, table.shape[1]))
    is_named = hasattr(X, "columns") and example.size
    check_X(
        estimator, pd.DataFrame(example, None, table.columns) if is_named else example, reset=reset
    )
    return table


def read_table(estimator: BaseEstimator, X: UserData, *, reset: bool) -> Partitions[pd.DataFrame]:
    """Return X as partitions that are DataFrames, or raise a ValueError if it has no rows.

    With ``reset`` the estimator records X's columns; without it they must match those of ``fit``.
    """
    if not is_lazy(X):
        return Partitions([_checked_table(estimator, X, reset)], index_of(X))
    given = lazy_rows(estimator, X, reset=reset)
    given.measure()
    if not sum(given.lengths):
        raise ValueError("X has no rows.")
    return given.convert(as_table)


def predict_table(
    estimator: BaseEstimator,
    X: UserData,
    predict: Callable[[pd.DataFrame], NDArray[Any]],
    example: NDArray[Any],
) -> Any:
    """Check X against the columns seen in ``fit``, and return ``predict(X as a DataFrame)``.

    For Dask data the result is a lazy array with the dtype and row shape of ``example``.
    """
    if not is_lazy(X):
        return predict(_checked_table(estimator, X, reset=False))
    given = lazy_rows(estimator, X, reset=False, fixed_order=False)
    return given.map(as_table).map(predict).stack(example)


def labelled_like(X: UserData, values: UserData, columns: list[Hashable]) -> pd.DataFrame:
    """Return ``values``, a matrix from `predict_table` for X, as a DataFrame with X's index.

    For Dask data it is a lazy Dask DataFrame.
    """
    if is_lazy(X):
        return values.to_dask_dataframe(columns, getattr(X, "index", None))
    return pd.DataFrame(values, X.index if isinstance(X, pd.DataFrame) else None, columns)
