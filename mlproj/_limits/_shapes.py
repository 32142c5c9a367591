"""The kind of limit that gives a feature's effect a shape."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlproj._limits._base import ReportColumns
from mlproj._limits._scores import LinearLimit
from mlproj._rows import Floats


@dataclass(frozen=True)
class ShapeLimit(LinearLimit):
    """Signed differences of coefficients, which must not be negative.

    Constraint i belongs to ``features[owners[i]]``.
    """

    features: list[str]
    owners: NDArray[np.intp]

    def declared(self, values: Floats, active: np.ndarray, prices: Floats) -> ReportColumns:
        """Merge the constraints on each feature's coefficient differences into one report row.

        The row has the least of their ``values`` (0 if there are none), whether any is ``active``,
        and the sum of their shadow ``prices``.
        """
        size = len(self.features)
        least = np.full(size, np.inf)
        np.minimum.at(least, self.owners, values)
        least[np.isinf(least)] = 0.0  # A straight line has no second difference to limit.
        is_active, price = np.bincount(self.owners, active, size) > 0, np.zeros(size)
        np.add.at(price, self.owners, prices)
        lower, upper = np.zeros(size), np.full(size, np.inf)
        return ReportColumns(self.features, least, lower, upper, is_active, price)
