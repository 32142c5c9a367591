"""What is wrong with a run, if anything: degenerate components, or no convergence."""

import numpy as np

from mlproj._core import format_list
from mlproj._kernels import _covariance
from mlproj._limits import BlockName
from mlproj.mixture.em._degeneracy import undersized_components
from mlproj.mixture.em._loop import EMRun
from mlproj.mixture.model._columns import SINGULAR_RIDGES
from mlproj.optimize import OptimizeResult, Status

# A component on a single point with more rows than this has found a repeated value, not an outlier.
_MIN_REPEATED_ROWS = 3.5
# Less than this much of a row on values that are ruled out is only their tiny stand-in probability.
_IMPOSSIBLE_ROWS = 0.01
_COLLAPSE_ADVICE = "Add VarianceBounds(lower=...) or EigenvalueRatio, or use fewer components."


def degenerate_components(run: EMRun) -> list[int]:
    """List the components that are collapsed, empty or copies of another."""
    return sorted({component for found in run.degenerate().values() for component in found})


def has_collapsed_on_repeated_rows(run: EMRun) -> bool:
    """Tell whether a component has collapsed onto several equal rows."""
    if not (found := run.degenerate()["collapsed"]) or run.statistics is None:
        return False
    scatters, shares = run.statistics.scatters[found], run.statistics.shares[found]
    ridge = run.em.maximizer.columns.ridge(scatters)
    points = np.all(_covariance.diagonals(scatters) < SINGULAR_RIDGES * ridge, axis=1)
    return bool(np.any(points & (shares * run.em.expectation.n_kept > _MIN_REPEATED_ROWS)))


def check_rows_are_possible(run: EMRun) -> None:
    """Raise a ValueError if a run needed a level or a count that the limits rule out."""
    maximizer, statistics = run.em.maximizer, run.statistics
    if statistics is None or statistics.discrete is None:
        return
    ruled_out = np.hstack([block.ruled_out for block in maximizer.discrete_blocks])
    if statistics.discrete[0][ruled_out].sum() * run.em.expectation.n_kept > _IMPOSSIBLE_ROWS:
        names = {name for x in maximizer.discrete_blocks for name, _ in x.region.named}
        raise ValueError(
            f"Some rows fit no component, as the limits {sorted(names)} give their levels or "
            "counts a probability of zero. Use a small positive limit, set trim, or remove them."
        )


def summarise(run: EMRun, lower_bound: float, blurred: np.ndarray) -> OptimizeResult:
    """Return the estimator's `result_` for a finished EM run, after `EMRun.certify`.

    ``lower_bound`` is the final mean log-likelihood. ``blurred`` lists the columns that are too
    nearly collinear for a covariance matrix to resolve.
    """
    results = {block: solution.result for block, solution in run.step.solutions.items()}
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
    n_rows, sizes = run.em.expectation.n_observations, run.em.expectation.sizes
    return OptimizeResult(
        fun=-lower_bound,
        success=status == Status.OPTIMAL,
        status=status,
        message=message,
        nit=run.n_iter,
        engine_steps=run.em.maximizer.n_engine_steps + (sum(sizes.steps) if sizes else 0),
        violation=max((result.violation for result in blocks.values()), default=0.0),
        blocks=blocks,
        **run.degenerate(),
        small=[]
        if run.statistics is None
        else undersized_components(run.em.maximizer, run.statistics, run.step, n_rows),
        avoided_collapse=run.avoided_collapse,
        exact_e_step=not run.evaluation.is_lower_bound,
        blurred=blurred.tolist(),
    )


def fit_warnings(
    result: OptimizeResult, names: np.ndarray | None, classes: np.ndarray | None = None
) -> list[str]:
    """Return a warning message for each fault that a mixture's `result_` records.

    ``names`` are the columns' names, or None to cite them by number. ``classes`` is each
    component's class in a classifier, and otherwise None.
    """

    def name(components: list[int]) -> str:
        """Return the subject of a message, such as "Components [0, 2]", with their classes."""
        owners = (
            "" if classes is None else f", of classes {format_list(classes[components].tolist())},"
        )
        return f"Components {format_list(components)}{owners}"

    messages = [] if result.success else [result.message]
    if result.collapsed:
        messages.append(
            f"{name(result.collapsed)} collapsed onto too few distinct rows, so their "
            f"variance and the likelihood are set by reg_covar. {_COLLAPSE_ADVICE}"
        )
    elif result.avoided_collapse:
        messages.append(
            "In other starts a component collapsed onto too few distinct rows, where the "
            "likelihood has no maximum. This fit is the best of those that did not, and may be a "
            f"poor one. {_COLLAPSE_ADVICE}"
        )
    if result.empty:
        messages.append(
            f"{name(result.empty)} are empty: no row belongs to them, so their parameters "
            "mean nothing. Use fewer components or another start, or check their constraints."
        )
    if few := sorted(set(result.small) - {*result.collapsed, *result.empty}):
        messages.append(
            f"{name(few)} have too few rows to estimate their parameters from. If those are "
            "outliers, set trim or remove them. Otherwise use fewer components or columns, a "
            'simpler covariance_type such as "tied" or "diag", shrinkage, or a tight '
            "EigenvalueRatio."
        )
    if result.blurred:
        shown = result.blurred if names is None else names[result.blurred].tolist()
        messages.append(
            f"Columns {format_list(shown)} follow from each other so nearly that their difference "
            "is lost in rounding. If it matters, as between a start and an end time, pass it as a "
            "column in place of one of them. If not, drop one."
        )
    if result.duplicated:
        messages.append(
            f"{name(result.duplicated)} are copies of others, which EM cannot part. Use "
            "fewer components, or starting means that differ."
        )
    return messages
