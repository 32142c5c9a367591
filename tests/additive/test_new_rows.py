"""A new row gets the score that it would have had in training, in whatever form it comes."""

import datetime
import tracemalloc
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import cross_val_predict

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import constraints as c
from mlproj._core import _memory
from mlproj.additive import Bins, Spline

pytestmark = pytest.mark.filterwarnings("error")


def fit_column(cells, *limits, **settings):
    """Fit one column in which each of the cells has its own, rising share of the second class."""
    places = np.arange(400) % len(cells)
    X = pd.DataFrame({"x": pd.Series(cells).take(places).array})
    y = np.random.default_rng(0).random(400) < (places + 1) / (len(cells) + 1)
    return Additive(list(limits), **settings).fit(X, y)


def effects(model, values):
    return model.effect("x", values)["effect"].to_numpy()


def card_points(card, X):
    total = np.full(len(X), card["points"][0])
    for row in card[1:].itertuples():
        cells = X[row.feature]
        member = cells.isna() if row.bin == "(missing)" else cells == row.bin
        if not np.isnan(row.lower):
            member = (cells >= row.lower) & (cells < row.upper)
        total += row.points * member.to_numpy(bool)
    return total


def test_bins_of_real_rates_survive_float32(r_table):
    loans = r_table("modeldata", "lending_club")
    X = loans[["int_rate", "revol_util", "annual_inc"]]
    model = Additive(terms="bins").fit(X, loans["Class"])
    assert np.array_equal(model.decision_function(X), model.decision_function(X.astype("float32")))
    twin = Additive(terms="bins").fit(X.astype("float32"), loans["Class"])
    pd.testing.assert_frame_equal(twin.scorecard(), model.scorecard())


def test_a_given_edge_includes_its_own_float32():
    model = fit_column([0.5, 0.6, 0.7, 0.8], terms=Bins([0.7]))
    assert np.float32(0.7) < np.float64(0.7)
    assert_allclose(effects(model, np.float32([0.7, 0.6999])), effects(model, [0.8, 0.5]))


def test_large_numbers_keep_their_digits():
    stamps = 1.7e9 + np.arange(20.0)
    assert len(set(effects(fit_column(stamps, terms=Bins(4), smoothing=1), stamps))) == 4


@pytest.mark.parametrize("terms", [None, "levels"])
@pytest.mark.parametrize("cells", [[0.1, 0.2, 0.7], np.arange(1, 9) / 3])
def test_levels_that_are_fractions_survive_float32(terms, cells):
    model = fit_column(cells, terms=terms)
    assert_allclose(effects(model, np.float32(cells)), effects(model, cells), atol=1e-6)


def test_the_noise_of_arithmetic_makes_no_level():
    assert fit_column([0.3, 0.1 + 0.2, 1.5]).effect("x")["value"].tolist() == [0.3, 1.5]


@pytest.mark.parametrize(
    ("levels", "same"),
    [
        (["0", "1", "3+"], [0, 1.0, "3+"]),
        (["01", "02", "10"], [1, 2, 10]),
        ([0, 1, "3+"], ["0", "1", "3+"]),
        (["FALSE", "TRUE", "unknown"], [False, True, "unknown"]),
        ([False, True], ["False", "TRUE"]),
        ([b"own", b"rent"], ["own", "rent"]),
        (pd.Categorical([0.1, 0.7]), [float(np.float32(0.1)), "0.7"]),
        ([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)], ["2020-01-01", "2021-01-01"]),
        (pd.cut([1, 20], [0, 10, 30]), ["(0, 10]", "(10, 30]"]),
        (["Bern", "Zürich"], ["Bern", unicodedata.normalize("NFD", "Zürich")]),
    ],
    ids=range(10),
)
def test_levels_are_matched_by_what_they_say(levels, same):
    warnings.filterwarnings("ignore", ".*holds (numbers|dates)")
    model = fit_column(levels)
    assert len(set(effects(model, levels))) == len(levels)
    assert_allclose(effects(model, np.array(same, object)), effects(model, levels))


