"""Hard labels for the rows, under trimming, links and limits on the clusters' sizes."""

import numpy as np

from mlproj._kernels import Kernel
from mlproj.mixture.estep._assignment import assign
from mlproj.mixture.estep._expectation import Evaluation, Expectation
from mlproj.mixture.estep._linked import LinkedExpectation
from mlproj.mixture.estep._passes import Cut, Rows
from mlproj.mixture.estep._trimming import mark_outliers
from mlproj.mixture.model._parameters import Parameters


def label_rows(
    expectation: Expectation, parameters: Parameters, last: Evaluation | None
) -> np.ndarray:
    """Return the likeliest allowed component of each row of ``expectation``, or -1 if trimmed.

    ``last`` is the final E-step on these rows, and limits on the clusters' sizes apply only if it
    is given. For Dask data the result is a lazy array.
    """
    if isinstance(expectation, LinkedExpectation):
        return expectation.labels(parameters, last or expectation.score(parameters))
    kernel, sizes = expectation.kernel(parameters), expectation.sizes
    if sizes is None or last is None or last.prices is None:
        cut = expectation.find_cut(kernel)
        return expectation.data.parts.map(_label_partition, kernel, cut).stack(np.zeros(1, "i4"))
    rows, k = expectation.data.whole(), len(sizes.lower)
    lower, upper, prices = sizes.lower, sizes.upper, last.prices
    scores = rows.collect(kernel, np.transpose).T
    if last.cut is not None:
        # The trimmed rows are one more cluster, in which every row scores the same.
        scores = np.vstack([scores, np.full(len(rows), last.cut.level)])
        trimmed = len(rows) - sizes.total
        lower, upper = np.append(lower, trimmed), np.append(upper, trimmed)
        prices = np.append(prices, 0)
    if rows.weights is None:
        labels = assign(scores, lower, upper, prices)
    else:
        labels, counted = scores.argmax(axis=0), rows.weights > 0
        scores = scores[:, counted] * (rows.weights[counted] / expectation.unit_weight)
        labels[counted] = assign(scores, lower, upper, prices)
    return np.where(labels < k, labels, -1).astype(np.int32)


def _label_partition(rows: Rows, kernel: Kernel, cut: Cut | None) -> np.ndarray:
    """Return each row's likeliest component, or -1 if a log-density threshold ``cut`` trims it."""
    labels = rows.likeliest(kernel)
    if cut is not None:
        values = rows.log_densities(kernel)
        labels[mark_outliers(values, rows.weights, cut)] = -1
    return labels
