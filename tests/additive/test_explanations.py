"""Contributions, reasons, the scorecard's lines, and bands."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import constraints as c
from mlproj.additive import Bins

pytestmark = pytest.mark.filterwarnings("error")


def test_contributions_add_up_and_reasons_rank_those_that_raise_the_score(raw):
    X, y = raw[0].set_axis(raw[0].index[::-1] * 2), raw[1]
    model = Additive(interactions=[("a", "town")]).fit(X, y)
    parts, reasons = model.contributions(X), model.reasons(X, 7)
    assert list(parts) == [*X, "a & town"] and parts.index.equals(X.index)
    assert_allclose(parts.sum(axis=1) + model.intercept_, model.decision_function(X), atol=1e-12)
    assert_allclose(model.contributions(X, label=False), -parts)
    for index, row in parts[:50].iterrows():
        assert (
            reasons.loc[index].dropna().tolist() == row[row > 0].sort_values().index[::-1].tolist()
        )
    assert list(reasons) == [f"reason_{k}" for k in range(1, 8)]


@pytest.fixture(scope="module")
def steps():
    rng = np.random.default_rng(0)
    x = rng.integers(15, size=1500)
    return x, rng.random(1500) < 0.3 + 0.02 * x + 0.1 * np.sin(x)


def test_the_scorecard_merges_the_bins_that_isotonic_regression_pools(steps):
    x, y = steps
    model = Additive(c.Shape(0, "increasing"), terms=Bins(15), smoothing=0).fit(x[:, None], y)
    card, pooled = model.scorecard(), IsotonicRegression().fit_transform(x, y)
    rates, counts = np.unique(pooled, return_counts=True)
    assert_allclose(card["event_rate"], [y.mean(), *rates])
    assert_allclose(card["share"], [1, *counts / 1500])
    assert card["lower"][2:].tolist() == card["upper"][1:-1].tolist()
    assert card["bin"][1] == f"[-inf, {card['upper'][1]:.0f})"
    # Each bin has one free rate, and the active constraints take the others away.
    assert_allclose(
        model.aic(x[:, None], y),
        2 * len(rates) - 2 * model.log_likelihood(x[:, None], y),
        atol=0.01,
    )


def test_rounded_points_are_whole_and_merge_further(steps):
    model = Additive(terms=Bins(15), smoothing=1000).fit(steps[0][:, None], steps[1])
    exact, whole = model.scorecard(doubling=5), model.scorecard(doubling=5, decimals=0)
    assert len(exact) == 16 > len(whole) and np.diff(whole["points"][1:]).all()
    found = whole["points"].to_numpy()[np.searchsorted(whole["upper"][1:], exact["upper"][1:]) + 1]
    assert np.array_equal(found, exact["points"][1:].round())


def test_the_band_of_a_line_is_the_classical_interval(raw):
    X, y = raw[0][["a", "b"]].fillna(0), raw[1]
    band = Additive(terms="linear").fit(X, y).effect("b", [X["b"].mean() + 1], confidence=0.9)
    expected = sm.Logit(y, sm.add_constant(X)).fit(disp=0).conf_int(0.1).loc["b"]
    assert_allclose(band[["lower", "upper"]].iloc[0], expected, rtol=5e-3)


def test_multinomial_bands_are_those_of_each_class_against_the_mean():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    y = (x * [0.5, 0, -0.5] + rng.gumbel(size=(2000, 3))).argmax(axis=1)
    band = Additive(terms="linear").fit(x, y).effect(0, [x.mean() + 1], 0.95, label=0)
    slopes = np.asarray(sm.MNLogit(y, sm.add_constant(x)).fit(disp=0).cov_params())[1::2, 1::2]
    assert_allclose(band["upper"] - band["effect"], 1.96 * np.sqrt(slopes.sum()) / 3, rtol=0.01)


@pytest.mark.parametrize("shape", [None, c.Shape("x", "increasing")], ids=str)
def test_bands_cover_a_curve_and_follow_its_shape(shape):
    at, covered = np.linspace(-1.8, 1.8, 13), []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"x": rng.uniform(-2, 2, 800)})
        model = Additive(shape).fit(X, rng.random(800) < expit(np.maximum(X["x"], 0)))
        band, truth = model.effect("x", at, 0.95), np.maximum(at, 0) - np.maximum(X["x"], 0).mean()
        covered.append((band["lower"] <= truth) & (truth <= band["upper"]))
        assert shape is None or np.diff(band[["lower", "upper"]], axis=0).min() > -1e-12
    assert 0.88 < np.mean(covered) < 1


def test_class_weights_do_not_narrow_the_bands(raw):
    plain, scaled = (Additive(class_weight=x).fit(*raw) for x in (None, {False: 50, True: 50}))
    own, other = (x.effect("b", None, 0.95).eval("upper - lower") for x in (scaled, plain))
    assert_allclose(own, other, rtol=0.1)


def test_a_confidence_must_be_a_share(raw):
    with pytest.raises(ValueError, match="between 0 and 1"):
        Additive().fit(*raw).effect("a", confidence=95)


def test_a_label_names_the_event_of_the_scorecard(steps):
    x, y = steps[0][:, None], steps[1]
    named = Additive(terms="bins").fit(x, np.where(y, "bad", "good")).scorecard(label="bad")
    pd.testing.assert_frame_equal(named, Additive(terms="bins").fit(x, y).scorecard(), atol=1e-6)


def test_rounding_that_breaks_a_shape_under_a_pair_warns(r_table):
    frame = r_table("AER", "HMDA")
    model = Additive(
        c.Shape("pirat", "increasing"), terms="bins", interactions=[("pirat", "phist")]
    )
    model.fit(frame[["pirat", "phist"]], frame["deny"]).scorecard(decimals=10)
    with pytest.warns(UserWarning, match="'pirat' break its shape"):
        model.scorecard(decimals=0)


def test_levels_that_are_dates_have_effects(steps):
    X = pd.DataFrame({"day": pd.Categorical(pd.to_datetime(steps[0] % 3, unit="D"))})
    model = Additive(terms={"day": "levels"}).fit(X, steps[1])
    assert_allclose(model.effect("day")["effect"], model.coef_[0])
