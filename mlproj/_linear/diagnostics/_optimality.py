"""Estimate a fit's duality gap in a way that outliers and nearly dependent columns cannot mislead.

The Newton decrement estimates the gap only while the curvature stays as it is. Let the Newton step
change each probability by its linear term. The results satisfy the dual's equations, and they are
still probabilities if no margin grows by one. Then the duality gap is about half the decrement.

A row whose margin would grow by more has *vanishing curvature*: its loss decays exponentially
along the step. Until that is over, its curvature can hide any gain that the other rows could make.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import LabelledRows, row_lengths
from mlproj._linear.diagnostics._dependence import FactoredHessian, factor_hessian
from mlproj._linear.problem._loss import MeanLosses
from mlproj._linear.problem._problem import Problem
from mlproj._linear.solve._residuals import ResidualBasis
from mlproj._rows import Floats
from mlproj._tolerances import SUM_ROUNDING
from mlproj.optimize import OptimizeResult, OutsideTest

# The gap estimate holds only if a Newton step raises no margin by more than this.
_MAX_MARGIN_STEP = 0.5
# The rounding error of a mean loss's slope in a scaled variable.
_SLOPE_ROUNDING = 1e-14
# The engine's estimate of the gap and that of the examination may differ by this factor.
_GAP_LEEWAY = 10.0
# The error in the objective from rounding the scores, per unit of the position's L1 norm.
_OBJECTIVE_ERROR_PER_UNIT = 1e-16
# Past the first margin a row's loss is zero in floating point. Past the second, a row of ordinary
# length has too little curvature to hide anything.
_UNDERFLOW_MARGIN, _HARMLESS_MARGIN = 745.0, 30.0
# A wide problem is searched for near-dependencies among at most this many parameters, of those
# whose penalty in scaled variables is below the second number.
_MOST_ENTRIES, _WEAK_PENALTY = 300, 1e-6

# A function that gives the margins of a part of the rows, as an array of classes by rows.
Margins = Callable[[LabelledRows], Floats]


class Curvature(NamedTuple):
    """The Lagrangian's Hessian in the position, which is the vector of scaled parameters.

    It is ``factored`` in full at ``entries``. A wide problem has only its ``diagonal`` elsewhere.
    """

    entries: NDArray[np.intp]
    factored: FactoredHessian
    diagonal: Floats | None

    @classmethod
    def at(
        cls, problem: Problem, losses: MeanLosses, position: Floats, prices: Mapping[str, Floats]
    ) -> "Curvature":
        """Compute and factor the Lagrangian's Hessian at the standardised parameters ``position``.

        ``prices`` are multipliers by limit name, and ``losses`` may be on a sample of the rows. If
        the problem ``is_wide``, only weakly penalised columns are factored; the rest is diagonal.
        """
        coordinates = problem.coordinates
        columns, diagonal, operator = None, None, None
        entries = np.flatnonzero(coordinates.free)
        if problem.is_wide:
            operator = problem.lagrangian_products(losses, position, prices)
            columns, diagonal = _weakly_penalised_columns(problem), operator.diagonal
            entries = np.intersect1d(entries, coordinates.entries(columns))
        matrix = problem.lagrangian_matrix(losses, position, prices, columns)
        places = np.searchsorted(coordinates.entries(columns), entries)

        def product(move: Floats) -> Floats:
            """Return the Hessian's block at ``entries`` times ``move``, with no matrix formed."""
            nonlocal operator
            operator = operator or problem.lagrangian_products(losses, position, prices)
            return operator.product(np.bincount(entries, move, len(position)))[entries]

        factored = factor_hessian(matrix[places][:, places], product, coordinates.sizes[entries])
        return cls(entries, factored, diagonal)

    def newton_step(self, gradient: Floats) -> Floats:
        """Return ``-inv(Hessian) @ gradient``, with no move along directions without curvature."""
        step = np.zeros(len(gradient))
        if self.diagonal is not None:
            np.divide(-gradient, self.diagonal, out=step, where=self.diagonal > 0)
        step[self.entries] = self.factored.newton_step(gradient[self.entries])
        return step

    def residual_basis(
        self, problem: Problem, x: Floats, more: NDArray[np.intp] | tuple[()] = ()
    ) -> ResidualBasis:
        """Return a change of the engine's variables, at ``x``, that conditions the Hessian well.

        It replaces each nearly dependent column by its residual on the others. ``more`` indexes
        further directions in ``factored.basis``, without curvature, that also become variables.
        """
        splitting, factored = problem.splitting, self.factored
        leading = splitting.leading(x)[self.entries]
        signs, own = splitting.sign[leading], np.append(factored.residuals, more).astype(np.intp)
        moves = np.zeros((len(x), len(own)))
        moves[leading] = signs[:, np.newaxis] * factored.basis[:, own] * signs[own]
        return ResidualBasis(leading[own], moves)


def sees_all_dependence(problem: Problem) -> bool:
    """Whether an examination factors the Hessian in every column that has almost no penalty."""
    n_weak = int(np.count_nonzero(_is_weakly_penalised(problem)))
    return not problem.is_wide or n_weak <= _MOST_ENTRIES // problem.coordinates.n_coef_rows


