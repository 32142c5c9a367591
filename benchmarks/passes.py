"""Each large pass as a share of the machine's limit: one read of X, or the matrix-product rate."""

import numpy as np
from classifiers import correlated
from mixtures import clusters
from timing import publish, timed

from mlproj._kernels import LabelledRows, choose_kernel, sum_losses
from mlproj._linear.families import Binary
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.model._parameters import Parameters


def read_time(X):
    """BLAS reads X on all cores as fast as memory allows."""
    return timed(lambda: X.ravel() @ X.ravel())[0]


def logistic(n, d):
    X, y = correlated(n, d)
    rows = LabelledRows(X, y.astype(np.int8), np.ones(n), np.ones(n))
    return X, 4 * X.size, lambda: sum_losses(rows, Binary(), np.full((1, d + 1), 0.01), None)


def mixture(n, d, k):
    """The operations are one product for the densities and one for the moments, without exp."""
    X, start = clusters(n, d, k)
    kernel = choose_kernel(
        Parameters(*(start[f"{x}_init"] for x in ("weights", "means", "precisions")))
    )
    return (
        X,
        2 * n * k * (d + 1) * (d + 2),
        lambda: Rows(X).expectation(kernel, 1, None, None, True),
    )


PASSES = {
    "Logistic 1,000,000 x 50": lambda: logistic(1_000_000, 50),
    "Logistic 100,000 x 300": lambda: logistic(100_000, 300),
    "Mixture 1,000,000 x 2, k=5": lambda: mixture(1_000_000, 2, 5),
    "Mixture 500,000 x 10, k=8": lambda: mixture(500_000, 10, 8),
    "Mixture 100,000 x 50, k=10": lambda: mixture(100_000, 50, 10),
}

if __name__ == "__main__":
    square = np.random.default_rng(0).random((2000, 2000))
    rate, table = 2 * 2000**3 / timed(lambda: square @ square)[0], []
    for name, make in PASSES.items():
        X, operations, run = make()
        seconds, limits = timed(run)[0], (read_time(X), operations / rate)
        cells = (f"{1e3 * each:.3g}" for each in (seconds, *limits))
        table.append([name, *cells, f"{max(limits) / seconds:.0%}"])
    header = ["Pass", "Time (ms)", "Reading X (ms)", "Products (ms)", "Share of the limit"]
    publish("benchmarks.md", "passes", header, table)
