"""Starts for a mixture in which each class owns some of the components."""

from collections.abc import Mapping

import numpy as np

from mlproj._kernels import MissingKernel
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.starts._clusterings import Points, Recipe, Sample, fill_centres

# With this many labelled rows for each column, a component needs no others to start from.
_ENOUGH_ROWS_PER_COLUMN = 3


def split_classes(
    sample: Sample,
    owners: np.ndarray,
    recipe: Recipe,
    guesses: Mapping[int, Parameters],
    rng: np.random.RandomState,
) -> np.ndarray:
    """Return starting memberships, components by rows, that divide each class among its components.

    ``owners`` is each component's class. A class is divided by its fitted mixture in ``guesses`` if
    it has one, and otherwise by the partitioning method ``recipe``. Unlabelled rows join their
    nearest centre, but only if some component has few labelled rows.
    """
    points, members = sample.points(recipe.view), np.zeros((len(owners), len(sample.rows)))
    for label in np.unique(owners):
        components, rows = np.flatnonzero(owners == label), np.flatnonzero(sample.labels == label)
        if label in guesses:
            chosen = Rows(sample.rows[rows]).likeliest(guesses[label].kernel(MissingKernel))
            members[components[chosen], rows] = 1.0
        elif len(rows) >= len(components) > 1:
            own = Points(points.values[rows], points.weights[rows], points.trim)
            members[np.ix_(components, rows)] = recipe.partition(own, len(components), rng)
        else:
            members[components[np.arange(len(rows)) % len(components)], rows] = 1.0
    fewest, unknown = np.count_nonzero(members, axis=1).min(), sample.labels < 0
    if unknown.any() and fewest < _ENOUGH_ROWS_PER_COLUMN * (sample.rows.shape[1] + 1):
        nearest = points.nearest(fill_centres(points, members, rng))
        members[:, unknown] = nearest.members[:, unknown]
    return members
