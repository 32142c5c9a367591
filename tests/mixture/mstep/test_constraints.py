"""The constrained M-step: optimal, feasible, monotone and correctly priced."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import constraints as c
from mlproj.mixture.mstep import _engine

MEANS = np.array([[-4.0, 1, 0], [0, -2, 1], [4, 2, -1]])
one_step = pytest.mark.filterwarnings("ignore:EM did not converge")


def first_step(X, limits, covariance_type, matrices):
    """Return the start, the model after one iteration, and the responsibilities between them."""
    settings = dict(
        constraints=limits,
        covariance_type=covariance_type,
        means_init=MEANS,
        reg_covar=0,
        random_state=0,
    )
    start = Mixture(3, max_iter=0, **settings).fit(X)
    parts = zip(start.weights_, start.means_, matrices(start), strict=True)
    joint = np.array([w * multivariate_normal(mean, cov).pdf(X) for w, mean, cov in parts])
    return start, Mixture(3, max_iter=1, **settings).fit(X), joint / joint.sum(axis=0) / len(X)


@one_step
def test_weight_block_matches_cvxpy(blobs, matrices):
    limits = c.WeightBounds([0.25, 0, 0], [1, 1, 0.4])
    _, model, resp = first_step(blobs, limits, "full", matrices)
    w = cp.Variable(3)
    rows = [cp.sum(w) == 1, w[0] >= 0.25, w[2] <= 0.4]
    cp.Problem(cp.Maximize(resp.sum(axis=1) @ cp.log(w)), rows).solve(cp.CLARABEL)
    assert_allclose(model.weights_, w.value, atol=1e-5)


@one_step
def test_mean_block_matches_cvxpy(blobs, covariance_type, matrices):
    limits = [
        c.OrderedMeans(0, margin=4.5),
        c.MeanBall(2, [4, 1, 0], 0.8),
        c.MeanBounds(upper=0.5, components=0, features=1),
        c.FixedMeans({1: {2: 0.0}}),
    ]
    start, model, resp = first_step(blobs, limits, covariance_type, matrices)
    m, shares = cp.Variable((3, 3)), resp.sum(axis=1)
    distance = sum(
        shares[j] * cp.matrix_frac(m[j] - resp[j] @ blobs / shares[j], matrices(start)[j])
        for j in range(3)
    )
    rows = [cp.diff(m[:, 0]) >= 4.5, cp.norm(m[2] - [4, 1, 0]) <= 0.8, m[0, 1] <= 0.5, m[1, 2] == 0]
    cp.Problem(cp.Minimize(distance), rows).solve(cp.CLARABEL)
    assert_allclose(model.means_, m.value, atol=2e-4)


@one_step
def test_held_coordinates_move_the_others_as_in_cvxpy(blobs, matrices):
    limits = [c.FixedMeans({0: {0: -3.0}}), c.MeanBounds(-9, 9)]
    start, model, resp = first_step(blobs, limits, "full", matrices)
    m = cp.Variable(3)
    distance = cp.matrix_frac(m - np.average(blobs, 0, resp[0]), start.covariances_[0])
    cp.Problem(cp.Minimize(distance), [m[0] == -3]).solve(cp.CLARABEL)
    assert_allclose(model.means_[0], m.value, atol=1e-5)


@one_step
def test_covariance_block_matches_cvxpy_over_whole_matrices(blobs, covariance_type, matrices):
    limits = [c.EigenvalueRatio(2.5), c.VarianceBounds(0.8, components=0), c.TotalVariance(2.8, 2)]
    _, model, resp = first_step(blobs, limits, covariance_type, matrices)
    make = {
        "full": lambda: cp.Variable((3, 3), PSD=True),
        "tied": lambda shared=cp.Variable((3, 3), PSD=True): shared,  # noqa: B008
        "diag": lambda: cp.diag(cp.Variable(3)),
        "spherical": lambda: cp.Variable() * np.eye(3),
    }[covariance_type]
    precisions, floor, eye = [make() for _ in range(3)], cp.Variable(), np.eye(3)
    loss, rows = 0, [precisions[0] << eye / 0.8, cp.tr_inv(precisions[2]) <= 2.8]
    for weights, mean, precision in zip(resp, model.means_, precisions, strict=True):
        scatter = (blobs - mean).T * weights @ (blobs - mean)
        loss += cp.trace(scatter @ precision) - weights.sum() * cp.log_det(precision)
        rows += [precision >> floor * eye, precision << 2.5 * floor * eye]
    cp.Problem(cp.Minimize(loss), rows).solve(cp.CLARABEL)
    assert_allclose(np.linalg.inv(matrices(model)), [p.value for p in precisions], atol=1e-3)


def test_fits_go_through_the_engine_and_every_iterate_is_feasible(blobs, monkeypatch):
    engine, checked = _engine.minimize, []

    def watched(fun, x0, *, bounds, constraints, **rest):
        def check(x):
            assert np.all((bounds.lb <= x) & (x <= bounds.ub))
            for rows in constraints:
                values, slack = (rows.A @ x, 1e-13) if hasattr(rows, "A") else (rows.fun(x), 0)
                assert np.all((rows.lb - slack <= values) & (values <= rows.ub + slack))
            checked.append(x)

        results.append(
            engine(fun, x0, bounds=bounds, constraints=constraints, callback=check, **rest)
        )
        return results[-1]

    results = []
    monkeypatch.setattr(_engine, "minimize", watched)
    Mixture(3, n_init=1, random_state=0).fit(blobs)
    assert not results
    limits = [c.WeightBounds(0.3), c.MeanBall(0, [-3, 0, 0], 0.5), c.TotalVariance(2)]
    model = Mixture(3, constraints=limits, n_init=1, tol=1e-4, random_state=0).fit(blobs)
    assert len(checked) > len(results) >= model.n_iter_
    assert list(model.result_.blocks) == ["weights", "means", "variances"]
    assert_allclose(model.weights_, model.result_.blocks["weights"].x, rtol=0)
    assert all(any(block is r for r in results) for block in model.result_.blocks.values())


@pytest.mark.parametrize(
    ("make", "limit", "relax"),
    [
        (lambda x: c.WeightBounds([x, 0, 0]), 0.3, -1),
        (lambda x: c.MeanBounds(upper=x, components=2, features=0), 3.5, 1),
        (lambda x: c.OrderedMeans(0, x), 4.6, -1),
        (lambda x: c.MeanBall(1, [0, -1, 0], x), 0.7, 1),
        (lambda x: c.VarianceBounds(lower=x), 1.5, -1),
        (lambda x: c.VarianceBounds(upper=x), 0.8, 1),
        (c.EigenvalueRatio, 2.0, 1),
        (c.VolumeRatio, 1.05, 1),
        (c.TotalVariance, 2.0, 1),
    ],
)
@pytest.mark.parametrize("code", ["full", "VEE"])
def test_shadow_prices_match_finite_differences(blobs, code, make, limit, relax):
    def fit(value):
        settings = dict(covariance_type=code, means_init=MEANS, tol=1e-12, random_state=0)
        return Mixture(3, constraints=make(value), **settings).fit(blobs)

    report = fit(limit).constraint_report()
    gain = (fit(limit + relax * 1e-4).lower_bound_ - fit(limit - relax * 1e-4).lower_bound_) / 2e-4
    assert report.shadow_price.sum() == pytest.approx(gain, rel=1e-4) and gain > 0
    assert_allclose(report.value[report.active], limit)
    assert (report.shadow_price[~report.active] == 0).all()


@pytest.mark.parametrize(
    ("limits", "held"),
    [
        ([c.WeightBounds(0.3), c.EigenvalueRatio(2), c.OrderedMeans(0)], 0),
        (c.WeightBounds([0.2, 0, 0], [0.2, 1, 1]), 1),
        (c.WeightBounds(lower=1 / 3), 2),
        ([c.FixedMeans({0: MEANS[0]}), c.MeanBounds(-4, -4, 0, 0)], 3),
        ([c.VarianceBounds(1, 1, components=0), c.EigenvalueRatio(9)], 6),
        (c.EigenvalueRatio(1), 17),
    ],
)
def test_information_criteria_do_not_count_held_values(blobs, limits, held):
    model = Mixture(3, constraints=limits, n_init=1, tol=1e-3, random_state=0).fit(blobs)
    deviance = -2 * len(blobs) * model.score(blobs)
    assert model.aic(blobs) == pytest.approx(deviance + 2 * (29 - held))
    assert model.bic(blobs) == pytest.approx(deviance + np.log(len(blobs)) * (29 - held))
