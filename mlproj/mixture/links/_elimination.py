"""Variable elimination over the tables that `_ordering` plans, with a backward pass for marginals.

A table has one line for each colour of its node, and one column, called a cell, for each joint
colouring of the node's remaining neighbours.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mlproj.mixture.links._ordering import Tables

# An entry this many nats under the best in its cell adds nothing to any sum.
_NEGLIGIBLE_LOG_RATIO = -80.0


class _Level(NamedTuple):
    """All tables of one level of the elimination tree, side by side in a (k, n_cells) array.

    ``first_cells`` is where the table of each of the ``nodes`` begins, and ``owners`` is each
    cell's node. ``penalties`` is -inf where an edge forbids the entry. The flat entries ``targets``
    receive the earlier messages at ``sources``, and the level's own go to the slice ``messages``.
    """

    nodes: np.ndarray
    first_cells: np.ndarray
    owners: np.ndarray
    penalties: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    messages: slice


class Elimination:
    """Sum-product and max-product variable elimination on one graph.

    All messages lie in one array, so that a level takes a few NumPy calls however many tables it
    has.
    """

    def __init__(self, tables: Sequence[Tables], n_nodes: int) -> None:
        self._starts, self.n_cells = np.zeros(n_nodes, np.intp), 0
        ordered = sorted(tables, key=lambda each: each.level)
        self._levels = [
            self._build_level(list(own)) for _, own in groupby(ordered, lambda x: x.level)
        ]
        self._finals = self._starts[[node for x in tables if x.final for node in x.nodes.tolist()]]

    def _build_level(self, tables: list[Tables]) -> _Level:
        """Lay the elimination ``tables`` of one tree level side by side, and return their layout.

        They form a (k, n_cells) array, where a cell is one colouring of a node's remaining
        neighbours. The layout says which node owns each cell, which entries an edge forbids, and
        where earlier messages are added. The level's own messages get the next places in the shared
        array of messages.
        """
        nodes = np.concatenate([each.nodes for each in tables])
        widths = np.concatenate([np.full(len(x.nodes), x.forbidden.shape[1]) for x in tables])
        first, n_cells = self.n_cells, widths.sum()
        self._starts[nodes], self.n_cells = first + np.cumsum(widths) - widths, first + n_cells
        targets, sources = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
        for each in tables:
            colours, cells = np.nonzero(~each.forbidden)
            for children, sent in each.children:
                targets.append(self._starts[each.nodes, None] - first + cells + colours * n_cells)
                sources.append(self._starts[children, None] + sent[colours, cells])
        forbidden = np.hstack([np.tile(each.forbidden, len(each.nodes)) for each in tables])
        return _Level(
            nodes,
            self._starts[nodes] - first,
            np.repeat(nodes, widths),
            np.where(forbidden, -np.inf, 0.0),
            np.concatenate(targets, axis=None),
            np.concatenate(sources, axis=None),
            slice(first, self.n_cells),
        )

    def solve(self, potentials: np.ndarray, hard: bool) -> tuple[float, np.ndarray]:
        """Return the log of the sum of exp(score) over proper colourings, and the nodes' marginals.

        A colouring's score is the sum of its (k, n_nodes) log ``potentials``. If ``hard``, return
        the best score instead, and its colouring in one-hot form.
        """
        messages, conditionals = np.empty(self.n_cells), []
        for level in self._levels:
            table = potentials.take(level.owners, axis=1) + level.penalties
            np.add.at(table.reshape(-1), level.targets, messages[level.sources])
            messages[level.messages] = top = table.max(axis=0)
            if hard:
                conditionals.append(table.argmax(axis=0) == np.arange(len(table))[:, None])
                continue
            np.exp(np.fmax(table - top, _NEGLIGIBLE_LOG_RATIO, out=table), out=table)
            totals = table.sum(axis=0)
            messages[level.messages] += np.log(totals)
            conditionals.append(np.divide(table, totals, out=table))

        marginals, beliefs = np.zeros(self.n_cells), np.empty_like(potentials)
        marginals[self._finals] = 1.0
        for level, conditional in zip(self._levels[::-1], conditionals[::-1], strict=True):
            joint = conditional * marginals[level.messages]
            beliefs[:, level.nodes] = np.add.reduceat(joint, level.first_cells, axis=1)
            np.add.at(marginals, level.sources, joint.take(level.targets))
        return float(messages[self._finals].sum()), beliefs
