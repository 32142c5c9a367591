"""Steps, time and memory as a chain of curved constraints doubles. Writes into the manual."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from timing import publish, timed

from mlproj.optimize import minimize

SPEED = 0.5


def by_engine(target):
    size = target.size
    moves = sparse.csr_array(
        sparse.eye_array(size - 2, size, k=2) - sparse.eye_array(size - 2, size)
    )
    sums = sparse.csr_array(sparse.kron(sparse.eye_array(len(target) - 1), np.ones((1, 2))))
    speed = NonlinearConstraint(
        lambda x: sums @ (moves @ x) ** 2,
        -np.inf,
        SPEED**2,
        jac=lambda x: sums @ (moves * (2 * (moves @ x))[:, None]),
        hess=lambda x, weights: 2 * moves.T @ (moves * np.repeat(weights, 2)[:, None]),
    )
    result = minimize(
        lambda x: np.sum((x - target.ravel()) ** 2) / 2,
        np.zeros(size),
        jac=lambda x: x - target.ravel(),
        hess=lambda x: sparse.eye_array(size),
        constraints=speed,
    )
    assert result.success
    return result.fun, result.nit


def by_clarabel(target):
    path = cp.Variable(target.shape)
    speeds = cp.norm(path[1:] - path[:-1], axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(path - target) / 2), [speeds <= SPEED])
    return problem.solve("CLARABEL"), problem.solver_stats.num_iters


def measure(solve, n_constraints):
    """Return the objective, and the table's cells for steps, time and memory."""
    target = np.cumsum(np.random.default_rng(0).normal(size=(n_constraints + 1, 2)), axis=0)
    solve(target[:5])  # Loading code on first use is not the problem's memory.
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, (objective, steps) = timed(lambda: solve(target))
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return objective, [steps, f"{seconds:.2g} s, {kilobytes / 1e3:.0f} MB"]


if __name__ == "__main__":
    rows = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for size in [*(10 * 2 ** np.arange(10)), 10_000]:
            (ours, our_cells), (theirs, their_cells) = (
                pool.submit(measure, solve, size).result() for solve in (by_engine, by_clarabel)
            )
            rows.append([f"{size:,}", *our_cells, *their_cells, f"{ours / theirs - 1:.0e}"])
            print(*rows[-1], sep=" | ", file=sys.stderr)
    header = ["Constraints", "Our steps", "`minimize`", "Clarabel's steps", "Clarabel", "Gap"]
    publish("benchmarks.md", "curved constraints", header, rows)
