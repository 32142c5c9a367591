"""Fits under must-links and cannot-links."""

import pickle
from itertools import combinations, pairwise, product

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import InfeasibleConstraintsError, NoRoomError
from mlproj import constraints as c
from mlproj.inspection import constraint_path
from mlproj.mixture import select_mixture
from mlproj.mixture.links import _links, _posterior
from mlproj.mixture.model._structure import STRUCTURES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TRUTH = np.repeat([0, 1, 2], [50, 100, 150])
QUICK = {"n_init": 1, "init_params": "kmeans", "random_state": 0}


def links_from(truth, n_links, seed=0):
    pairs = np.random.default_rng(seed).integers(len(truth), size=(n_links, 2))
    same = truth[pairs[:, 0]] == truth[pairs[:, 1]]
    return {"must_link": pairs[same], "cannot_link": pairs[~same]}


def assert_obeyed(labels, must_link=(), cannot_link=()):
    for pairs, same in ((must_link, True), (cannot_link, False)):
        ends = labels[np.reshape(pairs, (-1, 2)).astype(int)]
        assert np.all((ends[:, 0] == ends[:, 1])[ends.min(axis=1) >= 0] == same)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("are_groups", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_one_step_and_the_labels_equal_enumeration(seed, are_groups):
    rng = np.random.default_rng(seed)
    X, weights, means = rng.normal(size=(9, 2)), np.array([0.2, 0.3, 0.5]), rng.normal(size=(3, 2))
    must, cannot = [(0, 1), (1, 2), (5, 6)], [(2, 3), (3, 4), (4, 0), (6, 7), (7, 4)]
    cannot, drawn = ([], [0, 3, 4, 5, 7, 8]) if are_groups else (cannot, list(range(9)))
    links = {"must_link": must, "cannot_link": cannot}
    labels = np.where(np.arange(9) == 7, 1, -1) if seed % 2 else None
    every = np.array(
        [
            z
            for z in product(range(3), repeat=9)
            if all(z[i] == z[j] for i, j in must) and all(z[i] != z[j] for i, j in cannot)
            if labels is None or z[7] == 1
        ]
    )

    def scores(weights, means, covariances):
        logs = np.array([multivariate_normal(*own).logpdf(X) for own in zip(means, covariances)])  # noqa: B905
        return logs[every, range(9)].sum(axis=1) + np.log(weights)[every[:, drawn]].sum(axis=1)

    start = {"weights_init": weights, "means_init": means, "precisions_init": [np.eye(2)] * 3}
    model = Mixture(3, max_iter=1, reg_covar=0, **start).fit(X, labels=labels, **links)
    before = scores(weights, means, [np.eye(2)] * 3)
    shares = np.array([np.exp(before - logsumexp(before)) @ (every == j) for j in range(3)])
    assert_allclose(model.weights_, shares.mean(axis=1))
    assert_allclose(model.means_, shares @ X / shares.sum(axis=1, keepdims=True))
    assert_allclose(model.covariances_, [np.cov(X.T, aweights=x, bias=True) for x in shares])

    draws = shares[:, drawn].mean(axis=1)
    after, penalty = scores(draws, model.means_, model.covariances_), 17 * np.log(9)
    assert_allclose(9 * model.lower_bound_, logsumexp(after))
    assert_array_equal(model.labels_, every[after.argmax()])
    assert_allclose(model.bic(X, labels=labels, **links), penalty - 2 * logsumexp(after))
    assert_allclose(model.icl(X, labels=labels, **links), penalty - 2 * after.max())
    assert model.result_.exact_e_step


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", STRUCTURES)
@pytest.mark.parametrize("seed", range(4))
def test_links_hold_and_the_objective_never_falls(blobs, assert_structure, kind, seed):
    rng = np.random.default_rng([seed, *kind.encode()])
    weighted, labelled, trimmed, incomplete, limited, misleading = rng.random(6) < 0.5
    truth = rng.permutation(TRUTH) if misleading else TRUTH
    links = links_from(truth, [20, 150, 300, 500][seed], seed)
    if seed == 1 and limited:
        links = {"must_link": links["must_link"]}
    if seed == 3:  # Without must-links to merge its nodes, the graph is too tangled to sum over.
        links = {"cannot_link": links_from(truth, 1000, seed)["cannot_link"]}
    X = np.where(incomplete & (rng.random(blobs.shape) < 0.15), np.nan, blobs)
    weights = rng.choice([rng.exponential(size=300), rng.integers(4, size=300)])
    labels = np.where(rng.random(300) < 0.1, truth, -1)
    model = Mixture(
        3,
        constraints=[c.WeightBounds(0.3), c.MeanBounds(-3, 3), c.EigenvalueRatio(3)] * int(limited),
        covariance_type=kind,
        trim=0.1 * trimmed,
        # With a number here, the loop has no guard against a fall that could hide a fault.
        reg_covar=0,
        max_iter=12,
        tol=0,
        **QUICK | {"init_params": "random_from_data"},
    ).fit(X, None, weights if weighted else None, labels if labelled else None, **links)

    assert np.diff(model.lower_bounds_).min() >= -1e-11
    assert_obeyed(model.labels_, **links)
    assert_structure(model)
    assert_allclose(model.weights_.sum(), 1)
    assert model.result_.exact_e_step or seed >= 2
    assert not model.result_.exact_e_step or seed < 3
    if limited:
        assert model.weights_.min() >= 0.3 and np.abs(model.means_).max() <= 3
    if not weighted:
        assert model.outliers_.sum() == 30 * trimmed
    if labelled:
        known = (labels >= 0) & ~model.outliers_
        assert_array_equal(model.labels_[known], labels[known])


@pytest.mark.parametrize("names", [["must_link"], ["cannot_link"], ["must_link", "cannot_link"]])
def test_links_choose_among_clusterings(names):
    rng = np.random.default_rng(0)
    sides = rng.integers(2, size=(400, 3))
    X = rng.normal(size=(400, 6)) + np.hstack([sides * [9, 8, 6], np.zeros((400, 3))])
    links = {name: links_from(sides[:, 2], 200)[name] for name in names}
    labels = Mixture(2, n_init=1, random_state=0).fit_predict(X, **links)
    assert adjusted_rand_score(labels, sides[:, 2]) > 0.95


def test_groups_part_clusters_that_single_rows_cannot():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(60), 50)
    truth = groups < 10
    X = rng.normal(size=(3000, 2)) + 0.8 * truth[:, None]
    model = Mixture(2, random_state=0).fit(X, must_link=groups)
    assert adjusted_rand_score(model.labels_, truth) == 1
    assert_allclose(sorted(model.weights_), [1 / 6, 5 / 6], atol=1e-3)


