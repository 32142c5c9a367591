"""The limit on the decisions of a two-class model, which the engine cannot hold by itself."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._limits._base import Limit, selection
from mlproj._rows import Floats, Partitions, block_rows, sum_blocks, take_block, weighted_sums

# A score this near zero, relative to the intercept, could change sign with the order of its sum.
_DOUBT = 1e-11
# The width of the smoothed step as a share of the typical score, and the least typical score.
_WIDTH, _LEAST_SIZE = 0.15, 1e-6


class Tally(NamedTuple):
    """Each row's counted value, and by how much it breaks its limit if doubtful scores go wrong.

    ``size`` is the typical distance of a score from zero.
    """

    values: Floats
    excess: Floats
    shares: Floats
    size: float


@dataclass(frozen=True)
class RateLimit(Limit):
    """The values are ``contrasts @ shares``, where a share is that of a set's rows given a class.

    ``membership`` is each row's set or -1, and ``decision`` the position of the class. With a
    ``confidence``, the one set is the other class, and the limit is also to hold for new rows.
    """

    contrasts: Floats
    decision: int
    X: Partitions
    membership: Partitions
    weight: Partitions
    confidence: float | None = None
    _last: dict[bytes, Tally] = field(default_factory=dict, init=False, repr=False)

    def state(self, problem: Any, name: str) -> None:
        problem.add_rates(name, self)

    def _sum(self, kernel: Any, *arguments: Any) -> tuple[Any, ...]:
        n_sets = self.contrasts.shape[1]
        return self.X.sum(_over_blocks, self.membership, self.weight, n_sets, kernel, *arguments)

    def tally(self, parameters: Floats) -> Tally:
        """Count the decisions in one pass."""
        if (key := parameters.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self._tally(parameters, 0.0)
        return self._last[key]

    def _tally(self, parameters: Floats, margin: float) -> Tally:
        counts, roots, total = self._sum(_count, parameters, margin)
        # The columns become: surely not the decision, doubtfully not, doubtfully, surely.
        counts = counts if self.decision else counts[:, ::-1]
        least, shares, most = np.cumsum(counts[:, ::-1], axis=1).T[:3] / _totals(counts)
        rising, falling = np.maximum(self.contrasts, 0), np.minimum(self.contrasts, 0)
        high, low = rising @ most + falling @ least, rising @ least + falling @ most
        excess = np.maximum(high - self.upper, self.lower - low)
        # A mean of square roots is little moved by a few extreme scores.
        size = max(float(roots / total) ** 2, _LEAST_SIZE)
        return Tally(self.contrasts @ shares, excess, shares, size)

    def holds_within(self, parameters: Floats, margin: float) -> bool:
        """Whether the limit holds however the rows with scores this near zero are decided."""
        return bool(self._tally(parameters, margin).excess.max() <= 0)

    def nearest_rows(self, sides: Floats, parameters: Floats, margin: float, count: int) -> Floats:
        """Return distinct rows of ``[X, 1]`` that are less than ``margin`` inside their side.

        Each is signed, so that it is positive on the side where the parameters ``sides`` put it.
        They are the ``count`` lowest, among those whose change of side could break the limit.
        """
        is_one_sided = len(self.contrasts) == 1 and np.isneginf(self.lower[0])
        only = (1.0 - 2 * self.decision) if is_one_sided else None
        (found,) = self._sum(_on_their_side, sides, parameters, margin, count, only)
        return _lowest_distinct(np.vstack(found), parameters, count)

    def measure(self, parameters: Floats) -> Floats:
        return self.tally(parameters).values

    def slopes(self, parameters: Floats, size: float) -> Floats:
        """Return each share's gradient, with the step at zero smoothed for scores of this size.

        It is the density of scores at zero times the mean row there. Smoothing takes in more rows
        from the denser side, so a regression on the score carries their mean back to zero. Without
        that, scaling all parameters would seem to change a share.
        """
        width = _WIDTH * size
        stacked, totals = self._sum(_smooth, parameters, width)
        sums, moments = np.split(stacked, 2)
        density, mean = sums[:, -1:], moments[:, -1:] / sums[:, -1:]
        covariance = moments - mean * sums
        variance = (covariance @ parameters)[:, np.newaxis] + density * width**2 / 4
        slopes = sums - density * mean * covariance / variance
        return slopes * ((1 if self.decision else -1) / totals[:, np.newaxis])

    def normals(self, parameters: Floats) -> Floats:
        return self.contrasts @ self.slopes(parameters, self.tally(parameters).size)

    def holds_along(self, start: Floats, end: Floats, n_steps: int) -> NDArray[np.bool_]:
        """Mark, in one pass, which ends of equal steps between two models meet the limit."""
        changes, totals = self._sum(_crossings, start, end, n_steps)
        shares = np.cumsum(changes, axis=1) / totals[:, np.newaxis]
        values = (self.contrasts @ (shares if self.decision else 1 - shares)).T
        # This only proposes models, so it errs towards those that sit on the limit.
        return np.all((values >= self.lower - 1e-14) & (values <= self.upper + 1e-14), axis=1)

    def term_sizes(self, parameters: Floats) -> Floats:
        return np.ones(len(self.labels))

    def holding(self, parameters: Floats, active: NDArray[np.bool_]) -> Any:
        if self.confidence is not None:
            return selection(np.array([len(parameters) - 1]), len(parameters))
        return self.contrasts[active] @ self.slopes(parameters, self.tally(parameters).size)

    def reach(self, size: int) -> tuple[Any, NDArray[np.bool_], NDArray[np.bool_]]:
        return sparse.csr_array((0, size)), np.zeros(0, bool), np.zeros(0, bool)


def score_doubt(parameters: Floats) -> float:
    """Return the distance from zero within which rounding could decide a row."""
    return _DOUBT * (1 + abs(float(parameters[-1])))


def block_scores(block: Any, parameters: Floats) -> Floats:
    return block @ parameters[:-1] + parameters[-1]


def _totals(counts: Floats) -> Floats:
    """Sum as the shares are summed, so that a share of all rows is exactly one."""
    return np.cumsum(counts[:, ::-1], axis=1)[:, -1]


def _over_blocks(
    X: Any, membership: NDArray[Any], weight: Floats, n_sets: int, kernel: Any, *arguments: Any
) -> tuple[Any, ...]:
    def visit(rows: slice) -> Any:
        sets = membership[rows].astype(np.intp)
        own = np.where(sets < 0, 0.0, weight[rows])
        return kernel(take_block(X, rows), np.maximum(sets, 0), own, n_sets, *arguments)

    return sum_blocks(visit, len(membership), block_rows(X, 2 * n_sets))


def _count(
    block: Any, sets: Any, weight: Floats, n_sets: int, parameters: Floats, margin: float
) -> Any:
    scores, doubt = block_scores(block, parameters), margin + score_doubt(parameters)
    # A score of exactly zero comes from terms that are zero, and is the first class for certain.
    cells = 4 * sets + ((scores > -doubt) & (scores != 0)) + (scores > 0) + (scores > doubt)
    counts = np.bincount(cells, weight, 4 * n_sets).reshape(n_sets, 4)
    return counts, weight @ np.sqrt(np.abs(scores)), weight.sum()


def _on_their_side(
    block: Any,
    sets: Any,
    weight: Floats,
    n_sets: int,
    sides: Floats,
    parameters: Floats,
    margin: float,
    count: int,
    only: float | None,
) -> tuple[list[Floats]]:
    signs = np.where(block_scores(block, sides) > 0, 1.0, -1.0)
    distances = signs * block_scores(block, parameters)
    near = np.flatnonzero((weight > 0) & (distances < margin) & (only is None or signs == only))
    # Equal rows have equal scores, so few need to be made dense.
    near = near[np.unique(distances[near], return_index=True)[1][:count]]
    cells = block[near].toarray() if sparse.issparse(block) else block[near]
    return ([signs[near, np.newaxis] * np.column_stack([cells, np.ones(len(near))])],)


def _lowest_distinct(rows: Floats, parameters: Floats, count: int) -> Floats:
    rows = np.unique(rows, axis=0)
    return rows[np.argsort(rows @ parameters, kind="stable")[:count]]


def _smooth(
    block: Any, sets: Any, weight: Floats, n_sets: int, parameters: Floats, width: float
) -> Any:
    # The sigmoid is s / hypot(s, width). Its long tails give a slope to a set far from zero.
    scores, rows = block_scores(block, parameters), np.arange(len(sets))
    squares = 1 + np.square(scores / width)
    own, slopes = (
        weight / (2 * width * squares * np.sqrt(squares)),
        np.zeros((2 * n_sets, len(sets))),
    )
    slopes[sets, rows], slopes[n_sets + sets, rows] = own, own * scores
    return weighted_sums(slopes, block), np.bincount(sets, weight, n_sets)


def _crossings(
    block: Any, sets: Any, weight: Floats, n_sets: int, start: Floats, end: Floats, n_steps: int
) -> Any:
    """Return the weight that each set has above zero at the start, and gains in each step."""
    first, last = block_scores(block, start), block_scores(block, end)
    rows = np.flatnonzero((first > 0) != (last > 0))
    steps = np.clip(np.ceil(n_steps * first[rows] / (first[rows] - last[rows])), 1, n_steps)
    cells = sets[rows] * (n_steps + 1) + steps.astype(np.intp)
    gains = np.where(last[rows] > 0, weight[rows], -weight[rows])
    changes = np.bincount(cells, gains, n_sets * (n_steps + 1)).astype(float).reshape(n_sets, -1)
    changes[:, 0] = np.bincount(sets, weight * (first > 0), n_sets)
    return changes, np.bincount(sets, weight, n_sets)
