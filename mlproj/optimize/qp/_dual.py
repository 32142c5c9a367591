"""Project by holding one row at a time: exact at any degenerate vertex, and quick when small."""

from functools import cached_property

import numpy as np
from scipy.linalg import qr, qr_delete, qr_insert
from scipy.linalg.lapack import dtrtri, dtrtrs

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array, row_rounding
from mlproj.optimize.qp._projection import DEPENDENT, NoProjection, Projection


class DualActiveSet:
    """Goldfarb and Idnani's dual active-set method (1983), in the metric ``factor @ factor.T``.

    It works in the coordinates that make the metric Euclidean, holds the most violated row, and
    releases rows whose multipliers reach zero. The held rows stay independent. They carry over
    between calls in `face`, each with its side, which makes projecting again cheap.

    `noise` is the rounding error already in each row's limits.
    """

    def __init__(
        self, factor: Array, gradient: Array, matrix: Array, noise: Array, face: Array | None = None
    ):
        self.matrix, self.noise, self.magnitudes = matrix, noise, np.abs(matrix)
        self.size, self.factor, self.gradient = len(gradient), factor, gradient
        self.face = {} if face is None else {int(row): face[row] for row in np.flatnonzero(face)}
        self.step = np.zeros(self.size)
        self._restart()

    @cached_property
    def inverse(self) -> Array:
        return dtrtri(self.factor, lower=1)[0]

    @cached_property
    def target(self) -> Array:
        return -self.inverse @ self.gradient

    @cached_property
    def normals(self) -> Array:
        return np.vstack([self.inverse.T, self.matrix @ self.inverse.T])

    @cached_property
    def lengths(self) -> Array:
        lengths = np.linalg.norm(self.normals, axis=1)
        return np.where(lengths > 0, lengths, 1.0)

    def _restart(self) -> None:
        while self.face:
            rows, signs = self._held()
            self.q, self.r = qr(
                self.normals[rows].T / self.lengths[rows] * signs, check_finite=False
            )
            dependent = np.ones(len(rows), dtype=bool)
            dependent[: self.size] = np.abs(self.r.diagonal()) < DEPENDENT
            if not dependent.any():
                return
            for row in rows[dependent]:
                del self.face[row]
        self.q, self.r = np.eye(self.size, order="F"), np.empty((self.size, 0), order="F")

    def _held(self) -> tuple[Array, Array]:
        return np.fromiter(self.face, int), np.fromiter(self.face.values(), float)

    def _solve(self, vector: Array, transposed: bool = False) -> Array:
        if not len(vector):
            return vector
        return dtrtrs(self.r[: len(vector)], vector, trans=transposed)[0]

    def _values(self, step: Array) -> Array:
        return np.concatenate([step, self.matrix @ step])

    def _release(self, position: int) -> None:
        del self.face[list(self.face)[position]]
        self.q, self.r = qr_delete(self.q, self.r, position, which="col", check_finite=False)

    def _on_face(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the minimiser on the current face and the held unit rows' multipliers."""
        rows, signs = self._held()
        limits, scales = np.where(signs > 0, upper[rows], lower[rows]), signs / self.lengths[rows]
        across, along = self.q[:, : len(rows)], self.q[:, len(rows) :]
        offset = self._solve(limits * scales, transposed=True)
        step = (across @ offset + along @ (self.target @ along)) @ self.inverse
        # An ill-conditioned metric magnifies rounding, so refine in the original coordinates.
        for _ in range(2 if len(rows) else 0):
            miss = (limits - self._values(step)[rows]) * scales
            step += (across @ self._solve(miss, transposed=True)) @ self.inverse
        return step, self._solve(self.target @ across - offset)

    def _hold(
        self, row: int, sign: float, excess: float, weights: Array, noise: Array, equal: Array
    ) -> bool:
        """Add a violated row to the face. Return False if the face already implies it."""
        normal, excess = sign * self.normals[row] / self.lengths[row], excess / self.lengths[row]
        released = False
        while True:
            rows = self._held()[0]
            rotated = normal @ self.q
            shares = self._solve(rotated[: len(rows)])
            distance = np.linalg.norm(rotated[len(rows) :])
            dependent = distance < DEPENDENT
            if dependent and not released and excess <= noise[row] + np.abs(shares) @ noise[rows]:
                return False
            shares[np.abs(shares) < DEPENDENT] = 0.0
            yielding = np.flatnonzero((shares > 0) & ~equal[rows])
            ratios = np.maximum(weights[yielding], 0) / shares[yielding]
            if not dependent and excess <= ratios.min(initial=np.inf) * distance**2:
                self.q, self.r = qr_insert(
                    self.q, self.r, normal, len(rows), which="col", check_finite=False
                )
                self.face[row] = sign
                return True
            if not len(yielding):
                raise NoProjection(self._contradiction(row, sign, shares), self.step)
            position = yielding[np.argmin(ratios)]
            excess -= ratios.min() * distance**2
            weights = np.delete(weights - ratios.min() * shares, position)
            self._release(position)
            released = True

    def _contradiction(self, row: int, sign: float, shares: Array) -> Array:
        """The signed weights with which a violated row and the held rows cancel."""
        (rows, signs), weights = self._held(), np.zeros(len(self.lengths))
        weights[rows], weights[row] = -signs * shares, sign
        return weights / self.lengths

    def project(self, lower: Array, upper: Array) -> Projection:
        """Solve for the given limits, or raise NoProjection."""
        equal = lower == upper
        implied: list[int] = []
        warm = True
        for _ in range(100 + 10 * len(lower)):
            self.step, weights = self._on_face(lower, upper)
            rows, signs = self._held()
            wrong = np.where(equal[rows], 0.0, weights)
            if warm and wrong.min(initial=0.0) < 0:
                self._release(int(np.argmin(wrong)))
                continue
            warm = False
            values, sizes = self._values(self.step), np.abs(self.step)
            noise = self.noise + row_rounding(self.magnitudes, sizes)
            excess = np.maximum(values - upper, lower - values)
            excess[rows] = excess[implied] = 0.0
            distances = np.where(excess > noise, excess / self.lengths, 0.0)
            row = int(np.argmax(distances))
            if distances[row] <= 0:
                multipliers = np.zeros(len(lower))
                weights = np.where(equal[rows], weights, np.maximum(weights, 0))
                multipliers[rows] = signs * weights / self.lengths[rows]
                return Projection(self.step, multipliers, np.bincount(rows, signs, len(lower)))
            sign = 1.0 if values[row] > upper[row] else -1.0
            # Rounding in the metric's coordinates reaches every row alike.
            reach = noise / self.lengths + ROUNDING * np.max(sizes / self.lengths[: self.size])
            held = self._hold(row, sign, excess[row], weights, reach, equal)
            implied = [] if held else [*implied, row]
        raise NoProjection
