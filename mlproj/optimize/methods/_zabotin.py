"""Zabotin's method: a second-order model over the span of the gradients that matter."""

import numpy as np
from scipy.linalg import orth

from mlproj._tolerances import EPSILON, ROUNDING
from mlproj.optimize._settings import DEFAULT_TOL, Array
from mlproj.optimize.descent._loop import Descent, choose_metric, descend
from mlproj.optimize.descent._metric import Newton, guess_metric
from mlproj.optimize.descent._step import LocalModel, TrialStep, evaluate
from mlproj.optimize.methods._reduced import ReducedRows
from mlproj.optimize.problem._canonical import CurvedRows, FeasibleSet, Point, SmoothFunction
from mlproj.optimize.problem._operators import Operator, as_operator
from mlproj.optimize.qp._projection import DEPENDENT

# The paper's η in rule (14), and the share of the step that the exact search leaves undecided.
MODEL_SHARE, SEARCH_WIDTH = 0.1, 1e-3
SUBPROBLEM_STEPS = 50


class Zabotin:
    """Takes the paper's steps. A row is ε-active when its scaled distance is at most ε."""

    def __init__(
        self,
        objective: SmoothFunction,
        region: FeasibleSet,
        epsilon: float = 0.1,
        feasible_set: str = "all",
        step_rule: str = "backtracking",
        lipschitz: float | None = None,
    ):
        if feasible_set not in ("all", "active"):
            raise ValueError(f"feasible_set must be 'all' or 'active', not {feasible_set!r}.")
        rules = {"backtracking": self._backtrack, "exact": self._bisect, "lipschitz": self._bound}
        if step_rule not in rules:
            raise ValueError(f"step_rule must be one of {list(rules)}, not {step_rule!r}.")
        if (step_rule == "lipschitz") != (lipschitz is not None):
            raise ValueError(
                "Pass step_rule='lipschitz' together with lipschitz=, the gradient's constant."
            )
        self.objective, self.region, self.epsilon = objective, region, epsilon
        self.all_rows = feasible_set == "all"
        self.rule, self.lipschitz = rules[step_rule], lipschitz
        # The subproblem has the true rows, so its model holds the objective's curvature alone.
        hessian = objective.hessian
        self.metric = Newton(lambda x, _: hessian(x), 0) if hessian else guess_metric(region.size)
        self.rows: ReducedRows | None = None

    def __call__(self, model: LocalModel) -> TrialStep | None:
        point, curvature = model.point, as_operator(self.metric.factor(model.point))
        if self.rows is None:
            # With nothing active this is steepest descent, which needs well-scaled variables.
            scales = curvature.diagonal**-0.5
            self.rows = ReducedRows(self.region, scales / scales.max())
        move, promised = self._minimise_model(point, curvature, self.rows)
        shortening = 1.0
        while self.region.violation(self._reach(point, shortening * move)) != 0:
            if (shortening := shortening / 2) < EPSILON:
                return None
        size = self.rule(point, shortening * move, shortening * promised)
        x = self._reach(point, size * shortening * move)
        reached = evaluate(self.objective, self.region, x, point.fun + ROUNDING * model.scale)
        if reached is None or np.array_equal(x, point.x):
            return None
        self.metric.update(point, reached, np.zeros(len(point.curved)), size)
        return TrialStep(reached, size * shortening)

    def _reach(self, point: Point, move: Array) -> Array:
        """Return ``point.x + move``, exactly on each bound that it meets within rounding."""
        x, size = point.x + move, self.region.size
        noise = 64 * ROUNDING * max(np.abs(move).max(), np.abs(point.x).max()) * (move != 0)
        for bound in (self.region.lower[:size], self.region.upper[:size]):
            x = np.where(np.abs(x - bound) <= noise, bound, x)
        return x

    def _minimise_model(
        self, point: Point, curvature: Operator, rows: ReducedRows
    ) -> tuple[Array, float]:
        """Minimise the model over feasible moves in that span. Return the move and its decrease."""
        values, normals = rows.values(point.x, point.curved), rows.normals(point)
        active = values >= -self.epsilon * np.linalg.norm(normals, axis=1)
        spanning = np.vstack([point.gradient @ rows.basis, normals[active]])
        spanning = spanning[spanning.any(axis=1)]
        if not len(spanning):
            return np.zeros_like(point.x), 0.0
        spanning /= np.linalg.norm(spanning, axis=1, keepdims=True)
        span = rows.basis @ orth(spanning.T, DEPENDENT)
        slope = point.gradient @ span
        hessian = np.array([curvature.product(column) for column in span.T]) @ span
        model = SmoothFunction(
            lambda shares: shares @ (slope + hessian @ shares / 2),
            lambda shares: slope + hessian @ shares,
            lambda shares: hessian,
        )
        region, origin = self._restrict(point, rows, span, active | self.all_rows), 0 * slope
        start = evaluate(model, region, origin, np.inf)
        assert start is not None
        metric = choose_metric(model, region, origin)
        best = descend(Descent(model, region, start, metric, DEFAULT_TOL), SUBPROBLEM_STEPS).point
        return span @ best.x, -best.fun

    def _restrict(self, point: Point, rows: ReducedRows, span: Array, kept: Array) -> FeasibleSet:
        """State the kept rows in the coordinates of `span`."""
        linear, curved = np.split(kept, [len(rows.limits)])
        true, free = self.region.curved, np.full(span.shape[1], np.inf)

        def place(shares: Array) -> Array:
            return self.region.clip(self._reach(point, span @ shares))

        def hessian(shares: Array, weights: Array) -> Array:
            assert true.hessian
            every = np.zeros(len(curved))
            every[curved] = weights
            product = as_operator(true.hessian(place(shares), every)).product
            return np.array([product(column) for column in span.T]) @ span

        slack = np.maximum(-rows.linear_values(point.x)[linear], 0)
        return FeasibleSet(
            rows.matrix[linear] @ span,
            np.append(-free, np.full(len(slack), -np.inf)),
            np.append(free, slack),
            CurvedRows(
                lambda shares: true.values(place(shares))[curved],
                lambda shares: true.jacobian(place(shares))[curved] @ span,
                hessian if true.hessian else None,
                true.limits[curved],
            ),
        )

    def _probe(self, point: Point, move: Array, size: float) -> Point | None:
        return evaluate(self.objective, self.region, self._reach(point, size * move), np.inf)

    def _backtrack(self, point: Point, move: Array, promised: float) -> float:
        """Rule (14): halve until a fixed share of the promised decrease is real."""
        size = 1.0
        while size * promised > EPSILON * abs(point.fun) and size > EPSILON:
            trial = self._probe(point, move, size)
            if trial and point.fun - trial.fun >= MODEL_SHARE * size * promised:
                break
            size /= 2
        return size

    def _bisect(self, point: Point, move: Array, promised: float) -> float:
        """Rule (15): come close to the minimum on the segment, from the falling side."""
        low, high, size = 0.0, 1.0, 1.0
        while high - low > SEARCH_WIDTH * high and high > EPSILON:
            trial = self._probe(point, move, size)
            low, high = (size, high) if trial and trial.gradient @ move <= 0 else (low, size)
            size = (low + high) / 2
        return low

    def _bound(self, point: Point, move: Array, promised: float) -> float:
        """Minimise the quadratic upper bound that the Lipschitz constant gives."""
        length = self.lipschitz * move @ move if self.lipschitz else 0.0
        return float(np.clip(-point.gradient @ move / length, 0, 1)) if length else 0.0
