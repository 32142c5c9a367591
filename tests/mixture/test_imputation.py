"""`impute` against the closed form, and mixtures made from their parameters."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj.mixture.model._structure import MCLUST_MODELS, STRUCTURES

pytestmark = pytest.mark.filterwarnings("error")

QUICK = {"n_init": 1, "init_params": "kmeans", "random_state": 0}


def closed_form(weights, means, covariances, row):
    gaps, seen = np.isnan(row), ~np.isnan(row)
    logs, centres, variances = np.log(weights), np.tile(row, (len(means), 1)), np.zeros(means.shape)
    for j, (mean, whole) in enumerate(zip(means, covariances, strict=True)):
        known, across = whole[seen][:, seen], whole[gaps][:, seen]
        slopes = np.linalg.solve(known, across.T).T
        centres[j, gaps] = mean[gaps] + slopes @ (row - mean)[seen]
        variances[j, gaps] = np.diag(whole[gaps][:, gaps] - slopes @ across.T)
        logs[j] += multivariate_normal(mean[seen], known).logpdf(row[seen]) if seen.any() else 0
    mean = softmax(logs) @ centres
    return mean, np.sqrt(softmax(logs) @ (variances + (centres - mean) ** 2))


@pytest.fixture
def gappy(blobs):
    return np.where(np.random.default_rng(0).random(blobs.shape) < 0.4, np.nan, blobs)


@pytest.fixture
def table(gappy):
    frame = pd.DataFrame(gappy, index=[f"r{n:03}" for n in range(300)], columns=["a", "b", "c"])
    counts = np.random.default_rng(0).integers(100, size=(2, 300))
    frame = frame.assign(n=counts[0], m=pd.array(counts[1], dtype="Int64"))
    frame.loc["r005", "m"] = pd.NA
    return frame.astype({"c": "float32"})


@pytest.mark.parametrize("kind", STRUCTURES)
def test_every_model_equals_the_closed_form(blobs, gappy, matrices, kind):
    model, given = Mixture(3, covariance_type=kind, **QUICK).fit(blobs), gappy.copy()
    filled, spread = model.impute(gappy, return_std=True)
    expected = [closed_form(model.weights_, model.means_, matrices(model), x) for x in gappy[::3]]
    assert_allclose(np.stack([filled, spread], axis=1)[::3], expected, atol=1e-10)
    seen = ~np.isnan(gappy)
    assert_array_equal(filled[seen], gappy[seen])
    assert_array_equal(gappy, given)
    assert not spread[seen].any()


def test_one_component_regresses_as_least_squares_does(penguins):
    X, y = penguins.drop(columns="body_mass_g"), penguins["body_mass_g"]
    filled, spread = Mixture().fit(penguins).impute(X.assign(body_mass_g=np.nan), return_std=True)
    expected = LinearRegression().fit(X, y).predict(X)
    assert_allclose(filled["body_mass_g"], expected)
    assert_allclose(spread["body_mass_g"], np.std(y - expected))


def test_totals_are_restored_and_a_new_constant_says_nothing(blobs):
    X = np.column_stack([blobs, blobs.sum(axis=1), np.full(300, 5.0)])
    model = Mixture(3, **QUICK).fit(X)
    assert_allclose(model.impute(X * [np.nan, 1, 1, 1, np.nan]), X, atol=0.01)
    usual, strange = (model.impute(X * [np.nan, 1, 1, np.nan, each]) for each in (1, 1e6))
    assert_allclose(strange, usual * [1, 1, 1, 1, 1e6])


def test_each_form_comes_back(table):
    model = Mixture(2, **QUICK).fit(table)
    filled, spread = model.impute(table, return_std=True)
    assert filled.dtypes.tolist() == [float, float, np.float32, np.int64, float]
    for each in (filled, spread):
        assert each.index.equals(table.index) and each.columns.equals(table.columns)
        assert each.notna().all(axis=None)
    assert_frame_equal(filled.where(table.notna()).astype(float), table.astype(float))
    assert_frame_equal(model.impute(pa.table(table)).to_pandas(), filled)
    assert_frame_equal(
        model.impute(pl.from_pandas(table)).to_pandas(), filled.reset_index(drop=True)
    )
    with pytest.raises(ValueError, match="feature names"):
        model.impute(table.iloc[:, ::-1])


def test_arrays_keep_their_precision_and_complete_rows_are_copied(blobs, gappy):
    model = Mixture(2, **QUICK).fit(blobs)
    assert model.impute(gappy.astype(np.float32)).dtype == np.float32
    assert_array_equal(model.impute(np.ma.masked_invalid(gappy)), model.impute(gappy))
    assert not np.shares_memory(model.impute(blobs), blobs)
    with pytest.raises(NotFittedError):
        Mixture().impute(gappy)


def test_dask_stays_lazy(table, gappy):
    def refuse(*args, **kwargs):
        pytest.fail("impute computed")

    named, plain = Mixture(2, **QUICK).fit(table), Mixture(2, **QUICK).fit(gappy)
    lazy = dd.from_pandas(table, npartitions=4)
    with dask.config.set(scheduler=refuse):
        frames = named.impute(lazy[lazy.index >= "r100"], return_std=True)
        arrays = plain.impute(da.from_array(gappy, (70, 2)), return_std=True)
    for found, expected in zip(frames, named.impute(table[100:], return_std=True), strict=True):
        assert_frame_equal(found.compute(), expected, check_index_type=False)
        assert found.dtypes.equals(expected.dtypes)
    assert_allclose(dask.compute(*arrays), plain.impute(gappy, return_std=True))


@pytest.mark.parametrize("kind", STRUCTURES)
def test_from_parameters_rebuilds_a_fit(blobs, gappy, kind):
    fitted = Mixture(3, covariance_type=kind, **QUICK).fit(blobs)
    parameters = fitted.weights_, fitted.means_, fitted.covariances_
    model = pickle.loads(pickle.dumps(Mixture.from_parameters(*parameters, kind, random_state=0)))
    for method in ("predict_proba", "score", "bic", "impute"):
        assert_allclose(getattr(model, method)(gappy), getattr(fitted, method)(gappy), atol=1e-12)
    assert_allclose(model.sample(5)[0], fitted.sample(5)[0])
    assert_allclose(model.precisions_cholesky_, fitted.precisions_cholesky_)
    assert model.constraint_report().empty and not np.shares_memory(model.means_, fitted.means_)
    assert model.set_params(warm_start=True).fit(blobs).n_iter_ <= 2


@pytest.mark.parametrize("kind", MCLUST_MODELS)
def test_covariances_must_follow_the_model(blobs, kind):
    """One model is within another if each of its letters is at least as strict."""
    fitted = Mixture(3, covariance_type=kind, **QUICK).fit(blobs)
    parameters = fitted.weights_, fitted.means_, fitted.covariances_
    for other in MCLUST_MODELS:
        if all("IEV".index(a) <= "IEV".index(b) for a, b in zip(kind, other, strict=True)):
            assert_allclose(Mixture.from_parameters(*parameters, other).covariances_, parameters[2])
        else:
            with pytest.raises(ValueError, match=f"do not have .*{other}"):
                Mixture.from_parameters(*parameters, other)


def test_a_table_of_means_names_the_columns_and_components():
    means = pd.DataFrame({"a": [0, 10], "b": [1, 5]}, index=["low", "high"])
    shared = pd.DataFrame([[4, 1], [1, 1]], index=["b", "a"], columns=["b", "a"])
    model = Mixture.from_parameters(pd.Series({"high": 0.9, "low": 0.1}), means, shared, "tied")
    assert model.weights_.tolist() == [0.1, 0.9] and model.feature_names_in_.tolist() == ["a", "b"]
    assert_allclose(model.impute(pd.DataFrame({"a": [11], "b": [np.nan]})), [[11, 6]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": [0.5, 0.6]}, "weights must be non-negative and sum to 1"),
        ({"weights": [1.5, -0.5]}, "weights must be non-negative"),
        ({"weights": [1]}, r"weights must have shape \(2,\)"),
        ({"means": [0, 1]}, r"means must have shape \(n_components, n_features\)"),
        ({"means": [[0, np.nan], [1, 1]]}, "means must not be NaN"),
        ({"covariances": np.eye(2)}, r"covariance_type='full', must have shape \(2, 2, 2\)"),
        ({"covariances": [[[1, 2], [2, 1]]] * 2}, "symmetric and positive definite"),
        ({"covariances": [[[1, 0.5], [0, 1]]] * 2}, "symmetric and positive definite"),
        ({"covariances": [1, 0], "covariance_type": "spherical"}, "positive definite"),
        ({"covariances": [1, np.inf], "covariance_type": "spherical"}, "must be finite"),
        ({"covariance_type": "round"}, "covariance_type must be one of"),
    ],
)
def test_wrong_parameters_are_named(changes, message):
    sound = {"weights": [0.5, 0.5], "means": [[0, 0], [1, 1]], "covariances": [np.eye(2)] * 2}
    with pytest.raises(ValueError, match=message):
        Mixture.from_parameters(**sound | changes)
