"""Floors touch only what would collapse, and components with too few rows are named."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import ConstrainedMixtureClassifier as Classifier
from mlproj import constraints as c
from mlproj.mixture import select_mixture

pytestmark = pytest.mark.filterwarnings("error")


def heaps_and_counts(seed, n=900):
    """Two amounts that are zero together and else nearly equal, two such counts, and a flag."""
    rng = np.random.default_rng(seed)
    y = rng.integers(3, size=n)
    billed = np.where(rng.random(n) < rng.uniform(0.2, 0.8), 0, rng.uniform(20, 200, n))
    paid, visits = np.where(billed > 0, billed - 4 * y + rng.normal(size=n), 0), rng.poisson(1 + y)
    calls, flag = visits + (rng.random(n) < 0.1), rng.random(n) < 0.04 + 0.03 * y
    return np.column_stack([billed, paid, visits, calls, flag]).round(2), y


@pytest.mark.parametrize("seed", range(5))
def test_tied_classes_are_lda(seed):
    X, y = heaps_and_counts(seed)
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(X, y)
    model = Classifier(covariance_type="tied").fit(X, y)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("kind", ["full", "diag"])
@pytest.mark.parametrize("seed", range(5))
def test_free_classes_are_qda_or_naive_bayes(seed, kind):
    X, y = heaps_and_counts(seed)
    mask = np.eye(5) if kind == "diag" else 1
    joint = [
        np.log(len(x)) + multivariate_normal(x.mean(0), np.cov(x.T, bias=True) * mask).logpdf(X)
        for x in (X[y == label] for label in range(3))
    ]
    model = Classifier(covariance_type=kind).fit(X, y)
    assert_allclose(model.predict_proba(X), softmax(joint, axis=0).T, atol=1e-6)
    assert not model.mixture_.variance_floor_.any()


@pytest.mark.parametrize("seed", range(5))
def test_one_component_imputes_as_least_squares(seed):
    X = heaps_and_counts(seed)[0]
    gaps, others = X.copy(), np.column_stack([np.ones(len(X)), np.delete(X, seed, axis=1)])
    gaps[:300, seed] = np.nan
    expected = others[:300] @ np.linalg.lstsq(others[300:], X[300:, seed], rcond=None)[0]
    for train in X[300:], gaps:
        filled = Mixture(tol=1e-12).fit(train).impute(gaps)
        assert_allclose(filled[:300, seed], expected, atol=1e-3)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_a_class_that_is_flat_brings_in_the_floor_of_that_column_alone(gaps):
    X, y = heaps_and_counts(0)
    X[y == 0, 4] = 0
    X[np.random.default_rng(0).random(X.shape) < gaps] = np.nan
    mixture = Classifier().fit(X, y).mixture_
    assert_allclose(mixture.variance_floor_, [0, 0, 0, 0, 1 / (2 * np.pi)])
    assert mixture.converged_ and np.diff(mixture.lower_bounds_).min(initial=0) > -1e-12


def test_pixels_that_a_class_never_uses_keep_their_floors():
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    X, y = load_digits(return_X_y=True)
    floored, plain = (
        Classifier(reg_covar=ridge).fit(X[::2], y[::2]).score(X[1::2], y[1::2])
        for ridge in ("auto", 1e-6)
    )
    assert floored > plain + 0.03


def test_the_criteria_do_not_favour_one_component_for_having_no_floor():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=600)
    X = np.column_stack([rng.normal(6 * truth), rng.random((600, 3)) < 0.02])
    best, table = select_mixture(Mixture(random_state=0), X, [1, 2])
    one = Mixture().fit(X)
    assert best.n_components == 2 and one.bic(X) == table["bic"][1]
    assert one.score(X) > best.score(X)


@pytest.mark.parametrize("free", [1, 6])
@pytest.mark.parametrize("prices", [range(0, 600, 100), [0, 20, 50, 100], [0, 5, 10, 100, 500]])
def test_a_free_tier_does_not_widen_the_others(prices, free):
    rng, shares = np.random.default_rng(0), np.append(free, np.ones(len(prices) - 1))
    truth = rng.choice(len(prices), 1000, p=shares / shares.sum())
    X = (np.array(prices)[truth] * rng.normal(1, 0.02, 1000))[:, None]
    model = Mixture(len(prices), random_state=0).fit(X)
    assert adjusted_rand_score(truth, model.predict(X)) > 0.97
    assert_allclose(
        np.sort(model.covariances_.ravel()[model.means_.ravel() > 15])[0] ** 0.5,
        0.02 * min(x for x in prices if x > 15),
        rtol=0.25,
    )


def test_a_component_that_slides_onto_a_heap_gets_the_floor():
    rng = np.random.default_rng(0)
    X = np.append(np.zeros(300), rng.normal(10, 2, 700))[:, None]
    start = dict(
        means_init=[[3], [10]], precisions_init=[[[2.0]], [[0.02]]], weights_init=[0.5, 0.5]
    )
    model = Mixture(2, **start).fit(X)
    assert model.covariances_[0, 0, 0] == pytest.approx(model.variance_floor_[0])
    assert model.variance_floor_[0] > 0.5 and np.diff(model.lower_bounds_).min() > -1e-12


def starts_and_ends(span, short, long):
    rng = np.random.default_rng(0)
    y, start = rng.integers(2, size=1000), 1.7e9 + rng.uniform(0, span, 1000)
    end = start + np.where(y, long, short) + short / 3 * rng.normal(size=1000)
    return pd.DataFrame({"start": start, "end": end}), y


@pytest.mark.parametrize(
    "form", [lambda X: X, np.round, lambda X: X.assign(both=X["end"] - X["start"])]
)
def test_an_end_time_is_not_redundant(form):
    X, y = starts_and_ends(3.15e7, 60, 600)
    assert Classifier().fit(form(X), y).score(form(X), y) == 1
    assert adjusted_rand_score(y, Mixture(2, random_state=0).fit_predict(form(X))) == 1


def test_a_difference_beyond_floating_point_is_named():
    with pytest.warns(ConvergenceWarning, match=r"\['start', 'end'\] follow from each other"):
        Classifier().fit(*starts_and_ends(3.15e7, 0.2, 0.9))


@pytest.mark.parametrize(
    "rounded", [lambda x: x.round(2), lambda x: [float(f"{v:.6g}") for v in x]]
)
def test_a_total_that_differs_by_its_own_rounding_is_set_aside(rounded):
    parts = np.random.default_rng(0).normal(5e3, 1e3, (500, 2))
    assert Mixture().fit(np.column_stack([parts, rounded(parts.sum(axis=1))])).n_parameters_ == 5


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def assert_small_ones_are_named(model, X, least):
    with pytest.warns(ConvergenceWarning, match="too few rows.*trim.*tied"):
        sizes = np.bincount(model.fit(X).predict(X), minlength=model.n_components)
    assert model.result_.small == np.flatnonzero(sizes < least).tolist()


def test_components_of_too_few_rows_are_named(r_table, penguins):
    assert_small_ones_are_named(Mixture(3, random_state=0), standardised(load_wine().data), 21)
    hawks = r_table("Stat2Data", "Hawks")[["Wing", "Weight", "Culmen", "Hallux", "Tail"]].dropna()
    assert_small_ones_are_named(Mixture(3, covariance_type="tied", random_state=0), hawks, 5)
    birds = penguins.to_numpy()[:, [0, 2]]
    model = Mixture(3, constraints=[c.WeightBounds(0.25), c.TotalVariance(45)], random_state=0)
    assert_small_ones_are_named(model, np.vstack([birds, birds.sum(axis=0)]), 5)


def test_a_class_of_too_few_rows_is_named_until_the_model_makes_up_for_it():
    X, y = load_breast_cancer(return_X_y=True)
    X, train = standardised(X), np.r_[np.flatnonzero(y == 0)[:31], np.flatnonzero(y == 1)[:150]]
    with pytest.warns(ConvergenceWarning, match=r"of classes \[0\], have too few rows"):
        Classifier().fit(X[train], y[train])
    for remedy in (
        {"covariance_type": "tied"},
        {"constraints": c.EigenvalueRatio(20)},
        {"reg_covar": 0.1},
    ):
        model = Classifier(**remedy).fit(X[train], y[train])
        assert model.score(np.delete(X, train, axis=0), np.delete(y, train)) > 0.85


@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer])
def test_sound_fits_are_quiet_and_print(load):
    result = Classifier().fit(*load(return_X_y=True)).result_
    assert result.small == [] and "success: True" in repr(result)


def test_a_thousand_classes_need_no_table_of_classes_by_rows():
    rng, y = np.random.default_rng(0), np.arange(20_000) % 1000
    X = rng.normal(size=(20_000, 4)) + rng.normal(size=(1000, 4))[y]
    tracemalloc.start()
    model = Classifier().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 20_000 / 2
    assert_allclose(model.mixture_.means_, pd.DataFrame(X).groupby(y).mean(), atol=1e-9)


def test_a_million_classes_are_refused_at_once():
    with pytest.raises(MemoryError, match="1,000,000 comp.*y holds"):
        Classifier().fit(np.arange(2e6)[:, None], np.arange(2_000_000) // 2)
