"""Put a labelled argument in the model's order of features, classes or components."""

import inspect
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True)
class Axis:
    """The things that one axis of an argument runs over, such as the columns or the classes.

    ``what`` names them in messages. ``labels`` are all their labels, or a range if they have only
    numbers. ``chosen`` are the positions of those that the argument refers to; None means all.
    """

    what: str
    labels: Collection[Hashable]
    chosen: Sequence[int] | NDArray[np.integer] | None = None

    def __len__(self) -> int:
        """Return the number of chosen labels, or of all labels if ``chosen`` is None."""
        return len(self.labels if self.chosen is None else self.chosen)

    @property
    def positions(self) -> list[int]:
        """The positions in ``labels`` of the chosen ones, in the order chosen; by default, all."""
        return list(range(len(self)) if self.chosen is None else map(int, self.chosen))

    def find(self, given: Iterable[Hashable]) -> list[int]:
        """Return each given label's position in ``labels``, or -1 if it is not there.

        Failing an exact match, 1, 1.0 and "1" match each other, unless ``given`` is a default
        index.
        """
        exact = {label_key(label): place for place, label in enumerate(self.labels)}
        spelled = {_spelling(label): place for place, label in enumerate(self.labels)}
        if _is_default_index(given):
            spelled = {}
        return [exact.get(label_key(label), spelled.get(_spelling(label), -1)) for label in given]


def align(
    value: object, argument: str, *axes: Axis, fill: float | None = None, extra: bool = False
) -> Any:
    """Return a Series, table or dict as an array in the order of ``axes``, and all else as it is.

    ``axes`` hold the wanted labels of each dimension. The result broadcasts against them; the
    caller checks its shape and numbers. ``argument`` names ``value`` in messages. ``fill`` is the
    value of omitted labels; with None, all are needed. ``extra`` allows unknown labels beside a
    full set. Labels that cannot be matched are read by position with a warning, if their number
    allows it and they are not the keys of a dict.
    """
    if isinstance(value, list | tuple) and len(axes) > 1 and any(map(is_labelled, value)):
        return [align(row, argument, *axes[1:], fill=fill, extra=extra) for row in value]
    if not is_labelled(value):
        return value
    matcher = _LabelMatcher(argument, fill, extra, is_dict=isinstance(value, Mapping))
    if not isinstance(value, Mapping | pd.Series):
        return _align_table(as_frame(value), axes, matcher)
    labels = value.index if isinstance(value, pd.Series) else _object_index(value)
    items = [item for _, item in value.items()]
    if len(axes) > 1 and any(is_labelled(item) or np.ndim(item) for item in items):
        rows = [align(item, argument, *axes[1:], fill=fill, extra=extra) for item in items]
        return matcher.take(np.array(np.broadcast_arrays(*rows)), labels, axes[0])
    # As in broadcasting, a flat argument runs along the last axis, unless it names the first.
    # Integers could be column indices, so they name the first only beside a single column.
    may_name_first = len(axes) == 2 and (_are_names(labels) or len(axes[1]) == 1)
    if may_name_first and not matcher.match(labels, axes[1]) and matcher.match(labels, axes[0]):
        return matcher.take(np.array(items), labels, axes[0])[:, np.newaxis]
    return matcher.take(np.array(items), labels, axes[-1])


def _align_table(
    table: pd.DataFrame, axes: tuple[Axis, ...], matcher: "_LabelMatcher"
) -> NDArray[Any]:
    """Return a table's values, with its rows and columns in the order of the last two axes.

    The table is transposed first if its index, and not its columns, names the last axis. With one
    axis, only the columns are reordered. ``matcher`` does the reordering and reports mismatches.
    """
    names_in_index = _are_names(table.index) and matcher.match(table.index, axes[-1])
    if len(axes) > 1 and names_in_index and not matcher.match(table.columns, axes[-1]):
        table = table.T
    values = matcher.take(table.to_numpy().T, table.columns, axes[-1]).T
    return matcher.take(values, table.index, axes[-2]) if len(axes) > 1 else values


