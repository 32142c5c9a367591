"""Refuse work that cannot fit in memory before starting it."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def _memory_limit() -> float:
    """Return the machine's memory, or the container's if that is less, or infinity if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(n_bytes: float, work: str, advice: str) -> None:
    """Raise a MemoryError that gives the size, if it is more than there is."""
    if n_bytes > (limit := _memory_limit()):
        raise MemoryError(
            f"{work} would need about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )
