"""Squared extrapolation of slow EM (SQUAREM), applied to the statistics.

The extrapolated statistics still go through the constrained M-step, so the result is feasible.
"""

import numpy as np

from mlproj._kernels import _covariance
from mlproj.mixture.model._parameters import Statistics

# A shorter jump gains less than the pass that is lost when one fails.
_MIN_LENGTH = 2.0
_GROWTH = 4.0
# A jump stirs up the fast parts of EM, which hide the slow one until a few steps have calmed them.
_TRAIL = 6


class Accelerator:
    """Proposes a jump from the last three of several statistics that plain EM steps connect."""

    def __init__(self) -> None:
        self._trail: list[Statistics] = []
        self._longest = self._length = _GROWTH

    def propose(self, statistics: Statistics) -> Statistics | None:
        """Note the newest statistics, and return better ones if the last steps extrapolate."""
        self._trail = [*self._trail[1 - _TRAIL :], statistics]
        if len(self._trail) < _TRAIL:
            return None
        fields = zip(
            *((each.shares, each.means, each.scatters) for each in self._trail[-3:]), strict=True
        )
        paths = [(old, middle - old, new - 2 * middle + old) for old, middle, new in fields]
        units = np.sqrt(np.abs(_covariance.diagonals(statistics.scatters)))
        units[units == 0] = np.inf
        metrics = [statistics.shares, units, _covariance.outer_products(units, statistics.scatters)]
        with np.errstate(all="ignore"):
            speed, bend = (
                sum(
                    np.square(path[order] / metric).T.reshape(-1, len(units)).sum(axis=0)
                    for path, metric in zip(paths, metrics, strict=True)
                )
                @ statistics.shares
                for order in (1, 2)
            )
            length = min(np.sqrt(speed / bend), self._longest)
        while length >= _MIN_LENGTH:
            shares, means, scatters = (x + 2 * length * v + length**2 * a for x, v, a in paths)
            if _is_valid(shares, scatters):
                draws = self._draws(length)
                self._trail, self._length = [], length
                return Statistics(shares / shares.sum(), means, scatters, draws)
            length /= 2
        return None

    def _draws(self, length: float) -> np.ndarray | None:
        old, middle, new = (each.draws for each in self._trail[-3:])
        if old is None or middle is None or new is None:
            return None
        draws = old + 2 * length * (middle - old) + length**2 * (new - 2 * middle + old)
        return draws if draws.min() > 0 else new

    def record(self, accepted: bool) -> None:
        """Allow longer jumps after the longest one succeeds, and shorter ones after a failure."""
        if not accepted:
            self._longest = max(self._length / _MIN_LENGTH, _MIN_LENGTH)
        elif self._length == self._longest:
            self._longest *= _GROWTH


def _is_valid(shares: np.ndarray, scatters: np.ndarray) -> bool:
    variances = _covariance.diagonals(scatters)
    if not (shares.min() > 0 and variances.min() >= 0):
        return False
    # Constant and collinear columns leave eigenvalues of zero, give or take rounding.
    units = np.where(variances > 0, np.sqrt(variances), np.inf)
    return bool(_covariance.relative_eigenvalues(scatters, units).min() > -1e-13)
