"""Sums over the rows of data for a model of linear scores, each in one pass over blocks of rows.

``parameters`` has shape (n_scores, n_features + 1), with the intercepts last, and is a model of
``X - shift``. A *mean* is one of the weighted mean losses that `LabelledRows` defines. The kernels
return the numerators, and the caller divides by the totals of `sum_weights`.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._kernels.linear._groups import FEW_GROUPS, grouped_sums
from mlproj._kernels.linear._row_loss import Codes, RowLoss
from mlproj._kernels.native import _compiled as compiled
from mlproj._rows import (
    Block,
    Floats,
    RowSource,
    block_rows,
    for_blocks,
    is_sparse,
    map_blocks,
    squared,
    sum_blocks,
    take_block,
    weighted_sums,
    with_ones,
)

# Past this many parameters, BLAS forms a Hessian faster than the compiled loop.
_MAX_COMPILED_HESSIAN = 64
# The compiled loop visits every mean for each row. Past this many, sums by group are faster.
_MAX_COMPILED_MEANS = 12
# A block of a Hessian has twice as many rows as there are parameters, up to this many, so that
# forming its square matrix costs more than adding that to the total.
_MAX_HESSIAN_BLOCK_ROWS = 4096


def gram(design: Block, factors: Floats) -> Floats:
    """Return ``Z.T @ Z`` for ``Z = hstack([f[:, None] * design for f in factors])``.

    ``factors`` has shape (k, n_rows). A dense ``design`` may be overwritten.
    """
    if is_sparse(design):
        counts, pattern = np.diff(design.indptr), (design.indices, design.indptr)
        copies = [
            sparse.csr_array((design.data * np.repeat(factor, counts), *pattern), design.shape)
            for factor in factors
        ]
        scaled = copies[0] if len(copies) == 1 else sparse.hstack(copies, "csr")
        return compiled.sparse_gram(scaled)
    if len(factors) == 1:
        scaled = np.multiply(design, factors.T, out=design)
    else:
        scaled = np.multiply(factors.T[:, :, np.newaxis], design[:, np.newaxis], order="C")
        scaled = scaled.reshape(len(design), len(factors) * design.shape[1])
    return np.dot(scaled.T, scaled)  # NumPy sees that this is symmetric and does half the work.


def linear_scores(block: Block, parameters: Floats) -> Floats:
    """Return the scores ``coef @ block.T + intercept``, with shape (n_scores, n_rows).

    Each row of ``parameters`` holds one score's coefficients and then its intercept.
    """
    if len(parameters) == 1:
        return (block @ parameters[0, :-1] + parameters[0, -1])[np.newaxis]
    return np.add((block @ parameters[:, :-1].T).T, parameters[:, -1:], order="C")


def predict_matrix(
    parameters: Floats, transform: Callable[[Floats], np.ndarray], X: RowSource
) -> np.ndarray:
    """Return ``transform(scores).T`` for the (n_scores, n_rows) linear scores of X, in row blocks.

    Each row of ``parameters`` holds one score's coefficients and then its intercept.
    """
    return map_blocks(
        lambda span: transform(linear_scores(take_block(X, span), parameters)).T,
        X.shape[0],
        block_rows(X, len(parameters)),
    )


class Subsets(NamedTuple):
    """Disjoint subsets of the rows of one partition, each with a mean loss that a constraint
    limits.

    ``membership`` is each row's subset, from 0 to ``size - 1``, or -1 for none. With ``reference``
    probabilities, the mean is of the KL divergence from them instead of the log loss.
    """

    size: int
    membership: Codes
    reference: Floats | None


class LabelledRows(NamedTuple):
    """One partition of the training rows, and the weighted mean losses that are defined on them.

    Mean 0 is the objective's, and weighs the rows by ``weight``. Each subset in ``subsets`` adds a
    mean, which weighs its members by ``sample_weight``. If ``shrink`` is given, each row's scores
    are multiplied by its entry.
    """

    X: RowSource
    labels: np.ndarray
    weight: Floats
    sample_weight: Floats
    subsets: tuple[Subsets, ...] = ()
    shrink: Floats | None = None

    @property
    def n_means(self) -> int:
        """The number of mean losses: the objective's, and one per constrained subset of rows."""
        return 1 + sum(subsets.size for subsets in self.subsets)

    @property
    def has_divergences(self) -> bool:
        """Whether some mean is of the divergence from reference probabilities."""
        return any(subsets.reference is not None for subsets in self.subsets)

    def is_compiled(self, family: RowLoss) -> bool:
        """Whether the compiled kernel can evaluate this loss on these rows."""
        return family.is_compiled and self.shrink is None and compiled.takes(self.X)

    def apply_shrink(self, values: Floats, span: slice) -> Floats:
        """Return ``values`` times the per-row factors ``shrink[span]``, if there are any."""
        return values if self.shrink is None else values * self.shrink[span]

    def member_weights(self, subsets: Subsets, span: slice) -> Floats:
        """Return the sample weights of each subset's members in ``span``, and zero for other rows.

        The shape is (subsets.size, rows in span).
        """
        members = subsets.membership[span] == np.arange(subsets.size)[:, np.newaxis]
        return members * self.sample_weight[span]

    def combined_weights(self, factors: Floats, span: slice) -> Floats:
        """Return the weight of each row of ``span`` in ``sum(factors[m] * S[m])``.

        ``S[0]`` is the objective's weighted sum of losses, and each later ``S[m]`` that of a
        constrained subset of the rows.
        """
        weights, first = factors[0] * self.weight[span], 1
        for subsets in self.subsets:
            own = np.append(factors[first : first + subsets.size], 0.0)  # Non-members are -1.
            weights += own[subsets.membership[span]] * self.sample_weight[span]
            first += subsets.size
        return weights

    def curvature(self, family: RowLoss, scores: Floats, factors: Floats, span: slice) -> Floats:
        """Return each row's second derivatives, in its scores, of ``sum(factors[m] * S[m])``.

        ``S[0]`` is the objective's weighted sum of losses, and each later ``S[m]`` that of a
        constrained subset. ``scores`` are those of the rows in ``span``, not yet scaled by
        ``shrink``. The result is (family.curvature_size, rows in span).
        """
        scores, of_divergences, first = self.apply_shrink(scores, span), [], 1
        for subsets in () if family.is_canonical else self.subsets:
            own, first = slice(first, first + subsets.size), first + subsets.size
            if subsets.reference is not None:
                weights = factors[own] @ self.member_weights(subsets, span)
                of_divergences.append(
                    family.divergence_curvature(scores, subsets.reference[span].T, weights)
                )
                factors = factors.copy()
                factors[own] = 0.0
        weights = self.apply_shrink(
            self.apply_shrink(self.combined_weights(factors, span), span), span
        )
        return sum(of_divergences, family.curvature(scores, self.labels[span], weights))


