"""The one way in which the benchmarks take a time."""

import time


def timed(run, repeats=3):
    """Return the least time of several runs, and the last run's result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result
