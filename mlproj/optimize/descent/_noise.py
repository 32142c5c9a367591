"""Measure the rounding in an objective that is small only because large terms cancel."""

import numpy as np

from mlproj.optimize._settings import NEGLIGIBLE, Array
from mlproj.optimize.descent._step import LocalModel, evaluate
from mlproj.optimize.problem._canonical import Point, SmoothFunction

# Only a gain below this share of the objective's range is ever put down to cancellation.
CANCELLED = 1e-10
# A line search needs a gain of many times the scatter to see it, as STALL_GAP allows for too.
NOISES = 256


def is_lost_in_noise(
    objective: SmoothFunction, model: LocalModel, start: Point, guessed: bool
) -> bool:
    """Whether the gain that `model` still promises is within the Lagrangian's rounding.

    `guessed` says that the metric began with no knowledge of the curvature.
    """
    point, step = model.point, model.projection.step
    gain, progress = model.residual**2 * model.gap_scale, start.fun - point.fun
    if objective.differences and gain <= NEGLIGIBLE * progress:
        noise = objective.differences(point.x).noise
        if noise.any() and gain <= 16 * noise[noise > 0].min():
            return True
    span = progress + model.stiffness
    ahead = step * np.abs(point.x).max() / (np.abs(step).max() or 1.0)
    if guessed and gain > CANCELLED * span:
        # A run that began at the minimum has had no chance to learn the curvature.
        curvature = _curvature(objective, model, ahead)
        if progress < CANCELLED * curvature:
            gain, span = (point.gradient @ ahead) ** 2 / curvature, curvature
    if gain > CANCELLED * span or abs(point.fun) > 1e-3 * span:
        return False
    # The way back to the start is feasible. A run that began here has only the way ahead.
    return any(
        gain <= NOISES * _noise(objective, model, spacing * direction)
        for direction in (start.x - point.x, ahead)
        for spacing in 10.0 ** np.arange(-12, -6)
    )


def _curvature(objective: SmoothFunction, model: LocalModel, direction: Array) -> float:
    region, point = model.region, model.point
    x = region.clip(point.x + 1e-6 * direction)
    near = None if region.excess(x).any() else evaluate(objective, region, x, np.inf)
    return float((near.gradient - point.gradient) @ direction / 1e-6) if near else 0.0


def _noise(objective: SmoothFunction, model: LocalModel, move: Array) -> float:
    """The scatter of the Lagrangian over points that are `move` apart."""
    region, rows = model.region, model.region.curved
    values = []
    for count in range(1, 14):
        x = region.clip(model.point.x + count * move)
        curved = rows.values(x)
        inside = np.all(curved <= rows.limits) and not region.excess(x).any()
        values.append(np.append(objective.value(x) if inside else np.nan, curved))
    # Fourth differences remove the smooth part, and the median ignores a kink.
    scatter = np.median(np.abs(np.diff(values, 4, axis=0)), axis=0)
    weights = np.append(1.0, model.projection.multipliers[model.curved])
    return float(weights @ np.where(np.isfinite(scatter), scatter, 0.0))
