"""Varied ways to split a sample of rows into clusters, from which EM can start."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._linked import LinkedExpectation
from mlproj.mixture.model._columns import AUTO_RIDGE, Columns
from mlproj.mixture.model._structure import Structure
from mlproj.mixture.starts._linked_views import SampleLinks

_MAX_KMEANS_STEPS = 25
# One k-means run on whitened data often splits along a direction that holds only noise.
_WHITENED_RUNS = 4
# A diagonal model of more columns than this is spared a matrix of their correlations.
_MAX_WHITENED_FEATURES = 50


class Points:
    """Weighted points, of which some coordinates may be NaN and a share may be outliers."""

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
        return np.maximum(own - 2 * centres @ self.values.T + self._norms, 0)

    def centroids(self, members: np.ndarray) -> np.ndarray:
        weighted = members * self.weights
        totals = (
            weighted.sum(1, keepdims=True) if self._observed is None else weighted @ self._observed
        )
        return weighted @ self.values / np.where(totals > 0, totals, 1)

    def inliers(self, distances: np.ndarray) -> np.ndarray:
        """Mark all but the farthest share of the weight."""
        if not self.trim:
            return np.ones(len(distances), dtype=bool)
        order = np.argsort(distances)
        totals = np.cumsum(self.weights[order])
        return distances <= distances[order[np.searchsorted(totals, (1 - self.trim) * totals[-1])]]

    def nearest(self, centres: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each centre's members, less the outliers, and their total squared distance."""
        distances = self.distances(centres)
        least = distances.min(axis=0)
        # Centres that coincide share their points, so none is left with nothing.
        members = (distances == least) & self.inliers(least)
        return members / np.maximum(members.sum(axis=0), 1), least * members.any(0) @ self.weights


