"""The summed loss of an additive model without constraints, in some of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import LabelledRows, sum_hessians, sum_losses
from mlproj._linear.families import Family
from mlproj._rows import Floats, Partitions
from mlproj._tolerances import EPSILON


class Likelihood(NamedTuple):
    """Training ``rows`` in partitions, and how their loss is read as a log-likelihood.

    It is the ``family``'s summed loss over ``dispersion``. The first ``n_coef_rows`` scores have
    coefficients, and the others only an intercept. ``class_totals`` is each class's weight.
    """

    rows: Partitions[LabelledRows]
    family: Family
    n_coef_rows: int
    dispersion: float
    class_totals: Floats

    def null_model(self, width: int) -> Floats:
        """Return the best parameters that are zero for all ``width`` columns, intercepts last."""
        parameters = np.zeros((self.family.n_scores, width + 1))
        # A class without weight would have a score of minus infinity.
        shares = np.maximum(self.class_totals / self.class_totals.sum(), EPSILON)
        parameters[:, -1] = np.maximum(
            self.family.null_scores(shares), self.family.least_intercepts
        )
        return parameters

    def entries(self, columns: NDArray[np.intp], width: int) -> NDArray[np.intp]:
        """Return the flat parameters of these design columns, score by score, then the intercepts.

        ``width`` is the number of columns. The intercept of a class without weight is left out
        where the family has a bound for it, on which it then stays.
        """
        flat = np.arange(self.family.n_scores * (width + 1)).reshape(self.family.n_scores, -1)
        is_bounded = np.isfinite(np.broadcast_to(self.family.least_intercepts, len(flat)))
        moves = ~is_bounded | (self.class_totals[: len(flat)] > 0)
        return np.append(flat[: self.n_coef_rows, columns], flat[moves, -1])


class Derivatives(NamedTuple):
    """The summed log loss at some parameters, its gradient, and its Hessian or its bands."""

    loss: float
    gradient: Floats
    hessian: Floats


class CachedLoss:
    """Sums ``derivatives(part, parameters)`` in one pass, and keeps the last result for reuse."""

    def __init__(
        self,
        rows: Partitions[LabelledRows],
        derivatives: Callable[[LabelledRows, Floats], Derivatives],
    ) -> None:
        self._rows, self._derivatives, self.n_passes = rows, derivatives, 0
        self._last: tuple[Floats, Derivatives] | None = None

    def at(self, parameters: Floats) -> Derivatives:
        """Return the summed log loss, its gradient and its Hessian (or bands) over all rows.

        ``parameters`` has each score's coefficients and then its intercept. A repeated call costs
        no pass.
        """
        if self._last is None or not np.array_equal(parameters, self._last[0]):
            self._last = parameters.copy(), self._rows.sum(self._derivatives, parameters)
            self.n_passes += 1
        return self._last[1]


def dense_derivatives(
    family: Family, entries: NDArray[np.intp], rows: LabelledRows, parameters: Floats
) -> Derivatives:
    """Return one partition's summed log loss, and its derivatives in the flat ``entries``."""
    values, gradient = sum_losses(rows, family, parameters, None)
    scores, own = np.divmod(entries, parameters.shape[1])
    columns, places = np.unique(own, return_inverse=True)
    chosen = None if len(columns) == parameters.shape[1] else columns
    (hessian,) = sum_hessians(rows, family, parameters, None, np.ones(1), chosen)
    # The Hessian has a single row for each score that has only an intercept.
    leading = family.n_coef_rows
    places = np.where(
        scores < leading, scores * len(columns) + places, leading * (len(columns) - 1) + scores
    )
    if not np.array_equal(places, np.arange(len(hessian))):
        hessian = hessian[places][:, places]
    return Derivatives(values[0], gradient.ravel()[entries], hessian)
