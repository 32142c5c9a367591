"""Labelled arguments are matched by label, and read by position only with a warning."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import constraints as c
from mlproj._core._labels import Axis, align

pytestmark = pytest.mark.filterwarnings("error")

ABC, CLASSES = Axis("columns", list("abc")), Axis("classes", ["p", "q"])
C_AND_A = Axis("columns", list("abc"), [2, 0])


@pytest.mark.parametrize(
    ("value", "axes", "expected"),
    [
        ({"c": 3, "a": 1, "b": 2}, [ABC], [1, 2, 3]),
        (pd.Series({"c": 3}), [ABC], [9, 9, 3]),
        (pd.Series({"a": 1, "b": 2, "c": 3}), [C_AND_A], [3, 1]),
        (pd.Series([1, 2, 3]), [ABC], [1, 2, 3]),
        (pd.Series([1]), [Axis("components", range(3))], [1]),
        ({0: 1}, [Axis("components", range(3))], [1, 9, 9]),
        ({0: 1, 1: 2, 2: 3}, [Axis("columns", [2, 0, 1])], [3, 1, 2]),
        (pd.Series([1, 2, 3]), [Axis("classes", [1, 2, 3])], [1, 2, 3]),
        (pd.Series([1, 2, 3]), [Axis("classes", ["1", "2", "0"])], [1, 2, 3]),
        (pd.Series({"10": 1, "2": 2}), [Axis("classes", np.array([2.0, 10.0]))], [2, 1]),
        ({"True": 1, "False": 2}, [Axis("classes", np.array([False, True]))], [2, 1]),
        ({float("nan"): 1, ("a", 1): 2}, [Axis("columns", [("a", 1), np.nan])], [2, 1]),
        (pd.Series([1, 2], [5, 5]), [Axis("rows", [5, 5])], [1, 2]),
        ({"q": 2, "p": 1}, [CLASSES, ABC], [[1], [2]]),
        ({"q": {"b": 2}}, [CLASSES, ABC], [[9, 9, 9], [9, 2, 9]]),
        ([{"b": 2}, {"a": 1}], [CLASSES, ABC], [[9, 2, 9], [1, 9, 9]]),
        (
            pd.DataFrame({"q": [1, 2], "p": [3, 4]}, ["a", "c"]),
            [CLASSES, C_AND_A],
            [[4, 3], [2, 1]],
        ),
        (pl.DataFrame({"a": [1, 2], "c": [3, 4]}), [CLASSES, C_AND_A], [[3, 1], [4, 2]]),
        (pa.table({"a": [1, 2], "c": [3, 4]}), [CLASSES, C_AND_A], [[3, 1], [4, 2]]),
    ],
)
def test_labels_that_match(value, axes, expected):
    assert np.array(align(value, "upper", *axes, fill=9)).tolist() == expected


@pytest.mark.parametrize(
    ("labels", "axis", "message"),
    [
        (["c", "b", "A"], ABC, r"lacks \['a'\] and has unknown \['A'\]"),
        (["c", "c", "a"], ABC, r"repeats \['c'\]"),
        ([2, 0, 1], ABC, "unknown"),
        (["a", "b"], C_AND_A, r"lacks \['c'\]"),
        (pd.RangeIndex(2), Axis("components", range(2), [1, 0]), "default index"),
    ],
)
def test_labels_that_do_not_match_are_read_by_position(labels, axis, message):
    with pytest.warns(UserWarning, match=f"{message}.*position") as caught:
        values = align(pd.Series(range(len(labels)), labels), "upper", axis, fill=9)
    assert values.tolist() == list(range(len(labels))) and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (c.CoefBounds(upper={"c": 1, "b": 1, "A": 1}), r"unknown \['A'\]"),
        (c.CoefBounds(upper=pd.Series(1, list("abcd"))), r"unknown \['d'\]"),
        (c.CoefBounds(upper=pd.Series([1, 2])), "one value"),
        (c.CoefBounds(upper={}), "lacks"),
        (c.CoefBounds(upper={"a": "1"}), "numeric"),
        (c.CoefBounds(upper=np.ma.masked_equal([1, 2, 3], 2)), "masked"),
        (c.NormBall(1, center=pd.Series({"a": 1, "b": 2})), r"lacks \['c'\]"),
        (c.InterceptBounds(upper={"bad": 1}), r"lacks \['good'\]"),
        (c.ProbabilityBounds({"a": 1, "b": 1, "z": 1}, upper=0.5), r"lacks the columns \['c'\]"),
    ],
)
def test_labels_with_no_reading_raise(table, limit, message):
    with pytest.raises(ValueError, match=message):
        Logistic(limit).fit(*table)


def test_a_default_index_beside_shuffled_numbers_is_read_by_label():
    with pytest.warns(UserWarning, match="read by label"):
        assert align(pd.Series([1, 2, 3]), "upper", Axis("rows", [2, 0, 1])).tolist() == [3, 1, 2]


def test_extra_labels_are_allowed_only_beside_a_full_set():
    assert align({"z": 0, "q": 2, "p": 1}, "weight", CLASSES, fill=1, extra=True).tolist() == [1, 2]
    with pytest.raises(ValueError, match="unknown"):
        align({"z": 0, "q": 2}, "weight", CLASSES, fill=1, extra=True)


@pytest.mark.parametrize("upper", [pd.Series({"c": 0.1, "b": 5, "a": 5}), {"c": 0.1}])
def test_a_bound_lands_on_its_column(table, upper):
    model = Logistic(c.CoefBounds(upper=upper)).fit(*table)
    assert model.coef_[0, 2] == 0.1
    assert_allclose(model.coef_, Logistic(c.CoefBounds("c", upper=0.1)).fit(*table).coef_)


@pytest.mark.parametrize(
    "limit",
    [
        c.NormBall(1e-3, center=pd.Series({"b": -1, "c": 0.5, "a": 1})),
        c.Fixed(pd.DataFrame({"b": -1, "c": 0.5, "a": 1}, ["good"])),
        c.Linear(pl.DataFrame(np.eye(3), schema=list("bca")), [-1, 0.5, 1], [-1, 0.5, 1]),
        c.Linear(pa.table(list(np.eye(3)), list("bca")), [-1, 0.5, 1], [-1, 0.5, 1]),
        c.Linear([{"b": 1}, {"c": 1}, pd.Series({"a": 1})], [-1, 0.5, 1], [-1, 0.5, 1]),
    ],
)
def test_held_coefficients_land_on_their_columns(table, limit):
    assert_allclose(Logistic(limit).fit(*table).coef_, [[1, -1, 0.5]], atol=1e-3)


@pytest.mark.parametrize(
    "rows",
    [
        pa.table({"id": ["x"], "b": [-1], "c": [0], "a": [2]}),
        pl.DataFrame({"b": [-1], "c": [0], "a": [2]}),
        [pd.Series({"b": -1, "c": 0, "a": 2})],
        {"b": pd.Series({5: -1, 6: 3}), "c": 0, "a": pd.Series({6: -3, 5: 2})},
    ],
)
def test_probability_rows_in_any_form(table, rows):
    model = Logistic(c.ProbabilityBounds(rows, upper=0.3)).fit(*table)
    assert_allclose(model.predict_proba(pd.DataFrame({"a": [2], "b": -1, "c": 0}))[0, 1], 0.3)


def test_names_warn_when_X_has_none(table):
    X, y = table[0].to_numpy(), table[1]
    with pytest.warns(UserWarning, match="position"):
        model = Logistic(c.ProbabilityBounds({"b": 2, "c": 0, "a": 1}, upper=0.3)).fit(X, y)
    assert_allclose(model.predict_proba([[2, 0, 1]])[0, 1], 0.3)
    with pytest.warns(UserWarning, match="position"):
        mixture = Mixture(constraints=c.FixedMeans({0: pd.Series({"b": 2, "c": 0, "a": 1})})).fit(X)
    assert_allclose(mixture.means_, [[2, 0, 1]])


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        lambda frame: frame.to_dict("list"),
        lambda frame: frame["bad"],
        lambda frame: frame["good"],
        lambda frame: frame["good"].rename("score"),
        lambda frame: pl.DataFrame(frame.to_dict("list")),
        lambda frame: pl.Series("bad", frame["bad"].to_numpy()),
        pa.table,
    ],
)
def test_reference_probabilities_by_class(table, form):
    old = Logistic().fit(*table)
    frame = pd.DataFrame(old.predict_proba(table[0]), columns=old.classes_)[["good", "bad"]]
    new = Logistic(c.MaxDrift(1e-4)).fit(*table, reference_proba=form(frame))
    assert_allclose(new.coef_, old.coef_, atol=1e-5)


@pytest.mark.parametrize("columns", [["good", "bad"], "bad"])
def test_reference_probabilities_by_class_on_dask(table, columns):
    X, y = table
    old = Logistic().fit(X, y)
    frame = X.join(pd.DataFrame(old.predict_proba(X), columns=old.classes_))
    lazy = dd.from_pandas(frame, npartitions=2)
    new = Logistic(c.MaxDrift(1e-4)).fit(lazy[list(X)], y, reference_proba=lazy[columns])
    assert_allclose(new.coef_, old.coef_, atol=1e-5)


@pytest.mark.parametrize(
    "form", [lambda p: pd.DataFrame(p, columns=["p0", "p1"]), lambda p: pd.DataFrame(p[:, 1])[0]]
)
def test_reference_probabilities_by_position(table, form):
    X, y = table[0], (table[1] == "good") * 1
    old = Logistic().fit(X, y)
    with pytest.warns(UserWarning, match="position"):
        new = Logistic(c.MaxDrift(1e-4)).fit(X, y, reference_proba=form(old.predict_proba(X)))
    assert_allclose(new.coef_, old.coef_, atol=1e-5)


@pytest.mark.parametrize(
    "limit",
    [
        c.MeanBounds(lower=pd.Series({"c": 2, "a": -9, "b": -9})),
        c.MeanBounds(lower={0: {"c": 2}}),
        c.MeanBounds(lower=pd.Series({"a": 5, "c": 2}), features="c"),
        c.FixedMeans(pd.DataFrame({"c": [2]})),
    ],
)
def test_a_limit_on_a_mean_lands_on_its_column(table, limit):
    X = table[0]
    model = Mixture(constraints=limit, covariance_type="diag").fit(X)
    assert_allclose(model.means_, [[X.a.mean(), X.b.mean(), 2]], atol=1e-6)


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        (c.WeightBounds({1: 0.9}), 0.9),
        (c.VarianceBounds(upper={1: 0.1}), 0.1),
        (c.TotalVariance({1: 0.5}), 0.5),
        (c.ClusterSize({1: 290}), 290),
    ],
)
def test_components_that_are_left_out_have_no_limit(table, limit, value):
    model = Mixture(2, constraints=limit, n_init=1, tol=1e-3, random_state=0).fit(table[0])
    active = model.constraint_report().query("active")
    assert len(active) and active.constraint.str.contains("component 1").all()
    assert_allclose(active.value, value, rtol=1e-6)


def test_named_starting_means_name_the_components(table):
    X, y = table
    means = X.groupby(y).mean()
    weights = pd.Series({"good": 0.3, "bad": 0.7})
    with pytest.warns(UserWarning, match="means_init.*position"):
        model = Mixture(2, means_init=means, weights_init=weights, max_iter=0).fit(X)
    assert_allclose(model.weights_, [0.7, 0.3])
    assert_array_equal(model.means_, means)
