"""Passes over the rows of data, in cache-sized blocks on a thread per core.

A kernel takes a slice of rows. NumPy releases the interpreter lock inside it, so plain threads
share the work. BLAS is held to one thread meanwhile, as its own threads would compete with ours.
The operator ``@`` keeps the lock when its result is small, so long sums use ``np.dot``.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

# A tuple or NamedTuple whose fields can be added with ``+``: arrays, numbers, or lists to join.
Sums = TypeVar("Sums", bound=tuple[Any, ...])
_Result = TypeVar("_Result")
_Combined = TypeVar("_Combined")

# Blocks are summed in runs whose limits depend on the data's size alone, so the rounding is the
# same for any number of threads.
_MAX_RUNS = 64
_N_CORES = os.cpu_count() or 1
# With fewer blocks than this, starting threads costs about as much as it saves.
_MIN_BLOCKS_FOR_THREADS = 4


@cache
def _controller() -> ThreadpoolController:
    """Return the handle on native thread pools. Finding them takes longer than a small fit."""
    return ThreadpoolController()


def _thread_limit() -> int:
    """Return the number of threads that BLAS and OpenMP may use now, at most the number of cores.

    joblib shares cores among its workers by such limits. Each kind of library counts with its
    largest pool, so that a serial BLAS that some package bundles is not taken for a limit.
    """
    most: dict[str, int] = {}
    for pool in _controller().lib_controllers:
        most[pool.user_api] = max(most.get(pool.user_api, 1), pool.num_threads or 1)
    return min([*most.values(), _N_CORES])


class _BlasHold:
    """The process-wide limit of one BLAS thread, shared by all the fits that are running.

    threadpoolctl may ignore every thread but the one that set a limit. So that thread, the owner,
    restores the old limit when its own holds end, and the next pass of any other fit sets it again.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads_by_holder: dict[object, int] = {}
        self._owner: int | None = None
        self._earlier: list[tuple[LibController, int]] = []
        self._n_threads = 1

    def acquire(self, holder: object) -> int:
        """Limit BLAS to one thread, and return the number of threads allowed before any hold.

        ``holder`` is any unique object, which `release` takes to end this hold.
        """
        with self._lock:
            if not self._threads_by_holder:
                self._n_threads = _thread_limit()
            self._threads_by_holder[holder] = threading.get_ident()
            if self._owner is None:
                self._owner, blas = threading.get_ident(), _controller().select(user_api="blas")
                # Record the old limits before changing any, so an interrupt cannot lose them.
                self._earlier = [(pool, pool.num_threads) for pool in blas.lib_controllers]
                for pool, _ in self._earlier:
                    pool.set_num_threads(1)
            return self._n_threads

    def release(self, holder: object) -> None:
        """End the hold that `acquire` began for ``holder``.

        BLAS gets its threads back once the thread that limited them has no hold left.
        """
        with self._lock:
            self._threads_by_holder.pop(holder, None)
            if self._owner is not None and self._owner not in self._threads_by_holder.values():
                self._restore()

    def _restore(self) -> None:
        """Give each BLAS library back the number of threads that it had before the limit."""
        for pool, n_threads in self._earlier:
            if pool.num_threads == 1:  # Any other limit was set after ours, and stands.
                pool.set_num_threads(n_threads)
        self._earlier, self._owner = [], None
        # threadpoolctl heeds other threads again only once a limit block ends in this one.
        with _controller().select(user_api=[]).limit():
            pass

    def after_fork(self) -> None:
        """In a forked child, drop other threads' holds on BLAS, and undo a limit that one set."""
        self._lock, survivor = threading.Lock(), threading.get_ident()
        self._threads_by_holder = {
            holder: thread
            for holder, thread in self._threads_by_holder.items()
            if thread == survivor
        }
        if self._owner != survivor:
            self._restore()


