"""The order of the classes, beside scikit-learn's rule that `classes_` is sorted."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.model_selection import cross_val_score

from mlproj import ConstrainedLogisticRegression, ConstrainedMixtureClassifier
from mlproj import ConstrainedOrdinalRegression as Ordinal
from mlproj import constraints as c
from mlproj.inspection import constraint_path

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 2))
LATENT = X @ [1.5, -0.5] + RNG.logistic(size=400)
ORDERS = [["low", "high"], ["poor", "fair", "good", "best"]]


def graded(order):
    codes = np.digitize(LATENT, np.linspace(-3, 3, len(order) + 1)[1:-1])
    return codes, np.array(order)[codes]


@pytest.mark.parametrize("order", ORDERS)
def test_order_gives_the_model_of_the_codes_with_sorted_classes(order):
    (codes, y), places = graded(order), np.argsort(order)
    model, plain = (
        Ordinal(order=["unused", *order], C=np.inf).fit(X, y),
        Ordinal(C=np.inf).fit(X, codes),
    )
    assert model.classes_.tolist() == sorted(order) and model.order_.tolist() == order
    assert_allclose(model.coef_, plain.coef_)
    assert_allclose(model.predict_proba(X), plain.predict_proba(X)[:, places])
    assert_allclose(model.predict_log_proba(X), plain.predict_log_proba(X)[:, places])
    assert model.predict(X).tolist() == np.array(order)[plain.predict(X)].tolist()
    assert model.score(X, y) == plain.score(X, codes)
    name = f"threshold[{order[0]}|{order[1]}]"
    assert name in model.summary(X, y).index and name in constraint_path(model, X, y, "C", [1])


@pytest.mark.parametrize("order", ORDERS)
def test_scorers_and_calibration_see_the_right_classes(order):
    (codes, y), scoring = graded(order), "roc_auc" if len(order) == 2 else "neg_log_loss"
    folds = [(np.arange(300), np.arange(300, 400))]
    found = cross_val_score(Ordinal(order=order), X, y, scoring=scoring, cv=folds)
    assert_allclose(found, cross_val_score(Ordinal(), X, codes, scoring=scoring, cv=folds))
    calibrated = CalibratedClassifierCV(Ordinal(order=order)).fit(X, y)
    assert calibrated.score(X, y) > Ordinal().fit(X, codes).score(X, codes) - 0.03


@pytest.mark.parametrize("order", ORDERS)
def test_drift_takes_the_columns_of_predict_proba(order):
    y = graded(order)[1]
    old = Ordinal(order=order).fit(X, y)
    for given in (
        old.predict_proba(X),
        pd.DataFrame(old.predict_proba(X), None, old.classes_)[order],
    ):
        new = Ordinal(c.MaxDrift(1e-6), order=order).fit(X, y, reference_proba=given)
        assert_allclose(new.coef_, old.coef_, atol=1e-5)


@pytest.mark.parametrize("arrow", [False, True])
@pytest.mark.parametrize("order", [["low", "high"], [3, 1, 2]])
def test_an_unsorted_categorical_keeps_its_order_and_warns(order, arrow):
    codes, y = graded(order)
    y = pd.Categorical(y, order, ordered=True)
    y = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(y))) if arrow else y
    with pytest.warns(UserWarning, match="scorers.*order="):
        model = Ordinal().fit(X, y)
    assert model.classes_.tolist() == model.order_.tolist() == order
    assert_allclose(model.coef_, Ordinal().fit(X, codes).coef_)


@pytest.mark.parametrize(
    ("order", "message"),
    [(["low"], r"\['high'\], which are not in"), (["low", "high", "low"], "once"), ("low", "once")],
)
def test_a_wrong_order_is_refused(order, message):
    with pytest.raises(ValueError, match=message):
        Ordinal(order=order).fit(X, graded(ORDERS[0])[1])


@pytest.mark.parametrize(
    "kind", [Ordinal, ConstrainedLogisticRegression, ConstrainedMixtureClassifier]
)
def test_half_points_are_classes_once_declared(kind):
    codes, stars = graded([0.5, 1.0, 1.5, 10.0])
    model, plain = kind().fit(X, pd.Categorical(stars, ordered=True)), kind().fit(X, codes)
    assert_allclose(model.predict_proba(X), plain.predict_proba(X))
    assert model.score(X, stars) == plain.score(X, codes)
    with pytest.raises(ValueError, match="continuous.*Categorical.*proportions.*sample_weight"):
        kind().fit(X, stars)


def test_order_declares_half_points():
    codes, stars = graded([0.5, 1.0, 1.5])
    assert_allclose(Ordinal(order=[0.5, 1, 1.5]).fit(X, stars).coef_, Ordinal().fit(X, codes).coef_)
