"""A sweep gives what separate fits give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj import constraints as c
from mlproj.inspection import constraint_path

GAP = "constraints__fair__max_gap"


def fair(**settings):
    limits = {"fair": c.ScoreParity(1), "fairer": c.NonNegative("b")}
    return ConstrainedLogisticRegression(limits, tol=1e-8, **settings)


def test_equals_cold_fits_in_fewer_steps_and_changes_nothing(loans):
    X, y, group = loans
    model, values = fair(), np.linspace(0.3, 0.4, 5)
    path = constraint_path(model, X, y, GAP, values, sensitive_features=group)
    cold = [clone(model).set_params(**{GAP: value}).fit(X, y, None, group) for value in values]
    assert_allclose(path["objective"], [fit.result_.fun for fit in cold], atol=1e-12)
    assert_allclose(path.filter(like="coef["), [fit.coef_[0] for fit in cold], atol=1e-7)
    assert_allclose(path["intercept"], [fit.intercept_[0] for fit in cold], atol=1e-7)
    slopes = -np.gradient(path["objective"], values)
    assert_allclose(path["shadow_price"][1:-1], slopes[1:-1], rtol=1e-3)
    assert path["n_iter"].sum() < sum(fit.n_iter_[0] for fit in cold)
    assert repr(model) == repr(fair()) and not hasattr(model, "coef_")


def test_scores_in_a_pipeline_equal_a_grid_search(loans):
    X, y, group = loans
    pipeline = make_pipeline(StandardScaler(), fair()).set_output(transform="pandas")
    param, settings = f"constrainedlogisticregression__{GAP}", dict(cv=3, scoring="neg_log_loss")
    groups = {"constrainedlogisticregression__sensitive_features": list(group)}
    path = constraint_path(pipeline, X, y, param, [0.0, 0.5], **settings, **groups)
    search = GridSearchCV(pipeline, {param: [0.0, 0.5]}, **settings).fit(X, y, **groups)
    for column in ("mean_test_score", "std_test_score"):
        assert_allclose(path[column], search.cv_results_[column], atol=1e-7)


def test_infeasible_values_are_marked_and_the_sweep_goes_on(loans):
    model = ConstrainedLogisticRegression({"ball": c.NormBall(1), "big": c.CoefBounds("c", 1.5)})
    path = constraint_path(model, *loans[:2], "constraints__ball__radius", [1, 2, 1.2, 9], cv=2)
    assert path["feasible"].tolist() == [False, True, False, True]
    assert (
        path[["objective", "coef[a]", "mean_test_score"]]
        .notna()
        .eq(path["feasible"], axis=0)
        .all(axis=None)
    )
    assert "ball, big" in path["message"][0] and path["shadow_price"][3] == 0


def test_only_the_swept_side_is_priced(loans):
    model = ConstrainedLogisticRegression(c.CoefBounds(lower=-0.2, upper=0.2), tol=1e-8)
    path = constraint_path(model, *loans[:2], "constraints__upper", [0.199, 0.2, 0.201])
    fall = (path["objective"][0] - path["objective"][2]) / 0.002
    assert path["shadow_price"][1] == pytest.approx(fall, rel=1e-4)
    assert constraint_path(model, *loans[:2], "C", [1, 2])["shadow_price"].isna().all()


def test_a_mixture(blobs):
    limits = {"order": c.OrderedMeans("a"), "even": c.WeightBounds(0.1)}
    model = ConstrainedGaussianMixture(2, constraints=limits, random_state=0, tol=1e-10)
    values = [0.449, 0.45, 0.451, 0.6]
    path = constraint_path(model, blobs[3:], None, "constraints__even__lower", values, cv=2)
    assert_allclose(path["weight[1]"], [*values[:3], np.nan])
    rise = (path["objective"][2] - path["objective"][0]) / 0.002
    assert path["shadow_price"][1] == pytest.approx(rise, rel=1e-3)
    assert path["mean[1: a]"][0] == pytest.approx(9, abs=0.3)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (fair(), {"param": "max_gap"}, f"The limits are.*{GAP}"),
        (ConstrainedLogisticRegression([c.NormBall(1)]), {}, "as a dict"),
        (fair(), {"values": []}, "values is empty"),
        (fair(), {"scoring": "accuracy"}, "Pass cv too"),
        (fair(), {}, "sensitive_features"),
        (LogisticRegression(), {}, "Expected a ConstrainedLogisticRegression"),
    ],
)
def test_mistakes_say_how_to_fix_them(loans, model, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        constraint_path(model, *loans[:2], **{"param": GAP, "values": [1]} | arguments)


@pytest.mark.parametrize(
    ("limit", "param", "values"),
    [
        (c.NonNegative("b"), "C", [0.01, 0.1, 10]),
        (c.NonNegative("b"), "l1_ratio", [0, 1]),
        (c.NonNegative("b"), "class_weight", [None, "balanced"]),
        (c.NonNegative("b"), "fit_intercept", [True, False]),
        (c.ClassLoss(True, 0.3), "constraints__label", [True, False]),
        (None, "constraints", [c.NormBall(0.5), c.ClassLoss(True, 0.3), None]),
    ],
)
def test_data_that_is_read_once_gives_what_separate_fits_give(loans, limit, param, values):
    X, y = loans[:2]
    weight = np.random.default_rng(0).uniform(0, 2, len(y))
    model = ConstrainedLogisticRegression(limit, l1_ratio=0.5, standardize=True)
    path = constraint_path(model, X, y, param, values, sample_weight=weight)
    cold = [clone(model).set_params(**{param: value}).fit(X, y, weight) for value in values]
    assert_allclose(path["objective"], [fit.result_.fun for fit in cold], rtol=1e-8)


def test_a_path_of_penalties_reads_each_fold_once(loans, monkeypatch):
    reads, plain = [], ConstrainedLogisticRegression._read
    monkeypatch.setattr(
        ConstrainedLogisticRegression, "_read", lambda *a, **k: reads.append(1) or plain(*a, **k)
    )
    X, y = loans[0], np.resize(["c", "a", "b"], len(loans[1]))
    model = ConstrainedLogisticRegression(tol=1e-8)
    values, settings = [0.01, 0.1, 1], dict(cv=3, scoring="neg_log_loss")
    path = constraint_path(model, X, y, "C", values, **settings)
    assert len(reads) == 4
    search = GridSearchCV(model, {"C": values}, **settings).fit(X, y)
    assert_allclose(path["mean_test_score"], search.cv_results_["mean_test_score"], rtol=1e-7)
