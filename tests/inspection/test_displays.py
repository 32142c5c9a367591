"""Each display draws the model's own numbers."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mlproj import (
    ConstrainedAdditiveClassifier,
    ConstrainedGaussianMixture,
    ConstrainedLogisticRegression,
    ConstrainedMixtureClassifier,
)
from mlproj import constraints as c
from mlproj.inspection import (
    CoefficientDisplay,
    ConvergenceDisplay,
    EffectDisplay,
    MixtureDisplay,
    ProfileDisplay,
    SelectionDisplay,
    TradeOffDisplay,
)
from mlproj.mixture import ConstrainedMixture, select_mixture


def drawn(display):
    """Render the figure, and return its lines and points by their labels."""
    display.figure_.canvas.draw()
    lines = {line.get_label(): line.get_xydata() for line in display.ax_.lines}
    return lines | {dots.get_label(): dots.get_offsets() for dots in display.ax_.collections}


def test_trade_off(loans):
    model = ConstrainedLogisticRegression({"ball": c.NormBall(1), "big": c.CoefBounds("c", 1.5)})
    ax, sweep = pyplot.subplots()[1], ("constraints__ball__radius", [3, 1, 2])
    display = TradeOffDisplay.from_estimator(model, *loans[:2], *sweep, cv=2, ax=ax)
    path = display.path.iloc[[1, 2, 0]]
    assert_array_equal(drawn(display)["objective"], path[["value", "objective"]])
    assert drawn(display)["infeasible"][:, 0].tolist() == [1]
    assert_array_equal(display.score_ax_.lines[0].get_ydata(), path["mean_test_score"])
    assert display.ax_ is ax and ax.get_xlabel() == "ball: radius"


def test_coefficients(loans):
    X, y, _ = loans
    model = ConstrainedLogisticRegression([c.NonNegative("b"), c.CoefBounds("a", upper=0.5)])
    with pytest.raises(NotFittedError):
        CoefficientDisplay.from_estimator(model, X, y)
    display = CoefficientDisplay.from_estimator(model.fit(X, y), X, y, max_features=2)
    assert drawn(display)["constrained"][:, 0].tolist() == [0.5, 0]
    assert_allclose(
        drawn(display)["free"][:, 0], ConstrainedLogisticRegression().fit(X, y).coef_[0, :2]
    )
    shaded = [bar.get_bbox() for bar in display.ax_.patches if bar.get_width() > 0]
    assert_allclose([shaded[0].x1, shaded[1].x0], [0, 0.5], atol=1e-12)
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == ["a", "b"]


def test_coefficients_of_three_classes(loans):
    X, labels = loans[0], loans[1] + loans[2]
    display = CoefficientDisplay.from_estimator(
        ConstrainedLogisticRegression().fit(X, labels), X, labels
    )
    assert display.table.index[3] == "1: a" and len(drawn(display)["free"]) == 9


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical", "VEV"])
def test_ellipses_and_trimmed_rows(blobs, kind):
    model = ConstrainedGaussianMixture(2, covariance_type=kind, trim=0.015, random_state=0)
    display = MixtureDisplay.from_estimator(model.fit(blobs), blobs, ["c", "a"])
    assert_array_equal(drawn(display)["trimmed"], blobs[["c", "a"]][:3])
    assert_array_equal(drawn(display)["component 1"], blobs[["c", "a"]][model.labels_ == 1])
    rows, components = model.sample(100_000)
    rows = rows[components == 0][:, [2, 0]]
    ring = display.ax_.lines[1].get_xydata() - rows.mean(axis=0)
    distances = np.sum(ring @ np.linalg.inv(np.cov(rows.T)) * ring, axis=1)
    assert_allclose(chi2(2).cdf(distances), 0.95, atol=0.01)


def test_ellipses_in_a_pipeline_and_of_one_column(blobs):
    pipeline = make_pipeline(StandardScaler(), ConstrainedGaussianMixture()).fit(blobs)
    assert_allclose(drawn(MixtureDisplay.from_estimator(pipeline, blobs))["component 0"].std(0), 1)
    with pytest.raises(ValueError, match="two different columns"):
        MixtureDisplay.from_estimator(pipeline, blobs, 0)


def test_ellipses_of_heavy_tails_beside_text(blobs):
    X = blobs.assign(a=np.where(blobs["a"] > blobs["a"].median(), "high", "low"))
    model = ConstrainedMixture(dof=3, random_state=0).fit(X)
    ring = MixtureDisplay.from_estimator(model, X).ax_.lines[1].get_xydata() - model.means_[0]
    rows = model.sample(50_000)[0][["b", "c"]].to_numpy() - model.means_[0]
    edge, distances = (np.sum(x @ model.precisions_[0] * x, axis=1) for x in (ring, rows))
    assert_allclose(np.mean(distances < edge[0]), 0.95, atol=0.005)
    with pytest.raises(ValueError, match="not continuous.*ProfileDisplay"):
        MixtureDisplay.from_estimator(model, X, ["a", "b"])


def test_a_profile_shows_the_largest_differences(blobs):
    X = blobs.assign(noise=np.resize(list("xyz"), len(blobs)))
    model = ConstrainedMixture(2, random_state=0).fit(X)
    display, expected = ProfileDisplay.from_estimator(model, max_rows=2), model.profile(True)[1:]
    shown = [label.get_text() for label in display.ax_.get_yticklabels()]
    assert set(shown) == set(expected.abs().max(axis=1).nlargest(2).index)
    assert_allclose(display.ax_.images[0].get_array(), expected.loc[shown])
    printed = [float(text.get_text()) for text in display.ax_.texts]
    assert_allclose(printed, model.profile().loc[shown].to_numpy().ravel(), rtol=0.05)
    classifier = ConstrainedMixtureClassifier().fit(blobs, X.noise)
    assert ProfileDisplay.from_estimator(classifier).values.columns[0] == "0: x"


def test_a_mixture_classifier_draws_its_mixture(blobs):
    model = ConstrainedMixtureClassifier().fit(blobs, blobs["a"] > blobs["a"].median())
    points = drawn(MixtureDisplay.from_estimator(model, blobs, ["c", "a"]))["component 1"]
    assert_array_equal(points, blobs[["c", "a"]][model.predict(blobs)])
    assert_allclose(
        ConvergenceDisplay.from_estimator(model).objective,
        np.negative(model.mixture_.lower_bounds_),
    )


def test_a_mixture_that_was_never_fitted_has_no_steps():
    with pytest.raises(ValueError, match="no steps to draw"):
        ConvergenceDisplay.from_estimator(
            ConstrainedGaussianMixture.from_parameters([1], [[0]], [[[1]]])
        )


def test_selection(blobs):
    _, table = select_mixture(
        ConstrainedGaussianMixture(n_init=2, random_state=0), blobs[3:], [1, 2], ["EII", "EEE"]
    )
    lines = drawn(SelectionDisplay(table, "icl").plot())
    assert list(lines)[:2] == ["EEE", "EII"]
    own = table[table["covariance_type"] == "EII"].sort_values("n_components")
    assert_array_equal(lines["EII"], own[["n_components", "icl"]])


def test_convergence(loans):
    model = ConstrainedLogisticRegression().fit(*loans[:2])
    objective, _, residual = np.transpose(model.result_.history)
    excess, kkt = drawn(ConvergenceDisplay.from_estimator(model)).values()
    assert_array_equal(excess[:-1, 1], objective[:-1] - objective[-1])
    assert_array_equal(kkt[:, 1], residual)
    mixture = ConstrainedGaussianMixture(2, random_state=0).fit(loans[0])
    [excess] = drawn(ConvergenceDisplay.from_estimator(mixture)).values()
    assert excess[0, 1] == mixture.lower_bound_ - mixture.lower_bounds_[0]


def test_without_matplotlib_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "matplotlib>=3.9"'):
        ConvergenceDisplay([2.0, 1.0]).plot()


def test_dollar_signs_are_drawn_as_text():
    rng, names = np.random.default_rng(0), ["$10k_to_$20k", "$_a_$"]
    X, y = pd.DataFrame(rng.normal(size=(99, 2)), columns=names), np.arange(99) % 2
    limit = {"$^^$": c.NormBall(1)}
    model = ConstrainedLogisticRegression(limit).fit(X, y)
    levels = X.assign(**{names[0]: rng.choice(names, 99)})
    displays = [
        EffectDisplay.from_estimator(ConstrainedAdditiveClassifier().fit(levels, y)),
        CoefficientDisplay.from_estimator(model, X, y),
        MixtureDisplay.from_estimator(ConstrainedGaussianMixture().fit(X), X),
        ProfileDisplay.from_estimator(ConstrainedMixture().fit(X)),
        TradeOffDisplay.from_estimator(model, X, y, "constraints__$^^$__radius", [1]),
        ConvergenceDisplay.from_estimator(model, name=names[0]),
    ]
    for display in displays:
        display.figure_.canvas.draw()
        assert any("$" in text.get_text() for text in display.figure_.findobj(pyplot.Text))


def test_effects_share_a_scale_and_mark_where_the_rows_lie(loans):
    X, y = loans[:2]
    model = ConstrainedAdditiveClassifier().fit(X, y)
    display = EffectDisplay.from_estimator(model, ["a", "c"], X=X)
    assert display.ax_[0].get_ylim() == display.ax_[1].get_ylim()
    ticks = [segment[0, 0] for segment in display.ax_[1].collections[0].get_segments()]
    assert_allclose(ticks, np.percentile(X["c"], [1, *range(10, 100, 10), 99]))
    with pytest.raises(ValueError, match="feature names"):
        EffectDisplay.from_estimator(model, X=X[X.columns[::-1]])
