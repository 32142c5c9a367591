"""The M-step of a discrete part: its Poisson rates, or its levels' probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.sparse.csgraph import connected_components
from scipy.special import kl_div

from mlproj._limits import BlockLimit
from mlproj._tolerances import ROUNDING, TINY
from mlproj.mixture.model._parts import RULED_OUT, DiscretePart
from mlproj.mixture.mstep._blocks import Block, Solution
from mlproj.mixture.mstep._coordinates import BlockScaling
from mlproj.mixture.mstep._region import Region

# A limited rate or probability must have a logarithm. This is lost in the rounding of a sum of one.
_LEAST = 1e-20
# The price of a limit of zero is capped at this, as rows that need the level would make it
# overflow.
_MAX_PRICE = 1e6
# A component with less of the rows than this in a column takes the whole table's values there.
_MIN_EXPOSURE = 1e-12


@dataclass(frozen=True)
class IndicatorObjective:
    """``sum(e p - s - s log(e p / s))`` for the indicators' ``sums`` s and ``exposures`` e.

    It is the Poisson deviance over two in the rates p, and the multinomial one in probabilities.
    ``pooled`` has the sums and exposures averaged over the variables that the limits make equal.
    """

    sums: np.ndarray
    exposures: np.ndarray
    pooled: np.ndarray

    def value(self, point: np.ndarray) -> float:
        """Return half the deviance at these rates or probabilities."""
        return float(kl_div(self.sums, self.exposures * point).sum())

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient, ``exposures - sums / point``."""
        return self.exposures - self.sums / point

    def hessian(self, point: np.ndarray) -> np.ndarray:
        """Return the diagonal of the Hessian, ``sums / point²``."""
        return self.sums / point**2

    def relax(self, region: Region) -> np.ndarray:
        """Return the best values under those limits that have a closed form. Others may break.

        The equalities only pool the statistics. A column then meets either its bounds, or the
        ordering of one level or rate, by isotonic regression.
        """
        sums, exposures = self.pooled
        point = np.clip(sums / exposures, region.lower, region.upper)
        for at in region.simplexes:
            point[at] = _best_probabilities(sums[at], region.lower[at], region.upper[at])
        lower, upper, taken = region.lower.copy(), region.upper.copy(), np.zeros(len(point), bool)
        sets = region.coordinates.simplexes
        sets = np.arange(len(point)) if sets is None else sets[region.variables]
        for at, gaps in region.chains:
            if np.any(np.diff(point[at]) < gaps) and not gaps.any() and not taken[at].any():
                members = np.isin(sets, sets[at])
                rising = isotonic_regression(sums[at] / exposures[at], weights=exposures[at]).x
                # The other levels share what is left, in proportion and whatever their bounds.
                lower[members], upper[members], taken[members] = _LEAST, 1.0, True
                point[at] = lower[at] = upper[at] = np.maximum(rising, _LEAST)
        for at in region.simplexes if taken.any() else []:
            point[at] = _best_probabilities(sums[at], lower[at], upper[at])
        return point


