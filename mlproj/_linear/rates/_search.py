"""Meet limits on counted rates by a sequence of convex problems.

Each round replaces every rate by a linear model: its counted value, with the slope of a smoothed
rate. The models are averaged over the rounds, which damps the search. Only counts say which models
are feasible. All that are tried meet the convex limits, and so does any segment between two.
"""

from dataclasses import replace

import numpy as np

from mlproj._core import NoRoomError
from mlproj._limits import Limit, LinearLimit, RateLimit
from mlproj._linear.rates._candidates import Candidate, feasible_shares
from mlproj._linear.solve._fitting import Fit, Search
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult

# The most rounds, and how many in a row may gain nothing once a feasible model is known.
_ROUNDS, _PATIENCE = 80, 10
# The search ends when it expects to gain less than this share of the objective.
_SETTLED = 2e-4
# A round asks of a rate what moving its scores by this share of their size would give.
_TRUST = 0.5
# A longer step, as its square in the objective's curvature, is tried again with half the demand.
_LONGEST_STEP, _RETRIES = 0.5, 6
# The smoothing narrows with the scores, down to this share of their first size, or of one.
_NARROWEST = 0.1
_LEAST_DAMPING = 0.02
# The search starts from scores whose typical size is no more than this.
_SURE = 5.0
# It then lets them grow by this factor in a round, by a limit whose name no constraint can have.
_GROWTH, _TETHER = 1.1, "__scale"
# It has lost its way if the objective passes this multiple of the free one, or of one.
_ASTRAY = 4.0
# A search that does not settle is repeated if it ends above this multiple of the free objective.
_COSTLY = 1.1
# The search gives up after this many convex problems that end without an optimum, as they are slow.
_DEAD_ENDS = 12


class _LinearRates:
    """A linear model of one limit's shares, and the rows that it gives the engine."""

    def __init__(self, limit: RateLimit, name: str, start: Candidate) -> None:
        self.limit, self.name = limit, name
        self._size = start.tallies[name].size
        self._least_size = _NARROWEST * min(self._size, 1.0)
        self._slopes = np.zeros((limit.contrasts.shape[1], len(start.parameters)))
        self._offsets = np.zeros(len(self._slopes))
        self.rows = np.arange(0)
        self._margin, self._last_excess = 0.0, np.inf

    def update(self, at: Candidate, damping: float) -> None:
        tally = at.tallies[self.name]
        self._size = max(tally.size, self._least_size)
        slopes = self.limit.slopes(at.parameters, self._size)
        self._offsets += damping * (tally.shares - slopes @ at.parameters - self._offsets)
        self._slopes += damping * (slopes - self._slopes)
        self.rows = self.rows[at.prices.get(self.name, 0 * tally.values)[self.rows] != 0]

    def aim(self, at: Candidate, is_near: bool) -> None:
        """Aim further inside the limit while counts near it stay outside, and else nearer to it."""
        excess = float(at.tallies[self.name].excess.max())
        if excess <= 0:
            self._margin /= 2
        elif is_near and excess > self._last_excess / 2:
            self._margin = min(1.5 * self._margin + excess / 4, 0.5)
        self._last_excess = excess if excess > 0 else np.inf

    def _excess(self, parameters: Floats) -> Floats:
        values = self.limit.contrasts @ (self._offsets + self._slopes @ parameters)
        return np.maximum(values - self.limit.upper, self.limit.lower - values)

    def allowance(self, parameters: Floats, boldness: float) -> float:
        """Return the excess to ask for. As ``boldness`` falls to zero, these parameters meet it."""
        excess, limit = self._excess(parameters), self.limit
        reach = _TRUST * self._size * np.abs(limit.contrasts) @ np.abs(self._slopes[:, -1])
        room = float((limit.upper - limit.lower).min()) / 2
        wanted = max(float((excess - reach).max()), -min(self._margin, 0.9 * room))
        return wanted + (1 - boldness) * max(float(excess.max()) - wanted, 0.0)

    def take_rows(self, parameters: Floats, allowance: float) -> bool:
        """Take in each set's worst broken row, as few of many pairs matter. Say if there is any."""
        excess = self._excess(parameters) - allowance
        excess[self.rows] = 0.0
        worst = np.unique((np.abs(self.limit.contrasts.T) * excess).argmax(axis=1))
        worst = worst[excess[worst] > 1e-9]
        self.rows = np.union1d(self.rows, worst)
        return len(worst) > 0

    def linear(self, allowance: float) -> Limit:
        limit, rows = self.limit, self.rows
        fixed = limit.contrasts[rows] @ self._offsets
        return LinearLimit(
            [limit.labels[row] for row in rows],
            limit.lower[rows] - allowance - fixed,
            limit.upper[rows] + allowance - fixed,
            limit.contrasts[rows] @ self._slopes,
        )

    def prices(self, multipliers: Floats | None) -> Floats:
        every = np.zeros(len(self.limit.labels))
        every[self.rows] = 0.0 if multipliers is None else multipliers
        return every