@dataclass(frozen=True)
class _LabelMatcher:
    """Matches the labels of one argument to an `Axis`. ``fill`` and ``extra`` are as in `align`."""

    argument: str
    fill: float | None
    extra: bool
    is_dict: bool

    def match(self, labels: pd.Index, axis: Axis) -> list[int] | None:
        """Return the position in ``labels`` of each label that the axis wants, or None on a misfit.

        If all the wanted labels are there, any other labels of the axis are ignored, but a label
        unknown to it is a misfit unless ``self.extra``. If some are omitted they get -1, provided
        that ``self.fill`` is not None, every given label is wanted, and ``labels`` is not pandas'
        default index. Repeated labels are a misfit unless they equal the wanted ones in order.
        """
        wanted, found = axis.positions, axis.find(labels)
        places = {position: place for place, position in enumerate(found) if position >= 0}
        if len(places) < len(found) - found.count(-1):
            known = list(axis.labels)
            in_order = list(map(label_key, labels)) == [label_key(known[i]) for i in wanted]
            return list(range(len(labels))) if in_order else None
        order = [places.get(position, -1) for position in wanted]
        if -1 not in order:
            return order if self.extra or -1 not in found else None
        is_part = bool(found) and set(found) <= set(wanted) and not _is_default_index(labels)
        return order if is_part and self.fill is not None else None

    def take(self, values: NDArray[Any], labels: pd.Index, axis: Axis) -> NDArray[Any]:
        """Reorder the first dimension of ``values`` from the order of ``labels`` to the axis's.

        Omitted labels get ``self.fill``. Labels that do not match raise a ValueError, unless they
        are as many as the axis wants, or one, and not a dict's keys. Then ``values`` come back as
        they are, with a warning unless the labels are 0, 1, 2, ...
        """
        order, wanted = self.match(labels, axis), axis.positions
        if order is None:
            self._check_positional_reading(labels, axis)
            return values
        if _is_default_index(labels) and len(labels) == len(order) and order != sorted(order):
            # The numbers may be labels or mere counting. A choice listed in another order is
            # most likely followed by its values in turn; data in another order is not.
            in_turn = order == wanted
            warn(
                f"{self.argument} has a default index, and the {axis.what} have the same numbers "
                f"in the order {format_list(order)}. It is read by "
                f"{'position' if in_turn else 'label'}. Pass a list to go by position, or a dict "
                "to go by label."
            )
            if in_turn:
                return values
        if -1 not in order:
            return values[order]
        return np.concatenate([values, np.full((1, *values.shape[1:]), self.fill)])[order]

    def _check_positional_reading(self, labels: pd.Index, axis: Axis) -> None:
        """For labels that do not match the axis, warn that they are read by position, or raise.

        Raise a ValueError if they are a dict's keys, or number neither one nor ``len(axis)``.
        Otherwise the labels 0, 1, 2, ... pass without a warning.
        """
        fits = not self.is_dict and len(labels) in (1, len(axis))
        if fits and _counts_from_zero(labels):
            return
        known, found = pd.Index(axis.labels).tolist(), axis.find(labels)
        faults = {
            "lacks": [known[position] for position in sorted(set(axis.positions) - set(found))],
            "has unknown": labels[np.less(found, 0)].tolist(),
            "repeats": labels[labels.duplicated()].tolist(),
        }
        problem = (
            f"The labels of {self.argument} do not match the {axis.what} "
            f"{format_list([known[position] for position in axis.positions])}: it "
            + (
                " and ".join(f"{x} {format_list(y)}" for x, y in faults.items() if y)
                or "repeats one"
            )
        )
        if not fits:
            advice = "" if self.fill is None else " A dict may leave some out."
            raise ValueError(f"{problem}. Give each of them one value, under its label.{advice}")
        warn(f"{problem}. It is read by position. Correct the labels, or pass a plain array.")


def is_labelled(value: object) -> bool:
    """Return whether a value is a dict, a Series or a table, whose entries have labels."""
    return isinstance(value, Mapping | pd.Series) or is_table(value)


def is_table(value: object) -> bool:
    """Return whether a value is a two-dimensional table with columns, from any library."""
    # A Dask Series has columns too.
    return hasattr(value, "columns") and getattr(value, "ndim", 2) == 2


def column_labels(table: Any) -> pd.Index:
    """Return the column names of a pandas, Dask, polars or pyarrow table."""
    if isinstance(table.columns, pd.Index):
        return table.columns
    return _object_index(getattr(table, "column_names", table.columns))


def as_frame(table: Any) -> pd.DataFrame:
    """Return any library's table, or a dict or Series of columns, as a pandas DataFrame.

    A scalar fills its column. Columns that are Series are aligned to the first one's index.
    """
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping | pd.Series):
        names = table.index if isinstance(table, pd.Series) else _object_index(table)
        columns = [column for _, column in table.items()]
        if any(isinstance(column, pd.Series) for column in columns):
            indexes = [column.index for column in columns if isinstance(column, pd.Series)]
            rows = Axis("rows of its first column", indexes[0])
            columns = [align(column, "a dict's column", rows) for column in columns]
            return as_frame(dict(zip(names, columns, strict=True))).set_axis(indexes[0])
    else:
        names = column_labels(table)
        is_arrow = hasattr(table, "column_names")
        columns = table.columns if is_arrow else [table[name] for name in names]
    arrays = np.broadcast_arrays(*(np.atleast_1d(column) for column in columns))
    return pd.DataFrame(dict(enumerate(arrays))).set_axis(names, axis="columns")


def label_key(label: object) -> Hashable:
    """Return a label as a dict's key: itself, but with any missing value as the one object np.nan.

    That applies within tuples too. Other NaN objects could not be looked up, as NaN equals nothing.
    """
    if isinstance(label, str | int):
        return label
    if isinstance(label, tuple):
        return tuple(map(label_key, label))
    # NaN equals nothing, but a dict or a tuple finds the very same object.
    return np.nan if pd.isna(label) is True else label


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package, however deep the argument was read."""
    frame, level = inspect.currentframe(), 1
    inside = ("mlproj.", "functools")  # The second is for cached properties.
    while frame and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _object_index(labels: Iterable[Hashable]) -> pd.Index:
    """Return a pandas Index that keeps each label as it is, even a tuple."""
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


def _spelling(label: Hashable) -> str:
    """Return a label as text without a final ".0", so that 1, 1.0 and "1" all give "1"."""
    return str(label).removesuffix(".0")


def _counts_from_zero(labels: pd.Index) -> bool:
    """Return whether the labels are the integers 0, 1, 2, ... in order."""
    return all(
        isinstance(label, Integral) and not isinstance(label, bool) and label == place
        for place, label in enumerate(labels)
    )


def _are_names(labels: pd.Index) -> bool:
    """Return whether any label is not an integer, so that they cannot be positions."""
    return not all(isinstance(label, Integral) for label in labels)


def _is_default_index(labels: object) -> bool:
    """Return whether ``labels`` is the RangeIndex 0, 1, 2, ... that pandas makes by default."""
    return isinstance(labels, pd.RangeIndex) and _counts_from_zero(labels)


def format_list(labels: Sequence[object]) -> str:
    """Format the first ten items of a list for a message, with "and more" if it is longer."""
    return f"{labels[:10]}{' and more' if len(labels) > 10 else ''}"
