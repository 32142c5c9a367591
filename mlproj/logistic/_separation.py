"""Find out whether an unpenalised problem has no finite optimum, and which columns are to blame.

Classes are *separated* if the limits allow an endless move along which no row's loss rises and
some fall. The separation is *complete* if all fall.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._rows import for_blocks
from mlproj._rows._matrix import block_rows, take_block
from mlproj.constraints._classifier import (
    AbsoluteLimit,
    BoxLimits,
    ConvexLimits,
    Floats,
    Limits,
    LinearLimits,
    LossLimits,
)
from mlproj.logistic._links import linear_scores, link_for
from mlproj.logistic._loss import MeanLosses, Rows
from mlproj.logistic._problem import Problem
from mlproj.optimize import OptimizeResult, nearest_point
from mlproj.optimize._settings import dense

# Enough Newton steps for the engine to shed the damping that collinear columns start it with.
_PROBE_STEPS = 8
# A move of this share of the largest one is rounding, or the last of ordinary convergence.
_STILL = 1e-3
# Wolfe's method works on this many columns at most, and takes in this many rows in each round.
_MOST_COLUMNS, _ROWS_PER_ROUND, _ROUNDS = 200, 200, 30


class Separation(NamedTuple):
    columns: NDArray[np.intp]
    is_complete: bool


def find_separation(
    problem: Problem, result: OptimizeResult, sample: MeanLosses | None
) -> Separation | None:
    """Diagnose a result of a problem without a penalty.

    Near a finite optimum Newton's steps vanish. Where classes are separated the loss decays
    exponentially, so each step still moves the nearest rows' log-odds by about one.
    """
    position = problem.pieces.position(result.x)
    if _is_held_by_drift(problem) or _is_pinned_down(problem, result, sample or problem.losses):
        return None
    parameters = problem.parameters(result.x).ravel()
    cone = {name: _endless(limit, parameters) for name, limit in problem.limits.items()}
    probing = Problem(problem.losses, problem.penalty, cone)
    probe = probing.solve(probing.pieces.variables(position), 0.0, _PROBE_STEPS)
    step = probing.pieces.position(probe.x) - position
    moves = np.abs(step).reshape(problem.shape)[:, :-1].max(axis=0)
    columns = np.flatnonzero(moves > _STILL * moves.max())
    least, most, _ = _margins(problem.losses, step, columns[:0])
    if most < 0.5:
        return None
    if len(columns) <= _MOST_COLUMNS:
        hull = _Hull(probing, step, columns)
        if hull.separates(columns):
            for column in columns[np.argsort(moves[columns])]:
                if len(columns) > 1 and hull.separates(columns[columns != column]):
                    columns = columns[columns != column]
            return Separation(columns, True)
    return Separation(columns, least > _STILL * most) if least > -_STILL * most else None


def _is_held_by_drift(problem: Problem) -> bool:
    """Whether a limit on drift, which grows along every endless move, rules separation out."""
    return any(
        isinstance(limit, LossLimits) and limit.reference and np.isfinite(limit.upper[0])
        for limit in problem.limits.values()
    )


def _is_pinned_down(problem: Problem, result: OptimizeResult, losses: MeanLosses) -> bool:
    """Rule separation out cheaply, as is possible for most data.

    A separated row has no more loss than the optimality gap, so an endless move must leave the
    scores of the other rows alone. If those span all directions, there is no such move.
    """
    if not result.success:
        return False
    gap = max(result.kkt_residual**2, 1e-14) * result.fun * problem.losses.totals[0]
    coordinates = problem.coordinates
    parameters = coordinates.parameters(problem.pieces.position(result.x), coordinates.far)
    rows = losses.rows.map(_without_sure_rows, parameters, coordinates.far, 100 * gap)
    unsure = MeanLosses(rows, coordinates)
    if losses is problem.losses and unsure.totals[0] == losses.totals[0]:
        return True
    if problem.is_wide:
        return False
    spanning = Problem(unsure, problem.penalty, {})
    return bool(np.linalg.eigvalsh(spanning.hessian(spanning.null_model()))[0] > 1e-9)


def _row_margins(rows: Rows, parameters: Floats, shift: Floats | None) -> Floats:
    """Return each row's log-odds against each class, or infinity where they do not count."""
    link = link_for(len(parameters))
    margins = np.empty((max(2, len(parameters)), len(rows.labels)))

    def kernel(span: slice) -> None:
        scores = linear_scores(take_block(rows.X, span, shift), parameters)
        own = link.margins(scores, rows.labels[span])
        margins[:, span] = np.where(rows.weight[span] > 0, own, np.inf)

    for_blocks(kernel, len(rows.labels), block_rows(rows.X, len(parameters)))
    return margins


