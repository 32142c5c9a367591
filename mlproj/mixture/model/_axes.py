"""Eigenvectors that all components share: Flury's common principal components."""

from functools import lru_cache

import numpy as np

from mlproj._kernels import _covariance

# Costs with a smaller relative difference come from eigenvalues that a constraint holds equal.
_TIED_COST_TOL = 1e-12


def principal_axes(scatters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the eigenvectors, as columns, of the weighted mean of (k, d, d) scatter matrices."""
    _, axes = _covariance.decompose(_covariance.average(scatters, weights)[None])
    assert axes is not None
    return axes[0]


def jacobi_sweep(axes: np.ndarray, scatters: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return orthogonal axes that lower ``sum(costs[j, i] * a_i' S_j a_i)`` over j and i.

    The a_i are the columns of ``axes``, and the S_j are the scatters. Each pair of axes gets one
    plane rotation. The sum is a sinusoid of twice the angle, so the best angle has a closed form.
    Pairs that have no axis in common are rotated together.
    """
    for first, second in _disjoint_pairs(len(axes)):
        rotated = axes.T @ scatters @ axes
        contrasts = costs[:, second] - costs[:, first]
        gaps = rotated[:, first, first] - rotated[:, second, second]
        products = 2 * rotated[:, first, second]
        tied = np.all(np.abs(contrasts) <= _TIED_COST_TOL * costs[:, first], axis=0)
        if tied.any():
            # Every angle costs the same. Take the eigenvectors of the component that is least
            # spherical in this plane, which gives the next step the best chance to break the tie.
            least_spherical = (costs[:, first] * np.hypot(gaps, products)).argmax(axis=0)
            contrasts[:, tied] = np.eye(len(costs))[:, least_spherical[tied]]
        sines, cosines = (contrasts * products).sum(axis=0), (contrasts * gaps).sum(axis=0)
        angles = np.arctan2(sines, cosines + 0.0) / 2
        rotation = np.eye(len(axes))
        rotation[first, first] = rotation[second, second] = np.cos(angles)
        rotation[second, first] = np.sin(angles)
        rotation[first, second] = -rotation[second, first]
        axes = axes @ rotation
    return axes


@lru_cache(maxsize=8)
def _disjoint_pairs(n_axes: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split all pairs of axes into groups in which no axis occurs twice.

    A group is an array of first axes and one of second axes, whose sums agree modulo ``n_axes``.
    """
    first, second = np.triu_indices(n_axes, 1)
    rounds = (first + second) % n_axes
    return [(first[rounds == each], second[rounds == each]) for each in np.unique(rounds)]
