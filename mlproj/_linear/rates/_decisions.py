"""Solve a fit that has limits on its rates of predicted classes."""

from collections.abc import Callable

import numpy as np

from mlproj._core import warn
from mlproj._limits import TrainingData
from mlproj._linear.diagnostics._separation import Separation
from mlproj._linear.rates._candidates import Candidate
from mlproj._linear.rates._confidence import ConfidentFit, confident_limits
from mlproj._linear.rates._margin import achieved_margin, widen_margin
from mlproj._linear.rates._search import RateSearch
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult


def solve_with_rates(
    fit: Fit,
    data: TrainingData,
    state: Callable[[TrainingData], Fit],
    settings: EngineSettings,
    earlier: Floats | None,
    margin: float,
) -> tuple[OptimizeResult, Separation | None]:
    """Solve ``fit``, on ``data``, within its limits on rates of decisions too.

    Return the result, and the separation of the classes or None. ``state`` builds the same fit on
    other data, for limits that hold rows out. ``earlier`` is parameters to start from, or None.
    Where a rate binds, the model is adjusted so that the rate still holds if the log-odds change by
    ``margin``, or by as much of it as is possible.
    """
    if confident_limits(fit.problem):
        found, separation = ConfidentFit(fit, data, state, settings).run(earlier, margin)
    else:
        relaxed, separation = fit.solve(settings, earlier)
        found = RateSearch(fit, settings, relaxed).run()
        if found.x is relaxed.x:
            return _result_with_margin(found, fit, np.nan), separation
        found = widen_margin(fit, settings, found, margin)
        # The limits force errors, so the classes are no longer completely separated.
        separation = None if separation and separation.is_complete else separation
    for name, counts in found.rate_counts.items():
        if len(counts.rates) > 1 and np.ptp(counts.rates) == 0 and counts.rates[0] in (0, 1):
            warn(
                f"The best model found meets {name} by giving one class to all the rows that it "
                "compares. Relax it, or merge small groups."
            )
    return _result_with_margin(found, fit, achieved_margin(fit.problem, found, margin)), separation


def _result_with_margin(found: Candidate, fit: Fit, margin: float) -> OptimizeResult:
    """Return the engine's result at the model ``found``, with ``margin`` as its ``rate_margin``.

    That is the change in log-odds that the limits on rates survive, or NaN if none binds.
    """
    result = found.result(fit.problem)
    result.rate_margin = margin
    return result
