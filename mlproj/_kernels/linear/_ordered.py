"""Sums of the cumulative logit loss, at a cost for each row that is the same for any class count.

A row's loss depends only on the two thresholds around its class. It is therefore the loss of a
model of three classes, the lowest, an inner one and the highest, with two *local* scores: the
log-odds of lying above the lower threshold, and the class's width. The kernels sum the derivatives
in those by class, and apply the chain rule once to the sums: the width of class j is the second
local score of that class, and is subtracted from the first local score of every higher class.

The arguments and results are those of `sum_losses` and `sum_hessians`. A divergence depends on all
the thresholds, so rows that have one are left to those kernels.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels.linear._groups import FEW_GROUPS, grouped_sums
from mlproj._kernels.linear._row_loss import Codes, RowLoss
from mlproj._kernels.linear._scores import (
    LabelledRows,
    gram,
    hessian_block_rows,
    linear_scores,
    subset_weights,
    sum_hessians,
    sum_losses,
)
from mlproj._rows import Floats, block_rows, is_sparse, sum_blocks, take_block, with_ones


class OrderedLoss(RowLoss, Protocol):
    """A loss whose scores are one linear score and then the widths of the inner classes."""

    @property
    def local(self) -> RowLoss:
        """The same loss for three classes."""


def _local_model(
    rows: LabelledRows, parameters: Floats, first: Floats, span: slice
) -> tuple[Floats, Codes]:
    """Return the (2, n_rows) local scores of the rows in ``span``, and their labels among three.

    ``first`` holds their first scores. The lowest and the highest class get a width of zero.
    """
    labels, widths = rows.labels[span], np.concatenate([[0.0], parameters[1:, -1], [0.0]])
    below = np.append(0.0, np.cumsum(widths[:-1]))
    kinds = np.concatenate([[0], np.ones(len(widths) - 2), [2]]).astype(np.int8)
    scores = np.array([first - below.take(labels), widths.take(labels)])
    return rows.apply_shrink(scores, span), kinds.take(labels)


def _sums_above(by_class: Floats) -> Floats:
    """Return, for each inner class on the last axis, the sum over the classes above it."""
    return np.cumsum(by_class[..., :1:-1], axis=-1)[..., ::-1]


def sum_ordered_losses(
    rows: LabelledRows, family: OrderedLoss, parameters: Floats, shift: Floats | None
) -> tuple[Floats, Floats]:
    """Return the weighted sums of losses and their gradients, as `sum_losses` does.

    The gradient is zero in the coefficients that the widths do not have.
    """
    if rows.has_divergences:
        return sum_losses(rows, family, parameters, shift)
    local, n_classes = family.local, len(parameters) + 1

    def kernel(span: slice) -> tuple[Floats, ...]:
        """Return each mean's sums of the loss, its gradient in the first score, and its slopes.

        The slopes are in the two local scores, and by class.
        """
        block, labels = take_block(rows.X, span, shift), rows.labels[span].astype(np.intp)
        first = linear_scores(block, parameters[:1])[0]
        loss, slopes = local.loss(*_local_model(rows, parameters, first, span))
        slopes = rows.apply_shrink(slopes, span)

        def sums(weight: Floats, groups: Codes, size: int) -> tuple[Floats, ...]:
            """Return those sums for each of ``size`` groups of the rows."""
            weighted, cells = weight * slopes, labels + n_classes * groups
            by_class = [np.bincount(cells, own, size * n_classes) for own in weighted]
            return (
                subset_weights(groups, weight * loss, size),
                grouped_sums(weighted[:1], groups, size, block)[:, 0],
                *np.reshape(by_class, (2, size, n_classes)),
            )

        parts = [sums(rows.weight[span], np.zeros_like(labels), 1)]
        for subsets in rows.subsets:
            members = subsets.membership[span].astype(np.intp)
            weight = rows.sample_weight[span] * (members >= 0)
            parts.append(sums(weight, np.maximum(members, 0), subsets.size))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    n_sums = rows.n_means if is_sparse(rows.X) else min(rows.n_means, FEW_GROUPS)
    values, leading, by_cut, by_width = sum_blocks(
        kernel, len(rows.labels), max(block_rows(rows.X, 2 * n_sums), n_classes)
    )
    gradients = np.zeros((len(values), *parameters.shape))
    gradients[:, 0], gradients[:, 1:, -1] = leading, by_width[:, 1:-1] - _sums_above(by_cut)
    return values, gradients.reshape(-1, parameters.shape[1])


def sum_ordered_hessians(
    rows: LabelledRows,
    family: OrderedLoss,
    parameters: Floats,
    shift: Floats | None,
    factors: Floats,
    columns: NDArray[np.intp] | None,
) -> tuple[Floats]:
    """Return the Hessian in the first score's parameters and the widths, as `sum_hessians` does."""
    if rows.has_divergences:
        return sum_hessians(rows, family, parameters, shift, factors, columns)
    local, n_classes = family.local, len(parameters) + 1

    def kernel(span: slice) -> tuple[Floats, Floats, Floats]:
        """Return the Hessian in the first score's parameters, and two kinds of sums by class.

        For a row's Hessian h in its local scores, they are of ``h[0] * [design, 1]`` and of
        ``h[1, 1]``.
        """
        design, labels = with_ones(rows.X, span, shift), rows.labels[span]
        weights = rows.apply_shrink(rows.combined_weights(factors, span), span)
        model = _local_model(rows, parameters, design @ parameters[0], span)
        curvature = local.curvature(*model, rows.apply_shrink(weights, span))
        leading = local.hessian_product(curvature, np.eye(2, 1))
        chosen = design if columns is None else design[:, columns]
        by_class = grouped_sums(leading, labels, n_classes, chosen)
        in_width = np.bincount(labels, local.diagonal(curvature)[1], n_classes).astype(float)
        return gram(chosen, np.sqrt(leading[:1])), by_class, in_width

    n_columns = parameters.shape[1] if columns is None else len(columns)
    n_rows = max(hessian_block_rows(rows.X, 2, n_columns), n_classes)
    square, by_class, in_width = sum_blocks(kernel, len(rows.labels), n_rows)
    above, own = _sums_above(by_class[:, 0].T), by_class[1:-1, 1].T
    mixed, inner = own - above, np.arange(n_classes - 2)
    # The lower of two widths moves the first local score of all rows that the higher one affects.
    widths = -mixed[-1][np.maximum.outer(inner, inner)]
    np.fill_diagonal(widths, above[-1] + in_width[1:-1])
    return (np.block([[square, mixed[:-1]], [mixed[:-1].T, widths]]),)
