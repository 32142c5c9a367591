"""Every kind of constraint, with every kind of model, against cvxpy and finite differences."""

import itertools
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.special import logit, softmax, xlogy
from sklearn.base import clone

from mlproj import ConstrainedLogisticRegression, InfeasibleConstraintsError
from mlproj import constraints as c
from mlproj._linear.problem import _problem

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Limits of .* restrict no prediction"),
]

CASE = np.array([1.0, 2.0, 0.3, 45.0])


def quartic(limit, exact):
    """The sum of fourth powers, with or without its Hessian."""
    hess = (lambda coef: np.diag(12 * coef**2)) if exact else None
    return c.Convex(lambda coef: np.sum(coef**4) - limit, lambda coef: 4 * coef**3, hess)


# Each kind as a function of how far its limit is relaxed.
KINDS = {
    "sign": lambda by: c.CoefBounds(1, lower=-0.2 - by),
    "cap": lambda by: c.CoefBounds(3, upper=0.02 + by),
    "intercept": lambda by: c.InterceptBounds(lower=0.2 - by),
    "order": lambda by: c.Ordered([0, 2], margin=0.1 - by),
    "sum": lambda by: c.Linear({0: 1, 3: 5}, upper=0.5 + by),
    "ball": lambda by: c.NormBall(0.8 + by, center=0.1),
    "budget": lambda by: c.NormBall(1.2 + by, ord=1),
    "nearby": lambda by: c.NormBall(0.6 + by, [0, 1, 2], ord=1, center=[0.3, -0.1, 0.2]),
    "own": lambda by: quartic(0.2 + by, exact=True),
    "own, no Hessian": lambda by: quartic(0.3 + by, exact=False),
    "class": lambda by: c.ClassLoss(1, 0.4 + by),
    "drift": lambda by: c.MaxDrift(0.04 + by),
    "group": None,
    "parity": lambda by: c.ScoreParity(0.6 + by),
    "odds": lambda by: c.ScoreParity(0.3 + by, given_class=1),
    "case": lambda by: c.ProbabilityBounds(CASE, upper=0.5 + by),
}
BINARY_ONLY = {"parity", "odds", "case"}


@dataclass
class Setting:
    n_classes: int = 2
    reference_class: int | None = None
    C: float = 1.0
    l1_ratio: float = 0.0
    form: type = np.asarray
    wide: bool = False

    @property
    def kinds(self):
        return [name for name in KINDS if self.n_classes == 2 or name not in BINARY_ONLY]


SETTINGS = {
    "L2": Setting(),
    "L1": Setting(C=0.1, l1_ratio=1.0),
    "sparse elastic net": Setting(C=0.1, l1_ratio=0.5, form=sparse.csc_matrix),
    "products": Setting(C=0.3, l1_ratio=0.5, form=sparse.csr_array, wide=True),
    "multinomial": Setting(3),
    "multinomial L1": Setting(3, 0, C=0.2, l1_ratio=1.0),
    "multinomial unpenalised": Setting(3, C=np.inf, form=sparse.csr_array),
    "multinomial products": Setting(3, 0, wide=True),
}


class Case:
    """Weighted data, and the same problem for mlproj and for cvxpy."""

    def __init__(self, people, setting, monkeypatch):
        if setting.wide:
            monkeypatch.setattr(_problem, "MANY_VARIABLES", 0)
            monkeypatch.setattr(_problem, "_MAX_SPARSE_MATRIX_PARAMETERS", 0)
            monkeypatch.setattr("mlproj.optimize.problem._inputs.FEW_VARIABLES", 0)
        X, self.y, self.group, self.weight = (np.asarray(column)[:150] for column in people)
        self.X, self.setting, k = X * (np.abs(X) > 0.3), setting, setting.n_classes
        if k == 3:
            self.y = np.where(np.sin(7 * X[:, 3]) + X[:, 2] > 0.6, 2, self.y)
        self.reference = softmax(np.outer(self.X[:, 0], np.arange(k) == 1) / 2, axis=1)
        # The free fit is far from fair, and the limit on groups has little room to bind in.
        free = self.fit({})
        loss = -free.predict_log_proba(self.X)[np.arange(150), self.y]
        self.groups = [self.group == name for name in np.unique(self.group)]
        self.cap = 0.99 * max(np.average(loss[g], weights=self.weight[g]) for g in self.groups)

    def constraint(self, name, by=0.0):
        return c.GroupLoss(self.cap + by) if name == "group" else KINDS[name](by)

    def fit(self, constraints, tol=1e-5):
        s = self.setting
        model = ConstrainedLogisticRegression(
            constraints, C=s.C, l1_ratio=s.l1_ratio, reference_class=s.reference_class, tol=tol
        )
        return model.fit(s.form(self.X), self.y, self.weight, self.group, self.reference)

    def convex_model(self):
        """Return the variables, the objective, and each kind as expressions that are <= 0."""
        s, weight, y = self.setting, self.weight, self.y
        pinned = int(s.n_classes == 2 or s.reference_class == 0)
        w, b = cp.Variable((s.n_classes - pinned, 4)), cp.Variable(s.n_classes - pinned)
        own = self.X @ w.T + cp.outer(np.ones(len(y)), b)
        scores = cp.hstack([np.zeros((len(y), 1)), own]) if pinned else own
        total = cp.log_sum_exp(scores, axis=1)
        loss = total - cp.sum(cp.multiply(np.eye(s.n_classes)[y], scores), axis=1)
        drift = total - cp.sum(cp.multiply(self.reference, scores), axis=1)
        drift += xlogy(self.reference, self.reference).sum(axis=1)

        def mean(values, rows=True):
            return (weight * rows) @ values / np.sum(weight * rows)

        def gaps(rows):
            means = [mean(own[:, 0], members & rows) for members in self.groups]
            return [first - second for first, second in itertools.permutations(means, 2)]

        center = np.tile([0.3, -0.1, 0.2], (w.shape[0], 1))
        excesses = {
            "sign": [-0.2 - w[:, 1]],
            "cap": [w[:, 3] - 0.02],
            "intercept": [0.2 - b],
            "order": [w[:, 0] + 0.1 - w[:, 2]],
            "sum": [w[:, 0] + 5 * w[:, 3] - 0.5],
            "ball": [cp.norm(w - 0.1, "fro") - 0.8],
            "budget": [cp.sum(cp.abs(w)) - 1.2],
            "nearby": [cp.sum(cp.abs(w[:, :3] - center)) - 0.6],
            "own": [cp.sum(w**4) - 0.2],
            "own, no Hessian": [cp.sum(w**4) - 0.3],
            "class": [mean(loss, y == 1) - 0.4],
            "drift": [mean(drift) - 0.04],
            "group": [mean(loss, rows) - self.cap for rows in self.groups],
            "parity": [gap - 0.6 for gap in gaps(True)],
            "odds": [gap - 0.3 for gap in gaps(y == 1)],
            "case": [w @ CASE + b - logit(0.5)],
        }
        penalty = s.l1_ratio * cp.sum(cp.abs(w)) + (1 - s.l1_ratio) * cp.sum_squares(w) / 2
        return w, b, mean(loss) + penalty * (1 / (s.C * weight.sum())), excesses


