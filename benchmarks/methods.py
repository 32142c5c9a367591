"""Compare the engine's three methods on the same problems, and time the two special solvers.

Usage: python benchmarks/methods.py
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from timing import publish, timed

from mlproj.optimize import minimize, nearest_point, solve_qp


def ridge_logistic(X, y):
    def fun(w):
        score = X @ w
        value = np.sum(np.logaddexp(0, score) - y * score) + w @ w / 2
        return value / len(y), ((expit(score) - y) @ X + w) / len(y)

    def hess(w):
        p = expit(X @ w)
        return ((X.T * p * (1 - p)) @ X + np.eye(len(w))) / len(y)

    return {"fun": fun, "jac": True, "hess": hess, "x0": np.zeros(X.shape[1])}


def compare_methods():
    X, y = load_breast_cancer(return_X_y=True)
    ball = NonlinearConstraint(
        lambda w: w @ w, -np.inf, 1, jac=lambda w: 2 * w, hess=lambda w, v: 2 * v * np.eye(len(w))
    )
    signs = Bounds(-np.inf, np.where(np.arange(30) < 15, 0, np.inf))
    limits = {
        "ball": {"constraints": ball},
        "signs": {"bounds": signs},
        "signs and ball": {"bounds": signs, "constraints": ball},
    }
    for columns, data in {"standardised": (X - X.mean(0)) / X.std(0), "raw": X}.items():
        for name, limit in limits.items():
            problem = ridge_logistic(data, y) | limit | {"options": {"maxiter": 300}}
            runs = {
                method: timed(lambda p=problem, m=method: minimize(**p, method=m))
                for method in ("rosen", "zabotin", "rosen-classic")
            }
            best = min(result.fun for _, result in runs.values())
            for method, (seconds, result) in runs.items():
                figures = result.nit, f"{1e3 * seconds:.0f}", f"{result.fun - best:.0e}"
                yield columns, name, f"`{method}`", *figures, result.status.name


def time_special_solvers():
    rng, n = np.random.default_rng(0), 20_000
    P, q = sparse.diags([-1, 2.001, -1], [-1, 0, 1], shape=(n, n)), rng.normal(size=n) / 20
    seconds, result = timed(lambda: solve_qp(P, q, bounds=Bounds(0, 1)))
    yield "`solve_qp`, 20,000 bounded variables", f"{seconds:.2f}", result.status.name
    points = rng.normal(size=(100_000, 50))
    for name, target in {"outside": np.ones(50), "inside": np.zeros(50)}.items():
        seconds, result = timed(lambda target=target: nearest_point(points, target))
        yield f"`nearest_point`, 100,000 x 50, target {name}", f"{seconds:.2f}", result.status.name


if __name__ == "__main__":
    header = ["Columns", "Limits", "Method", "Steps", "Time (ms)", "Gap", "Status"]
    publish("benchmarks.md", "methods", header, list(compare_methods()))
    header = ["Problem", "Time (s)", "Status"]
    publish("benchmarks.md", "special", header, list(time_special_solvers()))
