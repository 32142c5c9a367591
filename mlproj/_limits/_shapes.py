"""The kind of limit that gives a feature's effect a shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlproj._limits._scores import LinearLimit
from mlproj._rows import Floats


@dataclass(frozen=True)
class ShapeLimit(LinearLimit):
    """Differences of coefficients, at zero or more. Row ``i`` is of ``features[owners[i]]``.

    Each feature is reported once, with its least difference and the sum of its prices.
    """

    features: list[str]
    owners: NDArray[np.intp]

    def declared(self, values: Floats, active: Any, prices: Floats) -> tuple[Any, ...]:
        size = len(self.features)
        least = np.full(size, np.inf)
        np.minimum.at(least, self.owners, values)
        least[np.isinf(least)] = 0.0  # A straight line has no bend to limit.
        binds, price = (np.bincount(self.owners, each, size) for each in (active, prices))
        return self.features, least, np.zeros(size), np.full(size, np.inf), binds > 0, price
