"""Predict the active constraints of a quadratic program by a primal-dual interior-point method.

    minimise g @ x + x @ H @ x / 2  subject to  lower <= (x, A @ x) <= upper.

H is positive semidefinite, the entries are scaled to be near one, and no feasible start is needed.
The method is Mehrotra's predictor-corrector (1992), with Gondzio's centrality correctors (1996).
Primal and dual variables take the same step size. Its iterates are never a final answer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlproj._tolerances import ROUNDING, TINY
from mlproj.optimize._budget import count_step
from mlproj.optimize._settings import Array
from mlproj.optimize.problem._operators import DenseOrSparse
from mlproj.optimize.problem._polyhedron import Polyhedron, one_sided
from mlproj.optimize.qp._kkt import DELTAS, REGULARISATION, KKTSystem, factor_from_level
from mlproj.optimize.qp._projection import Projection

# A run that converges needs a few dozen steps, and one that does not is normally stopped as idle.
_MAX_INTERIOR_STEPS = 150
# Successive steps that may fail to halve the error, as they do if no point is feasible.
_MAX_IDLE_INTERIOR_STEPS = 8
# The relative errors at which the predicted active set is worth a try.
_GUESS_AT_ERRORS = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
# A step goes this fraction of the way to the boundary, so slacks and duals stay positive.
_FRACTION_TO_BOUNDARY = 0.99
# Each of Gondzio's correctors costs another Newton solve with the same factors.
_MAX_CORRECTORS = 2
# The least number that is inverted. Its reciprocal can still be multiplied without overflow.
_MIN_DIVISOR = 1e-30


class PrimalDual(NamedTuple):
    """The variables, the equalities' multipliers, the slacks and their multipliers, or a change."""

    x: Array
    equality_duals: Array
    slacks: Array
    duals: Array


