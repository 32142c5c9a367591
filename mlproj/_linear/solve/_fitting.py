"""Run the engine on a linear model, examine the result, and refine it where that is needed."""

import copy
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._core import (
    InfeasibleConstraintsError,
    NoRoomError,
    Progress,
    require_memory,
    smallest_conflict,
)
from mlproj._kernels import column_moments, robust_moments
from mlproj._limits import Box, Limit, Statement, TrainingData
from mlproj._linear.diagnostics._optimality import Examination, sees_all_dependence
from mlproj._linear.diagnostics._separation import (
    NEAR_ZERO_LOSS,
    Separation,
    find_separation,
    may_be_separated,
)
from mlproj._linear.families import Family
from mlproj._linear.problem._coordinates import Coordinates
from mlproj._linear.problem._corrected import corrected_start
from mlproj._linear.problem._loss import MeanLosses, labelled_rows
from mlproj._linear.problem._problem import Penalty, Problem
from mlproj._linear.problem._products import ProductsFirst, may_prefer_products
from mlproj._linear.problem._sample import draw_sample
from mlproj._linear.problem._whitening import joined
from mlproj._rows import Floats, Partitions
from mlproj._tolerances import SUM_ROUNDING
from mlproj.optimize import (
    MANY_VARIABLES,
    Action,
    Evidence,
    KKTEstimate,
    OptimizeResult,
    OutsideTest,
    Status,
    decide,
    outcome,
)

# The sample's optimum is only a start, and is further than this from the true one anyway.
_SAMPLE_TOL, _SAMPLE_STEPS = 1e-2, 30
# Ordinary fits take about ten steps. After this many, the result is examined before going on.
_FIRST_STEPS = 25
# A run with a tolerance of zero is examined again after this many steps.
_STEPS_WITHOUT_TOLERANCE = 8
# A column has outliers if its standard deviation is this many times its robust spread.
_OUTLIER_RATIO = 100.0
# A low guess at the curvature along a standardised column that is constant in the sample. BFGS
# soon corrects it.
_UNSEEN_CURVATURE = 0.01


@dataclass(frozen=True)
class EngineSettings:
    """The settings with which the engine is run.

    ``watch`` is told the objective at each iterate of a run on all rows.
    """

    method: str
    tol: float
    max_iter: int
    watch: Callable[[float], None]
    progress: Progress

    def watch_start(self, violation: float) -> None:
        """Show the progress of the search for a feasible start, given its largest violation."""
        self.progress.tick(f"Searching for a feasible model: a limit is broken by {violation:.3g}")


def _moments(rows: Partitions) -> tuple[Floats, Floats]:
    """Return the weighted mean and standard deviation of each column of labelled rows."""
    return column_moments(rows.map(attrgetter("X")), rows.map(attrgetter("weight")))


class _RobustScales(NamedTuple):
    """Each column's robust centre and spread, and whether outliers dominate its variance."""

    center: Floats
    spread: Floats
    has_outliers: NDArray[np.bool_]


def _robust_scales(rows: Partitions, deviation: Floats) -> _RobustScales:
    """Return each column's robust centre and spread, and whether it has outliers.

    It has if its standard ``deviation`` is over _OUTLIER_RATIO times a nonzero spread.
    """
    center, spread = robust_moments(
        rows.map(attrgetter("X")), rows.map(attrgetter("sample_weight"))
    )
    return _RobustScales(center, spread, (deviation > _OUTLIER_RATIO * spread) & (spread > 0))


def _require_memory(data: TrainingData, stated: Statement) -> None:
    """Raise an error if fitting ``data`` under the limits ``stated`` needs too much memory.

    The estimate counts vectors of parameters and the constraints' matrices, the dense Hessians if
    there are any, and, for a large model, one value for each row and score.
    """
    n_scores, width = data.shape
    size, curved = n_scores * width, [*stated.losses.values(), *stated.convex.values()]
    n_values = size * (60 + 12 * sum(len(limit.labels) for limit in curved))
    n_values += sum(12 * x.matrix.size + 100 * len(x.labels) for x in stated.linear.values())
    n_values += n_scores * max(data.X.row_counts().parts) if size > MANY_VARIABLES else 0
    n_values += 8 * data.n_parameters**2 if data.n_coef_rows * width <= MANY_VARIABLES else 0
    require_memory(
        8 * n_values,
        f"A model of {len(data.classes):,} classes and {width - 1:,} columns with its limits",
        "Check that y holds classes, and use fewer columns, groups or limits.",
    )


