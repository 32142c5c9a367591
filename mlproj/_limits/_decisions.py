"""Limits on the rates at which a two-class model predicts a class.

A rate is a step function of the parameters, so the engine cannot take it as a constraint. This
module counts and smooths rates for the search in `mlproj._linear.rates`. The parameters are the
coefficients and then the intercept. A score above the *cut-off* predicts the second class. The
kernels get parameters with the cut-off taken from the intercept, so for them it is zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Concatenate, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import Codes, grouped_sums
from mlproj._limits._base import MAX_TIGHTENING, Limit, Sensitivity, TakesLimits, selection
from mlproj._rows import (
    Block,
    Floats,
    Partitions,
    RowSource,
    Sums,
    block_rows,
    sum_blocks,
    take_block,
)
from mlproj.optimize import dense

# A score this near the cut-off, relative to the intercept, could cross it by rounding.
_SCORE_ROUNDING = 1e-11
# The bandwidth of the smoothed step, as a fraction of the typical score.
_RELATIVE_BANDWIDTH = 0.15
# A floor on the typical score, which keeps the bandwidth positive if all scores are zero.
_MIN_TYPICAL_SCORE = 1e-6
# Rates along a segment are running sums, so one that is exactly on its limit can miss it by this.
_RUNNING_SUM_SLACK = 1e-14
# A kernel holds about this many numbers for each row of its block.
_VALUES_PER_ROW = 8


class RateCounts(NamedTuple):
    """The counted rates of one model under one `RateLimit`."""

    values: Floats  # The value of each constraint.
    # Each contrast's violation, or its slack negated, if all doubtful rows go against it.
    excess: Floats
    rates: Floats  # The rate in each group.
    typical_score: float  # The typical distance of a score from the cut-off.


class RateRows(NamedTuple):
    """The linear constraints ``lower <= contrasts @ rates <= upper`` on the groups' rates."""

    contrasts: Floats
    lower: Floats
    upper: Floats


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
    """Constraints on the rates of ``n_groups`` groups of training rows.

    A group's rate is the weighted fraction of its rows that are predicted as class ``decision``,
    which is 0 or 1. ``membership`` is each row's group, or -1 for none. With a ``confidence``,
    the only group is the other class, and the limit must also hold for new rows.

    The search sees the limit as linear in the rates: it bounds ``contrasts @ rates``.
    This kind limits the rates themselves, and its subclasses compare them.
    """

    n_groups: int
    decision: int
    cutoff: float
    X: Partitions[RowSource]
    membership: Partitions[Codes]
    weight: Partitions[Floats]
    confidence: float | None = None
    _last: dict[bytes, RateCounts] = field(default_factory=dict, init=False, repr=False)

    def state(self, problem: TakesLimits, name: str) -> None:
        """Add these limits on rates to ``problem`` under this name."""
        problem.add_rates(name, self)

    @cached_property
    def contrasts(self) -> Floats:
        """The constraints' coefficients of the rates, with shape (n_contrasts, n_groups)."""
        return np.eye(self.n_groups)

    def linearised(self, rates: Floats) -> RateRows:
        """Return the linear constraints on the rates that stand for this limit near ``rates``."""
        return RateRows(self.contrasts, self.lower, self.upper)

    def is_vacuous(self, rates: Floats) -> bool:
        """Whether these ``rates`` meet the limit only because it is undefined for them."""
        return False

    def room(self, rates: Floats) -> float:
        """Return how far the contrasts' limits can move inward before no such rates meet them."""
        return float((self.upper - self.lower).min()) / 2

    def shadow_prices(self, multipliers: Floats, rates: Floats) -> Floats:
        """Convert the contrasts' ``multipliers``, at these ``rates``, to the limit's own units."""
        return multipliers

    def _values(self, rates: Floats) -> Floats:
        """Return the quantities that ``lower`` and ``upper`` bound, given the groups' rates."""
        return self.contrasts @ rates

    def _excess(self, least: Floats, most: Floats) -> Floats:
        """Return each contrast's largest violation for rates between ``least`` and ``most``."""
        return np.maximum(most - self.upper, self.lower - least)

    def from_cutoff(self, parameters: Floats) -> Floats:
        """Return the parameters whose scores are those of ``parameters`` less the cut-off."""
        return np.append(parameters[:-1], parameters[-1] - self.cutoff)

    def _sum(
        self, kernel: Callable[Concatenate[_GroupedBlock, ...], Sums], *arguments: object
    ) -> Sums:
        """Add up ``kernel(block, *arguments)`` over all blocks of the training rows."""
        groups = self.membership, self.weight, self.n_groups
        return self.X.sum(_sum_part, *groups, kernel, *arguments)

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
        within it, plus rounding, of the cut-off.
        """
        doubt = margin + score_rounding(parameters)
        counts, root_scores, total_weight = self._sum(
            _count_signs, self.from_cutoff(parameters), doubt, self.cutoff == 0
        )
        # The columns become: surely the decision, doubtfully so, doubtfully not, surely not.
        cumulative = np.cumsum(counts[:, ::-1] if self.decision else counts, axis=1).T
        # Dividing by the last cumulative sum makes the rate of a whole group exactly one.
        least, rates, most = cumulative[:-1] / cumulative[-1]
        # A mean of square roots is little affected by a few extreme scores.
        typical_score = max(float(root_scores / total_weight) ** 2, _MIN_TYPICAL_SCORE)
        return RateCounts(self._values(rates), self._excess(least, most), rates, typical_score)

    def holds_within(self, parameters: Floats, margin: float) -> bool:
        """Whether the rate limit holds at ``parameters`` even if each score moves by ``margin``."""
        return bool(self._count_with_margin(parameters, margin).excess.max() <= 0)

    def nearest_rows(
        self, reference: Floats, parameters: Floats, margin: float, count: int
    ) -> Floats:
        """Return up to ``count`` distinct signed rows z that are not ``margin`` past the cut-off.

        They have the least ``z @ from_cutoff(parameters)``. Each z is a row of ``[X, 1]``, times -1
        if the ``reference`` parameters predict the first class for it. Rows whose change of class
        could not violate the limit are left out.
        """
        reference, parameters = self.from_cutoff(reference), self.from_cutoff(parameters)
        is_one_sided = len(self.contrasts) == 1 and np.isneginf(self.lower[0])
        only_sign = (1.0 - 2 * self.decision) if is_one_sided else None
        (found,) = self._sum(_signed_rows_below, reference, parameters, margin, count, only_sign)
        rows = np.unique(np.vstack(found), axis=0)
        return rows[np.argsort(rows @ parameters, kind="stable")[:count]]

    def measure(self, parameters: Floats) -> Floats:
        """Return each constraint's value, from the counted rates of the groups."""
        return self.count(parameters).values

    def smoothed_gradients(self, parameters: Floats, typical_score: float) -> Floats:
        """Estimate the gradient of each group's rate, with shape (n_groups, n_parameters).

        The gradient is the density of scores at the cut-off times the mean of ``[x, 1]`` there.
        Both are kernel estimates, with a bandwidth in proportion to ``typical_score``. A kernel
        mean is biased towards the side with more rows, so a local linear regression on the score
        corrects it. Without that, scaling the scores about the cut-off would seem to change a rate.
        """
        bandwidth, parameters = _RELATIVE_BANDWIDTH * typical_score, self.from_cutoff(parameters)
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

        The bandwidth is in proportion to the typical score at ``parameters``.
        """
        return self.smoothed_gradients(parameters, self.count(parameters).typical_score)

    def normals(self, parameters: Floats) -> Floats:
        """Return the contrasts' Jacobian, with each rate's step function smoothed by a kernel."""
        return self.contrasts @ self._gradients_at(parameters)

    def holds_along(self, start: Floats, end: Floats, n_steps: int) -> NDArray[np.bool_]:
        """Mark which of ``n_steps + 1`` evenly spaced parameters, start to end, meet the limit.

        It takes one pass and ignores the rounding of scores, so `count` must confirm a model.
        """
        ends = self.from_cutoff(start), self.from_cutoff(end)
        changes, totals = self._sum(_sign_changes, *ends, n_steps)
        rates = np.cumsum(changes, axis=1) / totals[:, np.newaxis]
        return self._holds_at((rates if self.decision else 1 - rates).T)

    def _holds_at(self, rates: Floats) -> NDArray[np.bool_]:
        """Mark the rows of ``rates``, one for each model, that meet the limit but for rounding."""
        values = rates @ self.contrasts.T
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


@dataclass(frozen=True, kw_only=True)
class RateGapLimit(RateLimit):
    """Limits ``abs(rates[first] - rates[second]) <= upper``, for all pairs of groups."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]

    @cached_property
    def contrasts(self) -> Floats:
        """The constraints' coefficients of the rates, with shape (n_contrasts, n_groups)."""
        units = np.eye(self.n_groups)
        return units[self.first] - units[self.second]

    def _excess(self, least: Floats, most: Floats) -> Floats:
        """Return each contrast's largest violation for rates between ``least`` and ``most``."""
        high, low = most[self.first] - least[self.second], least[self.first] - most[self.second]
        return super()._excess(low, high)

    def _holds_at(self, rates: Floats) -> NDArray[np.bool_]:
        """Mark the rows of ``rates`` that meet the limit. The widest gap settles nearly all."""
        widest = np.ptp(rates, axis=1) - _RUNNING_SUM_SLACK
        holds = widest <= self.upper.min()
        is_open = ~holds & (widest <= self.upper.max())
        holds[is_open] = super()._holds_at(rates[is_open])
        return holds


