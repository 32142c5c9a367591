"""Each form that data comes in gives the result of a clean float64 array."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from mlproj import ConstrainedLogisticRegression
from mlproj import constraints as c

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def counts():
    """Whole numbers, which every form holds exactly. The last column is a flag."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.poisson(1, size=(200, 2)), rng.random(200) < 0.5]).astype(float)
    return X, rng.random(200) < expit(X @ [1, -1, 1] - 0.5), rng.integers(2, size=(200, 2))


def fit(X, y, groups, second=1):
    limits = [c.CoefBounds(second, lower=-0.1), c.ScoreParity(0.05)]
    return ConstrainedLogisticRegression(limits).fit(X, y, sensitive_features=groups)


def split_entries(X):
    """A CSR matrix in which each value is the sum of two entries."""
    half = sparse.csr_matrix(X / 2)
    parts = np.repeat(half.data, 2), np.repeat(half.indices, 2), 2 * half.indptr
    return sparse.csr_matrix(parts, X.shape)


FORMS = {
    "list": (np.ndarray.tolist, 1),
    "float32": (np.float32, 1),
    "int": (np.int8, 1),
    "object": (lambda X: X.astype(object), 1),
    "csr": (sparse.csr_matrix, 1),
    "csc": (sparse.csc_array, 1),
    "coo float32": (lambda X: sparse.coo_array(X.astype("f4")), 1),
    "repeated entries": (split_entries, 1),
    "pandas sparse": (lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)), 1),
    "nullable": (lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "Float32", 2: "boolean"}), 1),
    "mixed": (lambda X: pd.DataFrame(X).astype({0: object, 1: "category", 2: bool}), 1),
    "polars": (lambda X: pl.DataFrame(X, ["a", "b", "c"]).cast({"a": pl.Int32, "c": bool}), "b"),
    "years": (lambda X: pd.DataFrame(X, columns=[2023, 2024, 2025]), 2024),
    "years by position": (lambda X: pd.DataFrame(X, columns=[2023, 2024, 2025]), 1),
    "shuffled numbers": (lambda X: pd.DataFrame(X, columns=[1, 2, 0]), 2),
    "numbers and text": (lambda X: pd.DataFrame(X, columns=["a", 7, "c"]), 7),
    "non-ASCII": (lambda X: pd.DataFrame(X, columns=["größe", "долг", "年齢"]), "дол*"),
}


@pytest.mark.parametrize(("form", "second"), FORMS.values(), ids=FORMS)
def test_forms_of_x(counts, form, second):
    X, y, groups = counts
    clean, model = fit(X, y, groups), fit(form(X), y, groups, second)
    assert model.coef_[0, 1] == -0.1
    assert_allclose(model.coef_, clean.coef_, atol=1e-12)
    assert_allclose(model.predict_proba(form(X)), clean.predict_proba(X), atol=1e-12)


@pytest.mark.parametrize(
    ("form", "classes"),
    [
        (np.ndarray.tolist, [False, True]),
        (lambda y: pd.Series(y, dtype="boolean"), [False, True]),
        (lambda y: pd.Series(y, dtype=object), [False, True]),
        (lambda y: pd.Series(y * 5, dtype="Int64"), [0, 5]),
        (lambda y: np.where(y, "sí", "no"), ["no", "sí"]),
        (lambda y: pd.Series(np.where(y, "b", "a"), dtype="string"), ["a", "b"]),
        (lambda y: pd.Series(np.where(y, "b", "a"), dtype="category"), ["a", "b"]),
        (lambda y: pl.Series(np.where(y, "b", "a")), ["a", "b"]),
    ],
)
def test_forms_of_labels(counts, form, classes):
    X, y, groups = counts
    clean, model = fit(X, y, groups), fit(X, form(y), groups)
    assert repr(model.classes_.tolist()) == repr(classes)
    assert_array_equal(model.coef_, clean.coef_)
    assert_array_equal(model.predict(X) == classes[1], clean.predict(X))


