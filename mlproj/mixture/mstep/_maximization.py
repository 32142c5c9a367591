"""The M-step: convex problems for the weights, means, covariances and each discrete part.

The means are solved given the old covariances, and the covariances given the new means. That makes
the algorithm ECM, expectation conditional maximisation (Meng and Rubin, 1993). No solve can lower
the expected log-likelihood, so the likelihood itself never falls.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlproj._core import ReportRow
from mlproj._kernels import _covariance
from mlproj._limits import BlockLayout, BlockLimit, BlockName
from mlproj._tolerances import TINY
from mlproj.mixture.model._floors import Floors, raise_to_floor
from mlproj.mixture.model._parameters import Parameters, Statistics
from mlproj.mixture.model._parts import DiscretePart, with_indicators
from mlproj.mixture.model._shrinkage import Shrinkage
from mlproj.mixture.mstep._blocks import Block, Solution
from mlproj.mixture.mstep._coordinates import BlockScaling
from mlproj.mixture.mstep._discrete import DiscreteBlock
from mlproj.mixture.mstep._objectives import MeanObjective, VarianceObjective, WeightObjective
from mlproj.mixture.mstep._report import report

# A component that has lost all its rows still needs curvature for its limits to be solved, and
# a limited weight of zero has no logarithm.
_MIN_SHARE = 1e-12
# A scatter of zero has no logarithm. This share of the smallest column variance stands in for it.
_MIN_SCATTER = 1e-30


@dataclass(frozen=True)
class Estimate:
    """The result of one M-step: feasible parameters, and what the next step starts from.

    ``axes`` holds the covariances' eigenvectors if they were needed, and ``floors`` the (k, d)
    lower bounds on the variances that were applied.
    """

    parameters: Parameters
    solutions: dict[BlockName, Solution]
    axes: np.ndarray | None
    floors: np.ndarray


class Maximizer:
    """The M-step for one covariance model and one set of limits.

    ``reg_covar`` is None for the automatic ridge, ``method`` is the engine's and ``tol`` is EM's.
    ``dof`` is as in `Parameters`, and ``parts`` are the discrete parts with the whole table's
    values.
    """

    # The imagined rows, if there are any. They depend on the limits, so they are set afterwards.
    shrinkage: Shrinkage | None = None

    def __init__(
        self,
        limits: Mapping[BlockName, Mapping[str, list[BlockLimit]]],
        layout: BlockLayout,
        floors: Floors,
        reg_covar: float | None,
        method: str,
        tol: float,
        dof: float,
        parts: tuple[DiscretePart, ...],
    ) -> None:
        structure, columns = floors.structure, floors.columns
        self.structure, self.layout, self.columns, self.floors = structure, layout, columns, floors
        self.reg_covar, self.units, self.dof, self.parts = reg_covar, columns.units, dof, parts
        self._least_scatter = max(_MIN_SCATTER * min(columns.scales, default=1) ** 2, TINY)
        k, d = layout.eigenvalues.shape
        n_eigenvalues = layout.eigenvalues.max(initial=-1) + 1
        coordinates = {
            BlockName.WEIGHTS: BlockScaling(
                np.zeros(k), np.ones(k), least=_MIN_SHARE, simplexes=np.zeros(k, int)
            ),
            BlockName.MEANS: BlockScaling(np.tile(columns.centre, k), np.tile(self.units, k)),
            BlockName.VARIANCES: BlockScaling(
                # With this origin, the engine's steps do not depend on the data's units.
                np.full(n_eigenvalues, 2 * np.log(self.units).sum() / max(d, 1)),
                np.ones(n_eigenvalues),
                logarithmic=True,
                equalities=structure.equalities(k, d) if limits[BlockName.VARIANCES] else None,
            ),
        }
        self._blocks = {
            x: Block(x, limits[x], each, method, tol) for x, each in coordinates.items()
        }
        self.discrete_blocks = [DiscreteBlock(x, k, limits[x.block], method, tol) for x in parts]
        self._blocks |= {block.name: block for block in self.discrete_blocks}
        self.regions = {name: block.region for name, block in self._blocks.items()}
        self._limited_means = np.isin(layout.means, self.regions[BlockName.MEANS].variables)

    @property
    def n_wrong_closed_forms(self) -> int:
        """How many of the blocks' closed forms the solver has beaten."""
        return sum(not block.trusts_closed_form for block in self._blocks.values())

    @property
    def n_engine_steps(self) -> int:
        """The number of steps that the engine has taken in all M-steps so far."""
        return sum(block.n_steps for block in self._blocks.values())

    def floors_for(self, statistics: Statistics, previous: Estimate | None) -> np.ndarray:
        """Return the (k, d) lower bounds on the variances that stop these components collapsing.

        Those that the ``previous`` M-step, if any, added for a singular scatter are kept.
        """
        before = None if previous is None else previous.floors
        return self.floors.choose(statistics.means, statistics.scatters, statistics.shares, before)

    def step(
        self,
        statistics: Statistics,
        previous: Estimate | None,
        rough: bool = False,
        floors: np.ndarray | None = None,
    ) -> Estimate:
        """Run one M-step: return the feasible parameters that best fit the E-step's statistics.

        ``previous`` is the last M-step, if any. ``floors`` are (k, d) lower bounds on the
        variances, by default from `floors_for`. A ``rough`` step uses only closed forms where many
        means or variances are constrained, so it may break their limits.
        """
        shares, scatters = statistics.shares, statistics.scatters
        floors = self.floors_for(statistics, previous) if floors is None else floors
        if previous is None:
            metric = self.regularise(statistics)
            metric = _covariance.add_to_diagonals(metric, self.columns.ridge(scatters))
        else:
            metric = previous.parameters.covariances
        scaled = shares if statistics.scaled_shares is None else statistics.scaled_shares
        means = self._solve_means(statistics.means, metric, scaled, previous, rough)
        if means.objective is not None:
            moves = (means.values - statistics.means) * np.sqrt(scaled / shares)[:, None]
            scatters = scatters + _covariance.outer_products(moves, scatters)
        counts, discrete = statistics.draws, statistics.discrete
        if self.shrinkage is not None:
            counts = (shares if counts is None else counts) + self.shrinkage.weight_shares
            discrete = None if discrete is None else discrete + self.shrinkage.discrete
        weights = self._solve_weights(shares, counts, previous)
        solved = {BlockName.WEIGHTS: weights, BlockName.MEANS: means}
        solved |= self._solve_parts(discrete, previous, rough)
        scatters, shares = self.with_imagined_rows(replace(statistics, scatters=scatters))
        ridged = self._add_ridge(scatters, shares)
        floored = raise_to_floor(ridged, floors)
        step = self._finish_with_covariances(shares, solved, floored, floors, previous, rough)
        # Flooring the scatters is the exact M-step only if no constraint or shared part changes
        # them afterwards. Otherwise the result can be worse than the old covariances, which are
        # then kept.
        was_altered = floored is not ridged and step.parameters.covariances is not floored
        if previous is not None and was_altered and np.all(floors <= previous.floors):
            old, new = (
                _covariance_deviance(x.parameters, ridged, shares) for x in (previous, step)
            )
            if new > old:
                parameters = replace(step.parameters, covariances=previous.parameters.covariances)
                held = {BlockName.VARIANCES: previous.solutions[BlockName.VARIANCES]}
                return Estimate(parameters, step.solutions | held, previous.axes, floors)
        return step

    def project(self, parameters: Parameters, floors: np.ndarray | None = None) -> Estimate:
        """Return the feasible parameters nearest to these, in the M-step's own objectives.

        ``floors`` are (k, d) lower bounds on the variances, by default chosen from the parameters.
        """
        weights, covariances = parameters.weights, parameters.covariances
        if floors is None:
            floors = self.floors.choose(parameters.means, covariances, weights, None)
        pooled = raise_to_floor(self.structure.pool(covariances, weights), floors)
        indicators = parameters.indicators
        discrete = np.array([indicators, np.ones_like(indicators)]) * weights[:, None]
        solved = {
            BlockName.WEIGHTS: self._solve_weights(weights, None, None),
            BlockName.MEANS: self._solve_means(parameters.means, pooled, weights, None),
            **self._solve_parts(discrete, None),
        }
        return self._finish_with_covariances(weights, solved, pooled, floors, None)

    def with_imagined_rows(self, statistics: Statistics) -> tuple[np.ndarray, np.ndarray]:
        """Return the scatters that the covariances are fitted to, and their shares of the rows."""
        own = statistics.scatters, statistics.shares
        return (
            own
            if self.shrinkage is None
            else self.shrinkage.add_to_scatters(*own, statistics.target)
        )

    def under_all_floors(self, step: Estimate) -> Parameters | None:
        """Return the step's parameters with variances raised to every floor for repeated values.

        A fit to labelled rows applies those lower bounds only in columns where a scatter is
        singular. The result is None if applying the rest would change nothing.
        """
        if not self.floors.on_demand:
            return None
        own, every = step.parameters, replace(self.floors, on_demand=False)
        floors = every.choose(own.means, own.covariances, own.weights, None)
        binds = raise_to_floor(own.covariances, floors) is not own.covariances
        return (
            self.project(own, floors).parameters if binds and np.any(floors > step.floors) else None
        )

    def with_weights(self, step: Estimate, shares: np.ndarray) -> Estimate:
        """Return ``step`` with the feasible mixing weights that best fit these shares of rows."""
        counts = None if self.shrinkage is None else shares + self.shrinkage.weight_shares
        weights = self._blocks[BlockName.WEIGHTS].certify(self._solve_weights(shares, counts, step))
        parameters = replace(step.parameters, weights=weights.values)
        solutions = step.solutions | {BlockName.WEIGHTS: weights}
        return replace(step, parameters=parameters, solutions=solutions)

    def certify(self, step: Estimate) -> Estimate:
        """Return ``step`` with each limited block checked, or improved, by the engine.

        If no parameter moves, its `parameters` is the same object as before.
        """
        solutions = {name: self._blocks[name].certify(old) for name, old in step.solutions.items()}
        moved = {x for x, new in solutions.items() if new.values is not step.solutions[x].values}
        covariances = step.parameters.covariances
        # The variances' objective already has the floors in its scatters. A step that kept the old
        # covariances also kept their objective and their axes, so the two still match.
        if BlockName.VARIANCES in moved:
            covariances = self._covariances_from(solutions[BlockName.VARIANCES].values, step.axes)
        parameters = self._parameters_from(solutions, covariances) if moved else step.parameters
        return replace(step, parameters=parameters, solutions=solutions)

    def ridge(self, scatters: np.ndarray) -> np.ndarray | float:
        """Return what to add to the scatters' diagonals: `reg_covar`, or if None a tiny amount."""
        return self.columns.ridge(scatters) if self.reg_covar is None else self.reg_covar

    def regularise(self, statistics: Statistics) -> np.ndarray:
        """Return unconstrained covariances: the scatters plus the ridge, raised to variance floors.

        They are averaged over the components if the model is tied, and over the axes if spherical.
        """
        ridged = self._add_ridge(*self.with_imagined_rows(statistics))
        return raise_to_floor(ridged, self.floors_for(statistics, None))

    def _add_ridge(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return scatters plus ridge, averaged by ``shares`` if tied and over axes if spherical."""
        ridged = _covariance.add_to_diagonals(scatters, self.ridge(scatters))
        return self.structure.pool(ridged, shares)

    def logs(self, variances: np.ndarray) -> np.ndarray:
        """Return the logs of variances, with zeros raised to a tiny positive value."""
        return np.log(np.maximum(variances, self._least_scatter))

    def _finish_with_covariances(
        self,
        shares: np.ndarray,
        solved: dict[BlockName, Solution],
        scatters: np.ndarray,
        floors: np.ndarray,
        previous: Estimate | None,
        rough: bool = False,
    ) -> Estimate:
        """Fit the covariances, and return the M-step's result with the other blocks, ``solved``.

        ``shares`` are the components' fractions of the rows, and ``scatters`` already obey
        ``floors``, the lower bounds on the variances. ``previous`` is the last M-step, if any. With
        ``rough``, a large problem uses only its closed form, which may be infeasible.
        """
        variances, covariances, axes = self._solve_covariances(scatters, shares, previous, rough)
        solutions = solved | {BlockName.VARIANCES: variances}
        return Estimate(self._parameters_from(solutions, covariances), solutions, axes, floors)

    def _parameters_from(
        self, solutions: dict[BlockName, Solution], covariances: np.ndarray
    ) -> Parameters:
        """Return the mixture with these covariances, and the other blocks' solved values."""
        weights, means = solutions[BlockName.WEIGHTS], solutions[BlockName.MEANS]
        parts = tuple(part.with_values(solutions[part.block].values) for part in self.parts)
        return Parameters(weights.values, means.values, covariances, self.dof, parts)

    def _solve_parts(
        self, discrete: np.ndarray | None, previous: Estimate | None, rough: bool = False
    ) -> dict[BlockName, Solution]:
        """Fit each discrete part to its slice of the (2, k, m) sums and exposures ``discrete``.

        ``previous`` is the last M-step, if any. With ``rough``, a large problem uses only its
        closed form, which may be infeasible.
        """
        slices = () if discrete is None else with_indicators(self.parts, discrete)
        return {
            block.name: block.fit(own, _previous_solution(previous, block), rough)
            for block, (_, own) in zip(self.discrete_blocks, slices, strict=True)
        }

    def _solve_weights(
        self, shares: np.ndarray, counts: np.ndarray | None, previous: Estimate | None
    ) -> Solution:
        """Return the feasible mixing weights w that maximise ``shares @ log(w)``.

        ``counts`` replaces ``shares`` unless it is None, and need not sum to one: it may count each
        must-link group once, or add imagined rows. ``previous`` is the last M-step, if any.
        """
        block = self._blocks[BlockName.WEIGHTS]
        free, counts = (shares, shares) if counts is None else (counts / counts.sum(), counts)
        if block.region.contains_values(free):
            return Solution(free)
        objective = WeightObjective(np.maximum(counts, _MIN_SHARE))
        return block.solve(objective, free, _previous_solution(previous, block), rough=False)

    def _solve_means(
        self,
        centroids: np.ndarray,
        covariances: np.ndarray,
        shares: np.ndarray,
        previous: Estimate | None,
        rough: bool = False,
    ) -> Solution:
        """Return the feasible means nearest the centroids, in Mahalanobis distance times shares.

        Only the coordinates under a limit are optimised. The rest follow by regression on those.
        ``previous`` is the last M-step, if any. With ``rough``, a large problem uses only its
        closed form, which may be infeasible.
        """
        block, limited, units = self._blocks[BlockName.MEANS], self._limited_means, self.units
        if block.region.contains_values(centroids):
            return Solution(centroids)
        shares, target = np.maximum(shares, _MIN_SHARE), block.region.to_point(centroids)
        scaled = covariances / _covariance.outer_products(units[None], covariances)
        if _covariance.is_diagonal(scaled):
            diagonal = shares[limited.nonzero()[0]] * _covariance.invert(scaled[limited][None])[0]
            objective = MeanObjective(target, diagonal)
            return block.solve(objective, centroids, _previous_solution(previous, block), rough)
        precisions = {
            component: _covariance.invert(scaled[np.ix_([component], chosen, chosen)])[0]
            for component, chosen in enumerate(limited)
            if chosen.any()
        }
        slopes = {j: scaled[j][np.ix_(~limited[j], limited[j])] @ x for j, x in precisions.items()}

        def update_others(means: np.ndarray) -> None:
            """Move the unlimited coordinates to their conditional means, in place."""
            moves = (means - centroids) / units
            for j, own in slopes.items():
                means[j, ~limited[j]] += units[~limited[j]] * (own @ moves[j, limited[j]])

        metric = [shares[j] * each for j, each in precisions.items()]
        objective = MeanObjective(
            target, np.ravel(metric) if len(metric) == len(target) else metric
        )
        return block.solve(
            objective, centroids, _previous_solution(previous, block), rough, update_others
        )

    def _solve_covariances(
        self, scatters: np.ndarray, shares: np.ndarray, previous: Estimate | None, rough: bool
    ) -> tuple[Solution, np.ndarray, np.ndarray | None]:
        """Fit the eigenvectors to the scatters, and then the constrained eigenvalues along them.

        Return the solution for the log-eigenvalues, the covariances, and the eigenvectors or None.
        ``shares`` weight the components, and ``previous`` is the last M-step, if any. With
        ``rough``, a large problem uses only its closed form, which may be infeasible.
        """
        region, structure = self.regions[BlockName.VARIANCES], self.structure
        if structure.is_linear and not region.has_limits:
            return Solution(np.empty(0)), scatters, None
        variables, shares = self.layout.eigenvalues, np.maximum(shares, _MIN_SHARE)
        axes, earlier = None, None
        if previous is not None:
            axes, earlier = previous.axes, previous.solutions[BlockName.VARIANCES].values[variables]
        variances, axes = structure.fit_axes(scatters, shares, axes, earlier)
        logs = self.logs(variances)
        solution = Solution(
            self.layout.to_variables(structure.fit_log_eigenvalues(logs, shares, earlier))
        )
        # Under an equal volume or shape, even the optimum without limits is for the engine to
        # check.
        is_coupled = region.has_model_equalities and region.variables.size
        if is_coupled or not region.contains_values(solution.values):
            pooled = np.bincount(variables.ravel(), np.repeat(shares, self.layout.n_features))
            targets = region.to_point(self.layout.to_variables(logs))
            objective = VarianceObjective(targets, pooled[region.variables])
            block = self._blocks[BlockName.VARIANCES]
            solution = block.solve(
                objective, solution.values, _previous_solution(previous, block), rough
            )
        elif structure.is_linear:
            return solution, scatters, axes
        return solution, self._covariances_from(solution.values, axes), axes

    def _covariances_from(self, logs: np.ndarray, axes: np.ndarray | None) -> np.ndarray:
        """Build covariances from distinct log-eigenvalues and eigenvectors (None if diagonal)."""
        return _covariance.compose(np.exp(logs)[self.layout.eigenvalues], axes)

    def report(self, step: Estimate) -> list[tuple[str, ReportRow]]:
        """Return each limit's constraint name and report line, for an M-step after `certify`."""
        return [
            named_line
            for block, solution in step.solutions.items()
            for named_line in report(self.regions[block], solution.values, solution.result)
        ]


def _previous_solution(step: Estimate | None, block: Block) -> Solution | None:
    """Return an M-step's solution for ``block``. None gives None."""
    return None if step is None else step.solutions[block.name]


def _covariance_deviance(parameters: Parameters, scatters: np.ndarray, shares: np.ndarray) -> float:
    """Return ``sum_j shares[j] * (trace(inv(C_j) @ scatters[j]) + log det C_j)``.

    For the parameters' covariances C, that is their part of -2 times the expected log-likelihood.
    """
    factors = parameters.factors
    traces = (_covariance.squares(factors) * scatters).reshape(len(shares), -1).sum(axis=1)
    return float(shares @ (traces - 2 * np.log(_covariance.diagonals(factors)).sum(axis=1)))
