"""What the machine has, in memory and cores, and refusing work that would not fit.

Linux limits a container or a job by version 1 or 2 of its control groups (cgroups). A scheduler
such as SLURM limits the job, and runs the process in a group nested inside that. So each limit is
the least of the process's own group and those above it.
"""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

from jel.backend.jax_state import backend

_ADDRESSABLE = 2**47  # bytes, by a 64-bit process
_ALWAYS_FITS = 2**26  # bytes; asking a device for its size would start JAX's backend
_BYTES_PER_ENTRY = 40  # a kernel holds about five float64 copies of its largest array


def memory_limit(root: Path = Path("/")) -> float:
    """The bytes that this process may use, or infinity."""
    least = math.inf
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for group in _groups(root, controller):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                least = min(least, int((group / name).read_text()))
    return least


def cpu_limit(root: Path = Path("/")) -> float:
    """The cores' worth of time that this process may use, or infinity."""
    least = math.inf
    for controller, names in (
        ("", ["cpu.max"]),
        ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    ):
        for group in _groups(root, controller):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                words = " ".join((group / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    least = min(least, quota / period)
    return least


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's group and those above it. Version 2 names no controller."""
    own = PurePosixPath()
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                own = PurePosixPath(group.lstrip("/"))
    # A container may see its own group as the top one, so every level is tried.
    for level in (own, *own.parents):
        yield root / "sys/fs/cgroup" / controller / level


def require_memory(entries: int, what: str, way_out: str, in_a_kernel: bool = False) -> None:
    """Refuse work on this many array entries at once if the machine cannot hold it.

    Work `in_a_kernel` must also fit on the device that runs it.
    """
    if (needed := _BYTES_PER_ENTRY * entries) <= _ALWAYS_FITS:
        return
    available = min(_memory(), _address_space(), _on_the_device() if in_a_kernel else math.inf)
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and there are "
            f"{available / 2**30:,.1f}; {way_out}"
        )


def _on_the_device() -> float:
    if backend() == "cpu":
        return math.inf
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def _address_space() -> float:
    """The limit that `ulimit -v` sets, or infinity."""
    with contextlib.suppress(ImportError):  # on Windows
        import resource

        return min((x for x in resource.getrlimit(resource.RLIMIT_AS) if x > 0), default=math.inf)
    return math.inf


@functools.cache
def _memory() -> float:
    """Bytes in the machine, its container or its job."""
    limits = [_ADDRESSABLE, memory_limit()]
    if sys.platform == "win32":
        import psutil

        limits.append(psutil.virtual_memory().total)
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def cpu_count() -> int:
    """The number of cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota_of_cores()))


_quota_of_cores = functools.cache(cpu_limit)