@dataclass(frozen=True)
class RateRatioLimit(RateLimit):
    """A lower limit on each group's *impact ratio*, its rate over the highest; 0 / 0 counts as one.

    Which rate is highest depends on the model, so there is a contrast
    ``rates[i] - lower[i] * rates[j] >= 0`` for each group i and every other group j.
    """

    @cached_property
    def _pairs(self) -> tuple[NDArray[np.intp], ...]:
        """The groups i and j of each contrast."""
        return np.nonzero(~np.eye(self.n_groups, dtype=bool))

    @cached_property
    def contrasts(self) -> Floats:
        """The constraints' coefficients of the rates, with shape (n_contrasts, n_groups)."""
        units, (own, other) = np.eye(self.n_groups), self._pairs
        return units[own] - self.lower[own, np.newaxis] * units[other]

    def linearised(self, rates: Floats) -> RateRows:
        """Return the tangent of each ratio that is too low at ``rates``, and the other contrasts.

        A contrast's violation falls if both rates shrink, so following it would lead to a model
        that gives nobody the decision. For the present ratio q, the tangent is
        ``v[i] - q * v[j] >= (lower[i] - q) * rates[j]`` in the new rates v.
        """
        units, (own, other) = np.eye(self.n_groups), self._pairs
        least, below = self.lower[own], rates[other]
        slopes = np.divide(rates[own], below, out=least.copy(), where=rates[own] < least * below)
        matrix = units[own] - slopes[:, np.newaxis] * units[other]
        return RateRows(matrix, (least - slopes) * below, self.upper[own])

    def is_vacuous(self, rates: Floats) -> bool:
        """Whether no row gets the decision, so that the ratios are 0 / 0."""
        return not rates.any()

    def room(self, rates: Floats) -> float:
        """Return the contrasts' least slack if all groups had the mean of these ``rates``."""
        return float((1 - self.lower.max()) * rates.mean())

    def shadow_prices(self, multipliers: Floats, rates: Floats) -> Floats:
        """Convert the contrasts' ``multipliers``, at these ``rates``, to prices of the ratios."""
        own, other = self._pairs
        return np.bincount(own, multipliers * rates[other]).astype(float)

    def tightened(self, margin: Floats) -> Self:
        """Return the limit with each least ratio raised by ``margin``, but kept short of one."""
        most = MAX_TIGHTENING * (1 - self.lower)
        return replace(self, lower=self.lower + np.minimum(margin, most))

    def active_normals(self, parameters: Floats, active: NDArray[np.bool_]) -> Block:
        """Return the smoothed gradients of the ``active`` groups' contrasts with the highest."""
        own, other = self._pairs
        is_active = active[own] & (other == self.count(parameters).rates.argmax())
        return super().active_normals(parameters, is_active)

    def _holds_at(self, rates: Floats) -> NDArray[np.bool_]:
        """Mark the rows of ``rates``, one for each model, that meet the limit but for rounding."""
        least = self.lower * rates.max(axis=1, keepdims=True)
        return np.all(rates >= least - _RUNNING_SUM_SLACK, axis=1)

    def _values(self, rates: Floats) -> Floats:
        """Return the impact ratios, given the groups' rates."""
        return rates / rates.max() if rates.any() else np.ones(self.n_groups)

    def _excess(self, least: Floats, most: Floats) -> Floats:
        """Return each contrast's largest violation for rates between ``least`` and ``most``."""
        own, other = self._pairs
        above, below = least[own], most[other]
        # Going through the ratio makes the sign agree, to the last digit, with the reported value.
        ratios = above / np.where(below > 0, below, 1.0)
        return np.where(below > 0, (self.lower[own] - ratios) * below, -above)


