import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mlproj._rows import for_blocks, single_threaded_blas, sum_blocks
from mlproj._rows.partitions import _blocks


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("n_rows", [0, 1, 7, 8, 1000])
def test_sums_cover_each_row_once(n_rows):
    values = np.arange(2.0 * n_rows).reshape(n_rows, 2)
    columns, count = sum_blocks(lambda rows: (values[rows].sum(0), len(values[rows])), n_rows, 7)
    np.testing.assert_array_equal(columns, values.sum(0))
    assert count == n_rows


def test_sums_are_the_same_for_any_number_of_threads():
    values = np.random.default_rng(0).lognormal(sigma=10, size=50_000)
    threaded = sum_blocks(lambda rows: (values[rows].sum(),), len(values), 97)
    with threadpool_limits(1):
        assert sum_blocks(lambda rows: (values[rows].sum(),), len(values), 97) == threaded


def test_a_kernels_arrays_are_not_written_to():
    shared = np.ones(3)
    (total,) = sum_blocks(lambda rows: (shared,), 200, 1)
    assert total.tolist() == [200] * 3 and shared.tolist() == [1] * 3


def test_for_blocks_visits_each_row_once():
    visits = np.zeros(1001)

    def visit(rows):
        visits[rows] += 1

    for_blocks(visit, len(visits), 10)
    assert (visits == 1).all()


@pytest.mark.parametrize(("limit", "n_rows"), [(1, 1000), (None, 20)])
def test_no_threads_under_a_limit_of_one_or_for_small_data(limit, n_rows):
    seen = set()
    with threadpool_limits(limit):
        for_blocks(lambda rows: seen.add(threading.get_ident()), n_rows, 10)
    assert seen == {threading.get_ident()}


def test_kernels_see_one_blas_thread_and_the_callers_error_settings():
    seen = []
    with np.errstate(over="ignore"):
        for_blocks(lambda rows: seen.append((blas_threads(), np.geterr()["over"])), 8, 1)
    assert all(threads <= {1} and setting == "ignore" for threads, setting in seen)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failed_pass_raises_and_restores_blas(error):
    def fail(rows):
        raise error

    before = blas_threads()
    with pytest.raises(error), single_threaded_blas():
        sum_blocks(fail, 100, 1)
    assert blas_threads() == before


def test_overlapping_holds_restore_when_the_last_ends():
    before = blas_threads()
    first, second = single_threaded_blas(), single_threaded_blas()
    assert first.__enter__() == second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() <= {1}
    second.__exit__(None, None, None)
    assert blas_threads() == before


def test_a_hold_that_outlasts_the_first_threads_is_restored_too():
    before = blas_threads()
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        [seen] = other.submit(sum_blocks, lambda rows: ([blas_threads()],), 2, 1).result()
        other.submit(second.__exit__, None, None, None).result()
        assert seen == [{1}, {1}] and blas_threads() == before


@pytest.mark.parametrize(
    ("blas", "openmp", "expected"), [([1, 4], 6, 4), ([4, 4], 2, 2), ([1], 6, 1)]
)
def test_one_serial_library_is_not_a_limit(monkeypatch, blas, openmp, expected):
    pools = [SimpleNamespace(user_api="blas", num_threads=count) for count in blas]
    pools.append(SimpleNamespace(user_api="openmp", num_threads=openmp))
    monkeypatch.setattr(_blocks, "_controller", lambda: SimpleNamespace(lib_controllers=pools))
    monkeypatch.setattr(_blocks, "_N_CORES", 8)
    assert _blocks._thread_limit() == expected


def set_blas(n_threads):
    return threadpool_limits(n_threads, "blas")


def test_a_limit_block_that_ends_during_a_hold_is_not_brought_back():
    with set_blas(3):
        before, block = blas_threads(), set_blas(2)
        with single_threaded_blas():
            block.restore_original_limits()
        assert blas_threads() == before


def test_a_limit_block_that_starts_during_a_hold_keeps_its_limit():
    with set_blas(3):
        with set_blas(2):
            asked = blas_threads()
        with single_threaded_blas():
            block = set_blas(2)
        assert blas_threads() == asked
        block.restore_original_limits()
        assert blas_threads() <= {1}  # The block puts back what it found, as the manual says.


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_ends_the_holds_of_other_threads():
    hold = single_threaded_blas()
    with set_blas(2), ThreadPoolExecutor(1) as other:
        before = blas_threads()
        other.submit(hold.__enter__).result()
        other.submit(_blocks._BLAS_HOLD._lock.acquire).result()
        if not (child := os.fork()):
            try:
                restored = blas_threads() == before and not _blocks._BLAS_HOLD._lock.locked()
                works = restored and sum_blocks(lambda rows: (1,), 8, 1) == (8,)
                os._exit(0 if works and blas_threads() == before else 1)
            finally:
                os._exit(2)
        _blocks._BLAS_HOLD._lock.release()
        other.submit(hold.__exit__, None, None, None).result()
        assert os.waitpid(child, 0)[1] == 0
