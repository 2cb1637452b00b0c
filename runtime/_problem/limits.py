"""Limits on the size of a run, and what this machine has room for."""

import contextlib
import os
from functools import cache
from pathlib import Path

MAX_STEPS = 10**9
MAX_SAMPLES = 10**9


@cache
def memory_limit() -> int:
    """Half of the memory that this process may use, in bytes."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=16 * 2**30) // 2


def require_memory(values: float, what: str, cure: str) -> None:
    """Refuse to hold more doubles than memory has room for."""
    if 8 * values > memory_limit():
        raise ValueError(
            f"{what} would take {8 * values / 1e9:,.1f} GB. The limit is half of this machine's "
            f"memory, {memory_limit() / 1e9:,.1f} GB. {cure}"
        )


def cores() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
