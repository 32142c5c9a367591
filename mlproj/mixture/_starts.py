"""Starting points for EM: varied partitions of the rows, matched to the constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from math import isclose

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans, kmeans_plusplus

from mlproj.constraints._mixture_limits import BlockName
from mlproj.mixture import _covariance as covariance
from mlproj.mixture._likelihood import Statistics, mean_log_likelihood
from mlproj.mixture._maximization import AUTO_RIDGE, Maximizer, Step

# Larger data is represented by a sample of about this many rows while starts are compared.
_SAMPLE_ROWS = 20_000
_SAMPLE_ROWS_PER_MEAN = 20
# One k-means run on whitened data often splits along a direction that holds only noise.
_WHITENED_RUNS = 4
# When no numbering of the clusters meets the constraints: how many are scored, and how many run.
_NUMBERINGS_SCORED, _NUMBERINGS_RUN = 6, 2


@dataclass(frozen=True)
class Sample:
    """Distinct rows in sorted order, with weights that average one.

    This form makes a start the same whether rows are shuffled, repeated or weighted.
    """

    rows: np.ndarray
    weights: np.ndarray
    is_complete: bool

    @classmethod
    def draw(
        cls,
        X: np.ndarray,
        weights: np.ndarray | None,
        n_components: int,
        rng: np.random.RandomState,
    ) -> Sample:
        size = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN * n_components * X.shape[1])
        is_complete = len(X) <= size
        if not is_complete:
            chances = None if weights is None else weights / weights.sum()
            X, weights = X[np.sort(rng.choice(len(X), size, p=chances))], None
        rows, copies = np.unique(X, axis=0, return_inverse=True)
        totals = np.bincount(copies.ravel(), weights)
        kept = totals > 0
        return cls(rows[kept].astype(np.float64), totals[kept] / totals[kept].mean(), is_complete)

    def centred(self) -> np.ndarray:
        return self.rows - np.average(self.rows, axis=0, weights=self.weights)


def _raw(sample: Sample, units: np.ndarray) -> np.ndarray:
    return sample.centred() / units.max()


def _scaled(sample: Sample, units: np.ndarray) -> np.ndarray:
    return sample.centred() / units


def _whitened(sample: Sample, units: np.ndarray) -> np.ndarray:
    scaled = _scaled(sample, units)
    variances, axes = np.linalg.eigh((scaled.T * sample.weights) @ scaled / len(scaled))
    # Flat directions hold only rounding errors, which must not be magnified.
    return scaled @ axes / np.sqrt(np.maximum(variances, np.sqrt(AUTO_RIDGE)))


def _memberships(labels: np.ndarray, n_components: int) -> np.ndarray:
    """Turn labels into responsibilities. With too few clusters, components share them."""
    _, labels = np.unique(labels, return_inverse=True)
    members = np.arange(n_components)[:, None] % (labels.max() + 1) == labels
    return members / members.sum(axis=0)


def _kmeans(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.RandomState, runs: int = 1
) -> np.ndarray:
    model = KMeans(min(k, len(points)), n_init=runs, random_state=rng)
    return _memberships(model.fit(points, sample_weight=weights).labels_, k)


def _best_kmeans(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.RandomState
) -> np.ndarray:
    return _kmeans(points, weights, k, rng, _WHITENED_RUNS)


def _spread_rows(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.RandomState
) -> np.ndarray:
    seeds, _ = kmeans_plusplus(points, min(k, len(points)), sample_weight=weights, random_state=rng)
    return _memberships(cdist(points, seeds).argmin(axis=1), k)


def _random_rows(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.RandomState
) -> np.ndarray:
    chosen = rng.choice(len(points), min(k, len(points)), replace=False, p=weights / weights.sum())
    return _memberships(cdist(points, points[chosen]).argmin(axis=1), k)


def _random_shares(
    points: np.ndarray, weights: np.ndarray, k: int, rng: np.random.RandomState
) -> np.ndarray:
    shares = rng.uniform(size=(k, len(points)))
    return shares / shares.sum(axis=0)


View = Callable[[Sample, np.ndarray], np.ndarray]
Partition = Callable[[np.ndarray, np.ndarray, int, np.random.RandomState], np.ndarray]

# The starts that each value of `init_params` cycles through.
RECIPES: dict[str, list[tuple[View, Partition]]] = {
    "auto": [
        (_raw, _kmeans),
        (_scaled, _kmeans),
        (_whitened, _best_kmeans),
        (_scaled, _random_rows),
        (_whitened, _spread_rows),
    ],
    "kmeans": [(_raw, _kmeans)],
    "k-means++": [(_raw, _spread_rows)],
    "random": [(_raw, _random_shares)],
    "random_from_data": [(_raw, _random_rows)],
}


def make_starts(
    sample: Sample,
    recipe: tuple[View, Partition],
    given: dict[str, np.ndarray],
    maximizer: Maximizer,
    rng: np.random.RandomState,
) -> list[Step]:
    """Return a feasible start from one partition, or two if its numbering is in doubt.

    ``given`` holds the fields of `Parameters` that the user chose.
    """
    view, partition = recipe
    points, k = view(sample, maximizer.units), maximizer.layout.n_components
    responsibilities = partition(points, sample.weights, k, rng) * sample.weights
    clusters = _summarise(sample.rows, responsibilities, maximizer.structure.diagonal)
    if "means" in given:
        distances = cdist(given["means"] / maximizer.units, clusters.means / maximizer.units)
        orders = [linear_sum_assignment(distances**2)[1]]
    else:
        orders = _match_to_constraints(clusters, maximizer)

    def start_from(order: np.ndarray) -> Step:
        matched = Statistics(
            clusters.shares[order], clusters.means[order], clusters.scatters[order]
        )
        step = maximizer.step(matched, None)
        return maximizer.project(replace(step.parameters, **given)) if given else step

    def loss(step: Step) -> float:
        try:
            return -mean_log_likelihood(sample.rows, sample.weights, step.parameters)
        except covariance.SingularCovarianceError:
            return np.inf

    starts = [start_from(order) for order in orders]
    return starts if len(starts) <= _NUMBERINGS_RUN else sorted(starts, key=loss)[:_NUMBERINGS_RUN]


def _summarise(rows: np.ndarray, responsibilities: np.ndarray, diagonal: bool) -> Statistics:
    counts = responsibilities.sum(axis=1)
    fractions = responsibilities / counts[:, None]
    means = rows[0] + fractions @ (rows - rows[0])
    scatters = []
    for mean, fraction in zip(means, fractions, strict=True):
        weighted = (rows - mean) * np.sqrt(fraction)[:, None]
        scatters.append(np.square(weighted).sum(axis=0) if diagonal else weighted.T @ weighted)
    return Statistics(counts / counts.sum(), means, np.array(scatters))


def _match_to_constraints(clusters: Statistics, maximizer: Maximizer) -> list[np.ndarray]:
    """Return the numberings of the clusters that break the constraints least.

    EM cannot swap two components, so a start with the wrong numbering would stay wrong.
    """
    order = np.arange(len(clusters.shares))
    regions = {
        block: region for block, region in maximizer.regions.items() if region.variables.size
    }
    if not regions:
        return [order]
    free = maximizer.free_covariances(clusters.scatters, clusters.shares)
    logs = maximizer.log_eigenvalues(covariance.decompose(free)[0])[maximizer.layout.eigenvalues]

    def cost(order: np.ndarray) -> float:
        variances = np.empty(maximizer.layout.eigenvalues.max() + 1)
        variances[maximizer.layout.eigenvalues] = logs[order]
        # The factors make a unit of violation cost roughly as much likelihood in each block.
        blocks = {
            BlockName.WEIGHTS: (clusters.shares[order], 4.0),
            BlockName.MEANS: (clusters.means[order], 4.0),
            BlockName.VARIANCES: (variances, 0.25),
        }
        return sum(
            factor * np.sum(regions[block].violations(regions[block].to_point(values)) ** 2)
            for block, (values, factor) in blocks.items()
            if block in regions
        )

    # Swaps alone can stall short of a sorted order, so the sorted orders are tried first.
    order = min([order, *np.argsort(clusters.means, axis=0).T], key=cost)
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
