"""Find out whether an unpenalised problem has no finite optimum, and which columns are to blame.

Classes are *separated* if the limits allow an endless move along which no row's loss rises and
some fall. The separation is *complete* if all fall.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from mlproj._kernels import LabelledRows, row_lengths
from mlproj._linear.diagnostics._optimality import Curvature
from mlproj._linear.problem._coordinates import Coordinates
from mlproj._linear.problem._loss import MeanLosses
from mlproj._linear.problem._problem import Problem
from mlproj._linear.solve._residuals import Residuals
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult, dense, nearest_point

# Without a penalty, a loss this small is worth a look for separation before going on.
PERFECT = 1e-10
# Far along an endless move the loss is too flat to show the way. These stop short of that.
_SETTLED_TOL, _SETTLED_STEPS = 1e-5, 100
# Enough Newton steps for the engine to shed the damping that collinear columns start it with.
_PROBE_STEPS = 8
# A move of this share of the largest one is rounding, or the last of ordinary convergence.
_STILL = 1e-3
# Wolfe's method works on this many columns at most, and takes in this many rows in each round.
_MOST_COLUMNS, _ROWS_PER_ROUND, _ROUNDS = 200, 200, 30
# In units of the columns' scales.
_LONGEST_ROW = 8.0
# The linear program has at most this many parameters, and this many rounds of cuts.
_MOST_VARIABLES, _MOST_CUTS = 2000, 100
# A longer move than this only magnifies the rounding of columns that nearly depend on each other.
_LONGEST_MOVE = 1e5
# The linear program's answer is exact to this share of its size.
_ROUNDING = 1e-8
# The status by which linprog says that there is no solution.
_INFEASIBLE = 2


class Separation(NamedTuple):
    columns: NDArray[np.intp]
    is_complete: bool


def find_separation(problem: Problem) -> Separation | None:
    """Diagnose a problem without a penalty, whose scales are those of the columns' bulk.

    Near a finite optimum Newton's steps vanish. Where classes are separated the loss decays
    exponentially, so each step still moves the nearest rows' log-odds by about one. That needs rows
    of like length and independent columns. So long rows are shrunk, which changes no margin's
    sign, and nearly dependent columns give way to their residuals.
    """
    losses = with_short_rows(problem.losses)
    # A limit on a loss cannot stop a move that raises no row's loss.
    limits = {
        name: own for name, own in problem.limits.items() if name not in problem.stated.losses
    }
    problem = Problem(losses, problem.penalty, limits)
    path = [problem.null_model()]

    def record(intermediate_result: OptimizeResult) -> None:
        path.append(intermediate_result.x)
        if intermediate_result.fun < PERFECT:
            raise StopIteration

    _residuals(problem, path[0]).solve(
        problem, path[0], _SETTLED_TOL, _SETTLED_STEPS, callback=record
    )
    position, parameters = problem.pieces.position(path[-1]), problem.parameters(path[-1]).ravel()
    cone = {name: limit.recession(parameters) for name, limit in problem.limits.items()}
    endless = Problem(problem.losses, problem.penalty, cone)
    residuals = _residuals(endless, endless.null_model())
    # The last steps are the best guide, unless they head for a limit that would end them.
    for earlier in path[-2:-5:-1]:
        step = position - problem.pieces.position(earlier)
        if _is_allowed(endless, step) and (found := _separation_along(endless, residuals, step)):
            break
    else:
        probe = residuals.solve(endless, endless.pieces.variables(position), 0.0, _PROBE_STEPS)
        step = endless.pieces.position(probe.x) - position
        found = _separation_along(endless, residuals, step)
    # Complete separation has been proved. Any other verdict rests on a step of limited accuracy.
    return found if found and found.is_complete else _by_linear_program(endless, step, found)


def _by_linear_program(
    problem: Problem, move: Floats, guess: Separation | None
) -> Separation | None:
    """Seek the endless move d of least L1 norm. The ``guess`` stands unless that refutes it.

    It solves ``G @ d >= 0`` and ``g @ d <= -1`` within the limits. The rows of G are the margins'
    gradients, and the loss's gradient g is minus a positive combination of them all. A cutting-
    plane method takes in the margins that the last move lowers, starting from ``move``.
    """
    size, columns = problem.pieces.size, np.arange(problem.shape[1] - 1)
    slopes = problem.losses.evaluate(problem.pieces.position(problem.null_model()))[1][0]
    if problem.stated.convex or size > _MOST_VARIABLES or not slopes.any():
        return guess
    cuts = [sparse.csr_array(slopes[np.newaxis] / np.abs(slopes).max())]
    for limit in problem.stated.linear.values():
        normals = sparse.csr_array(problem.normals(limit))
        cuts += [normals[limit.upper < np.inf], -normals[limit.lower > -np.inf]]
    # A move is the difference of two parts that are not negative, so its L1 norm is their sum.
    is_open = np.append(problem.upper == np.inf, problem.lower == -np.inf)
    reach = np.where(is_open & np.tile(problem.coordinates.free.ravel(), 2), _LONGEST_MOVE, 0.0)
    for number in range(_MOST_CUTS):
        least, most, gradients = _lowest_margins(problem, move, columns)
        if number and least > -_ROUNDING * most:
            moves = np.abs(move).reshape(problem.shape)[:, :-1].max(axis=0)
            return guess or Separation(np.flatnonzero(moves > _ROUNDING * moves.max()), False)
        cuts.append(-sparse.csr_array(gradients.reshape(-1, size)))
        matrix = sparse.vstack(cuts)
        limits = np.append(-1.0, np.zeros(matrix.shape[0] - 1))
        bounds = np.column_stack([0 * reach, reach])
        found = linprog(np.ones(2 * size), sparse.hstack([matrix, -matrix]), limits, bounds=bounds)
        if not found.success:
            return None if found.status == _INFEASIBLE else guess
        move = found.x[:size] - found.x[size:]
    return guess


def with_short_rows(losses: MeanLosses) -> MeanLosses:
    """Return the objective's loss alone, with rows that lie far out scaled down."""
    return losses.on(losses.rows.map(_shortened, losses.coordinates))


