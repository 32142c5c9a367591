"""Pairs of columns: their optimum, their shapes and their choice."""

import itertools
import pickle

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import constraints as c
from mlproj.additive import Bins, Spline, _design
from mlproj.additive.smoothing._penalty import SmoothingPenalty
from mlproj.optimize import dense

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*(not seen in training|far beyond those|flattens altogether)"
)


@pytest.fixture(scope="module")
def crossed():
    """A dose whose effect changes sign with the age, the town and the grade."""
    rng, n = np.random.default_rng(0), 1500
    X = pd.DataFrame(
        {
            "dose": rng.normal(size=n),
            "age": rng.uniform(-1, 1, n),
            "town": rng.choice(["p", "q", "r"], n),
            "grade": pd.Categorical(rng.choice(list("lmh"), n), list("lmh"), ordered=True),
            "count": rng.choice([0, 1, 2, 4, 7], n),
        }
    )
    slope = 1 + 1.5 * X["age"] - 1.5 * (X["town"] == "q") + (X["grade"] == "h")
    y = (rng.random(n) < expit(slope * X["dose"] + X["count"] / 7)).to_numpy()
    X.loc[::13, "age"] = X.loc[::17, "town"] = X.loc[::19, "dose"] = np.nan
    return X, y


@pytest.mark.parametrize("n_pairs", [1, 2, 3])
def test_a_shape_under_pairs_agrees_with_cvxpy(crossed, n_pairs):
    X, y = (each[:400] for each in crossed)
    weight, others = 1.0 + np.arange(400) % 2, ["age", "town", "grade"][:n_pairs]
    terms = {"dose": Spline([-4, -1, 0, 1, 4]), "age": Spline([-1, 0, 1])}
    model = Additive(c.Shape("dose", "increasing"), terms=terms, smoothing=2.0, tol=1e-7)
    model.set_params(interactions=[("dose", x) for x in others]).fit(X, y, weight)

    basis = model._basis()
    design = dense(basis.encode(X))
    penalty = SmoothingPenalty(basis, weight @ design / weight.sum(), weight.sum())
    matrix = penalty.matrix(np.full(len(basis.blocks), 2.0)).toarray() + np.diag(penalty.ridge)
    # The shape is stated on raw rows here: a slope at each knot, for every kind of other cell.
    cases = [[-1, -0.5, 0, 0.5, 1, np.nan], ["p", "q", "r", None, "new"], [*"lmh", "new"]]
    grid = pd.DataFrame(itertools.product([-4, -1, 0, 1, 4], *cases), columns=X.columns[:4])
    lower = grid.assign(dose=np.minimum(grid["dose"], 4 - 1e-5), count=0)
    slopes = dense(basis.encode(lower.assign(dose=lower["dose"] + 1e-5)))
    slopes = np.unique(((slopes - dense(basis.encode(lower))) * 1e5).round(9), axis=0)
    coef, intercept = cp.Variable(basis.width), cp.Variable()
    losses = cp.logistic(cp.multiply(1.0 - 2 * y, design @ coef + intercept))
    total = weight @ losses + cp.quad_form(coef, cp.psd_wrap(matrix)) / 2
    free = cp.Problem(cp.Minimize(total / weight.sum())).solve(cp.CLARABEL)
    assert_allclose(clone_without_limits(model).fit(X, y, weight).result_.fun, free, rtol=1e-6)
    best = cp.Problem(cp.Minimize(total / weight.sum()), [slopes @ coef >= 0]).solve(cp.CLARABEL)
    assert best > free + 1e-4 and model.constraint_report()["active"].all()
    # The middle B-splines of age never reach one, so the fit's condition is a little stricter.
    assert best * (1 - 1e-6) <= model.result_.fun <= best * (1 + 2e-3)

    rows = [
        dense(basis.terms[0].differences(1)) @ coef[: basis.terms[0].size]
        + sum(own @ coef[span] for own, span in zip(each, basis.spans[5:], strict=True))
        >= 0
        for each in itertools.product(
            *([0 * x.differences(0, 1)[0], *x.differences(0, 1)] for x in basis.pairs)
        )
    ]
    listed = cp.Problem(cp.Minimize(total / weight.sum()), rows).solve(cp.CLARABEL)
    assert_allclose(model.result_.fun, listed, rtol=1e-6)
    assert_allclose(model.decision_function(X), design @ coef.value + intercept.value, atol=3e-3)


def clone_without_limits(model):
    return Additive(**model.get_params(deep=False) | {"constraints": None})


