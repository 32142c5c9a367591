"""Choose how the engine is run on a logistic problem, and diagnose the outcome."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from mlproj._memory import require_memory
from mlproj._rows import Partitions
from mlproj._rows._matrix import column_moments
from mlproj.constraints._base import InfeasibleConstraintsError, NoRoomError, smallest_conflict
from mlproj.constraints._classifier import Floats, Limits, LossLimits
from mlproj.constraints._training import TrainingData
from mlproj.logistic._coordinates import Coordinates
from mlproj.logistic._loss import MeanLosses, labelled_rows
from mlproj.logistic._problem import Penalty, Problem
from mlproj.logistic._sample import draw_sample
from mlproj.logistic._separation import PERFECT, Separation, find_separation, may_be_separated
from mlproj.optimize import OptimizeResult, Status
from mlproj.optimize._settings import MANY_VARIABLES

# The sample's optimum is only a start, and is further than this from the true one anyway.
_SAMPLE_TOL, _SAMPLE_STEPS = 1e-2, 30
# BFGS from a good Hessian needs about ten steps. After this many, exact Hessians take over.
_SECANT_STEPS = 25
# A low guess at the curvature along a column of unit scale. BFGS soon corrects it.
_UNSEEN_CURVATURE = 0.01


@dataclass(frozen=True)
class Search:
    """How the engine is run. ``watch`` is told the objective at each iterate on all rows."""

    method: str
    tol: float
    max_iter: int
    watch: Callable[[float], None]


def _moments(rows: Partitions) -> tuple[Floats, Floats]:
    return column_moments(rows.map(attrgetter("X")), rows.map(attrgetter("weight")))


def _require_memory(data: TrainingData, limits: Mapping[str, Limits]) -> None:
    """Count the vectors of parameters, and for each score a value per row of the largest part."""
    n_scores, width = data.shape
    n_vectors = 60 + 8 * sum(
        len(own.labels) for own in limits.values() if isinstance(own, LossLimits)
    )
    n_rows = max(data.X.row_counts().parts) if n_scores * width > MANY_VARIABLES else 0
    require_memory(
        8 * n_scores * (n_vectors * width + n_rows),
        f"A model of {len(data.classes):,} classes and {data.n_features:,} columns",
        "Check that y holds classes, and use fewer columns or groups.",
    )


class Fit:
    """A problem on all rows and, if they are many, the losses of a sample of them."""

    def __init__(
        self,
        data: TrainingData,
        weight: Partitions,
        limits: Mapping[str, Limits],
        penalty: Callable[[float], Penalty],
    ) -> None:
        self._data, self._weight = data, weight
        _require_memory(data, limits)
        rows = labelled_rows(data, weight, limits.values())
        sample = draw_sample(rows, data.shape)
        mean, deviation = data.moments if sample is None else _moments(sample)
        # The sample says nothing of a column that is constant in it, such as a rare level.
        self._unseen = np.append(deviation == 0, False)
        if self._unseen.any():
            mean, deviation = data.moments
        coordinates = Coordinates.of(data, mean, deviation)
        losses = MeanLosses(rows, coordinates)
        self.problem = Problem(losses, penalty(losses.totals[0]), limits)
        usable = sample is not None and not self.problem.is_wide
        self._sample = MeanLosses(sample, coordinates) if sample and usable else None

    def solve(
        self, search: Search, earlier: Floats | None
    ) -> tuple[OptimizeResult, Separation | None]:
        """Return a feasible result and any separation, or raise if the limits leave no model."""
        problem = self.problem
        unpenalised = not (problem.ridge.any() or problem.lasso.any())
        floor = PERFECT if unpenalised else 0.0
        start, metric = self._start(earlier)
        result = None
        if metric is not None:
            result = self._run(search, start, min(search.max_iter, _SECANT_STEPS), floor, metric)
        if result is None or not result.history:
            result = self._run(search, start, search.max_iter, floor)
        elif result.status not in (Status.OPTIMAL, Status.STOPPED):
            result = self._resume(search, result, floor)
        self._require_feasible(result, search.tol)
        separation = None
        if unpenalised and may_be_separated(problem, result, self._sample or problem.losses):
            separation = find_separation(problem)
        if separation is None and result.status is Status.STOPPED:
            result = self._resume(search, result, 0.0)
        return result, separation

    def _start(self, earlier: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the first variables and, if a sample gives one, a metric for BFGS."""
        problem, sample = self.problem, self._sample
        start = problem.null_model()
        if earlier is not None:
            position = problem.coordinates.position(earlier).reshape(problem.shape)
            position -= problem.gauged * position.mean(axis=0)
            start = problem.pieces.variables(position.ravel())
        if sample is None:
            return start, None
        # A rare column can separate the sample's classes. A weak prior keeps the start finite.
        ridge, lasso = problem.penalty
        prior = Penalty(ridge + problem.coordinates.scale**2 / sample.n_rows, lasso)
        # A limit on losses that is tight on all rows can be out of reach on the sample.
        uncapped = {
            name: replace(limit, upper=limit.upper + np.inf)
            if isinstance(limit, LossLimits)
            else limit
            for name, limit in problem.limits.items()
        }
        for limits in (problem.limits, uncapped):
            rough = Problem(sample, prior, limits).solve(start, _SAMPLE_TOL, _SAMPLE_STEPS)
            if rough.success:
                start = rough.x if earlier is None else start
                likewise = Problem(sample, problem.penalty, limits)
                unseen = np.tile(self._unseen, problem.shape[0])[problem.pieces.entry]
                metric = likewise.lagrangian_hessian(start, rough.multipliers)
                return start, metric + np.diag(_UNSEEN_CURVATURE * unseen)
        return start, None

    def _run(
        self, search: Search, start: Floats, steps: int, floor: float, metric: Floats | None = None
    ) -> OptimizeResult:
        def callback(intermediate_result: OptimizeResult) -> None:
            search.watch(intermediate_result.fun)
            if intermediate_result.fun < floor:
                raise StopIteration

        return self.problem.solve(
            start, search.tol, steps, method=search.method, metric=metric, callback=callback
        )

    def _resume(self, search: Search, first: OptimizeResult, floor: float) -> OptimizeResult:
        """Go on with exact Hessians, and count both runs as one."""
        result = self._run(search, first.x, search.max_iter - first.nit, floor)
        result.history = first.history + result.history[1:]
        for count in ("nit", "nfev", "njev"):
            result[count] += first[count]
        return result

    def _require_feasible(self, result: OptimizeResult, tol: float) -> None:
        problem = self.problem

        def is_feasible(names: list[str]) -> bool:
            kept = {name: problem.limits[name] for name in names}
            rows = labelled_rows(self._data, self._weight, kept.values())
            relaxed = Problem(MeanLosses(rows, problem.coordinates), problem.penalty, kept)
            return relaxed.solve(relaxed.null_model(), tol, 0).status is not Status.INFEASIBLE

        if result.status is Status.INFEASIBLE:
            raise InfeasibleConstraintsError(smallest_conflict(problem.limits, is_feasible))
        if not result.history:
            raise NoRoomError(
                f"No model was found that satisfies {', '.join(problem.limits)}, though none was "
                "ruled out: the limits leave little or no room. Relax one of them."
            )
