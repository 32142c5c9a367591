"""Find the columns that a constraint refers to."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Generic, NamedTuple, TypeGuard, TypeVar

import numpy as np
from numpy.typing import NDArray
from pandas.api.types import is_hashable

from mlproj._core._labels import Axis, format_list, label_key, warn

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


_Value = TypeVar("_Value")
# The names of X's columns, or None if it has none.
ColumnNames = Sequence[Hashable] | NDArray[np.object_] | None


class FeatureSetting(NamedTuple, Generic[_Value]):
    """The value that a dict gives to one column, and whether its key was a glob pattern."""

    value: _Value
    is_by_pattern: bool


def feature_axis(
    names: ColumnNames, n_features: int, chosen: Sequence[int] | NDArray[np.integer] | None = None
) -> Axis:
    """Return the `Axis` of X's columns, labelled by ``names``, or by position if that is None.

    ``chosen`` are the positions of the columns that an argument refers to; None means all.
    """
    if names is None:
        return Axis("unnamed columns of X", range(n_features), chosen)
    return Axis("columns", names, chosen)


def select_features(
    features: object, names: Iterable[Hashable] | None, n_features: int
) -> NDArray[np.intp]:
    """Return the positions of the chosen columns, in the order given and without repeats.

    ``features`` is a name, a glob pattern, an index, a list of these, or None for all columns.
    An exact name wins over a pattern or an index. ``names`` is None when X has no column names.
    """
    if features is None:
        return np.arange(n_features)
    known = None if names is None else {label_key(name): i for i, name in enumerate(names)}
    is_one_name = isinstance(features, tuple) and _named_column(features, known) is not None
    listed = [features] if is_one_name else _as_list(features)
    # Where a number could be a name or a position, reading it both ways would hide a mistake.
    numbered = any(_is_integer(name) and name < n_features for name in known or ())
    columns = [
        column
        for feature in listed
        for column in _matching_columns(feature, known, n_features, numbered)
    ]
    if not columns:
        raise ValueError("features is empty; pass None to select every column.")
    return np.array(list(dict.fromkeys(columns)), dtype=np.intp)


def by_feature(
    given: Mapping[Hashable, _Value], argument: str, names: ColumnNames, size: int
) -> dict[int, FeatureSetting[_Value]]:
    """Turn a dict keyed by names, patterns or indices into ``{position: (value, is_by_pattern)}``.

    ``names`` (or None) and ``size`` are the names and number of X's columns. Those that no key
    selects are left out. An exact name or an index wins over a pattern, and otherwise the later key
    wins. ``argument`` names the dict in errors.
    """
    chosen: dict[int, FeatureSetting[_Value]] = {}
    for key, value in given.items():
        try:
            columns = select_features(key, names, size)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{argument}: {error}") from None
        is_pattern = isinstance(key, str) and names is not None and key not in list(names)
        for column in columns.tolist():
            if not is_pattern or column not in chosen or chosen[column].is_by_pattern:
                chosen[column] = FeatureSetting(value, is_pattern)
    return chosen


def warn_if_misnumbered(features: object, names: ColumnNames) -> None:
    """Warn if a glob pattern matches columns whose numbers are out of order, as in x1, x10, x2.

    ``features`` is the user's selection among X's column ``names``; if either is None, do nothing.
    Matches come in the order of X, which is then probably not the order that the user means.
    """
    if names is None or features is None:
        return
    for pattern in _as_list(features):
        if not isinstance(pattern, str) or pattern in list(names):
            continue
        matches = [str(names[at]) for at in _pattern_matches(pattern, names)]
        numbers = [list(map(float, found)) for found in map(_NUMBER.findall, matches) if found]
        if numbers != sorted(numbers):
            warn(
                f"The pattern {pattern!r} stands for {format_list(matches)}, in the order of X, "
                "but their numbers are out of order. List the columns in the order that you mean."
            )


def _as_list(features: object) -> list[object]:
    """Return the items of a collection of features, or a list of one for a lone name or index."""
    if isinstance(features, Iterable) and not isinstance(features, str | Mapping):
        return list(features)
    return [features]


def _named_column(feature: object, known: dict[Hashable, int] | None) -> int | None:
    """Return the position of the column named exactly ``feature``, or None.

    ``known`` maps names to positions, or is None if X has none. A name may be a tuple, date or NaN.
    """
    key = label_key(feature)
    if known is None or not is_hashable(key):
        return None
    # True equals 1, and a mask must not pass for the names of numbered columns.
    if isinstance(key, bool | np.bool_) and any(map(_is_integer, known)):
        return None
    return known.get(key)


def _is_integer(value: object) -> TypeGuard[int]:
    """Return whether a value is a Python or NumPy integer, and not a boolean."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _matching_columns(
    feature: object, known: dict[Hashable, int] | None, n_features: int, numbered: bool
) -> list[int]:
    """Return the positions of the columns that one name, index or glob pattern selects, or raise.

    ``known`` maps names to positions, or is None if X has none. ``numbered`` says that some names
    are integers that could be positions, in which case an integer is never read as a position.
    """
    if (column := _named_column(feature, known)) is not None:
        return [column]
    if _is_integer(feature):
        if known is not None and numbered:
            raise ValueError(
                f"No column is named {feature}. The columns of X have numbers as names, so "
                f"numbers are not read as positions. {_describe_columns(list(known))}"
            )
        if not -n_features <= int(feature) < n_features:
            raise ValueError(f"Feature index {feature} is out of range for {n_features} columns.")
        return [int(feature) % n_features]
    if not isinstance(feature, str):
        listing = "" if known is None else f" {_describe_columns(list(known))}"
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


def _pattern_matches(pattern: str, names: Iterable[Hashable]) -> list[int]:
    """Return the positions of the names that match a glob pattern.

    Brackets are first read literally, and as a character class only if nothing matches that way.
    """
    for reading in dict.fromkeys([pattern.replace("[", "[[]"), pattern]):
        if found := [at for at, name in enumerate(names) if fnmatchcase(str(name), reading)]:
            return found
    return []


def _suggestion(feature: str, names: list[str]) -> str:
    """Return a sentence listing up to five ``names`` like ``feature``, or else the first ten."""
    stem = feature.strip("*").lower()
    containing = [name for name in names if stem in name.lower()]
    near = list(dict.fromkeys(containing + get_close_matches(feature, names)))
    return f"Near matches: {near[:5]}." if near else _describe_columns(names)


def _describe_columns(names: Sequence[Hashable]) -> str:
    """Return a sentence that lists the first ten column names, for an error message."""
    return f"The columns are {format_list(names)}."
