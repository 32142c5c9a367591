"""The coordinates in which the engine sees one block of the M-step."""

from dataclasses import dataclass, replace

import numpy as np

from mlproj._limits import BlockLimit


@dataclass(frozen=True)
class BlockScaling:
    """The change of variables ``values = origin + unit * point``. The engine sees only points.

    ``logarithmic`` says that the values are logs of what the user limits, and ``on_simplex`` that
    they sum to one. ``equalities`` are those of `Structure.equalities`. Only the engine is given
    them, as every other source of points meets them by construction.
    """

    origin: np.ndarray
    unit: np.ndarray
    logarithmic: bool = False
    on_simplex: bool = False
    equalities: tuple[np.ndarray, np.ndarray] | None = None

    def convert(self, limit: BlockLimit) -> BlockLimit:
        """Return the limit, with the logs of its bounds if the variables are logarithms."""
        if not self.logarithmic:
            return limit
        with np.errstate(divide="ignore"):
            lower, upper = np.log(np.maximum(limit.lower, 0)), np.log(limit.upper)
        return replace(limit, lower=lower, upper=upper)