class RateSearch:
    """The search from the optimum under the convex limits alone."""

    def __init__(self, fit: Fit, search: Search, free: OptimizeResult) -> None:
        self._fit, self._problem, self._search = fit, fit.problem, search
        self._free = Candidate.at(fit.problem, free.x, free, fit.problem.prices(free.multipliers))
        self._models: list[_LinearRates] = []
        self._best: Candidate | None = None
        self._dead_ends, self._is_tethered = 0, False
        self._counts = {count: free[count] for count in ("nit", "nfev", "njev")}

    def run(self) -> Candidate:
        """Return the best model found whose counted rates hold, or raise."""
        if self._free.excess <= 0:
            return self._free
        tried, is_settled = self._descend(cooling=0.8)
        if not is_settled and (self._best is None or self._best.fun > _COSTLY * self._free.fun):
            # Cooling ends cycles, but it can take long steps to get past many tied rows.
            more, is_settled = self._descend(cooling=1.0)
            tried += more
        # Any model has a multiple that decides alike at a loss near log 2.
        if not is_settled or (self._best and self._best.fun > np.log(2)):
            if self._best is not None:
                self._offer(self._best.rescaled(self._problem))
            nearest = min(tried, key=lambda each: each.excess)
            # The free model lends its direction alone, as it has no prices for the rates.
            for origin in (nearest, replace(self._free, prices=tried[-1].prices)):
                self._try_other_thresholds(origin)
        if self._best is None:
            raise NoRoomError(
                f"No model was found whose decisions satisfy {', '.join(self._problem.limits)}, "
                "though none was ruled out: the search is local. The nearest broke a limit on a "
                f"rate by {min(each.excess for each in tried):.3g}. Relax one of them."
            )
        self._best.run.update(self._counts)
        return self._best

    def _descend(self, cooling: float) -> tuple[list[Candidate], bool]:
        """Return the optimum of each round, and whether the best model is as good as they say."""
        rates = self._problem.stated.rates
        self._models = [_LinearRates(limit, name, self._free) for name, limit in rates.items()]
        tried, damping, most, fruitless = [self._free], 1.0, 1.0, 0
        last_turn = np.zeros_like(self._free.x)
        if (size := max(own.size for own in self._free.tallies.values())) > _SURE:
            # Separated classes leave no curvature to steer by, and a multiple decides alike.
            milder = self._free.towards(self._problem, 0 * self._free.x, 1 - _SURE / size)
            if set(milder.broken(self._problem)) <= set(milder.tallies):
                tried.append(milder)
                self._is_tethered = True
        for number in range(_ROUNDS):
            here, before = tried[-1], self._best
            for model in self._models:
                model.update(here, damping)
            if self._dead_ends >= _DEAD_ENDS or (new := self._step(here)) is None:
                break
            tried.append(new)
            self._search.progress.tick(
                f"Round {number}: objective {new.fun:.10g}, rates over by {new.excess:.3g}"
            )
            self._offer(new)
            self._scan(here, new)
            if self._best is not None and not any(self._best is each for each in (here, new)):
                self._scan(self._best, new)

            if new.fun > _ASTRAY * max(self._free.fun, 1.0):
                break
            move, turn = new.x - here.x, new.run.jac - here.run.jac
            length, small = float(move @ turn), _SETTLED * new.fun
            if self._best is not None:
                if length <= small * damping and self._best.fun - self._estimate(new) <= small:
                    return tried, True
                gained = before is None or self._best.fun < before.fun - small / 4
                fruitless = 0 if gained or new.fun < self._best.fun - 50 * small else fruitless + 1
                if fruitless == _PATIENCE:
                    break
            # A step that undoes the last one shows that the linear models overshoot.
            if is_back := move @ last_turn < 0:
                most = max(cooling * most, 5 * _LEAST_DAMPING)
            damping = max(damping / 2, _LEAST_DAMPING) if is_back else min(1.3 * damping, most)
            last_turn = turn
            for model in self._models:
                model.aim(new, is_near=length <= 5 * small)
        return tried, False

    def _step(self, here: Candidate) -> Candidate | None:
        """Solve the next convex problem, asking less of it if it has no solution nearby."""
        for retry in range(_RETRIES + 1):
            boldness = 0.5**retry if retry < _RETRIES else 0.0
            asked = {model: model.allowance(here.parameters, boldness) for model in self._models}
            new = self._solve(here, asked)
            if new and (
                not boldness or (new.x - here.x) @ (new.run.jac - here.run.jac) <= _LONGEST_STEP
            ):
                return new
        return None

    def _solve(self, here: Candidate, asked: dict[_LinearRates, float]) -> Candidate | None:
        x, run = here.x, None
        while True:
            parameters = self._problem.parameters(x).ravel()
            taken = [model.take_rows(parameters, allowed) for model, allowed in asked.items()]
            if run is not None and not any(taken):
                break
            rows = {m.name: m.linear(allowed) for m, allowed in asked.items() if len(m.rows)}
            rows |= {_TETHER: self._tether(here)} if self._is_tethered else {}
            run, prices = self._fit.resume(self._search, rows, x, here.prices)
            prices.pop(_TETHER, None)
            for count in self._counts:
                self._counts[count] += run[count]
            self._dead_ends += not run.success
            if not run.history:
                return None
            x = run.x
        prices |= {model.name: model.prices(prices.get(model.name)) for model in asked}
        return Candidate.at(self._problem, x, run, prices)

    def _tether(self, here: Candidate) -> Limit:
        """Limit a round's growth in scale, by which it could meet a linear model and no count."""
        coordinates = self._problem.coordinates
        position = self._problem.pieces.position(here.x)
        row = position * coordinates.scales + np.append(position[-1] * coordinates.center, 0.0)
        most = np.array([_GROWTH * row @ here.parameters])
        return LinearLimit([""], most - np.inf, most, row[np.newaxis])

    def _estimate(self, at: Candidate) -> float:
        """Return the objective that the prices expect with the counted rates on their limits."""
        costs = (np.abs(at.prices[name]) @ own.excess for name, own in at.tallies.items())
        return at.fun + float(sum(costs))

    def _offer(self, candidate: Candidate) -> None:
        if candidate.excess <= 0 and (self._best is None or candidate.fun < self._best.fun):
            self._best = candidate

    def _scan(self, first: Candidate, second: Candidate) -> None:
        """Offer the feasible model between two that is nearest to the better of them."""
        low, high = sorted((first, second), key=lambda each: each.fun)
        # A small gain is not worth leaving an exact optimum of a convex problem.
        to_beat = np.inf if self._best is None else self._best.fun * (1 - _SETTLED / 4)
        if low.fun >= to_beat:
            return
        for share in feasible_shares(self._problem, low.parameters, high.parameters)[:1]:
            if low.fun + share * (high.fun - low.fun) < to_beat:
                ends = (low, high, share) if share < 0.5 else (high, low, 1 - share)
                self._offer(ends[0].towards(self._problem, ends[1].x, ends[2]))

    def _try_other_thresholds(self, origin: Candidate) -> None:
        """Offer models on the way to those that give all rows one class.

        Such models leave no gap between rates, and counts with many ties can hide the way to them.
        """
        problem, size = self._problem, max(own.size for own in origin.tallies.values())
        unit = np.append(np.zeros(problem.shape[1] - 1), 1.0)
        ends = [unit, -unit, *(origin.parameters + far * size * unit for far in (-4, 4))]
        for start in (problem.null_model(), *(problem.variables(end[np.newaxis]) for end in ends)):
            if (run := problem.solve(start, self._search.tol, 0)).history:
                end = problem.parameters(run.x).ravel()
                for share in feasible_shares(problem, origin.parameters, end)[:1]:
                    self._offer(origin.towards(problem, run.x, share).rescaled(problem))
