"""The chunklets' posterior under the cannot-links.

It is exact where trees and variable elimination can sum over the graph. Elsewhere some nodes are
held at one colour, and the sum over the rest is a lower bound. Their colours change only if that
raises the bound, so EM still climbs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlproj.mixture.links._elimination import Elimination
from mlproj.mixture.links._ordering import plan
from mlproj.mixture.links._pieces import among, connected, spanning_forest
from mlproj.mixture.links._recolouring import Recolouring
from mlproj.mixture.links._trees import Trees

_GUESSING_STEPS = 30
# Without any colouring in hand, guesses go on for longer and trust the rows less and less.
_FIRST_GUESSES = [(100, 1.0), (300, 0.3), (300, 0.1), (1000, 0.0)]
_HARD_SEARCHES = 5
_FEW_CELLS = 20_000


class Colouring(NamedTuple):
    """The colours of the tangled nodes, and the E-steps to ``wait`` before seeking better ones."""

    colours: np.ndarray
    wait: int = 0
    patience: int = 0


class Posterior(NamedTuple):
    """The log of the sum over colourings, and each node's marginals."""

    log_total: float
    beliefs: np.ndarray
    colouring: Colouring | None


class Graph:
    """Cannot-links between nodes.

    ``find_colours()`` gives colours that obey them, or None if none are at hand. Given a list of
    suspect edges, it searches for long, and names those in its error if it gives up.
    """

    def __init__(
        self, edges: np.ndarray, n_nodes: int, k: int, find_colours: Callable[..., Any]
    ) -> None:
        self._trees, self._find_colours = Trees(edges, n_nodes, k), find_colours
        # Two colours that obey a spanning tree obey its whole piece, if any two do.
        if k == 2 and self._trees.core.any() and find_colours() is not None:
            self._trees = Trees(edges := spanning_forest(edges, n_nodes), n_nodes, k)
        self._core, edges = np.flatnonzero(self._trees.core), among(edges, self._trees.core)
        tables, held = plan(edges, len(self._core), k)
        self._elimination = Elimination(tables, len(self._core))
        pieces = connected(edges, len(self._core))
        is_tangled = np.isin(pieces, pieces[held])
        self._tangled, edges = np.flatnonzero(is_tangled), among(edges, is_tangled)
        self._recolouring = Recolouring(edges, len(self._tangled))
        self._held = np.flatnonzero(held[is_tangled])
        both_ways = np.vstack([edges, edges[:, ::-1]])
        self._from_held = both_ways[held[is_tangled][both_ways[:, 0]]].T
        self._first: Colouring | None = None

    @property
    def is_exact(self) -> bool:
        return not len(self._held)

    @property
    def is_costly(self) -> bool:
        return not self.is_exact or self._elimination.n_cells > _FEW_CELLS

    def infer(
        self, potentials: np.ndarray, start: Colouring | None, hard: bool = False
    ) -> Posterior:
        """If ``hard``, give the best colouring and its score in place of marginals and a sum."""
        tops = potentials.max(axis=0)
        potentials = np.subtract(potentials, tops, order="C")
        # A colour that is ruled out is -inf, and each step allows for the NaN that this can make.
        with np.errstate(divide="ignore", invalid="ignore"):
            messages = self._trees.collect(potentials, hard)
            core = potentials.take(self._core, axis=1)
            if self.is_exact:
                found = Posterior(*self._elimination.solve(core, hard), None)
            else:
                self._first = self._first or self._first_colouring(core[:, self._tangled])
                found = self._search(core, start or self._first, hard)
            beliefs = np.empty_like(potentials)
            beliefs[:, self._core] = found.beliefs
            total = found.log_total + self._trees.distribute(potentials, messages, beliefs, hard)
        if not np.isfinite(total):
            self._find_colours([])  # The quick search missed a conflict, and this names it.
        return Posterior(total + tops.sum(), beliefs, found.colouring)

    def _first_colouring(self, potentials: np.ndarray) -> Colouring:
        nodes, misses = self._core[self._tangled], []
        if (colours := self._find_colours()) is None:
            for steps_and_trust in _FIRST_GUESSES:
                guess = self._recolouring.guess(potentials, *steps_and_trust)
                if not len(broken := self._recolouring.broken(guess)):
                    return Colouring(guess)
                misses.append(nodes[broken])
            colours = self._find_colours(min(misses, key=len))
        return Colouring(colours[nodes])

    def _search(self, core: np.ndarray, start: Colouring, hard: bool) -> Posterior:
        best = self._given(core, start, hard)
        if start.wait and not hard:
            return best._replace(colouring=start._replace(wait=start.wait - 1))
        potentials, moves = core[:, self._tangled], self._recolouring
        guess, patience = moves.guess(potentials, _GUESSING_STEPS), 2 * start.patience + 1
        for _ in range(_HARD_SEARCHES if hard else 1):
            colours = best.beliefs[:, self._tangled].argmax(axis=0) if hard else start.colours
            colours = moves.polish(potentials, moves.fuse(potentials, colours, guess))
            if (trial := self._given(core, Colouring(colours), hard)).log_total <= best.log_total:
                break
            best = trial
        if best.colouring is start:
            return best._replace(colouring=Colouring(start.colours, patience, patience))
        return best

    def _given(self, core: np.ndarray, colouring: Colouring, hard: bool) -> Posterior:
        """Sum over the nodes that are not held."""
        colours, (senders, receivers) = colouring.colours, self._from_held
        held = colours[self._held], self._tangled[self._held]
        clamped = core.copy()
        clamped[:, held[1]] = clamped[colours[senders], self._tangled[receivers]] = -np.inf
        clamped[held] = core[held]
        return Posterior(*self._elimination.solve(clamped, hard), colouring)
