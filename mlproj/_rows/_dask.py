"""Partitions of a Dask array or DataFrame.

Mapping only records a call. A pass then runs each part's whole chain of calls as one task, so
nothing the size of the rows is stored or sent between workers. Parts are read again for each
pass unless the user has persisted them, which is what lets data exceed the workers' memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from mlproj._rows._blocks import add_up, without_threads
from mlproj._rows._partitions import Partitions, is_dask

# The number of partial sums that one task adds up.
_FAN_IN = 16


@dataclass(frozen=True, eq=False)
class _Call:
    function: Callable[..., Any]
    arguments: list[Any]


class _Program:
    """A tree of calls laid out in steps, with its Dask inputs taken out. Dask cannot see inside."""

    def __init__(self, root: Any, inputs: list[Delayed]) -> None:
        self.steps: list[tuple[Any, list[int] | None]] = []
        self.input_steps: list[int] = []
        places: dict[int, int] = {}

        def place(node: Any) -> int:
            if id(node) not in places:
                if isinstance(node, _Call):
                    self.steps.append((node.function, [place(part) for part in node.arguments]))
                elif isinstance(node, Delayed):
                    inputs.append(node)
                    self.input_steps.append(len(self.steps))
                    self.steps.append((None, None))
                else:
                    self.steps.append((node, None))
                places[id(node)] = len(self.steps) - 1
            return places[id(node)]

        place(root)

    def __call__(self, *inputs: Any) -> Any:
        values = dict(zip(self.input_steps, inputs, strict=True))
        with without_threads():  # The scheduler already runs a task on each core.
            for index, (step, arguments) in enumerate(self.steps):
                if arguments is not None:
                    values[index] = step(*(values[argument] for argument in arguments))
                values.setdefault(index, step)
        return values[len(self.steps) - 1]


def _task(part: Any) -> Delayed:
    inputs: list[Delayed] = []
    program = _Program(part, inputs)
    return dask.delayed(program, name="mlproj-pass", pure=False)(*inputs)


def _add_up(*terms: Any) -> tuple[Any, ...]:
    return add_up(iter(terms))


def _rows_between(part: Any, start: int, stop: int) -> Any:
    return part.iloc[start:stop] if hasattr(part, "iloc") else part[start:stop]


def _concatenate(*parts: Any) -> Any:
    return pd.concat(parts) if hasattr(parts[0], "iloc") else np.concatenate(parts)


def count_rows(part: Any) -> int:
    return part.shape[0]


class DaskPartitions(Partitions):
    """Parts that are computed when a pass needs them. ``lengths`` are their numbers of rows."""

    lengths: list[Any]

    @classmethod
    def of(cls, collection: Any) -> Self:
        """Take the row partitions of a collection. Lengths that are not known yet are NaN."""
        if isinstance(collection, da.Array):
            whole_rows = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
            parts = cls(whole_rows.to_delayed().ravel().tolist())
            parts.lengths = list(whole_rows.chunks[0])
        else:
            # Simplifying leaves unused columns unread. Full optimisation would also merge
            # partitions, and differently for X and y.
            parts = cls(collection.simplify().to_delayed(optimize_graph=False))
            parts.lengths = [np.nan] * len(parts.parts)
        return parts

    def _like(self, parts: list[Any]) -> Self:
        alike = type(self)(parts)
        alike.lengths = self.lengths
        return alike

    def map(self, function: Callable[..., Any], *arguments: Any) -> Self:
        return self._like([_Call(function, matched) for matched in self._matched(arguments)])

    def _tasks(self, function: Callable[..., Any], *arguments: Any) -> list[Delayed]:
        return [_task(part) for part in self.map(function, *arguments).parts]

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(dask.compute(*self._tasks(function, *arguments)))

    def sum(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
        terms = self._tasks(function, *arguments)
        while len(terms) > 1:
            starts = range(0, len(terms), _FAN_IN)
            terms = [dask.delayed(_add_up)(*terms[start : start + _FAN_IN]) for start in starts]
        return terms[0].compute()

    def merge(self, join: Callable[[list[Any]], Any]) -> Self:
        merged = type(self)([dask.delayed(join)([_task(part) for part in self.parts]).persist()])
        merged.lengths = [np.nan]
        return merged

    def row_counts(self) -> Self:
        return self._like(self.lengths)

    def _split(self, values: Any, name: str) -> Self:
        if is_dask(values):
            source = self.of(values)
            parts, lengths = source.parts, source.lengths
            if np.isnan(lengths).any():
                lengths = source.collect(count_rows)
        else:
            parts = [values if hasattr(values, "iloc") else np.asarray(values)]
            lengths = list(parts[0].shape[:1])
        if sum(lengths) != sum(self.lengths):
            raise ValueError(
                f"X and {name} have inconsistent numbers of samples: "
                f"{sum(self.lengths)} and {sum(lengths)}."
            )
        if lengths == self.lengths:
            return self._like(parts)
        edges, wanted = np.cumsum([0, *lengths]), np.cumsum([0, *self.lengths])

        def rows(start: int, stop: int) -> Any:
            if not is_dask(values):
                return _rows_between(parts[0], start, stop)
            overlapping = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start))
            cuts = [
                _Call(_rows_between, [parts[i], max(start - edges[i], 0), stop - edges[i]])
                for i in overlapping
            ]
            return _Call(_concatenate, cuts or [_Call(_rows_between, [parts[0], 0, 0])])

        return self._like([rows(*ends) for ends in zip(wanted[:-1], wanted[1:], strict=True)])

    def stack(self, example: Any) -> da.Array:
        blocks = [
            da.from_delayed(_task(part), (length, *example.shape[1:]), meta=example[:0])
            for part, length in zip(self.parts, self.lengths, strict=True)
        ]
        return da.concatenate(blocks, allow_unknown_chunksizes=True)
