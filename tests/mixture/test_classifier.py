"""Discriminant analysis by a constrained mixture."""

import warnings
from datetime import date
from enum import Enum

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.datasets import load_iris
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import ConstrainedMixtureClassifier as Classifier
from mlproj import InfeasibleConstraintsError
from mlproj import constraints as c
from mlproj.inspection import constraint_path
from mlproj.mixture.model._structure import STRUCTURES

pytestmark = pytest.mark.filterwarnings("error")

IRIS = load_iris(return_X_y=True)
CENTRES = np.array([[0, 0], [7, 7], [14, 0], [0, 7], [7, 0], [14, 7]])
OWNERS = np.array(["a", "a", "a", "b", "b", "c"])
COUNTS = {"a": 3, "b": 2, "c": 1}


@pytest.fixture
def board():
    """Six clusters, of which no two neighbours have the same class."""
    rng = np.random.default_rng(0)
    cluster = rng.integers(6, size=600)
    return rng.normal(size=(600, 2)) + CENTRES[cluster], OWNERS[cluster]


@parametrize_with_checks(
    [
        Classifier(),
        Classifier(2, covariance_type="EEI", n_init=1, tol=1e-3),
        Classifier("bic", covariance_type="diag", max_components=2, n_init=1, tol=1e-3),
        Classifier(constraints={"ratio": c.EigenvalueRatio(5), "weights": c.WeightBounds(0.01)}),
    ]
)
def test_scikit_learn_conventions(estimator, check):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        check(estimator)


@pytest.mark.parametrize(
    ("kind", "peer"),
    [("tied", LinearDiscriminantAnalysis(solver="lsqr")), ("diag", GaussianNB(var_smoothing=0))],
)
def test_one_component_a_class_equals_the_classical_methods(kind, peer):
    X, y = (each[20:] for each in IRIS)
    model = Classifier(covariance_type=kind, reg_covar=0).fit(X, y)
    assert_allclose(model.predict_proba(X), peer.fit(X, y).predict_proba(X), atol=1e-10)


def test_iris_as_mclust_prints_it():
    """The figures of MclustDA(modelType = "EDDA") in mclust's vignette."""
    model = Classifier(covariance_type="VEV").fit(*IRIS)
    assert np.sum(model.predict(IRIS[0]) != IRIS[1]) == 3 and model.mixture_.n_parameters_ == 38
    assert model.mixture_.score_samples(IRIS[0]).sum() == pytest.approx(-187.7097, abs=1e-2)


def test_the_objective_and_the_probabilities_sum_over_a_class(board):
    X, y = board
    hidden = np.where(np.arange(600) % 3 == 0, None, y)
    model = Classifier(COUNTS, random_state=0).fit(X, hidden)
    mixture = model.mixture_
    parts = zip(mixture.weights_, mixture.means_, mixture.covariances_, strict=True)
    joint = np.array([np.log(w) + multivariate_normal(m, s).logpdf(X) for w, m, s in parts])
    total = logsumexp(joint, axis=0, b=pd.isna(hidden) | (OWNERS[:, None] == y)).sum()
    assert_allclose(600 * mixture.lower_bound_, total)
    assert_allclose(model.bic(X, hidden), 35 * np.log(600) - 2 * total)
    by_class = np.array([logsumexp(joint[each == OWNERS], axis=0) for each in "abc"])
    assert_allclose(model.predict_log_proba(X), (by_class - logsumexp(joint, 0)).T, atol=1e-9)
    assert_allclose(model.predict_proba(X), np.exp(model.predict_log_proba(X)))
    assert_array_equal(model.component_classes_, OWNERS)
    assert np.isfinite(model.predict_log_proba([[1e4, 1e4]])).all()


def test_free_classes_equal_their_own_mixtures(board):
    X, y = board
    model = Classifier(COUNTS, tol=1e-10, random_state=0).fit(X, y)
    for label, count in COUNTS.items():
        alone = Mixture(count, tol=1e-10, random_state=0).fit(X[y == label])
        own = model.mixture_.means_[model.component_classes_ == label]
        assert_allclose(np.sort(own, axis=0), np.sort(alone.means_, axis=0), atol=1e-5)


@pytest.mark.parametrize("kind", ["EII", "tied", "full"])
@pytest.mark.parametrize("share_labelled", [1, 0.1])
def test_bic_finds_each_class_its_clusters(board, kind, share_labelled):
    X, y = board
    partial = np.where(np.arange(600) < 600 * share_labelled, y, None)
    model = Classifier("bic", covariance_type=kind, random_state=0).fit(X, partial)
    assert model.n_components_ == COUNTS and model.score(X, y) > 0.99


