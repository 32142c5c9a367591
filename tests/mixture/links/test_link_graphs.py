"""Sums, searches and proofs on graphs of cannot-links, against enumeration."""

from itertools import combinations, pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from mlproj.mixture.links import _ordering
from mlproj.mixture.links._backtracking import colour
from mlproj.mixture.links._conflicts import shrink
from mlproj.mixture.links._posterior import Graph
from mlproj.mixture.links._recolouring import Recolouring

pytestmark = pytest.mark.filterwarnings("error")


def small_graph(seed):
    rng = np.random.default_rng(seed)
    k = rng.integers(2, 5)
    n, density = rng.integers(1, 12 - k), rng.choice([0.2, 0.5, 0.9])
    pairs = [pair for pair in combinations(range(n), 2) if rng.random() < density]
    known = np.where(rng.random(n) < 0.15, rng.integers(k, size=n), -1)
    # A scale of 0 ties every colouring, and one of 3,000 underflows all but the best.
    potentials = rng.normal(size=(k, n)) * rng.choice([0, 1, 30, 3000])
    potentials[(known >= 0) & (known != np.arange(k)[:, None])] = -np.inf
    return np.array(pairs, int).reshape(-1, 2), known, potentials


def colourings(edges, known, k):
    every = np.array(list(product(range(k), repeat=len(known))))
    obeys = np.all(every[:, edges[:, 0]] != every[:, edges[:, 1]], axis=1)
    return every[obeys & np.all((known < 0) | (every == known), axis=1)]


def graph_of(edges, potentials, known=None):
    k, n = potentials.shape
    complete = colour(edges, np.full(n, -1) if known is None else known, k, 10_000).complete
    return Graph(edges, n, k, lambda suspects=None: complete and complete())


def score(potentials, colours):
    return potentials[colours, np.arange(potentials.shape[1])].sum(axis=-1)


@pytest.mark.parametrize("batch", range(6))
def test_small_graphs_equal_enumeration(batch):
    for edges, known, potentials in map(small_graph, range(100 * batch, 100 * batch + 100)):
        k, allowed = len(potentials), colourings(edges, known, len(potentials))
        outcome = colour(edges, known, k, 10_000)
        assert (outcome.conflict is None) == bool(len(allowed))
        if not len(allowed):
            continue
        assert outcome.complete().tolist() in allowed.tolist()
        graph, scores = graph_of(edges, potentials, known), score(potentials, allowed)
        soft, hard = graph.infer(potentials, None), graph.infer(potentials, None, hard=True)
        chances = np.exp(scores - logsumexp(scores))
        assert graph.is_exact
        assert_allclose(soft.log_total, logsumexp(scores), atol=1e-9)
        assert_allclose(soft.beliefs, [chances @ (allowed == j) for j in range(k)], atol=1e-9)
        best = hard.beliefs.argmax(axis=0)
        assert best.tolist() in allowed.tolist()
        assert_allclose([hard.log_total, score(potentials, best)], scores.max(), atol=1e-9)


def test_nothing_can_be_left_out_of_a_conflict():
    n_conflicts = 0
    for edges, known, potentials in map(small_graph, range(200)):
        k = len(potentials)
        if (conflict := colour(edges, known, k, 10_000).conflict) is None:
            continue
        n_conflicts += 1
        kept, nodes = shrink(edges, known, k, conflict)
        edges, known = edges[kept], np.where(np.isin(range(len(known)), nodes), known, -1)
        assert not len(colourings(edges, known, k))
        assert all(len(colourings(np.delete(edges, e, 0), known, k)) for e in range(len(edges)))
        for node in nodes:
            assert len(colourings(edges, np.where(np.arange(len(known)) == node, -1, known), k))
    assert n_conflicts > 30


def test_a_long_path_and_a_long_ring_equal_a_product_of_matrices():
    k, n = 4, 600
    potentials, path = np.random.default_rng(0).normal(size=(k, n)), list(pairwise(range(n)))
    chain, apart, total = np.diag(np.exp(potentials[:, 0])), 1 - np.eye(k), 0.0
    for own in potentials.T[1:]:
        chain = chain @ apart * np.exp(own)
        total, chain = total + np.log(chain.sum()), chain / chain.sum()
    for edges, expected in (
        (path, total),
        ([*path, (0, n - 1)], total + np.log(1 - chain.trace())),
    ):
        graph = graph_of(np.array(edges), potentials)
        assert graph.is_exact
        assert_allclose(graph.infer(potentials, None).log_total, expected)


