"""The interaction of two columns, as the tensor product of a coarse basis for each.

Each coarse basis lies in the span of that column's own term, so a shape of the two together is a
set of linear constraints. The interaction is centred over each column, like ``ti`` in R's mgcv,
so it holds no part of a main effect.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import eigh, null_space

from mlproj._rows import Floats, Matrix
from mlproj.additive.terms._base import Entries, Located, ScorecardLine, Term, with_extras
from mlproj.additive.terms._curves import first_differences
from mlproj.additive.terms._levels import BinsTerm, LevelsTerm, range_line

# The weight, for each row of data, of the penalty on an interaction's means over either column.
# It is far above the loss's curvature of at most 1/4, so those means stay close to zero.
_CENTRING = 10.0


def pair_name(first: Hashable, second: Hashable) -> str:
    """Return the name of the interaction of two features, such as "age & dose"."""
    return f"{first} & {second}"


@dataclass(frozen=True)
class Margin:
    """A coarse basis for one column, with a function for each *node* and then for each extra.

    The term's i-th bounded basis function lies at ``places[i]`` on the scale of the nodes 0, 1,
    ..., and is shared between the two nearest by linear interpolation. Bins and levels have whole
    places, so each belongs to one node.
    """

    term: Term
    places: Floats

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int(self.places.max()) + 1

    @property
    def width(self) -> int:
        """The number of basis functions, with those of the term's extras."""
        return self.size + len(self.term.extras)

    @property
    def n_entries(self) -> int:
        """The most basis functions that are not zero for one cell."""
        return min(self.term.n_entries if self.term.can_shift else 2, self.size)

    @cached_property
    def lift(self) -> sparse.csr_array:
        """The matrix from the nodes' coefficients to those of the term's bounded basis."""
        below, rows = self.places.astype(np.intp), np.arange(len(self.places))
        above, along = np.minimum(below + 1, self.size - 1), self.places - below
        cells = np.tile(rows, 2), np.append(below, above)
        return sparse.csr_array((np.append(1 - along, along), cells), (len(rows), self.size))

    def entries(self, cells: Located) -> Entries:
        """Return the basis functions that may be nonzero, as (columns, values) pairs over rows."""
        return with_extras(self._node_entries, cells, self.term.extras, self.size)

    def _node_entries(self, index: NDArray[np.intp], position: Floats | None) -> Entries:
        """Return `n_entries` consecutive nodes and their weights, for each ordinary cell."""
        firsts = np.minimum(self.places.astype(np.intp), self.size - self.n_entries)
        if self.n_entries == 1:
            return [(firsts[index], 1.0)]
        fine, found = self.term.bounded_entries(index, position), []
        for node in range(self.n_entries):
            values = np.zeros(len(index))
            for shift, (_, own) in enumerate(fine):
                distance = self.places[shift:] - firsts[: len(firsts) - shift] - node
                values += own * np.maximum(1 - np.abs(distance), 0.0)[index]
            found.append((firsts[index] + node, values))
        return list(found)

    def roughness(self) -> Floats:
        """Return a penalty matrix that is zero only for constants.

        It sums the squared first and second differences of ordered nodes, or the squared deviations
        of unordered levels from their mean. It adds each extra's squared distance from the nodes'
        mean.
        """
        is_unordered = isinstance(self.term, LevelsTerm) and not self.term.is_ordered
        size, n_extras = self.size, self.width - self.size
        steps = first_differences(size)
        nodes = (
            np.eye(size) - 1 / size if is_unordered else np.vstack([steps, np.diff(steps, axis=0)])
        )
        root = np.block(
            [
                [nodes, np.zeros((len(nodes), n_extras))],
                [np.full((n_extras, size), -1 / size), np.eye(n_extras)],
            ]
        )
        return root.T @ root

    def contrasts(self, shares: Floats) -> Floats:
        """Return a basis W of the coefficients that average zero under the weights ``shares``.

        ``W.T @ roughness @ W`` is the identity, so the columns are independent under the prior.
        They are sorted by their variance under ``shares``, with the largest first.
        """
        centred = null_space(shares[np.newaxis])
        variance = centred.T @ (shares[:, np.newaxis] * centred)
        return centred @ eigh(variance, centred.T @ self.roughness() @ centred)[1][:, ::-1]

    def labels(self) -> list[Hashable] | None:
        """Return a label for each node and then each extra, or None for a curve."""
        if (lines := self.term.scorecard_lines()) is None:
            return None
        members: list[list[ScorecardLine]] = [[] for _ in range(self.size)]
        for line, place in zip(lines, self.places, strict=True):
            members[int(place)].append(line)
        if isinstance(self.term, BinsTerm):
            labels = [range_line(own[0].lower, own[-1].upper).label for own in members]
        else:
            labels = [", ".join(str(line.label) for line in own) for own in members]
        return [*labels, *(f"({extra.label})" for extra in self.term.extras)]


