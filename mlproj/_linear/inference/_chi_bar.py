"""The chi-bar-square distribution: that of a standard normal vector's squared distance to a cone.

It is a mixture of chi-square distributions. See Silvapulle and Sen, *Constrained Statistical
Inference* (2005), chapter 3.
"""

import numpy as np
from scipy.linalg import inv, orth
from scipy.optimize import nnls
from scipy.special import chdtrc

from mlproj._rows import Floats

# Unit normals this close to each other's span are dependent. They have been multiplied by a root of
# the covariance, which can cost half of their digits.
_WHITENED_RANK_TOL = 1e-7
# The number of draws is the budget over the size of the matrix of normals, within this range. With
# many constraints the weights are spread thinly, so their errors average out.
_MAX_DRAWS, _MIN_DRAWS, _DRAW_BUDGET = 20_000, 1_000, 2e7
# Ten times SciPy's default for non-negative least squares, so that no draw runs out of steps.
_NNLS_STEPS_PER_NORMAL = 30


def chi_bar_weights(equalities: Floats, inequalities: Floats) -> Floats:
    """Return a cone's chi-bar-square weights, of the chi-squares with 0, 1, 2, ... degrees.

    The cone is ``equalities @ z == 0`` and ``inequalities @ z <= 0``, with normals of unit length.
    The weights are exact for up to three independent inequalities, and otherwise simulated.
    """
    n_fixed, weights = _inequality_weights(equalities, inequalities)
    return np.append(np.zeros(n_fixed), weights)


def projection_weights(equalities: Floats, inequalities: Floats) -> Floats:
    """Return the chi-bar-square weights of the test of all normals at equality, against the cone.

    The cone is that of `chi_bar_weights`. The statistic is the squared length of the projection on
    it, which has a degree of freedom for each inequality that the distance to it lacks.
    """
    return _inequality_weights(equalities, inequalities)[1][::-1]


def _inequality_weights(equalities: Floats, inequalities: Floats) -> tuple[int, Floats]:
    """Return the rank of the equalities, and the weights of the cone within their null space."""
    fixed = orth(equalities.T, _WHITENED_RANK_TOL) if len(equalities) else equalities.T
    normals = inequalities - inequalities @ fixed @ fixed.T
    lengths = np.linalg.norm(normals, axis=1)
    normals = (
        normals[lengths > _WHITENED_RANK_TOL] / lengths[lengths > _WHITENED_RANK_TOL, np.newaxis]
    )
    if not len(normals):
        return fixed.shape[1], np.ones(1)
    normals = normals @ orth(normals.T, _WHITENED_RANK_TOL)
    if len(normals) == normals.shape[1] <= 3:
        return fixed.shape[1], _exact_weights(normals @ normals.T)
    return fixed.shape[1], _simulated_weights(normals)


def chi_bar_tail(statistic: float, weights: Floats) -> float:
    """Return P(T >= statistic), where T is chi-square(k) with probability ``weights[k]``."""
    if statistic <= 0:
        return 1.0
    return float(weights[1:] @ chdtrc(np.arange(1, len(weights)), statistic))


def _orthant_probability(covariance: Floats) -> float:
    """Return P(z > 0 in every entry) for z ~ N(0, ``covariance``), in up to three dimensions."""
    size, deviations = len(covariance), np.sqrt(covariance.diagonal())
    pairs = (covariance / np.outer(deviations, deviations))[np.triu_indices(size, 1)]
    return float((1 + 2 / np.pi * np.arcsin(np.clip(pairs, -1, 1)).sum()) / 2**size)


def _exact_weights(gram: Floats) -> Floats:
    """Return the chi-bar-square weights of one to three independent inequalities, in closed form.

    ``gram`` holds the inner products of their normals.
    """
    none, every = _orthant_probability(gram), _orthant_probability(inv(gram))
    # The weights of even degrees sum to a half, as do those of odd ones.
    between = [[], [0.5], [0.5 - every, 0.5 - none]][len(gram) - 1]
    return np.array([none, *between, every])


def _simulated_weights(normals: Floats) -> Floats:
    """Estimate the chi-bar-square weights of the cone ``normals @ z <= 0`` by Monte Carlo.

    Weight k is the fraction of standard normal draws whose projection on the cone has k active
    constraints. The draws are antithetic, and seeded so that a test is repeatable.
    """
    n_draws = int(np.clip(_DRAW_BUDGET / normals.size, _MIN_DRAWS, _MAX_DRAWS))
    draws = np.random.default_rng(0).standard_normal((n_draws // 2, rank := normals.shape[1]))
    columns, steps = np.ascontiguousarray(normals.T), _NNLS_STEPS_PER_NORMAL * len(normals)
    counts = [np.count_nonzero(nnls(columns, z, maxiter=steps)[0]) for z in (*draws, *-draws)]
    return np.bincount(np.minimum(counts, rank), minlength=rank + 1) / len(counts)
