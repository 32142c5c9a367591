"""mclust's covariance models: their M-steps, their parameter counts, and the choice among them."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.optimize import minimize
from sklearn.datasets import load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

from mlproj import ConstrainedGaussianMixture as Mixture
from mlproj import InfeasibleConstraintsError
from mlproj import constraints as c
from mlproj._kernels import _common_axes
from mlproj.mixture import select_mixture
from mlproj.mixture.model._structure import MCLUST_MODELS

LABELS = np.repeat([0, 1, 2], [50, 100, 150])
# Three components on iris: the best known log-likelihood, and mclust's count of parameters.
IRIS = {
    "EII": (-401.802176, 15),
    "VII": (-384.314095, 17),
    "EEI": (-361.425522, 18),
    "VEI": (-339.468727, 20),
    "EVI": (-338.788848, 24),
    "VVI": (-306.860461, 26),
    "EEE": (-256.354043, 24),
    "VEE": (-237.560163, 26),
    "EVE": (-233.332601, 30),
    "VVE": (-215.240870, 32),
    "VEV": (-186.073283, 38),
    "EVV": (-205.535881, 42),
    "VVV": (-180.185477, 44),
}


@pytest.mark.parametrize("code", IRIS)
def test_iris_reaches_the_best_known_likelihood(code, assert_structure):
    X, (best, n_parameters) = load_iris().data, IRIS[code]
    model = Mixture(3, covariance_type=code, n_init=30, random_state=0).fit(X)
    assert_structure(model)
    total = model.score(X) * 150
    assert total >= best - 0.05
    assert model.bic(X) == pytest.approx(n_parameters * np.log(150) - 2 * total)
    certainty = np.log(model.predict_proba(X).max(axis=1)).sum()
    assert model.icl(X) == pytest.approx(model.bic(X) - 2 * certainty)
    assert_allclose(model.precisions_ @ model.covariances_, [np.eye(4)] * 3, atol=1e-10)


def scatters_by_label(X):
    return np.array([np.cov(X[j == LABELS].T, bias=True) for j in range(3)])


@pytest.mark.parametrize("code", MCLUST_MODELS)
@pytest.mark.parametrize("limited", ["none", "volumes", "ratio and bounds", "all"])
def test_the_eigenvalue_block_matches_cvxpy(code, limited):
    rng = np.random.default_rng(list((code + limited).encode()))
    X = np.einsum("ni,nij->nj", rng.normal(size=(300, 3)), rng.normal(size=(3, 3, 3))[LABELS])
    volume, ratio, floor, trace = rng.uniform([1, 2, 0.5, 3], [2, 6, 0.9, 6])
    logs = cp.Variable((3, 3))
    sums = cp.sum(logs, axis=1)
    menu = [
        (c.VolumeRatio(volume), cp.max(sums) - cp.min(sums) <= np.log(volume)),
        (c.EigenvalueRatio(ratio), cp.max(logs) - cp.min(logs) <= np.log(ratio)),
        (c.VarianceBounds(floor, components=0), logs[0] >= np.log(floor)),
        (c.TotalVariance(trace, 2), cp.log_sum_exp(logs[2]) <= np.log(trace)),
    ]
    chosen = {"none": [], "volumes": menu[:1], "ratio and bounds": menu[1:3], "all": menu}[limited]
    model = Mixture(3, covariance_type=code, constraints=[each for each, _ in chosen], tol=1e-4)
    fitted, scatters = model.fit(X, labels=LABELS).covariances_, scatters_by_label(X)

    if code[2] == "V":
        along, ours = np.linalg.eigvalsh(scatters), np.linalg.eigvalsh(fitted)
    else:
        axes = np.eye(3) if code[2] == "I" else np.linalg.eigh(fitted.T @ np.sqrt([2, 3, 5]))[1]
        along, ours = (np.einsum("kii->ki", axes.T @ each @ axes) for each in (scatters, fitted))
    rows = [row for _, row in chosen] + [cp.diff(sums) == 0] * (code[0] == "E")
    shapes = cp.diff(logs, axis=1)
    rows += {"I": [shapes == 0], "E": [cp.diff(shapes, axis=0) == 0], "V": []}[code[1]]
    losses = model.weights_ @ cp.sum(cp.multiply(along, cp.exp(-logs)) + logs, axis=1)
    least = cp.Problem(cp.Minimize(losses), rows).solve(cp.CLARABEL, max_step_fraction=0.9)
    our_loss = model.weights_ @ np.sum(along / ours + np.log(ours), axis=1)
    assert our_loss == pytest.approx(least, abs=1e-6)
    assert_allclose(np.log(ours), logs.value, atol=2e-3)


@pytest.mark.parametrize("code", ["VEE", "EVE", "VVE"])
@pytest.mark.parametrize("limits", [None, c.EigenvalueRatio(4)])
def test_no_rotation_of_the_shared_axes_is_better(blobs, code, limits):
    model = Mixture(3, covariance_type=code, constraints=limits, tol=1e-13)
    precisions, scatters = model.fit(blobs, labels=LABELS).precisions_, scatters_by_label(blobs)

    def loss(angles):
        turn = expm(np.cross(np.eye(3), angles))
        return model.weights_ @ np.sum(turn @ precisions @ turn.T * scatters, axis=(1, 2))

    assert loss(np.zeros(3)) == pytest.approx(minimize(loss, [0.1, -0.1, 0.1]).fun, abs=1e-8)


def test_shared_axes_converge_where_components_are_nearly_flat():
    X = scale(load_wine().data)
    scatters = np.array([np.cov(x.T) + 1e-4 * np.eye(13) for x in np.split(X, [3, 6, 10, 60, 130])])
    axes = np.linalg.eigh(scatters[0])[1]
    costs = 1 / np.einsum("ia,kij,ja->ka", axes, scatters, axes)

    def slope_after(n_steps, step):
        """Return the largest derivative of the objective in any angle."""
        turned = axes
        for _ in range(n_steps):
            turned = step(turned, scatters, costs)
        assert_allclose(turned.T @ turned, np.eye(13), atol=1e-12)
        slopes = np.einsum("kab,kb->ab", turned.T @ scatters @ turned, costs)
        return np.abs(slopes - slopes.T).max()

    assert slope_after(30, _common_axes.improve) < 1e-4
    assert slope_after(30, _common_axes.jacobi_sweep) > 1e-2


def test_shared_axes_leave_a_plane_in_which_the_limits_tie_them():
    # Each cluster is long only along a diagonal, so along the first axes both are at the floor.
    cross = np.array([[2.0, 2], [-2, -2], [0.1, -0.1], [-0.1, 0.1]])
    X, start = np.vstack([cross, cross * [1, -1] + 20]), [np.diag([1, 0.5])] * 2
    given = dict(weights_init=[0.5, 0.5], means_init=[[0, 0], [20, 20]], precisions_init=start)
    model = Mixture(2, covariance_type="VVE", constraints=c.VarianceBounds(3), **given).fit(X)
    assert_allclose(np.linalg.eigvalsh(model.covariances_), [[3, 4]] * 2)


@pytest.mark.parametrize(
    ("code", "limits", "like", "n_parameters"),
    [
        ("VVV", c.VolumeRatio(1), "EVV", 27),
        ("VEV", c.VolumeRatio(1), "EEV", 23),
        ("VVE", c.VolumeRatio(1), "EVE", 21),
        ("VII", c.VolumeRatio(1), "EII", 12),
        ("EVE", c.EigenvalueRatio(1), "EII", 12),
        ("VEE", c.EigenvalueRatio(1e6), "VEE", 19),
    ],
)
def test_a_limit_can_turn_one_model_into_another(blobs, code, limits, like, n_parameters):
    limited = Mixture(3, covariance_type=code, constraints=limits, tol=1e-12)
    plain = Mixture(3, covariance_type=like, tol=1e-12).fit(blobs, labels=LABELS)
    assert_allclose(limited.fit(blobs, labels=LABELS).covariances_, plain.covariances_, atol=1e-5)
    assert limited.n_parameters_ == plain.n_parameters_ == n_parameters


def test_a_held_sphere_passes_its_shape_or_volume_to_the_others(blobs):
    held = c.VarianceBounds(1, 1, components=0)
    for code, n_parameters in {"VEV": 11 + 2, "EVV": 11 + 2 * (2 + 3), "EVE": 11 + 4 + 3}.items():
        model = Mixture(3, covariance_type=code, constraints=held).fit(blobs, labels=LABELS)
        assert model.n_parameters_ == n_parameters


def test_limits_that_the_model_rules_out_raise(blobs):
    limits = {"big": c.VarianceBounds(2, components=0), "small": c.TotalVariance(3, 1)}
    with pytest.raises(InfeasibleConstraintsError, match="big, small"):
        Mixture(3, covariance_type="EVV", constraints=limits).fit(blobs)


@pytest.mark.parametrize("code", MCLUST_MODELS)
def test_a_fit_is_its_own_start(blobs, code):
    model = Mixture(3, covariance_type=code, n_init=1, random_state=0).fit(blobs)
    given = {
        f"{name}_init": getattr(model, f"{name}_") for name in ("weights", "means", "precisions")
    }
    again = Mixture(3, covariance_type=code, max_iter=0, **given).fit(blobs)
    assert_allclose(again.covariances_, model.covariances_, atol=1e-9)
    assert model.set_params(warm_start=True).fit(blobs).lower_bound_ >= again.lower_bound_ - 1e-12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("criterion", "n_jobs"), [("bic", None), ("icl", 2)])
def test_selection_finds_the_true_model(criterion, n_jobs):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2)) * [1, 3] + np.array([[0, 0], [9, 0], [0, 25]])[LABELS]
    template = Mixture(n_init=2, random_state=0)
    best, table = select_mixture(template, X, [2, 3, 4], ["EII", "EEI", "full"], criterion, n_jobs)
    assert (best.n_components, best.covariance_type) == (3, "EEI")
    assert len(table) == 9 and table[criterion].is_monotonic_increasing
    assert_allclose(
        table.loc[0, ["bic", "aic", "icl"]].tolist(), [best.bic(X), best.aic(X), best.icl(X)]
    )
    assert not hasattr(template, "means_")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_selection_searches_the_contenders_in_full_and_the_rest_less():
    """Before the thorough repair, two components are ahead of three on these rows."""
    X, sizes = scale(load_wine().data), [2, 3, 6]
    alone = {k: Mixture(k, random_state=0).fit(X) for k in sizes}
    best, table = select_mixture(Mixture(random_state=0), X, sizes)
    assert_array_equal(best.means_, alone[3].means_)
    assert vars(best).keys() == vars(alone[3]).keys()
    assert table.n_components.tolist() == [3, 2, 6] and table.bic[2] > alone[6].bic(X) + 1
    table = select_mixture(Mixture(n_init=10, random_state=0), X, [3, 6])[1]
    assert_allclose(table.bic, [alone[k].bic(X) for k in (3, 6)])


def test_selection_sets_aside_failed_and_collapsed_fits():
    X = np.append(np.random.default_rng(0).normal(size=100), [9.0] * 5)[:, None]
    template = Mixture(n_init=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="2 of the 3 candidates"):
        best, table = select_mixture(template, X, [200, 2, 1])
    assert best.n_components == 1 and table.bic.isna().tolist() == [False, True, True]
    assert "n_samples" in table.note[1] and "collapsed" in table.note[2]
    assert set(select_mixture(template, X, 1, "all")[1].covariance_type) == set(MCLUST_MODELS)
    with pytest.warns(ConvergenceWarning, match="best model"):
        select_mixture(Mixture(max_iter=1), X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"criterion": "r2"}, "criterion"),
        ({"covariance_type": ["VVV", "VVX"]}, "VVX"),
        ({"n_components": []}, "at least one"),
        ({"n_components": [400, 500]}, "n_samples"),
    ],
)
def test_selection_refuses_bad_arguments(blobs, arguments, message):
    with pytest.raises(ValueError, match=message):
        select_mixture(Mixture(), blobs, **arguments)
