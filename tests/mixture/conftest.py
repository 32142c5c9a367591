import numpy as np
import pytest
from numpy.testing import assert_allclose

from mlproj.datasets import load_penguins


@pytest.fixture(scope="session")
def penguins():
    table = load_penguins()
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
        if model.covariance_type in ("diag", "spherical"):
            return stored.reshape(k, -1, 1) * np.eye(d)
        return np.broadcast_to(stored, (k, d, d))

    return expand


@pytest.fixture
def assert_structure(matrices):
    """Return a function that checks a fitted model's covariances against its mclust code."""

    def check(model):
        codes = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
        volume, shape, orientation = codes.get(model.covariance_type, model.covariance_type)
        stack = matrices(model)
        volumes = np.linalg.det(stack) ** (1 / stack.shape[1])
        shapes, identity = stack / volumes[:, None, None], np.eye(stack.shape[1])
        if volume == "E":
            assert_allclose(volumes, volumes[0], rtol=1e-10)
        if orientation == "I":
            assert_allclose(shapes, shapes * identity, rtol=0)
        if orientation == "E":  # Matrices share their axes just when they commute.
            assert_allclose(shapes[:, None] @ shapes, shapes @ shapes[:, None], atol=1e-10)
        if shape != "V":
            alike = np.linalg.eigvalsh(shapes) if orientation == "V" else shapes
            assert np.abs(alike - (identity if shape == "I" else alike[0])).max() < 1e-10

    return check
