"""Rows stay with their labels, weights and groups, or the call says that they may not."""

import builtins
import runpy

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet
from sklearn.base import clone

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj import constraints as c
from mlproj._rows.partitions import _shuffles
from mlproj._rows.reading._matrices import read_rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = ConstrainedLogisticRegression(c.ScoreParity(0.2))
KEYS = pd.DataFrame({"key": range(20), "extra": 1.0})
MOVES = {
    "set_index": lambda frame: frame.set_index("key"),
    "shuffle": lambda frame: frame.shuffle("key"),
    "merge": lambda frame: frame.merge(dd.from_pandas(KEYS, 2), on="key", broadcast=False),
}


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 600
    table = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    return table.assign(
        y=(2 * table["a"] > rng.logistic(size=n)).astype(int),
        weight=rng.random(n),
        group=(table["a"] > rng.normal(size=n)).astype(int),
        key=rng.integers(20, size=n),
        row=rng.permutation(n),
    )


def arguments(table):
    return [table[name] for name in (["a", "b"], "y", "weight", "group")]


def assert_rows_stay_together(frame, as_arrays):
    X, row = frame[["row", "a"]], frame["row"]
    X, row = (X.values, row.to_dask_array()) if as_arrays else (X, row)
    parts = read_rows(clone(MODEL), X, reset=True)
    first = np.concatenate(parts.collect(lambda part: part[:, 0]))
    assert np.concatenate(parts.align(row, "y").collect(np.asarray)).tolist() == first.tolist()
    assert np.concatenate(parts.collect(lambda part: part[:, 0])).tolist() == first.tolist()
    assert sorted(first) == list(range(600))


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("as_arrays", [False, True])
def test_every_pass_sees_the_same_rows(table, move, as_arrays):
    assert_rows_stay_together(MOVES[move](dd.from_pandas(table, 4)), as_arrays)


@pytest.mark.parametrize("first", ["merge", "shuffle"])
def test_set_index_after_another_shuffle(table, first):
    assert_rows_stay_together(MOVES[first](dd.from_pandas(table, 4)).set_index("key"), False)


