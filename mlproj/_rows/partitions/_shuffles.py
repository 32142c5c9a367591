"""Keep the rows of X and its other arguments together when Dask moves rows between partitions.

Dask plans each selection of columns for itself, so X and y would get shuffles of their own, whose
cuts and ties differ. A table that moves rows is therefore read as written, without that planning.
Its columns then share every task up to their selection, and a pass computes those tasks once.

Dask's disk shuffle also gives its rows in another order in each pass, as each input partition
appends its rows to a store when it finishes. Here the rows are marked with their input partition as
they are written, and sorted by it as they are read. Dask's other shuffles already keep that order.
"""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import pandas as pd
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from mlproj._rows.reading._containers import UserData

PERSIST = (
    "Call persist() on the table after set_index, merge or shuffle, or save it and read it back, "
    "and take both from that."
)
_CANNOT_ORDER = (
    "The rows come from a Dask shuffle that orders them differently in each pass, and mlproj "
    f"cannot fix their order in Dask {dask.__version__}. {PERSIST}"
)
_ANY_SHUFFLE = re.compile(r"shuffle|broadcastjoin")
_ORIGIN = "_mlproj_origin"


def _key_name(key: Hashable) -> str:
    """Return the name in a Dask task's key, which is a name or a tuple that starts with one."""
    return str(key[0] if isinstance(key, tuple) else key)


def _is_store(key: Hashable) -> bool:
    """Return whether a Dask task's key is that of a shuffle's on-disk (partd) store of rows."""
    return _key_name(key).startswith("zpartd-")


def _partition_number(key: Hashable) -> Hashable:
    """Return the partition's number in a Dask task's key, or None if it has none."""
    return key[-1] if isinstance(key, tuple) else None


class Shuffles(NamedTuple):
    """Whether a collection is computed by a shuffle, and the stores of those that are on disk."""

    present: bool = False
    stores: frozenset[Hashable] = frozenset()


def find_shuffles(parts: list[Delayed]) -> Shuffles:
    """Return whether the task graph of these Dask partitions shuffles, and its disk stores' keys.

    Raise a ValueError for a disk shuffle whose store is not found, as its order cannot be fixed.
    """
    graph = dict(parts[0].__dask_graph__())
    stores = frozenset(filter(_is_store, graph))
    # A persisted result keeps the name of the step that made it, but has no inputs.
    steps = [x for x in graph if _ANY_SHUFFLE.search(_key_name(x)) and get_dependencies(graph, x)]
    if not stores and any(_key_name(step).startswith("diskshuffle") for step in steps):
        raise ValueError(_CANNOT_ORDER)
    return Shuffles(bool(stores or steps), stores)


def frame_parts(frame: UserData, as_written: bool) -> list[Delayed]:
    """Return a Dask DataFrame's partitions as delayed tasks that read only the columns in use.

    If ``as_written`` and the frame moves rows between partitions, as a shuffle does, its graph is
    not optimised at all. X and y, taken from one table, then share one shuffle.
    """
    if as_written:
        parts = frame.to_delayed(optimize_graph=False)
        graph = dict(parts[0].__dask_graph__())
        # Rows stay where they are if every task reads only tasks of its own partition, or data.
        for key in graph:
            for source in get_dependencies(graph, key):
                if _partition_number(source) not in (_partition_number(key), None):
                    return parts
    # Full optimisation would also merge partitions, and differently for X and y.
    return frame.simplify().to_delayed(optimize_graph=False)


class _OrderedStore:
    """Wraps a disk shuffle's store so that rows come back sorted by their input partition.

    ``origin`` is the number of the input partition whose task is using the store.
    """

    def __init__(self, store: Any, origin: int) -> None:
        self._store, self._origin = store, origin

    def append(self, frames: dict[Hashable, pd.DataFrame], **options: object) -> None:
        """Store ``frames``, keyed by output partition, with a column for their input partition."""
        marked = {key: frame.assign(**{_ORIGIN: self._origin}) for key, frame in frames.items()}
        self._store.append(marked, **options)

    def get(self, key: Hashable) -> pd.DataFrame:
        """Return the rows of output partition ``key``, stably sorted by their input partition."""
        frame = self._store.get(key)
        if _ORIGIN not in frame:  # No row was sent to this partition.
            return frame
        return frame.take(frame.pop(_ORIGIN).to_numpy().argsort(kind="stable"))

    def drop(self) -> None:
        """Delete the data in the store."""
        self._store.drop()


@dataclass(frozen=True, eq=False)
class _WithOrderedStores:
    """A Dask task whose shuffle stores, among its inputs ``keys``, become `_OrderedStore`."""

    task: Callable[[dict[Hashable, object]], object]
    keys: list[Hashable]
    origin: int

    def __call__(self, *values: object) -> object:
        """Run the task on its inputs' ``values``, with each shuffle store an `_OrderedStore`."""
        inputs = {
            key: _OrderedStore(value, self.origin) if _is_store(key) else value
            for key, value in zip(self.keys, values, strict=True)
        }
        return self.task(inputs)


def in_fixed_order(parts: list[Delayed], reverse: bool = False) -> list[Delayed]:
    """Return the Dask partitions with their disk shuffles made to give rows in a fixed order.

    That is the order of the input partitions, or with ``reverse`` the opposite one. Raise a
    ValueError if this version of Dask does not allow it.
    """
    try:
        # A task can be wrapped only through these private names.
        from dask._task_spec import Task, TaskRef, convert_legacy_graph

        graph = convert_legacy_graph(dict(parts[0].__dask_graph__()))
        for key, task in list(graph.items()):
            if any(map(_is_store, task.dependencies)):
                keys, origin = list(task.dependencies), key[-1] if isinstance(key[-1], int) else 0
                call = _WithOrderedStores(task, keys, -origin if reverse else origin)
                graph[key] = Task(key, call, *map(TaskRef, keys))
    except (ImportError, AttributeError, TypeError) as error:
        raise ValueError(_CANNOT_ORDER) from error
    layer = f"mlproj-ordered-{uuid4().hex}"
    shared = HighLevelGraph.from_collections(layer, graph)
    return [Delayed(part.key, shared, layer=layer) for part in parts]