class WeightTotals(NamedTuple):
    """Sums of the rows' weights, which do not depend on the model."""

    by_class: Floats  # The objective's weight in each class.
    by_mean: Floats  # The denominator of each mean loss.
    n_rows: int
    sample_weight: float
    reciprocal_sample_weight: float  # Over the rows with positive weight.


def sum_weights(rows: LabelledRows, n_classes: int) -> WeightTotals:
    """Return the rows' total weight in each class, and in the denominator of each mean loss.

    The number of rows follows, then the sums of the sample weights and of their finite reciprocals.
    """
    by_class = np.bincount(rows.labels, rows.weight, n_classes).astype(float, copy=False)
    by_subset = [
        subset_weights(subsets.membership, rows.sample_weight, subsets.size)
        for subsets in rows.subsets
    ]
    by_mean, weight = np.concatenate([[by_class.sum()], *by_subset]), rows.sample_weight
    with np.errstate(over="ignore"):
        reciprocals = np.reciprocal(weight[weight > 0]).sum()
        return WeightTotals(by_class, by_mean, len(weight), weight.sum(), reciprocals)


def subset_weights(membership: Codes, weight: Floats, n_subsets: int) -> Floats:
    """Return each subset's total ``weight``. ``membership`` is each row's subset, or -1."""
    return np.bincount(membership + 1, weight, n_subsets + 1)[1:].astype(float, copy=False)


