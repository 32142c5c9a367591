"""The ordinal model against statsmodels, SLSQP and finite differences."""

import pickle
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, xlogy
from scipy.stats import chi2
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.miscmodels.ordinal_model import OrderedModel

from mlproj import ConstrainedLogisticRegression, InfeasibleConstraintsError
from mlproj import ConstrainedOrdinalRegression as Ordinal
from mlproj import constraints as c
from mlproj._linear.families import CumulativeLogit
from mlproj.inspection import CoefficientDisplay, constraint_path

pytestmark = pytest.mark.filterwarnings("error")


def ratings(n_rows=300, coef=(1.0, -0.7, 0.4), thresholds=(-1, 0.2, 1.5)):
    random = np.random.default_rng(0)
    X = random.normal(size=(n_rows, len(coef)))
    return X, np.digitize(X @ coef + random.logistic(size=n_rows), thresholds)


X, y = ratings()
GROUP = (X[:, 0] + X[::-1, 1] > 0).astype(int)
WEIGHT = np.random.default_rng(1).integers(1, 4, len(y))
REFERENCE = np.random.default_rng(2).dirichlet([9, 9, 9, 9], len(y))
METADATA = {"sample_weight": WEIGHT, "sensitive_features": GROUP, "reference_proba": REFERENCE}


def flat(model):
    return np.append(model.coef_, model.thresholds_)


def probabilities(v):
    below = expit(v[3:] - (X @ v[:3])[:, None])
    return np.maximum(np.diff(below, prepend=0, append=1), 1e-300)


def mean(values, rows=slice(None)):
    return np.average(values[rows], weights=WEIGHT[rows])


def loss(v, rows=slice(None)):
    return mean(-np.log(probabilities(v)[np.arange(len(y)), y]), rows)


def drift(v):
    return mean(xlogy(REFERENCE, REFERENCE / probabilities(v)).sum(axis=1))


def gap(v):
    return mean(X @ v[:3], GROUP == 1) - mean(X @ v[:3], GROUP == 0)


@pytest.mark.parametrize("thresholds", [[0.3], [-1, 1], [-2, -1, -0.9, 0.5, 2]])
def test_a_free_fit_is_that_of_statsmodels(thresholds):
    X, y = ratings(thresholds=thresholds)
    model = Ordinal(C=np.inf, tol=1e-8).fit(X, y)
    peer = OrderedModel(y, X, distr="logit").fit(method="newton", disp=0)
    cuts = peer.model.transform_threshold_params(peer.params)[1:-1]
    np.testing.assert_allclose(flat(model), np.append(peer.params[:3], cuts), atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict(X), atol=1e-6)
    np.testing.assert_allclose(model.latent_score(X), X @ model.coef_, atol=1e-12)
    np.testing.assert_allclose(model.summary(X, y).std_error[:4], peer.bse[:4], rtol=1e-4)


# A constraint at a limit, a limit that binds, and the values that must stay under it.
CASES = {
    "bounds": (lambda t: c.CoefBounds(0, upper=t), 0.5, lambda v: v[0]),
    "fixed": (lambda t: c.Fixed({0: t}), 0.5, lambda v: v[0]),
    "order": (lambda t: c.Ordered([2, 1], margin=-t), -0.1, lambda v: v[2] - v[1]),
    "linear": (lambda t: c.Linear([1, -1, 2], upper=t), 1.0, lambda v: v[:3] @ [1, -1, 2]),
    "ball": (c.NormBall, 0.6, lambda v: np.linalg.norm(v[:3])),
    "diamond": (lambda t: c.NormBall(t, ord=1), 1.5, lambda v: np.abs(v[:3]).sum()),
    "convex": (
        lambda t: c.Convex(lambda b: np.exp(b).sum() - t, np.exp),
        3.5,
        lambda v: np.exp(v[:3]).sum(),
    ),
    "inner class": (lambda t: c.ClassLoss(1, t), 1.0, lambda v: loss(v, y == 1)),
    "top class": (lambda t: c.ClassLoss(3, t), 0.6, lambda v: loss(v, y == 3)),
    "parity": (c.ScoreParity, 0.2, gap),
    "drift": (c.MaxDrift, 0.1, drift),
}