def _without_sure_rows(rows: Rows, parameters: Floats, shift: Floats | None, least: float) -> Rows:
    margins = _row_margins(rows, parameters, shift)
    widest = np.max(margins, axis=0, where=margins < np.inf, initial=0.0)
    unsure = rows.weight * np.exp(-widest) > least
    return Rows(rows.X, rows.labels, rows.weight * unsure, rows.sample_weight)


def _endless(limit: Limits, parameters: Floats) -> Limits:
    """Tighten a limit so that it allows only those moves from here that could go on for ever."""
    is_ball = isinstance(limit, AbsoluteLimit) or (
        isinstance(limit, ConvexLimits) and limit.is_ball
    )
    if isinstance(limit, AbsoluteLimit | ConvexLimits) and is_ball and np.isfinite(limit.upper[0]):
        held = parameters[limit.entries]
        return BoxLimits([""] * len(held), held, held, limit.entries)
    if not isinstance(limit, BoxLimits | LinearLimits):
        return limit
    values = (
        parameters[limit.entries] if isinstance(limit, BoxLimits) else limit.matrix @ parameters
    )
    lower, upper = (np.where(np.isinf(side), side, values) for side in (limit.lower, limit.upper))
    return replace(limit, lower=lower, upper=upper)


def _margins(
    losses: MeanLosses, move: Floats, columns: NDArray[np.intp]
) -> tuple[float, float, list[Any]]:
    """Return the least and the most that a move adds to a margin, and the rows that gain least."""
    far = losses.coordinates.far
    parts = losses.rows.collect(_worst_rows, losses.coordinates.parameters(move, far), far, columns)
    return min(part[0] for part in parts), max(part[1] for part in parts), [p[2:] for p in parts]


def _worst_rows(
    rows: Rows, parameters: Floats, shift: Floats | None, columns: NDArray[np.intp]
) -> tuple[Any, ...]:
    margins = _row_margins(rows, parameters, shift).ravel()
    counted = np.flatnonzero(margins < np.inf)
    worst = counted[np.argsort(margins[counted])[:_ROWS_PER_ROUND]]
    rivals, chosen = np.divmod(worst, max(len(rows.labels), 1))
    extremes = margins[counted].min(initial=np.inf), margins[counted].max(initial=-np.inf)
    return *extremes, dense(rows.X[chosen][:, columns]), rows.labels[chosen], rivals


class _Hull:
    """Decide complete separation by Wolfe's method.

    Each row and rival class give a point: the gradient of that margin. If the point of their
    hull nearest the origin is not the origin, moving along it widens every margin. Only the rows
    that some move has left worst off are held, and each answer is checked on all rows.
    """

    def __init__(self, problem: Problem, step: Floats, columns: NDArray[np.intp]) -> None:
        self.problem, self.columns = problem, columns
        self.points = np.empty((0, problem.shape[0], len(columns) + 1))
        self._take_in(step)

    def _take_in(self, move: Floats) -> float:
        coordinates, n_scores = self.problem.coordinates, self.problem.shape[0]
        least, _, parts = _margins(self.problem.losses, move, self.columns)
        X, labels, rivals = (np.concatenate(field) for field in zip(*parts, strict=True))
        scaled = (X - coordinates.center[self.columns]) / coordinates.scale[self.columns]
        units = np.eye(max(2, n_scores))[:, -n_scores:]
        design = np.column_stack([scaled, np.ones(len(X))])
        points = (units[labels] - units[rivals])[:, :, np.newaxis] * design[:, np.newaxis]
        self.points = np.concatenate([self.points, points])
        return least

    def separates(self, columns: NDArray[np.intp]) -> bool:
        """Whether a move of these columns and the intercept is found that widens every margin."""
        problem, own = self.problem, np.append(self.columns, -1)
        movable = problem.coordinates.free & (problem.lower < problem.upper).reshape(problem.shape)
        used = movable[:, own] & np.append(np.isin(self.columns, columns), True)
        for _ in range(_ROUNDS if used.any() else 0):
            nearest = nearest_point(self.points[:, used])
            rows, places = np.nonzero(used)
            move = np.zeros(problem.shape)
            move[rows, own[places]] = nearest.x
            if nearest.fun < 1e-9 or not self._is_allowed(move.ravel()):
                return False
            if self._take_in(move.ravel()) > 0:
                return True
        return False

    def _is_allowed(self, move: Floats) -> bool:
        problem = self.problem
        sides = [(move, problem.lower, problem.upper)]
        for limit in problem.limits.values():
            if isinstance(limit, ConvexLimits) and np.isfinite(limit.upper[0]):
                return False  # Which ways the user's own function leaves open is not known.
            if isinstance(limit, LinearLimits):
                sides.append((problem.normals(limit, move) @ move, limit.lower, limit.upper))
        return not any(
            np.any((rates < 0) & (lower > -np.inf) | (rates > 0) & (upper < np.inf))
            for rates, lower, upper in sides
        )
