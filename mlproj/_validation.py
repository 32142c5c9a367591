"""Input checks shared by both estimators."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_array, validate_data


def check_X(estimator: Any, X: Any, *, reset: bool, min_samples: int = 1) -> NDArray[Any]:
    """Return X as a finite float32 or float64 matrix, without a copy if it already is one.

    With ``reset`` the estimator records the number and names of the columns; without it they
    are compared with those seen in ``fit``.
    """
    if isinstance(X, pd.DataFrame):
        _refuse_text(X)
    matrix = validate_data(
        estimator,
        X,
        reset=reset,
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        ensure_min_samples=min_samples,
    )
    _refuse_non_finite(matrix, getattr(estimator, "feature_names_in_", None))
    return matrix


def _refuse_text(frame: pd.DataFrame) -> None:
    unusable = []
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind in "mM":
            unusable.append(name)
        elif not pd.api.types.is_numeric_dtype(dtype):
            try:
                frame.iloc[:, position].dropna().to_numpy(dtype=np.float64)
            except (TypeError, ValueError):
                unusable.append(name)
    if unusable:
        raise ValueError(
            f"X has text or other non-numeric values in columns {unusable}. Encode them first, "
            "for example with OneHotEncoder in a ColumnTransformer."
        )


def _refuse_non_finite(X: NDArray[Any], names: NDArray[Any] | None) -> None:
    # One sum finds any NaN or infinity without a mask the size of X, and BLAS does it fastest.
    with np.errstate(over="ignore", invalid="ignore"):
        if X.flags.forc:
            flat = X.ravel(order="K")
            total = flat @ flat
        else:
            total = X.sum()
    if np.isfinite(total):
        return
    for what, test, advice in (
        ("NaN", np.isnan, "Impute them, for example with SimpleImputer, or drop those rows."),
        ("infinity", np.isinf, "Replace those values or drop those rows."),
    ):
        columns = np.flatnonzero(test(X).any(axis=0))
        if columns.size:
            shown = columns if names is None else names[columns]
            raise ValueError(f"X contains {what} in columns {shown.tolist()}. {advice}")


def check_sample_weight(sample_weight: ArrayLike | None, n: int) -> NDArray[np.float64] | None:
    """Return ``n`` finite, non-negative weights that are not all zero, or None if none are given.

    The result may be the caller's own array, so it must not be written to.
    """
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, order="C", input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}; expected ({n},).")
    if weights.min() < 0:
        raise ValueError("sample_weight must not be negative.")
    if not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight.")
    return weights


@contextmanager
def atomic_fit(estimator: Any) -> Iterator[None]:
    """Put the estimator's attributes back if the block raises or is interrupted.

    The snapshot is shallow, so the block must rebind fitted attributes, not write into them.
    """
    earlier = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(earlier)
        raise
