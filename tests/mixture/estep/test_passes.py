"""The blocked passes equal plain ones, add up over partitions, and need little memory."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj._kernels.gaussian._kernels import choose_kernel
from mlproj.mixture.estep import _trimming
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._passes import Cut, Rows
from mlproj.mixture.model._parameters import Parameters


def two_components(means, variance=1, diagonal=False):
    root = np.eye(means.shape[1]) + (0 if diagonal else 0.1) * np.tri(means.shape[1])
    matrices = variance * np.array([root @ root.T, 2 * root.T @ root])
    stored = np.einsum("kii->ki", matrices) if diagonal else matrices
    return Parameters(np.array([0.3, 0.7]), means, stored), matrices


def step(rows, parameters, trim=0.0):
    return Expectation(Data.of(rows), rows.row_totals(2), trim).step(parameters, 0.0)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize(
    ("n_features", "distance", "variance"), [(3, 1, 1), (3, 1e7, 1), (3, 1e5, 1e6), (20, 1, 1)]
)
def test_the_blocked_pass_equals_a_plain_one(diagonal, n_features, distance, variance):
    rng = np.random.default_rng(0)
    means = distance * rng.normal(size=(2, n_features))
    X = means[rng.integers(2, size=40_000)] + rng.normal(size=(40_000, n_features))
    weights = rng.random(len(X))
    parameters, matrices = two_components(means, variance, diagonal)

    offsets = X - means[:, None]
    distances = np.sum(offsets @ np.linalg.inv(matrices) * offsets, axis=2).T
    joint = np.log([0.3, 0.7]) - (distances + np.linalg.slogdet(2 * np.pi * matrices)[1]) / 2
    resp = softmax(joint, axis=1).T * weights
    scatters = np.array([np.cov(X.T, aweights=each, bias=True) for each in resp])

    found = step(Rows(X, weights), parameters)
    plain = np.average(logsumexp(joint, axis=1), weights=weights)
    assert found.objective == pytest.approx(plain, rel=1e-11)
    assert_allclose(found.statistics.shares, resp.sum(axis=1) / weights.sum())
    assert_allclose(found.statistics.means, resp @ X / resp.sum(axis=1)[:, None])
    expected = np.einsum("kii->ki", scatters) if diagonal else scatters
    assert_allclose(found.statistics.scatters, expected, atol=1e-9)


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_pass_over_missing_cells_equals_a_row_by_row_one(diagonal):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((150, 10)) < 0.3, np.nan, rng.normal(size=(150, 10)))
    parameters, matrices = two_components(rng.normal(size=(2, 10)) / 3, diagonal=diagonal)
    joint, filled, unknown = np.empty((2, 150)), np.array([X, X]), np.zeros((2, 150, 10, 10))
    for j, i in np.ndindex(joint.shape):
        gap, mean, matrix = np.isnan(X[i]), parameters.means[j], matrices[j]
        seen = matrix[~gap][:, ~gap]
        joint[j, i] = parameters.weights[j] * multivariate_normal(mean[~gap], seen).pdf(X[i, ~gap])
        slopes = matrix[:, ~gap] @ np.linalg.inv(seen)
        filled[j, i] = mean + slopes @ (X[i] - mean)[~gap]
        unknown[j, i] = matrix - slopes @ matrix[~gap]

    found = step(Rows(X), parameters)
    assert found.objective == pytest.approx(np.log(joint.sum(axis=0)).mean(), rel=1e-12)
    for j, resp in enumerate(joint / joint.sum(axis=0)):
        scatter = np.cov(filled[j].T, aweights=resp, bias=True) + np.average(unknown[j], 0, resp)
        assert_allclose(found.statistics.means[j], np.average(filled[j], 0, resp))
        assert_allclose(found.statistics.scatters[j], np.diag(scatter) if diagonal else scatter)


@pytest.mark.parametrize("sorted_rows", [10**6, 100])
@pytest.mark.parametrize("decimals", [0, 12])
def test_the_cut_equals_sorting_repeated_rows(monkeypatch, sorted_rows, decimals):
    monkeypatch.setattr(_trimming, "_MAX_SORTED_ROWS", sorted_rows)
    rng = np.random.default_rng(0)
    X, copies = rng.normal(size=(30_000, 2)).round(decimals), rng.integers(3, size=30_000)
    parameters, matrices = two_components(np.array([[0.0, 1], [1, 0]]))
    parts = zip(parameters.weights, parameters.means, matrices, strict=True)
    densities = np.log(sum(w * multivariate_normal(m, s).pdf(X) for w, m, s in parts))
    ordered = np.sort(np.repeat(densities, copies))
    for trim in (1e-6, 0.13, 0.999):
        expected = ordered[-int(len(ordered) * (1 - trim)) :].mean()
        found = step(Rows(X, copies.astype(float)), parameters, trim)
        assert found.objective == pytest.approx(expected, rel=1e-12)


def test_sums_add_up_over_partitions():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(90, 2)), rng.random(90), rng.integers(-1, 2, size=90)
    kernel = pickle.loads(pickle.dumps(choose_kernel(two_components(np.eye(2))[0])))
    prices, cut = np.array([0.2, 0]), Cut(-4.0, softness=0.1)
    parts = [Rows(*(each[rows] for each in columns)) for rows in np.s_[:7, 7:7, 7:]]
    for name, arguments in {
        "row_totals": [2],
        "column_sums": [np.ones(2), 0.5],
        "expectation": [kernel, 0.5, cut, prices, True],
        "log_likelihoods": [kernel, cut],
        "histogram": [kernel, np.array([-5.0, -4])],
        "size_sums": [kernel, 0.5, cut, prices, 2.0],
    }.items():
        whole, *pieces = (getattr(rows, name)(*arguments) for rows in [Rows(*columns), *parts])
        for total, *terms in zip(whole, *pieces, strict=True):
            assert_allclose(sum(terms), total, atol=1e-12, err_msg=name)


@pytest.mark.filterwarnings("ignore:EM did not converge")
@pytest.mark.parametrize("trim", [0, 0.1])
def test_a_memory_map_is_not_copied(tmp_path, trim):
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", np.float32, (600_000, 20))
    np.random.default_rng(0).standard_normal(dtype=np.float32, out=X)
    model = Mixture(12, covariance_type="diag", trim=trim, n_init=1, max_iter=1, random_state=0)
    tracemalloc.start()
    try:
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes
