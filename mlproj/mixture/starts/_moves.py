"""Split-and-merge moves: free a component where it does least, and use it where it does most.

A move is a table of memberships, components by rows. Its gain is a rough guess in nats, from the
likelihood of hard assignments, and serves only to put the moves in order.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from mlproj._kernels import SingularCovarianceError, _covariance, exponentiate
from mlproj.mixture.em._loop import EMRun
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.starts._splits import Sample

_POWER_STEPS = 8
_OTHER_CUT_LOSS = 10.0
# Two sets that have this share of their rows in common lead EM to the same place.
_ALIKE = 0.8
# With fewer rows than this for each component and column, single rows bend the covariances.
_FEW_ROWS_PER_MEAN = 30
# So many of the cheapest ways to free a component are crossed with as many of the best splits.
_SHORTLIST = 8
# A row with a smaller share in a component is left out of that component's start.
_NO_SHARE = 1e-3


class Split(NamedTuple):
    """Rows that would leave a component for a new one."""

    gain: float
    parent: int
    rows: np.ndarray


class Removal(NamedTuple):
    """A component whose rows would go to an ``heir``, or each to its next best if that is -1."""

    cost: float
    component: int
    heir: int


class Move(NamedTuple):
    gain: float
    name: str
    members: Any


class Moves:
    """The moves from one run's parameters, on the sample that the run's rows were merged into."""

    def __init__(self, run: EMRun, sample: Sample) -> None:
        em, self._parameters = run.em, run.step.parameters
        labels = sample.labels if sample.labels.max() >= 0 else None
        owners = em.expectation.data.owners
        rows = Rows(sample.rows, labels=labels, owners=owners)
        # A component can move only within its class.
        self._classes = np.array(owners or [0] * len(self._parameters.weights))
        joint = rows.collect(em.expectation.kernel(self._parameters), np.transpose).T
        prices, cut = run.evaluation.prices, run.evaluation.cut
        self._joint = joint if prices is None else joint + prices[:, None]
        self._shares = np.array(self._joint, order="C")
        totals, self._densities = exponentiate(self._shares)
        self._shares /= totals
        self._homes = self._shares.argmax(axis=0)
        self._kept = np.ones(len(rows), bool) if cut is None else self._densities >= cut.level
        self._weights = sample.weights * (em.expectation.n_rows / sample.weights.sum())
        self._rows, self._units = sample.rows, em.maximizer.units
        structure = em.maximizer.structure
        self._own_shapes = structure.shape == "V" and structure.orientation == "V"
        self._fewest = sample.rows.shape[1] + 2 if self._own_shapes else 3

    def in_order(self, useless: list[int]) -> list[Move]:
        """List the moves, the most promising first. ``useless`` components are free to take."""
        removals, pairs = sorted(self._removals(useless)), []
        for label in np.unique(self._classes[[each.component for each in removals]]):
            own = [each for each in removals if self._classes[each.component] == label]
            pairs += self._pairs(own[:_SHORTLIST], np.flatnonzero(self._classes == label))
        moves = []
        for removal, split in sorted(pairs, key=lambda pair: pair[0].cost - pair[1].gain):
            name = f"component {removal.component} moves to split {split.parent}"
            moves.append(
                Move(split.gain - removal.cost, name, partial(self._members, removal, split))
            )
        is_thin = len(self._rows) < _FEW_ROWS_PER_MEAN * self._parameters.means.size
        if self._own_shapes and is_thin and not useless:
            moves = [*self._exchanges(), *moves]
        return moves

    def _pairs(self, removals: list[Removal], parents: np.ndarray) -> list[tuple[Removal, Split]]:
        means, factors = self._parameters.means, self._parameters.factors
        splits = [
            split
            for parent in parents.tolist()
            for split in self._splits(parent, self._homes == parent, means[parent], factors[parent])
        ]
        splits = sorted(splits, key=lambda split: -split.gain)[: 2 * _SHORTLIST]
        pairs = [(x, y) for x in removals for y in splits if y.parent not in x[1:]]
        return pairs + [(x, y) for x in removals if x.heir >= 0 for y in self._other_splits(x)]

    def _removals(self, useless: list[int]) -> Iterator[Removal]:
        weighted = self._shares * (self._weights * self._kept)
        sizes, overlaps = weighted.sum(axis=1), weighted @ self._shares.T
        overlaps[self._classes[:, None] != self._classes] = -1.0
        np.fill_diagonal(overlaps, -1.0)
        volumes, seen = _log_volumes(self._parameters.covariances), set()
        for own, other in enumerate(overlaps.argmax(axis=1)):
            if overlaps[own, other] < 0:
                continue
            if own in useless:
                yield Removal(-np.inf, own, -1)
                continue
            if (other, own) in seen:
                continue
            seen.add((own, other))
            pair = [own, other]
            shares, _, merged = self._merge(pair)
            cost = sizes[pair] @ (_log_volumes(merged) - volumes[pair] + np.log(shares))
            # The hard assignment's likelihood lacks the entropy of the rows that the two share.
            rows = (self._shares[pair].min(axis=0) > _NO_SHARE) & self._kept
            both = self._shares[pair][:, rows]
            cost -= xlogy(both, both / both.sum(axis=0)).sum(axis=0) @ self._weights[rows]
            yield Removal(float(cost), own, int(other))

    def _merge(self, pair: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return two components' shares of their union, its mean, and a stack of its covariance."""
        weights = np.maximum(self._parameters.weights[pair], 1e-12)
        shares, means = weights / weights.sum(), self._parameters.means[pair]
        covariances = self._parameters.covariances[pair]
        covariances = covariances + _covariance.outer_products(means - shares @ means, covariances)
        return shares, shares @ means, _covariance.average(covariances, shares)[None]

    def _other_splits(self, removal: Removal) -> Iterator[Split]:
        """Split two components' rows in ways that differ from the present one."""
        _, mean, merged = self._merge([removal.component, removal.heir])
        present = [np.flatnonzero(self._homes == each) for each in removal[1:]]
        try:
            factor = _covariance.precision_factors(merged)[0]
        except SingularCovarianceError:
            return
        for split in self._splits(removal.heir, np.isin(self._homes, removal[1:]), mean, factor):
            if not any(_are_alike(split.rows, rows) for rows in present):
                # Nothing but a trial can show that another cut is better than EM's own.
                yield split._replace(gain=min(split.gain, removal.cost - _OTHER_CUT_LOSS))

    def _splits(
        self, parent: int, belongs: np.ndarray, mean: np.ndarray, factor: np.ndarray
    ) -> list[Split]:
        """Cut a component's rows around the worst explained, and across a few directions."""
        rows = np.flatnonzero(belongs)
        if len(rows) < 2 * self._fewest:
            return []
        offsets, weights = np.nan_to_num(self._rows[rows] - mean), self._weights[rows]
        whitened = offsets * factor if factor.ndim == 1 else offsets @ factor
        gain, chosen = _best_ball(whitened, weights, self._densities[rows].argmin(), self._fewest)
        splits = [Split(gain, parent, rows[chosen])]
        if not (kept := self._kept[rows]).all():
            rows, weights, offsets, whitened = (x[kept] for x in (rows, weights, offsets, whitened))
        if len(rows) >= 2 * self._fewest:
            for scores in _projections(offsets / self._units, whitened, weights):
                if cut := _best_cut(scores, weights, self._fewest):
                    # The best of many cuts gains about this much by chance.
                    luck = np.sqrt(weights @ weights) / 2
                    splits.append(Split(cut[0] - luck, parent, rows[cut[1]]))
        distinct: list[Split] = []
        for split in sorted(splits, key=lambda split: -split.gain):
            if not any(_are_alike(split.rows, other.rows) for other in distinct):
                distinct.append(split)
        return distinct

    def _exchanges(self) -> Iterator[Move]:
        """Let rows go where they would fit best if no covariance had been fitted to them.

        With few rows for each column, a row bends its own component so far that EM never moves it.
        """
        parameters, d = self._parameters, self._rows.shape[1]
        sizes = (self._shares @ (self._weights * self._kept))[:, None]
        distances = 2 * (parameters.log_peaks[:, None] - self._joint)
        owned = self._homes == np.arange(len(sizes))[:, None]
        with np.errstate(all="ignore"):
            ratios = np.where(owned, -1 / np.maximum(sizes - 1, 1), 1 / (sizes + 1)) * distances
            growth = np.abs(np.log(np.maximum(1 + ratios, 1e-3))) * np.maximum(sizes, d)
        scores = np.nan_to_num(parameters.log_peaks[:, None] - growth / 2, nan=-np.inf)
        gains = (scores.max(axis=0) - scores[self._homes, np.arange(owned.shape[1])]) * self._kept
        movers = np.argsort(-gains)[: np.count_nonzero(gains > 1)]
        for count in sorted({len(movers), len(movers) // 4} - {0}, reverse=True):
            members = self._shares * self._kept
            members[:, movers[:count]] = np.eye(len(sizes))[:, scores[:, movers[:count]].argmax(0)]
            name = f"{count} rows change component"
            yield Move(float(gains[movers[:count]].sum()), name, partial(_pruned, members))

    def _members(self, removal: Removal, split: Split) -> np.ndarray:
        members, freed = self._shares.copy(), removal.component
        if removal.heir >= 0:
            members[removal.heir] += members[freed]
        else:
            members = np.where(np.arange(len(members))[:, None] == freed, -1e300, self._joint)
            members /= exponentiate(members)[0]
        members *= self._kept
        members[freed], members[:, split.rows] = 0.0, 0.0
        members[freed, split.rows] = 1.0
        return _pruned(members)


def _are_alike(rows: np.ndarray, others: np.ndarray) -> bool:
    shared = len(np.intersect1d(rows, others, assume_unique=True))
    return shared > _ALIKE * max(len(rows), len(others))


def _pruned(members: np.ndarray) -> np.ndarray:
    return np.where(members > _NO_SHARE, members, 0.0)


def _log_volumes(covariances: np.ndarray) -> np.ndarray:
    """Return half of each log determinant."""
    if _covariance.is_diagonal(covariances):
        return np.log(covariances).sum(axis=1) / 2
    return np.linalg.slogdet(covariances)[1] / 2


def _projections(
    scaled: np.ndarray, whitened: np.ndarray, weights: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the rows' scores along the widest direction, the most skewed, and the flattest.

    Two clusters of unequal size make a skewed direction, and two of like size a flat one.
    """
    shares = weights / weights.sum()
    scaled, whitened = scaled - shares @ scaled, whitened - shares @ whitened
    scores = scaled @ scaled[np.square(scaled).sum(axis=1).argmax()]
    for _ in range(_POWER_STEPS):
        scores = scaled @ ((shares * scores) @ scaled)
        scores /= np.abs(scores).max() or 1.0
    yield scores
    if whitened.shape[1] > 1:
        radii = shares * np.einsum("ni,ni->n", whitened, whitened)
        yield whitened @ (radii @ whitened)
        if len(whitened) > whitened.shape[1] * 2:
            yield whitened @ np.linalg.eigh((whitened.T * radii) @ whitened)[1][:, 0]


def _best_cut(scores: np.ndarray, weights: np.ndarray, fewest: int) -> tuple[float, Any] | None:
    """Return the gain of two Gaussians over one along a line, and the smaller side's rows."""
    order = np.argsort(scores)
    scores, weights = scores[order], weights[order]
    sums = np.cumsum(weights * np.array([np.ones(len(scores)), scores, scores**2]), axis=1)
    total, left = sums[:, -1:], sums[:, fewest - 1 : len(scores) - fewest]
    whole = total[2] / total[0] - (total[1] / total[0]) ** 2
    if not whole > 0:
        return None
    sides = np.array([left, total - left])
    spreads = sides[:, 2] / sides[:, 0] - (sides[:, 1] / sides[:, 0]) ** 2
    shares = np.maximum(sides[:, 0] / total[0], 1e-12)
    # The sides share a variance here, or a few close rows at one end would always win.
    within = np.maximum(np.sum(shares * spreads, axis=0) / whole, 1e-4)
    best = int(within.argmin())
    gain = total[0, 0] * (xlogy(shares, shares).sum(axis=0) - np.log(within) / 2)[best]
    # One Gaussian cut in half loses this much by a hard assignment, and nothing by a soft one.
    gain += total[0, 0] * (np.log(2) + np.log(1 - 2 / np.pi) / 2)
    first, second = np.split(order, [best + fewest])
    return float(gain), first if len(first) < len(second) else second


def _best_ball(
    whitened: np.ndarray, weights: np.ndarray, seed: Any, fewest: int
) -> tuple[float, Any]:
    """Return the gain of a round component on the rows nearest to a seed, and those rows."""
    offsets = whitened - whitened[seed]
    distances = np.einsum("ni,ni->n", offsets, offsets)
    order = np.argsort(distances)[: len(distances) // 2]
    own, d = weights[order], whitened.shape[1]
    sizes = np.cumsum(own)
    centres = np.cumsum(own[:, None] * offsets[order], axis=0) / sizes[:, None]
    spreads = (np.cumsum(own * distances[order]) / sizes - np.square(centres).sum(axis=1)) / d
    before = np.cumsum(own * np.square(whitened[order]).sum(axis=1)) / 2
    shares = sizes / weights.sum()
    gains = before + sizes * (np.log(shares) - d * (1 + np.log(np.maximum(spreads, 1e-2))) / 2)
    gains += xlogy(weights.sum() - sizes, 1 - shares)
    best = int(gains[fewest - 1 :].argmax()) + fewest
    return float(gains[best - 1]), order[:best]
