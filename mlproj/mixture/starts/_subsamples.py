"""The E-step on a subsample of large data, on which starts are compared."""

import math
from dataclasses import replace

import numpy as np

from mlproj._rows import join_rows
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._linked import LinkedExpectation
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.links._graphs import connected_component_ids
from mlproj.mixture.model._parameters import Parameters

# A sample has at least this many rows of each label, if the data does.
_LABELLED_ROWS_IN_SAMPLE = 50
# The number of lowest-density rows that are added to a sample, as a share of the sample's size.
_WORST_ROWS_SHARE = 1 / 40
# Linked rows are drawn together if they would fill at most this share of the sample.
_MAX_LINKED_SHARE = 1 / 400


def on_sample(full: Expectation, size: int, rng: np.random.RandomState) -> Expectation:
    """Return the E-step ``full`` restricted to a random sample of about ``size`` rows.

    Limits on cluster sizes are scaled to the sample, or dropped if it cannot meet them.
    """
    k = len(full.row_totals.n_labelled)
    if isinstance(full, LinkedExpectation):
        data = Data.of(full.data.local.take(_draw_with_links(full, size, rng)))
    else:
        data = full.data.draw(size, k, _LABELLED_ROWS_IN_SAMPLE, rng)
    small = replace(full, data=data, row_totals=data.row_totals(k), sizes=None)
    sizes = None if full.sizes is None else full.sizes.scaled(small.n_kept)
    return replace(small, sizes=sizes) if sizes and sizes.is_feasible(small.row_totals) else small


def _draw_with_links(full: LinkedExpectation, size: int, rng: np.random.RandomState) -> np.ndarray:
    """Return a mask of about ``size`` random rows of the E-step ``full``, some of every label.

    The rows of a small connected component of the link graph are drawn or left out together.
    """
    rows, links = full.data.local, full.links
    chances, linked = rng.uniform(size=len(rows)), np.flatnonzero(links.chunklets >= 0)
    ids = connected_component_ids(links.edges, len(links.known))[links.chunklets[linked]]
    sizes = np.bincount(ids)
    is_small = sizes[ids] <= _MAX_LINKED_SHARE * size
    chances[linked[is_small]] = rng.uniform(size=len(sizes))[ids[is_small]]
    counted = np.ones(len(rows), dtype=bool) if rows.weights is None else rows.weights > 0
    chosen = counted & (chances < size / full.n_rows)
    for label in np.flatnonzero(full.row_totals.n_labelled):
        chosen[np.flatnonzero(counted & (rows.labels == label))[:_LABELLED_ROWS_IN_SAMPLE]] = True
    return chosen


def takes_worst_rows(full: Expectation, sample: Expectation) -> bool:
    """Tell whether the lowest-density rows of the E-step ``full`` can be added to its ``sample``.

    They cannot if they would all be trimmed, or if limits on cluster sizes need equal weights.
    """
    return full.sizes is None and full.trim * full.n_rows <= _count_worst_rows(sample)


def _count_worst_rows(sample: Expectation) -> int:
    """Return how many of the full data's lowest-density rows are added to this sample."""
    return math.ceil(_WORST_ROWS_SHARE * sample.n_rows)


def with_worst_rows(
    full: Expectation, sample: Expectation, parameters: Parameters
) -> Expectation | None:
    """Return the E-step on the uniform ``sample`` plus the lowest-density rows of ``full``.

    Densities are under ``parameters``, and take one pass over the data. The added rows keep their
    weights, and the sampled ones are weighted up to represent all other rows. Returns None unless
    `takes_worst_rows` holds and other rows remain.
    """
    if not takes_worst_rows(full, sample):
        return None
    kernel, rows, count = full.kernel(parameters), sample.data.whole(), _count_worst_rows(sample)
    own = rows.log_densities(kernel)
    level = np.sort(own)[min(int(2 * count * len(own) / full.n_rows) + 3, len(own) - 1)]
    parts, values = zip(
        *full.data.parts.collect(Rows.least_likely, kernel, level, count), strict=True
    )
    densities = np.concatenate(values)
    lowest = np.argsort(densities, kind="stable")[:count]
    worst = join_rows(parts).take(lowest)
    others = rows.take(own > densities[lowest].max(initial=-np.inf) + 1e-9)
    weights = np.ones(len(worst)) if worst.weights is None else worst.weights
    own = np.ones(len(others)) if others.weights is None else others.weights
    if not len(others) or (factor := (full.row_totals.weight - weights.sum()) / own.sum()) <= 0:
        return None
    if isinstance(full, LinkedExpectation):
        # Sampled chunklets are weighted up and the added rows are not, so those lose their links.
        full = replace(full, draw_weight=factor * full.draw_weight)
        worst = replace(worst, chunklets=np.full(len(worst), -1))
    both = replace(worst, weights=weights), replace(others, weights=factor * own)
    data = Data.of(join_rows(both))
    row_totals = data.row_totals(len(full.row_totals.n_labelled))
    return replace(full, data=data, row_totals=row_totals, n_rows_represented=full.n_rows)
