"""Logistic workloads, and the same problems stated for each peer."""

from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor
from scipy import sparse
from scipy.optimize import Bounds, minimize
from scipy.special import expit, log_softmax
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from timing import time_to_reach, timed

from mlproj import ConstrainedLogisticRegression
from mlproj.constraints import ClassLoss, NonNegative, NormBall
from mlproj.datasets import load_flights

# Every fit that is timed must come this close to the least objective.
ACCURACY = 1e-7
RADIUS, CLASS_LOSS = 1.0, 0.4


def mean_loss(X, y, theta):
    """Return the mean log loss and its gradient. With more classes, the first may be implied."""
    scores = X @ theta[:, :-1].T + theta[:, -1]
    if len(theta) == 1:
        value = np.mean(np.logaddexp(0, scores[:, 0]) - y * scores[:, 0])
        slopes = expit(scores) - y[:, None]
    else:
        logs = log_softmax(np.pad(scores, [(0, 0), (y.max() + 1 - len(theta), 0)]), axis=1)
        own, slopes = (np.arange(len(y)), y), np.exp(logs)
        slopes[own] -= 1
        value, slopes = -logs[own].mean(), slopes[:, -len(theta) :]
    return value, np.column_stack([slopes.T @ X, slopes.sum(axis=0)]) / len(y)


def parameters(model):
    return np.column_stack([np.atleast_2d(model.coef_), model.intercept_])


@dataclass
class Problem:
    """The first `n_signs` coefficients are non-negative. `curved` adds a ball and a class loss."""

    X: np.ndarray
    y: np.ndarray
    n_signs: int
    curved: bool = False
    C: float = 1.0
    l1_ratio: float = 0.0

    def objective(self, theta):
        value, gradient = mean_loss(self.X, self.y, theta)
        coef, strength = theta[:, :-1], 1 / (self.C * len(self.y))
        if self.l1_ratio:
            return value + strength * np.abs(coef).sum(), None
        gradient[:, :-1] += strength * coef
        return value + strength * np.sum(coef**2) / 2, gradient

    @property
    def lower(self):
        return np.where(np.arange(self.X.shape[1] + 1) < self.n_signs, 0, -np.inf)

    def mlproj(self, **settings):
        limits = [NonNegative(range(self.n_signs))] if self.n_signs else []
        if self.curved:
            limits += [NormBall(RADIUS), ClassLoss(1, CLASS_LOSS)]
        model = ConstrainedLogisticRegression(limits, C=self.C, l1_ratio=self.l1_ratio, **settings)
        model.set_params(reference_class=0 if limits else None)
        return parameters(model.fit(self.X, self.y))

    def glum(self, tol):
        model = GeneralizedLinearRegressor(
            family="binomial",
            alpha=1 / (self.C * len(self.y)),
            l1_ratio=self.l1_ratio,
            lower_bounds=self.lower[:-1] if self.n_signs else None,
            gradient_tol=tol,
        )
        return parameters(model.fit(self.X, self.y))

    def scipy(self, method, tol):
        shape, rows = (self.y.max(), self.X.shape[1] + 1), []
        if self.curved:
            positives = partial(mean_loss, self.X[self.y == 1], self.y[self.y == 1])
            ball = (lambda t: RADIUS**2 - t[:-1] @ t[:-1], lambda t: np.append(-2 * t[:-1], 0))
            cap = (lambda t: CLASS_LOSS - positives(t[None])[0], lambda t: -positives(t[None])[1])
            rows = [{"type": "ineq", "fun": fun, "jac": jac} for fun, jac in (ball, cap)]

        def objective(flat):
            value, gradient = self.objective(flat.reshape(shape))
            return value, gradient.ravel()

        return minimize(
            objective,
            np.zeros(shape).ravel(),
            jac=True,
            method=method,
            bounds=Bounds(np.tile(self.lower, shape[0])),
            constraints=rows,
            options={"ftol": tol, "maxiter": 1000} | ({} if method == "SLSQP" else {"gtol": 0}),
        ).x.reshape(shape)

    def cvxpy(self, tol):
        w, b = cp.Variable(self.X.shape[1]), cp.Variable()
        score = self.X @ w + b
        total = cp.sum(cp.logistic(score)) - self.y @ score + cp.sum_squares(w) / (2 * self.C)
        problem = cp.Problem(cp.Minimize(total), [w[: self.n_signs] >= 0])
        try:
            problem.solve(solver="CLARABEL", tol_gap_rel=tol)
        except cp.SolverError:
            return np.full((1, w.size + 1), np.nan)
        return np.append(w.value, b.value)[None]

    def scikit_learn(self, solver, tol):
        settings = dict(C=self.C, l1_ratio=self.l1_ratio, solver=solver, tol=tol, max_iter=1000)
        return parameters(LogisticRegression(**settings).fit(self.X, self.y))

    def accuracy_test(self):
        least = self.objective(self.mlproj(tol=1e-8))[0]
        return lambda theta: abs(self.objective(theta)[0] - least) <= ACCURACY


