"""Robust, clustered and survey covariances, by the sandwich estimator of Huber and White."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mlproj._core import require_memory
from mlproj._kernels import LabelledRows, RowLoss, cluster_gradients, sum_influence_products
from mlproj._limits import TrainingData
from mlproj._linear.problem._loss import MeanLosses
from mlproj._rows import Floats, Partitions, UserData, as_groups


class _ClusterSums(NamedTuple):
    """The clusters that have weight in one partition, and the size of that partition."""

    names: np.ndarray
    gradients: Floats
    sample_weight: float
    n_rows: int


@dataclass(frozen=True)
class Sandwich:
    """The sandwich estimator for rows in ``clusters``, or for independent rows if that is None.

    A weight counts copies of its row. If ``is_survey``, it is a sampling weight instead: the row is
    one observation, whose gradient it scales.
    """

    clusters: Partitions[UserData] | None
    is_survey: bool

    @classmethod
    def of(cls, data: TrainingData, clusters: UserData, is_survey: bool) -> Self:
        """Return the sandwich estimator for ``clusters``, a label for each row of ``data``.

        None means that the rows are independent.
        """
        aligned = None if clusters is None else data.X.align(as_groups(clusters), "clusters")
        return cls(aligned, is_survey)

    def covariance(
        self, losses: MeanLosses, parameters: Floats, influence: Floats, n_free: int
    ) -> Floats:
        """Return the robust covariance of estimates from the model ``parameters``.

        ``influence`` has a column for each estimate: its derivative in the gradient of the mean
        loss, which is taken in the position's ``entries``. ``n_free`` is the number of free
        parameters, for the small-sample correction of clustered errors.
        """
        coordinates, far = losses.coordinates, losses.coordinates.far
        model = losses.family, coordinates.parameters(coordinates.position(parameters), far), far
        influence = coordinates.pull_back_entries(np.eye(len(influence)), far) @ influence
        influence /= losses.totals[0]
        if self.clusters is None and not self.is_survey:
            return losses.rows.sum(sum_influence_products, *model, influence)[0]
        if self.clusters is None:
            rows = losses.rows.map(_counted_once)
            n_rows = sum(rows.collect(_n_weighted_rows))
            (products,) = rows.sum(sum_influence_products, *model, influence)
            return n_rows / max(n_rows - 1, 1) * products

        parts = losses.rows.collect(_cluster_sums, self.clusters, *model)
        names, gradients, weights, counts = zip(*parts, strict=True)
        # A cluster can span several partitions, whose gradients are added before squaring.
        codes, distinct = pd.factorize(np.concatenate(names))
        if (n_clusters := len(distinct)) < 2:
            raise ValueError("clusters must have two clusters or more that carry weight; got one.")
        sums = np.zeros((n_clusters, len(influence)))
        np.add.at(sums, codes, np.concatenate(gradients))
        effects = sums @ influence
        products = n_clusters / (n_clusters - 1) * (effects.T @ effects)
        if self.is_survey:
            return products
        # Weights count as repeated rows, but weights below one do not reduce the sample size.
        if (n_rows := max(sum(weights), sum(counts))) <= n_free:
            raise ValueError(
                f"Clustered errors need more rows than the {n_free} free parameters; got "
                f"{n_rows:g}. Use fewer columns."
            )
        return (n_rows - 1) / (n_rows - n_free) * products


def _n_weighted_rows(rows: LabelledRows) -> int:
    """Return the number of rows that have weight in the objective."""
    return int(np.count_nonzero(rows.weight))


def _counted_once(rows: LabelledRows) -> LabelledRows:
    """Return the rows as single observations, with their weights in the objective unchanged."""
    return rows._replace(sample_weight=np.ones(len(rows.labels)))


def _cluster_sums(
    rows: LabelledRows, given: UserData, family: RowLoss, parameters: Floats, shift: Floats | None
) -> _ClusterSums:
    """Check one partition's cluster labels ``given``, and sum the loss's gradient by cluster.

    ``parameters`` are those of a model of ``X - shift``, or of X if None. Return the labels and
    gradients of the clusters with weight, and the total sample weight and count of their rows.
    """
    given, n_rows = as_groups(given), len(rows.labels)
    if given.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"clusters must be one column with an entry for each of the {n_rows} rows of X; got "
            f"shape {given.shape}."
        )
    codes, names = pd.factorize(given if given.ndim == 1 else np.asarray(given)[:, 0])
    if (codes < 0).any():
        raise ValueError("clusters has missing values; give every row a cluster.")
    size = parameters[: family.n_coef_rows, :-1].size + len(parameters)
    require_memory(
        8 * 4 * len(names) * size,
        f"A summary of {size:,} parameters in {len(names):,} clusters",
        "Use fewer columns or larger clusters.",
    )
    sums = cluster_gradients(rows, family, parameters, shift, codes)
    counted = rows.weight > 0
    present = np.unique(codes[counted])
    total = float(rows.sample_weight @ counted)
    return _ClusterSums(
        np.asarray(names, object)[present], sums[present], total, int(counted.sum())
    )
