"""The devices of one process."""

import contextlib
from typing import Any

import jax

from jel.backend.memory import cpu_count
from jel.backend.placement import backend
from jel.backend.settings import whole_number


def request_cpu_devices(count: int | None) -> None:
    """Have JAX show the CPU as this many devices, or one for each core, unless it has started."""
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(count or cpu_count(), 256))


def leave_the_gpus_alone() -> None:
    """Have this process, but not its children, use only the CPU, unless JAX has started.

    A GPU in exclusive mode serves only the first process to open it.
    """
    jax.config.update("jax_platforms", "cpu")


def local_devices(count: int | None) -> list[Any]:
    """The first `count` of this process's devices, or all of them.

    If the caller has chosen a default device, that one comes first, and by default alone.
    """
    chosen = jax.default_device.value
    devices = jax.local_devices() if chosen is None else jax.local_devices(backend=backend())
    if chosen in devices:
        devices = sorted(devices, key=lambda device: device != chosen)
        count = 1 if count is None else count
    if count is not None and whole_number("devices", count, 1) > len(devices):
        raise ValueError(
            f"{count} devices were asked for, and JAX has {len(devices)}. For more CPU devices, "
            "set jax_num_cpu_devices before JAX first computes"
        )
    return devices[:count]
