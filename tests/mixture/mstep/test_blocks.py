"""The M-step's closed forms, the engine's last word on them, and what they cost at size."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import constraints as c
from mlproj._core import _memory
from mlproj.mixture.model._structure import Structure
from mlproj.mixture.mstep import _blocks, _engine, _region
from mlproj.mixture.mstep._objectives import MeanObjective, VarianceObjective, WeightObjective

MEANS = np.array([[-4.0, 1, 0], [0, -2, 1], [4, 2, -1]])
unfinished = pytest.mark.filterwarnings("ignore:EM did not converge")


def embeddings(d, k, n_rows=600, seed=0):
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(k, d))
    noise = rng.normal(size=(n_rows, d)) * np.linspace(0.3, 2, d)
    return centres[np.arange(n_rows) % k] + noise, centres


def assert_same_fit(model, expected, atol=1e-5):
    for name in ("weights_", "means_", "covariances_", "lower_bound_"):
        assert_allclose(getattr(model, name), getattr(expected, name), atol=atol)
    prices = [each.constraint_report().shadow_price for each in (model, expected)]
    assert_allclose(*prices, atol=atol)
    assert prices[1].max() > 0


@pytest.fixture
def engine_runs(monkeypatch):
    """The number of variables in each call of the engine."""
    sizes, minimize = [], _engine.minimize

    def counted(fun, start, **rest):
        sizes.append(len(start))
        return minimize(fun, start, **rest)

    monkeypatch.setattr(_engine, "minimize", counted)
    return sizes


WRONG_FORMS = [
    (WeightObjective, c.WeightBounds(0.25), lambda x: (x + 1 / 3) / 2),
    (MeanObjective, c.MeanBounds(upper=3.5, features=0), lambda x: x - 0.3),
    (VarianceObjective, c.EigenvalueRatio(2), lambda x: 0.8 * x + 0.1),
    (VarianceObjective, c.TotalVariance(2), lambda x: x - 0.2),
]


@pytest.mark.parametrize(("objective", "limit", "spoil"), WRONG_FORMS)
@pytest.mark.parametrize("code", ["full", "diag"])
def test_a_wrong_closed_form_changes_nothing(blobs, monkeypatch, objective, limit, spoil, code):
    settings = dict(covariance_type=code, means_init=MEANS, tol=1e-13, random_state=0)
    right, relax = Mixture(3, constraints=limit, **settings).fit(blobs), objective.relax
    monkeypatch.setattr(objective, "relax", lambda self, region: spoil(relax(self, region)))
    model = Mixture(3, constraints=limit, **settings).fit(blobs)
    assert model.converged_
    assert model.lower_bound_ == pytest.approx(model.score(blobs), abs=1e-12)
    assert_same_fit(model, right)


@pytest.mark.parametrize(("objective", "limit", "spoil"), WRONG_FORMS[2:])
def test_the_engine_corrects_variances_that_are_on_a_floor(
    blobs, monkeypatch, objective, limit, spoil
):
    """A step may keep the covariances before it, so they are the optimum of some step."""
    blobs[:, 2] = 4 * (blobs[:, 2] > 0)
    relax, optima = objective.relax, []

    def wrong(self, region):
        optima.append(region.to_values(point := relax(self, region)))
        return spoil(point)

    monkeypatch.setattr(objective, "relax", wrong)
    settings = dict(covariance_type="diag", means_init=MEANS, random_state=0)
    model = Mixture(3, constraints=limit, **settings).fit(blobs)
    assert model.converged_ and model.variance_floor_[2] > 0
    assert model.lower_bound_ == pytest.approx(model.score(blobs), abs=1e-12)
    assert np.abs(np.log(model.covariances_).ravel() - optima).max(axis=1).min() < 1e-6


@unfinished
@pytest.mark.parametrize("max_iter", [0, 2])
def test_the_engine_has_the_last_word_when_no_iteration_is_left(blobs, monkeypatch, max_iter):
    monkeypatch.setattr(WeightObjective, "relax", lambda self, region: np.full(3, 1 / 3))
    settings = dict(n_init=1, init_params="kmeans", max_iter=max_iter, random_state=0)
    model = Mixture(3, constraints=c.WeightBounds(0.25), **settings).fit(blobs)
    assert model.weights_.min() == 0.25 and model.n_iter_ == max_iter and not model.converged_
    assert model.lower_bound_ == pytest.approx(model.score(blobs), abs=1e-12)


@unfinished
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "limits",
    [
        [c.TotalVariance([20, 30, 25]), c.VarianceBounds(0.3, 1.5)],
        [c.MeanBall(1, 0.5, 2), c.MeanBounds(lower=0)],
        [c.OrderedMeans(3, 2.5), c.MeanBall(0, {0: 4, 1: 4}, 1)],
    ],
)
def test_closed_forms_equal_the_engine_alone(monkeypatch, engine_runs, limits, seed):
    monkeypatch.setattr(_blocks, "_FULL_STEPS", {})
    X, centres = embeddings(30, 3, seed=seed)
    settings = dict(covariance_type="diag", means_init=centres, max_iter=3, random_state=0)
    fast = Mixture(3, constraints=limits, **settings).fit(X)
    assert len(engine_runs) <= 2 and all(x.nit == 0 for x in fast.result_.blocks.values())
    monkeypatch.setattr(MeanObjective, "relax", lambda self, region: self.centroids)
    monkeypatch.setattr(VarianceObjective, "relax", lambda self, region: self.log_scatters)
    assert_same_fit(fast, Mixture(3, constraints=limits, **settings).fit(X))


@unfinished
@pytest.mark.parametrize(
    ("code", "limits"),
    [
        ("full", [c.MeanBounds(lower=0), c.MeanBall(1, 0.5, 2)]),
        ("full", [c.MeanBounds(lower=0), c.OrderedMeans(3, 1)]),
        ("diag", [c.EigenvalueRatio(5), c.TotalVariance(25)]),
        ("VEI", [c.EigenvalueRatio(5)]),
        ("EVI", [c.VarianceBounds(0.5, 2)]),
    ],
)
def test_sparse_and_separate_problems_equal_one_dense_problem(monkeypatch, code, limits):
    monkeypatch.setattr(_blocks, "_FULL_STEPS", {})
    X, centres = embeddings(24, 3)
    settings = dict(covariance_type=code, means_init=centres, max_iter=3, random_state=0)
    fast = Mixture(3, constraints=limits, **settings).fit(X)
    monkeypatch.setattr(_region, "_MAX_DENSE_VARIABLES", np.inf)
    assert_same_fit(fast, Mixture(3, constraints=limits, **settings).fit(X))


def test_limits_that_do_not_bind_never_reach_the_engine(engine_runs):
    limits = [
        c.VarianceBounds(1e-6),
        c.EigenvalueRatio(1e9),
        c.TotalVariance(1e6),
        c.MeanBounds(-99),
    ]
    X, _ = embeddings(40, 3)
    model = Mixture(3, constraints=limits, covariance_type="diag", n_init=1, random_state=0).fit(X)
    assert not engine_runs and not model.constraint_report().active.any()


def test_numbering_solves_a_large_block_only_for_the_starts_that_run(engine_runs):
    X, _ = embeddings(20, 4)
    limits = c.MeanBounds(lower=np.linspace(-1, 1, 4)[:, None])
    Mixture(4, constraints=limits, n_init=1, init_params="kmeans", max_iter=0, random_state=0).fit(
        X
    )
    assert set(engine_runs) == {20} and len(engine_runs) <= 2 * 4


def test_an_eigenvalue_ratio_on_wide_embeddings_needs_little_memory():
    X, _ = embeddings(768, 20, n_rows=2000)
    model = Mixture(
        20, constraints=c.EigenvalueRatio(10), covariance_type="diag", n_init=1, random_state=0
    )
    tracemalloc.start()
    try:
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 300e6 and model.converged_
    assert model.covariances_.max() / model.covariances_.min() == pytest.approx(10, rel=1e-12)


def test_the_memory_guard_counts_the_limits(monkeypatch):
    monkeypatch.setattr(_memory, "_memory_limit", lambda: 2e6)
    X, _ = embeddings(500, 4, n_rows=80)
    model = Mixture(4, covariance_type="diag", n_init=1, random_state=0).fit(X)
    with pytest.raises(MemoryError, match="under these limits .* Constrain fewer"):
        model.set_params(constraints=c.MeanBounds(0)).fit(X)


@pytest.mark.parametrize("code", ["EVV", "VEI"])
def test_the_engine_corrects_a_wrong_covariance_model_under_an_idle_limit(blobs, monkeypatch, code):
    model = Mixture(
        3, constraints=c.VarianceBounds(1e-3), covariance_type=code, tol=1e-11, n_init=1
    )
    best, right = (
        model.set_params(random_state=0).fit(blobs).lower_bound_,
        Structure.fit_log_eigenvalues,
    )
    monkeypatch.setattr(Structure, "fit_log_eigenvalues", lambda *given: right(*given) + 0.2)
    assert_allclose(model.fit(blobs).lower_bound_, best, atol=1e-8)


def test_warm_solves_are_short_and_counted(penguins, monkeypatch):
    steps, minimize = [], _engine.minimize

    def counted(*arguments, **settings):
        steps.append((result := minimize(*arguments, **settings)).nit)
        return result

    monkeypatch.setattr(_engine, "minimize", counted)
    X, limits = penguins.iloc[:, [0, 2]], [c.TotalVariance(45), c.EigenvalueRatio(6)]
    model = Mixture(3, constraints=limits, random_state=0).fit(X)
    assert len(steps) > 50 and np.mean(steps) < 2.5
    assert model.result_.engine_steps == sum(steps)
    assert model.result_.blocks["variances"].kkt_residual < 1e-8
    assert Mixture(3, constraints=c.WeightBounds(0.25)).fit(X).result_.engine_steps == 0


@pytest.mark.parametrize(
    "limits",
    [[c.TotalVariance(45), c.EigenvalueRatio(6)], c.MeanBall(0, [40, 185], 2)],
)
def test_inexact_m_steps_save_work_and_reach_the_same_fit(penguins, monkeypatch, limits):
    X = penguins[["bill_length_mm", "flipper_length_mm"]].dropna()
    centres = [[39, 190], [49, 196], [47, 217]]
    settings = dict(constraints=limits, means_init=centres, tol=1e-12, random_state=0)
    fast = Mixture(3, **settings).fit(X)
    monkeypatch.setattr(_blocks, "_FULL_STEPS", {})
    exact = Mixture(3, **settings).fit(X)
    assert fast.result_.success and fast.result_.engine_steps < exact.result_.engine_steps
    assert_allclose(fast.lower_bound_, exact.lower_bound_, atol=1e-9)
    assert_allclose(fast.means_, exact.means_, atol=1e-3)
