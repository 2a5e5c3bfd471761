"""Limits on memory, from mock control groups."""

import math

import pytest

from jel.backend import machine
from jel.backend.machine import cpu_limit, memory_limit

NO_LIMIT = 9223372036854771712


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": 500}, 500),
        ("0::/job/step/task", {"job/memory.max": 300, "job/step/task/memory.max": "max"}, 300),
        ("0::/job", {"job/memory.max": 700, "other/memory.max": 1}, 700),
        (
            "4:cpu,cpuacct:/\n3:memory:/slurm/job_1/step_0",
            {
                "memory/memory.limit_in_bytes": NO_LIMIT,
                "memory/slurm/job_1/memory.limit_in_bytes": 200,
                "memory/slurm/job_1/step_0/memory.limit_in_bytes": NO_LIMIT,
            },
            200,
        ),
        ("3:memory:/docker/abc", {"memory/memory.limit_in_bytes": 400}, 400),
        ("nonsense", {"memory.max": "max"}, math.inf),
    ],
    ids=["container", "nested", "sibling", "version 1", "version 1 container", "none"],
)
def test_the_least_limit_above_the_process(tmp_path, groups, files, expected):
    write_groups(tmp_path, groups, files)
    assert memory_limit(tmp_path) == expected


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/task", {"job/cpu.max": "150000 100000", "job/task/cpu.max": "max 100000"}, 1.5),
        ("4:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": 400, "cpu/a/cpu.cfs_period_us": 100}, 4),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, math.inf),
    ],
    ids=["nested", "version 1", "none"],
)
def test_a_quota_of_cores(tmp_path, groups, files, expected):
    write_groups(tmp_path, groups, files)
    assert cpu_limit(tmp_path) == expected


def write_groups(tmp_path, groups, files):
    named = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")


def test_a_system_without_control_groups(tmp_path):
    assert memory_limit(tmp_path) == cpu_limit(tmp_path) == math.inf


def test_only_a_kernels_work_must_fit_on_the_gpu(monkeypatch):
    monkeypatch.setattr(machine, "_on_the_device", lambda: 2**27)
    machine.require_memory(2**22, "a design", "use fewer rows")
    with pytest.raises(ValueError, match=r"needs about 0\.2 GiB of memory, and there are 0\.1"):
        machine.require_memory(2**22, "a chunk", "lower chunk_size", in_a_kernel=True)
