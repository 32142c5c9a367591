"""Double a mixture's dimension, and show the time and the peak memory under several limits.

Usage: python benchmarks/mixture_growth.py
"""

import time
import tracemalloc

import numpy as np
from timing import publish

from mlproj import ConstrainedGaussianMixture
from mlproj import constraints as c

DIMENSIONS = [16 * 2**n for n in range(7)]
N_ROWS, K = 1000, 5
# The limits of each column, given the dimension. All but the floor bind.
LIMITS = {
    "Free": lambda d: None,
    "Idle floor": lambda d: c.VarianceBounds(1e-6),
    "Eigenvalue ratio": lambda d: c.EigenvalueRatio(10),
    "Mean bounds": lambda d: c.MeanBounds(lower=0),
    "Total variance": lambda d: c.TotalVariance(1.2 * d),
    "Ratio and total": lambda d: [c.EigenvalueRatio(10), c.TotalVariance(1.2 * d)],
}


def measure(X, limits):
    model = ConstrainedGaussianMixture(
        K, constraints=limits, covariance_type="diag", n_init=1, random_state=0
    )
    start = time.perf_counter()
    model.fit(X)
    seconds = time.perf_counter() - start
    # Tracing slows a fit, so the memory comes from a second one.
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f} s, {peak / 1e6:.0f} MB" + ("" if model.converged_ else ", not optimal")


def rows():
    for d in DIMENSIONS:
        rng = np.random.default_rng(0)
        X = rng.normal(size=(K, d))[np.arange(N_ROWS) % K]
        X += rng.normal(size=X.shape) * np.linspace(0.3, 2, d)
        yield f"{d:,}", *(measure(X, limits(d)) for limits in LIMITS.values())


if __name__ == "__main__":
    publish("benchmarks.md", "growth", ["Columns", *LIMITS], list(rows()))
