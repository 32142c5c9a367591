"""Choose each column's kind, from the `columns` argument and from what the column holds."""

from collections.abc import Hashable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from mlproj._core import ColumnNames, by_feature, select_features
from mlproj._rows import (
    FEW_VALUES,
    ColumnTally,
    Floats,
    Levels,
    Partitions,
    check_text_column,
    distinct_levels,
    distinct_numbers,
    holds_text,
    number_levels,
    parses_as_number,
    sampled_numbers,
    survey,
    text_levels,
    warn_if_row_numbers,
)
from mlproj.constraints import EqualLevels
from mlproj.constraints._base import name_constraints
from mlproj.mixture.model._repeats import find_heaps
from mlproj.mixture.table._schema import CATEGORICAL, CONTINUOUS, KINDS, ZERO_INFLATED, Schema

# A column is zero-inflated by default if zero is a heap with a share of its rows in this range,
# among at least this many other values. In the other cases the variance floors deal with the zeros
# as well, and EM converges faster.
_MIN_ZERO_SHARE, _MAX_ZERO_SHARE, _MIN_AMOUNTS = 0.05, 0.9, 20


def choose_schema(
    table: Partitions[pd.DataFrame],
    weights: Partitions[Floats],
    names: ColumnNames,
    size: int,
    columns: object,
    constraints: object,
    numbers_are_continuous: bool = False,
) -> Schema:
    """Survey the weighted rows of a raw table, and return each column's kind and levels.

    ``names`` (or None) and ``size`` are the columns' names and number, and ``columns`` and
    ``constraints`` are the estimator's arguments. With ``numbers_are_continuous``, any column that
    can be read as numbers is continuous unless ``columns`` says otherwise.
    """
    requests = read_requests(columns, names, size)
    labels: list[Hashable] = list(range(size) if names is None else names)
    as_levels = [requests.get(at, (None,))[0] == CATEGORICAL for at in range(size)]
    kinds, levels = [], {}
    for at, tally in enumerate(survey(table, weights, labels, as_levels)):
        if not tally.counts:
            raise ValueError(f"Columns {[labels[at]]} have no observed values. Drop them.")
        wanted, is_by_pattern = requests.get(
            at, (CONTINUOUS if numbers_are_continuous else None, True)
        )
        kinds.append(_choose_kind(labels[at], tally, wanted, is_by_pattern))
        if kinds[-1] == CATEGORICAL:
            levels[at] = _find_levels(labels[at], tally)
    _share_levels(levels, constraints, names, size)
    return Schema(labels, kinds, levels)


def read_requests(columns: object, names: ColumnNames, size: int) -> dict[int, tuple[str, bool]]:
    """Check the user's ``columns``, and return ``{position: (kind, is_by_pattern)}`` for X.

    ``names`` (or None) and ``size`` are the names and number of X's columns. Those that ``columns``
    does not cover are left out. ``is_by_pattern`` is False only for a column chosen by name or
    index.
    """
    if columns is None:
        return {}
    for kind in columns.values() if isinstance(columns, Mapping) else [columns]:
        if not isinstance(kind, str) or kind not in KINDS:
            raise ValueError(
                f"columns must be one of {list(KINDS)}, or a dict of column to one of these; "
                f"got {kind!r}."
            )
    if isinstance(columns, Mapping):
        return dict(by_feature(columns, "columns", names, size))
    return dict.fromkeys(range(size), (str(columns), True))


def _choose_kind(
    name: Hashable, tally: ColumnTally, wanted: str | None, is_by_pattern: bool
) -> str:
    """Return "continuous", "count", "categorical" or "zero-inflated" for the column ``name``.

    ``tally`` summarises it, and ``wanted`` is the user's choice or None. That is final, except that
    if it ``is_by_pattern``, text that is not numbers is categorical. By default text is
    categorical, and so are numbers with few values. Identifiers and the like are refused or warned
    of.
    """
    if wanted is not None and not is_by_pattern:
        return wanted
    is_text = holds_text(tally)
    if is_text and (wanted in (None, CATEGORICAL) or not all(map(parses_as_number, tally.counts))):
        override = f"To model it as levels, pass columns={{{name!r}: 'categorical'}}."
        check_text_column(name, tally, override)
        return CATEGORICAL
    if wanted is not None:
        return wanted
    if len(values := distinct_numbers(name, tally)) <= FEW_VALUES:
        return CATEGORICAL
    warn_if_row_numbers(name, tally, values, f"columns={{{name!r}: 'continuous'}}")
    return ZERO_INFLATED if _is_often_zero(name, tally) else CONTINUOUS


def _is_often_zero(name: Hashable, tally: ColumnTally) -> bool:
    """Tell whether the summarised column ``name`` is an amount that is often exactly zero.

    That needs over 20 distinct values, and zero in 5% to 90% of the weighted rows, which must be
    far more often than the values near it.
    """
    zeros, total = tally.weights[tally.sample == 0].sum(), tally.weights.sum()
    if not _MIN_ZERO_SHARE * total <= zeros <= _MAX_ZERO_SHARE * total:
        return False
    values, masses = sampled_numbers(name, tally)
    return len(values) > _MIN_AMOUNTS and bool(find_heaps(masses)[values == 0].any())


def _find_levels(name: Hashable, tally: ColumnTally) -> Levels:
    """Return the levels of the surveyed column ``name``, whether it holds numbers or not."""
    if holds_text(tally) or tally.dtype.kind == "O":
        return text_levels(name, tally)
    return Levels(number_levels(tally, distinct_numbers(name, tally)), True, bool(tally.missing))


def _share_levels(
    levels: dict[int, Levels], constraints: object, names: ColumnNames, size: int
) -> None:
    """Give the columns that `EqualLevels` ``constraints`` tie together the union of their levels.

    ``levels`` maps positions to the levels of categorical columns, and is changed in place.
    ``names`` (or None) and ``size`` are the names and number of X's columns.
    """
    groups = np.arange(size)
    for constraint in name_constraints(constraints).values():
        if isinstance(constraint, EqualLevels):
            with suppress(TypeError, ValueError):  # It is raised later, with the constraint's name.
                chosen = np.intersect1d(
                    select_features(constraint.features, names, size), [*levels]
                )
                joined = groups[chosen.astype(int)]
                groups[np.isin(groups, joined)] = joined.min()
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.flatnonzero(groups == group).tolist()
        if all(levels[at].values == levels[members[0]].values for at in members):
            continue
        union = distinct_levels({level for at in members for level in levels[at].values})
        for at in members:
            own = levels[at]
            lost = own.lost_level if own.lost_level < 0 else union.index(own.values[own.lost_level])
            levels[at] = own._replace(values=union, lost_level=lost)
