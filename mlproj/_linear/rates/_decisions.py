"""Solve a fit that has limits on its decisions."""

from collections.abc import Callable

import numpy as np

from mlproj._core import warn
from mlproj._limits import TrainingData
from mlproj._linear.diagnostics._separation import Separation
from mlproj._linear.rates._candidates import Candidate
from mlproj._linear.rates._confidence import ConfidentFit, confident_limits
from mlproj._linear.rates._margin import margin_kept, widen_margin
from mlproj._linear.rates._search import RateSearch
from mlproj._linear.solve._fitting import Fit, Search
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult


def solve_with_rates(
    fit: Fit,
    data: TrainingData,
    state: Callable[[TrainingData], Fit],
    search: Search,
    earlier: Floats | None,
    margin: float,
) -> tuple[OptimizeResult, Separation | None]:
    """Do as `Fit.solve`, and meet the rates too. ``state`` states the fit on other data.

    Where a rate binds, the model is made to keep it if scores change by ``margin``, or by less.
    """
    if confident_limits(fit.problem):
        found, separation = ConfidentFit(fit, data, state, search).run(earlier, margin)
    else:
        free, separation = fit.solve(search, earlier)
        found = RateSearch(fit, search, free).run()
        if found.x is free.x:
            return _result(found, fit, np.nan), separation
        found = widen_margin(fit, search, found, margin)
        # The limits force errors, so the classes no longer part completely.
        separation = None if separation and separation.is_complete else separation
    for name, tally in found.tallies.items():
        if len(tally.shares) > 1 and np.ptp(tally.shares) == 0 and tally.shares[0] in (0, 1):
            warn(
                f"The best model found meets {name} by giving one class to all the rows that it "
                "compares. Raise max_gap, or merge small groups."
            )
    return _result(found, fit, margin_kept(fit.problem, found, margin)), separation


def _result(found: Candidate, fit: Fit, margin: float) -> OptimizeResult:
    result = found.result(fit.problem)
    result.rate_margin = margin
    return result
