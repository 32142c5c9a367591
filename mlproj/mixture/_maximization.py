"""The M-step: three convex problems, each handed to the engine unless a closed form solves it.

The means are solved given the old covariances and the covariances given the new means. Each solve
can only raise the expected log-likelihood, so the likelihood itself never falls.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import OptimizeResult

from mlproj.constraints._base import InfeasibleConstraintsError, NoRoomError, smallest_conflict
from mlproj.constraints._mixture_limits import BlockName, Layout, Limit
from mlproj.mixture import _covariance as covariance
from mlproj.mixture._columns import Columns
from mlproj.mixture._floors import raise_to_floor
from mlproj.mixture._likelihood import Parameters, Statistics
from mlproj.mixture._objectives import MeanObjective, VarianceObjective, WeightObjective
from mlproj.mixture._region import Coordinates, Region, ReportRow
from mlproj.mixture._structure import Structure
from mlproj.optimize import Status

# A component that has lost all its rows still needs curvature for its limits to be solved.
_MIN_SHARE = 1e-12
# A scatter of zero has no logarithm. This share of the smallest column variance stands in for it.
_MIN_SCATTER = 1e-30

BlockObjective = WeightObjective | MeanObjective | VarianceObjective


@dataclass(frozen=True)
class Solution:
    """One block's variables. The objective is absent if its free optimum was feasible."""

    values: np.ndarray
    objective: BlockObjective | None = None
    result: OptimizeResult | None = None


@dataclass(frozen=True)
class Step:
    """Feasible parameters, with the solutions of the blocks and the axes that they came from."""

    parameters: Parameters
    solutions: dict[BlockName, Solution]
    axes: np.ndarray | None