@pytest.mark.parametrize("name", CASES)
def test_optimum_and_price(name):
    warnings.filterwarnings("ignore", "The fit is penalised")
    declare, limit, value = CASES[name]
    low, model, high = (
        Ordinal(declare(limit + step), C=0.5, tol=1e-8).fit(X, y, **METADATA)
        for step in (-1e-4, 0, 1e-4)
    )
    peer = minimize(
        lambda v: loss(v) + v[:3] @ v[:3] / WEIGHT.sum(),
        [0.1, -0.1, 0.1, -1, 0, 1],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda v: limit - value(v)},
        tol=1e-13,
    )
    assert model.result_.fun == pytest.approx(peer.fun, abs=1e-8)
    np.testing.assert_allclose(flat(model), peer.x, atol=1e-4)
    assert value(flat(model)) <= limit + 1e-12
    slope = (low.result_.fun - high.result_.fun) / 2e-4
    assert slope > 0
    assert model.constraint_report().shadow_price.sum() == pytest.approx(slope, rel=1e-4)
    assert model.summary(X, y, **METADATA).coef.tolist() == pytest.approx(flat(model))


def test_group_loss_lowers_the_worst_group():
    free = flat(Ordinal().fit(X, y, WEIGHT))
    limit = max(loss(free, each == GROUP) for each in (0, 1)) - 1e-3
    held = flat(Ordinal(c.GroupLoss(limit)).fit(X, y, **METADATA))
    assert max(loss(held, each == GROUP) for each in (0, 1)) == pytest.approx(limit, abs=1e-8)


def test_the_l1_penalty_is_stationary_and_spares_the_thresholds():
    v = flat(Ordinal(C=0.012, l1_ratio=1, tol=1e-8).fit(X, y, WEIGHT))
    slopes = np.array([loss(v + h) - loss(v - h) for h in 1e-6 * np.eye(6)]) / 2e-6
    slopes *= 0.012 * WEIGHT.sum()
    assert v[0] > 0 and not v[1:3].any() and np.abs(slopes[1:3]).max() < 1
    np.testing.assert_allclose(slopes[[0, 3, 4, 5]], [-1, 0, 0, 0], atol=1e-5)


def test_the_family_has_the_right_derivatives():
    random, family = np.random.default_rng(0), CumulativeLogit(5)
    scores, moves = random.uniform(0.2, 2, (2, 4, 40))
    labels, weights = random.integers(5, size=40), random.random(40)
    values, slopes = family.loss(scores, labels)
    np.testing.assert_allclose(values, -family.log_probabilities(scores)[labels, range(40)])
    up, down = (family.loss(scores + h * moves, labels) for h in (1e-6, -1e-6))
    np.testing.assert_allclose((up[0] - down[0]) / 2e-6, (slopes * moves).sum(axis=0), atol=1e-7)
    curvature = family.curvature(scores, labels, weights)
    bent = family.hessian_product(curvature, moves)
    np.testing.assert_allclose(weights * (up[1] - down[1]) / 2e-6, bent, atol=1e-6)
    columns = np.array(
        [family.hessian_product(curvature, np.outer(u, np.ones(40))) for u in np.eye(4)]
    )
    np.testing.assert_allclose(family.diagonal(curvature), columns[range(4), range(4)])
    np.testing.assert_allclose(family.hessian(curvature, np.ones((40, 1))), columns.sum(axis=2))


@pytest.mark.parametrize("score", [50.0, 600.0, 1e5])
def test_far_tails(score):
    model = Ordinal().fit(X, y)
    rows = np.outer([score, -score], [1 / model.coef_[0], 0, 0])
    logs, cuts = model.predict_log_proba(rows), model.thresholds_
    # Out here expit is exp, to all digits.
    high = np.log(np.diff(np.exp(cuts), prepend=0)) - score
    low = np.log(-np.diff(np.exp(-cuts), append=0)) - score
    np.testing.assert_allclose([logs[0, :-1], logs[1, 1:]], [high, low], rtol=1e-13)
    np.testing.assert_allclose(model.predict_proba(rows)[0, :-1], np.exp(high), rtol=1e-11)