def pairs():
    """Every pair for the plain model. Elsewhere each kind is paired with two others."""
    for label, setting in SETTINGS.items():
        kinds = setting.kinds
        chosen = zip(kinds, np.roll(kinds, 1 + len(label) % 5).tolist(), strict=True)
        for pair in itertools.combinations(kinds, 2) if label == "L2" else chosen:
            yield pytest.param(setting, pair, id=f"{label}: {' + '.join(pair)}")


@pytest.mark.parametrize(("setting", "pair"), list(pairs()))
def test_pairs_agree_with_cvxpy(people, monkeypatch, engine_runs, setting, pair):
    case = Case(people, setting, monkeypatch)
    w, b, objective, excesses = case.convex_model()
    rows = excesses[pair[0]] + excesses[pair[1]]
    problem = cp.Problem(cp.Minimize(objective), [row <= 0 for row in rows])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            best = problem.solve(solver="CLARABEL", max_step_fraction=0.9)
        except cp.SolverError:
            best = problem.solve(solver="SCS", eps=1e-9)
    limits = {name: case.constraint(name) for name in pair}
    if "infeasible" in problem.status:
        with pytest.raises(InfeasibleConstraintsError):
            case.fit(limits)
        return
    model = case.fit(limits)
    stated, _, iterates, _ = next(run for run in engine_runs if run[-1] is model.result_)
    for x in iterates:
        parameters = stated.parameters(x)[-b.size :]
        w.value, b.value = parameters[:, :-1], parameters[:, -1]
        assert max(np.max(row.value) for row in rows) <= 1e-12
    assert (w.value == model.coef_[-b.size :]).all() and (
        b.value == model.intercept_[-b.size :]
    ).all()
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert objective.value == pytest.approx(model.result_.fun, abs=1e-12)


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        pytest.param(SETTINGS[label], name, id=f"{label}: {name}")
        for label in ("L2", "sparse elastic net", "multinomial L1")
        for name in SETTINGS[label].kinds
    ],
)
def test_shadow_price_is_the_fall_per_unit_of_relaxing(people, monkeypatch, setting, name):
    case = Case(people, setting, monkeypatch)
    fits = [case.fit(case.constraint(name, by), tol=1e-8) for by in (-1e-6, 0, 1e-6)]
    report = fits[1].constraint_report()
    fall = (fits[0].result_.fun - fits[2].result_.fun) / 2e-6
    assert fall > 1e-3 or setting.l1_ratio  # A penalty can leave a limit with nothing to do.
    assert report["shadow_price"].sum() == pytest.approx(fall, rel=1e-4, abs=1e-7)
    slack = np.minimum(report["value"] - report["lower"], report["upper"] - report["value"])
    assert report["active"].tolist() == (slack < 1e-8).tolist()


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("held", [-0.3, 0.0, 0.2])
@pytest.mark.parametrize("side", ["lower", "upper", "both"])
def test_prices_of_bounds_at_the_kinks_of_absolute_values(people, side, held, column):
    X, y, *_ = people
    budget = c.NormBall(2.0, ord=1, center=0.2)
    model = ConstrainedLogisticRegression(C=0.03, l1_ratio=1.0, standardize=True, tol=1e-8)

    def fit(by):
        limits = {"lower": held - by, "upper": held + by}
        box = c.CoefBounds(column, **(limits if side == "both" else {side: limits[side]}))
        return clone(model).set_params(constraints=[box, budget]).fit(X, y)

    fall = (fit(0).result_.fun - fit(1e-7).result_.fun) / 1e-7
    assert fit(0).constraint_report()["shadow_price"][0] == pytest.approx(fall, rel=1e-3, abs=1e-6)
