"""Naming, tuning and column selection, which all constraints share."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

from mlproj import constraints as c
from mlproj._core._errors import InfeasibleConstraintsError, smallest_conflict
from mlproj._core._features import select_features
from mlproj.constraints._base import name_constraints
from mlproj.logistic import ConstrainedLogisticRegression

NAMES = ["age", "job_fixed", "job_other", "job_*", "size[m]"]


@pytest.mark.parametrize(
    ("features", "expected"),
    [
        (None, [0, 1, 2, 3, 4]),
        ("age", [0]),
        ("job*", [1, 2, 3]),
        ("job_*", [3]),
        ("size[m]", [4]),
        (-1, [4]),
        (np.array([2, 0]), [2, 0]),
        (["job_other", "job*", 0], [2, 1, 3, 0]),
    ],
)
def test_select_features(features, expected):
    assert select_features(features, NAMES, 5).tolist() == expected


@pytest.mark.parametrize(
    ("features", "error", "message"),
    [
        ("aeg", ValueError, "Near matches.*age"),
        (["age", "z*"], ValueError, r"No column matches 'z\*'"),
        (5, ValueError, "out of range"),
        ([], ValueError, "empty"),
        ([True, False], TypeError, "column name"),
        (0.5, TypeError, "column name"),
    ],
)
def test_whatever_matches_nothing_raises(features, error, message):
    with pytest.raises(error, match=message):
        select_features(features, NAMES, 5)


@pytest.mark.parametrize(
    "constraint",
    [c.CoefBounds("a", 0, 1), c.Fixed({"a": 1}), c.NormBall(2, center=[1]), c.ClassLoss("b", 0.3)],
    ids=repr,
)
def test_constraints_clone_pickle_and_print(constraint):
    for twin in (clone(constraint), pickle.loads(pickle.dumps(constraint))):
        assert twin.get_params() == constraint.get_params()
    assert eval(repr(constraint), vars(c)).get_params() == constraint.get_params()


def test_unnamed_constraints_take_their_class_name():
    listed = [c.NormBall(1), c.NonNegative(), c.NormBall(2)]
    assert list(name_constraints(listed)) == ["NormBall#0", "NonNegative", "NormBall#2"]
    with pytest.raises(TypeError, match="pass an instance"):
        name_constraints([c.NonNegative])
    with pytest.raises(TypeError, match="mlproj.constraints"):
        name_constraints("positive")
    with pytest.raises(ValueError, match="without '__'"):
        name_constraints({"a__b": c.NonNegative()})


def test_set_params_leaves_the_callers_objects_alone():
    ball = c.NormBall(1)
    given = {"size": ball}
    model = ConstrainedLogisticRegression(given).set_params(constraints__size__radius=2, C=3)
    assert (model.get_params()["constraints__size__radius"], model.C) == (2, 3)
    model.set_params(constraints__size__upper=4, constraints__size=c.CoefBounds())
    assert model.constraints["size"].upper == 4
    single = ConstrainedLogisticRegression(ball).set_params(constraints__radius=5)
    assert single.constraints.radius == 5
    assert given == {"size": ball} and ball.radius == 1


@pytest.mark.parametrize(
    ("constraints", "key", "message"),
    [
        ({"size": c.NormBall(1)}, "constraints__sise__radius", r"names are \['size'\]"),
        ({"size": c.NormBall(1)}, "constraints__size__radios", "Invalid parameter 'radios'"),
        ([c.NormBall(1)], "constraints__0__radius", "passing a dict"),
    ],
)
def test_set_params_refuses_unknown_names(constraints, key, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedLogisticRegression(constraints).set_params(**{key: 2})


def test_smallest_conflict_keeps_only_what_is_needed():
    assert smallest_conflict("abcd", lambda names: not {"b", "d"} <= set(names)) == ["b", "d"]


def test_the_error_survives_a_trip_from_a_worker():
    error = pickle.loads(pickle.dumps(InfeasibleConstraintsError(["a", "b"])))
    assert error.conflict == ["a", "b"] and "a, b" in str(error)


def test_notebooks_show_the_declaration_and_its_meaning():
    shown = c.NonNegative("a<b")._repr_mimebundle_()["text/html"]
    assert "NonNegative(features=&#x27;a&lt;b&#x27;)" in shown and "at or above zero" in shown
    assert (
        "NormBall(radius=2)" in ConstrainedLogisticRegression({"size": c.NormBall(2)})._repr_html_()
    )


def test_a_convex_constraint_may_have_a_sparse_gradient():
    ball = c.Convex(lambda coef: coef @ coef - 0.01, lambda coef: sparse.csr_array([2 * coef]))
    model = ConstrainedLogisticRegression(ball).fit([[-2], [-1], [1], [2]], [0, 0, 1, 1])
    assert model.coef_[0, 0] == pytest.approx(0.1)
