"""What links gain on real tables, beside PCK-means, and what they cost on many rows.

Usage: pip install active-semi-supervised-clustering && python benchmarks/links.py
"""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from active_semi_clustering.exceptions import EmptyClustersException
from active_semi_clustering.semi_supervised.pairwise_constraints import PCKMeans
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale
from timing import publish, timed

from mlproj import ConstrainedGaussianMixture
from mlproj.datasets import load_penguins

N_LINKS, N_DRAWS = (0, 30, 100, 300, 1000), 5
# What PCK-means pays for a broken link.
PENALTIES = (1, 10, 100)


def real_tables():
    penguins = load_penguins().dropna(subset="body_mass_g")
    yield "Penguins", scale(penguins.filter(regex="_mm$|_g$")), pd.factorize(penguins["species"])[0]
    for name in ("iris", "wine", "breast_cancer"):
        X, truth = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name.replace("_", " ").capitalize(), scale(X), truth
    X, truth = datasets.load_digits(return_X_y=True)
    X = PCA(15, svd_solver="full").fit_transform(X)
    yield "Digits", X / X.std(), truth


def random_links(truth, n_links, seed):
    """Draw pairs of different rows, and let the truth say which kind of link each is."""
    rng, n = np.random.default_rng(seed), len(truth)
    first = rng.integers(n, size=n_links)
    pairs = np.column_stack([first, (first + rng.integers(1, n, size=n_links)) % n])
    same = truth[pairs[:, 0]] == truth[pairs[:, 1]]
    return pairs[same], pairs[~same]


def mixture(covariance_type, X, k, must, cannot, seed):
    model = ConstrainedGaussianMixture(k, covariance_type=covariance_type, random_state=seed)
    return model.fit_predict(X, must_link=must, cannot_link=cannot)


def pck_means(penalty, X, k, must, cannot, seed):
    np.random.seed(seed)  # It draws from the global state.
    while True:
        with suppress(EmptyClustersException):
            return PCKMeans(k, w=penalty).fit(X, ml=must.tolist(), cl=cannot.tolist()).labels_


def agreement(cluster, X, truth, n_links):
    """Return the mean ARI over the draws of links, and the mean number of links broken."""
    figures = []
    for seed in range(N_DRAWS):
        must, cannot = random_links(truth, n_links, seed)
        labels = cluster(X, truth.max() + 1, must, cannot, seed)
        broken = np.count_nonzero(np.diff(labels[must])) + np.sum(np.diff(labels[cannot]) == 0)
        figures.append((adjusted_rand_score(truth, labels), broken))
    return tuple(np.mean(figures, axis=0))


def agreement_rows():
    tools = {
        "mlproj, tied": [partial(mixture, "tied")],
        "mlproj, full": [partial(mixture, "full")],
        "PCK-means": [partial(pck_means, penalty) for penalty in PENALTIES],
    }
    for name, X, truth in real_tables():
        name = f"{name}, {len(X):,} x {X.shape[1]}, k={truth.max() + 1}"
        for tool, variants in tools.items():
            best = [max(agreement(each, X, truth, n) for each in variants) for n in N_LINKS]
            yield name, tool, *(f"{ari:z.2f}" for ari, _ in best), f"{max(x for _, x in best):g}"
            name = ""


def cost_rows():
    for d, k in [(2, 3), (10, 5), (20, 10)]:
        rng = np.random.default_rng(0)
        truth = rng.integers(k, size=100_000)
        X = rng.normal(size=(len(truth), d)) + 5 / d**0.5 * rng.normal(size=(k, d))[truth]
        must, cannot = random_links(truth, 10_000, seed=1)
        fit = partial(ConstrainedGaussianMixture(k, random_state=0).fit, X)
        free, linked = timed(fit)[0], timed(partial(fit, must_link=must, cannot_link=cannot))[0]
        yield f"100,000 x {d}, k={k}", f"{free:.2f}", f"{linked:.2f}", f"{linked / free:.1f}"


if __name__ == "__main__":
    publish(
        "benchmarks-models.md",
        "cost",
        ["Data", "Free (s)", "Linked (s)", "Ratio"],
        list(cost_rows()),
    )
    header = ["Data", "Tool", *(f"{n:,} links" for n in N_LINKS), "Most broken"]
    publish("benchmarks-models.md", "link agreement", header, list(agreement_rows()))
