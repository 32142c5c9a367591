"""The rows of the constraint report for one block of the M-step."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj._core import ReportRow, claim_pulls
from mlproj._limits import Bound, Limit, Spread
from mlproj.mixture.mstep._coordinates import ROUNDING
from mlproj.mixture.mstep._region import Region

# The report calls a limit active within this distance, in the units the engine works in.
_ACTIVE_DISTANCE = 1e-7


def report(
    region: Region, values: np.ndarray, result: OptimizeResult | None
) -> Iterator[tuple[str, ReportRow]]:
    """Yield each limit's constraint name and report row. No result means no limit binds."""
    coordinates = region.coordinates
    for (name, limit), prices in zip(region.named, _prices(region, result), strict=True):
        measures = limit.measure(values.ravel()[limit.variables])
        gaps = np.abs(np.subtract(coordinates.span(limit), measures)).min(axis=0)
        units = coordinates.unit[limit.variables]
        units = units if isinstance(limit, Bound) else units.min()
        active = (gaps <= _ACTIVE_DISTANCE * units + ROUNDING * np.abs(measures)) | (prices > 0)
        if coordinates.logarithmic:
            measures = np.exp(measures)
            prices = prices / measures
        yield from tabulate(name, limit, measures, active, prices)


def tabulate(
    name: str, limit: Limit, measures: np.ndarray, active: np.ndarray, prices: np.ndarray
) -> Iterator[tuple[str, ReportRow]]:
    labels = [f"{name}[{label}]" if label else name for label in limit.labels]
    columns = (each.tolist() for each in (measures, limit.lower, limit.upper, active, prices))
    return ((name, row) for row in zip(labels, *columns, strict=True))


def _prices(region: Region, result: OptimizeResult | None) -> list[np.ndarray]:
    """Return the fall in the objective per unit of relaxing each limit's measure."""
    prices = [np.zeros(len(limit.labels)) for _, limit in region.named]
    if result is None:
        return prices
    pulls, least, most = np.zeros((3, len(region.coordinates.origin)))
    pulls[region.variables] = result.bound_multipliers[: len(region.variables)] / region.unit
    least[region.variables], most[region.variables] = region.least, region.most
    for number, (_, limit) in enumerate(region.named):
        if isinstance(limit, Bound):
            at, (lower, upper) = limit.variables, region.coordinates.span(limit)
            is_tight = np.where(pulls[at] > 0, upper == most[at], lower == least[at])
            prices[number] = claim_pulls(pulls, at, is_tight)
        elif (rows := region.rows.owners == number).any():
            own = result.multipliers[0][rows] / region.rows.divisors[rows]
            # A band is pressed equally at both ends, and widening it relaxes one of them.
            if isinstance(limit, Spread):
                own = max(own[own > 0].sum(), -own[own < 0].sum())
            prices[number][:] = np.abs(own)
    for row, (number, curve) in enumerate(region.curves.items()):
        prices[number][:] = abs(result.multipliers[-1][row]) * curve.limit.slope
    return prices
