"""Standard errors against statsmodels, with limits imposed by substitution."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mlproj import ConstrainedLogisticRegression
from mlproj import constraints as c


def summary(limits, *data, **settings):
    model = ConstrainedLogisticRegression(limits, **{"C": np.inf, "tol": 1e-9} | settings)
    return model.fit(*data).summary(*data)


def glm(X, y, **arguments):
    design = sm.add_constant(X, prepend=False)
    return sm.GLM(y, design, sm.families.Binomial(), **arguments).fit(tol=1e-12)


@pytest.mark.filterwarnings("ignore:sample_weight has fractions")
@pytest.mark.parametrize("limits", [None, [c.NonNegative("pay"), c.NormBall(9)]], ids=repr)
def test_with_nothing_active_it_equals_statsmodels(people, limits):
    X, y, _, weight = people
    table, theirs = summary(limits, X, y, weight), glm(X, y, freq_weights=weight)
    assert table.index.tolist() == [*X, "intercept"]
    assert_allclose(table["std_error"], theirs.bse, rtol=1e-7)
    assert_allclose(table["p_value"], theirs.pvalues, rtol=1e-5)
    assert_allclose(table[["lower", "upper"]], theirs.conf_int(), rtol=1e-6)
    assert_allclose(table[["odds_lower", "odds_upper"]], np.exp(theirs.conf_int()), rtol=1e-6)
    assert_allclose(table["odds_ratio"], np.exp(theirs.params), rtol=1e-7)
    assert not table["held"].any() and (table["limited_by"] == "").all()


def test_three_classes_equal_statsmodels(people):
    X, y, group, _ = people
    y = y + (group == "west")
    theirs = sm.MNLogit(y, sm.add_constant(X, prepend=False)).fit(disp=0)
    table = summary(None, X, y, reference_class=0)
    assert_allclose(table.loc[[1, 2], "std_error"], theirs.bse.T.to_numpy().ravel(), rtol=1e-6)
    assert table.loc[0, "held"].all() and (table.loc[0, "limited_by"] == "reference_class").all()
    to_zero_sum = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(5))
    variances = np.diag(to_zero_sum @ theirs.cov_params().to_numpy() @ to_zero_sum.T)
    assert_allclose(summary(None, X, y)["std_error"], np.sqrt(variances), rtol=1e-6)


def test_a_held_coefficient_is_flagged_and_the_rest_are_as_without_it(small):
    X, y = small
    table = summary({"signs": c.NonNegative()}, X, y)
    assert table["held"].tolist() == [False, True, False, False]
    assert table.loc["x1", "limited_by"] == "signs"
    assert table.loc["x1", ["std_error", "p_value", "lower"]].isna().all()
    assert_allclose(table["std_error"].dropna(), glm(X[:, [0, 2]], y).bse, rtol=1e-6)


def test_tied_coefficients_share_the_error_of_their_summed_column(small):
    X, y = small
    table, theirs = summary(c.Ordered([0, 1]), X, y), glm(X @ [[1, 0], [1, 0], [0, 1]], y)
    assert_allclose(table["std_error"], theirs.bse[[0, 0, 1, 2]], rtol=1e-6)
    assert table["p_value"].isna().tolist() == [True, True, False, False]
    assert not table["held"].any()


@pytest.mark.parametrize(
    "limit", [c.NormBall(1), c.NormBall(1, ord=1), c.ClassLoss(1, 0.4)], ids=repr
)
def test_a_curved_limit_acts_as_its_tangent_and_adds_its_curvature(people, limit):
    X, y, *_ = people
    table = summary(limit, X, y)
    theta, design = table["coef"].to_numpy(), np.column_stack([X, np.ones(len(y))])
    p = 1 / (1 + np.exp(-design @ theta))
    price = ConstrainedLogisticRegression(limit, C=np.inf, tol=1e-9).fit(X, y).constraint_report()
    price, information = len(y) * price["shadow_price"][0], design.T * (p * (1 - p)) @ design
    if isinstance(limit, c.ClassLoss):
        information += price * design.T * (y * p * (1 - p)) @ design / y.sum()
        normals = [(y * (p - 1)) @ design]
    elif limit.ord == 2:
        information += price * np.diag([1, 1, 1, 1, 0])
        normals = [np.append(theta[:-1], 0)]
    else:
        normals = [np.append(np.sign(theta[:-1]), 0), *np.eye(5)[theta == 0]]
    free, A = np.linalg.inv(information), np.array(normals)
    variances = np.diag(free - free @ A.T @ np.linalg.solve(A @ free @ A.T, A @ free))
    assert_allclose(table["std_error"].fillna(0) ** 2, variances, rtol=1e-7, atol=1e-14)
    assert table["p_value"][:-1].isna().all()


def test_zeros_of_the_l1_penalty_are_held(people):
    table = summary(None, *people[:2], C=0.02, l1_ratio=1.0)
    assert table["held"].any() and table["held"].equals(table["coef"] == 0)
    assert set(table["limited_by"]) == {"", "L1 penalty"}


def test_repeated_columns_have_infinite_errors(small):
    X, y = small
    errors = summary(None, X[:, [0, 0, 1, 2]], y)["std_error"]
    assert_allclose(errors, [np.inf, np.inf, *glm(X, y).bse[1:]], rtol=1e-6)


def test_no_intercept_and_another_level(small):
    model = ConstrainedLogisticRegression(C=np.inf, fit_intercept=False, tol=1e-9).fit(*small)
    theirs = sm.Logit(small[1], small[0]).fit(disp=0).conf_int(0.2)
    assert_allclose(model.summary(*small, alpha=0.2)[["lower", "upper"]], theirs, rtol=1e-6)


def test_other_data_or_settings_are_refused(small):
    X, y = small
    model = ConstrainedLogisticRegression().fit(X, y)
    with pytest.raises(ValueError, match="same arguments as to fit"):
        model.summary(X[:200], y[:200])
    with pytest.raises(ValueError, match="alpha must be between"):
        model.summary(X, y, alpha=95)
    with pytest.raises(ValueError, match="same arguments as to fit"):
        model.set_params(constraints=c.NonNegative()).summary(X, y)


def test_other_groups_are_refused(people):
    X, y, group, _ = people
    model = ConstrainedLogisticRegression([c.ScoreParity(0.1), c.NormBall(0, "age")])
    assert model.fit(X, y, None, group).summary(X, y, None, group).loc["age", "held"]
    with pytest.raises(ValueError, match="same arguments as to fit"):
        model.summary(X, y, None, group[::-1])


@pytest.mark.filterwarnings("error")
def test_a_penalty_warns_only_where_it_biases_the_tests():
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 2000)
    y = X[:, 0] / 2 > rng.logistic(size=2000)
    free, default = (ConstrainedLogisticRegression(C=C).fit(X, y) for C in (np.inf, 1))
    np.testing.assert_allclose(*(x.summary(X, y)["p_value"] for x in (free, default)), atol=0.03)
    for model, scale in (default, 0.05), (ConstrainedLogisticRegression(l1_ratio=1), 1):
        with pytest.warns(UserWarning, match="penalised.*p-values are not valid"):
            model.fit(X * scale, y).summary(X * scale, y, cov_type="robust")
