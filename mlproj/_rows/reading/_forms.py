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
from mlproj._rows.reading._validation import column_names, refuse_non_finite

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
    refuse_non_finite(matrix := as_matrix(frame, False), names, allow_nan=True)
    return _as_frame(frame, cells(matrix), only_gaps)
