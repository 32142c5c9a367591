"""Factor the regularised KKT system of a face, sparsely or densely, whichever costs less.

    [H + diag(shifts)   A.T          ] [x]   [top   ]
    [A                  -diag(deltas)] [y] = [bottom]

The system is restricted to the free variables and the active linear constraints. With positive
shifts and deltas it is quasi-definite, and so can be factored in any symmetric order (Vanderbei,
1995). One fill-reducing ordering therefore serves every face.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from mlproj.optimize._settings import Array, dense
from mlproj.optimize.problem._operators import DenseOrSparse

# Maps (top, bottom) to (x, y), with zeros for the fixed variables and the inactive constraints.
KKTSolve = Callable[[Array, Array], tuple[Array, Array]]

# The shift and delta that make an equilibrated system safe to factor when H may be singular.
REGULARISATION = 1e-9
# The relative shift that keeps rounding from making a positive definite block indefinite.
MIN_REGULARISATION = 1e-14
# A dense factorisation does this many operations in the time of one that the sparse cost counts.
_DENSE_SPEEDUP = 4.0
# Up to this many active constraints per free variable, the dense solver uses the Schur complement.
_MAX_SCHUR_RATIO = 1 / 8
# With pivoting, a diagonal entry under this fraction of its column's largest is not the pivot.
_PIVOT_THRESHOLD = 1e-6
# With a smaller delta, adding A.T @ A / delta to H would lose H to rounding.
_MIN_CONDENSED_DELTA = 1e-7
_SYMMETRIC_MODE = {"SymmetricMode": True}


class DenseSystem:
    """Solves KKT systems by Cholesky factorisations. H must be positive definite."""

    def __init__(self, hessian: DenseOrSparse, matrix: DenseOrSparse):
        """Store a KKT system's Hessian (densely), constraint matrix and factorisation `cost`."""
        self.hessian = hessian if isinstance(hessian, np.ndarray) else dense(hessian)
        self.matrix = matrix
        self.cost = _dense_cost(len(self.hessian))

    def factor(
        self, free: Array, active: Array, shifts: Array, deltas: Array, pivoting: bool
    ) -> KKTSolve:
        """Factor ``[[H + diag(shifts), A.T], [A, -diag(deltas)]]``, and return its solver.

        H is the Hessian and A the constraint matrix, restricted by the masks `free` (variables) and
        `active` (constraints). With few constraints it factors H and the Schur complement, and with
        many ``H + A.T @ diag(1 / deltas) @ A``. `pivoting` is ignored. Raise LinAlgError on
        failure.
        """
        columns, used = np.flatnonzero(free), np.flatnonzero(active)
        square = self.hessian.copy() if free.all() else self.hessian[np.ix_(columns, columns)]
        square.flat[:: len(columns) + 1] += shifts[columns]
        normals, deltas = self.matrix[used][:, columns], deltas[used]
        if condensed := len(used) > max(8, _MAX_SCHUR_RATIO * len(columns)):
            deltas = np.maximum(deltas, _MIN_CONDENSED_DELTA)
            square += dense((normals.T * (1 / deltas)) @ normals)
        factor = _cholesky(square)
        if not condensed and len(used):
            normals = dense(normals)
            whitened = dtrtrs(factor, normals.T, lower=1)[0] if len(columns) else normals.T
            schur = whitened.T @ whitened
            schur.flat[:: len(used) + 1] += np.maximum(
                deltas, MIN_REGULARISATION * schur.diagonal()
            )
            schur_factor = _cholesky(schur)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            """Solve ``KKT @ (x, y) = (top, bottom)``. Fixed x and inactive multipliers y are 0."""
            x, y, right = np.zeros(len(free)), np.zeros(len(active)), top[columns]
            if condensed:
                x[columns] = x_free = _cho_solve(factor, right + (bottom[used] / deltas) @ normals)
                y[used] = (normals @ x_free - bottom[used]) / deltas
                return x, y
            if len(used):
                reduced = normals @ _cho_solve(factor, right) - bottom[used]
                y[used] = _cho_solve(schur_factor, reduced)
                right = right - y[used] @ normals
            x[columns] = _cho_solve(factor, right)
            return x, y

        return solve


def _dense_cost(size: int) -> float:
    """Return the time of a dense (size, size) Cholesky factorisation, in sparse-solver flops."""
    return size**3 / 3 / _DENSE_SPEEDUP


