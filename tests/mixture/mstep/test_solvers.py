import numpy as np
import pytest

from mlproj import ConstrainedGaussianMixture
from mlproj.constraints import ClusterSize, EigenvalueRatio, MeanBall, TotalVariance, WeightBounds
from mlproj.mixture.estep import _sizes
from mlproj.mixture.mstep import _engine


@pytest.fixture
def spy_on(monkeypatch):
    """Return a function that records the methods with which a module calls the engine."""

    def start(module):
        minimize, methods = module.minimize, set()

        def spy(*args, method, **kwargs):
            methods.add(method)
            return minimize(*args, method=method, **kwargs)

        monkeypatch.setattr(module, "minimize", spy)
        return methods

    return start


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["rosen-classic", "zabotin"])
def test_the_other_methods_reach_the_same_fit(solver, spy_on):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal(size=(150, 2)) * [2, 0.5], rng.normal(size=(50, 2)) + 6])
    limits = [WeightBounds(0.3), MeanBall(1, [7, 7], 1), EigenvalueRatio(4), TotalVariance(3)]
    settings = {"constraints": limits, "means_init": [[0, 0], [7, 7]], "random_state": 0}
    default = ConstrainedGaussianMixture(2, **settings).fit(X)
    methods = spy_on(_engine)
    other = ConstrainedGaussianMixture(2, solver=solver, **settings).fit(X)
    assert solver in methods
    assert other.score(X) == pytest.approx(default.score(X), abs=1e-6)
    values = np.linalg.eigvalsh(other.covariances_)
    assert values.max() / values.min() <= 4 + 1e-12 and values.sum(axis=1).max() <= 3 + 1e-12
    assert other.weights_.min() >= 0.3 and np.linalg.norm(other.means_[1] - 7) <= 1 + 1e-12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["rosen-classic", "zabotin"])
def test_the_chosen_method_prices_the_sizes(blobs, solver, spy_on):
    settings = {
        "constraints": ClusterSize(80, 120),
        "n_init": 1,
        "init_params": "kmeans",
        "random_state": 0,
    }
    default = ConstrainedGaussianMixture(3, **settings).fit(blobs)
    methods = spy_on(_sizes)
    other = ConstrainedGaussianMixture(3, solver=solver, **settings).fit(blobs)
    assert methods == {solver}
    assert other.lower_bound_ == pytest.approx(default.lower_bound_, abs=1e-5)
    assert sorted(np.bincount(other.labels_)) == sorted(np.bincount(default.labels_))
