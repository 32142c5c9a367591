"""Local search for a high-scoring colouring of a graph that is too dense to sum over."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from mlproj._kernels import exponentiate
from mlproj.mixture.links._graphs import cliques, connected_component_ids

# Belief propagation caps differences in potential at this many nats, so a link can outweigh any.
_MAX_PREFERENCE = 8.0
# This keeps the log of a message finite.
_MIN_PROBABILITY = 1e-12
# Messages move by this share of each update, and need a few steps to spread.
_MESSAGE_DAMPING, _MIN_PROPAGATION_STEPS = 0.5, 4
# The most sweeps over all pairs of colours in search of Kempe chains to swap.
_MAX_KEMPE_SWEEPS = 10
# A smaller gain in nats may be rounding, and could make the swaps cycle.
_MIN_FUSION_GAIN = 1e-9
# An assignment takes only finite costs, so a colour that is ruled out costs this much.
_RULED_OUT = 1e100


class Recolouring:
    """Proposals of colourings, and moves that improve a proper colouring and keep it proper.

    A clique's best colouring is an assignment problem. Other connected components use loopy belief
    propagation.
    """

    def __init__(self, edges: np.ndarray, n_nodes: int) -> None:
        self._edges, self._nodes = edges, np.arange(n_nodes)
        self._cliques = [each for members in cliques(edges, n_nodes) for each in members]
        in_clique = np.isin(self._nodes, np.concatenate([[], *self._cliques]))
        self._other_edges = other_edges = edges[~in_clique[edges[:, 0]]]
        self._senders, receivers = other_edges.T.ravel(), other_edges.T[::-1].ravel()
        ends = np.ones(len(receivers)), (receivers, np.arange(len(receivers)))
        self._inbox = sparse.csr_array(ends, (n_nodes, len(receivers)))

    def violated_edges(self, colours: np.ndarray) -> np.ndarray:
        """Return the (m, 2) edges whose two ends have the same colour."""
        return self._edges[colours[self._edges[:, 0]] == colours[self._edges[:, 1]]]

    def propose(self, potentials: np.ndarray, n_steps: int, data_weight: float = 1.0) -> np.ndarray:
        """Return a colouring that scores well under the log ``potentials``, but may violate edges.

        Cliques are solved exactly. The rest get up to ``n_steps`` of belief propagation, with the
        potentials multiplied by ``data_weight``.
        """
        losses = potentials.max(axis=0) - potentials
        colours = self._propagate(losses, n_steps, data_weight)
        for members in self._cliques:
            colours[members] = linear_sum_assignment(np.minimum(losses.T[members], _RULED_OUT))[1]
        return colours

    def _propagate(self, losses: np.ndarray, n_steps: int, data_weight: float) -> np.ndarray:
        """Return each node's best colour by damped loopy belief propagation with reinforcement.

        ``losses`` is each colour's shortfall in log potential from the node's best, and counts by
        ``data_weight``. Reinforcement adds a growing share of a node's beliefs to its potentials,
        which forces a decision. It stops after ``n_steps``, or once no edge is violated.
        """
        own = np.where(
            np.isinf(losses),
            -np.inf,
            -data_weight * _MAX_PREFERENCE * np.tanh(losses / _MAX_PREFERENCE),
        )
        # Equal rows would otherwise stay equal, though a link parts them.
        own += 0.01 * np.random.default_rng(0).random(own.shape)
        beliefs, messages = own, np.zeros((len(own), len(self._senders)))
        for step in range(1, n_steps + 1):
            returning = np.roll(messages, len(self._other_edges), axis=1)
            cavity = beliefs.take(self._senders, axis=1) - returning
            cavity /= exponentiate(cavity)[0]
            messages += _MESSAGE_DAMPING * (np.log(1 + _MIN_PROBABILITY - cavity) - messages)
            memory = step / n_steps * (beliefs - beliefs.max(axis=0))
            beliefs = own + memory + np.array([self._inbox @ each for each in messages])
            colours = beliefs.argmax(axis=0)
            if step >= _MIN_PROPAGATION_STEPS and np.diff(colours[self._other_edges]).all():
                break
        return colours

    def fuse(self, potentials: np.ndarray, colours: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Improve ``colours``, which violate no edge, with parts of the colouring ``others``.

        Nodes that must change together, so as not to clash with a neighbour's old colour, form a
        part. A part takes its colours from ``others`` if that violates no edge and raises the sum
        of the (k, n_nodes) log ``potentials``.
        """
        first, second = self._edges.T
        coupled = (others[first] == colours[second]) | (colours[first] == others[second])
        parts = connected_component_ids(self._edges[coupled], len(colours))
        changes = potentials[others, self._nodes] - potentials[colours, self._nodes]
        gains = np.bincount(parts, changes)
        gains[parts[self._edges[others[first] == others[second]]]] = 0.0
        return np.where(gains[parts] > _MIN_FUSION_GAIN, others, colours)

    def swap_kempe_chains(self, potentials: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """Improve a proper colouring by swapping the colours of Kempe chains while its score rises.

        A Kempe chain is a connected component of the subgraph that has two given colours. The score
        is the sum of the (k, n_nodes) log ``potentials`` at the nodes' ``colours``. Returns the new
        colours, after at most `_MAX_KEMPE_SWEEPS` sweeps.
        """
        k = len(potentials)
        for _ in range(_MAX_KEMPE_SWEEPS if len(self._other_edges) else 0):
            earlier = colours
            # Each sum pairs the colours off, and any two are paired by one sum.
            for total in range(k):
                colours = self.fuse(potentials, colours, (total - colours) % k)
            if np.array_equal(colours, earlier):
                break
        return colours
