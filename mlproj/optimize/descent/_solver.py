"""Descend from a feasible start, then check the verdict where the run may have been misled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlproj._tolerances import ROUNDING
from mlproj.optimize._result import Status
from mlproj.optimize._settings import MANY_VARIABLES, NEGLIGIBLE, Array
from mlproj.optimize.descent._loop import Advance, Descent, choose_metric, descend
from mlproj.optimize.descent._metric import Metric, Secant, neutral_curvature
from mlproj.optimize.descent._noise import is_lost_in_noise
from mlproj.optimize.problem._canonical import FeasibleSet, Point, SmoothFunction
from mlproj.optimize.problem._differences import differentiate
from mlproj.optimize.problem._repeats import ease_repeats_at, holds_to_rounding

RESTARTS = 8


@dataclass
class Solver:
    """One call of `minimize`. `region` is `given`, eased where rounding made rows contradict."""

    objective: SmoothFunction
    given: FeasibleSet
    tol: float
    maxiter: int
    watch: Callable[[Point], bool]
    stepper: Callable[[FeasibleSet], Advance] | None

    def __post_init__(self) -> None:
        self.region, self.advance = self.given, self.stepper(self.given) if self.stepper else None

    def solve(self, region: FeasibleSet, start: Point, initial_hessian: Array | None) -> Descent:
        self._use(region)
        objective = self.objective
        metric = choose_metric(objective, region, start.x, initial_hessian)
        guessed = metric.is_guess
        run = Descent(objective, region, start, metric, self.tol, self.advance)
        descend(run, self.maxiter, self.watch)
        for _ in range(RESTARTS):
            if run.status is not Status.STALLED:
                break
            if not (eased := ease_repeats_at(self.region, run.point.x)):
                break
            self._use(eased)
            metric = choose_metric(objective, eased, run.point.x, initial_hessian)
            run = self._resume(run, metric)
        if (guessed or objective.differences) and region.size <= MANY_VARIABLES:
            run = self._restart_rescaled(run, start)
        stalled = run.model if run.status is Status.STALLED else None
        if stalled and is_lost_in_noise(objective, stalled, start, guessed):
            run.optimal = True
            run.status = run.verdict()
        if run.status is Status.OPTIMAL and not self._is_trusted(run.point, start):
            run.status = Status.STALLED
        return run

    def _use(self, region: FeasibleSet) -> None:
        if region is not self.region:
            self.region, self.advance = region, self.stepper(region) if self.stepper else None

    def _resume(self, run: Descent, metric: Metric) -> Descent:
        """Go on from the end of `run`, and return the two as one."""
        more = Descent(self.objective, self.region, run.point, metric, self.tol, self.advance)
        more.convex, more.step_size = run.convex, run.history[-1].step_size
        steps_left = self.maxiter + 1 - len(run.history)
        descend(more, steps_left, lambda point: point is not run.point and self.watch(point))
        more.history = run.history[:-1] + more.history
        return more

    def _restart_rescaled(self, run: Descent, start: Point) -> Descent:
        """BFGS can overlook a variable of another scale, so restart it from a diagonal Hessian."""
        for _ in range(RESTARTS):
            if run.status not in (Status.OPTIMAL, Status.STALLED):
                break
            if (curvature := self._curvatures(run, start)) is None:
                break
            usable = np.isfinite(curvature) & (curvature > 0)
            diagonal = np.where(usable, curvature, neutral_curvature(run.point))
            before, run = run, self._resume(run, Secant(np.diag(diagonal)))
            scale = run.model.scale if run.model else abs(run.point.fun)
            if before.point.fun - run.point.fun <= 16 * ROUNDING * scale:
                # Gaining nothing confirms an optimum, though this metric may be too poor to.
                if before.status is Status.OPTIMAL and run.status is not Status.STOPPED:
                    residual = before.history[-1].kkt_residual
                    run.history[-1] = run.history[-1]._replace(kkt_residual=residual)
                    run.status, run.multipliers = Status.OPTIMAL, before.multipliers
                break
        return run

    def _curvatures(self, run: Descent, start: Point) -> Array | None:
        """Curvatures as differences measured them, or as the variables' sizes suggest.

        None means that exact slopes show nothing left to gain on those scales.
        """
        point, size = run.point, self.region.size
        if self.objective.differences:
            return self.objective.differences(point.x).curvature
        bounds, linear, curved = np.split(run.multipliers, [size, len(self.region.lower)])
        slopes = point.gradient + bounds + linear @ self.region.matrix + curved @ point.jacobian
        worth = np.abs(slopes * point.x).max()
        if worth > 100 * NEGLIGIBLE * (abs(point.fun) + start.fun - point.fun):
            return worth / point.x**2
        # A variable at zero has no size, but curved rows that fail to balance its slope give one.
        pulls = np.abs(curved) @ np.abs(point.jacobian)
        if not np.any((pulls > 0) & (np.abs(slopes) > (pulls + np.abs(point.gradient)) / 100)):
            return None
        rows, lower, upper = self.region.curved, self.region.lower, self.region.upper
        return curved @ differentiate(rows.values, point.x, lower, upper).curvature

    def _is_trusted(self, point: Point, start: Point) -> bool:
        """Whether relaxed rows hold to rounding, and finite-difference errors are negligible."""
        if self.region is not self.given and not holds_to_rounding(self.given, point.x):
            return False
        if not self.objective.differences:
            return True
        found, sizes = self.objective.differences(point.x), np.abs(point.x)
        # A doubt that would move the minimiser by less than its last digits does not count.
        doubt = np.where(found.doubt > 1e-7 * found.curvature * sizes, found.doubt, 0.0)
        return bool(doubt @ sizes <= NEGLIGIBLE * max(start.fun - point.fun, 0.0))
