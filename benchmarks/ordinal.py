"""Time the ordinal model beside statsmodels' OrderedModel and mord, and write the manual's table.

Usage: python benchmarks/ordinal.py [share of the rows]
With a share, the table is only printed.
"""

import sys

import numpy as np
from mord import LogisticAT
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from timing import publish, timed

from mlproj import ConstrainedOrdinalRegression


def ratings(n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 20))
    latent = X @ rng.normal(scale=0.4, size=20) + rng.logistic(size=n_rows)
    return X, np.digitize(latent, [-2.5, -0.8, 0.5, 2.0])


def fit_mlproj(X, y):
    model = ConstrainedOrdinalRegression(C=np.inf).fit(X, y)
    return model.coef_, model.thresholds_


def fit_statsmodels(X, y):
    model = OrderedModel(y, X, distr="logit")
    found = model.fit(method="lbfgs", maxiter=500, disp=0, skip_hessian=True).params
    return found[: X.shape[1]], model.transform_threshold_params(found)[1:-1]


def fit_mord(X, y):
    """Fit the same model by mord's all-threshold loss, which is not the likelihood."""
    model = LogisticAT(alpha=0).fit(X, y)
    return model.coef_, model.theta_


def log_loss(X, y, coef, thresholds):
    edges, scores = np.r_[-np.inf, thresholds, np.inf], X @ coef
    return -np.log(expit(edges[y + 1] - scores) - expit(edges[y] - scores)).mean()


if __name__ == "__main__":
    X, y = ratings(int(100_000 * (float(sys.argv[1]) if sys.argv[1:] else 1)))
    fits = {
        "mlproj": fit_mlproj,
        "OrderedModel, L-BFGS without errors": fit_statsmodels,
        "mord LogisticAT": fit_mord,
    }
    runs = {name: timed(lambda fit=fit: fit(X, y)) for name, fit in fits.items()}
    losses = {name: log_loss(X, y, *found) for name, (_, found) in runs.items()}
    own, least = runs["mlproj"][0], min(losses.values())
    rows = [
        [name, f"{seconds:.3f}", f"{seconds / own:.1f}", f"{losses[name] - least:.0e}"]
        for name, (seconds, _) in runs.items()
    ]
    show = print if sys.argv[1:] else publish
    show("benchmarks-models.md", "peers", ["Solver", "Fit (s)", "Ratio", "Gap"], rows)
