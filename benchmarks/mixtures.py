"""Mixture workloads beside scikit-learn's GaussianMixture."""

from importlib.util import find_spec

import numpy as np
from sklearn.mixture import GaussianMixture
from timing import time_to_reach, timed

from mlproj import ConstrainedGaussianMixture
from mlproj.constraints import EigenvalueRatio
from mlproj.datasets import load_penguins

# An optional peer: pip install pomegranate
POMEGRANATE = ["pomegranate, float64", "pomegranate, float32"] if find_spec("pomegranate") else []


def clusters(n_rows, n_features, k):
    """Return rows from overlapping, tilted clusters, and a start near their centres."""
    rng = np.random.default_rng(0)
    means, labels = 1.5 * rng.normal(size=(k, n_features)), rng.integers(k, size=n_rows)
    X, identity = rng.normal(size=(n_rows, n_features)), np.eye(n_features)
    for label, mean in enumerate(means):
        tilt = rng.normal(size=identity.shape) / n_features**0.5 + 0.7 * identity
        X[labels == label] = X[labels == label] @ tilt + mean
    start = dict(weights_init=np.full(k, 1 / k), precisions_init=np.tile(identity, (k, 1, 1)))
    return X, dict(start, n_components=k, means_init=means, max_iter=10, tol=0, reg_covar=1e-6)


def ten_steps(*shape, limits=None):
    """Both run ten EM steps from one start. scikit-learn cannot take the limits."""
    X, settings = clusters(*shape)
    free = ConstrainedGaussianMixture(**settings).fit(X).score(X)
    theirs = time_to_reach(
        lambda init: GaussianMixture(init_params=init, **settings).fit(X),
        ["random_from_data"],  # The cheapest, as the start is given anyway.
        lambda peer: abs(peer.score(X) - free) < 1e-7,
    )
    ours, _ = timed(lambda: ConstrainedGaussianMixture(constraints=limits, **settings).fit(X))
    others = (
        {} if limits else {name: pomegranate(X, settings, name[-7:], free) for name in POMEGRANATE}
    )
    return {"mlproj": ours, "scikit-learn": theirs} | others


def pomegranate(X, settings, dtype, wanted):
    """Time the same ten steps, if they reach the same likelihood to what the type allows."""
    import torch
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    rows, means, weights = (
        torch.tensor(each.astype(dtype))
        for each in (X, settings["means_init"], settings["weights_init"])
    )

    def fit(steps):
        parts = [Normal(mean.clone(), torch.eye(len(mean), dtype=rows.dtype)) for mean in means]
        model = GeneralMixtureModel(parts, weights.clone(), max_iter=steps, tol=0, check_data=False)
        for _ in range(steps):  # Its own loop stops when rounding hides a gain.
            model.summarize(rows)
            model.from_summaries()
        return model

    def agrees(peer):
        return abs(peer.log_probability(rows).double().mean() - wanted) < 1e-3

    try:
        return time_to_reach(fit, [10], agrees)
    except torch.linalg.LinAlgError:  # Its sums can leave a covariance indefinite.
        return None


def default_fit(X, k):
    """scikit-learn gets its defaults, then a tighter tol and more starts, until it does as well."""
    ours, model = timed(lambda: ConstrainedGaussianMixture(k, random_state=0).fit(X))
    ladder = [{}, *({"tol": 1e-5, "max_iter": 1000, "n_init": n_init} for n_init in (1, 3, 10))]
    theirs = time_to_reach(
        lambda settings: GaussianMixture(k, random_state=0, **settings).fit(X),
        ladder,
        lambda peer: peer.score(X) > model.score(X) - 1e-4,
    )
    return {"mlproj": ours, "scikit-learn": theirs}


def penguins():
    table = load_penguins()
    return table.filter(regex="_mm|_g").dropna().to_numpy()


WORKLOADS = {
    "1,000,000 x 2, k=5, ten steps": lambda: ten_steps(1_000_000, 2, 5),
    "500,000 x 10, k=8, ten steps": lambda: ten_steps(500_000, 10, 8),
    "The same with an eigenvalue ratio": lambda: ten_steps(
        500_000, 10, 8, limits=EigenvalueRatio(20)
    ),
    "100,000 x 50, k=10, ten steps": lambda: ten_steps(100_000, 50, 10),
    "500 x 4, k=3, ten steps": lambda: ten_steps(500, 4, 3),
    "200,000 x 10, k=8, defaults": lambda: default_fit(clusters(200_000, 10, 8)[0], 8),
    "50,000 x 2, k=5, defaults": lambda: default_fit(clusters(50_000, 2, 5)[0], 5),
    "Penguins, k=3, defaults": lambda: default_fit(penguins(), 3),
}
