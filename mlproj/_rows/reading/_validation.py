"""Checks of X, its columns and its weights."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from mlproj._rows.partitions._matrix import Matrix, is_sparse
from mlproj._rows.reading._containers import UserData, unwrap
from mlproj._rows.reading._conversion import as_matrix


def check_X(
    estimator: BaseEstimator,
    X: UserData,
    *,
    reset: bool,
    allow_nan: bool = False,
    allow_sparse: bool = False,
) -> Matrix:
    """Return X as a float32 or float64 matrix, dense or CSR, without a copy if it already is one.

    With ``reset`` the estimator records the number and names of the columns; without it they
    are compared with those seen in ``fit``.
    """
    if reset:
        vars(estimator).pop("_numbered_names", None)
    X = unwrap(X, "X")
    matrix = as_matrix(X, allow_sparse)
    if 0 in matrix.shape:
        what = "feature" if matrix.shape[0] else "sample"
        raise ValueError(
            f"Found array with 0 {what}(s) (shape={matrix.shape}) while a minimum of 1 is required."
        )
    named = matrix
    if hasattr(X, "columns"):
        # Older scikit-learn finds no names in newer polars, but all read those of pandas.
        named = _check_numbered_names(estimator, pd.DataFrame(columns=X.columns), reset)
    validate_data(estimator, named, reset=reset, skip_check_array=True)
    return require_finite(matrix, column_names(estimator), allow_nan)


def column_names(estimator: BaseEstimator) -> NDArray[np.object_] | None:
    """Return the names of the columns seen in ``fit``, strings or not, or None if X had none."""
    return getattr(estimator, "feature_names_in_", getattr(estimator, "_numbered_names", None))


def copy_columns(source: BaseEstimator, target: BaseEstimator) -> None:
    """Give ``target`` the number and names of the columns that ``source`` saw in ``fit``."""
    recorded = {"n_features_in_", "feature_names_in_", "_numbered_names"} & vars(source).keys()
    vars(target).update({name: getattr(source, name) for name in sorted(recorded)})


def _check_numbered_names(
    estimator: BaseEstimator, frame: pd.DataFrame, reset: bool
) -> pd.DataFrame:
    """Record or check column names that are not all strings, which scikit-learn does not handle.

    With ``reset`` such names in ``frame`` are stored on the estimator. Without it, a ValueError is
    raised if they differ from those of ``fit``. Return the frame with names that scikit-learn can
    take: plain strings if all were text, and otherwise positions.
    """
    names, positions = frame.columns.tolist(), list(range(frame.shape[1]))
    are_text = all(isinstance(name, str) for name in names)
    if reset and not are_text and names != positions:
        estimator._numbered_names = frame.columns.to_numpy(dtype=object, copy=True)
    seen = getattr(estimator, "_numbered_names", None)
    expected = positions if seen is None else seen.tolist()
    if (seen is not None or set(names) == set(positions)) and not _same_names(names, expected):
        raise ValueError(f"X must have the columns seen in fit, in the same order: {expected}.")
    # scikit-learn takes only plain strings for names, and would ignore a subclass such as np.str_.
    return frame.set_axis(list(map(str.__str__, names)) if are_text else positions, axis="columns")


def _same_names(names: Sequence[Hashable], expected: Sequence[Hashable]) -> bool:
    """Return whether two lists of column names are equal, with NaN equal to NaN as in pandas."""
    first, second = (
        pd.Index(each, dtype=object, tupleize_cols=False) for each in (names, expected)
    )
    return first.equals(second)


def require_finite(X: Matrix, names: NDArray[np.object_] | None, allow_nan: bool) -> Matrix:
    """Return X, or raise a ValueError if it has infinity, or NaN unless ``allow_nan``.

    The error names the columns by ``names``, or by position if that is None.
    """
    values = X.data if is_sparse(X) else X
    # One sum finds any NaN or infinity without a mask the size of X, and BLAS does it fastest.
    with np.errstate(over="ignore", invalid="ignore"):
        if values.flags.forc:
            flat = values.ravel(order="K")
            total = flat @ flat
        else:
            total = values.sum()
    if np.isfinite(total):
        return X
    for what, test, advice in (
        ("NaN", np.isnan, "Impute them, for example with SimpleImputer, or drop those rows."),
        ("infinity", np.isinf, "Replace those values or drop those rows."),
    )[allow_nan:]:
        if is_sparse(X):
            columns = np.unique(X.indices[test(values)])
        else:
            columns = np.flatnonzero(test(X).any(axis=0))
        if columns.size:
            shown = columns if names is None else names[columns]
            raise ValueError(f"X contains {what} in columns {shown.tolist()}. {advice}")
    return X


def check_weights(sample_weight: UserData, n_rows: int) -> NDArray[np.float64]:
    """Return one partition's weights as floats, or raise unless ``n_rows`` finite values >= 0."""
    try:
        weights = np.asarray(sample_weight, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(
            "sample_weight must hold numbers. It is the third argument of fit, so pass any other "
            "by name, such as sensitive_features=... or labels=...; or drop the missing weights."
        ) from None
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}; expected ({n_rows},).")
    if not np.isfinite(weights).all():
        raise ValueError("sample_weight contains NaN or infinity. Replace or drop those weights.")
    if weights.min(initial=0.0) < 0:
        raise ValueError("sample_weight must not be negative.")
    return weights
