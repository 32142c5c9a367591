"""The test for an effect or a trend, and limits that both models keep."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import binom, chi2
from statsmodels.miscmodels.ordinal_model import OrderedModel

from mlproj import ConstrainedLogisticRegression, ConstrainedOrdinalRegression
from mlproj import constraints as c

rng = np.random.default_rng(0)
X = rng.normal(size=(500, 3)) + 0.5 * rng.normal(size=(500, 1))
LATENT = X @ [0.25, -0.3, 1] + rng.logistic(size=500)
Y, THREE = (LATENT > 0).astype(int), np.digitize(LATENT, [-1, 1])


def free(constraints, **settings):
    return ConstrainedLogisticRegression(constraints, C=np.inf, tol=1e-8, **settings)


def deviance(columns, offset=None):
    return -2 * sm.Logit(Y, sm.add_constant(X[:, columns]), offset=offset).fit(disp=0).llf


def assert_half_chi_square(test, statistic):
    expected = [statistic, chi2.sf(statistic, 1) / 2]
    assert_allclose([test.statistic, test.pvalue], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("limits", "keep", "smaller", "larger", "offset"),
    [
        (c.NonNegative(0), (), [1, 2], [0, 1, 2], None),
        (c.CoefBounds(1, upper=0.1), (), [0, 2], [0, 1, 2], 0.1 * X[:, 1]),
        ([c.NonNegative(0), c.Fixed({2: 1})], "Fixed", [1], [0, 1], X[:, 2]),
        ([c.NonNegative(0), c.Fixed({2: 1})], (), [1], [0, 1], X[:, 2]),
        ({"a": c.NonNegative(0), "b": c.NonNegative([1, 2])}, ["b"], [2], [0, 2], None),
        ({"a": c.NonNegative(0), "b": c.CoefBounds(0, upper=9)}, ["b"], [1, 2], [0, 1, 2], None),
    ],
)
def test_one_sign_is_half_a_chi_square(limits, keep, smaller, larger, offset):
    test = free(limits).fit(X, Y).test_constraints(X, Y, null="equal", keep=keep)
    assert_half_chi_square(test, deviance(smaller, offset) - deviance(larger, offset))


def test_a_kept_offset_is_not_tested():
    model = free({"sign": c.NonNegative(1), "offset": c.Fixed({2: 2})}).fit(X, Y)
    statistic = deviance([0], 2 * X[:, 2]) - deviance([0, 1], 2 * X[:, 2])
    assert_half_chi_square(model.test_constraints(X, Y, keep="offset"), statistic)


def test_an_effect_in_the_ordinal_model():
    whole, part = (
        OrderedModel(THREE, x, distr="logit").fit(method="newton", disp=0).llf
        for x in (X, X[:, 1:])
    )
    model = ConstrainedOrdinalRegression(c.NonNegative(0), C=np.inf, tol=1e-8).fit(X, THREE)
    assert_half_chi_square(model.test_constraints(X, THREE, null="equal"), 2 * (whole - part))


def test_an_effect_of_the_wrong_sign_is_no_evidence():
    test = free(c.NonNegative(1)).fit(X, Y).test_constraints(X, Y, null="equal")
    assert (test.statistic, test.pvalue) == (0, 1)


@pytest.mark.parametrize(
    ("events", "pooled", "weights", "tolerance"),
    [
        ([10, 18, 14, 25], [10, 16, 16, 25], np.array([6, 11, 6, 1]) / 24, 1e-6),
        ([10, 18, 14, 25, 26], [10, 16, 16, 25, 26], np.array([24, 50, 35, 10, 1]) / 120, 0.01),
    ],
)
def test_a_trend_in_equal_groups_is_bartholomews_test(events, pooled, weights, tolerance):
    k = len(events)
    doses, y = np.tile(np.eye(k)[:, 1:], (2, 1)), np.repeat([1, 0], k)
    counts = np.append(events, 50 - np.array(events))
    model = free([c.NonNegative(0), c.Ordered(list(range(k - 1)))]).fit(doses, y, counts)
    test = model.test_constraints(doses, y, counts, null="equal")
    rising, flat = (binom.logpmf(events, 50, x / 50) for x in (np.array(pooled), np.mean(events)))
    assert_allclose(test.statistic, 2 * np.sum(rising - flat))
    # The level probabilities of k ordered means are Stirling numbers over k!.
    assert_allclose(test.weights, weights, atol=tolerance)


def test_an_effect_needs_no_optimum_without_the_limits():
    flagged = np.column_stack([X, (Y == 0) & (X[:, 0] > 1)])
    test = free(c.NonNegative([0, 3])).fit(flagged, Y).test_constraints(flagged, Y, null="equal")
    assert_allclose(test.statistic, deviance([1, 2]) - deviance([0, 1, 2]), rtol=1e-6)


@pytest.mark.parametrize(
    ("limits", "arguments", "message"),
    [
        (c.NonNegative(0), {"null": "zero"}, "null"),
        (c.NonNegative(0), {"keep": "sign"}, r"names are \['NonNegative'\]"),
        (c.NonNegative(0), {"keep": c.NonNegative(0)}, "keep must name"),
        (c.NonNegative(0), {"keep": "NonNegative"}, "nothing to test"),
        (c.Fixed({0: 0}), {"null": "equal"}, "nothing to test"),
        (c.CoefBounds(0, lower=0, upper=1), {"null": "equal"}, "has two"),
        ([c.NonNegative(0), c.CoefBounds(0, upper=1)], {"null": "equal"}, "at once"),
    ],
)
def test_what_is_refused(limits, arguments, message):
    with pytest.raises(ValueError, match=message):
        free(limits).fit(X, Y).test_constraints(X, Y, **arguments)
