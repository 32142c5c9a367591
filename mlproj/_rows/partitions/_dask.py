"""Partitions of a Dask array or DataFrame.

Mapping only records a call. A pass then runs each part's whole chain of calls as one task, so
nothing the size of the rows is stored or sent between workers. Parts are read again for each
pass unless the user has persisted them, which is what lets data exceed the workers' memory.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Concatenate

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from mlproj._core import warn
from mlproj._rows.partitions._blocks import Sums, add_up, without_threads
from mlproj._rows.partitions._partitions import Part, Partitions, Result, is_lazy
from mlproj._rows.partitions._shuffles import (
    PERSIST,
    Shuffles,
    find_shuffles,
    frame_parts,
    in_fixed_order,
)
from mlproj._rows.reading._containers import UserData, keep_missing, unwrap
from mlproj._rows.reading._order import (
    Checksum,
    checksum,
    compare_checksums,
    index_of,
    join_checksums,
)

# The number of partial sums that one task adds up.
_FAN_IN = 16


@dataclass(frozen=True, eq=False)
class _Call:
    """A deferred ``function(*arguments)``. An argument may be a `_Call` or a Dask `Delayed`."""

    function: Callable[..., object]
    arguments: Sequence[object]


class _Program:
    """A tree of `_Call` objects flattened into steps, which Dask runs as one opaque function.

    The `Delayed` leaves are appended to ``inputs``, and their values are the arguments of a call.
    """

    def __init__(self, root: object, inputs: list[Delayed]) -> None:
        """Flatten the tree of calls ``root``, and append its `Delayed` leaves to ``inputs``."""
        self.steps: list[tuple[Any, list[int] | None]] = []
        self.input_steps: list[int] = []
        places: dict[int, int] = {}

        def place(node: object) -> int:
            """Return the index of the node's step, adding it after its arguments if it is new."""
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

    def __call__(self, *inputs: object) -> object:
        """Run the steps, given the values of the `Delayed` leaves, and return the last result."""
        values = dict(zip(self.input_steps, inputs, strict=True))
        with without_threads():  # The scheduler already runs a task on each core.
            for index, (step, arguments) in enumerate(self.steps):
                if arguments is not None:
                    values[index] = step(*(values[argument] for argument in arguments))
                values.setdefault(index, step)
        return values[len(self.steps) - 1]


def _task(part: object) -> Delayed:
    """Return one Dask task that computes a partition, from its tree of deferred `_Call` objects."""
    inputs: list[Delayed] = []
    program = _Program(part, inputs)
    return dask.delayed(program, name="mlproj-pass", pure=False)(*inputs)


def _add_up(*terms: Sums) -> Sums:
    """Add tuples field by field. They are separate arguments so that Dask computes each."""
    return add_up(iter(terms))


def _rows_between(part: UserData, start: int, stop: int) -> UserData:
    """Return rows ``start:stop``, by position, of a NumPy or pandas object."""
    return part.iloc[start:stop] if hasattr(part, "iloc") else part[start:stop]


def _concatenate(*parts: UserData) -> UserData:
    """Join NumPy or pandas objects along their rows."""
    return pd.concat(parts) if hasattr(parts[0], "iloc") else np.concatenate(parts)


def _measure(part: UserData, matrix: object) -> tuple[int, Checksum | None, int, bool]:
    """Return one partition's (number of rows, index checksum, number of values, whether sparse).

    The last two describe ``matrix``, which is the partition converted to numbers, and are 0 and
    False if that is None. The checksum is None without a hashable pandas index.
    """
    stored = (0, False) if matrix is None else Partitions([matrix]).storage()
    return part.shape[0], checksum(index_of(part)), *stored


def _hash_rows(part: UserData) -> np.ndarray:
    """Return a 64-bit hash of the values in each row of an array, a table or a sparse matrix."""
    rows = pd.DataFrame(part.toarray() if hasattr(part, "toarray") else part)
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def _hash_pairs(X: UserData, values: UserData) -> int:
    """Return a hash of the pairs (row i of X, row i of ``values``), whatever their order."""
    return int(pd.util.hash_array(_hash_rows(X)) @ _hash_rows(values))


