"""Weighted mean log losses and their derivatives, each in one blocked pass over the rows."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import (
    Codes,
    LabelledRows,
    Subsets,
    curvatures,
    is_narrow,
    row_margins,
    sum_diagonals,
    sum_hessians,
    sum_losses,
    sum_ordered_hessians,
    sum_ordered_losses,
    sum_products,
    sum_second_order,
    sum_weights,
)
from mlproj._limits import LossLimit, TrainingData
from mlproj._linear.families import CumulativeLogit, Family
from mlproj._linear.problem._coordinates import Coordinates
from mlproj._rows import Floats, Matrix, Partitions, in_fastest_order
from mlproj.optimize import Operator

# Up to this many ordered classes, forming every score of a row is as fast as picking its own two.
_FEW_ORDERED_CLASSES = 5


class TrainingRows(NamedTuple):
    """The labelled ``rows``, and the same without X as ``bare``, for passes that need not read it.

    ``n_values`` is the number of values that X stores.
    """

    rows: Partitions[LabelledRows]
    bare: Partitions[LabelledRows]
    n_values: int
    is_sparse: bool


def labelled_rows(
    data: TrainingData, weight: Partitions[Floats], limits: Iterable[LossLimit]
) -> TrainingRows:
    """Bundle X, the labels and the row weights with the subsets of rows that ``limits`` are on.

    They define several mean losses: first the objective's, weighted by ``weight``, and then one for
    each subset in order, weighted by the sample weights.
    """
    subsets = [
        limit.membership.map(partial(Subsets, len(limit.labels)), limit.reference)
        for limit in limits
    ]
    bare = data.labels.map(_rows_without_X, weight, data.sample_weight, *subsets)
    return TrainingRows(bare.map(_with_X, data.X), bare, *data.X.storage())


def _rows_without_X(
    labels: Codes, weight: Floats, sample_weight: Floats, *subsets: Subsets
) -> LabelledRows:
    """Bundle one partition's labels, weights and the row ``subsets`` of loss limits, with X None.

    ``weight`` is for the objective, and ``sample_weight`` for the subsets' mean losses.
    """
    return LabelledRows(None, labels, weight, sample_weight, subsets)


def _with_X(rows: LabelledRows, X: Matrix) -> LabelledRows:
    """Attach a partition of X to its labels, in the memory order that is fastest to read."""
    return rows._replace(X=in_fastest_order(X))


def _cache_key(*arrays: np.ndarray | None) -> bytes:
    """Return the contents of the arrays that are given, as one key."""
    return b"".join(array.tobytes() for array in arrays if array is not None)


class MeanLosses:
    """The weighted mean losses that ``source`` defines, as functions of a standardised position.

    Mean 0 is the objective's, and the others are those that constraints limit. ``totals`` holds
    their denominators.
    """

    def __init__(self, source: TrainingRows, family: Family, coordinates: Coordinates) -> None:
        self.source, self.family, self.coordinates = source, family, coordinates
        self.rows, self.is_sparse = source.rows, source.is_sparse
        is_ordered = isinstance(family, CumulativeLogit)
        self._sums_by_class = is_ordered and family.n_classes > _FEW_ORDERED_CLASSES
        sums = source.bare.sum(sum_weights, family.n_classes)
        self.class_weights, totals, self.n_rows = sums.by_class, sums.by_mean, sums.n_rows
        # A bound on how many standard deviations any cell can be from its column's mean.
        self.longest_row = math.sqrt(sums.sample_weight) * math.sqrt(sums.reciprocal_sample_weight)
        # A sample can miss a small group, whose mean then counts as zero.
        self.is_empty = totals == 0
        self.totals = np.where(self.is_empty, 1.0, totals)
        self._last: tuple[bytes, Floats, Floats] | None = None
        self._last_hessian: tuple[bytes, Floats] | None = None
        # Newton's method asks for the Hessian at each point, so after one the next is expected.
        # For a narrow model, one pass then gives it with the loss.
        is_plain = len(totals) == 1 and not self.is_sparse
        self._can_fuse = is_plain and is_narrow(family, coordinates.free.shape)
        self._expects_hessian = False

    def on(self, rows: Partitions[LabelledRows]) -> "MeanLosses":
        """Return the same mean losses, in the same coordinates, on other rows such as a sample."""
        return MeanLosses(self.source._replace(rows=rows, bare=rows), self.family, self.coordinates)

    @property
    def has_weight(self) -> NDArray[np.bool_]:
        """A mask of the classes whose rows have a positive total weight in the objective."""
        return self.class_weights > 0

    def evaluate(self, position: Floats) -> tuple[Floats, Floats]:
        """Return the mean losses and their Jacobian at the standardised parameters ``position``.

        The objective's loss is first, and then those that constraints limit. The last result is
        cached, so they share one pass over the rows.
        """
        key, far = position.tobytes(), self.coordinates.far
        if self._last is None or self._last[0] != key:
            expects_hessian, self._expects_hessian = self._expects_hessian, False
            if expects_hessian:
                return self._evaluate_with_hessian(position)
            parameters = self.coordinates.parameters(position, far)
            kernel = sum_ordered_losses if self._sums_by_class else sum_losses
            values, sums = self.rows.sum(kernel, self.family, parameters, far)
            gradients = self.coordinates.pull_back(sums.reshape(len(values), -1), far)
            self._last = key, values / self.totals, gradients / self.totals[:, np.newaxis]
        return self._last[1:]

    def _evaluate_with_hessian(self, position: Floats) -> tuple[Floats, Floats]:
        """Return the only mean loss and its Jacobian, and cache its Hessian from the same pass."""
        coordinates, center, key = self.coordinates, self.coordinates.center, position.tobytes()
        parameters = coordinates.parameters(position, center)
        value, gradient, hessian = self.rows.sum(sum_second_order, self.family, parameters, center)
        units = coordinates.scales * self.totals
        self._last = key, value / self.totals, gradient / units
        hessian = hessian / units / coordinates.scales[:, np.newaxis]
        self._last_hessian = _cache_key(position, np.ones(1)), hessian
        return self._last[1:]

    def hessian(
        self, position: Floats, multipliers: Floats, columns: NDArray[np.intp] | None = None
    ) -> Floats:
        """Return the Hessian of ``multipliers @ mean_losses`` in the coordinates' ``entries``.

        It is taken at ``position``, and negative multipliers count as zero. ``columns`` of
        ``[X, 1]``, with the intercept last, restrict it to their parameters; None means all. The
        result is cached, and must not be written to.
        """
        key = _cache_key(position, multipliers, columns)
        self._expects_hessian = self._can_fuse and columns is None
        if self._last_hessian is None or self._last_hessian[0] != key:
            coordinates, factors = self.coordinates, self._sum_factors(multipliers)
            # A dense block is copied to be weighted, so it is centred at no further cost.
            shift = coordinates.far if self.is_sparse else coordinates.center
            parameters = coordinates.parameters(position, shift)
            kernel = sum_ordered_hessians if self._sums_by_class else sum_hessians
            (sums,) = self.rows.sum(kernel, self.family, parameters, shift, factors, columns)
            if columns is not None:
                coordinates = coordinates.restricted(columns)
                shift = None if shift is None else shift[columns[:-1]]
            half = coordinates.pull_back_entries(sums, shift)
            self._last_hessian = key, coordinates.pull_back_entries(half.T, shift)
        return self._last_hessian[1]

    def hessian_products(self, position: Floats, multipliers: Floats) -> Operator:
        """Return the Hessian of ``multipliers @ mean_losses`` as its product and its diagonal.

        It is in the standardised parameters, at ``position``. Negative multipliers count as zero.
        """
        coordinates, far = self.coordinates, self.coordinates.far
        parameters = coordinates.parameters(position, far)
        curvature = self.rows.map(
            curvatures, self.family, parameters, far, self._sum_factors(multipliers)
        )

        def product(direction: Floats) -> Floats:
            """Return the Hessian times a step in the standardised parameters, in one pass."""
            in_parameters = coordinates.parameters(direction, far)
            (sums,) = self.rows.sum(sum_products, self.family, curvature, in_parameters, far)
            return coordinates.pull_back(sums.ravel(), far)

        sums, squares = self.rows.sum(sum_diagonals, self.family, curvature, far)
        center = coordinates.center - (0.0 if far is None else far)
        squares[:, :-1] += center * (center * sums[:, -1:] - 2 * sums[:, :-1])
        return Operator(product, np.maximum(squares.ravel(), 0.0) / coordinates.scales**2)

    def margins(self, position: Floats) -> Callable[[LabelledRows], Floats]:
        """Return a function from a partition of rows to their margins, as (n_classes, n_rows).

        A margin is the log-odds of a row's class against another, at the standardised parameters
        ``position``. It is inf for the row's own class, and for rows or classes without weight.
        """
        parameters = self.coordinates.parameters(position, far := self.coordinates.far)
        return partial(
            row_margins,
            family=self.family,
            parameters=parameters,
            shift=far,
            has_weight=self.has_weight,
        )

    def _sum_factors(self, multipliers: Floats) -> Floats:
        """Divide each mean loss's multiplier, clipped at zero, by the total weight of its rows."""
        return np.maximum(multipliers, 0.0) / self.totals