@dataclass(frozen=True)
class Sample:
    """Distinct rows in sorted order, with their labels, and with weights that average one.

    This form makes a start the same whether rows are shuffled, repeated or weighted.
    """

    rows: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    columns: Columns
    trim: float
    may_whiten: bool
    links: SampleLinks | None

    @classmethod
    def merge(cls, expectation: Expectation, columns: Columns, structure: Structure) -> Self:
        """Merge the equal rows of a sample that is small enough to sort."""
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
            places = np.empty(len(rows), np.intp)
            places[order] = (np.cumsum(totals > 0) - 1)[np.cumsum(is_new) - 1]
            links = SampleLinks.of(expectation.chunklets, places, expectation.links.k)
        table, totals = table[is_new][totals > 0], totals[totals > 0]
        table[np.isinf(table)] = np.nan
        may_whiten = not structure.diagonal or rows.X.shape[1] <= _MAX_WHITENED_FEATURES
        known = table[:, -1].astype(int)
        shares = totals / totals.mean()
        return cls(table[:, :-1], shares, known, columns, expectation.trim, may_whiten, links)

    @cached_property
    def _core(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' centre, weights that leave the farthest out, and the columns' units."""
        columns = self.columns
        if not self.trim:
            return columns.centre, self.weights, columns.units
        middle = np.ma.median(np.ma.masked_invalid(self.rows), axis=0).filled(columns.centre)
        centred = self.rows - middle
        rough = Points(centred * np.exp(columns.log_densities), self.weights, self.trim)
        weights = self.weights * rough.inliers(rough.distances(np.zeros((1, len(middle))))[0])
        units = np.sqrt(weights @ np.nan_to_num(centred) ** 2 / weights.sum())
        return middle, weights, np.where(units > 0, units, columns.units)

    # Each view is as large as the sample, so none is kept.
    @property
    def raw(self) -> Points:
        centre, _, units = self._core
        return self._view((self.rows - centre) / units.max())

    @property
    def scaled(self) -> Points:
        return self._view(self._scale())

    @property
    def whitened(self) -> Points:
        return self._view(self._whiten())

    @property
    def discriminant(self) -> Points:
        if self.links is None:
            return self.whitened
        return self._view(self.links.discriminate(np.nan_to_num(self._whiten()), self.may_whiten))

    def _view(self, values: np.ndarray) -> Points:
        pooled = values if self.links is None else self.links.pool(values)
        return Points(pooled, self.weights, self.trim)

    def _scale(self) -> np.ndarray:
        centre, _, units = self._core
        return (self.rows - centre) / units

    def _whiten(self) -> np.ndarray:
        if not self.may_whiten:
            return self._scale()
        scaled, weights = np.nan_to_num(self._scale(), copy=False), self._core[1]
        variances, axes = np.linalg.eigh((scaled.T * weights) @ scaled / weights.sum())
        # Flat directions hold only rounding errors, which must not be magnified.
        return scaled @ axes / np.sqrt(np.maximum(variances, np.sqrt(AUTO_RIDGE)))


def _pick(chances: np.ndarray, size: int, rng: np.random.RandomState) -> np.ndarray:
    totals = np.cumsum(chances)
    return np.searchsorted(totals, rng.uniform(size=size) * totals[-1])


def _spread_centres(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Choose centres by greedy k-means++, never among the points that would be trimmed."""
    least = points.distances(np.zeros((1, points.values.shape[1])))[0]
    chosen = list(_pick(points.weights * points.inliers(least), 1, rng))
    least = points.distances(points.values[chosen])[0]
    for _ in range(k - 1):
        weights = points.weights * points.inliers(least)
        candidates = _pick(weights * least, 2 + int(np.log(k)), rng)
        trials = np.minimum(points.distances(points.values[candidates]), least)
        best = (trials @ weights).argmin()
        chosen.append(candidates[best])
        least = trials[best]
    return points.values[chosen]


def _refine(points: Points, centres: np.ndarray) -> tuple[np.ndarray, float]:
    members, inertia = points.nearest(centres)
    for _ in range(_MAX_KMEANS_STEPS):
        earlier = inertia
        members, inertia = points.nearest(points.centroids(members))
        if inertia >= earlier * (1 - 1e-4):
            break
    return members, inertia


def _kmeans(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    return _refine(points, _spread_centres(points, k, rng))[0]


def _best_kmeans(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    runs = (_refine(points, _spread_centres(points, k, rng)) for _ in range(_WHITENED_RUNS))
    return min(runs, key=lambda run: run[1])[0]


def _spread_rows(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    return points.nearest(_spread_centres(points, k, rng))[0]


def _random_rows(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    order = np.argsort(rng.exponential(size=len(points.weights)) / points.weights)
    return points.nearest(points.values[np.resize(order, k)])[0]


def _random_groups(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    """Give each cluster a handful of rows, so that its shape is random as well as its place."""
    members = np.zeros((k, len(points.weights)))
    for group in members:
        chosen = _pick(points.weights, 2 * points.values.shape[1] + 2, rng)
        group[chosen] = 1 / points.weights[chosen]
    return members


def _random_shares(points: Points, k: int, rng: np.random.RandomState) -> np.ndarray:
    shares = rng.uniform(size=(k, len(points.weights)))
    return shares / shares.sum(axis=0)


def fill_centres(points: Points, members: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """Centre each cluster on its members, and those with none on points far from the rest."""
    centres, placed = points.centroids(members), np.count_nonzero(members, axis=1) > 0
    for cluster in np.flatnonzero(~placed):
        least = points.distances(centres[placed]).min(axis=0)
        (chosen,) = _pick(points.weights * least * points.inliers(least), 1, rng)
        centres[cluster], placed[cluster] = points.values[chosen], True
    return centres


# A view of the sample, and a function that gives each cluster's share of each of its points.
Recipe = tuple[str, Callable[[Points, int, np.random.RandomState], np.ndarray]]

# The starts that each value of `init_params` cycles through.
RECIPES: dict[str, list[Recipe]] = {
    "auto": [
        ("raw", _kmeans),
        ("scaled", _kmeans),
        ("whitened", _best_kmeans),
        ("scaled", _random_rows),
        ("whitened", _spread_rows),
        ("raw", _random_groups),
        ("whitened", _kmeans),
        ("raw", _random_rows),
        ("scaled", _spread_rows),
        ("whitened", _random_rows),
    ],
    "kmeans": [("raw", _kmeans)],
    "k-means++": [("raw", _spread_rows)],
    "random": [("raw", _random_shares)],
    "random_from_data": [("raw", _random_rows)],
}
# With links, two of the ten look where those say that the clusters differ.
LINKED_RECIPES: list[Recipe] = [
    ("discriminant", _best_kmeans),
    *RECIPES["auto"][:4],
    ("discriminant", _spread_rows),
    *RECIPES["auto"][4:8],
]
