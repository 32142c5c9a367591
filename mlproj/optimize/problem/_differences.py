"""Finite differences of convex functions, with adaptive step widths that respect the bounds.

Each derivative starts from a three-point stencil of the usual width, ``EPSILON**(1/3)`` times the
variable's size. The width is then reduced where truncation error dominates, and increased where
rounding error does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlproj._tolerances import EPSILON
from mlproj.optimize._settings import Array

# The factor by which the width changes in each direction, and the most changes that are tried.
_WIDEN_FACTOR, _MAX_WIDENINGS = 32.0, 14
_NARROW_FACTOR, _MAX_NARROWINGS = 8.0, 20
# The multiples of the rounding error above which a second or a first difference is resolved.
_RESOLVED_SECOND, _RESOLVED_FIRST = 1e3, 1e8
# The disagreement of two widths, relative to the second difference, at which narrowing stops, and
# the disagreement above which the slope is reported with an error.
_CONVERGED_TOL, _ACCEPTABLE_TOL = 1e-4, 3e-3


class Derivatives(NamedTuple):
    """Finite-difference estimates for each output and variable.

    `slope` is the first derivative and `curvature` an overestimate of the second.
    `slope_error` is the error of a slope that did not converge, and zero otherwise.
    `noise` is the rounding error of the function's values.
    """

    slope: Array
    curvature: Array
    slope_error: Array
    noise: Array


class _Stencil(NamedTuple):
    """Differences of each output over three points that are `width` apart along one variable.

    `second` is the absolute second difference, `noise` the rounding error of the differences, and
    `least_change` the smaller of the two changes from f(x). `central` is False if one-sided.
    """

    width: float
    slope: Array
    second: Array
    noise: Array
    least_change: Array
    central: bool

    def is_resolved(self) -> Array:
        """Mark the outputs whose first or second difference is far above the rounding error."""
        first, noise = np.abs(self.slope) * self.width, self.noise
        return ~((self.second <= _RESOLVED_SECOND * noise) & (first <= _RESOLVED_FIRST * noise))

    def is_constant(self) -> Array:
        """Mark the outputs that have the same value at all three points of the stencil."""
        return (self.slope == 0) & (self.second == 0)

    def estimates(self) -> Array:
        """Return four rows, a column per output: slope, curvature bound, slope error (0), noise."""
        curvature = (self.second + self.noise) / self.width**2
        return np.array([self.slope, curvature, np.zeros_like(curvature), self.noise])

    def with_noise_floor(self, floor: Array) -> "_Stencil":
        """Return a copy in which each output's rounding error is at least `floor`."""
        return self._replace(noise=np.maximum(self.noise, floor))


def _lowest_set_bit(changes: Array) -> Array:
    """Return the largest power of two that divides each number, or NaN if it is 0 or not finite.

    In differences of function values, it reveals rounding that is coarser than the values' size
    suggests, as after a computation in float32 or a cancellation of large terms.
    """
    usable = np.isfinite(changes) & (changes != 0)
    fractions, exponents = np.frexp(np.where(usable, changes, 1.0))
    digits = np.ldexp(fractions, 53).astype(np.int64)
    return np.where(usable, np.ldexp((digits & -digits).astype(float), exponents - 53), np.nan)


def _widen(stencil_at: Callable[[float], _Stencil], first: _Stencil, estimates: Array) -> None:
    """Use wider finite differences for the outputs whose changes in `first` are lost in rounding.

    ``stencil_at(width)`` takes three-point differences, and `first` holds the initial ones.
    `estimates` has the rows slope, curvature bound, slope error and noise. An output's column is
    overwritten for as long as the wider slope agrees with the last one.
    """
    narrow, pending = first, ~first.is_resolved()
    if first.is_constant().any():
        # Most constant outputs do not depend on the variable, which one very wide stencil shows.
        far = stencil_at(_WIDEN_FACTOR**_MAX_WIDENINGS * first.width)
        pending &= ~(far.is_constant() & (far.width > first.width))
    for _ in range(_MAX_WIDENINGS):
        if not pending.any():
            return
        if (wide := stencil_at(_WIDEN_FACTOR * narrow.width)).width <= narrow.width:
            return
        noise = np.maximum(narrow.noise, wide.noise)
        agrees = np.abs(wide.slope - narrow.slope) <= 4 * noise / narrow.width
        # A convex function with zero slope is nowhere lower, so a decrease shows that the zero
        # came from coarse rounding.
        false_zero = (narrow.slope == 0) & (wide.least_change < -4 * wide.noise)
        pending &= (agrees | false_zero) & np.isfinite(wide.slope)
        estimates[:, pending] = wide.estimates()[:, pending]
        pending &= ~wide.is_resolved()
        narrow = wide


