"""Random combinations of model, constraints, weights, labels, trimming and missing cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import constraints as c
from mlproj.mixture.model._structure import STRUCTURES


def random_limits(rng, matrices):
    """Return some constraints, each with the amounts by which a model exceeds it."""
    low, ratio, volume, trace, radius = rng.uniform([0.15, 1, 1, 2, 0.2], [0.33, 6, 3, 4, 1])
    fewest, most = rng.integers([50, 100], [75, 120])

    def values(model):
        return np.linalg.eigvalsh(matrices(model))

    def sizes(model):
        return np.bincount(model.labels_[model.counted & ~model.outliers_], minlength=3)

    menu = [
        (c.WeightBounds(low), lambda m: low - m.weights_),
        (c.MeanBounds(-1, 1, features=1), lambda m: np.abs(m.means_[:, 1]) - 1),
        (c.FixedMeans({1: [0.5, 0, 0]}), lambda m: np.abs(m.means_[1] - [0.5, 0, 0])),
        (c.OrderedMeans(2, 0.3), lambda m: 0.3 - np.diff(m.means_[:, 2])),
        (
            c.MeanBall(2, [3, 1, 0.4], radius),
            lambda m: np.hypot.reduce(m.means_[2] - [3, 1, 0.4]) - radius,
        ),
        (c.VarianceBounds(0.5, 2), lambda m: np.maximum(0.5 - values(m), values(m) - 2)),
        (c.EigenvalueRatio(ratio), lambda m: values(m).max() / values(m).min() - ratio),
        (c.VolumeRatio(volume), lambda m: np.ptp(np.log(values(m)).sum(axis=1)) - np.log(volume)),
        (c.TotalVariance(trace), lambda m: values(m).sum(axis=1) - trace),
        (c.ClusterSize(fewest, most), lambda m: np.maximum(fewest - sizes(m), sizes(m) - most)),
    ]
    share = rng.choice([0.15, 0.5, 0.9])
    return [item for item in menu if rng.random() < share]


@pytest.mark.filterwarnings("ignore:EM did not converge", "error::RuntimeWarning")
@pytest.mark.parametrize("kind", STRUCTURES)
@pytest.mark.parametrize("seed", range(6))
def test_the_constraints_hold_and_the_objective_never_falls(
    blobs, matrices, assert_structure, kind, seed
):
    rng = np.random.default_rng([seed, *kind.encode()])
    chosen = random_limits(rng, matrices)
    weighted, labelled, trimmed, incomplete = rng.random(4) < 0.5
    if trimmed and any(isinstance(limit, c.ClusterSize) for limit, _ in chosen):
        weighted = False
    # Every other case is on the default path, with a column so coarse that its floor binds.
    is_default = seed % 2 == 1
    blobs[:, 1] = 3 * np.round(blobs[:, 1] / 3) if is_default else blobs[:, 1]
    X = np.where(incomplete & (rng.random(blobs.shape) < 0.15), np.nan, blobs)
    weights = rng.exponential(size=300) * (rng.random(300) < 0.95) if weighted else None
    labels = np.where(rng.random(300) < 0.1, np.repeat([0, 1, 2], [50, 100, 150]), -1)
    model = Mixture(
        3,
        constraints=[limit for limit, _ in chosen],
        covariance_type=kind,
        trim=0.1 * trimmed,
        # With a number here, the loop has no guard against a fall that could hide a fault.
        reg_covar="auto" if is_default else 0,
        init_params="auto" if seed == 0 else "kmeans",
        n_init=1,
        max_iter=8,
        tol=0,
        random_state=seed,
    ).fit(X, sample_weight=weights, labels=labels if labelled else None)
    model.counted = weights > 0 if weighted else np.ones(300, dtype=bool)

    assert model.n_iter_ == 8 or model.lower_bounds_[-1] - model.lower_bounds_[-2] < 1e-6
    assert np.diff(model.lower_bounds_).min() >= -1e-12
    assert all(block.success for block in model.result_.blocks.values())
    assert_allclose(model.weights_.sum(), 1, rtol=1e-14)
    assert_structure(model)
    for limit, excess in chosen:
        assert np.max(excess(model)) <= 1e-12, limit
    if not weighted:
        assert model.outliers_.sum() == 30 * trimmed
    if labelled:
        known = (labels >= 0) & ~model.outliers_
        assert_array_equal(model.labels_[known], labels[known])
