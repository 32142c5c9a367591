"""Starting points for EM: partitions of a sample, permuted to fit the labels and constraints."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mlproj._kernels import DiscreteParts, SingularCovarianceError, _covariance
from mlproj.mixture.em._loop import EM
from mlproj.mixture.model._parameters import Parameters, Statistics
from mlproj.mixture.mstep._maximization import Estimate
from mlproj.mixture.starts._clusterings import Recipe, Sample, fill_centres
from mlproj.mixture.starts._numbering import number_clusters
from mlproj.mixture.starts._within_classes import split_classes

# How many numberings of the clusters are run when none meets the constraints.
_NUMBERINGS_RUN = 2
# Where classes own components, the labels outweigh the constraints in numbering by this much.
_CLASS_COST = 1e3
# EM cannot leave a probability of zero, so a start mixes in this share of the whole table's levels.
_WHOLE_TABLE_SHARE = 0.05


def make_starts(
    em: EM,
    sample: Sample,
    recipes: list[Recipe],
    n_starts: int,
    given: dict[str, np.ndarray],
    guesses: Mapping[int, Parameters],
    rng: np.random.RandomState,
) -> Iterator[list[Estimate]]:
    """Partition the sample ``n_starts`` times, and yield a list of feasible starts from each.

    Each start is parameters for ``em``. The partitioning methods, such as k-means, cycle through
    ``recipes``, and a repeated partition gives an empty list. ``given`` holds the fields of
    `Parameters` that the user chose, and ``guesses`` maps classes to mixtures that were fitted to
    them alone.
    """
    k, owners, seen = em.maximizer.layout.n_components, em.expectation.data.owners, set()
    for number in range(n_starts):
        view, partition = recipe = recipes[number % len(recipes)]
        # Labels make the first start and every third one; the rest guard against misleading ones.
        is_by_labels = number % 3 == 0 and sample.labels.max() >= 0
        if owners is not None and (is_by_labels or sample.labels.min() >= 0):
            own = {} if number else guesses
            members = split_classes(sample, np.array(owners), recipe, own, rng)
        elif is_by_labels:
            points, known = sample.points("scaled"), sample.labels == np.arange(k)[:, None]
            members = points.nearest(fill_centres(points, known, rng)).members
        else:
            members = partition(sample.points(view), k, rng)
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
    """Turn memberships, clusters by rows, into starting parameters that meet the constraints.

    The rows are those of ``sample``. The clusters are assigned to components to suit its labels and
    the constraints of ``em``. If no assignment suits them fully, up to ``most`` starts are
    returned. ``given`` holds fields of `Parameters` that replace the estimated ones.
    """
    maximizer, diagonal = em.maximizer, em.maximizer.structure.diagonal
    clusters = _cluster_statistics(sample, members, diagonal)
    owners = em.expectation.data.owners
    known = sample.labels == np.array(owners or range(len(members)))[:, None]
    if "means" in given:
        distances = cdist(given["means"] / maximizer.units, clusters.means / maximizer.units)
        orders = [linear_sum_assignment(distances**2)[1]]
    else:
        # Entry (j, c): the share of the labelled weight that has label j but is not in cluster c.
        rows = np.flatnonzero(sample.labels >= 0)
        labelled = known[:, rows] * sample.weights[rows]
        disagreement = labelled @ (members[:, rows] == 0).T / (labelled.sum() or 1)
        orders = number_clusters(clusters, disagreement * (_CLASS_COST if owners else 1), em)

    def start_from(order: np.ndarray, rough: bool = False) -> Estimate:
        """Return the result of an M-step in which cluster ``order[j]`` is component j.

        A ``rough`` step is cheaper, but may violate constraints on many parameters, and ignores the
        user's starting values.
        """
        if known.any():
            # A labelled row that is in none of its own components is shared among them.
            own = known * members[order]
            own = np.where(own.any(axis=0), own, known * members.any(axis=0))
            own /= np.where(own.any(axis=0), own.sum(axis=0), 1)
            relabelled = np.where(known.any(axis=0), own, members[order])
            matched = _cluster_statistics(sample, relabelled, diagonal)
        else:
            matched = Statistics(
                clusters.shares[order],
                clusters.means[order],
                clusters.scatters[order],
                discrete=None if clusters.discrete is None else clusters.discrete[:, order],
            )
        step = maximizer.step(matched, None, rough)
        if rough or not given:
            return step
        own = step.parameters
        weights, means, covariances = (
            given.get(name, getattr(own, name)) for name in ("weights", "means", "covariances")
        )
        return maximizer.project(Parameters(weights, means, covariances, own.dof, own.parts))

    def loss(step: Estimate) -> float:
        """Return minus EM's objective at this start, or infinity if a covariance is singular."""
        try:
            return -em.expectation.score(step.parameters).objective
        except SingularCovarianceError:
            return np.inf

    if len(orders) > _NUMBERINGS_RUN:
        orders.sort(key=lambda order: loss(start_from(order, rough=True)))
    return [start_from(order) for order in orders[:most]]