def test_every_form_of_the_links_gives_one_fit(blobs):
    must, cannot = [(0, 60), (60, 200), (5, 6)], [(1, 2), (1, 3), (2, 3)]
    expected = Mixture(3, **QUICK).fit(blobs, must_link=must, cannot_link=cannot)
    together, apart = np.full((2, 300), -1)
    together[[0, 60, 200, 5, 6]], apart[1:4] = [7, 7, 7, 10**12, 10**12], 0
    as_groups = [
        np.asarray,
        lambda x: np.where(x < 0, np.nan, x),
        lambda x: [None if each < 0 else f"g{each}" for each in x],
        lambda x: pd.Series(x, dtype="Int64").mask(x < 0),
        lambda x: pd.Series(x.astype(str), dtype="category"),
        lambda x: pd.DataFrame({"group": x}),
        lambda x: np.ma.masked_less(x, 0),
        pl.Series,
    ]
    as_pairs = [set, np.float32, pd.DataFrame, lambda x: [pair[::-1] for pair in x] + x]
    forms = [(x(together), x(apart)) for x in as_groups] + [(x(must), x(cannot)) for x in as_pairs]
    for must_link, cannot_link in forms:
        model = Mixture(3, **QUICK).fit(blobs, must_link=must_link, cannot_link=cannot_link)
        assert_allclose(model.means_, expected.means_)
        assert_array_equal(model.labels_, expected.labels_)


def test_no_links_and_lone_groups_give_the_free_fit(blobs):
    free = Mixture(3, **QUICK).fit(blobs)
    for links in ([], np.full(300, -1), np.arange(300)):
        model = Mixture(3, **QUICK).fit(blobs, must_link=links, cannot_link=links)
        assert_allclose(model.means_, free.means_)
        assert_array_equal(model.labels_, free.predict(blobs))


