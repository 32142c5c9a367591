"""I. Ya. Zabotin's second-order method with parametrised directions.

At a feasible x, with S the span of ∇f and the gradients of the ε-active constraints, it solves

    minimise ∇f @ d + d @ H @ d / 2  subject to  d in S  and  g(x + d) <= 0,

and then chooses a step size along d. The constraints are not linearised. The subproblem keeps all
of them (the paper's set D1) or only the ε-active ones (D2), and the default method solves it.

The paper assumes a strongly convex f, independent gradients and no equalities. Here H is the damped
Hessian of f or a BFGS estimate, S gets an orthonormal basis, and equalities are eliminated.
"""

import numpy as np
from scipy.linalg import orth

from mlproj._tolerances import EPSILON, RANK_TOL, ROUNDING, SOLVE_ROUNDING
from mlproj.optimize._settings import DEFAULT_TOL, Array
from mlproj.optimize.descent._loop import Descent, choose_metric, descend
from mlproj.optimize.descent._metric import Newton, guess_metric
from mlproj.optimize.descent._step import LocalModel, TrialStep, evaluate
from mlproj.optimize.methods._reduced import ReducedInequalities
from mlproj.optimize.problem._canonical import (
    FeasibleSet,
    NonlinearInequalities,
    Point,
    SmoothFunction,
)
from mlproj.optimize.problem._operators import Operator, as_operator

# The fraction of the model's decrease that a step must achieve: the paper's η in rule (14).
_DECREASE_FRACTION = 0.1
# The exact line search stops when its bracket is this narrow, relative to the step size.
_BRACKET_WIDTH = 1e-3
# The subproblem's iterates are all feasible, so one that is cut short still gives a usable step.
_MAX_SUBPROBLEM_STEPS = 50


