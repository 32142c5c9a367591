"""The EM loop (Dempster, Laird and Rubin, 1977), with SQUAREM steps between plain ones."""

from dataclasses import dataclass, replace

import numpy as np

from mlproj._core import Progress
from mlproj._kernels import SingularCovarianceError
from mlproj._tolerances import SUM_ROUNDING
from mlproj.mixture.em._acceleration import Squarem
from mlproj.mixture.em._degeneracy import (
    collapsed_components,
    duplicated_components,
    empty_components,
)
from mlproj.mixture.estep._expectation import Evaluation, Expectation
from mlproj.mixture.model._columns import AUTO_RIDGE
from mlproj.mixture.model._parameters import Statistics
from mlproj.mixture.mstep._maximization import Estimate, Maximizer

# The relative error of a mean log-likelihood: a sum over rows whose terms have lost a digit too.
_OBJECTIVE_NOISE = 10 * SUM_ROUNDING
# After new floors have lowered the objective this often, no floor is removed again. Otherwise a
# component could move on and off a repeated value for ever.
_MAX_FLOOR_RESTARTS = 3


@dataclass(frozen=True)
class EM:
    """The E-step, the M-step and the stopping rule."""

    expectation: Expectation
    maximizer: Maximizer
    tol: float
    max_iter: int
    progress: Progress

    def evaluate(self, step: Estimate, previous: Evaluation | None, last: bool) -> Evaluation:
        """Run the E-step at the parameters of ``step``, warm-started from any ``previous`` E-step.

        If this is the ``last`` E-step, no M-step follows, and only the objective is computed. With
        shrinkage, the objective has its penalty and the statistics have its target.
        """
        if last:
            found = self.expectation.score(step.parameters, previous)
        else:
            ridge: np.ndarray | float | None = self.maximizer.reg_covar
            if ridge is None:
                ridge = AUTO_RIDGE * self.maximizer.columns.scales**2 + step.floors
            found = self.expectation.step(step.parameters, ridge, previous)
        if (shrinkage := self.maximizer.shrinkage) is None:
            return found
        target = shrinkage.target(step.parameters)
        return replace(
            found,
            objective=found.objective - shrinkage.penalty(step.parameters, target),
            statistics=found.statistics and replace(found.statistics, target=target),
        )


