"""Choose how the engine is run on a linear model, and diagnose the outcome."""

import copy
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from mlproj._core import (
    InfeasibleConstraintsError,
    NoRoomError,
    Progress,
    require_memory,
    smallest_conflict,
)
from mlproj._kernels import column_bulk, column_moments
from mlproj._limits import Box, Limit, Statement, TrainingData
from mlproj._linear.diagnostics._optimality import Examination
from mlproj._linear.diagnostics._separation import (
    PERFECT,
    Separation,
    find_separation,
    may_be_separated,
)
from mlproj._linear.families._base import Family
from mlproj._linear.problem._coordinates import Coordinates
from mlproj._linear.problem._loss import MeanLosses, labelled_rows
from mlproj._linear.problem._problem import Penalty, Problem
from mlproj._linear.problem._sample import draw_sample
from mlproj._rows import Floats, Partitions
from mlproj.optimize import MANY_VARIABLES, OptimizeResult, Status, outcome

# The sample's optimum is only a start, and is further than this from the true one anyway.
_SAMPLE_TOL, _SAMPLE_STEPS = 1e-2, 30
# Ordinary fits take about ten steps. After this many, the columns get a closer look.
_FIRST_STEPS = 25
# Steps between two looks at fleeing rows, and the runs in a row that may gain nothing.
_CHASING_STEPS, _PATIENCE = 8, 3
# A column is spoilt if its standard deviation is this many times the spread of its bulk.
_SPOILT = 100.0
# A run that lowers the objective by less than this share has gained nothing.
_NO_GAIN = 1e-12
# A low guess at the curvature along a column of unit scale. BFGS soon corrects it.
_UNSEEN_CURVATURE = 0.01


@dataclass(frozen=True)
class Search:
    """How the engine is run. ``watch`` is told the objective at each iterate on all rows."""

    method: str
    tol: float
    max_iter: int
    watch: Callable[[float], None]
    progress: Progress

    def watch_start(self, violation: float) -> None:
        self.progress.tick(f"Searching for a feasible model: a limit is broken by {violation:.3g}")


def _moments(rows: Partitions) -> tuple[Floats, Floats]:
    return column_moments(rows.map(attrgetter("X")), rows.map(attrgetter("weight")))


def _bulk(rows: Partitions, deviation: Floats) -> tuple[NDArray[np.bool_], Floats, Floats]:
    """Mark the columns that a few extreme cells spoil, and return all centres and spreads."""
    center, spread = column_bulk(rows.map(attrgetter("X")), rows.map(attrgetter("sample_weight")))
    return (deviation > _SPOILT * spread) & (spread > 0), center, spread


def _require_memory(data: TrainingData, stated: Statement) -> None:
    """Count vectors of parameters, the limits' rows, and a square matrix or a value per row."""
    n_scores, width = data.shape
    size, curved = n_scores * width, [*stated.losses.values(), *stated.convex.values()]
    n_values = size * (60 + 12 * sum(len(limit.labels) for limit in curved))
    n_values += sum(12 * x.matrix.size + 100 * len(x.labels) for x in stated.linear.values())
    n_values += n_scores * max(data.X.row_counts().parts) if size > MANY_VARIABLES else 8 * size**2
    require_memory(
        8 * n_values,
        f"A model of {len(data.classes):,} classes and {width - 1:,} columns with its limits",
        "Check that y holds classes, and use fewer columns, groups or limits.",
    )


def _watcher(search: Search, floor: float, skip: int = 0) -> Callable[..., None]:
    """Return a callback that reports all but the first ``skip`` iterates, and stops at a floor."""
    count = itertools.count()

    def callback(intermediate_result: OptimizeResult) -> None:
        if next(count) >= skip:
            search.watch(intermediate_result.fun)
        if intermediate_result.fun < floor:
            raise StopIteration

    return callback


def _joined(first: OptimizeResult, second: OptimizeResult) -> OptimizeResult:
    """Count a run that went on from another as one with it."""
    second.history = first.history + second.history[1:]
    for count in ("nit", "nfev", "njev"):
        second[count] += first[count]
    return second


def _unpenalised_part(problem: Problem, x: Floats) -> Problem:
    """Hold the penalised coefficients where they are, as only the others can grow without end."""
    if not len(entries := np.flatnonzero(problem.ridge + problem.lasso)):
        return problem
    values, nothing = problem.parameters(x).ravel()[entries], 0 * problem.penalty.ridge
    held = Box([""] * len(entries), values, values, entries)
    return Problem(problem.losses, Penalty(nothing, nothing), {**problem.limits, "(held)": held})


