"""The linear constraints of one block of the M-step, stored as their non-zero coefficients."""

import numpy as np
from scipy import sparse

from mlproj._tolerances import ROUNDING

# The sources of constraints that are not the user's: sums of one, and the covariance model.
SIMPLEX, MODEL = -1, -2


class LinearConstraints:
    """``lower <= matrix @ point <= upper``, scaled so that each largest coefficient is one.

    For each constraint, ``divisors`` is what it was divided by, and ``sources`` is the number of
    the limit that it came from, or SIMPLEX or MODEL.
    """

    def __init__(self) -> None:
        self._constraints = self._variables = self.sources = np.arange(0)
        self._coefficients = self.lower = self.upper = self.divisors = np.empty(0)

    def __len__(self) -> int:
        return len(self.sources)

    def add(
        self,
        at: np.ndarray,
        weights: np.ndarray,
        lower: np.ndarray | float,
        upper: np.ndarray | float,
        source: int,
    ) -> None:
        """Add ``lower[i] <= weights[i] @ point[at[i]] <= upper[i]`` for each i.

        A position may occur more than once in ``at[i]``. ``source`` is the number of the limit that
        they state, or SIMPLEX or MODEL for the mixture's own equalities.
        """
        constraints = np.repeat(np.arange(len(at)), at.shape[1])
        width = at.max() + 1
        cells, copies = np.unique(constraints * width + at.ravel(), return_inverse=True)
        constraints, variables = np.divmod(cells, width)
        entries = np.bincount(copies, weights.ravel())
        divisors = np.zeros(len(at))
        np.maximum.at(divisors, constraints, np.abs(entries))
        self._constraints = np.append(self._constraints, len(self) + constraints)
        self._variables = np.append(self._variables, variables)
        self._coefficients = np.append(self._coefficients, entries / divisors[constraints])
        self.lower = np.append(self.lower, lower / divisors)
        self.upper = np.append(self.upper, upper / divisors)
        self.divisors = np.append(self.divisors, divisors)
        self.sources = np.append(self.sources, np.full(len(at), source))

    def matrix(self, size: int, dense: bool) -> np.ndarray | sparse.csr_array:
        """Return the coefficients as a dense or CSR matrix of constraints by ``size`` variables."""
        if not dense:
            return sparse.csr_array(
                (self._coefficients, (self._constraints, self._variables)), (len(self), size)
            )
        matrix = np.zeros((len(self), size))
        matrix[self._constraints, self._variables] = self._coefficients
        return matrix

    def violations(self, point: np.ndarray) -> np.ndarray:
        """Return by how much the point violates each constraint, beyond the rounding of its sum.

        The covariance model's equalities are left out.
        """
        terms = self._coefficients * point[self._variables]
        sums = np.bincount(self._constraints, terms)
        sizes = np.bincount(self._constraints, np.abs(terms))
        beyond = np.maximum(self.lower - sums, sums - self.upper) - ROUNDING * sizes
        return np.maximum(beyond[self.sources != MODEL], 0)
