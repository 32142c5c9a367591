"""The SQL expression gives the score, in SQLite and in DuckDB."""

import sqlite3
import unicodedata
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import ConstrainedOrdinalRegression as Ordinal
from mlproj import constraints as c
from mlproj.additive import Bins, Spline
from mlproj.export import to_sql

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = [
    'order "by"',
    "a'b",
    "select",
    "x; -- y",
    "é ü",
    "1",
    "?",
    "%s :n $1",
    "a.b",
    "t\\",
    "/* c",
]
LEVELS = [
    "it's",
    'a "b"; -- c',
    "",
    " ",
    "NULL",
    "é",
    "back\\",
    "?",
    "two\nlines",
    "01",
    "' OR '1'='1",
]


def assert_same_in_databases(expression, X, expected):
    query = f"SELECT {expression} FROM t"
    with closing(sqlite3.connect(":memory:")) as database:
        X.to_sql("t", database, index=False)
        assert_allclose(np.ravel(database.execute(query).fetchall()), expected, 1e-8, 1e-8)
    with duckdb.connect() as database:
        database.register("t", X)
        assert_allclose(np.ravel(database.execute(query).fetchall()), expected, 1e-8, 1e-8)


def awkward_table(rng, n):
    columns = [
        rng.normal(size=n) * 10.0 ** rng.integers(-6, 7),
        1.7e9 + rng.lognormal(size=n),
        rng.normal(size=n).round(1).astype(np.float32),
        rng.normal(size=n),
        rng.integers(-(2**31), 2**31, n),
        rng.choice([0, 1, 2, 7], n),
        rng.choice([1 / 3, 0.1 + 0.2, 5, -2, 6.5, 8, 9], n),
        rng.random(n) < 0.5,
        rng.choice(LEVELS, n).astype(object),
        pd.Categorical(rng.choice(LEVELS[:4], n), LEVELS[:5], ordered=True),
        rng.exponential(size=n),
    ]
    X = pd.DataFrame(dict(zip(rng.permutation(NAMES), columns, strict=True)))
    for at in (0, 2, 3, 5, 8, 9):
        X.isetitem(at, X.iloc[:, at].mask(rng.random(n) < 0.1 * rng.integers(2)))
    for at in (0, 2, 3):
        X.isetitem(at, X.iloc[:, at].mask(rng.random(n) < 0.05, -999))
    return X


@pytest.mark.parametrize("seed", range(8))
def test_an_additive_model_on_awkward_names_levels_and_values(seed):
    rng = np.random.default_rng(seed)
    X = awkward_table(rng, 400)
    y = X.iloc[:, [3, 5, 10]].clip(-2).fillna(0).sum(axis=1) + 2 * rng.logistic(size=400) > 3
    terms = {2: Bins([-0.7, 0.1, 0.7]), 3: "linear", 4: Spline(5, True), 6: "levels"}
    limits = [c.Shape([5, 10], "convex")][: seed % 2] + [c.Shape(9, "increasing")]
    pairs = [tuple(pair.tolist()) for pair in rng.permutation(11)[:10].reshape(5, 2)]
    model = Additive(
        limits, terms=terms, interactions=pairs, smoothing=1, special_values=[-999, 99999999]
    )
    model.fit(X, y)

    new = X.astype({X.columns[at]: kind for at, kind in {4: float, 5: float, 9: object}.items()})
    for at, column in enumerate(new):
        if at in (8, 9):
            strange = [None, "new", "NA", unicodedata.normalize("NFD", "é"), "1", "IT'S", "it's "]
        else:
            strange = [np.nan, -999, 99999999, 1e12, -1e12, 0.5, 1.5, 3, 0.1, 0]
        if at != 7:
            cells = pd.Series(rng.choice(np.array(strange, object), 400)).astype(new[column].dtype)
            new[column] = new[column].mask(rng.random(400) < 0.3, cells)
    for rows in (X, new):
        assert_same_in_databases(to_sql(model, table="t"), rows, model.decision_function(rows))


def test_numbers_with_a_word_among_them_and_levels_of_other_types():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(50, size=300).astype(str), "n": rng.integers(3, size=300)})
    X = X.assign(x=X["x"].mask(X.index % 7 == 0, "n/k"), n=pd.Categorical(X["n"]))
    model = Additive(terms={"x": "spline"}, special_values=["n/k"]).fit(X, X.index % 7 < 3)
    assert_same_in_databases(to_sql(model), X.astype({"n": int}), model.decision_function(X))


@pytest.mark.parametrize("kind", [Logistic, Additive])
def test_each_class_of_a_multinomial_model(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 2)), columns=NAMES[:2])
    model = kind().fit(X, np.digitize(X.sum(axis=1) + rng.normal(size=200), [-1, 1]))
    for label in range(3):
        assert_same_in_databases(to_sql(model, label), X, model.decision_function(X)[:, label])
    with pytest.raises(ValueError, match="label="):
        to_sql(model)


@pytest.mark.parametrize("kind", [Ordinal, Additive])
@pytest.mark.parametrize("order", [[2, 0, 1], [1, 0]], ids=str)
def test_the_latent_score_of_ordered_classes(kind, order):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)) + 5, columns=NAMES[:2])
    model = kind(order=order).fit(X, (X.iloc[:, 0] * 2).astype(int) % len(order))
    assert_same_in_databases(to_sql(model), X, model.latent_score(X))


def test_a_wide_model_without_names_and_with_large_integers():
    rng = np.random.default_rng(0)
    X = rng.integers(2**31 - 1, size=(20, 1200), dtype=np.int32)
    model = Logistic(standardize=True).fit(X, np.arange(20) % 2)
    rows = pd.DataFrame(X).add_prefix("x")
    assert_same_in_databases(to_sql(model), rows, model.decision_function(X))
    assert_same_in_databases(
        to_sql(model, 0, columns=list(rows)), rows, -model.decision_function(X)
    )


def test_what_cannot_be_written_is_named():
    X, y = pd.DataFrame({"a": [0, 1, 2, 3], "A": [1, 0, 0, 1]}), [0, 1, 0, 1]
    with pytest.raises(TypeError, match="got Pipeline.* last step"):
        to_sql(make_pipeline(Logistic()).fit(X, y))
    model = Logistic().fit(X, y)
    for columns, message in [
        (None, "tell the columns"),
        (["a"], "each of the 2"),
        (["\0", "b"], "null"),
    ]:
        with pytest.raises(ValueError, match=message):
            to_sql(model, columns=columns)


def test_renamed_columns_huge_codes_and_a_code_in_float32():
    k = np.arange(300) % 3
    X = pd.DataFrame({"id": pd.Categorical(10**17 + k), "x": np.sin(np.arange(300), dtype="f4")})
    X.loc[::7, "x"] = np.float32(99999999)
    model = Additive(special_values={"x": 99999999}).fit(X, (k == 1) ^ (X.index % 7 == 0))
    rows = X.astype({"id": int}).rename(columns={"x": "y"})
    assert_same_in_databases(to_sql(model, columns={"x": "y"}), rows, model.decision_function(X))
    with pytest.raises(ValueError, match="renames"):
        to_sql(model, columns={"y": "x"})
