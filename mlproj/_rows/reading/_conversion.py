"""Convert X to a matrix of floats, or say which cells are not numbers."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils.validation import check_array

from mlproj._rows.partitions._matrix import Matrix
from mlproj._rows.reading._cells import looks_like_number, parses_as_number
from mlproj._rows.reading._containers import UserData, unwrap

# An error shows a cell of this many columns, and looks at this many rows to choose its advice.
_COLUMNS_SHOWN, _ROWS_JUDGED = 5, 1000


def as_matrix(X: UserData, allow_sparse: bool) -> Matrix:
    """Return X as a float32 or float64 matrix, which may be empty or hold NaN or infinity.

    Sparse X becomes CSR if ``allow_sparse``. Otherwise a sparse DataFrame is made dense, and a
    SciPy matrix is refused.
    """
    if type(X) is np.ndarray and X.ndim == 2 and X.dtype in (np.float64, np.float32):
        return X
    X = unwrap(X, "X")
    if isinstance(X, pd.DataFrame):
        X = _numeric_frame(X)
        if not allow_sparse and X.shape[1] and hasattr(X, "sparse"):
            X = X.sparse.to_dense()
    elif sparse.issparse(X) and not getattr(X, "has_canonical_format", True):
        X = X.copy()  # SciPy sorts and sums the entries in place when it converts their type.
    elif hasattr(X, "schema") and hasattr(X, "columns"):
        names = [name for name, kind in X.schema.items() if not _is_polars_number(kind)]
        _refuse_columns([(name, pd.Series(X[name].to_list(), dtype=object)) for name in names])
    elif isinstance(X, np.ndarray) and X.dtype.kind in "OUS" and X.ndim == 2:
        X = _numeric_frame(pd.DataFrame(X))
    matrix = check_array(
        X,
        accept_sparse="csr" if allow_sparse else False,
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        ensure_min_samples=0,
        ensure_min_features=0,
        input_name="X",
    )
    if not sparse.issparse(matrix):
        return matrix
    # Repeated entries would be squared one by one, and summing them in place is not ours to do.
    matrix = sparse.csr_array(matrix, copy=not matrix.has_canonical_format)
    matrix.sum_duplicates()
    return matrix


def _is_polars_number(kind: Any) -> bool:
    """Return whether a polars dtype can be read as numbers: numeric, boolean or all null."""
    return bool(kind.is_numeric()) or str(kind) in ("Boolean", "Null")


def _as_floats(column: pd.Series) -> NDArray[np.float64] | None:
    """Return a column of objects as floats, NaN where missing, or None if a cell is no number.

    Dates and durations give None too. A cell that is a dict raises a TypeError, as in scikit-learn.
    """
    if column.dtype.kind in "mM":
        return None
    try:
        return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=np.float64)
    except ValueError:
        return None
    except TypeError:
        if any(isinstance(value, Mapping) for value in column):
            raise  # scikit-learn's estimators let this one through, and its checks expect that.
        return None


def _numeric_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its non-numeric columns converted to floats, or raise if one fails."""
    converted = {
        position: _as_floats(frame.iloc[:, position])
        for position, dtype in enumerate(frame.dtypes)
        if not pd.api.types.is_numeric_dtype(dtype)
    }
    names, failed = frame.columns.tolist(), [at for at in converted if converted[at] is None]
    _refuse_columns([(names[at], frame.iloc[:, at]) for at in failed])
    if converted:
        frame = frame.copy(deep=False)
        for position, values in converted.items():
            frame.isetitem(position, values)
    return frame


def _refuse_columns(unusable: list[tuple[Hashable, pd.Series]]) -> None:
    """Raise a ValueError about the (name, column) pairs ``unusable``, unless the list is empty.

    They are X's columns that are not numbers. The message shows cells at fault, and advises
    correcting columns that are mostly numbers, and encoding the others.
    """
    if not unusable:
        return
    message = f"X has text or other non-numeric values in columns {[name for name, _ in unusable]}."
    are_numbers = []
    for name, column in unusable[:_COLUMNS_SHOWN]:
        cells = column.dropna()
        judged = cells.iloc[:: len(cells) // _ROWS_JUDGED + 1]
        are_numbers.append(2 * sum(map(looks_like_number, judged)) >= len(judged))
        # Stray text among numbers is hard to find, but one example of a category is enough.
        for row, cell in cells.items() if are_numbers[-1] or all(are_numbers[:-1]) else ():
            if not parses_as_number(cell):
                message += f" Column {name!r} has {cell!r:.60} in row {row}."
                break
    if any(are_numbers):
        message += (
            " Correct such cells and convert the column to numbers, for example with "
            "pandas.to_numeric, or with the thousands and na_values options of read_csv."
        )
    if not all(are_numbers):
        message += (
            " Encode categories first, for example with OneHotEncoder in a ColumnTransformer. "
            "ConstrainedAdditiveClassifier and ConstrainedMixture take text as it is."
        )
    raise ValueError(message)