def compare(problem, peers, solvers=("lbfgs", "newton-cholesky")):
    """Return the seconds that mlproj and each peer take. None means never accurate enough."""
    is_accurate = problem.accuracy_test()
    times = {"mlproj": time_to_reach(lambda _: problem.mlproj(), [None], is_accurate)}
    ladders = {
        "glum": (problem.glum, [1e-4, 1e-5, 1e-6, 1e-7]),
        "L-BFGS-B": (partial(problem.scipy, "L-BFGS-B"), [1e-8, 1e-9, 1e-10, 1e-12]),
        "SLSQP": (partial(problem.scipy, "SLSQP"), [1e-8, 1e-9, 1e-11]),
        "cvxpy": (problem.cvxpy, [1e-7]),
    }
    times |= {peer: time_to_reach(*ladders[peer], is_accurate) for peer in peers}
    free = replace(problem, n_signs=0, curved=False)
    is_accurate, tols = free.accuracy_test(), [1e-4, 1e-5, 1e-6, 1e-7]
    runs = [time_to_reach(partial(free.scikit_learn, name), tols, is_accurate) for name in solvers]
    return times | {"scikit-learn": min(filter(None, runs), default=None)}


def correlated(n_rows, n_features, n_classes=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_features))
    for column in range(1, n_features):
        X[:, column] = 0.8 * X[:, column - 1] + 0.6 * X[:, column]
    scores = X @ rng.normal(size=(n_features, n_classes)) * (2 / n_features) ** 0.5
    return X, np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)


def signs(n_rows, n_features, n_classes=2, curved=False):
    return Problem(*correlated(n_rows, n_features, n_classes), n_features // 2, curved)


def flights():
    table = load_flights().dropna()
    late = (table.pop("arr_delay") > 15).to_numpy(int)
    return Problem(pd.get_dummies(table, dtype=float).to_numpy(), late, n_signs=4)


def scattered(n_rows=100_000, n_features=50_000, per_row=50):
    rng, size = np.random.default_rng(0), n_rows * per_row
    where = np.arange(size, dtype="i4") // per_row, rng.integers(n_features, size=size, dtype="i4")
    X = sparse.csr_array((rng.random(size), where), (n_rows, n_features))
    scores = X @ rng.normal(size=n_features) / 2
    return Problem(X, (scores - scores.mean() > rng.logistic(size=n_rows)) * 1, n_features)


def grid_search():
    """Twenty penalties by five folds. Each tool's best score must agree with mlproj's."""
    X, y = correlated(1000, 10)
    strengths = np.geomspace(0.01, 100, 20)

    def score(model, X, y):
        return -mean_loss(X, y, parameters(model))[0]

    def search(model, **grid):
        return (
            GridSearchCV(model, grid, scoring=score, cv=KFold(5), refit=False).fit(X, y).best_score_
        )

    ours, best = timed(
        lambda: search(ConstrainedLogisticRegression(NonNegative(range(5))), C=strengths)
    )
    free = search(ConstrainedLogisticRegression(), C=strengths)

    def glum(tol):
        lower = np.repeat([0, -np.inf], 5)
        model = GeneralizedLinearRegressor(family="binomial", lower_bounds=lower, gradient_tol=tol)
        return abs(search(model.set_params(l1_ratio=0), alpha=1 / (800 * strengths)) - best)

    def scikit_learn(tol):
        return abs(
            search(LogisticRegression(solver="newton-cholesky", tol=tol), C=strengths) - free
        )

    peers = {"glum": glum, "scikit-learn": scikit_learn}
    return {"mlproj": ours} | {
        name: time_to_reach(run, [1e-4, 1e-6], lambda miss: miss < 1e-5)
        for name, run in peers.items()
    }


BOXED = ["glum", "L-BFGS-B", "SLSQP"]
WORKLOADS = {
    "1,000,000 x 50, signs": lambda: compare(signs(1_000_000, 50), BOXED),
    "100,000 x 300, signs": lambda: compare(signs(100_000, 300), BOXED),
    "500,000 x 50, signs, ball, class loss": lambda: compare(
        signs(500_000, 50, 2, True), ["SLSQP"]
    ),
    "5,000 x 20, signs": lambda: compare(signs(5_000, 20), [*BOXED, "cvxpy"]),
    # On these raw columns lbfgs does not converge.
    "Flights, signs": lambda: compare(flights(), [*BOXED, "cvxpy"], ["newton-cholesky"]),
    "200,000 x 30, 5 classes, signs": lambda: compare(signs(200_000, 30, 5), BOXED[1:]),
    "10,000 x 100, 10 classes, signs": lambda: compare(signs(10_000, 100, 10), ["L-BFGS-B"]),
    "20,000 x 300, L1": lambda: compare(
        Problem(*correlated(20_000, 300), 0, C=0.01, l1_ratio=1.0), ["glum"], ["saga"]
    ),
    "Sparse 100,000 x 50,000, signs": lambda: compare(scattered(), ["L-BFGS-B"], ["lbfgs"]),
    "Grid of 100 fits, 800 x 10, signs": grid_search,
}
