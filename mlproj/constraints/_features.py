"""Find the columns that a constraint refers to."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PIPELINE_HINT = (
    'In a Pipeline, call set_output(transform="pandas") to keep column names; a '
    "ColumnTransformer prefixes them unless verbose_feature_names_out=False."
)


def select_features(
    features: Any, names: Iterable[Any] | None, n_features: int
) -> NDArray[np.intp]:
    """Return the positions of the chosen columns, in the order given and without repeats.

    ``features`` is a name, a glob pattern, an index, a list of these, or None for all columns.
    An exact name wins over a pattern or an index. ``names`` is None when X has no column names.
    """
    if features is None:
        return np.arange(n_features)
    known = None if names is None else {name: column for column, name in enumerate(names)}
    several = isinstance(features, Iterable) and not isinstance(features, str | Mapping)
    # Where a number could be a name or a position, reading it both ways would hide a mistake.
    numbered = any(_is_integer(name) and name < n_features for name in known or ())
    columns = [
        column
        for feature in (features if several else [features])
        for column in _matching_columns(feature, known, n_features, numbered)
    ]
    if not columns:
        raise ValueError("features is empty; pass None to select every column.")
    return np.array(list(dict.fromkeys(columns)), dtype=np.intp)


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _matching_columns(
    feature: Any, known: dict[Any, int] | None, n_features: int, numbered: bool
) -> list[int]:
    if _is_integer(feature):
        if known is not None and feature in known:
            return [known[feature]]
        if known is not None and numbered:
            raise ValueError(
                f"No column is named {feature}. The columns of X have numbers as names, so "
                f"numbers are not read as positions. {_listing(list(known))}"
            )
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
    matches = [column for name, column in known.items() if fnmatchcase(str(name), feature)]
    if not matches:
        suggestion = _suggestion(feature, [str(name) for name in known])
        raise ValueError(f"No column matches {feature!r}. {suggestion} {_PIPELINE_HINT}")
    return matches


def _suggestion(feature: str, names: list[str]) -> str:
    stem = feature.strip("*").lower()
    containing = [name for name in names if stem in name.lower()]
    near = list(dict.fromkeys(containing + get_close_matches(feature, names)))
    return f"Near matches: {near[:5]}." if near else _listing(names)


def _listing(names: list[Any]) -> str:
    return f"The columns are {names[:10]}{' and more' if len(names) > 10 else ''}."
