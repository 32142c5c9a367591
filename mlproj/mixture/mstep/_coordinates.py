"""The coordinates in which the engine sees one block of the M-step."""

from dataclasses import dataclass, replace

import numpy as np

from mlproj._limits import BlockLimit


@dataclass(frozen=True)
class BlockScaling:
    """A block's values are ``origin + unit * point``; the engine sees only the points.

    ``equalities`` are sums that the model itself holds at zero: a row of variables for each, and
    the coefficients that they share. They bind only the engine: every other source of points meets
    them by construction.
    """

    origin: np.ndarray
    unit: np.ndarray
    logarithmic: bool = False
    on_simplex: bool = False
    equalities: tuple[np.ndarray, np.ndarray] | None = None

    def convert(self, limit: BlockLimit) -> BlockLimit:
        """Return the limit with its ends in the units of the block's values."""
        if not self.logarithmic:
            return limit
        with np.errstate(divide="ignore"):
            lower, upper = np.log(np.maximum(limit.lower, 0)), np.log(limit.upper)
        return replace(limit, lower=lower, upper=upper)
