"""Make error rates hold for new rows, by Tong, Feng and Li's Neyman-Pearson rule.

Rows of the class are hidden from the fit. If k of n hidden rows lie below a threshold that is the
score of the next, the true rate exceeds r with a probability of at most P(Binomial(n, r) <= k).
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from mlproj._core import InfeasibleConstraintsError, NoRoomError
from mlproj._limits import Limit, RateLimit, TrainingData, block_scores, score_doubt
from mlproj._linear.diagnostics._separation import Separation
from mlproj._linear.problem._problem import Problem
from mlproj._linear.rates._candidates import Candidate, feasible_shares
from mlproj._linear.rates._search import RateSearch
from mlproj._linear.solve._fitting import Fit, Search
from mlproj._rows import Floats, Partitions, block_rows, map_blocks, split_ranks, take_block

# The fewest rows of a class that are left for the coefficients.
_FEWEST_TO_FIT = 10
# The splits of the visible rows that show how far hidden rows move a limit's value. They move it
# by 0.7 of what these do, so the margin is about two standard errors.
_REHEARSALS, _MARGIN = 6, 1.5


def confident_limits(problem: Problem) -> dict[str, RateLimit]:
    return {name: own for name, own in problem.stated.rates.items() if own.confidence is not None}


def rows_needed(limit: RateLimit) -> int:
    """Return the fewest hidden rows that can show the limit, as they do if none is wrong."""
    assert limit.confidence is not None
    return max(math.ceil(math.log1p(-limit.confidence) / math.log1p(-limit.upper[0])), 1)


def errors_allowed(limit: RateLimit, n_hidden: int) -> int:
    assert limit.confidence is not None
    risks = bdtr(np.arange(1, n_hidden), n_hidden, limit.upper[0])
    return int(np.count_nonzero(risks <= 1 - limit.confidence))


class HoldOut:
    """The ``visible`` data moves the weight of the hidden rows to the rest of their class."""

    def __init__(self, data: TrainingData, limits: Mapping[str, RateLimit]) -> None:
        self.n_hidden: dict[int, int] = {}
        for name, limit in limits.items():
            label, needed = 1 - limit.decision, rows_needed(limit)
            found = np.array(data.labels.collect(_describe_class, data.sample_weight, label))
            n_rows, shown = int(found[:, 0].sum()), data.classes.tolist()[label]
            if found[:, 1].min() < found[:, 2].max():
                raise ValueError(
                    f"Constraint {name}: confidence counts rows as equal draws, but those of class "
                    f"{shown!r} differ in sample_weight. Give them one weight, or drop confidence."
                )
            if n_rows < needed + _FEWEST_TO_FIT:
                raise ValueError(
                    f"Constraint {name}: a rate of {limit.upper[0]:g} at confidence "
                    f"{limit.confidence:g} needs {needed} rows of class {shown!r} to set the "
                    f"intercept and {_FEWEST_TO_FIT} more to fit, but there are {n_rows}. Add "
                    "rows, raise max_rate or lower confidence."
                )
            self.n_hidden[label] = max(self.n_hidden.get(label, 0), needed, n_rows // 2)
        self.visible = _hide(data, self.n_hidden, seed=0)


def _describe_class(labels: NDArray[Any], weight: Floats, label: int) -> tuple[int, float, float]:
    own = weight[(labels == label) & (weight > 0)]
    return len(own), own.min(initial=np.inf), own.max(initial=0.0)


def _hide(data: TrainingData, n_hidden: Mapping[int, int | None], seed: int) -> TrainingData:
    """Hide so many rows of each class, or half. They are drawn by rank, whatever the partitions."""
    weight = data.sample_weight
    for label, size in n_hidden.items():
        counts = [own[:1] for own in data.labels.collect(_describe_class, weight, label)]
        n_rows = int(np.sum(counts))
        size = n_rows // 2 if size is None else size
        ranks = np.sort(np.random.default_rng([seed, label]).choice(n_rows, size, replace=False))
        picks = split_ranks(counts, [ranks])
        weight = data.labels.map(_without_picks, weight, label, picks, n_rows / (n_rows - size))
    return replace(data, sample_weight=weight)


def _without_picks(labels: Any, weight: Floats, label: int, picks: Any, factor: float) -> Floats:
    members, weight = np.flatnonzero((labels == label) & (weight > 0)), np.array(weight)
    weight[members] *= factor
    weight[members[picks[0][0]]] = 0.0
    return weight


def _lowest_hidden(
    X: Any, members: Any, weight: Floats, visible: Floats, parameters: Floats, count: int
) -> Floats:
    scores = map_blocks(
        lambda rows: block_scores(take_block(X, rows), parameters), len(weight), block_rows(X)
    )
    return np.sort(scores[(members == 0) & (weight > 0) & (visible == 0)])[:count]


def _tightened(limit: Limit, margin: Floats) -> Limit:
    margin = np.minimum(margin, 0.75 * np.abs(limit.upper))
    return replace(limit, lower=limit.lower + margin, upper=limit.upper - margin)


class ConfidentFit:
    """Fit on the visible rows, set the intercept by the hidden ones, and check on all of them."""

    def __init__(
        self, whole: Fit, data: TrainingData, state: Callable[[TrainingData], Fit], search: Search
    ) -> None:
        self._problem, self._state, self._search = whole.problem, state, search
        self._limits = confident_limits(whole.problem)
        self._split = HoldOut(data, self._limits)

    def run(
        self, earlier: Floats | None, score_margin: float
    ) -> tuple[Candidate, Separation | None]:
        fit = self._state(self._split.visible)
        limits = {name: own for name, own in fit.problem.limits.items() if name not in self._limits}
        if self._others_see_the_intercept():
            limits |= {name: self._stand_in(name, fit.problem) for name in self._limits}
        found, separation, problem = self._solve(fit.restated(limits), earlier)
        margins, start = self._margins(problem, found), found.parameters[np.newaxis]
        for share in (1.0, 0.5) if margins else ():
            tighter = {name: _tightened(limits[name], share * own) for name, own in margins.items()}
            with suppress(InfeasibleConstraintsError, NoRoomError):
                found, separation, _ = self._solve(fit.restated(limits | tighter), start)
                break
        with suppress(NoRoomError):
            return self._set_intercept(found, score_margin), separation
        return self._set_intercept(found, 0.0), separation

    def _solve(
        self, fit: Fit, earlier: Floats | None
    ) -> tuple[Candidate, Separation | None, Problem]:
        free, separation = fit.solve(self._search, earlier)
        return RateSearch(fit, self._search, free).run(), separation, fit.problem

    def _others_see_the_intercept(self) -> bool:
        stated = self._problem.stated
        if len(stated.rates) > 1 or stated.losses:
            return True
        unit = np.append(np.zeros(self._problem.shape[1] - 1), 1.0)
        return any(limit.measure(unit).any() for limit in stated.linear.values())

    def _stand_in(self, name: str, visible: Problem) -> Limit:
        """Limit the visible rate to what the hidden rows will allow, to spare a later shift."""
        limit = visible.stated.rates[name]
        n_hidden = self._split.n_hidden[1 - limit.decision]
        rate = errors_allowed(limit, n_hidden) / n_hidden
        return replace(limit, upper=np.array([rate]), confidence=None)

    def _margins(self, problem: Problem, found: Candidate) -> dict[str, Floats]:
        """Return the room that limits need for the hidden rows, judged by the visible alone."""
        stated = problem.stated
        names = [*stated.linear, *stated.losses, *stated.rates]
        if not names:
            return {}
        parameters = found.parameters

        def measure(own: Problem, name: str) -> Floats:
            return own.measure(name, parameters, own.coordinates.position(parameters[np.newaxis]))

        values = {name: measure(problem, name) for name in names}
        squares = {name: np.zeros_like(own) for name, own in values.items()}
        for seed in range(1, _REHEARSALS + 1):
            halved = _hide(self._split.visible, dict.fromkeys(self._split.n_hidden), seed)
            with suppress(ValueError):  # Half of the rows can leave a small group empty.
                other = self._state(halved).problem
                for name in names:
                    if other.limits[name].labels == problem.limits[name].labels:
                        squares[name] += (measure(other, name) - values[name]) ** 2
        margins = {name: _MARGIN * np.sqrt(own / _REHEARSALS) for name, own in squares.items()}
        return {name: own for name, own in margins.items() if own.any()}

    def _allowed_shifts(self, parameters: Floats, margin: float) -> tuple[float, float]:
        """Return the range of changes in the intercept that the hidden rows allow."""
        ends = [-np.inf, np.inf]
        for limit in self._limits.values():
            sign = 1 - 2 * limit.decision
            rank = errors_allowed(limit, self._split.n_hidden[1 - limit.decision])
            weights: tuple[Partitions, ...] = limit.weight, self._split.visible.sample_weight
            lowest = limit.X.collect(
                _lowest_hidden, limit.membership, *weights, sign * parameters, rank + 1
            )
            edge = float(np.sort(np.concatenate(lowest))[rank])
            # The row at the edge, and any that tie with it, must be right beyond doubt.
            shift = sign * (margin + 4 * score_doubt(np.abs(parameters) + abs(edge)) - edge)
            ends[limit.decision] = (min if limit.decision else max)(ends[limit.decision], shift)
        return ends[0], ends[1]

    def _set_intercept(self, found: Candidate, margin: float) -> Candidate:
        """Move the intercept the least that the hidden rows and the counts on all rows allow."""
        problem, parameters = self._problem, found.parameters
        prices = {
            name: own
            for name, own in found.prices.items()
            if len(own) == len(problem.limits[name].labels)
        }

        def shifted(shift: float) -> Candidate:
            moved = np.append(parameters[:-1], parameters[-1] + shift)
            return Candidate.at(problem, problem.variables(moved[np.newaxis]), found.run, prices)

        low, high = self._allowed_shifts(parameters, margin)
        broken = list(self._limits)
        if low <= high:
            first = shifted(least := min(max(0.0, low), high))
            if not (broken := first.broken(problem)):
                return self._priced(first) if least else first
            # Any other intercept in the range keeps the guarantee.
            size, shifts = max(own.size for own in first.tallies.values()), []
            for end in np.clip([least - size, least + size], low, high):
                shares = feasible_shares(problem, first.parameters, shifted(end).parameters)
                shifts += list(least + (end - least) * shares[:2])
            for shift in sorted(shifts, key=lambda shift: abs(shift - least)):
                if not (other := shifted(shift)).broken(problem):
                    return self._priced(other)
        raise NoRoomError(
            f"No model was found that satisfies {', '.join(broken)} on all rows with an intercept "
            f"that gives {', '.join(self._limits)} its confidence, though none was ruled out. "
            "Relax a limit, lower confidence or add rows."
        )

    def _priced(self, model: Candidate) -> Candidate:
        """Price the limit that holds the intercept by the objective's slope per unit of rate."""
        problem, prices = self._problem, dict(model.prices)
        slope = problem.losses.evaluate(problem.pieces.position(model.x))[1][0, -1]
        for name, limit in sorted(self._limits.items(), key=lambda item: item[1].upper[0]):
            price = -slope / limit.normals(model.parameters)[:, -1]
            if price[0] > 0:
                prices[name] = price
                break
        return replace(model, prices=prices)
