"""Guess a projection's whole face at once, by Mehrotra's predictor-corrector method (1992).

Its points are not iterates of the engine. They only say which rows to hold.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mlproj.optimize._settings import Array
from mlproj.optimize.qp._faces import Polyhedron
from mlproj.optimize.qp._kkt import System
from mlproj.optimize.qp._projection import Projection

MOST_STEPS = 150
# The relative errors at which a guess is worth a try.
GUESS_AT = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
_REGULARISATION = 1e-9
_TO_THE_BOUNDARY, _CORRECTORS = 0.99, 2
# Steps in a row that may fail to halve the error, as they do if no point is feasible.
_PATIENCE = 12


class InteriorPoint:
    """Follows the central path of a projection that is scaled so that its entries are near one.

    Each finite side of an inequality is ``signs * values[rows] + slacks = limits``, with its
    multiplier in `duals`. Errors are relative to the answer's size, or to `floor` if that is more.
    """

    def __init__(
        self, system: System, hessian: Any, gradient: Array, region: Polyhedron, floor: float
    ):
        matrix, lower, upper = region.matrix, region.lower, region.upper
        self.floor, self.region = floor, region
        self.system, self.hessian, self.matrix, self.gradient = system, hessian, matrix, gradient
        self.size, self.equal, self.targets = len(gradient), lower == upper, lower
        above, below = (np.flatnonzero(np.isfinite(x) & ~self.equal) for x in (upper, lower))
        self.rows, self.limits = np.append(above, below), np.append(upper[above], -lower[below])
        self.signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        self.free, self.transposed = ~self.equal[: self.size], matrix.T
        self.held = (np.isfinite(lower) | np.isfinite(upper))[self.size :]
        self.x = np.where(self.free, np.clip(0.0, lower, upper)[: self.size], lower[: self.size])
        self.equalities = np.zeros(matrix.shape[0])
        self._start()

    def guess_faces(self) -> Iterator[Projection]:
        """Yield ever better guesses."""
        wanted, least, idle = list(GUESS_AT), np.full(2, np.inf), 0
        for _ in range(MOST_STEPS):
            error = self._advance()
            # While the answer's size is still falling, only the absolute gap shows the progress.
            errors = np.array([error, self.slacks @ self.duals if error > 0.01 else np.inf])
            halved = errors < least / 2
            least, idle = np.where(halved, errors, least), 0 if halved.any() else idle + 1
            if not np.isfinite(error) or idle > _PATIENCE:
                break
            if error <= wanted[0] or (idle and idle % 3 == 0 and error < GUESS_AT[0] * 100):
                face = np.where(self.equal, 1.0, np.sign(self._by_row(self.signs * self.active)))
                yield Projection(self.x, self._multipliers() * (face != 0), face)
                if not (wanted := [each for each in wanted if each < error]):
                    break

    def _start(self) -> None:
        """Take one full Newton step, and then move the slacks and duals well inside."""
        # A far-off limit would otherwise pull the first point out to it.
        values = self.region.values(self.x)
        self.slacks = np.maximum(self.limits - self.signs * values[self.rows], 1.0)
        self.duals = 1 / self.slacks
        self._linearise()
        move, equalities, slacks, duals = self._direction(self.slacks * self.duals)
        self.x, self.equalities = self.x + move, equalities
        if len(self.rows):
            slacks, duals = self.slacks + slacks, self.duals + duals
            slacks += max(-1.5 * slacks.min(), 0.0)
            duals += max(-1.5 * duals.min(), 0.0)
            gap = slacks @ duals / 2 + 1e-300
            self.slacks = slacks + gap / (duals.sum() or 1.0) + 1e-8 * (slacks.mean() or 1.0)
            self.duals = duals + gap / (slacks.sum() or 1.0) + 1e-8 * (duals.mean() or 1.0)

    def _by_row(self, per_side: Array) -> Array:
        return np.bincount(self.rows, per_side, len(self.equal)).astype(float, copy=False)

    def _multipliers(self) -> Array:
        multipliers = self._by_row(self.signs * self.duals)
        multipliers[self.size :] += self.equalities
        return multipliers

    def _measure(self) -> float:
        """Find the residuals, and return the largest relative error."""
        size, values, multipliers = self.size, self.region.values(self.x), self._multipliers()
        image, pull = self.hessian @ self.x, self.transposed @ multipliers[size:]
        self.imbalance = (image + self.gradient + multipliers[:size] + pull) * self.free
        self.overshoot = self.signs * values[self.rows] + self.slacks - self.limits
        self.miss = np.where(self.equal, values - self.targets, 0.0)[size:]
        primal = np.abs(np.append(self.overshoot, self.miss)).max(initial=0.0)
        primal /= max(np.abs(values).max(), self.floor) or 1.0
        forces = max(self.floor, *(np.abs(x).max() for x in (image, self.gradient, pull))) or 1.0
        terms = max(abs(self.x @ image) + abs(self.x @ self.gradient), self.floor**2) or 1.0
        return max(primal, np.abs(self.imbalance).max() / forces, self.slacks @ self.duals / terms)

    def _linearise(self) -> None:
        self._measure()
        size, self.weights = self.size, self._by_row(self.duals / self.slacks)
        self.deltas = np.where(self.equal, 0.0, 1 / np.maximum(self.weights, 1e-30))[size:]
        diagonals = self.weights[:size] + _REGULARISATION, self.deltas + _REGULARISATION
        self.solve = self.system.factor(self.free, self.held, *diagonals, exact=False)

    def _direction(self, excess: Array) -> tuple[Array, Array, Array, Array]:
        """Return the Newton step that takes this excess off each slack times its dual."""
        size, equal = self.size, self.equal[self.size :]
        pushes = self._by_row(self.signs * (self.duals * self.overshoot - excess) / self.slacks)
        top = -self.imbalance - pushes[:size]
        bottom = np.where(equal, -self.miss, -pushes[size:] * self.deltas)
        move, changes = self.solve(top, bottom)
        # One refinement takes out most of the regularisation.
        more, further = self.solve(
            top - self.hessian @ move - self.weights[:size] * move - self.transposed @ changes,
            bottom - self.matrix @ move + self.deltas * changes,
        )
        move, changes = move + more, changes + further
        # Taken from the multipliers, a nearly active row's change is not lost in rounding.
        moved = np.append(
            move, np.where(self.deltas < 1, self.deltas * changes + bottom, self.matrix @ move)
        )
        slacks = -self.overshoot - self.signs * moved[self.rows]
        return move, changes * equal, slacks, -(excess + self.duals * slacks) / self.slacks

    def _max_step(self, slacks: Array, duals: Array) -> float:
        steepest = -np.append(slacks / self.slacks, duals / self.duals).min(initial=0.0)
        return 1 / max(steepest, 1e-30)

    def _centred(self, excess: Array, target: float) -> tuple[Array, Array, Array, Array]:
        """Return the Newton direction with Gondzio's centrality correctors (1996)."""
        direction = self._direction(excess)
        for _ in range(_CORRECTORS):
            if (size := self._max_step(*direction[2:])) > 0.6:
                break
            further = size + 0.3
            reached = (self.slacks + further * direction[2]) * (self.duals + further * direction[3])
            excess = excess + np.minimum(
                reached - np.clip(reached, target / 10, 10 * target), 10 * target
            )
            if self._max_step(*(trial := self._direction(excess))[2:]) < size + 0.01:
                break
            direction = trial
        return direction

    def _advance(self) -> float:
        """Take a step, and return the error after it."""
        self._linearise()
        products = self.slacks * self.duals
        move, equalities, slacks, duals = self._direction(products)
        if len(products):
            size = min(self._max_step(slacks, duals), 1.0)
            reached = (self.slacks + size * slacks) @ (self.duals + size * duals)
            target = (reached / products.sum()) ** 3 * products.mean()
            move, equalities, slacks, duals = self._centred(
                products + size * slacks * duals - target, target
            )
        size = min(_TO_THE_BOUNDARY * self._max_step(slacks, duals), 1.0)
        # At the end, a row is active if its slack vanishes faster than its dual (Tapia).
        self.active = slacks / self.slacks < duals / self.duals
        self.x, self.equalities = self.x + size * move, self.equalities + size * equalities
        self.slacks, self.duals = self.slacks + size * slacks, self.duals + size * duals
        return self._measure()
