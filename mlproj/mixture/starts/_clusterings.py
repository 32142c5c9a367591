"""Methods that partition a sample of rows into clusters, from which EM can start.

A partition is an array of memberships, clusters by points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from mlproj._kernels import _compiled as compiled
from mlproj.mixture.em._loop import EM
from mlproj.mixture.estep._linked import LinkedExpectation
from mlproj.mixture.model._columns import AUTO_RIDGE, Columns
from mlproj.mixture.model._parts import DiscretePart, with_cells
from mlproj.mixture.starts._linked_views import SampleLinks

_MAX_KMEANS_STEPS = 25
# One k-means run on whitened data often splits along a direction that holds only noise.
_KMEANS_RESTARTS = 4
# A diagonal model of more columns than this is not whitened, to avoid a d x d matrix.
_MAX_WHITENED_FEATURES = 50

# Under Student's t, k-means leaves out this share of the rows, so that no outlier takes a cluster.
_HEAVY_TAIL_TRIM = 0.02

View = Literal["raw", "scaled", "whitened", "discriminant"]


class _Clustering(NamedTuple):
    """Memberships, clusters by points, and the weighted sum of squared distances to the centres."""

    members: np.ndarray
    inertia: float


class _Centres(NamedTuple):
    """The (k, d) centres of k-means, and the weighted sum of squared distances from them."""

    centres: np.ndarray
    inertia: float


class _Standardisation(NamedTuple):
    """The columns' centres and scales, and the weights of the rows that they came from."""

    centre: np.ndarray
    weights: np.ndarray
    units: np.ndarray


class Points:
    """Weighted points for k-means. NaN coordinates are ignored.

    The share ``trim`` of the weight that lies farthest from the centres belongs to no cluster.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray, trim: float) -> None:
        self.weights, self.trim = weights, trim
        self._observed = None if not np.isnan(values).any() else 1.0 - np.isnan(values)
        self.values = values if self._observed is None else np.nan_to_num(values)
        self._norms = np.einsum("ni,ni->n", self.values, self.values)

    def distances(self, centres: np.ndarray) -> np.ndarray:
        """Return squared distances over the observed coordinates, centres by points."""
        if self._observed is None:
            own = np.square(centres).sum(axis=1, keepdims=True)
        else:
            own = np.square(centres) @ self._observed.T
        distances = -2 * centres @ self.values.T
        distances += own
        distances += self._norms
        return np.maximum(distances, 0, out=distances)

    def centroids(self, members: np.ndarray) -> np.ndarray:
        """Return each cluster's weighted mean, given memberships as clusters by points.

        The result is (k, d), with 0 where a cluster has no observed value.
        """
        weighted = members * self.weights
        totals = (
            weighted.sum(1, keepdims=True) if self._observed is None else weighted @ self._observed
        )
        return weighted @ self.values / np.where(totals > 0, totals, 1)

    def inliers(self, distances: np.ndarray) -> np.ndarray:
        """Mark the points that remain once the farthest share ``trim`` of the weight is dropped.

        ``distances`` has one entry for each point.
        """
        if not self.trim:
            return np.ones(len(distances), dtype=bool)
        order = np.argsort(distances)
        totals = np.cumsum(self.weights[order])
        return distances <= distances[order[np.searchsorted(totals, (1 - self.trim) * totals[-1])]]

    def nearest(self, centres: np.ndarray) -> _Clustering:
        """Assign each point to its nearest centre, except for those that are trimmed.

        Returns the (k, n) memberships, in which tied centres share a point, and the weighted sum of
        squared distances.
        """
        distances = self.distances(centres)
        least = distances.min(axis=0)
        # Centres that coincide share their points, so none is left with nothing.
        members, kept = np.equal(distances, least, out=distances), self.inliers(least)
        members *= kept / np.maximum(members.sum(axis=0), 1)
        return _Clustering(members, least * kept @ self.weights)

    def lloyd_step(self, centres: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the centroids of the points nearest to each of the (k, d) ``centres``.

        The second result is the weighted sum of squared distances from the given centres.
        """
        if self._observed is None and not self.trim and compiled.takes(None):
            totals, sums, inertia = compiled.lloyd(self.values, self.weights, centres)
            return sums / np.where(totals > 0, totals, 1), inertia
        members, inertia = self.nearest(centres)
        return self.centroids(members), inertia


