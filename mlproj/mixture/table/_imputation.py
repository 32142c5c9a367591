"""The distribution of each missing cell given the rest of its row, and tables filled from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mlproj._core import underflow_allowed
from mlproj._kernels import (
    Kernel,
    MissingKernel,
    ProductKernel,
    StudentKernel,
    normalise,
    rows_per_block,
)
from mlproj._rows import MISSING, has_number_type, map_blocks, read_numbers
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._parts import Categorical
from mlproj.mixture.table._schema import CATEGORICAL, COUNT, ZERO_INFLATED, Schema


@dataclass(frozen=True)
class Conditionals:
    """A mixture's best guess at each missing cell or, with ``std``, that guess's uncertainty.

    ``ignored`` marks the continuous columns that carry no information on the others, and so are not
    conditioned on.
    """

    schema: Schema
    parameters: Parameters
    ignored: np.ndarray
    std: bool

    def of_matrix(self, X: np.ndarray) -> np.ndarray:
        """Return a copy of X, a table encoded as numbers, with its NaN cells imputed.

        A number gets its conditional mean given the rest of its row, and a level the likeliest one.
        With ``self.std`` those cells get their uncertainties instead, and the others zero.
        """
        result = np.zeros_like(X) if self.std else X.copy()
        incomplete = np.flatnonzero(np.isnan(X).any(axis=1))

        def visit(rows: slice) -> np.ndarray:
            """Return the result for a slice of the incomplete rows."""
            given = X[incomplete[rows]]
            return np.where(np.isnan(given), self._guess(given).T, 0.0 if self.std else given)

        if len(incomplete):
            result[incomplete] = map_blocks(visit, len(incomplete), rows_per_block(self._kernel))
        return result

    @cached_property
    def _kernel(self) -> Kernel:
        """The object that computes the mixture's log densities for rows with missing cells."""
        return self.parameters.kernel(MissingKernel)

    def _guess(self, given: np.ndarray) -> np.ndarray:
        """Return an (n_columns, n_rows) array with an imputation for each NaN cell of ``given``.

        A number gets its conditional mean, rounded if it is a count, and a level the likeliest one.
        With ``self.std`` they get the standard deviation, and the probability that the level is
        wrong. The entries for observed cells are not to be used.
        """
        given, kernel = given.copy(), self._kernel
        given[:, np.flatnonzero(self.ignored)] = np.nan
        block = kernel.prepare(given)
        responsibilities = normalise(kernel.log_joint(block)).T
        if isinstance(kernel, ProductKernel):
            kernel, block = kernel.continuous, block[0]
        assert isinstance(kernel, MissingKernel | StudentKernel)
        means, variances = kernel.conditionals(block)
        found = []
        for part in self.parameters.parts:
            if not isinstance(part, Categorical):
                rates = np.repeat(part.values[:, :, None], len(given), axis=2)
                moments = self._mixed(responsibilities, rates, rates)
                found.append(moments if self.std else np.round(moments))
                continue
            for column in part.by_column():
                chances = column.T @ responsibilities
                found.append(1 - chances.max(axis=0) if self.std else chances.argmax(axis=0))
            flags = part.by_column()[len(self.schema.levels) :]
            inflated = np.isin(self.schema.continuous, self.schema.positions(ZERO_INFLATED))
            for at, (nonzero, zero) in zip(
                np.flatnonzero(inflated), (x.T[:, :, None] for x in flags), strict=True
            ):
                variances[:, at] = nonzero * (variances[:, at] + zero * means[:, at] ** 2)
                means[:, at] *= nonzero
        return np.vstack([self._mixed(responsibilities, means, variances), *found])

    def _mixed(
        self, responsibilities: np.ndarray, means: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Return each cell's mean or, with ``self.std``, standard deviation under the mixture.

        ``responsibilities`` is (k, n_rows), and the components' ``means`` and ``variances`` are (k,
        n_columns, n_rows). The result is (n_columns, n_rows).
        """
        found = np.einsum("kn,kin->in", responsibilities, means)
        if not self.std:
            return found
        return np.sqrt(np.einsum("kn,kin->in", responsibilities, variances + (means - found) ** 2))

    def of_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a raw table with its missing cells imputed from the rest of their rows.

        A level that training lacked stays as it is. With ``self.std``, missing cells get their
        uncertainties instead, and the others zero. The dtypes do not depend on the values.
        """
        schema = self.schema
        with underflow_allowed():
            found = self.of_matrix(schema.encode(table, warns=not self.std))
        result = pd.DataFrame(index=table.index)
        for at, place in enumerate(np.argsort(schema.sources[: len(schema.kinds)])):
            column, name, kind = table.iloc[:, at], schema.names[at], schema.kinds[at]
            if kind == CATEGORICAL:
                gaps = column.isna().to_numpy() | (
                    schema.levels[at].locate(column, name) == MISSING
                )
            else:
                gaps = np.isnan(numbers := read_numbers(column, name))
            if self.std:
                result[at] = np.where(gaps, found[:, place], 0.0)
            elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
                result[at] = column.to_numpy(copy=True)
            elif kind == CATEGORICAL:
                levels = schema.level_index(at)
                result[at] = _with_levels(column, gaps, levels, found[gaps, place].astype(int))
            else:
                keeps_type = column.dtype == np.float32 or (
                    kind == COUNT and has_number_type(column) and column.dtype.kind != "b"
                )
                cells = np.where(gaps, found[:, place], numbers)
                # A guess need not fit a narrow integer type.
                is_narrow = column.dtype.kind in "iu" and column.dtype.itemsize < 8
                dtype = "Int64" if is_narrow else column.dtype
                result[at] = pd.array(cells, dtype) if keeps_type else cells
        return result.set_axis(table.columns, axis="columns")


def _with_levels(
    column: pd.Series, gaps: np.ndarray, levels: pd.Index, chosen: np.ndarray
) -> pd.Series:
    """Return ``column`` with ``levels[chosen]`` in the cells that ``gaps`` marks.

    It keeps its dtype if that can hold all the levels. A categorical gains those that it lacks.
    """
    cells, dtype = column.to_numpy(object, copy=True), column.dtype
    cells[gaps] = levels.to_numpy(object)[chosen]
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = column.cat.add_categories(levels[~levels.isin(dtype.categories)]).dtype
    else:
        try:
            is_faithful = list(pd.array(levels.tolist(), dtype)) == list(levels)
        except (TypeError, ValueError):
            is_faithful = False
        dtype = dtype if is_faithful or dtype == np.float32 and levels.dtype.kind == "f" else object
    return pd.Series(cells, column.index, dtype=dtype)
