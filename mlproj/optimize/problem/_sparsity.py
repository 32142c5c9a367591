"""A sparse Jacobian by finite differences, after Curtis, Powell and Reid (1974).

Variables that share no output form a group, and one difference serves the whole group.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mlproj.optimize._settings import Array
from mlproj.optimize.problem._differences import differentiate


class SparsityPattern:
    """The entries of a Jacobian that may be nonzero, with its variables in groups."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        """Give each variable in turn the first group that has none of its outputs yet."""
        self._pattern, self._groups = pattern, np.zeros(pattern.shape[1], dtype=int)
        taken: list[set[int]] = [set() for _ in range(pattern.shape[0])]
        for variable, outputs in enumerate(np.split(pattern.indices, pattern.indptr[1:-1])):
            used = set().union(*(taken[output] for output in outputs))
            self._groups[variable] = group = min(set(range(len(used) + 1)) - used)
            for output in outputs:
                taken[output].add(group)

    def jacobian(
        self, fun: Callable[[Array], Array], x: Array, lower: Array, upper: Array
    ) -> sparse.csc_array:
        """Return the Jacobian of the convex `fun` at `x`, calling it only within the bounds.

        A variable that its bounds fix gets zeros.
        """
        rooms = np.sort([x - lower, upper - x], axis=0)
        is_free = rooms[1] > 0
        # Each variable moves towards its farther bound. A power of two scales without rounding.
        sizes = np.minimum(np.maximum(1, np.abs(x)), np.where(is_free, rooms[1], 1))
        units = np.where(upper - x >= x - lower, 1, -1) * 2 ** np.floor(np.log2(sizes))
        variables = np.repeat(np.arange(len(x)), np.diff(self._pattern.indptr))
        slopes = np.zeros(len(variables))
        for group in np.unique(self._groups[is_free]):
            members = is_free & (self._groups == group)
            back, ahead = (rooms[:, members] / np.abs(units[members])).min(axis=1, keepdims=True)

            def along(t: Array, direction: Array = units * members) -> Array:
                """Return `fun` once the group's variables have moved by ``t - 1`` units."""
                return fun(np.clip(x + (t - 1) * direction, lower, upper))

            found = differentiate(along, np.ones(1), 1 - back, 1 + ahead).slope[:, 0]
            own = members[variables]
            slopes[own] = found[self._pattern.indices[own]] / units[variables[own]]
        entries = slopes, self._pattern.indices, self._pattern.indptr
        return sparse.csc_array(entries, self._pattern.shape)