@pytest.mark.parametrize("method", ["p2p", "disk", "tasks"])
def test_every_pass_sees_the_same_rows_on_a_cluster(table, client, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        assert_rows_stay_together(MOVES["set_index"](dd.from_pandas(table, 4)), False)
        assert_rows_stay_together(MOVES["merge"](dd.from_pandas(table, 4)), True)


def test_the_classifier_gives_the_answer_in_memory(table):
    lazy, plain = arguments(dd.from_pandas(table, 3).set_index("key")), arguments(table)
    model, expected = clone(MODEL).fit(*lazy), clone(MODEL).fit(*plain)
    assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    assert model.score(*lazy[:3]) == pytest.approx(expected.score(*plain[:3]))
    pd.testing.assert_frame_equal(
        model.summary(*lazy, cov_type="survey"), expected.summary(*plain, cov_type="survey")
    )


def test_the_mixture_gives_the_answer_in_memory(table):
    (X, y, weight, _), plain = arguments(dd.from_pandas(table, 3).shuffle("key")), arguments(table)
    template = ConstrainedGaussianMixture(2, n_init=1, random_state=0)
    model = clone(template).fit(X, None, weight, y)
    expected = template.fit(plain[0], None, plain[2], plain[1])
    assert_allclose(model.means_, expected.means_, atol=1e-8)
    with pytest.warns(UserWarning, match="cannot be counts"):
        assert model.bic(X, weight, y) == pytest.approx(expected.bic(plain[0], plain[2], plain[1]))


def test_one_side_from_another_run_is_refused_only_if_the_order_matters(table):
    frame, plain = dd.from_pandas(table, 3), arguments(table)
    model = clone(MODEL).fit(*plain)
    expected = pytest.approx(model.score(*plain[:2]))
    X, y, *_ = arguments(frame.set_index("key"))
    for parted in ((X, y.compute()), (X.persist(), y), (X, y.persist())):
        with pytest.raises(ValueError, match=r"X and y cannot be matched.*persist\(\)"):
            model.score(*parted)
    assert model.score(X, y, np.ones(600)) == expected
    X, y, *_ = arguments(frame.set_index("row"))
    assert model.score(X, y.compute().to_numpy()) == expected
    for move in MOVES.values():
        X, y, *_ = arguments(move(frame).persist())
        assert model.score(X, y.compute().to_numpy()) == expected


def test_slices_of_one_shuffled_array_may_be_rechunked(table):
    cells = dd.from_pandas(table, 3).shuffle("key").to_dask_array(lengths=True)
    model = ConstrainedLogisticRegression().fit(table[["a", "b"]].to_numpy(), table["y"])
    expected = model.score(table[["a", "b"]].to_numpy(), table["y"])
    assert model.score(cells[:, :2], cells[:, 2].rechunk(250)) == pytest.approx(expected)


def test_shuffles_that_are_planned_differently(table):
    model = ConstrainedLogisticRegression().fit(table[["a", "b"]], table["y"])

    def score(method):
        frame = dd.from_pandas(table, 4)
        X, y = (frame.shuffle("key", npartitions=n, shuffle_method=method) for n in (4, 3))
        return model.score(X[["a", "b"]], y["y"].values)

    with pytest.raises(ValueError, match=r"persist\(\)"):
        score("disk")
    with pytest.warns(UserWarning, match=r"persist\(\)"):
        score("tasks")


def test_a_reordered_index_warns(table, split):
    X, y, *_ = arguments(table)
    model = ConstrainedLogisticRegression().fit(split(X), dd.from_pandas(y, 2))
    for moved in (y[::-1], split(y[::-1])):
        with pytest.warns(UserWarning, match="index of y"):
            model.score(split(X), moved)
    assert model.score(split(X), y.set_axis(y.index + 1)) == pytest.approx(model.score(X, y))


def test_missing_values_are_missing_as_in_memory(table, split):
    X, y, *_ = arguments(table)
    with pytest.raises(ValueError, match="sensitive_features has missing values"):
        clone(MODEL).fit(split(X), y, sensitive_features=["u", "v", np.nan] * 200)
    with pytest.raises(ValueError, match="y contains NaN"):
        clone(MODEL).fit(split(X), da.ma.masked_equal(split(y.to_numpy()), 1))
    with pytest.raises(ValueError, match=r"NaN in columns \[0, 1\]"):
        clone(MODEL).fit(da.ma.masked_greater(split(X.to_numpy()), 2), y)


def test_unknown_columns(table):
    X = da.from_array(table[["a", "b"]].to_numpy(), 200)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        clone(MODEL).fit(X[:, X.std(axis=0) > 0], table["y"])


FIRST_MOVES = MOVES | {
    "drop_duplicates": lambda frame: frame.drop_duplicates(subset=["row"]),
    "groupby": lambda frame: frame.groupby("row").first(split_out=3).reset_index(),
    "sort_values": lambda frame: frame.sort_values("group"),
}


@pytest.mark.parametrize("method", ["disk", "tasks"])
@pytest.mark.parametrize("first", ["drop_duplicates", "groupby", "sort_values"])
def test_columns_of_one_table_stay_together_after_any_two_moves(table, first, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = FIRST_MOVES[first](dd.from_pandas(table, 4)).set_index("key")
        assert_rows_stay_together(frame, False)


def test_unused_columns_are_not_read_where_no_row_moves(table, tmp_path, monkeypatch):
    dd.from_pandas(table, 2).to_parquet(tmp_path)
    widths, plain = set(), parquet.ParquetFile.read
    monkeypatch.setattr(
        parquet.ParquetFile,
        "read",
        lambda self, columns=None, **k: widths.add(len(columns)) or plain(self, columns, **k),
    )
    frame = dd.read_parquet(tmp_path)
    ConstrainedLogisticRegression().fit(frame[["a", "b"]], frame["y"] > 0)
    assert widths and max(widths) <= 3


def test_only_a_disk_shuffle_needs_dasks_private_names(table, monkeypatch):
    frame, expected = dd.from_pandas(table, 3), clone(MODEL).fit(*arguments(table))
    shuffled, plain = arguments(frame.set_index("key")), builtins.__import__

    def refusing(name, namespace=None, *rest, **more):
        if name.startswith("dask._") and namespace["__name__"].startswith("mlproj"):
            raise ImportError(name)
        return plain(name, namespace, *rest, **more)

    monkeypatch.setattr(builtins, "__import__", refusing)
    runpy.run_module("mlproj._rows.partitions._shuffles")
    assert_allclose(clone(MODEL).fit(*arguments(frame)).coef_, expected.coef_, atol=1e-8)
    with pytest.raises(ValueError, match=r"cannot fix their order.*persist\(\)"):
        clone(MODEL).fit(*shuffled)


def test_a_disk_shuffle_whose_store_is_not_found_is_refused(table, monkeypatch):
    monkeypatch.setattr(_shuffles, "_is_store", lambda key: False)
    with pytest.raises(ValueError, match="cannot fix their order"):
        clone(MODEL).fit(*arguments(dd.from_pandas(table, 3).set_index("key")))


@pytest.mark.parametrize("lazy", [False, True])
def test_score_checks_its_labels(table, split, lazy):
    X, y = table[["a", "b"]], table["y"]
    model, X = ConstrainedLogisticRegression().fit(X, y), split(X) if lazy else X
    for wrong, message in (y.astype(str), "type"), (y / 2, "type"), (y.mask(y > 0), "missing"):
        with pytest.raises(ValueError, match=message):
            model.score(X, wrong)
    assert model.score(X, y > 0) == model.score(X, y * 1.0) == model.score(X, y)