def test_bic_keeps_to_max_components_and_to_feasible_counts(board):
    assert Classifier("bic", max_components=2, random_state=0).fit(*board).n_components_["a"] == 2
    model = Classifier("bic", constraints=c.WeightBounds(0.19), random_state=0).fit(*board)
    assert len(model.component_classes_) == 5
    with pytest.raises(InfeasibleConstraintsError):
        Classifier("bic", constraints=c.WeightBounds(0.4), max_components=2).fit(*board)


@pytest.mark.parametrize("kind", STRUCTURES)
def test_limits_hold_across_classes_and_the_objective_never_falls(
    board, matrices, assert_structure, kind
):
    rng = np.random.default_rng([*kind.encode()])
    X = board[0] * np.where(board[1] == "c", 2, 1)[:, None]
    X[rng.random(X.shape) < 0.1] = np.nan
    y = np.where(rng.random(600) < 0.3, None, board[1])
    limits = [c.EigenvalueRatio(1.5), c.WeightBounds(0.16), c.MeanBounds(upper=20)]
    settings = {"covariance_type": kind, "trim": 0.05, "n_init": 1}
    model = Classifier(COUNTS, constraints=limits, random_state=0, **settings).fit(X, y)
    mixture, values = model.mixture_, np.linalg.eigvalsh(matrices(model.mixture_))
    assert values.max() <= 1.5 * values.min() * (1 + 1e-12) and mixture.weights_.min() >= 0.16
    assert np.diff(mixture.lower_bounds_).min(initial=0) >= -1e-12 and mixture.means_.max() <= 20
    assert_structure(mixture)
    known = ~pd.isna(y) & ~model.outliers_
    assert_array_equal(OWNERS[mixture.labels_[known]], y[known])
    assert model.outliers_.sum() == 30 and model.constraint_report()["active"].any()


def test_named_components_are_matched_within_their_class(board):
    fixed = c.FixedMeans({0: [14, 0], 2: [0, 0], 4: [0, 7]})
    model = Classifier(COUNTS, constraints=fixed, random_state=0).fit(*board)
    assert_allclose(model.mixture_.means_, CENTRES[[2, 1, 0, 4, 3, 5]], atol=0.3)


def test_sizes_are_counted_within_classes(board):
    model = Classifier(COUNTS, constraints=c.ClusterSize(80), n_init=1, random_state=0).fit(*board)
    assert np.bincount(model.mixture_.labels_).min() >= 80
    with pytest.raises(InfeasibleConstraintsError):
        Classifier({"c": 2}, constraints=c.ClusterSize(80)).fit(*board)


def test_trimming_finds_wrong_labels(board):
    X, y = board
    wrong = np.flatnonzero(y == "a")[:6]
    y[wrong] = "c"
    model = Classifier(COUNTS, trim=0.01, random_state=0).fit(X, y)
    assert_array_equal(np.flatnonzero(model.outliers_), wrong)


def test_trimming_that_takes_most_of_a_class_warns():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal(size=(950, 3)), rng.normal(6, 3, size=(50, 3))])
    with pytest.warns(UserWarning, match="of class 'rare'"):
        Classifier(trim=0.03, random_state=0).fit(X, np.repeat(["common", "rare"], [950, 50]))


def test_one_label_for_each_cluster_is_enough(board):
    X, y = board
    nearest = np.square(X[:, None] - CENTRES).sum(axis=2).argmin(axis=0)
    model = Classifier(COUNTS, random_state=0).fit(
        X, np.where(np.isin(range(600), nearest), y, None)
    )
    assert model.score(X, y) > 0.99


def test_every_marker_and_kind_of_label_gives_one_fit():
    X, y = IRIS
    gaps, text = np.arange(150) % 4 > 0, np.array(["p", "q", "r"])[y]
    expected = Mixture(3, random_state=0).fit(X, labels=np.where(gaps, -1, y)).means_
    forms = [
        (np.where(gaps, -1, y), -1, "i"),
        (np.where(gaps, np.nan, y), None, "f"),
        (pd.Series(y, dtype="Int64").mask(gaps), None, "i"),
        (np.where(gaps, None, y).tolist(), None, "i"),
        (pd.array(np.where(gaps, None, y), dtype="Int64"), None, "i"),
        (pl.Series(np.where(gaps, None, y).tolist()), None, "i"),
        (pd.cut(pd.Series(y).mask(gaps), 3), None, "O"),
        (pd.Series(pd.period_range("2020", periods=3, freq="Y")[y]).mask(gaps), None, "O"),
        (
            [None if gap else date(2020, 1, 1 + x) for gap, x in zip(gaps, y, strict=True)],
            None,
            "O",
        ),
        (np.where(gaps, None, np.array(list(Enum("Grade", "low mid high")))[y]), None, "O"),
        (np.where(gaps, "?", text), "?", "U"),
        ([-1 if gap else label for gap, label in zip(gaps, text, strict=True)], -1, "U"),
        (pd.Series(text, dtype="category").mask(gaps), None, "O"),
        (pl.Series(np.where(gaps, None, text).tolist()), None, "O"),
    ]
    for labels, marker, kind in forms:
        model = Classifier(unlabelled=marker, random_state=0).fit(X, labels)
        assert_allclose(model.mixture_.means_, expected)
        assert model.predict(X).dtype.kind == kind
        right = model.predict(X) == model.classes_[y]
        assert model.score(X, labels) == pytest.approx(right[~gaps].mean())
    assert Classifier().fit(X, y - 1).classes_.tolist() == [-1, 0, 1]