def _callback(
    settings: EngineSettings, floor: float, skip: int = 0
) -> Callable[[OptimizeResult], None]:
    """Return the engine's callback, which passes each iterate's objective to ``settings.watch``.

    It leaves out the first ``skip`` iterates, and stops the run at an objective below ``floor``.
    """
    count = itertools.count()

    def callback(intermediate_result: OptimizeResult) -> None:
        """Report the iterate's objective, and raise StopIteration if it is below ``floor``."""
        if next(count) >= skip:
            settings.watch(intermediate_result.fun)
        if intermediate_result.fun < floor:
            raise StopIteration

    return callback


def _evidence(
    result: OptimizeResult, settings: EngineSettings, test: OutsideTest, idle_runs: int = 0
) -> Evidence:
    """Bundle what `decide` needs to stop or continue after the engine's run ``result``.

    ``test`` is an independent estimate of its duality gap. ``idle_runs`` is the number of
    consecutive runs up to this one that made no progress.
    """
    # The engine stalls so if it relaxed near-duplicate constraints by more than rounding explains.
    breaks_constraints = result.status is Status.STALLED and result.violation > 0
    return Evidence(
        current=KKTEstimate(result.kkt_residual),
        tol=settings.tol,
        steps_left=settings.max_iter - result.nit,
        outside_test=test,
        has_succeeded=result.success,
        idle_runs=idle_runs,
        is_convex=lambda: result.status is not Status.NOT_CONVEX,
        is_trusted=lambda: not breaks_constraints,
    )


def _settle_near_zero_loss(result: OptimizeResult) -> None:
    """Set, in place, the status of a run stopped because its objective is all but zero.

    No objective is negative, so it bounds the duality gap. Below NEAR_ZERO_LOSS the run is optimal.
    """
    bound = KKTEstimate(residual=max(result.fun, 0.0) ** 0.5)
    status = decide(Evidence(current=bound, tol=NEAR_ZERO_LOSS**0.5, steps_left=0))
    assert isinstance(status, Status)
    result.update(outcome(status))


def _unpenalised_part(problem: Problem, x: Floats) -> Problem:
    """Return the problem with no penalty, and its penalised coefficients fixed.

    They keep their values at the engine's variables ``x``, so only the others can grow without
    bound.
    """
    if not len(entries := np.flatnonzero(problem.ridge + problem.lasso)):
        return problem
    values, nothing = problem.parameters(x).ravel()[entries], 0 * problem.penalty.ridge
    held = Box([""] * len(entries), values, values, entries)
    return Problem(problem.losses, Penalty(nothing, nothing), {**problem.limits, "(held)": held})