def _best_probabilities(sums: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Maximise ``sum(sums * log(p))`` over each row of probabilities p, within the bounds.

    The answer is ``clip(c * sums)``. Each round finds the c at which the free entries fill what is
    left, and fixes the side that is violated more in total (Bitran and Hax, 1981).
    """
    point, free = lower.copy(), lower < upper
    while True:
        left = np.maximum(1 - np.sum(point, axis=1, where=~free, keepdims=True), 0)
        totals = np.sum(sums, axis=1, where=free, keepdims=True)
        wanted = np.where(free, sums * (left / np.where(totals > 0, totals, 1)), point)
        point = np.clip(wanted, lower, upper)
        if not (moves := point - wanted).any():
            return point
        free &= ~((moves != 0) & (moves * moves.sum(axis=1, keepdims=True) >= 0))


class DiscreteBlock(Block):
    """The block of one part's values in k components. ``whole`` has the whole table's values."""

    def __init__(
        self,
        whole: DiscretePart,
        k: int,
        limits: Mapping[str, list[BlockLimit]],
        method: str,
        em_tol: float,
    ) -> None:
        self.whole, (size,), simplexes = whole, whole.values.shape[1:], whole.simplexes
        units = np.ones(size)
        if simplexes is None:
            units = np.where(whole.values[0] > 0, whole.values[0], 1.0)
        else:
            simplexes = (simplexes + size * np.arange(k)[:, None]).ravel()
        coordinates = BlockScaling(
            np.zeros(k * size),
            np.tile(units, k),
            least=_LEAST,
            may_be_zero=True,
            simplexes=simplexes,
        )
        super().__init__(whole.block, limits, coordinates, method, em_tol)
        # Marks the values that the bounds force to zero.
        self.ruled_out = np.zeros((k, size), bool)
        self.ruled_out.flat[self.region.variables] = self.region.most <= RULED_OUT

    def fit(self, statistics: np.ndarray, previous: Solution | None, rough: bool) -> Solution:
        """Return the feasible (k, m) values that best fit the (2, k, m) sums and exposures.

        ``previous`` and ``rough`` are as in `Block.solve`.
        """
        region, is_empty = self.region, statistics[1] < _MIN_EXPOSURE
        exposures = np.maximum(statistics[1], _MIN_EXPOSURE)
        sums = np.where(is_empty, _MIN_EXPOSURE * self.whole.values, statistics[0])
        capped = np.clip(sums, TINY, _MAX_PRICE * RULED_OUT)
        sums = np.where(self.ruled_out, capped, np.maximum(sums, _MIN_EXPOSURE * _LEAST))
        free = self.whole.estimate(sums, exposures)
        if not self.ruled_out.any() and region.contains_values(free):
            return Solution(free)
        own = sums.ravel()[region.variables], exposures.ravel()[region.variables] * region.unit
        groups = self._equal_variables
        pooled = np.array([(np.bincount(groups, x) / np.bincount(groups))[groups] for x in own])
        return self.solve(IndicatorObjective(own[0], own[1], pooled), free, previous, rough)

    @cached_property
    def _equal_variables(self) -> np.ndarray:
        """A number for each limited variable, which is the same for those that must be equal."""
        region, size = self.region, len(self.region.variables)
        if not region.bands or region.coordinates.simplexes is None:
            return np.arange(size)
        sets = np.unique(region.coordinates.simplexes[region.variables], return_inverse=True)[1]
        pairs = np.hstack([[at[:-1, 0], at[1:, 0]] for at, _ in region.bands])
        # In columns that are equal, the one level that no limit lists is equal too.
        unlisted = np.setdiff1d(np.arange(size), pairs)
        others = np.zeros(sets[-1] + 1, int)
        others[sets[unlisted]] = unlisted
        lacks_one = np.bincount(sets[unlisted], minlength=len(others))[sets[pairs]].all(axis=0)
        pairs = np.hstack([pairs, others[sets[pairs[:, lacks_one]]]])
        graph = sparse.coo_array((np.ones(pairs.shape[1]), pairs), (size, size))
        return connected_components(graph, directed=False)[1]

    def count_free(self) -> int:
        """Count the values that no equality or pair of equal bounds determines."""
        region, groups = self.region, self._equal_variables
        simplexes, n_unlimited = region.coordinates.simplexes, len(region.coordinates.unit)
        is_free = np.bincount(groups, region.lower == region.upper)[groups] == 0
        n_unlimited -= len(region.variables)
        if simplexes is None:
            return n_unlimited + int(is_free.sum())
        counts: dict[int, int] = {}
        for at in (each for matrix in region.simplexes for each in matrix):
            room = min(1 - region.least[at].sum(), region.most[at].sum() - 1)
            own, key = max(is_free[at].sum() - 1, 0) * (room > ROUNDING), groups[at].min()
            counts[key] = min(own, counts.get(key, own))
        n_sums = len(np.unique(np.delete(simplexes, region.variables)))
        return n_unlimited - n_sums + int(sum(counts.values()))
