"""The door to the compiled kernels: which variant is in use, and calls that make their outputs."""

import os
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from mlproj._rows import Floats

try:
    native: Any = import_module("mlproj._kernels.native._native")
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


def takes(X: Any) -> bool:
    """Whether the compiled kernels are in use and can read this matrix."""
    return ACTIVE != "numpy" and not sparse.issparse(X)


def block_rows(work_per_row: int) -> int:
    return min(max(_CALL_WORK // work_per_row, 2048), 65536) // 64 * 64


def _variant() -> int:
    return AVAILABLE.index(ACTIVE) - 1


def _plain(values: Any, dtype: type) -> Any:
    """Return None as it is, and anything else as a contiguous, aligned array."""
    if values is None:
        return None
    array: Any = np.ascontiguousarray(values, dtype)
    return array if array.flags.aligned else array.copy()


_doubles, _codes = partial(_plain, dtype=np.float64), partial(_plain, dtype=np.int32)


def gaussians(
    X: Any,
    model: tuple[Any, ...],
    labels: Any,
    owners: Any,
    weights: Any = None,
    cut: Any = None,
    **outputs: Floats,
) -> None:
    """Fill any of ``totals``, ``moments``, ``joint`` and ``densities``, given a kernel's model."""
    level, share = (-np.inf, 1.0) if cut is None else cut[:2]
    wanted = (outputs.get(name) for name in ("totals", "moments", "joint", "densities"))
    known = _codes(labels), _codes(owners)
    # A model that was sent to a worker can lie at any offset in the message that carried it.
    model = *model[:2], *map(_doubles, model[2:])
    native.gaussians(_variant(), X, _doubles(weights), *known, level, share, *model, *wanted)


def gaussian_model(k: int, diagonal: bool, **arrays: Floats) -> tuple[Any, ...]:
    names = "centre", "coefficients", "means", "factors", "peaks"
    return k, diagonal, *(_doubles(arrays.get(name)) for name in names)


def logistic(
    X: Any,
    shift: Floats | None,
    parameters: Floats,
    labels: Any,
    weights: Floats,
    members: Any = (),
    member_weights: Floats | None = None,
    n_means: int = 1,
    hessian: Floats | None = None,
) -> tuple[Floats, Any]:
    """Return each mean's summed loss and, unless ``hessian`` is to be filled, its gradient.

    Each row of ``members`` gives the number of a further mean that each row of X is in, or -1.
    """
    values = np.empty(n_means)
    sums = np.empty((n_means * len(parameters), parameters.shape[1])) if hessian is None else None
    model = (
        _doubles(shift),
        len(parameters),
        _doubles(parameters),
        _codes(labels),
        _doubles(weights),
    )
    subsets = len(members), _codes(members if len(members) else None), _doubles(member_weights)
    native.logistic(_variant(), X, *model, *subsets, values, sums, hessian)
    return values, sums


def scan(X: Any, origin: Floats | None, weights: Floats | None) -> Floats:
    """Return each column's weight, sum and sum of squares about an origin, and its NaN cells."""
    sums = np.empty((4, X.shape[1]))
    native.scan(_variant(), X, _doubles(origin), _doubles(weights), sums)
    return sums


def sparse_product(block: Any, curvature: Floats, move: Floats) -> Floats | None:
    """Return ``Z.T @ (curvature * (Z @ move))`` for ``Z = [block, 1]``, or None if it cannot."""
    if ACTIVE == "numpy" or not sparse.issparse(block) or block.indices.dtype != np.int32:
        return None
    sums, rows = np.zeros(move.shape), (_codes(block.indices), _codes(block.indptr))
    native.sparse_product(_doubles(block.data), *rows, _doubles(curvature), _doubles(move), sums)
    return sums
