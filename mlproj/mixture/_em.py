"""The EM loop, and the choice among its runs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlproj.mixture import _covariance as covariance
from mlproj.mixture._likelihood import Statistics, expectation, mean_log_likelihood
from mlproj.mixture._maximization import AUTO_RIDGE, Maximizer, Step

# Runs closer than this in mean log-likelihood found the same maximum, and the first is kept.
_TIE = 1e-10


@dataclass(frozen=True)
class Run:
    """The last step, and the mean log-likelihood at the start and after each iteration."""

    step: Step
    log_likelihoods: list[float]
    converged: bool
    collapsed: list[int]


@dataclass(frozen=True)
class EM:
    """Expectation-maximisation on one set of rows."""

    X: np.ndarray
    sample_weight: np.ndarray | None
    maximizer: Maximizer
    tol: float
    max_iter: int
    verbose: int

    def run(self, step: Step) -> Run:
        """Iterate from a feasible start, stopping at the same iteration as scikit-learn would."""
        history: list[float] = []
        statistics, earlier, converged = None, step, False
        while True:
            finished = converged or len(history) == self.max_iter
            if finished:
                history.append(mean_log_likelihood(self.X, self.sample_weight, step.parameters))
            else:
                log_likelihood, statistics = expectation(
                    self.X, self.sample_weight, step.parameters, self.maximizer.ridge
                )
                history.append(log_likelihood)
            if self.verbose > 1:
                print(f"  Iteration {len(history) - 1}: mean log-likelihood {history[-1]:.10g}")
            change = history[-1] - history[-2] if len(history) > 1 else np.inf
            if change < 0 and len(history) > 2 and self.maximizer.ridge_is_automatic:
                # Only rounding or the tiny ridge can do this, so there is nothing more to gain.
                history.pop()
                step, converged, finished = earlier, True, True
            if finished:
                return Run(step, history, converged, self._collapsed(step, statistics))
            assert statistics is not None
            earlier, step = step, self.maximizer.step(statistics, step)
            converged = abs(change) < self.tol

    def best_run(self, starts: Iterable[Step]) -> Run:
        """Return the likeliest run, preferring any in which no component collapsed.

        A collapsed component's likelihood is as high as the ridge lets it be, and means nothing.
        """
        best = None
        for number, start in enumerate(starts):
            try:
                run = self.run(start)
            except covariance.SingularCovarianceError:
                continue
            if self.verbose:
                print(
                    f"Start {number}: mean log-likelihood {run.log_likelihoods[-1]:.10g} after "
                    f"{len(run.log_likelihoods) - 1} iterations, converged: {run.converged}"
                )
            if best is None or _rank(run) > _rank(best, bonus=_TIE):
                best = run
        if best is None:
            raise covariance.SingularCovarianceError
        return best

    def _collapsed(self, step: Step, statistics: Statistics | None) -> list[int]:
        """List the components that are flat in more directions than the data as a whole."""
        if statistics is None:
            return []
        maximizer, shares = self.maximizer, statistics.shares

        def count_flat(stack: np.ndarray) -> np.ndarray:
            return (covariance.relative_eigenvalues(stack, maximizer.units) < AUTO_RIDGE).sum(
                axis=1
            )

        offsets = statistics.means - shares @ statistics.means
        about_centre = statistics.scatters + covariance.outer_products(offsets, statistics.scatters)
        whole = np.tensordot(shares, about_centre, axes=1)[None]
        pooled = maximizer.structure.pool(statistics.scatters, shares)
        # A direction that a constraint holds well above the ridge has not collapsed.
        beyond_ridge = covariance.add_to_diagonals(
            step.parameters.covariances, -2 * maximizer.ridge
        )
        flat = np.minimum(count_flat(pooled), count_flat(beyond_ridge))
        return np.flatnonzero(flat > count_flat(whole)).tolist()


def _rank(run: Run, bonus: float = 0.0) -> tuple[bool, float]:
    return not run.collapsed, run.log_likelihoods[-1] + bonus