def test_a_class_of_no_weight_is_absent():
    X, y = IRIS
    model = Classifier().fit(X, y, sample_weight=y != 1)
    assert_allclose(model.predict_proba(X), Classifier().fit(X[y != 1], y[y != 1]).predict_proba(X))


def test_dask_gives_the_fit_in_memory(board):
    X, y = board[0], np.unique(board[1], return_inverse=True)[1]
    y[::3] = -1
    model = Classifier({0: 3, 1: 2}, unlabelled=-1, n_init=2, random_state=0)
    expected, score = model.fit(X, y).predict_proba(X), model.score(X, y)
    lazy = da.from_array(X, (170, 2)), da.from_array(y, 250)
    assert_allclose(model.fit(*lazy).predict_proba(lazy[0]).compute(), expected, atol=1e-8)
    assert model.score(*lazy) == score


def test_limits_tune_and_trace_a_path(penguins):
    y = penguins["bill_length_mm"] > 44
    model = Classifier(constraints={"ratio": c.EigenvalueRatio(1)})
    name, values = "constraints__ratio__max_ratio", [1, 1e3, 1e6]
    search = GridSearchCV(model, {name: values}, scoring="neg_log_loss").fit(penguins, y)
    assert search.best_params_[name] > 1
    assert search.best_estimator_.mixture_.impute(penguins).columns.equals(penguins.columns)
    path = constraint_path(model, penguins, y, name, values)
    assert path["objective"].is_monotonic_decreasing and "mean[1: body_mass_g]" in path


def test_a_warm_start_resumes(board):
    model = Classifier(COUNTS, warm_start=True, random_state=0).fit(*board)
    earlier = model.mixture_
    assert_allclose(
        model.set_params(random_state=5).fit(*board).mixture_.means_, earlier.means_, 1e-3
    )
    assert model.mixture_ is not earlier and model.n_iter_ <= 2


def test_a_collapse_names_its_class(board):
    X, y = board
    with pytest.warns(ConvergenceWarning, match=r"Components \[3\], of classes \['d'\], collapsed"):
        Classifier().fit(X, np.where(np.arange(600) < 2, "d", y))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": "aic"}, "unless 'bic' or a dict"),
        ({"n_components": {"a": 0}}, "at least 1; got 0"),
        ({"n_components": {"a": 1.5}}, "must be an integer"),
        ({"n_components": [3, 2, 1]}, "or a dict"),
        ({"n_components": {"z": 2}}, "n_components.*'z'"),
        ({"n_components": {"c": 200}}, "Class 'c' has n_samples=.*too few"),
        ({"n_components": [c.WeightBounds(0.1)]}, "Pass limits by name"),
        ({"max_components": 0}, "max_components"),
        ({"unlabelled": ["a", "b"]}, "unlabelled must be one value"),
        ({"covariance_type": "round"}, "covariance_type must be one of"),
    ],
)
def test_bad_settings_are_named_and_lose_no_fit(board, settings, message):
    model = Classifier().fit(*board)
    expected = model.predict_proba(board[0])
    with pytest.raises(ValueError, match=message):
        model.set_params(**settings).fit(*board)
    assert_array_equal(model.predict_proba(board[0]), expected)


def test_labels_that_cannot_be_used_are_named(board):
    X, y = board
    with pytest.raises(ValueError, match="Label some rows"):
        Classifier().fit(X, [None] * 600)
    model = Classifier().fit(X, y)
    with pytest.raises(ValueError, match="y has 'z'"):
        model.bic(X, np.full(600, "z"))
    with pytest.raises(ValueError, match="labels of the type that fit had"):
        model.score(X, np.zeros(600))
