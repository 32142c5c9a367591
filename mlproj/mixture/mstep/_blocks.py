"""Solve one block of the M-step: by a closed form where it is feasible, else by the engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj._core import InfeasibleConstraintsError, NoRoomError, smallest_conflict
from mlproj._limits import BlockLimit, BlockName
from mlproj.mixture.mstep import _engine
from mlproj.mixture.mstep._coordinates import BlockScaling
from mlproj.mixture.mstep._objectives import BlockObjective
from mlproj.mixture.mstep._region import Region
from mlproj.optimize import Status

# A closed form is wrong if the engine gains more than this mean log-likelihood on it.
_ROUNDING_GAIN = 1e-13


@dataclass(frozen=True)
class Solution:
    """One block's variables. The rest is absent if its free optimum was feasible.

    ``place`` turns a point into all the variables, and ``result`` is the engine's, if it ran.
    """

    values: np.ndarray
    objective: BlockObjective | None = None
    point: np.ndarray | None = None
    place: Callable[[np.ndarray], np.ndarray] | None = None
    result: OptimizeResult | None = None


class Block:
    """One block's region and its solver. Limits that leave no point raise an error here."""

    def __init__(
        self,
        name: BlockName,
        limits: Mapping[str, list[BlockLimit]],
        coordinates: BlockScaling,
        method: str,
    ) -> None:
        self.name, self.region, self.method = name, Region(limits, coordinates), method
        self.trusts_closed_form = True
        self._feasible_point = _find_feasible_point(self.region, limits)

    def solve(
        self,
        objective: BlockObjective,
        free: np.ndarray,
        previous: Solution | None,
        rough: bool,
        follow: Callable[[np.ndarray], None] | None = None,
    ) -> Solution:
        """Move the ``free`` optimum into the region, and let the other variables ``follow``.

        A ``rough`` solution of a large block stops at the closed form, and may be infeasible.
        """
        region = self.region

        def place(point: np.ndarray) -> np.ndarray:
            values = free.copy()
            values.flat[region.variables] = region.to_values(point)
            if follow is not None:
                follow(values)
            return values

        point = region.to_point(free) if region.has_model_rows else objective.relax(region)
        result, is_sketch = None, rough and not region.is_small
        if not (is_sketch or (self.trusts_closed_form and region.contains(point))):
            result = self._run_engine(objective, point, previous)
            point = result.x[: len(point)]
        return Solution(place(point), objective, point, place, result)

    def certify(self, solution: Solution) -> Solution:
        """Have the engine finish and price a closed form. One found wrong is not trusted again."""
        objective, start, place = solution.objective, solution.point, solution.place
        if objective is None or start is None or place is None or solution.result is not None:
            return solution
        result = _engine.solve(self.region, objective, start, self.method)
        point = result.x[: len(start)]
        if result.violation > 0 or np.array_equal(point, start):
            return replace(solution, result=result)
        if objective.value(start) - objective.value(point) > _ROUNDING_GAIN:
            self.trusts_closed_form = False
        return Solution(place(point), objective, point, place, result)

    def _run_engine(
        self, objective: BlockObjective, near: np.ndarray, previous: Solution | None
    ) -> OptimizeResult:
        """Start from the best feasible point known, which the answer cannot then be above."""
        region, starts = self.region, [self._feasible_point]
        clipped = np.clip(near, region.lower, region.upper)
        if previous is not None:
            starts.append(region.to_point(previous.values))
        if not region.has_model_rows and region.contains(clipped):
            starts.append(clipped)
        elif previous is None and (search := _engine.find_point(region, clipped)).violation == 0:
            starts.append(search.x[: len(near)])
        # A start far below the scatters has an infinite value, and is simply the last choice.
        with np.errstate(over="ignore"):
            starts.sort(key=objective.value)
        for start in starts:
            result = _engine.solve(region, objective, start, self.method)
            if result.violation == 0:
                return result
        raise RuntimeError(f"Could not keep the {self.name} within their limits. {result.message}")


def _find_feasible_point(region: Region, limits: Mapping[str, list[BlockLimit]]) -> np.ndarray:
    """Return a point of the region, or raise with a smallest set of constraints that conflict."""

    def is_feasible(names: list[str]) -> bool:
        subset = Region({name: limits[name] for name in names}, region.coordinates)
        if not subset.variables.size:
            return True
        return _engine.find_point(subset, subset.guess_point()).status != Status.INFEASIBLE

    guess = region.guess_point()
    # Spheres of one size meet the rows of every model.
    if not guess.size or (region.contains(guess) and not (region.has_model_rows and np.ptp(guess))):
        return guess
    result = _engine.find_point(region, guess)
    if result.status == Status.INFEASIBLE:
        raise InfeasibleConstraintsError(smallest_conflict(limits, is_feasible))
    if result.violation > 0:
        raise NoRoomError(
            f"Found no model that satisfies {', '.join(limits)}: they leave little or no room. "
            "Relax one of them."
        )
    return result.x[: len(region.variables)]
