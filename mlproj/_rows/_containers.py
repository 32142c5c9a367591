"""Turn the containers that rows come in into those of NumPy and pandas."""

from typing import Any

import numpy as np
import pandas as pd


def unwrap(data: Any, name: str) -> Any:
    """Return Arrow data in pandas, and a masked array with NaN or None in its masked cells.

    Anything else is returned as it is. ``name`` is for errors.
    """
    if isinstance(data, np.ma.MaskedArray):
        if not np.ma.is_masked(data):
            return np.asarray(data)
        if data.dtype.kind in "biuf":
            return np.where(data.mask, np.nan, data.data)
        return np.where(data.mask, np.array(None), data.data.astype(object))
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        # This also keeps an index that pandas stored in the table from becoming a feature.
        return data.to_pandas()
    if library == "polars" and hasattr(data, "collect"):
        raise ValueError(f"{name} is a polars LazyFrame. Pass {name}.collect() instead.")
    return data


def keep_missing(values: Any) -> Any:
    """Return a list with missing entries as objects. Among text, NumPy would make NaN "nan"."""
    if isinstance(values, list | tuple) and len(values):
        first = values[0]
        # Rows of numbers are left alone, as boxing their every cell would be slow.
        if not (isinstance(first, np.ndarray) and first.dtype.kind in "biuf"):
            objects = np.array(values, dtype=object)
            if pd.isna(objects).any():
                return objects
    return values