@pytest.mark.parametrize("term", ["spline", "bins", "linear", Spline(6, extrapolate=True)], ids=str)
@pytest.mark.parametrize("shapes", [["increasing"], ["decreasing", "convex"], ["concave"]], ids=str)
def test_shapes_hold_whatever_the_other_columns_are(crossed, term, shapes):
    if term == "bins":
        shapes = ["increasing" if shapes == ["concave"] else shapes[0]]
    limits = [c.Shape(["dose", "count"], shape) for shape in shapes]
    pairs = [("dose", "age"), ("town", "dose"), ("dose", "count")]
    X, y = crossed[0].replace({"age": {crossed[0]["age"][1]: -999}}), crossed[1]
    model = Additive(limits, terms={"dose": term, "age": term}, interactions=pairs)
    assert model.set_params(special_values=[-999, -998]).fit(X, y).result_.success
    cases = [-30, -1, 0.3, 1, 30, np.nan, -999, -998], ["p", "q", None, "new"], ["l"]
    along = {
        "dose": (np.linspace(-9, 9, 121), [-1, 2, 9]),
        "count": (np.linspace(-5, 15, 41), [-9, 0.2, 9]),
    }
    for feature, (values, others) in along.items():
        other = "count" if feature == "dose" else "dose"
        rows = itertools.product(*cases, [*others, np.nan], values)
        grid = pd.DataFrame(rows, columns=["age", "town", "grade", other, feature])[X.columns]
        scores = model.decision_function(grid).reshape(-1, len(values))
        for shape in shapes:
            steps = np.diff(scores, 1 + shape.startswith("con"))
            assert np.min(steps if shape in ("increasing", "convex") else -steps) > -1e-9


def test_auto_finds_the_true_pairs_and_naming_them_gives_the_same_model(crossed):
    model = Additive(interactions="auto").fit(*crossed)
    assert set(model.interactions_) == {("dose", "age"), ("dose", "town"), ("dose", "grade")}
    assert model.terms_["dose & age"] == "pair" and len(model.coef_names_) == model.coef_.size
    again = Additive(interactions=model.interactions_, smoothing=model.smoothing_).fit(*crossed)
    assert again.smoothing_ == model.smoothing_
    assert_allclose(
        again.decision_function(crossed[0]), model.decision_function(crossed[0]), atol=1e-3
    )
    assert Additive(interactions=2).fit(*crossed).interactions_ == model.interactions_[:2]
    assert len(Additive(interactions=99).fit(crossed[0].iloc[:, 2:], crossed[1]).interactions_) == 3


@pytest.mark.parametrize("seed", range(3))
def test_auto_chooses_no_pair_where_the_effects_add_up(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1500, 6)) + rng.normal(size=(1500, 1))
    y = np.sin(2 * X[:, 0]) + X[:, 1] - X[:, 2] ** 2 / 2 > rng.logistic(size=1500)
    assert Additive(interactions="auto").fit(X, y).interactions_ == []


def test_auto_finds_a_pair_without_main_effects_among_many_columns():
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(1000, 40))
    model = Additive(interactions="auto").fit(
        X, 4.0 * (X[:, 7] ^ X[:, 31]) - 2 > rng.logistic(size=1000)
    )
    assert model.interactions_ == [(7, 31)]
    assert set(np.argsort(model.feature_importances_)[-2:]) == {7, 31}


def test_a_few_confidently_wrong_rows_do_not_buy_a_pair():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(3600, 8))
    y = (4 * X[:, :4].sum(axis=1) > rng.logistic(size=3600)) ^ (np.arange(3600) % 300 == 0)
    plain, auto = (Additive(interactions=x).fit(X[:600], y[:600]) for x in (0, "auto"))
    assert log_loss(y, auto.predict_proba(X)) < 1.02 * log_loss(y, plain.predict_proba(X))


def test_a_pair_is_centred_over_each_column(crossed):
    X, y = crossed
    model = Additive(interactions=[("dose", "town")]).fit(X, y)
    means = []
    for town in "prq":
        cells = X[["dose"]].assign(town=town)
        means.append((effect := model.effect(("dose", "town"), cells)["effect"]).mean())
    assert np.ptp(means) < 0.01 * effect.std()
    assert_allclose(model.effect(("town", "dose"), cells.to_numpy()[:, ::-1])["effect"], effect)
    assert_allclose(model.effect("dose & town", cells[["town", "dose"]])["effect"], effect)
    assert_allclose(model.contributions(X).mean(), 0, atol=1e-12)


