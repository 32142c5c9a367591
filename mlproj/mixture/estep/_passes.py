"""The passes that a fit makes over one partition of its rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from mlproj._kernels import (
    Kernel,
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


class Cut(NamedTuple):
    """Keep the rows whose log density is above a level, and this share of those exactly at it.

    With a ``softness``, the share kept rises smoothly over about that width instead.
    """

    level: float
    share: float = 1.0
    softness: float = 0.0

    def kept(self, log_densities: np.ndarray) -> np.ndarray:
        if self.softness:
            return expit((log_densities - self.level) / self.softness)
        return (log_densities > self.level) + self.share * (log_densities == self.level)


class Census(NamedTuple):
    """Totals over the rows of positive weight."""

    n_rows: int
    weight: float
    n_fractional_weights: int
    n_missing_cells: int
    # The rows with each label, in an entry for each component.
    n_labelled: np.ndarray


@dataclass(frozen=True)
class SomeColumns:
    """Some columns of a matrix, which are copied only a few rows at a time."""

    matrix: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.matrix), len(self.columns)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.matrix[rows][:, self.columns]


@dataclass(frozen=True)
class Rows:
    """Data, with each row's weight, label (or -1) and chunklet (or -1) if there are any.

    A label is a component's number, unless ``owners`` gives the label that each belongs to.
    This is one partition. The methods down to `size_sums` return tuples of sums, or of lists, that
    add up over partitions, and they take only small picklable arguments.
    """

    X: np.ndarray | SomeColumns
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None
    chunklets: np.ndarray | None = None
    owners: tuple[int, ...] | None = None

    def __len__(self) -> int:
        return len(self.X)

    def take(self, rows: Any) -> Self:
        each = self.weights, self.labels, self.chunklets
        weights, labels, chunklets = (None if x is None else x[rows] for x in each)
        return replace(self, X=self.X[rows], weights=weights, labels=labels, chunklets=chunklets)

    def census(self, n_components: int) -> Census:
        def visit(rows: slice) -> tuple[Any, ...]:
            weights = self._weights(rows)
            known = np.zeros(0, int) if self.labels is None else self.labels[rows][weights > 0]
            return (
                np.count_nonzero(weights),
                weights.sum(),
                0 if self.weights is None else np.count_nonzero(weights % 1),
                np.count_nonzero(np.isnan(self.X[rows])),
                np.bincount(known[known >= 0], minlength=n_components),
            )

        return Census(*self._sum(visit, self.X.shape[1]))

    def column_sums(self, origin: np.ndarray, unit_weight: float) -> tuple[np.ndarray, ...]:
        """Return each column's weight, sum and sum of squares about ``origin``, skipping gaps."""

        def visit(rows: slice) -> tuple[np.ndarray, ...]:
            if compiled.takes(self.X):
                own = None if self.weights is None else self._weights(rows, unit_weight)
                return tuple(compiled.scan(self.X[rows], origin, own)[:3])
            centred, weights = centred_block(self.X[rows], origin), self._weights(rows, unit_weight)
            sums, totals = centred @ weights, np.full(len(origin), weights.sum())
            if np.isnan(sums).any():
                observed = ~np.isnan(centred)
                centred[~observed] = 0
                sums, totals = centred @ weights, observed @ weights
            return totals, sums, np.square(centred, out=centred) @ weights

        return self._sum(visit, 2 * len(origin))

    def squared_combinations(
        self, combinations: np.ndarray, centre: np.ndarray, unit_weight: float
    ) -> tuple[np.ndarray, ...]:
        """Return the weighted sums of their squares about a centre, and the weights of those."""

        def visit(rows: slice) -> tuple[np.ndarray, ...]:
            centred, weights = centred_block(self.X[rows], centre), self._weights(rows, unit_weight)
            complete = (
                (combinations != 0) @ np.isnan(centred) == 0 if np.isnan(centred).any() else 1
            )
            shares = np.broadcast_to(complete * weights, (len(combinations), len(weights)))
            squares = np.square(combinations @ np.nan_to_num(centred, copy=False))
            return (squares * shares).sum(axis=1), shares.sum(axis=1)

        return self._sum(visit, 2 * len(centre))

    def expectation(
        self,
        kernel: Kernel,
        unit_weight: float,
        cut: Cut | None,
        prices: np.ndarray | None,
        moments: bool,
    ) -> tuple[Any, ...]:
        """Return the kept rows' log-likelihood and weight, and if asked the kernel's moments.

        Weights are in multiples of ``unit_weight``. ``prices`` are as in `size_sums`.
        """

        def fused(rows: slice) -> tuple[Any, ...]:
            weights = None if self.weights is None else self._weights(rows, unit_weight)
            return fused_sums(kernel, *self._block(rows), weights, cut, moments)

        if is_compiled(kernel) and prices is None:
            return sum_blocks(fused, len(self), rows_per_block(kernel, moments=True))

        def visit(rows: slice) -> tuple[Any, ...]:
            block, responsibilities = self._log_joint(kernel, rows, prices, unit_weight)
            totals, densities = exponentiate(responsibilities)
            weights: np.ndarray | float = 1.0
            if self.weights is None and cut is None:
                sums = densities.sum(), len(totals)
            else:
                kept = self._weights(rows, unit_weight)
                weights = kept = kept if cut is None else kept * cut.kept(densities)
                sums = densities @ kept, kept.sum()
            if not moments:
                return sums
            responsibilities *= np.divide(weights, totals, out=totals)
            return *sums, *kernel.moments(block, responsibilities)

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def log_likelihoods(self, kernel: Kernel, cut: Cut | None) -> tuple[float, float]:
        """Return the kept rows' log-likelihood, and the same with each in its likeliest cluster."""

        def visit(rows: slice) -> tuple[Any, ...]:
            densities = self._densities(kernel, rows)
            kept = self._weights(rows) * (1.0 if cut is None else cut.kept(densities))
            return densities @ kept, log_joint(kernel, *self._block(rows)).max(axis=0) @ kept

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def histogram(self, kernel: Kernel, edges: np.ndarray) -> tuple[np.ndarray]:
        """Return the weight of the rows whose log density is in each bin, open on the left."""

        def visit(rows: slice) -> tuple[np.ndarray]:
            bins = np.searchsorted(edges, self._densities(kernel, rows))
            return (np.bincount(bins, self._weights(rows), len(edges) + 1),)

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def densities_between(self, kernel: Kernel, low: float, high: float) -> tuple[list, list]:
        """Return the distinct log densities in one such bin and their weights, an array a block."""

        def visit(rows: slice) -> tuple[list, list]:
            values, weights = self._densities(kernel, rows), self._weights(rows)
            inside = (low < values) & (values <= high) & (weights > 0)
            distinct, copies = np.unique(values[inside], return_inverse=True)
            return [distinct], [np.bincount(copies, weights[inside])]

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def worst(self, kernel: Kernel, level: float, count: int) -> tuple[Self, np.ndarray]:
        """Return at most this many of the least likely rows under a level, with their densities."""

        def visit(rows: slice) -> tuple[list, list]:
            values = self._densities(kernel, rows)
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
    ) -> tuple[Any, ...]:
        """Return the log-likelihood when each row earns a price for joining each cluster.

        Also returns its gradient in the prices, which is the expected sizes, and its Hessian.
        With a soft cut, rows count for what they have above its level, and minus that level is
        one more variable. The log densities are first divided by the temperature.
        """

        def visit(rows: slice) -> tuple[Any, ...]:
            shares = self._log_joint(kernel, rows, temperature * prices, unit_weight)[1]
            shares /= temperature
            totals, values = exponentiate(shares)
            shares /= totals
            weights = self._weights(rows, unit_weight)
            kept = (weights > 0) * (1.0 if cut is None else cut.kept(values))
            scaled = shares * (kept / np.where(weights > 0, weights, 1))
            hessian = np.diag(scaled.sum(axis=1)) - scaled @ shares.T
            if cut is None:
                return values @ weights, shares @ kept, hessian
            shares = np.vstack([shares, np.ones(len(kept))])
            total = (shares * (kept * (1 - kept) / cut.softness)) @ shares.T
            total[:-1, :-1] += hessian
            above = cut.softness * np.logaddexp(0, (values - cut.level) / cut.softness)
            return above @ weights, shares @ kept, total

        return sum_blocks(visit, len(self), rows_per_block(kernel))

    def collect(self, kernel: Kernel, finish: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Stack ``finish`` of each block's log joint densities, which are components by rows."""

        def visit(rows: slice) -> np.ndarray:
            return finish(log_joint(kernel, *self._block(rows)))

        return map_blocks(visit, len(self), rows_per_block(kernel))

    def _log_joint(
        self,
        kernel: Kernel,
        rows: slice,
        prices: np.ndarray | None = None,
        unit_weight: float = 1.0,
    ) -> tuple[Any, np.ndarray]:
        block = kernel.prepare(self.X[rows])
        joint = obey_labels(kernel.log_joint(block), self._labels(rows), self.owners)
        if prices is not None:
            weights = self._weights(rows, unit_weight)
            joint += prices[:, None] / np.where(weights > 0, weights, np.inf)
        return block, joint

    def log_densities(self, kernel: Kernel) -> np.ndarray:
        return map_blocks(partial(self._densities, kernel), len(self), rows_per_block(kernel))

    def likeliest(self, kernel: Kernel) -> np.ndarray:
        return self.collect(kernel, lambda joint: joint.argmax(axis=0).astype(np.int32))

    def _block(self, rows: slice) -> tuple[np.ndarray, Any, Any]:
        return self.X[rows], self._labels(rows), self.owners

    def _labels(self, rows: slice) -> np.ndarray | None:
        return None if self.labels is None else self.labels[rows]

    def _densities(self, kernel: Kernel, rows: slice) -> np.ndarray:
        return log_densities(kernel, *self._block(rows))

    def _weights(self, rows: slice, unit_weight: float = 1.0) -> np.ndarray:
        if self.weights is None:
            return np.ones(rows.stop - rows.start)
        return self.weights[rows] / unit_weight

    def _sum(self, visit: Callable[[slice], tuple[Any, ...]], values_per_row: int) -> Any:
        return sum_blocks(visit, len(self), min(max(2**19 // values_per_row, 512), 65536))
