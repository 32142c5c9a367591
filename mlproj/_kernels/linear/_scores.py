"""Sums over the rows of a model of linear scores. Each is one blocked pass."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._kernels.native import _compiled as compiled
from mlproj._rows import (
    Floats,
    block_rows,
    for_blocks,
    map_blocks,
    squared,
    sum_blocks,
    take_block,
    weighted_sums,
    with_ones,
)

# Past this many parameters, BLAS forms a Hessian faster than the compiled loop.
_MAX_COMPILED_HESSIAN = 64


def gram(design: Any, factors: Floats) -> Floats:
    """Return ``Z.T @ Z``, where Z is the design scaled by each row of factors, side by side."""
    if sparse.issparse(design):
        counts, pattern = np.diff(design.indptr), (design.indices, design.indptr)
        copies = [
            sparse.csr_array((design.data * np.repeat(row, counts), *pattern), design.shape)
            for row in factors
        ]
        scaled = copies[0] if len(copies) == 1 else sparse.hstack(copies, "csr")
        return (scaled.T @ scaled).toarray()
    if len(factors) == 1:
        scaled = np.multiply(design, factors.T, out=design)
    else:
        scaled = np.multiply(factors.T[:, :, np.newaxis], design[:, np.newaxis], order="C")
        scaled = scaled.reshape(len(design), len(factors) * design.shape[1])
    return np.dot(scaled.T, scaled)  # NumPy sees that this is symmetric and does half the work.


def linear_scores(block: Any, parameters: Floats) -> Floats:
    """Return the scores of a block of rows, given coefficients with their intercepts last."""
    if len(parameters) == 1:
        return (block @ parameters[0, :-1] + parameters[0, -1])[np.newaxis]
    return np.add((block @ parameters[:, :-1].T).T, parameters[:, -1:], order="C")


def predict_matrix(parameters: Floats, finish: Callable[[Floats], NDArray[Any]], X: Any) -> Any:
    """Return ``finish(scores)`` for all rows of X, with the rows along the first axis."""
    return map_blocks(
        lambda span: finish(linear_scores(take_block(X, span), parameters)).T,
        X.shape[0],
        block_rows(X, len(parameters)),
    )


class Subsets(NamedTuple):
    """One part of a LossLimit: the rows that each of its ``size`` means is over."""

    size: int
    membership: NDArray[Any]
    reference: Floats | None


class LabelledRows(NamedTuple):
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

    def is_compiled(self, family: Any) -> bool:
        return family.is_compiled and self.shrink is None and compiled.takes(self.X)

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

    def curvature(self, family: Any, scores: Floats, shares: Floats, span: slice) -> Floats:
        """Return the family's curvature in that sum, given the scores before they are shrunk."""
        scores, drifts, first = self.shrunk(scores, span), [], 1
        for subsets in () if family.is_canonical else self.subsets:
            own, first = slice(first, first + subsets.size), first + subsets.size
            if subsets.reference is not None:
                weights = shares[own] @ self.member_weights(subsets, span)
                drifts.append(
                    family.divergence_curvature(scores, subsets.reference[span].T, weights)
                )
                shares = shares.copy()
                shares[own] = 0.0
        weights = self.shrunk(self.shrunk(self.blended_weights(shares, span), span), span)
        return sum(drifts, family.curvature(scores, self.labels[span], weights))


def sum_weights(rows: LabelledRows, n_classes: int) -> tuple[Any, ...]:
    by_class = np.bincount(rows.labels, rows.weight, n_classes)
    totals = [
        np.bincount(subsets.membership + 1, rows.sample_weight, subsets.size + 1)[1:]
        for subsets in rows.subsets
    ]
    every = np.concatenate([[by_class.sum()], *totals])
    own = rows.sample_weight
    with np.errstate(over="ignore"):
        return by_class, every, len(own), own.sum(), np.reciprocal(own[own > 0]).sum()


