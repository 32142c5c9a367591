"""The estimator inside scikit-learn's tools, and on bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlproj import constraints as c
from mlproj._core._errors import InfeasibleConstraintsError
from mlproj.logistic import ConstrainedLogisticRegression


@parametrize_with_checks(
    [
        ConstrainedLogisticRegression(),
        ConstrainedLogisticRegression([c.CoefBounds(lower=-2, upper=2), c.NormBall(2.5)]),
        ConstrainedLogisticRegression({"ball": c.NormBall(6.0, ord=1)}, l1_ratio=0.5),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def scaled(constraints):
    columns = ColumnTransformer(
        [("scale", StandardScaler(), ["pay", "debt", "age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    steps = [("columns", columns), ("model", ConstrainedLogisticRegression(constraints))]
    return Pipeline(steps).set_output(transform="pandas")


@pytest.mark.parametrize("routing", [False, True])
def test_grid_search_gives_each_fold_its_own_groups(people, routing):
    X, y, group, _ = people
    pipeline = scaled({"fair": c.ScoreParity(1.0), "sign": c.NonNegative("debt")})
    key, folds = "model__constraints__fair__max_gap", KFold(3)
    search = GridSearchCV(
        pipeline, {key: [0.0, 0.5]}, cv=folds, scoring="neg_log_loss", n_jobs=2, error_score="raise"
    )
    argument = "sensitive_features" if routing else "model__sensitive_features"
    with sklearn.config_context(enable_metadata_routing=routing):
        search.fit(X, y, **{argument: group})
    assert search.best_params_ == {key: 0.5}
    assert pipeline.get_params()[key] == 1.0

    train, test = next(folds.split(X))
    by_hand = clone(pipeline).set_params(**{key: 0.0})
    by_hand.fit(X.iloc[train], y[train], model__sensitive_features=group[train])
    score = search.scorer_(by_hand, X.iloc[test], y[test])
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(score)
    means = pd.Series(by_hand.decision_function(X.iloc[train])).groupby(group[train]).mean()
    assert np.ptp(means) < 1e-12


def test_names_lost_or_prefixed_by_a_pipeline(people):
    X, y, *_ = people
    lost = scaled(c.NonNegative("debt")).set_output(transform="default")
    with pytest.raises(ValueError, match=r'no column names.*set_output\(transform="pandas"\)'):
        lost.fit(X, y)
    prefixed = scaled(c.NonNegative("debt")).set_params(columns__verbose_feature_names_out=True)
    with pytest.raises(ValueError, match="Near matches.*scale__debt"):
        prefixed.fit(X, y)


def test_report_names_each_limit(people):
    X, y, group, _ = people
    labels = np.where(y, "bad", "good")
    limits = {"sign": c.NonPositive("*e*t*"), "size": c.NormBall(9), "miss": c.ClassLoss("bad", 2)}
    model = ConstrainedLogisticRegression({**limits, "fair": c.GroupLoss(3)})
    two_columns = pd.DataFrame({"north": group == "north", "all": "x"}, index=X.index[::-1])
    with pytest.warns(UserWarning, match="index"):
        report = model.fit(X, labels, sensitive_features=two_columns).constraint_report()
    names = ["sign[debt]", "size", "miss[bad]", "fair[False & x]", "fair[True & x]"]
    assert report["constraint"].tolist() == names
    assert report["active"].tolist() == [True, False, False, False, False]
    loss = -model.predict_log_proba(X)[np.arange(len(y)), 1 - y]
    means = [loss[rows].mean() for rows in (y == 1, group != "north", group == "north")]
    assert_allclose(report["value"], [0, np.linalg.norm(model.coef_), *means])
    free = ConstrainedLogisticRegression().fit(X, y).constraint_report()
    assert free.empty and list(free) == list(report)
    with pytest.raises(NotFittedError):
        clone(model).constraint_report()


def test_pickle_holds_no_training_rows(people):
    X, y, group, _ = people
    model = ConstrainedLogisticRegression([c.GroupLoss(0.6), c.NormBall(1), c.ScoreParity(1)])
    stored = pickle.dumps(model.fit(X, y, sensitive_features=group))
    assert len(stored) < X.to_numpy().nbytes / 2
    assert_array_equal(pickle.loads(stored).predict_proba(X), model.predict_proba(X))
    assert pickle.loads(stored).constraint_report().equals(model.constraint_report())


@pytest.mark.parametrize(
    ("limits", "conflict"),
    [
        ({"a": c.NonPositive(0), "b": c.CoefBounds(0, lower=1), "c": c.NonNegative(2)}, "ab"),
        ({"a": c.NonNegative(2), "b": c.NormBall(1), "c": c.Fixed({0: 2})}, "bc"),
        ({"a": c.ClassLoss(True, 0.2), "b": c.NormBall(5), "c": c.ClassLoss(False, 0.2)}, "ac"),
        ({"a": c.Ordered([0, 1], margin=1), "b": c.NonNegative(0), "c": c.NonPositive(1)}, "abc"),
        ({"a": c.NonNegative(), "b": c.Linear([0, 0, 0], lower=1)}, "b"),
    ],
)
def test_contradictions_name_a_smallest_set(small, limits, conflict):
    with pytest.raises(InfeasibleConstraintsError) as caught:
        ConstrainedLogisticRegression(limits).fit(*small)
    assert caught.value.conflict == list(conflict)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"C": 0}, "C must be positive"),
        ({"C": np.nan}, "C must not be NaN"),
        ({"l1_ratio": 2}, r"l1_ratio must be from 0 \(L2\) to 1"),
        ({"standardize": "yes"}, "standardize must be True or False"),
        ({"reference_class": 7}, "reference_class: 7 is not a class"),
        ({"reference_class": 1}, "cannot be the reference_class"),
        ({"constraints": c.NonNegative(classes=0)}, "the reference class"),
        ({"constraints": c.NormBall(1, ord=3)}, "ord must be 1 or 2"),
        ({"constraints": c.InterceptBounds(0), "fit_intercept": False}, "no intercept"),
        ({"constraints": c.ProbabilityBounds({"pay": 1}, 0.5)}, "lacks the columns.*debt"),
        ({"constraints": c.ProbabilityBounds([1, 2], 0.5)}, "each of the 4 features"),
        ({"constraints": c.ProbabilityBounds([1, 2, 3, 4], upper=80)}, "between 0 and 1"),
        ({"constraints": c.MaxDrift(0.1)}, r"fit\(X, y, reference_proba=...\)"),
        ({"constraints": c.MaxDrift(0)}, "max_kl must be positive"),
        ({"constraints": c.Convex(np.sum, None)}, "jac must be a function"),
        ({"constraints": c.Convex(np.sum, np.sum)}, "jac must return 4 number"),
        ({"tol": -1}, "tol must be at least 0"),
        ({"max_iter": 0.5}, "max_iter must be an integer"),
        ({"fit_intercept": "no"}, "fit_intercept must be True or False"),
        ({"class_weight": "even"}, "class_weight must be"),
        ({"class_weight": {"yes": 2}}, "class_weight names"),
        ({"class_weight": {0: -1}}, "must be positive"),
        ({"constraints": c.NonNegative("dept")}, r"Near matches: \['debt'\]"),
        ({"constraints": c.CoefBounds(lower=1, upper=0)}, "CoefBounds: lower must not exceed"),
        ({"constraints": c.CoefBounds(lower=[1, 2])}, "one number or have shape"),
        ({"constraints": c.CoefBounds(upper=np.nan)}, "upper must not be NaN"),
        ({"constraints": c.Fixed({"pay": np.inf})}, "must be finite"),
        ({"constraints": c.Fixed({"pay": 1, "p*": 2})}, "two different numbers"),
        ({"constraints": c.Ordered("pay")}, "at least two columns"),
        ({"constraints": c.Linear([1, 2], upper=0)}, "each of the 4 features"),
        ({"constraints": c.NormBall(-1)}, "radius must be at least 0"),
        ({"constraints": c.NormBall(1, center=[0, 0])}, "center must be"),
        ({"constraints": c.ClassLoss("bad", 0.5)}, r"the classes are \[0, 1\]"),
        ({"constraints": c.ClassLoss(1, 0)}, "max_loss must be positive"),
        ({"constraints": c.ScoreParity(0.1)}, r"fit\(X, y, sensitive_features=...\)"),
        ({"constraints": c.GroupLoss(0.5)}, r"fit\(X, y, sensitive_features=...\)"),
    ],
)
def test_bad_settings_raise_and_leave_the_earlier_fit(small, people, settings, message):
    X, y, *_ = people
    model = ConstrainedLogisticRegression().fit(*small)
    before = model.predict_proba(small[0])
    with pytest.raises(ValueError, match=message):
        model.set_params(**settings).fit(X, y)
    assert_array_equal(model.predict_proba(small[0]), before)


@pytest.mark.parametrize(
    ("argument", "spoil", "message"),
    [
        ("X", lambda X: X.assign(debt=np.inf), r"infinity in columns \['debt'\]"),
        ("X", lambda X: X.assign(age=np.nan), r"NaN in columns \['age'\]"),
        ("X", lambda X: X.assign(home="rent"), r"non-numeric values in columns \['home'\]"),
        ("X", lambda X: X * 1e200, "Rescale"),
        ("y", lambda y: np.arange(len(y)) % 3, "ScoreParity: It needs two classes"),
        ("y", lambda y: y * 0, "only one class"),
        ("y", lambda y: y[1:], "inconsistent numbers"),
        ("y", lambda y: np.where(y, "bad", None), "missing labels"),
        ("sample_weight", lambda weight: -weight, "must not be negative"),
        ("sensitive_features", lambda group: group[1:], "one entry for each"),
        ("sensitive_features", lambda group: np.where(group == "west", None, group), "missing"),
        ("sensitive_features", lambda group: np.arange(len(group)), "Bin continuous"),
        ("sensitive_features", lambda group: np.zeros(len(group)), "needs two groups"),
    ],
)
def test_bad_data_raises(people, argument, spoil, message):
    data = dict(zip(["X", "y", "sensitive_features", "sample_weight"], people, strict=True))
    data[argument] = spoil(data[argument])
    model = ConstrainedLogisticRegression(c.ScoreParity(0.5))
    with pytest.raises(ValueError, match=message):
        model.fit(**data)
    assert not hasattr(model, "n_features_in_")


def test_a_group_without_the_given_class_raises(people):
    X, y, *_ = people
    with pytest.raises(ValueError, match="Group '0' has no rows of class 1"):
        ConstrainedLogisticRegression(c.ScoreParity(1, given_class=1)).fit(X, y, None, y)


def test_fit_changes_neither_data_nor_constraints(people):
    X, y, group, weight = people
    limits = [c.CoefBounds(upper=np.ones(4)), c.Linear(np.eye(4), -1), c.ScoreParity(0.5)]
    given = (X.to_numpy().copy(), y, weight, group)
    before = pickle.dumps((given, limits))
    ConstrainedLogisticRegression(limits, class_weight="balanced").fit(*given)
    assert pickle.dumps((given, limits)) == before


def test_linear_takes_a_dict_a_matrix_or_a_frame(people):
    X, y, *_ = people
    forms = [
        {"pay": 1, "age": 2},
        [1, 0, 0, 2],
        sparse.csr_array([[1, 0, 0, 2]]),
        pd.DataFrame({"age": [2], "pay": [1]}),
    ]
    fits = [ConstrainedLogisticRegression(c.Linear(form, 1, 1)).fit(X, y) for form in forms]
    assert fits[0].coef_[0] @ forms[1] == pytest.approx(1, abs=1e-14)
    for fit in fits[1:]:
        assert_array_equal(fit.coef_, fits[0].coef_)