@pytest.mark.parametrize("trim", [0, 0.05])
def test_whole_weights_are_copies_that_stay_in_their_groups(blobs, trim):
    rng = np.random.default_rng(0)
    copies = rng.integers(4, size=300)
    groups = np.where(rng.random(300) < 0.5, 20 * TRUTH + rng.integers(20, size=300), -1)
    start = {"weights_init": [0.3, 0.3, 0.4], "precisions_init": [np.eye(3)] * 3}
    model = Mixture(3, trim=trim, means_init=blobs[[0, 60, 200]], **start)
    expected = model.fit(blobs.repeat(copies, 0), must_link=groups.repeat(copies)).means_
    assert_allclose(model.fit(blobs, None, copies, must_link=groups).means_, expected, atol=1e-6)


@pytest.mark.parametrize("weight", [1e-9, 0.3, 7, 1e30])
def test_equal_weights_change_nothing(blobs, weight):
    links = links_from(TRUTH, 100)
    plain, weighted = (Mixture(3, **QUICK).fit(blobs, None, x, **links) for x in (None, weight))
    assert_allclose(weighted.means_, plain.means_)
    assert_allclose(weighted.lower_bound_, plain.lower_bound_)


def test_a_weightless_row_passes_on_its_links_and_gets_its_likeliest_label(blobs):
    links = {"must_link": [(0, 1), (1, 299), (60, 61)], "cannot_link": [(200, 201)]}
    weights = 1.0 - np.isin(range(300), [1, 60, 61, 200])
    model = Mixture(3, **QUICK).fit(blobs, None, weights, **links)
    assert_obeyed(model.labels_, **links)
    assert_array_equal(model.labels_[[60, 201]], model.predict(blobs[[60, 201]]))


def test_trimming_takes_a_wild_or_wrongly_linked_row_and_keeps_its_mates(blobs):
    X = blobs + 20 * TRUTH[:, None]
    X[0] = 1e4
    model = Mixture(3, trim=2 / 300, random_state=0).fit(X, must_link=[(0, 1), (2, 3), (3, 299)])
    assert np.flatnonzero(model.outliers_).tolist() == [0, 299]


def test_the_price_of_a_weight_is_the_slope_of_the_objective(blobs):
    def fit(lower):
        model = Mixture(3, constraints=c.WeightBounds(lower), tol=1e-12, **QUICK)
        return model.fit(blobs, **links_from(TRUTH, 200))

    slope = (fit(0.3 - 1e-4).lower_bound_ - fit(0.3 + 1e-4).lower_bound_) / 2e-4
    assert fit(0.3).constraint_report()["shadow_price"].sum() == pytest.approx(slope, rel=1e-3)


def test_a_link_can_fill_a_component_that_starts_with_no_weight(blobs):
    start = {"means_init": blobs[[0, 200]], "precisions_init": [np.eye(3)] * 2}
    apart = [(row, 200 + row) for row in range(20)]
    model = Mixture(2, weights_init=[0, 1], **start).fit(blobs, cannot_link=apart)
    assert_obeyed(model.labels_, cannot_link=apart)
    assert model.weights_.min() > 0.1


@pytest.mark.parametrize("n_links", [1, 3000, 60_000])
def test_large_data_is_searched_on_a_sample_that_keeps_links(n_links):
    rng = np.random.default_rng(0)
    truth = np.append(rng.integers(2, size=45_000), [2] * 8)
    X = rng.normal(size=(len(truth), 2)) + np.array([[0, 0], [6, 0], [40, 40]])[truth]
    links = links_from(truth, n_links)
    labels = Mixture(3, n_init=2, random_state=0).fit_predict(X, **links)
    assert_obeyed(labels, **links)
    assert adjusted_rand_score(labels, truth) > 0.98 and np.sum(labels == labels[-1]) == 8


CLIQUE = [f"cannot_link{pair}" for pair in combinations(range(4, 8), 2)]


