"""How much information weighted rows hold, which sets the scale of the marginal likelihood."""

from typing import NamedTuple

import numpy as np

from mlproj._rows import Floats, Partitions

# Fractional weights with a lower mean than this are read as importances, not as numbers of copies.
_LEAST_MEAN_COUNT = 2.0


def weight_dispersion(
    labels: Partitions[np.ndarray],
    weight: Partitions[Floats],
    sample_weight: Partitions[Floats],
    n_classes: int,
) -> float:
    """Return the variance of the weighted loss's gradient over its curvature, at the null model.

    ``weight`` is ``sample_weight`` times the class weight of the ``labels``. The result is one
    where weights are copies of rows, or only one class has weight. Class weights add no
    information, and raise it. As in quasi-likelihood, the loss is divided by it before it is read
    as a log-likelihood.
    """
    sums = labels.sum(_weight_sums, weight, sample_weight, n_classes)
    if np.count_nonzero(sums.totals) < 2:
        return 1.0
    are_copies = not sums.n_fractions or sums.n_copies >= _LEAST_MEAN_COUNT * sums.n_rows
    squares = sums.squares_by_copy if are_copies else sums.squares_by_row
    residuals = np.eye(n_classes) - sums.totals / sums.totals.sum()
    squared_residuals = np.sum(residuals**2, axis=1)
    return float(squared_residuals @ squares) / float(squared_residuals @ sums.totals)


class _WeightSums(NamedTuple):
    """Sums for `weight_dispersion`. The arrays have an entry for each class.

    ``totals`` sums the weights in the objective. Their squares are summed with each row counted as
    ``sample_weight`` separate copies, and with each row counted once. The other fields are the
    number of positive sample weights, their sum, and the number that are not whole.
    """

    totals: np.ndarray
    squares_by_copy: np.ndarray
    squares_by_row: np.ndarray
    n_rows: int
    n_copies: float
    n_fractions: int


def _weight_sums(
    labels: np.ndarray, weight: Floats, sample_weight: Floats, n_classes: int
) -> _WeightSums:
    """Return one partition's sums of ``weight`` and of its squares, for each class.

    ``weight`` is ``sample_weight`` times a class weight. The last three fields are the number of
    positive sample weights, their sum, and the number that are not whole.
    """
    class_weight = weight / np.where(sample_weight > 0, sample_weight, 1.0)
    return _WeightSums(
        np.bincount(labels, weight, n_classes),
        np.bincount(labels, weight * class_weight, n_classes),
        np.bincount(labels, weight**2, n_classes),
        int(np.count_nonzero(sample_weight)),
        float(sample_weight.sum()),
        int(np.count_nonzero(sample_weight % 1)),
    )
