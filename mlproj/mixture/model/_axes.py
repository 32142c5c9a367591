"""Axes that all the components share."""

from functools import lru_cache

import numpy as np

from mlproj._kernels import _covariance

# Costs this close, in proportion, are held equal by a limit.
_TIE = 1e-12


def principal(scatters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the eigenvectors of a weighted average of the scatters, as columns."""
    _, axes = _covariance.decompose(_covariance.average(scatters, weights)[None])
    assert axes is not None
    return axes[0]


def rotate(axes: np.ndarray, scatters: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Lower the sum of ``costs[j, i]`` times scatter j's variance along axis i.

    Turning two axes in their plane changes the sum by a sinusoid of twice the angle, whose least
    value is known. Each pair is turned once, and pairs with no axis in common at the same time.
    """
    for first, second in _rounds(len(axes)):
        turned = axes.T @ scatters @ axes
        contrasts = costs[:, second] - costs[:, first]
        gaps = turned[:, first, first] - turned[:, second, second]
        products = 2 * turned[:, first, second]
        tied = np.all(np.abs(contrasts) <= _TIE * costs[:, first], axis=0)
        if tied.any():
            # Any angle costs the same, so take the one that could do most to break the tie: the
            # axes of the component that is least round in this plane.
            leaders = (costs[:, first] * np.hypot(gaps, products)).argmax(axis=0)
            contrasts[:, tied] = np.eye(len(costs))[:, leaders[tied]]
        sines, cosines = (contrasts * products).sum(axis=0), (contrasts * gaps).sum(axis=0)
        angles = np.arctan2(sines, cosines + 0.0) / 2
        rotation = np.eye(len(axes))
        rotation[first, first] = rotation[second, second] = np.cos(angles)
        rotation[second, first] = np.sin(angles)
        rotation[first, second] = -rotation[second, first]
        axes = axes @ rotation
    return axes


@lru_cache(maxsize=8)
def _rounds(n_axes: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split all pairs into rounds: those whose sums agree, modulo ``n_axes``, share no axis."""
    first, second = np.triu_indices(n_axes, 1)
    rounds = (first + second) % n_axes
    return [(first[rounds == each], second[rounds == each]) for each in np.unique(rounds)]
