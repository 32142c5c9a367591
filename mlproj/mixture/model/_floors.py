"""The least variance of each component in each column, where the likelihood has no maximum."""

from dataclasses import dataclass

import numpy as np

from mlproj._kernels import _covariance
from mlproj.mixture.model._columns import FLAT_RIDGES, Columns
from mlproj.mixture.model._structure import Structure

# A column has a part in a flat direction if it holds this share of its squared length.
_INVOLVED = 1e-6


@dataclass(frozen=True)
class Floors:
    """Chooses the floors, components by columns, so that they touch only what could collapse.

    ``fixed`` always holds. A column's grid floor holds for every component, and its heap floor for
    those that sit on a heap. If the components' rows are known, the likelihood is bounded unless
    some are flat. The floors of repeated values are then ``on_demand``, for columns found flat.
    """

    columns: Columns
    structure: Structure
    fixed: np.ndarray
    on_demand: bool

    def choose(
        self, means: np.ndarray, scatters: np.ndarray, shares: np.ndarray, before: np.ndarray | None
    ) -> np.ndarray:
        """Return the floors for components with these moments, which had the floors ``before``."""
        floors = self._of_repeats(means, scatters)
        if self.on_demand and floors.any():
            needed = self._flat_columns(scatters, shares)
            if before is not None:
                needed |= (before > self._shared(self.fixed[None])).any(axis=0)
            floors = floors * needed
        return self._shared(np.maximum(floors, self.fixed))

    def _of_repeats(self, means: np.ndarray, scatters: np.ndarray) -> np.ndarray:
        """A component sits on a heap if its mean is within a deviation of it, and within its bin.

        By Cantelli's inequality, a component any further away has under half its rows on the heap.
        """
        columns = self.columns
        if not len(columns.heaps):
            return np.broadcast_to(columns.grid_floors, means.shape)
        variances = _covariance.diagonals(scatters) + columns.ridge(scatters)
        reach = np.minimum(variances, columns.heap_floors)
        is_on = np.any((means - columns.heaps[:, None]) ** 2 <= reach, axis=0)
        return np.maximum(columns.grid_floors, is_on * columns.heap_floors)

    def _shared(self, floors: np.ndarray) -> np.ndarray:
        """A tied covariance collapses only if all components do. A sphere takes the mean floor."""
        shared = floors.min(axis=0, keepdims=True) if self.structure.tied else floors
        if self.structure.shape == "I":
            shared = shared.mean(axis=1, keepdims=True)
        return np.broadcast_to(shared, floors.shape)

    def _flat_columns(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Mark the columns that take part in a direction in which some component has no spread."""
        pooled = self.structure.pool(_covariance.add_to_diagonals(scatters, self.fixed), shares)
        scaled = pooled / _covariance.outer_products(np.sqrt(self.columns.ridge(pooled)), pooled)
        if _covariance.is_diagonal(scaled):
            return np.any(scaled < FLAT_RIDGES, axis=0)
        if _covariance.is_positive(_covariance.add_to_diagonals(scaled, -FLAT_RIDGES)):
            return np.zeros(len(self.fixed), dtype=bool)
        values, axes = np.linalg.eigh(scaled)
        return np.any(np.sum(axes**2 * (values < FLAT_RIDGES)[:, None], axis=2) > _INVOLVED, axis=0)


def raise_to_floor(scatters: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Return the likeliest covariances that each exceed ``diag(floor)`` in every direction.

    Along the axes that make both matrices diagonal, that is the larger of the two. The result is
    the argument itself if no floor binds.
    """
    if not floors.any():
        return scatters
    if _covariance.is_diagonal(scatters):
        return np.maximum(scatters, floors) if (scatters < floors).any() else scatters
    if _covariance.is_positive(_covariance.add_to_diagonals(scatters, -floors)):
        return scatters
    # Against the sum of the two, the floor's eigenvalues are from 0 to 1 however flat either is.
    factors = _covariance.precision_factors(_covariance.add_to_diagonals(scatters, floors))
    floored = floors.any(axis=0)
    deviations = np.sqrt(floors[:, floored, None])
    whitened = factors[:, floored] * deviations
    shares, axes = np.linalg.eigh(whitened @ whitened.transpose(0, 2, 1))
    excess = np.maximum(2 - 1 / np.maximum(shares, 0.5), 0)
    raised, roots = scatters.copy(), deviations * axes * np.sqrt(excess)[:, None, :]
    raised[np.ix_(np.ones(len(raised), bool), floored, floored)] += _covariance.squares(roots)
    return raised
