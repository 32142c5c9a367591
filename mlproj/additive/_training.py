"""Training data whose columns are basis functions, while constraints name the raw features."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj._core import as_frame, feature_axis, is_labelled, select_features
from mlproj._kernels import Codes, LabelledRows, sum_weights
from mlproj._limits import Selection, ShapeRows, TrainingData
from mlproj._linear.families import Family
from mlproj._linear.problem._inputs import ClassWeight, objective_weights
from mlproj._linear.problem._ordered import OrdinalData
from mlproj._rows import (
    Floats,
    RowSource,
    UserData,
    as_table,
    block_rows,
    sum_blocks,
    take_block,
    weighted_sums,
)
from mlproj.additive._design import Basis
from mlproj.additive._shapes import Shapes, auxiliary_starts, shape_matrices, shape_of_score
from mlproj.additive.smoothing._dispersion import weight_dispersion
from mlproj.additive.smoothing._loss import Likelihood
from mlproj.additive.smoothing._penalty import SmoothingPenalty
from mlproj.additive.smoothing._search import Smoothed, choose_strengths
from mlproj.additive.terms import LevelsTerm
from mlproj.optimize import dense


def likelihood_of(data: TrainingData, family: Family, class_weight: ClassWeight) -> Likelihood:
    """Return the ``family``'s likelihood on the training rows. Its rows do not yet have an X."""
    weight, n_classes = objective_weights(data, class_weight), len(data.classes)
    rows = data.labels.map(partial(LabelledRows, None), weight, data.sample_weight)
    dispersion = weight_dispersion(data.labels, weight, data.sample_weight, n_classes)
    totals = rows.sum(sum_weights, n_classes).by_class
    return Likelihood(rows, family, data.n_coef_rows, dispersion, totals)


def _with_design(rows: LabelledRows, X: RowSource) -> LabelledRows:
    """Return one partition's labels and weights with its design matrix."""
    return rows._replace(X=X)


def _second_class_sums(X: RowSource, labels: Codes, weight: Floats) -> tuple[Floats]:
    """Return the weighted sums of the columns of ``[X, 1]`` over all rows, and over class 1."""

    def kernel(rows: slice) -> tuple[Floats]:
        """Return those two sums over one block of rows."""
        weights = np.array([weight[rows], weight[rows] * (labels[rows] == 1)])
        return (weighted_sums(weights, take_block(X, rows)),)

    return sum_blocks(kernel, len(labels), block_rows(X))


@dataclass(frozen=True)
class AdditiveData(TrainingData):
    """``X`` is the design of ``basis``. ``smoothing`` is NaN for terms where it is to be chosen."""

    basis: Basis
    raw_names: NDArray[np.object_] | None
    shapes: Shapes
    smoothing: Floats
    family: Family
    class_weight: ClassWeight

    @cached_property
    def smoothed(self) -> Smoothed:
        """The penalty and each term's smoothing parameter. First use estimates those not given."""
        bare = likelihood_of(self, self.family, self.class_weight)
        penalty = SmoothingPenalty(self.basis, self.moments[0], bare.class_totals.sum())
        likelihood = bare._replace(rows=bare.rows.map(_with_design, self.X))
        return choose_strengths(likelihood, penalty, self.X.row_counts().parts, self.smoothing)

    def start(self) -> Floats:
        """Return the fit without constraints, but without any paired column that has a shape.

        Zero has every shape. The nearest coefficients that have it would be a poor start, as they
        would undo the centring of the pairs.
        """
        parameters = self.smoothed.parameters.copy()
        shaped = {at for pair in self.basis.pairs for at in pair.columns if self.shapes[at]}
        for block, span in enumerate(self.basis.spans):
            if shaped.intersection(self.basis.inputs(block)):
                parameters[:, span] = 0.0
        return parameters

    def event_shares(self) -> Floats | None:
        """Return the means of the columns of ``[X, 1]`` times an indicator of the second class.

        Only a scorecard shows them, so they are None for a model that can have none.
        """
        if len(self.classes) > 2 or any(x.scorecard_lines() is None for x in self.basis.terms):
            return None
        ((of_all, of_events),) = self.X.sum(_second_class_sums, self.labels, self.sample_weight)
        return np.append(of_events[: self.basis.n_coefficients], of_events[-1]) / of_all[-1]

    def _raw_columns(self, features: object) -> list[int]:
        """Return the positions of the raw columns that ``features`` selects."""
        return select_features(features, self.raw_names, len(self.basis.terms)).tolist()

    def columns(self, features: object) -> NDArray[np.intp]:
        """Return the design column of each selected feature's slope. Raise if it is not linear."""
        chosen = [
            (self.basis.terms[at], self.basis.spans[at]) for at in self._raw_columns(features)
        ]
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

    def shape_rows(self, features: Selection, shape: str, label: Hashable) -> list[ShapeRows]:
        """Return the constraints that give each chosen feature's effect on ``label`` a shape."""
        own, (starts, _) = (
            shape_of_score(self, shape, label),
            auxiliary_starts(self.basis, self.shapes),
        )
        found, size = [], self.n_scores * self.shape[1]
        for at in self._raw_columns(features):
            name = f"x{at}" if self.raw_names is None else str(self.raw_names[at])
            found.append(
                ShapeRows(name, *shape_matrices(self.basis, at, own, starts[at, own], size))
            )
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


@dataclass(frozen=True)
class OrderedAdditiveData(AdditiveData, OrdinalData):
    """The training data of an additive model whose classes have an order."""