class Zabotin:
    """The step rule of ``method="zabotin"``."""

    def __init__(
        self,
        objective: SmoothFunction,
        region: FeasibleSet,
        epsilon: float = 0.1,
        feasible_set: str = "all",
        step_rule: str = "backtracking",
        lipschitz: float | None = None,
    ):
        """Prepare to minimise `objective` over `region` by Zabotin's method, and check its options.

        A constraint is active if its slack is at most `epsilon` times its scaled gradient's norm.
        `feasible_set` says whether the subproblem keeps "all" constraints or the "active" ones.
        `step_rule` is "backtracking", "exact" or "lipschitz". The last, and only it, takes the
        gradient's Lipschitz constant as `lipschitz`.
        """
        if feasible_set not in ("all", "active"):
            raise ValueError(f"feasible_set must be 'all' or 'active', not {feasible_set!r}.")
        rules = {
            "backtracking": self._backtrack,
            "exact": self._exact_search,
            "lipschitz": self._lipschitz_step,
        }
        if step_rule not in rules:
            raise ValueError(f"step_rule must be one of {list(rules)}, not {step_rule!r}.")
        if (step_rule == "lipschitz") != (lipschitz is not None):
            raise ValueError(
                "Pass step_rule='lipschitz' together with lipschitz=, the gradient's constant."
            )
        self.objective, self.region, self.epsilon = objective, region, epsilon
        self.keeps_all = feasible_set == "all"
        self.rule, self.lipschitz = rules[step_rule], lipschitz
        # The subproblem keeps the nonlinear constraints, so H is not the Lagrangian's Hessian.
        hessian = objective.hessian
        self.metric = Newton(hessian) if hessian else guess_metric(region.size)
        self.inequalities: ReducedInequalities | None = None

    def __call__(self, model: LocalModel) -> TrialStep | None:
        """Take one Zabotin step from ``model.point``, and return the new iterate and the step size.

        The move that minimises a quadratic model in a subspace is halved until it is feasible, and
        then a line search scales it. Return None if no step helps.
        """
        point, curvature = model.point, as_operator(self.metric.factor(model.point))
        if self.inequalities is None:
            # With nothing active this is steepest descent, which needs well-scaled variables.
            scales = curvature.diagonal**-0.5
            self.inequalities = ReducedInequalities(self.region, scales / scales.max())
        move, predicted = self._minimise_model(point, curvature, self.inequalities)
        shortening = 1.0
        while self.region.violation(self._add_move(point, shortening * move)) != 0:
            if (shortening := shortening / 2) < EPSILON:
                return None
        size = self.rule(point, shortening * move, shortening * predicted)
        x = self._add_move(point, size * shortening * move)
        reached = evaluate(self.objective, self.region, x, point.fun + ROUNDING * model.scale)
        if reached is None or np.array_equal(x, point.x):
            return None
        self.metric.update(point, reached, np.zeros(len(point.nonlinear)), size)
        return TrialStep(reached, size * shortening)

    def _add_move(self, point: Point, move: Array) -> Array:
        """Return ``point.x + move``, set exactly to each bound that it meets within rounding."""
        x, size = point.x + move, self.region.size
        noise = SOLVE_ROUNDING * max(np.abs(move).max(), np.abs(point.x).max()) * (move != 0)
        for bound in (self.region.lower[:size], self.region.upper[:size]):
            x = np.where(np.abs(x - bound) <= noise, bound, x)
        return x

    def _minimise_model(
        self, point: Point, curvature: Operator, inequalities: ReducedInequalities
    ) -> tuple[Array, float]:
        """Minimise the objective's quadratic model at `point` over feasible moves in a subspace.

        The gradients of the objective and the nearly active `inequalities` span it, and `curvature`
        is the model's Hessian. With ``feasible_set="active"`` the other inequalities are ignored.
        Return the move and the decrease that it predicts.
        """
        values, normals = inequalities.values(point), inequalities.normals(point)
        active = values >= -self.epsilon * np.linalg.norm(normals, axis=1)
        spanning = np.vstack([point.gradient @ inequalities.basis, normals[active]])
        spanning = spanning[spanning.any(axis=1)]
        if not len(spanning):
            return np.zeros_like(point.x), 0.0
        spanning /= np.linalg.norm(spanning, axis=1, keepdims=True)
        span = inequalities.basis @ orth(spanning.T, RANK_TOL)
        slope = point.gradient @ span
        hessian = np.array([curvature.product(column) for column in span.T]) @ span
        model = SmoothFunction(
            lambda z: z @ (slope + hessian @ z / 2),
            lambda z: slope + hessian @ z,
            lambda z: hessian,
        )
        region = self._subspace_constraints(point, inequalities, span, active | self.keeps_all)
        origin = 0 * slope
        start = evaluate(model, region, origin, np.inf)
        assert start is not None
        metric = choose_metric(model, region, origin)
        run = Descent(model, region, start, metric, DEFAULT_TOL)
        best = descend(run, _MAX_SUBPROBLEM_STEPS).point
        return span @ best.x, -best.fun

    def _subspace_constraints(
        self, point: Point, inequalities: ReducedInequalities, span: Array, kept: Array
    ) -> FeasibleSet:
        """Return the set of z for which ``point.x + span @ z`` meets some of the `inequalities`.

        The mask `kept` chooses them, and has an entry for each linear and then each nonlinear one.
        """
        linear, nonlinear = np.split(kept, [len(inequalities.limits)])
        original, free = self.region.nonlinear, np.full(span.shape[1], np.inf)

        def to_point(z: Array) -> Array:
            """Return ``point.x + span @ z``, clipped to the bounds."""
            return self.region.clip(self._add_move(point, span @ z))

        def hessian(z: Array, weights: Array) -> Array:
            """Return the Hessian in `z` of ``weights @ kept_nonlinear_constraints``."""
            assert original.hessian
            every = np.zeros(len(nonlinear))
            every[nonlinear] = weights
            product = as_operator(original.hessian(to_point(z), every)).product
            return np.array([product(column) for column in span.T]) @ span

        slack = np.maximum(-inequalities.linear_values(point.x)[linear], 0)
        return FeasibleSet(
            inequalities.matrix[linear] @ span,
            np.append(-free, np.full(len(slack), -np.inf)),
            np.append(free, slack),
            NonlinearInequalities(
                lambda z: original.values(to_point(z))[nonlinear],
                lambda z: original.jacobian(to_point(z))[nonlinear] @ span,
                hessian if original.hessian else None,
                original.limits[nonlinear],
            ),
        )

    def _evaluate_trial(self, point: Point, move: Array, size: float) -> Point | None:
        """Return the functions' values and derivatives at ``point.x + size * move``.

        Return None if a nonlinear constraint is violated there or anything is not finite.
        """
        return evaluate(self.objective, self.region, self._add_move(point, size * move), np.inf)

    def _backtrack(self, point: Point, move: Array, predicted: float) -> float:
        """Return a step size t from `point` along `move`, halved from one (Zabotin's rule 14).

        Halving stops once the objective falls by a fixed fraction of ``t * predicted``, or that is
        lost in rounding. `predicted` is the quadratic model's decrease for the whole move.
        """
        size = 1.0
        while size * predicted > EPSILON * abs(point.fun) and size > EPSILON:
            trial = self._evaluate_trial(point, move, size)
            if trial and point.fun - trial.fun >= _DECREASE_FRACTION * size * predicted:
                break
            size /= 2
        return size

    def _exact_search(self, point: Point, move: Array, predicted: float) -> float:
        """Return a step size in [0, 1] just short of the objective's minimum along `move`.

        This is the paper's rule (15), by bisection on the sign of the directional derivative.
        `predicted` is not used.
        """
        low, high, size = 0.0, 1.0, 1.0
        while high - low > _BRACKET_WIDTH * high and high > EPSILON:
            trial = self._evaluate_trial(point, move, size)
            low, high = (size, high) if trial and trial.gradient @ move <= 0 else (low, size)
            size = (low + high) / 2
        return low

    def _lipschitz_step(self, point: Point, move: Array, predicted: float) -> float:
        """Return ``-gradient @ move / (L * |move|**2)``, clipped to [0, 1], as the step size.

        It minimises the objective's upper bound for a gradient with Lipschitz constant L.
        `predicted` is not used.
        """
        length = self.lipschitz * move @ move if self.lipschitz else 0.0
        return float(np.clip(-point.gradient @ move / length, 0, 1)) if length else 0.0
