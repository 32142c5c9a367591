"""Terms whose effect is continuous: splines and straight lines."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import format_list
from mlproj._rows import MISSING, Floats, Matrix, read_numbers
from mlproj.additive.terms._base import Entries, Located, Term

# The weight of a spline's squared first differences in its penalty, beside that of one for the
# second differences. It keeps slopes finite, and lets a useless feature be smoothed away.
_SLOPE_PENALTY = 0.003
# The few values of a count, a rating or a code often have one large step, as from none to some.
# With this weight the curve does not carry that step's slope on to the other values.
_DISCRETE_SLOPE_PENALTY = 1.0

Range = tuple[float, float]
EVERYWHERE: Range = (-np.inf, np.inf)


def first_differences(size: int) -> Floats:
    """Return the dense matrix D with ``D @ b == np.diff(b)``, for b of length ``size``."""
    return np.diff(np.eye(size), axis=0)


def second_differences(gaps: Floats) -> Floats:
    """Return the matrix of second differences for values at points that are ``gaps`` apart.

    Each is the change of slope at a point times the harmonic mean of its two gaps. So they do not
    depend on the units of the gaps, and are all zero on a straight line.
    """
    steps, after = (
        first_differences(len(gaps) + 1),
        (gaps[1:] / (gaps[:-1] + gaps[1:]))[:, np.newaxis],
    )
    before = (gaps[:-1] / (gaps[:-1] + gaps[1:]))[:, np.newaxis]
    return 2 * (before * steps[1:] - after * steps[:-1])


def locate_in_intervals(numbers: Floats, knots: Floats) -> Located:
    """Return each number's interval between the knots (`MISSING` for NaN), and its position in it.

    Positions run from 0 to 1 in each interval, and go below 0 or above 1 beyond the outer knots.
    """
    index, missing = np.searchsorted(knots[1:-1], numbers, "right"), np.isnan(numbers)
    position = (numbers - knots[index]) / np.diff(knots)[index]
    index[missing], position[missing] = MISSING, 0.0
    return Located(index, position)


@dataclass(frozen=True)
class CurveTerm(Term):
    """A continuous effect, constant outside the range ``moving``.

    Between an outer knot and the end of that range it is a straight line. A cell outside the range
    ``plausible`` is extrapolated so far that it gets a warning.
    """

    moving: Range = field(default=EVERYWHERE, kw_only=True)
    plausible: Range = field(default=EVERYWHERE, kw_only=True)

    def _numbers(self, column: pd.Series) -> Floats:
        """Read the column as floats, clipped to the range in which the effect varies."""
        return np.clip(read_numbers(column, self.name), *self.moving)

    def describe_unusual(self, column: pd.Series) -> str | None:
        """Return a warning's text on the values outside the range ``plausible``, or None."""
        if self.plausible == EVERYWHERE:
            return None
        numbers, (low, high) = self._numbers(column), self.plausible
        if not len(far := np.unique(numbers[(numbers < low) | (numbers > high)])):
            return None
        return (
            f"the values {format_list(far.tolist())}, far beyond those of training. Its shape "
            "carries the effect on as a straight line. If they are codes for unknown values, "
            "list them in special_values."
        )


