"""A mixture's rows with their weights and labels, wherever they live."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mlproj._rows import (
    Partitions,
    is_lazy,
    join_rows,
    locate_ranks,
    read_rows,
    read_weights,
    split_ranks,
)
from mlproj.mixture.estep._known import Known, read_labels
from mlproj.mixture.estep._passes import Census, Rows, SomeColumns
from mlproj.mixture.links._links import Links

# Sums of larger weights, and the information criteria, could overflow.
_MAX_WEIGHT = 1e250


@dataclass(frozen=True)
class Data:
    """Partitions that are each a `Rows`. Samples do not depend on how the rows are partitioned."""

    parts: Partitions
    lengths: list[int]
    has_weights: bool
    has_labels: bool
    is_lazy: bool = False
    # The label of each component in turn, if the labels are not numbers.
    label_names: np.ndarray | None = None
    links: Links | None = None
    owners: tuple[int, ...] | None = None

    @classmethod
    def of(cls, rows: Rows) -> Self:
        has_weights, has_labels = rows.weights is not None, rows.labels is not None
        return cls(Partitions([rows]), [len(rows)], has_weights, has_labels, owners=rows.owners)

    @classmethod
    def read(
        cls, mixture: Any, X: Any, sample_weight: Any, known: Known, k: int, *, reset: bool
    ) -> Self:
        """Check the arguments of a method of a mixture with ``k`` components."""
        matrices = read_rows(mixture, X, reset=reset, allow_nan=True)
        weights = None if sample_weight is None else read_weights(matrices, sample_weight)
        data, labels = cls.weighted(matrices, weights, is_lazy(X)), known.labels
        names = None if reset else mixture.component_labels_
        if labels is not None:
            counts = matrices.row_counts()
            labels, names = read_labels(matrices.align(labels, "labels"), counts, k, names, reset)
            data = data.with_labels(labels)
        data = replace(data, label_names=names)
        if known.links is None:
            return data
        if data.is_lazy:
            raise ValueError(
                "must_link and cannot_link tie rows across partitions, so they cannot take Dask "
                "data. Pass X.compute(), or give known components as labels, which can."
            )
        rows = data.local
        if (links := Links.read(known.links, matrices, rows.labels, names, k)) is None:
            return data
        labels = None if rows.labels is None else links.spread(rows.labels)
        rows = replace(rows, labels=labels, chunklets=links.chunklets)
        return replace(data, parts=Partitions([rows]), links=links)

    @classmethod
    def weighted(cls, matrices: Partitions, weights: Partitions | None, lazy: bool) -> Self:
        parts = matrices.map(Rows, None if weights is None else weights.map(_check_size))
        lengths = matrices.row_counts().parts
        return cls(parts, lengths, weights is not None, has_labels=False, is_lazy=lazy)

    def with_labels(self, labels: Partitions) -> Self:
        return replace(self, parts=self.parts.map(_with_labels, labels), has_labels=True)

    def with_owners(self, owners: tuple[int, ...]) -> Self:
        """Let each label own several components. ``owners`` has each component's label."""
        return replace(self, parts=self.parts.map(_with_owners, owners), owners=owners)

    def with_columns(self, columns: np.ndarray) -> Self:
        return replace(self, parts=self.parts.map(_with_columns, columns))

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)

    @property
    def local(self) -> Rows:
        """The one partition of data in memory."""
        (rows,) = self.parts.parts
        return rows

    def sum(self, one_pass: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
        """Add up one of the passes of `Rows` over all partitions."""
        return self.parts.sum(one_pass, *arguments)

    def census(self, n_components: int) -> Census:
        return Census(*self.sum(Rows.census, n_components))

    def whole(self) -> Rows:
        """Return all the rows, which must be in memory or few."""
        return join_rows(self.parts.collect(Rows.take, slice(None)))

    def spaced(self, size: int) -> Rows:
        """Return at most ``size`` evenly spaced rows of positive weight."""

        def choose(totals: np.ndarray) -> list[np.ndarray]:
            return [np.arange(0, totals[0], np.ceil(totals[0] / size))]

        return self._select(choose, by_weight=False, n_labels=0)

    def spaced_by_label(self, size: int, n_labels: int) -> Rows:
        """Return at most ``size`` such rows with each label."""

        def choose(totals: np.ndarray) -> list[np.ndarray]:
            return [np.zeros(0), *(_evenly(n, size) for n in totals[1:])]

        return self._select(choose, by_weight=False, n_labels=n_labels)

    def label_weights(self, n_labels: int) -> np.ndarray:
        return self.sum(_label_weights, n_labels)[0]

    def draw(self, size: int, n_labels: int, per_label: int, rng: np.random.RandomState) -> Self:
        """Return ``size`` rows drawn by weight, and up to ``per_label`` more with each label."""

        def choose(totals: np.ndarray) -> list[np.ndarray]:
            known = [_evenly(n, per_label) for n in totals[1:]]
            # One draw from each stretch of the weight, as many copies of a row could collapse.
            return [(np.arange(size) + rng.uniform(size=size)) * (totals[0] / size), *known]

        return self.of(self._select(choose, by_weight=True, n_labels=n_labels * self.has_labels))

    def _select(
        self, choose: Callable[[np.ndarray], list[np.ndarray]], by_weight: bool, n_labels: int
    ) -> Rows:
        """Take the rows at the ranks that ``choose`` gives for the total lengths of `_strata`."""
        totals: list[list[float]] = [[length] for length in self.lengths]
        if self.has_weights or n_labels:
            totals = self.parts.collect(_totals, by_weight, n_labels)
        picks = split_ranks(totals, choose(np.cumsum(totals, axis=0)[-1]))
        return join_rows(self.parts.collect(_take, picks, by_weight, n_labels))


def _evenly(n_rows: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, n_rows, min(most, int(n_rows)), False) // 1)


def _label_weights(rows: Rows, n_labels: int) -> tuple[np.ndarray]:
    assert rows.labels is not None
    return (np.bincount(rows.labels + 1, rows.weights, n_labels + 1)[1:],)


def _strata(rows: Rows, by_weight: bool, n_labels: int) -> Iterator[Any]:
    """Yield each row's length: its weight or one, and then one for the rows with each label."""
    counted = None if rows.weights is None else rows.weights > 0
    yield rows.weights if by_weight else counted
    for label in range(n_labels):
        yield (rows.labels == label) & (True if counted is None else counted)


def _totals(rows: Rows, by_weight: bool, n_labels: int) -> list[float]:
    return [
        len(rows) if each is None else each.sum() for each in _strata(rows, by_weight, n_labels)
    ]


def _take(rows: Rows, picks: list[Any], by_weight: bool, n_labels: int) -> Rows:
    taken = rows.take(np.sort(locate_ranks(picks, _strata(rows, by_weight, n_labels))))
    return replace(taken, weights=None) if by_weight else taken


def _with_labels(rows: Rows, labels: np.ndarray) -> Rows:
    return replace(rows, labels=labels)


def _with_owners(rows: Rows, owners: tuple[int, ...]) -> Rows:
    return replace(rows, owners=owners)


def _with_columns(rows: Rows, columns: np.ndarray) -> Rows:
    return replace(rows, X=SomeColumns(rows.X[:], columns))


def _check_size(weights: np.ndarray) -> np.ndarray:
    if weights.max(initial=0.0) > _MAX_WEIGHT:
        raise ValueError(f"sample_weight must not exceed {_MAX_WEIGHT:g}. Rescale the weights.")
    return weights
