"""Automatic smoothing under weights, and beside terms too wide for the joint search."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.utils.class_weight import compute_sample_weight

from mlproj import ConstrainedAdditiveClassifier as Additive
from mlproj.additive.smoothing import _joint, _search

pytestmark = pytest.mark.filterwarnings("ignore:.*not seen in training")


@pytest.fixture(scope="module")
def loans(r_table):
    frame = r_table("modeldata", "lending_club").sample(frac=1, random_state=0)
    return frame.drop(columns="Class"), (frame["Class"] == "bad").to_numpy()


def test_balanced_weights_rank_new_rows_as_well(loans):
    (X, y), train = loans, slice(4000)

    def area(model, weight=None):
        scores = model.fit(X[train], y[train], weight).decision_function(X[4000:])
        return roc_auc_score(y[4000:], scores)

    by_class = area(Additive(class_weight="balanced"))
    assert by_class > area(Additive()) - 0.01
    assert area(Additive(), compute_sample_weight("balanced", y[train])) > by_class - 0.005


def test_class_weights_and_copies_combine(raw):
    (X, y), copies = raw, np.arange(600) % 3
    rows, model = np.repeat(np.arange(600), copies), Additive(class_weight={True: 4})
    expected = model.fit(X.iloc[rows], y[rows]).decision_function(X)
    assert_allclose(model.fit(X, y, copies).decision_function(X), expected, atol=1e-5)


def test_a_wide_column_of_noise_changes_little(loans):
    X, y = loans
    noisy = X.assign(branch=[f"b{k}" for k in np.random.default_rng(0).integers(1600, size=len(X))])
    plain, wide = (
        log_loss(y[7000:], Additive().fit(x[:7000], y[:7000]).predict_proba(x[7000:]))
        for x in (X, noisy)
    )
    assert wide < 1.005 * plain


@pytest.mark.parametrize("deviation", [0.5, 2])
@pytest.mark.parametrize("columns", [["level"], ["x", "level"]])
def test_a_wide_column_gets_the_precision_of_its_true_effects(deviation, columns):
    rng = np.random.default_rng(0)
    codes, x = rng.integers(1600, size=30_000), rng.normal(size=30_000)
    y = deviation * rng.normal(size=1600)[codes] + x / 4 > rng.logistic(size=30_000)
    model = Additive().fit(pd.DataFrame({"x": x, "level": pd.Categorical(codes)})[columns], y)
    assert abs(np.log(model.smoothing_["level"] * deviation**2)) < 0.5


@pytest.mark.parametrize("most_together", [10, 20], ids=["banded", "groups"])
def test_splines_judged_apart_agree_with_the_joint_search(monkeypatch, most_together):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (4000, 4))
    y = np.sin(3 * X[:, 3]) + X[:, 0] + X[:, 2] ** 2 / 2 > rng.logistic(size=4000)
    joint = Additive().fit(X, y).decision_function(X)
    monkeypatch.setattr(_search, "MANY_VARIABLES", most_together)
    assert np.std(Additive().fit(X, y).decision_function(X) - joint) < 0.03


@pytest.mark.filterwarnings("error")
def test_a_table_of_counts_gives_the_model_of_its_rows(loans):
    X, y = loans[0][["addr_state"]], loans[1]
    cells = X.assign(y=y).value_counts().reset_index()
    counted = Additive().fit(cells[["addr_state"]], cells["y"], cells["count"])
    assert_allclose(
        counted.decision_function(X), Additive().fit(X, y).decision_function(X), atol=1e-5
    )
    ages = pd.DataFrame({"age": np.arange(120)})
    Additive().fit(ages, np.arange(120) % 2, np.full(120, 30))


def test_a_weak_effect_that_the_sample_smooths_away_comes_back():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (300_000, 4))
    truth = np.sin(6 * X) @ [0.04, 0.07, 0.1, 0.15] + X[:, 0] - 3
    model = Additive().fit(X, truth > rng.logistic(size=len(X)))
    assert np.mean((model.decision_function(X) - truth) ** 2) < 0.005


def test_outliers_that_the_sample_misses_do_not_spoil_the_start():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60_000, 2))
    y = np.sin(2 * X[:, 0]) + X[:, 1] > rng.logistic(size=len(X))
    X[:2, 1], y[:2] = 1e5, False
    assert Additive(terms={1: "linear"}).fit(X, y).n_iter_ < 15


def test_strengths_that_are_updated_in_parts_agree_with_those_updated_together(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 6)) + rng.normal(size=(4000, 1))
    y = np.sin(2 * X[:, 3]) + X[:, 0] - np.abs(X[:, 5]) > rng.logistic(size=4000)
    together = Additive().fit(X, y).decision_function(X)
    monkeypatch.setattr(_joint, "_MOST_INVERTED", 60)
    assert np.std(Additive().fit(X, y).decision_function(X) - together) < 0.03


def test_a_step_in_a_code_is_not_carried_on_to_its_other_values(r_table):
    frame = r_table("wooldridge", "loanapp")
    X, y = frame[["typur"]], frame["reject"]
    assert Additive().fit(X, y).decision_function(X).min() > -10


def test_a_straight_effect_of_a_count_is_still_found():
    rng = np.random.default_rng(0)
    x = rng.integers(12, size=(3000, 1))
    truth = 0.3 * x[:, 0] - 2
    model = Additive().fit(x, truth > rng.logistic(size=3000))
    assert np.std(model.decision_function(x) - truth) < 0.15
