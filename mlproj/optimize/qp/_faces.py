"""Polyhedra and their faces for the conjugate-gradient method. Bounds never become rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from mlproj._tolerances import ROUNDING
from mlproj.optimize._settings import Array, dense, row_rounding
from mlproj.optimize.qp._projection import DEPENDENT, NoProjection


def stack_rows(matrices: list[Any]) -> Any:
    """Stack matrices, sparsely if any of them is sparse."""
    if not any(sparse.issparse(matrix) for matrix in matrices):
        return np.concatenate(matrices)
    return sparse.csr_array(sparse.vstack([sparse.csr_array(m, dtype=float) for m in matrices]))


@dataclass
class Polyhedron:
    """Points with ``lower <= (x, matrix @ x) <= upper``. The matrix is dense or sparse."""

    matrix: Any
    lower: Array
    upper: Array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.matrix)

    def values(self, x: Array) -> Array:
        return np.concatenate([x, self.matrix @ x])

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower[: len(x)]), self.upper[: len(x)])

    def excess(self, x: Array, extent: float = 0.0) -> Array:
        """How far `x` is beyond each bound, and beyond each row more than rounding explains."""
        values = self.values(x)
        excess = np.maximum(np.maximum(self.lower - values, values - self.upper), 0)
        if len(values) == len(x):
            return excess
        # Solving for a point on several rows spreads the rounding of its largest entry.
        noise = (
            64 * ROUNDING * (self.magnitudes @ np.full(self.size, np.abs(x).max(initial=extent)))
        )
        excess[self.size :][excess[self.size :] <= noise] = 0.0
        return excess

    def bound_sides(self, x: Array) -> Array:
        """Return +1 where `x` is on an upper bound, -1 on a lower bound and 0 elsewhere."""
        return np.where(x >= self.upper[: self.size], 1.0, -1.0 * (x <= self.lower[: self.size]))

    def land(self, x: Array, face: Array) -> Array:
        """Put `x` exactly on the bounds of a face, and within all others."""
        sides, size = face[: self.size], self.size
        return np.where(
            sides, np.where(sides > 0, self.upper[:size], self.lower[:size]), self.clip(x)
        )

    def nearest(self, x: Array, make_projector: Callable[[Array], Any]) -> Array:
        """Return the polyhedron's point nearest `x`, or raise NoProjection.

        ``make_projector(noise)`` supplies a projector in the Euclidean metric.
        """
        x = self.clip(x)
        # A long move carries rounding of its own size, which projecting again removes.
        for _ in range(4):
            if not self.excess(x).any():
                return x
            values, noise = self.values(x), row_rounding(self.magnitudes, np.abs(x))
            try:
                found = make_projector(noise).project(self.lower - values, self.upper - values)
            except NoProjection as error:
                end = x if error.x is None else self.clip(x + error.x)
                raise NoProjection(error.weights, end) from None
            x = self.land(x + found.step, found.face)
        raise NoProjection(x=x)

    def project_onto(
        self, x: Array, rows: Array, limits: Array, free: Array | bool = True
    ) -> Array | None:
        """Return the point nearest `x` that is within the bounds and has `rows` at `limits`.

        It is ``clip(x - multipliers @ rows)``, so Newton's method on the few multipliers
        settles any number of bounds at once. Only the `free` variables move. None means that
        it did not converge.
        """
        normals = dense(self.matrix[rows])
        for _ in range(20):
            clipped = self.clip(x)
            miss = normals @ clipped - limits
            if np.all(np.abs(miss) <= ROUNDING * (np.abs(normals) @ np.abs(clipped))):
                return clipped
            moving = normals * (free & (clipped == x))
            x = x - np.linalg.lstsq(moving @ moving.T, miss, rcond=None)[0] @ normals * free
        return None


class FaceBasis:
    """The face on which `sides` holds each row at its upper (+1) or lower (-1) limit.

    Rows that depend on the others are released in `sides`, so multipliers are unique.
    """

    def __init__(self, region: Polyhedron, sides: Array):
        self.region, size = region, region.size
        self.free = sides[:size] == 0
        rows = np.flatnonzero(sides[size:])
        normals = dense(region.matrix[rows])
        self.q, self.r, order, rank = np.empty((size, 0)), np.empty((0, 0)), np.arange(0), 0
        if len(rows) and self.free.any():
            q, r, order = qr(normals[:, self.free].T, mode="economic", pivoting=True)
            rank = int(np.sum(np.abs(np.diag(r)) > DEPENDENT))
            self.q, self.r = np.zeros((size, rank)), r[:rank, :rank]
            self.q[self.free] = q[:, :rank]
        self.rows, self.normals = rows[order[:rank]], normals[order[:rank]]
        sides[size + np.setdiff1d(rows, self.rows)] = 0.0
        self.limits = np.where(sides > 0, region.upper, region.lower)[size + self.rows]

    def project(self, vector: Array) -> Array:
        vector = vector * self.free
        # The second pass removes what rounding left of a large normal component.
        for _ in range(2 if len(self.rows) else 0):
            vector -= self.q @ (vector @ self.q)
        return vector

    def restore(self, x: Array) -> Array:
        """Undo the drift of `x` from the held rows."""
        if not len(self.rows):
            return x
        shift = solve_triangular(self.r, self.limits - self.normals @ x, trans="T")
        return self.region.clip(x + self.q @ shift)

    def multipliers(self, gradient: Array) -> Array:
        size, multipliers = self.region.size, np.zeros(len(self.region.lower))
        held = -solve_triangular(self.r, gradient @ self.q) if len(self.rows) else np.empty(0)
        multipliers[size + self.rows] = held
        multipliers[:size] = -(gradient + held @ self.normals) * ~self.free
        return multipliers
