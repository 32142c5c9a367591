"""The E-step on a subsample of large data, on which starts are compared."""

import math
from dataclasses import replace

import numpy as np

from mlproj._rows import join_rows
from mlproj._rows.kernels import Parameters
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._passes import Rows

_LABELLED_ROWS_IN_SAMPLE = 50
# A sample takes in this share of its size from the worst-explained rows.
_WORST_SHARE = 1 / 40


def on_sample(full: Expectation, size: int, rng: np.random.RandomState) -> Expectation:
    """Return the same E-step on a random sample of the rows."""
    k = len(full.census.n_labelled)
    data = full.data.draw(size, k, _LABELLED_ROWS_IN_SAMPLE, rng)
    small = replace(full, data=data, census=data.census(k), sizes=None)
    sizes = None if full.sizes is None else full.sizes.scaled(small.n_kept)
    return replace(small, sizes=sizes) if sizes and sizes.is_feasible(small.census) else small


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
    each = (full.census.weight - weights.sum()) / max(len(others), 1)
    if not len(others) or each <= 0:
        return None
    both = replace(worst, weights=weights), replace(others, weights=np.full(len(others), each))
    data = Data.of(join_rows(both))
    census = data.census(len(full.census.n_labelled))
    return replace(full, data=data, census=census, stands_for=full.n_rows)
