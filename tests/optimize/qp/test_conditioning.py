"""Ill-conditioned and dense constraints are solved by pivoting, with a suitable factorisation."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, nnls
from scipy.sparse.linalg import aslinearoperator, spilu, splu

from mlproj.optimize import minimize, solve_qp
from mlproj.optimize.qp import _conjugate, _kkt
from mlproj.optimize.qp._block_pivoting import BlockPivoting


def bends(n):
    identity = sparse.csr_array(sparse.identity(n))
    return identity[2:] - 2 * identity[1:-1] + identity[:-2]


@pytest.fixture
def factored(monkeypatch):
    """Record the size and the column ordering of each sparse factorisation."""
    calls = []

    def record(matrix, ordering, *settings):
        calls.append((matrix.shape[0], ordering))
        return splu(matrix, ordering, *settings)

    monkeypatch.setattr(_kkt, "splu", record)
    return calls


CURVES = {"root": np.sqrt, "square": np.square, "wave": lambda t: np.sin(6 * t)}


@pytest.mark.parametrize("curve", CURVES)
def test_convex_regression_meets_its_optimality_conditions(curve):
    n = 3000
    t = np.linspace(0, 1, n)
    y = CURVES[curve](t) + 0.1 * np.random.default_rng(0).normal(size=n)
    result = solve_qp(sparse.identity(n), -y, constraints=LinearConstraint(bends(n), 0))
    assert result.success and result.method == "block-pivoting" and result.nit < 100
    # The residual is orthogonal to the fit and to lines, and no hinge can reduce it.
    residual = result.x - y
    assert_allclose([residual.sum(), residual @ t, residual @ result.x], 0, atol=1e-6)
    assert np.cumsum(np.cumsum(residual)).min() > -1e-6 * n
    assert np.diff(result.x, 2).min() > -1e-13


@pytest.mark.parametrize("form", [sparse.csr_array, np.asarray], ids=["sparse", "dense"])
@pytest.mark.parametrize("seed", range(3))
def test_a_projection_on_convex_sequences_equals_a_fit_of_hinges(seed, form):
    rng, n = np.random.default_rng(seed), 250
    t = np.linspace(-1, 1, n)
    y, scales = t**3 + 0.1 * rng.normal(size=n), 10 ** rng.uniform(-1, 1, n)
    pivoting = BlockPivoting(
        form(np.diag(scales**2)), form(bends(n).toarray()), np.zeros(2 * n - 2), is_definite=True
    )
    lower = np.append(np.full(n, -np.inf), np.zeros(n - 2))
    found = pivoting.project(-(scales**2) * y, lower, np.full(len(lower), np.inf), None)
    basis = np.column_stack([np.maximum(t[:, None] - t[:-1], 0), -1 - t, t**0, -(t**0)])
    weights = nnls(scales[:, None] * basis, scales * y, maxiter=100 * n)[0]
    assert_allclose(found.step, basis @ weights, atol=1e-7)


@pytest.mark.parametrize("n_copies", [1, 10])
def test_huge_multipliers_do_not_hide_an_inconsistent_face(n_copies):
    # Within the bounds the total is at most zero, but it must be at least one.
    n = 100
    pivoting = BlockPivoting(np.eye(n), np.ones((n_copies, n)), np.zeros(n + n_copies), True)
    lower = np.append(np.full(n, -np.inf), np.ones(n_copies))
    upper = np.append(np.zeros(n), np.full(n_copies, np.inf))
    assert pivoting.project(-np.ones(n), lower, upper, None) is None


def test_equalities_on_a_grid_need_no_pivoting(factored):
    k, n = 20, 22**2
    inner = sparse.eye(k, k + 2, 1)
    laplacian = sparse.kron(bends(k + 2), inner) + sparse.kron(inner, bends(k + 2))
    y, source = 2 + np.random.default_rng(0).normal(size=n), -1 / k**2
    heat = LinearConstraint(laplacian, source, source)
    result = solve_qp(sparse.identity(n), -y, bounds=Bounds(0, 2.1), constraints=heat)
    x = cp.Variable(n)
    limits = [laplacian @ x == source, x >= 0, x <= 2.1]
    best = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - y @ x), limits).solve("CLARABEL")
    assert result.success and result.fun == pytest.approx(best, rel=1e-7)
    assert {ordering for _, ordering in factored} == {"NATURAL"}


@pytest.mark.parametrize("seed", [6, 13, 15, 18])
def test_a_degenerate_linear_program_needs_row_exchanges(seed):
    rng, n = np.random.default_rng(seed), 150
    A = sparse.random(80, n, 0.03, random_state=rng, data_rvs=rng.standard_normal)
    # The optimality conditions hold at x, where fewer variables are positive than A has rows.
    x = rng.random(n) * (rng.random(n) < 0.4) * 100
    q = A.T @ rng.normal(size=80) + rng.random(n) * (x == 0)
    balance = LinearConstraint(A, A @ x, A @ x)
    result = solve_qp(sparse.csr_array((n, n)), q, bounds=Bounds(0), constraints=balance)
    assert result.success and result.fun == pytest.approx(q @ x, rel=1e-9)
    assert result.method == "block-pivoting" and result.nit < 30


@pytest.mark.parametrize(("links", "n_orderings"), [("chain", 0), ("random", 1)])
def test_a_narrow_band_needs_no_search_for_an_ordering(monkeypatch, links, n_orderings):
    calls, n, rng = [], 400, np.random.default_rng(0)
    monkeypatch.setattr(_kkt, "spilu", lambda *a, **k: calls.append(1) or spilu(*a, **k))
    identity = sparse.identity(n, format="csr")
    first, second = (
        np.arange(1, n),
        np.arange(n - 1) if links == "chain" else rng.integers(n, size=n - 1),
    )
    rises = LinearConstraint(identity[first] - identity[second], 0)
    assert solve_qp(identity, rng.normal(size=n), constraints=rises).success
    assert len(calls) == n_orderings


def test_many_dense_constraints_are_condensed_onto_the_few_variables():
    rng, m = np.random.default_rng(0), 2000
    A, y = rng.normal(size=(m, 30)), 3 * rng.normal(size=30)
    tracemalloc.start()
    result = solve_qp(np.eye(30), -y, constraints=LinearConstraint(A, ub=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and peak < 8 * m**2 / 4
    assert_allclose(result.x + result.multipliers[0] @ A, y, atol=1e-9)


def test_conjugate_gradients_factor_many_sparse_constraints_sparsely(monkeypatch):
    monkeypatch.setattr(_conjugate, "_FaceBasis", None)
    n = 300
    t = np.linspace(0, 1, n)
    y, hinges = np.random.default_rng(0).normal(size=n), np.abs(t[:, None] - t[::10])
    # The fit is linear between every tenth point, and convex at those.
    upper = np.where(np.arange(1, n - 1) % 10, 0, np.inf)
    result = solve_qp(
        aslinearoperator(sparse.identity(n)), -y, constraints=LinearConstraint(bends(n), 0, upper)
    )
    basis = np.column_stack([hinges, -t, t**0, -(t**0)])
    assert result.success and result.method == "conjugate-gradients"
    assert_allclose(result.x, basis @ nnls(basis, y, maxiter=10_000)[0], atol=1e-9)


def test_an_optimum_at_which_every_term_of_the_gradient_vanishes():
    rng, n = np.random.default_rng(0), 100
    mixing = sparse.random(n, n, 0.05, random_state=rng) + sparse.identity(n)
    totals = mixing @ rng.uniform(1, 2, n)
    balance = LinearConstraint(sparse.hstack([sparse.identity(n), mixing]), totals, totals)
    P = sparse.diags(np.repeat([1.0, 0.0], n))
    result = solve_qp(P, np.zeros(2 * n), bounds=Bounds(-9, 9), constraints=balance)
    assert result.success and result.method == "block-pivoting" and result.fun < 1e-20


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("metric", ["diagonal", "banded", "products", "solve_qp"])
def test_dense_constraints_stay_out_of_the_sparse_factoriser(metric, stored, factored):
    rng, n = np.random.default_rng(0), 400
    A, y = rng.normal(size=(30, n)), rng.normal(size=n)
    H = sparse.diags(rng.uniform(1, 2, n)) + (metric != "diagonal") * bends(n).T @ bends(n)
    H.eliminate_zeros()
    limits = LinearConstraint(stored(A), ub=-1)
    if metric == "solve_qp":
        result = solve_qp(H, -y, constraints=limits)
    else:
        second = {"hessp": lambda x, v: H @ v} if metric == "products" else {"hess": lambda x: H}
        result = minimize(
            lambda x: (x @ (H @ x / 2 - y), H @ x - y), y, jac=True, constraints=limits, **second
        )
    x = cp.Variable(n)
    objective = cp.Minimize(cp.quad_form(x, cp.psd_wrap(H)) / 2 - y @ x)
    best = cp.Problem(objective, [A @ x <= -1]).solve("CLARABEL")
    assert result.success and result.fun == pytest.approx(best, rel=1e-7)
    assert all(size == n for size, _ in factored)
