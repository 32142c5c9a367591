"""The user's `labels` and links, and the conversion of labels to component numbers."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlproj._rows import Partitions, UserData
from mlproj.mixture.links._arguments import UNKNOWN


class Known(NamedTuple):
    """The arguments of `fit` that say which rows belong where, as the user gave them."""

    labels: UserData = None
    must_link: ArrayLike | None = None
    cannot_link: ArrayLike | None = None

    @property
    def links(self) -> tuple[ArrayLike | None, ArrayLike | None] | None:
        """The pair (must_link, cannot_link), or None if neither was given."""
        neither = self.must_link is None and self.cannot_link is None
        return None if neither else (self.must_link, self.cannot_link)


def read_labels(
    given: Partitions[UserData],
    counts: Partitions[int],
    k: int,
    names: np.ndarray | None,
    reset: bool,
) -> tuple[Partitions[np.ndarray], np.ndarray | None]:
    """Return each row's component or -1, and the labels' names, which are None for numbers.

    ``given`` holds each partition's labels, for ``k`` components, and ``counts`` its number of
    rows. With ``reset`` the names are taken from the labels. Otherwise named labels must be among
    ``names``, those of the fit.
    """
    columns = given.map(_as_column, counts)
    found = [each for each in columns.collect(_label_names) if each]
    if found and reset:
        # Every partition of a categorical lists the same categories, and then their order is kept.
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
    return columns.map(_component_numbers, k, names if found else None), names


def _as_column(labels: np.ndarray | pd.Series, n_rows: int) -> pd.Series:
    """Return one partition's labels as a Series, after checking that there is one for each row."""
    if not isinstance(labels, pd.Series | pd.Categorical):
        labels = np.asarray(labels)
    if labels.shape != (n_rows,):
        raise ValueError(f"labels has shape {labels.shape}; expected ({n_rows},).")
    return pd.Series(labels, copy=False)


def _label_names(column: pd.Series) -> list[Hashable]:
    """List the distinct labels, sorted or in category order. Numeric labels give an empty list."""
    if pd.api.types.is_numeric_dtype(column):
        return []
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = column.cat.categories.tolist()
    else:
        present = sorted(column.dropna().unique().tolist(), key=str)
    if all(isinstance(name, int | float | np.number) for name in present):
        return []
    return [name for name in present if name not in UNKNOWN]


def _component_numbers(column: pd.Series, k: int, names: np.ndarray | None) -> np.ndarray:
    """Return each label's position in ``names``, or -1 where it is missing or marked unknown.

    Without names, the labels must already be numbers from -1 to k - 1. Others raise a ValueError.
    """
    rule = f"labels must be component numbers from 0 to {k - 1}, or -1 where unknown"
    if names is not None:
        numbers = pd.Index(names).get_indexer(column.astype(object))
        unseen = [x for x in column[numbers < 0].dropna().unique() if x not in UNKNOWN]
        if unseen:
            raise ValueError(f"labels has {unseen[0]!r}, but the fit had {names.tolist()}.")
        return numbers.astype(np.int32)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        numbers = column.to_numpy()
    elif _label_names(column):
        raise ValueError(
            f"{rule}, as the fit had no named labels; got {_label_names(column)[0]!r}."
        )
    else:
        numbers = column.astype("Float64").to_numpy(float, na_value=-1.0)
        numbers = np.where(np.isnan(numbers), -1.0, numbers)
    if (wrong := (numbers < -1) | (numbers >= k) | (numbers % 1 != 0)).any():
        raise ValueError(f"{rule}; got {numbers[wrong][0]}.")
    return numbers.astype(np.int32, copy=False)
