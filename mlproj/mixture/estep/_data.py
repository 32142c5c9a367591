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
from mlproj.mixture.estep._known import read_labels
from mlproj.mixture.estep._passes import Census, Rows, SomeColumns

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

    @classmethod
    def of(cls, rows: Rows) -> Self:
        has_weights, has_labels = rows.weights is not None, rows.labels is not None
        return cls(Partitions([rows]), [len(rows)], has_weights, has_labels)

    @classmethod
    def read(
        cls, mixture: Any, X: Any, sample_weight: Any, labels: Any, k: int, *, reset: bool
    ) -> Self:
        """Check the arguments of a method of a mixture with ``k`` components."""
        matrices = read_rows(mixture, X, reset=reset, allow_nan=True)
        counts = matrices.row_counts()
        if sample_weight is not None:
            sample_weight = read_weights(matrices, sample_weight).map(_check_size)
        names = None if reset else mixture.component_labels_
        if labels is not None:
            labels, names = read_labels(matrices.align(labels, "labels"), counts, k, names, reset)
        parts, has_weights = matrices.map(Rows, sample_weight, labels), sample_weight is not None
        return cls(parts, counts.parts, has_weights, labels is not None, is_lazy(X), names)

    def with_columns(self, columns: np.ndarray) -> Self:
        return replace(self, parts=self.parts.map(_with_columns, columns))

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)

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

    def draw(self, size: int, n_labels: int, per_label: int, rng: np.random.RandomState) -> Self:
        """Return ``size`` rows drawn by weight, and up to ``per_label`` more with each label."""

        def choose(totals: np.ndarray) -> list[np.ndarray]:
            known = [
                np.unique(np.linspace(0, n, min(per_label, int(n)), False) // 1) for n in totals[1:]
            ]
            # One draw from each stretch of the weight, as many copies of a row could collapse.
            return [(np.arange(size) + rng.uniform(size=size)) * (totals[0] / size), *known]

        return self.of(self._select(choose, by_weight=True, n_labels=n_labels * self.has_labels))

    def _select(
        self, choose: Callable[[np.ndarray], list[np.ndarray]], by_weight: bool, n_labels: int
    ) -> Rows:
        """Take the rows at the ranks that ``choose`` gives for the total lengths of `_strata`."""
        totals = [[length] for length in self.lengths]
        if self.has_weights or n_labels:
            totals = self.parts.collect(_totals, by_weight, n_labels)
        picks = split_ranks(totals, choose(np.cumsum(totals, axis=0)[-1]))
        return join_rows(self.parts.collect(_take, picks, by_weight, n_labels))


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


def _with_columns(rows: Rows, columns: np.ndarray) -> Rows:
    return replace(rows, X=SomeColumns(rows.X[:], columns))


def _check_size(weights: np.ndarray) -> np.ndarray:
    if weights.max(initial=0.0) > _MAX_WEIGHT:
        raise ValueError(f"sample_weight must not exceed {_MAX_WEIGHT:g}. Rescale the weights.")
    return weights