@dataclass(frozen=True)
class Pair:
    """The interaction of the raw columns at the positions ``columns``.

    Its coefficients are a table with a row for each basis function of the first of the ``margins``,
    and a column for each of the second, stored row by row. It has the methods of a `Term` that a
    fit needs.
    """

    columns: tuple[int, int]
    margins: tuple[Margin, Margin]

    can_shift = True

    @property
    def name(self) -> str:
        """The two features' names, joined by " & "."""
        return pair_name(*(margin.term.name for margin in self.margins))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the table of coefficients."""
        return self.margins[0].width, self.margins[1].width

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.shape[0] * self.shape[1]

    width = size

    @property
    def n_entries(self) -> int:
        """The most nonzero entries in a row of the design."""
        return self.margins[0].n_entries * self.margins[1].n_entries

    def entries(self, first: Located, second: Located) -> Entries:
        """Return the products of the two margins' entries, as (columns, values) pairs over rows."""
        both = product(self.margins[0].entries(first), self.margins[1].entries(second))
        return [(i * self.shape[1] + j, a * b) for (i, a), (j, b) in both]

    def column_labels(self) -> list[Hashable]:
        """Return a name for each design column, such as "age & job: 3 & clerk"."""
        labels = (margin.labels() or range(margin.width) for margin in self.margins)
        return [f"{self.name}: {pair_name(*cell)}" for cell in product(*labels)]

    def scorecard_lines(self) -> list[ScorecardLine] | None:
        """Return a line for each cell of the table, or None if either column is a curve."""
        first, second = (margin.labels() for margin in self.margins)
        if first is None or second is None:
            return None
        return [ScorecardLine(pair_name(*cell)) for cell in product(first, second)]

    def roughness(self) -> tuple[Matrix, int]:
        """Return the Kronecker product of the margins' penalties, and its rank.

        It is zero for any sum of a function of the first column and one of the second.
        """
        matrix = np.kron(self.margins[0].roughness(), self.margins[1].roughness())
        return matrix, (self.shape[0] - 1) * (self.shape[1] - 1)

    def fixed_penalty(self, shares: Floats, total_weight: float) -> Matrix:
        """Return the penalty on the interaction's mean over each column, at any value of the other.

        ``shares`` are the means of its design columns, and ``total_weight`` is the rows'.
        """
        first, second = self._margin_shares(shares)
        means = np.kron(np.eye(len(first)) / len(first), np.outer(second, second))
        means += np.kron(np.outer(first, first), np.eye(len(second)) / len(second))
        return _CENTRING * total_weight * means

    def contrasts(self, shares: Floats) -> Floats:
        """Return a basis of the centred interactions in which `roughness` is the identity.

        ``shares`` are the means of the design columns.
        """
        first, second = self._margin_shares(shares)
        both = np.kron(self.margins[0].contrasts(first), self.margins[1].contrasts(second))
        return np.asarray(both, np.float64)

    def _margin_shares(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the means of each margin's basis functions, given those of their products."""
        table = shares.reshape(self.shape)
        return table.sum(axis=1), table.sum(axis=0)

    def spread(self, coef: Floats, shares: Floats) -> float:
        """Return the centred interaction's standard deviation, as `Term.spread` does."""
        return float(np.sqrt(shares @ coef**2))

    def differences(self, column: int, order: int) -> list[sparse.csr_array]:
        """Return the matrices D that give the interaction's differences along one raw ``column``.

        There is one for each basis function of the other column, and its rows match those of the
        term's own ``differences(order)``. At any value of the other column, the differences are a
        weighted mean of these ``D @ coef``, or zero if the value is unseen.
        """
        side = self.columns.index(column)
        own, other = self.margins[side], self.margins[1 - side]
        steps = sparse.csr_array(own.term.bounded_differences(order) @ own.lift)
        steps.resize(steps.shape[0], own.width)
        units = np.eye(other.width)[:, np.newaxis]
        factors = ((unit, steps) if side else (steps, unit) for unit in units)
        return [sparse.csr_array(sparse.kron(*both)) for both in factors]
