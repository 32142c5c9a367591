"""Models that are tried against limits on rates, and the result that one of them gives."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from mlproj._limits import Tally
from mlproj._linear.problem._problem import ON_LIMIT, Problem
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult

# The models that one pass counts on a segment.
_STEPS = 1024
# A limit keeps its price at a model that has moved off it by no more than this share.
_STILL_ON = 1e-5
# A limit that is missed by this share of its terms holds to rounding.
_ROUNDING = 1e-13
# The least and greatest multiple of a model. The best can be zero, which would decide nothing.
_SCALES = 0.01, 10.0


@dataclass(frozen=True)
class Candidate:
    """A model, with the run of the engine that ended at it or near it and that run's prices."""

    x: Floats
    parameters: Floats
    fun: float
    tallies: dict[str, Tally]
    run: OptimizeResult
    prices: Mapping[str, Floats]

    @classmethod
    def at(
        cls, problem: Problem, x: Floats, run: OptimizeResult, prices: Mapping[str, Floats]
    ) -> "Candidate":
        parameters = problem.parameters(x).ravel()
        tallies = {name: limit.tally(parameters) for name, limit in problem.stated.rates.items()}
        fun = run.fun if x is run.x else problem.objective(x)[0]
        return cls(x, parameters, fun, tallies, run, prices)

    @property
    def excess(self) -> float:
        """The most by which a counted rate breaks its limit. It is positive only if one does."""
        return max((float(own.excess.max()) for own in self.tallies.values()), default=0.0)

    def towards(self, problem: Problem, x: Floats, share: float) -> "Candidate":
        position = problem.pieces.position(self.x + share * (x - self.x))
        return self.at(problem, problem.pieces.variables(position), self.run, self.prices)

    def broken(self, problem: Problem) -> list[str]:
        """Name the limits that the model breaks. Its variables are always within their bounds."""
        convex = [name for name, own in slacks(problem, self.x).items() if own.min() < -_ROUNDING]
        return convex + [name for name, own in self.tallies.items() if own.excess.max() > 0]

    def rescaled(self, problem: Problem) -> "Candidate":
        """Return the best multiple of the model, which decides alike, if it is feasible."""
        position = problem.pieces.position(self.x)

        def multiple(power: float) -> Floats:
            return problem.pieces.variables(np.exp(power) * position)

        power = minimize_scalar(
            lambda power: problem.objective(multiple(power))[0],
            bounds=np.log(_SCALES),
            method="bounded",
            options={"xatol": 1e-2},
        ).x
        other = self.at(problem, multiple(power), self.run, self.prices)
        return self if other.fun >= self.fun or other.broken(problem) else other

    def result(self, problem: Problem) -> OptimizeResult:
        """Restate the run at this model, for a problem whose rates the engine does not hold."""
        result, prices = OptimizeResult(self.run), dict(self.prices)
        if self.x is not self.run.x:
            for name, slack in slacks(problem, self.x).items():
                if name in prices:
                    prices[name] = np.where(slack <= _STILL_ON, prices[name], 0.0)
            pulls, pieces = self.run.bound_multipliers, problem.pieces
            result.bound_multipliers = pulls * (
                self.x == np.where(pulls > 0, pieces.upper, pieces.lower)
            )
            result.x, (result.fun, result.jac) = self.x, problem.objective(self.x)
        by_name = {
            name: prices.get(name, np.zeros(len(own.labels)))
            for name, own in problem.limits.items()
        }
        result.multipliers = [np.zeros(0) for _ in problem.constraints]
        for name, (slot, _) in problem.slots.items():
            result.multipliers[slot] = np.append(result.multipliers[slot], by_name[name])
        result.rate_prices = {name: by_name[name] for name in problem.stated.rates}
        return result


def feasible_shares(problem: Problem, start: Floats, end: Floats) -> Floats:
    """Return the shares of the way between two sets of parameters at which all rates hold."""
    holds = [limit.holds_along(start, end, _STEPS) for limit in problem.stated.rates.values()]
    return np.flatnonzero(np.all(holds, axis=0)) / _STEPS


def slacks(problem: Problem, x: Floats) -> dict[str, Floats]:
    """Return how far inside its limits each row is, relative to its terms, but for the boxes."""
    parameters, position, found = problem.parameters(x).ravel(), problem.pieces.position(x), {}
    for name in problem.slots:
        limit, values = problem.limits[name], problem.measure(name, parameters, position)
        sizes = values if name in problem.stated.losses else limit.term_sizes(parameters)
        slack = np.minimum(values - limit.lower, limit.upper - values)
        found[name] = slack / np.maximum(sizes, ON_LIMIT)
    return found
