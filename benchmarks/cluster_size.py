"""Compare ClusterSize with k-means-constrained, on the same rows and the same limits.

Usage: pip install k-means-constrained && python benchmarks/cluster_size.py
"""

from functools import partial

import numpy as np
import pandas as pd
from k_means_constrained import KMeansConstrained
from sklearn.metrics import adjusted_rand_score
from timing import publish, timed

from mlproj import ConstrainedGaussianMixture
from mlproj.constraints import ClusterSize
from mlproj.datasets import load_penguins


def penguins():
    table = load_penguins().dropna(subset="body_mass_g")
    X = table.filter(regex="_mm$|_g$").to_numpy(float)
    return (X - X.mean(axis=0)) / X.std(axis=0), pd.factorize(table["species"])[0]


def equal_groups(n_rows, n_features, k, stretch):
    rng = np.random.default_rng(0)
    groups = np.arange(n_rows) % k
    shapes = np.eye(n_features) + stretch * rng.normal(size=(k, n_features, n_features))
    noise = np.einsum("ni,nij->nj", rng.normal(size=(n_rows, n_features)), shapes[groups])
    return noise + 1.5 * rng.normal(size=(k, n_features))[groups], groups


# The data, and the least and most rows in a cluster.
WORKLOADS = {
    "Penguins, k=3": (penguins, 80, 140),
    "Round, 2,000 x 5, k=4": (partial(equal_groups, 2000, 5, 4, 0), 500, 500),
    "Stretched, 2,000 x 5, k=4": (partial(equal_groups, 2000, 5, 4, 0.6), 500, 500),
    "Round, 20,000 x 10, k=8": (partial(equal_groups, 20_000, 10, 8, 0), 2500, 2500),
}


def models(k, lower, upper):
    yield "k-means-constrained", KMeansConstrained(k, lower, upper, n_init=10, random_state=0)
    for code in ("EII", "VVV"):
        settings = {"covariance_type": code, "n_init": 10, "random_state": 0}
        limit = ClusterSize(lower, upper)
        yield f"mlproj, {code}", ConstrainedGaussianMixture(k, constraints=limit, **settings)


def inertia(X, labels):
    return sum(X[labels == j].var(axis=0).sum() * np.mean(labels == j) for j in np.unique(labels))


def rows():
    for name, (load, lower, upper) in WORKLOADS.items():
        X, groups = load()
        for label, model in models(groups.max() + 1, lower, upper):
            seconds, labels = timed(partial(model.fit_predict, X))
            sizes, agreement = np.bincount(labels), adjusted_rand_score(groups, labels)
            figures = f"{inertia(X, labels):.3f}", f"{agreement:.3f}", f"{seconds:.2f}"
            yield name, f"{lower} to {upper}", label, f"{sizes.min()} to {sizes.max()}", *figures


if __name__ == "__main__":
    header = ["Data", "Limits", "Model", "Sizes", "Inertia", "ARI", "Time (s)"]
    publish("benchmarks-models.md", "sizes", header, list(rows()))
