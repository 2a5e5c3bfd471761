"""Dask clusters: their workers, which may come, go, pause and die, and starting or reaching one."""

import contextlib
import importlib.util
import logging
import math
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from multiprocessing import resource_tracker
from typing import Any

from jel.backend.machine import cpu_count
from jel.studies.execution import code_cache
from jel.studies.execution.dispatch import Workers
from jel.studies.execution.tasks import refusal, run_task
from jel.studies.execution.team import TeamError

_LOOK_EVERY = 1.0  # seconds
# Text, so that a worker with no jel, or a very different one, can still run it.
_ASK = "__import__('jel').studies.execution.tasks.environment()"
# By default, Dask counts a task that it has never run as this long, and wants a thread for every
# five seconds of work that is waiting.
_MARKER_SECONDS, _MARKERS_FOR_A_THREAD = 0.5, 10
_GROWTH = 4  # the most by which a cluster is asked to multiply its threads at one time

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_COUNT_GPUS = "import jax; print(jax.local_device_count() * (jax.default_backend() == 'gpu'))"


def workers_of(executor: Any, wait: float) -> Workers:
    """The workers of a Dask client, of a client's executor, or of any other executor."""
    if type(executor).__module__.startswith("distributed."):
        if hasattr(executor, "get_executor"):
            return _DaskWorkers(executor.get_executor(), wait)
        if hasattr(executor, "_client"):
            return _DaskWorkers(executor, wait)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a dask.distributed.Client or a concurrent.futures.Executor; got a "
            f"{type(executor).__name__}. For a Dask cluster, pass its .get_client()"
        )
    return Workers(executor)


class _DaskWorkers(Workers):
    """The workers that an executor's options allow. Dask runs a lost one's task again."""

    executor: Any

    def __init__(self, executor: Any, wait: float) -> None:
        super().__init__(executor)
        self._client, self._options, self._wait = executor._client, executor._kwargs, wait
        self._tasks: dict[str, Future[Any]] = {}  # by Dask's key
        self._markers: list[Any] = []
        self._checked: set[str] = set()
        self._paused: list[str] = []
        self._threads = self._excluded = 0
        self._looked, self._last_seen = -math.inf, time.monotonic()

    def submit(self, order: bytes, runs: range) -> Future[Any]:
        key = f"jel-{uuid.uuid4().hex}"
        self._tasks = {name: task for name, task in self._tasks.items() if not task.done()}
        self._tasks[key] = self.executor.submit(run_task, self.required, order, runs, key=key)
        return self._tasks[key]

    def count(self) -> int:
        if time.monotonic() > self._looked + _LOOK_EVERY or not self._threads:
            self._look()
        if not self._threads and self._looked > self._last_seen + self._wait:
            address = self._client.scheduler.address
            raise TeamError(f"the Dask cluster at {address} {self._why_idle()}")
        return self._threads

    def _why_idle(self) -> str:
        waited = f"{self._wait:g} s"
        if self._paused:
            return (
                f"has had all its workers paused for {waited}, as Dask does when one nears its "
                "memory limit. Give them more memory, or lower chunk_size"
            )
        if self._excluded:
            return (
                f"has no worker that the executor's options allow, and none joined in {waited}. "
                f"They are {self._options}"
            )
        if self._checked:
            return (
                f"has no workers, since they died or left, and none joined in {waited}. They may "
                "have run out of memory, or reached their job's time limit"
            )
        return f"has no workers, and none joined in {waited}. Start some, or give a longer wait"

    def expect(self, seconds: float) -> None:
        """Show the work to an adaptive cluster, which starts workers only for tasks that wait.

        jel hands out no more tasks than can run. So markers wait in their place: empty tasks
        that need a resource that no worker has.
        """
        most = _MARKERS_FOR_A_THREAD * _GROWTH * max(self._threads, 1)
        wanted, markers = min(math.ceil(seconds / _MARKER_SECONDS), most), self._markers
        if wanted > 1.25 * len(markers):
            keys = [f"jel-backlog-{uuid.uuid4().hex}" for _ in range(wanted - len(markers))]
            with contextlib.suppress(Exception):  # `count` reports a scheduler that is lost
                markers += self._client.map(str, keys, key=keys, resources={"jel-backlog": 1})
        del markers[wanted:]  # Dask drops a task that nobody holds

    def stranded(self) -> list[Future[Any]]:
        if not (self._paused and self._threads):
            return []
        paused, self._paused = self._paused, []  # until the next look
        with contextlib.suppress(Exception):  # one may have just left
            keys = [key for held in self._client.processing(paused).values() for key in held]
            return [self._tasks[key] for key in keys if key in self._tasks]
        return []

    def why_lost(self, error: BaseException) -> str:
        from distributed import KilledWorker

        self._look()  # a worker that cannot run tasks is a likelier cause than any other
        if not isinstance(error, KilledWorker):
            return super().why_lost(error)
        return (
            f"{error.allowed_failures + 1} workers died, the last at {error.last_worker.address}. "
            "They may have run out of memory, which a lower chunk_size saves, or a function of "
            "yours may crash them"
        )

    def _look(self) -> None:
        """Count the threads that can take a task, and check each worker that is new."""
        try:
            present = self._client.nthreads()  # which fails if the scheduler is lost
            known = self._client.scheduler_info(n_workers=-1)["workers"]
            workers = {address: known[address] for address in present if address in known}
            room = {address: self._room_in(address, each) for address, each in workers.items()}
            new = [address for address in room.keys() - self._checked if room[address]]
            found = self._client.run(eval, _ASK, workers=new, on_error="return") if new else {}
        except Exception as error:
            raise TeamError(f"the Dask scheduler does not answer: {error}") from error
        for address, own in found.items():
            if isinstance(own, ImportError | AttributeError):
                raise ValueError(f"the worker {address} has jel missing, or too old to run tasks")
            if isinstance(own, dict) and (
                refused := refusal(f"the worker {address}", own, self.required)
            ):
                raise refused
        self._checked.update(new)
        status = {address: workers[address]["status"] for address in room if room[address]}
        self._paused = [address for address in status if status[address] == "paused"]
        self._threads = sum(room[address] for address in status if status[address] == "running")
        self._excluded, self._looked = len(workers) - len(status), time.monotonic()
        if self._threads:
            self._last_seen = self._looked

    def _room_in(self, address: str, worker: dict[str, Any]) -> int:
        """How many tasks the executor's options let this worker run at once."""
        if self._options.get("allow_other_workers"):
            return worker["nthreads"]
        named = self._options.get("workers")
        if named is not None:
            names = [named] if isinstance(named, str | int) else named
            if names and not any(_is_called(str(name), address, worker) for name in names):
                return 0
        needs = (self._options.get("resources") or {}).items()
        shares = (worker["resources"].get(name, 0) / need for name, need in needs if need)
        return int(min([worker["nthreads"], *shares]))


def _is_called(name: str, address: str, worker: dict[str, Any]) -> bool:
    """Whether this is the worker's name, address or host, any of which Dask takes."""
    if name == str(worker["name"]):
        return True
    host, has_port, port = name.rpartition("://")[2].partition(":")
    if has_port and not address.endswith(f":{port}"):
        return False
    with contextlib.suppress(OSError):
        return host == worker["host"] or socket.gethostbyname(host) == worker["host"]
    return False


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
