"""Derivatives by finite differences that stay within the bounds and find their own widths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlproj._tolerances import EPSILON
from mlproj.optimize._settings import Array

# Each change of width is by a factor, and there is a limit to how many are tried.
WIDEN, WIDENINGS, NARROW, NARROWINGS = 32.0, 14, 8.0, 20
# A difference stands clear of rounding once its bend, or its rise, is this many times the noise.
CLEAR_BEND, CLEAR_RISE = 1e3, 1e8
# Two widths agree well, or passably, when they differ by this share of the bend.
AGREED, PASSABLE = 1e-4, 3e-3


class Derivatives(NamedTuple):
    """Slopes, and what the differences showed besides.

    `curvature` errs on the high side, `doubt` is the error of a slope that did not converge, and
    `noise` is the rounding of the values.
    """

    slope: Array
    curvature: Array
    doubt: Array
    noise: Array


class _Stencil(NamedTuple):
    """What three points show of each output. `bend` is their second difference."""

    width: float
    slope: Array
    bend: Array
    noise: Array
    lowest: Array
    central: bool

    def is_clear(self) -> Array:
        rise = np.abs(self.slope) * self.width
        return ~((self.bend <= CLEAR_BEND * self.noise) & (rise <= CLEAR_RISE * self.noise))

    def is_flat(self) -> Array:
        return (self.slope == 0) & (self.bend == 0)

    def summary(self) -> Array:
        """The rows of Derivatives, for a slope that is not in doubt."""
        curvature = (self.bend + self.noise) / self.width**2
        return np.array([self.slope, curvature, np.zeros_like(curvature), self.noise])


def _grain(changes: Array) -> Array:
    """The value of each change's last set bit, or NaN if there is none.

    It shows rounding that the values' size does not: float32, or large terms that cancelled.
    """
    usable = np.isfinite(changes) & (changes != 0)
    fractions, exponents = np.frexp(np.where(usable, changes, 1.0))
    digits = np.ldexp(fractions, 53).astype(np.int64)
    return np.where(usable, np.ldexp((digits & -digits).astype(float), exponents - 53), np.nan)


def _widen(measure: Callable[[float], _Stencil], first: _Stencil, found: Array) -> None:
    """Improve the outputs whose changes are lost in rounding, by ever wider differences."""
    narrow, pending = first, ~first.is_clear()
    if first.is_flat().any():
        # Most outputs that show no change do not involve the variable, which one far look settles.
        far = measure(WIDEN**WIDENINGS * first.width)
        pending &= ~(far.is_flat() & (far.width > first.width))
    for _ in range(WIDENINGS):
        if not pending.any() or (wide := measure(WIDEN * narrow.width)).width <= narrow.width:
            return
        noise = np.maximum(narrow.noise, wide.noise)
        agrees = np.abs(wide.slope - narrow.slope) <= 4 * noise / narrow.width
        # A convex function that is flat here is nowhere lower, so a fall exposes coarse rounding.
        exposed = (narrow.slope == 0) & (wide.lowest < -4 * wide.noise)
        pending &= (agrees | exposed) & np.isfinite(wide.slope)
        found[:, pending] = wide.summary()[:, pending]
        pending &= ~wide.is_clear()
        narrow = wide


def _narrow(measure: Callable[[float], _Stencil], first: _Stencil, found: Array) -> Array:
    """Improve the outputs that bend within the width, until two widths agree.

    Return the noise of outputs that vary as no convex function can, and zero for the others.
    """
    wide, best, rough = first, np.full(len(first.slope), np.inf), np.zeros(len(first.slope))
    # A convex function that hardly bends between the points has the slope of their chord.
    pending = ~(first.bend <= 16 * first.noise) | ~np.isfinite(first.slope)
    for _ in range(NARROWINGS):
        if not pending.any() or not 0 < (fine := measure(wide.width / NARROW)).width < wide.width:
            break
        ratio, change = (wide.width / fine.width) ** 2, fine.slope - wide.slope
        error = np.maximum(np.abs(change) - 2 * fine.noise / fine.width, 0)
        misfit = np.maximum(np.abs(wide.bend - ratio * fine.bend) - 4 * ratio * fine.noise, 0)
        score = np.maximum(error * wide.width, misfit / 100) / (wide.bend + wide.noise)
        score[np.abs(change) < np.abs(wide.slope) / CLEAR_RISE] = 0.0
        # Values that stop changing have run out of digits, and agree for that reason alone.
        pending &= ~(fine.is_flat() & np.isfinite(best))
        # Between three points, a convex function's slopes lie between those of the two chords.
        erratic = pending & wide.central & (error * wide.width > wide.bend + 4 * wide.noise)
        rough[erratic] = np.maximum(error * fine.width, fine.bend)[erratic]
        better = pending & (score < best)
        estimate = wide.summary()
        # Richardson's extrapolation, where the change is more than the finer width's noise.
        estimate[0] += np.where(error > 0, change * ratio / (ratio - 1), 0.0)
        estimate[2] = np.where(score > PASSABLE, error, 0.0)
        found[:, better], best[better] = estimate[:, better], score[better]
        pending &= (best > AGREED) & (better | (best > PASSABLE)) & ~erratic
        wide = fine
    return rough


def _along(
    fun: Callable[[Array], Array], x: Array, centre: Array, index: int, lower: float, upper: float
) -> Array:
    """Return the rows of Derivatives for one variable."""
    value = x[index]
    below, above = value - lower, upper - value

    def change(distance: float) -> Array:
        moved = x.copy()
        moved[index] = min(max(value + distance, lower), upper)
        return fun(moved) - centre

    def measure(width: float) -> _Stencil:
        width = min(max(width, 16 * np.spacing(abs(value))), max(below, above) / 2.1)
        # A width that the variable can move by exactly adds no rounding of its own, and an odd
        # multiple of its spacing gives the changes no grain of their own.
        unit = np.spacing(abs(value) + 2 * width)
        width = (2 * np.floor(width / unit / 2) - 1) * unit if width > 4 * unit else width
        if central := bool(min(below, above) > width):
            one, other = change(width), change(-width)
            slope, bend, spread = (one - other) / (2 * width), one + other, 1
        else:
            step = width if above > below else -width
            one, other = change(step), change(2 * step)
            slope, bend, spread = (4 * one - other) / (2 * step), other - 2 * one, 4
        terms = np.abs(centre) + np.abs(one) + np.abs(slope * value)
        noise = spread * np.fmax(EPSILON * terms, np.fmin(_grain(one), _grain(other)) / 2)
        return _Stencil(width, slope, np.abs(bend), noise, np.fmin(one, other), central)

    def measure_far(width: float) -> _Stencil:
        try:
            return roughen(measure(width))
        except (ArithmeticError, ValueError):  # so far out, the function may be undefined
            return first

    def roughen(stencil: _Stencil) -> _Stencil:
        return stencil._replace(noise=np.maximum(stencil.noise, rough))

    if not max(below, above) > 0:
        return np.zeros((len(Derivatives._fields), len(centre)))
    first = measure(EPSILON ** (1 / 3) * max(1.0, abs(value)))
    found = first.summary()
    rough = _narrow(measure, first, found)
    _widen(measure_far, roughen(first), found)
    return found


def differentiate(fun: Callable[[Array], Any], x: Array, lower: Array, upper: Array) -> Derivatives:
    """Differentiate a convex function, scalar or vector. The last axis runs over the variables.

    No one width suits every scale, so each output and variable gets one that is wide enough to
    stand clear of rounding and narrow enough for a parabola to fit. A variable that its bounds
    hold fixed gets a zero derivative.
    """
    centre = np.asarray(fun(x))
    columns = [
        _along(lambda x: np.ravel(fun(x)), x, centre.ravel(), index, lower[index], upper[index])
        for index in range(len(x))
    ]
    return Derivatives(*np.stack(columns, axis=-1).reshape(len(columns[0]), *centre.shape, len(x)))
