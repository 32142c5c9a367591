"""The EM loop."""

from dataclasses import dataclass

import numpy as np

from mlproj._core import Progress
from mlproj._kernels import SingularCovarianceError
from mlproj.mixture.em._acceleration import Accelerator
from mlproj.mixture.em._degeneracy import collapsed, duplicated, empty
from mlproj.mixture.estep._expectation import Evaluation, Expectation
from mlproj.mixture.model._columns import AUTO_RIDGE
from mlproj.mixture.model._parameters import Statistics
from mlproj.mixture.mstep._maximization import Estimate, Maximizer

# The relative error of a mean log-likelihood.
_ROUNDING = 1e-11
# After this many falls, no floor is lowered again, so that no component goes on and off a heap.
_MOST_FALLS = 3


@dataclass(frozen=True)
class EM:
    """The E-step, the M-step and the stopping rule."""

    expectation: Expectation
    maximizer: Maximizer
    tol: float
    max_iter: int
    progress: Progress

    def evaluate(self, step: Estimate, previous: Evaluation | None, last: bool) -> Evaluation:
        if last:
            return self.expectation.score(step.parameters, previous)
        ridge: np.ndarray | float | None = self.maximizer.reg_covar
        if ridge is None:
            ridge = AUTO_RIDGE * self.maximizer.columns.scales**2 + step.floors
        return self.expectation.step(step.parameters, ridge, previous)


class EMRun:
    """EM from one feasible start. It can be paused, so that starts can be compared early.

    ``history`` is the objective at the start and after each iteration, and ``statistics`` are
    those that the present parameters were fitted to.

    A component that moves onto a heap gets its floor, which can lower the objective. The climb then
    begins again, from the entry ``climb_start`` of the history.
    """

    def __init__(self, em: EM, start: Estimate) -> None:
        self.em, self.step = em, start
        self.evaluation = em.evaluate(start, None, last=em.max_iter == 0)
        self.history = [self.evaluation.objective]
        self.statistics: Statistics | None = None
        self.converged = self._settled = False
        self.climb_start = self._n_falls = 0
        # Whether the search chose this run over collapses that the user should hear of.
        self.avoided_collapse = False
        self._accelerator = Accelerator()
        self._degenerate: dict[str, list[int]] | None = None

    @property
    def n_iter(self) -> int:
        return len(self.history) - 1

    @property
    def finished(self) -> bool:
        return self.converged or self.n_iter == self.em.max_iter

    def degenerate(self) -> dict[str, list[int]]:
        """List the components that are "collapsed", "empty" and "duplicated"."""
        if self._degenerate is None:
            found: dict[str, list[int]] = {"collapsed": [], "empty": [], "duplicated": []}
            if (statistics := self.statistics) is not None:
                found["collapsed"] = collapsed(self.em.maximizer, statistics, self.step)
                found["empty"] = empty(statistics, self.em.expectation.n_kept)
                found["duplicated"] = duplicated(self.step.parameters)
            self._degenerate = found
        return self._degenerate

    def advance(self, n_iter: int) -> None:
        """Go on to this many iterations. Like scikit-learn, take one more after meeting tol."""
        em = self.em
        while not self.finished and self.n_iter < n_iter:
            statistics = self.evaluation.statistics
            assert statistics is not None
            last = self._settled or self.n_iter + 1 == em.max_iter
            # A numeric ridge can make EM go downhill, and then a rise does not justify a jump.
            if not last and not em.maximizer.reg_covar and self._jump(statistics):
                continue
            step = em.maximizer.step(statistics, self.step, floors=self._floors(statistics))
            evaluation = em.evaluate(step, self.evaluation, last)
            change = evaluation.objective - self.history[-1]
            if change < 0 and np.any(step.floors > self.step.floors):
                self.climb_start, self._n_falls = len(self.history), self._n_falls + 1
                self._accelerator = Accelerator()
            elif change < 0 and self.n_iter and self._is_at_rounding_limit(change, statistics):
                self.converged = True
                return
            self._move(statistics, step, evaluation)
            is_still = abs(change) < em.tol
            self.converged, self._settled = self._settled or (last and is_still), is_still

    def certify(self) -> None:
        """Take the engine's parameters, and go on with EM if it found a closed form wrong."""
        em = self.em
        while True:
            n_doubted, parameters = em.maximizer.n_doubted, self.step.parameters
            self.step = em.maximizer.certify(self.step)
            if self.step.parameters is parameters:
                return
            is_sound = em.maximizer.n_doubted == n_doubted
            self.evaluation = em.evaluate(self.step, self.evaluation, last=is_sound)
            self.history[-1], self._degenerate = self.evaluation.objective, None
            if is_sound:
                return
            self.converged = self._settled = False
            self._accelerator = Accelerator()
            self.advance(em.max_iter)

    def _floors(self, statistics: Statistics) -> np.ndarray:
        if self._settled:
            return self.step.floors
        floors = self.em.maximizer.floors_for(statistics, self.step)
        return floors if self._n_falls < _MOST_FALLS else np.maximum(floors, self.step.floors)

    def _is_at_rounding_limit(self, fall: float, statistics: Statistics) -> bool:
        """Tell whether a fall means that nothing is left to gain.

        It does if it is within the tolerance, or if a component is so flat that the ridge's
        rounding makes the likelihood jitter. That is reported as a collapse.
        """
        maximizer = self.em.maximizer
        if maximizer.reg_covar is not None or not self.evaluation.is_exact:
            return False
        if -fall <= max(self.em.tol, _ROUNDING * (1 + abs(self.history[-1]))):
            return True
        return bool(collapsed(maximizer, statistics, self.step))

    def _jump(self, statistics: Statistics) -> bool:
        """Move to the extrapolated point if there is one and it is higher."""
        proposal = self._accelerator.propose(statistics)
        if proposal is None:
            return False
        try:
            step = self.em.maximizer.step(proposal, self.step, floors=self._floors(proposal))
            evaluation = self.em.evaluate(step, self.evaluation, last=False)
            accepted = evaluation.is_exact and evaluation.objective > self.history[-1]
        except SingularCovarianceError:
            accepted = False
        self._accelerator.record(accepted)
        if accepted:
            self._move(proposal, step, evaluation)
        return accepted

    def _move(self, statistics: Statistics, step: Estimate, evaluation: Evaluation) -> None:
        self.statistics, self.step, self.evaluation = statistics, step, evaluation
        self._degenerate = None
        self.history.append(evaluation.objective)
        self.em.progress.tick(
            f"  Iteration {self.n_iter}: mean log-likelihood {evaluation.objective:.10g}"
        )
