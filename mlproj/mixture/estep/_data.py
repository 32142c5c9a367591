"""A mixture's rows with their weights and labels, wherever they live."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Concatenate, Self

import numpy as np

from mlproj._rows import ChosenRows, Partitions, Ranks, RowSizes, Strata, Sums, every_kth, join_rows
from mlproj.mixture.estep._known import Known, read_labels
from mlproj.mixture.estep._passes import Rows, RowTotals, SomeColumns
from mlproj.mixture.links._links import Links

# Sums of larger weights, and the information criteria, could overflow.
_MAX_WEIGHT = 1e250


@dataclass(frozen=True)
class Data:
    """A mixture's data, as partitions that are each a `Rows` with the given ``lengths``.

    ``owners`` has the label of each component, where labels have several. Samples do not depend on
    how the rows are partitioned.
    """

    parts: Partitions[Rows]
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
        """Wrap rows that are in memory as a single partition."""
        has_weights, has_labels = rows.weights is not None, rows.labels is not None
        return cls(Partitions([rows]), [len(rows)], has_weights, has_labels, owners=rows.owners)

    @classmethod
    def read(
        cls,
        matrices: Partitions[np.ndarray],
        weights: Partitions[np.ndarray] | None,
        lazy: bool,
        known: Known,
        k: int,
        names: np.ndarray | None,
        *,
        reset: bool,
    ) -> Self:
        """Add the labels and links in ``known`` to the rows of `weighted`, for ``k`` components.

        With ``reset``, as in ``fit``, the labels' names are taken from this data. Otherwise they
        must be among ``names``, those of the fit, which is None for numbers.
        """
        data, labels = cls.weighted(matrices, weights, lazy), known.labels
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
    def weighted(
        cls, matrices: Partitions[np.ndarray], weights: Partitions[np.ndarray] | None, lazy: bool
    ) -> Self:
        """Return unlabelled data from X's partitions and any weights. ``lazy`` means in Dask."""
        parts = matrices.map(Rows, None if weights is None else weights.map(_check_weight_limit))
        lengths = matrices.row_counts().parts
        return cls(parts, lengths, weights is not None, has_labels=False, is_lazy=lazy)

    def with_labels(self, labels: Partitions[np.ndarray]) -> Self:
        """Return the same rows with a label for each, which is -1 where it is unknown."""
        return replace(self, parts=self.parts.map(_with_labels, labels), has_labels=True)

    def with_owners(self, owners: tuple[int, ...]) -> Self:
        """Return the same rows, with ``owners[j]`` as the label that component j belongs to."""
        return replace(self, parts=self.parts.map(_with_owners, owners), owners=owners)

    def with_columns(self, columns: np.ndarray) -> Self:
        """Return the same rows with only the columns at these positions, without copying X."""
        return replace(self, parts=self.parts.map(_with_columns, columns))

    @property
    def n_rows(self) -> int:
        """The number of rows in all partitions, including those of zero weight."""
        return sum(self.lengths)

    @property
    def local(self) -> Rows:
        """The one partition of data in memory."""
        (rows,) = self.parts.parts
        return rows

    def sum(self, one_pass: Callable[Concatenate[Rows, ...], Sums], *arguments: object) -> Sums:
        """Return the entrywise sum of the tuples ``one_pass(rows, *arguments)`` over partitions."""
        return self.parts.sum(one_pass, *arguments)

    def row_totals(self, n_components: int) -> RowTotals:
        """Count all partitions' rows, weight, missing cells and rows labelled as each component."""
        return RowTotals(*self.sum(Rows.row_totals, n_components))

    def whole(self) -> Rows:
        """Fetch the rows of all partitions into memory, as one `Rows`."""
        return join_rows(self.parts.collect(Rows.take, slice(None)))

    def spaced(self, size: int) -> Rows:
        """Return at most ``size`` evenly spaced rows of positive weight."""
        strata = self._strata(by_weight=False, n_labels=0)
        return self._take(strata.locate([every_kth(strata.totals[0], size)]))

    def spaced_by_label(self, size: int, n_labels: int) -> Rows:
        """Return up to ``size`` evenly spaced rows of positive weight for each of the labels."""
        strata = self._strata(by_weight=False, n_labels=n_labels)
        by_label = [_evenly_spaced(total, size) for total in strata.totals[1:]]
        return self._take(strata.locate([Ranks(np.zeros(0)), *by_label]))

    def label_weights(self, n_labels: int) -> np.ndarray:
        """Return the total weight of the rows with each label from 0 to ``n_labels - 1``."""
        return self.sum(_label_weights, n_labels)[0]

    def draw(self, size: int, n_labels: int, per_label: int, rng: np.random.RandomState) -> Self:
        """Sample ``size`` rows in proportion to weight, into memory and without their weights.

        Labelled data adds up to ``per_label`` evenly spaced rows for each of its ``n_labels``
        labels.
        """
        strata = self._strata(by_weight=True, n_labels=n_labels * self.has_labels)
        total, *label_totals = strata.totals
        # One draw from each equal interval of the weight repeats rows less than independent draws
        # would. A component could collapse onto the copies of a row.
        drawn = Ranks((np.arange(size) + rng.uniform(size=size)) * (total / size))
        chosen = strata.locate([drawn, *(_evenly_spaced(n, per_label) for n in label_totals)])
        return self.of(replace(self._take(chosen), weights=None))

    def _strata(self, by_weight: bool, n_labels: int) -> Strata[Rows] | Strata[int]:
        """Return the sampling strata with their sizes: all rows, then each of ``n_labels`` labels.

        A size is a count of rows of positive weight. With ``by_weight`` the first is their weight.
        """
        if not self.has_weights and not n_labels:
            return Strata.of_all_rows(self.lengths)
        return Strata.count(self.parts, partial(_row_sizes, by_weight=by_weight, n_labels=n_labels))

    def _take(self, chosen: Partitions[ChosenRows]) -> Rows:
        """Fetch the chosen rows into memory, in the order of the data."""
        return join_rows(self.parts.collect(_take_in_order, chosen))