def sum_losses(
    rows: LabelledRows, family: Any, parameters: Floats, shift: Floats | None
) -> tuple[Any, ...]:
    """Return each mean's summed loss, and its gradient for each score."""

    def fused(span: slice) -> tuple[Floats, Floats]:
        firsts = accumulate((each.size for each in rows.subsets), initial=1)
        members = [
            np.where((x := own.membership[span]) < 0, -1, x + np.int32(first))
            for own, first in zip(rows.subsets, firsts, strict=False)
        ]
        model = rows.X[span], shift, parameters, rows.labels[span], rows.weight[span]
        return compiled.logistic(*model, members, rows.sample_weight[span], rows.n_means)

    if rows.is_compiled(family) and all(each.reference is None for each in rows.subsets):
        work = (rows.n_means + 3) * parameters.size + 50 * len(parameters)
        return sum_blocks(fused, len(rows.labels), compiled.block_rows(work))

    def kernel(span: slice) -> tuple[Floats, Floats]:
        block = take_block(rows.X, span, shift)
        scores = rows.shrunk(linear_scores(block, parameters), span)
        loss, slopes = family.loss(scores, rows.labels[span])
        values, pulls = [rows.weight[np.newaxis, span] @ loss], [slopes * rows.weight[span]]
        for subsets in rows.subsets:
            weights, own, own_slopes = rows.member_weights(subsets, span), loss, slopes
            if subsets.reference is not None:
                own, own_slopes = family.divergence(scores, subsets.reference[span].T)
            values.append(weights @ own)
            pulls.extend(row * own_slopes for row in weights)
        return np.concatenate(values), weighted_sums(
            rows.shrunk(np.concatenate(pulls), span), block
        )

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, rows.n_means * len(parameters)))


def sum_hessians(
    rows: LabelledRows,
    family: Any,
    parameters: Floats,
    shift: Floats | None,
    shares: Floats,
    columns: Any,
) -> tuple[Any, ...]:
    def fused(span: slice) -> tuple[Floats]:
        hessian, weights = np.empty((parameters.size,) * 2), rows.blended_weights(shares, span)
        compiled.logistic(
            rows.X[span], shift, parameters, rows.labels[span], weights, hessian=hessian
        )
        return (hessian,)

    is_narrow = len(parameters) == 1 and parameters.size <= _MAX_COMPILED_HESSIAN
    if rows.is_compiled(family) and is_narrow and columns is None:
        return sum_blocks(fused, len(rows.labels), compiled.block_rows(parameters.size**2))

    def kernel(span: slice) -> tuple[Floats]:
        design = with_ones(rows.X, span, shift)
        scores = np.ascontiguousarray((design @ parameters.T).T)
        chosen = design if columns is None else design[:, columns]
        return (family.hessian(rows.curvature(family, scores, shares, span), chosen),)

    # Each block yields a square matrix, so it needs many rows to pay for adding that up.
    size = parameters.size if columns is None else len(parameters) * len(columns)
    n_rows = max(block_rows(rows.X, size), min(2 * size, 4096))
    return sum_blocks(kernel, len(rows.labels), n_rows)


def curvatures(
    rows: LabelledRows, family: Any, parameters: Floats, shift: Floats | None, shares: Floats
) -> Floats:
    n_scores = len(parameters)
    curvature = np.empty((family.n_curvatures, len(rows.labels)))

    def kernel(span: slice) -> None:
        scores = linear_scores(take_block(rows.X, span, shift), parameters)
        curvature[:, span] = rows.curvature(family, scores, shares, span)

    for_blocks(kernel, len(rows.labels), block_rows(rows.X, n_scores))
    return curvature


def sum_products(
    rows: LabelledRows, family: Any, curvature: Floats, moved: Floats, shift: Floats | None
) -> tuple[Any, ...]:
    def kernel(span: slice) -> tuple[Floats]:
        block = take_block(rows.X, span, shift)
        if (
            len(curvature) == 1
            and (sums := compiled.sparse_product(block, curvature[0, span], moved)) is not None
        ):
            return (sums,)
        return (weighted_sums(family.bend(curvature[:, span], linear_scores(block, moved)), block),)

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, len(moved)))


def sum_diagonals(
    rows: LabelledRows, family: Any, curvature: Floats, shift: Floats | None
) -> tuple[Any, ...]:
    def kernel(span: slice) -> tuple[Floats, Floats]:
        block, weights = take_block(rows.X, span, shift), family.diagonal(curvature[:, span])
        return weighted_sums(weights, block), weighted_sums(weights, squared(block))

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, family.n_scores))


def row_margins(
    rows: LabelledRows,
    family: Any,
    parameters: Floats,
    shift: Floats | None,
    rivals: NDArray[np.bool_],
) -> Floats:
    """Return classes by rows, with infinity for a row without weight or a class not a rival."""
    margins = np.empty((len(rivals), len(rows.labels)))

    def kernel(span: slice) -> None:
        scores = rows.shrunk(linear_scores(take_block(rows.X, span, shift), parameters), span)
        own = family.margins(scores, rows.labels[span])
        margins[:, span] = np.where(rows.weight[span] > 0, own, np.inf)

    for_blocks(kernel, len(rows.labels), block_rows(rows.X, len(parameters)))
    margins[~rivals] = np.inf
    return margins
