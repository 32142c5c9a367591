"""Wolfe's method (1976) for the point of least norm in the convex hull of given points. It solves

    minimise |weights @ points|  subject to  weights >= 0  and  sum(weights) = 1.

The points may be affinely dependent. The method keeps a *corral*, in Wolfe's term: affinely
independent points whose affine hull has its nearest point x inside their convex hull. A major cycle
adds a point p with ``x @ p < x @ x``, and minor cycles drop points until the rest are a corral
again. Where Wolfe solves with the Gram matrix, this uses an updated QR factorisation.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from mlproj._tolerances import EPSILON, ROUNDING, TINY
from mlproj.optimize._result import OptimizeResult, Status, outcome
from mlproj.optimize._settings import Array

# The point x counts as nearest once x @ (x - p) is at most this fraction of x @ x for every p.
_WOLFE_GAP_TOL = 1e-12


class _Corral:
    """Affinely independent points with an updated QR factorisation of their edges.

    The edges run from an anchor point to the others and are scaled to unit length, so a far point
    costs the near ones no accuracy, and no Gram matrix squares the condition number.
    """

    def __init__(self, points: Array, lengths: Array):
        """Start an affinely independent subset of the rows of `points` with the shortest one.

        `lengths` are the rows' Euclidean norms.
        """
        self.points, self.lengths = points, lengths
        self._rebuild([int(np.argmin(lengths))])

    def _rebuild(self, members: list[int]) -> None:
        """Reset the set to the points with the indices `members`, less any affinely dependent ones.

        The QR factors of the edges from the shortest point to the others are computed anew.
        """
        anchor, *others = sorted(members, key=lambda member: self.lengths[member])
        size = self.points.shape[1]
        self.members, self.edge_lengths = [anchor], np.empty(0)
        self.q, self.r = np.eye(size), np.empty((size, 0))
        for member in others:
            self.add(member)

    def add(self, member: int) -> bool:
        """Add point number `member` to the set and return True, or False if in its affine hull."""
        edge, count = self.points[member] - self.points[self.members[0]], len(self.edge_lengths)
        length = np.linalg.norm(edge)
        if not np.linalg.norm(edge @ self.q[:, count:]) > EPSILON * length:
            return False
        self.q, self.r = qr_insert(self.q, self.r, edge / length, count, which="col")
        self.members.append(member)
        self.edge_lengths = np.append(self.edge_lengths, length)
        return True

    def drop(self, member: int) -> None:
        """Remove the point with this index from the set, and update the QR factors."""
        position = self.members.index(member)
        del self.members[position]
        if position == 0:
            self._rebuild(self.members)
        else:
            self.q, self.r = qr_delete(self.q, self.r, position - 1, which="col")
            self.edge_lengths = np.delete(self.edge_lengths, position - 1)

    def affine_minimiser(self) -> tuple[Array, Array]:
        """Return the least-norm point of the set's affine hull, and its weight on each member."""
        count, anchor = len(self.edge_lengths), self.points[self.members[0]]
        rotated = anchor @ self.q
        coefficients = solve_triangular(self.r[:count], -rotated[:count]) if count else np.empty(0)
        coefficients = coefficients / self.edge_lengths
        x = self.q[:, count:] @ rotated[count:] if count else anchor
        return x, np.append(1 - coefficients.sum(), coefficients)


def _minor_cycles(corral: _Corral, weights: Array) -> Array:
    """Drop points from `corral` until its affine hull's least-norm point is in its convex hull.

    Return that point. `weights`, a convex combination with an entry for every input point, move
    toward that point's, and a point is dropped when its weight reaches zero (Wolfe's minor cycles).
    Both arguments are changed in place.
    """
    while True:
        x, affine = corral.affine_minimiser()
        members = np.array(corral.members)
        current = weights[members]
        falling = np.flatnonzero(affine < 0)
        if not len(falling):
            weights[members] = affine
            return x
        ratios = current[falling] / (current[falling] - affine[falling])
        weights[members] = np.maximum(current + ratios.min() * (affine - current), 0)
        blocking = int(members[falling[np.argmin(ratios)]])
        corral.drop(blocking)
        weights[np.setdiff1d(members, corral.members)] = 0.0


def nearest_point(points: ArrayLike, target: ArrayLike | None = None) -> OptimizeResult:
    """Find the point of a convex hull that is nearest to a target (Wolfe, 1976).

    Parameters
    ----------
    points : array-like of shape (n_points, n)
        The points whose convex hull is searched.
    target : array-like of shape (n,), optional
        The point to project onto the hull. The default is the origin.

    Returns
    -------
    OptimizeResult
        `x` is the nearest point, `weights` the convex combination of `points` that gives it, and
        `fun` its distance from the target. `gap` is the largest ``(x - target) @ (x - point)``:
        it is zero at the optimum, and the squared distance is within twice `gap` of the least.

    See Also
    --------
    mlproj.optimize.solve_qp : Solve a convex quadratic program.
    mlproj.optimize.minimize : Minimise a smooth convex function under convex constraints.

    References
    ----------
    * Wolfe, P. (1976). "Finding the nearest point in a polytope."
    * Dolgopolik, M. V. (2023). "Wolfe's method for finding the point of a polytope nearest to the
      origin" (in Russian).

    Examples
    --------
    The point of this triangle that is nearest to the origin is halfway along one edge.

    >>> from mlproj.optimize import nearest_point
    >>> result = nearest_point([[2, 0], [0, 2], [3, 3]])
    >>> result.x.round(3), result.weights.round(3)
    (array([1., 1.]), array([0.5, 0.5, 0. ]))
    """
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError("points must be a non-empty 2-D array of finite numbers, one point a row.")
    target = np.zeros(points.shape[1]) if target is None else np.asarray(target, dtype=float)
    if target.shape != points.shape[1:] or not np.isfinite(target).all():
        raise ValueError(f"target must be {points.shape[1]} finite numbers, like each point.")
    points = points - target
    # A power of two rescales exactly, and keeps squares from overflowing or vanishing.
    unit = np.ldexp(1.0, np.frexp(max(points.max(), -points.min()))[1] - 1)
    points /= unit
    lengths = np.sqrt(np.einsum("ij,ij->i", points, points))
    corral, weights = _Corral(points, lengths), np.zeros(len(points))
    status, seen = Status.STALLED, set()
    while True:
        x = _minor_cycles(corral, weights)
        distance, gaps = np.linalg.norm(x), x @ x - points @ x
        # Each point is judged against its own rounding error, not the longest point's.
        excess = gaps - distance * (_WOLFE_GAP_TOL * distance + ROUNDING * lengths)
        excess[corral.members] = 0.0
        worst = int(np.argmax(excess / np.maximum(lengths, TINY)))
        if excess[worst] <= 0 or distance <= ROUNDING * (weights @ lengths):
            status = Status.OPTIMAL
            break
        members = frozenset(corral.members)
        if members in seen or not corral.add(worst):
            break
        seen.add(members)
    return OptimizeResult(
        x=target + unit * x,
        weights=weights,
        fun=float(unit * distance),
        gap=max(float(gaps.max()), 0.0) * float(unit) * float(unit),
        nit=len(seen),
        **outcome(status),
    )
