"""The best assignment of rows to clusters with limited sizes: a transportation problem.

It is solved as a minimum-cost flow, by successive shortest paths on a graph of the clusters. Giving
each row its best cluster under any dual prices is optimal for the sizes that result. So coordinate
ascent on the prices first brings the sizes near their limits. Rows then move along shortest paths,
which keeps the assignment optimal for its sizes, until no path helps.
"""

from itertools import pairwise

import numpy as np

_MAX_PRICE_SWEEPS = 30
# Losses are rounded to integers up to this, so sums are exact and no negative cycle can appear.
_MAX_INTEGER_LOSS = 2.0**44
# Losses are capped at this many times a typical row's largest, so that the rest keep their digits.
_MAX_LOSS_OVER_TYPICAL = 1e4


def assign(
    scores: np.ndarray, lower: np.ndarray, upper: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Return each row's cluster, maximising the total score with sizes from ``lower`` to ``upper``.

    ``scores`` is clusters by rows, with -inf where a row may not go, and is overwritten. The limits
    must be feasible. ``prices`` is a guess at their multipliers, one for each cluster.
    """
    losses = np.subtract(scores.max(axis=0), scores, out=scores)
    allowed = np.isfinite(losses)
    typical = np.median(losses.max(axis=0, where=allowed, initial=0))
    cap = _MAX_LOSS_OVER_TYPICAL * (1 + typical)
    np.minimum(losses, cap, out=losses, where=allowed)
    np.rint(np.multiply(losses, _MAX_INTEGER_LOSS / cap, out=losses), out=losses)
    prices = np.rint(np.clip(prices, -cap, cap) * (_MAX_INTEGER_LOSS / cap))
    labels = _label_by_prices(losses, lower, upper, prices)

    costs, changed = np.empty((len(losses), len(losses))), list(range(len(losses)))
    while True:
        for cluster in changed:
            members = losses[:, labels == cluster]
            costs[cluster] = (members - members[cluster]).min(axis=1, initial=np.inf)
        counts = np.bincount(labels, minlength=len(losses))
        changed, capacity = _best_path(costs, counts, lower, upper)
        if not changed:
            return labels
        arcs = list(pairwise(changed))
        movers = []
        for source, target in arcs:
            rows = np.flatnonzero(labels == source)
            movers.append(
                rows[losses[target, rows] - losses[source, rows] == costs[source, target]]
            )
        # Equal rows cost the same, and can all move at once.
        amount = int(min(capacity, *map(len, movers)))
        for (_, target), rows in zip(arcs, movers, strict=True):
            labels[rows[:amount]] = target


def _label_by_prices(
    losses: np.ndarray, lower: np.ndarray, upper: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Return each row's cluster of least ``loss - price``, after coordinate ascent on the prices.

    ``losses`` is clusters by rows. Each cluster's price (its multiplier) is set in turn, in place,
    to the value nearest zero that gives it from ``lower`` to ``upper`` rows. The final counts may
    still be outside those limits.
    """
    n_clusters, n_rows = losses.shape
    for _ in range(_MAX_PRICE_SWEEPS if n_clusters > 1 else 0):
        earlier = prices.copy()
        for cluster in range(n_clusters):
            best_other = np.full(n_rows, np.inf)
            for other in np.flatnonzero(np.arange(n_clusters) != cluster):
                np.minimum(best_other, losses[other] - prices[other], out=best_other)
            thresholds = losses[cluster] - best_other
            count = np.count_nonzero(thresholds < 0)
            wanted = int(np.clip(count, lower[cluster], upper[cluster]))
            rank = wanted - 1 if wanted > count else wanted
            price = 0.0 if wanted == count else np.partition(thresholds, rank)[rank]
            prices[cluster] = np.clip(price, -_MAX_INTEGER_LOSS, _MAX_INTEGER_LOSS)
        if np.array_equal(prices, earlier):
            break
    return (losses - prices[:, None]).argmin(axis=0)


def _best_path(
    costs: np.ndarray, counts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[list[int], float]:
    """Return the clusters on the next augmenting path, and the most rows that may move along it.

    ``costs[a, b]`` is the least added loss of moving one row from cluster a to b, and shortest
    paths come from Floyd and Warshall's algorithm. A path that brings the clusters' ``counts`` of
    rows nearer to ``[lower, upper]`` comes first, and then one that lowers the loss. An empty path
    means that the assignment is optimal.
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
    path = [source]
    while path[-1] != target:
        path.append(following[path[-1], target])
    spare = counts[source] - (upper if giving[source] > 0 else lower)[source]
    space = (lower if taking[target] > 0 else upper)[target] - counts[target]
    return path, max(min(spare, space), 1)
