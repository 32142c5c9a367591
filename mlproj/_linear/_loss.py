"""Weighted mean log losses and their derivatives, each in one blocked pass over the rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._limits import Limits, LossLimits, TrainingData
from mlproj._linear._coordinates import Coordinates
from mlproj._linear._families import divergence, linear_scores, link_for
from mlproj._rows import (
    Floats,
    Partitions,
    block_rows,
    for_blocks,
    in_fastest_order,
    squared,
    sum_blocks,
    take_block,
    weighted_sums,
    with_ones,
)
from mlproj.optimize import Operator


class Subsets(NamedTuple):
    """One part of a LossLimits: the rows that each of its ``size`` means is over."""

    size: int
    membership: NDArray[Any]
    reference: Floats | None


class Rows(NamedTuple):
    """One part of the labelled rows.

    The first mean, the objective's, weighs them by ``weight``. Those of ``subsets`` follow, and
    weigh their members by ``sample_weight``. Each row's scores are multiplied by its ``shrink``,
    if there is one.
    """

    X: Any
    labels: NDArray[Any]
    weight: Floats
    sample_weight: Floats
    subsets: tuple[Subsets, ...] = ()
    shrink: Floats | None = None

    @property
    def n_means(self) -> int:
        return 1 + sum(subsets.size for subsets in self.subsets)

    def shrunk(self, values: Floats, span: slice) -> Floats:
        return values if self.shrink is None else values * self.shrink[span]

    def member_weights(self, subsets: Subsets, span: slice) -> Floats:
        members = subsets.membership[span] == np.arange(subsets.size)[:, np.newaxis]
        return members * self.sample_weight[span]

    def blended_weights(self, shares: Floats, span: slice) -> Floats:
        """Return the rows' weights in the sum of ``shares`` times the sums behind the means."""
        weights, first = shares[0] * self.weight[span], 1
        for subsets in self.subsets:
            own = np.append(shares[first : first + subsets.size], 0.0)  # Non-members are -1.
            weights += own[subsets.membership[span]] * self.sample_weight[span]
            first += subsets.size
        return weights

    def curvature(self, scores: Floats, shares: Floats, span: slice) -> Floats:
        """Return the link's curvature in that sum, given the scores before they are shrunk."""
        weights = self.shrunk(self.shrunk(self.blended_weights(shares, span), span), span)
        return link_for(len(scores)).curvature(self.shrunk(scores, span), weights)


def labelled_rows(data: TrainingData, weight: Partitions, limits: Iterable[Limits]) -> Partitions:
    """Return Rows with a mean for each row of the loss limits, in order."""
    subsets = [
        limit.membership.map(_subsets, len(limit.labels), limit.reference)
        for limit in limits
        if isinstance(limit, LossLimits)
    ]
    return data.X.map(_rows, data.labels, weight, data.sample_weight, *subsets)


def _subsets(membership: NDArray[Any], size: int, reference: Floats | None) -> Subsets:
    return Subsets(size, membership, reference)


def _rows(X: Any, labels: Any, weight: Floats, sample_weight: Floats, *subsets: Subsets) -> Rows:
    return Rows(in_fastest_order(X), labels, weight, sample_weight, subsets)


class MeanLosses:
    """The means that ``rows`` defines, as functions of a position in ``coordinates``."""

    def __init__(self, rows: Partitions, coordinates: Coordinates) -> None:
        self.rows, self.coordinates = rows, coordinates
        self.class_weights, totals, self.n_rows, n_sparse = rows.sum(
            _sum_weights, max(2, len(coordinates.free))
        )
        self.is_sparse = bool(n_sparse)
        # A sample can miss a small group, whose mean then counts as zero.
        self.is_empty = totals == 0
        self.totals = np.where(self.is_empty, 1.0, totals)
        self._last: tuple[bytes, Floats, Floats] | None = None
        self._last_hessian: tuple[bytes, Floats] | None = None

    @property
    def rivals(self) -> NDArray[np.bool_]:
        """Mark the classes that have weight. Every row is sure not to be of any other."""
        return self.class_weights > 0

    def evaluate(self, position: Floats) -> tuple[Floats, Floats]:
        """Return each mean and its gradient. The objective and the constraints share this pass."""
        key, far = position.tobytes(), self.coordinates.far
        if self._last is None or self._last[0] != key:
            parameters = self.coordinates.parameters(position, far)
            values, sums = self.rows.sum(_sum_losses, parameters, far)
            gradients = self.coordinates.pull_back(sums.reshape(len(values), -1), far)
            self._last = key, values / self.totals, gradients / self.totals[:, np.newaxis]
        return self._last[1:]

    def hessian(
        self, position: Floats, multipliers: Floats, columns: NDArray[np.intp] | None = None
    ) -> Floats:
        """Return the Hessian of ``multipliers @ means``, for multipliers of zero or more.

        It is that in the entries of ``columns`` alone, if given. The intercept's must be the last.
        The result must not be written to.
        """
        key = b"".join(a.tobytes() for a in (position, multipliers, columns) if a is not None)
        if self._last_hessian is None or self._last_hessian[0] != key:
            coordinates, shares = self.coordinates, self._shares(multipliers)
            # A dense block is copied to be weighted, so it is centred at no further cost.
            shift = coordinates.far if self.is_sparse else coordinates.center
            parameters = coordinates.parameters(position, shift)
            (sums,) = self.rows.sum(_sum_hessians, parameters, shift, shares, columns)
            if columns is not None:
                coordinates = coordinates.restricted(columns)
                shift = None if shift is None else shift[columns[:-1]]
            half = coordinates.pull_back(sums, shift)
            self._last_hessian = key, coordinates.pull_back(half.T, shift)
        return self._last_hessian[1]

    def hessian_products(self, position: Floats, multipliers: Floats) -> Operator:
        """Return the same Hessian as its products and its diagonal."""
        coordinates, far = self.coordinates, self.coordinates.far
        parameters = coordinates.parameters(position, far)
        curvature = self.rows.map(_curvatures, parameters, far, self._shares(multipliers))

        def product(move: Floats) -> Floats:
            moved = coordinates.parameters(move, far)
            (sums,) = self.rows.sum(_sum_products, curvature, moved, far)
            return coordinates.pull_back(sums.ravel(), far)

        sums, squares = self.rows.sum(_sum_diagonals, curvature, far, len(parameters))
        center = coordinates.center - (0.0 if far is None else far)
        squares[:, :-1] += center * (center * sums[:, -1:] - 2 * sums[:, :-1])
        return Operator(product, np.maximum(squares.ravel(), 0.0) / coordinates.scales**2)

    def _shares(self, multipliers: Floats) -> Floats:
        return np.maximum(multipliers, 0.0) / self.totals


