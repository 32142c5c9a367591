"""Simulate the size of the tests and the coverage of the intervals, and time the bootstrap.

Usage: python benchmarks/inference.py [tests] [intervals] [bands] [effects] [mixtures] [time]
"""

import sys
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr
from timing import publish, timed

from mlproj import (
    ConstrainedAdditiveClassifier,
    ConstrainedGaussianMixture,
    ConstrainedLogisticRegression,
)
from mlproj.constraints import NonNegative, Ordered, Shape
from mlproj.inspection import bootstrap

PAGE, ROWS, CLUSTERS = "benchmarks-models.md", 1000, 200
DOSES = np.linspace(0.3, 3.7, 18)


def fit(constraints, X, y, weight=None):
    return ConstrainedLogisticRegression(constraints, C=np.inf).fit(X, y, weight)


def correlated_pair(rng, correlation):
    return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], ROWS)


def three_signs(rng):
    """Test three signs of correlated columns, whose true coefficients are all zero."""
    X = rng.normal(size=(ROWS, 4)) + rng.normal(size=(ROWS, 1))
    y = rng.random(ROWS) < expit(0.5 * X[:, 3])
    test = fit(NonNegative([0, 1, 2]), X, y).test_constraints(X, y)
    return {"That three signs hold": test.pvalue < 0.05}


def trend(rng):
    """Test for a trend over four doses of unequal frequency, beside a column that has an effect."""
    dose, other = rng.choice(4, ROWS, p=[0.4, 0.3, 0.2, 0.1]), rng.normal(size=ROWS)
    X, y = np.column_stack([np.eye(4)[dose, 1:], other]), rng.random(ROWS) < expit(0.5 * other)
    test = fit([NonNegative(0), Ordered([0, 1, 2])], X, y).test_constraints(X, y, null="equal")
    return {"For a trend over four doses": test.pvalue < 0.05}


def kept_sign(rng):
    """Keep a sign that is on its bound, in the direction of correlation that harms the test."""
    X, y = correlated_pair(rng, -0.9), rng.random(ROWS) < 0.5
    model = fit({"tested": NonNegative(0), "kept": NonNegative(1)}, X, y)
    test = model.test_constraints(X, y, null="equal", keep="kept")
    return {"For an effect, with a kept sign at zero and a correlation of -0.9": test.pvalue < 0.05}


def covers(row, truth):
    return np.mean((row["lower"] <= truth) & (truth <= row["upper"]))


def clustered(rng):
    """Share half of the variance of the column and of the noise within each cluster."""
    cluster = np.arange(ROWS) % CLUSTERS
    x, noise = (rng.normal(size=(2, ROWS)) + rng.normal(size=(2, CLUSTERS))[:, cluster]) / 2**0.5
    # The noise is made logistic, so each row's model is right and the true slope is 0.5.
    X, y = x[:, np.newaxis], 0.5 * x + logit(ndtr(noise)) > 0
    summary = partial(fit(None, X, y).summary, X, y)
    return {
        "200 clusters of five dependent rows": covers(summary(clusters=cluster).iloc[0], 0.5),
        "The same, without `clusters`": covers(summary().iloc[0], 0.5),
    }


def survey(rng):
    """Give the rows lognormal sampling weights that average about 10,000."""
    X, weight = rng.normal(size=(ROWS, 1)), rng.lognormal(9, 0.7, ROWS)
    y = rng.random(ROWS) < expit(0.5 * X[:, 0])
    row = fit(None, X, y, weight).summary(X, y, weight, cov_type="survey").iloc[0]
    return {'Sampling weights, with `cov_type="survey"`': covers(row, 0.5)}


def beside_signs(name, X, signed, rng):
    """Limit the signs of all columns but the last, whose true coefficient is 0.5."""
    y = rng.random(ROWS) < expit(X @ np.append(signed, 0.5))
    row = fit(NonNegative(list(range(len(signed)))), X, y).summary(X, y).iloc[len(signed)]
    plain = abs(row["coef"] - 0.5) <= 1.96 * row["std_error"]
    return {name: covers(row, 0.5), f"{name}, as `coef` ± 1.96 `std_error`": plain}


def beside_one_sign(rng):
    """Put the limited coefficient one standard error inside its bound."""
    return beside_signs("Beside one true sign", correlated_pair(rng, 0.95), [0.2], rng)


def beside_ten_signs(rng):
    """Put ten limited coefficients on their bounds."""
    signed = rng.normal(size=(ROWS, 10))
    X = np.column_stack([signed, signed.sum(axis=1) / 3 + 0.3 * rng.normal(size=ROWS)])
    return beside_signs("Beside ten true signs", X, np.zeros(10), rng)


def s_curve(dose):
    return np.tanh(2 * (dose - 2))


def dose_response(curve, rng):
    """Draw rows whose log-odds are the ``curve`` of a dose, plus a line in another column."""
    X = np.column_stack([rng.uniform(0, 4, ROWS), rng.normal(size=ROWS)])
    y = rng.random(ROWS) < expit(curve(X[:, 0]) + 0.5 * X[:, 1])
    return X, y, curve(DOSES) - curve(X[:, 0]).mean()


