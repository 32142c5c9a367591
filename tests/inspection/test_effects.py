"""The panels of an additive model's effects do not mislead."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj.inspection import EffectDisplay


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 2000
    X = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    X["state"] = [f"state {k}" for k in rng.integers(60, size=n)]
    y = X["x"] * (1 + X["z"]) > rng.logistic(size=n)
    X.loc[0, "x"], X.loc[1:50, "z"], X.loc[51:99, "z"] = 1e7, -999, np.nan
    return X, y


@pytest.mark.parametrize("term", ["spline", "linear", "bins"])
def test_one_extreme_cell_squeezes_no_axis(table, term):
    X = table[0].assign(x=-table[0]["x"])
    model = Additive(terms={"x": term}, special_values=[-999], interactions=[("z", "x")])
    display = EffectDisplay.from_estimator(model.fit(X, table[1]), ["x", ("z", "x")])
    display.figure_.canvas.draw()
    own, pair = display.ax_
    assert np.abs([own.get_xlim(), pair.get_xlim(), pair.get_ylim()]).max() < 6
    ticks = [segment[0, 0] for segment in own.collections[0].get_segments()]
    assert_allclose(ticks, np.percentile(X["x"], [1, *range(10, 100, 10), 99]), atol=0.05)


def test_levels_bands_codes_and_pairs_are_drawn_on_one_scale(table):
    model = Additive(special_values=[-999], interactions=[("x", "z")]).fit(*table)
    panels = pyplot.subplots(1, 4)[1]
    display = EffectDisplay.from_estimator(model, ["z", "state", "x", "x & z"], ax=panels)
    z, state, x, pair = display.ax_
    assert z.get_ylim() == state.get_ylim() == x.get_ylim()
    assert [text.get_text() for text in z.get_legend().get_texts()] == ["missing", "-999"]
    assert [text.get_text() for text in state.get_xticklabels()] == sorted(set(table[0]["state"]))
    band = model.effect("z", confidence=0.95)
    assert_allclose(
        np.ptp(z.collections[1].get_paths()[0].vertices[:, 1]),
        band["upper"].max() - band["lower"].min(),
    )
    mesh = pair.collections[0]
    assert_allclose(mesh.get_array().T.ravel(), model.effect(("x", "z"))["effect"])
    assert mesh.get_clim()[1] == -mesh.get_clim()[0] == np.abs(z.get_ylim()).max()


def test_a_multinomial_model_is_drawn_for_one_class(table):
    model = Additive().fit(table[0][["x"]], np.arange(2000) % 3)
    line = EffectDisplay.from_estimator(model, label=2, confidence=None).ax_[0].lines[0]
    assert_allclose(line.get_xydata(), model.effect("x", label=2))
