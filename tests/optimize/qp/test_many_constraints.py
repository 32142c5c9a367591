"""Block pivoting agrees with the active-set methods, and scales to many constraints."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, isotonic_regression

from mlproj.optimize import Operator, Status, minimize, solve_qp
from mlproj.optimize.qp import _projector
from mlproj.optimize.qp import _solve_qp as _qp
from mlproj.optimize.qp._block_pivoting import BlockPivoting
from mlproj.optimize.qp._conjugate import _PrimalActiveSet
from mlproj.optimize.qp._dual import DualActiveSet
from mlproj.optimize.qp._projection import NoProjection


@pytest.fixture
def no_fallback(monkeypatch):
    """Make the methods that add one constraint at a time fail."""
    for module in (_projector, _qp):
        monkeypatch.setattr(module, "minimize_quadratic", None)
    monkeypatch.setattr(_projector, "DualActiveSet", None)


def degenerate_constraints(rng, n, m):
    """Sparse constraints of all scales around one point: dependent, equal and tight ones too."""
    A = sparse.random(m, n, 3 / n, random_state=rng, data_rvs=lambda k: rng.normal(size=k)).tocsr()
    A = sparse.vstack([A, A[:5] + A[5:10], A[:3], np.ones((1, n))], "csr")
    A = sparse.csr_array(sparse.diags(10 ** rng.uniform(-2, 2, A.shape[0])) @ A)
    point = rng.normal(size=n) * (rng.random(n) < 0.7)
    values = np.append(point, A @ point)
    below, above = rng.choice([0, 1, np.inf], (2, len(values)), p=[0.2, 0.3, 0.5])
    return A, values - below, values + above


@pytest.mark.parametrize("form", [sparse.csr_array, np.asarray], ids=["sparse", "dense"])
@pytest.mark.parametrize("seed", range(15))
def test_block_pivoting_equals_the_dual_active_set(seed, form):
    rng, n = np.random.default_rng(seed), 90
    A, lower, upper = degenerate_constraints(rng, n, rng.choice([12, 60, 150]))
    root = sparse.random(n, n, 0.02, random_state=rng).toarray() + np.diag(rng.uniform(0.3, 3, n))
    H, gradient = root @ root.T + 0.1 * np.eye(n), 5 * rng.normal(size=n)
    noise = 1e-15 * np.append(np.ones(n), abs(A) @ np.ones(n))
    pivoting, found = BlockPivoting(form(H), form(A.toarray()), noise, is_definite=True), None
    for moved in (gradient, gradient + 0.1 * rng.normal(size=n)):
        found = pivoting.project(moved, lower, upper, found)
        plain = DualActiveSet(np.linalg.cholesky(H), moved, A.toarray(), noise).project(
            lower, upper
        )
        assert_allclose(found.step, plain.step, atol=1e-9)
        normal_sum = found.multipliers[:n] + found.multipliers[n:] @ A
        assert_allclose(moved + H @ found.step + normal_sum, 0, atol=1e-9)
        assert np.all((found.multipliers * found.face >= 0) | (lower == upper))
        assert not found.multipliers[found.face == 0].any()


@pytest.mark.parametrize("seed", range(10))
def test_singular_programs_agree_with_cvxpy(seed, no_fallback):
    rng, n = np.random.default_rng(seed), 300
    A, lower, upper = degenerate_constraints(rng, n, 200)
    lower[:n], upper[:n] = np.maximum(lower[:n], -9), np.minimum(upper[:n], 9)
    root, q = sparse.random(seed * 20 + 1, n, 0.01, random_state=rng), rng.normal(size=n)
    linear = LinearConstraint(A, lower[n:], upper[n:])
    result = solve_qp(root.T @ root, q, bounds=Bounds(lower[:n], upper[:n]), constraints=linear)
    x = cp.Variable(n)
    values, low, high = cp.hstack([x, A @ x]), np.isfinite(lower), np.isfinite(upper)
    limits = [values[low] >= lower[low], values[high] <= upper[high]]
    best = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), limits).solve("CLARABEL")
    assert result.success and result.violation == 0 and result.fun == pytest.approx(best, rel=1e-6)
    active = result.bound_multipliers != 0
    assert np.all((result.x == lower[:n]) | (result.x == upper[:n]), where=active)


def chain(n):
    identity = sparse.identity(n, format="csr")
    return identity, LinearConstraint(identity[1:] - identity[:-1], 0)


@pytest.mark.parametrize("metric", ["hess", "hessp", "none", "solve_qp"])
def test_isotonic_regression_from_an_infeasible_start_makes_no_square_matrix(metric, no_fallback):
    n, path = 6000, []
    rng = np.random.default_rng(0)
    target, weights = np.linspace(0, 3, n) + rng.normal(size=n), rng.uniform(0.5, 2, n)
    linear, H = chain(n)[1], sparse.diags(weights)
    given = {"hess": {"hess": lambda x: H}, "hessp": {"hessp": lambda x, v: weights * v}}
    tracemalloc.start()
    if metric == "solve_qp":
        result = solve_qp(H, -weights * target, constraints=linear)
    else:
        result = minimize(
            lambda x: (weights @ (x - target) ** 2 / 2, weights * (x - target)),
            target,
            jac=True,
            constraints=linear,
            callback=lambda x: path.append(np.diff(x).min()),
            **given.get(metric, {}),
        )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = isotonic_regression(target, weights=weights).x
    assert result.success and min(path, default=0) > -1e-12 and peak < n**2
    assert_allclose(result.x, exact, atol=1e-6)
    assert_allclose(result.multipliers[0], np.cumsum(weights * (exact - target))[:-1], atol=1e-4)


@pytest.mark.parametrize("n", [150, 3000])
def test_a_contradiction_among_many_constraints_is_proved(n):
    identity, linear = chain(n)
    ends = LinearConstraint(identity[[20]] - identity[[10]], -np.inf, -1)
    for result in (
        solve_qp(identity, np.ones(n), constraints=[linear, ends]),
        minimize(lambda x: x @ x, np.zeros(n), jac=lambda x: 2 * x, constraints=[linear, ends]),
    ):
        assert result.status is Status.INFEASIBLE
        assert result.conflict == [*((0, index) for index in range(10, 20)), (1, 0)]


def test_an_unbounded_program_with_many_constraints_gives_its_ray():
    result = solve_qp(sparse.csr_array((300, 300)), -np.ones(300), constraints=chain(300)[1])
    assert result.status is Status.UNBOUNDED
    assert result.ray.sum() > 0 and np.diff(result.ray).min() > -1e-12


def test_a_nonlinear_constraint_beside_many_linear_ones(no_fallback):
    n, violations = 2000, []
    target, (identity, linear) = 3 + np.random.default_rng(0).normal(size=n), chain(n)
    ball = NonlinearConstraint(
        lambda x: x @ x, -np.inf, n, jac=lambda x: 2 * x, hess=lambda x, v: 2 * v[0] * identity
    )
    result = minimize(
        lambda x: ((x - target) @ (x - target) / 2, x - target),
        target,
        jac=True,
        hess=lambda x: identity,
        constraints=[linear, ball],
        options={"start_callback": violations.append},
    )
    # The projection onto a cone and a ball is that onto the cone, scaled.
    exact = isotonic_regression(target).x
    assert result.success and violations[0] > 0 > violations[-1]
    assert_allclose(result.x, exact * np.sqrt(n) / np.linalg.norm(exact), atol=1e-7)


@pytest.mark.parametrize("lower", [-np.inf, -0.3])
@pytest.mark.parametrize("smoothing", [1e4, 1e6, 1e8])
def test_pivoting_solves_an_ill_conditioned_smoother(smoothing, lower, no_fallback):
    n = 400
    y = np.sin(np.linspace(0, 6, n)) + np.random.default_rng(0).normal(size=n)
    identity = chain(n)[0]
    bends = identity[2:] - 2 * identity[1:-1] + identity[:-2]
    H = identity + smoothing * bends.T @ bends

    def objective(x):
        rough = smoothing * (bends @ x)
        return ((x - y) @ (x - y) + rough @ (bends @ x)) / 2, x - y + bends.T @ rough

    direct = solve_qp(H, -y, bounds=Bounds(lower))
    stepped = minimize(objective, np.zeros(n), jac=True, hess=lambda x: H, bounds=Bounds(lower))
    assert direct.success and stepped.success
    assert_allclose(direct.x, stepped.x, atol=1e-6)
    assert_allclose(objective(direct.x)[1] + direct.bound_multipliers, 0, atol=1e-5)


def test_a_slight_slope_along_a_flat_direction_is_not_taken_for_rounding():
    steps = chain(300)[1].A
    q = steps.T @ np.random.default_rng(0).normal(size=299) + 1e-6
    assert solve_qp(steps.T @ steps, q).status is Status.UNBOUNDED


def test_a_stalled_conjugate_gradient_solve_is_no_projection(monkeypatch):
    def project():
        metric = Operator(lambda v: v, np.ones(2))
        projector = _projector.Projector(metric, -np.ones(2), np.empty((0, 2)), np.zeros(2))
        return projector.project(np.zeros(2), np.full(2, np.inf))

    assert_allclose(project().step, 1)
    monkeypatch.setattr(_PrimalActiveSet, "_release", lambda *given, **named: None)
    monkeypatch.setattr(_PrimalActiveSet, "_minimise_on_face", lambda *given: True)
    with pytest.raises(NoProjection):
        project()


def test_pivoting_allows_for_the_rounding_of_a_long_sum(no_fallback):
    n = 10_007
    total = LinearConstraint(np.ones(n), 1, 1)
    result = solve_qp(sparse.identity(n), np.zeros(n), bounds=Bounds(0), constraints=total)
    assert result.success
    assert_allclose(result.x, 1 / n)


def test_bounds_alone_need_no_general_solver(no_fallback, monkeypatch):
    monkeypatch.setattr(_projector, "BlockPivoting", None)
    H, q = np.eye(3) + 0.5, np.array([-3.0, 1, 1])
    result = minimize(
        lambda x: x @ (H @ x / 2 + q),
        np.ones(3),
        jac=lambda x: H @ x + q,
        hess=lambda x: H,
        bounds=Bounds(0),
    )
    assert_allclose(result.x, [2, 0, 0])


def pivots_on_convex_regression(seed):
    """Whether pivoting solves a fit under second differences, whose vertices are degenerate."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([90, 200]))
    root = sparse.random(rng.integers(1, 2 * n), n, 2 / n, random_state=rng)
    root = root @ sparse.diags(10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 1, 2.5])))
    H = sparse.csr_array(root.T @ root + sparse.diags(10 ** rng.uniform(-3, 0, n)))
    steps, bound = chain(n)[1].A, np.full(n, rng.choice([0.5, np.inf]))
    y = np.linspace(-1, 1, n) ** rng.choice([2, 3]) + rng.normal(size=n) * rng.choice([0.01, 1])
    A, is_definite = steps[1:] - steps[:-1], bool(seed // 4 % 2)
    noise = is_definite * 1e-15 * np.append(np.ones(n), abs(A) @ np.ones(n))
    limits = np.append(-bound, np.zeros(n - 2)), np.append(bound, np.full(n - 2, np.inf))
    return bool(BlockPivoting(H, A, noise, is_definite).project(-H @ y, *limits, None))


def test_the_interior_point_method_predicts_degenerate_faces():
    # These are at the edge of what it solves, so rounding may cost one of them.
    seeds = [10, 50, 98, 106, 146, 206, 330, 370, 394, 402, 414, 434]
    assert sum(map(pivots_on_convex_regression, seeds)) >= len(seeds) - 1


def test_hessian_products_under_many_constraints_need_few_factorisations(no_fallback, monkeypatch):
    rng, n, calls, plain = np.random.default_rng(0), 250, [], BlockPivoting._factor
    monkeypatch.setattr(BlockPivoting, "_factor", lambda *given: calls.append(1) or plain(*given))
    A, lower, upper = degenerate_constraints(rng, n, 150)
    root, y = 3 * sparse.random(n, n, 2 / n, random_state=rng), rng.normal(size=n)
    H = sparse.csr_array(root.T @ root + sparse.diags(10 ** rng.uniform(-2, 0, n)))
    result = minimize(
        lambda x: ((x - y) @ (H @ (x - y)) / 2, H @ (x - y)),
        y,
        jac=True,
        hessp=lambda x, v: H @ v,
        bounds=Bounds(lower[:n], upper[:n]),
        constraints=LinearConstraint(A, lower[n:], upper[n:]),
    )
    assert result.success and len(calls) < 570