def _shortened(rows: LabelledRows, coordinates: Coordinates) -> LabelledRows:
    lengths = row_lengths(rows.X, coordinates.center, coordinates.scale)
    return rows._replace(subsets=(), shrink=np.minimum(_LONGEST_ROW / lengths, 1.0))


def _residuals(problem: Problem, x: Floats) -> Residuals:
    """Find the columns' own near-dependencies, at scores of zero, where all rows count alike."""
    curvature = Curvature.at(problem, problem.losses, np.zeros(problem.pieces.size), {})
    return curvature.residuals(problem, x)


def _separation_along(problem: Problem, residuals: Residuals, step: Floats) -> Separation | None:
    # The last of ordinary convergence can be a long move in columns that nearly cancel.
    pieces = problem.pieces
    main = residuals.without_small_parts(pieces.pull_back(step), _STILL)
    moves = np.abs(pieces.position(main)).reshape(problem.shape)[:, :-1].max(axis=0)
    columns = np.flatnonzero(moves > _STILL * moves.max())
    least, most, _ = _margins(problem.losses, step, columns[:0])
    if most < 0.5:
        return None
    if len(columns) <= _MOST_COLUMNS:
        hull = _Hull(problem, step, columns)
        if hull.separates(columns):
            for column in columns[np.argsort(moves[columns])]:
                if len(columns) > 1 and hull.separates(columns[columns != column]):
                    columns = columns[columns != column]
            return Separation(columns, True)
    return Separation(columns, least > _STILL * most) if least > -_STILL * most else None


