"""Codes such as -999, which have effects of their own."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("term", ["spline", "bins", "linear"])
@pytest.mark.parametrize("code", [-999, 99999999, 0.1, "?", np.inf])
def test_one_code_is_fitted_as_missing_cells_are(raw, term, code):
    X, y = raw
    coded = X.assign(a=X["a"].astype(object).where(X["a"].notna(), code).infer_objects())
    before, settings = coded.copy(), dict(constraints=c.Shape("a", "increasing"), terms={"a": term})
    model = Additive(**settings, special_values=[code]).fit(coded, y)
    expected = Additive(**settings).fit(X, y).decision_function(X)
    assert_allclose(model.decision_function(coded), expected, atol=1e-6)
    assert f"a: {code}" in model.coef_names_ and "a: missing" not in model.coef_names_
    pd.testing.assert_frame_equal(coded, before)
    if code != "?":
        assert_allclose(model.decision_function(coded.astype({"a": "f4"})), expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [float, "Int64"])
def test_each_code_and_missing_cells_get_their_own_rates(dtype):
    rng = np.random.default_rng(0)
    rates = {-999: 0.9, -998: 0.1, 0: 0.5, 1: 0.6, 2: 0.7, -1: 0.3}
    x = rng.choice(list(rates), 6000)
    y = rng.random(6000) < pd.Series(x).map(rates)
    X = pd.DataFrame({"x": pd.Series(x).mask(x == -1).astype(dtype)})
    model = Additive(c.Shape("x", "increasing"), special_values={"x": [-999, -998, -997]}).fit(X, y)
    assert_allclose(model.predict_proba(X)[:, 1], y.groupby(x).transform("mean"), atol=0.02)
    card = model.scorecard()[1:].set_index("bin")
    assert card.index.tolist() == [0, 1, 2, "(missing)", "(-999)", "(-998)", "(-997)"]
    assert card.loc["(-997)", "points"] == 0
    assert_allclose(
        card.loc["(-998)", ["share", "event_rate"]].tolist(),
        [np.mean(x == -998), y[x == -998].mean()],
    )
    with pytest.warns(UserWarning, match="-997.*not seen in training"):
        assert_allclose(model.effect("x", [-997], 0.9).iloc[0], [-997, 0, np.nan, np.nan])


def test_a_level_can_be_taken_out_of_an_order():
    grades = pd.Categorical(["a", "b", "c", "unknown"] * 100, ordered=True)
    y = np.random.default_rng(0).random(400) < np.tile([0.3, 0.5, 0.9, 0.1], 100)
    model = Additive(c.Shape(0, "increasing"), special_values="unknown").fit(
        pd.DataFrame({"g": grades}), y
    )
    assert model.effect("g")["value"].tolist() == ["a", "b", "c"]
    assert model.effect("g", ["unknown"])["effect"].item() < model.effect("g")["effect"].min()


@pytest.mark.parametrize("code", [-999, -9, 99999999, 9998, 999.9])
def test_a_plain_code_that_is_not_declared_warns(raw, code):
    X = raw[0].assign(b=raw[0]["b"].mask(raw[0].index % 9 == 0, code))
    with pytest.warns(UserWarning, match=f"special_values={{'b': \\[{code}\\]}}"):
        Additive().fit(X, raw[1])


@pytest.mark.parametrize("values", [np.arange(100), np.arange(-9, 10), [*range(20), 5000]], ids=len)
def test_ordinary_extremes_do_not_warn(values):
    x = np.resize(values, 400).astype(float)
    assert Additive().fit(x[:, None], np.arange(400) % 3 == 0).result_.success


@pytest.mark.parametrize("given", [[[-9]], {"b": {"x": 1}.items()}, {"height": [1]}], ids=str)
def test_wrong_codes_are_named(raw, given):
    with pytest.raises(ValueError, match="special_values"):
        Additive(special_values=given).fit(*raw)


@pytest.mark.parametrize("terms", [None, "bins"])
def test_a_word_among_the_numbers_of_a_csv_file(raw, terms):
    X, y = raw[0][["a"]], raw[1]
    text = pd.read_csv(io.StringIO(X.to_csv(na_rep="unk", index=False)))
    model = Additive(c.Shape("a", "increasing"), terms=terms, special_values=["unk"]).fit(text, y)
    expected = Additive(c.Shape("a", "increasing"), terms=terms).fit(X, y).decision_function(X)
    assert_allclose(model.decision_function(text), expected, atol=1e-6)


def test_a_round_amount_is_not_the_code_that_float32_would_round_to_it(raw):
    X = raw[0][["a"]].fillna(99999999)
    model = Additive(special_values={"a": [-1], "*": [99999999]}).fit(X, raw[1])
    code, amount, end = model.effect("a", [99999999, 1e8, 50])["effect"]
    assert amount == end != code and list(model._terms[0]["special"]) == [-1, 99999999]
