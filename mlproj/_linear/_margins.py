"""Margins: the log-odds of each row's own class against each other class."""

import numpy as np
from numpy.typing import NDArray

from mlproj._linear._families import linear_scores, link_for
from mlproj._linear._loss import Rows
from mlproj._rows import Floats, block_rows, for_blocks, take_block


def row_margins(
    rows: Rows, parameters: Floats, shift: Floats | None, rivals: NDArray[np.bool_]
) -> Floats:
    """Return classes by rows, with infinity for a row without weight or a class not a rival."""
    link = link_for(len(parameters))
    margins = np.empty((len(rivals), len(rows.labels)))

    def kernel(span: slice) -> None:
        scores = rows.shrunk(linear_scores(take_block(rows.X, span, shift), parameters), span)
        own = link.margins(scores, rows.labels[span])
        margins[:, span] = np.where(rows.weight[span] > 0, own, np.inf)

    for_blocks(kernel, len(rows.labels), block_rows(rows.X, len(parameters)))
    margins[~rivals] = np.inf
    return margins
