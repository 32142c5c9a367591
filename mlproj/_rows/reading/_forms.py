"""Return transformed cells in the container that X came in."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from mlproj._rows.partitions._partitions import is_lazy
from mlproj._rows.reading._containers import UserData, unwrap
from mlproj._rows.reading._conversion import as_matrix
from mlproj._rows.reading._matrices import lazy_rows, predict_rows
from mlproj._rows.reading._tables import predict_table, read_table
from mlproj._rows.reading._validation import column_names, require_finite

Cells = Callable[[np.ndarray], np.ndarray]


def replace_cells(estimator: BaseEstimator, X: UserData, cells: Cells, only_gaps: bool) -> UserData:
    """Return ``cells(matrix of X)`` in X's kind of container, with its names, index and laziness.

    X is checked against the fitted ``estimator``'s columns. ``only_gaps`` promises that ``cells``
    changes only missing values, so that integer and boolean columns without any can keep their
    type.
    """
    if is_lazy(X) and hasattr(X, "columns"):
        lazy_rows(estimator, X, reset=False, fixed_order=False)
        replace = partial(_replace_in_partition, cells, only_gaps, column_names(estimator))
        return X.map_partitions(replace, meta=replace(X._meta))
    values = predict_rows(estimator, X, cells, allow_nan=True)
    library = type(X).__module__.partition(".")[0]
    if isinstance(X, pd.DataFrame):
        return _as_frame(X, values, only_gaps)
    if library == "polars":
        columns = zip(X.get_columns(), values.T, strict=True)
        return X.with_columns(
            type(old)(old.name, new).cast(old.dtype if old.dtype.is_float() else float)
            for old, new in columns
            if old.dtype.is_float() or old.null_count() or not only_gaps
        )
    if library == "pyarrow":
        return type(X).from_pandas(_as_frame(unwrap(X, "X"), values, only_gaps))
    return values


def _as_frame(given: pd.DataFrame, values: np.ndarray, only_gaps: bool) -> pd.DataFrame:
    """Return ``values`` as a DataFrame with the index, names and float32 columns of ``given``.

    ``only_gaps`` says that only missing cells were changed, so integer and boolean columns are
    copied from ``given``. The dtypes never depend on the values, as Dask's partitions must agree.
    """
    frame = pd.DataFrame(values, given.index, given.columns, dtype=np.float64)
    for position, dtype in enumerate(given.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind in "biu" and only_gaps:
            frame.isetitem(position, given.iloc[:, position].to_numpy(copy=True))
        elif dtype == np.float32:
            frame.isetitem(position, values[:, position].astype(np.float32))
    return frame


def _replace_in_partition(
    cells: Cells, only_gaps: bool, names: NDArray[np.object_] | None, frame: pd.DataFrame
) -> pd.DataFrame:
    """Return ``cells(matrix of frame)`` as a DataFrame like ``frame``, one Dask partition.

    ``only_gaps`` says that only missing cells change, so integer and boolean columns are kept.
    Infinity raises an error that names its columns by ``names``, or by position if that is None.
    """
    matrix = require_finite(as_matrix(frame, False), names, allow_nan=True)
    return _as_frame(frame, cells(matrix), only_gaps)


def fill_cells(
    estimator: BaseEstimator, X: UserData, fill: Callable[[pd.DataFrame], pd.DataFrame]
) -> UserData:
    """Return ``fill(X as a raw table)`` in X's kind of container, lazily if X is lazy.

    X is checked against the fitted ``estimator``'s columns. The dtypes that ``fill`` returns must
    not depend on the values, as Dask's partitions must agree.
    """
    if is_lazy(X) and hasattr(X, "columns"):
        lazy_rows(estimator, X, reset=False, fixed_order=False)
        return X.map_partitions(fill, meta=fill(X._meta))
    if is_lazy(X):
        example = _filled_array(fill, pd.DataFrame(X._meta.reshape(0, X.shape[1])))
        return predict_table(estimator, X, partial(_filled_array, fill), example)
    (table,) = read_table(estimator, X, reset=False).parts
    filled, library = fill(table), type(X).__module__.partition(".")[0]
    if library == "polars":
        return X.with_columns(
            _as_polars(old, filled[old.name])
            for old in X.get_columns()
            if not filled[old.name].equals(table[old.name])
        )
    if library == "pyarrow":
        return type(X).from_pandas(filled)
    return filled if isinstance(X, pd.DataFrame) else filled.to_numpy()


def _filled_array(fill: Callable[[pd.DataFrame], pd.DataFrame], table: pd.DataFrame) -> np.ndarray:
    """Return ``fill(table)`` as an array."""
    return fill(table).to_numpy()


def _as_polars(old: UserData, cells: pd.Series) -> UserData:
    """Return ``cells`` as a polars Series with the name of the polars Series ``old``.

    It has that one's dtype too, if that is a float or holds the cells exactly.
    """
    new = type(old)(old.name, cells.tolist(), strict=False)
    if old.dtype.is_float():
        return new.cast(old.dtype)
    keeps_kind = new.dtype.is_numeric() == old.dtype.is_numeric() and str(old.dtype) != "Null"
    if keeps_kind and (same := new.cast(old.dtype, strict=False)).to_list() == new.to_list():
        return same
    return new
