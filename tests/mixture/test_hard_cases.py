"""Data and constraints on which mixtures commonly go wrong."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import constraints as c
from mlproj._kernels.gaussian._covariance import decompose

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("limits", "held"),
    [
        (None, {}),
        (c.FixedMeans({0: 185, 1: 220}), {1: 185, 2: 220}),
        ([c.FixedMeans({0: 188}), c.VarianceBounds(25, 25, 0)], {1: 188, 3: 25}),
        (c.VarianceBounds([25, 81], [25, 81]), {3: 25, 4: 81}),
        (c.VarianceBounds([81, 25], [81, 25]), {3: 81, 4: 25}),
        (c.WeightBounds(0.5, 0.5), {0: 0.5}),
        (c.FixedMeans({0: 215}), {1: 215}),
    ],
)
def test_held_values_give_the_directly_maximised_likelihood(penguins, limits, held):
    X = penguins[["flipper_length_mm"]]

    def loss(values):
        weight, *rest = (held.get(at, value) for at, value in enumerate(values))
        parts = norm.logpdf(X.to_numpy(), rest[:2], np.sqrt(rest[2:]))
        return -logsumexp(parts, b=[weight, 1 - weight], axis=1).sum()

    box = [(0.01, 0.99), (150, 250), (150, 250), (1, 500), (1, 500)]
    starts = [0.6, 190, 216, 40, 40], [0.4, 216, 190, 40, 40]
    best = min(minimize(loss, start, bounds=box, tol=1e-13).fun for start in starts)
    model = Mixture(2, constraints=limits, tol=1e-10, n_init=1, random_state=0).fit(X)
    assert -model.score(X) * len(X) == pytest.approx(best, abs=1e-4)
    fitted = [model.weights_[0], *model.means_.ravel(), *model.covariances_.ravel()]
    for at, value in held.items():
        assert fitted[at] == (value if at < 3 else pytest.approx(value, rel=1e-14))


@pytest.mark.parametrize("seed", range(3))
def test_a_single_start_is_numbered_to_suit_the_constraints(seed):
    rng = np.random.default_rng(seed)
    X = (10 * rng.integers(6, size=300) + rng.normal(size=300))[:, None]
    model = Mixture(6, constraints=c.OrderedMeans(0), n_init=1, random_state=seed).fit(X)
    assert_allclose(model.means_.ravel(), 10 * np.arange(6), atol=0.5)
    model.set_params(constraints=c.FixedMeans({0: 50, 3: 0})).fit(X)
    assert_allclose(np.sort(model.means_.ravel()), 10 * np.arange(6), atol=0.5)


def test_a_collapse_warns_unless_a_constraint_prevents_it():
    X = np.append(np.random.default_rng(0).normal(size=100), [5.0] * 5)[:, None]
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        Mixture(2, random_state=0).fit(X)
    with pytest.raises(ValueError, match="singular.*VarianceBounds"):
        Mixture(2, reg_covar=0, means_init=[[0], [5]], random_state=0).fit(X)
    floored = Mixture(2, constraints=c.VarianceBounds(0.1), random_state=0).fit(X)
    assert floored.covariances_.min() == pytest.approx(0.1)
    ratio = Mixture(2, constraints=c.EigenvalueRatio(10), reg_covar=0, random_state=0).fit(X)
    assert ratio.covariances_.max() / ratio.covariances_.min() == pytest.approx(10)


@pytest.mark.parametrize("limits", [None, c.OrderedMeans(0, 2e6), c.EigenvalueRatio(100)])
def test_collinear_and_constant_columns_leave_the_clusters(covariance_type, limits):
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=200)
    x = 1e6 * (rng.normal(size=200) + 9 * truth)
    X = np.column_stack([x, x, 3 * x, np.full(200, 0.1)])
    settings = dict(covariance_type=covariance_type, n_init=1, tol=1e-4, random_state=0)
    model = Mixture(2, constraints=limits, **settings).fit(X)
    assert adjusted_rand_score(truth, model.predict(X)) == 1
    assert_allclose(np.sort(model.means_[:, 0]), [x[truth == j].mean() for j in (0, 1)], atol=1e3)


def test_long_thin_parallel_clusters_are_found():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=400)
    X = np.column_stack([20 * rng.normal(size=400), labels + 0.1 * rng.normal(size=400)])
    X = X @ [[0.8, 0.6], [-0.6, 0.8]]
    assert adjusted_rand_score(labels, Mixture(2, random_state=0).fit_predict(X)) == 1


@pytest.mark.parametrize(("unit", "origin"), [(1e-40, 0), (1e40, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(blobs, unit, origin):
    def fit(unit, origin):
        limits = [
            c.OrderedMeans(0, 4.5 * unit),
            c.MeanBall(1, origin, unit),
            c.TotalVariance(3 * unit**2),
            c.EigenvalueRatio(4),
        ]
        model = Mixture(3, constraints=limits, n_init=1, tol=1e-4, random_state=0)
        return model.fit(blobs * unit + origin)

    plain, moved = fit(1, 0), fit(unit, origin)
    assert_allclose((moved.means_ - origin) / unit, plain.means_, atol=1e-5)
    assert_allclose(moved.covariances_ / unit**2, plain.covariances_, atol=1e-5)


def test_small_eigenvalues_survive_columns_in_very_different_units():
    units = np.array([1, 1e-9, 1e9])
    correlations = np.full((3, 3), 0.5) + 0.5 * np.eye(3)
    values, axes = decompose((correlations * np.outer(units, units))[None])
    assert_allclose(values[0], [2 / 3 * 1e-18, 0.75, 1e18], rtol=1e-10)
    assert_allclose(axes[0] * values[0] @ axes[0].T / np.outer(units, units), correlations)


def test_large_data_is_started_on_a_sample_and_finished_on_all_rows():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(60_000, 2)) + 9 * rng.integers(2, size=(60_000, 1))).astype(np.float32)
    model = Mixture(2, n_init=2, random_state=0).fit(X)
    assert_allclose(model.weights_ @ model.means_, X.mean(axis=0, dtype=float), rtol=1e-12)
    assert_array_equal(model.means_, Mixture(2, n_init=2, random_state=0).fit(X).means_)


@pytest.mark.parametrize("code", ["VVV", "VEI", "EVE", "VEV"])
@pytest.mark.parametrize("missing", [0, 0.05])
def test_tight_distant_clusters_are_fitted_as_if_they_were_near(blobs, code, missing):
    directions = np.repeat([[0, 0, 0], [1, 2, 3], [-3, 1, -2]], [50, 100, 150], axis=0)
    X = np.where(np.random.default_rng(0).random(blobs.shape) < missing, np.nan, blobs)
    near, far = (
        Mixture(3, covariance_type=code, tol=1e-9, random_state=0).fit(X + distance * directions)
        for distance in (100, 1e9)
    )
    assert far.lower_bound_ == pytest.approx(near.lower_bound_, abs=1e-6)


@pytest.mark.parametrize("trim", [0, 0.1])
def test_float32_gives_the_float64_answer(blobs, trim):
    X = (blobs + 1e4).astype(np.float32)
    single, double = (Mixture(3, trim=trim, random_state=0).fit(x) for x in (X, X.astype(float)))
    assert_allclose(single.covariances_, double.covariances_, rtol=1e-10)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_beyond_floating_point_are_refused(blobs, unit):
    with pytest.raises(ValueError, match=r"Columns \[1\].*Rescale"):
        Mixture(2).fit(blobs * [1, unit, 1])


@pytest.mark.parametrize("seed", range(12))
def test_a_heap_of_equal_rows_is_reported_whichever_start_wins(seed):
    warnings.filterwarnings("ignore", ".*have too few rows")
    X = np.append(np.random.default_rng(seed).normal(size=100), [5.0] * 5)[:, None]
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        Mixture(2, random_state=seed).fit(X)


def test_a_warm_start_reports_components_that_empty_or_collapse(blobs):
    model = Mixture(3, covariance_type="tied", warm_start=True, random_state=0)
    model.fit(blobs + np.repeat([[1e3], [0]], [50, 250], axis=0))
    far = int(model.means_[:, 0].argmax())
    with pytest.warns(ConvergenceWarning, match=rf"\[{far}\] are empty"):
        model.fit(blobs[50:])
    model = Mixture(2, warm_start=True, random_state=0).fit(blobs[50:])
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        model.fit(np.vstack([blobs[150:], blobs[[60] * 9]]))
    assert len(model.result_.collapsed) == 1


def test_extrapolation_reaches_the_same_maximum_in_fewer_iterations():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 1)) + 1.8 * rng.integers(2, size=(2000, 1))
    settings = dict(constraints=c.EigenvalueRatio(2), n_init=1, tol=1e-11, max_iter=10_000)
    fast = Mixture(2, random_state=0, **settings).fit(X)
    plain = Mixture(2, random_state=0, reg_covar=1e-12, **settings).fit(X)
    assert fast.lower_bound_ == pytest.approx(plain.lower_bound_, abs=1e-8)
    assert fast.n_iter_ < plain.n_iter_ / 5


@pytest.mark.parametrize("seed", [4, 5])
def test_tied_clusters_do_not_chase_pixels_that_are_mostly_zero(seed):
    X, truth = load_digits(n_class=5, return_X_y=True)
    model = Mixture(5, covariance_type="tied", random_state=seed)
    assert adjusted_rand_score(truth, model.fit_predict(X)) > 0.7
