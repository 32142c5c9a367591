"""The ordinal model works in its K - 1 + p parameters, however many classes it has."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

from mlproj import ConstrainedOrdinalRegression as Ordinal
from mlproj import constraints as c
from mlproj._kernels import (
    LabelledRows,
    Subsets,
    sum_hessians,
    sum_losses,
    sum_ordered_hessians,
    sum_ordered_losses,
)
from mlproj._linear.families import CumulativeLogit

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("is_shrunk", [False, True])
@pytest.mark.parametrize(("n_classes", "n_rows"), [(3, 20_000), (4, 0), (5, 60), (127, 300)])
def test_the_sums_by_class_equal_those_over_all_scores(n_classes, n_rows, is_shrunk, form):
    random, family = np.random.default_rng(0), CumulativeLogit(n_classes)
    X = form(random.normal(size=(n_rows, 4)))
    labels = random.integers(n_classes, size=n_rows).astype(np.int8)
    subsets = tuple(
        Subsets(size, random.integers(-1, size, n_rows).astype(np.int8), None) for size in (2, 6)
    )
    weight, sample_weight, shrink = random.uniform(0.1, 1, (3, n_rows))
    rows = LabelledRows(X, labels, weight, sample_weight, subsets, shrink if is_shrunk else None)
    parameters = np.zeros((n_classes - 1, 5))
    parameters[0], parameters[1:, -1] = random.normal(size=5), random.random(n_classes - 2) / 9
    model = rows, family, parameters, random.normal(size=4)

    values, gradients = sum_losses(*model)
    gradients.reshape(9, -1, 5)[:, 1:, :-1] = 0.0
    for found, expected in zip(sum_ordered_losses(*model), (values, gradients), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    for columns in (None, np.array([1, 4]), np.array([0, 2])):
        arguments = *model, random.random(9), columns
        expected = sum_hessians(*arguments)
        assert_allclose(sum_ordered_hessians(*arguments), expected, rtol=1e-10, atol=1e-10)


def test_a_fit_and_its_errors_with_hundreds_of_classes():
    n_rows, n_columns, n_classes = 600, 30, 200
    random = np.random.default_rng(0)
    X = random.normal(size=(n_rows, n_columns))
    y = np.argsort(np.argsort(X[:, 0] - X[:, 1] + random.logistic(size=n_rows))) // 3
    clusters = np.arange(n_rows) // 2
    tracemalloc.start()
    try:
        model = Ordinal(c.NonNegative(1), C=np.inf, tol=1e-8).fit(X, y)
        options = [{}, {"cov_type": "robust"}, {"clusters": clusters}]
        tables = [model.summary(X, y, **each) for each in options]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # One matrix with a row for each threshold and column would take 300 MB.
    assert peak < 30e6

    # The derivatives of log(F(b) - F(a)) in the thresholds and the coefficients that are not held.
    assert model.coef_[1] == 0
    ends = np.r_[-np.inf, model.thresholds_, np.inf]
    units, free = np.eye(n_classes + 1)[:, 1:-1], np.delete(X, 1, axis=1)
    a, b = (expit(ends[y + side] - X @ model.coef_) for side in (0, 1))
    lower, upper = (np.hstack([-free, units[y + side]]) for side in (0, 1))
    at_a, at_b = a * (1 - a) / (b - a), b * (1 - b) / (b - a)
    scores = at_b[:, None] * upper - at_a[:, None] * lower
    assert np.abs(scores.sum(axis=0)).max() < 1e-4
    information = scores.T @ scores + (lower.T * at_a * (1 - 2 * a)) @ lower
    bread = np.linalg.inv(information - (upper.T * at_b * (1 - 2 * b)) @ upper)
    influence = scores @ bread
    paired = influence[::2] + influence[1::2]
    correction = 300 / 299 * (n_rows - 1) / (n_rows - len(bread))
    variances = bread.diagonal(), (influence**2).sum(axis=0), (paired**2).sum(axis=0) * correction
    for table, variance in zip(tables, variances, strict=True):
        assert_allclose(table.std_error.drop("x1") ** 2, variance, rtol=1e-6)
