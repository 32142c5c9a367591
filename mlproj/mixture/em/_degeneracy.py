"""Find degenerate components: collapsed, empty, duplicated, or with too few rows."""

import numpy as np

from mlproj._kernels import _covariance
from mlproj._limits import BlockName
from mlproj.mixture.model._columns import SINGULAR_RIDGES
from mlproj.mixture.model._parameters import Parameters, Statistics
from mlproj.mixture.mstep._maximization import Estimate, Maximizer

# A component that accounts for less than this much of one row is empty.
_EMPTY_ROWS = 0.1
# Components that differ by less than this many standard deviations are the same.
_DUPLICATE_TOL = 1e-4
# Fewer rows than this are outliers rather than a cluster.
_FEW_ROWS = 5
# A covariance of d columns has an inverse with a finite mean only from d + 3 rows, and that mean is
# still three times too large at this many rows for each column.
_ROWS_PER_COLUMN = 1.5


def empty_components(statistics: Statistics, n_rows: float) -> list[int]:
    """List the components whose share of the ``n_rows`` rows is under a tenth of one row."""
    return np.flatnonzero(statistics.shares * n_rows < _EMPTY_ROWS).tolist()


def undersized_components(
    maximizer: Maximizer, statistics: Statistics, estimate: Estimate, n_rows: float
) -> list[int]:
    """List the components with too few of the ``n_rows`` rows to estimate their covariance.

    ``maximizer`` fitted ``estimate`` to ``statistics``. If the components share their eigenvectors
    and all rows together are too few for those, every component is listed.
    """
    sizes, fitted = np.round(statistics.shares * n_rows), estimate.parameters.covariances
    is_small, orientation = sizes < _FEW_ROWS, maximizer.structure.orientation
    sizes = np.round(maximizer.with_imagined_rows(statistics)[1] * n_rows)
    if orientation == "V":
        is_small |= list(map(_is_underdetermined, sizes, statistics.scatters, fitted))
    elif orientation == "E":
        pooled = (_covariance.average(x, statistics.shares) for x in (statistics.scatters, fitted))
        is_small |= _is_underdetermined(sizes.sum() - len(sizes) + 1, *pooled)
    return np.flatnonzero(is_small).tolist()


def _is_underdetermined(n_rows: float, scatter: np.ndarray, covariance: np.ndarray) -> bool:
    """Tell whether ``n_rows`` is too few for a covariance: under 1.5 per direction, plus 2.

    ``scatter`` is the rows' sample covariance, and ``covariance`` the fitted one. A direction does
    not count if a lower bound, a ridge or a constraint supplies most of its fitted variance.
    """
    if n_rows >= _ROWS_PER_COLUMN * len(scatter) + 2:
        return False
    (factor,) = _covariance.precision_factors(covariance[None])
    n_directions = np.count_nonzero(np.linalg.eigvalsh(factor.T @ scatter @ factor) > 0.5)
    return bool(n_rows < _ROWS_PER_COLUMN * n_directions + 2)


def duplicated_components(parameters: Parameters) -> list[int]:
    """List the components whose parameters repeat those of an earlier one."""
    means, covariances = parameters.means, parameters.covariances
    units = np.sqrt(_covariance.diagonals(covariances))
    matrix_units, roots = units, np.sqrt(parameters.indicators)
    # The root of a count or a flag has a standard deviation of about one half.
    means, units = np.hstack([means, roots]), np.hstack([units, np.full(roots.shape, 0.5)])
    near = np.abs(means[:, None, 0] - means[:, 0]) <= _DUPLICATE_TOL * units[:, :1]
    found = set()
    for own, other in zip(*np.nonzero(np.tril(near, -1)), strict=True):
        scale = _covariance.outer_products(matrix_units[[own]], covariances)[0]
        if np.all(np.abs(means[own] - means[other]) <= _DUPLICATE_TOL * units[own]) and np.all(
            np.abs(covariances[own] - covariances[other]) <= _DUPLICATE_TOL * scale
        ):
            found.add(int(own))
    return sorted(found)


def collapsed_components(
    maximizer: Maximizer, statistics: Statistics, estimate: Estimate
) -> list[int]:
    """List the components whose scatter is singular in more directions than that of all rows.

    Only the ridge bounds their likelihood. ``maximizer`` fitted ``estimate`` to ``statistics``.
    """
    shares, scatters = statistics.shares, maximizer.with_imagined_rows(statistics)[0]
    structure = maximizer.structure

    def count_singular(stack: np.ndarray, floors: np.ndarray = estimate.floors) -> np.ndarray:
        """Count each matrix's negligible eigenvalues, with ``floors`` added to its diagonal."""
        ridge = maximizer.columns.ridge(stack)
        if _covariance.exceed(stack, SINGULAR_RIDGES * ridge - floors).all():
            return np.zeros(len(stack), int)
        stack, units = _covariance.add_to_diagonals(stack, floors), np.sqrt(ridge)
        return (_covariance.relative_eigenvalues(stack, units) < SINGULAR_RIDGES).sum(axis=1)

    flat = count_singular(structure.pool(scatters, shares))
    if not flat.any():
        return []
    # A direction that the model or a constraint holds well above the ridge has not collapsed.
    # An equal volume holds none: it only rescales a component that is flat along its own axes.
    rescaled = (structure.volume, structure.shape) == ("E", "V") and structure.orientation != "E"
    if not rescaled or maximizer.regions[BlockName.VARIANCES].has_limits:
        fitted = estimate.parameters.covariances
        beyond_ridge = _covariance.add_to_diagonals(fitted, -2 * maximizer.ridge(scatters))
        flat = np.minimum(flat, count_singular(beyond_ridge))
    offsets = statistics.means - shares @ statistics.means
    whole = _covariance.average(scatters + _covariance.outer_products(offsets, scatters), shares)
    return np.flatnonzero(flat > count_singular(whole[None], estimate.floors.max(axis=0))).tolist()
