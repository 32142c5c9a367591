import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def loans():
    """A frame, labels and two groups whose scores differ."""
    rng = np.random.default_rng(0)
    X, group = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "c"]), np.arange(300) % 2
    X["a"] += group
    return X, rng.logistic(size=300) < X @ [1, -1, 0.5], group


@pytest.fixture
def blobs():
    """Two tilted clusters, after three outliers."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3)) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 2]]
    X[120:] += 9
    X[:3] = [[40, 0, 0], [0, -40, 0], [-30, 0, 30]]
    return pd.DataFrame(X, columns=["a", "b", "c"])
