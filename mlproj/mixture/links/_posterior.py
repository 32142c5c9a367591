"""The chunklets' posterior under the cannot-links.

It is exact where belief propagation on trees and variable elimination can sum over the graph. Any
other connected component is called intractable. There some nodes are clamped to one colour, and the
sum over the rest is a lower bound. Their colours change only if that raises the bound, so EM's
objective still never falls.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mlproj.mixture.links._elimination import Elimination
from mlproj.mixture.links._graphs import connected_component_ids, induced_edges, spanning_forest
from mlproj.mixture.links._ordering import plan
from mlproj.mixture.links._recolouring import Recolouring
from mlproj.mixture.links._trees import Trees

# The steps of belief propagation that propose a better colouring during EM.
_PROPOSAL_STEPS = 30
# The attempts at a first colouring, as steps and the weight of the potentials. The second ignores
# the data, which may contradict the links.
_FIRST_ATTEMPTS = [(100, 1.0), (1000, 0.0)]
# Above this many cells in the elimination tables, an E-step counts as costly.
_MAX_CHEAP_CELLS = 20_000


class Colouring(NamedTuple):
    """A proper colouring of the intractable connected components, passed between E-steps.

    The next ``wait`` E-steps skip the search for a better one. ``backoff`` is the length of the
    latest such pause, which about doubles after each search that fails.
    """

    colours: np.ndarray
    wait: int = 0
    backoff: int = 0


class Posterior(NamedTuple):
    """The log partition function, the nodes' marginals, and the colouring used for clamping.

    ``colouring`` is None if no node was clamped, so that the result is exact.
    """

    log_total: float
    beliefs: np.ndarray
    colouring: Colouring | None


class FindColours(Protocol):
    """A source of a proper colouring of all nodes, which gives None if it knows none yet.

    Given ``suspects``, it makes a long search, and names those edges in its error if that fails.
    """

    def __call__(self, suspects: np.ndarray | None = None, /) -> np.ndarray | None:
        """Return the nodes' colours, unequal across each edge, or None if no such are known.

        Given ``suspects``, search at length instead of returning None. If that fails, raise an
        error that names those (m, 2) edges.
        """
        ...


class Graph:
    """Inference over the proper k-colourings of a graph of cannot-links."""

    def __init__(self, edges: np.ndarray, n_nodes: int, k: int, find_colours: FindColours) -> None:
        self._trees, self._find_colours = Trees(edges, n_nodes, k), find_colours
        # If the graph is bipartite, its 2-colourings are just those of a spanning forest.
        if k == 2 and self._trees.core.any() and find_colours() is not None:
            self._trees = Trees(edges := spanning_forest(edges, n_nodes), n_nodes, k)
        self._core, edges = np.flatnonzero(self._trees.core), induced_edges(edges, self._trees.core)
        tables, clamped = plan(edges, len(self._core), k)
        self._elimination = Elimination(tables, len(self._core))
        ids = connected_component_ids(edges, len(self._core))
        is_intractable = np.isin(ids, ids[clamped])
        self._intractable = np.flatnonzero(is_intractable)
        edges = induced_edges(edges, is_intractable)
        self._recolouring = Recolouring(edges, len(self._intractable))
        self._clamped = np.flatnonzero(clamped[is_intractable])
        both_ways = np.vstack([edges, edges[:, ::-1]])
        self._from_clamped = both_ways[clamped[is_intractable][both_ways[:, 0]]].T
        self._first: Colouring | None = None

    @property
    def is_exact(self) -> bool:
        """Whether `infer` sums over all colourings, so that it holds no node at one colour."""
        return not len(self._clamped)

    @property
    def is_costly(self) -> bool:
        """Whether `infer` is slow, as it needs large tables or a search among colourings."""
        return not self.is_exact or self._elimination.n_cells > _MAX_CHEAP_CELLS

    def infer(
        self, potentials: np.ndarray, start: Colouring | None, hard: bool = False
    ) -> Posterior:
        """Return the log partition function and the marginals, for (k, n_nodes) log ``potentials``.

        If ``hard``, return the best colouring found, in one-hot form, and its score instead. If the
        graph is too dense to sum over, some nodes are held at one colour and the value is a lower
        bound. The colouring used is returned too, to pass as the next call's ``start`` (None at
        first).
        """
        tops = potentials.max(axis=0)
        potentials = np.subtract(potentials, tops, order="C")
        # A colour that is ruled out is -inf, and each step allows for the NaN that this can make.
        with np.errstate(divide="ignore", invalid="ignore"):
            messages = self._trees.collect(potentials, hard)
            core = potentials.take(self._core, axis=1)
            if self.is_exact:
                found = Posterior(*self._elimination.solve(core, hard), None)
            else:
                self._first = self._first or self._first_colouring(core[:, self._intractable])
                found = self._improve_colouring(core, start or self._first, hard)
            beliefs = np.empty_like(potentials)
            beliefs[:, self._core] = found.beliefs
            total = found.log_total + self._trees.distribute(potentials, messages, beliefs, hard)
        if not np.isfinite(total):
            # The short search missed a conflict. The long one finds it and raises.
            self._find_colours(np.zeros((0, 2), np.intp))
        return Posterior(total + tops.sum(), beliefs, found.colouring)

    def _first_colouring(self, potentials: np.ndarray) -> Colouring:
        """Colour the parts of the graph that are too dense to sum over, violating no edge.

        ``potentials`` is the (k, n) log score of each colour at their nodes. The result of the
        short backtracking search is used if there is one. Otherwise belief propagation is tried,
        and then a long backtracking search, which raises if it fails.
        """
        nodes, misses = self._core[self._intractable], []
        if (colours := self._find_colours()) is None:
            for attempt in _FIRST_ATTEMPTS:
                proposal = self._recolouring.propose(potentials, *attempt)
                if not len(violated := self._recolouring.violated_edges(proposal)):
                    return Colouring(proposal)
                misses.append(nodes[violated])
            colours = self._find_colours(min(misses, key=len))
        assert colours is not None
        return Colouring(colours[nodes])

    def _improve_colouring(self, core: np.ndarray, start: Colouring, hard: bool) -> Posterior:
        """Try to improve the colouring ``start``, and return the posterior under the better one.

        It colours the parts of the graph that are too dense to sum over. ``core`` has the (k, n)
        log potentials of the nodes outside trees. The candidate comes from belief propagation and
        Kempe-chain swaps, and failures pause such attempts for some calls. ``hard`` maximises over
        colourings instead of summing, and never pauses.
        """
        best = self._clamped_posterior(core, start, hard)
        if start.wait and not hard:
            return best._replace(colouring=start._replace(wait=start.wait - 1))
        potentials, moves = core[:, self._intractable], self._recolouring
        proposal = moves.propose(potentials, _PROPOSAL_STEPS)
        colours = best.beliefs[:, self._intractable].argmax(axis=0) if hard else start.colours
        colours = moves.swap_kempe_chains(potentials, moves.fuse(potentials, colours, proposal))
        trial = self._clamped_posterior(core, Colouring(colours), hard)
        if trial.log_total > best.log_total:
            return trial
        backoff = 2 * start.backoff + 1
        return best._replace(colouring=Colouring(start.colours, backoff, backoff))

    def _clamped_posterior(self, core: np.ndarray, colouring: Colouring, hard: bool) -> Posterior:
        """Return the log partition function and marginals, with some nodes held at ``colouring``.

        They are the nodes chosen to make variable elimination affordable. ``core`` has the (k, n)
        log potentials of the nodes outside trees. ``hard`` gives the best score and its one-hot
        colouring instead.
        """
        colours, (senders, receivers) = colouring.colours, self._from_clamped
        clamped = colours[self._clamped], self._intractable[self._clamped]
        conditioned = core.copy()
        conditioned[:, clamped[1]] = -np.inf
        conditioned[colours[senders], self._intractable[receivers]] = -np.inf
        conditioned[clamped] = core[clamped]
        return Posterior(*self._elimination.solve(conditioned, hard), colouring)