class Fit:
    """A problem on all rows and, if they are many, the losses of a sample of them."""

    def __init__(
        self,
        data: TrainingData,
        family: Family,
        weight: Partitions,
        limits: Mapping[str, Limit],
        penalty: Callable[[float], Penalty],
    ) -> None:
        self._data, self._weight = data, weight
        _require_memory(data, stated := Statement(limits))
        rows = labelled_rows(data, weight, stated.losses.values())
        sample = draw_sample(rows, data.shape, family.n_classes)
        mean, deviation = data.moments if sample is None else _moments(sample)
        # The sample says nothing of a column that is constant in it, such as a rare level.
        self._unseen = np.append(deviation == 0, False)
        if self._unseen.any():
            mean, deviation = data.moments
        coordinates = Coordinates.of(data, mean, deviation)
        self._is_rescaled, self.spoilt_columns = False, np.arange(0)
        losses = MeanLosses(rows, family, coordinates)
        self.problem = Problem(losses, penalty(losses.totals[0]), limits)
        usable = sample is not None and not self.problem.is_wide
        self._sample = losses.on(sample) if sample and usable else None

    def solve(
        self, search: Search, earlier: Floats | None
    ) -> tuple[OptimizeResult, Separation | None]:
        """Return a feasible result and any separation, or raise if the limits leave no model."""
        unpenalised = not (self.problem.ridge.any() or self.problem.lasso.any())
        # If one class has all the weight, the loss falls to zero as the intercept grows.
        has_rivals = self.problem.losses.rivals.sum() > 1
        floor = PERFECT if unpenalised or not has_rivals else 0.0
        start, metric = self._start(earlier)
        steps = min(search.max_iter, _FIRST_STEPS)
        result = self._run(search, start, steps, floor, metric)
        if metric is not None and not result.history:
            result = self._run(search, start, steps, floor)
        self._require_feasible(result, search)
        if not (is_proved := self._passes_at_a_glance(result, search.tol)):
            result = self._finish(search, result, floor, chase=False)

        separation = None
        if self.problem.penalty.spares_a_column and has_rivals and self._may_be_separated(result):
            result = self._rescale_result(search, result, floor)
            separation = find_separation(_unpenalised_part(self.problem, result.x))
        if result.status is Status.STOPPED and not has_rivals:
            result.update(outcome(Status.OPTIMAL))
        elif not (separation or (is_proved and result.success)):
            result = self._finish(search, result, 0.0, chase=True)
        elif separation and len(self.spoilt_columns):
            result = self._finish(search, result, floor, chase=True)
        return result, separation

    def restated(self, limits: Mapping[str, Limit]) -> "Fit":
        """Return the fit under other limits, of which those on losses are over the same rows."""
        other = copy.copy(self)
        other.problem = Problem(self.problem.losses, self.problem.penalty, limits)
        return other

    def resume(
        self, search: Search, rows: Mapping[str, Limit], start: Floats, prices: Mapping[str, Floats]
    ) -> tuple[OptimizeResult, dict[str, Floats]]:
        """Solve again with more linear rows, from an optimum nearby and its prices.

        Return the new prices too. A result without a history found no feasible point.
        """
        other, result = self.restated({**self.problem.limits, **rows}), None
        if self._sample is not None:
            metric = self._metric(self._sample, start, prices)
            result = other._run(search, start, min(search.max_iter, _FIRST_STEPS), PERFECT, metric)
        if result is None or not (result.success or result.status is Status.INFEASIBLE):
            result = other._run(search, start, search.max_iter, PERFECT)
        return result, other.problem.prices(result.multipliers) if result.history else {}

    def _may_be_separated(self, result: OptimizeResult) -> bool:
        # Behind a fleeing row, other rows have not yet had the chance to separate.
        typical = self._sample or self.problem.losses
        return len(self.spoilt_columns) > 0 or may_be_separated(self.problem, result, typical)

    def rescale(self) -> None:
        """Centre and scale by its bulk each column that a few extreme cells spoil."""
        data, problem = self._data, self.problem
        self._is_rescaled = True
        mean, deviation = data.moments
        spoilt, center, spread = _bulk(problem.losses.rows, deviation)
        if spoilt.any():
            mean, deviation = np.where(spoilt, center, mean), np.where(spoilt, spread, deviation)
            losses = MeanLosses(
                problem.losses.source, problem.losses.family, Coordinates.of(data, mean, deviation)
            )
            self.problem = Problem(losses, problem.penalty, problem.limits)
            self._sample, self.spoilt_columns = None, np.flatnonzero(spoilt)

    def _rescale_result(
        self, search: Search, result: OptimizeResult, floor: float
    ) -> OptimizeResult:
        """Rescale the problem unless that is done, and return a result in its variables."""
        before = self.problem
        if not self._is_rescaled:
            self.rescale()
        if self.problem is before:
            return result
        start = self.problem.variables(before.parameters(result.x))
        again = self._run(search, start, 0, floor)
        self._require_feasible(again, search)
        return _joined(result, again)

    def _passes_at_a_glance(self, result: OptimizeResult, tol: float) -> bool:
        """Confirm a success without another pass over all rows, as is possible for most data."""
        if not result.success:
            return False
        typical = self._sample or self.problem.losses
        found = Examination(self.problem, typical, result, tol)
        if not found.is_within or found.may_slide or (self._sample and not found.is_level):
            return False
        # One row with extreme cells in two columns makes them look dependent.
        if found.has_dependence and _bulk(typical.rows, typical.coordinates.scale)[0].any():
            return False
        return not found.has_fleeing_rows(lengths_known=False)

    def _finish(
        self, search: Search, result: OptimizeResult, floor: float, chase: bool
    ) -> OptimizeResult:
        """Go on with exact Hessians until the examination agrees with the engine.

        With ``chase`` no row may be left fleeing, which separated rows would never allow.
        """
        result, fruitless = self._rescale_result(search, result, floor), 0
        while result.fun >= floor:
            problem = self.problem
            found = Examination(problem, problem.losses, result, search.tol)
            fleeing = chase and found.has_fleeing_rows(lengths_known=True)
            is_close = result.success or result.kkt_residual <= search.tol
            if is_close and found.is_within and not fleeing and (fruitless or not found.may_slide):
                if result.status is not Status.NOT_CONVEX:
                    result.update(outcome(Status.OPTIMAL))
                break
            left = search.max_iter - result.nit
            if not left or fruitless == _PATIENCE:
                result.update(outcome(Status.STALLED if left else Status.MAX_ITERATIONS))
                result.kkt_residual = max(result.kkt_residual, found.residual)
                break
            # The engine sees no gain where rows flee, so it is told to go on regardless.
            blind = is_close and (fleeing or fruitless > 0)
            steps = min(left, _CHASING_STEPS if blind else max(_FIRST_STEPS, result.nit))
            more = found.residuals.solve(
                problem,
                result.x,
                0.0 if blind else search.tol,
                steps,
                method=search.method,
                callback=_watcher(search, floor, skip=1),
            )
            gained = more.fun < result.fun * (1 - _NO_GAIN) or (fleeing and more.nit == steps)
            fruitless = 0 if gained else fruitless + 1
            # Rounding can put the start outside a mixed bound, and its repair may cost more.
            if more.fun <= result.fun * (1 + search.tol**2 + _NO_GAIN):
                result = _joined(result, more)
        return result

    def _start(self, earlier: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the first variables and, if a sample gives one, a metric for BFGS."""
        problem, sample = self.problem, self._sample
        start = problem.null_model() if earlier is None else problem.variables(earlier)
        if sample is None:
            return start, None
        # A rare column can separate the sample's classes. A weak prior keeps the start finite.
        ridge = problem.penalty.ridge + problem.coordinates.scale**2 / sample.n_rows
        prior = replace(problem.penalty, ridge=ridge)
        # A limit on losses that is tight on all rows can be out of reach on the sample.
        uncapped = dict(problem.limits)
        for name, limit in problem.stated.losses.items():
            uncapped[name] = replace(limit, upper=limit.upper + np.inf)
        for limits in (problem.limits, uncapped):
            small = Problem(sample, prior, limits)
            rough = small.solve(start, _SAMPLE_TOL, _SAMPLE_STEPS)
            if rough.success:
                start = rough.x if earlier is None else start
                return start, self._metric(sample, start, small.prices(rough.multipliers))
        return start, None

    def _metric(self, sample: MeanLosses, x: Floats, prices: Mapping[str, Floats]) -> Floats:
        problem = self.problem
        metric = problem.lagrangian_matrix(sample, problem.pieces.position(x), prices)
        metric += np.diag(_UNSEEN_CURVATURE * np.tile(self._unseen, problem.shape[0]))
        return problem.pieces.hessian(metric, x)

    def _run(
        self, search: Search, start: Floats, steps: int, floor: float, metric: Floats | None = None
    ) -> OptimizeResult:
        callback = _watcher(search, floor)
        return self.problem.solve(
            start,
            search.tol,
            steps,
            method=search.method,
            metric=metric,
            callback=callback,
            start_callback=search.watch_start,
        )

    def _require_feasible(self, result: OptimizeResult, search: Search) -> None:
        problem = self.problem

        def is_feasible(names: list[str]) -> bool:
            kept = {name: problem.limits[name] for name in names}
            rows = labelled_rows(self._data, self._weight, Statement(kept).losses.values())
            relaxed = Problem(
                MeanLosses(rows, problem.losses.family, problem.coordinates), problem.penalty, kept
            )
            search.progress.say(f"The limits conflict. Trying only {', '.join(names)}")
            start, watch = relaxed.null_model(), search.watch_start
            found = relaxed.solve(start, search.tol, 0, start_callback=watch)
            return found.status is not Status.INFEASIBLE

        if result.status is Status.INFEASIBLE:
            raise InfeasibleConstraintsError(smallest_conflict(problem.limits, is_feasible))
        if not result.history:
            raise NoRoomError(
                f"No model was found that satisfies {', '.join(problem.limits)}, though none was "
                "ruled out: the limits leave little or no room. Relax one of them."
            )
