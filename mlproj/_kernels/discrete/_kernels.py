"""Log probabilities and sufficient statistics of categorical and Poisson columns.

Both have the same statistics. For each component and *indicator* (a level's 0/1 flag, or a count
itself) they are its weighted sum and its *exposure*, the weight of the rows in which its column is
observed. Their ratio is the maximum-likelihood probability or rate.
"""

from typing import Protocol

import numpy as np
from scipy.special import gammaln

from mlproj._kernels.native import _compiled as compiled
from mlproj._tolerances import TINY

# Looking up the log factorial of a small count is several times faster than computing it.
_LOG_FACTORIALS = gammaln(np.arange(1024) + 1.0)


class DiscreteKernel(Protocol):
    """The E-step's arithmetic for some discrete columns. NaN cells are integrated out."""

    n_columns: int

    def add_log_densities(self, cells: np.ndarray, totals: np.ndarray, /) -> None:
        """Add each component's log probability of the rows of ``cells`` to (k, n) ``totals``."""

    def sums(self, cells: np.ndarray, responsibilities: np.ndarray, /) -> np.ndarray:
        """Return the indicators' sums and exposures under (k, n) responsibilities, as (2, k, m)."""


class LevelKernel:
    """Categorical columns, whose cells are level numbers.

    Column j has ``sizes[j]`` levels, and the (k, m) ``probabilities`` list all columns' in turn.
    """

    def __init__(self, sizes: np.ndarray, probabilities: np.ndarray) -> None:
        self.n_columns, self._sizes = len(sizes), sizes
        self._starts = np.append(0, np.cumsum(sizes)).astype(np.int32)
        # A finite log lets a row be placed even if every component rules out one of its levels.
        self._logs = np.log(np.maximum(probabilities.T, TINY), order="C")

    def _places(self, cells: np.ndarray) -> np.ndarray:
        """Return each cell's position among all m levels, or m if it is NaN, as columns by rows."""
        return np.nan_to_num(cells + self._starts[:-1], nan=self._starts[-1]).astype(np.intp).T

    def add_log_densities(self, cells: np.ndarray, totals: np.ndarray) -> None:
        """Add the log probabilities of each row's levels to the (k, n) ``totals``."""
        if compiled.takes(None):
            return compiled.add_level_entries(cells, self._starts, self._logs, totals)
        logs = np.pad(self._logs.T, [(0, 0), (0, 1)])
        for places in self._places(cells):
            totals += logs.take(places, axis=1)

    def sums(self, cells: np.ndarray, responsibilities: np.ndarray) -> np.ndarray:
        """Return each component's weight on each level and on that level's column, as (2, k, m)."""
        if compiled.takes(None):
            sums = compiled.sum_by_level(cells, self._starts, responsibilities).T
        else:
            places, size = self._places(cells).ravel(), len(self._logs)
            copies = (np.tile(each, self.n_columns) for each in responsibilities)
            sums = np.array([np.bincount(places, each, size + 1)[:size] for each in copies])
        exposures = np.add.reduceat(sums, self._starts[:-1], axis=1)
        return np.array([sums, np.repeat(exposures, self._sizes, axis=1)])


class CountKernel:
    """Poisson columns with the (k, m) ``rates``."""

    def __init__(self, rates: np.ndarray) -> None:
        self.n_columns = rates.shape[1]
        self._coefficients = np.hstack([np.log(np.maximum(rates, TINY)), -rates])

    @staticmethod
    def _terms(cells: np.ndarray) -> np.ndarray:
        """Return the counts with NaN as 0, and under them 1 where observed, as (2 m, n)."""
        observed = ~np.isnan(cells.T)
        return np.vstack([np.where(observed, cells.T, 0.0), observed], dtype=np.float64)

    def add_log_densities(self, cells: np.ndarray, totals: np.ndarray) -> None:
        """Add ``x log(rate) - rate - log(x!)``, summed over a row's counts x, to (k, n) totals."""
        terms = self._terms(cells)
        counts = terms[: self.n_columns]
        are_small = counts.max(initial=0) < len(_LOG_FACTORIALS)
        logs = _LOG_FACTORIALS[counts.astype(np.intp)] if are_small else gammaln(counts + 1)
        # Trimming needs equal rows to get equal bits, wherever they are, which BLAS does not
        # promise.
        totals += np.einsum("ki,in->kn", self._coefficients, terms)
        totals -= logs.sum(axis=0)

    def sums(self, cells: np.ndarray, responsibilities: np.ndarray) -> np.ndarray:
        """Return each component's weighted sum of each count, and its weight, as (2, k, m)."""
        return np.array(np.hsplit(np.dot(responsibilities, self._terms(cells).T), 2))
