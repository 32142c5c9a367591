"""Rows that are trimmed, labelled or incomplete."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import multivariate_normal, norm
from sklearn.datasets import load_iris
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error")
LABELS = np.repeat([0, 1, 2], [50, 100, 150])


def with_gaps(X, share=0.1):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


@pytest.mark.parametrize("distance", [1e2, 1e12])
def test_trimming_gives_the_fit_without_the_outliers(blobs, distance):
    X = np.vstack([blobs, distance * np.random.default_rng(1).normal(size=(20, 3))])
    model = Mixture(3, trim=20 / 320, tol=1e-10, random_state=0).fit(X)
    clean = Mixture(3, tol=1e-10, random_state=0).fit(blobs)
    assert_array_equal(model.outliers_, np.arange(320) >= 300)
    assert_array_equal(model.labels_, np.where(model.outliers_, -1, model.predict(X)))
    assert model.lower_bound_ == pytest.approx(clean.lower_bound_, abs=1e-9)
    assert (model.bic(X), model.icl(X)) == pytest.approx((clean.bic(blobs), clean.icl(blobs)))
    assert not clean.outliers_.any()


def test_trimmed_iris_reaches_the_best_known_likelihood():
    X, limit = load_iris().data, c.EigenvalueRatio(50)
    model = Mixture(3, constraints=limit, trim=0.1, n_init=30, random_state=0).fit(X)
    kept = np.sort(model.score_samples(X))[15:].sum()
    assert kept >= -100.640622 - 0.05 and kept == pytest.approx(135 * model.lower_bound_)


@pytest.mark.parametrize(("trim", "kept"), [(0.1, 270), (0.07, 279), (0.333, 200), (1e-6, 299)])
def test_equal_rows_are_trimmed_to_the_exact_count(blobs, trim, kept):
    X, settings = blobs[:, :1].round(), dict(trim=trim, constraints=c.VarianceBounds(0.5))
    model = Mixture(2, random_state=0, **settings).fit(X)
    assert np.sum(~model.outliers_) == kept
    assert model.score(X[~model.outliers_]) == pytest.approx(model.lower_bound_)
    values, counts = np.unique(X, return_counts=True)
    weighted = Mixture(2, random_state=0, **settings).fit(values[:, None], sample_weight=counts)
    assert_allclose(weighted.means_, model.means_)


def test_units_do_not_decide_which_incomplete_rows_are_trimmed(blobs):
    X = with_gaps(blobs)
    fits = [Mixture(3, trim=0.1, random_state=0).fit(X * unit) for unit in (1e-6, 1, 1e6)]
    assert_array_equal(fits[0].outliers_, fits[1].outliers_)
    assert_array_equal(fits[2].outliers_, fits[1].outliers_)
    assert 0.03 < fits[1].outliers_[np.isnan(X).any(axis=1)].mean() < 0.2


def test_all_labels_give_discriminant_analysis(blobs):
    model = Mixture(3, covariance_type="tied").fit(blobs, labels=LABELS)
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(blobs, LABELS)
    assert_allclose(model.predict_proba(blobs), peer.predict_proba(blobs), atol=1e-9)
    assert_array_equal(model.labels_, LABELS)
    assert not hasattr(model.fit(blobs), "labels_")


def test_some_labels_give_the_directly_maximised_likelihood(blobs):
    x, labels = blobs[50:, 0], np.where(np.arange(250) % 7, -1, 2 - LABELS[50:])
    labels[0] = 0  # a wrong label must be obeyed too

    def loss(values):
        weights = expit([values[0], -values[0]])
        joint = weights * norm.pdf(x[:, None], values[1:3], np.exp(values[3:]))
        return -np.log(np.where(labels < 0, joint.sum(axis=1), joint[range(250), labels])).mean()

    best, model = minimize(loss, [0, 4, 0, 0, 0]), Mixture(2, tol=1e-10, random_state=0)
    assert model.fit_predict(x[:, None], labels=labels)[0] == 0
    assert model.lower_bound_ == pytest.approx(-best.fun, abs=1e-8)
    assert_allclose(model.means_.ravel(), best.x[1:3], atol=1e-3)
    assert model.aic(x[:, None], labels=labels) == pytest.approx(10 + 500 * best.fun)


@pytest.mark.parametrize("n_rows", [600, 60_000])
def test_one_label_each_numbers_the_components(n_rows):
    rng = np.random.default_rng(0)
    truth = rng.integers(5, size=n_rows)
    X = rng.normal(size=(n_rows, 2)) + 15 * np.array([3, 0, 4, 1, 2])[truth, None]
    labels = np.full(n_rows, -1)
    labels[np.unique(truth, return_index=True)[1][:4]] = range(4)
    assert_array_equal(Mixture(5, n_init=3, random_state=0).fit_predict(X, labels=labels), truth)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0], "shape"),
        (3, "0 to 2"),
        (-2, "0 to 2"),
        (0.5, "0.5"),
        (list("abcd") * 75, "4 different"),
    ],
)
def test_bad_labels_are_refused(blobs, labels, message):
    with pytest.raises(ValueError, match=message):
        Mixture(3).fit(blobs, labels=labels if np.ndim(labels) else [labels] * 300)


def test_one_incomplete_column_gives_the_regression_estimate(blobs):
    X, seen = blobs[:, :2].copy(), blobs[:, 0] < 3
    X[~seen, 1] = np.nan
    slope, intercept = np.polyfit(*X[seen].T, 1)
    noise, spread = np.var(X[seen, 1] - slope * X[seen, 0]), X[:, 0].var()
    model = Mixture(tol=1e-14, random_state=0).fit(X)
    assert_allclose(model.means_[0], np.array([1, slope]) * X[:, 0].mean() + [0, intercept], 1e-5)
    expected = spread * np.outer([1, slope], [1, slope]) + np.diag([0, noise])
    assert_allclose(model.covariances_[0], expected, rtol=1e-5)


def test_predictions_use_the_observed_cells(blobs, covariance_type, matrices):
    model = Mixture(3, covariance_type=covariance_type, random_state=0).fit(with_gaps(blobs))
    assert adjusted_rand_score(LABELS, model.predict(blobs)) > 0.85
    parts = zip(model.weights_, model.means_, matrices(model), strict=True)
    joint = np.transpose(
        [w * multivariate_normal(m[::2], s[::2, ::2]).pdf(blobs[:, ::2]) for w, m, s in parts]
    )
    X = blobs * [1, np.nan, 1]
    assert_allclose(model.score_samples(X), np.log(joint.sum(axis=1)))
    assert_allclose(model.predict_proba(X), joint / joint.sum(axis=1, keepdims=True))
    assert_allclose(model.predict_proba([[np.nan] * 3])[0], model.weights_)


def test_nullable_boolean_and_object_columns_give_the_clean_fit(blobs):
    X = np.column_stack([with_gaps((10 * blobs).round()), blobs[:, 2] % 0.1 > 0.05])
    kinds = {"größe": "Int64", "b": "Float32", "c": object, "d": "boolean"}
    frame = pd.DataFrame(X, columns=list(kinds)).astype(kinds)
    model = Mixture(2, covariance_type="tied", n_init=1, random_state=0)
    assert_allclose(model.fit(frame).means_, model.fit(X).means_)
    with pytest.raises(ValueError, match=r"\['b'\] have no observed values"):
        model.fit(frame.assign(b=np.nan))
    with pytest.raises(ValueError, match=r"infinity.*\['b'\]"):
        model.fit(frame.assign(b=np.inf))
