"""Checks of the mixture's settings, starting values and given parameters."""

from typing import Protocol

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
from mlproj._kernels import SingularCovarianceError, _covariance
from mlproj._rows import check_X, column_names
from mlproj.constraints._base import Constraint
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._structure import STRUCTURES
from mlproj.mixture.starts._clusterings import RECIPES
from mlproj.mixture.table._schema import Schema
from mlproj.optimize import METHODS


class MixtureSettings(Protocol):
    """What a fit reads of a mixture. `ConstrainedMixture` documents these."""

    n_components: int
    constraints: object
    covariance_type: str
    trim: float
    solver: str
    tol: float
    reg_covar: float | str
    max_iter: int
    n_init: int | str
    init_params: str
    weights_init: ArrayLike | None
    means_init: ArrayLike | None
    precisions_init: ArrayLike | None
    random_state: int | np.random.RandomState | None
    warm_start: bool
    verbose: int
    shrinkage: float | str

    @property
    def _schema(self) -> Schema:
        """The kinds of the columns that are being fitted."""

    @property
    def _wanted_dof(self) -> float:
        """The degrees of freedom to fit with, which are infinite for a Gaussian."""


def reject_positional_constraints(n_components: object) -> None:
    """Raise a ValueError if constraints were passed by position, in place of `n_components`."""
    parts = list(n_components.values()) if isinstance(n_components, dict) else n_components
    if any(isinstance(x, Constraint) for x in (parts if isinstance(parts, list) else [parts])):
        raise ValueError(
            "The first argument is n_components. Pass limits by name, constraints=[...]."
        )


def check_settings(mixture: MixtureSettings) -> None:
    """Raise an error that names the first constructor argument with an invalid value."""
    reject_positional_constraints(mixture.n_components)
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
    if not is_auto(mixture.shrinkage):
        check_number(mixture.shrinkage, "shrinkage, unless 'auto',", minimum=0)
    if check_number(mixture._wanted_dof, "dof", finite=False) <= 0:
        raise ValueError(
            f"dof must be positive, or np.inf for Gaussians; got {mixture._wanted_dof!r}."
        )
    if not isinstance(mixture.warm_start, bool | np.bool_):
        raise ValueError(f"warm_start must be True or False; got {mixture.warm_start!r}.")
    check_choice(mixture.covariance_type, "covariance_type", list(STRUCTURES))
    check_choice(mixture.init_params, "init_params", list(RECIPES))
    check_choice(mixture.solver, "solver", list(METHODS))


def given_start(mixture: MixtureSettings) -> dict[str, np.ndarray]:
    """Check the user's `weights_init`, `means_init` and `precisions_init`, and return them.

    The keys are "weights", "means" and "covariances" (the inverted precisions, one per component).
    An argument that is None has no key. The last two cover only the continuous columns.
    """
    k, structure, given = mixture.n_components, STRUCTURES[mixture.covariance_type], {}
    numbered = Axis("components", range(k))
    components = _component_axis(mixture.means_init, numbered)
    schema, n_features = mixture._schema, len(mixture._schema.continuous)
    features = feature_axis(column_names(mixture), len(schema.kinds), schema.continuous)
    if not n_features and not (mixture.means_init is None and mixture.precisions_init is None):
        raise ValueError("X has no continuous column, so leave out means_init and precisions_init.")
    if mixture.weights_init is not None:
        given["weights"] = check_weights(mixture.weights_init, "weights_init", components)
    if mixture.means_init is not None:
        given["means"] = _check_array(mixture.means_init, "means_init", numbered, features)
    if mixture.precisions_init is not None:
        axes = _covariance_axes(mixture.covariance_type, components, features)
        precisions = _check_array(mixture.precisions_init, "precisions_init", *axes)
        if not structure.compact:
            inverses = _checked_inverses(precisions, "precisions_init")
            given["covariances"] = structure.from_public_shape(inverses, k, n_features)
        else:
            stack = structure.from_public_shape(precisions, k, n_features)
            given["covariances"] = _checked_inverses(stack, "precisions_init")
    return given