def band(name, curve, constraints, rng):
    """Return the share of the doses at which the band holds the centred ``curve``."""
    X, y, truth = dose_response(curve, rng)
    model = ConstrainedAdditiveClassifier(constraints).fit(X, y)
    return {name: covers(model.effect(0, DOSES, confidence=0.95), truth)}


def resampled_effect(rng):
    """Bootstrap the effect whose band covers least often."""
    X, y, truth = dose_response(s_curve, rng)
    model, seed = ConstrainedAdditiveClassifier().fit(X, y), rng.integers(2**31)
    found = bootstrap(
        model, X, y, statistic=lambda x: x.effect(0, DOSES)["effect"], random_state=seed
    )
    return {"An S-curve": covers(found.table, truth)}


def bands():
    """Yield an experiment for each true curve, without a shape and with the one that it has."""
    yield partial(band, "A wave", lambda x: np.sin(1.5 * x), None)
    for name, curve, shape in (
        ("An S-curve", s_curve, "increasing"),
        ("Flat, then rising", lambda x: np.maximum(x - 2, 0), "increasing"),
        ("A bowl", lambda x: 0.4 * (x - 2) ** 2 - 0.5, "convex"),
        ("No effect", np.zeros_like, "increasing"),
    ):
        yield partial(band, name, curve, None)
        yield partial(band, f'{name}, with the shape `"{shape}"`', curve, Shape(0, shape))


def mixture(distance, rng):
    """Draw 400 rows from two unit Gaussians in the plane, with weights of 0.35 and 0.65."""
    means = np.array([[0, 0], [distance, 0]])
    X = rng.normal(size=(400, 2)) + means[(rng.random(400) < 0.65).astype(int)]
    model = ConstrainedGaussianMixture(2, random_state=0).fit(X)
    table = bootstrap(model, X, random_state=rng.integers(2**31)).table
    order = np.argsort(model.means_[:, 0])
    found = [
        covers(table.loc[f"mean[{order[component]}, x{column}]"], truth)
        for (component, column), truth in np.ndenumerate(means)
    ]
    return {
        f"Weights, {distance} apart": covers(table.loc[f"weight[{order[0]}]"], 0.35),
        f"Means, {distance} apart": np.mean(found),
    }


def simulate(name, header, experiments, n_samples):
    """Publish the mean of each outcome over seeded samples, with its standard error."""
    rows = []
    for experiment in experiments:
        runs = [experiment(np.random.default_rng(seed)) for seed in range(n_samples)]
        for case in runs[0]:
            shares = np.array([run[case] for run in runs], dtype=float)
            error = shares.std(ddof=1) / np.sqrt(n_samples)
            rows.append([case, f"{shares.mean():.3f}", f"{error:.3f}"])
    publish(PAGE, f"inference {name}", [*header, "Sampling error"], rows)


def repeat(run, count):
    return [run() for _ in range(count)]


def time_the_bootstrap():
    """Time 200 resamples of a 5,000 x 20 logistic fit, and 200 fits of those rows from scratch."""
    rng, rows = np.random.default_rng(0), []
    X = rng.normal(size=(5000, 20))
    y = rng.random(5000) < expit(0.3 * X @ rng.normal(size=20))
    forms = {"Array": X, "DataFrame": pd.DataFrame(X).add_prefix("x")}
    for (form, table), limits in product(forms.items(), [None, NonNegative()]):
        ours = partial(bootstrap, fit(limits, table, y), table, y, random_state=0)
        theirs = partial(repeat, partial(fit, limits, table, y), 200)
        # Taking turns keeps a change in the machine's load from favouring either.
        times = np.min([[timed(run, 1)[0] for run in (ours, theirs)] for _ in range(5)], axis=0)
        rows.append([form, "Signs" if limits else "None", *(f"{x:.2f} s" for x in times)])
    header = ["X", "Constraints", "200 resamples", "200 fits from scratch"]
    publish(PAGE, "inference time", header, rows)


SIMULATIONS = {
    "tests": (["Test at 5%", "Size"], [three_signs, trend, kept_sign], 2000),
    "intervals": (
        ["95% interval of `summary`", "Coverage"],
        [clustered, survey, beside_one_sign, beside_ten_signs],
        4000,
    ),
    "bands": (["95% band of `effect`", "Coverage"], list(bands()), 200),
    "effects": (["95% interval of `bootstrap`", "Coverage"], [resampled_effect], 60),
    "mixtures": (
        ["95% interval of `bootstrap`", "Coverage"],
        [partial(mixture, 4), partial(mixture, 2.5)],
        150,
    ),
}


def main():
    # A sample counts whatever its fit warns of, as leaving some out would flatter the figures.
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or [*SIMULATIONS, "time"]:
        if name == "time":
            time_the_bootstrap()
        else:
            simulate(name, *SIMULATIONS[name])


if __name__ == "__main__":
    main()
