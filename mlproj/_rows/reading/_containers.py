"""Turn the containers that rows come in into those of NumPy and pandas."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# An argument with an entry per row as the user gave it, before it is checked: a list, or an array,
# column or table of NumPy, SciPy, pandas, polars, Arrow, h5py or Dask. Most of these libraries are
# optional, so their types cannot be named.
UserData: TypeAlias = Any


def unwrap(data: UserData, name: str) -> UserData:
    """Return the same cells in types that NumPy and pandas can work with.

    Arrow data goes to pandas, masked cells become NaN or None, and byte order becomes native.
    Unusual pandas and polars dtypes are converted, and h5py data is read. Anything else is returned
    as it is. ``name`` is for errors.
    """
    if isinstance(data, np.ma.MaskedArray):
        if not np.ma.is_masked(data):
            return unwrap(np.asarray(data), name)
        if data.dtype.kind in "biuf":
            return np.where(data.mask, np.nan, data.data)
        return np.where(data.mask, np.array(None), data.data.astype(object))
    if isinstance(data, np.ndarray):
        return data if data.dtype.isnative else data.astype(data.dtype.newbyteorder("="))
    if isinstance(data, pd.Series):
        return _plain_column(data) if _needs_conversion(data.dtype) else data
    if isinstance(data, pd.DataFrame):
        return _plain_frame(data)
    if isinstance(data, pd.arrays.ArrowExtensionArray) and is_ordered_arrow(data.dtype):
        return _plain_column(pd.Series(data))
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        # This also keeps an index that pandas stored in the table from becoming a feature.
        return data.to_pandas()
    if library == "polars":
        if hasattr(data, "collect"):
            raise ValueError(f"{name} is a polars LazyFrame. Pass {name}.collect() instead.")
        if not hasattr(data, "get_columns"):
            return _narrow_integers(data)
        wide = [_narrow_integers(x) for x in data.get_columns() if _is_wide_integer(x)]
        return data.with_columns(wide) if wide else data
    if library == "h5py":
        return unwrap(np.asarray(data), name)
    return data


def is_ordered_arrow(dtype: object) -> bool:
    """Return whether a pandas dtype is an ordered Arrow dictionary."""
    return isinstance(dtype, pd.ArrowDtype) and getattr(dtype.pyarrow_dtype, "ordered", False)


def _needs_conversion(dtype: object) -> bool:
    """Return whether a dtype is byte-swapped, ordered Arrow, or sparse with a nonzero fill."""
    if isinstance(dtype, np.dtype):
        return not dtype.isnative
    # A sparse matrix can leave out only zeros.
    return is_ordered_arrow(dtype) or (
        isinstance(dtype, pd.SparseDtype) and not _is_zero(dtype.fill_value)
    )


def _is_zero(value: object) -> bool:
    """Return whether a scalar equals zero, with False for ``pandas.NA`` and the like."""
    return not pd.isna(value) and value == 0


def _plain_column(column: pd.Series) -> pd.Series:
    """Return the Series as an ordered Categorical if it is ordered Arrow, else as dense NumPy."""
    if is_ordered_arrow(column.dtype):
        cells = column.array.__arrow_array__().to_pandas().array
    else:
        cells = unwrap(np.asarray(column), "")
    return pd.Series(cells, column.index, name=column.name)


def _plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with byte-swapped, ordered Arrow and nonzero-fill sparse columns converted.

    Ordered Arrow becomes an ordered Categorical, and the others native NumPy arrays.
    """
    dtypes = frame.dtypes.tolist()
    if not (unusual := {dtype for dtype in set(dtypes) if _needs_conversion(dtype)}):
        return frame
    columns = (column for _, column in frame.items())
    plain = [_plain_column(x) if x.dtype in unusual else x for x in columns]
    cells = {at: column.array for at, column in enumerate(plain)}
    return pd.DataFrame(cells, frame.index).set_axis(frame.columns, axis="columns")


def _is_wide_integer(column: UserData) -> bool:
    """Return whether a polars column holds 128-bit integers."""
    return str(column.dtype) in ("Int128", "UInt128")


def _narrow_integers(column: UserData) -> UserData:
    """Cast a polars column of 128-bit integers to int64, or float64 if too large; leave others."""
    if not _is_wide_integer(column):
        return column
    narrow = column.cast(int, strict=False)
    return narrow if narrow.null_count() == column.null_count() else column.cast(float)


def keep_missing(values: UserData) -> UserData:
    """Convert a list with missing entries to an object array, and return all else unchanged.

    NumPy would otherwise turn a NaN among strings into the text "nan".
    """
    if isinstance(values, list | tuple) and len(values):
        first = values[0]
        # Rows of numbers are left alone, as boxing their every cell would be slow.
        if not (isinstance(first, np.ndarray) and first.dtype.kind in "biuf"):
            objects = np.array(values, dtype=object)
            if pd.isna(objects).any():
                return objects
    return values
