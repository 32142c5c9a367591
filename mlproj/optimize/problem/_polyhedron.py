"""Polyhedra given by bounds and linear constraints. Bounds are never stored in the matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from mlproj._tolerances import RANK_TOL, ROUNDING, SOLVE_ROUNDING
from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._operators import DenseOrSparse


def stack_matrices(matrices: Sequence[DenseOrSparse]) -> DenseOrSparse:
    """Stack matrices vertically. The result is sparse if any of them is."""
    if not any(sparse.issparse(matrix) for matrix in matrices):
        return np.concatenate(matrices)
    return sparse.csr_array(sparse.vstack([sparse.csr_array(m, dtype=float) for m in matrices]))


class OneSided(NamedTuple):
    """The inequalities ``signs * values[indices] <= limits``."""

    indices: Array
    signs: Array
    limits: Array


def one_sided(lower: Array, upper: Array, among: Array | bool = True) -> OneSided:
    """Rewrite ``lower <= values <= upper`` as ``signs * values[indices] <= limits``.

    Return those three arrays, with an entry per finite side of the constraints in the mask `among`.
    The upper sides come first.
    """
    above, below = (np.flatnonzero(np.isfinite(side) & among) for side in (upper, lower))
    signs = np.repeat([1.0, -1.0], [len(above), len(below)])
    return OneSided(np.append(above, below), signs, np.append(upper[above], -lower[below]))


@dataclass
class Polyhedron:
    """The points x with ``lower <= (x, matrix @ x) <= upper``."""

    matrix: DenseOrSparse
    lower: Array
    upper: Array

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.matrix.shape[1]

    @cached_property
    def magnitudes(self) -> DenseOrSparse:
        """The absolute values of the constraint matrix's entries, for bounds on rounding errors."""
        return abs(self.matrix)

    def values(self, x: Array) -> Array:
        """Return ``(x, matrix @ x)``, the values that the bounds and linear constraints limit."""
        return np.concatenate([x, self.matrix @ x])

    def clip(self, x: Array) -> Array:
        """Return `x` clipped to the bounds on the variables."""
        return np.minimum(np.maximum(x, self.lower[: len(x)]), self.upper[: len(x)])

    def excess(self, x: Array, extent: float = 0.0) -> Array:
        """Return the violation at `x` of each bound and then of each linear constraint.

        A linear constraint's violation is set to zero if it is within the rounding error for
        variables of size ``max(|x|)``, or of size `extent` if that is larger.
        """
        values = self.values(x)
        excess = np.maximum(np.maximum(self.lower - values, values - self.upper), 0)
        if len(values) == len(x):
            return excess
        # A linear solve spreads the rounding error of the largest variable to all of them.
        terms = self.magnitudes @ np.full(self.size, np.abs(x).max(initial=extent))
        excess[self.size :][excess[self.size :] <= SOLVE_ROUNDING * terms] = 0.0
        return excess

    def bound_sides(self, x: Array) -> Array:
        """Return +1 where `x` is at or past an upper bound, -1 for a lower bound, and else 0."""
        return np.where(x >= self.upper[: self.size], 1.0, -1.0 * (x <= self.lower[: self.size]))

    def snap_to_bounds(self, x: Array, face: Array) -> Array:
        """Return `x` set exactly to the bounds that are active in `face`, and clipped to the rest.

        `face` is +1 for an active upper bound, -1 for an active lower bound and 0 otherwise.
        """
        sides, size = face[: self.size], self.size
        return np.where(
            sides, np.where(sides > 0, self.upper[:size], self.lower[:size]), self.clip(x)
        )

    def equality_basis(self, scales: Array) -> Array:
        """Return a matrix whose columns span the null space of the equalities and fixed variables.

        The columns are orthonormal in the scaled variables ``x / scales``.
        """
        equal, size = self.lower == self.upper, self.size
        free = ~equal[:size]
        normals = (dense(self.matrix)[equal[size:]] * scales)[:, free]
        normals = normals[normals.any(axis=1)]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        span = null_space(normals, RANK_TOL) if len(normals) else np.eye(free.sum())
        basis = np.zeros((size, span.shape[1]))
        basis[free] = scales[free, None] * span
        return basis

    def project_onto(self, x: Array, normals: Array, targets: Array) -> Array | None:
        """Project `x` onto the points y within the bounds with ``normals @ y = targets``.

        The result is ``y = clip(x - multipliers @ normals)``, so Newton's method on the few
        multipliers settles any number of bounds at once. The polyhedron's own linear constraints
        are ignored. Return None if the iteration does not converge.
        """
        for _ in range(20):
            clipped = self.clip(x)
            residual = normals @ clipped - targets
            if np.all(np.abs(residual) <= ROUNDING * (np.abs(normals) @ np.abs(clipped))):
                return clipped
            moving = normals * (clipped == x)
            x = x - np.linalg.lstsq(moving @ moving.T, residual, rcond=None)[0] @ normals
        return None
