"""Put the classes in their order, and tell the constraints that they share one score."""

from dataclasses import fields, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import warn
from mlproj._limits import TrainingData
from mlproj._rows import is_lazy


class OrdinalData(TrainingData):
    """The first row of the parameters has the coefficients, and the lowest threshold negated.

    Each other row has only an intercept, the step to the next threshold.
    """

    @classmethod
    def of(cls, data: TrainingData, y: Any) -> Self:
        """Take data whose classes are sorted, and give them the order that y declares."""
        own = cls(*(getattr(data, field.name) for field in fields(data)))
        ranks = pd.Index(_declared_order(y, data.X)).get_indexer(data.classes)
        if ranks.min() >= 0:
            order = np.argsort(ranks)
            positions = np.argsort(order).astype(np.min_scalar_type(-len(order) - 1))
            return replace(own, classes=data.classes[order], labels=data.labels.map(positions.take))
        if isinstance(data.classes[0], str | bytes):
            warn(
                f"y is text without an order, so its classes are sorted: "
                f"{' < '.join(map(str, data.classes))}. To choose the order, pass "
                "pd.Categorical(y, categories=[lowest, ..., highest], ordered=True)."
            )
        return own

    @property
    def n_coef_rows(self) -> int:
        return 1

    def estimates(self) -> tuple[pd.Index, Any]:
        width, n_scores = self.shape[1], self.n_scores
        thresholds = np.zeros((n_scores, n_scores * width))
        thresholds[:, width - 1 :: width] = np.tri(n_scores)
        thresholds[:, width - 1] = -1.0
        rows = sparse.vstack(
            [sparse.eye(width - 1, n_scores * width), sparse.csr_array(thresholds)]
        )
        names = self.column_names(range(width - 1)) + threshold_names(self.classes)
        return pd.Index(names, name="feature"), sparse.csr_array(rows)

    def score_rows(self, classes: Any) -> NDArray[np.intp]:
        if classes is not None:
            raise ValueError("Ordered classes share their coefficients, so classes must be None.")
        return np.array([0])


def threshold_names(classes: NDArray[Any]) -> list[str]:
    return [f"threshold[{low}|{high}]" for low, high in pairwise(classes)]


def _declared_order(y: Any, X: Any = None) -> Any:
    """Return the categories of an ordered pandas, Dask, polars or Arrow column, or none."""
    if hasattr(y, "dtypes") and getattr(y, "ndim", 2) == 2:
        dtype = next(iter(y.dtypes))
    elif getattr(getattr(y, "type", None), "ordered", False):
        dtype = y.to_pandas().dtype
    else:
        dtype = getattr(y, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.ordered and is_lazy(y):  # Dask need not know the categories until it reads them.
            return max(X.align(y, "y").collect(_declared_order), key=len)
        return dtype.categories if dtype.ordered else []
    return list(dtype.categories) if type(dtype).__name__ == "Enum" else []  # type: ignore[union-attr]
