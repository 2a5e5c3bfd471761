"""The limits that Linux sets for a container or a scheduler's job, in version 1 or 2 of cgroups.

A scheduler such as SLURM limits the job, and runs the process in a group nested inside that. So
each limit is the least of the process's own group and those above it.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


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