@pytest.mark.parametrize(("k", "size"), [(10, 10), (30, 30), (40, 25)])
def test_cliques_get_their_best_assignment_and_small_ones_are_exact(k, size):
    potentials = 3 * np.random.default_rng(0).normal(size=(k, 20 * size))
    edges = np.vstack([np.array(list(combinations(range(size), 2))) + size * x for x in range(20)])
    graph = graph_of(edges, potentials)
    best = [linear_sum_assignment(-each.T)[1] for each in np.split(potentials, 20, axis=1)]
    assert graph.is_exact == (k == 10)
    found = graph.infer(potentials, None, True).beliefs.argmax(axis=0)
    assert found.tolist() == np.ravel(best).tolist()
    assert graph.infer(potentials, None).beliefs.reshape(k, 20, size).sum(axis=2).max() < 1 + 1e-9


def test_two_colours_are_exact_however_tangled():
    rng = np.random.default_rng(0)
    sides, potentials = np.arange(400) % 2, rng.normal(size=(2, 400)) / 20
    edges = np.unique(np.sort(2 * rng.integers(200, size=(4000, 2)) + [0, 1]), axis=0)
    graph = graph_of(edges, potentials)
    assert graph.is_exact
    both = score(potentials, np.array([sides, 1 - sides]))
    assert_allclose(graph.infer(potentials, None).log_total, logsumexp(both))


def test_clamped_nodes_give_a_lower_bound_that_sums_over_the_rest(monkeypatch):
    monkeypatch.setattr(_ordering, "_widest_scope", lambda n_nodes, k: 1)
    n_clamped = 0
    for edges, known, potentials in map(small_graph, range(300)):
        if not len(allowed := colourings(edges, known, len(potentials))):
            continue
        if (graph := graph_of(edges, potentials, known)).is_exact:
            continue
        n_clamped += 1
        found, clamped = (
            graph.infer(potentials, None),
            graph._core[graph._intractable[graph._clamped]],
        )
        agrees = np.all(allowed[:, clamped] == found.colouring.colours[graph._clamped], axis=1)
        assert_allclose(found.log_total, logsumexp(score(potentials, allowed[agrees])), atol=1e-9)
        best = graph.infer(potentials, found.colouring, hard=True).beliefs.argmax(axis=0)
        assert best.tolist() in allowed.tolist()
    assert n_clamped > 15


@pytest.mark.parametrize(("k", "degree"), [(3, 5), (3, 10), (5, 16)])
def test_the_rows_lead_to_a_colouring_that_backtracking_misses(k, degree):
    rng = np.random.default_rng(0)
    truth, edges = rng.integers(k, size=1000), rng.integers(1000, size=(650 * degree, 2))
    edges = np.unique(np.sort(edges[truth[edges[:, 0]] != truth[edges[:, 1]]]), axis=0)
    potentials = rng.normal(size=(k, 1000)) + (truth == np.arange(k)[:, None])
    graph = Graph(edges, 1000, k, lambda *suspects: pytest.fail("gave up") if suspects else None)
    best = graph.infer(potentials, None, hard=True).beliefs.argmax(axis=0)
    assert np.all(best[edges[:, 0]] != best[edges[:, 1]])
    assert score(potentials, best) >= score(potentials, truth)


def planted_graph(k, degree, n=500):
    """Return random edges that a hidden colouring obeys, that colouring, and random potentials."""
    rng = np.random.default_rng(1)
    truth = rng.integers(k, size=n)
    edges = np.random.default_rng(0).integers(n, size=(int(n * degree / 2 * k / (k - 1)), 2))
    edges = np.unique(np.sort(edges[truth[edges[:, 0]] != truth[edges[:, 1]]]), axis=0)
    return edges, truth, rng.normal(size=(k, n))


def test_a_colouring_is_found_when_the_potentials_mislead():
    edges, _, potentials = planted_graph(5, 19)
    graph = Graph(edges, 500, 5, lambda *suspects: pytest.fail("gave up") if suspects else None)
    best = graph.infer(potentials, None, hard=True).beliefs.argmax(axis=0)
    assert np.all(best[edges[:, 0]] != best[edges[:, 1]])


def test_kempe_chains_undo_a_permutation_of_the_colours():
    edges, truth, _ = planted_graph(4, 12)
    potentials = 1.0 * (truth == np.arange(4)[:, None])
    assert np.all(Recolouring(edges, 500).swap_kempe_chains(potentials, (truth + 1) % 4) == truth)


def test_belief_propagation_improves_a_poor_first_colouring():
    edges, truth, noise = planted_graph(4, 7)
    potentials = noise + 3 * (truth == np.arange(4)[:, None])
    best = graph_of(edges, potentials).infer(potentials, None, hard=True).beliefs.argmax(axis=0)
    assert score(potentials, best) >= score(potentials, truth)


def test_searches_that_fail_become_rarer(monkeypatch):
    edges, _, potentials = planted_graph(4, 7)
    graph, colouring, searches, propose = graph_of(edges, potentials), None, [], Recolouring.propose
    monkeypatch.setattr(Recolouring, "propose", lambda *x: searches.append(1) or propose(*x))
    for _ in range(30):
        colouring = graph.infer(potentials, colouring).colouring
    assert 0 < len(searches) < 15
