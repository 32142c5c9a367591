"""Give new cells back in the form that X came in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mlproj._rows.partitions._partitions import is_lazy
from mlproj._rows.reading._containers import unwrap
from mlproj._rows.reading._conversion import as_matrix
from mlproj._rows.reading._matrices import lazy_rows, predict_rows
from mlproj._rows.reading._validation import column_names, refuse_non_finite

Cells = Callable[[np.ndarray], np.ndarray]


def replace_cells(estimator: Any, X: Any, cells: Cells, only_gaps: bool) -> Any:
    """Apply a function of a checked matrix, and keep X's kind, names, index and laziness.

    With ``only_gaps`` the function changes no observed cell, so a column whose type can hold no
    gap is kept as it is.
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
    """The types depend on those given and not on the values, as Dask's partitions must agree."""
    frame = pd.DataFrame(values, given.index, given.columns, dtype=np.float64)
    for position, dtype in enumerate(given.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind in "biu" and only_gaps:
            frame.isetitem(position, given.iloc[:, position].to_numpy(copy=True))
        elif dtype == np.float32:
            frame.isetitem(position, values[:, position].astype(np.float32))
    return frame


def _replace_in_partition(
    cells: Cells, only_gaps: bool, names: Any, frame: pd.DataFrame
) -> pd.DataFrame:
    refuse_non_finite(matrix := as_matrix(frame, False), names, allow_nan=True)
    return _as_frame(frame, cells(matrix), only_gaps)
