"""The E-step: the objective, and the statistics of the rows that each component accounts for."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj._kernels import CentredKernel, Kernel, MissingKernel, _covariance, choose_kernel
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Census, Cut, Rows
from mlproj.mixture.estep._sizes import Sizes, find_prices
from mlproj.mixture.estep._trimming import find_cut, trimmed_weight
from mlproj.mixture.model._parameters import Parameters, Statistics


@dataclass(frozen=True)
class Evaluation:
    """The objective per unit of weight kept, and what the E-step found on the way to it."""

    objective: float
    statistics: Statistics | None
    cut: Cut | None
    prices: np.ndarray | None
    result: OptimizeResult | None
    # A `LinkState`, if rows are linked.
    links: Any = None

    @property
    def is_bound(self) -> bool:
        """Whether tangled cannot-links made the objective a lower bound."""
        return self.links is not None and self.links.colouring is not None

    @property
    def is_exact(self) -> bool:
        """False if the prices were not found, so that the objective is only an upper bound."""
        return self.result is None or self.result.success


@dataclass(frozen=True)
class Expectation:
    """The E-step on one set of rows.

    ``credits`` is the log density that a missing cell counts for in each column. Without it, the
    columns' units would decide whether incomplete rows are trimmed first or never. A weighted
    sample ``stands_for`` a larger number of rows.
    """

    data: Data
    census: Census
    trim: float = 0.0
    credits: np.ndarray | float = 0.0
    sizes: Sizes | None = None
    stands_for: int | None = None

    def __post_init__(self) -> None:
        if self.kept_weight <= 0:
            raise ValueError(f"trim={self.trim} leaves no rows. Lower it, or pass more rows.")

    @property
    def unit_weight(self) -> float:
        return self.census.weight / self.census.n_rows

    @property
    def kept_weight(self) -> float:
        return self.census.weight - trimmed_weight(self.census, self.trim)

    @property
    def n_kept(self) -> float:
        """The weight kept, in rows of the mean weight."""
        return self.kept_weight / self.census.weight * (self.stands_for or self.census.n_rows)

    @property
    def n_rows(self) -> int:
        return self.census.n_rows

    @property
    def is_costly(self) -> bool:
        """Whether a step takes far more than a pass over the rows."""
        return False

    def kernel(self, parameters: Parameters, centred: bool = False) -> Kernel:
        if self.census.n_missing_cells:
            return MissingKernel(parameters, self.credits)
        return CentredKernel(parameters) if centred else choose_kernel(parameters)

    def score(self, parameters: Parameters, previous: Evaluation | None = None) -> Evaluation:
        """Return the objective without the statistics."""
        return self._evaluate(parameters, self.kernel(parameters), previous, moments=False)

    def step(
        self, parameters: Parameters, ridge: np.ndarray | float, previous: Evaluation | None = None
    ) -> Evaluation:
        """Return the objective and the statistics, resolved down to what the ridge will add."""
        kernel = self.kernel(parameters)
        evaluation = self._evaluate(parameters, kernel, previous, moments=True)
        statistics = evaluation.statistics
        assert statistics is not None
        # Components can turn out much tighter than the parameters had suggested.
        if kernel.resolves(
            statistics.means, _covariance.add_to_diagonals(statistics.scatters, ridge)
        ):
            return evaluation
        return self._evaluate(
            parameters, self.kernel(parameters, centred=True), evaluation, moments=True
        )

    def log_likelihoods(self, parameters: Parameters) -> tuple[float, float]:
        """Return the totals of `Rows.log_likelihoods`, after trimming."""
        kernel = self.kernel(parameters)
        mixed, classified = self.data.sum(Rows.log_likelihoods, kernel, self.find_cut(kernel))
        return float(mixed), float(classified)

    def find_cut(self, kernel: Kernel) -> Cut | None:
        trimmed = trimmed_weight(self.census, self.trim)
        return find_cut(self.data, kernel, trimmed) if trimmed else None

    def _evaluate(
        self, parameters: Parameters, kernel: Kernel, previous: Evaluation | None, moments: bool
    ) -> Evaluation:
        if self.sizes is None or previous is None:
            cut, prices = self.find_cut(kernel), None
        else:
            cut, prices = previous.cut, previous.prices
        dual, result = np.nan, None
        if self.sizes is not None:
            sums_at = partial(self.data.sum, Rows.size_sums, kernel, self.unit_weight)
            cut, prices, dual, result = find_prices(self.sizes, sums_at, cut, prices)
        total, weight, *sums = self.data.sum(
            Rows.expectation, kernel, self.unit_weight, cut, prices, moments
        )
        statistics = to_statistics(kernel, *sums) if moments else None
        objective = float(dual if result else total / weight)
        return Evaluation(objective, statistics, cut, prices, result)


def to_statistics(
    kernel: Kernel, counts: np.ndarray, sums: np.ndarray, products: np.ndarray
) -> Statistics:
    shifts = sums / counts[:, None]
    scatters = kernel.unpack((products.T / counts).T)
    scatters -= _covariance.outer_products(shifts, scatters)
    return Statistics(counts / counts.sum(), kernel.origins + shifts, scatters)