class InteriorPoint:
    """One run along the central path.

    Each finite side of an inequality is ``signs * values[indices] + slacks = limits``, where
    `values` is ``(x, A @ x)``. Its multiplier is in `duals`. `level` is the place in DELTAS of the
    regularisation, which is reduced whenever it holds the run back.
    """

    def __init__(
        self,
        system: KKTSystem,
        hessian: DenseOrSparse,
        gradient: Array,
        region: Polyhedron,
        floor: float,
        start: float | PrimalDual,
    ):
        """Start minimising ``gradient @ x + x @ hessian @ x / 2`` over `region`.

        `system` factors the KKT systems of this Hessian and the region's matrix. Errors are
        measured relative to the size of the solution, or to `floor` if that is larger. `start` is
        the first iterate, or a factor for the duals of Mehrotra's starting point.
        """
        matrix, lower, upper = region.matrix, region.lower, region.upper
        self.floor, self.region, self.level = floor, region, 0
        self.system, self.hessian, self.matrix, self.gradient = system, hessian, matrix, gradient
        self.size, self.equal = len(gradient), lower == upper
        self.indices, self.signs, self.limits = one_sided(lower, upper, ~self.equal)
        self.free, self.transposed = ~self.equal[: self.size], matrix.T
        self.has_limit = (np.isfinite(lower) | np.isfinite(upper))[self.size :]
        if isinstance(start, PrimalDual):
            self.x, self.equality_duals, self.slacks, self.duals = start
            return
        self.x = np.where(self.free, np.clip(0.0, lower, upper)[: self.size], lower[: self.size])
        self.equality_duals = np.zeros(matrix.shape[0])
        self._choose_start()
        self.duals *= start

    def guess_faces(self) -> Iterator[Projection]:
        """Run the interior-point method, and yield x, its multipliers and its predicted active set.

        It yields each time the relative KKT error passes one of _GUESS_AT_ERRORS. It ends at
        the last of those or when progress stops.
        """
        thresholds, least, idle = list(_GUESS_AT_ERRORS), np.full(2, np.inf), 0
        for _ in range(_MAX_INTERIOR_STEPS):
            count_step()
            error = self.take_step()
            # While the solution's size is still falling, only the absolute gap shows the progress.
            errors = np.array([error, self.slacks @ self.duals if error > 0.01 else np.inf])
            halved = errors < least / 2
            least, idle = np.where(halved, errors, least), 0 if halved.any() else idle + 1
            if not np.isfinite(error) or idle > _MAX_IDLE_INTERIOR_STEPS or self.seems_infeasible():
                break
            if error <= thresholds[0]:
                face = np.where(self.equal, 1.0, np.sign(self._sum_sides(self.signs * self.active)))
                yield Projection(self.x, self._multipliers() * (face != 0), face)
                if not (thresholds := [each for each in thresholds if each < error]):
                    break

    def seems_infeasible(self) -> bool:
        """Whether the iterate's multipliers nearly prove that no point meets the constraints.

        Every feasible point satisfies the sum of the constraints with those weights (Farkas). The
        result is True if no point does, up to a million times the size of x.
        """
        size, multipliers = self.size, self._multipliers()
        normal = multipliers[:size] + self.transposed @ multipliers[size:]
        limit = self.duals @ self.limits - (normal * self.x) @ ~self.free
        limit += self.equality_duals @ np.where(self.equal, self.region.lower, 0.0)[size:]
        return bool(-limit > 1e6 * (np.abs(normal) @ self.free) * np.abs(self.x).max(initial=1.0))

    def _choose_start(self) -> None:
        """Set the first iterate: take a full Newton step, then make the slacks and duals positive.

        The shifts that make them positive are those of Mehrotra's starting point.
        """
        # Equal products of slack and dual keep a distant limit from attracting the first point.
        values = self.region.values(self.x)
        self.slacks = np.maximum(self.limits - self.signs * values[self.indices], 1.0)
        self.duals = 1 / self.slacks
        self._factor_newton_system()
        newton = self._newton_direction(self.slacks * self.duals)
        self.x, self.equality_duals = self.x + newton.x, newton.equality_duals
        if len(self.indices):
            slacks, duals = self.slacks + newton.slacks, self.duals + newton.duals
            slacks += max(-1.5 * slacks.min(), 0.0)
            duals += max(-1.5 * duals.min(), 0.0)
            gap = slacks @ duals / 2 + TINY
            self.slacks = slacks + gap / (duals.sum() or 1.0) + 1e-8 * (slacks.mean() or 1.0)
            self.duals = duals + gap / (slacks.sum() or 1.0) + 1e-8 * (duals.mean() or 1.0)

    def _sum_sides(self, per_side: Array) -> Array:
        """Return, for each constraint, the sum of its entries in `per_side`.

        That has an entry per finite lower or upper limit of an inequality, as the slacks do.
        Equalities and constraints with no finite limit get zero.
        """
        return np.bincount(self.indices, per_side, len(self.equal)).astype(float, copy=False)

    def _multipliers(self) -> Array:
        """Return each constraint's multiplier, signed + at an upper limit and - at a lower one."""
        multipliers = self._sum_sides(self.signs * self.duals)
        multipliers[self.size :] += self.equality_duals
        return multipliers

    def _update_residuals(self) -> float:
        """Store the KKT residuals of the iterate, and return its error.

        That is the largest of the relative primal residual, dual residual and duality gap.
        """
        size, values, multipliers = self.size, self.region.values(self.x), self._multipliers()
        hx, normal_sum = self.hessian @ self.x, self.transposed @ multipliers[size:]
        self.dual_residual = (hx + self.gradient + multipliers[:size] + normal_sum) * self.free
        self.slack_residual = self.signs * values[self.indices] + self.slacks - self.limits
        # A distant limit's own rounding would otherwise pass for infeasibility.
        self.slack_residual[np.abs(self.slack_residual) <= ROUNDING * np.abs(self.limits)] = 0.0
        self.equality_residual = np.where(self.equal, values - self.region.lower, 0.0)[size:]
        primal = np.abs(np.append(self.slack_residual, self.equality_residual)).max(initial=0.0)
        primal /= max(np.abs(values).max(), self.floor) or 1.0
        dual = np.abs(self.dual_residual).max()
        # At an optimum of value zero, every term vanishes, though x need not.
        floor = max(self.floor, 1e-6 * np.abs(self.x).max())
        dual /= max(floor, *(np.abs(x).max() for x in (hx, self.gradient, normal_sum))) or 1.0
        terms = max(abs(self.x @ hx) + abs(self.x @ self.gradient), floor**2) or 1.0
        gap = self.slacks @ self.duals
        self.objective_error = max(gap, primal * terms)
        return max(primal, dual, gap / terms)

    def _factor_newton_system(self) -> None:
        """Update the KKT residuals, and factor the Newton system with the slacks eliminated."""
        self._update_residuals()
        size, self.weights = self.size, self._sum_sides(self.duals / self.slacks)
        self.deltas = np.where(self.equal, 0.0, 1 / np.maximum(self.weights, _MIN_DIVISOR))[size:]
        shifts = self.weights[:size] + REGULARISATION
        self.solve, self.level = factor_from_level(
            self.system, self.free, self.has_limit, shifts, self.deltas, self.level
        )

    def _newton_direction(self, reduction: Array) -> PrimalDual:
        """Solve the factored Newton system for a primal-dual direction.

        To first order, a full step removes the primal and dual residuals and lowers each
        complementarity product, ``slacks * duals``, by `reduction`.
        """
        size, equal = self.size, self.equal[self.size :]
        eliminated = self._sum_sides(
            self.signs * (self.duals * self.slack_residual - reduction) / self.slacks
        )
        top = -self.dual_residual - eliminated[:size]
        bottom = np.where(equal, -self.equality_residual, -eliminated[size:] * self.deltas)
        dx, dy = self.solve(top, bottom)
        self.dual_change = dy
        # A nearly active constraint's change is lost in the rounding of A @ dx, but not in dy.
        change = np.append(
            dx, np.where(self.deltas < 1, self.deltas * dy + bottom, self.matrix @ dx)
        )
        slacks = -self.slack_residual - self.signs * change[self.indices]
        return PrimalDual(dx, dy * equal, slacks, -(reduction + self.duals * slacks) / self.slacks)

    def _max_step(self, direction: PrimalDual) -> float:
        """Return the largest step size along `direction` that keeps slacks and duals at least 0.

        It is huge but finite if none of them falls.
        """
        rates = np.append(direction.slacks / self.slacks, direction.duals / self.duals)
        return 1 / max(-rates.min(initial=0.0), _MIN_DIVISOR)

    def _corrected_direction(self, reduction: Array, target: float) -> PrimalDual:
        """Return the Newton direction that lowers ``slacks * duals`` by `reduction`, re-centred.

        `target` is the value aimed at for each such product. While only a short step is possible,
        up to two of Gondzio's correctors move the products of a longer one to within a factor of
        ten of it. Each is kept if it lengthens the step.
        """
        direction = self._newton_direction(reduction)
        for _ in range(_MAX_CORRECTORS):
            if (size := self._max_step(direction)) > 0.6:
                break
            longer = size + 0.3
            slacks = self.slacks + longer * direction.slacks
            products = slacks * (self.duals + longer * direction.duals)
            reduction = reduction + np.minimum(
                products - np.clip(products, target / 10, 10 * target), 10 * target
            )
            if self._max_step(trial := self._newton_direction(reduction)) < size + 0.01:
                break
            direction = trial
        return direction

    def take_step(self, least_gap: float = 0.0) -> float:
        """Take one predictor-corrector step, and return the relative KKT error after it.

        If the step would aim at a duality gap below `least_gap`, it is a centring step to that gap.
        """
        self._factor_newton_system()
        products = self.slacks * self.duals
        step = self._newton_direction(products)
        if len(products):
            size = min(self._max_step(step), 1.0)
            predicted_gap = (self.slacks + size * step.slacks) @ (self.duals + size * step.duals)
            target = (predicted_gap / products.sum()) ** 3 * products.mean()
            reduction = products + step.slacks * step.duals - target
            if target < least_gap / len(products):
                target = least_gap / len(products)
                reduction = products - target
            step = self._corrected_direction(reduction, target)
        size = min(_FRACTION_TO_BOUNDARY * self._max_step(step), 1.0)
        # Tapia's indicators: near the end, an active constraint's slack falls faster than its dual.
        self.active = step.slacks / self.slacks < step.duals / self.duals
        # Regularising leaves the constraints a residual, whose price must stay below the error.
        residual = DELTAS[self.level] * np.abs(self.dual_change)
        if residual @ np.abs(self._multipliers()[self.size :]) > self.objective_error / 10:
            self.level = min(self.level + 1, len(DELTAS) - 1)
        self.x = self.x + size * step.x
        self.equality_duals = self.equality_duals + size * step.equality_duals
        self.slacks, self.duals = self.slacks + size * step.slacks, self.duals + size * step.duals
        return self._update_residuals()
