"""The likelihood-ratio test of linear limits on coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlproj._linear.inference._chi_bar import chi_bar_tail, chi_bar_weights
from mlproj._linear.inference._summary import Face
from mlproj._linear.problem._problem import Problem
from mlproj._linear.solve._fitting import Fit, Search
from mlproj._linear.solve._report import report_rows, stored_state
from mlproj._rows import Floats
from mlproj.constraints import ScoreParity
from mlproj.constraints._base import name_constraints
from mlproj.optimize import OptimizeResult, dense

# An estimate can overshoot either end of a range that is narrower than this many standard errors.
_NARROW = 3.0
# Rounding, in a cosine or relative to a row's terms.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ConstraintTest:
    """The outcome of ``test_constraints``.

    ``statistic`` is twice the log likelihood that the limits cost. ``weights[k]`` is the share of
    the chi-square distribution with k degrees of freedom in that which gives the ``pvalue``.
    """

    statistic: float
    pvalue: float
    weights: Floats


def require_testable(
    problem: Problem, result: OptimizeResult, constraints: Any, class_weight: Any
) -> None:
    """Raise unless the fit maximises a likelihood within linear limits that are known ahead."""
    if problem.ridge.any() or problem.lasso.any():
        raise ValueError(
            "test_constraints compares maximum likelihoods, but this fit is penalised. Fit with "
            "C=np.inf."
        )
    if class_weight is not None:
        raise ValueError(
            "test_constraints compares likelihoods, and with class_weight the objective is not "
            "one. Fit with class_weight=None."
        )
    stated = problem.stated
    parities = [
        name for name, x in name_constraints(constraints).items() if isinstance(x, ScoreParity)
    ]
    for names, reason in (
        ([*stated.absolute, *stated.convex], "are not linear"),
        ([*stated.losses, *stated.rates, *parities], "are measured on the training rows"),
    ):
        if names:
            raise ValueError(
                f"test_constraints covers linear limits on coefficients, but those of "
                f"{', '.join(names)} {reason}. Fit without them to test the others."
            )
    if not result.success:
        raise ValueError("test_constraints needs an optimal fit. See the warning that fit gave.")


def likelihood_ratio(
    problem: Problem, parameters: Floats, state: dict[str, Any], free: Fit, search: Search
) -> ConstraintTest:
    """Test the limits that ``problem`` has and ``free`` lacks, given the optimum within them."""
    stated = {**problem.stated.boxes, **problem.stated.linear}
    tested = {k: x for k, x in stated.items() if x.is_finite and k not in free.problem.limits}
    if not tested:
        raise ValueError("test_constraints has nothing to test: the model has no finite limits.")
    result, separation = free.solve(search, None)
    if separation:
        raise ValueError(
            "Without the limits the classes are separated, so the free model has no finite "
            "optimum and the test does not apply. Drop the columns that separate them."
        )
    if not result.success:
        raise ValueError(f"The fit without the limits is not optimal. {result.message}")
    wider, optimum = free.problem, free.problem.parameters(result.x)
    own = stored_state(wider, optimum, result.fun, list(report_rows(wider, result)))
    face, total = Face(wider, optimum, own or {}), wider.losses.totals[0]

    rows, slacks = [], []
    for name, limit in tested.items():
        finite = np.isfinite(limit.lower) | np.isfinite(limit.upper)
        normals = dense(limit.normals(parameters.ravel()))[finite]
        if np.any(np.abs(normals @ face.shifts.T) > _ROUNDING * np.abs(normals) @ face.shifts.T):
            raise ValueError(
                f"The data say nothing of what {name} limits, as a number can be added to a "
                "coefficient in every class. Set reference_class to test it."
            )
        gradients = wider.coordinates.pull_back(normals)
        if face.is_undetermined(gradients).any():
            raise ValueError(
                f"The data do not determine what {name} limits, as its columns depend on others. "
                "Drop the repeated or constant columns to test it."
            )
        values = limit.measure(parameters.ravel())
        rows.append(face.whiten(gradients) / np.sqrt(total))
        slacks.append(np.column_stack([values - limit.lower, limit.upper - values])[finite])
    weights = chi_bar_weights(*_cone(np.vstack(rows), np.vstack(slacks)))

    # Without a price both fits are the same, and their difference is the solver's error.
    binds = any(state[name][1].any() for name in tested)
    statistic = float(2 * total * max(problem.value(parameters) - result.fun, 0.0) * binds)
    return ConstraintTest(statistic, chi_bar_tail(statistic, weights), weights)


def _cone(rows: Floats, slacks: Floats) -> tuple[Floats, Floats]:
    """Return the equalities and the outward normals at the least favourable point.

    A row's length is its standard error, and ``slacks`` holds its room below and above. A wide
    range can bind only at its nearer end. A narrow one counts as an equality, which is cautious.
    """
    errors = np.linalg.norm(rows, axis=1, keepdims=True)
    moving = errors[:, 0] > 0
    rows, slacks = rows[moving] / errors[moving], slacks[moving] / errors[moving]
    equalities, inequalities, left = [], [], np.ones(len(rows), dtype=bool)
    while left.any():
        cosines = rows @ (row := rows[left.argmax()])
        along, against = cosines > 1 - _ROUNDING, cosines < _ROUNDING - 1
        below, above = np.vstack([slacks[along], slacks[against, ::-1]]).min(axis=0)
        left &= ~(along | against)
        if below + above < _NARROW:
            equalities.append(row)
        else:
            inequalities.append(row if above < below else -row)
    width = rows.shape[1]
    return np.reshape(equalities, (-1, width)), np.reshape(inequalities, (-1, width))
