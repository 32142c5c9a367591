"""A test of optimality that neither an extreme row nor a near-dependency can fool.

The Newton decrement estimates the gap only while the curvature stays as it is. Let the Newton step
change each probability by its linear term. The results satisfy the dual's equations, and they are
still probabilities if no margin grows by one. Then the duality gap is about half the decrement.

A row whose margin would grow by more is *fleeing*. Its loss decays exponentially, and until that
is over, its curvature can hide any gain that the other rows have to make.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import LabelledRows, row_lengths
from mlproj._linear.diagnostics._dependence import Resolved, resolve
from mlproj._linear.problem._loss import MeanLosses
from mlproj._linear.problem._problem import Problem
from mlproj._linear.solve._residuals import Residuals
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult

_FLEEING = 0.5
# The rounding error of a mean loss's slope in a scaled variable.
_LEVEL = 1e-14
# The engine's metric and that of the examination may differ by this factor.
_LEEWAY = 10.0
# What rounding leaves unknown of the objective, per unit of itself and of the position.
_OWN_ROUNDING, _SCORE_ROUNDING = 1e-12, 1e-16
# Past the first margin a row's loss is zero in floating point. Past the second, a row of ordinary
# length has too little curvature to hide anything.
_UNDERFLOW, _HARMLESS = 745.0, 30.0
# A wide problem is searched for near-dependencies among at most this many parameters: those that
# the penalty holds by less than this, in scaled variables.
_MOST_ENTRIES, _WEAKLY_HELD = 300, 1e-6


class Curvature(NamedTuple):
    """The Lagrangian's Hessian: resolved at ``entries`` of the position, and diagonal elsewhere."""

    entries: NDArray[np.intp]
    resolved: Resolved
    diagonal: Floats | None

    @classmethod
    def at(
        cls, problem: Problem, losses: MeanLosses, position: Floats, prices: Mapping[str, Floats]
    ) -> "Curvature":
        """Measure it on ``losses``, which are the problem's own or a sample of them."""
        coordinates = problem.coordinates
        columns, diagonal, operator = None, None, None
        entries = np.flatnonzero(coordinates.free)
        if problem.is_wide:
            operator = problem.lagrangian_products(losses, position, prices)
            columns, diagonal = _weakly_held_columns(problem), operator.diagonal
            entries = np.intersect1d(entries, coordinates.entries(columns))
        matrix = problem.lagrangian_matrix(losses, position, prices, columns)
        places = np.searchsorted(coordinates.entries(columns), entries)

        def product(move: Floats) -> Floats:
            nonlocal operator
            operator = operator or problem.lagrangian_products(losses, position, prices)
            return operator.product(np.bincount(entries, move, len(position)))[entries]

        resolved = resolve(matrix[places][:, places], product, coordinates.sizes[entries])
        return cls(entries, resolved, diagonal)

    def newton_step(self, gradient: Floats) -> Floats:
        step = np.zeros(len(gradient))
        if self.diagonal is not None:
            np.divide(-gradient, self.diagonal, out=step, where=self.diagonal > 0)
        step[self.entries] = self.resolved.newton_step(gradient[self.entries])
        return step

    def residuals(self, problem: Problem, x: Floats, more: Any = ()) -> Residuals:
        """State the nearly flat directions, and ``more`` of the basis, in engine variables."""
        pieces, resolved = problem.pieces, self.resolved
        leading = pieces.leading(x)[self.entries]
        signs, own = pieces.sign[leading], np.append(resolved.residuals, more).astype(np.intp)
        moves = np.zeros((len(x), len(own)))
        moves[leading] = signs[:, np.newaxis] * resolved.basis[:, own] * signs[own]
        return Residuals(leading[own], moves)


def _weakly_held_columns(problem: Problem) -> NDArray[np.intp]:
    """Choose the widest of them, where rounding is the smallest share, and then the intercept."""
    width, scale = problem.shape[1], problem.coordinates.scale
    weak = np.flatnonzero((problem.ridge + problem.lasso)[: width - 1] < _WEAKLY_HELD)
    widest = weak[np.argsort(-scale[weak], kind="stable")[: _MOST_ENTRIES // problem.shape[0]]]
    return np.append(np.sort(widest), width - 1)


class Examination:
    """The engine's result, judged on the problem's own losses or on a sample of them.

    ``is_within`` says that the estimated gap in the objective meets the tolerance. It leaves out
    the gain, if the result ``may_slide``, along directions without curvature.
    """

    def __init__(
        self, problem: Problem, losses: MeanLosses, result: OptimizeResult, tol: float
    ) -> None:
        self._problem, self._losses, self._x = problem, losses, result.x
        self._position = problem.pieces.position(result.x)
        prices = problem.prices(result.multipliers)
        self._curvature = Curvature.at(problem, losses, self._position, prices)
        gradient, complementarity = problem.kkt_errors(result)
        self._step = self._curvature.newton_step(gradient)
        extent = 1 + np.abs(self._position).sum()
        allowed = (_LEEWAY * tol**2 + _OWN_ROUNDING) * result.fun + _SCORE_ROUNDING * extent

        # Where the loss is flat, an L1 term can still slope, for as far as its kinks are away.
        entries, resolved, _ = self._curvature
        flat = resolved.basis[:, resolved.flat]
        slopes = np.abs(gradient[entries] @ flat) / np.abs(flat).sum(axis=0)
        self._sloping = resolved.flat[(slopes > _LEVEL) & (slopes * extent > allowed)]
        self.is_level = bool(np.all(slopes <= _LEVEL))
        self.has_dependence = bool(len(resolved.flat) + len(resolved.residuals))
        gap = complementarity - float(gradient @ self._step)
        self.residual = float(np.sqrt(max(gap, 0.0) / (result.fun or 1.0)))
        self.is_within = bool(gap <= allowed)
        self.may_slide = bool(len(self._sloping))

    @property
    def residuals(self) -> Residuals:
        """The variables in which the engine should go on."""
        return self._curvature.residuals(self._problem, self._x, self._sloping)

    def has_fleeing_rows(self, lengths_known: bool) -> bool:
        """Unless the scales are those of the columns' bulk, any row may be a long one."""
        losses = self._losses
        # In standard units no row is longer than this, so a short enough step needs no pass.
        if not lengths_known and 4 * losses.longest_row * np.abs(self._step).sum() < _FLEEING:
            return False
        measures = losses.margins(self._position), losses.margins(self._step)
        scales = (losses.coordinates.center, losses.coordinates.scale) if lengths_known else None
        return any(losses.rows.collect(_flees, *measures, scales))


def _flees(
    rows: LabelledRows, margins: Any, gains: Any, scales: tuple[Floats, Floats] | None
) -> bool:
    if not (fleeing := ((own := gains(rows)) > _FLEEING) & (own < np.inf)).any():
        return False
    reach = _UNDERFLOW if scales is None else _HARMLESS + 2 * np.log(row_lengths(rows.X, *scales))
    return bool(np.any(fleeing & (margins(rows) < reach)))