def sum_losses(
    rows: LabelledRows, family: RowLoss, parameters: Floats, shift: Floats | None
) -> tuple[Floats, Floats]:
    """Return the weighted sums of losses, for the objective and each row subset, and gradients.

    ``parameters`` are a model of ``X - shift``, where None is no shift. The gradients in them have
    shape (n_sums * n_scores, n_features + 1).
    """

    def compiled_kernel(span: slice) -> tuple[Floats, Floats]:
        """Return the objective's and subsets' loss sums and gradients over these rows, by C."""
        firsts = accumulate((each.size for each in rows.subsets), initial=1)
        members = [
            np.where((x := own.membership[span]) < 0, -1, x + np.int32(first))
            for own, first in zip(rows.subsets, firsts, strict=False)
        ]
        model = rows.X[span], shift, parameters, rows.labels[span], rows.weight[span]
        return compiled.logistic(*model, members, rows.sample_weight[span], rows.n_means)

    is_plain = not rows.has_divergences and rows.n_means <= _MAX_COMPILED_MEANS
    if rows.is_compiled(family) and is_plain:
        # An estimate of the operations per row, of which an exponential takes about 50.
        work = (rows.n_means + 3) * parameters.size + 50 * len(parameters)
        return sum_blocks(compiled_kernel, len(rows.labels), compiled.block_rows(work))

    def kernel(span: slice) -> tuple[Floats, Floats]:
        """Return the objective's and subsets' loss sums and gradients over these rows, by NumPy."""
        block = take_block(rows.X, span, shift)
        scores = rows.apply_shrink(linear_scores(block, parameters), span)
        loss, slopes = family.loss(scores, rows.labels[span])
        values = [rows.weight[np.newaxis, span] @ loss]
        sums = [weighted_sums(rows.apply_shrink(slopes * rows.weight[span], span), block)]
        for subsets in rows.subsets:
            members, own, own_slopes = subsets.membership[span], loss, slopes
            if subsets.reference is not None:
                own, own_slopes = family.divergence(scores, subsets.reference[span].T)
            weight, groups = rows.sample_weight[span] * (members >= 0), np.maximum(members, 0)
            values.append(subset_weights(members, weight * own, subsets.size))
            weighted_slopes = rows.apply_shrink(weight * own_slopes, span)
            by_group = grouped_sums(weighted_slopes, groups, subsets.size, block)
            sums.append(by_group.reshape(-1, parameters.shape[1]))
        return np.concatenate(values), np.concatenate(sums)

    # A sparse block must be large enough to pay for its dense sums, of which each mean has its own.
    n_sums = rows.n_means if is_sparse(rows.X) else min(rows.n_means, FEW_GROUPS)
    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, n_sums * len(parameters)))


def sum_hessians(
    rows: LabelledRows,
    family: RowLoss,
    parameters: Floats,
    shift: Floats | None,
    factors: Floats,
    columns: NDArray[np.intp] | None,
) -> tuple[Floats]:
    """Return the Hessian of ``sum(factors[m] * S[m])`` in the flat parameters.

    ``S`` holds the weighted sums of losses: the objective's, then each constrained subset's.
    ``parameters`` are a model of ``X - shift``, where None is no shift. If ``columns`` of
    ``[X, 1]`` are given, the Hessian is in their coefficients alone. A score without
    coefficients has one row and column, for its intercept.
    """

    def compiled_kernel(span: slice) -> tuple[Floats]:
        """Return these rows' part of the loss's Hessian in the parameters, by the C extension."""
        hessian, weights = np.empty((parameters.size,) * 2), rows.combined_weights(factors, span)
        compiled.logistic(
            rows.X[span], shift, parameters, rows.labels[span], weights, hessian=hessian
        )
        return (hessian,)

    if rows.is_compiled(family) and is_narrow(family, parameters.shape) and columns is None:
        return sum_blocks(
            compiled_kernel, len(rows.labels), compiled.block_rows(parameters.size**2)
        )

    def kernel(span: slice) -> tuple[Floats]:
        """Return these rows' part of the loss's Hessian in the parameters, by NumPy."""
        design = with_ones(rows.X, span, shift)
        scores = np.ascontiguousarray((design @ parameters.T).T)
        chosen = design if columns is None else design[:, columns]
        return (family.hessian(rows.curvature(family, scores, factors, span), chosen),)

    n_columns = parameters.shape[1] if columns is None else len(columns)
    size = family.n_coef_rows * (n_columns - 1) + len(parameters)
    return sum_blocks(kernel, len(rows.labels), hessian_block_rows(rows.X, len(parameters), size))


def hessian_block_rows(X: RowSource, n_scores: int, size: int) -> int:
    """Return how many rows to take at a time for a Hessian in ``size`` parameters."""
    # A sparse block is copied once for each score, however many columns it has.
    width = n_scores if is_sparse(X) else size
    return max(block_rows(X, width), min(2 * size, _MAX_HESSIAN_BLOCK_ROWS))


def is_narrow(family: RowLoss, shape: tuple[int, ...]) -> bool:
    """Whether the compiled kernel is the faster way to the Hessian of parameters of this shape."""
    return family.is_compiled and shape[0] == 1 and shape[1] <= _MAX_COMPILED_HESSIAN


