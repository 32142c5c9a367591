"""Time whole unconstrained fits beside scikit-learn's, and show that the answers agree.

Usage: python benchmarks/fits.py
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.mixture import GaussianMixture
from timing import timed

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression

DATA = Path(__file__).resolve().parents[1] / "datasets"


def correlated(n_rows, n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_features)) + rng.normal(size=(n_rows, 1))
    return X, X @ rng.normal(size=n_features) / n_features**0.5 > rng.logistic(size=n_rows)


def flights():
    table = pd.read_csv(DATA / "flights.csv").dropna()
    late = table.pop("arr_delay") > 15
    return pd.get_dummies(table, dtype=float).to_numpy(), late.to_numpy()


def classify(X, y, solvers=("lbfgs", "newton-cholesky")):
    def objective(model):
        return log_loss(y, model.predict_proba(X)) + np.sum(model.coef_**2) / (2 * len(y))

    ours, model = timed(lambda: ConstrainedLogisticRegression().fit(X, y))
    peers = [LogisticRegression(solver=solver, tol=1e-6, max_iter=1000) for solver in solvers]
    runs = [timed(lambda peer=peer: peer.fit(X, y)) for peer in peers]
    theirs, peer = min(runs, key=lambda run: run[0])
    return ours, theirs, objective(model) - objective(peer)


def cluster(n_rows, n_features, k):
    X, _, centers = make_blobs(
        n_rows, n_features, centers=k, center_box=(-3, 3), random_state=0, return_centers=True
    )
    start = {
        "weights_init": np.full(k, 1 / k),
        "means_init": centers,
        "precisions_init": np.tile(np.eye(n_features) / 2, (k, 1, 1)),
    }
    settings = {"max_iter": 10, "tol": 0, "n_init": 1, "reg_covar": 1e-6, **start}
    ours, model = timed(lambda: ConstrainedGaussianMixture(k, **settings).fit(X))
    peer = GaussianMixture(k, init_params="random_from_data", **settings)
    theirs, _ = timed(lambda: peer.fit(X))
    return ours, theirs, peer.score(X) - model.score(X)


WORKLOADS = {
    "Logistic, 500,000 x 50": lambda: classify(*correlated(500_000, 50)),
    "Logistic, 500 x 10": lambda: classify(*correlated(500, 10)),
    # On these raw columns lbfgs does not converge.
    "Logistic, flights": lambda: classify(*flights(), solvers=["newton-cholesky"]),
    "Mixture, 200,000 x 10, k=8": lambda: cluster(200_000, 10, 8),
    "Mixture, 500 x 4, k=3": lambda: cluster(500, 4, 3),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    print("| Fit | mlproj (ms) | scikit-learn (ms) | Speed-up | Excess loss |\n" + "|---" * 5 + "|")
    for name, run in WORKLOADS.items():
        ours, theirs, excess = run()
        times = f"{1e3 * ours:.1f} | {1e3 * theirs:.1f}"
        print(f"| {name} | {times} | {theirs / ours:.1f} | {excess:.0e} |", flush=True)
