"""A fit's named estimates and their covariance, given the limits that are active."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import format_list, warn
from mlproj._limits import TrainingData
from mlproj._linear.diagnostics._separation import with_short_rows
from mlproj._linear.inference._face import ActiveSet, Face
from mlproj._linear.inference._sandwich import Sandwich
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats

# Separation removes the curvature along a coefficient. It counts as separated if its standard error
# is this many times that under the intercept-only model. Ordinary effects give a factor of a few.
_SEPARATED_ERROR_RATIO = 100.0
# A fit that stopped early has smaller ratios, so one within this factor of the largest counts too.
_SEPARATED_ERROR_SPREAD = 10


class Estimates:
    """The ``values`` of the coefficients and intercepts, which ``index`` names.

    They are ``matrix`` times the parameters at the problem's ``entries``, and row i of
    ``gradients`` is the gradient of estimate i in those of the position. The masks mark those that
    are ``held`` by the active limits, those that are ``separated``, and those that are
    ``unbounded``: separated, or not determined by the data. Without a ``sandwich``, covariances are
    the classical ones.
    """

    def __init__(
        self,
        problem: Problem,
        data: TrainingData,
        parameters: Floats,
        active_set: ActiveSet,
        sandwich: Sandwich | None,
        is_separated: bool,
    ) -> None:
        """Find the face of the fit, and warn of separated estimates if the fit ``is_separated``."""
        self.problem, self.parameters = problem, parameters
        self.active_set, self.sandwich = active_set, sandwich
        self.face = face = Face(problem, parameters, active_set)
        self.index, matrix = data.estimates()
        self.values, self.matrix = matrix @ parameters.ravel(), matrix[:, problem.entries]
        self.gradients = gradients = problem.coordinates.pull_back_entries(self.matrix.toarray())
        self.held = face.is_fixed(gradients)
        self.separated = ~self.held & (is_separated and _are_separated(problem, face, gradients))
        self.unbounded = ~self.held & face.is_undetermined(gradients) | self.separated
        if self.separated.any():
            warn(
                f"The classes are separated, so {format_list(self.index[self.separated].tolist())} "
                "have no finite estimate, and get no p-value or interval. Drop or merge those "
                "columns."
            )

    def covariance_on(self, face: Face) -> Floats:
        """Return the covariance of the estimates if the model were free to move on ``face``."""
        whitened = face.whiten(self.gradients)
        if self.sandwich is None:
            return whitened @ whitened.T / self.problem.losses.totals[0]
        influence = face.root @ whitened.T
        return self.sandwich.covariance(
            self.problem.losses, self.parameters, influence, whitened.shape[1]
        )

    def covariance(self) -> pd.DataFrame:
        """Return the covariance on the fit's own face, by name.

        A held estimate has zeros. An unbounded one has an infinite variance and no covariances.
        """
        matrix = self.covariance_on(self.face)
        matrix[self.unbounded] = matrix[:, self.unbounded] = np.nan
        matrix[self.unbounded, self.unbounded] = np.inf
        matrix[self.held] = matrix[:, self.held] = 0.0
        return pd.DataFrame(matrix, self.index, self.index)


def _are_separated(problem: Problem, face: Face, gradients: Floats) -> NDArray[np.bool_]:
    """Mark the estimates that separation of the classes makes infinite, in a separated fit.

    Each is a row of ``gradients`` in the standardised parameters. They are those whose standard
    error from ``face``, the fit's Hessian, is far larger than under the intercept-only model.
    """
    unconstrained = Problem(with_short_rows(problem.losses), problem.penalty, {})
    null = Face(unconstrained, unconstrained.parameters(unconstrained.null_model()), {})
    errors, null_errors = (np.linalg.norm(x.whiten(gradients), axis=1) for x in (face, null))
    errors[face.is_undetermined(gradients)] = np.inf
    ratios = np.where(
        null.is_undetermined(gradients), 0.0, errors / np.maximum(null_errors, 1e-300)
    )
    return ratios > min(_SEPARATED_ERROR_RATIO, ratios.max() / _SEPARATED_ERROR_SPREAD)