def _evenly_spaced(n_rows: int, most: int) -> Ranks:
    """Return ``min(most, n_rows)`` row numbers, spread evenly from zero to below ``n_rows``."""
    return Ranks(np.unique(np.linspace(0, n_rows, min(most, int(n_rows)), False) // 1))


def _label_weights(rows: Rows, n_labels: int) -> tuple[np.ndarray]:
    """Return one partition's total weight for each label, leaving out unlabelled rows."""
    assert rows.labels is not None
    return (np.bincount(rows.labels + 1, rows.weights, n_labels + 1)[1:],)


def _row_sizes(rows: Rows, by_weight: bool, n_labels: int) -> Iterator[RowSizes]:
    """Yield which rows are in each sampling stratum: all rows, then each of ``n_labels`` labels.

    Each is a mask of its rows of positive weight. The first is instead the number of rows if they
    have no weights, or else their weights if ``by_weight``.
    """
    if rows.weights is None:
        yield len(rows)
    else:
        yield rows.weights if by_weight else rows.weights > 0
    has_weight = True if rows.weights is None else rows.weights > 0
    for label in range(n_labels):
        yield (rows.labels == label) & has_weight


def _take_in_order(rows: Rows, chosen: ChosenRows) -> Rows:
    """Return one partition's chosen rows, in their order in the data."""
    return rows.take(np.sort(chosen.positions))


def _with_labels(rows: Rows, labels: np.ndarray) -> Rows:
    """Return the rows with these labels, one for each row and -1 where unknown."""
    return replace(rows, labels=labels)


def _with_owners(rows: Rows, owners: tuple[int, ...]) -> Rows:
    """Return the rows with ``owners``, the label that each component belongs to."""
    return replace(rows, owners=owners)


def _with_columns(rows: Rows, columns: np.ndarray) -> Rows:
    """Return the rows with a lazy view of only these columns of X."""
    return replace(rows, X=SomeColumns(rows.X[:], columns))


def _check_weight_limit(weights: np.ndarray) -> np.ndarray:
    """Return the weights, or raise a ValueError if one is so large that sums could overflow."""
    if weights.max(initial=0.0) > _MAX_WEIGHT:
        raise ValueError(f"sample_weight must not exceed {_MAX_WEIGHT:g}. Rescale the weights.")
    return weights
