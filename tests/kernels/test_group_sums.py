"""Sums by group equal the plain sums over each group's own rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mlproj._kernels import LabelledRows, Subsets, sum_losses
from mlproj._linear.families import Binary, Multinomial


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("family", [Binary(), Multinomial(3)], ids=["binary", "multinomial"])
@pytest.mark.parametrize("n_groups", [1, 3, 100])
def test_each_groups_loss_and_gradient(form, family, n_groups):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(400, 5)), rng.uniform(0, 2, 400)
    labels, groups = rng.integers(family.n_classes, size=400), rng.integers(-1, n_groups, 400)
    subsets = (Subsets(n_groups, groups.astype(np.int8), None),)
    parameters = rng.normal(size=(family.n_scores, 6))
    rows = LabelledRows(form(X), labels, 2 * weight, weight, subsets)
    values, gradients = sum_losses(rows, family, parameters, None)

    design = np.column_stack([X, np.ones(400)])
    losses, slopes = family.loss(parameters @ design.T, labels)
    weights = np.vstack([2 * weight, weight * (groups == np.arange(n_groups)[:, None])])
    assert_allclose(values, weights @ losses)
    expected = np.einsum("mi,ki,ij->mkj", weights, slopes, design).reshape(-1, 6)
    assert_allclose(gradients, expected, atol=1e-12)
