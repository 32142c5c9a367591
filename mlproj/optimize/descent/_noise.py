"""Evidence on the accuracy of the objective: noise in its values and errors in its differences."""

import numpy as np

from mlproj.optimize._settings import Array
from mlproj.optimize.descent._step import LocalModel, evaluate
from mlproj.optimize.problem._canonical import Point, SmoothFunction

# The errors of finite differences may be worth this share of the decrease since the start.
DIFFERENCING_ERROR = 1e-5
# Only a gap below this share of the objective's range is ever put down to cancellation.
MAX_CANCELLED_GAP = 1e-10
# A line search detects a decrease only if it is this many times the noise in the values.
SIGNAL_TO_NOISE = 256


def differences_are_accurate(objective: SmoothFunction, point: Point, start: Point) -> bool:
    """Whether the error of a finite-difference gradient at `point` is negligible.

    The test is ``slope_error @ abs(x) <= DIFFERENCING_ERROR * (f(start) - f(point))``, where
    `start` is the run's first iterate. A gradient that the user supplied always passes.
    """
    if not objective.differences:
        return True
    found, sizes = objective.differences(point.x), np.abs(point.x)
    # An error that would move the minimiser by less than its last digits does not count.
    errors = np.where(found.slope_error > 1e-7 * found.curvature * sizes, found.slope_error, 0.0)
    return bool(errors @ sizes <= DIFFERENCING_ERROR * max(start.fun - point.fun, 0.0))


def is_lost_in_noise(
    objective: SmoothFunction, model: LocalModel, start: Point, metric_was_guess: bool
) -> bool:
    """Whether noise in the Lagrangian's values hides the decrease that `model` still predicts.

    This happens where the objective is small only because large terms cancel. The noise is
    measured by evaluating the functions at nearby feasible points. `start` is the run's first
    iterate, and `metric_was_guess` says that the run began with no known curvature.
    """
    point, step = model.point, model.projection.step
    gap, progress = model.estimate.gap, start.fun - point.fun
    if objective.differences and gap <= DIFFERENCING_ERROR * progress:
        noise = objective.differences(point.x).noise
        if noise.any() and gap <= 16 * noise[noise > 0].min():
            return True
    value_range = progress + model.quadratic_scale
    forward = step * np.abs(point.x).max() / (np.abs(step).max() or 1.0)
    if metric_was_guess and gap > MAX_CANCELLED_GAP * value_range:
        # A run that began at the minimum has had no chance to learn the curvature.
        curvature = _curvature_along(objective, model, forward)
        if progress < MAX_CANCELLED_GAP * curvature:
            gap, value_range = (point.gradient @ forward) ** 2 / curvature, curvature
    if gap > MAX_CANCELLED_GAP * value_range or abs(point.fun) > 1e-3 * value_range:
        return False
    # The segment back to the start is feasible. A run that began here can only look forward.
    return any(
        gap <= SIGNAL_TO_NOISE * _noise_along(objective, model, spacing * direction)
        for direction in (start.x - point.x, forward)
        for spacing in 10.0 ** np.arange(-12, -6)
    )


def _curvature_along(objective: SmoothFunction, model: LocalModel, direction: Array) -> float:
    """Estimate ``direction @ H @ direction`` for the objective's Hessian H at ``model.point``.

    It takes a difference of gradients. Return zero if the nearby point that this needs is
    infeasible or its values are not finite.
    """
    region, point = model.region, model.point
    x = region.clip(point.x + 1e-6 * direction)
    near = None if region.excess(x).any() else evaluate(objective, region, x, np.inf)
    return float((near.gradient - point.gradient) @ direction / 1e-6) if near else 0.0


def _noise_along(objective: SmoothFunction, model: LocalModel, move: Array) -> float:
    """Estimate the noise in the Lagrangian's values at ``model.point.x + k * move``, k = 1..13.

    For the objective and each nonlinear constraint it is the median absolute fourth difference,
    which ignores the smooth part and a kink. Return their sum, weighted by the model's multipliers.
    A function counts as zero if it is not finite, and the objective also if a point is infeasible.
    """
    region, constraints = model.region, model.region.nonlinear
    values = []
    for count in range(1, 14):
        x = region.clip(model.point.x + count * move)
        nonlinear = constraints.values(x)
        inside = np.all(nonlinear <= constraints.limits) and not region.excess(x).any()
        values.append(np.append(objective.value(x) if inside else np.nan, nonlinear))
    scatter = np.median(np.abs(np.diff(values, 4, axis=0)), axis=0)
    weights = np.append(1.0, model.projection.multipliers[model.nonlinear])
    return float(weights @ np.where(np.isfinite(scatter), scatter, 0.0))
