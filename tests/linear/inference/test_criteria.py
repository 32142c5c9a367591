"""The log-likelihood, AIC and BIC against statsmodels."""

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import log_loss
from statsmodels.miscmodels.ordinal_model import OrderedModel

from mlproj import ConstrainedLogisticRegression, ConstrainedOrdinalRegression
from mlproj import constraints as c

rng = np.random.default_rng(0)
X = rng.normal(size=(400, 3)) + rng.normal(size=(400, 1))
LATENT = X @ [0.8, -0.6, 0.3] + rng.logistic(size=400)
Y, THREE = (LATENT > 0).astype(int), np.digitize(LATENT, [-1, 1])
DESIGN = np.column_stack([X, np.ones(400)])
COUNTS = rng.integers(4, size=400)


def free(constraints=None, **settings):
    return ConstrainedLogisticRegression(constraints, **{"C": np.inf, "tol": 1e-8} | settings)


def figures(model, *data):
    return [model.log_likelihood(*data), model.aic(*data), model.bic(*data)]


def n_parameters(model, *data):
    return model.aic(*data) / 2 + model.log_likelihood(*data[:3])


def assert_agree(ours, peer):
    assert_allclose(ours, [peer.llf, peer.aic, peer.bic], rtol=1e-9)


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, lambda x: da.from_array(x, (170, 3))]
)
def test_two_classes(form):
    assert_agree(figures(free().fit(X, Y), form(X), Y), sm.Logit(Y, DESIGN).fit(disp=0))


@pytest.mark.parametrize("reference_class", [None, 1])
def test_three_classes(reference_class):
    model = free(reference_class=reference_class).fit(X, THREE)
    assert_agree(figures(model, X, THREE), sm.MNLogit(THREE, DESIGN).fit(disp=0))


def test_ordered_classes_whose_names_are_not_sorted():
    names = np.array(["low", "mid", "high"])
    model = ConstrainedOrdinalRegression(C=np.inf, order=names).fit(X, names[THREE])
    peer = OrderedModel(THREE, X, distr="logit").fit(method="newton", disp=0)
    assert_agree(figures(model, X, names[THREE]), peer)


def test_weights_repeat_rows():
    rows = np.repeat(np.arange(400), COUNTS)
    peer = sm.Logit(Y[rows], DESIGN[rows]).fit(disp=0)
    assert_agree(figures(free().fit(X, Y, COUNTS), X, Y, COUNTS), peer)


@pytest.mark.parametrize("limit", [c.NonNegative(), c.Fixed({1: 0})], ids=repr)
def test_an_active_limit_gives_the_criteria_of_the_smaller_model(limit):
    ours = figures(free(limit).fit(X[:, :2], Y), X[:, :2], Y)
    assert_agree(ours, sm.Logit(Y, DESIGN[:, [0, 3]]).fit(disp=0))


def test_a_repeated_column_is_not_counted():
    twice = X[:, [0, 1, 2, 0]]
    assert_agree(figures(free().fit(twice, Y), twice, Y), sm.Logit(Y, DESIGN).fit(disp=0))


def test_a_ridge_counts_the_trace_of_its_hat_matrix_and_a_lasso_its_nonzeros():
    ridge, lasso = free(C=0.02).fit(X, Y), free(C=0.02, l1_ratio=1).fit(X, Y)
    information = DESIGN.T * ridge.predict_proba(X).prod(axis=1) @ DESIGN
    hat = np.linalg.solve(information + np.diag([50, 50, 50, 0]), information)
    assert_allclose(n_parameters(ridge, X, Y), np.trace(hat))
    assert_allclose(n_parameters(lasso, X, Y), np.count_nonzero(lasso.coef_) + 1)
    assert not lasso.coef_.all()


def test_a_limit_on_groups_takes_one_parameter():
    data = X, Y, None, X[:, 0] > 0
    assert_allclose(n_parameters(free(c.ScoreParity(0.1)).fit(*data), *data), 3)


def test_the_likelihood_takes_new_rows_and_ignores_class_weights():
    model, rows = free(class_weight={0: 5}).fit(X[:200], THREE[:200]), THREE == 2
    expected = log_loss(THREE[rows], model.predict_proba(X[rows]), normalize=False, labels=range(3))
    assert_allclose(model.log_likelihood(X[rows], THREE[rows]), -expected)
    with pytest.raises(ValueError, match="same arguments as to fit"):
        model.aic(X, THREE)


@pytest.mark.parametrize(("y", "message"), [(THREE, "2"), (np.where(Y, 1, np.nan), "missing")])
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        free().fit(X, Y).log_likelihood(X, y)


def test_weights_that_cannot_be_counts_get_a_warning():
    with pytest.warns(UserWarning, match="cannot be counts.*sample size"):
        free().fit(X, Y, COUNTS + 0.5).bic(X, Y, COUNTS + 0.5)
