"""The gradients of single rows and of clusters, from which sandwich errors are made."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._kernels.linear._scores import LabelledRows
from mlproj._rows import Floats, block_rows, sum_blocks, with_ones


def _factors(
    rows: LabelledRows, family: Any, parameters: Floats, shift: Floats | None, span: slice
) -> tuple[Any, Floats]:
    """Return the design and the weighted slopes. A row's gradient is their outer product."""
    design = with_ones(rows.X, span, shift)
    scores = np.ascontiguousarray((design @ parameters.T).T)
    return design, family.loss(scores, rows.labels[span])[1] * rows.weight[span]


def sum_squared_influences(
    rows: LabelledRows, family: Any, parameters: Floats, shift: Floats | None, influence: Floats
) -> tuple[Any, ...]:
    """Sum the squares of each row's ``gradient @ influence``. A sample weight repeats its row."""
    by_score = influence.reshape(*parameters.shape, -1)

    def kernel(span: slice) -> tuple[Floats]:
        design, slopes = _factors(rows, family, parameters, shift, span)
        copies = rows.sample_weight[span]
        slopes /= np.sqrt(np.where(copies > 0, copies, 1.0))
        moves = sum(s[:, np.newaxis] * (design @ m) for s, m in zip(slopes, by_score, strict=True))
        return (np.einsum("ij,ij->j", moves, moves),)

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, influence.shape[1]))


def cluster_gradients(
    rows: LabelledRows, family: Any, parameters: Floats, shift: Floats | None, codes: NDArray[Any]
) -> Floats:
    """Return the summed gradient of each cluster. ``codes`` numbers them from zero."""
    sums = np.zeros((codes.max(initial=-1) + 1, *parameters.shape))
    step = block_rows(rows.X, parameters.size)
    for start in range(0, len(codes), step):
        span = slice(start, min(start + step, len(codes)))
        design, slopes = _factors(rows, family, parameters, shift, span)
        present, local = np.unique(codes[span], return_inverse=True)
        for score, own in enumerate(slopes):
            part = sparse.csr_array((own, (local, np.arange(len(own))))) @ design
            sums[present, score] += part.toarray() if sparse.issparse(part) else part
    return sums.reshape(len(sums), parameters.size)
