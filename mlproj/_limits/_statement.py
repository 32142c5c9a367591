"""A classifier's limits, sorted by kind."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from mlproj._limits._base import Box, Limit
from mlproj._limits._decisions import RateLimit
from mlproj._limits._scores import AbsoluteLimit, ConvexLimit, LinearLimit, LossLimit

Kind = TypeVar("Kind", bound=Limit)


class Statement:
    """Named limits, with a dict for each kind. It satisfies `TakesLimits`.

    A limit whose sides are all infinite is left out, unless it is a box, which costs nothing, or
    a limit on losses, whose values the report gets from the objective's pass over the rows.
    """

    def __init__(self, limits: Mapping[str, Limit]) -> None:
        """File each of ``limits``, under its name, in the dict for its kind."""
        self.boxes: dict[str, Box] = {}
        self.linear: dict[str, LinearLimit] = {}
        self.absolute: dict[str, AbsoluteLimit] = {}
        self.convex: dict[str, ConvexLimit] = {}
        self.losses: dict[str, LossLimit] = {}
        self.rates: dict[str, RateLimit] = {}
        self.add_bounds, self.add_losses = self.boxes.__setitem__, self.losses.__setitem__
        self.add_linear, self.add_convex = _if_finite(self.linear), _if_finite(self.convex)
        self.add_absolute, self.add_rates = _if_finite(self.absolute), _if_finite(self.rates)
        for name, limit in limits.items():
            limit.state(self, name)


def _if_finite(limits: dict[str, Kind]) -> Callable[[str, Kind], None]:
    """Return ``add(name, limit)``, which stores in ``limits`` unless all bounds are infinite."""
    return lambda name, limit: limits.update({name: limit} if limit.is_finite else {})
