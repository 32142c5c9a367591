"""A newcomer's likely mistakes get messages that say how to fix them."""

import numpy as np
import pandas as pd
import pytest

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import ConstrainedLogisticRegression as Classifier
from mlproj import constraints as c
from mlproj.inspection import constraint_path

X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["pay", "age"])
Y, GROUPS = np.arange(60) % 2, np.repeat(["north", "south"], 30)
FAIR = Classifier(c.ScoreParity(0.1))


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        (lambda: FAIR.fit(X, Y, sensitive_features="age"), r"table\['age'\]"),
        (lambda: FAIR.fit(X, "age"), "y must hold a value for each row"),
        (lambda: FAIR.fit(X, Y, "age"), "sample_weight must hold a value for each row"),
        (lambda: FAIR.fit(X, Y, GROUPS), "by name, such as sensitive_features="),
        (lambda: FAIR.fit(X, Y, X["age"] * np.nan), "Replace or drop those weights"),
        (lambda: Classifier(c.WeightBounds(0.1)).fit(X, Y), "These do: ClassLoss, CoefBounds"),
        (lambda: Classifier(c.Ordered({"pay", "age"})).fit(X, Y), "as a list"),
        (lambda: Classifier(c.MaxDrift(1)).fit(X, Y, reference_proba=Y), "not predict"),
        (lambda: Mixture(constraints=c.NonNegative()).fit(X), "These do: ClusterSize"),
        (lambda: Mixture([c.WeightBounds(0.1)]).fit(X), "by name, constraints="),
        (lambda: Mixture(constraints=c.WeightBounds(upper=70)).fit(X), "shares from 0 to 1"),
        (lambda: Mixture().fit(X, labels="age"), "labels must hold a value for each row"),
        (lambda: constraint_path(FAIR, X, Y, "C", 1), "must be a list"),
    ],
)
def test_errors(mistake, fix):
    with pytest.raises((TypeError, ValueError), match=fix):
        mistake()


@pytest.mark.parametrize(
    "model",
    [
        Classifier(c.CoefBounds("pay")),
        Classifier(c.Linear({"pay": 1})),
        Classifier(c.ProbabilityBounds(X[:1])),
        Mixture(constraints=c.VarianceBounds()),
    ],
    ids=repr,
)
def test_a_constraint_without_a_limit_warns(model):
    with pytest.warns(UserWarning, match="limits nothing. Give it a lower or an upper"):
        model.fit(X, Y)
