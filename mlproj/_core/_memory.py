"""Refuse work that cannot fit in memory before starting it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def _memory_limit(root: Path = Path("/")) -> float:
    """Return the machine's memory, or a control group's if less, or infinity if unknown."""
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
    """Yield where cgroup v2 and v1 keep the limits of this process's group and those above it."""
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


def require_memory(n_bytes: float, work: str, advice: str) -> None:
    """Raise a MemoryError that gives the size, if it is more than there is."""
    if n_bytes > (limit := _memory_limit()):
        raise MemoryError(
            f"{work} would need about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )
