"""Calls into the C extension, and the choice of its variant for this processor."""

import os
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mlproj._rows import Floats, is_sparse

native: ModuleType | None
try:
    native = import_module("mlproj._kernels.native._native")
except ImportError:
    native = None

AVAILABLE: tuple[str, ...] = ("numpy", *(native.variants() if native else ()))
# The variant in use. Every process reads it for itself, so workers need not be alike.
ACTIVE = os.environ.get("MLPROJ_KERNELS", "").lower() or AVAILABLE[-1]
if ACTIVE not in AVAILABLE:
    raise ImportError(
        f"MLPROJ_KERNELS is {ACTIVE!r}, but this build and processor have {list(AVAILABLE)}. "
        "Choose one of those, or unset it."
    )

# A compiled call should make about this many multiplications, so that Python's share is small.
_CALL_WORK = 2**23


def takes(X: object) -> bool:
    """Tell whether the compiled kernels are in use and X, which may be None, is not sparse."""
    return ACTIVE != "numpy" and (X is None or not is_sparse(X))


def block_rows(work_per_row: int) -> int:
    """Return the rows per compiled call, from 2,048 to 65,536, given multiplications per row."""
    return min(max(_CALL_WORK // work_per_row, 2048), 65536) // 64 * 64


def _extension() -> ModuleType:
    """Return the C extension. Callers have checked with `takes` that it is in use."""
    assert native is not None
    return native


def _variant() -> int:
    """Return the number by which the C extension knows the active instruction set."""
    return AVAILABLE.index(ACTIVE) - 1


def _contiguous(values: ArrayLike | None, dtype: type) -> np.ndarray | None:
    """Return ``values`` as a contiguous, aligned array of ``dtype``, or None for None."""
    if values is None:
        return None
    array: np.ndarray = np.ascontiguousarray(values, dtype)
    return array if array.flags.aligned else array.copy()


_doubles, _int32s = partial(_contiguous, dtype=np.float64), partial(_contiguous, dtype=np.int32)


class GaussianModel(NamedTuple):
    """A mixture as the C extension reads it.

    `QuadraticKernel` gives ``centre`` and ``coefficients``, and `CentredKernel` the next three.
    `MissingKernel` adds the last three to those, and its factors are for standardised columns.
    `StudentKernel` adds ``dof`` and its two arrays to a model whose log peaks are zero.
    """

    n_components: int
    diagonal: bool
    dof: float = np.inf
    centre: Floats | None = None
    coefficients: Floats | None = None
    means: Floats | None = None
    factors: Floats | None = None
    log_peaks: Floats | None = None
    student_peaks: Floats | None = None
    # What the log of the t density's peak gains if only 0, 1, ..., d cells are observed.
    student_ratios: Floats | None = None
    inverse_units: Floats | None = None
    cell_corrections: Floats | None = None
    precisions: Floats | None = None


def gaussians(
    X: np.ndarray,
    model: GaussianModel,
    labels: np.ndarray | None,
    owners: tuple[int, ...] | None,
    weights: Floats | None = None,
    cut: tuple[float, float] | None = None,
    *,
    totals: Floats | None = None,
    moments: Floats | None = None,
    joint: Floats | None = None,
    densities: Floats | None = None,
    counts: Floats | None = None,
    others: Floats | None = None,
) -> bool:
    """Run the E-step on the rows of X, and write into whichever output arrays are given.

    ``totals`` gets the weighted log-likelihood and the weight, ``moments`` the kernel's packed
    moments, ``joint`` the (k, n) log joint densities, and ``densities`` each row's log density. A
    row with a label (not -1) may join only components with that label in ``owners``, by default
    their numbers. With ``cut = (level, share)``, the sums omit rows whose log density is below the
    level, and count that share of those at it. None means no labels, unit ``weights`` or no cut.

    With Student t components, ``counts`` gets their total responsibilities. ``others`` has the
    (k, n) log densities of columns that are not in X, which are added to X's. If ``moments`` is
    given, it is overwritten with the weighted responsibilities.

    Returns False, and the outputs are void, if some row's missing cells have a singular precision.
    """
    by_row = joint, densities, others
    if is_sorted := model.precisions is not None:
        order = _pattern_order(X)
        X, weights, labels = (
            X.take(order, axis=0),
            _in_order(weights, order),
            _in_order(labels, order),
        )
        joint, densities, others = (_in_order(x, order) for x in by_row)
    level, share = (-np.inf, 1.0) if cut is None else cut
    rows = X, _doubles(weights), _int32s(labels), _int32s(owners)
    # A model that was sent to a worker can lie at any offset in the message that carried it.
    mixture = *model[:3], *map(_doubles, model[3:])
    outputs = totals, moments, joint, densities, counts, others
    is_regular = _extension().gaussians(_variant(), *rows, level, share, *mixture, *outputs)
    for output, found in zip(by_row, (joint, densities, others), strict=True) if is_sorted else ():
        if output is not None:
            output[..., order] = found
    return is_regular


def _pattern_order(X: np.ndarray) -> np.ndarray:
    """Return the order that sorts X's rows by their number of NaN cells, then by a hash of which.

    Neighbouring rows then solve systems of one size, and share them if their patterns are equal.
    The keys have 16 bits, which NumPy sorts in linear time, so X should have under 256 columns.
    """
    hashes = np.arange(1, X.shape[1] + 1) ** 3 % 251
    # These sums of small whole numbers are exact.
    keys = np.dot(np.isnan(X), 2.0**16 + hashes).astype(np.uint32)
    return np.argsort((keys >> 16 << 8 | keys & 255).astype(np.uint16), kind="stable")


def _in_order(values: np.ndarray | None, order: np.ndarray) -> np.ndarray | None:
    """Return a copy of ``values`` with the last axis in this order, or None for None."""
    return None if values is None else values.take(order, axis=-1)


def gaussian_model(n_components: int, diagonal: bool, **arrays: Floats) -> GaussianModel:
    """Pack a mixture for the C extension, with contiguous arrays so that no call has to copy them.

    ``diagonal`` is whether the covariances are diagonal. ``arrays`` are `GaussianModel`'s fields.
    """
    return GaussianModel(n_components, diagonal, np.inf, **{x: _doubles(arrays[x]) for x in arrays})


def lloyd(X: np.ndarray, weights: Floats, centres: Floats) -> tuple[Floats, Floats, float]:
    """Give each weighted row of X to the nearest of the (k, d) centres. Tied ones share it.

    Returns the clusters' (k, 1) weights and (k, d) sums, and the sum of squared distances.
    """
    coefficients = np.column_stack([np.square(centres).sum(axis=1), -2 * centres])
    sums, inertia = np.empty(coefficients.shape), np.empty(1)
    arrays = _doubles(coefficients), _doubles(weights), sums, inertia
    _extension().lloyd(_variant(), X, len(centres), *arrays)
    return sums[:, :1], sums[:, 1:], inertia[0]


def factorise(stack: Floats, shifts: Floats | None, inverts: bool) -> tuple[np.ndarray, Floats]:
    """Mark which (k, d, d) matrices are positive definite with (k, d) ``shifts`` on the diagonals.

    If ``inverts``, the second result has for each of those an upper triangular U such that
    ``U @ U.T`` is its inverse. Its other entries are undefined.
    """
    definite, factors = np.empty(len(stack), np.int32), np.empty(stack.shape)
    _extension().factorise(
        stack.shape[1], inverts, _doubles(stack), _doubles(shifts), factors, definite
    )
    return definite > 0, factors


def jacobi_sweep(axes: Floats, scatters: Floats, costs: Floats, tie_tol: float) -> Floats:
    """Return the axes after one sweep of plane rotations, as `_common_axes.jacobi_sweep` does."""
    rotated, axes = _doubles(axes.T @ scatters @ axes), axes.copy(order="C")
    _extension().jacobi_sweep(*costs.shape, tie_tol, _doubles(costs), rotated, axes)
    return axes


def add_level_entries(cells: np.ndarray, starts: np.ndarray, table: Floats, totals: Floats) -> None:
    """Add ``table[starts[j] + cells[i, j]]`` to ``totals[:, i]``, for each row i and column j.

    ``cells`` are level numbers, and NaN adds nothing. The last of ``starts`` is the table's length.
    """
    _extension().levels(
        _variant(), cells, len(totals), False, _int32s(starts), _doubles(table), totals
    )


def sum_by_level(cells: np.ndarray, starts: np.ndarray, values: Floats) -> Floats:
    """Return a table whose row ``starts[j] + c`` sums ``values[:, i]`` for ``cells[i, j] == c``.

    NaN cells count for no level. The last of ``starts`` is the table's length.
    """
    table = np.empty((starts[-1], len(values)))
    _extension().levels(
        _variant(), cells, len(values), True, _int32s(starts), table, _doubles(values)
    )
    return table


def logistic(
    X: np.ndarray,
    shift: Floats | None,
    parameters: Floats,
    labels: ArrayLike,
    weights: Floats,
    members: np.ndarray | Sequence[np.ndarray] = (),
    member_weights: Floats | None = None,
    n_means: int = 1,
    hessian: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return weighted sums of the logistic loss over ``n_means`` sets of rows, and gradients.

    The scores are ``[X - shift, 1] @ parameters.T``, where None is no shift, and ``labels`` are
    class indices. Set 0 is all rows, under ``weights``. Each array in ``members`` puts each row in
    one further set, or in none for -1, under ``member_weights``. The gradients are (n_means *
    n_scores, d + 1). An array ``hessian`` is filled with that of set 0.
    """
    values = np.empty(n_means)
    sums = np.empty((n_means * len(parameters), parameters.shape[1]))
    model = (
        _doubles(shift),
        len(parameters),
        _doubles(parameters),
        _int32s(labels),
        _doubles(weights),
    )
    subsets = len(members), _int32s(members if len(members) else None), _doubles(member_weights)
    _extension().logistic(_variant(), X, *model, *subsets, values, sums, hessian)
    return values, sums


def scan(X: np.ndarray, origin: Floats | None, weights: Floats | None) -> Floats:
    """Return a (4, d) array of weighted column sums of ``X - origin``, skipping NaN cells.

    Its rows are the weight, the sum, the sum of squares, and the number of NaN cells. None means an
    origin of zero, or unit weights.
    """
    sums = np.empty((4, X.shape[1]))
    _extension().scan(_variant(), X, _doubles(origin), _doubles(weights), sums)
    return sums


def sparse_product(
    block: np.ndarray | sparse.csr_array, curvature: Floats, move: Floats
) -> Floats | None:
    """Return the Hessian-vector product ``Z.T @ (curvature * (Z @ move))``, for ``Z = [block, 1]``.

    ``curvature`` has an entry for each row. The result is None unless the C extension is in use and
    the block is CSR with 32-bit indices.
    """
    if ACTIVE == "numpy" or isinstance(block, np.ndarray) or block.indices.dtype != np.int32:
        return None
    sums, rows = np.zeros(move.shape), (_int32s(block.indices), _int32s(block.indptr))
    _extension().sparse_product(
        _doubles(block.data), *rows, _doubles(curvature), _doubles(move), sums
    )
    return sums


def sparse_gram(block: sparse.csr_array) -> Floats:
    """Return ``block.T @ block`` as a dense matrix, by the C extension if that is in use."""
    if ACTIVE == "numpy" or block.nnz > np.iinfo(np.int32).max or not block.shape[1]:
        return (block.T @ block).toarray()
    half, rows = np.zeros((block.shape[1],) * 2), (_int32s(block.indices), _int32s(block.indptr))
    _extension().sparse_gram(*block.shape, _doubles(block.data), *rows, half)
    return half + half.T


def spline_entries(
    cells: tuple[np.ndarray, Floats],
    outer: Floats,
    offset: int,
    slot: int,
    rows: tuple[np.ndarray, Floats],
) -> bool:
    """Write each cell's three quadratic B-splines into the columns ``slot`` onwards of ``rows``.

    ``cells`` are the knot intervals and the positions in them. ``outer`` is (2, n_intervals): the
    first B-spline's value at each interval's start, and the last's at its end. ``rows`` are the
    contiguous column indices, which count from ``offset``, and values of a sparse matrix, each with
    a row for each cell. A cell with a negative interval gets zeros.

    Return False, having done nothing, unless the C extension is in use and the indices are int32.
    """
    if ACTIVE == "numpy" or rows[0].dtype != np.int32:
        return False
    arrays = _int32s(cells[0]), _doubles(cells[1]), _doubles(outer)
    _extension().spline_entries(*arrays, offset, slot, rows[0].shape[1], *rows)
    return True
