"""The likeliest assignment of rows to clusters with limited sizes: a transportation problem.

Giving each row its best cluster under any prices is optimal for the sizes that result. So prices
are first tuned to bring the sizes near their limits, and then rows move along the cheapest chains
of clusters, which keeps the assignment optimal for its sizes, until no move helps.
"""

from itertools import pairwise

import numpy as np

_MAX_PRICE_SWEEPS = 30
# Losses become whole numbers up to this, so their sums are exact and no chain can cycle.
_LEVELS = 2.0**44
# Losses this many times a typical row's largest are all alike, which leaves the rest their digits.
_MAX_LOSS_OVER_TYPICAL = 1e4


def assign(
    scores: np.ndarray, lower: np.ndarray, upper: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Return labels with the highest total score among those whose counts are within limits.

    ``scores`` is clusters by rows, with -inf where a row may not go, and is overwritten. The
    limits must be feasible. ``prices`` is a guess at the dual solution.
    """
    losses = np.subtract(scores.max(axis=0), scores, out=scores)
    allowed = np.isfinite(losses)
    typical = np.median(losses.max(axis=0, where=allowed, initial=0))
    cap = _MAX_LOSS_OVER_TYPICAL * (1 + typical)
    np.minimum(losses, cap, out=losses, where=allowed)
    np.rint(np.multiply(losses, _LEVELS / cap, out=losses), out=losses)
    prices = np.rint(np.clip(prices, -cap, cap) * (_LEVELS / cap))
    labels = _label_by_prices(losses, lower, upper, prices)

    costs, changed = np.empty((len(losses), len(losses))), list(range(len(losses)))
    while True:
        for cluster in changed:
            members = losses[:, labels == cluster]
            costs[cluster] = (members - members[cluster]).min(axis=1, initial=np.inf)
        counts = np.bincount(labels, minlength=len(losses))
        changed, room = _best_chain(costs, counts, lower, upper)
        if not changed:
            return labels
        links = list(pairwise(changed))
        movers = []
        for source, target in links:
            rows = np.flatnonzero(labels == source)
            movers.append(
                rows[losses[target, rows] - losses[source, rows] == costs[source, target]]
            )
        # Equal rows cost the same, and can all move at once.
        amount = int(min(room, *map(len, movers)))
        for (_, target), rows in zip(links, movers, strict=True):
            labels[rows[:amount]] = target


def _label_by_prices(
    losses: np.ndarray, lower: np.ndarray, upper: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Set each price in turn to the one nearest zero that puts its cluster within limits."""
    n_clusters, n_rows = losses.shape
    for _ in range(_MAX_PRICE_SWEEPS if n_clusters > 1 else 0):
        earlier = prices.copy()
        for cluster in range(n_clusters):
            best_other = np.full(n_rows, np.inf)
            for other in np.flatnonzero(np.arange(n_clusters) != cluster):
                np.minimum(best_other, losses[other] - prices[other], out=best_other)
            asking = losses[cluster] - best_other
            count = np.count_nonzero(asking < 0)
            wanted = int(np.clip(count, lower[cluster], upper[cluster]))
            rank = wanted - 1 if wanted > count else wanted
            price = 0.0 if wanted == count else np.partition(asking, rank)[rank]
            prices[cluster] = np.clip(price, -_LEVELS, _LEVELS)
        if np.array_equal(prices, earlier):
            break
    return (losses - prices[:, None]).argmin(axis=0)


def _best_chain(
    costs: np.ndarray, counts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[list[int], float]:
    """Return the clusters along the most useful chain of moves, and how many rows it can take.

    Nearing a limit that is broken comes first, and lowering the loss second.
    """
    distances = costs.copy()
    np.fill_diagonal(distances, 0)
    following = np.tile(np.arange(len(costs)), (len(costs), 1))
    for via in range(len(costs)):
        through = distances[:, via, None] + distances[via]
        following = np.where(through < distances, following[:, via, None], following)
        distances = np.minimum(through, distances)

    giving = (counts > upper).astype(int) - (counts <= lower)
    taking = (counts < lower).astype(int) - (counts >= upper)
    repairs = np.where(np.isfinite(distances), giving[:, None] + taking, -2)
    np.fill_diagonal(repairs, 0)
    candidates = np.where(repairs == repairs.max(), distances, np.inf)
    source, target = divmod(int(candidates.argmin()), len(costs))
    if repairs.max() == 0 and distances[source, target] >= 0:
        return [], 0
    chain = [source]
    while chain[-1] != target:
        chain.append(following[chain[-1], target])
    spare = counts[source] - (upper if giving[source] > 0 else lower)[source]
    space = (lower if taking[target] > 0 else upper)[target] - counts[target]
    return chain, max(min(spare, space), 1)
