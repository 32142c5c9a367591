"""Renumber a fitted mixture's components, to start another fit from them."""

import numpy as np

from mlproj.mixture._base import BaseMixture
from mlproj.mixture.model._parameters import Parameters


def renumber_start(mixture: BaseMixture, order: np.ndarray) -> None:
    """Make component ``order[j]`` number j in what a warm start reads, in place.

    The labels and the report keep the old numbers, so the mixture must be fitted again.
    """
    old = mixture._parameters()
    parts = tuple(part.with_values(part.values[order]) for part in old.parts)
    new = Parameters(old.weights[order], old.means[order], old.covariances[order], old.dof, parts)
    mixture._store_parameters(new, mixture._set_aside, mixture.variance_floor_)
    if mixture._draw_weights is not None:
        mixture._draw_weights = mixture._draw_weights[order]
