"""The estimator's interface, the forms of its data, and its messages."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj import constraints as c
from mlproj.additive import Bins, Spline
from mlproj.inspection import EffectDisplay, constraint_path

RISING = c.Shape(["a", "grade"], "increasing")


@pytest.mark.filterwarnings("ignore:.*not seen in training")
@parametrize_with_checks([Additive()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.*flattens altogether")
def test_tunes_and_follows_a_path(raw):
    model = Additive({"a": c.Shape("b", "decreasing"), "miss": c.ClassLoss(True, 1)})
    grid = {"constraints__a__shape": ["decreasing", "increasing"], "smoothing": [1]}
    search = GridSearchCV(model, grid, cv=2, scoring="neg_log_loss").fit(*raw)
    assert search.best_params_["constraints__a__shape"] == "increasing"
    path = constraint_path(model, *raw, "constraints__miss__max_loss", [0.3, 0.301])
    slope = -np.diff(path["objective"]) / 0.001
    assert_allclose(slope, path["shadow_price"].mean(), rtol=1e-2)
    assert "coef[town: q]" in path


def test_effects_are_centred_and_add_up(raw):
    (X, y), weight = raw, np.arange(600) % 3
    X = X.assign(b=X["b"].mask(X["b"] > 5))
    model = Additive(RISING, terms={"b": "linear"}).fit(X, y, weight)
    effects = np.array([model.effect(name, X[name])["effect"] for name in X])
    assert_allclose(effects @ weight, 0, atol=1e-9)
    assert_allclose(effects.sum(axis=0) + model.intercept_, model.decision_function(X))
    rows = np.repeat(np.arange(600), weight)
    repeated = Additive(RISING, terms={"b": "linear"}).fit(X.iloc[rows], y[rows])
    assert_allclose(repeated.decision_function(X), model.decision_function(X), atol=1e-6)
    stored = pickle.dumps(model)
    assert b"Term" not in stored
    assert np.array_equal(pickle.loads(stored).predict_proba(X), model.predict_proba(X))


def test_scorecard_points_add_up_to_the_score(raw):
    X, y = raw
    model = Additive(RISING, terms={"*": "bins", "b": Bins([1, 2])}).fit(X, y)
    card = model.scorecard(500, 10, 40)
    total = np.full(len(X), card["points"][0])
    for row in card[1:].itertuples():
        cells = X[row.feature]
        member = cells.isna() if row.bin == "(missing)" else cells == row.bin
        if not np.isnan(row.lower):
            member = (cells >= row.lower) & (cells < row.upper)
        total += row.points * member.to_numpy()
    good, bad = model.predict_proba(X).T
    assert_allclose(total, 500 + 40 * np.log2(good / bad / 10))
    with pytest.raises(ValueError, match=r"\['a', 'b'\] are curves.*terms='bins'"):
        Additive().fit(X, y).scorecard()


def test_forms_of_data_give_one_model(raw):
    X, y = raw
    model = Additive(c.Shape([0, 4], "increasing"))
    expected = model.fit(X, y).decision_function(X)
    lazy = dd.from_pandas(X.assign(y=y), npartitions=3)
    found = model.fit(lazy[list(X)], lazy["y"]).decision_function(lazy[list(X)])
    assert_allclose(found.compute(), expected, atol=1e-6)
    assert_allclose(model.score(lazy[list(X)], lazy["y"]), np.mean((expected > 0) == y))
    polar = pl.from_pandas(X).with_columns(pl.col("grade").cast(pl.Enum(list("lumh"))))
    for same in (polar, X.convert_dtypes()):
        assert_allclose(model.fit(same, y).decision_function(same), expected, atol=1e-6)
    X, model = X.iloc[:, :4], Additive(c.Shape(0, "increasing"))
    expected = model.fit(X, y).decision_function(X)
    for same in (X.to_numpy(), X.to_numpy().tolist()):
        assert_allclose(model.fit(same, y).decision_function(same), expected, atol=1e-6)


@pytest.mark.parametrize(("name", "cell"), [("town", "new"), ("b", np.nan), ("count", "3+")])
def test_an_unseen_cell_gets_the_average_effect(raw, name, cell):
    X, model = raw[0], Additive().fit(*raw)
    with pytest.warns(UserWarning, match=f"'{name}' has .* not seen in training"):
        scores = model.decision_function(X.assign(**{name: cell}))
    assert_allclose(scores, model.decision_function(X) - model.effect(name, X[name])["effect"])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["Own", "own ", "rent"] * 200, "differ only in case or spaces.*'Own', 'own '"),
        (["0", "1", "2", "?"] * 150, r"numbers with the text \['\?'\]"),
        ([str(x % 50) for x in range(600)], "numbers stored as text"),
        (np.arange(600), "looks like an identifier"),
    ],
    ids=range(4),
)
def test_doubtful_columns_are_named(raw, column, message):
    with pytest.warns(UserWarning, match=f"'odd'.*{message}"):
        Additive(smoothing=1).fit(raw[0].assign(odd=column), raw[1])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([*range(598), "n/a", "3,750"], r"text \['n/a', '3,750'\]"),
        ([f"id{x}" for x in range(600)], "identifier"),
        (pd.date_range("2020", periods=600), "count of days"),
        ([np.inf, 1.0] * 300, "infinity"),
    ],
    ids=range(4),
)
def test_unusable_columns_are_refused_and_the_fit_is_kept(raw, column, message):
    model = Additive(smoothing=1).fit(*raw)
    before = model.decision_function(raw[0])
    with pytest.raises(ValueError, match=f"'odd'.*{message}"):
        model.fit(raw[0].assign(odd=column), raw[1])
    assert np.array_equal(model.decision_function(raw[0]), before)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Additive(c.Shape("town", "increasing")), "'town' has levels without an order"),
        (Additive(c.Shape("a", "up")), "shape must be one of"),
        (Additive(c.Shape("twon", "convex")), "Constraint Shape: No column matches"),
        (Additive(c.Shape("a", "convex"), terms="bins"), "steps cannot be convex"),
        (Additive(c.NonNegative("a")), "no single coefficient"),
        (Additive(c.InterceptBounds(0)), "does not apply to an additive model"),
        (Additive(c.ProbabilityBounds({"a": 1}, upper=0.5)), "rows lacks the columns"),
        (Additive(terms={"town": "spline"}), "'town' should hold numbers"),
        (Additive(terms={"a": Spline([2, 1])}), "increasing numbers"),
        (Additive(terms="curve"), "terms must be one of"),
        (Additive(smoothing=-1), "smoothing must be at least 0"),
    ],
    ids=range(11),
)
def test_mistaken_arguments(raw, model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*raw)


@pytest.mark.parametrize("kind", [ConstrainedLogisticRegression, ConstrainedGaussianMixture])
def test_other_estimators_refuse_a_shape(raw, kind):
    with pytest.raises(TypeError, match="Shape (applies only to|does not apply)"):
        kind(constraints=c.Shape("b", "convex")).fit(raw[0][["b"]], raw[1])


def test_the_display_draws_each_effect(raw):
    pyplot.switch_backend("Agg")
    model = Additive(terms={"b": "bins"}).fit(*raw)
    panels = EffectDisplay.from_estimator(model).ax_
    panels = {panel.get_xlabel(): panel for panel in panels}
    assert list(panels) == list(raw[0].columns[np.argsort(-model.feature_importances_)])
    assert_allclose(panels["a"].lines[0].get_xydata(), model.effect("a"))
    heights = [bar.get_height() for bar in panels["town"].patches]
    assert_allclose(heights, model.effect("town")["effect"])
    pyplot.close("all")


def test_the_advice_for_a_sign_on_text_works():
    X = pd.DataFrame({"record": ["no", "yes"] * 20})
    y = (X["record"] == "no") ^ (np.arange(40) % 5 == 0)
    with pytest.raises(ValueError, match="pandas.Categorical.* Shape"):
        Additive(c.NonNegative("record")).fit(X, y)
    with pytest.raises(ValueError, match="map each level to a number"):
        Additive(terms={"record": "linear"}).fit(X, y)
    X["record"] = pd.Categorical(X["record"], ["no", "yes"], ordered=True)
    with pytest.warns(UserWarning, match="flattens altogether"):
        model = Additive(c.Shape("record", "increasing")).fit(X, y)
    assert np.ptp(model.effect("record")["effect"]) < 1e-9