class Fit:
    """The fit of a linear model: its problem on all rows and, if they are many, a sample of them.

    ``penalty`` builds the penalty from the total weight. ``outlier_columns`` lists the columns in
    which `rescale` found outliers.
    """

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
        sample = draw_sample(rows, data.shape, data.n_parameters, family.n_classes)
        mean, deviation = data.moments if sample is None else _moments(sample)
        # The sample says nothing of a column that is constant in it, such as a rare level.
        self._unseen = np.append(deviation == 0, False)
        if self._unseen.any():
            mean, deviation = data.moments
        coordinates = Coordinates.of(data, mean, deviation)
        self._is_rescaled, self.outlier_columns = False, np.arange(0)
        losses = MeanLosses(rows, family, coordinates)
        self.problem = Problem(losses, penalty(losses.totals[0]), limits)
        usable = sample is not None and not self.problem.is_wide
        self._sample = losses.on(sample) if sample and usable else None

    def solve(
        self, settings: EngineSettings, earlier: Floats | None
    ) -> tuple[OptimizeResult, Separation | None]:
        """Fit the model, from the coefficients and intercepts ``earlier`` unless that is None.

        Return the engine's feasible result, and the `Separation` if no finite optimum exists, or
        else None. Raise an error if no feasible model is found. Limits on rates are ignored.
        """
        is_penalised = self.problem.ridge.any() or self.problem.lasso.any()
        has_one_class = self.problem.losses.has_weight.sum() <= 1
        # Without a penalty, or with one class, the objective may fall towards zero for ever.
        floor = 0.0 if is_penalised and not has_one_class else NEAR_ZERO_LOSS

        start, metric = self._start(earlier)
        first = self._for_first_run(settings)
        result = first._run(settings, start, min(settings.max_iter, _FIRST_STEPS), floor, metric)
        self._require_feasible(result, settings)
        examiner = first if sees_all_dependence(first.problem) else self
        is_in_doubt = examiner._needs_full_examination(result, settings)
        if is_in_doubt:
            # The margins of separated rows never settle, so their test has to wait.
            result = self._refine(settings, result, floor, test_margins=False)

        if has_one_class and result.status is Status.STOPPED:
            _settle_near_zero_loss(result)
            return result, None
        if not has_one_class and self._may_be_separated(result):
            result = self._rescale_result(settings, result, floor)
            if separation := find_separation(_unpenalised_part(self.problem, result.x)):
                if len(self.outlier_columns):
                    # Rows with outliers may still hide what the other rows have to gain.
                    result = self._refine(settings, result, floor, test_margins=True)
                return result, separation

        if is_in_doubt or not result.success:
            result = self._refine(settings, result, floor=0.0, test_margins=True)
        return result, None

    def _for_first_run(self, settings: EngineSettings) -> "Fit":
        """Return this fit, or a copy that tries Hessian-vector products before it forms a matrix.

        A sample's matrix is cheap, the published methods need one, and on partitioned data each
        product would wait for the scheduler.
        """
        is_plain = self._sample is None and settings.method == "rosen"
        if not (is_plain and len(self._data.X.parts) == 1 and may_prefer_products(self.problem)):
            return self
        other = copy.copy(self)
        other.problem = ProductsFirst(self.problem)
        return other

    def with_limits(self, limits: Mapping[str, Limit]) -> "Fit":
        """Return a copy of the fit with other limits.

        Any limits on losses among them must be over the same rows as before.
        """
        other = copy.copy(self)
        other.problem = Problem(self.problem.losses, self.problem.penalty, limits)
        return other

    def restated(self, limits: Mapping[str, Limit], penalty: Callable[[float], Penalty]) -> "Fit":
        """Return the fit to the same data under other limits and another penalty.

        It shares this one's scales and losses, unless limits on losses may be over other rows.
        """
        losses, stated = self.problem.losses, Statement(limits)
        if stated.losses or self.problem.stated.losses:
            return Fit(self._data, losses.family, self._weight, limits, penalty)
        _require_memory(self._data, stated)
        other = copy.copy(self)
        other.problem = Problem(losses, penalty(losses.totals[0]), limits)
        return other

    def resume(
        self,
        settings: EngineSettings,
        extra: Mapping[str, Limit],
        start: Floats,
        prices: Mapping[str, Floats],
    ) -> tuple[OptimizeResult, dict[str, Floats]]:
        """Solve again with ``extra`` linear limits, from the variables ``start`` of a near optimum.

        ``prices`` are that optimum's multipliers by limit name. Return the result and its own
        multipliers by name. If no feasible point was found, those and its history are empty.
        """
        other, result = self.with_limits({**self.problem.limits, **extra}), None
        if self._sample is not None:
            metric = self._sample_hessian(self._sample, start, prices)
            result = other._run(
                settings, start, min(settings.max_iter, _FIRST_STEPS), NEAR_ZERO_LOSS, metric
            )
        if result is None or not (result.success or result.status is Status.INFEASIBLE):
            result = other._run(settings, start, settings.max_iter, NEAR_ZERO_LOSS)
        return result, other.problem.prices(result.multipliers) if result.history else {}

    def _may_be_separated(self, result: OptimizeResult) -> bool:
        """Whether a column has no penalty, and ``result`` leaves open that no optimum is finite."""
        if not self.problem.penalty.has_unpenalised_column:
            return False
        # A row with an outlier can hold the fit back before the other rows begin to separate.
        typical = self._sample or self.problem.losses
        return len(self.outlier_columns) > 0 or may_be_separated(self.problem, result, typical)

    def rescale(self) -> None:
        """Standardise the columns that have outliers by a robust centre and spread.

        If there are any, this replaces ``problem``, and stops the use of a sample of the rows.
        """
        data, problem = self._data, self.problem
        self._is_rescaled = True
        mean, deviation = data.moments
        center, spread, has_outliers = _robust_scales(problem.losses.rows, deviation)
        if has_outliers.any():
            center = np.where(has_outliers, center, mean)
            coordinates = Coordinates.of(data, center, np.where(has_outliers, spread, deviation))
            losses = MeanLosses(problem.losses.source, problem.losses.family, coordinates)
            self.problem = Problem(losses, problem.penalty, problem.limits)
            self._sample, self.outlier_columns = None, np.flatnonzero(has_outliers)

    def _rescale_result(
        self, settings: EngineSettings, result: OptimizeResult, floor: float
    ) -> OptimizeResult:
        """Standardise columns with outliers robustly, and restate ``result`` in the new variables.

        It is returned unchanged if that was done before or no column has outliers. ``floor`` is the
        objective below which the engine stops.
        """
        before = self.problem
        if not self._is_rescaled:
            self.rescale()
        if self.problem is before:
            return result
        start = self.problem.variables(before.parameters(result.x))
        again = self._run(settings, start, 0, floor)
        self._require_feasible(again, settings)
        return joined(result, again)

    def _needs_full_examination(self, result: OptimizeResult, settings: EngineSettings) -> bool:
        """Whether ``result`` failed, or a quick estimate of its duality gap leaves it in doubt.

        The estimate uses the sample of the rows if there is one, which saves a pass over them all.
        """
        if not result.success:
            return True
        typical = self._sample or self.problem.losses
        found = Examination(self.problem, typical, result, settings.tol)
        if decide(_evidence(result, settings, found.test)) is not Status.OPTIMAL:
            return True
        # A direction without curvature in the sample may have some on all rows.
        if self._sample and found.has_slope_without_curvature:
            return True
        # One row with outliers in two columns makes those columns look dependent.
        scale = typical.coordinates.scale
        if found.has_dependence and _robust_scales(typical.rows, scale).has_outliers.any():
            return True
        return found.has_vanishing_curvature(scales_are_robust=False)

    def _refine(
        self, settings: EngineSettings, result: OptimizeResult, floor: float, test_margins: bool
    ) -> OptimizeResult:
        """Continue ``result`` by Newton's method until its duality gap on all rows is accepted.

        Return the runs joined as one, with the final status. A stall, the step limit or an
        objective below ``floor`` also ends the work. With ``test_margins``, acceptance also
        requires that a Newton step would leave every row's curvature about as it is.
        """
        result, idle_runs = self._rescale_result(settings, result, floor), 0
        problem = self.problem
        while result.fun >= floor:
            found = Examination(problem, problem.losses, result, settings.tol)
            is_vanishing = test_margins and found.has_vanishing_curvature(scales_are_robust=True)
            test = found.test._replace(has_vanishing_curvature=is_vanishing)
            decision = decide(evidence := _evidence(result, settings, test, idle_runs))
            if isinstance(decision, Status):
                result.update(outcome(decision))
                if decision in (Status.STALLED, Status.MAX_ITERATIONS):
                    result.kkt_residual = max(result.kkt_residual, found.residual)
                break

            if decision is Action.GO_ON_WITHOUT_TOLERANCE:
                tol, steps = 0.0, _STEPS_WITHOUT_TOLERANCE
            else:
                tol, steps = settings.tol, max(_FIRST_STEPS, result.nit)
            steps = int(min(steps, evidence.steps_left))
            callback = _callback(settings, floor, skip=1)
            more = found.basis().solve(problem, result.x, tol, steps, settings.method, callback)

            # Rounding in the change of basis can make the start infeasible, and its repair can
            # raise the objective. Such a run is discarded, and is no progress.
            is_kept = more.fun <= result.fun * (1 + settings.tol**2 + SUM_ROUNDING)
            has_fallen = more.fun < result.fun * (1 - SUM_ROUNDING)
            # While curvature vanishes, steps make progress that the objective cannot show.
            has_moved_on = is_kept and is_vanishing and more.nit == steps
            idle_runs = 0 if has_fallen or has_moved_on else idle_runs + 1
            if is_kept:
                result = joined(result, more)
        return result

    def _start(self, earlier: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the engine's starting variables, and a first Hessian for BFGS or None.

        The start is the ``earlier`` parameters if given, or else a rough optimum on a sample of the
        rows, or else the intercept-only model. The Hessian needs a successful fit to the sample.
        """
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
            on_sample = Problem(sample, prior, limits)
            # Under limits on losses, an exact step would take two Hessians of the rows.
            first = on_sample.hessian(start) if problem.stated.losses else None
            rough = on_sample.solve(start, _SAMPLE_TOL, _SAMPLE_STEPS, metric=first)
            if rough.success:
                start = rough.x if earlier is None else start
                prices = on_sample.prices(rough.multipliers)
                metric = self._sample_hessian(sample, start, prices)
                if earlier is None and any(prices[name].any() for name in problem.stated.losses):
                    start = corrected_start(problem, sample, start, metric)
                return start, metric
        return start, None

    def _sample_hessian(
        self, sample: MeanLosses, x: Floats, prices: Mapping[str, Floats]
    ) -> Floats:
        """Estimate the Lagrangian's Hessian at the engine's variables ``x``, to start BFGS.

        ``sample`` is the losses on a sample of the rows, and ``prices`` are multipliers by limit
        name. Columns that are constant in the sample get a small curvature.
        """
        problem = self.problem
        metric = problem.lagrangian_matrix(sample, problem.splitting.position(x), prices)
        metric += np.diag(
            _UNSEEN_CURVATURE * np.tile(self._unseen, problem.shape[0])[problem.entries]
        )
        return problem.splitting.hessian(metric, x)

    def _run(
        self,
        settings: EngineSettings,
        start: Floats,
        steps: int,
        floor: float,
        metric: Floats | None = None,
    ) -> OptimizeResult:
        """Run the engine from the variables ``start`` for at most ``steps`` steps.

        It stops at an objective below ``floor``. It uses exact Hessians, or BFGS from the Hessian
        ``metric`` if that is given.
        """
        callback = _callback(settings, floor)
        return self.problem.solve(
            start,
            settings.tol,
            steps,
            method=settings.method,
            metric=metric,
            callback=callback,
            start_callback=settings.watch_start,
        )

    def _require_feasible(self, result: OptimizeResult, settings: EngineSettings) -> None:
        """Raise an error if the run ``result`` found no feasible point.

        It is InfeasibleConstraintsError, naming the limits that conflict, if that is proved, and
        otherwise NoRoomError.
        """
        problem = self.problem

        def is_feasible(names: list[str]) -> bool:
            """Whether the limits with these names are not proved to conflict on their own."""
            kept = {name: problem.limits[name] for name in names}
            rows = labelled_rows(self._data, self._weight, Statement(kept).losses.values())
            relaxed = Problem(
                MeanLosses(rows, problem.losses.family, problem.coordinates), problem.penalty, kept
            )
            settings.progress.say(f"The limits conflict. Trying only {', '.join(names)}")
            start, watch = relaxed.null_model(), settings.watch_start
            found = relaxed.solve(start, settings.tol, 0, start_callback=watch)
            return found.status is not Status.INFEASIBLE

        if result.status is Status.INFEASIBLE:
            raise InfeasibleConstraintsError(smallest_conflict(problem.limits, is_feasible))
        if not result.history:
            raise NoRoomError(
                f"No model was found that satisfies {', '.join(problem.limits)}, though none was "
                "ruled out: the limits leave little or no room. Relax one of them."
            )
