"""ClusterSize: the E-step's dual, the exact assignment, and whole fits."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import InfeasibleConstraintsError
from mlproj import constraints as c
from mlproj.mixture.estep._assignment import assign

pytestmark = pytest.mark.filterwarnings("error")
LABELS = np.repeat([0, 1, 2], [50, 100, 150])


def best_total(scores, lower, upper):
    """Solve the transportation problem as a linear programme, whose vertices are whole."""
    k, n = scores.shape
    sizes, allowed = np.kron(np.eye(k), np.ones(n)), np.isfinite(scores).ravel()
    return -linprog(
        np.where(allowed, -scores.ravel(), 0),
        A_ub=np.vstack([sizes, -sizes]),
        b_ub=np.r_[np.minimum(upper, n), -np.asarray(lower)],
        A_eq=np.tile(np.eye(n), k),
        b_eq=np.ones(n),
        bounds=[(0, int(each)) for each in allowed],
    ).fun


def log_joint(model, X):
    return np.log(model.predict_proba(X).T) + model.score_samples(X)


@pytest.mark.parametrize("seed", range(40))
def test_the_assignment_matches_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    k, n = rng.integers([1, 5], [8, 80])
    scores = (3 * rng.normal(size=(k, n)) + 3 * rng.normal(size=(k, 1))).round(seed % 2 * 9)
    feasible = rng.integers(k, size=n)
    scores[(rng.random(n) < 0.3) & (feasible != np.arange(k)[:, None])] = -np.inf
    counts = np.bincount(feasible, minlength=k)
    lower = np.maximum(counts - rng.choice([0, 2, 99], k), 0)
    upper = counts + rng.choice([0, 2, np.inf], k)
    labels = assign(scores.copy(), lower, upper, 5 * rng.normal(size=k))
    counts = np.bincount(labels, minlength=k)
    assert np.all((lower <= counts) & (counts <= upper))
    assert scores[labels, range(n)].sum() == pytest.approx(best_total(scores, lower, upper))


@pytest.mark.parametrize("weighted", [False, True])
def test_the_objective_and_the_labels_are_the_best_for_the_parameters(blobs, weighted):
    weights = np.random.default_rng(0).uniform(0.5, 2, 300) if weighted else np.ones(300)
    lower, upper = [80, 70, 95], [np.inf, 110, 125]
    model = Mixture(3, constraints=c.ClusterSize(lower, upper), n_init=2, random_state=0)
    labels = model.fit_predict(blobs, sample_weight=weights if weighted else None)
    joint, shares = log_joint(model, blobs), cp.Variable((3, 300))
    sizes = cp.sum(shares, axis=1)
    gain = cp.sum(cp.multiply(shares, joint) + cp.entr(shares), axis=0) @ weights / weights.sum()
    rows = [cp.sum(shares, axis=0) == 1, sizes >= lower, sizes[1:] <= upper[1:]]
    cp.Problem(cp.Maximize(gain), rows).solve(cp.CLARABEL)
    # The solver can leave a share just below zero, where the entropy is minus infinity.
    shares.value = np.maximum(shares.value, 0)
    assert model.lower_bound_ == pytest.approx(gain.value, abs=1e-6)
    assert model.lower_bound_ < model.score(blobs, sample_weight=weights)
    total = joint[labels, range(300)] @ weights
    assert total == pytest.approx(best_total(joint * weights, lower, upper))
    assert_array_equal(model.constraint_report().value, np.bincount(labels))


@pytest.mark.parametrize("distance", [0, 30, 1e4])
@pytest.mark.parametrize(("size", "trim"), [(100, 0), (90, 0.1)])
def test_equal_sizes_hold_however_far_apart_the_clusters(blobs, distance, size, trim):
    X = blobs + distance * np.eye(3)[LABELS]
    model = Mixture(3, constraints=c.ClusterSize(size, size), trim=trim, n_init=1, random_state=0)
    assert_array_equal(np.bincount(model.fit(X).labels_ + 1), [300 - 3 * size] + [size] * 3)
    assert_allclose(model.weights_, 1 / 3, atol=1e-6)
    assert model.n_parameters_ == 27


def test_starts_are_numbered_by_size_and_idle_limits_change_nothing(blobs):
    limits = c.ClusterSize([140, 0, 0], [300, 60, 300])
    model = Mixture(3, constraints=limits, tol=1e-10, random_state=0).fit(blobs)
    free = Mixture(3, tol=1e-10, random_state=0).fit(blobs)
    assert_allclose(model.weights_, np.sort(free.weights_)[[2, 0, 1]], atol=1e-5)
    assert not model.constraint_report().active.any()


def test_the_shadow_price_matches_finite_differences(blobs):
    def fit(least):
        model = Mixture(3, constraints=c.ClusterSize([least, 0, 0]), tol=1e-11, random_state=0)
        return model.fit(blobs, labels=np.where(np.arange(300) % 10, -1, LABELS))

    gain = (fit(79).lower_bound_ - fit(81).lower_bound_) / 2
    assert_allclose(fit(80).constraint_report().shadow_price, [gain, 0, 0], rtol=1e-2)


def test_large_data_with_equal_rows_gets_exact_counts():
    X = np.random.default_rng(0).normal(size=(30_000, 2)).round(1)
    limit = c.ClusterSize(*[[5000, 10_000, 15_000]] * 2)
    model = Mixture(3, constraints=limit, covariance_type="EII", n_init=2, tol=1e-3, random_state=0)
    assert_array_equal(np.bincount(model.fit_predict(X)), [5000, 10_000, 15_000])


@pytest.mark.parametrize(
    ("conflict", "trim", "labels"),
    [
        ({"a": c.ClusterSize(101)}, 0, None),
        ({"a": c.ClusterSize(upper=99)}, 0, None),
        ({"a": c.ClusterSize(91)}, 0.1, None),
        ({"a": c.ClusterSize(upper=149)}, 0, LABELS),
        ({"a": c.ClusterSize(51)}, 0, LABELS),
        ({"a": c.ClusterSize([150, 0, 0]), "b": c.ClusterSize(upper=120)}, 0, None),
    ],
)
def test_sizes_that_the_rows_cannot_meet_raise(blobs, conflict, trim, labels):
    model = Mixture(3, constraints={"harmless": c.ClusterSize(2)} | conflict, trim=trim)
    with pytest.raises(InfeasibleConstraintsError) as caught:
        model.fit(blobs, labels=labels)
    assert caught.value.conflict == list(conflict)


def test_sizes_refuse_shares_and_weighted_trimming(blobs):
    with pytest.raises(ValueError, match="numbers of rows"):
        Mixture(3, constraints=c.ClusterSize(0.2)).fit(blobs)
    with pytest.raises(ValueError, match="Repeat the rows"):
        Mixture(3, constraints=c.ClusterSize(9), trim=0.1).fit(blobs, sample_weight=LABELS + 1)
