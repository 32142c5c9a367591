"""Count a mixture's free parameters. Equality constraints remove some, and inequalities none."""

import numpy as np

from mlproj._limits import BlockName
from mlproj._tolerances import ROUNDING
from mlproj.mixture.mstep._maximization import Maximizer
from mlproj.mixture.mstep._region import Region


def count_free_parameters(maximizer: Maximizer, fixed_sizes: list[int]) -> int:
    """Count the free parameters of all the blocks, for the information criteria.

    ``fixed_sizes`` lists the components whose number of rows is fixed, and with it their weight.
    """
    regions = maximizer.regions
    n_weights = _count_weights(regions[BlockName.WEIGHTS], fixed_sizes)
    n_means = int(np.sum(~_fixed_variables(regions[BlockName.MEANS])))
    n_discrete = sum(block.count_free() for block in maximizer.discrete_blocks)
    return n_weights + n_means + n_discrete + _count_covariances(maximizer)


def _fixed_variables(region: Region) -> np.ndarray:
    """Mark, among all the weights, means or log-eigenvalues, those that equal bounds fix."""
    fixed = np.zeros(len(region.coordinates.origin), dtype=bool)
    fixed[region.variables] = region.lower == region.upper
    return fixed


def _count_weights(region: Region, fixed_sizes: list[int]) -> int:
    """Count the free mixing weights in their feasible ``region``, less one for their sum.

    ``fixed_sizes`` lists the components whose number of rows is fixed, and with it their weight.
    """
    # Limits that add up to one leave the weights no freedom either.
    if region.variables.size and min(1 - region.least.sum(), region.most.sum() - 1) <= ROUNDING:
        return 0
    free = ~_fixed_variables(region)
    free[fixed_sizes] = False
    return max(int(free.sum()) - 1, 0)


def _count_covariances(maximizer: Maximizer) -> int:
    """Count the covariances' free volumes, shape parameters and rotation angles."""
    region, structure = maximizer.regions[BlockName.VARIANCES], maximizer.structure
    if not (layout := maximizer.layout).n_features:
        return 0
    is_spherical = _fixed_variables(region)[layout.eigenvalues].all(axis=1)
    n_own, n_shared = int(np.sum(~is_spherical)), int(not is_spherical.any())
    # A ratio of one makes sums of log-eigenvalues equal: of one each, or of all for the volumes.
    equal_sums = [at.shape[1] for at, width in region.bands if width == 0]
    n_volumes = n_shared if equal_sums or structure.volume == "E" else n_own
    n_shapes = 0 if 1 in equal_sums else {"I": 0, "E": n_shared, "V": n_own}[structure.shape]
    n_angles = structure.count_angles(is_spherical | (n_shapes == 0), layout.n_features)
    return n_volumes + n_shapes * (layout.n_features - 1) + n_angles
