"""The models that the search under limits on rates tries, with their counted rates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from mlproj._limits import RateCounts
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats
from mlproj._tolerances import SOLVE_ROUNDING
from mlproj.optimize import OptimizeResult

# The number of equal steps in which one pass counts the rates along a segment.
_SEGMENT_STEPS = 1024
# A constraint keeps its multiplier at a nearby model if its relative slack is at most this.
_MAX_PRICED_SLACK = 1e-5
# The range in which a model's best multiple is sought, and the accuracy of its logarithm. The range
# excludes zero, where the predictions would change.
_SCALE_RANGE, _LOG_SCALE_TOL = (0.01, 10.0), 1e-2


@dataclass(frozen=True)
class Candidate:
    """A model, as the engine's variables ``x`` and as flat ``parameters``, with its objective
    ``fun``.

    ``rate_counts`` holds its counted rates by the name of each limit. ``run`` is the result of the
    engine that ended at this model or near it, and ``prices`` are that run's multipliers by name.
    """

    x: Floats
    parameters: Floats
    fun: float
    rate_counts: dict[str, RateCounts]
    run: OptimizeResult
    prices: Mapping[str, Floats]

    @classmethod
    def at(
        cls, problem: Problem, x: Floats, run: OptimizeResult, prices: Mapping[str, Floats]
    ) -> "Candidate":
        """Return the model at the engine's variables ``x``, with its objective and decision rates.

        ``run`` is the engine's result from which it was derived, and ``prices`` are that run's
        multipliers by limit name.
        """
        parameters = problem.parameters(x).ravel()
        rate_counts = {
            name: limit.count(parameters) for name, limit in problem.stated.rates.items()
        }
        fun = run.fun if x is run.x else problem.objective(x)[0]
        return cls(x, parameters, fun, rate_counts, run, prices)

    @property
    def excess(self) -> float:
        """The largest violation of any limit on rates, which is zero or less if they all hold."""
        return max((float(own.excess.max()) for own in self.rate_counts.values()), default=0.0)

    @property
    def typical_score(self) -> float:
        """The typical distance of a score from the cut-off; the largest over limits on rates."""
        return max(counts.typical_score for counts in self.rate_counts.values())

    def predicted_feasible_fun(self) -> float:
        """Predict, to first order, the objective with the decision rates exactly on their limits.

        That is the objective plus each rate constraint's absolute multiplier times its violation.
        """
        costs = (
            np.abs(self.prices[name]) @ counts.excess for name, counts in self.rate_counts.items()
        )
        return self.fun + float(sum(costs))

    def towards(self, problem: Problem, x: Floats, fraction: float) -> "Candidate":
        """Return the model a ``fraction`` of the way from this one to the engine's variables ``x``.

        It keeps this one's multipliers.
        """
        position = problem.splitting.position(self.x + fraction * (x - self.x))
        return self.at(problem, problem.splitting.variables(position), self.run, self.prices)

    def broken(self, problem: Problem) -> list[str]:
        """Return the names of the limits that the model violates. Bounds always hold."""
        slacks = _relative_slacks(problem, self.x)
        convex = [name for name, slack in slacks.items() if slack.min() < -SOLVE_ROUNDING]
        return convex + [name for name, own in self.rate_counts.items() if own.excess.max() > 0]

    def rescaled(self, problem: Problem) -> "Candidate":
        """Return the multiple of this model, from 0.01 to 10 times, with the least objective.

        Scaling each score's distance from the cut-off by c > 0 changes no prediction, and so no
        rate. If the multiple is no better or violates a limit, this model is returned.
        """
        position, pivot = problem.splitting.position(self.x), neutral_model(problem)

        def multiple(log_scale: float) -> Floats:
            """Return the variables of the model times ``exp(log_scale)``, clipped to bounds."""
            return problem.splitting.variables(pivot + np.exp(log_scale) * (position - pivot))

        log_scale = minimize_scalar(
            lambda log_scale: problem.objective(multiple(log_scale))[0],
            bounds=np.log(_SCALE_RANGE),
            method="bounded",
            options={"xatol": _LOG_SCALE_TOL},
        ).x
        other = self.at(problem, multiple(log_scale), self.run, self.prices)
        return self if other.fun >= self.fun or other.broken(problem) else other

    def result(self, problem: Problem) -> OptimizeResult:
        """Return a copy of the engine's result ``run``, moved to this model of ``problem``.

        Constraints that are no longer active lose their multipliers. Those of the limits on rates
        go into ``rate_prices``, by name.
        """
        result, prices = OptimizeResult(self.run), dict(self.prices)
        if self.x is not self.run.x:
            for name, slack in _relative_slacks(problem, self.x).items():
                if name in prices:
                    prices[name] = np.where(slack <= _MAX_PRICED_SLACK, prices[name], 0.0)
            multipliers, splitting = self.run.bound_multipliers, problem.splitting
            result.bound_multipliers = multipliers * (
                self.x == np.where(multipliers > 0, splitting.upper, splitting.lower)
            )
            result.x, (result.fun, result.jac) = self.x, problem.objective(self.x)
        for name, limit in problem.stated.rates.items():
            if name in prices:
                prices[name] = limit.shadow_prices(prices[name], self.rate_counts[name].rates)
        by_name = {
            name: prices.get(name, np.zeros(len(own.labels)))
            for name, own in problem.limits.items()
        }
        result.multipliers = [np.zeros(0) for _ in problem.constraints]
        for name, (number, _) in problem.slots.items():
            result.multipliers[number] = np.append(result.multipliers[number], by_name[name])
        result.rate_prices = {name: by_name[name] for name in problem.stated.rates}
        return result


def neutral_model(problem: Problem) -> Floats:
    """Return the flat parameters that put every score at the cut-off of the limits on rates.

    Only the intercept is not zero, so they are the same when standardised.
    """
    cutoff = next(iter(problem.stated.rates.values())).cutoff
    return np.append(np.zeros(problem.shape[1] - 1), cutoff)


def feasible_fractions(problem: Problem, start: Floats, end: Floats) -> Floats:
    """Return the t in [0, 1] at which ``start + t * (end - start)`` meets all limits on rates.

    The ends are flat parameters in the units of X. The t rise, on a grid of _SEGMENT_STEPS steps.
    """
    holds = [
        limit.holds_along(start, end, _SEGMENT_STEPS) for limit in problem.stated.rates.values()
    ]
    return np.flatnonzero(np.all(holds, axis=0)) / _SEGMENT_STEPS


def _relative_slacks(problem: Problem, x: Floats) -> dict[str, Floats]:
    """Return, by limit name, each constraint's slack over the magnitude of the terms it sums.

    ``x`` is the engine's variables. Bounds and limits on rates are left out. A negative slack is a
    violation.
    """
    parameters, position, found = problem.parameters(x).ravel(), problem.splitting.position(x), {}
    for name in problem.slots:
        limit, values = problem.limits[name], problem.measure(name, parameters, position)
        sizes = values if name in problem.stated.losses else limit.term_sizes(parameters)
        slack = np.minimum(values - limit.lower, limit.upper - values)
        found[name] = slack / np.maximum(sizes, SOLVE_ROUNDING)
    return found
