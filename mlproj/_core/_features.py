"""Find the columns that a constraint refers to."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pandas.api.types import is_hashable

from mlproj._core._labels import Axis, label_key, some, warn

_PIPELINE_HINT = (
    'In a Pipeline, call set_output(transform="pandas") to keep column names; a '
    "ColumnTransformer prefixes them unless verbose_feature_names_out=False."
)
_INDEX_HINT = (
    "Indices are unsafe inside RFE, BaggingClassifier(max_features=...) or anything else that "
    "drops or reorders columns, as the limit then lands on another column: select columns first."
)
# A hyphen after a letter or digit joins words or makes a range; elsewhere it is a sign.
_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?")


def feature_axis(names: Any, n_features: int, chosen: Any = None) -> Axis:
    if names is None:
        return Axis("unnamed columns of X", range(n_features), chosen)
    return Axis("columns", names, chosen)


def select_features(
    features: Any, names: Iterable[Any] | None, n_features: int
) -> NDArray[np.intp]:
    """Return the positions of the chosen columns, in the order given and without repeats.

    ``features`` is a name, a glob pattern, an index, a list of these, or None for all columns.
    An exact name wins over a pattern or an index. ``names`` is None when X has no column names.
    """
    if features is None:
        return np.arange(n_features)
    known = None if names is None else {label_key(name): i for i, name in enumerate(names)}
    several = isinstance(features, Iterable) and not isinstance(features, str | Mapping)
    if isinstance(features, tuple) and _named_column(features, known) is not None:
        several = False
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


def by_feature(given: Mapping[Any, Any], argument: str, names: Any, size: int) -> dict[int, Any]:
    """Map positions to ``(value, is_by_pattern)``. A name wins over a pattern."""
    chosen: dict[int, Any] = {}
    for key, value in given.items():
        try:
            columns = select_features(key, names, size)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{argument}: {error}") from None
        is_pattern = isinstance(key, str) and key not in list(names)
        for column in columns.tolist():
            if not is_pattern or chosen.get(column, (None, True))[1]:
                chosen[column] = value, is_pattern
    return chosen


def warn_if_misnumbered(features: Any, names: Any) -> None:
    """Warn of a pattern whose matches, which come in the order of X, have numbers that fall."""
    if names is None or features is None:
        return
    for pattern in (
        features if np.iterable(features) and not isinstance(features, str) else [features]
    ):
        if not isinstance(pattern, str) or pattern in list(names):
            continue
        matches = [str(names[at]) for at in _pattern_matches(pattern, names)]
        numbers = [list(map(float, found)) for found in map(_NUMBER.findall, matches) if found]
        if numbers != sorted(numbers):
            warn(
                f"The pattern {pattern!r} stands for {some(matches)}, in the order of X, but their "
                "numbers are out of order. List the columns in the order that you mean."
            )


def _named_column(feature: Any, known: dict[Any, int] | None) -> int | None:
    """Return the column with exactly this name, which may be a tuple, a date or NaN."""
    key = label_key(feature)
    if known is None or not is_hashable(key):
        return None
    # True equals 1, and a mask must not pass for the names of numbered columns.
    if isinstance(key, bool | np.bool_) and any(map(_is_integer, known)):
        return None
    return known.get(key)


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _matching_columns(
    feature: Any, known: dict[Any, int] | None, n_features: int, numbered: bool
) -> list[int]:
    if (column := _named_column(feature, known)) is not None:
        return [column]
    if _is_integer(feature):
        if known is not None and numbered:
            raise ValueError(
                f"No column is named {feature}. The columns of X have numbers as names, so "
                f"numbers are not read as positions. {_listing(list(known))}"
            )
        if not -n_features <= int(feature) < n_features:
            raise ValueError(f"Feature index {feature} is out of range for {n_features} columns.")
        return [int(feature) % n_features]
    if not isinstance(feature, str):
        listing = "" if known is None else f" {_listing(list(known))}"
        raise TypeError(
            f"A feature must be a column name, a glob pattern or an index; got {feature!r}."
            + listing
        )
    if known is None:
        raise ValueError(
            f"Feature {feature!r} is given by name, but X has no column names. "
            f"Pass a DataFrame or use indices. {_INDEX_HINT} {_PIPELINE_HINT}"
        )
    columns = list(known.values())
    if not (matches := [columns[at] for at in _pattern_matches(feature, known)]):
        suggestion = _suggestion(feature, [str(name) for name in known])
        raise ValueError(f"No column matches {feature!r}. {suggestion} {_PIPELINE_HINT}")
    return matches


def _pattern_matches(pattern: str, names: Iterable[Any]) -> list[int]:
    """Return the places of the names that match. Brackets are text if any name matches so."""
    for reading in dict.fromkeys([pattern.replace("[", "[[]"), pattern]):
        if found := [at for at, name in enumerate(names) if fnmatchcase(str(name), reading)]:
            return found
    return []


def _suggestion(feature: str, names: list[str]) -> str:
    stem = feature.strip("*").lower()
    containing = [name for name in names if stem in name.lower()]
    near = list(dict.fromkeys(containing + get_close_matches(feature, names)))
    return f"Near matches: {near[:5]}." if near else _listing(names)


def _listing(names: list[Any]) -> str:
    return f"The columns are {some(names)}."
