"""Limits on the rates at which a two-class model predicts a class.

A rate is a step function of the parameters, so the engine cannot take it as a constraint. This
module counts and smooths rates for the search in `mlproj._linear.rates`. The parameters are the
coefficients and then the intercept, and a positive score predicts the second class.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Concatenate, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import Codes
from mlproj._limits._base import Limit, Sensitivity, TakesLimits, selection
from mlproj._rows import (
    Block,
    Floats,
    Partitions,
    RowSource,
    Sums,
    block_rows,
    sum_blocks,
    take_block,
    weighted_sums,
)
from mlproj.optimize import dense

# A score this near zero, relative to the intercept, could change sign with the order of its sum.
_SCORE_ROUNDING = 1e-11
# The bandwidth of the smoothed step, as a fraction of the typical score.
_RELATIVE_BANDWIDTH = 0.15
# A floor on the typical score, which keeps the bandwidth positive if all scores are zero.
_MIN_TYPICAL_SCORE = 1e-6
# Rates along a segment are running sums, so one that is exactly on its limit can miss it by this.
_RUNNING_SUM_SLACK = 1e-14


class RateCounts(NamedTuple):
    """The counted rates of one model under one `RateLimit`."""

    values: Floats  # The value of each constraint.
    # Each constraint's violation, or its slack negated, if all doubtful rows go against it.
    excess: Floats
    rates: Floats  # The rate in each group.
    typical_score: float  # The typical absolute score.


class _GroupedBlock(NamedTuple):
    """A block of rows, with each row's group and weight. A row in no group has no weight."""

    X: Block
    groups: Codes
    weight: Floats
    n_groups: int

    def totals(self, weight: Floats) -> np.ndarray:
        """Return the sum of the per-row ``weight`` within each group, with shape (n_groups,)."""
        return np.bincount(self.groups, weight, self.n_groups)


