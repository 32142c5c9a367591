"""Shrinkage as imagined rows, which are added to each component's sufficient statistics.

EM then maximises the log-likelihood less a penalty: the Kullback-Leibler divergence of each
component from the distribution of its imagined rows, times their number. It is a conjugate prior,
so the M-step keeps its form.

The imagined rows' covariance, the *target*, is shared and fitted. The penalty is least when it is
the inverse of the components' mean precision, so each E-step sets it to that.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import kl_div

from mlproj._kernels import _covariance
from mlproj._tolerances import TINY
from mlproj.mixture.model._floors import raise_to_floor
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._structure import Structure

# For each imagined row in a covariance, each weight and each discrete column gets this many.
_OTHER_ROWS = 1 / 3
# The target's variance is at least this share of each column's squared scale. Otherwise a relation
# that is exact in most rows, such as a rounded total, would leave the likelihood unbounded.
_MIN_TARGET_FLOOR = 1e-3
# With fewer rows than this for each column, that share rises towards the second number, as the
# target would follow the scatters into directions that hold no rows.
_ROWS_PER_COLUMN, _MAX_TARGET_FLOOR = 3, 0.5


def automatic_rows(n_features: int) -> float:
    """Return the number of imagined rows for shrinkage="auto", given the continuous columns'."""
    return 3.0 * (n_features + 2)


@dataclass(frozen=True)
class Shrinkage:
    """The imagined rows of each component, as fractions of the number of real ones."""

    # Those in each covariance, and a lower bound on the target's variance in each column.
    covariance_share: float
    target_floors: np.ndarray
    # Those in each of the k mixing weights.
    weight_shares: np.ndarray
    # Their (2, k, m) sums and exposures for the indicators of the discrete parts.
    discrete: np.ndarray

    @classmethod
    def of(
        cls,
        n_imagined: float,
        n_rows: float,
        structure: Structure,
        scales: np.ndarray,
        weights: np.ndarray,
        indicators: np.ndarray,
    ) -> Self:
        """Add ``n_imagined`` rows to each covariance of a mixture that is fitted to ``n_rows``.

        The covariance model is ``structure``, and ``scales`` are the continuous columns'. The
        mixing weights are pulled towards ``weights``, and rates and probabilities towards the (k,
        m) ``indicators``.
        """
        share, k, d = n_imagined / n_rows, len(weights), len(scales)
        lack = 0.0 if structure.diagonal else 1 - (n_rows - k) / (_ROWS_PER_COLUMN * d)
        floors = max(_MAX_TARGET_FLOOR * np.clip(lack, 0, 1) ** 2, _MIN_TARGET_FLOOR) * scales**2
        # A covariance that all components share is its own target, and has nothing to gain.
        is_idle = not d or ((structure.tied or k == 1) and lack <= 0)
        discrete = _OTHER_ROWS * share * np.array([indicators, np.ones_like(indicators)])
        return cls(0.0 if is_idle else share, floors, _OTHER_ROWS * share * k * weights, discrete)

    def target(self, parameters: Parameters) -> np.ndarray | None:
        """Return the target that minimises the penalty, as a stack of one. None if it is unused."""
        if not self.covariance_share:
            return None
        precision = _covariance.squares(parameters.factors).mean(axis=0, keepdims=True)
        return raise_to_floor(_covariance.invert(precision), self.target_floors[None])

    def penalty(self, parameters: Parameters, target: np.ndarray | None) -> float:
        """Return what the mean log-likelihood loses at these parameters and their `target`."""
        weights, (sums, exposures) = np.maximum(parameters.weights, TINY), self.discrete
        total = kl_div(self.weight_shares, self.weight_shares.sum() * weights).sum()
        total += kl_div(sums, exposures * np.maximum(parameters.indicators, TINY)).sum()
        if target is not None:
            factors, own = parameters.factors, _covariance.precision_factors(target)
            traces = np.sum(_covariance.squares(factors) * target)
            ratios = _covariance.diagonals(factors) / _covariance.diagonals(own)
            total += self.covariance_share * ((traces - ratios.size) / 2 - np.log(ratios).sum())
        return float(total)

    def add_to_scatters(
        self, scatters: np.ndarray, shares: np.ndarray, target: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the components' scatters and shares of the rows, with the imagined rows included.

        A start has no ``target`` yet, and takes the mean of the scatters.
        """
        if not self.covariance_share:
            return scatters, shares
        if target is None:
            pooled = _covariance.average(scatters, shares)[None]
            target = _covariance.add_to_diagonals(pooled, self.target_floors)
        totals = shares + self.covariance_share
        imagined = np.multiply.outer(self.covariance_share / totals, target[0])
        return (scatters.T * (shares / totals)).T + imagined, totals