def _is_weakly_penalised(problem: Problem) -> NDArray[np.bool_]:
    """Return the mask of the columns of X whose penalty in scaled variables is almost zero."""
    return (problem.ridge + problem.lasso)[: problem.shape[1] - 1] < _WEAK_PENALTY


def _weakly_penalised_columns(problem: Problem) -> NDArray[np.intp]:
    """Return the indices of the columns to test for near-dependence when there are too many.

    Of those with almost no penalty, take the ones with the largest scales, up to _MOST_ENTRIES
    parameters. The intercept's index comes last.
    """
    width, scale = problem.shape[1], problem.coordinates.scale
    weak = np.flatnonzero(_is_weakly_penalised(problem))
    most = _MOST_ENTRIES // problem.coordinates.n_coef_rows
    widest = weak[np.argsort(-scale[weak], kind="stable")[:most]]
    return np.append(np.sort(widest), width - 1)


class Examination:
    """An independent estimate of a result's gap, on the problem's own losses or a sample of them.

    ``test`` holds the findings for the termination policy, except `has_vanishing_curvature`, which
    can cost a pass over the rows. ``residual`` is the square root of the relative gap.
    ``has_dependence`` says that some columns are dependent or nearly so, and
    ``has_slope_without_curvature`` that the objective has any slope along such a dependency.
    """

    def __init__(
        self, problem: Problem, losses: MeanLosses, result: OptimizeResult, tol: float
    ) -> None:
        self._problem, self._losses, self._x = problem, losses, result.x
        self._position = problem.splitting.position(result.x)
        prices = problem.prices(result.multipliers)
        self._curvature = Curvature.at(problem, losses, self._position, prices)
        gradient, complementarity = problem.kkt_errors(result)
        self._step = self._curvature.newton_step(gradient)
        gap = complementarity - float(gradient @ self._step)
        extent = 1 + np.abs(self._position).sum()
        allowed = (
            _GAP_LEEWAY * tol**2 + SUM_ROUNDING
        ) * result.fun + _OBJECTIVE_ERROR_PER_UNIT * extent

        # Where the loss is flat, an L1 term can still fall, as far as its next kink.
        entries, factored, _ = self._curvature
        flat = factored.basis[:, factored.flat]
        slopes = np.abs(gradient[entries] @ flat) / np.abs(flat).sum(axis=0)
        self._descending = factored.flat[(slopes > _SLOPE_ROUNDING) & (slopes * extent > allowed)]

        self.test = OutsideTest(gap, allowed, has_flat_descent=len(self._descending) > 0)
        self.residual = float(np.sqrt(max(gap, 0.0) / (result.fun or 1.0)))
        self.has_dependence = bool(len(factored.flat) + len(factored.residuals))
        self.has_slope_without_curvature = not np.all(slopes <= _SLOPE_ROUNDING)

    def basis(self) -> ResidualBasis:
        """Return the change of variables that replaces nearly dependent columns by residuals."""
        return self._curvature.residual_basis(self._problem, self._x, self._descending)

    def has_vanishing_curvature(self, scales_are_robust: bool) -> bool:
        """Whether a Newton step changes a row's curvature enough to void the duality gap estimate.

        It does if it raises the log-odds of the row's own class by over _MAX_MARGIN_STEP. Rows
        fitted too well to matter are left out: those whose loss underflows or, if the columns'
        ``scales_are_robust`` to outliers, is negligible for the row's length.
        """
        losses, coordinates = self._losses, self._losses.coordinates
        # In standard units no row is longer than this, so a short enough step needs no pass.
        largest_change = 4 * losses.longest_row * np.abs(self._step).sum()
        if not scales_are_robust and largest_change < _MAX_MARGIN_STEP:
            return False
        margins, changes = losses.margins(self._position), losses.margins(self._step)
        scales = (coordinates.center, coordinates.scale) if scales_are_robust else None
        return any(losses.rows.collect(_has_large_margin_step, margins, changes, scales))


def _has_large_margin_step(
    rows: LabelledRows, margins: Margins, changes: Margins, scales: tuple[Floats, Floats] | None
) -> bool:
    """Whether a step raises by more than _MAX_MARGIN_STEP a margin that is small enough to matter.

    A margin is the log-odds of a row's class against another. ``margins(rows)`` gives them now, and
    ``changes(rows)`` what the step adds. With the columns' robust centre and spread ``scales``, a
    margin matters up to a cap that grows with the row's length; with None, until its loss
    underflows.
    """
    change = changes(rows)
    if not (is_large := (change > _MAX_MARGIN_STEP) & (change < np.inf)).any():
        return False
    harmless: float | Floats = _UNDERFLOW_MARGIN
    if scales is not None:
        harmless = _HARMLESS_MARGIN + 2 * np.log(row_lengths(rows.X, *scales))
    return bool(np.any(is_large & (margins(rows) < harmless)))
