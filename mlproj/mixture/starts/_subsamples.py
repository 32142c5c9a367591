"""The E-step on a subsample of large data, on which starts are compared."""

import math
from dataclasses import replace

import numpy as np

from mlproj._rows import join_rows
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._linked import LinkedExpectation
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.links._pieces import connected
from mlproj.mixture.model._parameters import Parameters

_LABELLED_ROWS_IN_SAMPLE = 50
# A sample takes in this share of its size from the worst-explained rows.
_WORST_SHARE = 1 / 40
# Linked rows are drawn together if they would fill at most this share of the sample.
_LARGEST_WHOLE = 1 / 400


def on_sample(full: Expectation, size: int, rng: np.random.RandomState) -> Expectation:
    """Return the same E-step on a random sample of the rows."""
    k = len(full.census.n_labelled)
    if isinstance(full, LinkedExpectation):
        data = Data.of(full.data.local.take(_draw_with_links(full, size, rng)))
    else:
        data = full.data.draw(size, k, _LABELLED_ROWS_IN_SAMPLE, rng)
    small = replace(full, data=data, census=data.census(k), sizes=None)
    sizes = None if full.sizes is None else full.sizes.scaled(small.n_kept)
    return replace(small, sizes=sizes) if sizes and sizes.is_feasible(small.census) else small


def _draw_with_links(full: LinkedExpectation, size: int, rng: np.random.RandomState) -> np.ndarray:
    """Mark about ``size`` rows. Rows that links join come together, unless they are very many."""
    rows, links = full.data.local, full.links
    chances, linked = rng.uniform(size=len(rows)), np.flatnonzero(links.chunklets >= 0)
    pieces = connected(links.edges, len(links.known))[links.chunklets[linked]]
    sizes = np.bincount(pieces)
    is_small = sizes[pieces] <= _LARGEST_WHOLE * size
    chances[linked[is_small]] = rng.uniform(size=len(sizes))[pieces[is_small]]
    counted = np.ones(len(rows), dtype=bool) if rows.weights is None else rows.weights > 0
    chosen = counted & (chances < size / full.n_rows)
    for label in np.flatnonzero(full.census.n_labelled):
        chosen[np.flatnonzero(counted & (rows.labels == label))[:_LABELLED_ROWS_IN_SAMPLE]] = True
    return chosen


def enriched(full: Expectation, sample: Expectation, parameters: Parameters) -> Expectation | None:
    """Return the E-step on a uniform sample and all of the worst-explained rows, in one pass.

    There is none if those rows would all be trimmed, or if sizes need rows of equal weight.
    """
    count = math.ceil(_WORST_SHARE * sample.n_rows)
    if full.sizes is not None or full.trim * full.n_rows > count:
        return None
    kernel, rows = full.kernel(parameters), sample.data.whole()
    own = rows.log_densities(kernel)
    level = np.sort(own)[min(int(2 * count * len(own) / full.n_rows) + 3, len(own) - 1)]
    parts, values = zip(*full.data.parts.collect(Rows.worst, kernel, level, count), strict=True)
    densities = np.concatenate(values)
    lowest = np.argsort(densities, kind="stable")[:count]
    worst = join_rows(parts).take(lowest)
    others = rows.take(own > densities[lowest].max(initial=-np.inf) + 1e-9)
    weights = np.ones(len(worst)) if worst.weights is None else worst.weights
    own = np.ones(len(others)) if others.weights is None else others.weights
    if not len(others) or (factor := (full.census.weight - weights.sum()) / own.sum()) <= 0:
        return None
    if isinstance(full, LinkedExpectation):
        # A sampled chunklet stands for many, so it cannot take in rows that stand for themselves.
        full = replace(full, draw_weight=factor * full.draw_weight)
        worst = replace(worst, chunklets=np.full(len(worst), -1))
    both = replace(worst, weights=weights), replace(others, weights=factor * own)
    data = Data.of(join_rows(both))
    census = data.census(len(full.census.n_labelled))
    return replace(full, data=data, census=census, stands_for=full.n_rows)
