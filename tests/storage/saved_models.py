"""Fitted models that use every constraint, and a script that saves them in today's format.

Run ``python tests/storage/saved_models.py`` once after raising FORMAT_VERSION. The files of
earlier formats stay as they are, so that the tests go on proving that they open.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from mlproj import (
    ConstrainedAdditiveClassifier,
    ConstrainedGaussianMixture,
    ConstrainedLogisticRegression,
    ConstrainedMixture,
    ConstrainedMixtureClassifier,
    ConstrainedOrdinalRegression,
    MixtureImputer,
)
from mlproj import constraints as c
from mlproj._core._storage import FORMAT_VERSION

ROWS = np.arange(120)
X = pd.DataFrame({"a": np.sin(ROWS) + 3 * (ROWS % 2), "b": np.cos(ROWS**2)})
Y = np.where(X["a"] + X["b"] + 3 * np.sin(5 * ROWS) > 1, "yes", "no")
GRADES = np.digitize(X["a"] + X["b"] + 3 * np.sin(5 * ROWS), [0, 1, 3])
GROUPS = {"sensitive_features": ROWS % 3}
ARGUMENTS = GROUPS | {"reference_proba": np.full(120, 0.5)}


def fitted():
    classifier = [
        c.CoefBounds(upper=5),
        c.NonNegative("a"),
        c.NonPositive("b"),
        c.Fixed({"b": -0.2}),
        c.InterceptBounds(-5),
        c.Ordered(["b", "a"]),
        c.Linear([1, 1], upper=5),
        c.NormBall(0.3, ord=1),
        c.Convex(np.sum, np.ones_like),
        c.ProbabilityBounds([0, 0], upper=0.9),
        c.ScoreParity(1),
        c.GroupLoss(1),
        c.ClassLoss("no", 1),
        c.MaxDrift(1),
    ]
    mixture = [
        c.WeightBounds(0.1),
        c.MeanBounds(-5, 5),
        c.FixedMeans({0: {"a": 0}}),
        c.OrderedMeans("a"),
        c.MeanBall(1, [3, 0], 1),
        c.VarianceBounds(0.01),
        c.EigenvalueRatio(1.05),
        c.VolumeRatio(2),
        c.TotalVariance(5),
        c.ClusterSize(20),
    ]
    additive = [c.Shape("a", "increasing"), c.RateParity(0.3), c.ErrorRate("no", 0.6)]
    additive += [c.RateRatio(0.5, "yes")]
    ordinal = [c.NonPositive("b"), c.ScoreParity(1)]
    settings = dict(covariance_type="VEV", trim=0.05, n_init=1, random_state=0)
    return [
        ConstrainedLogisticRegression(classifier).fit(X, Y, **ARGUMENTS),
        ConstrainedGaussianMixture(2, constraints=mixture, **settings).fit(X),
        ConstrainedAdditiveClassifier(additive).fit(X, Y, **ARGUMENTS),
        ConstrainedOrdinalRegression(ordinal, penalty_factor={"a": 0}).fit(X, GRADES, **GROUPS),
        ConstrainedMixtureClassifier({"yes": 2}, constraints=c.VolumeRatio(1.5), **settings).fit(
            X, Y
        ),
    ]


TABLE = X.assign(
    a=X["a"].mask(ROWS % 3 == 0, 0), grade=GRADES, y=Y, again=np.roll(Y, 2), count=ROWS**2 % 7
).mask((ROWS[:, None] + np.arange(6)) % 11 == 0)


def fitted_to_the_table():
    limits = [c.LevelBounds("grade", 3, upper=0.2), c.OrderedLevel("y", "yes")]
    limits += [c.EqualLevels(["y", "again"]), c.MeanBounds(upper={"count": 2})]
    settings = dict(columns={"count": "count"}, n_init=1, random_state=0)
    mixture = ConstrainedMixture(2, constraints=limits, **settings)
    classifier = ConstrainedMixtureClassifier(dof=4, shrinkage=9, priors=[0.2, 0.8], **settings)
    return [mixture.fit(TABLE), classifier.fit(TABLE, ROWS % 2), MixtureImputer(mixture).fit(TABLE)]


def fitted_additive():
    X, shape = TABLE.iloc[:, :3], c.Shape("a", "decreasing", label=0)
    settings = dict(interactions=[("a", "b"), ("a", "grade")], special_values={"a": [0]})
    return [
        ConstrainedAdditiveClassifier(shape, order=[0, 1, 2, 3], **settings).fit(X, GRADES),
        ConstrainedAdditiveClassifier(**settings).fit(X, ROWS % 3),
    ]


def additive_answers(model):
    band = model.effect("a", confidence=0.9, label=0).to_numpy()
    return np.r_[model.predict_proba(TABLE.iloc[:, :3]).ravel(), band.ravel()].tolist()


def table_answers(model):
    mixture = getattr(model, "mixture_", model)
    scores = getattr(model, "predict_proba", mixture.score_samples)(TABLE)
    filled = getattr(model, "transform", mixture.impute)(TABLE)
    numbers = np.r_[scores.ravel(), mixture.profile().to_numpy().ravel(), filled["b"]]
    return numbers.tolist(), filled["y"].tolist()


def answers(model):
    return model.predict_proba(X).tolist(), model.constraint_report().to_dict("list")


if __name__ == "__main__":
    with Path(__file__).with_name(f"format-{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump([(model, answers(model)) for model in fitted()], file, protocol=4)
        # From format 5, a second pickle follows with the models of a raw table.
        pickle.dump([(x, table_answers(x)) for x in fitted_to_the_table()], file, protocol=4)
        # From format 6, a third follows with additive models of pairs and several classes.
        pickle.dump([(x, additive_answers(x)) for x in fitted_additive()], file, protocol=4)
