"""Eigenvectors that all components share: Flury's common principal components."""

from functools import lru_cache

import numpy as np

from mlproj._kernels.gaussian import _covariance
from mlproj._kernels.native import _compiled as compiled
from mlproj._tolerances import EPSILON

# Costs with a smaller relative difference come from eigenvalues that a constraint holds equal.
_TIED_COST_TOL = 1e-12
# Conjugate gradients stop once the residual has shrunk by this factor, or after this many steps for
# each axis. Newton's step is then halved at most so many times.
_RESIDUAL_TOL, _STEPS_PER_AXIS, _MAX_HALVINGS = 0.1, 4, 8


def principal_axes(scatters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the eigenvectors, as columns, of the weighted mean of (k, d, d) scatter matrices."""
    _, axes = _covariance.decompose(_covariance.average(scatters, weights)[None])
    assert axes is not None
    return axes[0]


def improve(axes: np.ndarray, scatters: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return orthogonal axes that lower ``sum(costs[j, i] * a_i' S_j a_i)`` over j and i.

    The a_i are the columns of the (d, d) ``axes``, the S_j are the (k, d, d) scatters, and
    ``costs`` is (k, d). A sweep makes large turns and leaves saddle points. But it is coordinate
    descent, and takes thousands of rounds if a component is nearly flat, so Newton's step follows.
    """
    return newton_step(jacobi_sweep(axes, scatters, costs), scatters, costs)


def newton_step(axes: np.ndarray, scatters: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Lower the sum that `improve` states by a truncated Newton step in all angles at once.

    The axes are multiplied by the Cayley transform of a skew-symmetric matrix of angles. If no step
    lowers the sum by more than rounding, they are returned as they are.
    """
    rotated, identity = axes.T @ scatters @ axes, np.eye(len(axes))
    angles = _newton_angles(rotated, costs)
    before = np.vdot(costs, _covariance.diagonals(rotated))
    for _ in range(_MAX_HALVINGS if angles.any() else 0):
        angles /= 2
        rotation = np.linalg.solve(identity - angles, identity + angles)
        if np.vdot(costs, (rotated @ rotation * rotation).sum(axis=1)) < before:
            return axes @ rotation
    return axes


def _newton_angles(rotated: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Solve Newton's equations for a skew-symmetric (d, d) matrix A, by conjugate gradients.

    ``rotated`` has the scatters R_j in the basis of the present axes. Let C_j be ``diag(costs[j])``
    and G the sum of R_j C_j. A turn by exp(A) changes the objective, to second order, by
    ``2 <G, A> + <G, A A> + sum_j <A, R_j A C_j>``. The preconditioner is each plane's own
    curvature. A plane with none keeps an angle of zero, and negative curvature ends the iteration.
    """
    d, by_column = costs.shape[1], costs[:, None, :]
    slopes = (rotated * by_column).sum(axis=0)
    # Entry (a, b) is what axis a would cost if it had the costs of axis b.
    swapped = _covariance.diagonals(rotated).T @ costs
    present = swapped.diagonal() + swapped.diagonal()[:, None]
    curvatures = swapped + swapped.T - present
    curvatures[curvatures <= _TIED_COST_TOL * present] = np.inf
    # One product with these gives the sum of R_j A C_j, less the term from <G, A A>.
    blocks = np.hstack([*rotated, -(slopes + slopes.T) / 2])
    factors = np.vstack([costs, np.ones(d)])[:, None, :]

    angles, residual = np.zeros((d, d)), slopes.T - slopes
    direction = residual / curvatures
    size = np.vdot(residual, direction)
    goal = max(_RESIDUAL_TOL**2 * size, EPSILON * swapped.trace())
    for _ in range(_STEPS_PER_AXIS * d):
        if not size > goal:
            break
        half = blocks.dot((direction * factors).reshape(-1, d))
        product = half - half.T
        if not (curvature := np.vdot(direction, product)) > 0:
            break
        angles += size / curvature * direction
        residual -= size / curvature * product
        scaled = residual / curvatures
        earlier, size = size, np.vdot(residual, scaled)
        direction = scaled + size / earlier * direction
    return angles


def jacobi_sweep(axes: np.ndarray, scatters: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Lower the sum that `improve` states by giving each pair of axes its best plane rotation.

    The sum is a sinusoid of twice the angle, so the best angle has a closed form. Pairs that have
    no axis in common are rotated together.
    """
    if compiled.takes(None):
        return compiled.jacobi_sweep(axes, scatters, costs, _TIED_COST_TOL)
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
        angles = np.arctan2(sines + 0.0, cosines + 0.0) / 2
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
