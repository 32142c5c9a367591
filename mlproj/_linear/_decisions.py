"""Solve a fit that has limits on its decisions."""

from collections.abc import Callable

import numpy as np

from mlproj._core import warn
from mlproj._limits import TrainingData
from mlproj._linear._confidence import ConfidentFit, confident_limits
from mlproj._linear._fitting import Fit, Search
from mlproj._linear._rates import RateSearch
from mlproj._linear._separation import Separation
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult


def solve_with_rates(
    fit: Fit,
    data: TrainingData,
    state: Callable[[TrainingData], Fit],
    search: Search,
    earlier: Floats | None,
) -> tuple[OptimizeResult, Separation | None]:
    """Do as `Fit.solve`, and meet the rates too. ``state`` states the fit on other data."""
    if confident_limits(fit.problem):
        found, separation = ConfidentFit(fit, data, state, search).run(earlier)
    else:
        free, separation = fit.solve(search, earlier)
        found = RateSearch(fit, search, free).run()
        if found.x is free.x:
            return found.result(fit.problem), separation
        # The limits force errors, so the classes no longer part completely.
        separation = None if separation and separation.is_complete else separation
    for name, tally in found.tallies.items():
        if len(tally.shares) > 1 and np.ptp(tally.shares) == 0 and tally.shares[0] in (0, 1):
            warn(
                f"The best model found meets {name} by giving one class to all the rows that it "
                "compares. Raise max_gap, or merge small groups."
            )
    return found.result(fit.problem), separation