@dataclass(frozen=True)
class Sample:
    """Distinct rows in sorted order, with their labels, and with weights that average one.

    This form makes a start the same whether rows are shuffled, repeated or weighted. ``rows`` is
    stored by columns, because NumPy is slow along a short axis.
    """

    rows: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    columns: Columns
    trim: float
    may_whiten: bool
    links: SampleLinks | None
    parts: tuple[DiscretePart, ...]

    @classmethod
    def merge(cls, em: EM) -> Self:
        """Build the sample from the rows of ``em``, merging equal ones by adding their weights."""
        expectation, maximizer = em.expectation, em.maximizer
        rows = expectation.data.whole()
        labels = np.full(len(rows), -1.0) if rows.labels is None else rows.labels.astype(float)
        table = np.column_stack([np.where(np.isnan(rows.X[:]), np.inf, rows.X[:]), labels])
        order = np.argsort(table[:, 0])
        if (table[order[1:], 0] == table[order[:-1], 0]).any():
            order = np.lexsort(table.T[::-1])
        table, weights = table[order], None if rows.weights is None else rows.weights[order]
        is_new = np.append(True, (table[1:] != table[:-1]).any(axis=1))
        totals = np.bincount(np.cumsum(is_new) - 1, weights)
        links = None
        if isinstance(expectation, LinkedExpectation):
            in_sample = np.empty(len(rows), np.intp)
            in_sample[order] = (np.cumsum(totals > 0) - 1)[np.cumsum(is_new) - 1]
            links = SampleLinks.of(expectation.chunklets, in_sample, expectation.links.k)
        table, totals = np.asfortranarray(table[is_new][totals > 0]), totals[totals > 0]
        table[np.isinf(table)] = np.nan
        may_whiten = (
            not maximizer.structure.diagonal or len(maximizer.units) <= _MAX_WHITENED_FEATURES
        )
        known = table[:, -1].astype(int)
        shares = totals / totals.mean()
        has_heavy_tails = maximizer.dof < np.inf and len(maximizer.units)
        trim = max(expectation.trim, _HEAVY_TAIL_TRIM if has_heavy_tails else 0.0)
        columns, parts = maximizer.columns, maximizer.parts
        return cls(table[:, :-1], shares, known, columns, trim, may_whiten, links, parts)

    @property
    def continuous(self) -> np.ndarray:
        """A view of the rows' continuous columns."""
        return self.rows[:, : len(self.columns.centre)]

    def continuous_at(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy of the continuous cells of the rows at these positions, by columns."""
        return self.continuous.T.take(rows, axis=1).T

    @cached_property
    def discrete(self) -> np.ndarray:
        """The rows' discrete columns as standardised coordinates, of which there may be none."""
        parts = with_cells(self.parts, self.rows)
        return np.hstack(
            [self.rows[:, :0], *(x.coordinates(own, self.weights) for x, own in parts)]
        )

    @cached_property
    def _standardisation(self) -> _Standardisation:
        """The columns' centres, the row weights and the columns' scales, to standardise with.

        If the fit trims, the centres are medians and outlying rows have no weight.
        """
        columns = self.columns
        if not self.trim:
            return _Standardisation(columns.centre, self.weights, columns.units)
        middle = np.ma.median(np.ma.masked_invalid(self.continuous), axis=0).filled(columns.centre)
        centred = self.continuous - middle
        rough = Points(centred * np.exp(columns.log_densities), self.weights, self.trim)
        weights = self.weights * rough.inliers(rough.distances(np.zeros((1, len(middle))))[0])
        units = np.sqrt(weights @ np.nan_to_num(centred) ** 2 / weights.sum())
        return _Standardisation(middle, weights, np.where(units > 0, units, columns.units))

    def points(self, view: View) -> Points:
        """Return the centred rows in the coordinates that ``view`` names.

        "raw" keeps the columns' relative scales, "scaled" standardises each, and "whitened" also
        decorrelates them. "discriminant" then stretches the directions in which the links say that
        clusters differ. Must-linked rows are moved to their mean, so that they stay together. Each
        view is as large as the sample, so none is cached. "raw" leaves out the discrete columns,
        unless there are no others.
        """
        if not self.continuous.size:
            values = self.discrete
        elif view == "raw":
            centre, _, units = self._standardisation
            values = (self.continuous - centre) / units.max()
        else:
            values = self._scale() if view == "scaled" else self._whiten()
            values = np.hstack([values, self.discrete]) if self.parts else values
        if self.links is not None:
            if view == "discriminant":
                are_whitened = self.may_whiten and not self.parts
                values = self.links.discriminate(np.nan_to_num(values), are_whitened)
            values = self.links.pool(values)
        return Points(values, self.weights, self.trim)

    def _scale(self) -> np.ndarray:
        """Return the continuous columns, each centred and divided by its scale."""
        centre, _, units = self._standardisation
        return (self.continuous - centre) / units

    def _whiten(self) -> np.ndarray:
        """Return the rows centred and transformed to unit covariance, with NaN cells at the mean.

        Unless ``may_whiten``, they are only standardised, and keep their NaN.
        """
        if not self.may_whiten:
            return self._scale()
        scaled, weights = self._scale(), self._standardisation.weights
        scaled[np.isnan(scaled)] = 0
        variances, axes = np.linalg.eigh((scaled.T * weights) @ scaled / weights.sum())
        # Flat directions hold only rounding errors, which must not be magnified.
        axes /= np.sqrt(np.maximum(variances, np.sqrt(AUTO_RIDGE)))
        return (axes.T @ scaled.T).T


def _weighted_draw(chances: np.ndarray, size: int, rng: np.random.RandomState) -> np.ndarray:
    """Draw ``size`` indices with replacement, with probabilities proportional to ``chances``."""
    totals = np.cumsum(chances)
    return np.searchsorted(totals, rng.uniform(size=size) * totals[-1])


def _kmeans_plus_plus(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Choose k centres by greedy k-means++, never among the points that would be trimmed."""
    least = points.distances(np.zeros((1, points.values.shape[1])))[0]
    chosen = list(_weighted_draw(points.weights * points.inliers(least), 1, rng))
    least = points.distances(points.values[chosen])[0]
    for _ in range(k - 1):
        weights = points.weights * points.inliers(least)
        candidates = _weighted_draw(weights * least, 2 + int(np.log(k)), rng)
        trials = np.minimum(points.distances(points.values[candidates]), least)
        best = (trials @ weights).argmin()
        chosen.append(candidates[best])
        least = trials[best]
    return points.values[chosen]


def _lloyd(points: Points, centres: np.ndarray) -> _Centres:
    """Run Lloyd's k-means from these (k, d) centres, for at most `_MAX_KMEANS_STEPS` steps."""
    following, inertia = points.lloyd_step(centres)
    for _ in range(_MAX_KMEANS_STEPS):
        centres, earlier = following, inertia
        following, inertia = points.lloyd_step(centres)
        if inertia >= earlier * (1 - 1e-4):
            break
    return _Centres(centres, inertia)


def _kmeans(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Return the memberships, clusters by points, from one run of k-means."""
    return points.nearest(_lloyd(points, _kmeans_plus_plus(points, k, rng)).centres).members


def _best_kmeans(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Return the memberships, clusters by points, from the best of several runs of k-means."""
    runs = (_lloyd(points, _kmeans_plus_plus(points, k, rng)) for _ in range(_KMEANS_RESTARTS))
    return points.nearest(min(runs, key=lambda run: run.inertia).centres).members


def _nearest_seeds(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Return the memberships that assign each point to the nearest of k k-means++ seeds."""
    return points.nearest(_kmeans_plus_plus(points, k, rng)).members


def _nearest_random_rows(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Return the memberships that assign each point to the nearest of k random points."""
    order = np.argsort(rng.exponential(size=len(points.weights)) / points.weights)
    return points.nearest(points.values[np.resize(order, k)]).members


def _random_groups(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Return memberships that give each cluster 2 d + 2 random points, in d dimensions.

    The clusters then start with random covariances as well as random means.
    """
    members = np.zeros((k, len(points.weights)))
    for group in members:
        chosen = _weighted_draw(points.weights, 2 * points.values.shape[1] + 2, rng)
        group[chosen] = 1 / points.weights[chosen]
    return members


def _random_shares(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Return random soft memberships, k clusters by points, which sum to one for each point."""
    shares = rng.uniform(size=(k, len(points.weights)))
    return shares / shares.sum(axis=0)


def fill_centres(points: Points, members: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """Return the centroid of each cluster of ``members``, an array of clusters by points.

    An empty cluster gets a random point far from the other centres, as in k-means++.
    """
    centres, placed = points.centroids(members), np.count_nonzero(members, axis=1) > 0
    for cluster in np.flatnonzero(~placed):
        least = points.distances(centres[placed]).min(axis=0)
        (chosen,) = _weighted_draw(points.weights * least * points.inliers(least), 1, rng)
        centres[cluster], placed[cluster] = points.values[chosen], True
    return centres


class Recipe(NamedTuple):
    """A kind of start: coordinates for `Sample.points`, and a method that partitions the points."""

    view: View
    partition: Callable[[Points, int, np.random.RandomState], np.ndarray]


# The starts that each value of `init_params` cycles through.
RECIPES: dict[str, list[Recipe]] = {
    "auto": [
        Recipe("raw", _kmeans),
        Recipe("scaled", _kmeans),
        Recipe("whitened", _best_kmeans),
        Recipe("scaled", _nearest_random_rows),
        Recipe("whitened", _nearest_seeds),
        Recipe("raw", _random_groups),
        Recipe("whitened", _kmeans),
        Recipe("raw", _nearest_random_rows),
        Recipe("scaled", _nearest_seeds),
        Recipe("whitened", _nearest_random_rows),
    ],
    "kmeans": [Recipe("raw", _kmeans)],
    "k-means++": [Recipe("raw", _nearest_seeds)],
    "random": [Recipe("raw", _random_shares)],
    "random_from_data": [Recipe("raw", _nearest_random_rows)],
}
# With links, two of the ten starts use the directions in which those say that the clusters differ.
LINKED_RECIPES = [
    Recipe("discriminant", _best_kmeans),
    *RECIPES["auto"][:4],
    Recipe("discriminant", _nearest_seeds),
    *RECIPES["auto"][4:8],
]
# With no continuous columns all views are the same, and a step of k-means costs more than one of
# EM. So the starts are random, as is usual in latent class analysis.
DISCRETE_RECIPES = [
    Recipe(
        "raw", (_nearest_seeds, _random_shares, _random_groups, _nearest_random_rows)[number % 4]
    )
    for number in range(len(RECIPES["auto"]))
]
