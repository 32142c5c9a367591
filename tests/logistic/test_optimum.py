"""Fits are compared with known answers, scikit-learn, cvxpy and finite differences."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from mlproj import constraints as c
from mlproj.logistic import ConstrainedLogisticRegression

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

SUM = c.Linear({0: 1, 2: 1}, upper=0)
FLOOR = c.CoefBounds(1, lower=-0.5)


@pytest.mark.parametrize(
    ("constraints", "expected", "price"),
    [
        (None, [1.0531, -0.8943, 0.3828, -0.9358], 0),
        (c.NonNegative(), [0.8909, 0, 0.3516, -0.8306], 0.13477),
        ([c.NonNegative(), c.NonNegative(1)], [0.8909, 0, 0.3516, -0.8306], 0.13477),
        (c.Ordered([0, 1]), [0.0649, 0.0649, 0.2982, -0.8005], None),
        (c.Ordered([1, 0], decreasing=True), [0.0649, 0.0649, 0.2982, -0.8005], None),
        (c.CoefBounds(2, 1, 2), [1.1781, -1.0262, 1, -1.0477], None),
        (c.Fixed({0: 1}), [1, -0.8794, 0.3784, -0.9257], None),
        (c.NormBall(0, 0, center=1), [1, -0.8794, 0.3784, -0.9257], None),
        ([SUM, FLOOR], [0.2555, -0.5, -0.2555, -0.8054], None),
        ([SUM, SUM, FLOOR], [0.2555, -0.5, -0.2555, -0.8054], None),
        (c.NormBall(1), [0.7364, -0.6185, 0.2742, -0.8462], 0.04433),
        ([c.NormBall(np.inf), c.ClassLoss(True, np.inf)], [1.0531, -0.8943, 0.3828, -0.9358], 0),
    ],
    ids=repr,
)
def test_known_answers(small, constraints, expected, price):
    model = ConstrainedLogisticRegression(constraints, C=np.inf).fit(*small)
    assert_allclose(np.append(model.coef_, model.intercept_), expected, atol=1e-4)
    if price is not None:
        assert model.constraint_report()["shadow_price"].sum() == pytest.approx(price, abs=1e-5)


@pytest.mark.parametrize("C", [0.01, 1.0, 1e6])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 3.0}], ids=str)
def test_equals_scikit_learn(people, C, fit_intercept, class_weight):
    X, y, _, weight = people
    weight = None if class_weight == "balanced" else weight  # Its meaning varies by version.
    shared = dict(C=C, fit_intercept=fit_intercept, class_weight=class_weight, tol=1e-10)
    ours = ConstrainedLogisticRegression(**shared).fit(X, y, weight)
    theirs = LogisticRegression(solver="newton-cholesky", **shared).fit(X, y, weight)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)


# Each kind, with the argument that relaxes it and the direction in which it does.
KINDS = {
    "sign": (c.CoefBounds("debt", lower=-0.2), "lower", -1),
    "cap": (c.CoefBounds("age", upper=0.03), "upper", 1),
    "order": (c.Ordered(["pay", "tenure"], margin=0.1), "margin", -1),
    "sum": (c.Linear({"pay": 1, "age": 5}, upper=1), "upper", 1),
    "ball": (c.NormBall(0.9, center=0.1), "radius", 1),
    "parity": (c.ScoreParity(0.6), "max_gap", 1),
    "odds": (c.ScoreParity(0.3, given_class=1), "max_gap", 1),
    "class": (c.ClassLoss(1, 0.4), "max_loss", 1),
    "group": (c.GroupLoss(0.47), "max_loss", 1),
}


def convex_model(people):
    """Return cvxpy's variables, the objective, and each kind as expressions that are <= 0."""
    X, y, group, weight = people
    w, b = cp.Variable(4), cp.Variable()
    score = X.to_numpy() @ w + b
    loss = cp.logistic(score) - cp.multiply(y, score)
    groups = [group == name for name in np.unique(group)]

    def mean(values, rows):
        return (weight * rows) @ values / (weight @ rows)

    def gaps(rows):
        return [mean(score, i & rows) - mean(score, j & rows) for i, j in pairs]

    pairs = list(itertools.permutations(groups, 2))
    excesses = {
        "sign": [-0.2 - w[1]],
        "cap": [w[3] - 0.03],
        "order": [w[0] + 0.1 - w[2]],
        "sum": [w[0] + 5 * w[3] - 1],
        "ball": [cp.norm(w - 0.1) - 0.9],
        "parity": [gap - 0.6 for gap in gaps(True)],
        "odds": [gap - 0.3 for gap in gaps(y == 1)],
        "class": [mean(loss, y == 1) - 0.4],
        "group": [mean(loss, rows) - 0.47 for rows in groups],
    }
    return w, b, (weight @ loss + cp.sum_squares(w) / 2) / weight.sum(), excesses