def may_be_separated(problem: Problem, result: OptimizeResult, typical: MeanLosses) -> bool:
    """Rule separation out cheaply, as is possible for most data. ``typical`` may be a sample.

    A separated row has no more loss than the optimality gap, so an endless move must leave the
    margins of the other rows alone. If every such move leaves all margins alone, there is none.
    """
    if any(limit.reference and limit.is_finite for limit in problem.stated.losses.values()):
        return False  # Drift grows along every endless move.
    if not result.success:
        return True
    gap = max(result.kkt_residual**2, 1e-14) * result.fun * problem.losses.totals[0]
    margins = problem.losses.margins(problem.pieces.position(result.x))
    rows = typical.rows.map(_without_sure_rows, margins, 1e3 * gap)
    unsure = typical.on(rows)
    if typical is problem.losses and unsure.totals[0] == typical.totals[0]:
        return False
    if problem.is_wide or not unsure.rivals.any():
        return True
    spanning = Problem(unsure, problem.penalty, {})
    curvatures, axes = np.linalg.eigh(spanning.hessian(spanning.null_model()))
    if not (flat := axes[:, curvatures < 1e-9]).size:
        return False
    move = spanning.pieces.position(flat @ np.random.default_rng(0).normal(size=flat.shape[1]))
    least, most, _ = _margins(problem.losses, move, np.arange(0))
    return max(-least, most) > 1e-6


def _without_sure_rows(rows: LabelledRows, measure: Any, least: float) -> LabelledRows:
    margins = measure(rows)
    widest = np.max(margins, axis=0, where=margins < np.inf, initial=0.0)
    unsure = rows.weight * np.exp(-widest) > least
    return LabelledRows(rows.X, rows.labels, rows.weight * unsure, rows.sample_weight)


def _margins(
    losses: MeanLosses, move: Floats, columns: NDArray[np.intp]
) -> tuple[float, float, list[Any]]:
    """Return the least and the most that a move adds to a margin, and the rows that gain least."""
    parts = losses.rows.collect(_worst_rows, losses.margins(move), columns)
    return min(part[0] for part in parts), max(part[1] for part in parts), [p[2:] for p in parts]


def _worst_rows(rows: LabelledRows, measure: Any, columns: NDArray[np.intp]) -> tuple[Any, ...]:
    margins = measure(rows).ravel()
    counted = np.flatnonzero(margins < np.inf)
    worst = counted[np.argsort(margins[counted])[:_ROWS_PER_ROUND] if len(columns) else slice(0)]
    rivals, chosen = np.divmod(worst, max(len(rows.labels), 1))
    extremes = margins[counted].min(initial=np.inf), margins[counted].max(initial=-np.inf)
    return *extremes, dense(rows.X[chosen][:, columns]), rows.labels[chosen], rivals


def _lowest_margins(
    problem: Problem, move: Floats, columns: NDArray[np.intp]
) -> tuple[float, float, Floats]:
    """Do as `_margins`, but return those margins' gradients in these columns and the intercept."""
    coordinates, n_scores = problem.coordinates, problem.shape[0]
    least, most, parts = _margins(problem.losses, move, columns)
    X, labels, rivals = (np.concatenate(field) for field in zip(*parts, strict=True))
    scaled = (X - coordinates.center[columns]) / coordinates.scale[columns]
    # Margins are linear in the scores, so their slopes are their values at unit scores.
    family, every = problem.losses.family, np.arange(len(X))
    units = (np.repeat(unit[:, np.newaxis], len(X), axis=1) for unit in np.eye(n_scores))
    slopes = np.column_stack([family.margins(own, labels)[rivals, every] for own in units])
    design = np.column_stack([scaled, np.ones(len(X))])
    design /= np.maximum(np.abs(design).max(axis=1, keepdims=True) / _LONGEST_ROW, 1.0)
    return least, most, slopes[:, :, np.newaxis] * design[:, np.newaxis]


def _is_allowed(problem: Problem, move: Floats) -> bool:
    """Whether the limits let a move go on for ever."""
    if problem.stated.convex:
        return False  # Which ways the user's own function leaves open is not known.
    sides = [(move, problem.lower, problem.upper)]
    sides += [(problem.normals(x) @ move, x.lower, x.upper) for x in problem.stated.linear.values()]
    return not any(
        np.any((rates < 0) & (lower > -np.inf) | (rates > 0) & (upper < np.inf))
        for rates, lower, upper in sides
    )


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
        least, _, points = _lowest_margins(self.problem, move, self.columns)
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
            if nearest.fun < 1e-9 or not _is_allowed(problem, move.ravel()):
                return False
            if self._take_in(move.ravel()) > 0:
                return True
        return False