@pytest.mark.parametrize("form", [sparse.csr_array, lambda X: da.from_array(X, chunks=(120, 3))])
def test_forms_of_data(form):
    model = Ordinal([c.NonNegative(), c.ScoreParity(0.3)], tol=1e-8)
    expected = flat(model.fit(X, y, **METADATA)), model.predict_proba(X)
    np.testing.assert_allclose(flat(model.fit(form(X), y, **METADATA)), expected[0], atol=1e-7)
    np.testing.assert_allclose(model.predict_proba(form(X)), expected[1], atol=1e-7)


@pytest.mark.parametrize(
    "shape", [(200, 400), (1000, 900), (40_000, 8)], ids=["wide", "products first", "sampled"]
)
def test_large_fits_are_stationary(shape):
    X, y = ratings(shape[0], np.linspace(-1, 1, shape[1]) * 3 / shape[1] ** 0.5, [-2, -1, 0, 2])
    model = Ordinal(C=0.1, tol=1e-7).fit(X, y)
    below = expit(np.r_[-np.inf, model.thresholds_, np.inf] - (X @ model.coef_)[:, None])
    pulls = below[range(len(y)), y] + below[range(len(y)), y + 1] - 1
    assert np.abs(pulls @ X - 10 * model.coef_).max() / len(y) < 1e-6


def test_far_and_repeated_columns():
    expected = Ordinal(C=np.inf).fit(X, y).predict_proba(X)
    untidy = np.column_stack([X * [1e-4, 1, 1e5] + [0, 1e6, 0], X[:, 0], np.ones(len(X))])
    found = Ordinal(C=np.inf).fit(untidy, y).predict_proba(untidy)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("C", [1.0, np.inf])
@pytest.mark.parametrize("absent", range(4))
def test_a_class_without_weight_is_as_good_as_absent(absent, C):
    kept = y != absent
    found = Ordinal(C=C).fit(X, y, 1.0 * kept).predict_proba(X)
    expected = Ordinal(C=C).fit(X[kept], y[kept]).predict_proba(X)
    np.testing.assert_allclose(found, np.insert(expected, absent, 0, axis=1), atol=1e-4)


def test_separation():
    with pytest.warns(ConvergenceWarning, match=r"^The classes are separated .*\['x1'\]"):
        Ordinal(C=np.inf).fit(X, np.digitize(X[:, 1], [-1, 0, 1]))
    marked = np.column_stack([X, (y == 3) & (GROUP == 1)])
    with pytest.warns(ConvergenceWarning, match=r"On some rows.*\['x3'\]"):
        Ordinal(C=np.inf).fit(marked, y)
    assert Ordinal(c.CoefBounds(3, upper=4), C=np.inf).fit(marked, y).coef_[3] == 4
    # A column that marks an inner class pushes its rows to neither end.
    assert Ordinal(C=np.inf).fit(np.column_stack([X, (y == 1) & (GROUP == 1)]), y).result_.success


def test_the_order_of_the_classes():
    warnings.filterwarnings("ignore", "classes_ follows the order of y")
    names, expected = np.array(["poor", "fair", "good", "best"]), Ordinal().fit(X, y)
    ordered = pd.Categorical(names[y], ["unused", *names], ordered=True)
    for given in (ordered, pd.Series(ordered)):
        model = pickle.loads(pickle.dumps(Ordinal().fit(X, given)))
        assert model.classes_.tolist() == names.tolist()
        assert model.predict(X).tolist() == names[expected.predict(X)].tolist()
        assert model.score(X, given) == expected.score(X, y)
    table = dd.from_pandas(pd.DataFrame(X, columns=list("abc")).assign(y=ordered), 2)
    for given in (table["y"], table["y"].cat.as_unknown()):
        assert Ordinal().fit(table[list("abc")], given).classes_.tolist() == names.tolist()
    falling = Ordinal().fit(X, pd.Categorical(y, [3, 2, 1, 0], ordered=True))
    np.testing.assert_allclose(falling.coef_, -expected.coef_, atol=1e-4)
    with pytest.warns(UserWarning, match="best < fair < good < poor"):
        Ordinal().fit(X, names[y])


