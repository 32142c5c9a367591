"""The E-step: the objective, and the statistics of the rows that each component accounts for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mlproj._core import ReportRow, require_memory
from mlproj._limits import Limit
from mlproj._rows.kernels import (
    CentredKernel,
    Kernel,
    MissingKernel,
    Parameters,
    Statistics,
    choose_kernel,
    exponentiate,
)
from mlproj._rows.kernels import _covariance as covariance
from mlproj.mixture.estep._assignment import assign
from mlproj.mixture.estep._data import Data, join
from mlproj.mixture.estep._passes import Census, Cut, Rows
from mlproj.mixture.estep._sizes import Sizes, solve_prices
from mlproj.mixture.estep._trimming import find_cut, mark_outliers, trimmed_weight

# With limits on sizes, rows within about this many nats of the cut are trimmed in part, which
# keeps the dual smooth.
_SOFTNESS = 0.02
_LABELLED_ROWS_IN_SAMPLE = 50
# A sample takes in this share of its size from the worst-explained rows.
_WORST_SHARE = 1 / 40


@dataclass(frozen=True)
class Evaluation:
    """The objective per unit of weight kept, and what the E-step found on the way to it."""

    objective: float
    statistics: Statistics | None
    cut: Cut | None
    prices: np.ndarray | None
    result: OptimizeResult | None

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

    def limited(self, limits: Mapping[str, list[Limit]], method: str) -> Expectation:
        """Return this E-step under limits on the clusters' sizes."""
        if not limits:
            return self
        if self.data.is_lazy:
            raise ValueError(
                "ClusterSize gives exact counts, which needs all rows in memory at once, so it "
                "cannot take Dask data. WeightBounds limits the clusters' shares, and can."
            )
        if self.trim and self.data.has_weights:
            raise ValueError(
                "ClusterSize counts rows and trim counts weight, so they cannot be used together "
                "with sample_weight. Repeat the rows instead of weighting them."
            )
        k = len(self.census.n_labelled)
        require_memory(
            8 * 4 * k * self.data.n_rows,
            f"Exact counts of {self.data.n_rows:,} rows in {k:,} clusters",
            "Use WeightBounds in place of ClusterSize.",
        )
        return replace(
            self, sizes=Sizes.from_limits(limits, self.census, round(self.n_kept), method)
        )

    def on_sample(self, size: int, rng: np.random.RandomState) -> Expectation:
        """Return the same E-step on a random sample of the rows."""
        k = len(self.census.n_labelled)
        data = self.data.draw(size, k, _LABELLED_ROWS_IN_SAMPLE, rng)
        small = replace(self, data=data, census=data.census(k), sizes=None)
        if self.sizes is not None and (sizes := self.sizes.scaled(small.n_kept)).suit(small.census):
            return replace(small, sizes=sizes)
        return small

    def enriched(self, sample: Expectation, parameters: Parameters) -> Expectation | None:
        """Return the E-step on a uniform sample and all of the worst-explained rows, in one pass.

        There is none if those rows would all be trimmed, or if sizes need rows of equal weight.
        """
        count = math.ceil(_WORST_SHARE * sample.n_rows)
        if self.sizes is not None or self.trim * self.n_rows > count:
            return None
        kernel, rows = self.kernel(parameters), sample.data.whole()
        own = rows.collect(kernel, lambda joint: exponentiate(joint)[1])
        level = np.sort(own)[min(int(2 * count * len(own) / self.n_rows) + 3, len(own) - 1)]
        parts, values = zip(*self.data.parts.collect(Rows.worst, kernel, level, count), strict=True)
        densities = np.concatenate(values)
        lowest = np.argsort(densities, kind="stable")[:count]
        worst = join(list(parts)).take(lowest)
        others = rows.take(own > densities[lowest].max(initial=-np.inf) + 1e-9)
        weights = np.ones(len(worst)) if worst.weights is None else worst.weights
        each = (self.census.weight - weights.sum()) / max(len(others), 1)
        if not len(others) or each <= 0:
            return None
        both = replace(worst, weights=weights), replace(others, weights=np.full(len(others), each))
        data = Data.of(join(list(both)))
        census = data.census(len(self.census.n_labelled))
        return replace(self, data=data, census=census, stands_for=self.n_rows)

    def kernel(self, parameters: Parameters) -> Kernel:
        if self.census.n_missing_cells:
            return MissingKernel(parameters, self.credits)
        return choose_kernel(parameters)

    def score(self, parameters: Parameters, previous: Evaluation | None = None) -> Evaluation:
        """Return the objective without the statistics."""
        return self._evaluate(self.kernel(parameters), previous, moments=False)

    def step(
        self, parameters: Parameters, ridge: np.ndarray | float, previous: Evaluation | None = None
    ) -> Evaluation:
        """Return the objective and the statistics, resolved down to what the ridge will add."""
        kernel = self.kernel(parameters)
        evaluation = self._evaluate(kernel, previous, moments=True)
        statistics = evaluation.statistics
        assert statistics is not None
        # Components can turn out much tighter than the parameters had suggested.
        if kernel.resolves(
            statistics.means, covariance.add_to_diagonals(statistics.scatters, ridge)
        ):
            return evaluation
        return self._evaluate(CentredKernel(parameters), evaluation, moments=True)

    def log_likelihoods(self, parameters: Parameters) -> tuple[float, float]:
        """Return the totals of `Rows.log_likelihoods`, after trimming."""
        kernel = self.kernel(parameters)
        mixed, classified = self.data.sum(Rows.log_likelihoods, kernel, self._find_cut(kernel))
        return float(mixed), float(classified)

    def label(self, parameters: Parameters, evaluation: Evaluation | None = None) -> Any:
        """Return each row's component, or -1 if it is trimmed. Sizes need the last evaluation."""
        kernel = self.kernel(parameters)
        if self.sizes is not None and evaluation is not None:
            return self._label_exactly(kernel, self.sizes, evaluation)
        return self.data.parts.map(_label, kernel, self._find_cut(kernel)).stack(np.zeros(1, "i4"))

    def report(self, labels: np.ndarray, evaluation: Evaluation) -> list[tuple[str, ReportRow]]:
        """Return the report's rows for the limits on sizes, given the result of `label`."""
        if self.sizes is None or evaluation.prices is None:
            return []
        weights = self.data.whole().weights
        counted = labels >= 0 if weights is None else weights > 0
        counts = np.bincount(labels[counted], minlength=len(evaluation.prices))
        return list(self.sizes.report(evaluation.prices, counts))

    def _find_cut(self, kernel: Kernel) -> Cut | None:
        trimmed = trimmed_weight(self.census, self.trim)
        return find_cut(self.data, kernel, trimmed) if trimmed else None

    def _evaluate(self, kernel: Kernel, previous: Evaluation | None, moments: bool) -> Evaluation:
        if self.sizes is None:
            found = Evaluation(np.nan, None, self._find_cut(kernel), None, None)
        else:
            found = self._price(kernel, self.sizes, previous)
        total, weight, *sums = self.data.sum(
            Rows.expectation, kernel, self.unit_weight, found.cut, found.prices, moments
        )
        objective = found.objective if found.result else float(total / weight)
        statistics = _to_statistics(kernel, *sums) if moments else None
        return Evaluation(objective, statistics, found.cut, found.prices, found.result)

    def _price(self, kernel: Kernel, sizes: Sizes, previous: Evaluation | None) -> Evaluation:
        k = len(sizes.lower)
        start = np.zeros(k) if previous is None or previous.prices is None else previous.prices
        cut = self._find_cut(kernel) if previous is None else previous.cut
        if cut is not None:
            start = np.append(start, -cut.level)
        elif not np.any((sizes.lower > 0) | (sizes.upper < sizes.total)):
            return Evaluation(np.nan, None, None, start, None)

        def split(point: np.ndarray) -> tuple[Cut | None, np.ndarray]:
            return None if cut is None else Cut(-point[k], softness=_SOFTNESS), point[:k]

        def sums(point: np.ndarray, temperature: float) -> tuple[Any, ...]:
            return self.data.sum(
                Rows.size_sums, kernel, self.unit_weight, *split(point), temperature
            )

        limits = sizes if cut is None else sizes.with_total_held()
        point, objective, result = solve_prices(limits, sums, start)
        # Prices that drift together change nothing, but would cost the later steps their digits.
        excess = sizes.excess_price(point[:k])
        point[:k] -= excess
        point[k:] += excess
        return Evaluation(float(objective), None, *split(point), result)

    def _label_exactly(self, kernel: Kernel, sizes: Sizes, evaluation: Evaluation) -> np.ndarray:
        rows, k = self.data.whole(), len(sizes.lower)
        lower, upper, prices = sizes.lower, sizes.upper, evaluation.prices
        assert prices is not None
        scores = rows.collect(kernel, np.transpose).T
        if evaluation.cut is not None:
            # The trimmed rows are one more cluster, in which every row scores the same.
            scores = np.vstack([scores, np.full(len(rows), evaluation.cut.level)])
            trimmed = len(rows) - sizes.total
            lower, upper = np.append(lower, trimmed), np.append(upper, trimmed)
            prices = np.append(prices, 0)
        if rows.weights is None:
            labels = assign(scores, lower, upper, prices)
        else:
            labels, counted = scores.argmax(axis=0), rows.weights > 0
            scores = scores[:, counted] * (rows.weights[counted] / self.unit_weight)
            labels[counted] = assign(scores, lower, upper, prices)
        return np.where(labels < k, labels, -1).astype(np.int32)


def _label(rows: Rows, kernel: Kernel, cut: Cut | None) -> np.ndarray:
    labels = rows.collect(kernel, lambda joint: joint.argmax(axis=0).astype(np.int32))
    if cut is not None:
        values = rows.collect(kernel, lambda joint: exponentiate(joint)[1])
        labels[mark_outliers(values, rows.weights, cut)] = -1
    return labels


def _to_statistics(
    kernel: Kernel, counts: np.ndarray, sums: np.ndarray, products: np.ndarray
) -> Statistics:
    shifts = sums / counts[:, None]
    scatters = kernel.unpack((products.T / counts).T)
    scatters -= covariance.outer_products(shifts, scatters)
    return Statistics(counts / counts.sum(), kernel.origins + shifts, scatters)
