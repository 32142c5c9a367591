"""The coordinates in which the engine sees one block of the M-step."""

from dataclasses import dataclass, replace

import numpy as np

from mlproj._limits import BlockLimit


@dataclass(frozen=True)
class BlockScaling:
    """The change of variables ``values = origin + unit * point``. The engine sees only points.

    ``logarithmic`` says that the values are logs of what the user limits, and ``least`` is the
    smallest value of variables that must be positive. If they ``may_be_zero``, bounds can still
    hold them at `RULED_OUT`. ``simplexes`` gives each variable the number of the set within which
    it sums to one.

    ``equalities`` are those of `Structure.equalities`. Only the engine is given
    them, as every other source of points meets them by construction.
    """

    origin: np.ndarray
    unit: np.ndarray
    logarithmic: bool = False
    least: float | None = None
    may_be_zero: bool = False
    simplexes: np.ndarray | None = None
    equalities: tuple[np.ndarray, np.ndarray] | None = None

    def convert(self, limit: BlockLimit) -> BlockLimit:
        """Return the limit, with the logs of its bounds if the variables are logarithms."""
        if not self.logarithmic:
            return limit
        with np.errstate(divide="ignore"):
            lower, upper = np.log(np.maximum(limit.lower, 0)), np.log(limit.upper)
        return replace(limit, lower=lower, upper=upper)