class EMRun:
    """EM from one feasible start. It can be paused, so that starts can be compared early.

    ``step`` holds the current parameters, ``statistics`` what they were fitted to, and
    ``evaluation`` the E-step at them. ``history`` is the objective at the start and after each
    iteration.

    A component that moves onto a repeated value gets a variance floor, which can lower the
    objective. ``monotone_from`` is the entry of the history at which that last happened.
    """

    def __init__(self, em: EM, start: Estimate) -> None:
        self.em, self.step = em, start
        self.evaluation = em.evaluate(start, None, last=em.max_iter == 0)
        self.history = [self.evaluation.objective]
        self.statistics: Statistics | None = None
        self.converged = self._met_tol = False
        self.monotone_from = self._n_floor_restarts = 0
        # Whether the search preferred this run to others that collapsed, which calls for a warning.
        self.avoided_collapse = False
        self._squarem = Squarem()
        self._degenerate: dict[str, list[int]] | None = None

    @property
    def n_iter(self) -> int:
        """The number of iterations so far, including accepted extrapolations."""
        return len(self.history) - 1

    @property
    def finished(self) -> bool:
        """Whether the run has converged or has reached `max_iter`."""
        return self.converged or self.n_iter == self.em.max_iter

    def degenerate(self) -> dict[str, list[int]]:
        """Map "collapsed", "empty" and "duplicated" to lists of component numbers.

        All three are empty before the first iteration.
        """
        if self._degenerate is None:
            found: dict[str, list[int]] = {"collapsed": [], "empty": [], "duplicated": []}
            if (statistics := self.statistics) is not None:
                found["collapsed"] = collapsed_components(self.em.maximizer, statistics, self.step)
                found["empty"] = empty_components(statistics, self.em.expectation.n_kept)
                found["duplicated"] = duplicated_components(self.step.parameters)
            self._degenerate = found
        return self._degenerate

    def advance(self, n_iter: int) -> None:
        """Iterate until the run has finished or has made ``n_iter`` iterations in all.

        As in scikit-learn, one more iteration follows the one that meets ``tol``.
        """
        em = self.em
        while not self.finished and self.n_iter < n_iter:
            statistics = self.evaluation.statistics
            assert statistics is not None
            last = self._met_tol or self.n_iter + 1 == em.max_iter
            # With a fixed ridge EM is not monotone, so a rise cannot validate an extrapolation.
            if not last and not em.maximizer.reg_covar and self._try_extrapolation(statistics):
                continue
            step = em.maximizer.step(statistics, self.step, floors=self._next_floors(statistics))
            evaluation = em.evaluate(step, self.evaluation, last)
            change = evaluation.objective - self.history[-1]
            if change < 0 and np.any(step.floors > self.step.floors):
                self.monotone_from, self._n_floor_restarts = (
                    len(self.history),
                    self._n_floor_restarts + 1,
                )
                self._squarem = Squarem()
            elif change < 0 and self.n_iter and self._is_at_rounding_limit(change, statistics):
                self.converged = True
                return
            self._accept(statistics, step, evaluation)
            meets_tol = abs(change) < em.tol
            self.converged, self._met_tol = self._met_tol or (last and meets_tol), meets_tol

    def certify(self) -> None:
        """Have the engine finish the last M-step's limited blocks, and adopt its solutions.

        If it improves on a closed form by more than rounding, EM resumes without that closed form.
        """
        em = self.em
        while True:
            n_wrong_closed_forms = em.maximizer.n_wrong_closed_forms
            parameters = self.step.parameters
            self.step = em.maximizer.certify(self.step)
            if self.step.parameters is parameters:
                return
            closed_forms_hold = em.maximizer.n_wrong_closed_forms == n_wrong_closed_forms
            self.evaluation = em.evaluate(self.step, self.evaluation, last=closed_forms_hold)
            self.history[-1], self._degenerate = self.evaluation.objective, None
            if closed_forms_hold:
                return
            self.converged = self._met_tol = False
            self._squarem = Squarem()
            self.advance(em.max_iter)

    def _next_floors(self, statistics: Statistics) -> np.ndarray:
        """Return the (k, d) lower bounds on the variances for the M-step on these statistics.

        They freeze once tol is met, and can only rise once new ones have often lowered the
        objective.
        """
        if self._met_tol:
            return self.step.floors
        floors = self.em.maximizer.floors_for(statistics, self.step)
        return (
            floors
            if self._n_floor_restarts < _MAX_FLOOR_RESTARTS
            else np.maximum(floors, self.step.floors)
        )

    def _is_at_rounding_limit(self, change: float, statistics: Statistics) -> bool:
        """Tell whether a negative ``change`` in the objective means that EM has converged.

        It does if it is within tol or rounding, or if a component has collapsed in ``statistics``,
        which makes the likelihood noisy. It never does with a fixed `reg_covar` or after an inexact
        E-step, where real falls occur.
        """
        maximizer = self.em.maximizer
        if maximizer.reg_covar is not None or not self.evaluation.is_exact:
            return False
        if -change <= max(self.em.tol, _OBJECTIVE_NOISE * (1 + abs(self.history[-1]))):
            return True
        return bool(collapsed_components(maximizer, statistics, self.step))

    def _try_extrapolation(self, statistics: Statistics) -> bool:
        """Take a SQUAREM step if one is due and it raises the objective. Tell whether it did.

        ``statistics`` are the latest E-step's, and are recorded as the newest iterate.
        """
        proposal = self._squarem.propose(statistics)
        if proposal is None:
            return False
        try:
            step = self.em.maximizer.step(proposal, self.step, floors=self._next_floors(proposal))
            evaluation = self.em.evaluate(step, self.evaluation, last=False)
            accepted = evaluation.is_exact and evaluation.objective > self.history[-1]
        except SingularCovarianceError:
            accepted = False
        self._squarem.record(accepted)
        if accepted:
            self._accept(proposal, step, evaluation)
        return accepted

    def _accept(self, statistics: Statistics, step: Estimate, evaluation: Evaluation) -> None:
        """Record one iteration: the M-step ``step`` on ``statistics``, and the E-step after it."""
        self.statistics, self.step, self.evaluation = statistics, step, evaluation
        self._degenerate = None
        self.history.append(evaluation.objective)
        self.em.progress.tick(
            f"  Iteration {self.n_iter}: mean log-likelihood {evaluation.objective:.10g}"
        )
