"""Limits on levels and rates, against cvxpy and finite differences."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mlproj import ConstrainedGaussianMixture, InfeasibleConstraintsError
from mlproj import ConstrainedMixture as Mixture
from mlproj import constraints as c
from mlproj.inspection import constraint_path

COUNTS = {"u": "count", "v": "count"}


def answers(seed, n=240):
    rng = np.random.default_rng(seed)
    truth = np.arange(n) % 3
    X = pd.DataFrame({"u": rng.poisson(rng.uniform(1, 6, 3)[truth])})
    X["v"] = rng.poisson(rng.uniform(1, 6, 3)[truth])
    for name in "abc":
        chances = rng.dirichlet([1.5] * 3, 3)
        X[name] = [rng.choice(["x", "y", "z"], p=chances[j]) for j in truth]
    return X.mask(rng.random(X.shape) < 0.05), truth


def same(p, names, rows=slice(None)):
    return [p[names[0]][rows] == p[name][rows] for name in names[1:]]


def rises(p, names, level):
    return [cp.diff(p[name][:, level]) >= 0 for name in names]


# Each case has limits, the same for cvxpy, and the number of parameters that they remove.
CASES = {
    "bounds": (
        c.LevelBounds("a", "y", 0.3, 0.4),
        lambda p: [p["a"][:, 1] >= 0.3, p["a"][:, 1] <= 0.4],
        0,
    ),
    "two levels": (
        [
            c.LevelBounds(["a", "b"], "x", upper=0.2),
            c.LevelBounds("a", "z", lower=0.5, components=1),
        ],
        lambda p: [p["a"][:, 0] <= 0.2, p["b"][:, 0] <= 0.2, p["a"][1, 2] >= 0.5],
        0,
    ),
    "fixed": (c.LevelBounds("c", "x", 0.25, 0.25), lambda p: [p["c"][:, 0] == 0.25], 3),
    "ordered": (c.OrderedLevel(None, "z"), lambda p: rises(p, "abc", 2), 0),
    "two orders": (
        [c.OrderedLevel("a", "z"), c.OrderedLevel("a", "y")],
        lambda p: rises(p, "a", 2) + rises(p, "a", 1),
        0,
    ),
    "equal": (c.EqualLevels(list("abc")), lambda p: same(p, "abc"), 12),
    "equal in one": (c.EqualLevels(["c", "a"], 1), lambda p: same(p, "ac", 1), 2),
    "chained": (
        [c.EqualLevels(["a", "b"]), c.EqualLevels(["b", "c"])],
        lambda p: same(p, "abc"),
        12,
    ),
    "all three": (
        [c.EqualLevels(["a", "b"]), c.OrderedLevel("b", "x"), c.LevelBounds("a", "y", 0.35)],
        lambda p: [*same(p, "ab"), *rises(p, "b", 0), p["a"][:, 1] >= 0.35],
        6,
    ),
    "rates": (c.MeanBounds(2.5, 4), lambda p: [p["rates"] >= 2.5, p["rates"] <= 4], 0),
    "ordered rates": (
        [c.OrderedMeans("u"), c.OrderedMeans("v", 0.5), c.FixedMeans({0: {"u": 2}})],
        lambda p: [cp.diff(p["rates"]) >= np.tile([0, 0.5], (2, 1)), p["rates"][0, 0] == 2],
        1,
    ),
    "ball": (c.MeanBall(2, [1, 1], 0.5), lambda p: [cp.norm(p["rates"][2] - 1) <= 0.5], 0),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*too few rows")
@pytest.mark.parametrize("is_labelled", [True, False])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_the_last_m_step_is_cvxpys(case, seed, is_labelled):
    (X, truth), (limits, state, n_held) = answers(seed), CASES[case]
    settings = dict(columns=COUNTS, shrinkage=0, tol=1e-11, n_init=1, init_params="kmeans")
    model = Mixture(3, constraints=limits, random_state=0, **settings)
    model.fit(X, labels=truth if is_labelled else None)
    shares = np.eye(3)[truth] if is_labelled else model.predict_proba(X)
    p = {name: cp.Variable((3, 3)) for name in "abc"} | {"rates": cp.Variable((3, 2))}
    sums = {name: shares.T @ pd.get_dummies(X[name]).to_numpy(float) for name in "abc"}
    sums["rates"] = shares.T @ X[["u", "v"]].fillna(0).to_numpy()
    exposures = shares.T @ X[["u", "v"]].notna().to_numpy()
    gain = sum(cp.sum(cp.multiply(sums[name], cp.log(p[name]))) for name in p)
    gain = (gain - cp.sum(cp.multiply(exposures, p["rates"]))) / len(X)
    simplexes = [cp.sum(p[name], axis=1) == 1 for name in "abc"]
    best = cp.Problem(cp.Maximize(gain), state(p) + simplexes).solve("CLARABEL")
    for name, table in (model.probabilities_ | {"rates": model.rates_}).items():
        p[name].value = table.to_numpy()
    assert_allclose(gain.value, best, atol=2e-7)
    assert model.converged_
    assert max(np.max(limit.violation()) for limit in state(p) + simplexes) < 1e-12
    assert model.n_parameters_ == 2 + 6 + 18 - n_held


@pytest.mark.parametrize("shrinkage", [0, 20])
@pytest.mark.parametrize(
    "declare, at",
    [
        (lambda x: c.LevelBounds("plan", "pro", upper=x), 0.5),
        (lambda x: c.LevelBounds("app", True, lower=1 - x), 0.6),
        (lambda x: c.MeanBounds(upper=x, features="visits"), 6),
        (lambda x: c.MeanBall(0, {"visits": 4}, x), 0.3),
        (lambda x: c.MeanBounds(upper=x, features="age"), 55),
        (lambda x: c.WeightBounds(upper=x), 0.4),
        (lambda x: c.VarianceBounds(upper=x), 120),
    ],
)
def test_prices_are_slopes_of_the_objective(customers, declare, at, shrinkage):
    model = Mixture(3, columns={"visits": "count"}, shrinkage=shrinkage, tol=1e-13, n_init=1)
    model.set_params(constraints=declare(at), warm_start=True, random_state=0).fit(customers)
    price, step = model.constraint_report().shadow_price.sum(), 1e-4 * at
    high, low = (
        model.set_params(constraints=declare(at + x)).fit(customers).lower_bound_
        for x in (step, -step)
    )
    assert price > 0
    assert_allclose(price, (high - low) / (2 * step), rtol=1e-3)


def test_prices_of_orders_and_equalities_are_cvxpys():
    X, truth = answers(0)
    sums = {name: np.eye(3)[truth].T @ pd.get_dummies(X[name]).to_numpy(float) for name in "abc"}
    p = {name: cp.Variable((3, 3)) for name in "abc"}
    gain = sum(cp.sum(cp.multiply(sums[name], cp.log(p[name]))) for name in p) / len(X)
    stated = [p["a"][:, 1:] == p["b"][:, 1:], *rises(p, "c", 0)]
    cp.Problem(cp.Maximize(gain), stated + [cp.sum(x, axis=1) == 1 for x in p.values()]).solve()
    model = Mixture(
        3, constraints=[c.EqualLevels(["a", "b"]), c.OrderedLevel("c", "x")], shrinkage=0
    )
    report = model.fit(X[list("abc")], labels=truth).constraint_report()
    expected = np.abs(np.append(stated[0].dual_value, stated[1].dual_value))
    assert expected[-2:].max() > 0.01
    assert_allclose(report.shadow_price, expected, atol=1e-4)
    assert report.constraint.iloc[[0, -1]].tolist() == [
        "EqualLevels[component 0, y]",
        "OrderedLevel[component 2 - 1, c = x]",
    ]


@pytest.mark.parametrize("shrinkage", [0, "auto"])
@pytest.mark.parametrize(
    "limit",
    [c.LevelBounds("app", False, upper=0, components=0), c.LevelBounds("app", True, 1, 1, 0)],
)
def test_a_probability_can_be_held_at_zero(customers, limit, shrinkage):
    model = Mixture(3, constraints=limit, shrinkage=shrinkage, n_init=2, random_state=0).fit(
        customers
    )
    assert model.probabilities_["app"].loc[0].tolist() == [0, 1]
    assert customers.app[model.labels_ == 0].all()
    report = model.constraint_report()
    assert report.value.between(report.lower, report.upper).all()
    assert -20 < model.lower_bound_ <= model.score(customers) + 1e-9


def test_a_limit_of_zero_has_its_price(customers):
    def fit(upper):
        limit = c.LevelBounds("plan", "pro", upper=upper, components=0)
        return model.set_params(constraints=limit).fit(X)

    X = customers[["plan", "visits", "app"]]
    model = Mixture(2, columns={"visits": "count"}, shrinkage=0, tol=1e-14, warm_start=True)
    model.set_params(random_state=0)
    relaxed, tight = fit(1e-9).lower_bound_, fit(0).lower_bound_
    price = model.constraint_report().shadow_price.item()
    assert price > 0.01
    assert_allclose(price, (relaxed - tight) / 1e-9, rtol=1e-2)


def test_a_rate_of_zero_gives_the_zero_inflated_poisson():
    rng = np.random.default_rng(0)
    X = rng.poisson(2, (2000, 1)) * (rng.random((2000, 1)) < 0.7)
    model = Mixture(2, constraints=c.FixedMeans({0: 0}), columns="count", shrinkage=0, tol=1e-13)
    rates, weights = model.set_params(random_state=0).fit(X).rates_[0], model.weights_
    assert rates[0] == 0
    assert_allclose(weights[1] * rates[1], X.mean(), rtol=1e-6)
    assert_allclose(weights[0] + weights[1] * np.exp(-rates[1]), np.mean(X == 0), rtol=1e-5)


@pytest.mark.parametrize("solver", ["rosen-classic", "zabotin"])
def test_the_published_methods_solve_the_levels(solver):
    (X, truth), settings = answers(0), dict(constraints=CASES["all three"][0], columns=COUNTS)
    fits = [Mixture(3, solver=x, **settings).fit(X, labels=truth) for x in ("rosen", solver)]
    assert_allclose(fits[0].lower_bound_, fits[1].lower_bound_, atol=1e-7)


def test_equal_columns_share_their_levels():
    X = pd.DataFrame({"a": list("xxyy") * 5, "b": list("yyzz") * 5})
    tables = Mixture(constraints=c.EqualLevels(["a", "b"])).fit(X).probabilities_
    assert_allclose([tables[name].loc[0, list("xyz")] for name in "ab"], [[0.25, 0.5, 0.25]] * 2)


@pytest.mark.parametrize(
    "conflict",
    [
        [c.LevelBounds("a", "x", 0.6), c.LevelBounds("a", "y", 0.6)],
        [c.LevelBounds("a", "x", 1), c.LevelBounds("a", "y", 0.1)],
        [c.LevelBounds("a", "x", 0.6), c.LevelBounds("b", "x", 0, 0.5), c.EqualLevels(["a", "b"])],
        [c.LevelBounds("a", "x", [0.6, 0, 0], [1, 1, 0.5]), c.OrderedLevel("a", "x")],
        [c.MeanBounds(upper=-1, features="u")],
        [c.MeanBounds(upper=1, features="u"), c.OrderedMeans("u", 0.6)],
    ],
)
def test_conflicts_are_named(conflict):
    named = {f"limit {number}": limit for number, limit in enumerate(conflict)}
    with pytest.raises(InfeasibleConstraintsError) as caught:
        limits = {"idle": c.OrderedLevel("c", "x"), **named}
        Mixture(3, constraints=limits, columns=COUNTS).fit(answers(0)[0])
    assert caught.value.conflict == list(named)


@pytest.mark.parametrize(
    "limit, message",
    [
        (c.LevelBounds("plan", "gold", 0.1), r"no level 'gold'. Give one of \['basic'"),
        (c.LevelBounds("plan", ["pro"], 0.1), "no level"),
        (c.LevelBounds("plan", "pro", upper=30), "shares from 0 to 1"),
        (c.LevelBounds("age", 30, 0.1), r"\['age'\] are not categorical"),
        (c.LevelBounds("plan", "pro", upper=0), "Some rows fit no component"),
        (c.EqualLevels("plan"), "two or more"),
        (c.OrderedMeans("app"), r"\['app'\] are categorical.*OrderedLevel"),
        (c.MeanBall(0, 1, 1), "both continuous and count"),
    ],
)
def test_mistakes_are_explained(customers, limit, message):
    with pytest.raises(ValueError, match=message):
        Mixture(2, constraints=limit, columns={"visits": "count"}, n_init=1).fit(customers)


def test_limits_need_columns_of_their_kind(customers):
    with pytest.raises(ValueError, match="no continuous column"):
        Mixture(constraints=c.EigenvalueRatio(2)).fit(customers[["plan"]])
    with pytest.raises(ValueError, match="ConstrainedMixture"):
        ConstrainedGaussianMixture(constraints=c.OrderedLevel("app", True)).fit(customers[["app"]])


def test_limits_follow_their_columns_in_any_order(customers):
    limits = [c.MeanBounds(upper={"spend": 140, "visits": 6}), c.LevelBounds("app", 1, 0.3)]
    for X in customers, customers.iloc[:, ::-1]:
        model = Mixture(3, constraints=limits, columns={"visits": "count"}, random_state=0).fit(X)
        table = model.profile()
        assert_allclose(table.loc[["spend", "visits"]].max(axis=1), [140, 6])
        assert_allclose(table.loc["app = True"].min(), 0.3)


def test_a_path_over_a_limit_on_a_level(customers):
    model = Mixture(3, constraints={"cap": c.LevelBounds("plan", "pro", upper=1)}, random_state=0)
    path = constraint_path(model, customers, None, "constraints__cap__upper", [0.9, 0.5, 0.4])
    assert_allclose(path.filter(like="plan = pro").max(axis=1)[1:], [0.5, 0.4])
    assert path.objective.is_monotonic_increasing and path.shadow_price.is_monotonic_increasing