def sum_second_order(
    rows: LabelledRows, family: RowLoss, parameters: Floats, shift: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Return the results of `sum_losses` and `sum_hessians` for the objective, in one pass.

    The model must be narrow, and the rows must have no subsets.
    """
    if not rows.is_compiled(family):
        (hessian,) = sum_hessians(rows, family, parameters, shift, np.ones(1), None)
        return *sum_losses(rows, family, parameters, shift), hessian

    def kernel(span: slice) -> tuple[Floats, Floats, Floats]:
        """Return these rows' summed loss, its gradient and its Hessian, by the C extension."""
        hessian = np.empty((parameters.size,) * 2)
        model = rows.X[span], shift, parameters, rows.labels[span], rows.weight[span]
        return *compiled.logistic(*model, hessian=hessian), hessian

    return sum_blocks(kernel, len(rows.labels), compiled.block_rows(parameters.size**2))


def curvatures(
    rows: LabelledRows, family: RowLoss, parameters: Floats, shift: Floats | None, factors: Floats
) -> Floats:
    """Return each row's second derivatives, in its scores, of ``sum(factors[m] * S[m])``.

    ``S`` holds the weighted sums of losses: the objective's, then each constrained subset's.
    ``parameters`` are a model of ``X - shift``, where None is no shift. The result is
    (family.curvature_size, n_rows), and many Hessian-vector products can share it.
    """
    n_scores = len(parameters)
    curvature = np.empty((family.curvature_size, len(rows.labels)))

    def kernel(span: slice) -> None:
        """Write these rows' second derivatives of the loss in their scores into ``curvature``."""
        scores = linear_scores(take_block(rows.X, span, shift), parameters)
        curvature[:, span] = rows.curvature(family, scores, factors, span)

    for_blocks(kernel, len(rows.labels), block_rows(rows.X, n_scores))
    return curvature


def sum_products(
    rows: LabelledRows, family: RowLoss, curvature: Floats, direction: Floats, shift: Floats | None
) -> tuple[Floats]:
    """Return the Hessian of the loss times ``direction``, both in the shape of the parameters.

    ``curvature`` holds each row's second derivatives in its scores, from `curvatures`. The model is
    of ``X - shift``, where None is no shift. The Hessian is never formed.
    """

    def kernel(span: slice) -> tuple[Floats]:
        """Return these rows' part of the loss's Hessian times ``direction``."""
        block = take_block(rows.X, span, shift)
        if (
            len(curvature) == 1
            and (sums := compiled.sparse_product(block, curvature[0, span], direction)) is not None
        ):
            return (sums,)
        return (
            weighted_sums(
                family.hessian_product(curvature[:, span], linear_scores(block, direction)), block
            ),
        )

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, len(direction)))


def sum_diagonals(
    rows: LabelledRows, family: RowLoss, curvature: Floats, shift: Floats | None
) -> tuple[Floats, Floats]:
    """Return ``h @ Z`` and ``h @ Z**2``, where ``Z = [X - shift, 1]`` and None is no shift.

    ``h`` holds each row's second derivative in each score, taken from ``curvature``. The second sum
    is the Hessian's diagonal, and the first lets the caller move it to another centre.
    """

    def kernel(span: slice) -> tuple[Floats, Floats]:
        """Return these rows' sums of ``[X - shift, 1]`` and its squares, weighted by curvature."""
        block, weights = take_block(rows.X, span, shift), family.diagonal(curvature[:, span])
        return weighted_sums(weights, block), weighted_sums(weights, squared(block))

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, family.n_scores))


def row_margins(
    rows: LabelledRows,
    family: RowLoss,
    parameters: Floats,
    shift: Floats | None,
    has_weight: NDArray[np.bool_],
) -> Floats:
    """Return the log-odds of each row's true class against each class, as (n_classes, n_rows).

    An entry is infinite for the true class itself, for a row without weight, and for a class that
    ``has_weight`` does not mark. ``parameters`` are a model of ``X - shift``, where None is no
    shift.
    """
    margins = np.empty((len(has_weight), len(rows.labels)))

    def kernel(span: slice) -> None:
        """Write into ``margins`` these rows' log-odds of their true class against each class."""
        scores = rows.apply_shrink(linear_scores(take_block(rows.X, span, shift), parameters), span)
        own = family.margins(scores, rows.labels[span])
        margins[:, span] = np.where(rows.weight[span] > 0, own, np.inf)

    for_blocks(kernel, len(rows.labels), block_rows(rows.X, len(parameters)))
    margins[~has_weight] = np.inf
    return margins
