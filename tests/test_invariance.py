"""Predictions do not depend on the form of the rows, and no input is ever written to."""

import copy
import ctypes
import io

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from sklearn.base import clone

import mlproj
from mlproj import constraints as c
from mlproj import inspection, optimize
from mlproj.mixture import select_mixture

MODELS = {
    "logistic": mlproj.ConstrainedLogisticRegression(),
    "ordinal": mlproj.ConstrainedOrdinalRegression(),
    "splines": mlproj.ConstrainedAdditiveClassifier(),
    "bins": mlproj.ConstrainedAdditiveClassifier(terms="bins"),
    "mixture": mlproj.ConstrainedGaussianMixture(2, n_init=1, random_state=0),
    "discriminant": mlproj.ConstrainedMixtureClassifier(),
}


def table(seed, name):
    rng, n = np.random.default_rng(seed), 300
    X = pd.DataFrame(
        {
            "real": rng.normal(size=n),
            "rate": rng.gamma(3, 4, n).round(seed % 3),
            "tenths": rng.integers(1, 5, n) / 10,
            "count": rng.poisson(1, n),
            "amount": (rng.lognormal(3, size=n) * (rng.random(n) < 0.6)).round(2),
        }
    )
    y = X["real"] + X["rate"] / 8 - 5 * X["tenths"] > rng.logistic(size=n)
    if name not in ("logistic", "ordinal"):
        X.loc[rng.random(n) < 0.1, "rate"] = np.nan
    if name in ("splines", "bins"):
        X["code"] = rng.choice(["01", "02", "10"], n)
        X["kids"] = rng.choice(["0", "1", "3+", None], n)
        X["flag"] = rng.choice(np.array([True, False, None]), n)
    return X, y.to_numpy().astype(int)


def numbers_as(X, convert):
    """Convert each column of numbers. pandas itself would undo a foreign byte order."""
    columns = {k: convert(x.to_numpy()) if x.dtype.kind in "if" else x for k, x in X.items()}
    return pd.DataFrame(columns, copy=False)


def swapped(values):
    return values.astype(values.dtype.newbyteorder())


@pytest.mark.filterwarnings("ignore:.*holds numbers")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_predictions_survive_other_forms_of_the_rows(seed, name, through_csv):
    X, y = table(seed, name)
    model = clone(MODELS[name]).fit(X[:200], y[:200])
    expected = model.predict_proba(X)
    forms = {
        "float32": numbers_as(X, np.float32),
        "csv": through_csv(X),
        "ten digits": through_csv(X, float_format="%.10g"),
        "parquet": pd.read_parquet(io.BytesIO(X.to_parquet())),
        "arrow": pd.read_parquet(io.BytesIO(X.to_parquet()), dtype_backend="pyarrow"),
        "polars": pl.read_csv(io.StringIO(X.to_csv(index=False))),
        "byte order": numbers_as(X, swapped),
    }
    for form, same in forms.items():
        assert_allclose(model.predict_proba(same), expected, atol=1e-4, err_msg=form)
    for row in range(190, 220):
        assert_allclose(
            model.predict_proba(through_csv(X[row : row + 1])), expected[[row]], atol=1e-9
        )
    twin = clone(model).fit(
        forms["byte order"][:200], swapped(y[:200]), sample_weight=swapped(np.ones(200))
    )
    assert_allclose(twin.predict_proba(X), expected, atol=1e-6)


def from_matlab(values):
    scipy.io.savemat(file := io.BytesIO(), {"values": values})
    file.seek(0)
    return scipy.io.loadmat(file, squeeze_me=True)["values"]


def from_hdf5(values):
    return h5py.File(io.BytesIO(), "w").create_dataset("values", data=values)


