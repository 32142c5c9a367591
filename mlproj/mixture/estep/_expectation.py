"""The E-step: the objective, and each component's expected sufficient statistics."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj._kernels import (
    CentredKernel,
    Kernel,
    MissingKernel,
    Moments,
    _covariance,
    choose_kernel,
)
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Cut, Rows, RowTotals
from mlproj.mixture.estep._sizes import Sizes, find_prices
from mlproj.mixture.estep._trimming import find_cut, trimmed_weight
from mlproj.mixture.links._posterior import Colouring
from mlproj.mixture.model._parameters import Parameters, Statistics


class LinkState(NamedTuple):
    """What one E-step on linked rows hands to the next. Both are None if no rows are linked."""

    # The assignment at which some chunklets were held, if their posterior could not be summed.
    colouring: Colouring | None = None
    # With trimming, what each row would add to the objective. The threshold applies to these.
    contributions: np.ndarray | None = None


@dataclass(frozen=True)
class Evaluation:
    """The result of one E-step."""

    # The log-likelihood per unit of weight kept, or the dual's value under limits on sizes.
    objective: float
    # None if only the objective was asked for.
    statistics: Statistics | None
    cut: Cut | None
    # The multipliers of the limits on sizes, and the engine's result for them.
    prices: np.ndarray | None
    result: OptimizeResult | None
    links: LinkState = LinkState()

    @property
    def is_lower_bound(self) -> bool:
        """Whether the cannot-links were too dense to sum over, so the objective is only a bound."""
        return self.links.colouring is not None

    @property
    def is_exact(self) -> bool:
        """False if the dual for the sizes was not solved, so the objective is an upper bound."""
        return self.result is None or self.result.success


@dataclass(frozen=True)
class Expectation:
    """The E-step on one set of rows, which leaves out the least likely fraction ``trim``.

    ``missing_log_densities`` is the log density that a missing continuous cell counts for.
    Without it, the columns' units would decide whether incomplete rows are trimmed first or never.
    A weighted sample stands for ``n_rows_represented`` rows.
    """

    data: Data
    row_totals: RowTotals
    trim: float = 0.0
    missing_log_densities: np.ndarray | float = 0.0
    sizes: Sizes | None = None
    n_rows_represented: int | None = None

    def __post_init__(self) -> None:
        if self.kept_weight <= 0:
            raise ValueError(f"trim={self.trim} leaves no rows. Lower it, or pass more rows.")

    @property
    def unit_weight(self) -> float:
        """The mean of the positive row weights, by which all are divided to keep sums in range."""
        return self.row_totals.weight / self.row_totals.n_rows

    @property
    def kept_weight(self) -> float:
        """The total weight of the rows that are not trimmed."""
        return self.row_totals.weight - trimmed_weight(self.row_totals, self.trim)

    @property
    def n_kept(self) -> float:
        """The number of rows that are not trimmed, counted in rows of the mean weight."""
        return (
            self.kept_weight
            / self.row_totals.weight
            * (self.n_rows_represented or self.row_totals.n_rows)
        )

    @property
    def n_observations(self) -> float:
        """The sample size. Large weights count as copies, but small ones do not make rows fewer."""
        return max(self.n_kept, self.kept_weight)

    @property
    def n_rows(self) -> int:
        """The number of rows of positive weight."""
        return self.row_totals.n_rows

    @property
    def is_costly(self) -> bool:
        """Whether an E-step takes far more than one pass over the rows: never, without links."""
        return False

    def kernel(self, parameters: Parameters, centred: bool = False) -> Kernel:
        """Return the routines that compute log densities and moments of rows at these parameters.

        They handle missing cells if there are any. ``centred`` forces the slower, more accurate
        kind, which subtracts each component's mean from the rows first.
        """
        if self.row_totals.n_missing_cells[: parameters.means.shape[1]].any():
            credits = self.missing_log_densities
            return parameters.kernel(partial(MissingKernel, missing_log_densities=credits))
        fastest = partial(choose_kernel, n_rows=self.n_rows)
        return parameters.kernel(CentredKernel if centred else fastest)

    def score(self, parameters: Parameters, previous: Evaluation | None = None) -> Evaluation:
        """Run the E-step for its objective only, warm-started from the ``previous`` one, if any."""
        return self._evaluate(parameters, self.kernel(parameters), previous, moments=False)

    def step(
        self, parameters: Parameters, ridge: np.ndarray | float, previous: Evaluation | None = None
    ) -> Evaluation:
        """Run the E-step for its objective and statistics, warm-started from the ``previous`` one.

        ``ridge`` is what the M-step will add to the variances. If the fast kernel's rounding would
        still matter after that, the pass is repeated with the accurate kernel.
        """
        kernel = self.kernel(parameters)
        evaluation = self._evaluate(parameters, kernel, previous, moments=True)
        statistics = evaluation.statistics
        assert statistics is not None
        # Components can turn out much tighter than the parameters had suggested.
        if kernel.is_accurate_for(
            statistics.means, _covariance.add_to_diagonals(statistics.scatters, ridge)
        ):
            return evaluation
        return self._evaluate(
            parameters, self.kernel(parameters, centred=True), evaluation, moments=True
        )

    def log_likelihoods(self, parameters: Parameters) -> tuple[float, float]:
        """Return the kept rows' total log-likelihood, and that with each in its best component."""
        kernel = self.kernel(parameters)
        return self.data.sum(Rows.log_likelihoods, kernel, self.find_cut(kernel))

    def find_cut(self, kernel: Kernel) -> Cut | None:
        """Return the threshold on log density below which rows are trimmed, or None if none are."""
        trimmed = trimmed_weight(self.row_totals, self.trim)
        return find_cut(self.data, kernel, trimmed) if trimmed else None

    def _evaluate(
        self, parameters: Parameters, kernel: Kernel, previous: Evaluation | None, moments: bool
    ) -> Evaluation:
        """Run the E-step, after finding any trimming threshold and multipliers of the size limits.

        ``kernel`` computes densities at the parameters, and ``previous`` is an earlier E-step to
        start from, or None. The M-step's statistics are computed only if ``moments`` is set.
        """
        if self.sizes is None or previous is None:
            cut, prices = self.find_cut(kernel), None
        else:
            cut, prices = previous.cut, previous.prices
        dual, result = np.nan, None
        if self.sizes is not None:
            dual_sums = partial(self.data.sum, Rows.size_sums, kernel, self.unit_weight)
            cut, prices, dual, result = find_prices(self.sizes, dual_sums, cut, prices)
        sums = self.data.sum(Rows.expectation, kernel, self.unit_weight, cut, prices, moments)
        statistics = to_statistics(kernel, sums.moments) if moments else None
        objective = float(dual if result else sums.log_likelihood / sums.weight)
        return Evaluation(objective, statistics, cut, prices, result)


def to_statistics(kernel: Kernel, moments: Moments) -> Statistics:
    """Convert the components' sums about ``kernel.origins`` to shares, means and covariances."""
    counts, sums, products, scaled_counts, discrete = moments
    is_student, total = scaled_counts.size, counts.sum()
    divisors = scaled_counts if is_student else counts
    shifts = sums / divisors[:, None]
    scatters = kernel.unpack((products.T / divisors).T)
    scatters -= _covariance.outer_products(shifts, scatters)
    return Statistics(
        counts / total,
        kernel.origins + shifts,
        (scatters.T * (scaled_counts / counts)).T if is_student else scatters,
        scaled_shares=scaled_counts / total if is_student else None,
        discrete=discrete / total if discrete.size else None,
    )
