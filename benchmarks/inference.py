"""Simulate the size of `test_constraints` and the coverage of `summary`'s intervals."""

import numpy as np
from scipy.special import expit, logit, ndtr
from timing import publish

from mlproj import ConstrainedLogisticRegression
from mlproj.constraints import NonNegative

SAMPLES, ROWS, CLUSTERS = 700, 1000, 200


def rejections(rng):
    """Test three signs of correlated columns, whose true coefficients are all zero."""
    X = rng.normal(size=(ROWS, 4)) + rng.normal(size=(ROWS, 1))
    y = rng.random(ROWS) < expit(0.5 * X[:, 3])
    model = ConstrainedLogisticRegression(NonNegative([0, 1, 2]), C=np.inf).fit(X, y)
    return model.test_constraints(X, y).pvalue < np.array([0.05, 0.1])


def covers(rng):
    """Share half of the variance of the column and of the noise within each cluster."""
    cluster = np.arange(ROWS) % CLUSTERS
    x, noise = (rng.normal(size=(2, ROWS)) + rng.normal(size=(2, CLUSTERS))[:, cluster]) / 2**0.5
    # The noise is made logistic, so each row's model is right and the true slope is 0.5.
    X, y = x[:, np.newaxis], 0.5 * x + logit(ndtr(noise)) > 0
    model = ConstrainedLogisticRegression(C=np.inf).fit(X, y)
    slopes = [model.summary(X, y, clusters=given).iloc[0] for given in (cluster, None)]
    return [slope["lower"] < 0.5 < slope["upper"] for slope in slopes]


def main():
    rng = np.random.default_rng(0)
    runs = [[*rejections(rng), *covers(rng)] for _ in range(SAMPLES)]
    cases = [
        ("Size of the test", 0.05),
        ("Size of the test", 0.1),
        ("Coverage of clustered intervals", 0.95),
        ("Coverage of classical intervals on the same rows", 0.95),
    ]
    rows = [
        [name, f"{level:.2f}", f"{share:.3f}", f"{np.sqrt(level * (1 - level) / SAMPLES):.3f}"]
        for (name, level), share in zip(cases, np.mean(runs, axis=0), strict=True)
    ]
    publish(
        "benchmarks-models.md",
        "inference",
        ["Share", "Nominal", "Simulated", "Sampling error"],
        rows,
    )


if __name__ == "__main__":
    main()