@pytest.mark.parametrize(
    "form",
    [
        lambda groups: groups @ [2, 1],
        lambda groups: [f"{first}{second}" for first, second in groups],
        lambda groups: pd.Categorical(groups @ [2, 1], categories=[9, 3, 2, 1, 0]),
        lambda groups: pd.DataFrame(groups).astype({0: bool, 1: "category"}),
        lambda groups: pl.DataFrame(groups).cast({"column_0": str}),
        lambda groups: groups.tolist(),
    ],
)
def test_forms_of_groups(counts, form):
    X, y, groups = counts
    assert_allclose(fit(X, y, form(groups)).coef_, fit(X, y, groups).coef_, atol=1e-12)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pl.DataFrame({"a": [1, 2], "b": ["x", "y"]}), r"non-numeric values in columns \['b'\]"),
        (pl.DataFrame({"a": [1, 2], "b": [1, None]}), r"NaN in columns \['b'\]"),
        (pd.DataFrame({5: [1, 2], 6: pd.array([1, None])}), r"NaN in columns \[6\]"),
        (pd.DataFrame({"a": [1, 2], "b": [1, pd.NA]}), r"NaN in columns \['b'\]"),
        (pd.DataFrame({"day": pd.to_datetime([1, 2])}), r"non-numeric values in columns \['day'\]"),
        (np.array([[1, "x"], [2, "y"]], dtype=object), r"non-numeric values in columns \[1\]"),
        (sparse.csr_array([[0, 1], [0, np.nan]]), r"NaN in columns \[1\]"),
    ],
)
def test_unusable_columns_are_named(X, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedLogisticRegression().fit(X, [0, 1])


def test_numbers_as_names_are_not_confused_with_positions(counts):
    X, y, groups = counts
    frame = pd.DataFrame(X, columns=[1, 2, 3])
    with pytest.raises(ValueError, match="No column is named 0"):
        fit(frame, y, groups, 0)
    for names in ([3, 2, 1], [2, 1, 99], ["1", "2", "3"]):
        with pytest.raises(ValueError, match=r"columns seen in fit, in the same order: \[1, 2, 3"):
            fit(frame, y, groups).predict(frame.set_axis(names, axis="columns"))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "settings", [{"C": np.inf}, {"standardize": True, "l1_ratio": 0.5}], ids=str
)
def test_scales_offsets_and_constant_columns(counts, form, settings):
    X, y, groups = counts
    raw = form(
        np.column_stack([X * [1e-5, 1e4, 1] + [0, 0, 1e7], np.full(200, 0.1), np.zeros(200)])
    )

    def fitted(X, unit):
        limits = [c.CoefBounds(1, lower=-0.1 / unit), c.ScoreParity(0.05), c.ClassLoss(True, 0.5)]
        return ConstrainedLogisticRegression(limits, **settings).fit(X, y, None, groups)

    model = fitted(raw, 1e4)
    assert_allclose(model.predict_proba(raw), fitted(X, 1).predict_proba(X), atol=1e-5)
    assert_allclose(model.coef_[0, 3:], 0, atol=1e-9)


def test_probability_bounds_take_rows_in_any_form(people):
    X, y, *_ = people
    rows = X.iloc[:2]
    for given in (
        rows[X.columns[::-1]],
        rows.to_numpy(),
        rows.to_dict("list"),
        pl.DataFrame(rows.to_dict("list")),
    ):
        model = ConstrainedLogisticRegression(c.ProbabilityBounds(given, [0.9, 0], [0.9, 0.01]))
        assert_allclose(model.fit(X, y).predict_proba(rows)[:, 1], [0.9, 0.01])
        assert_allclose(model.constraint_report()["value"], [0.9, 0.01])


@pytest.mark.parametrize(
    ("reference", "message"),
    [(np.ones((200, 2)), "sum to one"), (np.ones((5, 2)) / 2, r"must have shape \(200, 2\)")],
)
def test_bad_reference_probabilities(counts, reference, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedLogisticRegression(c.MaxDrift(1)).fit(*counts[:2], reference_proba=reference)
    assert (
        ConstrainedLogisticRegression().fit(*counts[:2], reference_proba=reference).result_.success
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_wide_data_needs_no_square_matrix(form):
    rng, n, d = np.random.default_rng(0), 200, 6000
    X = form(rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.01))
    y = rng.random(n) < expit(X @ rng.normal(size=d))
    tracemalloc.start()
    model = ConstrainedLogisticRegression(c.NonNegative()).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * d * (0.8 if sparse.issparse(X) else 2)

    def objective(theta):
        w, score = theta[:-1], X @ theta[:-1] + theta[-1]
        value = np.sum(np.logaddexp(0, score) - y * score) + w @ w / 2
        return value, np.append((expit(score) - y) @ X + w, np.sum(expit(score) - y))

    bounds, options = Bounds(np.append(np.zeros(d), -np.inf)), {"ftol": 1e-15, "gtol": 1e-9}
    best = minimize(objective, np.zeros(d + 1), jac=True, bounds=bounds, options=options).fun
    assert model.result_.fun == pytest.approx(best / n, abs=1e-9)
