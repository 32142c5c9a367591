"""What a fit does to the process: its memory, its BLAS threads and its output."""

import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from threadpoolctl import threadpool_info, threadpool_limits

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj import constraints as c
from mlproj._core import _memory
from mlproj._rows.partitions import _blocks

MODELS = [
    ConstrainedLogisticRegression([c.NonNegative(), c.ClassLoss(True, 0.5)]),
    ConstrainedGaussianMixture(2, covariance_type="diag", n_init=1, tol=0.1, random_state=0),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=["classifier", "mixture"])


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400_000, 50))
    return X, X[:, 0] - X[:, 1] > rng.logistic(size=len(X))


def thread_counts():
    return [pool["num_threads"] for pool in threadpool_info()]


@each_model
@pytest.mark.parametrize("form", ["float32", "mapped", "columns first"])
def test_x_is_not_copied(large, tmp_path, model, form):
    X, y = large
    X = X.astype("f4") if form == "float32" else np.asfortranarray(X) if form != "mapped" else X
    if form == "mapped":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    with threadpool_limits(2):
        tracemalloc.start()
        clone(model).fit(X, y).predict_proba(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    # The mixture's starts hold a few copies of a sample, whatever the number of rows.
    assert peak < (X.size * 2 if is_classifier(model) else X.size * 4)


def test_fits_in_concurrent_threads_agree_and_leave_blas_as_it_was(large):
    X, y = large[0][:100_000], large[1][:100_000]
    before = thread_counts()
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda model: clone(model).fit(X, y), MODELS * 2))
        assert thread_counts() == before
    for model, fit in zip(MODELS * 2, fits, strict=True):
        # Between one fit's end and the next pass of another, BLAS may round in its own threads.
        assert_allclose(
            fit.predict_proba(X[:9]), clone(model).fit(X, y).predict_proba(X[:9]), 1e-12
        )


@each_model
@pytest.mark.parametrize("moment", [1, 3, 6])
def test_ctrl_c_leaves_blas_and_the_earlier_fit_as_they_were(large, monkeypatch, model, moment):
    X, y = large[0][:100_000], large[1][:100_000]
    model, sums, plain = clone(model).fit(X[:500], y[:500]), iter(range(10**6)), _blocks.add_up
    earlier = model.predict_proba(X[:9])

    def add_up(terms):
        if next(sums) == moment:
            signal.raise_signal(signal.SIGINT)
        return plain(terms)

    monkeypatch.setattr(_blocks, "add_up", add_up)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threadpool_limits(2):
        before = thread_counts()
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, y)
        assert thread_counts() == before
    signal.signal(signal.SIGINT, handler)
    assert_array_equal(model.predict_proba(X[:9]), earlier)


def test_what_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(_memory, "_memory_limit", lambda: 1e9)
    wide, y = np.random.default_rng(0).normal(size=(6, 5000)), np.arange(6) % 2
    with pytest.raises(MemoryError, match=r'about 4.8 GB .* 1.0 GB. Use covariance_type="diag"'):
        ConstrainedGaussianMixture(2).fit(wide)
    with pytest.raises(MemoryError, match="A summary of 5,001 parameters would need about 1.6 GB"):
        ConstrainedLogisticRegression().fit(wide, y).summary(wide, y)
    with pytest.raises(MemoryError, match="A model of 1,000 classes and 9,000 columns"):
        ConstrainedLogisticRegression().fit(sparse.eye(9000), np.arange(9000) % 1000)
    with pytest.raises(MemoryError, match="Parity between 100 groups"):
        rows = np.arange(9000)
        ConstrainedLogisticRegression(c.ScoreParity(1)).fit(
            sparse.eye(9000), rows % 2, None, rows % 100
        )
    with pytest.raises(MemoryError, match="Exact counts of 200,000 rows"):
        ConstrainedGaussianMixture(200, constraints=c.ClusterSize(5)).fit(np.arange(2e5)[:, None])


def test_the_classifier_reports_progress(large, capsys):
    X, y = large[0][:500], large[1][:500]
    model = ConstrainedLogisticRegression().fit(X, y)
    assert not capsys.readouterr().out
    model.set_params(verbose=1).fit(X, y)
    assert (
        f"{model.n_iter_[0]} steps, objective {model.result_.fun:.10g}" in capsys.readouterr().out
    )
    model.set_params(verbose=2).fit(X, y)
    assert capsys.readouterr().out.count("Iterate") == model.n_iter_[0] + 1


V1 = "memory.limit_in_bytes"


@pytest.mark.parametrize(
    ("groups", "files", "pages", "expected"),
    [
        ("0::/", {"memory.max": 500}, 100, 500),
        (None, {"memory.max": 500}, 100, 500),
        ("0::/a/b", {"a/b/memory.max": 300, "a/memory.max": "max", "c/memory.max": 9}, 100, 300),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 400}, 100, 400),
        ("5:cpu:/c\n4:memory:/a\n0::/", {f"memory/a/{V1}": 200, f"memory/c/{V1}": 9}, 100, 200),
        ("4:memory:/docker/abc", {f"memory/{V1}": 600}, 100, 600),
        ("4:memory:/", {f"memory/{V1}": 2**63 - 4096}, 100, 100 * 100),
        ("0::/", {"memory.max": 500}, -1, 500),
        ("unreadable", {}, -1, np.inf),
    ],
)
def test_the_memory_limit_in_force(tmp_path, monkeypatch, groups, files, pages, expected):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr("os.sysconf", lambda name: pages, raising=False)
    assert _memory._memory_limit(tmp_path) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not enforce the limit.")
def test_the_guard_sees_ulimit():
    code = (
        "import resource; from mlproj._core import require_memory;"
        "resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9));"
        "require_memory(1e8, 'A small job', ''); require_memory(6e9, 'A large job', '')"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "MemoryError: A large job would need about 6.0 GB" in error
