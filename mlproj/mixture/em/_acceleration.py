"""SQUAREM, the squared extrapolation of EM (Varadhan and Roland, 2008).

From three successive iterates x0, x1 and x2, let r = x1 - x0 and v = x2 - 2 x1 + x0. The next point
is ``x0 + 2 a r + a² v``, with the step length ``a = |r| / |v|`` of their scheme S3.

Here the iterates are the E-step's statistics, and the norms are free of the columns' units. The
extrapolated statistics still go through the constrained M-step, so the result is feasible.
"""

import numpy as np

from mlproj._kernels import _covariance
from mlproj._tolerances import HALF_PRECISION, SOLVE_ROUNDING
from mlproj.mixture.model._parameters import Statistics

# A shorter extrapolation gains less than the E-step that is wasted when one is rejected.
_MIN_LENGTH = 2.0
# The first cap on the step length, and the factor by which a success at the cap raises it.
_LENGTH_GROWTH = 4.0
# An extrapolation excites EM's fast modes. They hide the slow one until plain steps damp them, so
# this many iterates are collected before the next.
_PLAIN_STEPS = 6
# EM can hardly bring a probability back from zero, so one step divides it by at most this.
_MAX_FALL = 10.0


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
        paths = {}
        for name, new in vars(statistics).items():
            old, middle = (getattr(each, name) for each in self._recent[-3:-1])
            if new is not None:
                paths[name] = old, middle - old, new - 2 * middle + old
        with np.errstate(all="ignore"):
            r_squared, v_squared = (
                _squared_norm({name: path[order] for name, path in paths.items()}, statistics)
                for order in (1, 2)
            )
            length = min(np.sqrt(r_squared / v_squared), self._max_length)
        while length >= _MIN_LENGTH:
            fields = {x: old + 2 * length * r + length**2 * v for x, (old, r, v) in paths.items()}
            if proposal := _as_statistics(fields, statistics):
                self._recent, self._length = [], length
                return proposal
            length /= 2
        return None

    def record(self, accepted: bool) -> None:
        """Lower the cap on the step length if the last extrapolation was not ``accepted``.

        If it was, and its length was at the cap, raise the cap.
        """
        if not accepted:
            self._max_length = max(self._length / _MIN_LENGTH, _MIN_LENGTH)
        elif self._length == self._max_length:
            self._max_length *= _LENGTH_GROWTH


def _squared_norm(changes: dict[str, np.ndarray], at: Statistics) -> np.floating:
    """Return the squared size of ``changes`` to the fields of the statistics ``at``.

    Each is relative to its component's spread, and the components count by their shares of the
    rows.
    """
    units = np.sqrt(np.abs(_covariance.diagonals(at.scatters)))
    units[units == 0] = np.inf
    metrics = {
        "shares": at.shares,
        "means": units,
        "scatters": _covariance.outer_products(units, at.scatters),
    }
    by_component = sum(
        np.square(changes[name] / metric).T.reshape(-1, len(units)).sum(axis=0)
        for name, metric in metrics.items()
    )
    total = by_component @ at.shares
    if at.discrete is not None:
        total += np.sum(changes["discrete"][0] ** 2 / at.discrete[0], where=at.discrete[0] > 0)
    if at.target is not None:
        roots = np.sqrt(_covariance.diagonals(at.target))
        total += np.sum((changes["target"] / _covariance.outer_products(roots, at.target)) ** 2)
    return total


def _as_statistics(fields: dict[str, np.ndarray], newest: Statistics) -> Statistics | None:
    """Return extrapolated ``fields`` as statistics, or None if a share or a scatter is invalid.

    Other sums that would not be positive fall back on those of the ``newest`` iterate.
    """
    shares, matrices = fields["shares"], [fields["scatters"]]
    if "target" in fields:
        # Imagined rows fill the directions in which a scatter has nothing but rounding.
        matrices = [fields["scatters"] + HALF_PRECISION * fields["target"], fields["target"]]
    if not (shares.min() > 0 and all(map(_are_semidefinite, matrices))):
        return None
    for name in fields.keys() & {"draws", "scaled_shares"}:
        fields[name] = fields[name] if fields[name].min() > 0 else getattr(newest, name)
    if newest.discrete is not None:
        fields["discrete"] = np.maximum(fields["discrete"], newest.discrete / _MAX_FALL)
    return Statistics(**fields | {"shares": shares / shares.sum()})


def _are_semidefinite(scatters: np.ndarray) -> bool:
    """Tell whether every matrix of a (k, d, d) or (k, d) stack is positive semidefinite."""
    variances = _covariance.diagonals(scatters)
    if not variances.min(initial=0) >= 0:
        return False
    # Constant and collinear columns leave eigenvalues of zero, give or take rounding.
    units = np.where(variances > 0, np.sqrt(variances), np.inf)
    scaled = scatters / _covariance.outer_products(units, scatters)
    return bool(_covariance.exceed(scaled, -SOLVE_ROUNDING).all())
