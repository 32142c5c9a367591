"""The estimates without the limits that may be active only by chance.

A limit that the true model satisfies is active in some samples. In those it biases the estimates
that are correlated with what it limits, and takes away part of their error. Their intervals cover
again if the limit is released. A limit stays if the data show that it binds in the population too,
which is so if its multiplier is several standard errors from zero.
"""

import numpy as np
from scipy.special import ndtri

from mlproj._linear.inference._estimates import Estimates
from mlproj._linear.inference._face import ActiveSet, Face
from mlproj._rows import Floats

# Bonferroni's bound on the chance that an active limit stays although the true model satisfies it.
_FALSE_BINDING_RISK = 0.005


def released_estimates(estimates: Estimates) -> tuple[Floats, Floats] | None:
    """Return the estimates and their errors without the inequalities that may not bind.

    They are one Newton step from the fit. Return None if there is no such inequality.
    """
    problem, position = estimates.problem, estimates.face.position
    gradient = problem.losses.evaluate(position)[1][0] + problem.ridge * position
    gradient = (gradient + problem.lasso * np.sign(position))[problem.entries]
    if (binding := _clearly_binding(estimates, gradient)) is None:
        return None
    face = Face(problem, estimates.parameters, binding)
    values = estimates.values - face.whiten(estimates.gradients) @ face.whiten(gradient)
    errors = np.sqrt(np.diag(estimates.covariance_on(face)))
    return values, np.where(face.is_undetermined(estimates.gradients), np.inf, errors)


def _clearly_binding(estimates: Estimates, gradient: Floats) -> ActiveSet | None:
    """Return the active set without the inequalities whose multipliers are within noise of zero.

    Return None if that is all of it. ``gradient`` is the objective's, in the position. Limits on
    rates and 1-norm balls have no smooth boundary, and always stay.
    """
    problem, active_set = estimates.problem, estimates.active_set
    stays = {*problem.stated.rates, *problem.stated.absolute}
    inequalities = {
        name: active & (problem.limits[name].lower < problem.limits[name].upper)
        for name, (active, _) in active_set.items()
        if name not in stays
    }
    if not (count := sum(map(np.count_nonzero, inequalities.values()))):
        return None
    z_scores, critical = (
        _multiplier_z_scores(estimates, gradient),
        -ndtri(_FALSE_BINDING_RISK / count),
    )
    binding, is_changed = dict(active_set), False
    for name in inequalities.keys() & z_scores.keys():
        active, prices = active_set[name]
        released = inequalities[name].copy()
        released[active] &= z_scores[name] < critical
        binding[name] = active & ~released, prices * ~released
        is_changed |= bool(released.any())
    return binding if is_changed else None


def _multiplier_z_scores(estimates: Estimates, gradient: Floats) -> dict[str, Floats]:
    """Return each active constraint's multiplier over its standard error, by the limit's name.

    That is the score test of releasing it alone: the objective's slope along the step that releases
    it, over the sampling error of that slope.
    """
    face, losses = estimates.face, estimates.problem.losses
    steps = face.releasing_steps()
    if estimates.sandwich is None:
        variances = np.sum(steps * (face.hessian @ steps), axis=0) / losses.totals[0]
    else:
        n_free = face.root.shape[1]
        variances = np.diag(
            estimates.sandwich.covariance(losses, estimates.parameters, steps, n_free)
        )
    z_scores = np.abs(gradient @ steps) / np.sqrt(np.where(variances > 0, variances, np.inf))
    ends = np.cumsum([len(normals) for _, normals in face.active])
    return dict(zip((name for name, _ in face.active), np.split(z_scores, ends), strict=False))
