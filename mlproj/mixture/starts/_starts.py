"""Starting points for EM: partitions of a sample, permuted to fit the labels and constraints."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mlproj._rows.kernels import SingularCovarianceError, Statistics, _covariance
from mlproj.mixture.em._loop import EM
from mlproj.mixture.mstep._maximization import Estimate
from mlproj.mixture.starts._numbering import number_clusters
from mlproj.mixture.starts._splits import Recipe, Sample, around_labels

# How many numberings of the clusters are run when none meets the constraints.
_NUMBERINGS_RUN = 2


def make_starts(
    em: EM,
    sample: Sample,
    recipes: list[Recipe],
    n_starts: int,
    given: dict[str, np.ndarray],
    rng: np.random.RandomState,
) -> Iterator[list[Estimate]]:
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
    members: np.ndarray,
    sample: Sample,
    given: dict[str, np.ndarray],
    em: EM,
    most: int = _NUMBERINGS_RUN,
) -> list[Estimate]:
    """Return a feasible start from a table of memberships, or more if its numbering is in doubt."""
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
        orders = number_clusters(clusters, disagreement, em)

    def start_from(order: np.ndarray, rough: bool = False) -> Estimate:
        if known.any():
            relabelled = np.where(known.any(axis=0), known * members.any(axis=0), members[order])
            matched = _summarise(sample, relabelled, diagonal)
        else:
            matched = Statistics(*(field[order] for field in vars(clusters).values()))
        step = maximizer.step(matched, None, rough)
        return maximizer.project(replace(step.parameters, **given)) if given and not rough else step

    def loss(step: Estimate) -> float:
        try:
            return -em.expectation.score(step.parameters).objective
        except SingularCovarianceError:
            return np.inf

    if len(orders) > _NUMBERINGS_RUN:
        if all(region.is_small for region in maximizer.regions.values()):
            return sorted(map(start_from, orders), key=loss)[:most]
        orders.sort(key=lambda order: loss(start_from(order, rough=True)))
    return [start_from(order) for order in orders[:most]]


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
        scatters.append(_covariance.add_to_diagonals(scatter[None], unseen * columns.units**2)[0])
    return Statistics(counts / counts.sum(), np.array(means), np.array(scatters))
