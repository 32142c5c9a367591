"""The likelihood-ratio tests of linear limits on coefficients, and of the effects they allow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlproj._core import InfeasibleConstraintsError
from mlproj._limits import Limit
from mlproj._linear.inference._chi_bar import chi_bar_tail, chi_bar_weights, projection_weights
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

    ``statistic`` is twice the log-likelihood that the null hypothesis costs. Its null
    distribution, which gives the ``pvalue``, is a mixture in which the chi-square distribution with
    k degrees of freedom has the weight ``weights[k]``.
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


def kept_names(keep: str | Iterable[str], problem: Problem) -> set[str]:
    """Return the names in ``keep``, or raise a ValueError unless each is that of a constraint."""
    names = list(keep) if np.iterable(keep) and not isinstance(keep, str) else [keep]
    if unknown := [x for x in names if not isinstance(x, str) or x not in problem.limits]:
        raise ValueError(
            f"keep must name constraints, but has {unknown[0]!r}. The names are "
            f"{list(problem.limits)}; pass the constraints as a dict to choose them."
        )
    return set(map(str, names))


def ratio_test_of_limits(
    fit: Fit, parameters: Floats, active_set: ActiveSet, kept: set[str], settings: EngineSettings
) -> ConstraintTest:
    """Test the null hypothesis that the linear limits hold, against the model with only ``kept``.

    ``parameters`` is the optimum of ``fit``, and ``active_set`` holds its multipliers. The larger
    model is solved here with ``settings``, and its covariance gives the chi-bar-square weights.
    Raise a ValueError if the test does not apply.
    """
    problem = fit.problem
    tested = _tested_limits(problem, kept)
    larger = fit.with_limits({name: x for name, x in problem.limits.items() if name in kept})
    optimum, objective, own = _solve(larger, settings, "without the limits")
    whitened = _whitened_normals(larger.problem, optimum, own, tested)
    slacks = []
    for limit in tested.values():
        values = limit.measure(parameters.ravel())
        slacks.append(np.column_stack([values - limit.lower, limit.upper - values]))
    cone = _least_favourable_cone(whitened, np.vstack(slacks))
    # If no constraint has a multiplier, the fits are the same but for the solver's error.
    binds = any(active_set[name][1].any() for name in tested)
    gain = (problem.value(parameters) - objective) * binds
    return _outcome(problem, gain, chi_bar_weights(*cone))


def ratio_test_of_effect(
    fit: Fit, parameters: Floats, active_set: ActiveSet, kept: set[str], settings: EngineSettings
) -> ConstraintTest:
    """Test the null hypothesis that the linear limits are equalities, against the fitted model.

    The limits named in ``kept`` stay as they are. The arguments are as in `ratio_test_of_limits`,
    but here the smaller model is solved, and gives the weights.
    """
    problem = fit.problem
    kept = kept | {name for name, x in problem.limits.items() if _is_equality(x)}
    tested = _tested_limits(problem, kept)
    common = {name: x for name, x in problem.limits.items() if name in kept}
    smaller = fit.with_limits(common | {name: _at_equality(name, x) for name, x in tested.items()})
    try:
        optimum, objective, own = _solve(smaller, settings, "with the limits at equality")
    except InfeasibleConstraintsError as error:
        raise ValueError(
            "The limits cannot all be equalities at once, so there is no null model. Name in keep "
            "those that are not part of the effect."
        ) from error
    on_common = {name: own[name] for name in common}
    whitened = _whitened_normals(fit.with_limits(common).problem, optimum, on_common, tested)
    lower, upper = np.hstack([[x.lower, x.upper] for x in tested.values()])
    # At the null model every finite limit has no slack.
    cone = _least_favourable_cone(whitened, np.where(np.isinf([lower, upper]), np.inf, 0.0).T)
    # If every constraint is active, the fits are the same but for the solver's error.
    is_free = ~np.concatenate([active_set[name][0] for name in tested])
    differs = np.any(is_free & (np.isfinite(lower) | np.isfinite(upper)))
    gain = (objective - problem.value(parameters)) * differs
    return _outcome(problem, gain, projection_weights(*cone))


def _tested_limits(problem: Problem, kept: set[str]) -> dict[str, Limit]:
    """Return the finite limits that are not ``kept``, or raise a ValueError if there are none."""
    tested = {name: x for name, x in problem.limits.items() if x.is_finite and name not in kept}
    if not tested:
        beyond = f" beyond {', '.join(sorted(kept))}, which both models have" if kept else ""
        raise ValueError(
            f"test_constraints has nothing to test: the model has no finite limits{beyond}."
        )
    return tested


def _is_equality(limit: Limit) -> bool:
    """Whether the limit has no finite bound but those that make an equality."""
    return bool(np.all((limit.lower == limit.upper) | np.isinf([limit.lower, limit.upper]).all(0)))


def _at_equality(name: str, limit: Limit) -> Limit:
    """Return the limit with each one-sided constraint held at its bound. A range is an error."""
    has_lower, has_upper = np.isfinite(limit.lower), np.isfinite(limit.upper)
    if np.any(has_lower & has_upper & (limit.lower < limit.upper)):
        raise ValueError(
            f"null='equal' holds each limit at its bound, but {name} has two. State the lower and "
            "the upper bound as two constraints, and name one of them in keep."
        )
    return replace(
        limit,
        lower=np.where(has_upper, limit.upper, limit.lower),
        upper=np.where(has_lower, limit.lower, limit.upper),
    )


def _solve(fit: Fit, settings: EngineSettings, which: str) -> tuple[Floats, float, ActiveSet]:
    """Return the parameters, objective and active set at the optimum of ``fit``.

    If there is none, a ValueError calls it the model ``which``.
    """
    result, separation = fit.solve(settings, None)
    if separation:
        raise ValueError(
            f"In the model {which} the classes are separated, so it has no finite optimum and the "
            "test does not apply. Drop the columns that separate them."
        )
    if not result.success:
        raise ValueError(f"The fit {which} is not optimal. {result.message}")
    problem, optimum = fit.problem, fit.problem.parameters(result.x)
    state = stored_state(problem, optimum, result.fun, list(report_rows(problem, result)))
    return optimum, result.fun, state or {}


def _whitened_normals(
    problem: Problem, parameters: Floats, active_set: ActiveSet, tested: Mapping[str, Limit]
) -> Floats:
    """Return the normals of ``tested``, in a basis where their products are their covariances.

    Those are of the model ``problem`` at ``parameters``, on the face of ``active_set``. A
    constraint with no finite bound gets zeros. Raise a ValueError if the data do not determine what
    one of the others limits.
    """
    face, whitened = Face(problem, parameters, active_set), []
    for name, limit in tested.items():
        finite = np.isfinite(limit.lower) | np.isfinite(limit.upper)
        normals = dense(limit.normals(parameters.ravel()))[:, problem.entries]
        normals = normals * finite[:, np.newaxis]
        if np.any(np.abs(normals @ face.shifts.T) > SUM_ROUNDING * np.abs(normals) @ face.shifts.T):
            raise ValueError(
                f"The data say nothing of what {name} limits, as a number can be added to a "
                "coefficient in every class. Set reference_class to test it."
            )
        gradients = problem.coordinates.pull_back_entries(normals)
        if face.is_undetermined(gradients).any():
            raise ValueError(
                f"The data do not determine what {name} limits, as its columns depend on others. "
                "Drop the repeated or constant columns to test it."
            )
        whitened.append(face.whiten(gradients) * ~face.is_fixed(gradients)[:, np.newaxis])
    return np.vstack(whitened) / np.sqrt(problem.losses.totals[0])


def _outcome(problem: Problem, gain: float, weights: Floats) -> ConstraintTest:
    """Return the test in which the larger model's mean loss is lower by ``gain``."""
    statistic = float(2 * problem.losses.totals[0] * max(gain, 0.0)) + 0.0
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
    return (
        np.reshape(equalities, (len(equalities), width)),
        np.reshape(inequalities, (len(inequalities), width)),
    )