def _narrow(stencil_at: Callable[[float], _Stencil], first: _Stencil, estimates: Array) -> Array:
    """Reduce the finite-difference width from that of `first` until two successive widths agree.

    ``stencil_at(width)`` takes three-point differences. `estimates` has the rows slope, curvature
    bound, slope error and noise, and each output's column is overwritten with its best result,
    after Richardson extrapolation. Return each output's observed noise, which is zero unless it
    varies as no convex function can.
    """
    wide, best = first, np.full(len(first.slope), np.inf)
    observed_noise = np.zeros(len(first.slope))
    # A convex function with a negligible second difference has the slope of the chord.
    pending = ~(first.second <= 16 * first.noise) | ~np.isfinite(first.slope)
    for _ in range(_MAX_NARROWINGS):
        if not pending.any():
            break
        if not 0 < (fine := stencil_at(wide.width / _NARROW_FACTOR)).width < wide.width:
            break
        ratio, change = (wide.width / fine.width) ** 2, fine.slope - wide.slope
        error = np.maximum(np.abs(change) - 2 * fine.noise / fine.width, 0)
        misfit = np.maximum(np.abs(wide.second - ratio * fine.second) - 4 * ratio * fine.noise, 0)
        disagreement = np.maximum(error * wide.width, misfit / 100) / (wide.second + wide.noise)
        disagreement[np.abs(change) < np.abs(wide.slope) / _RESOLVED_FIRST] = 0.0
        # Values that stop changing have run out of digits, and agree for that reason alone.
        pending &= ~(fine.is_constant() & np.isfinite(best))
        # Between three points, a convex function's slopes lie between those of the two chords.
        noisy = pending & wide.central & (error * wide.width > wide.second + 4 * wide.noise)
        observed_noise[noisy] = np.maximum(error * fine.width, fine.second)[noisy]
        better = pending & (disagreement < best)
        estimate = wide.estimates()
        # Extrapolate the slope only where it changed by more than the finer width's noise.
        estimate[0] += np.where(error > 0, change * ratio / (ratio - 1), 0.0)
        estimate[2] = np.where(disagreement > _ACCEPTABLE_TOL, error, 0.0)
        estimates[:, better], best[better] = estimate[:, better], disagreement[better]
        pending &= (best > _CONVERGED_TOL) & (better | (best > _ACCEPTABLE_TOL)) & ~noisy
        wide = fine
    return observed_noise


def _partial_derivatives(
    fun: Callable[[Array], Array], x: Array, at_x: Array, index: int, lower: float, upper: float
) -> Array:
    """Take finite differences of `fun` in ``x[index]``, which stays within [lower, upper].

    `at_x` is ``fun(x)``. Return four rows with a column per output: slope, curvature bound, slope
    error and rounding noise. All are zero if the bounds fix the variable.
    """
    value = x[index]
    below, above = value - lower, upper - value

    def change(distance: float) -> Array:
        """Return the change in `fun` when the variable moves by `distance`, within its bounds."""
        moved = x.copy()
        moved[index] = min(max(value + distance, lower), upper)
        return fun(moved) - at_x

    def stencil_at(width: float) -> _Stencil:
        """Take differences of about this width: central if the bounds allow, else one-sided."""
        width = min(max(width, 16 * np.spacing(abs(value))), max(below, above) / 2.1)
        # A multiple of the floating-point spacing moves the variable without rounding, and an odd
        # multiple adds no trailing zero bits that `_lowest_set_bit` would take for rounding.
        unit = np.spacing(abs(value) + 2 * width)
        width = (2 * np.floor(width / unit / 2) - 1) * unit if width > 4 * unit else width
        if central := bool(min(below, above) > width):
            one, other = change(width), change(-width)
            slope, second, noise_factor = (one - other) / (2 * width), one + other, 1
        else:
            step = width if above > below else -width
            one, other = change(step), change(2 * step)
            slope, second, noise_factor = (4 * one - other) / (2 * step), other - 2 * one, 4
        terms = np.abs(at_x) + np.abs(one) + np.abs(slope * value)
        resolution = np.fmin(_lowest_set_bit(one), _lowest_set_bit(other))
        noise = noise_factor * np.fmax(EPSILON * terms, resolution / 2)
        return _Stencil(width, slope, np.abs(second), noise, np.fmin(one, other), central)

    def wide_stencil_at(width: float) -> _Stencil:
        """Take three-point differences of this width, with at least the noise observed so far.

        Return the initial, narrow differences instead if `fun` raises an error that far out.
        """
        try:
            return stencil_at(width).with_noise_floor(observed_noise)
        except (ArithmeticError, ValueError):
            return first

    if not max(below, above) > 0:
        return np.zeros((len(Derivatives._fields), len(at_x)))
    first = stencil_at(EPSILON ** (1 / 3) * max(1.0, abs(value)))
    estimates = first.estimates()
    observed_noise = _narrow(stencil_at, first, estimates)
    _widen(wide_stencil_at, first.with_noise_floor(observed_noise), estimates)
    return estimates


def differentiate(
    fun: Callable[[Array], Array | float], x: Array, lower: Array, upper: Array
) -> Derivatives:
    """Return the slope, curvature bound, slope error and noise of `fun` at `x`, by differences.

    `fun` is convex, scalar or vector valued, and is called only between `lower` and `upper`. The
    last axis of each result runs over the variables. Each output and variable gets its own width,
    wide enough to exceed rounding and narrow enough for a parabola to fit. A variable that its
    bounds fix gets zeros.
    """
    at_x = np.asarray(fun(x))
    columns = [
        _partial_derivatives(lambda x: np.ravel(fun(x)), x, at_x.ravel(), i, lower[i], upper[i])
        for i in range(len(x))
    ]
    return Derivatives(*np.stack(columns, axis=-1).reshape(len(columns[0]), *at_x.shape, len(x)))
