"""Three or more classes: the reference class, choosing classes, and limits that do nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris

from mlproj import ConstrainedLogisticRegression
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def grades(people):
    X, y, group, _ = people
    return X, np.where(np.sin(9 * X["age"]) > 0.5, "mid", np.where(y, "top", "low"))


def test_the_reference_class_is_zero_and_changes_no_unpenalised_prediction(grades):
    free = ConstrainedLogisticRegression(C=np.inf, tol=1e-8).fit(*grades)
    pinned = ConstrainedLogisticRegression(C=np.inf, tol=1e-8, reference_class="mid").fit(*grades)
    assert_allclose([*free.coef_.sum(axis=0), free.intercept_.sum()], 0, atol=1e-9)
    assert not pinned.coef_[1].any() and pinned.intercept_[1] == 0
    assert_allclose(pinned.coef_, free.coef_ - free.coef_[1], atol=1e-7)
    assert_allclose(pinned.predict_proba(grades[0]), free.predict_proba(grades[0]), atol=1e-7)


def test_classes_choose_rows_and_label_the_report(grades):
    limits = {
        "sign": c.NonNegative("debt", classes="top"),
        "box": c.CoefBounds(["pay", "age"], upper=[[-0.3, 9], [0.2, 9]]),
        "base": c.InterceptBounds([1, 2], [1, 2]),
    }
    model = ConstrainedLogisticRegression(limits, reference_class="low").fit(*grades)
    assert model.coef_[1, 1] < 0 == model.coef_[2, 1]
    assert_array_equal(model.coef_[:, 0], [0, -0.3, 0.2])
    assert_array_equal(model.intercept_, [0, 1, 2])
    names = model.constraint_report()["constraint"].tolist()
    assert names[:3] == ["sign[top: debt]", "box[mid: pay]", "box[mid: age]"]
    assert names[-1] == "base[top]"


def test_a_matrix_on_all_coefficients_compares_classes(grades):
    difference = np.zeros((3, 4))
    difference[[2, 0], 0] = 1, -1
    model = ConstrainedLogisticRegression(c.Linear(difference.ravel(), upper=0.5)).fit(*grades)
    assert model.coef_[2, 0] - model.coef_[0, 0] == pytest.approx(0.5, abs=1e-14)


@pytest.mark.parametrize(
    "limits",
    [
        [c.NonNegative()],
        [c.CoefBounds("pay", 2, 3, classes="low")],
        [c.Fixed({"pay": 5}, classes="top")],
        [c.Ordered(["pay", "debt", "tenure"], margin=1)],
        [c.Linear({"pay": 1, "age": 2}, upper=-1)],
        [c.NormBall(0.1, classes="top")],
        [c.InterceptBounds(lower=3)],
    ],
    ids=repr,
)
def test_limits_that_a_shift_meets_warn_and_indeed_cost_nothing(grades, limits):
    free = ConstrainedLogisticRegression(C=np.inf).fit(*grades)
    with pytest.warns(UserWarning, match=f"{type(limits[0]).__name__} restrict no.*reference_cl"):
        model = ConstrainedLogisticRegression(limits, C=np.inf).fit(*grades)
    assert model.result_.fun == pytest.approx(free.result_.fun, abs=1e-9)


@pytest.mark.parametrize(
    "limits",
    [
        [c.CoefBounds("pay", 0, 0.1)],
        [c.NonNegative("debt", classes="top"), c.NonPositive("debt", classes="low")],
        [c.Fixed({"pay": 0})],
        [c.NormBall(0.1)],
        [c.NonNegative(), c.NormBall(0.5, ord=1)],
        [c.ClassLoss("mid", 0.5)],
    ],
    ids=repr,
)
def test_limits_that_no_shift_meets_do_not_warn(grades, limits):
    free = ConstrainedLogisticRegression(C=np.inf).fit(*grades)
    model = ConstrainedLogisticRegression(limits, C=np.inf).fit(*grades)
    assert model.result_.fun > free.result_.fun + 1e-3


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (c.ScoreParity(1), "needs two classes, but y has 3"),
        (c.ProbabilityBounds([1, 2, 3, 4], 0.5), "needs two classes, but y has 3"),
        (c.NonNegative(classes="tpo"), "'tpo' is not a class"),
        (c.NonNegative(classes=[]), "classes is empty"),
        (c.NonNegative(classes=["low", "top"]), "'low', the reference class"),
        (c.Linear(np.ones(12), 0, classes="top"), "classes must be None"),
    ],
    ids=repr,
)
def test_constraints_without_meaning_raise(grades, limit, message):
    model = ConstrainedLogisticRegression(limit, reference_class="low")
    with pytest.raises(ValueError, match=message):
        model.fit(*grades, sensitive_features=grades[1])


def test_predictions_agree_with_each_other():
    X, y = load_iris(return_X_y=True)
    model, many = ConstrainedLogisticRegression().fit(X, y), np.tile(X, (500, 1))
    assert_allclose(model.decision_function(many), many @ model.coef_.T + model.intercept_)
    assert_allclose(np.exp(model.predict_log_proba(many)), model.predict_proba(many))
    assert_array_equal(model.predict(many), model.predict_proba(many).argmax(axis=1))