def read_parameters(
    mixture: MixtureSettings, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike
) -> Parameters:
    """Check the arguments of `from_parameters`, and return them as `Parameters`.

    This also records the number and names of the columns of ``means`` on the mixture.
    """
    check_choice(kind := mixture.covariance_type, "covariance_type", list(STRUCTURES))
    centres = as_numbers(means, "means")
    if centres.ndim != 2 or not centres.size:
        raise ValueError(
            f"means must have shape (n_components, n_features); got {centres.shape}. "
            "With one feature, pass a column, as in [[0], [4]]."
        )
    check_X(mixture, means, reset=True)
    (k, d), structure = centres.shape, STRUCTURES[kind]
    components = _component_axis(means, Axis("components", range(k)))
    axes = _covariance_axes(kind, components, feature_axis(column_names(mixture), d))
    shares = check_weights(weights, "weights", components)
    stack = _check_array(covariances, f"covariances, for covariance_type={kind!r},", *axes)
    stack = structure.from_public_shape(stack, k, d) if structure.compact else stack
    _checked_inverses(stack, "covariances")
    if not _covariance.is_diagonal(stack):
        stack = (stack + stack.transpose(0, 2, 1)) / 2
    if not structure.compact and (fault := structure.unmet_property(stack)):
        raise ValueError(
            f"These covariances do not have {fault}, as covariance_type={kind!r} says. "
            'Pass them with more digits, or as "full".'
        )
    return Parameters(
        shares, centres, stack if structure.compact else structure.from_public_shape(stack, k, d)
    )


def check_weights(given: object, name: str, components: Axis) -> np.ndarray:
    """Return the argument ``name`` as mixing weights, in the order of ``components``.

    Raises a ValueError unless they are non-negative and sum to 1 within 1e-6, and then rescales
    them to sum to 1.
    """
    weights = _check_array(given, name, components)
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
        raise ValueError(f"{name} must be non-negative and sum to 1; got {weights}.")
    return weights / weights.sum()


def _covariance_axes(covariance_type: str, components: Axis, features: Axis) -> list[Axis]:
    """Return ``components`` or ``features`` for each dimension of this type's `covariances_`."""
    return {
        "spherical": [components],
        "diag": [components, features],
        "tied": [features, features],
    }.get(covariance_type, [components, features, features])


def _component_axis(means: object, numbered: Axis) -> Axis:
    """Return the labels by which other arguments may refer to the components.

    They are the index of ``means`` if that is a DataFrame indexed by names, as from ``groupby``.
    Otherwise they are the component numbers, ``numbered``.
    """
    if not isinstance(means, pd.DataFrame) or len(means) != len(numbered):
        return numbered
    return Axis("rows of means_init", means.index) if -1 in numbered.find(means.index) else numbered


def _check_array(value: object, name: str, *axes: Axis) -> np.ndarray:
    """Return the ``value`` of the argument ``name`` as floats, with a dimension for each axis.

    Labelled input, such as a DataFrame, is reordered to the labels of ``axes``. A wrong shape
    raises a ValueError.
    """
    array, shape = as_numbers(align(value, name, *axes), name), tuple(map(len, axes))
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    return array


def _checked_inverses(stack: np.ndarray, name: str) -> np.ndarray:
    """Invert each matrix of a (k, d, d) stack, or of a (k, d) stack of diagonals.

    Raises a ValueError about the argument ``name`` if one is not symmetric positive definite.
    """
    problem = f"{name} must be symmetric and positive definite."
    try:
        inverses = _covariance.invert(stack)
    except SingularCovarianceError:
        raise ValueError(problem) from None
    if not _covariance.is_diagonal(stack):
        sizes = _covariance.outer_products(np.sqrt(_covariance.diagonals(stack)), stack)
        if np.any(np.abs(stack - stack.transpose(0, 2, 1)) > 1e-5 * sizes):
            raise ValueError(problem)
    return inverses
