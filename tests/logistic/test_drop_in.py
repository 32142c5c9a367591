"""What scikit-learn's classifier accepts, and limits that leave no room."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import log_loss

from mlproj import ConstrainedLogisticRegression as Classifier
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("absent", [0, 2])
@pytest.mark.parametrize(
    "settings", [{}, {"C": np.inf}, {"class_weight": "balanced"}, {"l1_ratio": 1.0}], ids=repr
)
def test_a_class_without_weight_leaves_the_odds_of_the_others(absent, settings):
    X, y = load_wine(return_X_y=True)
    X, kept = X[:, [1, 2]], y != absent
    model = Classifier(**settings).fit(X, y, kept)
    # Two rows of coefficients share the L2 penalty of their difference.
    halved = {} if settings.keys() & {"C", "l1_ratio"} else {"C": 2.0}
    two = Classifier(**settings, **halved).fit(X[kept], y[kept])
    assert_allclose(np.delete(model.predict_proba(X), absent, 1), two.predict_proba(X), atol=1e-4)
    assert model.predict_proba(X)[:, absent].max() < 1e-10


@pytest.mark.parametrize("C", [1.0, np.inf])
@pytest.mark.parametrize(
    "limits", [None, c.CoefBounds(0, lower=1), c.InterceptBounds(-3)], ids=repr
)
def test_all_the_weight_on_one_class(small, limits, C):
    X, y = small
    model = Classifier(limits, C=C).fit(X, y, ~y)
    assert model.result_.success and not model.predict(X).any()


def test_bagging_a_rare_class(small):
    rare = np.arange(300) < 2
    bagged = BaggingClassifier(Classifier(), 20, random_state=0).fit(small[0], rare)
    assert bagged.score(small[0], rare) == pytest.approx(298 / 300)


def test_a_class_that_only_a_limit_cares_for(small):
    X, y = small
    model = Classifier(c.ClassLoss(True, 0.5), class_weight={True: 0}).fit(X, y)
    assert log_loss(y, model.predict_proba(X), sample_weight=y) == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="ClassLoss limits nothing, as sample_weight is zero"):
        Classifier(c.ClassLoss(True, 0.5)).fit(X, y, ~y)


def test_class_weights_as_a_series_go_by_label(small):
    X, y = small[0], np.where(small[1], "bad", "good")
    by_label = Classifier(class_weight=pd.Series({"good": 1, "bad": 5})).fit(X, y)
    assert_allclose(by_label.coef_, Classifier(class_weight={"bad": 5}).fit(X, y).coef_)


def test_no_steps_give_a_feasible_start(small):
    with pytest.warns(UserWarning, match="not optimal.* 0 steps"):
        model = Classifier(c.CoefBounds(0, lower=2), max_iter=0).fit(*small)
    assert model.coef_.tolist() == [[2, 0, 0]]


@pytest.mark.parametrize("seed", range(10))
def test_an_active_intercept_bound_is_exact(small, seed):
    rng = np.random.default_rng(seed)
    X, floor = small[0] + rng.normal(size=3) / 10, rng.choice([0, 0.3])
    limits = [c.NonNegative(), c.InterceptBounds(lower=floor)]
    assert Classifier(limits, C=np.inf).fit(X, small[1]).intercept_[0] == floor


def test_limits_that_only_the_zero_model_meets(small):
    limits = [c.ClassLoss(True, np.log(2)), c.ClassLoss(False, np.log(2)), c.CoefBounds(None, 0, 0)]
    model = Classifier(limits).fit(*small)
    assert not model.coef_.any() and abs(model.intercept_[0]) < 1e-12


def test_an_equality_repeated_with_rounding_holds_or_says_how_closely(small):
    limits = c.Linear([[1, 1, 1], [1 / 3, 1 / 3, 1 / 3]], [1, 0.33333333], [1, 0.33333333])
    with pytest.warns(UserWarning, match="repeat each other but for rounding"):
        model = Classifier(limits).fit(*small)
    assert_allclose(model.coef_, Classifier(c.Linear([1, 1, 1], 1, 1)).fit(*small).coef_, atol=1e-5)


def test_the_documented_threshold_selects_every_non_zero_column():
    X, y = load_breast_cancer(return_X_y=True)
    selector = SelectFromModel(Classifier(l1_ratio=1), threshold=1e-300).fit(X, y)
    assert selector.get_support().tolist() == (selector.estimator_.coef_[0] != 0).tolist()


def test_score_warns_of_a_reordered_index(people):
    X, y = people[0], pd.Series(people[1])
    model = Classifier().fit(X, y)
    with pytest.warns(UserWarning, match="index"):
        assert model.score(X, y[::-1]) == np.mean(model.predict(X) == people[1][::-1])
