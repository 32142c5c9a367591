"""The bootstrap against formulas, plain loops of fits, and its own guarantees."""

import copy
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from mlproj import (
    ConstrainedAdditiveClassifier,
    ConstrainedGaussianMixture,
    ConstrainedLogisticRegression,
    ConstrainedMixture,
    ConstrainedMixtureClassifier,
    ConstrainedOrdinalRegression,
)
from mlproj import constraints as c
from mlproj.inspection import bootstrap
from mlproj.inspection._bootstrap._refitting import Refitter
from mlproj.inspection._bootstrap._resampling import FitArguments, UnitResampler

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
FIRM = rng.integers(60, size=400)
X = pd.DataFrame(rng.normal(size=(400, 3)) + rng.normal(size=(60, 3))[FIRM], columns=[*"abc"])
LATENT = X.to_numpy() @ [0.7, -0.5, 0] + 1.5 * rng.normal(size=60)[FIRM] + rng.logistic(size=400)
Y, THREE = LATENT > 0, np.digitize(LATENT, [-1, 1])
WEIGHT, SIDE = rng.lognormal(0, 0.7, 400), (rng.random(400) < 0.3).astype(int)
BLOBS = pd.DataFrame(rng.normal(size=(400, 2)) + 10 * SIDE[:, np.newaxis], columns=["u", "v"])


def free(constraints=None, **settings):
    return ConstrainedLogisticRegression(constraints, C=np.inf, **settings)


def run(model, *data, n_resamples=4, **arguments):
    return bootstrap(model, *data, n_resamples=n_resamples, random_state=0, **arguments)


@pytest.mark.parametrize(
    ("weight", "ours", "theirs"),
    [
        (None, {"groups": FIRM}, {"clusters": FIRM}),
        (WEIGHT, {}, {"cov_type": "survey"}),
        (np.ceil(5 * WEIGHT), {"weight_type": "counts"}, {"cov_type": "robust"}),
    ],
)
def test_errors_are_near_the_sandwich(weight, ours, theirs):
    model = free().fit(X, Y, weight)
    table = run(model, X, Y, n_resamples=150, sample_weight=weight, **ours).table
    assert_allclose(table["std_error"], model.summary(X, Y, weight, **theirs).std_error, rtol=0.2)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (free(fit_intercept=False), Y),
        (free(reference_class=1), THREE),
        (ConstrainedOrdinalRegression(C=np.inf, order=[2, 1, 0]), THREE),
    ],
)
def test_rows_are_those_of_summary(model, y):
    before = pickle.dumps(model.fit(X, y))
    table, summary = run(model, X, y).table, model.summary(X, y)
    pd.testing.assert_index_equal(table.index, summary.index)
    assert_allclose(table["estimate"], summary["coef"])
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    "limits", [c.NonNegative("c"), c.ScoreParity(0.05), c.ClassLoss(True, 0.5)], ids=repr
)
def test_it_equals_a_loop_of_fits_from_scratch(limits):
    model = ConstrainedLogisticRegression(limits, C=0.1, class_weight="balanced", standardize=True)
    group = X["a"] > 0
    model.set_params(tol=1e-9).fit(X, Y, WEIGHT, group)
    result = run(
        model, X, Y, n_resamples=6, confidence=3 / 7, sample_weight=WEIGHT, sensitive_features=group
    )
    fits = []
    for seed in np.random.SeedSequence(np.random.RandomState(0).randint(2**31 - 1)).spawn(6):
        rows = np.random.default_rng(seed).choice(400, 400)
        fits.append(clone(model).fit(X.iloc[rows], Y[rows], WEIGHT[rows], group.iloc[rows]))
    expected = [np.append(fit.coef_, fit.intercept_) for fit in fits]
    assert_allclose(result.samples, expected, atol=1e-6)
    assert_allclose(result.table["std_error"], np.std(expected, axis=0, ddof=1), atol=1e-6)
    assert_allclose(result.table["upper"], np.sort(expected, axis=0)[4], atol=1e-6)
    reports = pd.concat(fit.constraint_report() for fit in fits)
    assert result.active.to_dict() == reports.groupby("constraint")["active"].mean().to_dict()


