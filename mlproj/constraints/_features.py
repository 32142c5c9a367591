"""Find the columns that a constraint refers to."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PIPELINE_HINT = (
    'In a Pipeline, call set_output(transform="pandas") to keep column names; a '
    "ColumnTransformer prefixes them unless verbose_feature_names_out=False."
)


def select_features(
    features: Any, names: Iterable[str] | None, n_features: int
) -> NDArray[np.intp]:
    """Return the positions of the chosen columns, in the order given and without repeats.

    ``features`` is a name, a glob pattern, an index, a list of these, or None for all columns.
    An exact name wins over a pattern. ``names`` is None when X has no column names.
    """
    if features is None:
        return np.arange(n_features)
    known = None if names is None else {name: column for column, name in enumerate(names)}
    several = isinstance(features, Iterable) and not isinstance(features, str | Mapping)
    columns = [
        column
        for feature in (features if several else [features])
        for column in _matching_columns(feature, known, n_features)
    ]
    if not columns:
        raise ValueError("features is empty; pass None to select every column.")
    return np.array(list(dict.fromkeys(columns)), dtype=np.intp)


def _matching_columns(feature: Any, known: dict[str, int] | None, n_features: int) -> list[int]:
    if isinstance(feature, Integral) and not isinstance(feature, bool):
        if not -n_features <= int(feature) < n_features:
            raise ValueError(f"Feature index {feature} is out of range for {n_features} columns.")
        return [int(feature) % n_features]
    if not isinstance(feature, str):
        raise TypeError(
            f"A feature must be a column name, a glob pattern or an index; got {feature!r}."
        )
    if known is None:
        raise ValueError(
            f"Feature {feature!r} is given by name, but X has no column names. "
            f"Pass a DataFrame or use indices. {_PIPELINE_HINT}"
        )
    if feature in known:
        return [known[feature]]
    matches = [column for name, column in known.items() if fnmatchcase(name, feature)]
    if not matches:
        raise ValueError(
            f"No column matches {feature!r}. {_suggestion(feature, list(known))} {_PIPELINE_HINT}"
        )
    return matches


def _suggestion(feature: str, names: list[str]) -> str:
    stem = feature.strip("*").lower()
    containing = [name for name in names if stem in name.lower()]
    near = list(dict.fromkeys(containing + get_close_matches(feature, names)))
    if near:
        return f"Near matches: {near[:5]}."
    return f"The columns are {names[:10]}{' and more' if len(names) > 10 else ''}."