_BLAS_HOLD = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS_HOLD.after_fork)


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number of threads that were allowed before.

    Holds may nest and may overlap across threads; the old limit is back when all have ended.
    Wrapping a whole fit saves switching at each pass, and keeps idle BLAS threads from spinning
    on the cores that the passes need.
    """
    holder = object()
    try:
        yield _BLAS_HOLD.acquire(holder)
    finally:
        _BLAS_HOLD.release(holder)


_THREADS_ALLOWED = ContextVar("threads_allowed", default=True)


@contextmanager
def without_threads() -> Iterator[None]:
    """Within the context, run BLAS and loops over blocks of rows in the calling thread alone."""
    token = _THREADS_ALLOWED.set(False)
    try:
        with single_threaded_blas():
            yield
    finally:
        _THREADS_ALLOWED.reset(token)


def sum_blocks(kernel: Callable[[slice], Sums], n_rows: int, block_rows: int) -> Sums:
    """Sum the tuples ``kernel(rows)`` field by field, over slices of ``block_rows`` rows each.

    The result does not depend on the number of threads or on their timing. The kernel's arrays are
    never written to. With no rows, the kernel is called once on an empty slice.
    """
    if n_rows <= block_rows:
        return kernel(slice(0, n_rows))

    def sum_run(blocks: Sequence[slice]) -> Sums:
        return add_up(kernel(rows) for rows in blocks)

    return _map_runs(sum_run, add_up, n_rows, block_rows)


def for_blocks(kernel: Callable[[slice], object], n_rows: int, block_rows: int) -> None:
    """Call ``kernel(rows)`` for its side effects on each slice of ``block_rows`` rows."""

    def visit_run(blocks: Sequence[slice]) -> None:
        for rows in blocks:
            kernel(rows)

    _map_runs(visit_run, list, n_rows, block_rows)


def map_blocks(kernel: Callable[[slice], np.ndarray], n_rows: int, block_rows: int) -> np.ndarray:
    """Concatenate the arrays ``kernel(rows)``, one entry a row, over slices of ``block_rows``."""
    if n_rows <= block_rows:
        return np.ascontiguousarray(kernel(slice(0, n_rows)))
    example = kernel(slice(0, 1))
    stacked = np.empty((n_rows, *example.shape[1:]), example.dtype)
    for_blocks(lambda rows: stacked.__setitem__(rows, kernel(rows)), n_rows, block_rows)
    return stacked


def add_up(terms: Iterator[Sums]) -> Sums:
    """Add one or more tuples field by field, in order. A NamedTuple keeps its type."""
    totals = next(terms)
    make: Callable[..., Any] = getattr(totals, "_make", tuple)
    for term in terms:
        totals = make(total + part for total, part in zip(totals, term, strict=True))
    return totals


def _map_runs(
    work: Callable[[Sequence[slice]], _Result],
    combine: Callable[[Iterator[_Result]], _Combined],
    n_rows: int,
    block_rows: int,
) -> _Combined:
    """Return ``combine`` of the results of ``work(run)`` in order, computed on several threads.

    The rows are cut into slices of ``block_rows``. A run is a list of consecutive slices, and there
    are at most 64 runs. With few slices, or where threads are not allowed, the calling thread does
    all.
    """
    if n_rows <= block_rows:
        return combine(iter([work([slice(0, n_rows)])]))
    starts = range(0, n_rows, block_rows)
    blocks = [slice(start, min(start + block_rows, n_rows)) for start in starts]
    run_length = -(-len(blocks) // _MAX_RUNS)
    runs = [blocks[first : first + run_length] for first in range(0, len(blocks), run_length)]

    with single_threaded_blas() as n_threads:
        if n_threads == 1 or len(blocks) < _MIN_BLOCKS_FOR_THREADS or not _THREADS_ALLOWED.get():
            return combine(map(work, runs))

        error_handling = np.geterr()

        def work_as_caller(run: Sequence[slice]) -> _Result:
            with np.errstate(**error_handling):  # New threads do not inherit these settings.
                return work(run)

        # A pool per pass leaves no thread behind to be broken by a fork. When a kernel fails or
        # the caller is interrupted, the runs that have not begun are cancelled.
        pool = ThreadPoolExecutor(min(n_threads, len(runs)), "mlproj-rows")
        try:
            return combine(pool.map(work_as_caller, runs))
        finally:
            pool.shutdown(cancel_futures=True)