def score_rounding(parameters: Floats) -> float:
    """Return the distance from the cut-off within which rounding could change a decision.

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

    return sum_blocks(on_block, len(membership), block_rows(X, _VALUES_PER_ROW))


def _count_signs(
    block: _GroupedBlock, parameters: Floats, doubt: float, is_zero_exact: bool
) -> tuple[np.ndarray, float, float]:
    """Return each group's weight by sign of score, ``weight @ sqrt(abs(scores))``, total weight.

    The first has four columns: surely negative, doubtfully negative, doubtfully positive and surely
    positive. A score is doubtful if it is within ``doubt`` of zero. With ``is_zero_exact``, no
    cut-off was subtracted, so a score of zero has terms that are zero, and is surely negative.
    """
    scores = block_scores(block.X, parameters)
    may_be_positive = scores > -doubt
    if is_zero_exact:
        may_be_positive &= scores != 0
    cells = 4 * block.groups + may_be_positive + (scores > 0) + (scores > doubt)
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
    scores = block_scores(block.X, parameters)
    squares = 1 + np.square(scores / bandwidth)
    kernel = block.weight / (2 * bandwidth * squares * np.sqrt(squares))
    weights = np.array([kernel, kernel * scores])
    sums = grouped_sums(weights, block.groups, block.n_groups, block.X)
    return sums.swapaxes(0, 1).reshape(2 * block.n_groups, -1), block.totals(block.weight)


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
