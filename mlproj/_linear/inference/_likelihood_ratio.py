"""The likelihood-ratio test of linear limits on coefficients."""

from dataclasses import dataclass

import numpy as np

from mlproj._linear.inference._chi_bar import chi_bar_tail, chi_bar_weights
from mlproj._linear.inference._face import ActiveSet, Face
from mlproj._linear.problem._inputs import ClassWeight
from mlproj._linear.problem._problem import Problem
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj._linear.solve._report import report_rows, stored_state
from mlproj._rows import Floats
from mlproj._tolerances import SUM_ROUNDING
from mlproj.constraints import ScoreParity
from mlproj.constraints._base import name_constraints
from mlproj.optimize import OptimizeResult, dense

# An estimate can overshoot either end of a range that is narrower than this many standard errors.
_MIN_RANGE_IN_ERRORS = 3.0


@dataclass(frozen=True, eq=False)
class ConstraintTest:
    """The outcome of ``test_constraints``.

    ``statistic`` is twice the log likelihood that the limits cost. Its null distribution, which
    gives the ``pvalue``, is a mixture in which the chi-square distribution with k degrees of
    freedom has the weight ``weights[k]``.
    """

    statistic: float
    pvalue: float
    weights: Floats


def require_testable(
    problem: Problem, result: OptimizeResult, constraints: object, class_weight: ClassWeight
) -> None:
    """Raise a ValueError unless the likelihood-ratio test applies to this fit.

    It must be an optimal, unpenalised maximum-likelihood fit, within linear limits that do not
    depend on the training rows.
    """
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
    problem: Problem, parameters: Floats, active_set: ActiveSet, free: Fit, settings: EngineSettings
) -> ConstraintTest:
    """Return the likelihood-ratio test of the linear limits of ``problem``.

    ``parameters`` is the optimum within them, and ``active_set`` holds its multipliers. ``free`` is
    the fit without them, which is solved here with ``settings``, and whose covariance gives the
    chi-bar-square weights. Raise a ValueError if the test does not apply.
    """
    stated = {**problem.stated.boxes, **problem.stated.linear}
    tested = {k: x for k, x in stated.items() if x.is_finite and k not in free.problem.limits}
    if not tested:
        raise ValueError("test_constraints has nothing to test: the model has no finite limits.")
    result, separation = free.solve(settings, None)
    if separation:
        raise ValueError(
            "Without the limits the classes are separated, so the free model has no finite "
            "optimum and the test does not apply. Drop the columns that separate them."
        )
    if not result.success:
        raise ValueError(f"The fit without the limits is not optimal. {result.message}")
    unconstrained, optimum = free.problem, free.problem.parameters(result.x)
    own = stored_state(unconstrained, optimum, result.fun, list(report_rows(unconstrained, result)))
    face, total = Face(unconstrained, optimum, own or {}), unconstrained.losses.totals[0]

    whitened, slacks = [], []
    for name, limit in tested.items():
        finite = np.isfinite(limit.lower) | np.isfinite(limit.upper)
        normals = dense(limit.normals(parameters.ravel()))[finite]
        if np.any(np.abs(normals @ face.shifts.T) > SUM_ROUNDING * np.abs(normals) @ face.shifts.T):
            raise ValueError(
                f"The data say nothing of what {name} limits, as a number can be added to a "
                "coefficient in every class. Set reference_class to test it."
            )
        gradients = unconstrained.coordinates.pull_back(normals)
        if face.is_undetermined(gradients).any():
            raise ValueError(
                f"The data do not determine what {name} limits, as its columns depend on others. "
                "Drop the repeated or constant columns to test it."
            )
        values = limit.measure(parameters.ravel())
        whitened.append(face.whiten(gradients) / np.sqrt(total))
        slacks.append(np.column_stack([values - limit.lower, limit.upper - values])[finite])
    weights = chi_bar_weights(*_least_favourable_cone(np.vstack(whitened), np.vstack(slacks)))

    # If no constraint has a multiplier, the fits are the same but for the solver's error.
    binds = any(active_set[name][1].any() for name in tested)
    statistic = float(2 * total * max(problem.value(parameters) - result.fun, 0.0) * binds)
    return ConstraintTest(statistic, chi_bar_tail(statistic, weights), weights)


def _least_favourable_cone(whitened: Floats, slacks: Floats) -> tuple[Floats, Floats]:
    """Return the unit normals ``(equalities, inequalities)`` of the null hypothesis's cone.

    ``whitened`` holds each constraint's gradient, scaled so that its length is the standard error,
    and ``slacks`` its distances to the lower and upper limits. Parallel constraints are merged into
    one range. A wide range counts as an inequality at its nearer end. A narrow one counts as an
    equality, which is conservative.
    """
    errors = np.linalg.norm(whitened, axis=1, keepdims=True)
    moving = errors[:, 0] > 0
    whitened, slacks = whitened[moving] / errors[moving], slacks[moving] / errors[moving]
    equalities, inequalities, left = [], [], np.ones(len(whitened), dtype=bool)
    while left.any():
        cosines = whitened @ (normal := whitened[left.argmax()])
        along, against = cosines > 1 - SUM_ROUNDING, cosines < SUM_ROUNDING - 1
        below, above = np.vstack([slacks[along], slacks[against, ::-1]]).min(axis=0)
        left &= ~(along | against)
        if below + above < _MIN_RANGE_IN_ERRORS:
            equalities.append(normal)
        else:
            inequalities.append(normal if above < below else -normal)
    width = whitened.shape[1]
    return np.reshape(equalities, (-1, width)), np.reshape(inequalities, (-1, width))
