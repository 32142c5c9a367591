"""Each compiled variant that this machine can run equals the NumPy kernels."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import multivariate_normal
from threadpoolctl import threadpool_limits

import mlproj
from mlproj._kernels import SingularCovarianceError, _common_axes, _covariance
from mlproj._kernels.gaussian._kernels import CentredKernel, QuadraticKernel
from mlproj._kernels.gaussian._missing import MissingKernel
from mlproj._kernels.linear import _scores
from mlproj._kernels.native import _compiled
from mlproj._linear.families import Binary, Multinomial
from mlproj.mixture.estep._passes import Cut, Rows
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._parts import Categorical, Poisson
from mlproj.mixture.starts._clusterings import Points

each_variant = pytest.mark.parametrize("variant", _compiled.AVAILABLE[1:])
FORMS = {
    "rows first": np.ascontiguousarray,
    "columns first": np.asfortranarray,
    "float32": lambda X: X.astype(np.float32),
    "float32 columns": lambda X: np.asfortranarray(X, np.float32),
    "strided": lambda X: np.repeat(np.repeat(X, 2, 0), 3, 1)[::2, ::3],
    "backwards": lambda X: X[::-1].copy()[::-1],
    "unaligned": lambda X: np.frombuffer(b"." + X.tobytes(), offset=1).reshape(X.shape),
}
each_form = pytest.mark.parametrize("form", FORMS)


def table(rng, form, n, d):
    X = FORMS[form](rng.normal(size=(n, d)))
    X.flags.writeable = False
    return X


@pytest.fixture
def both(monkeypatch):
    """Return a function that checks a variant against NumPy, to a share of the largest value."""

    def check(variant, compute):
        results = []
        for active in (variant, "numpy"):
            monkeypatch.setattr(_compiled, "ACTIVE", active)
            results.append(compute())
        for found, wanted in zip(*results, strict=True):
            size = np.max(np.abs(wanted), initial=0, where=np.isfinite(wanted))
            assert_allclose(found, wanted, rtol=1e-12, atol=1e-13 * size + 1e-100)

    return check


def mixture(rng, k, d, diagonal, spread=2.0):
    roots = np.eye(d) + rng.normal(size=(k, d, d)) / (2 * d)
    covariances = rng.uniform(0.5, 2, (k, d)) if diagonal else roots @ roots.transpose(0, 2, 1)
    return Parameters(rng.dirichlet(np.ones(k)), spread * rng.normal(size=(k, d)), covariances)


@each_variant
@each_form
@pytest.mark.parametrize("kind", ["quadratic", "diagonal", "centred"])
@pytest.mark.parametrize(
    ("n", "d", "k"), [(0, 2, 2), (1, 1, 1), (63, 3, 5), (333, 8, 7), (130, 17, 4)]
)
def test_the_e_step(both, variant, form, kind, n, d, k):
    rng = np.random.default_rng(n)
    parameters = mixture(rng, k, d, kind == "diagonal")
    kernel = (CentredKernel if kind == "centred" else QuadraticKernel)(parameters)
    X, weights = table(rng, form, n, d), rng.random(n) * (rng.random(n) < 0.9)
    labels = np.where(rng.random(n) < 0.2, rng.integers(k, size=n), -1).astype(np.int32)
    # Each two components belong to one class.
    by_class = Rows(X, weights, labels // 2, owners=tuple(j // 2 for j in range(k)))
    for rows in (Rows(X), Rows(X, weights, labels), by_class):

        def compute(rows=rows):
            densities = rows.log_densities(kernel)
            cut = Cut(np.sort(densities)[n // 3], 0.25) if n else None
            return [
                densities,
                rows.collect(kernel, np.transpose),
                *rows.expectation(kernel, 0.5, cut, None, False),
                *(rows.expectation(kernel, 0.5, cut, None, True) if n else ()),
            ]

        both(variant, compute)


@each_variant
@each_form
@pytest.mark.parametrize("kind", [QuadraticKernel, CentredKernel])
@pytest.mark.parametrize(
    ("n", "d", "k", "dof"),
    [(0, 2, 2, 5), (1, 1, 1, 1), (63, 0, 5, 5), (333, 5, 9, 0.5), (70, 2, 3, np.inf)],
)
def test_the_e_step_of_a_product_of_parts(both, variant, form, kind, n, d, k, dof):
    rng, sizes = np.random.default_rng(n), np.array([3, 1, 40])
    chances = np.hstack([rng.dirichlet(np.ones(size), k) for size in sizes])
    parts = Poisson(rng.uniform(1, 5, (k, 2))), Categorical(chances, sizes)
    kernel = replace(mixture(rng, k, d, not d), dof=dof, parts=parts).kernel(kind)
    cells = np.hstack([rng.poisson(3, (n, 2)), rng.integers(sizes, size=(n, 3))])
    cells = np.where(rng.random(cells.shape) < 0.1, np.nan, cells)
    labels = np.where(rng.random(n) < 0.2, rng.integers(k, size=n), -1).astype(np.int32)
    rows = Rows(FORMS[form](np.hstack([rng.standard_cauchy((n, d)), cells])), rng.random(n), labels)

    def compute():
        densities = rows.log_densities(kernel)
        cut = Cut(np.sort(densities)[n // 3], 0.25) if n else None
        sums = rows.expectation(kernel, 0.5, cut, None, n > 0)
        return [densities, rows.collect(kernel, np.transpose), *sums]

    both(variant, compute)


@each_variant
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("dof", [np.inf, 3])
@pytest.mark.parametrize(
    ("form", "n", "d", "k", "n_patterns", "share"),
    [
        ("rows first", 0, 2, 2, 1, 0.5),
        ("unaligned", 1, 1, 1, 1, 1.0),
        ("float32 columns", 333, 3, 5, 333, 0.4),
        ("strided", 200, 17, 3, 200, 0.1),
        ("columns first", 150, 17, 2, 150, 0.9),
        ("backwards", 300, 12, 4, 3, 0.5),
        ("float32", 140, 7, 2, 140, 0.002),
    ],
)
def test_the_e_step_with_missing_cells(
    both, variant, diagonal, dof, form, n, d, k, n_patterns, share
):
    rng = np.random.default_rng(n)
    gaps = (rng.random((n_patterns, d)) < share)[rng.integers(n_patterns, size=n)]
    X = np.where(gaps, np.nan, rng.normal(size=(n, d)))
    labels = np.where(rng.random(n) < 0.2, rng.integers(k, size=n), -1).astype(np.int32)
    plain = replace(mixture(rng, k, d, diagonal, spread=0.5), dof=dof)
    with_counts = replace(plain, parts=(Poisson(rng.uniform(1, 5, (k, 1))),))
    counted = Rows(FORMS[form](np.c_[X, rng.poisson(3, n)]), rng.random(n), labels)
    for parameters, rows in (plain, Rows(FORMS[form](X))), (with_counts, counted):
        kernel = parameters.kernel(partial(MissingKernel, missing_log_densities=-rng.random(d)))
        assert kernel.model

        def compute(rows=rows, kernel=kernel):
            densities = rows.log_densities(kernel)
            cut = Cut(np.sort(densities)[n // 3], 0.25) if n else None
            sums = rows.expectation(kernel, 0.5, cut, None, n > 0)
            return [densities, rows.collect(kernel, np.transpose), *sums]

        both(variant, compute)


@each_variant
def test_an_incomplete_row_has_the_same_density_beside_any_others(monkeypatch, variant):
    """Trimming compares log densities bit for bit."""
    monkeypatch.setattr(_compiled, "ACTIVE", variant)
    rng = np.random.default_rng(0)
    X = np.where(rng.random((100, 9)) < 0.4, np.nan, rng.normal(size=(100, 9)))
    kernel = MissingKernel(mixture(rng, 3, 9, False))
    alone = [Rows(row[None]).log_densities(kernel)[0] for row in X]
    assert_array_equal(Rows(X).log_densities(kernel), alone)


@pytest.mark.parametrize("variant", _compiled.AVAILABLE)
@pytest.mark.parametrize("noise", [1e-4, 1e-8, 1e-12])
def test_missing_cells_that_are_nearly_collinear(monkeypatch, variant, noise):
    """The observed cells' covariance is well-conditioned, so SciPy's density is accurate."""
    monkeypatch.setattr(_compiled, "ACTIVE", variant)
    rng = np.random.default_rng(0)
    root, units = rng.normal(size=(7, 9)), np.geomspace(1e-40, 1e40, 7)
    root[6] = root[5] + root[0]
    matrix, X = root @ root.T + noise * np.eye(7), rng.normal(size=(50, 9)) @ root.T
    X[:, 4:] = np.nan
    covariances = (matrix * np.outer(units, units))[None]
    kernel = MissingKernel(Parameters(np.ones(1), np.zeros((1, 7)), covariances))
    wanted = multivariate_normal(cov=matrix[:4, :4]).logpdf(X[:, :4]) - np.log(units[:4]).sum()
    # The least eigenvalue, and so the log determinant, is itself stored only to this accuracy.
    assert_allclose(Rows(X * units).log_densities(kernel), wanted, rtol=0, atol=1e-14 / noise)


@pytest.mark.parametrize("variant", _compiled.AVAILABLE)
def test_missing_cells_with_a_singular_precision_raise(monkeypatch, variant):
    monkeypatch.setattr(_compiled, "ACTIVE", variant)
    kernel = MissingKernel(Parameters(np.ones(1), np.zeros((1, 3)), np.eye(3)[None]))
    kernel._precisions[:] = 1
    with pytest.raises(SingularCovarianceError):
        Rows(np.array([[np.nan, np.nan, 0]])).log_densities(kernel)


@pytest.mark.parametrize("variant", _compiled.AVAILABLE[:2])
@pytest.mark.parametrize("d", [1, 2, 13, 32, 33])
def test_factors_and_definiteness_agree_with_eigenvalues(monkeypatch, variant, d):
    monkeypatch.setattr(_compiled, "ACTIVE", variant)
    rng = np.random.default_rng(d)
    stack, bounds = mixture(rng, 20, d, False).covariances, rng.uniform(0.5, 1, (20, d))
    bounds *= np.linspace(0.5, 2, 20)[:, None]
    factors = _covariance.precision_factors(stack)
    assert_array_equal(factors, np.triu(factors))
    assert_allclose(_covariance.squares(factors), np.linalg.inv(stack), atol=1e-12)
    wanted = np.linalg.eigvalsh(stack - bounds[:, None] * np.eye(d))[:, 0] > 0
    assert 0 < wanted.sum() < 20
    assert_array_equal(_covariance.exceed(stack, bounds), wanted)
    for bad in (0, -1, np.nan):
        stack[3, -1, -1] = bad
        assert np.flatnonzero(~_covariance.exceed(stack, 0)).tolist() == [3]
        with pytest.raises(SingularCovarianceError):
            _covariance.precision_factors(stack)


@each_variant
@pytest.mark.parametrize(("k", "d"), [(1, 1), (2, 2), (4, 7), (3, 12)])
def test_a_sweep_of_the_common_axes(both, variant, k, d):
    rng = np.random.default_rng(d)
    roots, costs = rng.normal(size=(k, d, d)), rng.random((k, d))
    costs[:, 2:4] = costs[:, :1]
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    both(variant, lambda: [_common_axes.jacobi_sweep(axes, _covariance.squares(roots), costs)])


@each_variant
@each_form
@pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 2), (63, 3, 5), (333, 17, 7)])
def test_a_step_of_k_means(both, variant, form, n, d, k):
    rng = np.random.default_rng(n)
    X, centres = table(rng, form, n, d), rng.integers(-2, 3, (k, d)) / 2
    centres[-1] = centres[0]
    points = Points(X.astype(float) if "32" in form else X, rng.random(n), trim=0.0)
    both(variant, lambda: points.lloyd_step(centres))


@each_variant
def test_a_cell_that_is_no_level_counts_for_none(monkeypatch, variant):
    monkeypatch.setattr(_compiled, "ACTIVE", variant)
    cells, starts = np.array([[-1, 0], [2, 1e300], [1, np.nan], [-np.inf, 0]]), np.array([0, 2, 3])
    assert _compiled.sum_by_level(cells, starts, np.ones((1, 4))).tolist() == [[0], [1], [2]]
    with pytest.raises(ValueError, match="starts must not fall"):
        _compiled.sum_by_level(cells, np.array([0, 5, 3]), np.ones((1, 4)))


@each_variant
@pytest.mark.parametrize("kind", [QuadraticKernel, CentredKernel])
def test_a_kernel_that_arrives_unaligned(both, variant, kind):
    rng, buffers = np.random.default_rng(0), []
    kernel, rows = kind(mixture(rng, 3, 4, False)), Rows(rng.normal(size=(50, 4)))
    assert kernel.model
    message = pickle.dumps(kernel, protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(b"." + bytes(each.raw()))[1:] for each in buffers]
    kernel = pickle.loads(message, buffers=shifted)
    both(variant, lambda: [rows.log_densities(kernel)])


@each_variant
@pytest.mark.parametrize("make", [QuadraticKernel, CentredKernel])
def test_the_e_step_with_far_components_and_one_of_no_weight(both, variant, make):
    rng = np.random.default_rng(0)
    parameters = mixture(rng, 4, 3, False, spread=300)
    parameters.weights[0] = 0
    rows = Rows(parameters.means[rng.integers(1, 4, size=500)] + rng.normal(size=(500, 3)))
    both(variant, lambda: rows.expectation(make(parameters), 1.0, None, None, True)[1:])


@each_variant
@each_form
@pytest.mark.parametrize("size", [0.5, 400])
@pytest.mark.parametrize(
    ("n", "d", "k", "groups"),
    [
        (0, 3, 2, ()),
        (1, 1, 2, ()),
        (200, 8, 2, ()),
        (333, 21, 2, (1,)),
        (97, 5, 2, (3, 1)),
        (150, 6, 5, (2,)),
    ],
)
def test_logistic_losses(both, variant, form, size, n, d, k, groups):
    rng, family = np.random.default_rng(n), Binary() if k == 2 else Multinomial(k)
    subsets = [_scores.Subsets(g, rng.integers(-1, g, n).astype(np.int8), None) for g in groups]
    labels, weights = rng.integers(k, size=n).astype(np.int8), rng.random((2, n))
    rows = _scores.LabelledRows(table(rng, form, n, d), labels, *weights, tuple(subsets))
    parameters, shares = size * rng.normal(size=(family.n_scores, d + 1)), rng.random(rows.n_means)
    for shift in (None, rng.normal(size=d)):
        both(variant, lambda shift=shift: _scores.sum_losses(rows, family, parameters, shift))
        if size < 1:
            arguments = rows, family, parameters, shift, shares, None
            both(variant, lambda arguments=arguments: _scores.sum_hessians(*arguments))


@each_variant
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("margin", [-1e300, -800, -30, 0, 1e-9, 5, 36, 37, 700, 1e300])
def test_one_extreme_row_keeps_its_digits(both, variant, k, margin):
    family, parameters = Binary() if k == 2 else Multinomial(k), np.eye(k, 2, -1)[k == 2 :]
    rows = _scores.LabelledRows(
        np.full((1, 1), float(margin)), np.ones(1, np.int8), *np.ones((2, 1))
    )
    both(variant, lambda: _scores.sum_losses(rows, family, parameters, None))


@each_variant
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_a_score_that_overflows_gives_no_finite_loss(monkeypatch, variant, k, bad):
    monkeypatch.setattr(_compiled, "ACTIVE", variant)
    parameters = np.zeros((k if k > 2 else 1, 2))
    parameters[k > 2 :][:1] = bad
    assert not np.isfinite(
        _compiled.logistic(np.ones((3, 1)), None, parameters, [1] * 3, [1] * 3)[0]
    )


@each_variant
@each_form
@pytest.mark.parametrize("n", [0, 5, 211])
def test_the_scan(both, variant, form, n):
    rng = np.random.default_rng(n)
    X = FORMS[form](np.where(rng.random((n, 7)) < 0.1, np.nan, rng.normal(size=(n, 7))))
    origin = rng.normal(size=7)
    for rows in (Rows(X), Rows(X, rng.random(n))):
        both(variant, lambda rows=rows: [*rows.column_sums(origin, 0.5), rows.row_totals(1)[3]])


@each_variant
def test_sparse_products(both, variant):
    rng = np.random.default_rng(0)
    X = sparse.csr_array(sparse.random(300, 40, 0.05, random_state=0))
    rows, move = (
        _scores.LabelledRows(X, np.zeros(300), *np.ones((2, 300))),
        rng.normal(size=(1, 41)),
    )
    curvature = rng.random((1, 300))
    both(variant, lambda: _scores.sum_products(rows, Binary(), curvature, move, None))


@each_variant
@pytest.mark.parametrize(("shape", "density"), [((300, 40), 0.05), ((50, 700), 0.2), ((0, 3), 1)])
def test_sparse_gram_matrices(both, variant, shape, density):
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.normal(size=shape) * (rng.random(shape) < density))
    factors = rng.random((2, shape[0]))
    both(variant, lambda: [_scores.gram(X, factors), _scores.gram(X, factors[:1])])


@pytest.mark.skipif(not _compiled.native, reason="The compiled kernels were not built.")
@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (0, 9, "variant is unknown"),
        (1, np.ones((4, 2), int), "X must be a matrix"),
        (1, np.ones(8), "X must be a matrix"),
        (2, np.ones(3), "origin has the wrong size"),
        (3, np.ones(4, np.float32), "weights must be float64"),
        (3, np.ones(8)[::2], "contiguous"),
        (4, None, "sums is needed"),
        (4, np.frombuffer(bytes(64)), "read-only"),
    ],
)
def test_the_door_refuses_wrong_arguments(place, value, message):
    arguments = [0, np.ones((4, 2)), np.ones(2), np.ones(4), np.empty((4, 2))]
    arguments[place] = value
    with pytest.raises((ValueError, BufferError), match=message):
        _compiled.native.scan(*arguments)


@pytest.mark.skipif(not _compiled.native, reason="The compiled kernels were not built.")
def test_a_damaged_sparse_matrix_is_refused():
    rows = np.int32([0, 5]), np.int32([0, 2])
    with pytest.raises(ValueError, match="index out of range"):
        _compiled.native.sparse_product(np.ones(2), *rows, np.ones(1), np.ones(3), np.zeros(3))
    with pytest.raises(ValueError, match="index out of range"):
        _compiled.native.sparse_gram(1, 2, np.ones(2), *rows, np.zeros((2, 2)))
    out = np.zeros((2, 3), np.int32), np.zeros((2, 3))
    with pytest.raises(ValueError, match="index out of range"):
        _compiled.native.spline_entries(rows[0], np.ones(2), np.ones(4), 0, 0, 3, *out)
    with pytest.raises(ValueError, match="size out of range"):
        _compiled.native.spline_entries(rows[1], np.ones(2), np.ones(8), 0, 1, 3, *out)


@pytest.mark.parametrize("variant", _compiled.AVAILABLE)
def test_sums_do_not_depend_on_the_threads(monkeypatch, variant):
    monkeypatch.setattr(_compiled, "ACTIVE", variant)
    rng = np.random.default_rng(0)
    rows, kernel = Rows(rng.normal(size=(200_000, 3))), QuadraticKernel(mixture(rng, 4, 3, False))
    threaded = rows.expectation(kernel, 1.0, None, None, True)
    with threadpool_limits(1):
        for pair in zip(threaded, rows.expectation(kernel, 1.0, None, None, True), strict=True):
            assert_array_equal(*pair)


def test_the_environment_chooses_the_kernels(capsys):
    mlproj.show_config()
    assert f"kernels: {_compiled.ACTIVE} " in capsys.readouterr().out
    command = [sys.executable, "-c", "import mlproj; mlproj.show_config()"]
    for value, said in (("numpy", "kernels: numpy "), ("sse", "MLPROJ_KERNELS is 'sse', but")):
        run = subprocess.run(
            command, env=os.environ | {"MLPROJ_KERNELS": value}, capture_output=True
        )
        assert said in (run.stdout + run.stderr).decode()


@each_variant
@pytest.mark.parametrize("d", [3, 16])
def test_two_classes_with_a_score_each(both, variant, d):
    rng = np.random.default_rng(0)
    rows = _scores.LabelledRows(rng.normal(size=(200, d)), np.arange(200) % 2, *np.ones((2, 200)))
    parameters = rng.normal(size=(2, d + 1))
    both(variant, lambda: _scores.sum_losses(rows, Multinomial(2), parameters, None))


def test_a_subclass_of_a_compiled_family_gets_its_own_loss():
    class Doubled(Binary):
        def loss(self, scores, labels):
            return tuple(2 * each for each in super().loss(scores, labels))

    rows = _scores.LabelledRows(np.ones((10, 2)), np.arange(10) % 2, *np.ones((2, 10)))
    assert_allclose(_scores.sum_losses(rows, Doubled(), np.zeros((1, 3)), None)[0], 20 * np.log(2))
