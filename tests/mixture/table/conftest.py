import numpy as np
import pandas as pd
import pytest
from scipy import stats


@pytest.fixture(scope="session")
def make_customers():
    """Return a function that draws a table with every kind of column, and its three clusters."""

    def make(n=600, seed=0):
        rng = np.random.default_rng(seed)
        truth = rng.choice(3, n, p=[0.5, 0.3, 0.2])
        plans = np.where(rng.random(n) < 0.6, truth, rng.integers(3, size=n))
        table = {
            "plan": np.array(["basic", "plus", "pro"])[plans],
            "age": rng.normal(np.array([28, 40, 60])[truth], 5),
            "visits": rng.poisson(np.array([1, 8, 3])[truth]),
            "spend": np.array([100, 150, 130])[truth] + 15 * rng.standard_t(4, n),
            "app": rng.random(n) < np.array([0.9, 0.4, 0.2])[truth],
        }
        return pd.DataFrame(table), truth

    return make


@pytest.fixture
def customers(make_customers):
    return make_customers()[0]


@pytest.fixture
def gappy(customers):
    return customers.mask(np.random.default_rng(1).random(customers.shape) < 0.15)


@pytest.fixture(scope="session")
def log_joint():
    """Return a function that gives a model's log joint densities from SciPy, a row at a time."""

    def compute(model, X):
        kinds = model.columns_
        continuous = [name for name in X if kinds[name] in ("continuous", "zero-inflated")]
        k, d = model.means_.shape
        scales = model.covariances_
        if model.covariance_type in ("diag", "spherical"):
            scales = scales.reshape(k, -1, 1) * np.eye(d)
        scales, joint = np.broadcast_to(scales, (k, d, d)), np.zeros((len(X), k))
        levels, rates, zeros = model.probabilities_, model.rates_, model.zero_probabilities_
        for i, row in enumerate(X.to_dict("records")):
            row = {name: cell for name, cell in row.items() if not pd.isna(cell)}
            for name in row.keys() & levels.keys():
                joint[i] += np.log(levels[name].to_dict("list")[row[name]])
            for name in row.keys() & set(rates):
                joint[i] += stats.poisson.logpmf(row[name], rates[name])
            for name in row.keys() & set(zeros):
                joint[i] += stats.bernoulli.logpmf(row[name] == 0, zeros[name])
                if row[name] == 0:
                    del row[name]
            seen = [at for at, name in enumerate(continuous) if name in row]
            for j in range(k if seen else 0):
                own = model.means_[j, seen], scales[j][np.ix_(seen, seen)]
                law = stats.multivariate_t(*own, df=model.dof)
                joint[i, j] += law.logpdf([row[continuous[at]] for at in seen])
        return joint + np.log(model.weights_)

    return compute