class DaskPartitions(Partitions[Part]):
    """Parts that are computed when a pass needs them. ``lengths`` are their numbers of rows.

    ``index`` is a checksum, as the index itself is too large to fetch. ``source`` is the parts as
    Dask gave them, before the order of their ``shuffles`` was fixed.
    """

    parts: list[Any]  # Each is a `Delayed`, a `_Call` or a value in memory.
    lengths: list[float]
    source: list[Delayed]
    shuffles = Shuffles()

    @classmethod
    def of(cls, collection: UserData, fixed_order: bool = True) -> DaskPartitions[UserData]:
        """Return the row partitions of a Dask collection. Lengths that are not known yet are NaN.

        With ``fixed_order``, shuffled rows come in the same order in every pass.
        """
        if isinstance(collection, da.Array):
            whole_rows = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
            source, lengths = whole_rows.to_delayed().ravel().tolist(), list(whole_rows.chunks[0])
        else:
            source = frame_parts(collection, as_written=fixed_order)
            lengths = [np.nan] * len(source)
        shuffles = find_shuffles(source) if fixed_order else Shuffles()
        parts = DaskPartitions(in_fixed_order(source) if shuffles.stores else source)
        parts.lengths, parts.source, parts.shuffles = lengths, source, shuffles
        return parts

    def measure(self, checked: Partitions[object] | None = None) -> None:
        """Record the parts' lengths and the checksum of their index, in one pass.

        ``checked`` are the same parts as lazy matrices. If given, the pass computes them too, which
        runs their checks, and records their size for `storage`.
        """
        lengths, checksums, sizes, are_sparse = zip(*self.collect(_measure, checked), strict=True)
        self._storage = sum(sizes), any(are_sparse)
        self.lengths, self.index = list(lengths), join_checksums(checksums)

    def storage(self) -> tuple[int, bool]:
        """Return the number of values that the parts store, and whether they are sparse.

        `measure` must have been called with the parts as matrices. No pass over the rows is made.
        """
        return self._storage

    def convert(
        self, function: Callable[Concatenate[Part, ...], Result], *arguments: object
    ) -> DaskPartitions[Result]:
        """Lazily apply ``function(part, *arguments)``, which must keep the rows, to each part.

        Unlike `map`, this keeps the index checksum and the record of shuffles that `align` checks.
        """
        converted: DaskPartitions[Any] = copy(self)
        converted.parts = self.map(function, *arguments).parts
        return converted

    def as_matrices(self, convert: Callable[[Part], Result]) -> DaskPartitions[Result]:
        """Return the lazy matrices ``convert(part)``, after one pass to check and measure them."""
        self.measure(self.map(convert))
        return self.convert(convert)

    def _with_parts(self, parts: list[Any]) -> DaskPartitions[Any]:
        """Return partitions of ``parts``, with the same numbers of rows as these but no index."""
        alike = DaskPartitions(parts)
        alike.lengths = self.lengths
        return alike

    def map(
        self, function: Callable[Concatenate[Part, ...], Result], *arguments: object
    ) -> DaskPartitions[Result]:
        """Return the deferred ``function(part, *arguments)`` of each part, computing nothing."""
        return self._with_parts([_Call(function, matched) for matched in self._matched(arguments)])

    def _tasks(self, function: Callable[..., object], *arguments: object) -> list[Delayed]:
        """Return a Dask task for ``function(part, *arguments)`` on each part."""
        return [_task(part) for part in self.map(function, *arguments).parts]

    def collect(
        self, function: Callable[Concatenate[Part, ...], Result], *arguments: object
    ) -> list[Result]:
        """Compute ``function(part, *arguments)`` for each part now, and list the results."""
        return list(dask.compute(*self._tasks(function, *arguments)))

    def sum(self, function: Callable[Concatenate[Part, ...], Sums], *arguments: object) -> Sums:
        """Compute the tuples ``function(part, *arguments)``, and add them by field in a tree."""
        terms = self._tasks(function, *arguments)
        while len(terms) > 1:
            starts = range(0, len(terms), _FAN_IN)
            terms = [dask.delayed(_add_up)(*terms[start : start + _FAN_IN]) for start in starts]
        return terms[0].compute()

    def merge(self, join: Callable[[list[Part]], Result]) -> DaskPartitions[Result]:
        """Return ``join(parts)`` as one part of unknown length, which Dask keeps in memory."""
        merged = DaskPartitions(
            [dask.delayed(join)([_task(part) for part in self.parts]).persist()]
        )
        merged.lengths = [np.nan]
        return merged

    def row_counts(self) -> DaskPartitions[int]:
        """Return each part's recorded number of rows (NaN if unknown), computing nothing."""
        return self._with_parts(self.lengths)

    def _split(self, values: UserData, name: str) -> DaskPartitions[UserData]:
        """Cut ``values``, an entry per row of X, into parts with the same rows as these parts of X.

        ``values`` may be lazy or in memory, and is called ``name`` in messages. Another length
        raises a ValueError. So does a Dask shuffle that is shown to unpair the rows. One that may
        do so, or an index that reorders X's, gets a warning.
        """
        if is_lazy(values):
            given = self.of(values)
            if np.isnan(given.lengths).any():
                given.measure()
            given = given.convert(unwrap, name)
        else:
            whole = keep_missing(unwrap(values, name))
            whole = whole if hasattr(whole, "iloc") else np.asarray(whole)
            given = DaskPartitions(
                [whole], None if self.index is None else checksum(index_of(values))
            )
            given.lengths = list(whole.shape[:1])
        if sum(given.lengths) != sum(self.lengths):
            raise ValueError(
                f"X and {name} have inconsistent numbers of samples: "
                f"{sum(self.lengths)} and {sum(given.lengths)}."
            )
        self._check_shuffles(given, name)
        compare_checksums(self.index, given.index, name)
        return self._recut(given)

    def _check_shuffles(self, given: DaskPartitions[UserData], name: str) -> None:
        """Check that Dask's shuffles give the rows of X and of the argument ``name`` in one order.

        These parts are X's, and ``given`` are the argument's. Raise a ValueError if the pairing of
        the rows is shown to depend on a shuffle's order, and warn if that cannot be ruled out.
        """
        own, other = self.shuffles, given.shuffles
        if own == other and (own.stores or not own.present):
            return  # There is no shuffle, or both come from one run of it.
        alike = own.present == other.present and bool(own.stores) == bool(other.stores)
        if alike and self.lengths == given.lengths:
            return
        # One side was computed earlier, or Dask has planned the two shuffles differently. That is
        # harmless if the order changes no pair, as after sorting by a unique key.
        if own.stores or other.stores:
            if self._pairing_hash(given, reverse=False) != self._pairing_hash(given, reverse=True):
                raise ValueError(
                    f"The rows of X and {name} cannot be matched: they come from different runs "
                    f"of a Dask shuffle, which orders them differently each time. {PERSIST}"
                )
            if not alike:
                return
        warn(
            f"X and {name} do not come from the same run of a Dask shuffle, so their rows may be "
            f"in different orders. {PERSIST}"
        )

    def _pairing_hash(self, given: DaskPartitions[UserData], reverse: bool) -> int:
        """Return a hash of which row of these parts (X) is paired with which row of ``given``.

        With ``reverse``, one side's disk shuffles read their inputs in reverse order. If that
        changes the hash, the pairing depends on the order of a shuffle.
        """
        X, values = copy(self), copy(given)
        shuffled = values if values.shuffles.stores else X
        shuffled.parts = in_fixed_order(shuffled.source, reverse)
        return sum(X.collect(_hash_pairs, X._recut(values))) % 2**64

    def _recut(self, given: DaskPartitions[Result]) -> DaskPartitions[Result]:
        """Return the rows of ``given``, cut into parts with the same lengths as these parts."""
        parts, lengths = given.parts, given.lengths
        if lengths == self.lengths:
            return self._with_parts(parts)
        edges, wanted = np.cumsum([0, *lengths]), np.cumsum([0, *self.lengths])

        def rows(start: int, stop: int) -> object:
            if not isinstance(parts[0], _Call | Delayed):
                return _rows_between(parts[0], start, stop)
            overlapping = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start))
            cuts = [
                _Call(_rows_between, [parts[i], max(start - edges[i], 0), stop - edges[i]])
                for i in overlapping
            ]
            return _Call(_concatenate, cuts or [_Call(_rows_between, [parts[0], 0, 0])])

        return self._with_parts([rows(*ends) for ends in zip(wanted[:-1], wanted[1:], strict=True)])

    def stack(self, example: np.ndarray) -> da.Array:
        """Concatenate the parts as a lazy Dask array with ``example``'s dtype and row shape."""
        blocks = [
            da.from_delayed(_task(part), (length, *example.shape[1:]), meta=example[:0])
            for part, length in zip(self.parts, self.lengths, strict=True)
        ]
        return da.concatenate(blocks, allow_unknown_chunksizes=True)
