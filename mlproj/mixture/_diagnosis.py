"""What is wrong with a run, if anything: degenerate components, or no convergence."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj.constraints._mixture_limits import BlockName
from mlproj.mixture import _covariance as covariance
from mlproj.mixture._em import Run
from mlproj.mixture._maximization import Step
from mlproj.optimize import Status

# A variance within this many automatic ridges of zero is none at all.
_FLAT_RIDGES = 100
# A component that accounts for less than this much of one row is empty.
_EMPTY_ROWS = 0.1
_HEAP_ROWS = 3.5
_AGAINST_COLLAPSE = "Add VarianceBounds(lower=...) or EigenvalueRatio, or use fewer components."


def empty_components(run: Run) -> list[int]:
    if run.statistics is None:
        return []
    counts = run.statistics.shares * run.em.expectation.n_kept
    return np.flatnonzero(counts < _EMPTY_ROWS).tolist()


def collapsed_components(run: Run) -> list[int]:
    """List the components that are flat in more directions than the data as a whole."""
    if run.statistics is None:
        return []
    maximizer, shares, scatters = run.em.maximizer, run.statistics.shares, run.statistics.scatters
    structure = maximizer.structure

    def count_flat(stack: np.ndarray) -> np.ndarray:
        units = np.sqrt(maximizer.columns.ridge(stack))
        return (covariance.relative_eigenvalues(stack, units) < _FLAT_RIDGES).sum(axis=1)

    flat = count_flat(structure.pool(scatters, shares))
    if not flat.any():
        return []
    # A direction that the model or a constraint holds well above the ridge has not collapsed.
    # An equal volume holds none: it only rescales a component that is flat along its own axes.
    rescaled = (structure.volume, structure.shape) == ("E", "V") and structure.orientation != "E"
    if not rescaled or maximizer.regions[BlockName.VARIANCES].has_limits:
        fitted = run.step.parameters.covariances
        beyond_ridge = covariance.add_to_diagonals(fitted, -2 * maximizer.ridge(scatters))
        flat = np.minimum(flat, count_flat(beyond_ridge))
    offsets = run.statistics.means - shares @ run.statistics.means
    whole = covariance.average(scatters + covariance.outer_products(offsets, scatters), shares)
    return np.flatnonzero(flat > count_flat(whole[None])).tolist()


def invites_collapse(passed_over: list[Run], n_runs: int) -> bool:
    """Tell whether collapses are a feature of the data, rather than the bad luck of a few starts.

    They are if half of the runs have one, or if one is onto a heap of equal rows.
    """
    collapses = [(run, found) for run in passed_over if (found := collapsed_components(run))]
    for run, found in collapses:
        assert run.statistics is not None
        scatters, shares = run.statistics.scatters[found], run.statistics.shares[found]
        ridge = run.em.maximizer.columns.ridge(scatters)
        points = np.all(covariance.diagonals(scatters) < _FLAT_RIDGES * ridge, axis=1)
        if np.any(points & (shares * run.em.expectation.n_kept > _HEAP_ROWS)):
            return True
    return 2 * len(collapses) >= n_runs


def summarise(run: Run, certified: Step) -> OptimizeResult:
    """Return `result_`."""
    results = {block: solution.result for block, solution in certified.solutions.items()}
    results[BlockName.SIZES] = run.evaluation.result
    blocks = {str(block): result for block, result in results.items() if result is not None}
    status, message = Status.OPTIMAL, "EM converged, and the constraints hold."
    if not run.converged:
        status = Status.MAX_ITERATIONS
        message = "EM did not converge, though the constraints hold. Raise max_iter or tol."
    for block, result in blocks.items():
        if not result.success:
            status = result.status
            message = f"The {block} obey their constraints but may not be optimal. {result.message}"
    return OptimizeResult(
        fun=-run.history[-1],
        success=status == Status.OPTIMAL,
        status=status,
        message=message,
        nit=run.n_iter,
        violation=max((result.violation for result in blocks.values()), default=0.0),
        blocks=blocks,
        collapsed=collapsed_components(run),
        empty=empty_components(run),
        avoided_collapse=run.avoided_collapse,
    )


def complaints(result: OptimizeResult) -> list[str]:
    """Return the warnings that a result calls for."""
    messages = [] if result.success else [result.message]
    if result.collapsed:
        messages.append(
            f"Components {result.collapsed} collapsed onto too few distinct rows, so their "
            f"variance and the likelihood are set by reg_covar. {_AGAINST_COLLAPSE}"
        )
    elif result.avoided_collapse:
        messages.append(
            "In other starts a component collapsed onto too few distinct rows, where the "
            "likelihood has no maximum. This fit is the best of those that did not, and may be a "
            f"poor one. {_AGAINST_COLLAPSE}"
        )
    if result.empty:
        messages.append(
            f"Components {result.empty} are empty: no row belongs to them, so their parameters "
            "mean nothing. Use fewer components or another start, or check their constraints."
        )
    return messages
