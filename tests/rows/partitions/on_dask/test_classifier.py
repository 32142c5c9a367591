"""The classifier on Dask collections gives the fit that it gives in memory."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone

from mlproj import ConstrainedLogisticRegression, InfeasibleConstraintsError
from mlproj import constraints as c
from mlproj._linear.problem import _problem, _sample

LIMITS = [
    c.NonNegative("b"),
    c.NormBall(1.2, ord=1),
    c.ScoreParity(0.3, given_class="yes"),
    c.ClassLoss("yes", 0.65),
    c.GroupLoss(0.7),
    c.MaxDrift(0.2),
]


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 6000
    table = pd.DataFrame(rng.normal(size=(n, 3)) + [0, 0, 1e4], columns=list("abc"))
    table["group"] = np.sort(rng.choice(["east", "north", "west"], n))
    table["a"] += table["group"] == "west"
    table["y"] = np.where(rng.random(n) < expit(table["a"] - table["b"] - 1), "yes", "no")
    return table.assign(weight=rng.random(n) * (np.arange(n) > 200), earlier=expit(table["a"]))


def arguments(table):
    return [table[name] for name in (["a", "b", "c"], "y", "weight", "group", "earlier")]


def assert_same(model, expected):
    assert_array_equal(model.classes_, expected.classes_)
    assert_allclose(model.coef_, expected.coef_, rtol=0, atol=1e-8)
    assert_allclose(model.intercept_, expected.intercept_, rtol=1e-8)
    pd.testing.assert_frame_equal(model.constraint_report(), expected.constraint_report())


@pytest.mark.parametrize("path", ["exact", "sample", "products"])
def test_frames_on_the_local_scheduler(table, split, monkeypatch, returned_sizes, path):
    if path == "sample":
        monkeypatch.setattr(_sample, "_MIN_VALUES_TO_SAMPLE", 0)
    if path == "products":
        monkeypatch.setattr(_problem, "MANY_VARIABLES", 0)
    model = ConstrainedLogisticRegression(LIMITS, class_weight="balanced", standardize=True)
    assert_same(clone(model).fit(*arguments(split(table))), model.fit(*arguments(table)))
    assert 0 < max(returned_sizes) < 2000


def test_on_a_cluster(table, split, client, monkeypatch):
    monkeypatch.setattr(_sample, "_MIN_VALUES_TO_SAMPLE", 0)
    model = ConstrainedLogisticRegression(LIMITS)
    assert_same(clone(model).fit(*arguments(split(table))), model.fit(*arguments(table)))


def test_a_worker_that_dies_in_mid_fit(table, split, stop_a_worker):
    has_died, model = stop_a_worker(8), ConstrainedLogisticRegression(LIMITS)
    assert_same(clone(model).fit(*arguments(split(table).persist())), model.fit(*arguments(table)))
    assert has_died()


def test_arguments_that_are_split_in_other_ways(table, split):
    X, y, weight, group, _ = arguments(table)
    X, labels = X.to_numpy("f4"), np.where(group == "west", "west", y).astype(str)
    limits = [c.NonNegative(1), c.GroupLoss(2)]
    model = ConstrainedLogisticRegression(limits, reference_class="no", C=0.01, l1_ratio=0.5)
    lazy = da.from_array(X, (1000, 2)), split(labels), weight, dd.from_pandas(group, 4)
    assert_same(clone(model).fit(*lazy), model.fit(X, labels, weight, group))


def test_parquet_predictions_summary_and_score(table, tmp_path):
    dd.from_pandas(table, 5).to_parquet(tmp_path)
    X, y, *_ = arguments(dd.read_parquet(tmp_path))
    model = ConstrainedLogisticRegression(c.NonNegative("b"), C=np.inf).fit(X, y)
    plain_X, plain_y, *_ = arguments(table)
    for method in ("predict_proba", "predict_log_proba", "decision_function"):
        lazy = getattr(model, method)(X)
        assert isinstance(lazy, da.Array)
        assert_allclose(lazy.compute(), getattr(model, method)(plain_X), rtol=1e-10)
    assert_array_equal(model.predict(X).compute(), model.predict(plain_X))
    assert model.score(X, y) == pytest.approx(model.score(plain_X, plain_y))
    pd.testing.assert_frame_equal(model.summary(X, y), model.summary(plain_X, plain_y))


def test_predictions_read_nothing_until_computed(table, split):
    X = table[["a", "b"]].to_numpy()
    model = ConstrainedLogisticRegression().fit(X, table["y"])
    lazy = model.predict(split(X * [1, np.nan]))
    assert lazy.shape == (len(X),)
    with pytest.raises(ValueError, match=r"NaN in columns \[1\]"):
        lazy.compute()


def test_errors_and_warnings(table, split):
    lazy, model = split(table), ConstrainedLogisticRegression()
    with pytest.raises(ValueError, match=r"non-numeric values in columns \['group'\]"):
        model.fit(lazy[["a", "group"]], lazy["y"])
    with pytest.raises(ValueError, match="X and y have inconsistent numbers of samples"):
        model.fit(lazy[["a"]], table["y"][1:])
    with pytest.raises(InfeasibleConstraintsError):
        clone(model).set_params(constraints=c.GroupLoss(0.1)).fit(*arguments(lazy))
    with pytest.warns(UserWarning, match=r"separated by the features \['a'\]"):
        model.set_params(C=np.inf).fit(lazy[["a", "b"]], lazy["a"] > 0)
