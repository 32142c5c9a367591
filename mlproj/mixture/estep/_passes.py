"""The passes that a fit makes over one partition of its rows, a block of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy.special import expit

from mlproj._kernels import (
    DiscreteParts,
    Kernel,
    Moments,
    centred_block,
    exponentiate,
    fused_sums,
    is_compiled,
    log_densities,
    log_joint,
    obey_labels,
    rows_per_block,
)
from mlproj._kernels import _compiled as compiled
from mlproj._rows import map_blocks, sum_blocks

Prepared = TypeVar("Prepared")


class Cut(NamedTuple):
    """The trimming threshold. Rows with a log density above ``level`` are kept.

    Of those exactly at it, the fraction ``share`` is kept. With a positive ``softness``, the
    fraction kept is instead the logistic function of ``(log density - level) / softness``.
    """

    level: float
    share: float = 1.0
    softness: float = 0.0

    def kept(self, log_densities: np.ndarray) -> np.ndarray:
        """Return the fraction of each row that is kept, from 0 to 1."""
        if self.softness:
            return expit((log_densities - self.level) / self.softness)
        return (log_densities > self.level) + self.share * (log_densities == self.level)


class RowTotals(NamedTuple):
    """Counts and totals over the rows of positive weight."""

    n_rows: int
    weight: float
    n_fractional_weights: int
    # The number of missing cells in each column.
    n_missing_cells: np.ndarray
    # The number of rows with each label, in an array of length n_components.
    n_labelled: np.ndarray


class ExpectationSums(NamedTuple):
    """The E-step's weighted sums over the rows that are not trimmed.

    The rest are the kernel's `Moments`. They are empty if those were not asked for.
    """

    log_likelihood: float
    weight: float
    counts: np.ndarray = np.zeros(0)
    sums: np.ndarray = np.zeros(0)
    products: np.ndarray = np.zeros(0)
    scaled_counts: np.ndarray = np.zeros(0)
    discrete: np.ndarray = np.zeros(0)

    @property
    def moments(self) -> Moments:
        """The sums other than the log-likelihood and the weight, as `Moments`."""
        return Moments(*self[2:])


class DualSums(NamedTuple):
    """The rows' part of the dual of the size-constrained E-step, with its derivatives in prices."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class ColumnSums(NamedTuple):
    """Each column's weight, weighted sum and weighted sum of squares, over its observed cells."""

    weights: np.ndarray
    sums: np.ndarray
    squares: np.ndarray


@dataclass(frozen=True)
class SomeColumns:
    """A view of some columns of a matrix, which copies only the rows that are asked for."""

    matrix: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.matrix), len(self.columns)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return self.matrix[rows][:, self.columns]


@dataclass(frozen=True)
class Rows:
    """One partition of the data, with each row's weight, label and chunklet if there are any.

    A chunklet is a set of rows that must-links join. A label or chunklet of -1 means none. A label
    is a component's number, unless ``owners`` gives the label that each component belongs to.

    The methods that return tuples of sums, or of lists, add up with `Data.sum`.
    They take only small picklable arguments. ``unit_weight`` divides the weights, to keep sums in
    range.
    """

    X: np.ndarray | SomeColumns
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None
    chunklets: np.ndarray | None = None
    owners: tuple[int, ...] | None = None

    def __len__(self) -> int:
        return len(self.X)

    def take(self, rows: Any) -> Self:
        """Return the rows that a slice, a mask or an array of positions selects."""
        each = self.weights, self.labels, self.chunklets
        weights, labels, chunklets = (None if x is None else x[rows] for x in each)
        return replace(self, X=self.X[rows], weights=weights, labels=labels, chunklets=chunklets)

    def row_totals(self, n_components: int) -> RowTotals:
        """Count the rows, their weight, their missing cells and the rows with each label."""

        def visit(rows: slice) -> RowTotals:
            weights, missing = self._weights(rows), np.isnan(self.X[rows])
            known = np.zeros(0, int) if self.labels is None else self.labels[rows][weights > 0]
            return RowTotals(
                int(np.count_nonzero(weights)),
                weights.sum(),
                0 if self.weights is None else int(np.count_nonzero(weights % 1)),
                missing.sum(axis=0) if missing.any() else np.zeros(missing.shape[1], int),
                np.bincount(known[known >= 0], minlength=n_components),
            )

        return sum_blocks(visit, len(self), _block_rows(self.X.shape[1]))

    def column_sums(self, origin: np.ndarray, unit_weight: float) -> ColumnSums:
        """Return each column's total weight, and weighted sum and sum of squares about ``origin``.

        Missing cells are skipped, and the row weights are divided by ``unit_weight``.
        """

        def visit(rows: slice) -> ColumnSums:
            if compiled.takes(self.X):
                own = None if self.weights is None else self._weights(rows, unit_weight)
                return ColumnSums(*compiled.scan(self.X[rows], origin, own)[:3])
            centred, weights = centred_block(self.X[rows], origin), self._weights(rows, unit_weight)
            sums, totals = centred @ weights, np.full(len(origin), weights.sum())
            if np.isnan(sums).any():
                observed = ~np.isnan(centred)
                centred[~observed] = 0
                sums, totals = centred @ weights, observed @ weights
            return ColumnSums(totals, sums, np.square(centred, out=centred) @ weights)

        return sum_blocks(visit, len(self), _block_rows(2 * len(origin)))

    def indicator_sums(self, parts: DiscreteParts, unit_weight: float) -> tuple[np.ndarray]:
        """Return the (2, 1, m) sums and exposures of the indicators of ``parts``, over all rows.

        The row weights are divided by ``unit_weight``.
        """

        def visit(rows: slice) -> tuple[np.ndarray]:
            return (parts.sums(self.X[rows], self._weights(rows, unit_weight)[None]),)

        return sum_blocks(visit, len(self), _block_rows(2 * self.X.shape[1]))

    def squared_combinations(
        self, combinations: np.ndarray, centre: np.ndarray, unit_weight: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted sum of ``(c @ (x - centre))²`` over rows x, for each combination c.

        Also return the total weight in each sum, which skips the rows that miss a cell that c uses.
        The row weights are divided by ``unit_weight``.
        """

        def visit(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            centred, weights = centred_block(self.X[rows], centre), self._weights(rows, unit_weight)
            complete = (
                (combinations != 0) @ np.isnan(centred) == 0 if np.isnan(centred).any() else 1
            )
            shares = np.broadcast_to(complete * weights, (len(combinations), len(weights)))
            squares = np.square(combinations @ np.nan_to_num(centred, copy=False))
            return (squares * shares).sum(axis=1), shares.sum(axis=1)

        return sum_blocks(visit, len(self), _block_rows(2 * len(centre)))

    def expectation(
        self,
        kernel: Kernel,
        unit_weight: float,
        cut: Cut | None,
        prices: np.ndarray | None,
        moments: bool,
    ) -> ExpectationSums:
        """Run the E-step: return the total log-likelihood and weight, and ``moments`` if asked for.

        Row weights are divided by ``unit_weight``. Rows below the log-density threshold ``cut`` are
        left out. ``prices``, the multipliers of the limits on the clusters' sizes, are divided by
        each row's weight and added to its log joint densities. Either may be None.
        """
        if is_compiled(kernel) and prices is None:
            threshold = None if cut is None else (cut.level, cut.share)

            def fused(rows: slice) -> ExpectationSums:
                weights = None if self.weights is None else self._weights(rows, unit_weight)
                total, weight, found = fused_sums(
                    kernel, *self._kernel_arguments(rows), weights, threshold, moments
                )
                return ExpectationSums(total, weight, *(found or ()))

            return sum_blocks(fused, len(self), rows_per_block(kernel, moments=True))

        def visit(rows: slice) -> ExpectationSums:
            block, responsibilities = self._priced_log_joint(kernel, rows, prices, unit_weight)
            totals, densities = exponentiate(responsibilities)
            weights: np.ndarray | float = 1.0
            if self.weights is None and cut is None:
                total, weight = densities.sum(), len(totals)
            else:
                kept = self._weights(rows, unit_weight)
                weights = kept = kept if cut is None else kept * cut.kept(densities)
                total, weight = densities @ kept, kept.sum()
            if not moments:
                return ExpectationSums(total, weight)
            responsibilities *= np.divide(weights, totals, out=totals)
            return ExpectationSums(total, weight, *kernel.moments(block, responsibilities))

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def log_likelihoods(self, kernel: Kernel, cut: Cut | None) -> tuple[float, float]:
        """Return the total log-likelihood, and that with each row in its likeliest component only.

        Rows below the log-density threshold ``cut``, if any, are left out. ICL uses the second.
        """

        def visit(rows: slice) -> tuple[float, float]:
            densities = self._block_log_densities(kernel, rows)
            best = log_joint(kernel, *self._kernel_arguments(rows)).max(axis=0)
            kept = self._weights(rows) * (1.0 if cut is None else cut.kept(densities))
            return float(densities @ kept), float(best @ kept)

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def histogram(self, kernel: Kernel, edges: np.ndarray) -> tuple[np.ndarray]:
        """Return the weight of the rows whose log density is in each bin ``(edge, next edge]``.

        There is one more bin below the first edge, and one above the last.
        """

        def visit(rows: slice) -> tuple[np.ndarray]:
            bins = np.searchsorted(edges, self._block_log_densities(kernel, rows))
            return (np.bincount(bins, self._weights(rows), len(edges) + 1),)

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def densities_between(
        self, kernel: Kernel, low: float, high: float
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the distinct log densities in ``(low, high]``, and the rows' weight at each.

        Both are lists with an array for each block, so adding partitions' results joins them.
        """

        def visit(rows: slice) -> tuple[list[np.ndarray], list[np.ndarray]]:
            values, weights = self._block_log_densities(kernel, rows), self._weights(rows)
            inside = (low < values) & (values <= high) & (weights > 0)
            distinct, copies = np.unique(values[inside], return_inverse=True)
            return [distinct], [np.bincount(copies, weights[inside])]

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def least_likely(self, kernel: Kernel, level: float, count: int) -> tuple[Self, np.ndarray]:
        """Return up to ``count`` rows of least log density below ``level``, and those densities."""

        def visit(rows: slice) -> tuple[list[np.ndarray], list[np.ndarray]]:
            values = self._block_log_densities(kernel, rows)
            under = np.flatnonzero((values < level) & (self._weights(rows) > 0))
            under = under[np.argsort(values[under], kind="stable")[:count]]
            return [under + rows.start], [values[under]]

        places, values = map(np.concatenate, sum_blocks(visit, len(self), rows_per_block(kernel)))
        lowest = np.argsort(values, kind="stable")[:count]
        return self.take(places[lowest]), values[lowest]

    def size_sums(
        self,
        kernel: Kernel,
        unit_weight: float,
        cut: Cut | None,
        prices: np.ndarray,
        temperature: float,
    ) -> DualSums:
        """Return the rows' part of the size-limited E-step's dual, with its gradient and Hessian.

        It is ``sum_i w_i logsumexp_j(log_joint[j, i] / temperature + prices[j] / w_i)``, where w is
        the row weights over ``unit_weight`` and ``prices`` are the limits' multipliers. Its
        gradient in those is the clusters' expected sizes. With a trimming threshold ``cut``, each
        logsumexp v becomes a softplus of ``v - cut.level``, and the derivatives gain an entry for
        ``-cut.level``.
        """

        def visit(rows: slice) -> DualSums:
            shares = self._priced_log_joint(kernel, rows, temperature * prices, unit_weight)[1]
            shares /= temperature
            totals, values = exponentiate(shares)
            shares /= totals
            weights = self._weights(rows, unit_weight)
            kept = (weights > 0) * (1.0 if cut is None else cut.kept(values))
            scaled = shares * (kept / np.where(weights > 0, weights, 1))
            hessian = np.diag(scaled.sum(axis=1)) - scaled @ shares.T
            if cut is None:
                return DualSums(float(values @ weights), shares @ kept, hessian)
            shares = np.vstack([shares, np.ones(len(kept))])
            total = (shares * (kept * (1 - kept) / cut.softness)) @ shares.T
            total[:-1, :-1] += hessian
            above = cut.softness * np.logaddexp(0, (values - cut.level) / cut.softness)
            return DualSums(above @ weights, shares @ kept, total)

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def collect(self, kernel: Kernel, finish: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply ``finish`` to the (k, n) log joint densities of each block of n rows.

        Its results, whose first axis must run over those rows, are concatenated and returned.
        """

        def visit(rows: slice) -> np.ndarray:
            return finish(log_joint(kernel, *self._kernel_arguments(rows)))

        return map_blocks(visit, len(self), rows_per_block(kernel))

    def _priced_log_joint(
        self,
        kernel: Kernel[Prepared],
        rows: slice,
        prices: np.ndarray | None,
        unit_weight: float,
    ) -> tuple[Prepared, np.ndarray]:
        """Return ``kernel.prepare(X[rows])``, and the (k, n) log joint densities of those rows.

        Any ``prices``, the multipliers of the limits on the clusters' sizes, are added to them,
        divided by each row's ``weight / unit_weight``. Components that a label rules out get -inf.
        """
        block = kernel.prepare(self.X[rows])
        joint = obey_labels(kernel.log_joint(block), self._labels(rows), self.owners)
        if prices is not None:
            weights = self._weights(rows, unit_weight)
            joint += prices[:, None] / np.where(weights > 0, weights, np.inf)
        return block, joint

    def log_densities(self, kernel: Kernel) -> np.ndarray:
        """Return the mixture's log density at each row, over the components its label allows."""
        return map_blocks(
            partial(self._block_log_densities, kernel), len(self), rows_per_block(kernel)
        )

    def likeliest(self, kernel: Kernel) -> np.ndarray:
        """Return each row's most probable component, among those that its label allows."""
        return self.collect(kernel, lambda joint: joint.argmax(axis=0).astype(np.int32))

    def _kernel_arguments(
        self, rows: slice
    ) -> tuple[np.ndarray, np.ndarray | None, tuple[int, ...] | None]:
        """Return X and the labels for a slice of rows, and the label of each component.

        The last two are None without labels, and the last also if labels are component numbers.
        """
        return self.X[rows], self._labels(rows), self.owners

    def _labels(self, rows: slice) -> np.ndarray | None:
        """Return the labels of a slice of rows, or None if the data has none."""
        return None if self.labels is None else self.labels[rows]

    def _block_log_densities(self, kernel: Kernel, rows: slice) -> np.ndarray:
        """Return the mixture's log density at each of these rows, over its allowed components."""
        return log_densities(kernel, *self._kernel_arguments(rows))

    def _weights(self, rows: slice, unit_weight: float = 1.0) -> np.ndarray:
        """Return these rows' weights divided by ``unit_weight``, or ones if the data has none."""
        if self.weights is None:
            return np.ones(rows.stop - rows.start)
        return self.weights[rows] / unit_weight


def _block_rows(values_per_row: int) -> int:
    """Return how many rows of this many floats fit the cache, but from 512 to 65,536."""
    return min(max(2**19 // max(values_per_row, 1), 512), 65536)
