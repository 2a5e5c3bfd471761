"""Devices and processes."""

import contextlib
import itertools
import json
from typing import Any

import jax
from jax._src import distributed

from jel.runtime.batch import cpu_count
from jel.runtime.settings import whole_number

_WAIT_MILLISECONDS = 30 * 24 * 3600 * 1000  # a process that dies is noticed by its heartbeat
_exchanges = itertools.count()


def request_cpu_devices(count: int | None) -> None:
    """Have JAX show the CPU as this many devices, or one for each core, unless it has started."""
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(count or cpu_count(), 256))


def local_devices(count: int | None) -> list[Any]:
    """The first `count` of this process's devices, or all of them."""
    devices = jax.local_devices()
    if count is not None and whole_number("devices", count, 1) > len(devices):
        raise ValueError(
            f"{count} devices were asked for, and JAX has {len(devices)}. For more CPU devices, "
            "set jax_num_cpu_devices before JAX first computes"
        )
    return devices[:count]


def join(coordinator: str, processes: int, process_id: int) -> None:
    """Join the other processes of a study. Process 0 listens on `coordinator`, and only there."""
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id must be from 0 to {processes - 1}; got {process_id}")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f"--coordinator must be HOST:PORT; got {coordinator!r}")
    # Only totals pass between processes, through the coordinator, so no other socket is needed.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )


def exchange(message: Any) -> list[Any]:
    """Every process's message, in order of process. Each must call this equally often."""
    if jax.process_count() == 1:
        return [message]
    store, topic = distributed.global_state.client, f"jel/{next(_exchanges)}"
    assert store is not None
    store.key_value_set(f"{topic}/{jax.process_index()}", json.dumps(message))
    return [
        json.loads(store.blocking_key_value_get(f"{topic}/{process}", _WAIT_MILLISECONDS))
        for process in range(jax.process_count())
    ]


def own_share(runs: int) -> range:
    """The runs of a cell that this process computes."""
    index, count = jax.process_index(), jax.process_count()
    return range(runs * index // count, runs * (index + 1) // count)
