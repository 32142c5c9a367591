"""The mixture as a scikit-learn estimator."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import InfeasibleConstraintsError
from mlproj import constraints as c


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [
        Mixture(),
        Mixture(2, covariance_type="diag", n_init=2),
        Mixture(2, covariance_type="VVE", n_init=2),
        Mixture(
            2,
            n_init=1,
            tol=1e-3,
            constraints={
                "order": c.OrderedMeans(0),
                "ratio": c.EigenvalueRatio(5),
                "weights": c.WeightBounds(0.2),
            },
        ),
    ]
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("stop", [{"tol": 0, "max_iter": 4}, {"tol": 1e-5, "max_iter": 100}])
def test_equals_gaussian_mixture_from_the_same_start(blobs, covariance_type, stop):
    precisions = {
        "full": np.tile(np.eye(3) + 0.2, (3, 1, 1)),
        "tied": np.eye(3) + 0.2,
        "diag": np.full((3, 3), 0.5),
        "spherical": [1.0, 2.0, 0.5],
    }
    settings = dict(
        covariance_type=covariance_type,
        weights_init=[0.2, 0.3, 0.5],
        means_init=blobs[[0, 60, 200]],
        precisions_init=precisions[covariance_type],
        reg_covar=1e-4,
        **stop,
    )
    ours, theirs = Mixture(3, **settings).fit(blobs), GaussianMixture(3, **settings).fit(blobs)
    for name in ["weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"]:
        assert getattr(ours, name).shape == getattr(theirs, name).shape
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9, atol=1e-11)
    for name in ["predict", "predict_proba", "score_samples", "score", "bic", "aic"]:
        assert_allclose(getattr(ours, name)(blobs), getattr(theirs, name)(blobs), rtol=1e-8)
    assert (ours.n_iter_, ours.converged_) == (theirs.n_iter_, theirs.converged_)


def test_weights_equal_repeated_rows(blobs, covariance_type):
    counts = np.random.default_rng(1).integers(4, size=len(blobs))
    repeated = np.repeat(blobs, counts, axis=0)
    limits = [c.EigenvalueRatio(3), c.WeightBounds(0.25)]
    settings = dict(constraints=limits, covariance_type=covariance_type, random_state=0, n_init=2)
    weighted = Mixture(3, **settings).fit(blobs, sample_weight=counts)
    plain = Mixture(3, **settings).fit(repeated)
    assert_allclose(weighted.means_, plain.means_, atol=1e-7)
    assert_allclose(weighted.covariances_, plain.covariances_, atol=1e-7)
    assert weighted.bic(blobs, counts) == pytest.approx(plain.bic(repeated))


@pytest.mark.parametrize("init", ["auto", "kmeans", "k-means++", "random", "random_from_data"])
def test_reported_likelihood_belongs_to_the_returned_parameters(penguins, init):
    model = Mixture(3, n_init=3, init_params=init, tol=1e-3, random_state=0).fit(penguins)
    assert model.lower_bound_ == pytest.approx(model.score(penguins), abs=1e-12)
    assert model.lower_bounds_[-1] == model.lower_bound_ == -model.result_.fun
    assert len(model.lower_bounds_) == model.n_iter_


def test_samples_follow_the_model(blobs, covariance_type, matrices):
    model = Mixture(3, covariance_type=covariance_type, n_init=1, random_state=0).fit(blobs)
    rows, labels = model.sample(60_000)
    assert_allclose(np.bincount(labels) / len(labels), model.weights_, atol=0.01)
    for j, matrix in enumerate(matrices(model)):
        assert_allclose(rows[labels == j].mean(axis=0), model.means_[j], atol=0.06)
        assert_allclose(np.cov(rows[labels == j].T), matrix, atol=0.15)


def test_warm_start_continues_and_obeys_new_constraints(blobs):
    # A positive ridge asks for plain steps; a pause would interrupt an extrapolation.
    # One named start gets no split-and-merge moves, whose outcome depends on max_iter.
    settings = dict(tol=0, n_init=1, init_params="kmeans", reg_covar=1e-6, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        twice = Mixture(3, max_iter=2, warm_start=True, **settings).fit(blobs).fit(blobs)
        once = Mixture(3, max_iter=4, **settings).fit(blobs)
    assert_allclose(twice.means_, once.means_)
    twice.set_params(constraints=c.WeightBounds(0.3), max_iter=0).fit(blobs)
    assert twice.weights_.min() == 0.3
    with pytest.raises(ValueError, match="warm_start"):
        twice.set_params(n_components=2).fit(blobs)


def test_verbose_prints_each_start_or_each_iteration(blobs, capsys):
    model = Mixture(3, init_params="random", n_init=3, random_state=0).fit(blobs)
    assert not capsys.readouterr().out
    model.set_params(verbose=1).fit(blobs)
    assert capsys.readouterr().out.count("Start ") == 3
    model.set_params(verbose=2, n_init=1).fit(blobs)
    assert capsys.readouterr().out.count("Iteration ") == model.n_iter_


def test_grid_search_tunes_a_constraint_by_name(penguins):
    limits = {"ratio": c.EigenvalueRatio(2), "order": c.OrderedMeans("body_mass_g")}
    mixture = Mixture(2, constraints=limits, n_init=1, tol=1e-3, random_state=0)
    pipeline = make_pipeline(StandardScaler(), mixture).set_output(transform="pandas")
    key = "constrainedgaussianmixture__constraints__ratio__max_ratio"
    search = GridSearchCV(pipeline, {key: [1, 30]}, cv=2, error_score="raise")
    assert search.fit(penguins.sample(frac=1, random_state=0)).best_params_ == {key: 30}
    assert limits["ratio"].max_ratio == 2


def test_a_pickle_holds_the_model_but_no_rows(blobs):
    X = np.tile(blobs, (20, 1))
    model = Mixture(3, constraints=c.TotalVariance(2), n_init=1, tol=1e-3, random_state=0).fit(X)
    stored = pickle.dumps(model)
    assert len(stored) < X.nbytes / 10 and stored.count(b"mlproj.mixture") == 1
    assert_array_equal(pickle.loads(stored).predict_proba(blobs), model.predict_proba(blobs))
    assert pickle.loads(stored).constraint_report().equals(model.constraint_report())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": 0}, "n_components"),
        ({"n_components": 1000}, "n_samples >= n_components"),
        ({"covariance_type": "round"}, "covariance_type"),
        ({"solver": "newton"}, "solver"),
        ({"reg_covar": -1}, "reg_covar"),
        ({"tol": np.nan}, "tol"),
        ({"n_init": 0}, "n_init"),
        ({"trim": 1}, "below 1"),
        ({"trim": 0.996}, "trimmed"),
        ({"constraints": c.VolumeRatio(0.5)}, "at least 1"),
        ({"weights_init": [0.5, 0.6]}, "sum to 1"),
        ({"means_init": [[0, 0]]}, "shape"),
        ({"precisions_init": -np.tile(np.eye(4), (2, 1, 1))}, "positive definite"),
        ({"constraints": c.OrderedMeans("body_mas_g")}, "body_mass_g"),
        ({"constraints": c.OrderedMeans("bill_*")}, "one column"),
        ({"constraints": c.FixedMeans({2: 0})}, "no component 2"),
        ({"constraints": c.FixedMeans({0: [1, 2]})}, "4 features"),
        ({"constraints": c.FixedMeans({0: np.inf})}, "finite"),
        ({"constraints": c.EigenvalueRatio(0.5)}, "at least 1"),
        ({"constraints": c.MeanBall(0, 0, -1)}, "positive"),
        ({"constraints": c.VarianceBounds(2, 1)}, "exceed"),
        ({"constraints": c.TotalVariance(0)}, "positive"),
        ({"constraints": c.WeightBounds([0.1, 0.1, 0.1])}, "shape"),
        ({"constraints": c.NonNegative()}, "does not apply"),
    ],
)
def test_errors_are_clear_and_leave_the_earlier_fit(penguins, settings, message):
    model = Mixture(2, n_init=1, random_state=0).fit(penguins.to_numpy()[:, :2])
    before = model.score(penguins.to_numpy()[:, :2])
    with pytest.raises((ValueError, TypeError), match=message):
        model.set_params(**settings).fit(penguins)
    assert model.score(penguins.to_numpy()[:, :2]) == before


@pytest.mark.parametrize(
    "conflict",
    [
        {"a": c.WeightBounds(0.4)},
        {"a": c.WeightBounds([0.5, 0.5, 0])},
        {"a": c.WeightBounds(lower=[0.5, 0, 0]), "b": c.WeightBounds(upper=0.4)},
        {"a": c.FixedMeans({0: 1, 2: 0}), "b": c.OrderedMeans(0)},
        {"a": c.MeanBall(0, 0, 1), "b": c.MeanBall(0, 2, 1)},
        {"a": c.VarianceBounds(lower=1), "b": c.TotalVariance(2.9)},
        {"a": c.VarianceBounds(5, components=0), "b": c.TotalVariance(3, 1)}
        | {"c": c.EigenvalueRatio(4)},
    ],
)
def test_a_contradiction_names_a_smallest_conflict(blobs, conflict):
    harmless = {"box": c.MeanBounds(-9, 9), "cap": c.VarianceBounds(upper=99)}
    with pytest.raises(InfeasibleConstraintsError) as caught:
        Mixture(3, constraints=harmless | conflict).fit(blobs)
    assert caught.value.conflict == list(conflict)
