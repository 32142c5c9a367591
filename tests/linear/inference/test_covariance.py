"""Covariance matrices, sampling weights, and the intervals beside an active limit."""

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from scipy.stats import norm
from statsmodels.miscmodels.ordinal_model import OrderedModel

from mlproj import ConstrainedLogisticRegression, ConstrainedOrdinalRegression
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error:sample_weight has fractions")
rng = np.random.default_rng(0)
X = rng.normal(size=(400, 3)) + rng.normal(size=(400, 1)) + [0, 0, 20]
LATENT = X[:, :2] @ [0.8, -0.6] + rng.logistic(size=400)
Y, THREE = (LATENT > 0).astype(int), np.digitize(LATENT, [-1, 1])
DESIGN = np.column_stack([X, np.ones(400)])
UNIT, WEIGHT = rng.integers(30, size=400), rng.lognormal(8, 1, size=400)


def free(constraints=None, **settings):
    return ConstrainedLogisticRegression(constraints, C=np.inf, tol=1e-8, **settings)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"cov_type": "robust"}, {"cov_type": "HC0"}),
        ({"clusters": UNIT}, {"cov_type": "cluster", "cov_kwds": {"groups": UNIT}}),
    ],
)
def test_two_classes_equal_statsmodels(ours, theirs):
    model = free().fit(X, Y)
    matrix = model.covariance(X, Y, **ours)
    assert_allclose(matrix, sm.Logit(Y, DESIGN).fit(disp=0, **theirs).cov_params(), rtol=1e-5)
    assert matrix.index.equals(model.summary(X, Y).index) and matrix.columns.equals(matrix.index)


def test_three_classes_equal_statsmodels():
    matrix = free(reference_class=0).fit(X, THREE).covariance(X, THREE).to_numpy()
    assert_allclose(matrix[4:, 4:], sm.MNLogit(THREE, DESIGN).fit(disp=0).cov_params(), rtol=1e-5)
    assert not matrix[:4].any()


def test_ordered_classes_equal_statsmodels():
    peer = OrderedModel(THREE, X[:, :2], distr="logit").fit(method="newton", disp=0)
    # Its last parameter is the logarithm of the step between the thresholds.
    jacobian = np.eye(4)
    jacobian[3, 2:] = 1, np.exp(peer.params[3])
    model = ConstrainedOrdinalRegression(C=np.inf, tol=1e-8).fit(X[:, :2], THREE)
    expected = jacobian @ peer.cov_params() @ jacobian.T
    assert_allclose(model.covariance(X[:, :2], THREE), expected, rtol=1e-4, atol=1e-8)


def test_held_and_undetermined_coefficients():
    wide = X[:, [0, 1, 2, 2]]
    matrix = free(c.NonNegative(1)).fit(wide, Y).covariance(wide, Y).to_numpy()
    peer = sm.Logit(Y, DESIGN[:, [0, 2, 3]]).fit(disp=0).cov_params()
    assert_allclose(matrix[::4, ::4], peer[::2, ::2], rtol=1e-5)
    assert not matrix[1].any() and np.isinf(matrix.diagonal()[2:4]).all() and np.isnan(matrix[0, 2])


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, lambda x: da.from_array(x, (170, 3))]
)
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_survey_errors_equal_statsmodels_at_any_scale_of_the_weights(form, scale):
    weight = WEIGHT * (UNIT > 0)
    rows, model = weight > 0, free().fit(X, Y, scale * weight)
    peer = sm.GLM(Y[rows], DESIGN[rows], sm.families.Binomial(), var_weights=weight[rows])
    by_row = peer.fit(tol=1e-12, cov_type="HC0").cov_params() * rows.sum() / (rows.sum() - 1)
    options = {"groups": UNIT[rows], "use_correction": False}
    by_unit = peer.fit(tol=1e-12, cov_type="cluster", cov_kwds=options).cov_params() * 29 / 28
    for clusters, expected in (None, by_row), (UNIT, by_unit):
        ours = model.covariance(form(X), Y, scale * weight, cov_type="survey", clusters=clusters)
        assert_allclose(ours, expected, rtol=1e-5)


