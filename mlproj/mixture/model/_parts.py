"""The discrete parts of a component: Poisson counts and categorical columns.

A component is a product of parts, each over some columns. One multivariate Gaussian or t covers the
continuous columns, and the parts here cover the rest. They are described by *indicators*: a count
itself, or a 0/1 flag for each level. A part's parameters are its indicators' expected values.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from mlproj._kernels import CountKernel, DiscreteKernel, LevelKernel
from mlproj._limits import BlockName
from mlproj._tolerances import EPSILON

# Starts see only this many of a column's most common levels, which bounds their memory.
_MAX_START_LEVELS = 20
# Inside a mixture this stands for a rate or probability that limits force to zero. It has a finite
# logarithm, and the few rows that it still attracts give the limit its price.
RULED_OUT = 1e-100


@dataclass(frozen=True)
class DiscretePart(ABC):
    """One part of all k components. ``values`` has the (k, m) expected values of its indicators."""

    # The block of the M-step that holds the values.
    block: ClassVar[BlockName]
    values: np.ndarray

    def with_values(self, values: np.ndarray) -> Self:
        """Return the part for the same columns, with these (k, m) rates or probabilities."""
        return replace(self, values=values)

    @property
    @abstractmethod
    def n_columns(self) -> int:
        """The number of columns that the part covers."""

    @property
    @abstractmethod
    def simplexes(self) -> np.ndarray | None:
        """For each indicator, the number of the set in which it sums to one. None if no sets do."""

    @abstractmethod
    def kernel(self) -> DiscreteKernel:
        """Return the routines for rows' log densities and sufficient statistics at these values."""

    @abstractmethod
    def estimate(self, sums: np.ndarray, exposures: np.ndarray) -> np.ndarray:
        """Return the (k, m) maximum-likelihood values, given the statistics from the kernel."""

    @abstractmethod
    def draw(self, components: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        """Draw a row of cells from each of the listed ``components``, as (n, n_columns)."""

    @abstractmethod
    def coordinates(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a point for each weighted row of cells, in which k-means can look for clusters.

        Each column is centred and has a total variance of about one. A missing cell is at zero.
        """


@dataclass(frozen=True)
class Poisson(DiscretePart):
    """Independent Poisson columns. The values are their rates."""

    block = BlockName.RATES

    @property
    def n_columns(self) -> int:
        """The number of count columns."""
        return self.values.shape[1]

    @property
    def simplexes(self) -> None:
        """None, as rates need not sum to one."""

    def kernel(self) -> DiscreteKernel:
        """Return the routines for Poisson log densities and sums at these rates."""
        return CountKernel(self.values)

    def estimate(self, sums: np.ndarray, exposures: np.ndarray) -> np.ndarray:
        """Return the (k, m) rates: each count's weighted sum over the weight of its rows."""
        return sums / exposures

    def draw(self, components: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        """Draw a row of counts from each of the listed ``components``."""
        return rng.poisson(self.values[components])

    def coordinates(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weighted rows' standardised square roots, which have an even variance."""
        roots, observed = np.sqrt(np.nan_to_num(cells)), ~np.isnan(cells)
        totals = np.maximum(weights @ observed, weights.min())
        centred = (roots - weights @ roots / totals) * observed
        variances = weights @ centred**2 / totals
        # What is left of a constant column is only rounding.
        return centred / np.sqrt(np.where(variances > EPSILON, variances, np.inf))


@dataclass(frozen=True)
class Categorical(DiscretePart):
    """Independent categorical columns. Column j has ``sizes[j]`` of the probabilities, in turn."""

    block = BlockName.LEVELS
    sizes: np.ndarray

    @property
    def n_columns(self) -> int:
        """The number of categorical columns."""
        return len(self.sizes)

    @property
    def simplexes(self) -> np.ndarray:
        """The number of the column that each level belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def by_column(self) -> list[np.ndarray]:
        """Return each column's probabilities, as components by levels."""
        return np.hsplit(self.values, np.cumsum(self.sizes)[:-1])

    def kernel(self) -> DiscreteKernel:
        """Return the routines for levels' log probabilities and weights at these probabilities."""
        return LevelKernel(self.sizes, self.values)

    def estimate(self, sums: np.ndarray, exposures: np.ndarray) -> np.ndarray:
        """Return the (k, m) probabilities: each level's share of the weight in its column."""
        totals = np.add.reduceat(sums, np.cumsum(self.sizes) - self.sizes, axis=1)
        return sums / np.repeat(totals, self.sizes, axis=1)

    def draw(self, components: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        """Draw a row of level numbers from each of the listed ``components``."""
        cells = np.empty((len(components), self.n_columns))
        for component in np.unique(components):
            rows = np.flatnonzero(components == component)
            for column, own in enumerate(self.by_column()):
                cells[rows, column] = rng.choice(own.shape[1], len(rows), p=own[component])
        return cells

    def coordinates(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weighted rows' flags for each column's common levels, centred and scaled."""
        columns = []
        for column, size in zip(cells.T, self.sizes, strict=True):
            codes = np.nan_to_num(column, nan=size).astype(np.intp)
            shares = np.bincount(codes, weights, size + 1)[:size]
            shares = shares / (shares.sum() or 1)
            # The second of two flags would only repeat the first.
            common = np.argsort(-shares, kind="stable")[: 1 if size == 2 else _MAX_START_LEVELS]
            flags = (np.arange(size)[:, None] == common) - shares[common]
            flags /= np.sqrt(shares[common] @ (1 - shares[common])) or 1
            columns.append(np.pad(flags, [(0, 1), (0, 0)]).take(codes, axis=0))
        return np.hstack(columns)


def with_exact_zeros(values: np.ndarray) -> np.ndarray:
    """Return a copy of some rates or probabilities, with zero in place of `RULED_OUT`."""
    return np.where(values <= RULED_OUT, 0.0, values)


def with_cells(
    parts: Sequence[DiscretePart], X: np.ndarray
) -> Iterator[tuple[DiscretePart, np.ndarray]]:
    """Yield each part with a view of its columns. The parts cover X's last columns, in turn."""
    start = X.shape[1] - sum(part.n_columns for part in parts)
    for part in parts:
        yield part, X[:, start : (start := start + part.n_columns)]


def with_indicators(
    parts: Sequence[DiscretePart], array: np.ndarray
) -> Iterator[tuple[DiscretePart, np.ndarray]]:
    """Yield each part with its slice of ``array``, whose last axis runs over all indicators."""
    start = 0
    for part in parts:
        yield part, array[..., start : (start := start + part.values.shape[1])]