def test_two_classes_give_logistic_regression():
    model, peer = Ordinal().fit(X, y > 1), ConstrainedLogisticRegression().fit(X, y > 1)
    np.testing.assert_allclose(flat(model), np.append(peer.coef_, -peer.intercept_))


@pytest.mark.parametrize(
    "constraint",
    [
        c.RateParity(0.1),
        c.ErrorRate(1, 0.1),
        c.Shape(0, "increasing"),
        c.InterceptBounds(0, 1),
        c.ProbabilityBounds(X[0], upper=0.5),
        c.NonNegative(classes=1),
    ],
    ids=repr,
)
def test_a_constraint_without_meaning_raises(constraint):
    with pytest.raises((TypeError, ValueError), match=f"Constraint {type(constraint).__name__}"):
        Ordinal(constraint).fit(X, y, **METADATA)


def test_a_conflict_is_named():
    limits = {"one": c.ClassLoss(1, 0.2), "sign": c.NonNegative(0), "two": c.ClassLoss(2, 0.2)}
    with pytest.raises(InfeasibleConstraintsError) as caught:
        Ordinal(limits).fit(X, y)
    assert caught.value.conflict == ["one", "two"]


def test_classical_robust_and_clustered_errors():
    model, clusters = Ordinal(C=np.inf, tol=1e-8).fit(X, y), np.arange(len(y)) % 25

    def gradients(v):
        logs = [np.log(probabilities(v + h) / probabilities(v - h)) for h in 1e-5 * np.eye(6)]
        return np.array(logs)[:, range(len(y)), y].T / 2e-5

    v = flat(model)
    hessian = [(gradients(v - h) - gradients(v + h)).sum(axis=0) / 2e-4 for h in 1e-4 * np.eye(6)]
    bread = np.linalg.inv(hessian)
    influence = gradients(v) @ bread
    summed = pd.DataFrame(influence).groupby(clusters).sum()
    for options, variance in [
        ({}, bread.diagonal()),
        ({"cov_type": "robust"}, (influence**2).sum(axis=0)),
        ({"clusters": clusters}, (summed**2).sum() * 25 / 24 * 299 / 294),
    ]:
        table = model.summary(X, y, **options)
        np.testing.assert_allclose(table.std_error**2, variance, rtol=1e-4)
    assert table.index[2:4].tolist() == ["x2", "threshold[0|1]"]


def test_one_sign_is_half_a_chi_square():
    model, free = Ordinal(c.NonPositive(2), C=np.inf).fit(X, y), Ordinal(C=np.inf).fit(X, y)
    statistic, test = 600 * (model.result_.fun - free.result_.fun), model.test_constraints(X, y)
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, chi2.sf(statistic, 1) / 2))
    assert model.summary(X, y).limited_by.tolist() == ["", "", "NonPositive", "", "", ""]


def test_an_unpenalised_column():
    model = Ordinal(C=1e-4, l1_ratio=1, penalty_factor={0: 0}).fit(X, y)
    alone = flat(Ordinal(C=np.inf).fit(X[:, :1], y))
    np.testing.assert_allclose(flat(model), np.insert(alone, 1, [0, 0]), atol=1e-4)


def test_path_and_display():
    from matplotlib.figure import Figure

    model = Ordinal({"cap": c.CoefBounds(0, upper=0.5)}).fit(X, y)
    path = constraint_path(model, X, y, "constraints__cap__upper", [0.1, 0.5])
    assert path.columns[-1] == "threshold[2|3]"
    np.testing.assert_allclose(path.iloc[1, -6:].astype(float), flat(model), atol=1e-4)
    table = CoefficientDisplay.from_estimator(model, X, y, ax=Figure().subplots()).table
    assert table.upper.tolist() == [0.5, np.inf, np.inf]
    np.testing.assert_allclose(table.free, Ordinal().fit(X, y).coef_)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([Ordinal()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)
