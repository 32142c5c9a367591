"""Factor the regularised KKT system of a face, sparsely or densely, whichever costs less.

The system is ``[[H + diag(shifts), A.T], [A, -diag(deltas)]]``, on the free variables and the held
rows. With both diagonals positive it can be factored in any order (Vanderbei, 1995), so one
ordering serves every face.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from mlproj.optimize._settings import Array, dense

# Given the two right-hand sides, the variables and the rows' multipliers. Those left out are zero.
Solve = Callable[[Array, Array], tuple[Array, Array]]

# A dense factorisation runs this many times as fast as the envelope's count of sparse operations.
_DENSE_SPEED = 4.0
# Up to this share of the variables, rows are solved for apart from them.
_FEW_ROWS = 1 / 8
# An exact solve leaves the diagonal where it is under this share of its column.
_PIVOT_THRESHOLD = 1e-6
# Rows that are eliminated into the Hessian swamp it if their delta is less than this.
_LEAST_DELTA = 1e-7
_SYMMETRIC = {"SymmetricMode": True}


class DenseSystem:
    """Leaves the fixed variables out, and factors what is left by Cholesky's method."""

    def __init__(self, hessian: Any, matrix: Any):
        self.hessian = hessian if isinstance(hessian, np.ndarray) else dense(hessian)
        self.matrix = matrix
        self.cost = self.hessian.shape[0] ** 3 / 3 / _DENSE_SPEED

    def factor(self, free: Array, held: Array, shifts: Array, deltas: Array, exact: bool) -> Solve:
        columns, rows = np.flatnonzero(free), np.flatnonzero(held)
        square = self.hessian.copy() if free.all() else self.hessian[np.ix_(columns, columns)]
        square.flat[:: len(columns) + 1] += shifts[columns]
        normals, deltas = self.matrix[rows][:, columns], deltas[rows]
        if folded := len(rows) > max(8, _FEW_ROWS * len(columns)):
            deltas = np.maximum(deltas, _LEAST_DELTA)
            square += dense((normals.T * (1 / deltas)) @ normals)
        root = _cholesky(square)
        if not folded and len(rows):
            normals = dense(normals)
            half = dtrtrs(root, normals.T, lower=1)[0] if len(columns) else normals.T
            coupling = half.T @ half
            coupling.flat[:: len(rows) + 1] += np.maximum(deltas, 1e-14 * coupling.diagonal())
            inner = _cholesky(coupling)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            x, y, right = np.zeros(len(free)), np.zeros(len(held)), top[columns]
            if folded:
                x[columns] = own = _cho_solve(root, right + (bottom[rows] / deltas) @ normals)
                y[rows] = (normals @ own - bottom[rows]) / deltas
                return x, y
            if len(rows):
                y[rows] = _cho_solve(inner, normals @ _cho_solve(root, right) - bottom[rows])
                right = right - y[rows] @ normals
            x[columns] = _cho_solve(root, right)
            return x, y

        return solve


def _cholesky(square: Array) -> Array:
    if not square.size:
        return square
    # The transpose of a symmetric matrix is the same matrix, in the order that LAPACK wants.
    root, failed = dpotrf(square.T, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise LinAlgError
    return root


def _cho_solve(root: Array, right: Array) -> Array:
    return dpotrs(root, right, lower=1)[0] if len(right) else right


class SparseSystem:
    """Keeps one pattern, in which what is left out becomes a row of the identity.

    `cost` bounds the operations of a factorisation from above.
    """

    def __init__(self, hessian: Any, matrix: Any):
        own, rows, self.size = sparse.coo_array(hessian), sparse.coo_array(matrix), matrix.shape[1]
        total, off = self.size + matrix.shape[0], own.row != own.col
        self.diagonal = np.append(own.diagonal(), np.zeros(matrix.shape[0]))
        every = np.arange(total)
        first = np.concatenate([own.row[off], self.size + rows.row, rows.col, every])
        second = np.concatenate([own.col[off], rows.col, self.size + rows.row, every])
        values = np.concatenate([own.data[off], rows.data, rows.data, np.ones(total)])
        self.whole = sparse.csc_array((values, (first.astype(np.intc), second.astype(np.intc))))
        # A few full rows, such as a sum of all variables, would slow the ordering. They go last.
        is_full = np.diff(self.whole.indptr) > max(40, 8 * np.sqrt(total))
        self.inner, self.last = np.flatnonzero(~is_full), np.flatnonzero(is_full)
        self.core = self.whole[self.inner][:, self.inner] if len(self.last) else self.whole
        self.banded, widths = self.inner, np.zeros(0, dtype=np.intp)
        if len(self.inner):
            self.banded = reverse_cuthill_mckee(self.core, symmetric_mode=True)
            places = np.argsort(self.banded)
            widths = places - np.minimum.reduceat(places[self.core.indices], self.core.indptr[:-1])
        self.cost = float(np.square(widths + 1.0 + len(self.last)).sum()) + len(self.last) ** 3 / 3
        self._is_narrow = widths.sum() <= 2 * self.core.nnz

    @cached_property
    def _permuted(self) -> tuple[Array, sparse.csc_array, Array, Array]:
        """The order, the pattern in it, each entry's column, and where the diagonal is."""
        order = self.banded
        if not self._is_narrow:
            # SciPy offers minimum degree only with a factorisation, so ask for an empty one.
            trial = self.core.copy()
            trial.data = np.full(trial.nnz, 1e-9)
            trial.setdiag(1.0)
            found = spilu(
                trial,
                1e-2,
                1,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options=_SYMMETRIC,
            )
            order = np.argsort(found.perm_c)
        order = np.append(self.inner[order], self.last)
        pattern = sparse.csc_array(self.whole[order][:, order])
        pattern.sort_indices()
        columns = np.repeat(np.arange(len(order)), np.diff(pattern.indptr))
        return order, pattern, columns, np.flatnonzero(pattern.indices == columns)

    def factor(self, free: Array, held: Array, shifts: Array, deltas: Array, exact: bool) -> Solve:
        order, pattern, columns, on_diagonal = self._permuted
        used = np.append(free, held)[order]
        values = pattern.data * (used[pattern.indices] & used[columns])
        values[on_diagonal] = np.where(used, (self.diagonal + np.append(shifts, -deltas))[order], 1)
        system = sparse.csc_array((values, pattern.indices.copy(), pattern.indptr.copy()))
        system.eliminate_zeros()
        factors = _lu(system, _PIVOT_THRESHOLD if exact else 0.0) or _lu(system, 0.1)
        if factors is None:
            raise LinAlgError

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            both = np.empty(len(order))
            both[order] = factors.solve(np.concatenate([top, bottom])[order] * used)
            return both[: self.size], both[self.size :]

        return solve


def _lu(system: sparse.csc_array, threshold: float) -> Any:
    """Return the factors, or None if a pivot is zero."""
    with suppress(RuntimeError):
        # Wide panels and padded supernodes only slow down factors this thin.
        return splu(system, "NATURAL", threshold, relax=1, panel_size=4, options=_SYMMETRIC)
    return None


System = DenseSystem | SparseSystem


def choose_system(hessian: Any, matrix: Any, is_definite: bool) -> System:
    """Folding rows into a dense Hessian needs the curvature of a definite one."""
    if isinstance(hessian, np.ndarray) and is_definite:
        return DenseSystem(hessian, matrix)
    system = SparseSystem(hessian, matrix)
    dense_is_faster = matrix.shape[1] ** 3 / 3 / _DENSE_SPEED < system.cost
    return DenseSystem(hessian, matrix) if is_definite and dense_is_faster else system
