"""The command line's Dask clusters: one of this machine's own, or one that is running."""

import contextlib
import importlib.util
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from multiprocessing import resource_tracker
from typing import Any

from jel.backend.machine import cpu_count
from jel.studies.execution import code_cache
from jel.studies.execution.team import TeamError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_COUNT_GPUS = "import jax; print(jax.local_device_count() * (jax.default_backend() == 'gpu'))"


def _distributed() -> Any:
    try:
        import cryptography  # noqa: F401
        import distributed
    except ImportError as error:
        raise ValueError(
            '--workers and --scheduler need Dask. In a clone of jel, run pip install ".[cluster]"; '
            'or pip install "dask[distributed]" cryptography'
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    return distributed


@contextlib.contextmanager
def running_cluster(address: str, wait: float) -> Iterator[Any]:
    """A client of the scheduler at this address. Dask's configuration gives any credentials."""
    try:
        client = _distributed().Client(address, timeout=min(wait, _CONNECT_SECONDS))
    except (OSError, RuntimeError, TypeError) as error:
        raise TeamError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


@contextlib.contextmanager
def local_cluster(count: int) -> Iterator[Any]:
    """A client of new workers on this machine, which share out its cores or its GPUs.

    Whoever reaches a Dask port can run code. So every port is on the loopback address, Dask's own
    need credentials that exist only in memory, and its web servers have no pages.
    """
    distributed = _distributed()
    import dask

    shared = {
        "host": _LOOPBACK,
        "protocol": "tls",
        "security": distributed.Security.temporary(),
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
    }
    workers = {
        number: {
            "cls": distributed.Nanny,
            "options": shared
            | {
                "nthreads": threads,
                "env": variables,
                "memory_limit": 0,
                "preload": [code_cache.__name__],
                "silence_logs": logging.CRITICAL,
            },
        }
        for number, (threads, variables) in enumerate(_shares(count))
    }
    settings: dict[str, Any] = {
        "distributed.worker.multiprocessing-method": "spawn",
        "distributed.worker.profile.enabled": False,
        # Dask would have each worker hand memory back at once, which XLA then pays for.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        **{f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")},
    }
    scheduler = {"cls": distributed.Scheduler, "options": shared | {"port": 0}}
    with dask.config.set(settings), contextlib.ExitStack() as stack:
        with _ctrl_c_kept_from_children():
            cluster = stack.enter_context(
                distributed.SpecCluster(
                    workers, scheduler, security=shared["security"], silence_logs=logging.CRITICAL
                )
            )
        yield stack.enter_context(distributed.Client(cluster))


@contextlib.contextmanager
def _ctrl_c_kept_from_children() -> Iterator[None]:
    """A block whose new threads, and any process that they ever start, do not hear Ctrl-C.

    A terminal sends it to every worker, and each would print a traceback. The caller stops them.
    """
    if not hasattr(signal, "pthread_sigmask"):  # on Windows
        yield
        return
    resource_tracker.ensure_running()  # or starting it would undo the block
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _shares(count: int) -> list[tuple[int, dict[str, str]]]:
    """Each worker's number of threads, and its environment: one GPU each, or else some cores."""
    if not (gpus := _gpus()):
        return [(max(1, (cpu_count() + k) // count), {}) for k in range(count)]
    sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} if count > len(gpus) else {}
    return [(1, sharing | {"CUDA_VISIBLE_DEVICES": gpus[k % len(gpus)]}) for k in range(count)]


def _gpus() -> list[str]:
    """The GPUs that JAX can use. A process of its own asks, since asking opens them all."""
    if importlib.util.find_spec("jax_plugins") is None:
        return []
    answer = subprocess.run([sys.executable, "-c", _COUNT_GPUS], capture_output=True, text=True)
    count = int(answer.stdout.split()[-1]) if answer.returncode == 0 else 0
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    return visible[:count] if visible[0] else list(map(str, range(count)))