@dataclass(frozen=True)
class RateLimit(Limit):
    """Constraints on ``contrasts @ rates``, with a rate for each group of training rows.

    A group's rate is the weighted fraction of its rows that are predicted as class ``decision``,
    which is 0 or 1. ``membership`` is each row's group, or -1 for none. With a ``confidence``,
    the only group is the other class, and the limit must also hold for new rows.
    """

    contrasts: Floats
    decision: int
    X: Partitions[RowSource]
    membership: Partitions[Codes]
    weight: Partitions[Floats]
    confidence: float | None = None
    _last: dict[bytes, RateCounts] = field(default_factory=dict, init=False, repr=False)

    def state(self, problem: TakesLimits, name: str) -> None:
        """Add these limits on rates to ``problem`` under this name."""
        problem.add_rates(name, self)

    def _sum(
        self, kernel: Callable[Concatenate[_GroupedBlock, ...], Sums], *arguments: object
    ) -> Sums:
        """Add up ``kernel(block, *arguments)`` over all blocks of the training rows."""
        n_groups = self.contrasts.shape[1]
        return self.X.sum(_sum_part, self.membership, self.weight, n_groups, kernel, *arguments)

    def count(self, parameters: Floats) -> RateCounts:
        """Return the model's constraint values, violations, group rates and typical score size.

        It takes one pass over the rows, and the last result is cached.
        """
        if (key := parameters.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self._count_with_margin(parameters, 0.0)
        return self._last[key]

    def _count_with_margin(self, parameters: Floats, margin: float) -> RateCounts:
        """Return the model's constraint values, violations, group rates and typical score size.

        Only the violations use ``margin``: they give the worst class to each row whose score is
        within it, plus rounding, of zero.
        """
        counts, root_scores, total_weight = self._sum(_count_signs, parameters, margin)
        # The columns become: surely the decision, doubtfully so, doubtfully not, surely not.
        cumulative = np.cumsum(counts[:, ::-1] if self.decision else counts, axis=1).T
        # Dividing by the last cumulative sum makes the rate of a whole group exactly one.
        least, rates, most = cumulative[:-1] / cumulative[-1]
        rising, falling = np.maximum(self.contrasts, 0), np.minimum(self.contrasts, 0)
        high, low = rising @ most + falling @ least, rising @ least + falling @ most
        excess = np.maximum(high - self.upper, self.lower - low)
        # A mean of square roots is little affected by a few extreme scores.
        typical_score = max(float(root_scores / total_weight) ** 2, _MIN_TYPICAL_SCORE)
        return RateCounts(self.contrasts @ rates, excess, rates, typical_score)

    def holds_within(self, parameters: Floats, margin: float) -> bool:
        """Whether the rate limit holds at ``parameters`` even if each score moves by ``margin``."""
        return bool(self._count_with_margin(parameters, margin).excess.max() <= 0)

    def nearest_rows(
        self, reference: Floats, parameters: Floats, margin: float, count: int
    ) -> Floats:
        """Return up to ``count`` distinct signed rows z with the least ``z @ parameters < margin``.

        Each z is a row of ``[X, 1]``, times -1 if the ``reference`` parameters predict the first
        class for it. Rows whose change of class could not violate the limit are left out.
        """
        is_one_sided = len(self.contrasts) == 1 and np.isneginf(self.lower[0])
        only_sign = (1.0 - 2 * self.decision) if is_one_sided else None
        (found,) = self._sum(_signed_rows_below, reference, parameters, margin, count, only_sign)
        rows = np.unique(np.vstack(found), axis=0)
        return rows[np.argsort(rows @ parameters, kind="stable")[:count]]

    def measure(self, parameters: Floats) -> Floats:
        """Return each constraint's value, ``contrasts @ rates``, from the exact rates by group."""
        return self.count(parameters).values

    def smoothed_gradients(self, parameters: Floats, typical_score: float) -> Floats:
        """Estimate the gradient of each group's rate, with shape (n_groups, n_parameters).

        The gradient is the density of scores at zero times the mean of ``[x, 1]`` there. Both are
        kernel estimates, with a bandwidth in proportion to ``typical_score``. A kernel mean is
        biased towards the side with more rows, so a local linear regression on the score corrects
        it. Without that, scaling all parameters would appear to change a rate.
        """
        bandwidth = _RELATIVE_BANDWIDTH * typical_score
        stacked, totals = self._sum(_kernel_sums, parameters, bandwidth)
        sums, moments = np.split(stacked, 2)
        density, mean_score = sums[:, -1:], moments[:, -1:] / sums[:, -1:]
        covariance = moments - mean_score * sums
        # The second term keeps the regression defined when all nearby scores are equal.
        variance = (covariance @ parameters)[:, np.newaxis] + density * bandwidth**2 / 4
        gradients = sums - density * mean_score * covariance / variance
        return gradients * ((1 if self.decision else -1) / totals[:, np.newaxis])

    def _gradients_at(self, parameters: Floats) -> Floats:
        """Return the gradient of each group's kernel-smoothed rate, as (n_groups, n_parameters).

        The bandwidth is in proportion to the typical absolute score at ``parameters``.
        """
        return self.smoothed_gradients(parameters, self.count(parameters).typical_score)

    def normals(self, parameters: Floats) -> Floats:
        """Return the constraints' Jacobian, with each rate's step function smoothed by a kernel."""
        return self.contrasts @ self._gradients_at(parameters)

    def holds_along(self, start: Floats, end: Floats, n_steps: int) -> NDArray[np.bool_]:
        """Mark which of ``n_steps + 1`` evenly spaced parameters, start to end, meet the limit.

        It takes one pass and ignores the rounding of scores, so `count` must confirm a model.
        """
        changes, totals = self._sum(_sign_changes, start, end, n_steps)
        rates = np.cumsum(changes, axis=1) / totals[:, np.newaxis]
        values = (self.contrasts @ (rates if self.decision else 1 - rates)).T
        lower, upper = self.lower - _RUNNING_SUM_SLACK, self.upper + _RUNNING_SUM_SLACK
        return np.all((values >= lower) & (values <= upper), axis=1)

    def term_sizes(self, parameters: Floats) -> Floats:
        """Return ones: the scale of each constraint's rounding error, as rates are at most 1."""
        return np.ones(len(self.labels))

    def active_normals(self, parameters: Floats, active: NDArray[np.bool_]) -> Block:
        """Return the kernel-smoothed gradients of the constraints that the mask ``active`` marks.

        A limit with a ``confidence`` sets only the intercept, so it gives that unit vector instead.
        """
        if self.confidence is not None:
            return selection(np.array([len(parameters) - 1]), len(parameters))
        return self.contrasts[active] @ self._gradients_at(parameters)

    def sensitivity(self, size: int) -> Sensitivity:
        """Return an empty matrix on the ``size`` parameters: a rate limits only predictions."""
        return Sensitivity.empty(size)


def score_rounding(parameters: Floats) -> float:
    """Return the distance from zero within which rounding could change the sign of a score.

    It grows with the size of the intercept, which is the last parameter.
    """
    return _SCORE_ROUNDING * (1 + abs(float(parameters[-1])))


def block_scores(block: Block, parameters: Floats) -> Floats:
    """Return each row's score ``x @ coef + intercept``. The intercept is the last parameter."""
    return block @ parameters[:-1] + parameters[-1]


def _sum_part(
    X: RowSource,
    membership: Codes,
    weight: Floats,
    n_groups: int,
    kernel: Callable[Concatenate[_GroupedBlock, ...], Sums],
    *arguments: object,
) -> Sums:
    """Add up ``kernel(block, *arguments)`` over the blocks of rows of one partition.

    Each block carries its rows of X, their ``weight``, and their ``membership`` of the ``n_groups``
    groups. A row with a membership of -1 is in no group, and gets no weight.
    """

    def on_block(rows: slice) -> Sums:
        """Return the kernel's sums over these rows, giving zero weight to those in no group."""
        groups = membership[rows].astype(np.intp)
        counted = np.where(groups < 0, 0.0, weight[rows])
        block = _GroupedBlock(take_block(X, rows), np.maximum(groups, 0), counted, n_groups)
        return kernel(block, *arguments)

    return sum_blocks(on_block, len(membership), block_rows(X, 2 * n_groups))


def _count_signs(
    block: _GroupedBlock, parameters: Floats, margin: float
) -> tuple[np.ndarray, float, float]:
    """Return each group's weight by sign of score, ``weight @ sqrt(abs(scores))``, total weight.

    The first has four columns: surely negative, doubtfully negative, doubtfully positive and surely
    positive. A score is doubtful if it is within ``margin`` plus its rounding error of zero.
    """
    scores, doubt = block_scores(block.X, parameters), margin + score_rounding(parameters)
    # A score of exactly zero comes from terms that are zero, and is the first class for certain.
    cells = 4 * block.groups + ((scores > -doubt) & (scores != 0)) + (scores > 0) + (scores > doubt)
    counts = np.bincount(cells, block.weight, 4 * block.n_groups).reshape(block.n_groups, -1)
    return counts, float(block.weight @ np.sqrt(np.abs(scores))), block.weight.sum()


def _signed_rows_below(
    block: _GroupedBlock,
    reference: Floats,
    parameters: Floats,
    margin: float,
    count: int,
    only_sign: float | None,
) -> tuple[list[Floats]]:
    """Return up to ``count`` rows ``z = sign * [x, 1]`` with the least ``z @ parameters < margin``.

    ``sign`` is that of the row's score under the ``reference`` parameters. Rows without weight are
    skipped, as are those whose sign is not ``only_sign``, unless that is None. Of rows that tie,
    one is kept. The matrix is in a list, so that adding the blocks' results concatenates them.
    """
    signs = np.where(block_scores(block.X, reference) > 0, 1.0, -1.0)
    distances = signs * block_scores(block.X, parameters)
    is_wanted = (block.weight > 0) & (only_sign is None or signs == only_sign)
    near = np.flatnonzero(is_wanted & (distances < margin))
    # Equal rows have equal scores, so few need to be made dense.
    near = near[np.unique(distances[near], return_index=True)[1][:count]]
    return (
        [signs[near, np.newaxis] * np.column_stack([dense(block.X[near]), np.ones(len(near))])],
    )


def _kernel_sums(
    block: _GroupedBlock, parameters: Floats, bandwidth: float
) -> tuple[Floats, np.ndarray]:
    """Return each group's sums of ``k * [x, 1]`` above those of ``k * s * [x, 1]``, and its weight.

    Here s is a row's score, and k is its weight times the derivative of the smoothed step
    ``(1 + s / hypot(s, bandwidth)) / 2``. That has heavy tails, so a group whose scores are all far
    from zero still gets a gradient.
    """
    scores, rows = block_scores(block.X, parameters), np.arange(len(block.groups))
    squares = 1 + np.square(scores / bandwidth)
    kernel = block.weight / (2 * bandwidth * squares * np.sqrt(squares))
    weights = np.zeros((2 * block.n_groups, len(rows)))
    weights[block.groups, rows] = kernel
    weights[block.n_groups + block.groups, rows] = kernel * scores
    return weighted_sums(weights, block.X), block.totals(block.weight)


def _sign_changes(
    block: _GroupedBlock, start: Floats, end: Floats, n_steps: int
) -> tuple[Floats, np.ndarray]:
    """Track each group's weight of positive scores as the parameters go from ``start`` to ``end``.

    Return an array (n_groups, n_steps + 1) of that weight at the start and then its change in each
    equal step, and each group's total weight.
    """
    first, last = block_scores(block.X, start), block_scores(block.X, end)
    rows = np.flatnonzero((first > 0) != (last > 0))
    steps = np.clip(np.ceil(n_steps * first[rows] / (first[rows] - last[rows])), 1, n_steps)
    cells = block.groups[rows] * (n_steps + 1) + steps.astype(np.intp)
    gains = np.where(last[rows] > 0, block.weight[rows], -block.weight[rows])
    shape = block.n_groups, n_steps + 1
    changes = np.bincount(cells, gains, shape[0] * shape[1]).astype(float).reshape(shape)
    changes[:, 0] = block.totals(block.weight * (first > 0))
    return changes, block.totals(block.weight)