@pytest.mark.parametrize("pair", list(itertools.combinations(KINDS, 2)), ids="+".join)
def test_pairs_agree_with_cvxpy(people, pair):
    X, y, group, weight = people
    w, b, objective, excesses = convex_model(people)
    rows = excesses[pair[0]] + excesses[pair[1]]
    problem = cp.Problem(cp.Minimize(objective), [row <= 0 for row in rows])
    best = problem.solve(solver="CLARABEL")
    model = ConstrainedLogisticRegression({name: KINDS[name][0] for name in pair})
    if problem.status == "infeasible":
        with pytest.raises(ValueError, match="cannot hold together"):
            model.fit(X, y, weight, group)
        return
    model.fit(X, y, weight, group)
    w.value, b.value = model.coef_[0], model.intercept_[0]
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert objective.value == pytest.approx(model.result_.fun, abs=1e-12)
    assert max(row.value for row in rows) <= 1e-12


@pytest.mark.parametrize("name", KINDS)
def test_shadow_price_is_the_fall_per_unit_of_relaxing(people, name):
    X, y, group, weight = people
    constraint, argument, direction = KINDS[name]

    def fit(slack):
        moved = {argument: getattr(constraint, argument) + direction * slack}
        model = ConstrainedLogisticRegression(clone(constraint).set_params(**moved), tol=1e-8)
        return model.fit(X, y, weight, group)

    report = fit(0).constraint_report()
    fall = (fit(-1e-5).result_.fun - fit(1e-5).result_.fun) / 2e-5
    assert fall > 1e-3
    assert report["shadow_price"].sum() == pytest.approx(fall, rel=1e-4)
    slack = np.minimum(report["value"] - report["lower"], report["upper"] - report["value"])
    assert report["active"].tolist() == (slack < 1e-8).tolist()


def test_fit_goes_through_the_engine_and_every_iterate_is_feasible(people, engine_runs):
    X, y, group, weight = people
    names = ["sign", "ball", "parity", "class"]
    model = ConstrainedLogisticRegression([KINDS[name][0] for name in names])
    model.fit(X, y, weight, group)
    [(problem, _, iterates, result)] = engine_runs
    assert result is model.result_ and len(iterates) > 2
    w, b, _, excesses = convex_model(people)
    for x in iterates:
        w.value, b.value = problem.coordinates.coef(x), problem.coordinates.intercept(x)
        assert max(row.value for name in names for row in excesses[name]) <= 1e-12


def test_running_out_of_steps_warns_and_stays_feasible(small):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = ConstrainedLogisticRegression([SUM, FLOOR], max_iter=1).fit(*small)
    w = model.coef_[0]
    assert w[0] + w[2] <= 1e-15 and w[1] >= -0.5


def test_weights_act_like_repeated_rows(people):
    X, y, group, _ = people
    counts = np.random.default_rng(0).integers(0, 4, size=len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    limits = [c.ScoreParity(0.6), c.ClassLoss(1, 0.4), c.GroupLoss(0.7)]
    model = ConstrainedLogisticRegression(limits, class_weight="balanced", tol=1e-8)
    weighted = clone(model).fit(X, y, counts, group)
    repeated = model.fit(X.iloc[rows], y[rows], None, group[rows])
    assert_allclose(weighted.coef_, repeated.coef_, atol=1e-7)


def test_scales_and_offsets_do_not_change_the_model(small):
    X, y = small
    scale, offset = np.array([1e-8, 1e7, 1.0]), np.array([0, 0, 1e8])
    plain = [c.CoefBounds(1, lower=-0.3), c.ClassLoss(True, 0.6)]
    raw = [c.CoefBounds(1, lower=-0.3 / 1e7), c.ClassLoss(True, 0.6)]
    expected = ConstrainedLogisticRegression(plain, C=np.inf).fit(X, y)
    model = ConstrainedLogisticRegression(raw, C=np.inf).fit(X * scale + offset, y)
    assert model.coef_[0, 1] == -0.3 / 1e7
    assert_allclose(model.predict_proba(X * scale + offset), expected.predict_proba(X), atol=1e-5)


def test_raw_breast_cancer_columns():
    X, y = load_breast_cancer(return_X_y=True)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    model = ConstrainedLogisticRegression(tol=1e-8).fit(X, y)
    assert_allclose(model.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def test_constant_and_repeated_columns_without_a_penalty(small):
    X, y = small
    wide = np.column_stack([X, X[:, 0], np.full(len(y), 0.1), np.zeros(len(y))])
    model = ConstrainedLogisticRegression(C=np.inf).fit(wide, y)
    assert model.result_.fun == pytest.approx(0.492042, abs=1e-6)


def test_separated_classes_warn_unless_a_constraint_stops_the_growth():
    X, y = np.array([[-2.0], [-1], [1], [2]]), [0, 0, 1, 1]
    for limits in (None, c.NonNegative()):
        with pytest.warns(ConvergenceWarning, match=r"separated by the features \['x0'\]"):
            ConstrainedLogisticRegression(limits, C=np.inf).fit(X, y)
    for limits in (c.CoefBounds(upper=3), c.NormBall(3)):
        model = ConstrainedLogisticRegression(limits, C=np.inf).fit(X, y)
        assert model.coef_[0, 0] == pytest.approx(3)


def test_a_level_seen_in_one_class_only_is_named(small):
    X, y = small
    rare = y & (np.arange(len(y)) < 30)
    with pytest.warns(ConvergenceWarning, match=r"separated by the features \['x3'\]"):
        ConstrainedLogisticRegression(C=np.inf).fit(np.column_stack([X, rare]), y)
