"""How `ConstrainedMixture`, the classifier and the imputer read and return raw tables."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import softmax
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.naive_bayes import CategoricalNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlproj import ConstrainedGaussianMixture, MixtureImputer
from mlproj import ConstrainedMixture as Mixture
from mlproj import ConstrainedMixtureClassifier as Classifier
from mlproj import constraints as c
from mlproj.mixture import select_mixture

COUNT = {"visits": "count"}
QUICK = dict(columns=COUNT, n_init=1, random_state=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        Mixture(),
        Mixture(2, covariance_type="diag", n_init=1),
        Classifier(dof=5, shrinkage="auto"),
        MixtureImputer(Mixture(2, n_init=1)),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_default_kinds(customers):
    X = customers.assign(
        stars=customers.index % 5,
        dice=customers.index % 6,
        code=pd.Categorical(customers.index % 9),
        refund=customers.spend * customers.app,
    )
    kinds = Mixture().fit(X).columns_
    assert [x for x in X if kinds[x] == "categorical"] == ["plan", "app", "stars", "code"]
    assert [x for x in X if kinds[x] == "zero-inflated"] == ["refund"]
    kinds = Mixture(columns={"*": "continuous", "dice": "count"}).fit(X).columns_
    assert {x: kinds[x] for x in X if kinds[x] != "continuous"} == {
        "plan": "categorical",
        "dice": "count",
    }


FORMS = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "nullable": pd.DataFrame.convert_dtypes,
    "arrow types": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda X: X.astype({"plan": "category", "app": "category"}),
    "objects": lambda X: X.astype(object),
    "dask": lambda X: dd.from_pandas(X.convert_dtypes(), npartitions=3),
}


def as_pandas(table):
    table = table.compute() if hasattr(table, "compute") else table
    return table.to_pandas() if hasattr(table, "to_pandas") else table


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(gappy, form):
    X = gappy[:200].assign(spend=gappy.spend[:200].mask(gappy.index[:200] % 3 == 0, 0))
    given, settings = FORMS[form](X), dict(trim=0.02, tol=1e-4, **QUICK)
    expected, model = Mixture(3, **settings).fit(X), Mixture(3, **settings).fit(given)
    assert_frame_equal(model.profile(), expected.profile(), rtol=1e-7)
    assert_allclose(np.asarray(expected.predict_proba(given)), expected.predict_proba(X))
    assert_allclose(model.bic(given), expected.bic(X))
    filled = expected.impute(given)
    assert type(filled) is type(given)
    assert as_pandas(filled).to_dict("list") == expected.impute(X).to_dict("list")
    assert_array_equal(np.asarray(model.fit_predict(given)), expected.labels_)


def test_an_array_of_objects_or_of_numbers(gappy):
    model = Mixture(3, **QUICK | {"columns": {2: "count"}})
    expected = Mixture(3, **QUICK).fit(gappy)
    assert_allclose(model.fit(gappy.to_numpy()).profile(), expected.profile())
    assert model.impute(gappy.to_numpy()).tolist() == expected.impute(gappy).to_numpy().tolist()
    numbers = gappy.assign(plan=pd.Categorical(gappy.plan).codes).to_numpy(float)
    assert model.fit(numbers).impute(numbers).dtype == model.sample(2)[0].dtype == float


@pytest.mark.parametrize(
    "column, message",
    [
        (lambda X: "id" + X.index.astype(str), "'extra' looks like an identifier.*columns="),
        (lambda X: pd.to_datetime(X.index, unit="D"), "'extra' has the type datetime"),
        (
            lambda X: X.age.astype(object).mask(X.index == 3, "?"),
            r"'extra' holds numbers.*\['\?'\]",
        ),
        (lambda X: np.nan, r"\['extra'\] have no observed values"),
        (lambda X: X.age.mask(X.index == 3, np.inf), "'extra' contains infinity"),
    ],
)
def test_bad_columns_are_named_and_lose_nothing(customers, column, message):
    model = Mixture(2, **QUICK).fit(customers)
    before = model.profile()
    with pytest.raises(ValueError, match=message):
        model.fit(customers.assign(extra=column))
    assert_frame_equal(model.profile(), before)


@pytest.mark.parametrize(
    "column, message",
    [
        (lambda X: X.index, "'extra' looks like an identifier"),
        (lambda X: np.where(X.app, "2020-01-31", "2021-05-01"), "'extra' holds dates"),
        (lambda X: X.plan.mask(X.index == 0, "Pro "), "differ only in case or spaces"),
    ],
)
def test_doubtful_columns_warn(customers, column, message):
    with pytest.warns(UserWarning, match=message):
        Mixture().fit(customers.assign(extra=column))


@pytest.mark.parametrize("cell", [-1, 2.5])
def test_a_bad_count_shows_its_cell(customers, cell):
    X = customers.assign(visits=customers.visits.astype(float).mask(customers.index == 7, cell))
    for use in Mixture(**QUICK).fit, Mixture(**QUICK).fit(customers).predict:
        with pytest.raises(ValueError, match=rf"'visits' is a count, but has {cell}.* in row 7"):
            use(X)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"dof": 0}, "dof must be positive"),
        ({"dof": "auto"}, "dof must be numeric"),
        ({"shrinkage": -1}, "shrinkage"),
        ({"columns": {"age": "normal"}}, "columns must be one of"),
        ({"columns": ["age"]}, "columns must be one of"),
        ({"columns": {"agee": "count"}}, "Near matches"),
        ({"columns": {"plan": "continuous"}}, "'plan' should hold numbers"),
        ({"means_init": np.zeros((1, 5))}, r"shape \(1, 3\)"),
    ],
)
def test_bad_settings(customers, settings, message):
    with pytest.raises(ValueError, match=message):
        Mixture(**settings).fit(customers)


def test_a_new_level_counts_as_missing(customers):
    model, rows = Mixture(3, **QUICK).fit(customers), customers[:5]
    with pytest.warns(UserWarning, match=r"'plan' has the levels \['gold'\].*count as missing"):
        scores, filled = (
            use(rows.assign(plan="gold")) for use in (model.score_samples, model.impute)
        )
    assert_allclose(scores, model.score_samples(rows.assign(plan=None)))
    assert (filled.plan == "gold").all()


def test_starts_that_are_given_or_warm(customers):
    means = pd.DataFrame({"spend": [130, 100, 150], "age": [60, 28, 40]})
    model = Mixture(3, columns=COUNT, means_init=means, warm_start=True, tol=1e-10).fit(customers)
    assert_allclose(model.means_, means[["age", "spend"]], atol=3)
    before = model.profile()
    assert model.fit(customers).n_iter_ <= 2
    assert_frame_equal(model.profile(), before, rtol=1e-4)
    with pytest.raises(ValueError, match="'visits' was 'count'"):
        model.set_params(columns={"visits": "continuous"}).fit(customers)


def test_imputed_cells_are_the_conditionals(customers, log_joint):
    model = Mixture(3, **QUICK).fit(customers)
    rows = customers[:20].assign(plan=None, visits=np.nan, spend=np.nan)
    (filled, std), shares = model.impute(rows, return_std=True), softmax(log_joint(model, rows), 1)
    chances, rates = shares @ model.probabilities_["plan"], model.rates_.visits.to_numpy()
    assert filled.plan.tolist() == chances.idxmax(axis=1).tolist()
    assert_allclose(std.plan, 1 - chances.max(axis=1))
    assert_array_equal(filled.visits, np.round(shares @ rates))
    assert_allclose(std.visits**2, shares @ (rates + rates**2) - (shares @ rates) ** 2)
    grid = np.linspace(-900, 1100, 40_001)
    law = [
        stats.multivariate_t(*own, df=5)
        for own in zip(model.means_, model.covariances_, strict=True)
    ]
    slices = np.array([each.pdf(np.c_[0 * grid + rows.age[0], grid]) for each in law])
    density = shares[0] @ (slices / slices.sum(axis=1, keepdims=True))
    assert_allclose(filled.spend[0], density @ grid)
    assert_allclose(std.spend[0] ** 2, density @ (grid - filled.spend[0]) ** 2, rtol=1e-4)
    assert_frame_equal(filled[["age", "app"]], rows[["age", "app"]])
    assert not std[["age", "app"]].any(axis=None)


def test_a_zero_inflated_cell_is_imputed_by_its_mean():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"refund": np.where(rng.random(500) < 0.6, 0, rng.normal(50, 5, 500))})
    filled, std = Mixture(dof=np.inf).fit(X).impute(pd.DataFrame({"refund": [np.nan, 0]}), True)
    assert_allclose(filled.refund, [X.refund.mean(), 0])
    assert_allclose(std.refund, [X.refund.std(ddof=0), 0])


def test_the_profile_of_known_groups_is_their_means(make_customers):
    X, truth = make_customers()
    model = Mixture(3, columns=COUNT, dof=np.inf, shrinkage=0).fit(X, labels=truth)
    table, flags = model.profile(), pd.get_dummies(X, columns=["plan", "app"], prefix_sep=" = ")
    assert table.index[:2].tolist() == ["share of rows", "age"]
    assert_allclose(table.iloc[0], [*np.bincount(truth) / 600, 1])
    assert_allclose(table.loc[flags.columns, [0, 1, 2]], flags.groupby(truth).mean().T)
    assert_allclose(table.loc[flags.columns, "all"], flags.mean())
    scores = (
        ((flags - flags.mean()) / flags.std(ddof=0)).drop(columns="visits").groupby(truth).mean()
    )
    assert_allclose(model.profile(standardize=True).loc[scores.columns, [0, 1, 2]], scores.T)


def test_selection_and_grid_search(gappy):
    best, table = select_mixture(Mixture(**QUICK), gappy, [1, 2, 3, 4], ["diag", "EEE"])
    assert best.n_components == 3 and table.bic[0] == best.bic(gappy)
    model = Mixture(3, constraints={"cap": c.LevelBounds("plan", "pro", upper=1)}, **QUICK)
    search = GridSearchCV(model, {"constraints__cap__upper": [0.1, 0.9], "dof": [0.5, 8]}, cv=2)
    assert search.fit(gappy).best_params_ == {"constraints__cap__upper": 0.9, "dof": 8}


def test_a_pickle_names_no_private_class_and_no_table(customers):
    stored = pickle.dumps(model := Mixture(3, **QUICK).fit(customers))
    assert b"pandas" not in stored and b"mixture.table" not in stored and b"_parts" not in stored
    assert_frame_equal(pickle.loads(stored).profile(), model.profile())


def test_the_classifier_on_text_is_naive_bayes(make_customers):
    X, y = make_customers()
    X = X[["plan", "app"]].astype(str)
    codes = X.apply(lambda column: pd.factorize(column)[0])
    peer = CategoricalNB(alpha=1e-12).fit(codes, y)
    assert_allclose(Classifier().fit(X, y).predict_proba(X), peer.predict_proba(codes), atol=1e-9)


def test_the_classifier_keeps_numbers_continuous(make_customers):
    X, y = make_customers()
    numbers = X.drop(columns="plan")
    model = Classifier().fit(numbers.astype({"app": "category", "age": str}), y)
    assert isinstance(model.mixture_, ConstrainedGaussianMixture)
    assert_allclose(
        model.predict_proba(numbers), Classifier().fit(numbers, y).predict_proba(numbers)
    )
    assert [*Classifier().fit(X, y).mixture_.probabilities_] == ["plan"]


@pytest.mark.parametrize("n_components", [2, "bic"])
def test_the_classifier_with_every_new_setting(make_customers, gappy, n_components):
    y = pd.Series(make_customers()[1] == 1).astype(object).mask(gappy.index % 10 == 0)
    settings = dict(dof=5, shrinkage="auto", max_components=3, **QUICK)
    model, (new, truth) = Classifier(n_components, **settings).fit(gappy, y), make_customers(seed=1)
    assert model.n_components_[False] == 2 and model.score(new, truth == 1) > 0.95


def test_shrinkage_helps_a_small_class_and_keeps_the_priors():
    X, y = load_breast_cancer(return_X_y=True)
    train = np.r_[np.flatnonzero(y == 0)[:25], np.flatnonzero(y == 1)[:150]]
    model = Classifier(shrinkage="auto").fit(X[train], y[train])
    assert model.score(np.delete(X, train, axis=0), np.delete(y, train)) > 0.85
    assert_allclose(model.priors_, [25 / 175, 150 / 175])


def test_priors_are_bayes_rule():
    X, y = load_iris(return_X_y=True)
    model = Classifier(priors={2: 0.7, 0: 0.1, 1: 0.2}).fit(X, y)
    peer = QuadraticDiscriminantAnalysis(priors=[0.1, 0.2, 0.7]).fit(X, y)
    assert_array_equal(model.predict(X), peer.predict(X))
    expected = Classifier().fit(X, y).predict_proba(X) * [0.1, 0.2, 0.7]
    assert_allclose(model.predict_proba(X), expected / expected.sum(axis=1, keepdims=True))
    assert 0 not in Classifier(priors=[0, 0.5, 0.5]).fit(X, y).predict(X)
    for wrong in [0.5, 0.5], [1, 1, 1], {0: 1}:
        with pytest.raises(ValueError, match="priors"):
            Classifier(priors=wrong).fit(X, y)


def test_the_imputer_in_a_pipeline(make_customers, gappy):
    truth = make_customers()[1]
    encode = make_column_transformer((OneHotEncoder(), ["plan", "app"]), remainder=StandardScaler())
    pipeline = make_pipeline(MixtureImputer(Mixture(3, **QUICK)), encode, LogisticRegression())
    assert cross_val_score(pipeline, gappy, truth, cv=3).mean() > 0.9


def test_the_default_imputer_beats_the_mean(customers, gappy):
    imputer = MixtureImputer().set_output(transform="pandas").fit(gappy)
    filled, lost = imputer.transform(gappy), gappy.age.isna()
    assert imputer.mixture_.n_components > 1 and filled.notna().all(axis=None)
    assert imputer.get_feature_names_out().tolist() == list(gappy)
    assert (filled.age - customers.age)[lost].std() < 0.75 * customers.age.std()
    with pytest.raises(TypeError, match=r"MixtureImputer\(ConstrainedMixture\(3\)\)"):
        MixtureImputer(3).fit(gappy)


def test_a_zero_inflated_profile_counts_the_zeros():
    rng, truth = np.random.default_rng(0), np.arange(400) % 2
    X = pd.DataFrame({2: truth, 1: rng.normal(50, 5, 400) * (rng.random(400) < 0.9 * truth)})
    table = Mixture(2, dof=np.inf, shrinkage=0).fit(X, labels=truth).profile()
    assert_allclose(table.loc["1"], [*X[1].groupby(truth).mean(), X[1].mean()], atol=1e-9)


def test_columns_that_are_all_null_or_narrow(customers):
    model = Mixture(**QUICK).fit(customers.assign(visits=customers.visits + 500))
    rows = pl.from_pandas(customers[:3]).with_columns(age=None, app=None)
    expected = model.impute(customers[:3].assign(age=np.nan, app=None))
    assert model.impute(rows).to_dict(as_series=False) == expected.to_dict("list")
    narrow = customers[:3].assign(visits=pd.array([None] * 3, "Int8"))
    assert (model.impute(narrow).visits > 500).all()