@pytest.mark.parametrize(
    ("arguments", "conflict", "rows"),
    [
        ({"cannot_link": [(3, 3)]}, ["cannot_link(3, 3)"], [3]),
        (
            {"must_link": [(9, 1), (1, 2), (2, 5), (2, 7)], "cannot_link": [(0, 8), (5, 1)]},
            ["must_link(1, 2)", "must_link(2, 5)", "cannot_link(5, 1)"],
            [1, 2, 5],
        ),
        (
            {"must_link": TRUTH, "cannot_link": [(0, 50), (70, 80)]},
            ["must_link(70, 80)", "cannot_link(70, 80)"],
            [70, 80],
        ),
        (
            {"must_link": [(0, 1), (1, 299)], "labels": np.where(np.arange(300) == 1, -1, TRUTH)},
            ["must_link(0, 1)", "must_link(1, 299)", "labels[0]=0", "labels[299]=2"],
            [0, 1, 299],
        ),
        (
            {"cannot_link": [(0, 299), (60, 61)], "labels": TRUTH},
            ["cannot_link(60, 61)", "labels[60]=1", "labels[61]=1"],
            [60, 61],
        ),
        (
            {"cannot_link": [(60, 61)], "labels": np.array(["a", "b", "c"])[TRUTH]},
            ["cannot_link(60, 61)", "labels[60]='b'", "labels[61]='b'"],
            [60, 61],
        ),
        (
            {"cannot_link": [(0, 4), *combinations(range(4, 8), 2)]},
            [*CLIQUE, "n_components=3"],
            [4, 5, 6, 7],
        ),
        (
            {"cannot_link": np.where(np.arange(300) >= 4, 0, -1)},
            [*CLIQUE, "n_components=3"],
            [4, 5, 6, 7],
        ),
    ],
)
def test_a_conflict_names_its_rows_and_loses_no_fit(blobs, arguments, conflict, rows):
    model = Mixture(3, **QUICK).fit(blobs)
    means = model.means_
    with pytest.raises(InfeasibleConstraintsError, match="The rows at fault are") as caught:
        model.fit(blobs, **arguments)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.conflict, error.rows) == (conflict, rows) and model.means_ is means


def test_a_long_odd_ring_is_found_and_told_briefly():
    X, ring = np.random.default_rng(0).normal(size=(9000, 1)), [*pairwise(range(5001)), (0, 5000)]
    with pytest.raises(InfeasibleConstraintsError, match="4,973 more, n_components=2") as caught:
        Mixture(2).fit(X, cannot_link=[*ring, *pairwise(range(5000, 9000))])
    assert caught.value.rows == list(range(5001)) and len(str(caught.value)) < 1500


def test_a_search_that_gives_up_says_so(blobs, monkeypatch):
    monkeypatch.setattr(_links, "_LONG_SEARCH_BUDGET", 100_000)
    monkeypatch.setattr(_posterior, "_FIRST_ATTEMPTS", [(20, 1.0)])
    pairs = np.random.default_rng(0).integers(300, size=(4500, 2))
    with pytest.raises(NoRoomError, match="gave up.*cannot-links with 8 components"):
        Mixture(8).fit(blobs, cannot_link=np.vstack([pairs[pairs[:, 0] != pairs[:, 1]]]))


def test_a_search_that_gives_up_points_to_a_wrong_link(monkeypatch):
    monkeypatch.setattr(_links, "_LONG_SEARCH_BUDGET", 10_000)
    rng, truth = np.random.default_rng(0), np.arange(1000) % 4
    X, pairs = rng.normal(size=(1000, 4)) + 3 * np.eye(4)[truth], rng.integers(1000, size=(9000, 2))
    pairs = np.vstack([pairs[np.diff(truth[pairs])[:, 0] != 0], [(40, 8)]])
    with pytest.raises(NoRoomError, match=r"closest attempt broke \[\(40, 8\)\]"):
        Mixture(4, random_state=0).fit(X, cannot_link=pairs)


@pytest.mark.filterwarnings("error")
def test_a_large_chunklet_counts_all_its_rows_in_the_weights(blobs):
    model = Mixture(3, random_state=0).fit(blobs, must_link=np.where(TRUTH == 2, 0, -1))
    assert model.weights_[model.labels_[-1]] == pytest.approx(0.5, abs=0.02)
    model.set_params(constraints=c.WeightBounds(upper=0.4))
    model.fit(blobs, must_link=np.where(TRUTH == 2, 0, -1))
    large = model.labels_[-1]
    assert model.weights_[large] == 0.4 and model.constraint_report()["shadow_price"][large] > 0


