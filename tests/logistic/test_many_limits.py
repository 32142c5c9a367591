"""Hundreds of active limits, on dense and sparse data."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from mlproj import ConstrainedLogisticRegression as Classifier
from mlproj import InfeasibleConstraintsError
from mlproj import constraints as c
from mlproj._core import _memory

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def bins():
    rng = np.random.default_rng(0)
    values = rng.random((1500, 4))
    y = rng.random(1500) < expit((values - 0.5) @ [3, 1, 0, -1])
    return sparse.csr_array(np.eye(80)[(values * 80).astype(int)].reshape(1500, -1)), y


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_scorecard_agrees_with_cvxpy(bins, is_dense, l1_ratio):
    X, y = bins
    limits = [c.Ordered(list(range(80 * j, 80 * j + 80))) for j in range(4)] + [c.NormBall(7)]
    model = Classifier(limits, l1_ratio=l1_ratio).fit(X.toarray() if is_dense else X, y)
    w, b = cp.Variable(320), cp.Variable()
    loss = cp.sum(cp.logistic(cp.multiply(1 - 2.0 * y, X @ w + b)))
    penalty = cp.norm1(w) if l1_ratio else cp.sum_squares(w) / 2
    rows = [cp.diff(cp.reshape(w, (4, 80), "C"), axis=1) >= 0, cp.norm(w) <= 7]
    best = cp.Problem(cp.Minimize((loss + penalty) / 1500), rows).solve("CLARABEL")
    assert model.result_.fun == pytest.approx(best, abs=1e-7)
    assert np.diff(model.coef_.reshape(4, 80)).min() > -1e-13
    if l1_ratio:
        assert np.all(model.coef_[np.abs(model.coef_) < 1e-9] == 0)


def test_a_proof_of_infeasibility_reports_its_progress(bins, capsys):
    X, y = bins
    model = Classifier([c.GroupLoss(0.3), c.NormBall(50)], verbose=2)
    with pytest.raises(InfeasibleConstraintsError) as caught:
        model.fit(X, y, sensitive_features=np.arange(1500) % 10)
    assert caught.value.conflict == ["GroupLoss"]
    printed = capsys.readouterr().out
    assert "Searching for a feasible model" in printed and "Trying only GroupLoss" in printed


def test_the_memory_guard_counts_the_limits(bins, monkeypatch):
    monkeypatch.setattr(_memory, "_memory_limit", lambda: 2e7)
    assert Classifier().fit(*bins).result_.success
    with pytest.raises(MemoryError, match="with its limits"):
        Classifier(c.ProbabilityBounds(bins[0], upper=0.9)).fit(*bins)
