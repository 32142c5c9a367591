from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def penguins():
    table = pd.read_csv(Path(__file__).parents[2] / "datasets" / "penguins.csv")
    return table.filter(regex="_mm$|_g$").dropna().astype(float)


@pytest.fixture
def blobs():
    """Three overlapping, correlated clusters of unequal size, in increasing order of column 0."""
    rng = np.random.default_rng(0)
    centres = [[-4, 1, 0], [0, -2, 1], [4, 2, -1]]
    return np.vstack(
        [
            rng.normal(size=(size, 3)) @ (np.eye(3) + 0.4 * rng.normal(size=(3, 3))) + centre
            for size, centre in zip([50, 100, 150], centres, strict=True)
        ]
    )


@pytest.fixture(params=["full", "tied", "diag", "spherical"])
def covariance_type(request):
    return request.param


@pytest.fixture
def matrices():
    """Return a function that gives a fitted model's covariances as a (k, d, d) stack."""

    def expand(model):
        k, d = model.means_.shape
        stored = model.covariances_
        if model.covariance_type in ("full", "tied"):
            return np.broadcast_to(stored, (k, d, d))
        return stored.reshape(k, -1, 1) * np.eye(d)

    return expand
