"""Run a mixture's kernel on one block of rows, in the C extension where it can."""

import math
from typing import cast

import numpy as np

from mlproj._kernels.gaussian._covariance import SingularCovarianceError
from mlproj._kernels.gaussian._kernels import CompiledKernel, Kernel, Moments
from mlproj._kernels.gaussian._student import StudentKernel
from mlproj._kernels.mixture._product import ProductKernel
from mlproj._kernels.native import _compiled as compiled

# Smaller blocks would fit the cache better, but leave threads waiting on the interpreter lock.
_BLOCK_VALUES = 2**18
_MIN_BLOCK_ROWS, _MAX_BLOCK_ROWS = 512, 12_000
# Lower log-responsibilities are raised to this, since subnormal numbers are very slow.
_MIN_LOG_RESPONSIBILITY = -300.0
# exp takes a special path at zero, which the processor would mispredict once in every row.
_ALMOST_ZERO = -(2.0**-53)


def exponentiate(joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite (k, n) log joint densities with ``exp(joint - joint.max(axis=0))``.

    Return two arrays of length n: the sums of those over the components, by which to divide them to
    get responsibilities, and the log-sum-exp of the original values, which is the log density.
    Exponents are clipped at -300, to avoid subnormal numbers.
    """
    largest = joint.max(axis=0)
    joint -= largest
    joint.clip(_MIN_LOG_RESPONSIBILITY, _ALMOST_ZERO, out=joint)
    totals = np.exp(joint, out=joint).sum(axis=0)
    largest += np.log(totals)
    return totals, largest


def is_compiled(kernel: Kernel) -> bool:
    """Tell whether the C extension is in use and can run this kernel."""
    return kernel.model is not None and compiled.takes(None)


def rows_per_block(kernel: Kernel, moments: bool = False) -> int:
    """Return how many rows to give the kernel at once.

    ``moments`` says that the pass returns only sums. A compiled kernel of continuous columns then
    needs no memory for each row, and takes larger blocks.
    """
    if moments and is_compiled(kernel) and not isinstance(kernel, ProductKernel):
        n_moments = math.prod(cast(CompiledKernel, kernel).moments_shape)
        return compiled.block_rows(n_moments + 30 * len(kernel.origins))
    return min(max(_BLOCK_VALUES // kernel.values_per_row, _MIN_BLOCK_ROWS), _MAX_BLOCK_ROWS)


def normalise(joint: np.ndarray) -> np.ndarray:
    """Return (n, k) posterior probabilities from (k, n) log joint densities."""
    # Not clipped, unlike the E-step: callers may take logs of the smallest probabilities.
    relative = np.exp(joint - joint.max(axis=0))
    return (relative / relative.sum(axis=0)).T


def log_joint(
    kernel: Kernel, X: np.ndarray, labels: np.ndarray | None, owners: tuple[int, ...] | None
) -> np.ndarray:
    """Return the (k, n) log(mixing weight * density) of X's rows, or -inf where a label forbids.

    ``labels`` is each row's label, where -1 or None allows every component. ``owners`` is each
    component's label, or None for its own number.
    """
    if not is_compiled(kernel):
        return obey_labels(kernel.log_joint(kernel.prepare(X)), labels, owners)
    joint = np.empty((len(kernel.origins), len(X)))
    continuous, cells, others = _compiled_parts(kernel, X)
    _check(compiled.gaussians(cells, continuous.model, labels, owners, joint=joint, others=others))
    return joint


def log_densities(
    kernel: Kernel, X: np.ndarray, labels: np.ndarray | None, owners: tuple[int, ...] | None
) -> np.ndarray:
    """Return the mixture's log density at each row, over the components that its label allows.

    ``labels`` is each row's label, where -1 or None allows all. ``owners`` is each component's
    label, or None for its own number. The values equal those inside `fused_sums` bit for bit, so
    both agree on which rows are trimmed.
    """
    if not is_compiled(kernel):
        return exponentiate(log_joint(kernel, X, labels, owners))[1]
    (continuous, cells, others), densities = _compiled_parts(kernel, X), np.empty(len(X))
    rows = cells, continuous.model, labels, owners
    _check(compiled.gaussians(*rows, densities=densities, others=others))
    return densities


def fused_sums(
    kernel: Kernel,
    X: np.ndarray,
    labels: np.ndarray | None,
    owners: tuple[int, ...] | None,
    weights: np.ndarray | None,
    cut: tuple[float, float] | None,
    moments: bool,
) -> tuple[float, float, Moments | None]:
    """Run the whole E-step on a block of rows in the C extension. The kernel `is_compiled`.

    Return the log-likelihood, the total weight, and the moments if ``moments`` or else None. A row
    with a label (not -1) may join only components with that label in ``owners``, by default their
    numbers. ``cut = (level, share)`` trims rows whose log density is below the level, and keeps
    that share of those at it. None means no labels, unit ``weights`` or no trimming.
    """
    continuous, cells, others = _compiled_parts(kernel, X)
    totals, packed = np.empty(2), np.empty(continuous.moments_shape) if moments else None
    counts = np.empty(len(kernel.origins)) if isinstance(continuous, StudentKernel) else None
    rows = cells, continuous.model, labels, owners, weights, cut
    _check(compiled.gaussians(*rows, totals=totals, moments=packed, counts=counts, others=others))
    if packed is None:
        return totals[0], totals[1], None
    found = continuous.split(packed)
    if counts is not None:
        found = found._replace(counts=counts, scaled_counts=found.counts)
    if isinstance(kernel, ProductKernel) and others is not None:
        found = found._replace(discrete=kernel.discrete.sums(X, responsibilities=others))
    return totals[0], totals[1], found


def obey_labels(
    joint: np.ndarray, labels: np.ndarray | None, owners: tuple[int, ...] | None = None
) -> np.ndarray:
    """Set ``joint[j, i]`` to -inf where row i's label rules out component j, and return it.

    ``labels`` of -1 or None rule out nothing. ``owners`` is each component's label, by default its
    number.
    """
    if labels is not None:
        own = np.arange(len(joint)) if owners is None else np.asarray(owners)
        joint[(labels >= 0) & (labels != own[:, None])] = -np.inf
    return joint


def _check(is_regular: bool) -> None:
    """Raise SingularCovarianceError if the C extension reported a singular precision matrix."""
    if not is_regular:
        raise SingularCovarianceError


def _compiled_parts(
    kernel: Kernel, X: np.ndarray
) -> tuple[CompiledKernel, np.ndarray, np.ndarray | None]:
    """Return the continuous part's kernel, its columns of X, and the other parts' log densities.

    Those are (k, n), or None if there are no other parts. The kernel must be `is_compiled`.
    """
    if not isinstance(kernel, ProductKernel):
        return cast(CompiledKernel, kernel), X, None
    continuous = cast(CompiledKernel, kernel.continuous)
    return continuous, kernel.continuous_cells(X), kernel.discrete.log_densities(X)
