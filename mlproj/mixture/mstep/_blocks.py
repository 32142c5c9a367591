"""Solve one block of the M-step: by a closed form where it is feasible, else by the engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj._core import InfeasibleConstraintsError, NoRoomError, smallest_conflict
from mlproj._limits import BlockLimit, BlockName
from mlproj._tolerances import SOLVE_ROUNDING
from mlproj.mixture.mstep import _engine
from mlproj.mixture.mstep._coordinates import BlockScaling
from mlproj.mixture.mstep._engine import Request
from mlproj.mixture.mstep._objectives import BlockObjective
from mlproj.mixture.mstep._region import Region
from mlproj.optimize import METHODS, Status

# Between E-steps, the engine may leave a gap of this share of EM's tolerance.
_GAP_SHARE = 0.01
# From the last M-step's solution, one full Newton step makes EM converge as fast as an exact solve
# does (Lange, 1995). The published methods' steps do less, so those methods run to the tolerance.
_FULL_STEPS = {"rosen": 1}


@dataclass(frozen=True)
class Solution:
    """The fitted ``values`` of one block's variables, and the problem that gave them.

    The other fields are None if the unconstrained optimum was feasible. ``point`` is the solution
    in the engine's coordinates, which ``to_values`` converts. ``result`` is the engine's, if it
    ran.
    """

    values: np.ndarray
    objective: BlockObjective | None = None
    point: np.ndarray | None = None
    to_values: Callable[[np.ndarray], np.ndarray] | None = None
    result: OptimizeResult | None = None

    @property
    def binds_two_kinds(self) -> bool:
        """Whether the engine found both a linear and a curved constraint to be binding."""
        return self.result is not None and sum(x.any() for x in self.result.multipliers) > 1


class Block:
    """One block of the M-step's variables, such as the weights or the means, and its solver.

    The constructor raises an error if the limits have no feasible point. ``n_steps`` counts the
    engine's steps in all solves. Until `certify`, those stop at a gap well below ``em_tol``.
    """

    def __init__(
        self,
        name: BlockName,
        limits: Mapping[str, list[BlockLimit]],
        coordinates: BlockScaling,
        method: str,
        em_tol: float,
    ) -> None:
        self.name, self.region, self.method = name, Region(limits, coordinates), method
        self.trusts_closed_form, self.n_steps = True, 0
        self._tol = max(METHODS[method].tol, (_GAP_SHARE * em_tol) ** 0.5)
        try:
            self._feasible_point = _find_feasible_point(self.region, limits)
        except InfeasibleConstraintsError as error:
            if name is BlockName.WEIGHTS:
                error.add_note("The weights of all the components must sum to one.")
            raise

    def solve(
        self,
        objective: BlockObjective,
        unconstrained: np.ndarray,
        previous: Solution | None,
        rough: bool,
        update_others: Callable[[np.ndarray], None] | None = None,
    ) -> Solution:
        """Minimise the objective under this block's limits, given its ``unconstrained`` minimiser.

        The closed form is used if it is feasible. Otherwise the iterative solver runs, and may
        start from the ``previous`` solution. With ``rough``, a large block keeps even an infeasible
        closed form. ``update_others`` sets, in place, the variables under no limit, given those
        under one.
        """
        region = self.region

        def to_values(point: np.ndarray) -> np.ndarray:
            """Return all the block's variables, given the scaled values of those under a limit."""
            values = unconstrained.copy()
            values.flat[region.variables] = region.to_values(point)
            if update_others is not None:
                update_others(values)
            return values

        result, skips_engine = None, rough and not region.is_small
        # No closed form of `relax` keeps a model's equalities, or joins linear and curved limits.
        if region.has_model_equalities or (
            previous and previous.binds_two_kinds and region.is_small
        ):
            point = region.to_point(unconstrained)
        else:
            point = objective.relax(region)
        if not (skips_engine or (self.trusts_closed_form and region.contains(point))):
            result = self._run_engine(objective, point, previous)
            point = result.x[: len(point)]
        return Solution(to_values(point), objective, point, to_values, result)

    def certify(self, solution: Solution) -> Solution:
        """Return a solution as finished by the engine at its full accuracy, with its multipliers.

        A feasible unconstrained optimum is returned as it is. If the engine improves on a closed
        form by more than rounding, this block stops using them.
        """
        objective, start, to_values = solution.objective, solution.point, solution.to_values
        if objective is None or start is None or to_values is None:
            return solution
        if (
            solution.result
            and solution.result.success
            and solution.result.kkt_residual <= METHODS[self.method].tol
        ):
            return solution
        result = self._engine_solve(objective, start, Request(self.method, None, solution.result))
        point = result.x[: len(start)]
        if result.violation > 0 and solution.result is not None:
            return solution
        if result.violation > 0 or np.array_equal(point, start):
            return replace(solution, result=result)
        gain = objective.value(start) - objective.value(point)
        if solution.result is None and gain > SOLVE_ROUNDING:
            self.trusts_closed_form = False
        return Solution(to_values(point), objective, point, to_values, result)

    def _run_engine(
        self, objective: BlockObjective, near: np.ndarray, previous: Solution | None
    ) -> OptimizeResult:
        """Minimise the objective from the best known feasible point, so that EM's cannot worsen.

        The candidates are any ``previous`` solution, a feasible point close to ``near``, and the
        one that the constructor found. If no run from them ends feasible, raise a RuntimeError.
        """
        region, starts = self.region, [self._feasible_point]
        clipped = np.clip(near, region.lower, region.upper)
        if previous is not None:
            starts.append(region.to_point(previous.values))
        if not region.has_model_equalities and region.contains(clipped):
            starts.append(clipped)
        elif previous is None and (search := _engine.find_point(region, clipped)).violation == 0:
            starts.append(search.x[: len(near)])
        # A start far below the scatters has an infinite value, and is simply the last choice.
        with np.errstate(over="ignore"):
            starts.sort(key=objective.value)
        request = Request(self.method, self._tol)
        if previous is not None:
            request = Request(self.method, self._tol, previous.result, _FULL_STEPS.get(self.method))
        for start in starts:
            result = self._engine_solve(objective, start, request)
            if result.violation == 0:
                return result
        raise RuntimeError(f"Could not keep the {self.name} within their limits. {result.message}")

    def _engine_solve(
        self, objective: BlockObjective, start: np.ndarray, request: Request
    ) -> OptimizeResult:
        """Run the engine from ``start`` as ``request`` says, and count its steps."""
        result = _engine.solve(self.region, objective, start, request)
        self.n_steps += result.nit
        return result


def _find_feasible_point(region: Region, limits: Mapping[str, list[BlockLimit]]) -> np.ndarray:
    """Return a point of the region, or raise with a smallest set of constraints that conflict.

    ``limits`` are the region's, by constraint name. NoRoomError means that neither was found.
    """

    def is_feasible(names: list[str]) -> bool:
        """Tell whether the named constraints alone may have a feasible point."""
        subset = Region({name: limits[name] for name in names}, region.coordinates)
        if not subset.variables.size:
            return True
        return _engine.find_point(subset, subset.guess_point()).status != Status.INFEASIBLE

    guess = region.guess_point()
    # Equal log-eigenvalues satisfy the equalities of every covariance model.
    if not guess.size or (
        region.contains(guess) and not (region.has_model_equalities and np.ptp(guess))
    ):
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
