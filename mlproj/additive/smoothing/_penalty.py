"""The quadratic penalty on the coefficients of an additive model."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows import Floats, Matrix
from mlproj.additive._design import Basis
from mlproj.optimize import dense

# Even without smoothing, this ridge keeps finite the effect of a bin that holds only one class.
LEAST_RIDGE = 1e-6
# The loss does not depend on an auxiliary coefficient, so only this ridge makes it unique.
_AUXILIARY_RIDGE = 1e-4
# The range of the strengths, and the one at which a search starts, in units of the dispersion.
WEAKEST, FIRST_STRENGTH, STRONGEST = 0.1, 1.0, 1e5
# Where one strength is chosen alone, it is the best of these, which are a factor of 1.4 apart.
STRENGTH_GRID = np.geomspace(WEAKEST, STRONGEST, 41)


class SmoothingPenalty:
    """The penalty ``coef @ (matrix(strengths) + diag(ridge)) @ coef / 2`` on the summed loss.

    It applies to the coefficients of each score. For each term or pair, ``roughness`` has the
    matrix that its strength multiplies, ``ranks`` that matrix's rank, and ``spans`` the
    coefficients that it applies to: all but a term's extras. ``shares`` are the means of the
    design's columns.
    """

    def __init__(self, basis: Basis, shares: Floats, total_weight: float) -> None:
        """Build each term's penalty, given the design's column means and the rows' total weight."""
        self.basis, self.shares = basis, shares
        self.roughness, ranks = zip(*(block.roughness() for block in basis.blocks), strict=True)
        self.ranks = np.array(ranks)
        self.spans = [slice(span.start, span.start + block.size) for block, span in basis]
        self._fixed = [block.fixed_penalty(shares[span], total_weight) for block, span in basis]
        self.ridge = np.full(basis.width, _AUXILIARY_RIDGE)
        for block, span in basis:
            self.ridge[span] = LEAST_RIDGE * block.can_shift

    def columns(self, blocks: list[int]) -> NDArray[np.intp]:
        """Return the columns of the design that belong to the terms or pairs at these positions."""
        return np.r_[(slice(0), *(self.basis.spans[block] for block in blocks))]

    def dense_block(self, block: int, strength: float) -> Floats:
        """Return the whole penalty matrix of one term or pair at this strength, with the ridge."""
        span, size = self.basis.spans[block], self.basis.blocks[block].size
        matrix = dense(self._fixed[block]) + np.diag(self.ridge[span])
        matrix[:size, :size] += strength * dense(self.roughness[block])
        return matrix

    def matrix(self, strengths: Floats) -> sparse.csr_array:
        """Return the block-diagonal penalty matrix, given each term's smoothing parameter.

        A term's block is ``strength * roughness + fixed_penalty``. The ridge is not included.
        """
        cells = []
        for block, span in enumerate(self.basis.spans):
            for own in (strengths[block] * self.roughness[block], self._fixed[block]):
                rows, columns, values = _nonzero(own)
                cells.append((rows + span.start, columns + span.start, values))
        rows, columns, values = map(np.concatenate, zip(*cells, strict=True))
        return sparse.csr_array((values, (rows, columns)), (self.basis.width,) * 2)


def _nonzero(matrix: Matrix) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """Return the rows, columns and values of a matrix's nonzero entries, as ``sparse.find`` does.

    That would make a sparse matrix of a dense one, which costs more than all the rest.
    """
    if not isinstance(matrix, np.ndarray):
        return sparse.find(matrix)
    rows, columns = matrix.nonzero()
    return rows, columns, np.asarray(matrix[rows, columns], np.float64)
