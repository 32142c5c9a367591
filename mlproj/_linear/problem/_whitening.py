"""Hand the published methods variables in which the Lagrangian's Hessian is the identity.

Rosen's and Zabotin's methods take their directions from Euclidean gradients, so correlated columns
slow them however each column is scaled. Their steps are left as they are. They run in rounds, and
before each the problem is restated in the variables z of

    x = start + inv(L.T) @ (z - z_start),  where L @ L.T is the Hessian at ``start``.

This is preconditioning by a change of variables. Bounds become linear constraints on z and the
feasible set is the same, so every iterate stays feasible.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlproj._rows import Floats
from mlproj._tolerances import HALF_PRECISION, SOLVE_ROUNDING, SUM_ROUNDING, TINY
from mlproj.optimize import OptimizeResult, Status, dense, minimize, outcome

Constraint: TypeAlias = LinearConstraint | NonlinearConstraint
Callback: TypeAlias = Callable[[OptimizeResult], None]

# The Hessian and the active constraints change quickly at first, so the rounds are short.
_ROUND_STEPS = 5
# The objective is scaled to about the square of this number, so that distances in z are of about
# this size. So are the lengths of the linear constraints' normals. Rosen's tilt moves a
# constraint's value by at most one, so a step then keeps close to a flat face and does not zigzag.
_LENGTH = 1024.0
# The first width of the band of ε-active constraints: the methods' default, in those units.
_FIRST_EPSILON = 0.1 * _LENGTH


class DenseProblem(NamedTuple):
    """A problem as `minimize` takes it, with a positive objective and Hessians that are matrices.

    ``objective`` returns a value and a gradient. Each nonlinear constraint has a Hessian, and only
    upper limits.
    """

    objective: Callable[[Floats], tuple[float, Floats]]
    hessian: Callable[[Floats], Floats]
    bounds: Bounds
    constraints: Sequence[Constraint]

    def metric(self, reached: OptimizeResult) -> Floats:
        """Return the matrix to whiten by, at the last iterate of a run.

        It is the Lagrangian's Hessian. As in an augmented Lagrangian, each active bound and linear
        constraint adds curvature along its normal. That changes nothing on their face, and keeps
        the normals from becoming nearly parallel where the Hessian is nearly singular, as it is
        with L1 terms. A little damping gives the other flat directions a length.
        """
        total, active = self.hessian(reached.x), []
        for constraint, own in zip(self.constraints, reached.multipliers, strict=True):
            if isinstance(constraint, LinearConstraint):
                active.append(dense(constraint.A)[own != 0])
            elif own.any():
                total = total + constraint.hess(reached.x, own)
        size = abs(reached.fun) or 1.0
        diagonal = np.maximum(total.diagonal(), HALF_PRECISION * size)
        normals = np.vstack([np.eye(len(total))[reached.bound_multipliers != 0], *active])
        weights = 1 / np.maximum(normals**2 @ (1 / diagonal), TINY)
        damping = HALF_PRECISION * np.maximum(diagonal, size)
        return total + (normals.T * weights) @ normals + np.diag(damping)

    def solve(
        self,
        start: Floats,
        method: str,
        tol: float,
        callback: Callback | None,
        **options: object,
    ) -> OptimizeResult:
        """Run the engine on the problem as it stands, with these ``options`` of `minimize`."""
        return minimize(
            self.objective,
            start,
            jac=True,
            hess=self.hessian,
            bounds=self.bounds,
            constraints=self.constraints,
            method=method,
            tol=tol,
            callback=callback,
            options=options,
        )


def joined(first: OptimizeResult, second: OptimizeResult) -> OptimizeResult:
    """Return ``second``, a run that continued ``first``, with the history and counts of both."""
    second.history = first.history + second.history[1:]
    for count in ("nit", "nfev", "njev"):
        second[count] += first[count]
    return second


def minimize_whitened(
    problem: DenseProblem,
    start: Floats,
    method: str,
    tol: float,
    max_iter: int,
    callback: Callback | None = None,
    start_callback: Callable[[float], None] | None = None,
) -> OptimizeResult:
    """Minimise ``problem`` by ``method``, in variables that are whitened anew every few steps.

    The result and the iterates that ``callback`` sees are in the original variables, as if from one
    call of `minimize`. ``max_iter`` limits the steps of all rounds together.
    """
    # A run of no steps finds a feasible start or a conflict, and gives the first multipliers.
    result = problem.solve(start, method, tol, callback, maxiter=0, start_callback=start_callback)
    goes_on, is_in_doubt = result.status is Status.MAX_ITERATIONS, False
    while goes_on and result.nit < max_iter:
        steps = min(_ROUND_STEPS, max_iter - result.nit)
        more = _Whitened(problem, result).solve(method, tol, steps, _after_start(callback))
        is_in_doubt = not more.history or more.violation > 0
        if not more.history:
            break
        has_fallen = more.fun < result.fun * (1 - SUM_ROUNDING)
        goes_on = more.status is Status.MAX_ITERATIONS or (
            more.status is Status.STALLED and has_fallen
        )
        result = joined(result, more)
    if is_in_doubt and result.status is not Status.STOPPED:
        # Some limits contradict each other by rounding. Whether they are met closely enough is
        # judged in the variables in which they were stated.
        steps = max_iter - result.nit
        more = problem.solve(result.x, method, tol, _after_start(callback), maxiter=steps)
        if more.history:
            return joined(result, more)
        result.update(outcome(Status.STALLED))
    return result


def _after_start(callback: Callback | None) -> Callback:
    """Return a callback for a run that continues another, whose last iterate it leaves out."""
    count = itertools.count()

    def watch(intermediate_result: OptimizeResult) -> None:
        """Pass each iterate but the first to ``callback``, if there is one."""
        if callback and next(count):
            callback(intermediate_result)

    return watch


def _power_of_two(sizes: Floats) -> Floats:
    """Round positive sizes to powers of two, by which division is exact. Zeros become one."""
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def _inverse_root(metric: Floats) -> Floats:
    """Return an M for which ``M.T @ metric @ M`` is the identity.

    A metric that is not positive definite, as from a limit that is not convex, gives way to its
    diagonal.
    """
    try:
        return solve_triangular(cholesky(metric), np.eye(len(metric)))
    except LinAlgError:
        return np.diag(1 / _power_of_two(np.sqrt(np.abs(metric.diagonal()))))


def _equalising_rotation(symmetric: Floats) -> Floats:
    """Return an orthogonal Q for which ``Q.T @ symmetric @ Q`` has a constant diagonal.

    Each plane rotation brings one more entry to the mean (Bendel and Mickey, 1978).
    """
    rotated, rotation = symmetric.copy(), np.eye(len(symmetric))
    diagonal, mean = rotated.diagonal(), rotated.diagonal().mean()
    for _ in range(len(rotated) - 1):
        pair = [diagonal.argmin(), diagonal.argmax()]
        (low, cross), (_, high) = rotated[np.ix_(pair, pair)]
        if not low < mean < high:
            break
        # After a turn by t, the first entry is (low + high) / 2 + radius * cos(2 * t - phase).
        radius, phase = np.hypot(cross, (low - high) / 2), np.arctan2(cross, (low - high) / 2)
        turn = (phase + np.arccos(np.clip((mean - (low + high) / 2) / radius, -1, 1))) / 2
        plane = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        for matrix in (rotated, rotated.T, rotation):
            matrix[:, pair] = matrix[:, pair] @ plane
    return rotation


class _Whitened:
    """A problem in the variables z of ``x = start + matrix @ (z - z_start)``.

    ``unit`` divides the objective. It and the constraints' divisors are powers of two, so a curved
    constraint holds in z exactly when it holds in x.
    """

    def __init__(self, problem: DenseProblem, reached: OptimizeResult) -> None:
        """Whiten ``problem`` at the last iterate of the run ``reached``."""
        self.problem, self.start = problem, reached.x
        # At zero, the engine would have no size to which the objective's gap could be relative.
        self.z_start = np.full(len(self.start), _LENGTH)
        self.unit = float(_power_of_two(np.abs(reached.fun))) / _LENGTH**2
        root = _inverse_root(problem.metric(reached) / self.unit)
        # Zabotin's method scales its variables by the diagonal of the objective's Hessian, which
        # would undo the whitening of the Lagrangian's. A rotation makes that diagonal constant.
        self.matrix = root @ _equalising_rotation(root.T @ problem.hessian(self.start) @ root)
        self.noise = SOLVE_ROUNDING * np.abs(self.matrix) @ self.z_start

    def original(self, z: Floats) -> Floats:
        """Convert ``z`` to the problem's own variables, which meet their bounds exactly.

        One that has moved to within rounding of a bound is put on it.
        """
        move, bounds = self.matrix @ (z - self.z_start), self.problem.bounds
        x, noise = self.start + move, self.noise * (move != 0)
        x = np.where(x <= bounds.lb + noise, bounds.lb, x)
        return np.where(x >= bounds.ub - noise, bounds.ub, x)

    def objective(self, z: Floats) -> tuple[float, Floats]:
        """Return the objective and its gradient in z, as multiples of ``unit``."""
        value, gradient = self.problem.objective(self.original(z))
        return value / self.unit, gradient @ self.matrix / self.unit

    def hessian(self, z: Floats) -> Floats:
        """Return the Hessian of `objective`."""
        return self.matrix.T @ self.problem.hessian(self.original(z)) @ self.matrix / self.unit

    def constraint(self, given: Constraint) -> tuple[Constraint, Floats]:
        """Restate a constraint in z, and return it with the numbers that divide its values."""
        matrix = self.matrix
        if isinstance(given, LinearConstraint):
            normals = given.A @ matrix
            units = _power_of_two(np.linalg.norm(normals, axis=1) / _LENGTH)
            shift = normals @ self.z_start - given.A @ self.start
            lower, upper = (given.lb + shift) / units, (given.ub + shift) / units
            return LinearConstraint(normals / units[:, np.newaxis], lower, upper), units

        # A curved constraint needs the tilt, so its normal gets a length of only one. Far inside,
        # as at the centre of a ball, the normal can vanish, and the slack gives the scale.
        lengths = np.linalg.norm(given.jac(self.start) @ matrix, axis=1)
        slack = given.ub - given.fun(self.start)
        units = _power_of_two(np.maximum(lengths, np.where(slack < np.inf, slack, 0.0) / _LENGTH))

        def hessian(z: Floats, multipliers: Floats) -> Floats:
            """Return the Hessian in z of ``multipliers @ values``."""
            return matrix.T @ given.hess(self.original(z), multipliers / units) @ matrix

        restated = NonlinearConstraint(
            lambda z: given.fun(self.original(z)) / units,
            -np.inf,
            given.ub / units,
            jac=lambda z: given.jac(self.original(z)) @ matrix / units[:, np.newaxis],
            hess=hessian,
        )
        return restated, units

    def solve(self, method: str, tol: float, max_iter: int, callback: Callback) -> OptimizeResult:
        """Run ``method`` in z, and return its result in the original variables and units."""
        problem, size = self.problem, len(self.start)
        lower, upper = problem.bounds.lb, problem.bounds.ub
        bounded = np.isfinite(lower) | np.isfinite(upper)
        box = LinearConstraint(np.eye(size)[bounded], lower[bounded], upper[bounded])
        constraints, units = zip(*map(self.constraint, [*problem.constraints, box]), strict=True)

        def watch(intermediate_result: OptimizeResult) -> None:
            """Pass the iterate to ``callback`` in the original variables and units."""
            x, fun = self.original(intermediate_result.x), intermediate_result.fun * self.unit
            callback(OptimizeResult(x=x, fun=fun))

        restated = DenseProblem(self.objective, self.hessian, Bounds(), constraints)
        result = restated.solve(
            self.z_start, method, tol, watch, maxiter=max_iter, epsilon=_FIRST_EPSILON
        )
        result.x = self.original(result.x)
        result.fun, result.jac = problem.objective(result.x)
        result.history = [step._replace(fun=step.fun * self.unit) for step in result.history]
        result.multipliers = [
            own * self.unit / each for own, each in zip(result.multipliers, units, strict=True)
        ]
        result.bound_multipliers[bounded] = result.multipliers.pop()
        return result
