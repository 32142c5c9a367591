"""Lower bounds on the variances ("floors"), for data on which the likelihood has no maximum."""

from dataclasses import dataclass

import numpy as np

from mlproj._kernels import _covariance
from mlproj.mixture.model._columns import SINGULAR_RIDGES, Columns
from mlproj.mixture.model._structure import Structure

# A column takes part in a null space if its squared loadings on that space add up to this.
_MIN_SQUARED_LOADING = 1e-6


@dataclass(frozen=True)
class Floors:
    """The rule that chooses a floor for each component and column, only where one could collapse.

    ``fixed`` holds floors that always apply, one per column. Columns that repeat values add those
    of `Repeats`: the grid floor for every component, and the heap floor for those centred on a
    heap.

    If labels fix the components' rows, the likelihood is bounded unless a scatter is singular. With
    ``on_demand``, the floors for repeated values apply only to the columns where one is.
    """

    columns: Columns
    structure: Structure
    fixed: np.ndarray
    on_demand: bool

    def choose(
        self,
        means: np.ndarray,
        scatters: np.ndarray,
        shares: np.ndarray,
        previous: np.ndarray | None,
    ) -> np.ndarray:
        """Return (k, d) variance floors for components with these means, scatters and row shares.

        ``previous`` holds the last iteration's floors, or None. With ``on_demand``, a column that
        needed a floor for repeated values there keeps it.
        """
        floors = self._floors_for_repeats(means, scatters)
        if self.structure.tied and not self.on_demand:
            # If most rows are in components on a heap, one small component that takes the rest can
            # shrink the shared variance almost to nothing, at the cost of the real clusters.
            highest = floors.max(axis=0)
            is_on_most_rows = shares @ (floors == highest) > shares.sum() / 2
            floors = np.maximum(floors, highest * is_on_most_rows)
        if self.on_demand and floors.any():
            needed = self._singular_columns(scatters, shares)
            if previous is not None:
                needed |= (previous > self._share_as_covariances(self.fixed[None])).any(axis=0)
            floors = floors * needed
        return self._share_as_covariances(np.maximum(floors, self.fixed))

    def _floors_for_repeats(self, means: np.ndarray, scatters: np.ndarray) -> np.ndarray:
        """Return the (k, d) variance floors that repeated values call for in these components.

        Rounded columns give all components one floor. A component may get a higher one if its mean
        is within one standard deviation of a heap (a value that many rows repeat), and within that
        value's bin. By Cantelli's inequality, one further away has under half of its rows there.
        """
        columns = self.columns
        if not len(columns.heaps):
            return columns.grid_floors[None].repeat(len(means), axis=0)
        variances = _covariance.diagonals(scatters) + columns.ridge(scatters)
        reach = np.minimum(variances, columns.heap_floors)
        is_on = np.any((means - columns.heaps[:, None]) ** 2 <= reach, axis=0)
        return np.maximum(columns.grid_floors, is_on * columns.heap_floors)

    def _share_as_covariances(self, floors: np.ndarray) -> np.ndarray:
        """Return (k, d) variance floors, made equal where the model makes the variances equal.

        A tied covariance collapses only if all components do, so it takes the least floor. A
        spherical one takes the mean over the columns.
        """
        shared = floors.min(axis=0, keepdims=True) if self.structure.tied else floors
        if self.structure.shape == "I":
            shared = shared.mean(axis=1, keepdims=True)
        return floors if shared is floors else np.broadcast_to(shared, floors.shape)

    def _singular_columns(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Mark the columns involved in a direction in which some component has no variance.

        The components' ``scatters`` first get the fixed floors, and are pooled as the covariance
        model says, weighted by their ``shares`` of the rows.
        """
        pooled = self.structure.pool(_covariance.add_to_diagonals(scatters, self.fixed), shares)
        scaled = pooled / _covariance.outer_products(np.sqrt(self.columns.ridge(pooled)), pooled)
        if _covariance.is_diagonal(scaled):
            return np.any(scaled < SINGULAR_RIDGES, axis=0)
        if _covariance.exceed(scaled, SINGULAR_RIDGES).all():
            return np.zeros(len(self.fixed), dtype=bool)
        values, axes = np.linalg.eigh(scaled)
        return np.any(
            np.sum(axes**2 * (values < SINGULAR_RIDGES)[:, None], axis=2) > _MIN_SQUARED_LOADING,
            axis=0,
        )


def raise_to_floor(scatters: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Return the maximum-likelihood covariances C subject to ``C - diag(floor)`` being PSD.

    ``scatters`` and the result are (k, d, d) or (k, d), and ``floors`` is (k, d). In the basis that
    diagonalises both a scatter and its floors, C takes the larger entry of the two. If no floor
    binds, ``scatters`` itself is returned.
    """
    if not floors.any():
        return scatters
    if _covariance.is_diagonal(scatters):
        return np.maximum(scatters, floors) if (scatters < floors).any() else scatters
    (binding,) = (~_covariance.exceed(scatters, floors)).nonzero()
    if not binding.size:
        return scatters
    raised, scatters, floors = scatters.copy(), scatters[binding], floors[binding]
    # Relative to the sum of the two, the floor's eigenvalues are in [0, 1] even if either is
    # singular.
    factors = _covariance.precision_factors(_covariance.add_to_diagonals(scatters, floors))
    (floored,) = floors.max(axis=0).nonzero()
    deviations = np.sqrt(floors.take(floored, axis=1))[:, :, None]
    shares, axes = np.linalg.eigh(_covariance.squares(factors.take(floored, axis=1) * deviations))
    roots = deviations * axes * np.sqrt(2 - 1 / np.maximum(shares, 0.5))[:, None, :]
    raised[binding[:, None, None], floored[:, None], floored] += _covariance.squares(roots)
    return raised