@pytest.mark.parametrize(
    "form", [sparse.coo_array, pl.DataFrame, np.ndarray.tolist, lambda x: pd.DataFrame(x, FIRM)]
)
@pytest.mark.parametrize("wrap", [lambda x: x, make_pipeline])
def test_forms_of_data(form, wrap):
    expected = run(free().fit(X, Y), X, Y).samples
    given = form(X.to_numpy())
    assert_allclose(run(wrap(free()).fit(given, Y), given, Y.tolist()).samples, expected, atol=1e-4)


def test_rows_without_weight_are_not_observations():
    weight = np.arange(400) < 300
    padded = run(free().fit(X, Y, weight), X, Y, sample_weight=weight)
    kept = X[:300], Y[:300]
    assert_allclose(padded.samples, run(free().fit(*kept), *kept).samples, atol=1e-5)


def test_a_limit_with_a_confidence_gets_rows_of_equal_weight():
    model = free(c.ErrorRate(True, 0.3, confidence=0.9)).fit(X, Y)
    assert run(model, X, Y).n_failed == 0


def test_the_result_does_not_depend_on_the_processes(capsys):
    model = ConstrainedGaussianMixture(2).fit(BLOBS)
    one, two = run(model, BLOBS), run(model, BLOBS, n_jobs=2, verbose=2)
    assert_array_equal(one.samples, two.samples)
    assert capsys.readouterr().out.count("Resample") == 4


def test_a_pipeline_is_fitted_again_with_its_routed_arguments():
    pipeline = make_pipeline(StandardScaler(), ConstrainedLogisticRegression(c.ScoreParity(0.1)))
    name = "constrainedlogisticregression__sensitive_features"
    pipeline.fit(X, Y, **{name: SIDE})
    table = run(
        pipeline, X, Y, n_resamples=60, statistic=lambda x: x[0].mean_, **{name: SIDE}
    ).table
    assert_allclose(table["std_error"], X.std() / 20, rtol=0.25)
    with config_context(enable_metadata_routing=True):
        routed = run(pipeline, X, Y, sensitive_features=SIDE)
    assert_array_equal(routed.samples, run(pipeline, X, Y, **{name: SIDE}).samples)


@pytest.mark.parametrize("output", ["pandas", "default"])
def test_a_level_that_a_resample_lacks_shifts_no_column(output):
    table = X.assign(kind=["rare"] + ["x", "y", "z"] * 133)
    encoder = OneHotEncoder(sparse_output=False)
    steps = make_column_transformer((encoder, ["kind"]), remainder="passthrough")
    pipeline = make_pipeline(steps.set_output(transform=output), ConstrainedLogisticRegression())
    with pytest.warns(UserWarning, match="refits failed.*kind_rare"):
        result = run(pipeline.fit(table, Y), table, Y, n_resamples=10)
    lacking = result.samples.loc[result.failures.index].isna()
    assert lacking.iloc[:, 0].all() and result.samples.isna().any(axis=1).sum() == result.n_failed
    assert lacking.iloc[:, 1:].any(axis=None) == (output == "default")
    assert result.failures["kept"].all() == (output == "pandas")


def test_failures_are_counted_and_separated_refits_are_kept():
    y = np.where(np.arange(400) == 0, 2, Y)
    with pytest.warns(UserWarning, match="left out.*differ in the classes"):
        result = run(ConstrainedLogisticRegression().fit(X, y), X, y, n_resamples=10)
    assert 0 < result.n_failed == result.samples.isna().all(axis=1).sum()
    flagged = X.assign(flag=np.isin(range(400), [*np.flatnonzero(Y)[:6], np.argmin(Y)]))
    with pytest.warns(UserWarning, match="0 gave no model.*separated"):
        result = run(free().fit(flagged, Y), flagged, Y, n_resamples=10)
    assert result.failures["kept"].all() and result.table.loc["flag", "upper"] > 8


def test_additive_effects_keep_their_shape_in_every_resample():
    table = X[["a", "b"]].round(2).assign(side=np.where(SIDE, "left", "right"))
    model = ConstrainedAdditiveClassifier(c.Shape("b", "decreasing")).fit(table, Y)
    result, median = run(model, table, Y), table["a"].quantile(0.5, interpolation="nearest")
    assert_allclose(
        result.table.loc[[f"effect[a = {median}]", "effect[side = left]"], "estimate"],
        [model.effect("a", [median])["effect"][0], model.effect("side", ["left"])["effect"][0]],
    )
    curves = result.samples.filter(like="[b = ")
    assert curves.shape == (4, 5) and np.diff(curves).max() <= 1e-9 < curves.std().min()


