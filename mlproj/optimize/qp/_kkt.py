"""Factor the regularised KKT system of a face, sparsely or densely, whichever costs less.

    [H + diag(shifts)   A.T          ] [x]   [top   ]
    [A                  -diag(deltas)] [y] = [bottom]

The system is restricted to the free variables and the active linear constraints. With positive
shifts and deltas it is quasi-definite, and so can be factored in any symmetric order (Vanderbei,
1995). One fill-reducing ordering therefore serves every face. Iterative refinement removes the
deltas only if they are below the square of A's least singular value, which for n second differences
falls as 1 / n**4. Smaller deltas need the slower LU factorisation with partial pivoting.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from mlproj.optimize._settings import MANY_VARIABLES, Array, dense
from mlproj.optimize.problem._operators import DenseOrSparse

# Maps (top, bottom) to (x, y), with zeros for the fixed variables and the inactive constraints.
KKTSolve = Callable[[Array, Array], tuple[Array, Array]]

# The shift and delta that make an equilibrated system safe to factor when H may be singular.
REGULARISATION = 1e-9
# The deltas to try in turn, all but the first with pivoting. A smaller one copes with worse
# conditioning, but adds more rounding error to the multipliers of dependent constraints.
DELTAS = (REGULARISATION, 1e-12, 1e-15, 1e-20)
# The relative shift that keeps rounding from making a positive definite block indefinite.
MIN_REGULARISATION = 1e-14
# A dense factorisation does this many operations in the time of one that the sparse cost counts.
_DENSE_SPEEDUP = 4.0
# With a smaller delta, adding A.T @ A / delta to H would lose H to rounding.
_MIN_CONDENSED_DELTA = 1e-7
# Scaling H's rows down makes pivoting prefer A's entries, so that the error grows with A's
# condition number and not with its square (Björck, 1967).
_HESSIAN_WEIGHT = 2.0**-14
_SYMMETRIC_MODE = {"SymmetricMode": True}


class DenseSystem:
    """Solves KKT systems by block elimination, with dense arithmetic for the constraints."""

    def __init__(self, hessian: DenseOrSparse, matrix: DenseOrSparse):
        """Store a KKT system's Hessian and constraint matrix, and the `cost` of factoring H.

        Beside fewer dense constraints than variables, a sparse H may keep a sparse factor.
        """
        self.hessian, self.matrix, size = hessian, matrix, matrix.shape[1]
        self.cost = _dense_cost(size)
        self._sparse_hessian: SparseSystem | None = None
        if sparse.issparse(hessian) and matrix.shape[0] < size and _is_full(matrix):
            alone = SparseSystem(hessian, sparse.csr_array((0, size)))
            if alone.cost < self.cost:
                self._sparse_hessian, self.cost = alone, alone.cost

    def factor(
        self, free: Array, active: Array, shifts: Array, deltas: Array, pivoting: bool
    ) -> KKTSolve:
        """Factor ``[[H + diag(shifts), A.T], [A, -diag(deltas)]]``, and return its solver.

        H is the Hessian and A the constraint matrix, restricted by the masks `free` (variables) and
        `active` (constraints). `pivoting` asks for an LU factorisation of the whole system, which
        is made unless that is too large or has only a few constraints. Raise LinAlgError on
        failure.
        """
        columns, used = np.flatnonzero(free), np.flatnonzero(active)
        normals, deltas = self.matrix[used][:, columns], deltas[used]
        is_short = len(used) <= 8
        if pivoting and not is_short and len(columns) + len(used) <= 2 * MANY_VARIABLES:
            reduced = _pivoted_solver(self._block(columns, shifts), dense(normals), deltas)
        elif self._sparse_hessian:
            inverse = self._sparse_hessian.hessian_solver(free, shifts)
            reduced = _schur_solver(inverse, dense(normals), deltas)
        elif is_short or len(used) <= len(columns) / 8:
            inverse = _cholesky_solver(self._block(columns, shifts))
            reduced = _schur_solver(inverse, dense(normals), deltas)
        else:
            reduced = _condensed_solver(self._block(columns, shifts), normals, deltas)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            """Solve ``KKT @ (x, y) = (top, bottom)``. Fixed x and inactive multipliers y are 0."""
            x, y = np.zeros(len(free)), np.zeros(len(active))
            x[columns], y[used] = reduced(top[columns], bottom[used])
            return x, y

        return solve

    def _block(self, columns: Array, shifts: Array) -> Array:
        """Return the dense block of ``Hessian + diag(shifts)`` for the variables `columns`."""
        whole = len(columns) == len(shifts)
        square = dense(self.hessian if whole else self.hessian[np.ix_(columns, columns)])
        square.flat[:: len(columns) + 1] += shifts[columns]
        return square


def _is_full(matrix: DenseOrSparse) -> bool:
    """Whether more than half of the entries are non-zero."""
    return bool(2 * (matrix != 0).sum() > matrix.shape[0] * matrix.shape[1])


def _dense_cost(size: int) -> float:
    """Return the time of a dense (size, size) Cholesky factorisation, in sparse-solver flops."""
    return size**3 / 3 / _DENSE_SPEEDUP


def _cholesky_solver(square: Array) -> Callable[[Array], Array]:
    """Cholesky-factor `square` in place, and return the function ``b -> inv(square) @ b``.

    Raise LinAlgError if it is not positive definite.
    """
    if not square.size:
        return lambda right: right
    # The transpose of a symmetric matrix is the same matrix, in the order that LAPACK wants.
    factor, failed = dpotrf(square.T, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise LinAlgError
    return lambda right: dpotrs(factor, right, lower=1)[0]


def _schur_solver(inverse: Callable[[Array], Array], normals: Array, deltas: Array) -> KKTSolve:
    """Return a solver of ``[[H, A.T], [A, -diag(deltas)]] @ (x, y) = (top, bottom)`` for few rows.

    A is `normals`, and `inverse` multiplies by H's inverse. It eliminates x, and factors the Schur
    complement ``A @ inv(H) @ A.T + diag(deltas)``. Raise LinAlgError if that is not definite.
    """
    solved = inverse(normals.T) if len(normals) else normals.T
    schur = normals @ solved
    schur.flat[:: len(schur) + 1] += np.maximum(deltas, MIN_REGULARISATION * schur.diagonal())
    solve_schur = _cholesky_solver(schur)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        """Solve for y by the Schur complement, and then for x."""
        y = solve_schur(top @ solved - bottom)
        return inverse(top - y @ normals), y

    return solve


def _condensed_solver(square: Array, normals: DenseOrSparse, deltas: Array) -> KKTSolve:
    """Return a solver of ``[[H, A.T], [A, -diag(deltas)]] @ (x, y) = (top, bottom)`` for many rows.

    A is `normals`, and H is `square`, which is overwritten. It eliminates y, and factors
    ``H + A.T @ diag(1 / deltas) @ A``, with `deltas` raised to _MIN_CONDENSED_DELTA. Raise
    LinAlgError if that is not definite.
    """
    deltas = np.maximum(deltas, _MIN_CONDENSED_DELTA)
    square += dense((normals.T * (1 / deltas)) @ normals)
    inverse = _cholesky_solver(square)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        """Solve for x by the condensed matrix, and then for y."""
        x = inverse(top + (bottom / deltas) @ normals)
        return x, (normals @ x - bottom) / deltas

    return solve


def _pivoted_solver(square: Array, normals: Array, deltas: Array) -> KKTSolve:
    """Return a solver of ``[[H, A.T], [A, -diag(deltas)]] @ (x, y) = (top, bottom)`` by dense LU.

    H is `square` and A is `normals`. Partial pivoting keeps it accurate however small the `deltas`
    are. Raise LinAlgError if the matrix is singular.
    """
    top_rows = _HESSIAN_WEIGHT * np.hstack([square, normals.T])
    *factors, failed = dgetrf(np.block([[top_rows], [normals, -np.diag(deltas)]]), overwrite_a=1)
    if failed:
        raise LinAlgError

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        """Solve for x and y together."""
        both = dgetrs(*factors, np.append(_HESSIAN_WEIGHT * top, bottom))[0]
        return both[: len(top)], both[len(top) :]

    return solve


class _OrderedPattern(NamedTuple):
    """The KKT matrix permuted by `order`, each stored entry's column, and the diagonal's places."""

    order: Array
    matrix: sparse.csc_array
    columns: Array
    diagonal_entries: Array


class SparseSystem:
    """Solves KKT systems by sparse LU factorisations."""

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
        order, inverse = self._ordered.order, self._inverse(free, active, shifts, deltas, pivoting)
        used = np.append(free, active)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            """Solve ``KKT @ (x, y) = (top, bottom)``. Fixed x and inactive multipliers y are 0."""
            both = np.empty(len(order))
            both[order] = inverse((np.concatenate([top, bottom]) * used)[order])
            return both[: self.size], both[self.size :]

        return solve

    def hessian_solver(self, free: Array, shifts: Array) -> Callable[[Array], Array]:
        """Return the map ``b -> inv(H + diag(shifts)) @ b``, on the variables in the mask `free`.

        The system must have no constraints, so that it is just the Hessian H. b is a vector or a
        matrix, with a row per free variable.
        """
        if self.whole.nnz == self.size:
            return lambda right: (right.T / (self.diagonal + shifts)[free]).T
        inverse = self._inverse(free, free[:0], shifts, shifts[:0], pivoting=False)
        places = np.argsort(self._ordered.order)[free]

        def solve(right: Array) -> Array:
            """Place `right` in the factors' order, solve, and read the free variables back."""
            padded = np.zeros((self.size, *right.shape[1:]))
            padded[places] = right
            return inverse(padded)[places]

        return solve

    def _inverse(
        self, free: Array, active: Array, shifts: Array, deltas: Array, pivoting: bool
    ) -> Callable[[Array], Array]:
        """Factor ``[[H + diag(shifts), A.T], [A, -diag(deltas)]]`` in the fill-reducing order.

        Variables outside the mask `free`, and constraints outside `active`, get rows of the
        identity. `pivoting` allows row exchanges. Return the function that solves for one
        right-hand side, with both in that order, or raise LinAlgError if the matrix is singular.
        """
        order, pattern, columns, on_diagonal = self._ordered
        used = np.append(free, active)[order]
        values = pattern.data * (used[pattern.indices] & used[columns])
        values[on_diagonal] = np.where(used, (self.diagonal + np.append(shifts, -deltas))[order], 1)
        system = sparse.csc_array((values, pattern.indices.copy(), pattern.indptr.copy()))
        system.eliminate_zeros()
        try:
            # Wide panels and padded supernodes only slow down factors this sparse.
            if not pivoting:
                return splu(system, "NATURAL", 0.0, 1, 4, _SYMMETRIC_MODE).solve
            # Row exchanges would ruin the symmetric order, whereas COLAMD's allows for any. A dense
            # row would fill all others, so it is scaled down to be the last choice of pivot.
            weights = np.where(order < self.size, _HESSIAN_WEIGHT, 1.0)
            weights[len(self.inner) :] *= _HESSIAN_WEIGHT**2
            system.data *= weights[system.indices]
            factors = splu(system, "COLAMD", 0.1, 1, 4)
        except RuntimeError:
            raise LinAlgError from None
        return lambda right: factors.solve(weights * right)


KKTSystem = DenseSystem | SparseSystem


def factor_from_level(
    system: KKTSystem, free: Array, active: Array, shifts: Array, deltas: Array, least: int
) -> tuple[KKTSolve, int]:
    """Factor a KKT `system` with the first regularisation that works, from ``DELTAS[least]`` on.

    The matrix is ``[[H + diag(shifts), A.T], [A, -diag(deltas + DELTAS[level])]]``, for the
    variables in the mask `free` and the constraints in `active`. Later levels regularise less, and
    exchange rows. Return the solver and the level, or raise LinAlgError if every level fails.
    """
    for level in range(least, len(DELTAS)):
        with suppress(LinAlgError):
            return system.factor(free, active, shifts, deltas + DELTAS[level], level > 0), level
    raise LinAlgError


def choose_system(hessian: DenseOrSparse, matrix: DenseOrSparse, is_definite: bool) -> KKTSystem:
    """Choose the dense or the sparse KKT solver for this Hessian and constraint matrix.

    The dense one takes a Hessian or constraint matrix that is more than half full, however it is
    stored. If the Hessian is positive definite, it also serves if that is a dense array, or if its
    estimated cost is lower.
    """
    if (isinstance(hessian, np.ndarray) and is_definite) or _is_full(matrix) or _is_full(hessian):
        return DenseSystem(hessian, matrix)
    system = SparseSystem(hessian, matrix)
    if is_definite and _dense_cost(matrix.shape[1]) < system.cost:
        return DenseSystem(hessian, matrix)
    return system
