"""The chi-bar-square distribution, of a standard normal vector's squared distance to a cone."""

import numpy as np
from scipy.linalg import inv, orth
from scipy.optimize import nnls
from scipy.special import chdtrc

from mlproj._rows import Floats

# A unit row this close to the span of others depends on them.
_DEPENDENT = 1e-7
# Many rows get fewer draws. Their weights are spread thinly, so the errors average out.
_MOST_DRAWS, _FEWEST_DRAWS, _WORK = 20_000, 1_000, 2e7


def chi_bar_weights(equalities: Floats, inequalities: Floats) -> Floats:
    """Return the weight of each degree of freedom, from zero up.

    The cone is ``equalities @ z == 0`` and ``inequalities @ z <= 0``, with rows of unit length.
    """
    fixed = orth(equalities.T, _DEPENDENT) if len(equalities) else equalities.T
    rows = inequalities - inequalities @ fixed @ fixed.T
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > _DEPENDENT] / lengths[lengths > _DEPENDENT, np.newaxis]
    weights = np.ones(1)
    if len(rows):
        rows = rows @ orth(rows.T, _DEPENDENT)
        weights = _exact(rows @ rows.T) if len(rows) == rows.shape[1] <= 3 else _simulated(rows)
    return np.append(np.zeros(fixed.shape[1]), weights)


def chi_bar_tail(statistic: float, weights: Floats) -> float:
    """Return the probability of this value or more."""
    if statistic <= 0:
        return 1.0
    return float(weights[1:] @ chdtrc(np.arange(1, len(weights)), statistic))


def _orthant(covariance: Floats) -> float:
    """Return the probability that up to three centred normal variables are all positive."""
    size, deviations = len(covariance), np.sqrt(covariance.diagonal())
    pairs = (covariance / np.outer(deviations, deviations))[np.triu_indices(size, 1)]
    return float((1 + 2 / np.pi * np.arcsin(np.clip(pairs, -1, 1)).sum()) / 2**size)


def _exact(products: Floats) -> Floats:
    none, every = _orthant(products), _orthant(inv(products))
    # The weights of even degrees sum to a half, as do those of odd ones.
    between = [[], [0.5], [0.5 - every, 0.5 - none]][len(products) - 1]
    return np.array([none, *between, every])


def _simulated(rows: Floats) -> Floats:
    """Count the rows that bind in projections of seeded draws, so that a test is repeatable."""
    n_draws = int(np.clip(_WORK / rows.size, _FEWEST_DRAWS, _MOST_DRAWS))
    draws = np.random.default_rng(0).standard_normal((n_draws // 2, rank := rows.shape[1]))
    normals, steps = np.ascontiguousarray(rows.T), 30 * len(rows)
    counts = [np.count_nonzero(nnls(normals, z, maxiter=steps)[0]) for z in (*draws, *-draws)]
    return np.bincount(np.minimum(counts, rank), minlength=rank + 1) / len(counts)