@pytest.mark.parametrize("share", [0.15, 0.5])
@pytest.mark.parametrize("n_links", [100, 1500])
@pytest.mark.parametrize("names", [["must_link"], ["must_link", "cannot_link"]])
def test_true_links_do_not_make_predict_worse(share, n_links, names):
    rng = np.random.default_rng(0)
    truth = rng.random(5600) < share
    X = rng.normal(size=(5600, 2)) + np.outer(truth, [2, 0])
    links = {name: links_from(truth[:600], n_links)[name] for name in names}
    model = Mixture(2, covariance_type="tied", random_state=0)
    hits = [np.mean(model.fit(X[:600], **x).predict(X[600:]) == truth[600:]) for x in ({}, links)]
    free, linked = (max(hit, 1 - hit) for hit in hits)
    assert linked > free - 0.02


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([(0, 300)], "has row 300.*cross-validation"),
        ([(-1, 3)], "has row -1"),
        ([(0.5, 1)], "whole numbers"),
        ([(0, np.nan)], "none missing"),
        ([("a", "b")], "get_indexer"),
        ((0, 1), r"shape \(2,\).*\[\(0, 1\), \(4, 7\)\]"),
        ([(0, 1, 2), (3, 4)], "different lengths"),
        (iter([(0, 1)]), "a second fit would find empty"),
        (np.zeros(299), "X has 300 rows"),
        (np.arange(300) < 5, "a mask or two groups"),
        ("family", "not the name of a column"),
    ],
)
@pytest.mark.parametrize("name", ["must_link", "cannot_link"])
def test_malformed_links_say_what_to_pass(blobs, name, links, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        Mixture(3).fit(blobs, **{name: links})


def test_what_cannot_combine_says_so(blobs):
    with pytest.raises(ValueError, match="ClusterSize cannot be used together with must_link"):
        Mixture(3, constraints=c.ClusterSize(10)).fit(blobs, must_link=[(0, 1)])
    with pytest.raises(ValueError, match="cannot take Dask"):
        Mixture(3).fit(da.from_array(blobs, 100), cannot_link=[(0, 1)])


def test_groups_survive_cross_validation_and_pairs_do_not(blobs):
    search = GridSearchCV(
        make_pipeline(StandardScaler(), Mixture(**QUICK)),
        {"constrainedgaussianmixture__n_components": [1, 3]},
        cv=KFold(3, shuffle=True, random_state=0),
        error_score="raise",
    )
    search.fit(blobs, constrainedgaussianmixture__must_link=np.arange(300) // 5)
    assert np.ptp(search.best_estimator_[-1].labels_.reshape(-1, 5), axis=1).max() == 0
    assert search.best_estimator_[-1].n_components == 3
    with pytest.raises(ValueError, match="cross-validation"):
        search.fit(blobs, constrainedgaussianmixture__must_link=[(0, 299)])
    with pytest.raises(ValueError, match="Cross-validation renumbers"):
        constraint_path(Mixture(3), blobs, None, "trim", [0], cv=3, must_link=[(0, 1)])


def test_selection_passes_links_on_and_notes_sizes_that_they_rule_out(blobs):
    links = {"cannot_link": [(0, 60), (60, 200), (0, 200)]}
    best, table = select_mixture(Mixture(**QUICK), blobs, [2, 3, 4], **links)
    assert best.n_components == 3 and table["bic"][0] == best.bic(blobs, **links)
    assert "n_components=2" in table["note"].iloc[-1]


def test_underflow_is_no_error_under_strict_numpy_settings(blobs):
    X, links = blobs + 20 * TRUTH[:, None], {"cannot_link": [(0, 1), (1, 60), (60, 200)]}
    with np.errstate(all="raise"):
        model = Mixture(3, **QUICK).fit(X, **links)
        assert np.isfinite(model.bic(X, **links)) and model.predict_proba(100 * X).min() < 1e-100
