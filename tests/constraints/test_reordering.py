"""Reordering the columns of X, or the labels of any argument, changes no model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import ConstrainedLogisticRegression as Logistic
from mlproj import ConstrainedMixture
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS, CLASSES, COMPONENTS = list("abc"), list("pqr"), [0, 1, 2]
CENTRES = np.array([[0, 0, 0], [6, 1, 3], [1, 6, 7.0]])


class Plain:
    """Writes arguments as arrays, in the model's own order."""

    columns = COLUMNS

    def __call__(self, values, *axes):
        return np.array(values, dtype=float)

    def pairs(self, mapping):
        return mapping


class Shuffled:
    """Writes the same arguments with labels, in a random order that is never the model's."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.columns = self.shuffled(COLUMNS)

    def shuffled(self, labels):
        order = list(labels)
        while len(order) > 1 and order == list(labels):
            self.rng.shuffle(order)
        return order

    def __call__(self, values, *axes):
        if len(axes) == 2:
            return pd.DataFrame(values, *axes).loc[tuple(map(self.shuffled, axes))]
        return pd.Series(values, axes[0]).loc[self.shuffled(axes[0])]

    def pairs(self, mapping):
        return {key: mapping[key] for key in self.shuffled(mapping)}


def ball_on_a(write):
    a = np.equal(write.columns, "a") * 1.0
    return c.Convex(lambda w: (a @ w) ** 2 - 0.04, lambda w: 2 * (a @ w) * a)


GRID = [[0.1, -0.9, 0.2], [-0.6, 0.3, 0.0]]
TWO_CLASSES = [
    lambda w: c.CoefBounds(COLUMNS, w([0, -0.2, -1], COLUMNS), w([0.3, 5, 0.1], COLUMNS)),
    lambda w: c.CoefBounds(["c", "a"], upper=w([0.1, 0.4], ["c", "a"])),
    lambda w: c.NonNegative(["b"]),
    lambda w: c.NonPositive(["a"]),
    lambda w: c.Fixed(w.pairs({"a": 0.2, "c": -0.3})),
    lambda w: c.Ordered(["a", "c", "b"]),
    lambda w: c.Linear(w(GRID, ["u", "v"], COLUMNS), upper=w([0.1, -2], ["u", "v"])),
    lambda w: c.Linear(w([1, -2, 0], COLUMNS), upper=0.5),
    lambda w: c.NormBall(0.1, center=w([1, 2, 3], COLUMNS)),
    lambda w: c.NormBall(0.1, ["c", "b"], 1, w([2, 3], ["c", "b"])),
    ball_on_a,
    lambda w: c.ProbabilityBounds(w(GRID, [7, 3], COLUMNS), w([0.9, 0.6], [7, 3])),
    lambda w: c.ClassLoss("p", 0.3),
    lambda w: c.GroupLoss(0.575),
    lambda w: c.ScoreParity(0.1),
    lambda w: c.MaxDrift(0.01),
]
THREE_CLASSES = [
    lambda w: c.CoefBounds(upper=w(GRID, ["q", "r"], COLUMNS)),
    lambda w: c.CoefBounds(lower=w(GRID, ["r", "q"], COLUMNS), classes=["r", "q"]),
    lambda w: c.InterceptBounds(lower=w([1, 2], ["q", "r"])),
    lambda w: c.NormBall(0.1, center=w(GRID, ["q", "r"], COLUMNS)),
    lambda w: c.MaxDrift(0.01),
]
MIXTURES = [
    lambda w: c.WeightBounds(w([0.5, 0.1, 0], COMPONENTS), w([1, 1, 0.2], COMPONENTS)),
    lambda w: c.MeanBounds(lower=w([0.5, -9, 2], COLUMNS)),
    lambda w: c.MeanBounds(upper=w(CENTRES - 0.3, COMPONENTS, COLUMNS)),
    lambda w: c.MeanBounds(lower=w([1.5, 0.5], [2, 0]), components=[2, 0], features="a"),
    lambda w: c.FixedMeans(w.pairs({0: w([0.1, 0.2, 0.3], COLUMNS), 2: w([1, 5, 8], COLUMNS)})),
    lambda w: c.OrderedMeans("b", margin=2),
    lambda w: c.MeanBall(1, w([5, 2, 3], COLUMNS), 0.1),
    lambda w: c.VarianceBounds(w([2, 0, 0], COMPONENTS), w([9, 9, 0.5], COMPONENTS)),
    lambda w: c.EigenvalueRatio(1.1),
    lambda w: c.VolumeRatio(1),
    lambda w: c.TotalVariance(w([1, 2, 9], COMPONENTS)),
    lambda w: c.ClusterSize(lower=w([60, 0, 1], COMPONENTS)),
]


ADDITIVE = [
    lambda write: c.Shape(["b", "a"], "increasing"),
    lambda write: c.RateParity(0.3),
    lambda write: c.RateRatio(0.6, "good"),
    lambda write: c.ErrorRate("good", 0.2),
]
LEVELS = [
    lambda w: c.LevelBounds("a", True, w([0.6, 0.1], [2, 0]), components=[2, 0]),
    lambda w: c.OrderedLevel(["c", "a"], True),
    lambda w: c.EqualLevels(["c", "a"]),
]


def name_of(declare):
    return type(declare(Plain())).__name__


def test_every_constraint_is_covered():
    declared = TWO_CLASSES + THREE_CLASSES + MIXTURES + ADDITIVE + LEVELS
    assert set(map(name_of, declared)) == set(c.__all__)


@pytest.mark.parametrize("declare", ADDITIVE, ids=name_of)
def test_additive_classifier(table, declare):
    X, y = table
    model, groups = Additive(declare(Plain())), {"sensitive_features": X.a > 0}
    first, second = (model.fit(x, y, **groups).decision_function(x) for x in (X, X[list("cab")]))
    assert_allclose(first, second, atol=1e-6)


def fit_classifier(declare, write, classes):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=COLUMNS)
    scores = X.to_numpy() @ np.array([[0, 1, -1], [0, -1, 1], [0, 0.5, 1]])[:, : len(classes)]
    y = np.array(classes)[(scores + rng.gumbel(size=scores.shape)).argmax(axis=1)]
    reference = softmax(scores / 3, axis=1)
    if isinstance(write, Shuffled):
        reference = pd.DataFrame(reference, columns=classes)[write.shuffled(classes)]
    groups = np.digitize(X.a, [0.5])
    model = Logistic(declare(write), reference_class="p", tol=1e-10)
    model.fit(X[write.columns], y, sensitive_features=groups, reference_proba=reference)
    assert model.constraint_report().active.any()
    return np.c_[model.coef_[:, np.argsort(write.columns)], model.intercept_]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("declare", "classes"),
    [pytest.param(each, CLASSES[:2], id=name_of(each)) for each in TWO_CLASSES]
    + [pytest.param(each, CLASSES, id=f"{name_of(each)}-three") for each in THREE_CLASSES],
)
def test_classifier(declare, classes, seed):
    expected = fit_classifier(declare, Plain(), classes)
    assert_allclose(fit_classifier(declare, Shuffled(seed), classes), expected, atol=1e-6)


def fit_mixture(write, **settings):
    noise = np.random.default_rng(0).normal(size=(150, 3))
    X = pd.DataFrame(np.tile(CENTRES, (50, 1)) + noise, columns=COLUMNS)
    model = Mixture(3, means_init=write(CENTRES, COMPONENTS, COLUMNS), random_state=0, **settings)
    model.fit(X[write.columns])
    assert model.constraints is None or model.constraint_report().active.any()
    means = model.means_[:, np.argsort(write.columns)]
    return np.r_[model.weights_, means.ravel(), model.score_samples(X[write.columns])]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("declare", MIXTURES, ids=name_of)
def test_mixture(declare, seed):
    plain, shuffled = (
        fit_mixture(write, constraints=declare(write), tol=1e-10)
        for write in (Plain(), Shuffled(seed))
    )
    assert_allclose(shuffled, plain, atol=1e-6)


@pytest.mark.parametrize("declare", LEVELS, ids=name_of)
def test_levels(declare):
    noise, tables = np.random.default_rng(0).normal(size=(150, 3)), []
    X = pd.DataFrame(np.tile(CENTRES, (50, 1)) + 3 * noise > 2, columns=COLUMNS)
    for write in Plain(), Shuffled(0):
        model = ConstrainedMixture(3, constraints=declare(write))
        model.fit(X[write.columns], labels=np.arange(150) % 3)
        assert model.constraint_report().shadow_price.any()
        tables.append(model.profile().sort_index())
    assert_allclose(*tables, atol=1e-8)


PRECISION = np.array([[1, 0.2, 0], [0.2, 2, -0.5], [0, -0.5, 3]])
PRECISIONS = {
    "spherical": lambda w: w([1, 2, 3], COMPONENTS),
    "diag": lambda w: w(CENTRES + 1, COMPONENTS, COLUMNS),
    "tied": lambda w: w(PRECISION, COLUMNS, COLUMNS),
    "full": lambda w: [w(PRECISION * size, COLUMNS, COLUMNS) for size in (1, 2, 3)],
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", PRECISIONS)
def test_starts(kind, seed):
    plain, shuffled = (
        fit_mixture(
            write,
            covariance_type=kind,
            max_iter=0,
            weights_init=write([0.2, 0.3, 0.5], COMPONENTS),
            precisions_init=PRECISIONS[kind](write),
        )
        for write in (Plain(), Shuffled(seed))
    )
    assert_allclose(shuffled, plain, atol=1e-9)
