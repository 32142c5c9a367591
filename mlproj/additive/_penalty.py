"""The quadratic penalty on the coefficients of an additive model."""

from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._rows import Floats
from mlproj.additive._design import Basis

# Even without smoothing, this ridge keeps finite the effect of a bin that holds only one class.
LEAST_RIDGE = 1e-6


class SmoothingPenalty:
    """The penalty ``coef @ (matrix(strengths) + diag(ridge)) @ coef / 2`` on the summed loss.

    For each term, ``roughness`` has the matrix that its strength multiplies, ``ranks`` that
    matrix's rank, and ``spans`` the coefficients that it applies to: all but that of missing cells.
    """

    def __init__(self, basis: Basis, column_means: Floats, total_weight: float) -> None:
        """Build each term's penalty, given the design's column means and the rows' total weight."""
        self.basis, self._column_means, self._total_weight = basis, column_means, total_weight
        self.roughness, ranks = zip(*(term.roughness() for term in basis.terms), strict=True)
        self.ranks = np.array(ranks)
        self.spans = [slice(span.start, span.start + term.size) for term, span in basis]
        self._fixed = [term.fixed_penalty(column_means[span], total_weight) for term, span in basis]
        self.ridge = np.concatenate([[LEAST_RIDGE * x.can_shift] * x.width for x in basis.terms])

    def columns(self, terms: list[int]) -> NDArray[np.intp]:
        """Return the columns of the design that belong to the terms at these positions."""
        return np.r_[tuple(self.basis.spans[term] for term in terms)]

    def select(self, terms: list[int]) -> Self:
        """Return the penalty of a model that has only the terms at these positions."""
        basis = Basis([self.basis.terms[term] for term in terms])
        return type(self)(basis, self._column_means[self.columns(terms)], self._total_weight)

    def matrix(self, strengths: Floats) -> sparse.csr_array:
        """Return the block-diagonal penalty matrix, given each term's smoothing parameter.

        A term's block is ``strength * roughness + fixed_penalty``. The ridge is not included.
        """
        blocks = []
        for strength, roughness, fixed in zip(strengths, self.roughness, self._fixed, strict=True):
            block = sparse.coo_array(strength * roughness)
            block.resize(fixed.shape)
            blocks.append(sparse.csr_array(block) + sparse.csr_array(fixed))
        return sparse.csr_array(sparse.block_diag(blocks))
