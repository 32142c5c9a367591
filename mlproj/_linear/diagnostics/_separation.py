"""Find out whether an unpenalised problem has no finite optimum, and which columns cause that.

A row's *margins* are the amounts by which its scores favour its own class over each other one. A
*separating direction* is one that the limits allow without end, and along which no margin falls and
some rise. The separation is *complete* if all rise, and otherwise quasi-complete.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from mlproj._kernels import LabelledRows, row_lengths
from mlproj._linear.diagnostics._optimality import Curvature, Margins
from mlproj._linear.problem._coordinates import Coordinates
from mlproj._linear.problem._loss import MeanLosses
from mlproj._linear.problem._problem import Problem
from mlproj._linear.solve._residuals import ResidualBasis
from mlproj._rows import Floats
from mlproj.optimize import OptimizeResult, dense, nearest_point

# Without a penalty, a run stops at a loss this small, and separation is looked for.
NEAR_ZERO_LOSS = 1e-10
# Far along a separating direction the loss is too flat to show it. These stop a run short of that.
_ROUGH_TOL, _ROUGH_STEPS = 1e-5, 100
# Enough Newton steps for the engine to shed the damping that collinear columns start it with.
_PROBE_STEPS = 8
# A move of this share of the largest one is rounding, or the last of ordinary convergence.
_NEGLIGIBLE_MOVE = 1e-3
# Wolfe's method works on this many columns at most, and takes in this many rows in each round.
_HULL_COLUMNS, _ROWS_PER_ROUND, _HULL_ROUNDS = 200, 200, 30
# Longer rows are shrunk to this max-norm, in units of the columns' scales.
_LONGEST_ROW = 8.0
# The linear program has at most this many parameters, and this many rounds of cuts.
_LP_VARIABLES, _LP_ROUNDS = 2000, 100
# A longer move than this only magnifies the rounding of columns that nearly depend on each other.
_LONGEST_MOVE = 1e5
# The linear program's answer is exact to this share of its size.
_LP_ACCURACY = 1e-8
# The status by which linprog says that there is no solution.
_LP_INFEASIBLE = 2


class Separation(NamedTuple):
    """The columns whose coefficients grow without bound, and whether all rows are separated."""

    columns: NDArray[np.intp]
    is_complete: bool


def find_separation(problem: Problem) -> Separation | None:
    """Return the columns that separate the classes of an unpenalised problem, or None if none do.

    The columns must be standardised robustly. Near a finite optimum Newton's steps vanish. Where
    classes are separated the loss decays exponentially, so each step still moves the nearest rows'
    log-odds by about one. That needs rows of similar length and independent columns. So long rows
    are shrunk, which changes no margin's sign, and nearly dependent columns are replaced by their
    residuals.
    """
    losses = with_short_rows(problem.losses)
    # A limit on a loss cannot block a direction that raises no row's loss.
    limits = {
        name: own for name, own in problem.limits.items() if name not in problem.stated.losses
    }
    problem = Problem(losses, problem.penalty, limits)
    start = problem.null_model()
    rough = _column_basis(problem, start).solve(
        problem, start, _ROUGH_TOL, _ROUGH_STEPS, callback=_stop_near_zero_loss
    )
    position, parameters = problem.splitting.position(rough.x), problem.parameters(rough.x).ravel()
    # A step counts only if it can go on for ever, so the probe keeps to the limits' recession cone.
    cone = {name: limit.recession(parameters) for name, limit in problem.limits.items()}
    on_cone = Problem(problem.losses, problem.penalty, cone)
    basis = _column_basis(on_cone, on_cone.null_model())
    probe = basis.solve(on_cone, on_cone.splitting.variables(position), 0.0, _PROBE_STEPS)
    step = on_cone.splitting.position(probe.x) - position
    found = _separation_along(on_cone, basis, step)
    # Complete separation has been proved. Any other verdict rests on a step of limited accuracy.
    return found if found and found.is_complete else _by_linear_program(on_cone, step, found)


def _stop_near_zero_loss(intermediate_result: OptimizeResult) -> None:
    """As the engine's callback, stop the run once the loss is below NEAR_ZERO_LOSS."""
    if intermediate_result.fun < NEAR_ZERO_LOSS:
        raise StopIteration


