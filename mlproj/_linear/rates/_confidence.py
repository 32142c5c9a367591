"""Make error rates hold for new rows, by Tong, Feng and Li's Neyman-Pearson umbrella algorithm.

Some rows of the class are held out of the fit; the other rows are the *visible* ones. If the
cut-off is the score of the (k + 1)-th lowest of n held-out rows, the true error rate exceeds r
with a probability of at most P(Binomial(n, r) <= k).
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from mlproj._core import InfeasibleConstraintsError, NoRoomError
from mlproj._limits import Limit, RateLimit, TrainingData, block_scores, score_rounding
from mlproj._linear.diagnostics._separation import Separation
from mlproj._linear.problem._problem import Problem
from mlproj._linear.rates._candidates import Candidate, feasible_fractions
from mlproj._linear.rates._search import RateSearch
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj._rows import (
    ChosenRows,
    Floats,
    Ranks,
    RowSource,
    Strata,
    block_rows,
    map_blocks,
    take_block,
)

# The fewest rows of a class that are left for the coefficients.
_FEWEST_TO_FIT = 10
# The visible rows are split again this many times, to see how far that moves a limit's value. The
# held-out rows move it by 0.7 of that, so a margin of 1.5 times it is about two standard errors.
_TRIAL_SPLITS, _MARGIN_FACTOR = 6, 1.5


def confident_limits(problem: Problem) -> dict[str, RateLimit]:
    """Return, by name, the limits on error rates that were given a ``confidence``."""
    return {name: own for name, own in problem.stated.rates.items() if own.confidence is not None}


def rows_needed(limit: RateLimit) -> int:
    """Return the least n held-out rows with ``(1 - max_rate)**n <= 1 - confidence``.

    With fewer, ``limit``'s cap on the error rate cannot be guaranteed at its confidence, even if
    none of them is misclassified.
    """
    assert limit.confidence is not None
    return max(math.ceil(math.log1p(-limit.confidence) / math.log1p(-limit.upper[0])), 1)


def errors_allowed(limit: RateLimit, n_held_out: int) -> int:
    """Return the most held-out rows that may be misclassified under this limit on an error rate.

    That is the largest k with ``P(Binomial(n_held_out, max_rate) <= k) <= 1 - confidence``, or zero
    if there is none.
    """
    assert limit.confidence is not None
    risks = bdtr(np.arange(1, n_held_out), n_held_out, limit.upper[0])
    return int(np.count_nonzero(risks <= 1 - limit.confidence))


class HoldOut:
    """The split of the rows into those that fit the coefficients and those that set the intercept.

    ``n_held_out`` maps each limited class to its number of held-out rows. In the ``visible`` data
    they have zero weight, and the rest of their class is weighted up.
    """

    def __init__(self, data: TrainingData, limits: Mapping[str, RateLimit]) -> None:
        self.n_held_out: dict[int, int] = {}
        for name, limit in limits.items():
            label, needed = 1 - limit.decision, rows_needed(limit)
            found = np.array(
                data.labels.collect(_class_count_and_weight_range, data.sample_weight, label)
            )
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
            self.n_held_out[label] = max(self.n_held_out.get(label, 0), needed, n_rows // 2)
        self.visible = _hold_out(data, self.n_held_out, seed=0)


def _class_count_and_weight_range(
    labels: NDArray[np.integer], weight: Floats, label: int
) -> tuple[int, float, float]:
    """Return the count, least weight and greatest weight of the weighted rows of class ``label``.

    If no row of it has a positive weight, that is (0, inf, 0).
    """
    own = weight[_class_members(labels, weight, label)]
    return len(own), own.min(initial=np.inf), own.max(initial=0.0)


def _hold_out(data: TrainingData, n_held_out: Mapping[int, int | None], seed: int) -> TrainingData:
    """Return the data with zero weight for ``n_held_out[label]`` random rows of each class.

    None means half of the class. Its other rows are weighted up, so that it keeps its total weight.
    """
    weight = data.sample_weight
    for label, size in n_held_out.items():
        members = data.labels.map(_class_members, weight, label)
        strata = Strata.of_mask(members)
        n_rows = int(strata.totals[0])
        size = n_rows // 2 if size is None else size
        ranks = np.sort(np.random.default_rng([seed, label]).choice(n_rows, size, replace=False))
        chosen = strata.locate([Ranks(ranks)])
        weight = members.map(_reweighted, weight, chosen, n_rows / (n_rows - size))
    return replace(data, sample_weight=weight)


def _class_members(labels: NDArray[np.integer], weight: Floats, label: int) -> NDArray[np.bool_]:
    """Return the mask of the rows of class ``label`` that have a positive weight."""
    return (labels == label) & (weight > 0)


def _reweighted(
    members: NDArray[np.bool_], weight: Floats, held_out: ChosenRows, factor: float
) -> Floats:
    """Zero the ``held_out`` rows' weights, and multiply the rest of their class by ``factor``.

    ``members`` is the mask of that class. The result is a new array.
    """
    weight = np.where(members, weight * factor, weight)
    weight[held_out.positions] = 0.0
    return weight


def _lowest_held_out_scores(
    X: RowSource,
    members: NDArray[np.integer],
    weight: Floats,
    visible: Floats,
    parameters: Floats,
    count: int,
) -> Floats:
    """Return the ``count`` lowest ``[X, 1] @ parameters`` of one class's held-out rows, sorted.

    ``members`` is 0 for rows of that class. Held-out rows have a positive sample ``weight``, but
    zero in ``visible``, the weights with which the coefficients were fitted.
    """
    scores = map_blocks(
        lambda rows: block_scores(take_block(X, rows), parameters), len(weight), block_rows(X)
    )
    return np.sort(scores[(members == 0) & (weight > 0) & (visible == 0)])[:count]


class ConfidentFit:
    """Fits on the visible rows, sets the intercept by the held-out ones, and checks on all rows.

    ``whole`` is the fit to all of ``data``, and ``state`` sets up the same fit for other data.
    """

    def __init__(
        self,
        whole: Fit,
        data: TrainingData,
        state: Callable[[TrainingData], Fit],
        settings: EngineSettings,
    ) -> None:
        self._problem, self._state, self._settings = whole.problem, state, settings
        self._limits = confident_limits(whole.problem)
        self._split = HoldOut(data, self._limits)

    def run(
        self, earlier: Floats | None, score_margin: float
    ) -> tuple[Candidate, Separation | None]:
        """Return a model that meets every limit, and the separation of the classes or None.

        The coefficients are fitted without the held-out rows, from the parameters ``earlier`` if
        given. Those rows then set the intercept, if possible with ``score_margin`` of log-odds to
        spare. Raise NoRoomError if no intercept serves.
        """
        fit = self._state(self._split.visible)
        limits = {name: own for name, own in fit.problem.limits.items() if name not in self._limits}
        if self._other_limits_depend_on_intercept():
            limits |= {name: self._surrogate_limit(name, fit.problem) for name in self._limits}
        found, separation, problem = self._solve(fit.with_limits(limits), earlier)
        margins, start = self._margins(problem, found), found.parameters[np.newaxis]
        for share in (1.0, 0.5) if margins else ():
            tighter = {name: limits[name].tightened(share * own) for name, own in margins.items()}
            with suppress(InfeasibleConstraintsError, NoRoomError):
                found, separation, _ = self._solve(fit.with_limits(limits | tighter), start)
                break
        with suppress(NoRoomError):
            return self._set_intercept(found, score_margin), separation
        return self._set_intercept(found, 0.0), separation

    def _solve(
        self, fit: Fit, earlier: Floats | None
    ) -> tuple[Candidate, Separation | None, Problem]:
        """Solve ``fit`` within its limits on rates, from the parameters ``earlier`` if given.

        Return the model, the separation of the classes or None, and ``fit.problem``.
        """
        free, separation = fit.solve(self._settings, earlier)
        return RateSearch(fit, self._settings, free).run(), separation, fit.problem

    def _other_limits_depend_on_intercept(self) -> bool:
        """Whether moving the intercept could break any limit besides one rate with a confidence."""
        stated = self._problem.stated
        if len(stated.rates) > 1 or stated.losses:
            return True
        unit = np.append(np.zeros(self._problem.shape[1] - 1), 1.0)
        return any(limit.measure(unit).any() for limit in stated.linear.values())

    def _surrogate_limit(self, name: str, visible: Problem) -> Limit:
        """Return the error-rate limit ``name`` without confidence, at the held-out rows' rate.

        That rate is the most they may have. ``visible`` is the problem on the rows that are not
        held out. A fit under the result needs only a small shift of the intercept afterwards.
        """
        limit = visible.stated.rates[name]
        n_held_out = self._split.n_held_out[1 - limit.decision]
        rate = errors_allowed(limit, n_held_out) / n_held_out
        return replace(limit, upper=np.array([rate]), confidence=None)

    def _margins(self, problem: Problem, found: Candidate) -> dict[str, Floats]:
        """Return, by name, how far to tighten each limit so that it should hold on all rows too.

        ``problem`` lacks the held-out rows. The amount is a multiple of the root mean square change
        in the limit's value at the model ``found`` when half of the remaining rows of the limited
        classes are held out as well. Limits that do not change are left out.
        """
        stated = problem.stated
        names = [*stated.linear, *stated.losses, *stated.rates]
        if not names:
            return {}
        parameters = found.parameters

        def measure(own: Problem, name: str) -> Floats:
            """Return limit ``name``'s values at the model found, on the rows of ``own``."""
            return own.measure(name, parameters, own.coordinates.position(parameters[np.newaxis]))

        values = {name: measure(problem, name) for name in names}
        squares = {name: np.zeros_like(own) for name, own in values.items()}
        for seed in range(1, _TRIAL_SPLITS + 1):
            halved = _hold_out(self._split.visible, dict.fromkeys(self._split.n_held_out), seed)
            with suppress(ValueError):  # Half of the rows can leave a small group empty.
                other = self._state(halved).problem
                for name in names:
                    if other.limits[name].labels == problem.limits[name].labels:
                        squares[name] += (measure(other, name) - values[name]) ** 2
        margins = {
            name: _MARGIN_FACTOR * np.sqrt(own / _TRIAL_SPLITS) for name, own in squares.items()
        }
        return {name: own for name, own in margins.items() if own.any()}

    def _allowed_shifts(self, parameters: Floats, margin: float) -> tuple[float, float]:
        """Return the least and greatest change of intercept that keeps held-out errors few enough.

        ``parameters`` is the flat model. Rows that must be classified correctly are so by
        ``margin`` in log-odds. An end may be infinite, and the least exceeds the greatest if no
        change serves.
        """
        ends = [-np.inf, np.inf]
        for limit in self._limits.values():
            sign = 1 - 2 * limit.decision
            rank = errors_allowed(limit, self._split.n_held_out[1 - limit.decision])
            weights = limit.weight, self._split.visible.sample_weight
            signed = sign * limit.from_cutoff(parameters)
            lowest = limit.X.collect(
                _lowest_held_out_scores, limit.membership, *weights, signed, rank + 1
            )
            edge = float(np.sort(np.concatenate(lowest))[rank])
            # The row at the edge, and any that tie with it, must be right beyond doubt.
            shift = sign * (margin + 4 * score_rounding(np.abs(parameters) + abs(edge)) - edge)
            ends[limit.decision] = (min if limit.decision else max)(ends[limit.decision], shift)
        return ends[0], ends[1]

    def _set_intercept(self, found: Candidate, margin: float) -> Candidate:
        """Shift ``found``'s intercept by the least that gives the confidence and meets all limits.

        Held-out rows that must be classified correctly are so by ``margin`` in log-odds. Raise
        `NoRoomError` if no such change is found.
        """
        problem, parameters = self._problem, found.parameters
        # A small group may have had no visible rows, and then the multipliers do not match.
        sizes = {name: len(own.labels) for name, own in problem.limits.items()}
        sizes |= {name: len(own.contrasts) for name, own in problem.stated.rates.items()}
        prices = {name: own for name, own in found.prices.items() if len(own) == sizes[name]}

        def shifted(shift: float) -> Candidate:
            """Return the model found, with ``shift`` added to its intercept."""
            moved = np.append(parameters[:-1], parameters[-1] + shift)
            return Candidate.at(problem, problem.variables(moved[np.newaxis]), found.run, prices)

        low, high = self._allowed_shifts(parameters, margin)
        broken = list(self._limits)
        if low <= high:
            first = shifted(least := min(max(0.0, low), high))
            if not (broken := first.broken(problem)):
                return self._with_shadow_price(first) if least else first
            # Any other intercept in the range keeps the guarantee.
            size, shifts = max(own.typical_score for own in first.rate_counts.values()), []
            for end in np.clip([least - size, least + size], low, high):
                shares = feasible_fractions(problem, first.parameters, shifted(end).parameters)
                shifts += list(least + (end - least) * shares[:2])
            for shift in sorted(shifts, key=lambda shift: abs(shift - least)):
                if not (other := shifted(shift)).broken(problem):
                    return self._with_shadow_price(other)
        raise NoRoomError(
            f"No model was found that satisfies {', '.join(broken)} on all rows with an intercept "
            f"that gives {', '.join(self._limits)} its confidence, though none was ruled out. "
            "Relax a limit, lower confidence or add rows."
        )

    def _with_shadow_price(self, model: Candidate) -> Candidate:
        """Return the model with a multiplier for the error-rate limit that set its intercept.

        That is minus the objective's derivative in the intercept over that of the smoothed rate.
        The tightest limit with a confidence for which it is positive gets it, if there is one.
        """
        problem, prices = self._problem, dict(model.prices)
        slope = problem.losses.evaluate(problem.splitting.position(model.x))[1][0, -1]
        for name, limit in sorted(self._limits.items(), key=lambda item: item[1].upper[0]):
            price = -slope / limit.normals(model.parameters)[:, -1]
            if price[0] > 0:
                prices[name] = price
                break
        return replace(model, prices=prices)
