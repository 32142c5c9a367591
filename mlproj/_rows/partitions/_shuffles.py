"""Keep the rows of X and its other arguments together when Dask moves rows between partitions.

Dask plans each selection of columns for itself, so X and y would get shuffles of their own, whose
cuts and ties differ. A table that moves rows is therefore read as written, without that planning.
Its columns then share every task up to their selection, and a pass computes those tasks once.

Dask's disk shuffle also gives its rows in another order in each pass, as each input partition
appends its rows to a store when it finishes. Here the rows are marked with their input partition as
they are written, and sorted by it as they are read. Dask's other shuffles already keep that order.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

import dask
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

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


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _is_store(key: Any) -> bool:
    return _name(key).startswith("zpartd-")


def _number(key: Any) -> Any:
    return key[-1] if isinstance(key, tuple) else None


class Shuffles(NamedTuple):
    """Whether a collection is computed by a shuffle, and the stores of those that are on disk."""

    present: bool = False
    stores: frozenset[Any] = frozenset()


def find_shuffles(parts: list[Delayed]) -> Shuffles:
    """Look through the graph that the parts of a collection share."""
    graph = dict(parts[0].__dask_graph__())
    stores = frozenset(filter(_is_store, graph))
    # A persisted result keeps the name of the step that made it, but has no inputs.
    steps = [x for x in graph if _ANY_SHUFFLE.search(_name(x)) and get_dependencies(graph, x)]
    if not stores and any(_name(step).startswith("diskshuffle") for step in steps):
        raise ValueError(_CANNOT_ORDER)
    return Shuffles(bool(stores or steps), stores)


def frame_parts(frame: Any, as_written: bool) -> list[Delayed]:
    """Return a DataFrame's partitions. Unless rows move, its unused columns are left unread."""
    if as_written:
        parts = frame.to_delayed(optimize_graph=False)
        graph = dict(parts[0].__dask_graph__())
        # Rows stay where they are if every task reads only tasks of its own partition, or data.
        for key in graph:
            for source in get_dependencies(graph, key):
                if _number(source) not in (_number(key), None):
                    return parts
    # Full optimisation would also merge partitions, and differently for X and y.
    return frame.simplify().to_delayed(optimize_graph=False)


class _OrderedStore:
    """One task's view of a shuffle's store."""

    def __init__(self, store: Any, origin: int) -> None:
        self._store, self._origin = store, origin

    def append(self, frames: dict[Any, Any], **options: Any) -> None:
        marked = {key: frame.assign(**{_ORIGIN: self._origin}) for key, frame in frames.items()}
        self._store.append(marked, **options)

    def get(self, key: Any) -> Any:
        frame = self._store.get(key)
        if _ORIGIN not in frame:  # No row was sent to this partition.
            return frame
        return frame.take(frame.pop(_ORIGIN).to_numpy().argsort(kind="stable"))

    def drop(self) -> None:
        self._store.drop()


@dataclass(frozen=True, eq=False)
class _WithOrderedStores:
    task: Any
    keys: list[Any]
    origin: int

    def __call__(self, *values: Any) -> Any:
        inputs = {
            key: _OrderedStore(value, self.origin) if _is_store(key) else value
            for key, value in zip(self.keys, values, strict=True)
        }
        return self.task(inputs)


def in_fixed_order(parts: list[Delayed], reverse: bool = False) -> list[Delayed]:
    """Return the parts with disk shuffles that keep, or reverse, the order of their inputs."""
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
