"""Columns that repeat values or repeat each other, and weights that are not counts."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import constraints as c
from mlproj.mixture import select_mixture
from mlproj.mixture.model._floors import raise_to_floor
from mlproj.mixture.model._structure import MCLUST_MODELS, STRUCTURES

pytestmark = pytest.mark.filterwarnings("error")


def three_blobs(seed, n=600):
    rng = np.random.default_rng(seed)
    truth = rng.integers(3, size=n)
    return rng, truth, np.array([[0, 0, 0], [6, 0, 3], [0, 6, 6]])[truth] + rng.normal(size=(n, 3))


REPEATING = {
    "flag": lambda rng, truth: rng.random(len(truth)) < 0.3 * truth,
    "count": lambda rng, truth: rng.poisson(0.05 + truth),
    "often zero": lambda rng, truth: rng.lognormal(size=600) * (rng.random(600) < 0.3 * truth),
    "whole cents": lambda rng, truth: (
        rng.integers(10**4, size=600) * (rng.random(600) < 0.3 * truth)
    ),
    "capped": lambda rng, truth: np.minimum(rng.normal(truth, 1), 1),
}


@pytest.mark.parametrize("kind", ["full", "diag"])
@pytest.mark.parametrize("column", REPEATING)
@pytest.mark.parametrize("seed", range(2))
def test_a_column_that_repeats_values_does_not_take_over(kind, column, seed):
    rng, truth, X = three_blobs(seed)
    X = np.column_stack([X, REPEATING[column](rng, truth)])
    model = Mixture(3, covariance_type=kind, random_state=seed).fit(X)
    assert adjusted_rand_score(truth, model.predict(X)) > 0.97
    assert (model.variance_floor_ > 0).tolist() == [False, False, False, True]
    assert np.diff(model.lower_bounds_).min(initial=0) >= 0


def test_the_floor_follows_the_spacing_in_any_units():
    rng, truth, X = three_blobs(0)
    X = np.column_stack([X, 1000 * REPEATING["flag"](rng, truth) + 7, rng.poisson(3, 600) / 10])
    model = Mixture(3, covariance_type="diag", random_state=0).fit(X)
    assert_allclose(model.variance_floor_[3:], np.array([1000, 0.1]) ** 2 / (2 * np.pi))
    assert model.covariances_[:, 3].min() == model.variance_floor_[3]
    assert not model.set_params(reg_covar=0.1).fit(X[:, :3].round()).variance_floor_.any()


def test_a_flag_too_rare_for_the_probe_gets_its_floor():
    X = np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 0]
    X[[1, 2], 1] = 5
    model = Mixture(2, max_iter=0, n_init=1, random_state=0).fit(X)
    assert_allclose(model.variance_floor_, [0, 25 / (2 * np.pi)])


@pytest.mark.parametrize("seed", range(3))
def test_raising_to_the_floor_is_the_likeliest_way_to_meet_it(seed):
    rng = np.random.default_rng(seed)
    root, floor = rng.normal(size=(4, 3 + seed)), np.array([0, 2, 0.5, 4])
    scatter, precision = root @ root.T / 3, cp.Variable((4, 4), PSD=True)
    limit = np.diag(floor**0.5) @ precision @ np.diag(floor**0.5) << np.eye(4)
    cp.Problem(cp.Minimize(cp.trace(precision @ scatter) - cp.log_det(precision)), [limit]).solve(
        "CLARABEL"
    )
    assert_allclose(
        raise_to_floor(scatter[None], floor[None])[0], np.linalg.inv(precision.value), atol=2e-3
    )


def test_rounded_measurements_keep_their_answer():
    X = load_iris().data
    auto, plain = (Mixture(3, reg_covar=ridge, tol=1e-9, random_state=0) for ridge in ("auto", 0))
    assert auto.fit(X).score(X) * 150 == pytest.approx(-180.1855, abs=1e-3)
    plain.set_params(init_params="kmeans", n_init=1).fit(X)
    assert_allclose(np.sort(auto.weights_), np.sort(plain.weights_), atol=1e-4)


def test_digits():
    X, y = load_digits(return_X_y=True)
    assert adjusted_rand_score(y, Mixture(10, n_init=2, random_state=0).fit_predict(X)) > 0.6


def test_selection_sees_past_a_flag_and_tells_of_dropped_candidates():
    rng, truth, X = three_blobs(1)
    flagged = np.column_stack([X, REPEATING["flag"](rng, truth)])
    best, table = select_mixture(Mixture(n_init=2, random_state=0), flagged, range(1, 5))
    assert best.n_components == 3 and table["bic"].notna().all()
    with pytest.warns(ConvergenceWarning, match="2 of the 3 candidates gave no sound fit"):
        select_mixture(Mixture(n_init=2, random_state=0), X[:7], [1, 2, 3])


def assert_same_clusters(wide, X_wide, plain, X):
    assert_allclose(wide.weights_, plain.weights_, atol=1e-9)
    assert_allclose(wide.predict_proba(X_wide), plain.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("kind", STRUCTURES)
def test_a_constant_column_changes_nothing_even_if_it_changes_later(blobs, kind):
    settings = dict(covariance_type=kind, n_init=1, init_params="kmeans", tol=1e-4, random_state=0)
    X = np.insert(blobs, 0, 2024.1, axis=1)
    plain, wide = (Mixture(3, **settings).fit(each) for each in (blobs, X))
    assert wide.lower_bound_ == pytest.approx(wide.score(X), abs=1e-9)
    for later in (2024.1, 2025, 1.7e12, np.nan):
        assert_same_clusters(wide, np.insert(blobs, 0, later, axis=1), plain, blobs)


REDUNDANT = {
    "total": lambda X: X.sum(axis=1),
    "other units": lambda X: 1.8 * X[:, 1] + 32,
    "the rest of the whole": lambda X: 1 - X[:, 0] - X[:, 2],
    "total in float32": lambda X: X.sum(axis=1).astype(np.float32),
}


@pytest.mark.parametrize("kind", [code for code in MCLUST_MODELS if code[2] != "I"])
@pytest.mark.parametrize("column", REDUNDANT)
def test_a_redundant_column_changes_nothing(blobs, kind, column):
    settings = dict(covariance_type=kind, n_init=1, init_params="kmeans", tol=1e-4, random_state=0)
    X = np.column_stack([blobs, REDUNDANT[column](blobs)])
    plain, wide = (Mixture(3, **settings).fit(each) for each in (blobs, X))
    assert_same_clusters(wide, X, plain, blobs)
    assert wide.lower_bound_ == pytest.approx(wide.score(X), abs=1e-7)


@pytest.mark.parametrize(
    "case", ["limit on the total", "limit on all", "variance limit", "missing cells"]
)
def test_em_climbs_to_the_end_where_a_redundant_column_must_stay(case):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal(size=(1600, 2)), [1.8, 0] + 0.7 * rng.normal(size=(400, 2))])
    wide = np.column_stack([X, X.sum(axis=1)])
    limits = {
        "limit on the total": c.MeanBounds(-9, 9, features=2),
        "limit on all": c.MeanBounds(-9, 9),
        "variance limit": c.VarianceBounds(upper=50),
    }.get(case)
    wide[:50, 0] = np.nan if case == "missing cells" else wide[:50, 0]
    settings = dict(n_init=1, tol=1e-9, random_state=0)
    model, plain = (
        Mixture(2, constraints=limits, **settings).fit(wide),
        Mixture(2, **settings).fit(X),
    )
    assert_allclose(np.sort(model.weights_), np.sort(plain.weights_), atol=2e-3)
    assert np.diff(model.lower_bounds_).min(initial=0) >= 0


def test_limits_name_the_right_columns_beside_one_that_is_set_aside(blobs):
    X = pd.DataFrame(np.insert(blobs, 1, 5.0, axis=1), columns=list("axbc"))
    model = Mixture(3, constraints=c.FixedMeans({1: {"c": 0.25}}), n_init=1, random_state=0).fit(X)
    assert model.means_[1, 3] == 0.25 and np.all(model.means_[:, 1] == 5)
    assert model.constraint_report()["constraint"].tolist() == ["FixedMeans[component 1, c]"]
    model.set_params(constraints=c.MeanBounds(lower=6, features="x")).fit(X)
    assert np.all(model.means_[:, 1] == 6)


def test_weights_that_cannot_be_counts_warn_in_the_criteria():
    _, _, X = three_blobs(0)
    shares = np.full(600, 1 / 600)
    model = Mixture(3, n_init=1, random_state=0).fit(X, sample_weight=shares)
    for use in (model.bic, model.aic, lambda *a, **k: select_mixture(model, *a, [2, 3], **k)):
        with pytest.warns(UserWarning, match="cannot be counts.*number of rows, 600") as caught:
            use(X, sample_weight=shares)
        assert len(caught) == 1
    assert model.bic(X, np.tile([0.5, 1.5], 300)) == pytest.approx(model.bic(X), rel=0.01)


def test_a_wide_diagonal_model_makes_no_square_matrix():
    truth = np.arange(200) % 3
    X = np.random.default_rng(0).normal(size=(200, 5000)) + truth[:, None]
    tracemalloc.start()
    labels = Mixture(3, covariance_type="diag", n_init=3, random_state=0).fit_predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 2 and adjusted_rand_score(truth, labels) == 1


@pytest.mark.parametrize("form", ["text", "categories", "NaN", "nullable", "masked"])
def test_labels_in_other_forms(blobs, form):
    codes = np.where(np.arange(300) % 9, -1, np.repeat([2, 0, 1], [50, 100, 150]))
    given = {
        "text": np.array(["ant", "bee", "cow", None])[codes],
        "categories": pd.Categorical.from_codes(codes, ["low", "middle", "high"]),
        "NaN": np.where(codes < 0, np.nan, codes),
        "nullable": pd.Series(codes, dtype="Int64").mask(codes < 0),
        "masked": np.ma.masked_less(codes, 0),
    }[form]
    model, plain = (
        Mixture(3, n_init=1, random_state=0).fit(blobs, labels=x) for x in (given, codes)
    )
    assert_array_equal(model.labels_, plain.labels_)
    assert model.bic(blobs[50:], labels=given[50:]) == plain.bic(blobs[50:], labels=codes[50:])
    names = {"text": ["ant", "bee", "cow"], "categories": ["low", "middle", "high"]}.get(form)
    assert np.array_equal(model.component_labels_, names)
