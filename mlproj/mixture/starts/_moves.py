"""Split-and-merge moves, after SMEM (Ueda, Nakano, Ghahramani and Hinton, 2000).

A move frees one component, by merging it with another or dropping it, and uses it to split a third.
Gains and costs are rough estimates in nats, from the likelihood of hard assignments. They only
order the moves; EM decides whether one is kept.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div, xlogy

from mlproj._kernels import SingularCovarianceError, _covariance, exponentiate
from mlproj.mixture.em._loop import EMRun
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.starts._clusterings import Sample

# The principal axis need only be rough, as EM refines the split.
_POWER_STEPS = 8
# A new split of a merged pair is ranked as losing at least this many nats.
_RESPLIT_LOSS = 10.0
# Two sets that have this share of their rows in common lead EM to the same place.
_ALIKE_SHARE = 0.8
# With fewer rows than this for each component and column, reassignments are tried too.
_FEW_ROWS_PER_MEAN = 30
# So many of the cheapest ways to free a component are crossed with as many of the best splits.
_SHORTLIST = 8
# A row with a smaller share in a component is left out of that component's start.
_NEGLIGIBLE_SHARE = 1e-3


class Split(NamedTuple):
    """The ``rows`` that would leave ``parent`` for a new component, and the estimated gain."""

    gain: float
    parent: int
    rows: np.ndarray


class Removal(NamedTuple):
    """A way to free a ``component``, and its estimated cost in log-likelihood.

    Its rows go to the component ``partner``, or each to its next likeliest one if that is -1.
    """

    cost: float
    component: int
    partner: int


class Move(NamedTuple):
    """A candidate move. ``members()`` builds its starting memberships, components by rows."""

    gain: float
    name: str
    members: Callable[[], np.ndarray]


class _Subset(NamedTuple):
    """The positions of some rows, and the estimated gain of giving them a component."""

    gain: float
    rows: np.ndarray


class _Merged(NamedTuple):
    """Two components' ``shares`` of their union, its mean, and its covariance as a stack of one."""

    shares: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