def from_ctypes(values):
    cells = (ctypes.c_double * values.size)(*values.ravel())
    return np.ctypeslib.as_array(cells).reshape(values.shape)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "form", [from_matlab, from_hdf5, lambda x: from_hdf5(x)[:], from_ctypes, swapped]
)
def test_arrays_from_other_libraries(name, form):
    X, y = table(0, "logistic")
    X, weight = X.to_numpy(), 1.0 + np.arange(300) % 2
    expected = clone(MODELS[name]).fit(X, y, sample_weight=weight).predict_proba(X)
    model = clone(MODELS[name]).fit(form(X), form(y), sample_weight=form(weight))
    assert_allclose(model.predict_proba(form(X)), expected, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_wide_integers_and_sparse_columns(name):
    X, y = table(0, "logistic")
    expected = clone(MODELS[name]).fit(X, y).predict_proba(X)
    wide = pl.from_pandas(X).with_columns(pl.col("count").cast(pl.Int128))
    for same in wide, X.astype(pd.SparseDtype(float, np.nan)), X.astype(pd.SparseDtype(float, 0)):
        model = clone(MODELS[name]).fit(same, pl.Series(y).cast(pl.Int128))
        assert_allclose(model.predict_proba(same), expected, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_names_from_a_numpy_array_are_names(name):
    X, y = table(0, "logistic")
    X.columns = pd.Index(list(np.array(list("abcde"))), dtype=object)
    model = clone(MODELS[name]).fit(X, y)
    assert model.feature_names_in_.tolist() == list("abcde")
    with pytest.raises(ValueError, match="same order"):
        model.predict(X.iloc[:, ::-1])


class Frozen:
    """Makes inputs read-only, and later checks that they still hold what they held."""

    def __init__(self):
        self.arrays = []

    def __call__(self, values):
        if sparse.issparse(values):
            for part in ("data", "indices", "indptr", "row", "col"):
                if hasattr(values, part):
                    self(getattr(values, part))
            return values
        values = np.asarray(values)
        values.flags.writeable = False
        self.arrays.append((values, values.copy()))
        return values

    def check(self):
        for values, before in self.arrays:
            assert_array_equal(values, before)


@pytest.fixture
def frozen():
    yield (own := Frozen())
    own.check()


def untidy(matrix, form, dtype):
    """Return a sparse matrix whose entries are in no order, and each split in two."""
    rows, columns = (np.tile(x[::-1], 2) for x in np.nonzero(matrix))
    cells = matrix[rows, columns] / 2
    if form == "coo":
        return sparse.coo_array((cells.astype(dtype), (rows, columns)), matrix.shape)
    major, minor = (rows, columns) if form == "csr" else (columns, rows)
    order, size = np.argsort(major, kind="stable"), matrix.shape[form == "csc"]
    starts = np.searchsorted(major[order], np.arange(size + 1))
    kind = sparse.csr_array if form == "csr" else sparse.csc_array
    return kind((cells[order].astype(dtype), minor[order], starts), matrix.shape)


@pytest.mark.parametrize("dtype", [int, np.float32, float])
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
@pytest.mark.parametrize("n", [12, 300])
def test_the_engine_leaves_its_inputs_alone(frozen, n, form, dtype):
    rng = np.random.default_rng(n)
    target, rises = frozen(rng.normal(size=n)), 2 * np.diff(np.eye(n), axis=0)
    rows = LinearConstraint(frozen(untidy(rises, form, dtype)), frozen(np.zeros(n - 1)))
    P, start = frozen(untidy(2 * np.eye(n), form, dtype)), frozen(np.zeros(n))
    box = Bounds(frozen(np.full(n, -9.0)), frozen(np.full(n, 9.0)))
    ball = NonlinearConstraint(
        lambda x: x @ x, -np.inf, frozen([1e3]), lambda x: 2 * x, lambda x, v: P
    )
    expected = scipy.optimize.isotonic_regression(target).x
    for _ in range(2):
        found = optimize.solve_qp(P, frozen(-2 * target), bounds=box, constraints=rows, x0=start)
        assert_allclose(found.x, expected, atol=1e-8)
        found = optimize.minimize(
            lambda x: (x - target) @ (x - target),
            start,
            jac=lambda x: 2 * (x - target),
            hess=lambda x: P,
            bounds=box,
            constraints=[rows, ball],
        )
        assert_allclose(found.x, expected, atol=1e-6)
    assert_allclose(optimize.nearest_point(frozen(np.eye(n))).x, 1 / n)


@pytest.mark.filterwarnings("ignore:The fit is penalised")
@pytest.mark.parametrize("form", ["dense", "frame", "csr", "csc", "coo"])
@pytest.mark.parametrize("name", ["logistic", "ordinal", "bins"])
def test_the_classifiers_leave_their_inputs_alone(frozen, name, form):
    if name == "bins" and form not in ("dense", "frame"):
        pytest.skip("The additive model takes no sparse matrix.")
    pyplot.switch_backend("Agg")
    X, y = table(1, "logistic")
    cells, y = frozen(2 * np.round(10 * X.to_numpy())), frozen(y)
    X = {"dense": cells, "frame": pd.DataFrame(cells, copy=False)}.get(form)
    X = frozen(untidy(cells, form, int)) if X is None else X
    given = {
        "sample_weight": frozen(1.0 + np.arange(300) % 2),
        "sensitive_features": frozen(np.arange(300) % 3),
        "reference_proba": frozen(np.full((300, 2), 0.5)),
    }
    limits = [
        c.MaxDrift(0.1),
        c.RateParity(0.1),
        c.ProbabilityBounds(cells[:2], frozen([0.1, 0.1])),
    ]
    if name != "bins":
        limits += [c.Linear(frozen(np.ones(5)), -9, 9), c.NormBall(9, center=frozen(np.zeros(5)))]
    model = clone(MODELS[name]).set_params(constraints=limits).fit(X, y, **given)
    assert model.score(X, y, given["sample_weight"]) > 0.6
    for method in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
        assert len(getattr(model, method)(X)) == 300
    inspection.constraint_path(model, X, y, "tol", frozen([1e-4]), cv=2, **given)
    if name == "bins":
        model.effect(0, frozen([1.0, np.nan]))
        inspection.EffectDisplay.from_estimator(model)
    else:
        model.summary(X, y, **given, clusters=frozen(np.arange(300) // 3))
        inspection.CoefficientDisplay.from_estimator(model, X, y, **given)
        model.set_params(constraints=c.NonNegative(), C=np.inf).fit(X, y).test_constraints(X, y)
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("gaps", ["logistic", "mixture"])
def test_the_mixtures_leave_their_inputs_alone(frozen, gaps):
    pyplot.switch_backend("Agg")
    X, y = table(1, gaps)
    X, weight = frozen(X.to_numpy()), frozen(1.0 + np.arange(300) % 2)
    known = {
        "sample_weight": weight,
        "labels": frozen(np.where(np.arange(300) % 9 == 8, y, -1)),
        "must_link": frozen([[0, 1]]),
        "cannot_link": frozen([[1, 2]]),
    }
    means, covariances = frozen(np.nan_to_num(X[:2])), frozen([np.eye(5)] * 2)
    start = dict(weights_init=frozen([0.5, 0.5]), means_init=means, precisions_init=covariances)
    limits = [c.MeanBounds(frozen(np.full(5, -9.0))), c.WeightBounds(frozen([0.3, 0.3]))]
    model = mlproj.ConstrainedGaussianMixture(2, constraints=limits, trim=0.05, **start)
    assert len(model.fit_predict(X, **known)) == 300
    for method in ("bic", "aic", "icl"):
        assert np.isfinite(getattr(model, method)(X, **known))
    select_mixture(MODELS["mixture"], X, [2], **known)
    inspection.MixtureDisplay.from_estimator(model, X, labels=known["labels"])
    given = model.from_parameters(start["weights_init"], means, covariances)
    for each in model, given, copy.copy(given).set_params(warm_start=True).fit(X):
        assert np.isfinite([*each.impute(X, return_std=True), each.sample(300)[0]]).all()
        assert each.score(X) == pytest.approx(each.score_samples(X).mean())
    classifier = mlproj.ConstrainedMixtureClassifier(2, n_init=1, random_state=0)
    assert classifier.fit(X, frozen(y), weight).score(X, y, weight) > 0.5
    pyplot.close("all")