@pytest.mark.parametrize(
    ("order", "label", "owner", "constant"),
    [(None, 2, "2: ", "intercept[2]"), ([2, 1, 0], None, "", "threshold[1|0]")],
)
def test_an_additive_model_keeps_its_chosen_pair(order, label, owner, constant):
    table = pd.DataFrame({"a": X["a"] > 0, "b": X["b"] > 0, "side": SIDE == 1})
    model = ConstrainedAdditiveClassifier(interactions=1, order=order).fit(table, THREE)
    result, (pair,) = run(model, table, THREE), model.interactions_
    row = result.table.loc[f"effect[{owner}{pair[0]} = True, {pair[1]} = False]"]
    assert row["estimate"] == model.effect(pair, [(True, False)], label=label)["effect"][0]
    last = model.intercept_[-1] if order is None else model.thresholds_[-1]
    assert result.n_failed == 0 and result.table.loc[constant, "estimate"] == last


def test_an_effect_that_smoothing_flattens_still_has_an_error():
    table = pd.DataFrame({"kind": np.tile([*"pqrs"], 100)})
    model = ConstrainedAdditiveClassifier().fit(table, y := np.arange(400) < 200)
    fixed = clone(model).set_params(smoothing=model.smoothing_).fit(table, y)
    ours, held = (run(x, table, y, n_resamples=12).table["std_error"][:4] for x in (model, fixed))
    assert held.mean() < 0.001 and ours.mean() > 0.01


def test_an_additive_line_varies_as_the_logistic_slope():
    line = ConstrainedAdditiveClassifier(terms="linear", smoothing=0).fit(X, Y)
    rise = np.diff(run(line, X, Y).samples.filter(like="[a = "))[:, 1]
    width = np.diff(X["a"].quantile([0.25, 0.5], interpolation="nearest"))
    assert_allclose(rise / width, run(free().fit(X, Y), X, Y).samples["a"], rtol=1e-3)


def test_a_mixture_of_separate_clusters_has_the_errors_of_known_groups():
    model = ConstrainedGaussianMixture(2, constraints=c.OrderedMeans("u")).fit(BLOBS)
    errors = run(model, BLOBS, n_resamples=120).table["std_error"]
    assert_allclose(errors["weight[1]"], SIDE.std() / 20, rtol=0.2)
    assert_allclose(errors[["mean[0, v]", "mean[1, v]"]], BLOBS.v.groupby(SIDE).sem(), rtol=0.2)
    assert_allclose(errors["covariance[0, u, v]"], np.sum(SIDE == 0) ** -0.5, rtol=0.25)


@pytest.mark.parametrize(
    ("limit", "is_renumbered"), [(c.WeightBounds(lower=0.4), True), (c.OrderedMeans("u"), False)]
)
def test_swapped_components_are_matched_unless_a_constraint_names_them(limit, is_renumbered):
    model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(BLOBS)
    swapped = copy.deepcopy(model)
    for name in "weights_", "means_", "covariances_":
        setattr(swapped, name, getattr(model, name)[::-1])
    refitter = Refitter(model, lambda refit: pd.Series(refit.means_[:, 0]), 0)
    refitter._fitted = swapped
    outcome = refitter.attempt(FitArguments(BLOBS, None, {}))
    assert_allclose(
        outcome.estimates, (swapped if is_renumbered else model).means_[:, 0], atol=1e-6
    )
    active = model.constraint_report()["active"].tolist()
    assert list(outcome.active.values()) == (active[::-1] if is_renumbered else active)


def test_a_raw_table_has_rows_for_every_kind_of_column():
    draws = np.random.default_rng(1)
    table = BLOBS.assign(
        plan=["rare", *draws.choice(["x", "y"], 399)],
        calls=draws.poisson(2 + 3 * SIDE),
        spent=draws.lognormal(size=400) * (draws.random(400) < 0.6),
    )
    settings = {"columns": {"calls": "count", "spent": "zero-inflated"}, "shrinkage": 0}
    mixture = ConstrainedMixture(2, random_state=0, **settings).fit(table)
    classifier = ConstrainedMixtureClassifier(**settings).fit(table, SIDE)
    for model, own, y in (mixture, mixture, None), (classifier, classifier.mixture_, SIDE):
        result = run(model, table, y, n_resamples=8)
        estimate, rare = result.table["estimate"], result.samples.filter(like="rare").sum(axis=1)
        assert estimate["rate[1, calls]"] == own.rates_.loc[1, "calls"]
        assert estimate["zero[0, spent]"] == own.zero_probabilities_.loc[0, "spent"]
        assert estimate["probability[1, plan = y]"] == own.probabilities_["plan"].loc[1, "y"]
        assert estimate["covariance[1, u, spent]"] == own.covariances_[1, 0, 2]
        assert result.samples.notna().all(axis=None) and rare.min() < 1e-9 < rare.max()


