"""Refuse work that cannot fit in memory before starting it."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def _memory_limit(root: Path = Path("/")) -> float:
    """Return the bytes of physical memory, or the cgroup's limit if less, or else infinity.

    ``root`` is the directory that holds ``proc`` and ``sys``.
    """
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        pages, page_size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
        if min(pages, page_size) > 0:  # -1 means that the system does not know.
            limits.append(pages * page_size)
    for file in _limit_files(root):
        with suppress(ValueError, OSError):  # A group without a limit says "max".
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the paths under ``root`` of the cgroup v2 and v1 memory limits of this process.

    Those of its parent groups are included. The files need not exist.
    """
    groups = {}
    with suppress(ValueError, OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), path))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(groups.get(controller, "").lstrip("/"))
        # A container may be told the host's path, and have its own group mounted at the top.
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / controller / folder / name


def _remaining_ulimit() -> float:
    """Return the bytes that ``ulimit -v`` and ``-d`` still let this process allocate, or inf."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    remaining = float("inf")
    # The numbers are the fields of /proc/self/statm that count against each limit.
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError, ValueError, IndexError):
                pages = int(Path("/proc/self/statm").read_text().split()[field])
                limit -= pages * resource.getpagesize()
            remaining = min(remaining, max(limit, 0))
    return remaining


def require_memory(n_bytes: float, work: str, advice: str) -> None:
    """Raise a MemoryError if ``n_bytes`` is more than the memory that this process can have.

    The message starts with ``work``, which describes the task, and ends with ``advice``.
    """
    if n_bytes > (limit := min(_memory_limit(), _remaining_ulimit())):
        raise MemoryError(
            f"{work} would need about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )
