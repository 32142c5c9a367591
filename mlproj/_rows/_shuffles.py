"""Make Dask's disk shuffle give its rows in the same order each time.

``set_index``, ``merge``, ``shuffle`` and the like use it on the local scheduler. Each input
partition appends its rows to a store as it finishes, so their order is a race, which is run
separately for X and for y, and again in each pass. Here the rows are marked with their input
partition as they are written, and sorted by it as they are read. Dask's other shuffles already
keep that order. The change is made in the task graph, as that is all an array has of its frame.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

from dask._task_spec import Task, TaskRef, convert_legacy_graph
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

_STORE = "zpartd-"
_ANY_SHUFFLE = re.compile(r"shuffle|broadcastjoin")
_MOVES_ROWS = {"Merge", "RearrangeByColumn", "SetIndex", "SortValues"}
_ORIGIN = "_mlproj_origin"


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


class Shuffles(NamedTuple):
    """Whether a collection is computed by a shuffle, and the stores of those that are on disk."""

    present: bool = False
    stores: frozenset[Any] = frozenset()


def find_shuffles(parts: list[Delayed]) -> Shuffles:
    """Look through the graph that the parts of a collection share."""
    graph = dict(parts[0].__dask_graph__())
    stores = frozenset(key for key in graph if _name(key).startswith(_STORE))
    # A persisted result keeps the name of the step that made it, but is not a task.
    tasks = (key for key, task in graph.items() if isinstance(task, Task | tuple))
    return Shuffles(bool(stores) or any(_ANY_SHUFFLE.search(_name(key)) for key in tasks), stores)


def with_fixed_divisions(frame: Any) -> Any:
    """Return a frame whose ``set_index`` cuts at the same keys whichever columns are taken.

    Dask seeds its estimate of the cuts with the steps before. After a merge or shuffle, those
    depend on the columns, so X and y would be cut differently, and their ties sorted differently.
    """
    for step in frame.expr.walk():
        if (
            type(step).__name__ == "SetIndex"
            and step.user_divisions is None
            and any(type(earlier).__name__ in _MOVES_ROWS for earlier in step.frame.walk())
            and step.frame.npartitions > 1
            and step.known_divisions
        ):
            fixed = step.substitute_parameters({"user_divisions": tuple(step.divisions)})
            return with_fixed_divisions(type(frame)(frame.expr.substitute(step, fixed)))
    return frame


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
            key: _OrderedStore(value, self.origin) if _name(key).startswith(_STORE) else value
            for key, value in zip(self.keys, values, strict=True)
        }
        return self.task(inputs)


def in_fixed_order(parts: list[Delayed], reverse: bool = False) -> list[Delayed]:
    """Return the parts with disk shuffles that keep, or reverse, the order of their inputs."""
    graph = convert_legacy_graph(dict(parts[0].__dask_graph__()))
    for key, task in list(graph.items()):
        if any(_name(each).startswith(_STORE) for each in task.dependencies):
            keys, origin = list(task.dependencies), key[-1] if isinstance(key[-1], int) else 0
            call = _WithOrderedStores(task, keys, -origin if reverse else origin)
            graph[key] = Task(key, call, *map(TaskRef, keys))
    layer = f"mlproj-ordered-{uuid4().hex}"
    shared = HighLevelGraph.from_collections(layer, graph)
    return [Delayed(part.key, shared, layer=layer) for part in parts]
