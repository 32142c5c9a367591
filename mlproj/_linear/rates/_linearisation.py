"""The damped linear model of the rates that one limit constrains.

At parameters w with counted rates r(w) and smoothed gradients G(w), the tangent model of the
rates at v is ``r(w) + G(w) @ (v - w)``. The search keeps an exponential average of these,

    model <- (1 - damping) * model + damping * tangent,

and gives the engine the linear constraints

    lower - relaxation <= contrasts @ model(v) <= upper + relaxation.

A positive relaxation keeps the step short while the rates are far from their limits. A negative
one is a back-off into the feasible set, which makes up for the model's error near the limits.
"""

import numpy as np

from mlproj._limits import LinearLimit, RateLimit
from mlproj._linear.rates._candidates import Candidate
from mlproj._rows import Floats

# The trust region: a round asks no more of a rate than the model predicts for a change in the
# intercept of this fraction of the typical score.
_TRUSTED_SHIFT = 0.5
# While the counts stay infeasible, the back-off b becomes growth * b + gain * excess.
_BACKOFF_GROWTH, _BACKOFF_GAIN = 1.5, 0.25
# The back-off takes at most this fraction of the room that a limit leaves, so that some is left.
_MAX_BACKOFF_OF_ROOM = 0.9
# A constraint joins the working set if the model violates it by more than this rate.
_MIN_VIOLATION = 1e-9


class LinearisedRates:
    """The model ``offsets + gradients @ parameters`` of the rates in the limit called ``name``.

    Parity has a constraint for each pair of groups, and few of them bind. The engine therefore
    gets only those in ``working_set``, which some solution has violated.
    """

    def __init__(self, limit: RateLimit, name: str, start: Candidate) -> None:
        self.limit, self.name = limit, name
        self._counts = start.rate_counts[name]
        self._rows = limit.linearised(self._counts.rates)
        self._gradients = np.zeros((limit.n_groups, len(start.parameters)))
        self._offsets = np.zeros(len(self._gradients))
        self.working_set = np.arange(0)
        self._backoff, self._last_excess = 0.0, np.inf

    def update(self, at: Candidate, damping: float) -> None:
        """Average the rates' linearisation at the model ``at`` into the running one.

        The new one has weight ``damping``.
        """
        self._counts = counts = at.rate_counts[self.name]
        self._rows = self.limit.linearised(counts.rates)
        gradients = self.limit.smoothed_gradients(at.parameters, counts.typical_score)
        self._offsets += damping * (counts.rates - gradients @ at.parameters - self._offsets)
        self._gradients += damping * (gradients - self._gradients)

    def adapt_backoff(self, at: Candidate, is_short_step: bool) -> None:
        """Adjust how far inside the limits on rates the next linearised constraints are placed.

        The distance halves if the model ``at`` meets the limits. It grows if it does not,
        the step to it ``is_short_step``, and that step did not halve the violation.
        """
        excess = float(at.rate_counts[self.name].excess.max())
        if excess <= 0:
            self._backoff /= 2
        elif is_short_step and excess > self._last_excess / 2:
            self._backoff = _BACKOFF_GROWTH * self._backoff + _BACKOFF_GAIN * excess
        self._last_excess = excess if excess > 0 else np.inf

    def _predicted_excess(self, parameters: Floats) -> Floats:
        """Return each linearised rate constraint's violation at the flat ``parameters``.

        A negative value is slack.
        """
        contrasts, lower, upper = self._rows
        values = contrasts @ (self._offsets + self._gradients @ parameters)
        return np.maximum(values - upper, lower - values)

    def relaxation(self, parameters: Floats, step_fraction: float) -> float:
        """Return by how much to widen the limits on rates for the next step from ``parameters``.

        With ``step_fraction`` of one, the violation must fall by as much as the trust region
        allows, down to a safety distance inside the limits, where the result is negative. A smaller
        fraction asks for that part of the fall, so at zero ``parameters`` is itself feasible.
        """
        excess, limit = self._predicted_excess(parameters), self.limit
        shift = _TRUSTED_SHIFT * self._counts.typical_score
        trusted_fall = shift * np.abs(self._rows.contrasts) @ np.abs(self._gradients[:, -1])
        backoff = min(self._backoff, _MAX_BACKOFF_OF_ROOM * limit.room(self._counts.rates))
        target = max(float((excess - trusted_fall).max()), -backoff)
        return target + (1 - step_fraction) * max(float(excess.max()) - target, 0.0)

    def add_violated(self, parameters: Floats, relaxation: float) -> bool:
        """Add each group's most violated constraint to the working set. Return whether any was.

        Violations are those of the linearised rates at ``parameters``, with the limits widened by
        ``relaxation``.
        """
        excess = self._predicted_excess(parameters) - relaxation
        excess[self.working_set] = 0.0
        worst = np.unique((np.abs(self.limit.contrasts.T) * excess).argmax(axis=1))
        worst = worst[excess[worst] > _MIN_VIOLATION]
        self.working_set = np.union1d(self.working_set, worst)
        return len(worst) > 0

    def linear_limit(self, relaxation: float) -> LinearLimit:
        """Return the working set's linearised rate constraints, each widened by ``relaxation``."""
        (contrasts, lower, upper), chosen = self._rows, self.working_set
        constant = contrasts[chosen] @ self._offsets
        return LinearLimit(
            [""] * len(chosen),
            lower[chosen] - relaxation - constant,
            upper[chosen] + relaxation - constant,
            contrasts[chosen] @ self._gradients,
        )

    def expand_multipliers(self, multipliers: Floats | None) -> Floats:
        """Extend the working set's multipliers to all of the limit's contrasts, with zeros.

        None gives all zeros.
        """
        expanded = np.zeros(len(self.limit.contrasts))
        expanded[self.working_set] = 0.0 if multipliers is None else multipliers
        return expanded
