"""Count the parameters that no equality holds. Inequalities remove none."""

import numpy as np

from mlproj._limits import BlockName
from mlproj._tolerances import ROUNDING
from mlproj.mixture.mstep._maximization import Maximizer
from mlproj.mixture.mstep._region import Region


def count_free_parameters(maximizer: Maximizer, held_weights: list[int]) -> int:
    regions = maximizer.regions
    n_weights = _count_weights(regions[BlockName.WEIGHTS], held_weights)
    n_means = int(np.sum(~_fixed(regions[BlockName.MEANS])))
    return n_weights + n_means + _count_covariances(maximizer)


def _fixed(region: Region) -> np.ndarray:
    fixed = np.zeros(len(region.coordinates.origin), dtype=bool)
    fixed[region.variables] = region.lower == region.upper
    return fixed


def _count_weights(region: Region, held: list[int]) -> int:
    # Limits that add up to one leave the weights no freedom either.
    if region.variables.size and min(1 - region.least.sum(), region.most.sum() - 1) <= ROUNDING:
        return 0
    free = ~_fixed(region)
    free[held] = False
    return max(int(free.sum()) - 1, 0)


def _count_covariances(maximizer: Maximizer) -> int:
    """Count volumes, shapes and angles. Equal bounds hold all of a component's eigenvalues."""
    region, structure = maximizer.regions[BlockName.VARIANCES], maximizer.structure
    layout = maximizer.layout
    round_ = _fixed(region)[layout.eigenvalues].all(axis=1)
    n_own, n_shared = int(np.sum(~round_)), int(not round_.any())
    closed = [at.shape[1] for at, width in region.bands if width == 0]
    n_volumes = n_shared if closed or structure.volume == "E" else n_own
    n_shapes = 0 if 1 in closed else {"I": 0, "E": n_shared, "V": n_own}[structure.shape]
    n_angles = structure.count_angles(round_ | (n_shapes == 0), layout.n_features)
    return n_volumes + n_shapes * (layout.n_features - 1) + n_angles