def _cholesky(square: Array) -> Array:
    """Return the lower Cholesky factor of a symmetric matrix, or raise LinAlgError.

    The input is overwritten, and the result's upper triangle is not cleared.
    """
    if not square.size:
        return square
    # The transpose of a symmetric matrix is the same matrix, in the order that LAPACK wants.
    factor, failed = dpotrf(square.T, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise LinAlgError
    return factor


def _cho_solve(factor: Array, right: Array) -> Array:
    """Solve ``factor @ factor.T @ x = right`` for a lower triangular factor, which may be empty."""
    return dpotrs(factor, right, lower=1)[0] if len(right) else right


class _OrderedPattern(NamedTuple):
    """The KKT matrix permuted by `order`, each stored entry's column, and the diagonal's places."""

    order: Array
    matrix: sparse.csc_array
    columns: Array
    diagonal_entries: Array


class SparseSystem:
    """Solves KKT systems by sparse LU factorisations, all in one order."""

    def __init__(self, hessian: DenseOrSparse, matrix: DenseOrSparse):
        """Assemble the sparse KKT matrix of all variables and constraints, and estimate its `cost`.

        That is the number of operations to factor its envelope in reverse Cuthill-McKee order.
        """
        h, a, self.size = sparse.coo_array(hessian), sparse.coo_array(matrix), matrix.shape[1]
        total, off = self.size + matrix.shape[0], h.row != h.col
        self.diagonal = np.append(h.diagonal(), np.zeros(matrix.shape[0]))
        every = np.arange(total)
        first = np.concatenate([h.row[off], self.size + a.row, a.col, every])
        second = np.concatenate([h.col[off], a.col, self.size + a.row, every])
        values = np.concatenate([h.data[off], a.data, a.data, np.ones(total)])
        self.whole = sparse.csc_array((values, (first.astype(np.intc), second.astype(np.intc))))
        # A few dense columns, as a sum of all variables gives, would slow the ordering. They go
        # last, and only the rest of the matrix, the core, is ordered.
        is_dense = np.diff(self.whole.indptr) > max(40, 8 * np.sqrt(total))
        self.inner, self.last = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
        self.core = self.whole[self.inner][:, self.inner] if len(self.last) else self.whole
        self.band_order, widths = self.inner, np.zeros(0, dtype=np.intp)
        if len(self.inner):
            self.band_order = reverse_cuthill_mckee(self.core, symmetric_mode=True)
            places = np.argsort(self.band_order)
            widths = places - np.minimum.reduceat(places[self.core.indices], self.core.indptr[:-1])
        self.cost = float(np.square(widths + 1.0 + len(self.last)).sum()) + len(self.last) ** 3 / 3
        self._is_banded = widths.sum() <= 2 * self.core.nnz

    @cached_property
    def _ordered(self) -> _OrderedPattern:
        """A fill-reducing order, the permuted KKT matrix, its entries' columns and diagonal places.

        The order is reverse Cuthill-McKee if that gives a narrow band, and otherwise minimum
        degree.
        """
        order = self.band_order
        if not self._is_banded:
            # SciPy offers minimum degree only with a factorisation, so ask for an incomplete one
            # in which every off-diagonal entry is dropped.
            trial = self.core.copy()
            trial.data = np.full(trial.nnz, 1e-9)
            trial.setdiag(1.0)
            found = spilu(
                trial,
                1e-2,
                1,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options=_SYMMETRIC_MODE,
            )
            order = np.argsort(found.perm_c)
        order = np.append(self.inner[order], self.last)
        pattern = sparse.csc_array(self.whole[order][:, order])
        pattern.sort_indices()
        columns = np.repeat(np.arange(len(order)), np.diff(pattern.indptr))
        return _OrderedPattern(order, pattern, columns, np.flatnonzero(pattern.indices == columns))

    def factor(
        self, free: Array, active: Array, shifts: Array, deltas: Array, pivoting: bool
    ) -> KKTSolve:
        """Factor ``[[H + diag(shifts), A.T], [A, -diag(deltas)]]``, and return its solver.

        H is the Hessian and A the constraint matrix, restricted by the masks `free` (variables) and
        `active` (constraints). `pivoting` avoids tiny pivots, for accuracy at the cost of fill-in.
        Raise LinAlgError if the matrix is singular.
        """
        order, pattern, columns, on_diagonal = self._ordered
        used = np.append(free, active)[order]
        values = pattern.data * (used[pattern.indices] & used[columns])
        values[on_diagonal] = np.where(used, (self.diagonal + np.append(shifts, -deltas))[order], 1)
        system = sparse.csc_array((values, pattern.indices.copy(), pattern.indptr.copy()))
        system.eliminate_zeros()
        threshold = _PIVOT_THRESHOLD if pivoting else 0.0
        try:
            # Wide panels and padded supernodes only slow down factors this sparse.
            factors = splu(
                system, "NATURAL", threshold, relax=1, panel_size=4, options=_SYMMETRIC_MODE
            )
        except RuntimeError:
            raise LinAlgError from None

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            """Solve ``KKT @ (x, y) = (top, bottom)``. Fixed x and inactive multipliers y are 0."""
            both = np.empty(len(order))
            both[order] = factors.solve(np.concatenate([top, bottom])[order] * used)
            return both[: self.size], both[self.size :]

        return solve


KKTSystem = DenseSystem | SparseSystem


def choose_system(hessian: DenseOrSparse, matrix: DenseOrSparse, is_definite: bool) -> KKTSystem:
    """Choose the dense or the sparse KKT solver for this Hessian and constraint matrix.

    The dense one needs a positive definite Hessian. It is then used if the Hessian is a dense array
    or if its estimated cost is lower.
    """
    if isinstance(hessian, np.ndarray) and is_definite:
        return DenseSystem(hessian, matrix)
    system = SparseSystem(hessian, matrix)
    dense_is_faster = _dense_cost(matrix.shape[1]) < system.cost
    return DenseSystem(hessian, matrix) if is_definite and dense_is_faster else system
