"""Unusual names of columns and groups, and orders that are easy to get wrong."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.feature_selection import RFE
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "names",
    [
        pd.MultiIndex.from_tuples([("x", "sum"), ("x", "max"), ("z", "sum")]),
        pd.MultiIndex.from_tuples([("x", 1), ("x", np.nan), ("z", 1)]),
        pd.Index(["a", np.nan, "c"]),
        pd.Index([0.5, 1.5, 2.5]),
        pd.interval_range(0, 3),
        pd.date_range("2020-01-01", periods=3),
    ],
)
def test_any_column_name_can_be_used(table, names):
    X, y, name = table[0].set_axis(names, axis="columns"), table[1], names[1]
    for limit in (
        c.NonNegative(name),
        c.NonNegative([name]),
        c.Fixed({name: 0}),
        c.CoefBounds(lower=pd.Series([-9, 0, -9], names).iloc[[1, 2, 0]]),
    ):
        assert_allclose(
            Logistic(limit).fit(X, y).coef_, Logistic(c.NonNegative("b")).fit(*table).coef_, 1e-6
        )
    assert Mixture(constraints=c.MeanBounds(2, features=name)).fit(X).means_[0, 1] == 2


def test_advice_to_use_indices_says_when_they_are_unsafe(table):
    with pytest.raises(ValueError, match="unsafe inside RFE, BaggingClassifier"):
        RFE(Logistic(c.NonNegative("b"))).fit(*table)


def test_selecting_columns_first_keeps_limits_in_place(table):
    X, y = table[0][["c", "b", "a"]], table[1]
    select = RFE(LogisticRegression(), n_features_to_select=2).set_output(transform="pandas")
    model = make_pipeline(select, Logistic(c.NonNegative("b"))).fit(X, y)[-1]
    assert model.feature_names_in_.tolist() == ["b", "a"]
    assert model.coef_[0, 0] == 0 < model.coef_[0, 1]


@pytest.mark.parametrize(
    "names", [["b_1", "b_10", "b_2"], ["b_3", "b_2", "b_1"], ["b_-1", "b_-2", "b_0"]]
)
def test_a_pattern_with_numbers_out_of_order_warns(table, names):
    X, y = table[0].set_axis(names, axis="columns"), table[1]
    with pytest.warns(UserWarning, match="out of order"):
        model = Logistic(c.Ordered("b_*")).fit(X, y)
    assert_allclose(model.coef_, Logistic(c.Ordered(names)).fit(X, y).coef_)


@pytest.mark.parametrize(
    "names",
    [
        ["b_2", "b_10", "b_other"],
        ["b_0.25", "b_0.5", "b_1"],
        ["b_<18", "b_18-25", "b_25+"],
        ["b_(-inf, -5]", "b_(-5, 0]", "b_(0, inf]"],
    ],
)
def test_a_pattern_with_numbers_in_order_is_silent(table, names):
    model = Logistic(c.Ordered("b_*")).fit(table[0].set_axis(names, axis="columns"), table[1])
    assert np.diff(model.coef_).min() > -1e-12


def test_groups_that_differ_in_case_or_spaces_warn(table):
    groups = np.resize(["Male", "male", "Male ", "Female"], 300)
    with pytest.warns(UserWarning, match=r"\['Male', 'Male ', 'male'\]\."):
        model = Logistic(c.GroupLoss(9)).fit(*table, sensitive_features=groups)
    assert len(model.constraint_report()) == 4


GROUP_FORMS = [
    list,
    pa.array,
    lambda groups: pa.array(groups).dictionary_encode(),
    lambda groups: pa.chunked_array([groups[:100], groups[100:]]),
    lambda groups: pa.table({"group": groups}),
    lambda groups: np.ma.masked_equal([group or "?" for group in groups], "?"),
]


@pytest.mark.parametrize("form", GROUP_FORMS)
def test_groups_in_any_form(table, form):
    X, y = table
    groups = np.where(X.a > 0, "u", "v")
    model = Logistic(c.ScoreParity(0.1)).fit(X, y, sensitive_features=form(groups.tolist()))
    assert_allclose(np.ptp(pd.Series(model.decision_function(X)).groupby(groups).mean()), 0.1)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("form", [*GROUP_FORMS, lambda groups: [g or np.nan for g in groups]])
def test_missing_groups_in_any_form(table, form, lazy):
    X = dd.from_pandas(table[0], npartitions=2) if lazy else table[0]
    with pytest.raises(ValueError, match="missing values"):
        Logistic(c.GroupLoss(9)).fit(X, table[1], sensitive_features=form(["u", "v", None] * 100))


@pytest.mark.parametrize(
    ("pattern", "chosen"),
    [("x[1]*", ["x[1]"]), ("size[m]_*", ["size[m]_a"]), ("x[12]", ["x1"]), ("x[[]*", ["x[1]"])],
)
def test_brackets_that_occur_in_the_names_are_text(pattern, chosen):
    X = pd.DataFrame(np.eye(4)[:, :3], columns=["x1", "x[1]", "size[m]_a"])
    model = Logistic(c.NonNegative(pattern)).fit(X, [0, 1, 0, 1])
    assert model.constraint_report()["constraint"].tolist() == [f"NonNegative[{x}]" for x in chosen]
