"""Measure how time and memory grow with the rows, and write the manual's table.

Usage: python benchmarks/scale.py
"""

import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from classifiers import correlated, scattered
from mixtures import clusters
from timing import publish, timed

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj.constraints import EigenvalueRatio, NonNegative


def peak_megabytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f}"


def measure(label, model, X, y, n_bytes, grows=False):
    tenth = X.shape[0] // 10
    small = timed(lambda: model.fit(X[:tenth], y[:tenth]))[0] if grows else None
    whole = timed(lambda: model.fit(X, y))[0]
    memory = peak_megabytes(lambda: model.fit(X, y)), peak_megabytes(lambda: model.predict(X))
    return [
        label,
        f"{n_bytes / 1e6:,.0f}",
        *memory,
        f"{whole:.2f}",
        f"{whole / small:.1f}" if small else "",
    ]


def forms(label, model, X, y, folder):
    """Measure ten million rows, and then a million as float64, float32 and a mapped file."""
    yield measure(label.format("10,000,000"), model, X, y, X.nbytes, grows=True)
    X, y = X[: len(X) // 10], y[: len(X) // 10]
    yield measure(label.format("1,000,000"), model, X, y, X.nbytes, grows=True)
    yield measure("The same, float32", model, X.astype(np.float32), y, X.nbytes / 2)
    np.save(path := folder / f"{type(model).__name__}.npy", X)
    yield measure("The same, memory-mapped", model, np.load(path, mmap_mode="r"), y, X.nbytes)


def rows(folder):
    classifier = ConstrainedLogisticRegression(NonNegative(range(25)))
    yield from forms("Logistic, {} x 50", classifier, *correlated(10_000_000, 50), folder)
    wide = scattered()
    classifier = ConstrainedLogisticRegression(NonNegative())
    yield measure("Logistic, sparse 100,000 x 50,000", classifier, wide.X, wide.y, 12 * wide.X.nnz)
    X, settings = clusters(10_000_000, 10, 20)
    mixture = ConstrainedGaussianMixture(constraints=EigenvalueRatio(20), **settings)
    yield from forms("Mixture, {} x 10, k=20, ten steps", mixture, X, np.zeros(len(X)), folder)
    X, mixture = X[:1_000_000], ConstrainedGaussianMixture(20, random_state=0)
    yield measure("The same, default starts, to the end", mixture, X, None, X.nbytes)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "EM did not converge|.*max_iter")
    header = ["Fit", "X (MB)", "Fit (MB)", "Predict (MB)", "Fit (s)", "Time over a tenth's"]
    with tempfile.TemporaryDirectory() as folder:
        publish("benchmarks.md", "memory", header, list(rows(Path(folder))))
