"""Match a start's clusters to components, to fit the labels and constraints.

EM cannot swap two components, so a start with the wrong numbering would stay wrong.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from math import isclose

import numpy as np
from scipy.optimize import linear_sum_assignment

from mlproj._kernels import _covariance
from mlproj._limits import BlockName
from mlproj.mixture.em._loop import EM
from mlproj.mixture.model._parameters import Statistics
from mlproj.mixture.model._parts import with_indicators
from mlproj.mixture.mstep._region import Region

# How many numberings are offered when none meets the constraints.
_NUMBERINGS_SCORED = 6
# Roughly the likelihood lost to a unit of squared violation, and to a mislabelled share of rows.
_VIOLATION_COSTS = dict.fromkeys(BlockName, 4.0) | {BlockName.VARIANCES: 0.25}
_LABEL_COST = 4.0


def number_clusters(clusters: Statistics, disagreement: np.ndarray, em: EM) -> list[np.ndarray]:
    """Return the assignments of clusters to components that violate labels and constraints least.

    ``clusters`` has their shares, means and scatters, and ``em`` the constraints. Each result is a
    permutation whose entry j is the cluster that becomes component j, and the best comes first.
    ``disagreement[j, c]`` is the cost in labelled rows of making cluster c component j. There are
    several only if no permutation was found that violates nothing.
    """
    maximizer, sizes, layout = em.maximizer, em.expectation.sizes, em.maximizer.layout
    components, by_labels = linear_sum_assignment(disagreement)
    regions = {block: each for block, each in maximizer.regions.items() if each.variables.size}
    if not regions and sizes is None:
        return [by_labels]
    # Entry (j, c) is the cost of making cluster c component j, from the limits on j alone.
    table, constant = _LABEL_COST * disagreement, 0.0
    if sizes is not None:
        allowed = np.clip(
            clusters.shares, *np.divide([sizes.lower, sizes.upper], sizes.total)[..., None]
        )
        table += _VIOLATION_COSTS[BlockName.WEIGHTS] * (clusters.shares - allowed) ** 2
    slices = (
        () if clusters.discrete is None else with_indicators(maximizer.parts, clusters.discrete)
    )
    indicators, chains = {part.block: part.estimate(*own) for part, own in slices}, []
    for block, region in regions.items():
        if block in indicators:
            values = indicators[block]
            variables = np.arange(values.size).reshape(values.shape)
        elif block == BlockName.VARIANCES:
            free = maximizer.regularise(clusters)
            values, variables = maximizer.logs(_covariance.decompose(free)[0]), layout.eigenvalues
        elif block == BlockName.MEANS:
            values, variables = clusters.means, layout.means
        else:
            values, variables = clusters.shares[:, None], components[:, None]
        # The component and the axis that each variable belongs to.
        owners, axes = np.empty((2, variables.max() + 1), dtype=int)
        owners[variables], axes[variables] = np.indices(variables.shape)
        costs = _violation_table(region, owners[region.variables], values, axes)
        table += _VIOLATION_COSTS[block] * costs
        for at, gaps in region.chains:
            own = region.variables[at]
            chains.append((owners[own], values[:, axes[own[0]]] / region.unit[at[0]], gaps))
        if not region.chains and block not in indicators:
            # The other linear constraints treat all components alike.
            violations = region.linear_violations(region.to_point(values[by_labels[owners], axes]))
            constant += _VIOLATION_COSTS[block] * violations @ violations

    if not chains and np.all(table == table[0]):
        return [by_labels]

    def cost(order: np.ndarray) -> float:
        """Return the weighted squared violation when cluster ``order[j]`` becomes component j."""
        total = constant + table[components, order].sum()
        for owners, heights, gaps in chains:
            shortfalls = np.maximum(gaps - np.diff(heights[order[owners]]), 0)
            total += _VIOLATION_COSTS[BlockName.MEANS] * shortfalls @ shortfalls
        return total

    if cost(by_labels) == 0:
        return [by_labels]
    # Swaps alone can stall short of a sorted order, so the sorted orders are tried first.
    heights = np.vstack([clusters.means.T, *(chain[1] for chain in chains)])
    return _descend_by_swaps(min([by_labels, *np.argsort(heights)], key=cost), cost)


def _violation_table(
    region: Region, owners: np.ndarray, values: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Return a table whose entry (j, c) is cluster c's squared violation of component j's limits.

    Only the bounds, nonlinear constraints and equal levels of ``region`` count, as each concerns
    one component. Row c of ``values`` is cluster c's part of the block that the region limits.
    ``axes`` gives the column of ``values`` for every such parameter of the mixture, and ``owners``
    the component of each that is constrained.
    """
    costs = np.zeros((len(values), len(values)))
    for cluster, own in enumerate(values):
        point = region.to_point(own[axes])
        outside = np.maximum(np.maximum(region.lower - point, point - region.upper), 0)
        if outside.any():
            costs[:, cluster] = np.bincount(owners, outside**2, len(values))
        for curve in region.curves.values():
            costs[owners[curve.at[0]], cluster] += curve.violation(point) ** 2
        for at, _ in region.bands if region.simplexes else []:
            costs[owners[at[0, 0]], cluster] += np.ptp(point[at]) ** 2
    return costs


def _descend_by_swaps(order: np.ndarray, cost: Callable[[np.ndarray], float]) -> list[np.ndarray]:
    """Minimise ``cost`` over permutations, from ``order``, by taking the best swap of two entries.

    Returns the local minimum. Unless its cost is zero, a few of its best neighbours follow it.
    """
    least = cost(order)
    while least > 0:
        nearby = sorted(((cost(each), each) for each in _swaps(order)), key=lambda pair: pair[0])
        # Swapping components that the constraints treat alike changes the cost only by rounding.
        distinct = [(least, order)]
        for trial, each in nearby:
            if len(distinct) < _NUMBERINGS_SCORED and all(
                not isclose(trial, seen) for seen, _ in distinct
            ):
                distinct.append((trial, each))
        if len(distinct) == 1 or distinct[1][0] > least:
            return [each for _, each in distinct]
        least, order = distinct[1]
    return [order]


def _swaps(order: np.ndarray) -> Iterator[np.ndarray]:
    """Yield every permutation that differs from ``order`` by a swap of two entries."""
    for first, second in combinations(range(len(order)), 2):
        swapped = order.copy()
        swapped[[first, second]] = order[[second, first]]
        yield swapped
