"""Meet limits on rates by sequential linearisation, with smoothed gradients and damping.

The problem is to minimise the convex objective f within the convex limits and
``lower <= contrasts @ rates <= upper``, where the rates are step functions of the parameters. The
search starts from the *relaxed optimum*, which ignores the rates. Each round does the following.

1. It updates a damped linear model of the rates, from their counted values and their smoothed
   gradients (see `LinearisedRates`).
2. It minimises f within the convex limits and the linearised ones. If that has no solution, or
   the step is too long, it asks for half of the change in the rates and tries again.
3. It counts the rates at the solution, and along the segments to it from the last iterate and
   from the *incumbent*, which is the best feasible model so far. Each point of such a segment
   meets the convex limits, because its ends do.
4. It halves the damping weight if the step reversed the last one, and otherwise raises it.

The length of a step s is ``s @ (change in the gradient of f)``, about ``s @ Hessian @ s``. The
search has converged when the step is short and the incumbent is about as good as the multipliers
predict that a feasible model can be. It is a local heuristic, but only counts decide feasibility,
so a model that it returns meets every limit.

With many small groups, the linearised limits can contradict each other, and the feasible models
give nearly all rows one class. So the first subproblem without a solution prompts a search towards
one class. If the rounds then become worse than what it found, they start again from that.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mlproj._core import NoRoomError
from mlproj._limits import LinearLimit
from mlproj._linear.rates._candidates import Candidate, feasible_fractions, neutral_model
from mlproj._linear.rates._linearisation import LinearisedRates
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj.optimize import OptimizeResult

# Termination. The tolerance applies to the step's length and to the predicted gain, relative to f.
_RELATIVE_TOL = 2e-4
# In tolerances: a gain that counts as progress, a step that counts as short, and how far below the
# incumbent an infeasible iterate must be for its round to count as progress all the same.
_MIN_GAIN, _SHORT_STEP, _PROMISING_GAP = 0.25, 5, 50
_MAX_ROUNDS, _MAX_ROUNDS_WITHOUT_PROGRESS = 80, 10
# The rounds that improve an incumbent from the search towards one class. Later ones gain little.
_ROUNDS_FROM_INCUMBENT = 10
# Subproblems that end without an optimum are slow, so the search gives up after this many.
_MAX_FAILED_SUBPROBLEMS = 12
# The rounds have diverged if f passes this multiple of the relaxed optimum's, or of one.
_DIVERGED_RATIO = 4.0

# The trust region. A longer step is tried again, asking for half of the change in the rates.
_MAX_STEP_LENGTH, _MAX_HALVINGS = 0.5, 6

# The damping weight grows by this factor after a step that does not reverse the last one.
_DAMPING_GROWTH, _MIN_DAMPING = 1.3, 0.02
# Each reversal also lowers a cap on the weight by this factor, which ends cycles.
_CAP_DECAY, _MIN_CAP = 0.8, 0.1
# It can take undamped steps to get past many tied rows. So rounds that do not converge are run
# again without the cap, unless the incumbent is within this multiple of the relaxed optimum's f.
_ACCEPTABLE_RATIO = 1.1

# Nearly separated classes leave f too little curvature to guide a step. A start whose typical score
# is larger than this is scaled down to it, and may then grow by the second factor in each round.
_MAX_START_SCORE, _MAX_SCALE_GROWTH = 5.0, 1.1
# The name of the limit on that growth. A user's constraint cannot have "__" in its name.
_SCALE_LIMIT = "__scale"
# A change in the intercept of this many typical scores puts nearly all rows in one class.
_ONE_CLASS_SHIFT = 4


class _Ending(Enum):
    """Why a sequence of linearisations ended."""

    CONVERGED = auto()
    STALLED = auto()
    # A subproblem had no solution, and the iterate is both infeasible and worse than the incumbent.
    OVERTAKEN = auto()


class _Rounds(NamedTuple):
    """The outcome of one sequence of linearisations."""

    iterates: list[Candidate]
    ending: _Ending


class RateSearch:
    """One search, from the optimum ``relaxed`` of ``fit`` without its limits on rates."""

    def __init__(self, fit: Fit, settings: EngineSettings, relaxed: OptimizeResult) -> None:
        self._fit, self._problem, self._settings = fit, fit.problem, settings
        prices = fit.problem.prices(relaxed.multipliers)
        self._relaxed = Candidate.at(fit.problem, relaxed.x, relaxed, prices)
        self._incumbent: Candidate | None = None
        self._last_resort: Candidate | None = None
        self._has_fallen_back = False
        self._n_failed_subproblems, self._limits_scale = 0, False
        self._work = {counter: relaxed[counter] for counter in ("nit", "nfev", "njev")}

    def run(self) -> Candidate:
        """Return the best model found that meets the limits on rates, or raise NoRoomError."""
        relaxed = self._relaxed
        if relaxed.excess <= 0:
            return relaxed
        iterates, ending = self._run_rounds(self._first_iterates(), _CAP_DECAY)
        if ending is _Ending.STALLED and self._incumbent_fun > _ACCEPTABLE_RATIO * relaxed.fun:
            more, ending = self._run_rounds(self._first_iterates(), cap_decay=1.0)
            iterates += more
        if ending is _Ending.OVERTAKEN:
            assert self._incumbent is not None
            self._n_failed_subproblems = 0
            self._run_rounds([self._incumbent], _CAP_DECAY, _ROUNDS_FROM_INCUMBENT)
        if ending is _Ending.STALLED or self._incumbent_fun > self._neutral_loss():
            self._fall_back(iterates)
        if (best := self._incumbent or self._last_resort) is None:
            raise NoRoomError(
                f"No model was found whose decisions satisfy {', '.join(self._problem.limits)}, "
                "though none was ruled out: the search is local. The nearest broke a limit on a "
                f"rate by {min(each.excess for each in iterates):.3g}. Relax one of them."
            )
        best.run.update(self._work)
        return best

    def _fall_back(self, iterates: list[Candidate]) -> None:
        """Rescale the incumbent, and search towards one class from the best of the ``iterates``."""
        self._has_fallen_back = True
        if self._incumbent is not None:
            self._keep_if_best(self._incumbent.rescaled(self._problem))
        least_infeasible = min(iterates, key=lambda each: each.excess)
        # The relaxed optimum has no prices for the rates, so it takes the last round's.
        for origin in (least_infeasible, replace(self._relaxed, prices=iterates[-1].prices)):
            self._search_towards_one_class(origin)

    @property
    def _incumbent_fun(self) -> float:
        """The objective of the best feasible model so far, or infinity if there is none."""
        return np.inf if self._incumbent is None else self._incumbent.fun

    def _neutral_loss(self) -> float:
        """Return the loss with every score at the cut-off, which is log 2 for a threshold of 0.5.

        Shrinking the scores towards the cut-off changes no prediction, and the objective tends to
        this. So an incumbent with a higher one is a poor local solution.
        """
        losses = self._problem.losses
        logs = losses.family.log_probabilities(neutral_model(self._problem)[np.newaxis, -1:])
        return -float(np.average(logs[:, 0], weights=losses.class_weights))

    def _first_iterates(self) -> list[Candidate]:
        """Return the optimum that ignores the rates, and a shrunk copy if its scores are large.

        The copy predicts the same classes, and is left out if it breaks a convex limit. If it is
        used, later rounds limit the growth in scale.
        """
        relaxed = self._relaxed
        if relaxed.typical_score > _MAX_START_SCORE:
            fraction = 1 - _MAX_START_SCORE / relaxed.typical_score
            neutral = self._problem.splitting.variables(neutral_model(self._problem))
            smaller = relaxed.towards(self._problem, neutral, fraction)
            if set(smaller.broken(self._problem)) <= set(smaller.rate_counts):
                self._limits_scale = True
                return [relaxed, smaller]
        return [relaxed]

    def _run_rounds(
        self, iterates: list[Candidate], cap_decay: float, max_rounds: int = _MAX_ROUNDS
    ) -> _Rounds:
        """Linearise the rates and solve, repeatedly, keeping the best feasible model.

        Go on from the last of ``iterates``, and return them with the new ones, and why they ended.
        Each step that reverses the last multiplies by ``cap_decay`` the cap on the weight with
        which a new linearisation is averaged in.
        """
        rates = self._problem.stated.rates
        models = [LinearisedRates(limit, name, self._relaxed) for name, limit in rates.items()]
        damping, cap, n_without_progress = 1.0, 1.0, 0
        last_gradient_change = np.zeros_like(self._relaxed.x)
        for number in range(max_rounds):
            if self._n_failed_subproblems >= _MAX_FAILED_SUBPROBLEMS:
                break
            current, fun_before = iterates[-1], self._incumbent_fun
            for model in models:
                model.update(current, damping)
            n_failed = self._n_failed_subproblems
            if (new := self._step(current, models)) is None:
                break
            iterates.append(new)
            self._settings.progress.tick(
                f"Round {number}: objective {new.fun:.10g}, rates over by {new.excess:.3g}"
            )
            self._keep_if_best(new)
            self._search_segment(current, new)
            best = self._incumbent
            if best is not None and best is not current and best is not new:
                self._search_segment(best, new)

            if self._n_failed_subproblems > n_failed:
                if not self._has_fallen_back:
                    self._fall_back(iterates)
                if new.excess > 0 and new.fun > self._incumbent_fun:
                    return _Rounds(iterates, _Ending.OVERTAKEN)
            if new.fun > _DIVERGED_RATIO * max(self._relaxed.fun, 1.0):
                break
            length, tol = _step_length(current, new), _RELATIVE_TOL * new.fun
            if (best := self._incumbent) is not None:
                if length <= tol * damping and best.fun - new.predicted_feasible_fun() <= tol:
                    return _Rounds(iterates, _Ending.CONVERGED)
                has_gained = best.fun < fun_before - _MIN_GAIN * tol
                is_promising = new.fun < best.fun - _PROMISING_GAP * tol
                n_without_progress = 0 if has_gained or is_promising else n_without_progress + 1
                if n_without_progress == _MAX_ROUNDS_WITHOUT_PROGRESS:
                    break
            # A step that reverses the last one shows that the linear models overshoot.
            if (new.x - current.x) @ last_gradient_change < 0:
                damping, cap = max(damping / 2, _MIN_DAMPING), max(cap_decay * cap, _MIN_CAP)
            else:
                damping = min(_DAMPING_GROWTH * damping, cap)
            last_gradient_change = new.run.jac - current.run.jac
            for model in models:
                model.adapt_backoff(new, is_short_step=length <= _SHORT_STEP * tol)
        return _Rounds(iterates, _Ending.STALLED)

    def _step(self, current: Candidate, models: list[LinearisedRates]) -> Candidate | None:
        """Return the iterate after ``current``, or None if no subproblem has a feasible point.

        ``models`` holds each limit's linearised rates. The change asked of the rates is halved
        until the step fits the trust region. The last attempt asks for none, and is taken at any
        length.
        """
        for fraction in (*(0.5**halvings for halvings in range(_MAX_HALVINGS)), 0.0):
            relaxations = {each: each.relaxation(current.parameters, fraction) for each in models}
            new = self._solve_subproblem(current, relaxations)
            if new and (fraction == 0 or _step_length(current, new) <= _MAX_STEP_LENGTH):
                return new
        return None

    def _solve_subproblem(
        self, current: Candidate, relaxations: dict[LinearisedRates, float]
    ) -> Candidate | None:
        """Minimise from ``current`` within the convex limits and the linearised limits on rates.

        ``relaxations`` maps each linearised limit to the amount by which it is widened. Violated
        constraints are added until a solution violates none. None means that no feasible point was
        found.
        """
        x, run = current.x, None
        while True:
            parameters = self._problem.parameters(x).ravel()
            added = [model.add_violated(parameters, by) for model, by in relaxations.items()]
            if run is not None and not any(added):
                break
            limits = {
                model.name: model.linear_limit(by)
                for model, by in relaxations.items()
                if len(model.working_set)
            }
            if self._limits_scale:
                limits[_SCALE_LIMIT] = self._scale_limit(current)
            run, prices = self._fit.resume(self._settings, limits, x, current.prices)
            prices.pop(_SCALE_LIMIT, None)
            for counter in self._work:
                self._work[counter] += run[counter]
            self._n_failed_subproblems += not run.success
            if not run.history:
                return None
            x = run.x
        for model in relaxations:
            prices[model.name] = model.expand_multipliers(prices.get(model.name))
        return Candidate.at(self._problem, x, run, prices)

    def _scale_limit(self, current: Candidate) -> LinearLimit:
        """Return the limit ``p0 @ p <= _MAX_SCALE_GROWTH * p0 @ p0`` on standardised parameters p.

        p0 are those of ``current``, and both are measured from the neutral model. Without it, a
        step could satisfy a linearised rate by scaling p up, which changes no decision.
        """
        coordinates, pivot = self._problem.coordinates, neutral_model(self._problem)
        position = self._problem.splitting.position(current.x) - pivot
        normal = position * coordinates.scales + np.append(position[-1] * coordinates.center, 0.0)
        upper = np.array([normal @ (pivot + _MAX_SCALE_GROWTH * (current.parameters - pivot))])
        return LinearLimit([""], upper - np.inf, upper, normal[np.newaxis])

    def _keep_if_best(self, candidate: Candidate) -> None:
        """Keep ``candidate`` if it meets the limits on rates with the least objective so far.

        One that evades a limit, as by giving nobody the decision, is kept only as a last resort.
        """
        if candidate.excess > 0 or candidate.fun >= self._incumbent_fun:
            return
        evades = any(
            limit.is_vacuous(candidate.rate_counts[name].rates)
            and not limit.is_vacuous(self._relaxed.rate_counts[name].rates)
            for name, limit in self._problem.stated.rates.items()
        )
        if not evades:
            self._incumbent = candidate
        elif self._last_resort is None or candidate.fun < self._last_resort.fun:
            self._last_resort = candidate

    def _search_segment(self, first: Candidate, second: Candidate) -> None:
        """Look between two models for one that meets the limits on rates and beats the best so far.

        Only the feasible point nearest the end with the lower objective is tried, and kept if
        better.
        """
        low, high = sorted((first, second), key=lambda each: each.fun)
        # A small gain is not worth leaving an exact optimum of a convex subproblem.
        to_beat = self._incumbent_fun * (1 - _MIN_GAIN * _RELATIVE_TOL)
        if low.fun >= to_beat:
            return
        for fraction in feasible_fractions(self._problem, low.parameters, high.parameters)[:1]:
            # The objective is convex, so interpolation bounds it from above.
            if low.fun + fraction * (high.fun - low.fun) < to_beat:
                # The new model takes the multipliers of the nearer end.
                near, far = (low, high) if fraction < 1 / 2 else (high, low)
                self._keep_if_best(near.towards(self._problem, far.x, min(fraction, 1 - fraction)))

    def _search_towards_one_class(self, origin: Candidate) -> None:
        """Look between ``origin`` and models that predict one class for a new best feasible model.

        A constant prediction meets any parity, and many tied scores can hide the way to it from the
        smoothed gradients. Each end is first moved within the convex limits.
        """
        problem, neutral = self._problem, neutral_model(self._problem)
        unit = np.append(np.zeros(problem.shape[1] - 1), 1.0)
        shift = _ONE_CLASS_SHIFT * origin.typical_score * unit
        ends = [
            neutral + unit,
            neutral - unit,
            origin.parameters - shift,
            origin.parameters + shift,
        ]
        for start in (problem.variables(end[np.newaxis]) for end in ends):
            if (run := problem.solve(start, self._settings.tol, 0)).history:
                end = problem.parameters(run.x).ravel()
                for fraction in feasible_fractions(problem, origin.parameters, end)[:1]:
                    self._keep_if_best(origin.towards(problem, run.x, fraction).rescaled(problem))


def _step_length(old: Candidate, new: Candidate) -> float:
    """Return about ``step @ Hessian @ step`` for the step from ``old`` to ``new``.

    It is computed as the step times the change in the objective's gradient.
    """
    return float((new.x - old.x) @ (new.run.jac - old.run.jac))
