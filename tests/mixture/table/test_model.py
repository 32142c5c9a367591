"""The density, the objective and the fit of `ConstrainedMixture`, against formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp, rel_entr, softmax
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score as agreement

from mlproj import ConstrainedGaussianMixture
from mlproj import ConstrainedMixture as Mixture
from mlproj import constraints as c
from mlproj.mixture.model._structure import MCLUST_MODELS

pytestmark = pytest.mark.filterwarnings("error")
COUNT = {"visits": "count"}
QUICK = dict(columns=COUNT, n_init=1, random_state=0)


@pytest.mark.parametrize("dof", [1, 5, np.inf])
def test_densities_are_scipys(gappy, customers, log_joint, covariance_type, dof):
    model = Mixture(3, covariance_type=covariance_type, dof=dof, **QUICK).fit(gappy)
    for X in gappy[:25], customers[:25]:
        joint = log_joint(model, X)
        assert_allclose(model.score_samples(X), logsumexp(joint, axis=1), atol=1e-9)
        assert_allclose(model.predict_proba(X), softmax(joint, axis=1), atol=1e-9)
        assert_allclose(model.score(X), logsumexp(joint, axis=1).mean())
    assert_array_equal(model.labels_, model.predict(gappy))


def test_a_zero_inflated_density_is_the_hurdle_models(gappy, log_joint):
    X = gappy.assign(spend=gappy.spend.mask(gappy.index % 3 == 0, 0))
    model = Mixture(3, **QUICK).fit(X)
    assert model.columns_["spend"] == "zero-inflated"
    assert_allclose(model.score_samples(X[:40]), logsumexp(log_joint(model, X[:40]), axis=1))


def test_a_huge_dof_is_the_gaussian(customers):
    first, second = (
        Mixture(3, dof=dof, tol=1e-14, **QUICK).fit(customers) for dof in (1e13, np.inf)
    )
    assert_allclose(first.score_samples(customers), second.score_samples(customers), atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_one_t_component_is_the_maximum_likelihood(missing):
    rng = np.random.default_rng(0)
    X = stats.multivariate_t([1, 2], [[2, 1], [1, 3]], df=3, seed=rng).rvs(200)
    lost = rng.random(200) < missing
    X[lost, 1] = np.nan

    def loss(x):
        root = np.array([[x[2], 0], [x[3], x[4]]])
        whole = stats.multivariate_t(x[:2], root @ root.T, df=3).logpdf(X[~lost]).sum()
        return -(whole + stats.t(3, x[0], abs(x[2])).logpdf(X[lost, 0]).sum()) / 200

    best, model = minimize(loss, [1, 2, 1, 0, 1]), Mixture(dof=3, tol=1e-13).fit(X)
    assert_allclose(model.lower_bound_, -best.fun, atol=1e-8)
    assert_allclose(model.means_[0], best.x[:2], atol=1e-4)


def test_plain_numbers_give_the_gaussian_mixture(penguins):
    for shrinkage in 0, "auto":
        settings = dict(shrinkage=shrinkage, random_state=0)
        model = Mixture(3, dof=np.inf, **settings).fit(penguins)
        peer = ConstrainedGaussianMixture(3, **settings).fit(penguins)
        assert_allclose(model.covariances_, peer.covariances_, rtol=1e-9)
        assert_allclose(model.bic(penguins), peer.bic(penguins))


def test_a_published_latent_class_fit():
    """Dayton (1998), table 3.2: three readers of 1,692 X-rays."""
    X, counts = np.indices((2, 2, 2)).reshape(3, 8).T, [1513, 21, 59, 11, 23, 19, 12, 34]
    for limit, best, size in (None, -891.143, 7), (c.EqualLevels(None), -904.8485, 3):
        model = Mixture(2, constraints=limit, shrinkage=0, tol=1e-10, random_state=0)
        assert_allclose(
            model.fit(X, sample_weight=counts).score_samples(X) @ counts, best, atol=2e-3
        )
        assert model.n_parameters_ == size


def test_shrinkage_is_imagined_rows(customers):
    X, nu = customers[:150], 30
    model = Mixture(3, dof=np.inf, shrinkage=nu, tol=1e-14, **QUICK).fit(X)
    shares, numbers = model.predict_proba(X), X[["age", "spend"]].to_numpy()
    sizes, precisions = shares.sum(axis=0), np.linalg.inv(model.covariances_)
    target, penalty = np.linalg.inv(precisions.mean(axis=0)), 0
    for j, size in enumerate(sizes):
        scatter = size * np.cov(numbers.T, aweights=shares[:, j], bias=True)
        assert_allclose(model.covariances_[j], (scatter + nu * target) / (size + nu), rtol=1e-5)
        ratio = target @ precisions[j]
        penalty += nu / 2 * (np.trace(ratio) - np.log(np.linalg.det(ratio)) - 2)
    assert_allclose(model.weights_, (sizes + nu / 3) / (150 + nu), rtol=1e-5)
    penalty += nu * rel_entr(1 / 3, model.weights_).sum()
    few, rates, mean = nu / 3, model.rates_.visits, X.visits.mean()
    assert_allclose(rates, (X.visits @ shares + few * mean) / (sizes + few), rtol=1e-5)
    penalty += few * np.sum(rates - mean + rel_entr(mean, rates))
    for name, table in model.probabilities_.items():
        flags = pd.get_dummies(X[name]).to_numpy(float)
        expected = (shares.T @ flags + few * flags.mean(axis=0)) / (sizes + few)[:, None]
        assert_allclose(table, expected, rtol=1e-5)
        penalty += few * rel_entr(flags.mean(axis=0), table.to_numpy()).sum()
    assert_allclose(model.lower_bound_, model.score(X) - penalty / 150, atol=1e-10)


LIMITS = [
    None,
    [c.WeightBounds(0.25), c.OrderedMeans("visits", 1), c.EigenvalueRatio(4)],
    [c.MeanBounds(upper={"age": 50, "visits": 6}), c.LevelBounds("plan", "pro", 0.2, 0.5)],
    [c.ClusterSize(upper=70), c.OrderedLevel("plan", "pro"), c.TotalVariance(150)],
]


@pytest.mark.parametrize("seed, code", enumerate(MCLUST_MODELS))
@pytest.mark.parametrize("shrinkage", [0, "auto"])
def test_the_objective_never_falls(make_customers, assert_structure, seed, code, shrinkage):
    rng, X = np.random.default_rng(seed), make_customers(180, seed)[0]
    X, known = X.mask(rng.random(X.shape) < 0.1 * (seed % 2)), {}
    if seed % 4 != 3:
        extras = {"sample_weight": rng.integers(4, size=180), "must_link": [[0, 1], [2, 3]]}
        extras |= {"cannot_link": [[0, 2]], "labels": np.r_[np.full(178, -1), 0, 1]}
        known = {name: value for name, value in extras.items() if rng.random() < 0.5}
    settings = dict(covariance_type=code, shrinkage=shrinkage, trim=0.05 * (seed % 3 == 0))
    model = Mixture(3, constraints=LIMITS[seed % 4], init_params="kmeans", **settings, **QUICK)
    report = model.fit(X, **known).constraint_report()
    assert np.diff(model.lower_bounds_).min(initial=0) > -1e-10
    assert report.value.between(report.lower - 1e-9, report.upper + 1e-9).all()
    assert_structure(model)


def test_weights_are_copies(gappy):
    X, counts = gappy[:200], np.arange(200) % 3
    weighted = Mixture(3, tol=1e-12, **QUICK).fit(X, sample_weight=counts)
    repeated = Mixture(3, tol=1e-12, **QUICK).fit(X.loc[X.index.repeat(counts)])
    assert_allclose(weighted.profile(), repeated.profile(), rtol=1e-5)


def test_weights_that_sum_to_one_do_not_make_the_rows_fewer(customers):
    plain, scaled = (Mixture(3, **QUICK).fit(customers, sample_weight=w) for w in (1, 1 / 600))
    assert_allclose(plain.profile(), scaled.profile(), rtol=1e-6)


@pytest.mark.parametrize("size", [1e2, 1e4, 1e8])
def test_outliers_take_no_component(make_customers, size):
    X, truth = make_customers()
    X.loc[:2, "spend"] *= [size, -size, 2 * size]
    model = Mixture(3, columns=COUNT, random_state=0).fit(X)
    assert agreement(truth, model.labels_) > 0.9


@pytest.mark.parametrize("share", [0.02, 0.1, 0.5, 0.85, 0.97])
def test_an_amount_that_is_often_zero_leaves_the_clusters_alone(make_customers, share):
    (X, truth), rng = make_customers(), np.random.default_rng(1)
    X["refund"] = np.where(rng.random(600) < share, 0, rng.lognormal(3, 1, 600))
    model = Mixture(3, columns=COUNT, random_state=0).fit(X)
    assert agreement(truth, model.labels_) > 0.9
    assert_allclose(
        model.zero_probabilities_, np.full((3, 1 * (0.05 < share < 0.9)), share), atol=0.1
    )


def test_zeros_that_mark_a_cluster_still_find_it():
    rng, truth = np.random.default_rng(0), np.arange(300) % 2
    X = np.column_stack([truth * rng.lognormal(size=300), *rng.normal(1.5 * truth, 1, (3, 300))])
    with_amount, without = (Mixture(2, random_state=0).fit_predict(x) for x in (X, X[:, 1:]))
    assert agreement(truth, with_amount) > agreement(truth, without) + 0.15


def test_small_clusters_in_many_columns():
    X, y = load_wine(return_X_y=True)
    assert agreement(y, Mixture(3, random_state=0).fit_predict(X)) > 0.88


def test_fewer_rows_than_columns():
    rng, truth = np.random.default_rng(0), np.tile([0, 0, 1], 40)
    X = rng.normal(size=(120, 80)) + 1.5 * truth[:, None]
    model = Mixture(2, random_state=0).fit(X[:45])
    assert agreement(truth, model.predict(X)) == 1


def test_a_total_that_is_exact_in_most_rows_is_no_collapse():
    rng, truth = np.random.default_rng(0), np.arange(300) % 2
    X = rng.normal(size=(300, 4)) + 4 * truth[:, None]
    total = X.sum(axis=1) + rng.normal(size=300) * (rng.random(300) < 0.05)
    assert agreement(truth, Mixture(2, random_state=0).fit_predict(np.c_[X, total])) > 0.95


@pytest.mark.parametrize("trim", [0, 0.05])
def test_redundant_columns_change_nothing(gappy, customers, trim):
    for X, extra in (customers, customers.age + customers.spend), (gappy, 7.0):
        plain, wide = Mixture(3, trim=trim, **QUICK).fit(X), X.assign(extra=extra)
        model = Mixture(3, trim=trim, **QUICK | {"columns": COUNT | {"extra": "continuous"}})
        assert_allclose(model.fit(wide).score_samples(wide), plain.score_samples(X), atol=1e-7)
        assert_allclose(
            [model.lower_bound_, model.score(wide), model.bic(wide)],
            [plain.lower_bound_, plain.score(X), plain.bic(X)],
        )


def test_many_rows_are_searched_on_a_sample(make_customers):
    X, truth = make_customers(30_000)
    model = Mixture(3, columns=COUNT, random_state=0).fit(X)
    assert agreement(truth, model.labels_) > 0.9
    assert_allclose(sorted(model.rates_.visits), [1, 3, 8], rtol=0.03)


def test_samples_follow_the_model(customers):
    X = customers.assign(spend=customers.spend.mask(customers.index % 3 == 0, 0))
    model = Mixture(3, **QUICK).fit(X)
    rows, components = model.sample(30_000)
    assert rows.dtypes.equals(X.dtypes)
    groups = rows.groupby(components)
    assert_allclose(groups.visits.mean(), model.rates_.visits, rtol=0.04)
    assert_allclose(groups.app.mean(), model.probabilities_["app"].iloc[:, 1], atol=0.02)
    assert_allclose(
        (rows.spend == 0).groupby(components).mean(), model.zero_probabilities_.spend, atol=0.02
    )
    scores = (rows.age - model.means_[components, 0]) / model.covariances_[components, 0, 0] ** 0.5
    assert stats.kstest(scores, stats.t(5).cdf).pvalue > 0.01


def test_no_density_on_a_grid_exceeds_one_over_its_cell():
    rng = np.random.default_rng(0)
    X = np.vstack([np.ones((60, 8)), rng.integers(1, 11, (140, 8))])
    model = Mixture(2, shrinkage=0, random_state=0).fit(X)
    assert_allclose(np.exp(model.score_samples(X[:1])), 0.3, rtol=0.01)


@pytest.mark.parametrize("contrast, n_searches", [(0.3, 1), (0.07, 2)])
def test_only_clear_latent_classes_settle_for_a_small_sample(capsys, contrast, n_searches):
    rng = np.random.default_rng(0)
    chances = 0.5 + contrast * rng.choice([-1, 1], (3, 12))
    X = rng.random((21_000, 12)) < chances[rng.integers(3, size=21_000)]
    model = Mixture(3, n_init=2, random_state=0, verbose=1).fit(X)
    assert capsys.readouterr().out.count("Best") == n_searches
    truth = stats.bernoulli.logpmf(X[:, None], chances).sum(axis=2) - np.log(3)
    assert model.converged_ and model.score(X) > logsumexp(truth, axis=1).mean()
