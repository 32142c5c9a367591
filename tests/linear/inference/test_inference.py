"""Sandwich errors, the test of constraints and penalty factors."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from scipy.stats import binom, chi2
from sklearn.exceptions import ConvergenceWarning

from mlproj import ConstrainedAdditiveClassifier
from mlproj import ConstrainedLogisticRegression as Model
from mlproj import constraints as c
from mlproj._linear.inference._chi_bar import _simulated_weights, chi_bar_weights

rng = np.random.default_rng(0)
FIRM = rng.integers(40, size=500)
X = rng.normal(size=(500, 4)) + rng.normal(size=(40, 4))[FIRM] + [0, 0, 0, 50]
X[:, 1] += 0.7 * X[:, 0]
SCORE = X[:, :3] @ [0.8, -0.3, 0.05] + rng.normal(size=40)[FIRM]
Y = (rng.random(500) < expit(SCORE)).astype(int)
THREE = np.digitize(SCORE + rng.logistic(size=500), [-1, 1])
DESIGN = np.column_stack([X, np.ones(500)])
FRAME = pd.DataFrame(X, columns=["dose", "g1", "g2", "age"])
KINDS = [
    ({"cov_type": "robust"}, {"cov_type": "HC0"}),
    ({"clusters": FIRM}, {"cov_type": "cluster", "cov_kwds": {"groups": FIRM}}),
]


def free(constraints=None, **settings):
    return Model(constraints, C=np.inf, tol=1e-8, **settings)


@pytest.mark.parametrize(("ours", "theirs"), KINDS)
@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, lambda x: da.from_array(x, (170, 4))]
)
def test_sandwich_is_that_of_statsmodels(ours, theirs, form):
    errors = free().fit(X, Y).summary(form(X), Y, **ours).std_error
    assert_allclose(errors, sm.Logit(Y, DESIGN).fit(disp=0, **theirs).bse, rtol=1e-6)


@pytest.mark.parametrize(("ours", "theirs"), KINDS)
def test_sandwich_on_a_face_is_that_of_the_smaller_model(ours, theirs):
    errors = free(c.NonNegative(1)).fit(X, Y).summary(X, Y, **ours).std_error
    peer = sm.Logit(Y, DESIGN[:, [0, 2, 3, 4]]).fit(disp=0, **theirs)
    assert_allclose(errors, np.insert(peer.bse, 1, np.nan), rtol=1e-6)


def test_multinomial_sandwich():
    table = free(reference_class=0).fit(X, THREE).summary(X, THREE, cov_type="robust")
    peer = sm.MNLogit(THREE, DESIGN).fit(disp=0, cov_type="HC0")
    assert_allclose(table.std_error.iloc[5:], peer.bse.T.ravel(), rtol=1e-6)


@pytest.mark.parametrize("clustered", [False, True])
def test_weights_repeat_rows(clustered):
    weight = np.random.default_rng(1).integers(4, size=500) * (FIRM > 0)
    tables = []
    for rows, w in ((np.arange(500), weight), (np.repeat(np.arange(500), weight), None)):
        data, clusters = (X[rows], THREE[rows], w), FIRM[rows].astype(str) if clustered else None
        model = free(class_weight={0: 3}).fit(*data)
        tables.append(model.summary(*data, cov_type="robust", clusters=clusters))
    assert_allclose(tables[0].std_error, tables[1].std_error, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov_type": "HC3"}, "cov_type"),
        ({"clusters": FIRM[1:]}, "each of the 500 rows"),
        ({"clusters": np.c_[FIRM, FIRM]}, "one column"),
        ({"clusters": np.where(FIRM, FIRM, np.nan)}, "missing"),
        ({"clusters": 0 * FIRM}, "two clusters"),
    ],
)
def test_bad_sandwich_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        free().fit(X, Y).summary(X, Y, **arguments)


def test_two_signs_have_the_weights_of_their_correlation():
    whole = sm.Logit(Y, DESIGN).fit(disp=0)
    model = free([c.NonNegative([0, 1]), c.CoefBounds(lower=-1, features=1)]).fit(X, Y)
    test = model.test_constraints(X, Y)
    statistic = 2 * (whole.llf - sm.Logit(Y, DESIGN[:, [0, 2, 3, 4]]).fit(disp=0).llf)
    both = np.arccos(whole.cov_params()[0, 1] / whole.bse[0] / whole.bse[1]) / (2 * np.pi)
    assert_allclose(test.weights, [0.5 - both, 0.5, both], rtol=1e-6)
    expected = chi2.sf(statistic, [1, 2]) @ [0.5, both]
    assert_allclose([test.statistic, test.pvalue], [statistic, expected], rtol=1e-6)


def test_equalities_give_the_classical_test():
    test = free(c.Fixed({2: 0}), reference_class=0).fit(X, THREE).test_constraints(X, THREE)
    whole, part = (sm.MNLogit(THREE, x).fit(disp=0).llf for x in (DESIGN, DESIGN[:, [0, 1, 3, 4]]))
    assert_allclose(test.pvalue, chi2.sf(2 * (whole - part), 2), rtol=1e-6)


@pytest.mark.parametrize(("upper", "weights"), [(5, [0.5, 0.5]), (0.01, [0, 1])])
def test_a_range_is_one_sided_unless_narrow(upper, weights):
    model = free(c.CoefBounds(lower=0, upper=upper, features=1)).fit(X, Y)
    assert_allclose(model.test_constraints(X, Y).weights, weights)


def test_limits_that_cost_nothing_are_not_contradicted():
    test = free(c.NonNegative(0)).fit(X, Y).test_constraints(X, Y)
    assert (test.statistic, test.pvalue) == (0, 1)


def test_chi_bar_weights_against_closed_forms():
    none = np.empty((0, 6))
    assert_allclose(chi_bar_weights(none, np.eye(6)), binom.pmf(range(7), 6, 0.5), atol=0.01)
    # The level probabilities of four ordered means are Stirling numbers over 4!.
    order = np.diff(np.eye(4), axis=0) / np.sqrt(2)
    levels = np.array([1, 6, 11, 6]) / 24
    assert_allclose(chi_bar_weights(none[:, :4], order), levels)
    assert_allclose(_simulated_weights(order)[:4], levels, atol=0.01)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (Model(c.NonNegative()), Y, "penalised"),
        (free(c.NonNegative(), class_weight="balanced"), Y, "class_weight"),
        (free(c.NormBall(0.5)), Y, "NormBall are not linear"),
        (free(c.ClassLoss(1, 5.0)), Y, "training rows"),
        (free(c.ScoreParity(0.1)), Y, "training rows"),
        (free(), Y, "nothing to test"),
        (free(c.CoefBounds(lower=-0.1, upper=0.1)), THREE, "reference_class"),
        (free(c.CoefBounds(lower=-1, upper=1)), X[:, 0] > 0, "separated"),
    ],
)
def test_what_the_test_refuses(model, y, message):
    model.fit(X, y, sensitive_features=FIRM % 2)
    with pytest.raises(ValueError, match=message):
        model.test_constraints(X, y, sensitive_features=FIRM % 2)


def test_additive_models_have_no_test():
    with pytest.raises(TypeError, match="smoothed"):
        ConstrainedAdditiveClassifier().test_constraints(X, Y)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize(
    "given",
    [[0, 3, 0.5, 1], {"g2": 0.5, "g*": 3, 0: 0}, pd.Series({"g2": 0.5, "g1": 3, "dose": 0})],
)
def test_penalty_factors_against_cvxpy(l1_ratio, given):
    model = Model(c.NonNegative("age"), C=0.1, l1_ratio=l1_ratio, penalty_factor=given, tol=1e-8)
    w, b = cp.Variable(4), cp.Variable()
    loss = cp.sum(cp.logistic(cp.multiply(1 - 2 * Y, (X - X.mean(axis=0)) @ w + b)))
    penalty = np.array([0, 3, 0.5, 1]) @ (l1_ratio * cp.abs(w) + (1 - l1_ratio) * w**2 / 2)
    cp.Problem(cp.Minimize(loss + 10 * penalty), [w[3] >= 0]).solve("CLARABEL")
    assert_allclose(model.fit(FRAME, Y).coef_[0], w.value, atol=1e-4)


@pytest.mark.parametrize("given", [[1, 1], [1, 1, 1, -1], {"dos": 0}, {"dose": np.nan}, "dose"])
def test_bad_penalty_factors(given):
    with pytest.raises(ValueError, match="penalty_factor"):
        Model(penalty_factor=given).fit(FRAME, Y)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_only_an_unpenalised_column_can_separate(l1_ratio):
    table = FRAME.assign(flag=Y * (FIRM < 5))
    with pytest.warns(ConvergenceWarning, match=r"separated by the features \['flag'\]"):
        Model(l1_ratio=l1_ratio, penalty_factor={"flag": 0}).fit(table, Y)
    assert Model(l1_ratio=l1_ratio, penalty_factor={"dose": 0}).fit(table, Y).result_.success