def test_a_classifier_keeps_the_components_that_bic_chose():
    model = ConstrainedMixtureClassifier("bic", max_components=2, random_state=0).fit(BLOBS, Y)
    table = run(model, BLOBS, Y).table
    assert model.n_components_ == {False: 2, True: 2}
    assert table.filter(like="mean", axis=0)["std_error"].max() < 0.5


def test_labels_and_links_go_with_their_rows():
    labels = np.where(np.arange(400) < 30, 1 - SIDE, -1)
    same, other = np.flatnonzero(SIDE)[-2:], np.flatnonzero(SIDE == 0)[-1]
    known = {"labels": labels, "must_link": [same], "cannot_link": [(same[0], other)]}
    model = ConstrainedGaussianMixture(2, random_state=0).fit(BLOBS, **known)
    assert_allclose(run(model, BLOBS, **known).samples["mean[0, u]"], 10, atol=0.5)


def test_each_copy_of_a_linked_unit_has_its_own_links():
    links = {"must_link": ["p", None, "p", None, None, None], "step__cannot_link": [(2, 4), (1, 3)]}
    resampler = UnitResampler(FitArguments(np.arange(6), None, links), None, merges=False)
    for seed in range(20):
        rows, _, drawn = resampler.draw(np.random.default_rng(seed))
        counts, pairs = np.bincount(rows, minlength=6), drawn["step__cannot_link"]
        assert counts[0] == counts[2] == counts[4] and counts[[0, 1, 5]].sum() == 3
        assert sorted(map(tuple, rows[pairs])) == [(1, 3)] * counts[1] + [(2, 4)] * counts[2]
        assert len(np.unique(pairs)) == pairs.size
        groups = pd.Series(rows).groupby(drawn["must_link"]).agg(list).drop(-1, errors="ignore")
        assert groups.tolist() == [[0, 2]] * counts[0]


@pytest.mark.parametrize(
    ("statistic", "index"),
    [
        (lambda x: x.coef_[0, 0], [0]),
        (lambda x: {"first": x.coef_[0, 0]}, ["first"]),
        (lambda x: pd.DataFrame(x.coef_[:, :2], columns=[*"ab"]), [(0, "a"), (0, "b")]),
    ],
)
def test_a_statistic_replaces_the_parameters(statistic, index):
    model = free().fit(X, Y)
    table = run(model, X, Y, statistic=statistic).table
    assert table.index.tolist() == index
    assert_allclose(table.iloc[0], run(model, X, Y).table.iloc[0])


def test_forgotten_weights_and_ambiguous_ones_get_a_warning():
    counts = 1 + 4 * Y
    model = free().fit(X, Y, counts)
    with pytest.warns(UserWarning, match="moves.*intercept.*sample_weight"):
        run(model, X, Y)
    with pytest.warns(UserWarning, match="weight_type='counts'"):
        run(model, X, Y, sample_weight=counts)
    run(model, X, Y, sample_weight=counts, weight_type="survey")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_resamples": 1}, "n_resamples"),
        ({"confidence": 95}, "confidence"),
        ({"weight_type": "frequency"}, "weight_type"),
        ({"weight_type": "counts", "sample_weight": WEIGHT}, "whole numbers"),
        ({"groups": FIRM[1:]}, "each of the 400 rows"),
        ({"groups": np.where(FIRM, FIRM, np.nan)}, "missing"),
        ({"groups": 0 * FIRM}, "into one"),
        ({"sample_weight": -WEIGHT}, "sample_weight"),
        ({"X": X[["a", "b"]]}, "fitted to"),
        ({"X": da.from_array(X.to_numpy())}, "in memory"),
        ({"y": THREE}, "classes"),
        ({"y": None}, "requires y"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(free().fit(X, Y), **{"X": X, "y": Y} | arguments)


def test_the_model_must_be_ours_and_fitted():
    with pytest.raises(NotFittedError):
        bootstrap(free(), X, Y)
    with pytest.raises(TypeError, match="Expected a"):
        bootstrap(StandardScaler().fit(X), X)