def _by_linear_program(
    problem: Problem, move: Floats, guess: Separation | None
) -> Separation | None:
    """Return the separation of the classes that a linear program finds, or None if there is none.

    It seeks the direction d of least L1 norm with ``G @ d >= 0`` and ``g @ d <= -1``, within the
    limits. G holds the gradients of the rows' margins (log-odds of the true class), and g is the
    loss's at the intercept-only model. Cutting planes add the margins that the last direction
    lowers, starting from ``move``, a step in the standardised parameters. ``guess``, an earlier
    verdict, is returned if it agrees or the program cannot decide.
    """
    size, columns = problem.splitting.size, np.arange(problem.shape[1] - 1)
    # Within the limits, the null model may be so far along d that g no longer shows it.
    free = Problem(problem.losses, problem.penalty, {})
    slopes = problem.losses.evaluate(free.splitting.position(free.null_model()))[1][0]
    if problem.stated.convex or size > _LP_VARIABLES or not slopes.any():
        return guess
    cuts = [sparse.csr_array(slopes[np.newaxis] / np.abs(slopes).max())]
    for limit in problem.stated.linear.values():
        normals = sparse.csr_array(problem.normals(limit))
        cuts += [normals[limit.upper < np.inf], -normals[limit.lower > -np.inf]]
    # A move is the difference of two parts that are not negative, so its L1 norm is their sum.
    is_open = np.append(problem.upper == np.inf, problem.lower == -np.inf)
    reach = np.where(is_open & np.tile(problem.coordinates.free.ravel(), 2), _LONGEST_MOVE, 0.0)
    for number in range(_LP_ROUNDS):
        changes = _margin_changes(problem.losses, move, columns)
        if number and changes.least > -_LP_ACCURACY * changes.most:
            moves = np.abs(move).reshape(problem.shape)[:, :-1].max(axis=0)
            return guess or Separation(np.flatnonzero(moves > _LP_ACCURACY * moves.max()), False)
        gradients = _margin_gradients(problem, changes, columns)
        cuts.append(-sparse.csr_array(gradients.reshape(-1, size)))
        matrix = sparse.vstack(cuts)
        limits = np.append(-1.0, np.zeros(matrix.shape[0] - 1))
        bounds = np.column_stack([0 * reach, reach])
        found = linprog(np.ones(2 * size), sparse.hstack([matrix, -matrix]), limits, bounds=bounds)
        if not found.success:
            return None if found.status == _LP_INFEASIBLE else guess
        move = found.x[:size] - found.x[size:]
    return guess


def with_short_rows(losses: MeanLosses) -> MeanLosses:
    """Return the objective's mean loss alone, with the scores of outlying rows scaled down.

    A row's scores are multiplied by the factor that caps its standardised max-norm at _LONGEST_ROW.
    That changes no prediction, but keeps an outlier from dominating the curvature.
    """
    return losses.on(losses.rows.map(_shrink_long_rows, losses.coordinates))


def _shrink_long_rows(rows: LabelledRows, coordinates: Coordinates) -> LabelledRows:
    """Set each row's ``shrink``, a factor on its scores that caps its length at _LONGEST_ROW.

    The length is the max-norm once standardised by ``coordinates``. The subsets that limits on
    losses use are dropped.
    """
    lengths = row_lengths(rows.X, coordinates.center, coordinates.scale)
    return rows._replace(subsets=(), shrink=np.minimum(_LONGEST_ROW / lengths, 1.0))


def _column_basis(problem: Problem, x: Floats) -> ResidualBasis:
    """Return a change of the engine's variables, for a run from ``x``, that conditions the Hessian.

    It replaces each nearly dependent column by its residual on the others. They are found from the
    Hessian at scores of zero, where all rows count alike.
    """
    curvature = Curvature.at(problem, problem.losses, np.zeros(problem.splitting.size), {})
    return curvature.residual_basis(problem, x)


