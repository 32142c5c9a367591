"""The face of the feasible set on which a fit lies, and the curvature of the Lagrangian on it."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space, pinv

from mlproj._core import require_memory
from mlproj._linear.diagnostics._dependence import factor_hessian
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats
from mlproj._tolerances import RANK_TOL
from mlproj.optimize import dense

# By the name of each limit, a mask of its active constraints and their shadow prices.
ActiveSet: TypeAlias = Mapping[str, tuple[np.ndarray, Floats]]

# A gradient and a direction count as orthogonal if their cosine is at most this.
_ORTHOGONAL_COSINE = 1e-7


class Face:
    """The steps of the position that keep all active constraints active, and the Hessian on them.

    ``basis`` is an orthonormal basis Z of those steps. With the Lagrangian's Hessian H, the
    covariance of the position is proportional to ``C = Z @ inv(Z.T @ H @ Z) @ Z.T``. ``active``
    lists the name and the normals of everything that restricts the steps. ``shifts`` are the
    directions that add one number to a coefficient in every class, and Z excludes them.

    Steps, normals and gradients run over the problem's ``entries``, and ``position`` is whole.
    """

    def __init__(self, problem: Problem, parameters: Floats, active_set: ActiveSet) -> None:
        entries, coordinates = problem.entries, problem.coordinates
        size = len(entries)
        require_memory(8 * 8 * size**2, f"A summary of {size:,} parameters", "Use fewer columns.")
        position = coordinates.position(parameters)
        prices = {name: own for name, (_, own) in active_set.items()}
        self.active = list(_active_normals(problem, parameters.ravel(), active_set))
        shifted = np.flatnonzero(problem.sums_to_zero)[:, np.newaxis]
        self.shifts = (entries % problem.shape[1] == shifted).astype(float)
        normals = coordinates.pull_back_entries(
            np.vstack([self.shifts, *(normals for _, normals in self.active)])
        )
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        self._normals = normals / np.where(lengths > 0, lengths, 1.0)
        self.basis = basis = _null_space_basis(self._normals[lengths[:, 0] > 0])
        # An active nonlinear constraint adds its curvature times its multiplier, as a penalty does.
        self.hessian = hessian = problem.lagrangian_matrix(problem.losses, position, prices)
        self._losses, self.position = problem.losses, position
        products = problem.lagrangian_products(problem.losses, position, prices)

        def product(step: Floats) -> Floats:
            """Return ``Z.T @ H @ Z @ step``, by a pass over the rows."""
            whole = np.bincount(entries, basis @ step, len(position))
            return products.product(whole)[entries] @ basis

        sizes = np.sqrt(coordinates.sizes[entries] ** 2 @ basis**2)
        self._factored = factor_hessian(basis.T @ hessian @ basis, product, sizes)

    def whiten(self, gradients: Floats) -> Floats:
        """Map gradients G in the standardised parameters, as rows, to W with ``W W' = G C G'``.

        C is the inverse of the Lagrangian's Hessian on the steps that keep active constraints
        active.
        """
        return self._factored.whiten(gradients @ self.basis)

    @cached_property
    def root(self) -> Floats:
        """The matrix R with ``R @ R.T == C``, which has a column for each free parameter."""
        return self.whiten(np.eye(len(self.basis)))

    def degrees_of_freedom(self) -> float:
        """Return the effective number of parameters, ``trace(C @ L)`` for the loss's Hessian L.

        Without a quadratic penalty or a curved limit, that is the number of directions on the face
        which the data determine.
        """
        objective_only = np.eye(1, len(self._losses.totals))[0]
        added = self.hessian - self._losses.hessian(self.position, objective_only)
        return float(self.root.shape[1] - np.sum(self.root * (added @ self.root)))

    def releasing_steps(self) -> Floats:
        """Return a step of the position, as a column, for each normal in ``active`` in turn.

        It moves that constraint, keeps the others where they are, and is otherwise the step of
        least curvature. Constraints that depend on each other share their move.
        """
        steps = pinv(self._normals, rtol=RANK_TOL)[:, len(self.shifts) :]
        return steps - self.root @ (self.root.T @ self.hessian @ steps)

    def is_fixed(self, gradients: Floats) -> NDArray[np.bool_]:
        """Mark the quantities that the active constraints fix.

        Each is given by a row of ``gradients``, in the standardised parameters.
        """
        lengths = np.linalg.norm(gradients, axis=1)
        return np.linalg.norm(gradients @ self.basis, axis=1) <= _ORTHOGONAL_COSINE * lengths

    def is_undetermined(self, gradients: Floats) -> NDArray[np.bool_]:
        """Mark the quantities that change along a direction which is free and has no curvature.

        The data do not determine them. Each is a row of ``gradients`` in the standardised
        parameters.
        """
        flat = self.basis @ self._factored.basis[:, self._factored.flat]
        lengths = np.outer(np.linalg.norm(gradients, axis=1), np.linalg.norm(flat, axis=0))
        return np.asarray(np.any(np.abs(gradients @ flat) > _ORTHOGONAL_COSINE * lengths, axis=1))


def _null_space_basis(normals: Floats) -> Floats:
    """Return an orthonormal basis, as columns, of the null space of the unit rows ``normals``.

    Each coordinate that is zero in all of them keeps its own unit vector.
    """
    involved = normals.any(axis=0)
    within = null_space(normals[:, involved], RANK_TOL) if len(normals) else np.empty((0, 0))
    units = np.eye(normals.shape[1])
    return np.hstack([units[:, ~involved], units[:, involved] @ within])


def _active_normals(
    problem: Problem, parameters: Floats, active_set: ActiveSet
) -> Iterator[tuple[str, Floats]]:
    """Yield the name of each active restriction, and its gradients at the flat ``parameters``.

    The gradients are in the units of X, and run over the problem's ``entries``.
    The restrictions are the parameters fixed at zero (as "reference_class"), the zeros of the L1
    penalty, and the constraints that ``active_set`` marks by limit name.
    """
    entries = problem.entries
    units = np.eye(len(entries))
    yield "reference_class", units[~problem.coordinates.free.ravel()[entries]]
    yield "L1 penalty", units[((problem.lasso > 0) & (parameters == 0))[entries]]
    for name, (active, _) in active_set.items():
        if active.any() and name in problem.stated.losses:
            position = problem.coordinates.position(parameters.reshape(problem.shape))
            normals = problem.select_means(name, problem.losses.evaluate(position)[1])[active]
            steps = (np.eye(1, len(parameters), entry).reshape(problem.shape) for entry in entries)
            yield name, np.transpose([normals @ problem.coordinates.position(x) for x in steps])
        elif active.any():
            yield name, dense(problem.limits[name].active_normals(parameters, active))[:, entries]
