"""The default search finds clusters that restarts miss, and says when components are of no use."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import constraints as c
from mlproj.mixture.starts import _search

pytestmark = pytest.mark.filterwarnings("error")


def draw(seed, means, sizes):
    rng = np.random.default_rng(seed)
    truth = rng.permutation(np.repeat(np.arange(len(means)), sizes))
    return np.asarray(means)[truth] + rng.normal(size=(len(truth), len(means[0]))), truth


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"covariance_type": "tied"},
        {"covariance_type": "diag", "constraints": c.EigenvalueRatio(3)},
        {"constraints": c.WeightBounds(0.02), "trim": 0.01},
    ],
    ids=repr,
)
@pytest.mark.parametrize("seed", range(2))
def test_one_start_and_its_repair_find_every_cluster_of_a_grid(seed, settings):
    X, truth = draw(seed, 8 * np.indices((5, 5)).reshape(2, -1).T, 60)
    model = Mixture(25, init_params="random_from_data", n_init=2, random_state=seed, **settings)
    assert adjusted_rand_score(truth, model.fit(X).predict(X)) > 0.99
    assert np.diff(model.lower_bounds_).min(initial=0) >= 0


@pytest.mark.parametrize("form", ["plain", "weighted", "dask"])
def test_a_cluster_that_the_sample_misses(monkeypatch, form):
    monkeypatch.setattr(_search, "_SAMPLE_ROWS", 1000)
    X, truth = draw(0, [[0, 0], [7, 0], [90, 90]], [30_000, 30_000, 6])
    weights = 1 + np.arange(len(X)) % 3 if form == "weighted" else None
    given = pytest.importorskip("dask.array").from_array(X, (25_000, 2)) if form == "dask" else X
    model = Mixture(3, random_state=0).fit(given, sample_weight=weights)
    assert np.flatnonzero(model.predict(X) == model.weights_.argmin()).tolist() == (
        np.flatnonzero(truth == 2).tolist()
    )


def test_a_small_cluster_in_many_dimensions_keeps_all_its_rows(monkeypatch):
    monkeypatch.setattr(_search, "_SAMPLE_ROWS", 3000)
    X, _ = draw(1, np.eye(3, 12) * [[0], [10], [30]], [10_000, 10_000, 50])
    assert Mixture(3, random_state=0).fit(X).weights_.min() * len(X) == pytest.approx(50)


@pytest.mark.parametrize("sample_rows", [20_000, 100])
@pytest.mark.parametrize("init_params", ["auto", "random_from_data"])
def test_more_starts_never_score_lower(monkeypatch, sample_rows, init_params):
    warnings.filterwarnings("ignore", ".*have too few rows")
    monkeypatch.setattr(_search, "_SAMPLE_ROWS", sample_rows)
    monkeypatch.setattr(_search, "_SAMPLE_ROWS_PER_MEAN", 1)
    X = load_wine().data[:, :5]
    settings = dict(covariance_type="diag", init_params=init_params, random_state=1)
    scores = [Mixture(4, n_init=n, **settings).fit(X).score(X) for n in (1, 2, 3, 6, 10, 12)]
    assert np.diff(scores).min() >= 0


def test_one_named_start_is_plain_em():
    X, truth = draw(0, 8 * np.indices((4, 4)).reshape(2, -1).T, 40)
    settings = dict(init_params="random_from_data", n_init=1, reg_covar=0.01, random_state=0)
    start = Mixture(16, max_iter=0, **settings).fit(X)
    given = dict(
        weights_init=start.weights_, means_init=start.means_, precisions_init=start.precisions_
    )
    peer = GaussianMixture(16, tol=1e-6, max_iter=1000, **settings, **given).fit(X)
    assert_allclose(Mixture(16, **settings).fit(X).means_, peer.means_, atol=1e-8)
    assert adjusted_rand_score(truth, peer.predict(X)) < 0.95


def test_copies_of_a_component_are_reported(blobs):
    warnings.filterwarnings("ignore", ".*have too few rows")
    given = dict(means_init=np.zeros((3, 3)), precisions_init=np.ones(3), weights_init=[1 / 3] * 3)
    with pytest.warns(ConvergenceWarning, match=r"Components \[1, 2\] are copies"):
        Mixture(3, covariance_type="spherical", **given).fit(blobs)
    two_rows = np.repeat([[0.0] * 5, [1.0] * 5], 5, axis=0)
    with pytest.warns(ConvergenceWarning, match="are copies"):
        Mixture(10, covariance_type="diag", reg_covar=0, random_state=0).fit(two_rows)


def test_as_many_rows_as_components_get_one_each():
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        model = Mixture(2, reg_covar=0.1, random_state=0).fit([[9999.0], [0]])
    assert_allclose(model.covariances_, 0.1)


def test_one_iteration_at_a_time_converges(blobs):
    model = Mixture(3, warm_start=True, max_iter=1, random_state=0)
    with pytest.warns(ConvergenceWarning):
        assert any(model.fit(blobs).converged_ for _ in range(100))
    assert model.score(blobs) == pytest.approx(
        Mixture(3, random_state=0).fit(blobs).score(blobs), 1e-5
    )


def test_several_rare_clusters_beat_a_spare_component_on_sampled_rows(monkeypatch):
    monkeypatch.setattr(_search, "_SAMPLE_ROWS", 4000)
    means = [[0, 0, 0], [7, 0, 0], [60, 0, 40], [0, -50, 0], [0, 80, 80]]
    X, _ = draw(0, means, [40_000, 40_000, 12, 20, 9])
    sizes = np.sort(Mixture(5, random_state=0).fit(X).weights_) * len(X)
    assert_allclose(sizes[:3], [9, 12, 20])