def test_weights_dask_and_every_form_of_design_give_one_model(crossed, monkeypatch):
    (X, y), copies = crossed, np.arange(1500) % 3
    model = Additive(c.Shape("dose", "increasing"), interactions=2, special_values={"count": 7})
    rows = np.repeat(np.arange(1500), copies)
    expected = model.fit(X.iloc[rows], y[rows]).decision_function(X)
    assert_allclose(model.fit(X, y, copies).decision_function(X), expected, atol=2e-3)
    lazy = dd.from_pandas(X.assign(y=y, copies=copies), npartitions=2)
    model.fit(lazy[list(X)], lazy["y"], lazy["copies"])
    assert_allclose(model.decision_function(X), expected, atol=2e-3)
    pd.testing.assert_frame_equal(
        model.contributions(lazy[list(X)]).compute(), model.contributions(X)
    )
    assert (
        model.reasons(lazy[list(X)], 2).compute()["reason_1"].fillna("").tolist()
        == model.reasons(X)["reason_1"].fillna("").tolist()
    )
    monkeypatch.setattr(_design, "_ONE_BLOCK", 0)
    for most in (0, np.inf):
        monkeypatch.setattr(_design, "_MOST_ENTRIES", most)
        assert_allclose(model.fit(X, y, copies).decision_function(X), expected, atol=2e-3)


def test_pairs_combine_with_limits_on_outcomes_searches_and_storage(crossed):
    X, y = crossed
    group = (X["dose"] > 0).to_numpy()
    limits = [c.Shape("dose", "increasing"), c.RateRatio(0.8, True), c.ClassLoss(True, 0.55)]
    model = Additive(limits, interactions=[("dose", "town"), ("dose", "grade")], threshold=0.4)
    decided = model.fit(X, y, sensitive_features=group).predict(X)
    assert np.array_equal(decided, (proba := model.predict_proba(X)[:, 1]) > 0.4)
    assert decided[~group].mean() >= 0.8 * decided[group].mean()
    assert -np.log(proba[y]).mean() <= 0.55 + 1e-9
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X)[:, 1], proba)
    model.set_params(warm_start=True).fit(X, y, sensitive_features=group)
    search = GridSearchCV(Additive(), {"interactions": [0, 1]}, cv=2, scoring="neg_log_loss")
    assert search.fit(X, y).best_params_ == {"interactions": 1}


def test_held_out_rows_do_not_choose_the_pairs(crossed, monkeypatch):
    from mlproj.additive.smoothing._selection import PairSearch

    seen, run = [], PairSearch.run
    monkeypatch.setattr(
        PairSearch, "run", lambda own, *x: seen.append(own._bare.rows.parts[0]) or run(own, *x)
    )
    Additive(c.ErrorRate(True, 0.2, confidence=0.9), interactions=1).fit(*crossed)
    assert np.count_nonzero(seen[0].weight == 0) == crossed[1].sum() // 2


def test_many_levels_pool_their_rarest():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": rng.zipf(1.3, 4000).clip(max=500), "x": rng.normal(size=4000)})
    y = np.where(X["shop"] == 2, -2, 2) * X["x"] > rng.logistic(size=4000)
    model = Additive(terms={"shop": "levels"}, interactions="auto").fit(X, y)
    assert sum("&" in name for name in model.coef_names_) <= 300
    slopes = np.diff(
        model.decision_function(pd.DataFrame({"shop": [1, 1, 2, 2], "x": [-1, 1] * 2}))
    )
    assert slopes[0] > 3 and slopes[2] < -3


def test_the_scorecard_has_a_line_for_each_cell_of_a_pair(crossed):
    X, y = crossed
    model = Additive(terms={"dose": Bins([0]), "age": "bins"}, interactions=[("dose", "town")]).fit(
        X, y
    )
    lines = model.scorecard().query("feature == 'dose & town'").set_index("bin")
    is_own = (X["dose"] >= 0) & (X["town"] == "q")
    line = lines.loc["[0, inf) & q"]
    assert len(lines) == 12 and "(missing) & (missing)" in lines.index
    assert_allclose(line[["share", "event_rate"]].tolist(), [is_own.mean(), y[is_own].mean()])
    assert_allclose(model.contributions(X[is_own])["dose & town"], line["effect"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("all", "must be 'auto', a number"),
        (("dose", "age"), "a list of pairs"),
        (True, "must be 'auto'"),
        (-1, "at least 0"),
        ([("dose", "dose")], "two different columns"),
        ([("dose", "height")], "interactions: .*height"),
    ],
)
def test_wrong_interactions_are_named(crossed, given, message):
    with pytest.raises(ValueError, match=message):
        Additive(interactions=given).fit(*crossed)


def test_a_pair_with_a_constant_column_is_left_out(crossed):
    with pytest.warns(UserWarning, match="left out"):
        model = Additive(interactions=[("dose", "one")]).fit(crossed[0].assign(one=1.0), crossed[1])
    assert model.interactions_ == []
