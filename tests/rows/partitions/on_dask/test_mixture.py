"""The mixture on Dask collections gives the fit that it gives in memory."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from mlproj import ConstrainedGaussianMixture
from mlproj import constraints as c
from mlproj.mixture import select_mixture
from mlproj.mixture.estep import _trimming
from mlproj.mixture.starts import _search

CENTERS = np.array([[0, 0, 100], [3, 1, 101], [6, -1, 103.0]])
LIMITS = [c.WeightBounds(0.3), c.OrderedMeans("a"), c.EigenvalueRatio(2), c.TotalVariance(3.5)]
START = dict(weights_init=np.ones(3) / 3, means_init=CENTERS, precisions_init=[np.eye(3)] * 3)


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 3000
    truth = rng.choice(3, n, p=[0.2, 0.3, 0.5])
    table = pd.DataFrame(
        CENTERS[truth] + rng.normal(size=(n, 3)) * [1, 0.5, 2], columns=list("abc")
    )
    table["weight"] = rng.integers(3, size=n) * rng.random(n)
    table["gappy"] = table["b"].mask((rng.random(n) < 0.1) & (np.arange(n) > 1300))
    return table.assign(label=np.where(rng.random(n) < 0.02, truth, -1))


def plain(table):
    return (table[["a", "b", "c"]],)


def messy(table):
    return table[["a", "gappy", "c"]], None, table["weight"], table["label"]


def assert_same(model, expected):
    for name in ("weights_", "means_", "covariances_", "lower_bound_"):
        assert_allclose(getattr(model, name), getattr(expected, name), rtol=0, atol=1e-8)
    pd.testing.assert_frame_equal(model.constraint_report(), expected.constraint_report())


@pytest.mark.parametrize("arguments", [plain, messy])
@pytest.mark.parametrize(("kind", "trim"), [("full", 0), ("VEV", 0.05), ("EVE", 0)])
def test_from_the_same_start(table, split, arguments, kind, trim):
    settings = dict(constraints=LIMITS, covariance_type=kind, trim=trim, tol=1e-4)
    model = ConstrainedGaussianMixture(3, **settings, **START)
    assert_same(clone(model).fit(*arguments(split(table))), model.fit(*arguments(table)))


@pytest.mark.parametrize("arguments", [plain, messy])
@pytest.mark.parametrize("is_large", [False, True])
def test_from_the_same_seed(table, split, monkeypatch, returned_sizes, arguments, is_large):
    if is_large:
        monkeypatch.setattr(_search, "_SAMPLE_ROWS", 200)
        monkeypatch.setattr(_trimming, "_MAX_SORTED_ROWS", 200)
        monkeypatch.setattr(_trimming, "_BINS", 50)
        monkeypatch.setattr("mlproj.mixture.model._columns._SAMPLE_ROWS", 100)
    model = ConstrainedGaussianMixture(3, trim=0.02, n_init=2, tol=1e-4, random_state=0)
    assert_same(clone(model).fit(*arguments(split(table))), model.fit(*arguments(table)))
    assert not is_large or max(returned_sizes) < plain(table)[0].to_numpy().nbytes / 5


def test_on_a_cluster_with_a_worker_that_dies_in_mid_fit(table, split, stop_a_worker):
    has_died = stop_a_worker(6)
    model = ConstrainedGaussianMixture(3, constraints=LIMITS, trim=0.05, tol=1e-4, **START)
    assert_same(clone(model).fit(*messy(split(table).persist())), model.fit(*messy(table)))
    assert has_died()


def test_predictions_are_lazy_and_the_fit_keeps_nothing_per_row(table, split):
    X = messy(table)[0].to_numpy()
    model, expected = (ConstrainedGaussianMixture(3, trim=0.05, tol=1e-4, **START) for _ in "ab")
    labels = model.fit_predict(split(X))
    assert isinstance(labels, da.Array)
    assert_array_equal(labels.compute(), expected.fit_predict(X))
    for method in ("predict", "predict_proba", "score_samples"):
        lazy = getattr(model, method)(split(X))
        assert isinstance(lazy, da.Array)
        assert_allclose(lazy.compute(), getattr(expected, method)(X), atol=1e-8)
    for method in ("score", "bic", "icl"):
        assert getattr(model, method)(split(X)) == pytest.approx(getattr(expected, method)(X))
    assert len(pickle.dumps(model)) < len(X)
    with pytest.raises(AttributeError, match=r"fit_predict\(X\) == -1"):
        _ = model.outliers_


def test_selection(table, split):
    template = ConstrainedGaussianMixture(n_init=1, tol=1e-3, random_state=0)
    tables = [select_mixture(template, plain(data)[0], [1, 2])[1] for data in (split(table), table)]
    pd.testing.assert_frame_equal(*tables)


def test_exact_counts_are_refused(table, split):
    with pytest.raises(ValueError, match="cannot take Dask data. WeightBounds"):
        ConstrainedGaussianMixture(3, constraints=c.ClusterSize(900)).fit(*plain(split(table)))