@pytest.mark.parametrize(("levels", "cell"), [(["1", "01", "2"], 1), (["01", "02"], "1")])
def test_a_cell_that_could_be_another_code_is_not_matched(levels, cell):
    with pytest.warns(UserWarning, match="not seen in training"):
        assert effects(fit_column(levels), [cell]) == 0


@pytest.mark.parametrize("twins", [[1, "1"], ["é", unicodedata.normalize("NFD", "é")]])
def test_two_forms_of_one_level_are_merged(twins):
    assert len(fit_column([*twins, "other", "more", "rest"]).effect("x")) == 4


def test_a_level_that_csv_makes_missing(through_csv):
    model, row = fit_column(["Brick", "None", "Stone"]), pd.DataFrame({"x": ["None", "Brick"]})
    with pytest.warns(UserWarning, match="read as the level 'None'"):
        assert_allclose(model.decision_function(through_csv(row)), model.decision_function(row))
    model = fit_column(["Brick", None, "Stone"])
    assert_allclose(effects(model, ["None"]), effects(model, [None]))


@pytest.mark.parametrize("limits", [[], [c.Shape("x", "increasing")]])
def test_a_new_count_takes_the_nearest_level_on_the_card_too(limits):
    warnings.filterwarnings("ignore", ".*nearest level")
    model, X = fit_column([0, 1, 2, 7], *limits), pd.DataFrame({"x": [-3, 3, 4.4, 4.5, 900]})
    assert_allclose(model.decision_function(X) - model.intercept_, effects(model, [0, 2, 2, 7, 7]))
    points = 600 - 20 * np.log2(50 * np.exp(model.decision_function(X)))
    assert_allclose(card_points(model.scorecard(), X), points)


def test_new_numbers_and_codes_are_named():
    with pytest.warns(UserWarning, match=r"\[3.0\], not seen in training. Each gets the nearest"):
        effects(fit_column([0, 1, 2]), [1, 3])
    with pytest.warns(UserWarning, match="average effect"):
        assert effects(fit_column(range(101, 111), terms="levels"), [111]) == 0
    with pytest.warns(UserWarning, match="joined by straight lines"):
        fit_column([0, 1, 2], c.Shape("x", "convex")).scorecard()


@pytest.mark.parametrize("term", ["spline", Spline([5, 10, 15]), Spline([-50, 10, 50])])
def test_a_spline_is_flat_beyond_the_data(term):
    model = fit_column(np.arange(20.0), terms=term)
    assert_allclose(effects(model, [-1e9, -1, 20, 99999]), effects(model, [0, 0, 19, 19]))


def test_a_spline_can_be_told_to_go_on():
    steps = np.diff(effects(fit_column(np.arange(20.0), terms=Spline(5, True)), [19, 119, 219]))
    assert steps[0] > 10 and steps[1] == pytest.approx(steps[0])


def test_a_bend_keeps_only_the_end_that_it_needs():
    model = fit_column(np.arange(20.0), c.Shape("x", "increasing"), c.Shape("x", "concave"))
    assert_allclose(effects(model, [99999]), effects(model, [19]))
    with pytest.warns(UserWarning, match=r"'x' has the values \[-999.0\], far beyond"):
        assert effects(model, [-999]) < -100


def test_a_column_that_is_empty_in_one_fold(raw):
    warnings.filterwarnings("ignore", ".*(was empty|not seen) in training")
    X, y = raw[0][["b"]], raw[1]
    flagged = X.assign(flag=["disputed"] * 2 + [None] * 598)
    scores = [
        cross_val_predict(Additive(), x, y, cv=3, method="predict_proba") for x in (X, flagged)
    ]
    assert_allclose(scores[1][:100], scores[0][:100], atol=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        lambda days: days.date,
        lambda days: days.strftime("%Y-%m-%d"),
        lambda days: days.strftime("%d/%m/%Y"),
        lambda days: days.strftime("%b-%y"),
        lambda days: days.to_period("M"),
        pd.Categorical,
    ],
)
def test_dates_are_named(form):
    days = form(pd.date_range("2020-01-01", periods=30, freq="20D"))
    with pytest.warns(UserWarning, match="'x' holds dates"):
        fit_column(days)
    fit_column(days, terms="levels")


