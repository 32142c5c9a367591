"""Checks of the mixture's settings and starting values."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlproj._core import (
    Axis,
    align,
    as_numbers,
    check_choice,
    check_integer,
    check_number,
    feature_axis,
    is_auto,
)
from mlproj._rows import column_names
from mlproj._rows.kernels import SingularCovarianceError, _covariance
from mlproj.constraints._base import Constraint
from mlproj.mixture.model._structure import STRUCTURES
from mlproj.mixture.starts._splits import RECIPES
from mlproj.optimize import METHODS


def check_settings(mixture: Any) -> None:
    if isinstance(mixture.n_components, Constraint | list | dict):
        raise ValueError(
            "The first argument is n_components. Pass limits by name, constraints=[...]."
        )
    check_integer(mixture.n_components, "n_components", 1)
    check_integer(mixture.max_iter, "max_iter", 0)
    check_integer(mixture.verbose, "verbose", 0)
    check_number(mixture.tol, "tol", minimum=0)
    if check_number(mixture.trim, "trim", minimum=0) >= 1:
        raise ValueError(f"trim is a share of the rows and must be below 1; got {mixture.trim!r}.")
    if not is_auto(mixture.n_init):
        check_integer(mixture.n_init, "n_init, unless 'auto',", 1)
    if not is_auto(mixture.reg_covar):
        check_number(mixture.reg_covar, "reg_covar, unless 'auto',", minimum=0)
    if not isinstance(mixture.warm_start, bool | np.bool_):
        raise ValueError(f"warm_start must be True or False; got {mixture.warm_start!r}.")
    check_choice(mixture.covariance_type, "covariance_type", list(STRUCTURES))
    check_choice(mixture.init_params, "init_params", list(RECIPES))
    check_choice(mixture.solver, "solver", list(METHODS))


def given_start(mixture: Any, n_features: int) -> dict[str, np.ndarray]:
    """Return the fields of `Parameters` that the ``*_init`` arguments set."""
    k, structure, given = mixture.n_components, STRUCTURES[mixture.covariance_type], {}
    numbered = Axis("components", range(k))
    components = _components_of(mixture.means_init, numbered)
    features = feature_axis(column_names(mixture), n_features)
    if mixture.weights_init is not None:
        weights = _check_array(mixture.weights_init, "weights_init", components)
        if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
            raise ValueError(f"weights_init must be non-negative and sum to 1; got {weights}.")
        given["weights"] = weights / weights.sum()
    if mixture.means_init is not None:
        given["means"] = _check_array(mixture.means_init, "means_init", numbered, features)
    if mixture.precisions_init is not None:
        axes = {
            "spherical": [components],
            "diag": [components, features],
            "tied": [features, features],
        }.get(mixture.covariance_type, [components, features, features])
        precisions = _check_array(mixture.precisions_init, "precisions_init", *axes)
        if not structure.compact:
            given["covariances"] = structure.expand(_invert(precisions), k, n_features)
        else:
            given["covariances"] = _invert(structure.expand(precisions, k, n_features))
    return given


def _components_of(means: Any, numbered: Axis) -> Axis:
    """Let rows of starting means that are named, as by ``groupby``, name the components."""
    is_table = isinstance(means, pd.DataFrame) and len(means) == len(numbered)
    if is_table and -1 in numbered.find(means.index):
        return Axis("rows of means_init", means.index)
    return numbered


def _check_array(value: ArrayLike, name: str, *axes: Axis) -> np.ndarray:
    array, shape = as_numbers(align(value, name, *axes), name), tuple(map(len, axes))
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    return array


def _invert(precisions: np.ndarray) -> np.ndarray:
    problem = "precisions_init must be symmetric and positive definite."
    try:
        covariances = _covariance.invert(precisions)
    except SingularCovarianceError:
        raise ValueError(problem) from None
    if not _covariance.is_diagonal(precisions):
        sizes = _covariance.outer_products(np.sqrt(_covariance.diagonals(precisions)), precisions)
        if np.any(np.abs(precisions - precisions.transpose(0, 2, 1)) > 1e-5 * sizes):
            raise ValueError(problem)
    return covariances
