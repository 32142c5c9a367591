"""The kind of limit that gives a feature's effect a shape."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._limits._base import ReportColumns
from mlproj._limits._scores import LinearLimit
from mlproj._rows import Floats

# The order of the differences that each shape limits, and their sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


class ShapeRows(NamedTuple):
    """Matrices M over all parameters, with ``M @ parameters >= 0`` if a feature has a shape.

    ``auxiliary`` has the constraints that only define auxiliary coefficients.
    """

    feature: str
    differences: sparse.csr_array
    auxiliary: sparse.csr_array


@dataclass(frozen=True)
class ShapeLimit(LinearLimit):
    """Signed differences of coefficients, which must not be negative.

    Constraint i belongs to ``features[owners[i]]``. An owner of -1 marks one that only defines an
    auxiliary coefficient, and is not reported.
    """

    features: list[str]
    owners: NDArray[np.intp]

    def declared(self, values: Floats, active: np.ndarray, prices: Floats) -> ReportColumns:
        """Merge the constraints on each feature's coefficient differences into one report row.

        The row has the least of their ``values`` (0 if there are none), whether any is ``active``,
        and the sum of their shadow ``prices``.
        """
        size, is_shown = len(self.features), self.owners >= 0
        owners, active = self.owners[is_shown], active[is_shown]
        values, prices = values[is_shown], prices[is_shown]
        least = np.full(size, np.inf)
        np.minimum.at(least, owners, values)
        least[np.isinf(least)] = 0.0  # A straight line has no second difference to limit.
        is_active, price = np.bincount(owners, active, size) > 0, np.zeros(size)
        np.add.at(price, owners, prices)
        lower, upper = np.zeros(size), np.full(size, np.inf)
        return ReportColumns(self.features, least, lower, upper, is_active, price)