def _separation_along(problem: Problem, basis: ResidualBasis, step: Floats) -> Separation | None:
    """Return the separation of the classes that a standardised Newton ``step`` shows, or None.

    There is none unless the step raises some row's log-odds of its true class by 0.5. The
    candidates are the columns that it moves, judged in the well-conditioned ``basis``. If they are
    few and Wolfe's method proves that they separate completely, a small model drops those that it
    does not need. Without that proof, the step must lower no row's log-odds noticeably.
    """
    # The last of ordinary convergence can be a long move in columns that nearly cancel.
    splitting = problem.splitting
    main = basis.without_small_parts(splitting.pull_back(step), _NEGLIGIBLE_MOVE)
    moves = np.abs(splitting.position(main)).reshape(problem.shape)[:, :-1].max(axis=0)
    columns = np.flatnonzero(moves > _NEGLIGIBLE_MOVE * moves.max())
    least, most, *_ = _margin_changes(problem.losses, step, columns[:0])
    if most < 0.5:
        return None
    if len(columns) <= _HULL_COLUMNS:
        hull = _Hull(problem, step, columns)
        if hull.separates(columns):
            # Each column that is tried costs a proof, in a dimension for each score and column.
            is_small = problem.shape[0] * len(columns) <= _HULL_COLUMNS
            for column in columns[np.argsort(moves[columns])] if is_small else ():
                if len(columns) > 1 and hull.separates(columns[columns != column]):
                    columns = columns[columns != column]
            return Separation(columns, True)
    return (
        Separation(columns, least > _NEGLIGIBLE_MOVE * most)
        if least > -_NEGLIGIBLE_MOVE * most
        else None
    )


def may_be_separated(problem: Problem, result: OptimizeResult, typical: MeanLosses) -> bool:
    """Return False if ``result`` cheaply rules out that the classes are separated, else True.

    A separated row has no more loss than the duality gap, so a separating direction must leave the
    log-odds of the other rows unchanged. If every such direction leaves all rows' unchanged, there
    is none. ``typical`` are the problem's losses, on all rows or a sample.
    """
    if any(limit.reference and limit.is_finite for limit in problem.stated.losses.values()):
        return False  # Drift grows along every separating direction.
    if not result.success:
        return True
    gap = max(result.kkt_residual**2, 1e-14) * result.fun * problem.losses.totals[0]
    margins = problem.losses.margins(problem.splitting.position(result.x))
    rows = typical.rows.map(_without_confident_rows, margins, 1e3 * gap)
    uncertain = typical.on(rows)
    if typical is problem.losses and uncertain.totals[0] == typical.totals[0]:
        return False
    if problem.is_wide or not uncertain.has_weight.any():
        return True
    spanning = Problem(uncertain, problem.penalty, {})
    curvatures, axes = np.linalg.eigh(spanning.hessian(spanning.null_model()))
    if not (flat := axes[:, curvatures < 1e-9]).size:
        return False
    move = spanning.splitting.position(flat @ np.random.default_rng(0).normal(size=flat.shape[1]))
    least, most, *_ = _margin_changes(problem.losses, move, np.arange(0))
    return max(-least, most) > 1e-6


def _without_confident_rows(rows: LabelledRows, measure: Margins, least: float) -> LabelledRows:
    """Return the rows with zero weight wherever ``weight * exp(-largest margin) <= least``.

    ``measure(rows)`` gives the margins: the log-odds of each row's class against each other class.
    """
    margins = measure(rows)
    widest = np.max(margins, axis=0, where=margins < np.inf, initial=0.0)
    uncertain = rows.weight * np.exp(-widest) > least
    return LabelledRows(rows.X, rows.labels, rows.weight * uncertain, rows.sample_weight)


class _MarginChanges(NamedTuple):
    """The least and the most that a move adds to any margin, and the margins that gain least.

    Each of those has a row's cells in ``X``, that row's class in ``labels``, and the class that it
    is compared with in ``rivals``.
    """

    least: float
    most: float
    X: Floats
    labels: NDArray[np.intp]
    rivals: NDArray[np.intp]


def _margin_changes(losses: MeanLosses, move: Floats, columns: NDArray[np.intp]) -> _MarginChanges:
    """Return the least and most that ``move`` adds to any margin, and the margins that gain least.

    ``move`` is a step in the standardised parameters, and a margin is the log-odds of a row's class
    against a rival class. Up to _ROWS_PER_ROUND margins of each partition are listed, as the row's
    cells in ``columns``, its class and the rival. If ``columns`` is empty, none are.
    """
    parts = losses.rows.collect(_margin_changes_in_part, losses.margins(move), columns)
    least, most, X, labels, rivals = zip(*parts, strict=True)
    return _MarginChanges(
        min(least), max(most), np.concatenate(X), np.concatenate(labels), np.concatenate(rivals)
    )


