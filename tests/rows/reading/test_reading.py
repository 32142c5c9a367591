"""Both estimators read indexes, Arrow data, masks and odd columns in the same way."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj import constraints as c
from mlproj._rows import Partitions
from mlproj._rows.reading import _order
from mlproj.inspection import constraint_path

pytestmark = pytest.mark.filterwarnings("error")

CLASSIFIER = ConstrainedLogisticRegression([c.NonNegative("b"), c.ScoreParity(9), c.MaxDrift(9)])
MIXTURE = ConstrainedGaussianMixture(2, n_init=1, random_state=0)
each_model = pytest.mark.parametrize("model", [ConstrainedLogisticRegression(), MIXTURE])


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(120, 2)) + np.repeat([[0, 0], [6, 0]], 60, axis=0)
    return pd.DataFrame(cells, rng.permutation(120) * 3, ["a", "b"])


@pytest.fixture
def given(X):
    rng = np.random.default_rng(1)
    return {
        "y": X["b"] < rng.logistic(size=120),
        "sample_weight": pd.Series(rng.integers(1, 4, 120), X.index),
        "sensitive_features": (X["a"] > 3).map({True: "u", False: "v"}),
        "reference_proba": pd.Series(rng.uniform(0.3, 0.7, 120), X.index),
    }


@pytest.mark.parametrize("name", ["y", "sample_weight", "sensitive_features", "reference_proba"])
def test_a_reordered_index_warns_and_is_read_by_position(X, given, name):
    moved = given | {name: given[name].sort_index()}
    with pytest.warns(UserWarning, match=rf"index of {name} .*{name}\.loc\[X.index\]") as caught:
        model = clone(CLASSIFIER).fit(X, **moved)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match=f"index of {name}"):
        model.summary(X, **moved)
    plain = clone(CLASSIFIER).fit(X, **moved | {name: moved[name].to_numpy()})
    assert_array_equal(model.coef_, plain.coef_)


@pytest.mark.parametrize(
    ("method", "name"),
    [("score", "sample_weight"), ("fit", "labels"), ("bic", "labels"), ("icl", "sample_weight")],
)
def test_the_mixture_warns_of_a_reordered_index(X, method, name):
    with pytest.warns(UserWarning, match=f"index of {name}"):
        getattr(clone(MIXTURE).fit(X), method)(X, **{name: (X["a"] > 3).astype(int).sort_index()})


@pytest.mark.parametrize(
    "form",
    [
        pd.Index,
        lambda labels: pd.Index(labels.astype(str)),
        lambda labels: pd.Index(np.where(labels, labels, np.nan)),
        lambda labels: pd.Index([label if label % 2 else str(label) for label in labels.tolist()]),
        lambda labels: pd.to_datetime(labels, utc=True),
        pd.CategoricalIndex,
        lambda labels: pd.MultiIndex.from_arrays([labels // 2, labels % 2]),
    ],
)
def test_only_reorderings_warn(monkeypatch, form):
    monkeypatch.setattr(_order, "_BLOCK_ROWS", 3)
    rng = np.random.default_rng(0)
    for _ in range(60):
        own = rng.integers(5, size=rng.integers(1, 8))
        other = [own, rng.permutation(own), rng.integers(5, size=len(own))][rng.integers(3)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Partitions([own], form(own)).align(pd.Series(0, form(other)), "y")
        assert len(caught) == (sorted(own) == sorted(other) and list(own) != list(other))


@pytest.mark.parametrize("table", [pa.Table, pa.RecordBatch])
@pytest.mark.parametrize(
    "column",
    [
        pa.array,
        lambda values: pa.chunked_array([values[:7], values[7:]]),
        lambda values: pa.array(values).dictionary_encode(),
    ],
)
def test_arrow_gives_the_fit_of_pandas(X, given, table, column):
    arrow = {name: column(values.tolist()) for name, values in given.items()}
    model, rows = clone(CLASSIFIER), table.from_pandas(X)
    expected = clone(model).fit(X, **given)
    assert model.fit(rows, **arrow).feature_names_in_.tolist() == ["a", "b"]
    assert model.coef_[0, 1] == 0
    assert_allclose(model.predict_proba(rows), expected.predict_proba(X))
    mixture = clone(MIXTURE).fit(rows, sample_weight=arrow["sample_weight"])
    assert_allclose(mixture.means_, clone(MIXTURE).fit(X, None, given["sample_weight"]).means_)


def test_a_path_splits_arrow_data(X, given):
    model, y = ConstrainedLogisticRegression(c.NonNegative("b")), given["y"]
    paths = [
        constraint_path(model, *data, "C", [1], cv=2)
        for data in ((X, y), (pa.Table.from_pandas(X), pa.array(y)))
    ]
    pd.testing.assert_frame_equal(*paths)


@pytest.mark.parametrize("dtype", [float, "f4", int, object])
def test_masked_cells_are_missing(X, given, dtype):
    cells = (X.to_numpy() * 100).round()
    cells[::5, 1] = -999
    masked = np.ma.array(cells.astype(dtype), mask=cells == -999)
    gaps = np.where(cells == -999, np.nan, cells)
    model, expected = clone(MIXTURE).fit(masked), clone(MIXTURE).fit(gaps)
    assert_allclose(model.means_, expected.means_, atol=1e-3)
    assert_allclose(model.score_samples(masked), expected.score_samples(gaps), rtol=1e-5)
    with pytest.raises(ValueError, match=r"NaN in columns \[1\]"):
        ConstrainedLogisticRegression().fit(masked, given["y"])
    assert_array_equal(masked.data, cells)


@pytest.mark.parametrize("name", ["y", "sample_weight", "sensitive_features", "reference_proba"])
@pytest.mark.parametrize("form", [np.ma.array, pa.array])
def test_masked_and_null_values_are_missing(X, given, name, form):
    values, mask = np.array(given[name].tolist()), np.arange(120) == 7
    with pytest.raises(ValueError, match=f"{name}.*(NaN|missing)"):
        clone(CLASSIFIER).fit(X, **given | {name: form(values, mask=mask)})
    model = clone(CLASSIFIER).fit(X, **given | {name: form(values, mask=mask & False)})
    assert_array_equal(model.coef_, clone(CLASSIFIER).fit(X, **given).coef_)


def test_nan_in_a_list_of_text_is_not_a_class(X):
    with pytest.raises(ValueError, match="y contains NaN"):
        ConstrainedLogisticRegression().fit(X, ["u", "v", np.nan] * 40)


@each_model
@pytest.mark.parametrize("cell", ["#VALUE!", "3,750"])
@pytest.mark.parametrize(
    "form", [pd.DataFrame, pl.DataFrame, pa.table, lambda data: pd.DataFrame(data).to_numpy(object)]
)
def test_a_stray_cell_is_shown(model, form, cell):
    X = form({"a": [1, 2, 3, 4], "b": ["1.5", None, cell, "7"]})
    with pytest.raises(ValueError, match=f"has '{cell}' in row 2. Correct") as error:
        clone(model).fit(X, [0, 1, 0, 1])
    assert "Encode" not in str(error.value)


def test_a_column_of_words_is_to_be_encoded():
    with pytest.raises(ValueError, match="'b' has 'red' in row 0. Encode"):
        clone(MIXTURE).fit(pd.DataFrame({"b": ["red", "blue", "7"]}))


@each_model
def test_a_lazy_frame_is_to_be_collected(X, given, model):
    with pytest.raises(ValueError, match=r"X.collect\(\)"):
        clone(model).fit(pl.LazyFrame(X.to_dict("list")), given["y"])


@each_model
@pytest.mark.parametrize(
    "names",
    [
        pd.MultiIndex.from_tuples([("a", "mean"), ("a", "max")]),
        pd.MultiIndex.from_tuples([("a", 1), ("a", np.nan)]),
        pd.Index([("a", 1), "b"]),
        pd.Index([2.5, np.nan]),
        pd.Index(["a", np.nan]),
        pd.Index(["a", pd.NA], dtype="string"),
    ],
)
def test_tuples_and_missing_values_as_column_names(X, given, model, names):
    odd, y = X.set_axis(names, axis="columns"), given["y"]
    fitted = clone(model).fit(odd, y)
    assert_allclose(fitted.predict_proba(odd.copy()), clone(model).fit(X, y).predict_proba(X))
    with pytest.raises(ValueError, match="columns seen in fit"):
        fitted.predict(odd.iloc[:, ::-1])
    if hasattr(fitted, "summary"):
        with pytest.warns(UserWarning, match="penalised"):
            assert_allclose(fitted.summary(odd, y)["coef"].sum(), fitted._parameters().sum())
