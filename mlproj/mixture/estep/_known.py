"""What is known of the rows' components, and `labels` as component numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlproj._rows import Partitions
from mlproj.mixture.links._arguments import UNKNOWN


class Known(NamedTuple):
    """The arguments of `fit` that speak of the rows' components, as the user gave them."""

    labels: Any = None
    must_link: Any = None
    cannot_link: Any = None

    @property
    def links(self) -> tuple[Any, Any] | None:
        neither = self.must_link is None and self.cannot_link is None
        return None if neither else (self.must_link, self.cannot_link)


def read_labels(
    given: Partitions, counts: Partitions, k: int, names: np.ndarray | None, reset: bool
) -> tuple[Partitions, np.ndarray | None]:
    """Return each row's component or -1, and the components' names if the labels are not numbers.

    Unless ``reset``, names must be among those of the fit.
    """
    columns = given.map(_as_column, counts)
    found = [each for each in columns.collect(_names) if each]
    if found and reset:
        # Parts of a categorical all list its categories, and then their order stands.
        same = all(each == found[0] for each in found)
        distinct = found[0] if same else sorted(set().union(*found), key=str)
        if len(distinct) > k:
            raise ValueError(
                f"labels has {len(distinct)} different values, such as {distinct[:10]}, but there "
                f"are {k} components. Raise n_components, and mark unknown rows with None or NaN."
            )
        names = pd.Index(distinct, dtype=object).to_numpy()
    elif reset:
        names = None
    return columns.map(_numbers, k, names if found else None), names


def _as_column(labels: Any, n_rows: int) -> pd.Series:
    if not isinstance(labels, pd.Series | pd.Categorical):
        labels = np.asarray(labels)
    if labels.shape != (n_rows,):
        raise ValueError(f"labels has shape {labels.shape}; expected ({n_rows},).")
    return pd.Series(labels, copy=False)


def _names(column: pd.Series) -> list[Any]:
    """List the labels in order, or nothing if they are all numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return []
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = column.cat.categories.tolist()
    else:
        present = sorted(column.dropna().unique().tolist(), key=str)
    if all(isinstance(name, int | float | np.number) for name in present):
        return []
    return [name for name in present if name not in UNKNOWN]


def _numbers(column: pd.Series, k: int, names: np.ndarray | None) -> np.ndarray:
    rule = f"labels must be component numbers from 0 to {k - 1}, or -1 where unknown"
    if names is not None:
        numbers = pd.Index(names).get_indexer(column.astype(object))
        strange = [x for x in column[numbers < 0].dropna().unique() if x not in UNKNOWN]
        if strange:
            raise ValueError(f"labels has {strange[0]!r}, but the fit had {names.tolist()}.")
        return numbers.astype(np.int32)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        numbers = column.to_numpy()
    elif _names(column):
        raise ValueError(f"{rule}, as the fit had no named labels; got {_names(column)[0]!r}.")
    else:
        numbers = column.astype("Float64").to_numpy(float, na_value=-1.0)
        numbers = np.where(np.isnan(numbers), -1.0, numbers)
    if (wrong := (numbers < -1) | (numbers >= k) | (numbers % 1 != 0)).any():
        raise ValueError(f"{rule}; got {numbers[wrong][0]}.")
    return numbers.astype(np.int32, copy=False)
