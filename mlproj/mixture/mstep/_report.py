"""The lines of the constraint report for one block of the M-step."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj._core import ReportRow
from mlproj._tolerances import ROUNDING
from mlproj.mixture.model._parts import with_exact_zeros
from mlproj.mixture.mstep._region import Region

# The report calls a limit active within this distance, in the units the engine works in.
_ACTIVE_DISTANCE = 1e-7


def report(
    region: Region, values: np.ndarray, result: OptimizeResult | None
) -> Iterator[tuple[str, ReportRow]]:
    """Yield the constraint's name and a line of the report for each limit of the region.

    ``values`` are the block's fitted variables. ``result`` is the solver's, with
    the multipliers, or None if no limit binds.
    """
    coordinates = region.coordinates
    values = with_exact_zeros(values) if coordinates.may_be_zero else values
    all_prices = {} if result is None else _shadow_prices(region, result)
    for number, (name, limit) in enumerate(region.named):
        measures, ends = limit.measure(values.ravel()), coordinates.convert(limit)
        prices = np.zeros(len(measures)) + all_prices.get(number, 0.0)
        gaps = np.minimum(np.abs(ends.lower - measures), np.abs(ends.upper - measures))
        units = coordinates.unit[limit.entries]
        units = units if number in region.boxes else units.min()
        active = (gaps <= _ACTIVE_DISTANCE * units + ROUNDING * np.abs(measures)) | (prices > 0)
        if coordinates.logarithmic:
            measures = np.exp(measures)
            prices = prices / measures
        yield from ((name, line) for line in limit.report(name, measures, active, prices))


def _shadow_prices(region: Region, result: OptimizeResult) -> dict[int, np.ndarray]:
    """Map each limit's number in the region to the objective's fall per unit that it is relaxed.

    The rates come from the multipliers in the solver's ``result``.
    """
    multipliers, least, most = np.zeros((3, len(region.coordinates.origin)))
    multipliers[region.variables] = result.bound_multipliers[: len(region.variables)] / region.unit
    least[region.variables], most[region.variables] = region.least, region.most
    prices = {number: box.claim(multipliers, least, most) for number, box in region.boxes.items()}
    for number, limit in region.linear_limits.items():
        own = region.linear.sources == number
        prices[number] = limit.price(result.multipliers[0][own] / region.linear.divisors[own])
    for position, (number, curve) in enumerate(region.curves.items()):
        prices[number] = curve.limit.price(result.multipliers[-1][position])
    return prices