class Moves:
    """The split-and-merge moves from a run of EM. ``sample`` holds the run's distinct rows."""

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
        self._assigned = self._shares.argmax(axis=0)
        self._kept = np.ones(len(rows), bool) if cut is None else self._densities >= cut.level
        self._weights = sample.weights * (em.expectation.n_rows / sample.weights.sum())
        self._sample, self._units, self._discrete = sample, em.maximizer.units, sample.discrete
        structure = em.maximizer.structure
        self._own_shapes = structure.shape == "V" and structure.orientation == "V"
        self._fewest = len(self._units) + 2 if self._own_shapes else 3

    def in_order(self, degenerate: list[int]) -> list[Move]:
        """List split-and-merge moves by decreasing estimated gain in log-likelihood.

        Components listed as ``degenerate`` are removed first. If there are none, and the mixture is
        Gaussian with few rows, moves that only reassign rows lead the list.
        """
        removals, pairs = sorted(self._removals(degenerate)), []
        for label in np.unique(self._classes[[each.component for each in removals]]):
            own = [each for each in removals if self._classes[each.component] == label]
            pairs += self._pairs(own[:_SHORTLIST], np.flatnonzero(self._classes == label))
        moves = []
        for removal, split in sorted(pairs, key=lambda pair: pair[0].cost - pair[1].gain):
            name = f"component {removal.component} moves to split {split.parent}"
            moves.append(
                Move(split.gain - removal.cost, name, partial(self._members, removal, split))
            )
        has_few_rows = len(self._weights) < _FEW_ROWS_PER_MEAN * self._parameters.means.size
        is_gaussian = self._parameters.dof == np.inf and not self._parameters.parts
        if is_gaussian and self._own_shapes and has_few_rows and not degenerate:
            moves = [*self._reassignments(), *moves]
        return moves

    def _pairs(self, removals: list[Removal], parents: np.ndarray) -> list[tuple[Removal, Split]]:
        """Pair each of ``removals``, which free a component, with splits that could reuse it.

        Those are the best splits of the components ``parents`` that the removal does not involve
        and, for a merge, new splits of the merged pair itself.
        """
        means, factors = self._parameters.means, self._parameters.factors
        splits = [
            split
            for parent in parents.tolist()
            for split in self._clusterings(
                parent, self._assigned == parent, means[parent], factors[parent]
            )
        ]
        splits = sorted(splits, key=lambda split: -split.gain)[: 2 * _SHORTLIST]
        pairs = [(x, y) for x in removals for y in splits if y.parent not in x[1:]]
        return pairs + [(x, y) for x in removals if x.partner >= 0 for y in self._resplits(x)]

    def _removals(self, degenerate: list[int]) -> Iterator[Removal]:
        """Yield the ways to free a component, with their estimated costs in log-likelihood.

        A ``degenerate`` component is dropped at a cost of -inf. Any other is merged with the
        component of its class whose responsibilities overlap most with its own.
        """
        weighted = self._shares * (self._weights * self._kept)
        sizes, overlaps = weighted.sum(axis=1), weighted @ self._shares.T
        overlaps[self._classes[:, None] != self._classes] = -1.0
        np.fill_diagonal(overlaps, -1.0)
        volumes, seen = _log_volumes(self._parameters.covariances), set()
        for own, other in enumerate(overlaps.argmax(axis=1)):
            if overlaps[own, other] < 0:
                continue
            if own in degenerate:
                yield Removal(-np.inf, own, -1)
                continue
            if (other, own) in seen:
                continue
            seen.add((own, other))
            pair = [own, other]
            shares, _, merged = self._merge(pair)
            cost = sizes[pair] @ (_log_volumes(merged) - volumes[pair] + np.log(shares))
            indicators = self._parameters.indicators[pair]
            cost += sizes[pair] @ kl_div(indicators, shares @ indicators).sum(axis=1)
            yield Removal(float(cost), own, int(other))

    def _merge(self, pair: list[int]) -> _Merged:
        """Return the single Gaussian with the moments of the two components numbered ``pair``.

        The result is their relative weights, its mean, and its covariance as a stack of one.
        """
        weights = np.maximum(self._parameters.weights[pair], 1e-12)
        shares, means = weights / weights.sum(), self._parameters.means[pair]
        covariances = self._parameters.covariances[pair]
        covariances = covariances + _covariance.outer_products(means - shares @ means, covariances)
        return _Merged(shares, shares @ means, _covariance.average(covariances, shares)[None])

    def _resplits(self, removal: Removal) -> Iterator[Split]:
        """Yield new ways to split the rows of the two components that ``removal`` merges.

        Splits like the present one are left out, and there are none if the merged covariance is
        singular.
        """
        _, mean, merged = self._merge([removal.component, removal.partner])
        present = [self._assigned == each for each in removal[1:]]
        try:
            factor = _covariance.precision_factors(merged)[0]
        except SingularCovarianceError:
            return
        for split in self._clusterings(removal.partner, present[0] | present[1], mean, factor):
            if not any(_are_alike(split.rows, mask) for mask in present):
                # Only a run of EM can show that another split is better than EM's own.
                yield split._replace(gain=min(split.gain, removal.cost - _RESPLIT_LOSS))

    def _clusterings(
        self, parent: int, belongs: np.ndarray, mean: np.ndarray, factor: np.ndarray
    ) -> list[Split]:
        """Propose splits of the rows in the mask ``belongs``, which the component ``parent`` holds.

        One takes a ball around the row of lowest density, and the others threshold the principal
        axis and the axis of least kurtosis. ``mean`` and the precision's Cholesky ``factor`` whiten
        the rows' continuous columns. Too few rows give no splits.
        """
        rows = np.flatnonzero(belongs)
        if len(rows) < 2 * self._fewest:
            return []
        offsets, weights = self._sample.continuous_at(rows), self._weights[rows]
        offsets -= mean
        offsets[np.isnan(offsets)] = 0
        whitened = offsets * factor if factor.ndim == 1 else (factor.T @ offsets.T).T
        scaled = np.divide(offsets, self._units, out=offsets)
        if self._discrete.size:
            discrete = self._discrete[rows] - weights @ self._discrete[rows] / weights.sum()
            scaled, whitened = (
                np.hstack([x, discrete]) if x.size else discrete for x in (scaled, whitened)
            )
        gain, chosen = _best_ball(
            whitened, weights, int(self._densities[rows].argmin()), self._fewest
        )
        splits = [Split(gain, parent, rows[chosen])]
        if not (kept := self._kept[rows]).all():
            rows, weights, scaled, whitened = (x[kept] for x in (rows, weights, scaled, whitened))
        if len(rows) >= 2 * self._fewest:
            # Kurtosis says nothing of flags, so rows with no continuous column have just one axis.
            for scores in islice(_projections(scaled, whitened, weights), 2 if mean.size else 1):
                if cut := _best_cut(scores, weights, self._fewest):
                    splits.append(Split(cut.gain, parent, rows[cut.rows]))
        return splits

    def _reassignments(self) -> Iterator[Move]:
        """Yield moves that reassign rows to the component with their best leave-one-out density.

        With few rows per column, a row has so much influence on its own component's covariance that
        EM never moves it. One move takes all rows that gain over a nat, and one the best quarter of
        them.
        """
        parameters, d = self._parameters, len(self._units)
        sizes = (self._shares @ (self._weights * self._kept))[:, None]
        distances = 2 * (parameters.log_peaks[:, None] - self._joint)
        owned = self._assigned == np.arange(len(sizes))[:, None]
        with np.errstate(all="ignore"):
            ratios = np.where(owned, -1 / np.maximum(sizes - 1, 1), 1 / (sizes + 1)) * distances
            growth = np.abs(np.log(np.maximum(1 + ratios, 1e-3))) * np.maximum(sizes, d)
        scores = np.nan_to_num(parameters.log_peaks[:, None] - growth / 2, nan=-np.inf)
        gains = (
            scores.max(axis=0) - scores[self._assigned, np.arange(owned.shape[1])]
        ) * self._kept
        movers = np.argsort(-gains)[: np.count_nonzero(gains > 1)]
        for count in sorted({len(movers), len(movers) // 4} - {0}, reverse=True):
            members = self._shares * self._kept
            members[:, movers[:count]] = np.eye(len(sizes))[:, scores[:, movers[:count]].argmax(0)]
            name = f"{count} rows change component"
            yield Move(float(gains[movers[:count]].sum()), name, partial(_pruned, members))

    def _members(self, removal: Removal, split: Split) -> np.ndarray:
        """Return the memberships, components by rows, after a removal and a split.

        The freed component's rows go to others, and it takes the rows of the split instead.
        """
        members, freed = self._shares.copy(), removal.component
        if removal.partner >= 0:
            members[removal.partner] += members[freed]
        else:
            members = np.where(np.arange(len(members))[:, None] == freed, -1e300, self._joint)
            members /= exponentiate(members)[0]
        members *= self._kept
        members[freed], members[:, split.rows] = 0.0, 0.0
        members[freed, split.rows] = 1.0
        return _pruned(members)


def _are_alike(rows: np.ndarray, mask: np.ndarray) -> bool:
    """Tell whether these row positions and a mask of rows share `_ALIKE_SHARE` of the larger."""
    larger = max(len(rows), int(np.count_nonzero(mask)))
    return bool(np.count_nonzero(mask[rows]) > _ALIKE_SHARE * larger)


def _pruned(members: np.ndarray) -> np.ndarray:
    """Return the rows' memberships of components, with those up to `_NEGLIGIBLE_SHARE` zeroed."""
    return np.where(members > _NEGLIGIBLE_SHARE, members, 0.0)


def _log_volumes(covariances: np.ndarray) -> np.ndarray:
    """Return half of the log determinant of each covariance in a stack, full or diagonal."""
    if _covariance.is_diagonal(covariances):
        return np.log(covariances).sum(axis=1) / 2
    return np.linalg.slogdet(covariances)[1] / 2


def _projections(
    scaled: np.ndarray, whitened: np.ndarray, weights: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the rows' coordinates along directions in which they may form two clusters.

    The first is the leading principal axis of the ``scaled`` rows, by power iteration. The second
    is the axis of least kurtosis of the same rows ``whitened``, which separates parallel, elongated
    clusters; it is left out for one column or few rows. Rows count by their ``weights``.
    """
    shares = weights / weights.sum()
    scaled = scaled - shares @ scaled
    scores = scaled @ scaled[np.einsum("ni,ni->n", scaled, scaled).argmax()]
    for _ in range(_POWER_STEPS):
        scores = scaled @ ((shares * scores) @ scaled)
        scores /= np.abs(scores).max() or 1.0
    yield scores
    if 1 < whitened.shape[1] < len(whitened) / 2:
        del scaled  # The sample's copies set the search's peak memory.
        whitened = whitened - shares @ whitened
        radii = shares * np.einsum("ni,ni->n", whitened, whitened)
        yield whitened @ np.linalg.eigh((whitened.T * radii) @ whitened)[1][:, 0]


def _best_cut(scores: np.ndarray, weights: np.ndarray, fewest: int) -> _Subset | None:
    """Find the threshold on the 1-D ``scores`` that minimises the weighted variance within sides.

    Each side has at least ``fewest`` rows. Returns the log-likelihood gain of two Gaussians over
    one and the smaller side's positions, or None if the scores are constant.
    """
    order = np.argsort(scores)
    total = weights.sum()
    scores, shares = scores[order], weights[order] / total
    scores -= shares.dot(scores)
    if not (scores[0] < scores[-1] and (whole := shares.dot(scores**2)) > 0):
        return None
    cuts = slice(fewest - 1, len(scores) - fewest)
    left = np.cumsum(shares)[cuts].clip(1e-12, 1 - 1e-12)
    between = np.cumsum(shares * scores)[cuts] ** 2 / (left * (1 - left))
    # The sides share a variance here, or a few close rows at one end would always win.
    within = np.maximum(1 - between / whole, 1e-4)
    best = int(within.argmin())
    entropy = -left[best] * math.log(left[best]) - (1 - left[best]) * math.log1p(-left[best])
    # One Gaussian cut in half loses this much by a hard assignment, and nothing by a soft one.
    allowance = math.log(2) + math.log(1 - 2 / math.pi) / 2
    gain = total * (allowance - entropy - math.log(within[best]) / 2)
    first, second = order[: best + fewest], order[best + fewest :]
    return _Subset(float(gain), first if len(first) < len(second) else second)


def _best_ball(whitened: np.ndarray, weights: np.ndarray, seed: int, fewest: int) -> _Subset:
    """Find how many of the rows nearest to row ``seed`` would best form a new spherical component.

    The rows are ``whitened`` by their present component. Returns the estimated gain in
    log-likelihood, under the row ``weights``, and the positions of between ``fewest`` and half of
    the rows.
    """
    offsets = whitened - whitened[seed]
    distances = np.einsum("ni,ni->n", offsets, offsets)
    order = np.argsort(distances)[: len(distances) // 2]
    own, d = weights[order], whitened.shape[1]
    sizes = np.cumsum(own)
    offsets = offsets.T.take(order, axis=1).T
    offsets *= own[:, None]
    sums = np.cumsum(offsets, axis=0, out=offsets)
    squared_centres = np.einsum("ni,ni->n", sums, sums) / sizes**2
    spreads = (np.cumsum(own * distances[order]) / sizes - squared_centres) / d
    before = np.cumsum(own * np.einsum("ni,ni->n", whitened, whitened)[order]) / 2
    shares = sizes / weights.sum()
    gains = before + sizes * (np.log(shares) - d * (1 + np.log(np.maximum(spreads, 1e-2))) / 2)
    gains += xlogy(weights.sum() - sizes, 1 - shares)
    best = int(gains[fewest - 1 :].argmax()) + fewest
    return _Subset(float(gains[best - 1]), order[:best])
