"""Choose how the engine is run on a logistic problem, and diagnose the outcome."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from mlproj.constraints._base import InfeasibleConstraintsError, smallest_conflict
from mlproj.constraints._classifier import Floats, Limits, TrainingData
from mlproj.logistic._coordinates import Coordinates
from mlproj.logistic._loss import MeanLosses, Rows
from mlproj.logistic._problem import Problem, loss_members
from mlproj.optimize import OptimizeResult, Status

# Below this many values in X, exact Hessians cost less than a second run of the engine.
_LARGE = 1_000_000
# A sample's share of the rows, and the rows it needs per variable for a Hessian worth keeping.
_SAMPLE_SHARE, _ROWS_PER_VARIABLE = 1 / 24, 40
# The sample's optimum is only a start, and is further than this from the true one anyway.
_SAMPLE_TOL, _SAMPLE_STEPS = 1e-2, 30
# BFGS from a good Hessian needs about ten steps. After this many, exact Hessians take over.
_SECANT_STEPS = 25


def fit_problem(
    data: TrainingData,
    weight: Floats,
    limits: Mapping[str, Limits],
    *,
    C: float,
    fit_intercept: bool,
    solver: str,
    tol: float,
    max_iter: int,
) -> tuple[Problem, OptimizeResult]:
    """Return the problem and a feasible result, or raise if the limits leave no model."""
    ridge = 1.0 / (C * weight.sum())
    rows = _rows(data, weight, limits)
    sample = _draw_sample(rows)
    typical = rows if sample is None else sample
    coordinates = Coordinates.of(typical.X, typical.weight, fit_intercept)
    problem = Problem(MeanLosses(rows, coordinates), ridge, limits, solver)
    result = None
    if sample is not None:
        result = _solve_from_sample(problem, MeanLosses(sample, coordinates), tol, max_iter)
    if result is None:
        result = problem.solve(problem.null_model(), tol, max_iter)

    def is_feasible(names: list[str]) -> bool:
        kept = {name: limits[name] for name in names}
        relaxed = Problem(MeanLosses(_rows(data, weight, kept), coordinates), ridge, kept)
        return relaxed.solve(relaxed.null_model(), tol, 0).status is not Status.INFEASIBLE

    if result.status is Status.INFEASIBLE:
        raise InfeasibleConstraintsError(smallest_conflict(limits, is_feasible))
    if not result.history:
        raise ValueError(
            f"No model was found that satisfies {', '.join(limits)}, though none was ruled out: "
            "the limits leave little or no room. Relax one of them."
        )
    return problem, result


def _rows(data: TrainingData, weight: Floats, limits: Mapping[str, Limits]) -> Rows:
    members = loss_members(limits, len(data.X))
    return Rows(data.X, data.positive, weight, members, data.sample_weight)


def _draw_sample(rows: Rows) -> Rows | None:
    """Draw as many rows from one class as from the other, or None if sampling would not pay."""
    n_rows, n_features = rows.X.shape
    size = int(max(n_rows * _SAMPLE_SHARE, _ROWS_PER_VARIABLE * (n_features + 1)))
    if rows.X.size < _LARGE or 3 * size > n_rows:
        return None
    # A fixed seed keeps fits repeatable; a fixed stride could fall in step with periodic data.
    generator = np.random.default_rng(0)
    counted = rows.weight > 0
    chosen, stands_for = [], []
    for members in (rows.positive, ~rows.positive):
        pool = np.flatnonzero(members & counted)
        if not pool.size:
            return None
        edges = np.linspace(0, pool.size, min(size // 2, pool.size) + 1).astype(np.intp)
        chosen.append(pool[generator.integers(edges[:-1], edges[1:])])
        stands_for.append(np.diff(edges))
    return rows.sample(np.concatenate(chosen), np.concatenate(stands_for))


def _solve_from_sample(
    problem: Problem, sample: MeanLosses, tol: float, max_iter: int
) -> OptimizeResult | None:
    """Take a start and a metric from the sample, and finish on all rows. None if it gave none."""
    # A rare column can separate the sample's classes. A weak prior keeps the start finite.
    prior = problem.coordinates.scale**2 / len(sample.rows.X)
    rough = Problem(sample, problem.ridge + prior, problem.limits)
    start = rough.solve(rough.null_model(), _SAMPLE_TOL, _SAMPLE_STEPS)
    if not start.success:
        return None
    metric = Problem(sample, problem.ridge, problem.limits).lagrangian_hessian(start)
    first = problem.solve(start.x, tol, min(max_iter, _SECANT_STEPS), metric)
    if not first.history:
        return None
    if first.success or first.nit == max_iter:
        return first
    result = problem.solve(first.x, tol, max_iter - first.nit)
    result.history = first.history + result.history[1:]
    for count in ("nit", "nfev", "njev"):
        result[count] += first[count]
    return result


def separating_columns(problem: Problem, result: OptimizeResult) -> NDArray[np.intp]:
    """Return the columns whose coefficients have no finite optimum, for an unpenalised problem.

    Near a finite optimum Newton's steps vanish. Where classes are separated the loss decays
    exponentially, so each step still moves the nearest rows' log-odds by about one and gains
    nothing. The engine takes that step, so limits that stop the growth are respected.
    """
    probe = Problem(problem.losses, problem.ridge, problem.limits).solve(result.x, 0.0, 1)
    step = problem.coordinates.coef(probe.x - result.x)
    moves = np.abs(step) * problem.coordinates.scale
    if result.fun - probe.fun > 1e-8 or moves.max() < 1e-3:
        return np.empty(0, dtype=np.intp)
    shift = problem.coordinates.intercept(probe.x - result.x)
    X = problem.losses.rows.X
    if np.abs(X @ step.astype(X.dtype) + shift).max() < 0.5:
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(moves > 0.01 * moves.max())
