"""Training data whose columns are basis functions, while constraints name the raw features."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mlproj._core import as_frame, feature_axis, is_labelled, require_memory, select_features
from mlproj._kernels import LabelledRows
from mlproj._limits import TrainingData
from mlproj._linear.problem._inputs import objective_weights
from mlproj._rows import Floats, UserData, as_table, take_block
from mlproj.additive._design import Basis
from mlproj.additive._penalty import SmoothingPenalty
from mlproj.additive._smoothing import Smoothed, choose_strengths, weight_dispersion
from mlproj.additive.terms import LevelsTerm, Term
from mlproj.optimize import dense


@dataclass(frozen=True)
class AdditiveData(TrainingData):
    """``X`` is the design of ``basis``. ``smoothing`` is NaN for terms where it is to be chosen."""

    basis: Basis
    raw_names: NDArray[np.object_] | None
    smoothing: Floats
    class_weight: Any

    @cached_property
    def smoothed(self) -> Smoothed:
        """The penalty and each term's smoothing parameter. First use estimates those not given."""
        weight = objective_weights(self, self.class_weight)
        penalty = SmoothingPenalty(self.basis, self.moments[0], sum(weight.collect(np.sum)))
        rows = self.X.map(LabelledRows, self.labels, weight, weight)
        dispersion = weight_dispersion(self.labels, weight, self.sample_weight)
        return choose_strengths(
            penalty, rows, self.X.row_counts().parts, self.smoothing, dispersion
        )

    def _terms(self, features: object) -> list[tuple[Term, slice]]:
        """Return the term and the design columns of each raw feature that ``features`` selects."""
        every = list(self.basis)
        return [every[term] for term in select_features(features, self.raw_names, len(every))]

    def columns(self, features: object) -> NDArray[np.intp]:
        """Return the design column of each selected feature's slope. Raise if it is not linear."""
        chosen = self._terms(features)
        for term, _ in chosen:
            if isinstance(term, LevelsTerm) and not term.is_numeric:
                raise ValueError(
                    f"The feature {term.name!r} has levels, and no single coefficient to limit. "
                    "Order them with pandas.Categorical(column, levels, ordered=True), and use "
                    "Shape."
                )
        if curved := [term.name for term, _ in chosen if term.can_shift]:
            raise ValueError(
                f"The features {curved} have no single coefficient to limit. Use Shape, or make "
                f"them straight lines, as with terms={{{curved[0]!r}: 'linear'}}."
            )
        return np.array([span.start for _, span in chosen])

    def differences(self, features: object, order: int) -> list[tuple[str, sparse.csr_array]]:
        """Return each selected feature's name, and a matrix D over all the model's parameters.

        ``D @ parameters >= 0`` says that its effect is increasing (``order`` 1) or convex (2).
        """
        found = []
        for term, span in self._terms(features):
            # Where its sparse search fails, the engine holds these constraints in a dense matrix.
            require_memory(
                8 * 4 * term.size**2,
                f"A shape on the {term.size:,} levels or bins of {term.name!r}",
                "Give the column as numbers, which get a spline, or merge its levels.",
            )
            own = sparse.coo_array(term.differences(order))
            entries = own.data, (own.row, own.col + span.start)
            name = f"x{term.name}" if self.raw_names is None else str(term.name)
            found.append((name, sparse.csr_array(entries, (own.shape[0], self.shape[1]))))
        return found

    def encoded(self, rows: UserData) -> tuple[Floats, pd.Index] | None:
        """Return the dense design matrix of a constraint's raw ``rows``, and their pandas index.

        A missing column, or a category that training never saw, raises a ValueError.
        """
        if isinstance(rows, list | tuple) and rows and isinstance(rows[0], Mapping | pd.Series):
            rows = pd.DataFrame(list(rows))
        size = len(self.basis.terms)
        if is_labelled(rows):
            table = as_frame(rows)
            found = feature_axis(self.raw_names, size).find(table.columns)
            if absent := [x.name for at, x in enumerate(self.basis.terms) if at not in found]:
                raise ValueError(f"rows lacks the columns {absent}. Give every column a value.")
            table = table.iloc[:, [found.index(at) for at in range(size)]]
        else:
            table = as_table(np.atleast_2d(np.array(rows, dtype=object)))
        if table.shape[1] != size or not len(table):
            raise ValueError(
                f"rows must have at least one row, and a column for each of the {size} features; "
                f"got shape {table.shape}."
            )
        design = self.basis.encode(table, "raise")
        return dense(take_block(design, slice(0, len(table)))), table.index
