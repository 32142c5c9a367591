"""Problems stated in the ways that SciPy's SLSQP accepts."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds

from mlproj.optimize import minimize, rosen

ROW = {"type": "ineq", "fun": lambda x: x.sum() - 1}


# Each is a function, since an iterator can be read only once.
@pytest.mark.parametrize(
    "form",
    [
        lambda: {"constraints": ROW | {"type": "INEQ"}},
        lambda: {"constraints": ROW | {"type": "Eq", "jac": None}},
        lambda: {"constraints": np.array([ROW, ROW])},
        lambda: {"constraints": (row for row in [ROW])},
        lambda: {"constraints": {"a": ROW}.values()},
        lambda: {"constraints": {"type": "ineq", "fun": lambda x, a: x.sum() - a, "args": [1]}},
        lambda: {"bounds": zip([0, 0], [3, None], strict=True)},
        lambda: {"bounds": [(np.array([0]), np.array([3])), (0, 3)]},
        lambda: {"bounds": np.array([[0, 3], [0, np.inf]])},
        lambda: {"bounds": [(0.5, None)], "constraints": None},
        lambda: {"options": {"maxiter": 1e3, "ftol": 1e-9, "eps": 1e-8, "iprint": 2}},
        lambda: {"jac": "2-point", "options": {"finite_diff_rel_step": 1e-7}},
        lambda: {"jac": "cs"},
        lambda: {"jac": False},
        lambda: {"fun": lambda x, a: np.array([a[0] * x @ x]), "args": [3]},
        lambda: {"fun": lambda x: x @ x, "x0": 3, "bounds": [(0.5, 4)], "constraints": []},
    ],
)
def test_agrees_with_slsqp(form):
    base = {"fun": lambda x: x @ x, "x0": [2, 2], "constraints": ROW}
    reference = scipy.optimize.minimize(**base | form(), method="SLSQP")
    np.testing.assert_allclose(reference.x, 0.5, atol=1e-5)
    for result in (
        minimize(**base | form()),
        scipy.optimize.minimize(**base | form(), method=rosen),
    ):
        assert result.success
        np.testing.assert_allclose(result.x, 0.5, atol=1e-7)


@pytest.mark.parametrize("start", [[0.9, 0.1, 0.25], [7, -3, 0]])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_equalities_are_called_within_the_bounds(start, unit):
    lower, upper = unit * np.array([0, 0, 0.25]), unit * np.array([1, 1, 0.25])

    def total(x):
        assert np.all((lower <= x) & (x <= upper))
        return x.sum() / unit - 1

    row = {"type": "eq", "fun": total}
    result = minimize(lambda x: x @ x, start, bounds=Bounds(lower, upper), constraints=row)
    assert result.success
    np.testing.assert_allclose(result.x / unit, [0.375, 0.375, 0.25], atol=1e-7)


def test_an_equality_with_a_large_constant():
    row = {"type": "eq", "fun": lambda x: 0.1 * x[0] + 0.3 * x[1] - 1e11}
    result = minimize(lambda x: x @ x, [1, 1], constraints=row)
    assert result.success
    np.testing.assert_allclose(result.x, [1e11, 3e11], rtol=1e-7)