def _margin_changes_in_part(
    rows: LabelledRows, changes: Margins, columns: NDArray[np.intp]
) -> _MarginChanges:
    """Return one partition's least and most change in a margin, and the margins that gain least.

    ``changes(rows)`` gives the change in each margin: the log-odds of a row's class against a rival
    class. Up to _ROWS_PER_ROUND are listed, as the row's cells in ``columns``, its class and the
    rival. If ``columns`` is empty, none are.
    """
    change = changes(rows).ravel()
    counted = np.flatnonzero(change < np.inf)
    worst = counted[np.argsort(change[counted])[:_ROWS_PER_ROUND] if len(columns) else slice(0)]
    rivals, chosen = np.divmod(worst, max(len(rows.labels), 1))
    least, most = change[counted].min(initial=np.inf), change[counted].max(initial=-np.inf)
    X = dense(rows.X[chosen][:, columns])
    return _MarginChanges(least, most, X, rows.labels[chosen], rivals)


def _margin_gradients(
    problem: Problem, changes: _MarginChanges, columns: NDArray[np.intp]
) -> Floats:
    """Return the gradients, in the standardised parameters, of the margins listed in ``changes``.

    A margin is the log-odds of a row's class against a rival. The shape is (n_margins, n_scores,
    len(columns) + 1), with the intercept last. Rows are shrunk to a max-norm of _LONGEST_ROW.
    """
    coordinates, n_scores = problem.coordinates, problem.shape[0]
    X, labels, rivals = changes.X, changes.labels, changes.rivals
    scaled = (X - coordinates.center[columns]) / coordinates.scale[columns]
    # Margins are linear in the scores, so their slopes are their values at unit scores.
    family, every = problem.losses.family, np.arange(len(X))
    units = (np.repeat(unit[:, np.newaxis], len(X), axis=1) for unit in np.eye(n_scores))
    slopes = np.column_stack([family.margins(own, labels)[rivals, every] for own in units])
    design = np.column_stack([scaled, np.ones(len(X))])
    design /= np.maximum(np.abs(design).max(axis=1, keepdims=True) / _LONGEST_ROW, 1.0)
    return slopes[:, :, np.newaxis] * design[:, np.newaxis]


def _is_recession_direction(problem: Problem, move: Floats) -> bool:
    """Whether the limits allow every positive multiple of ``move``, a standardised step.

    Any smooth convex limit gives False, as its recession cone is unknown.
    """
    if problem.stated.convex:
        return False  # The recession cone of the user's own function is not known.
    sides = [(move, problem.lower, problem.upper)]
    sides += [(problem.normals(x) @ move, x.lower, x.upper) for x in problem.stated.linear.values()]
    return not any(
        np.any((rates < 0) & (lower > -np.inf) | (rates > 0) & (upper < np.inf))
        for rates, lower, upper in sides
    )


class _Hull:
    """Decide complete separation by Wolfe's method for the nearest point of a convex hull.

    Each row and other class give a point: the gradient of that margin. If the point of their hull
    nearest the origin is not the origin, moving along it raises every margin. Only the margins that
    some move has raised least are kept, and each answer is checked on all rows.
    """

    def __init__(self, problem: Problem, step: Floats, columns: NDArray[np.intp]) -> None:
        self.problem, self.columns = problem, columns
        self.points = np.empty((0, problem.shape[0], len(columns) + 1))
        self._add_worst_margins(step)

    def _add_worst_margins(self, move: Floats) -> float:
        """Add to ``points`` the gradients of the margins that the step ``move`` raises least.

        A margin is the log-odds of a row's class against another. Return the least rise of any.
        """
        changes = _margin_changes(self.problem.losses, move, self.columns)
        points = _margin_gradients(self.problem, changes, self.columns)
        self.points = np.concatenate([self.points, points])
        return changes.least

    def separates(self, columns: NDArray[np.intp]) -> bool:
        """Whether these columns and the intercept are proved to separate the classes completely.

        The proof is a direction, allowed by the limits, that raises every row's log-odds of its
        class.
        """
        problem, own = self.problem, np.append(self.columns, -1)
        movable = problem.coordinates.free & (problem.lower < problem.upper).reshape(problem.shape)
        used = movable[:, own] & np.append(np.isin(self.columns, columns), True)
        for _ in range(_HULL_ROUNDS if used.any() else 0):
            nearest = nearest_point(self.points[:, used])
            scores, places = np.nonzero(used)
            move = np.zeros(problem.shape)
            move[scores, own[places]] = nearest.x
            if nearest.fun < 1e-9 or not _is_recession_direction(problem, move.ravel()):
                return False
            if self._add_worst_margins(move.ravel()) > 0:
                return True
        return False
