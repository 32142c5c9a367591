"""Time and peak memory as the number of active rows doubles. Writes its table into the manual."""

import sys
import time
import tracemalloc

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.special import expit
from timing import publish

from mlproj import ConstrainedLogisticRegression
from mlproj.constraints import Ordered
from mlproj.optimize import minimize, solve_qp

N_ROWS, N_FEATURES = 5000, 10


def scorecard(size, form, l1_ratio):
    """Ten features cut into ordered bins, of which the data can tell few apart."""
    rng, n_bins = np.random.default_rng(0), size // N_FEATURES + 1
    values = rng.random((N_ROWS, N_FEATURES))
    y = rng.random(N_ROWS) < expit((values - 0.5) @ rng.uniform(0, 2, N_FEATURES))
    columns = (values * n_bins).astype(int) + n_bins * np.arange(N_FEATURES)
    starts = np.arange(0, columns.size + 1, N_FEATURES)
    X = sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), (N_ROWS, n_bins * 10))
    X = X.toarray() if form == "dense" else X
    limits = [Ordered(list(range(j * n_bins, (j + 1) * n_bins))) for j in range(N_FEATURES)]
    return lambda: ConstrainedLogisticRegression(limits, l1_ratio=l1_ratio).fit(X, y).result_


def isotonic(size, solver):
    target = np.linspace(0, 1, size + 1) + np.random.default_rng(0).normal(size=size + 1)
    identity = sparse.identity(size + 1, format="csr")
    steps = LinearConstraint(identity[1:] - identity[:-1], 0)
    if solver == "solve_qp":
        return lambda: solve_qp(identity, -target, constraints=steps)
    return lambda: minimize(
        lambda x: (x - target) @ (x - target) / 2,
        np.zeros(size + 1),
        jac=lambda x: x - target,
        hess=lambda x: identity,
        constraints=steps,
    )


WORKLOADS = {
    "`minimize`": lambda size: isotonic(size, "minimize"),
    "`solve_qp`": lambda size: isotonic(size, "solve_qp"),
    "Sparse X": lambda size: scorecard(size, "sparse", 0.0),
    "Sparse X, L1": lambda size: scorecard(size, "sparse", 1.0),
    "Dense X": lambda size: scorecard(size, "dense", 0.0),
    "Dense X, L1": lambda size: scorecard(size, "dense", 1.0),
}


def measure(solve):
    start = time.perf_counter()
    assert solve().success
    seconds = time.perf_counter() - start
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2g} s, {peak / 1e6:.0f} MB"


if __name__ == "__main__":
    rows = []
    for size in 100 * 2 ** np.arange(8):
        rows.append([f"{size:,}", *(measure(make(size)) for make in WORKLOADS.values())])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    publish("benchmarks.md", "active rows", ["Ordering rows", *WORKLOADS], rows)
