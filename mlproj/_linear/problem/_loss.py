"""Weighted mean log losses and their derivatives, each in one blocked pass over the rows."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import (
    LabelledRows,
    Subsets,
    curvatures,
    row_margins,
    sum_diagonals,
    sum_hessians,
    sum_losses,
    sum_products,
    sum_weights,
)
from mlproj._limits import LossLimit, TrainingData
from mlproj._linear.families._base import Family
from mlproj._linear.problem._coordinates import Coordinates
from mlproj._rows import Floats, Partitions, in_fastest_order
from mlproj.optimize import Operator


class TrainingRows(NamedTuple):
    """Labelled rows, and the same without X, for passes that need not read it."""

    rows: Partitions
    bare: Partitions
    n_values: int
    is_sparse: bool

    def like(self, rows: Partitions) -> "TrainingRows":
        return self._replace(rows=rows, bare=rows)


def labelled_rows(
    data: TrainingData, weight: Partitions, limits: Iterable[LossLimit]
) -> TrainingRows:
    """Return the rows with a mean for each row of the loss limits, in order."""
    subsets = [
        limit.membership.map(_subsets, len(limit.labels), limit.reference) for limit in limits
    ]
    bare = data.labels.map(_bare_rows, weight, data.sample_weight, *subsets)
    return TrainingRows(bare.map(_with_X, data.X), bare, *data.X.storage())


def _subsets(membership: NDArray[Any], size: int, reference: Floats | None) -> Subsets:
    return Subsets(size, membership, reference)


def _bare_rows(
    labels: Any, weight: Floats, sample_weight: Floats, *subsets: Subsets
) -> LabelledRows:
    return LabelledRows(None, labels, weight, sample_weight, subsets)


def _with_X(rows: LabelledRows, X: Any) -> LabelledRows:
    return rows._replace(X=in_fastest_order(X))


class MeanLosses:
    """The means that ``rows`` defines, as functions of a position in ``coordinates``."""

    def __init__(self, source: TrainingRows, family: Family, coordinates: Coordinates) -> None:
        self.source, self.family, self.coordinates = source, family, coordinates
        self.rows, self.is_sparse = source.rows, source.is_sparse
        sums = source.bare.sum(sum_weights, family.n_classes)
        self.class_weights, totals, self.n_rows, weight, reciprocals = sums
        # A row can be this many standard deviations out, if it holds a column's whole variance.
        self.longest_row = math.sqrt(weight) * math.sqrt(reciprocals)
        # A sample can miss a small group, whose mean then counts as zero.
        self.is_empty = totals == 0
        self.totals = np.where(self.is_empty, 1.0, totals)
        self._last: tuple[bytes, Floats, Floats] | None = None
        self._last_hessian: tuple[bytes, Floats] | None = None

    def on(self, rows: Partitions) -> "MeanLosses":
        return MeanLosses(self.source.like(rows), self.family, self.coordinates)

    @property
    def rivals(self) -> NDArray[np.bool_]:
        """Mark the classes that have weight. Every row is sure not to be of any other."""
        return self.class_weights > 0

    def evaluate(self, position: Floats) -> tuple[Floats, Floats]:
        """Return each mean and its gradient. The objective and the constraints share this pass."""
        key, far = position.tobytes(), self.coordinates.far
        if self._last is None or self._last[0] != key:
            parameters = self.coordinates.parameters(position, far)
            values, sums = self.rows.sum(sum_losses, self.family, parameters, far)
            gradients = self.coordinates.pull_back(sums.reshape(len(values), -1), far)
            self._last = key, values / self.totals, gradients / self.totals[:, np.newaxis]
        return self._last[1:]

    def hessian(
        self, position: Floats, multipliers: Floats, columns: NDArray[np.intp] | None = None
    ) -> Floats:
        """Return the Hessian of ``multipliers @ means``, for multipliers of zero or more.

        It is that in the entries of ``columns`` alone, if given. The intercept's must be the last.
        The result must not be written to.
        """
        key = b"".join(a.tobytes() for a in (position, multipliers, columns) if a is not None)
        if self._last_hessian is None or self._last_hessian[0] != key:
            coordinates, shares = self.coordinates, self._shares(multipliers)
            # A dense block is copied to be weighted, so it is centred at no further cost.
            shift = coordinates.far if self.is_sparse else coordinates.center
            parameters = coordinates.parameters(position, shift)
            (sums,) = self.rows.sum(sum_hessians, self.family, parameters, shift, shares, columns)
            if columns is not None:
                coordinates = coordinates.restricted(columns)
                shift = None if shift is None else shift[columns[:-1]]
            half = coordinates.pull_back(sums, shift)
            self._last_hessian = key, coordinates.pull_back(half.T, shift)
        return self._last_hessian[1]

    def hessian_products(self, position: Floats, multipliers: Floats) -> Operator:
        """Return the same Hessian as its products and its diagonal."""
        coordinates, far = self.coordinates, self.coordinates.far
        parameters = coordinates.parameters(position, far)
        curvature = self.rows.map(
            curvatures, self.family, parameters, far, self._shares(multipliers)
        )

        def product(move: Floats) -> Floats:
            moved = coordinates.parameters(move, far)
            (sums,) = self.rows.sum(sum_products, self.family, curvature, moved, far)
            return coordinates.pull_back(sums.ravel(), far)

        sums, squares = self.rows.sum(sum_diagonals, self.family, curvature, far)
        center = coordinates.center - (0.0 if far is None else far)
        squares[:, :-1] += center * (center * sums[:, -1:] - 2 * sums[:, :-1])
        return Operator(product, np.maximum(squares.ravel(), 0.0) / coordinates.scales**2)

    def margins(self, position: Floats) -> Callable[[LabelledRows], Floats]:
        """Return a function that gives the margins of a part of the rows at this position."""
        parameters = self.coordinates.parameters(position, far := self.coordinates.far)
        return partial(
            row_margins, family=self.family, parameters=parameters, shift=far, rivals=self.rivals
        )

    def _shares(self, multipliers: Floats) -> Floats:
        return np.maximum(multipliers, 0.0) / self.totals