@dataclass(frozen=True)
class SplineTerm(CurveTerm):
    """Quadratic B-splines.

    The slope is piecewise linear, so the coefficients have a shape just if the curve has it.
    ``is_discrete`` says that the column has so few values that each is a knot.
    """

    knots: Floats
    is_discrete: bool = field(default=False, kw_only=True)

    n_entries = 3

    @property
    def size(self) -> int:
        """The number of B-splines, which is one more than that of knots."""
        return len(self.knots) + 1

    @cached_property
    def _gaps(self) -> Floats:
        """The distances between the coefficients' Greville abscissae."""
        return np.convolve(np.diff(self.knots), [0.5, 0.5])

    @cached_property
    def outer_values(self) -> tuple[Floats, Floats]:
        """For each interval, its first B-spline's value at its start, and its last's at its end."""
        halves = np.diff(self.knots) / 2
        return halves / self._gaps[:-1], halves / self._gaps[1:]

    def locate(self, column: pd.Series) -> Located:
        """Return each cell's knot interval (or `MISSING`), and the fraction of the way along it."""
        return locate_in_intervals(self._numbers(column), self.knots)

    def _value_entries(self, index: NDArray[np.intp], position: Floats | None) -> Entries:
        """Return the three nonzero B-splines of each cell, as (columns, values) pairs.

        ``index`` is the cell's knot interval, and ``position`` the fraction of the way along it.
        Outside [0, 1] the B-splines go on as straight lines.
        """
        assert position is not None
        inside = np.clip(position, 0.0, 1.0)
        # Inside, these are (1 - position)**2 and position**2. Outside they are the tangents.
        mirrored = 2 * position - inside
        first = self.outer_values[0][index] * (1 - inside) * (1 - mirrored)
        last = self.outer_values[1][index] * inside * mirrored
        return [(index, first), (index + 1, 1 - first - last), (index + 2, last)]

    def differences(self, order: int) -> Floats:
        """Return D with ``D @ coef >= 0`` if the spline is increasing (order 1) or convex (2)."""
        return first_differences(self.size) if order == 1 else second_differences(self._gaps)

    def roughness(self) -> tuple[Matrix, int]:
        """Return the penalty matrix of second and first differences, and its rank."""
        weight = _DISCRETE_SLOPE_PENALTY if self.is_discrete else _SLOPE_PENALTY
        steps, bends = self.differences(1), self.differences(2)
        return bends.T @ bends + weight * steps.T @ steps, self.size - 1

    def grid(self) -> Floats:
        """Return values at which to tabulate the effect: the knots, with ten steps between each."""
        places = np.arange(len(self.knots))
        return np.interp(np.linspace(0, places[-1], 10 * places[-1] + 1), places, self.knots)


@dataclass(frozen=True)
class LinearTerm(Term):
    """A straight line through the mean, whose coefficient is in the units of X."""

    mean: float
    deviation: float
    ends: Floats

    can_shift = False

    @property
    def size(self) -> int:
        """One coefficient, the slope."""
        return 1

    def locate(self, column: pd.Series) -> Located:
        """Return code 0 and position ``x - mean`` for each cell, or `MISSING` and 0 if missing."""
        missing = np.isnan(numbers := read_numbers(column, self.name))
        return Located(np.where(missing, MISSING, 0), np.where(missing, 0.0, numbers - self.mean))

    def entries(self, cells: Located) -> Entries:
        """Return ``x - mean`` for ordinary cells, and a centred indicator for each extra."""
        assert cells.position is not None
        extras = enumerate(self.extras, 1)
        return [(0, cells.position), *((j, (cells.code == x.code) - x.share) for j, x in extras)]

    def bounded_entries(self, index: NDArray[np.intp], position: Floats | None) -> Entries:
        """Return two basis functions, which interpolate between the ends of the training range."""
        assert position is not None
        along = np.interp(position + self.mean, self.ends[[0, -1]], [0.0, 1.0])
        return [(index, 1 - along), (index + 1, along)]

    def bounded_differences(self, order: int) -> Matrix:
        """Return `differences` for the line's values at the two ends of the training range."""
        return self.differences(order) @ first_differences(2) / np.ptp(self.ends)

    def differences(self, order: int) -> Floats:
        """Return D with ``D @ coef >= 0`` if the line rises (order 1). For order 2, D is empty."""
        return np.full((2 - order, 1), self.deviation)

    def roughness(self) -> tuple[Matrix, int]:
        """Return a zero penalty matrix and its rank, 0, as a line is not smoothed."""
        return np.zeros((1, 1)), 0

    def fixed_penalty(self, shares: Floats, total_weight: float) -> Matrix:
        """Return a diagonal ridge matrix on the slope and the effects of the extras.

        It keeps them finite where they separate the classes. The arguments are unused.
        """
        return np.diag([0.01 * self.deviation**2, *[1.0] * len(self.extras)])

    def spread(self, coef: Floats, shares: Floats) -> float:
        """Return the effect's standard deviation on the training rows. ``shares`` is unused.

        ``coef`` is the slope, followed by the effects of the extras.
        """
        own = np.array([extra.share for extra in self.extras])
        squares = np.append((1 - own.sum()) * self.deviation**2, own) @ coef**2
        return float(np.sqrt(max(squares - (own @ coef[1:]) ** 2, 0.0)))

    def grid(self) -> Floats:
        """Return the least and the greatest training value, at which to tabulate the effect."""
        return self.ends