def test_weights_that_cannot_be_counts_get_a_warning():
    model = free(c.NonNegative(0)).fit(X, Y, WEIGHT)
    for method in model.summary, model.covariance, model.test_constraints:
        with pytest.warns(UserWarning, match="cannot be counts.*cov_type='survey'"):
            method(X, Y, WEIGHT)
    with pytest.warns(UserWarning, match="cannot be counts"):
        model.summary(X, Y, WEIGHT, cov_type="robust")
    model.summary(X, Y, WEIGHT, clusters=UNIT)
    counts = 0.1 * UNIT * 10
    model.fit(X, Y, counts).summary(X, Y, counts)


def beside_a_bound(z_score, wrap=lambda limit: limit, **arguments):
    """Bound x1 this far above its free estimate. Return the summary and statsmodels' fit."""
    theirs = {"cov_type": "HC0"} if arguments else {}
    whole = sm.Logit(Y, DESIGN).fit(disp=0, **theirs)
    bound = whole.params[1] + z_score * whole.bse[1]
    part = sm.Logit(Y, DESIGN[:, [0, 2, 3]], offset=bound * X[:, 1]).fit(disp=0, **theirs)
    model = free(wrap(c.CoefBounds(1, lower=bound))).fit(X, Y)
    return model.summary(X, Y, **arguments).drop("x1"), bound, part


@pytest.mark.parametrize("arguments", [{}, {"cov_type": "robust"}])
@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: [x, c.Linear([0, 2, 0], lower=2 * x.lower)]]
)
def test_a_limit_that_may_be_active_by_chance_widens_the_intervals(wrap, arguments):
    table, bound, part = beside_a_bound(1.5, wrap, **arguments)
    whole, at = sm.Logit(Y, DESIGN), np.insert(part.params, 1, bound)
    inverse, scores = np.linalg.inv(-whole.hessian(at)), whole.score_obs(at)
    errors = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse if arguments else inverse))
    released = at + inverse @ whole.score(at) + np.outer(norm.interval(0.95), errors)
    both = np.hstack([released.T[[0, 2, 3]], part.conf_int()])
    assert_allclose(table[["lower", "upper"]].T, [both.min(axis=1), both.max(axis=1)], rtol=1e-5)
    assert table["upper"].iloc[0] > part.conf_int()[0, 1] + 0.5 * part.bse[0]
    assert_allclose(table["std_error"], part.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("z_score", "wrap"), [(4, lambda x: x), (1.5, lambda x: [x, c.Fixed({1: x.lower})])]
)
def test_an_equality_or_a_limit_that_clearly_binds_widens_nothing(z_score, wrap):
    table, _, part = beside_a_bound(z_score, wrap)
    assert_allclose(table[["lower", "upper"]], part.conf_int(), rtol=1e-5)
    assert_allclose(table["p_value"], part.pvalues, rtol=1e-4)


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    draws = np.random.default_rng(3)
    X = draws.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 400)
    y = draws.random(400) < expit(0.5 * X[:, 1])
    bound = free().fit(X, y).coef_[0, 0] - 0.1
    model = free(c.CoefBounds(0, upper=bound)).fit(X, y)
    p_value = model.summary(X, y).loc["x1", "p_value"]
    assert 1e-6 < p_value < 0.5
    assert_allclose(model.summary(X, y, alpha=p_value).loc["x1", "lower"], 0, atol=1e-9)


def test_intervals_cover_beside_many_true_signs():
    draws, covered = np.random.default_rng(0), []
    for _ in range(60):
        signed = draws.normal(size=(500, 10))
        X = np.column_stack([signed, signed.sum(axis=1) / 3 + 0.3 * draws.normal(size=500)])
        y = draws.random(500) < expit(0.5 * X[:, 10])
        row = free(c.NonNegative(list(range(10)))).fit(X, y).summary(X, y).loc["x10"]
        covered.append([row.lower < 0.5 < row.upper, abs(row.coef - 0.5) < 1.96 * row.std_error])
    ours, on_the_face = np.mean(covered, axis=0)
    assert ours >= 0.9 and on_the_face < 0.85
