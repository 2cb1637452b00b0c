"""Limits on the size of a run, and what this machine has room for."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

MAX_STEPS = 10**9
MAX_SAMPLES = 10**9


_SURELY_FITS = 2**20
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def _cgroup_files(controller: str, version_1: str, version_2: str) -> Iterator[tuple[Path, str]]:
    """A setting's file and text in this process's control groups, and in all that hold them."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                file = _CGROUPS / controllers / folder / (version_1 if controllers else version_2)
                with contextlib.suppress(OSError):
                    yield file, file.read_text().strip()


@cache
def _machine_memory() -> int:
    sizes = [
        int(text)
        for _, text in _cgroup_files("memory", "memory.limit_in_bytes", "memory.max")
        if text.isdigit()
    ]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(sizes, default=16 * 2**30)


def memory_limit() -> int:
    """Half of the memory that this process may use, in bytes."""
    sizes = [_machine_memory()]
    with contextlib.suppress(ImportError):
        import resource

        limits = (
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        )
        sizes += [limit for limit in limits if limit != resource.RLIM_INFINITY]
    return min(sizes) // 2


def require_memory(values: float, what: str, cure: str) -> None:
    """Refuse to hold more doubles than memory has room for."""
    if values > _SURELY_FITS and 8 * values > memory_limit():
        raise ValueError(
            f"{what} would take {8 * values / 1e9:,.1f} GB. The limit is half of the memory that "
            f"this process may use, {memory_limit() / 1e9:,.1f} GB. {cure}"
        )


@cache
def _processor_quota() -> float:
    quotas = [math.inf]
    for file, text in _cgroup_files("cpu", "cpu.cfs_quota_us", "cpu.max"):
        with contextlib.suppress(OSError, ValueError):
            quota, *period = text.split()
            if int(quota) > 0:
                quotas.append(
                    int(quota)
                    / int(period[0] if period else file.with_name("cpu.cfs_period_us").read_text())
                )
    return min(quotas)


def cores() -> int:
    """How many processors this process may keep busy."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return math.ceil(min(count, _processor_quota()))
