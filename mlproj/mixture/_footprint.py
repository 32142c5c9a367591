"""The memory that a mixture and its limits need, whatever the number of rows."""

import math
from collections.abc import Mapping

import numpy as np

from mlproj._core import require_memory
from mlproj._limits import BlockLimit, BlockName
from mlproj.mixture.model._structure import Structure
from mlproj.mixture.mstep._region import StatedLimits

# About how many stacks of covariances one run holds, with its statistics and their sums.
_STACKS_HELD = 12
# Copies held of the arrays with an entry per component, and the fewest rows in a block.
_COPIES_HELD, _BLOCK_ROWS = 3, 512
# For each constrained variable: its line of the report, and its part of a sparse problem.
_BYTES_PER_VARIABLE = 1500
# Copies held of the nonlinear constraints' gradients, and of the blocks of the means' Hessian. An
# ordering joins those blocks in one sparse matrix, which has indices and factors too.
_NORMALS_HELD, _METRICS_HELD, _JOINED_METRICS_HELD = 8, 4, 24


def check_memory(
    structure: Structure, k: int, d: int, limits: Mapping[BlockName, Mapping[str, list[BlockLimit]]]
) -> None:
    """Raise a MemoryError if fitting k components to d columns would exceed the memory.

    ``structure`` is the covariance model. ``limits`` is keyed by block (weights, means, variances
    or sizes) and then by constraint name. Memory for the rows is not counted.
    """
    # Components are compared in pairs, and a block of rows has a density in each.
    require_memory(
        8 * _COPIES_HELD * k * (k + _BLOCK_ROWS),
        f"A mixture of {k:,} components",
        "Use fewer. For a classifier, check that y holds classes and not measurements or names.",
    )
    n_bytes = 8 * _STACKS_HELD * math.prod(structure.stack_shape(k, d))
    if not structure.compact and structure.diagonal:
        # The covariances, precisions and factors of mclust's codes are published as matrices.
        n_bytes += 8 * 4 * k * d * d
    for_limits = sum(
        _bytes_for_limits([limit for own in named.values() for limit in own], block, structure, d)
        for block, named in limits.items()
        if any(named.values())
    )
    require_memory(
        n_bytes + for_limits,
        f"Fitting {k:,} covariances of {d:,} columns"
        + (" under these limits" if for_limits else ""),
        "Constrain fewer components or features, or use fewer columns, as from PCA."
        if for_limits
        else 'Use covariance_type="diag", fewer components, or fewer columns, as from PCA.',
    )


def _bytes_for_limits(
    limits: list[BlockLimit], block: BlockName, structure: Structure, d: int
) -> int:
    """Estimate the bytes needed to solve for one ``block`` of parameters under its ``limits``.

    The block is the weights, means, variances or sizes of a mixture of d columns with the
    covariance model ``structure``.
    """
    listed = np.concatenate([limit.entries.ravel() for limit in limits])
    variables, stated = np.unique(listed), StatedLimits(enumerate(limits))
    n_numbers = _NORMALS_HELD * len(variables) * len(stated.curved)
    if block == BlockName.MEANS and not structure.diagonal:
        held = _JOINED_METRICS_HELD if stated.orderings else _METRICS_HELD
        n_numbers += held * int(np.sum(np.bincount(variables // d) ** 2))
    return _BYTES_PER_VARIABLE * len(listed) + 8 * n_numbers