class Maximizer:
    """The M-step for one model and one set of limits, on data with these columns."""

    def __init__(
        self,
        limits: Mapping[BlockName, Mapping[str, list[Limit]]],
        structure: Structure,
        layout: Layout,
        columns: Columns,
        reg_covar: float | None,
        method: str,
    ) -> None:
        self.structure, self.layout, self.columns, self.method = structure, layout, columns, method
        self.reg_covar, self.units = reg_covar, columns.units
        self.floor = columns.floors
        if structure.shape == "I":
            self.floor = np.full_like(self.floor, self.floor.mean())
        self._least_scatter = max(_MIN_SCATTER * columns.scales.min() ** 2, np.finfo(float).tiny)
        k, d = layout.eigenvalues.shape
        n_eigenvalues = layout.eigenvalues.max() + 1
        coordinates = {
            BlockName.WEIGHTS: Coordinates(np.zeros(k), np.ones(k), on_simplex=True),
            BlockName.MEANS: Coordinates(np.tile(columns.centre, k), np.tile(self.units, k)),
            BlockName.VARIANCES: Coordinates(
                np.zeros(n_eigenvalues),
                np.ones(n_eigenvalues),
                logarithmic=True,
                equalities=structure.equalities(k, d) if limits[BlockName.VARIANCES] else None,
            ),
        }
        self.regions = {block: Region(limits[block], each) for block, each in coordinates.items()}
        self._feasible_points = {
            block: _find_feasible_point(region, limits[block], coordinates[block])
            for block, region in self.regions.items()
        }

    def step(self, statistics: Statistics, previous: Step | None) -> Step:
        """Return the feasible parameters that best explain the statistics."""
        shares, scatters = statistics.shares, statistics.scatters
        if previous is None:
            metric = self.regularise(scatters, shares)
            metric = covariance.add_to_diagonals(metric, self.columns.ridge(scatters))
        else:
            metric = previous.parameters.covariances
        means = self._solve_means(statistics.means, metric, shares, previous)
        if means.objective is not None:
            scatters = scatters + covariance.outer_products(
                means.values - statistics.means, scatters
            )
        ridged = self._add_ridge(scatters, shares)
        floored = raise_to_floor(ridged, self.floor)
        step = self._complete(shares, means, floored, previous)
        # Raising the scatters is the exact M-step only if the model then takes them as they are.
        if (
            previous is not None
            and floored is not ridged
            and step.parameters.covariances is not floored
        ):
            old, new = (_misfit(x.parameters, ridged, shares) for x in (previous, step))
            if new > old:
                parameters = replace(step.parameters, covariances=previous.parameters.covariances)
                held = {BlockName.VARIANCES: previous.solutions[BlockName.VARIANCES]}
                return Step(parameters, step.solutions | held, previous.axes)
        return step

    def project(self, parameters: Parameters) -> Step:
        """Return the feasible parameters nearest to these, which are kept if they are feasible."""
        weights = parameters.weights
        pooled = raise_to_floor(self.structure.pool(parameters.covariances, weights), self.floor)
        means = self._solve_means(parameters.means, pooled, weights, None)
        return self._complete(weights, means, pooled, None)

    def certify(self, step: Step) -> Step:
        """Have the engine check each closed-form solution, which also prices its limits."""
        solutions = dict(step.solutions)
        for block, solution in step.solutions.items():
            if solution.objective is not None and solution.result is None:
                region = self.regions[block]
                point = region.to_point(solution.values)
                result = region.minimize(solution.objective, point, self.method)
                solutions[block] = replace(solution, result=result)
        return replace(step, solutions=solutions)

    def ridge(self, scatters: np.ndarray) -> np.ndarray | float:
        """Return what is added to the diagonals of these scatters."""
        return self.columns.ridge(scatters) if self.reg_covar is None else self.reg_covar

    def regularise(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Add the ridge, average whatever the model shares outright, and apply the floor."""
        return raise_to_floor(self._add_ridge(scatters, shares), self.floor)

    def _add_ridge(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        ridged = covariance.add_to_diagonals(scatters, self.ridge(scatters))
        return self.structure.pool(ridged, shares)

    def logs(self, variances: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(variances, self._least_scatter))

    def _complete(
        self, shares: np.ndarray, means: Solution, scatters: np.ndarray, previous: Step | None
    ) -> Step:
        weights = self._solve_weights(shares, previous)
        variances, covariances, axes = self._solve_covariances(scatters, shares, previous)
        solutions = {
            BlockName.WEIGHTS: weights,
            BlockName.MEANS: means,
            BlockName.VARIANCES: variances,
        }
        return Step(Parameters(weights.values, means.values, covariances), solutions, axes)

    def _solve_weights(self, shares: np.ndarray, previous: Step | None) -> Solution:
        region = self.regions[BlockName.WEIGHTS]
        if region.admits(shares):
            return Solution(shares)
        objective = WeightObjective(np.maximum(shares, _MIN_SHARE))
        return self._solve(BlockName.WEIGHTS, objective, shares, previous)

    def _solve_means(
        self,
        centroids: np.ndarray,
        covariances: np.ndarray,
        shares: np.ndarray,
        previous: Step | None,
    ) -> Solution:
        """Solve for the limited coordinates only; the others follow by regression on them."""
        region = self.regions[BlockName.MEANS]
        if region.admits(centroids):
            return Solution(centroids)
        limited = np.isin(self.layout.means, region.variables)
        matrices = covariance.as_matrices(covariances) / np.outer(self.units, self.units)
        precisions = {
            component: covariance.invert(matrices[np.ix_([component], chosen, chosen)])[0]
            for component, chosen in enumerate(limited)
            if chosen.any()
        }
        metric = block_diag(*(max(shares[j], _MIN_SHARE) * each for j, each in precisions.items()))
        objective = MeanObjective(region.to_point(centroids), metric)
        solution = self._solve(BlockName.MEANS, objective, centroids, previous)
        for component, precision in precisions.items():
            chosen, mean = limited[component], solution.values[component]
            moves = (mean - centroids[component]) / self.units
            followed = matrices[component][np.ix_(~chosen, chosen)] @ (precision @ moves[chosen])
            mean[~chosen] += self.units[~chosen] * followed
        return solution

    def _solve_covariances(
        self, scatters: np.ndarray, shares: np.ndarray, previous: Step | None
    ) -> tuple[Solution, np.ndarray, np.ndarray | None]:
        """Choose the axes, and then the eigenvalues along them."""
        region, structure = self.regions[BlockName.VARIANCES], self.structure
        if structure.is_linear and not region.has_limits:
            return Solution(np.empty(0)), scatters, None
        variables, shares = self.layout.eigenvalues, np.maximum(shares, _MIN_SHARE)
        axes, earlier = None, None
        if previous is not None:
            axes, earlier = previous.axes, previous.solutions[BlockName.VARIANCES].values[variables]
        variances, axes = structure.align(scatters, shares, axes, earlier)
        logs = self.logs(variances)
        solution = Solution(self.layout.to_variables(structure.fit_logs(logs, shares, earlier)))
        if not region.admits(solution.values):
            pooled = np.bincount(variables.ravel(), np.repeat(shares, self.layout.n_features))
            targets = region.to_point(self.layout.to_variables(logs))
            objective = VarianceObjective(targets, pooled[region.variables])
            solution = self._solve(BlockName.VARIANCES, objective, solution.values, previous)
        elif structure.is_linear:
            return solution, scatters, axes
        return solution, covariance.compose(np.exp(solution.values)[variables], axes), axes

    def _solve(
        self, block: BlockName, objective: BlockObjective, free: np.ndarray, previous: Step | None
    ) -> Solution:
        region, values = self.regions[block], free.copy()
        point = region.to_point(free) if region.has_model_rows else objective.relax(region)
        result = None
        if not region.contains(point):
            result = self._run_engine(block, objective, point, previous)
            point = result.x[: len(point)]
        values.flat[region.variables] = region.to_values(point)
        return Solution(values, objective, result)

    def _run_engine(
        self, block: BlockName, objective: BlockObjective, near: np.ndarray, previous: Step | None
    ) -> OptimizeResult:
        """Start from the best feasible point known, which the answer cannot then be above."""
        region, starts = self.regions[block], [self._feasible_points[block]]
        clipped = np.clip(near, region.lower, region.upper)
        if previous is not None:
            starts.append(region.to_point(previous.solutions[block].values))
        if not region.has_model_rows and region.contains(clipped):
            starts.append(clipped)
        elif previous is None and (search := region.find_point(clipped)).violation == 0:
            starts.append(search.x[: len(near)])
        # A start far below the scatters has an infinite value, and is simply the last choice.
        with np.errstate(over="ignore"):
            starts.sort(key=objective.value)
        for start in starts:
            result = region.minimize(objective, start, self.method)
            if result.violation == 0:
                return result
        raise RuntimeError(f"Could not keep the {block} within their limits. {result.message}")

    def report(self, step: Step) -> list[tuple[str, ReportRow]]:
        """Return each limit's constraint name and report row, for a certified step."""
        return [
            named_row
            for block, solution in step.solutions.items()
            for named_row in self.regions[block].report(solution.values, solution.result)
        ]

    def count_free_parameters(self, held_weights: list[int]) -> int:
        """Count the parameters that no equality holds. Inequalities remove none."""
        k, d = self.layout.eigenvalues.shape
        held = {block: region.held_directions() for block, region in self.regions.items()}
        held[BlockName.WEIGHTS] = np.vstack([held[BlockName.WEIGHTS], np.eye(k)[held_weights]])
        count = sum(
            rows.shape[1] - (np.linalg.matrix_rank(rows) if len(rows) else 0)
            for rows in held.values()
        )
        spherical = np.zeros(k, dtype=bool)
        if len(held[BlockName.VARIANCES]):
            freedom = null_space(held[BlockName.VARIANCES])[self.layout.eigenvalues]
            spherical = np.all(np.isclose(freedom, freedom[:, :1]), axis=(1, 2))
        else:
            count -= self.structure.count_equalities(k, d)
        return int(count) + self.structure.count_angles(spherical, d)


def _misfit(parameters: Parameters, scatters: np.ndarray, shares: np.ndarray) -> float:
    """Return the covariances' part of twice the expected negative log-likelihood."""
    factors = parameters.factors
    traces = (covariance.squares(factors) * scatters).reshape(len(shares), -1).sum(axis=1)
    return float(shares @ (traces - 2 * np.log(covariance.diagonals(factors)).sum(axis=1)))


def _find_feasible_point(
    region: Region, limits: Mapping[str, list[Limit]], coordinates: Coordinates
) -> np.ndarray:
    """Return a point of the region, or raise with a smallest set of constraints that conflict."""

    def search(within: Region) -> OptimizeResult:
        return within.find_point(np.zeros(len(within.variables)))

    def is_feasible(names: list[str]) -> bool:
        subset = Region({name: limits[name] for name in names}, coordinates)
        return not subset.variables.size or search(subset).status != Status.INFEASIBLE

    if not region.variables.size:
        return np.empty(0)
    result = search(region)
    if result.status == Status.INFEASIBLE:
        raise InfeasibleConstraintsError(smallest_conflict(limits, is_feasible))
    if result.violation > 0:
        raise NoRoomError(
            f"Found no model that satisfies {', '.join(limits)}: they leave little or no room. "
            "Relax one of them."
        )
    return result.x[: len(region.variables)]