def test_an_arrow_dictionary_keeps_its_order():
    grades = pd.Categorical([30, 10, 20], [30, 10, 20], ordered=True)
    arrow = pd.arrays.ArrowExtensionArray(pa.array(grades))
    plain, same = (fit_column(x, c.Shape("x", "increasing")) for x in (grades, arrow))
    pd.testing.assert_frame_equal(same.effect("x"), plain.effect("x"))
    assert same.effect("x")["value"].tolist() == [30, 10, 20]


def test_many_ordered_levels_need_no_square_matrix(monkeypatch):
    rng = np.random.default_rng(0)
    codes = rng.integers(5000, size=20_000)
    X = pd.DataFrame({"day": pd.Categorical(codes, ordered=True)}).mask(codes[:, None] % 50 == 0)
    y = codes / 2500 - 1 > rng.logistic(size=len(X))
    tracemalloc.start()
    model = Additive().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 5
    assert np.std((model.decision_function(X) - codes / 2500)[codes % 50 > 0]) < 0.15
    monkeypatch.setattr(_memory, "_memory_limit", lambda: 5e8)
    with pytest.raises(MemoryError, match=r"shape on the 4,9\d\d levels or bins of 'day'"):
        Additive(c.Shape("day", "increasing")).fit(X, y)


@pytest.mark.parametrize("limit", [c.ErrorRate(True, 0.3), c.RateParity(0.02)], ids=repr)
def test_a_printed_card_keeps_its_rates(r_table, limit):
    arrests = r_table("carData", "Arrests")
    X, y = arrests[["employed", "citizen", "checks"]], (arrests["released"] == "No").to_numpy()
    black = (arrests["colour"] == "Black").to_numpy()
    model = Additive(limit, terms="levels", class_weight={True: 1.5})
    card = model.fit(X, y, sensitive_features=black).scorecard()
    assert model.constraint_report()["active"].all()
    chosen = card_points(card.round({"points": 1}), X) < 600 - 20 * np.log2(50)
    gap = abs(chosen[black].mean() - chosen[~black].mean())
    assert gap <= 0.02 if isinstance(limit, c.RateParity) else chosen[y].mean() >= 0.7
    with pytest.warns(UserWarning, match="Keep 2 decimals"):
        model.scorecard(doubling=2)


def test_importances_are_the_spreads_of_the_effects_and_select_features(raw):
    X, y = raw
    model = Additive(terms={"a": "linear", "b": "bins"}).fit(X, y)
    spreads = [np.std(model.effect(name, X[name])["effect"]) for name in X]
    assert_allclose(model.feature_importances_, spreads)
    numbers = np.column_stack([np.sin(np.arange(600)), X["b"], np.cos(np.arange(600))])
    getter = {"importance_getter": "feature_importances_"}
    for chooser in (
        SelectFromModel(Additive(), **getter),
        RFE(Additive(), n_features_to_select=1, **getter),
    ):
        assert chooser.fit(numbers, y).get_support().tolist() == [False, True, False]


def test_the_help_of_fit_describes_raw_tables():
    assert "raw table" in Additive.fit.__doc__ and "sparse" not in Additive.fit.__doc__


def test_text_for_missing_is_missing_in_a_column_of_few_numbers():
    rng = np.random.default_rng(0)
    count = rng.choice([0, 1, 2, np.nan], 2000)
    y = np.nan_to_num(count, nan=-2) > rng.logistic(size=2000)
    model = Additive().fit(pd.DataFrame({"count": count}), y)
    assert np.array_equal(
        model.decision_function(pd.DataFrame({"count": ["NA", "1"]})),
        model.decision_function(pd.DataFrame({"count": [np.nan, 1]})),
    )
