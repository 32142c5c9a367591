"""Solve the subproblem in `_projection` by block principal pivoting.

Each round solves on a face, then holds every violated row and releases every row whose multiplier
is wrong (Júdice and Pires, 1994). The first face is that of the last call. If the rounds do not
settle, an interior-point run guesses a better one.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from mlproj._tolerances import EPSILON, ROUNDING
from mlproj.optimize._settings import GRADIENT_TOL, Array
from mlproj.optimize.qp._faces import Polyhedron
from mlproj.optimize.qp._interior import InteriorPoint
from mlproj.optimize.qp._kkt import Solve, choose_system
from mlproj.optimize.qp._projection import Projection
from mlproj.optimize.qp._scaling import equilibrate, scale_matrix

# The rounds from one face, and those in a row that may fail to cut the number of wrong rows.
ROUNDS, _PATIENCE, _FEW_WRONG = 40, 3, 10
_REFINEMENTS = 30
# What is added to the two diagonals, for a definite Hessian and for one that may be singular.
_DEFINITE, _SINGULAR = (1e-14, 1e-11), (1e-9, 1e-9)


class FaceSearch:
    """Projections with one Hessian and one matrix of rows, both dense or sparse.

    `noise` is the rounding error already in each row's limits.
    """

    def __init__(self, hessian: Any, matrix: Any, noise: Array, is_definite: bool):
        self.size, self.is_definite = matrix.shape[1], is_definite
        diagonal = hessian.diagonal()
        self.columns, rows, self.unit = equilibrate(diagonal, matrix)
        self.scales = np.append(1 / self.columns, rows)
        self.hessian = scale_matrix(hessian, self.columns / self.unit, self.columns)
        self.matrix = scale_matrix(matrix, rows, self.columns)
        self.transposed = (
            sparse.csr_array(self.matrix.T) if sparse.issparse(matrix) else self.matrix.T
        )
        # The rounding of a long sum grows with its length.
        lengths = np.maximum((self.matrix != 0) @ np.ones(self.size) / 32, 1.0)
        self.magnitudes = scale_matrix(abs(self.matrix), lengths, np.ones(self.size))
        self.noise = noise * self.scales
        self.system = choose_system(self.hessian, self.matrix, is_definite)
        self._factored: tuple[Array, Solve] | None = None
        self.n_faces = 0

    def project(
        self, gradient: Array, lower: Array, upper: Array, start: Projection | None
    ) -> Projection | None:
        """Return the projection, or None if none was found, as when the limits contradict."""
        noise = self.noise / self.scales
        if not gradient.any() and np.all((lower <= noise) & (upper >= -noise)):
            face = np.zeros(len(lower)) if start is None else start.face
            touches = np.abs(np.where(face > 0, upper, lower)) <= noise
            return Projection(np.zeros(self.size), np.zeros(len(lower)), face * touches)
        gradient = gradient * self.columns / self.unit
        lower, upper, found = lower * self.scales, upper * self.scales, None
        with np.errstate(all="ignore"):
            if start is not None or self.is_definite:
                face = np.zeros(len(lower)) if start is None else start.face
                multipliers = face if start is None else start.multipliers / self.scales / self.unit
                with suppress(LinAlgError):
                    first = Projection(np.zeros(self.size), multipliers, face)
                    found = self._pivot(gradient, lower, upper, first)
            with suppress(LinAlgError):
                found = found or self._from_guesses(gradient, lower, upper)
        if found is None:
            return None
        multipliers = found.multipliers * self.scales * self.unit
        return Projection(found.step * self.columns, multipliers, found.face)

    def _from_guesses(self, gradient: Array, lower: Array, upper: Array) -> Projection | None:
        # A definite problem's step is at most about this long, and may well be zero.
        reach = max(np.abs(gradient).max(), lower.max(), -upper.min()) if self.is_definite else 1.0
        region = Polyhedron(self.matrix, lower / reach, upper / reach)
        floor = 1e-3 * self.is_definite
        path = InteriorPoint(self.system, self.hessian, gradient / reach, region, floor)
        for guess in path.guess_faces():
            guess = Projection(reach * guess.step, reach * guess.multipliers, guess.face)
            if found := self._pivot(gradient, lower, upper, guess):
                return found
        return None

    def tangent(self, gradient: Array, face: Array) -> tuple[Array, Array]:
        """Return a gradient's image under the face's inverse Hessian, and its part on the face."""
        solve, gradient = self._factor(face != 0), gradient * self.columns / self.unit
        move, held = solve(gradient, np.zeros(self.matrix.shape[0]))
        more, further = solve(np.zeros(self.size), -(self.matrix @ move))
        left = (gradient - self.transposed @ (held + further)) * (face[: self.size] == 0)
        return (move + more) * self.columns, left * self.unit / self.columns

    def _factor(self, held: Array) -> Solve:
        if self._factored is None or not np.array_equal(held, self._factored[0]):
            shift, delta = _DEFINITE if self.is_definite else _SINGULAR
            free, rows = ~held[: self.size], held[self.size :]
            diagonals = np.full(len(free), shift), np.full(len(rows), delta)
            self.n_faces += 1
            self._factored = held, self.system.factor(free, rows, *diagonals, exact=True)
        return self._factored[1]

    def _pivot(
        self, gradient: Array, lower: Array, upper: Array, start: Projection
    ) -> Projection | None:
        equal, face = lower == upper, start.face
        face = np.where(equal, 1.0, face * np.isfinite(np.where(face > 0, upper, lower)))
        fewest, idle = np.inf, 0
        for _ in range(ROUNDS):
            found, forces, is_exact = self._on_face(gradient, lower, upper, face, start)
            values = np.append(found.step, self.matrix @ found.step)
            noise = self._noise(found.step, forces)
            pulls = np.where(equal, 0.0, face * found.multipliers)
            beyond = 1.0 * (values > upper + noise) - (values < lower - noise)
            wanted = np.where(face, face * (pulls >= -GRADIENT_TOL * forces), beyond)
            if not (n_wrong := int(np.sum(wanted != face))):
                found.multipliers[pulls < 0] = 0.0
                # Rows can hold a variable on its bound, and then it must be exactly there too.
                meets = 1.0 * (values >= upper - 4 * noise) - (values <= lower + 4 * noise)
                found.face = np.where(face, face, meets * (np.arange(len(face)) < self.size))
                return found if is_exact else None
            fewest, idle = (n_wrong, 0) if n_wrong < fewest else (fewest, idle + 1)
            # The last few rows of a long chain settle one after another.
            if idle >= (_PATIENCE if n_wrong > _FEW_WRONG or not is_exact else 4 * _PATIENCE):
                break
            face = wanted
        return None

    def _noise(self, step: Array, forces: float) -> Array:
        """Solving on several rows spreads the rounding of the largest entry, and of the forces."""
        sizes = np.abs(step) + max(np.abs(step).max(), self.is_definite * forces / 1e3) / 4
        return self.noise + ROUNDING * np.append(sizes, self.magnitudes @ sizes)

    def _on_face(
        self, gradient: Array, lower: Array, upper: Array, face: Array, near: Projection
    ) -> tuple[Projection, float, bool]:
        """Return the minimiser on a face, the largest KKT term (`forces`), and if it is exact.

        Refinement removes the regularisation. Where the minimiser or its multipliers are not
        unique, it leads to those nearest to `near`.
        """
        size, limits, held = self.size, np.where(face > 0, upper, lower), face != 0
        solve, free, rows = self._factor(held), ~held[:size], held[size:]
        step, multipliers = np.where(free, near.step, limits[:size]), near.multipliers[size:] * rows
        targets, earlier = np.where(rows, limits[size:], 0.0), np.inf
        # Multipliers of dependent rows can cancel, and leave the rounding of their own size.
        cancelled = 1e-3 * np.abs(multipliers).max(initial=0.0)
        for count in range(_REFINEMENTS + 1):
            image, pull = self.hessian @ step, self.transposed @ multipliers
            imbalance, miss = gradient + image + pull, (self.matrix @ step - targets) * rows
            forces = max(cancelled, *(np.abs(x).max() for x in (gradient, image, pull))) or 1.0
            noise = np.maximum(self._noise(step, forces)[size:], np.finfo(float).tiny)
            outside = np.max(np.abs(miss) / noise, initial=0.0)
            slope = np.abs(imbalance * free).max()
            error = max(outside * 4, slope / (ROUNDING * forces))
            converged, stagnant = count and error <= 1, count > 2 and not error < 0.8 * earlier
            if converged or stagnant or count == _REFINEMENTS:
                break
            move, change = solve(-imbalance, -miss)
            step, multipliers, earlier = step + move, multipliers + change, error
        curved = step @ image >= -np.sqrt(EPSILON) * (step @ step)
        is_exact = bool(outside <= 4 and slope <= GRADIENT_TOL * forces and curved)
        return Projection(step, np.append(-imbalance * ~free, multipliers), face), forces, is_exact
