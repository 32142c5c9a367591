"""SQUAREM, the squared extrapolation of EM (Varadhan and Roland, 2008).

From three successive iterates x0, x1 and x2, let r = x1 - x0 and v = x2 - 2 x1 + x0. The next point
is ``x0 + 2 a r + a² v``, with the step length ``a = |r| / |v|`` of their scheme S3.

Here the iterates are the E-step's statistics, and the norms are free of the columns' units. The
extrapolated statistics still go through the constrained M-step, so the result is feasible.
"""

import numpy as np

from mlproj._kernels import _covariance
from mlproj._tolerances import SOLVE_ROUNDING
from mlproj.mixture.model._parameters import Statistics

# A shorter extrapolation gains less than the E-step that is wasted when one is rejected.
_MIN_LENGTH = 2.0
# The first cap on the step length, and the factor by which a success at the cap raises it.
_LENGTH_GROWTH = 4.0
# An extrapolation excites EM's fast modes. They hide the slow one until plain steps damp them, so
# this many iterates are collected before the next.
_PLAIN_STEPS = 6


class Squarem:
    """The recent iterates of one EM run, and the adaptive cap on its step length."""

    def __init__(self) -> None:
        self._recent: list[Statistics] = []
        self._max_length = self._length = _LENGTH_GROWTH

    def propose(self, statistics: Statistics) -> Statistics | None:
        """Record the newest EM iterate, and return extrapolated statistics if a step is due.

        The step is halved until the shares are positive and the scatters semidefinite. None means
        to take a plain EM step: too few iterates are recorded, or the step is too short to pay.
        """
        self._recent = [*self._recent[1 - _PLAIN_STEPS :], statistics]
        if len(self._recent) < _PLAIN_STEPS:
            return None
        fields = zip(
            *((each.shares, each.means, each.scatters) for each in self._recent[-3:]), strict=True
        )
        paths = [(old, middle - old, new - 2 * middle + old) for old, middle, new in fields]
        units = np.sqrt(np.abs(_covariance.diagonals(statistics.scatters)))
        units[units == 0] = np.inf
        metrics = [statistics.shares, units, _covariance.outer_products(units, statistics.scatters)]
        with np.errstate(all="ignore"):
            r_squared, v_squared = (
                sum(
                    np.square(path[order] / metric).T.reshape(-1, len(units)).sum(axis=0)
                    for path, metric in zip(paths, metrics, strict=True)
                )
                @ statistics.shares
                for order in (1, 2)
            )
            length = min(np.sqrt(r_squared / v_squared), self._max_length)
        while length >= _MIN_LENGTH:
            shares, means, scatters = (x + 2 * length * r + length**2 * v for x, r, v in paths)
            if _are_valid_statistics(shares, scatters):
                draws = self._extrapolate_draws(length)
                self._recent, self._length = [], length
                return Statistics(shares / shares.sum(), means, scatters, draws)
            length /= 2
        return None

    def _extrapolate_draws(self, length: float) -> np.ndarray | None:
        """Extrapolate each component's expected count per row, counting a must-link group once.

        The result is ``x0 + 2 a r + a² v``, where r and v are the first and second differences of
        the last three iterates and ``a = length``. It is the newest iterate if any entry would be
        <= 0, and None without such groups.
        """
        old, middle, new = (each.draws for each in self._recent[-3:])
        if old is None or middle is None or new is None:
            return None
        draws = old + 2 * length * (middle - old) + length**2 * (new - 2 * middle + old)
        return draws if draws.min() > 0 else new

    def record(self, accepted: bool) -> None:
        """Lower the cap on the step length if the last extrapolation was not ``accepted``.

        If it was, and its length was at the cap, raise the cap.
        """
        if not accepted:
            self._max_length = max(self._length / _MIN_LENGTH, _MIN_LENGTH)
        elif self._length == self._max_length:
            self._max_length *= _LENGTH_GROWTH


def _are_valid_statistics(shares: np.ndarray, scatters: np.ndarray) -> bool:
    """Tell whether every component has a positive share of rows and a semidefinite scatter."""
    variances = _covariance.diagonals(scatters)
    if not (shares.min() > 0 and variances.min() >= 0):
        return False
    # Constant and collinear columns leave eigenvalues of zero, give or take rounding.
    units = np.where(variances > 0, np.sqrt(variances), np.inf)
    return bool(_covariance.relative_eigenvalues(scatters, units).min() > -SOLVE_ROUNDING)
