"""The gradients of single rows and of clusters, from which sandwich errors are made."""

import numpy as np
from scipy import sparse

from mlproj._kernels.linear._row_loss import Codes, RowLoss
from mlproj._kernels.linear._scores import LabelledRows
from mlproj._rows import Block, Floats, block_rows, sum_blocks, with_ones


def _gradient_factors(
    rows: LabelledRows, family: RowLoss, parameters: Floats, shift: Floats | None, span: slice
) -> tuple[Block, Floats]:
    """Return ``[X - shift, 1]`` and the loss's weighted derivatives in the scores, for ``span``.

    They are (n, d + 1) and (n_scores, n) for that slice of rows, and a row's gradient in the
    parameters is the outer product of its parts of the two. A ``shift`` of None is zero.
    """
    design = with_ones(rows.X, span, shift)
    scores = np.ascontiguousarray((design @ parameters.T).T)
    return design, family.loss(scores, rows.labels[span])[1] * rows.weight[span]


def sum_influence_products(
    rows: LabelledRows, family: RowLoss, parameters: Floats, shift: Floats | None, influence: Floats
) -> tuple[Floats]:
    """Return the sum over rows of the outer square of ``gradient @ influence``: HC0's covariance.

    ``gradient`` is that of one row's loss in the flat ``parameters``, a model of ``X - shift``
    (None is no shift). ``influence`` maps it to the change in each estimate. A row with a sample
    weight of w counts as w independent copies. A score without coefficients has one entry in the
    gradient, for its intercept.
    """
    leading = family.n_coef_rows
    of_leading, of_others = np.split(influence, [parameters[:leading].size])
    by_score = of_leading.reshape(leading, parameters.shape[1], -1)

    def kernel(span: slice) -> tuple[Floats]:
        """Return one block's sum of the products of each row's effects on two estimates."""
        design, slopes = _gradient_factors(rows, family, parameters, shift, span)
        copies = rows.sample_weight[span]
        slopes /= np.sqrt(np.where(copies > 0, copies, 1.0))
        effects = slopes[leading:].T @ of_others
        for own, matrix in zip(slopes[:leading], by_score, strict=True):
            effects += own[:, np.newaxis] * (design @ matrix)
        return (effects.T @ effects,)

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, influence.shape[1]))


def cluster_gradients(
    rows: LabelledRows, family: RowLoss, parameters: Floats, shift: Floats | None, codes: Codes
) -> Floats:
    """Return the gradient of each cluster's summed loss, with shape (n_clusters, n_parameters).

    ``codes`` gives each row's cluster, numbered from zero. ``parameters`` are a model of
    ``X - shift``, where None is no shift. A score without coefficients has one column, for its
    intercept.
    """
    leading, width = family.n_coef_rows, parameters.shape[1]
    size = leading * (width - 1) + len(parameters)
    sums, step = np.zeros((codes.max(initial=-1) + 1, size)), block_rows(rows.X, size)
    for start in range(0, len(codes), step):
        span = slice(start, min(start + step, len(codes)))
        design, slopes = _gradient_factors(rows, family, parameters, shift, span)
        present, local = np.unique(codes[span], return_inverse=True)
        for score, own in enumerate(slopes[:leading]):
            part = sparse.csr_array((own, (local, np.arange(len(own))))) @ design
            columns = slice(score * width, (score + 1) * width)
            sums[present, columns] += part.toarray() if sparse.issparse(part) else part
        np.add.at(sums[:, leading * width :], codes[span], slopes[leading:].T)
    return sums
