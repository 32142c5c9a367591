import numpy as np
import pytest
from scipy.special import expit

from mlproj import ConstrainedLogisticRegression
from mlproj.constraints import ClassLoss, NonNegative, NormBall


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["rosen-classic", "zabotin"])
def test_the_other_methods_reach_the_same_fit_by_another_path(solver):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    y = rng.random(300) < expit(X @ [1, -1, 0.5] - 1)
    limits = [NonNegative(), NormBall(0.8), ClassLoss(True, 0.8)]
    default = ConstrainedLogisticRegression(limits).fit(X, y)
    other = ConstrainedLogisticRegression(limits, solver=solver, max_iter=5000).fit(X, y)
    assert other.result_.history != default.result_.history
    np.testing.assert_allclose(other.coef_, default.coef_, atol=1e-4)
    report = other.constraint_report()
    assert report["value"].between(report["lower"], report["upper"]).all()
    prices = default.constraint_report()["shadow_price"]
    np.testing.assert_allclose(report["shadow_price"], prices, atol=1e-4)


def test_unknown_solver_is_explained():
    with pytest.raises(ValueError, match="solver must be one of"):
        ConstrainedLogisticRegression(solver="lbfgs").fit([[0], [1]], [0, 1])
