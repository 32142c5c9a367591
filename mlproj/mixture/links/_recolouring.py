"""Search for a likely colouring of a graph that is too tangled to sum over."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from mlproj._kernels import exponentiate
from mlproj.mixture.links._pieces import cliques, connected

# No preference counts for more nats than this while guessing, so that a link can outweigh any.
_STRONGEST, _LEAST_CHANCE = 8.0, 1e-12
_DAMPING, _LEAST_STEPS = 0.5, 4
# The share of its beliefs that a node adds to its potentials at the last step.
_REINFORCEMENT = 1.0
_MAX_SWEEPS = 10
_LEAST_GAIN = 1e-9
# An assignment takes only finite costs, so a colour that is ruled out costs this much.
_RULED_OUT = 1e100


class Recolouring:
    """Moves between colourings. None of them breaks a link that held.

    A clique's best colouring is an assignment problem, so only the other pieces need guesses.
    """

    def __init__(self, edges: np.ndarray, n_nodes: int) -> None:
        self._edges, self._nodes = edges, np.arange(n_nodes)
        self._cliques = [each for members in cliques(edges, n_nodes) for each in members]
        in_clique = np.isin(self._nodes, np.concatenate([[], *self._cliques]))
        self._loose = loose = edges[~in_clique[edges[:, 0]]]
        self._senders, receivers = loose.T.ravel(), loose.T[::-1].ravel()
        ends = np.ones(len(receivers)), (receivers, np.arange(len(receivers)))
        self._inbox = sparse.csr_array(ends, (n_nodes, len(receivers)))

    def broken(self, colours: np.ndarray) -> np.ndarray:
        """Return the edges whose ends have one colour."""
        return self._edges[colours[self._edges[:, 0]] == colours[self._edges[:, 1]]]

    def guess(self, potentials: np.ndarray, n_steps: int, trust: float = 1.0) -> np.ndarray:
        """Return a colouring that may break links. The potentials count by ``trust``."""
        losses = potentials.max(axis=0) - potentials
        colours = self._propagate(losses, n_steps, trust)
        for members in self._cliques:
            colours[members] = linear_sum_assignment(np.minimum(losses.T[members], _RULED_OUT))[1]
        return colours

    def _propagate(self, losses: np.ndarray, n_steps: int, trust: float) -> np.ndarray:
        """Run belief propagation with reinforcement."""
        own = np.where(
            np.isinf(losses), -np.inf, -trust * _STRONGEST * np.tanh(losses / _STRONGEST)
        )
        # Equal rows would otherwise stay equal, though a link parts them.
        own += 0.01 * np.random.default_rng(0).random(own.shape)
        beliefs, messages = own, np.zeros((len(own), len(self._senders)))
        for step in range(1, n_steps + 1):
            cavity = beliefs.take(self._senders, axis=1) - np.roll(messages, len(self._loose), 1)
            cavity /= exponentiate(cavity)[0]
            messages += _DAMPING * (np.log(1 + _LEAST_CHANCE - cavity) - messages)
            memory = _REINFORCEMENT * step / n_steps * (beliefs - beliefs.max(axis=0))
            beliefs = own + memory + np.array([self._inbox @ each for each in messages])
            colours = beliefs.argmax(axis=0)
            if step >= _LEAST_STEPS and np.diff(colours[self._loose]).all():
                break
        return colours

    def fuse(self, potentials: np.ndarray, colours: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Take each part of another colouring that can be taken alone, is sound, and gains."""
        first, second = self._edges.T
        entangled = (others[first] == colours[second]) | (colours[first] == others[second])
        parts = connected(self._edges[entangled], len(colours))
        changes = potentials[others, self._nodes] - potentials[colours, self._nodes]
        gains = np.bincount(parts, changes)
        gains[parts[self._edges[others[first] == others[second]]]] = 0.0
        return np.where(gains[parts] > _LEAST_GAIN, others, colours)

    def polish(self, potentials: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """Swap two colours along any Kempe chain that gains by it."""
        k = len(potentials)
        for _ in range(_MAX_SWEEPS if len(self._loose) else 0):
            earlier = colours
            # Each sum pairs the colours off, and any two are paired by one sum.
            for total in range(k):
                colours = self.fuse(potentials, colours, (total - colours) % k)
            if np.array_equal(colours, earlier):
                break
        return colours
