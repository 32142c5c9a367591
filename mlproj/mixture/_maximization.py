"""The M-step: three convex problems, each handed to the engine unless its free optimum is feasible.

The means are solved given the old covariances and the covariances given the new means. Each solve
can only raise the expected log-likelihood, so the likelihood itself never falls.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import OptimizeResult

from mlproj.constraints._base import Constraint, InfeasibleConstraintsError, smallest_conflict
from mlproj.constraints._mixture import MixtureConstraint
from mlproj.constraints._mixture_limits import BlockName, Layout, Limit
from mlproj.mixture import _covariance as covariance
from mlproj.mixture._likelihood import Parameters, Statistics
from mlproj.mixture._objectives import MeanObjective, VarianceObjective, WeightObjective
from mlproj.mixture._region import Coordinates, Region, ReportRow
from mlproj.optimize import Status

# As a share of a column's variance: reg_covar="auto", and the spread of a flat direction.
AUTO_RIDGE = 1e-12
# A component that has lost all its rows still needs curvature for its limits to be solved.
_MIN_SHARE = 1e-12
# A scatter of zero has no logarithm. This share of the smallest column variance stands in for it.
_MIN_SCATTER = 1e-30


@dataclass(frozen=True)
class Solution:
    """One block's variables, and the engine's result unless the free optimum was feasible."""

    values: np.ndarray
    result: OptimizeResult | None = None


@dataclass(frozen=True)
class Step:
    """Feasible parameters, and the solutions of the blocks that they came from."""

    parameters: Parameters
    solutions: dict[BlockName, Solution]


class Maximizer:
    """The M-step for one set of constraints, on data with these column means and variances."""

    def __init__(
        self,
        constraints: Mapping[str, Constraint],
        structure: covariance.Structure,
        layout: Layout,
        centre: np.ndarray,
        variances: np.ndarray,
        reg_covar: float | None,
        method: str = "rosen",
    ) -> None:
        self.method = method
        self.structure, self.layout, self._names = structure, layout, list(constraints)
        # A constant column has no scale of its own.
        varying = variances[variances > 0]
        variances = np.where(variances > 0, variances, varying.min() if varying.size else 1.0)
        self.units = np.sqrt(variances)
        self.ridge_is_automatic = reg_covar is None
        self.ridge = (
            AUTO_RIDGE * variances if reg_covar is None else np.full(len(centre), reg_covar)
        )

        k, n_eigenvalues = layout.n_components, layout.eigenvalues.max() + 1
        coordinates = {
            BlockName.WEIGHTS: Coordinates(np.zeros(k), np.ones(k), on_simplex=True),
            BlockName.MEANS: Coordinates(np.tile(centre, k), np.tile(self.units, k)),
            BlockName.VARIANCES: Coordinates(
                np.zeros(n_eigenvalues), np.ones(n_eigenvalues), logarithmic=True
            ),
        }
        limits = _limits_by_block(constraints, layout)
        self.regions = {block: Region(limits[block], coordinates[block]) for block in BlockName}
        self._feasible_points = {
            block: _find_feasible_point(region, limits[block], coordinates[block])
            for block, region in self.regions.items()
        }

    def step(self, statistics: Statistics, previous: Step | None) -> Step:
        """Return the feasible parameters that best explain the statistics."""
        if previous is None:
            metric = self.free_covariances(statistics.scatters, statistics.shares)
            metric = covariance.add_to_diagonals(metric, AUTO_RIDGE * self.units**2)
        else:
            metric = previous.parameters.covariances
        means = self._solve_means(statistics.means, metric, statistics.shares, previous)
        misses = covariance.outer_products(means.values - statistics.means, statistics.scatters)
        free = self.free_covariances(statistics.scatters + misses, statistics.shares)
        return self._complete(statistics.shares, means, free, previous)

    def project(self, parameters: Parameters) -> Step:
        """Return the feasible parameters nearest to these, which are kept if they are feasible."""
        means = self._solve_means(
            parameters.means, parameters.covariances, parameters.weights, None
        )
        return self._complete(parameters.weights, means, parameters.covariances, None)

    def free_covariances(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        ridge = self.ridge
        if self.ridge_is_automatic:
            # A component much wider than the data has rounding errors that outweigh the ridge.
            rounding = 16 * len(ridge) * np.finfo(float).eps * covariance.diagonals(scatters)
            ridge = np.maximum(ridge, rounding)
        return self.structure.pool(covariance.add_to_diagonals(scatters, ridge), shares)

    def log_eigenvalues(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return the variables of the variance block for each component's eigenvalues."""
        logs = np.empty(self.layout.eigenvalues.max() + 1)
        least = max(_MIN_SCATTER * self.units.min() ** 2, np.finfo(float).tiny)
        logs[self.layout.eigenvalues] = np.log(np.maximum(eigenvalues, least))
        return logs

    def _complete(
        self, shares: np.ndarray, means: Solution, free: np.ndarray, previous: Step | None
    ) -> Step:
        weights = self._solve_weights(shares, previous)
        variances, covariances = self._solve_covariances(free, shares, previous)
        solutions = dict(zip(BlockName, (weights, means, variances), strict=True))
        return Step(Parameters(weights.values, means.values, covariances), solutions)

    def _solve_weights(self, shares: np.ndarray, previous: Step | None) -> Solution:
        region = self.regions[BlockName.WEIGHTS]
        if region.contains(region.to_point(shares)):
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
        if region.contains(region.to_point(centroids)):
            return Solution(centroids)
        limited = np.isin(self.layout.means, region.variables)
        matrices = covariance.as_matrices(covariances) / np.outer(self.units, self.units)
        precisions = {
            component: _invert(matrices[component][np.ix_(chosen, chosen)])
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
        self, free: np.ndarray, shares: np.ndarray, previous: Step | None
    ) -> tuple[Solution, np.ndarray]:
        """Keep the free covariances' axes, which are optimal, and solve for the eigenvalues."""
        region, variables = self.regions[BlockName.VARIANCES], self.layout.eigenvalues
        if not region.has_limits:
            return Solution(np.empty(0)), free
        eigenvalues, axes = covariance.decompose(free)
        logs = self.log_eigenvalues(eigenvalues)
        if region.contains(region.to_point(logs)):
            return Solution(logs), free
        floored = np.repeat(np.maximum(shares, _MIN_SHARE), self.layout.n_features)
        pooled = np.bincount(variables.ravel(), floored)
        objective = VarianceObjective(region.to_point(logs), pooled[region.variables])
        solution = self._solve(BlockName.VARIANCES, objective, logs, previous)
        return solution, covariance.compose(np.exp(solution.values)[variables], axes)

    def _solve(
        self,
        block: BlockName,
        objective: WeightObjective | MeanObjective | VarianceObjective,
        free: np.ndarray,
        previous: Step | None,
    ) -> Solution:
        """Run the engine from the best feasible point known, which the answer cannot be above."""
        region = self.regions[block]
        guess = objective.guess(region)
        starts = [self._feasible_points[block]]
        if previous is not None:
            starts.append(region.to_point(previous.solutions[block].values))
        if region.contains(guess):
            starts.append(guess)
        elif previous is None and (search := region.find_point(guess)).violation == 0:
            starts.append(search.x[: len(guess)])
        for start in sorted(starts, key=objective.value):
            result = region.minimize(objective, start, self.method)
            if result.violation == 0:
                values = free.copy()
                values.flat[region.variables] = region.to_values(result.x[: len(guess)])
                return Solution(values, result)
        raise RuntimeError(f"Could not keep the {block} within their limits. {result.message}")

    def report(self, step: Step) -> list[ReportRow]:
        """Return the report's rows, in the order in which the constraints were given."""
        rows = [
            named_row
            for block, solution in step.solutions.items()
            for named_row in self.regions[block].report(solution.values, solution.result)
        ]
        return [row for _, row in sorted(rows, key=lambda pair: self._names.index(pair[0]))]

    def count_free_parameters(self) -> int:
        """Count the parameters that no equality holds. Inequalities remove none."""
        held = {block: region.held_directions() for block, region in self.regions.items()}
        count = sum(
            rows.shape[1] - (np.linalg.matrix_rank(rows) if len(rows) else 0)
            for rows in held.values()
        )
        spherical = np.zeros(self.layout.n_components, dtype=bool)
        if len(held[BlockName.VARIANCES]):
            freedom = null_space(held[BlockName.VARIANCES])[self.layout.eigenvalues]
            spherical = np.all(np.isclose(freedom, freedom[:, :1]), axis=(1, 2))
        return int(count) + self.structure.count_angles(spherical, self.layout.n_features)


def _invert(matrix: np.ndarray) -> np.ndarray:
    return covariance.squares(covariance.precision_factors(matrix[None]))[0]


def _limits_by_block(
    constraints: Mapping[str, Constraint], layout: Layout
) -> dict[BlockName, dict[str, list[Limit]]]:
    limits: dict[BlockName, dict[str, list[Limit]]] = {block: {} for block in BlockName}
    for name, constraint in constraints.items():
        if not isinstance(constraint, MixtureConstraint):
            raise TypeError(f"{type(constraint).__name__} does not apply to a Gaussian mixture.")
        try:
            limits[constraint._block][name] = list(constraint._limits(layout))
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Constraint {name}: {error}") from error
    return limits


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
        raise ValueError(
            f"Found no model that satisfies {', '.join(limits)}: they leave little or no room. "
            "Relax one of them."
        )
    return result.x[: len(region.variables)]
