"""Robust and clustered standard errors, by the sandwich estimator of Huber and White."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mlproj._core import require_memory
from mlproj._kernels import LabelledRows, RowLoss, cluster_gradients, sum_squared_influences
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
    """The sandwich estimator for rows in ``clusters``, or for independent rows if that is None."""

    clusters: Partitions[UserData] | None

    @classmethod
    def of(cls, data: TrainingData, clusters: UserData) -> Self:
        """Return the sandwich estimator for ``clusters``, a label for each row of ``data``.

        None means that the rows are independent.
        """
        return cls(None if clusters is None else data.X.align(as_groups(clusters), "clusters"))

    def errors(
        self, losses: MeanLosses, parameters: Floats, influence: Floats, n_free: int
    ) -> Floats:
        """Return the robust standard errors of estimates from the model ``parameters``.

        ``influence`` has a column for each estimate: its derivative in the gradient of the mean
        loss, which is taken in the standardised parameters. ``n_free`` is the number of free
        parameters, for the small-sample correction of clustered errors.
        """
        coordinates, far = losses.coordinates, losses.coordinates.far
        model = losses.family, coordinates.parameters(coordinates.position(parameters), far), far
        influence = coordinates.pull_back(np.eye(parameters.size), far) @ influence
        influence /= losses.totals[0]
        if self.clusters is None:
            return np.sqrt(losses.rows.sum(sum_squared_influences, *model, influence)[0])

        parts = losses.rows.collect(_cluster_sums, self.clusters, *model)
        names, gradients, weights, counts = zip(*parts, strict=True)
        # A cluster can span several partitions, whose gradients are added before squaring.
        codes, distinct = pd.factorize(np.concatenate(names))
        if (n_clusters := len(distinct)) < 2:
            raise ValueError("clusters must have two clusters or more that carry weight; got one.")
        sums = np.zeros((n_clusters, parameters.size))
        np.add.at(sums, codes, np.concatenate(gradients))
        # Weights count as repeated rows, but weights below one do not reduce the sample size.
        if (n_rows := max(sum(weights), sum(counts))) <= n_free:
            raise ValueError(
                f"Clustered errors need more rows than the {n_free} free parameters; got "
                f"{n_rows:g}. Use fewer columns."
            )
        correction = n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_free)
        return np.sqrt(correction) * np.linalg.norm(sums @ influence, axis=0)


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
    require_memory(
        8 * 4 * len(names) * parameters.size,
        f"A summary of {parameters.size:,} parameters in {len(names):,} clusters",
        "Use fewer columns or larger clusters.",
    )
    sums = cluster_gradients(rows, family, parameters, shift, codes)
    counted = rows.weight > 0
    present = np.unique(codes[counted])
    total = float(rows.sample_weight @ counted)
    return _ClusterSums(
        np.asarray(names, object)[present], sums[present], total, int(counted.sum())
    )
