"""The linear rows of one block of the M-step, kept as their non-zeros."""

from typing import Any

import numpy as np
from scipy import sparse

from mlproj._tolerances import ROUNDING

# The owners of rows that no limit asked for.
SIMPLEX, MODEL = -1, -2


class LinearRows:
    """``lower <= matrix @ point <= upper``, with each row divided by its largest entry."""

    def __init__(self) -> None:
        self._rows = self._columns = self.owners = np.arange(0)
        self._entries = self.lower = self.upper = self.divisors = np.empty(0)

    def __len__(self) -> int:
        return len(self.owners)

    def add(self, at: np.ndarray, weights: np.ndarray, lower: Any, upper: Any, owner: int) -> None:
        """Add a sum for each row of the positions ``at``. A position may come more than once."""
        rows = np.repeat(np.arange(len(at)), at.shape[1])
        width = at.max() + 1
        cells, copies = np.unique(rows * width + at.ravel(), return_inverse=True)
        (rows, columns), entries = np.divmod(cells, width), np.bincount(copies, weights.ravel())
        divisors = np.zeros(len(at))
        np.maximum.at(divisors, rows, np.abs(entries))
        self._rows = np.append(self._rows, len(self) + rows)
        self._columns = np.append(self._columns, columns)
        self._entries = np.append(self._entries, entries / divisors[rows])
        self.lower = np.append(self.lower, lower / divisors)
        self.upper = np.append(self.upper, upper / divisors)
        self.divisors = np.append(self.divisors, divisors)
        self.owners = np.append(self.owners, np.full(len(at), owner))

    def matrix(self, size: int, dense: bool) -> Any:
        if not dense:
            return sparse.csr_array((self._entries, (self._rows, self._columns)), (len(self), size))
        matrix = np.zeros((len(self), size))
        matrix[self._rows, self._columns] = self._entries
        return matrix

    def violations(self, point: np.ndarray) -> np.ndarray:
        """Return how far a point is outside each row but the model's, beyond a sum's rounding."""
        terms = self._entries * point[self._columns]
        sums, sizes = np.bincount(self._rows, terms), np.bincount(self._rows, np.abs(terms))
        beyond = np.maximum(self.lower - sums, sums - self.upper) - ROUNDING * sizes
        return np.maximum(beyond[self.owners != MODEL], 0)