def _sum_weights(rows: Rows, n_classes: int) -> tuple[Any, ...]:
    by_class = np.bincount(rows.labels, rows.weight, n_classes)
    totals = [
        np.bincount(subsets.membership + 1, rows.sample_weight, subsets.size + 1)[1:]
        for subsets in rows.subsets
    ]
    every = np.concatenate([[by_class.sum()], *totals])
    return by_class, every, len(rows.labels), int(sparse.issparse(rows.X))


def _sum_losses(rows: Rows, parameters: Floats, shift: Floats | None) -> tuple[Any, ...]:
    link = link_for(len(parameters))

    def kernel(span: slice) -> tuple[Floats, Floats]:
        block = take_block(rows.X, span, shift)
        scores = rows.shrunk(linear_scores(block, parameters), span)
        loss, slopes = link.loss(scores, rows.labels[span])
        values, pulls = [rows.weight[np.newaxis, span] @ loss], [slopes * rows.weight[span]]
        for subsets in rows.subsets:
            weights, own, own_slopes = rows.member_weights(subsets, span), loss, slopes
            if subsets.reference is not None:
                own, own_slopes = divergence(scores, subsets.reference[span].T)
            values.append(weights @ own)
            pulls.extend(row * own_slopes for row in weights)
        return np.concatenate(values), weighted_sums(
            rows.shrunk(np.concatenate(pulls), span), block
        )

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, rows.n_means * len(parameters)))


def _sum_hessians(
    rows: Rows, parameters: Floats, shift: Floats | None, shares: Floats, columns: Any
) -> tuple[Any, ...]:
    link = link_for(len(parameters))

    def kernel(span: slice) -> tuple[Floats]:
        design = with_ones(rows.X, span, shift)
        scores = np.ascontiguousarray((design @ parameters.T).T)
        chosen = design if columns is None else design[:, columns]
        return (link.hessian(rows.curvature(scores, shares, span), chosen),)

    # Each block yields a square matrix, so it needs many rows to pay for adding that up.
    size = parameters.size if columns is None else len(parameters) * len(columns)
    n_rows = max(block_rows(rows.X, size), min(4 * size, 4096))
    return sum_blocks(kernel, len(rows.labels), n_rows)


def _curvatures(rows: Rows, parameters: Floats, shift: Floats | None, shares: Floats) -> Floats:
    n_scores = len(parameters)
    curvature = np.empty((n_scores + (n_scores > 1), len(rows.labels)))

    def kernel(span: slice) -> None:
        scores = linear_scores(take_block(rows.X, span, shift), parameters)
        curvature[:, span] = rows.curvature(scores, shares, span)

    for_blocks(kernel, len(rows.labels), block_rows(rows.X, n_scores))
    return curvature


def _sum_products(
    rows: Rows, curvature: Floats, moved: Floats, shift: Floats | None
) -> tuple[Any, ...]:
    link = link_for(len(moved))

    def kernel(span: slice) -> tuple[Floats]:
        block = take_block(rows.X, span, shift)
        return (weighted_sums(link.bend(curvature[:, span], linear_scores(block, moved)), block),)

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, len(moved)))


def _sum_diagonals(
    rows: Rows, curvature: Floats, shift: Floats | None, n_scores: int
) -> tuple[Any, ...]:
    link = link_for(n_scores)

    def kernel(span: slice) -> tuple[Floats, Floats]:
        block, weights = take_block(rows.X, span, shift), link.diagonal(curvature[:, span])
        return weighted_sums(weights, block), weighted_sums(weights, squared(block))

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, n_scores))