def _cluster_statistics(sample: Sample, members: np.ndarray, diagonal: bool) -> Statistics:
    """Return the shares, means and covariances of clusters, given memberships as clusters by rows.

    Each column's moments use only its observed cells. Only variances are computed if ``diagonal``.
    A cluster with no rows gets the moments of the whole ``sample``.
    """
    responsibilities = members * sample.weights
    # A cluster with no rows starts as the whole sample, with the weight of one row.
    responsibilities[~members.any(axis=1)] = sample.weights / len(sample.rows)
    counts, has_gaps = responsibilities.sum(axis=1), np.isnan(sample.continuous).any()
    means, scatters, unseen = [], [], np.zeros((len(members), len(sample.columns.centre)))
    for cluster, own in enumerate(responsibilities):
        (rows,) = (own > 0).nonzero()
        cells, fractions = sample.continuous_at(rows), own[rows] / counts[cluster]
        if has_gaps:
            mean, unseen[cluster] = _centre_observed(cells, fractions, sample.columns.centre)
        else:
            mean = _centre(cells, fractions)
        cells *= np.sqrt(fractions)[:, None]
        means.append(mean)
        scatters.append(np.einsum("ni,ni->i", cells, cells) if diagonal else cells.T.dot(cells))
    filled = _covariance.add_to_diagonals(np.array(scatters), unseen * sample.columns.units**2)
    shares, discrete = counts / counts.sum(), None
    if sample.parts:
        kernels = DiscreteParts([part.kernel() for part in sample.parts], len(members))
        discrete = kernels.sums(sample.rows, responsibilities / counts.sum())
        whole = np.hstack([part.values for part in sample.parts])
        discrete += _WHOLE_TABLE_SHARE * shares[:, None] * [whole, np.ones_like(whole)]
    return Statistics(shares, np.array(means), filled, discrete=discrete)


def _centre(cells: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Subtract from (n, d) ``cells`` their mean under weights that sum to one, and return it.

    The first row is subtracted before, so that a constant column becomes exactly zero.
    """
    origin = cells[0].copy()
    cells -= origin
    cells -= (shift := fractions.dot(cells))
    return origin + shift


def _centre_observed(
    cells: np.ndarray, fractions: np.ndarray, default: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Centre ``cells`` in place as `_centre` does, on the means of those that are not NaN.

    NaN becomes zero, and the rest are scaled so that each column keeps its observed variance.
    Returns the means, and a mask of the columns with no observed cell, whose mean is ``default``.
    """
    present = ~np.isnan(cells)
    origin = np.where(present[0], cells[0], default)
    offsets, coverage = np.where(present, cells - origin, 0), fractions @ present
    unseen = coverage == 0
    coverage[unseen] = 1
    shift = fractions @ offsets / coverage
    cells[:] = (offsets - shift) * present / np.sqrt(coverage)
    return origin + shift, unseen
