"""Starting points for EM: partitions of a sample, numbered to suit the labels and constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from math import isclose

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mlproj.constraints._mixture_limits import BlockName
from mlproj.mixture import _covariance as covariance
from mlproj.mixture._em import EM
from mlproj.mixture._likelihood import Statistics
from mlproj.mixture._maximization import Step
from mlproj.mixture._splits import Recipe, Sample, around_labels

# When no numbering of the clusters meets the constraints: how many are scored, and how many run.
_NUMBERINGS_SCORED, _NUMBERINGS_RUN = 6, 2
# Roughly the likelihood lost to a unit of squared violation, and to a mislabelled share of rows.
_COSTS = {BlockName.WEIGHTS: 4.0, BlockName.MEANS: 4.0, BlockName.VARIANCES: 0.25}
_LABEL_COST = 4.0


def make_starts(
    em: EM,
    sample: Sample,
    recipes: list[Recipe],
    n_starts: int,
    given: dict[str, np.ndarray],
    rng: np.random.RandomState,
) -> Iterator[list[Step]]:
    """Yield the feasible starts from each partition of the sample, or none if it is not new.

    ``given`` holds the fields of `Parameters` that the user chose.
    """
    k, seen = em.maximizer.layout.n_components, set()
    for number in range(n_starts):
        view, partition = recipes[number % len(recipes)]
        # Labels make the first start and every third one; the rest guard against misleading ones.
        if number % 3 == 0 and sample.labels.max() >= 0:
            members = around_labels(sample.scaled, sample.labels, k, rng)
        else:
            members = partition(getattr(sample, view), k, rng)
        clusters = frozenset(hash(each.tobytes()) for each in members)
        yield [] if clusters in seen else starts_from(members, sample, given, em)
        seen.add(clusters)


def starts_from(
    members: np.ndarray, sample: Sample, given: dict[str, np.ndarray], em: EM
) -> list[Step]:
    """Return a feasible start from a table of memberships, or two if its numbering is in doubt."""
    maximizer, diagonal = em.maximizer, em.maximizer.structure.diagonal
    clusters = _summarise(sample, members, diagonal)
    known = sample.labels == np.arange(len(members))[:, None]
    if "means" in given:
        distances = cdist(given["means"] / maximizer.units, clusters.means / maximizer.units)
        orders = [linear_sum_assignment(distances**2)[1]]
    else:
        # Entry (j, c): the share of the labelled weight that has label j but is not in cluster c.
        labelled = known * sample.weights
        disagreement = labelled @ (members == 0).T / (labelled.sum() or 1)
        orders = _number_clusters(clusters, disagreement, em)

    def start_from(order: np.ndarray) -> Step:
        matched = Statistics(
            clusters.shares[order], clusters.means[order], clusters.scatters[order]
        )
        if known.any():
            relabelled = np.where(known.any(axis=0), known * members.any(axis=0), members[order])
            matched = _summarise(sample, relabelled, diagonal)
        step = maximizer.step(matched, None)
        return maximizer.project(replace(step.parameters, **given)) if given else step

    def loss(step: Step) -> float:
        try:
            return -em.expectation.score(step.parameters).objective
        except covariance.SingularCovarianceError:
            return np.inf

    starts = [start_from(order) for order in orders]
    return starts if len(starts) <= _NUMBERINGS_RUN else sorted(starts, key=loss)[:_NUMBERINGS_RUN]


def _summarise(sample: Sample, members: np.ndarray, diagonal: bool) -> Statistics:
    """Return the clusters' moments, each column's over its observed cells."""
    columns, observed = sample.columns, ~np.isnan(sample.rows)
    # A cluster with no rows starts as the whole sample, with the weight of one row.
    members = np.where(members.any(axis=1, keepdims=True), members, 1 / len(sample.rows))
    responsibilities = members * sample.weights
    counts = responsibilities.sum(axis=1)
    means, scatters = [], []
    for fractions in responsibilities / counts[:, None]:
        rows = np.flatnonzero(fractions)
        present, fractions = observed[rows], fractions[rows]
        origin = np.where(present[0], sample.rows[rows[0]], columns.centre)
        offsets, coverage = np.where(present, sample.rows[rows] - origin, 0), fractions @ present
        unseen = coverage == 0
        coverage[unseen] = 1
        shift = fractions @ offsets / coverage
        weighted = (offsets - shift) * present * np.sqrt(fractions[:, None] / coverage)
        scatter = np.square(weighted).sum(axis=0) if diagonal else weighted.T @ weighted
        means.append(origin + shift)
        scatters.append(covariance.add_to_diagonals(scatter[None], unseen * columns.units**2)[0])
    return Statistics(counts / counts.sum(), np.array(means), np.array(scatters))


def _number_clusters(clusters: Statistics, disagreement: np.ndarray, em: EM) -> list[np.ndarray]:
    """Return the numberings of the clusters that break the labels and constraints least.

    EM cannot swap two components, so a start with the wrong numbering would stay wrong.
    """
    maximizer, sizes, layout = em.maximizer, em.expectation.sizes, em.maximizer.layout
    components, by_labels = linear_sum_assignment(disagreement)
    regions = {block: each for block, each in maximizer.regions.items() if each.variables.size}
    if not regions and sizes is None:
        return [by_labels]
    free = maximizer.regularise(clusters.scatters, clusters.shares)
    logs = maximizer.logs(covariance.decompose(free)[0])

    def cost(order: np.ndarray) -> float:
        shares = clusters.shares[order]
        values = {
            BlockName.WEIGHTS: shares,
            BlockName.MEANS: clusters.means[order],
            BlockName.VARIANCES: layout.to_variables(logs[order]),
        }
        total = _LABEL_COST * disagreement[components, order].sum()
        for block, region in regions.items():
            total += _COSTS[block] * np.sum(region.violations(region.to_point(values[block])) ** 2)
        if sizes is not None:
            allowed = np.clip(shares, sizes.lower / sizes.total, sizes.upper / sizes.total)
            total += _COSTS[BlockName.WEIGHTS] * np.sum((shares - allowed) ** 2)
        return total

    # Swaps alone can stall short of a sorted order, so the sorted orders are tried first.
    return _swap_downhill(min([by_labels, *np.argsort(clusters.means, axis=0).T], key=cost), cost)


def _swap_downhill(order: np.ndarray, cost: Callable[[np.ndarray], float]) -> list[np.ndarray]:
    """Return an order that no swap improves, and unless it costs nothing, its best neighbours."""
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
    for first, second in combinations(range(len(order)), 2):
        swapped = order.copy()
        swapped[[first, second]] = order[[second, first]]
        yield swapped
