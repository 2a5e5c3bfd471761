"""Sharing work among the cores of a CPU, by threads."""

import functools
import itertools
import os
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from jel.backend.executors import eagerly
from jel.backend.jax_state import backend, with_current_settings
from jel.backend.machine import cpu_count
from jel.backend.numpy_state import keeping_work_arrays, threads_allowed

T = TypeVar("T")

_MOST_NUMPY_THREADS = 4  # each needs Python's lock between its operations
_MOST_COMPILING = 3  # threads; tracing holds Python's lock, so more would only wait

_in_the_pool = threading.local()


def worker_count() -> int:
    """How many threads should hand work to JAX. One keeps an accelerator busy."""
    return cpu_count() if backend() == "cpu" else 1


def on_all_cores(
    work: Callable[[T], Any], items: Iterable[T], alone: int | None, workers: int | None = None
) -> Iterator[Any]:
    """`map(work, items)`, in a thread for each CPU core, with few results waiting at a time.

    The first `alone` items run in the caller's thread, so that only one thread compiles. With
    None, they all do.
    """
    items, workers = iter(items), workers or worker_count()
    is_shared = workers > 1 and not getattr(_in_the_pool, "is_set", False)
    yield from map(work, itertools.islice(items, alone if is_shared else None))
    if not is_shared or alone is None:
        return

    kept = defaultdict[int, dict[str, np.ndarray]](dict)

    @with_current_settings
    def in_thread(item: T) -> Any:
        _in_the_pool.is_set = True  # a thread that waited for the pool could wait for itself
        with keeping_work_arrays(kept[threading.get_ident()]), eagerly():
            return work(item)

    waiting = deque[Future[Any]]()
    try:
        yield from _in_order(_pool(workers, os.getpid()), in_thread, items, waiting, 2 * workers)
    finally:
        wait([future for future in waiting if not future.cancel()])


def _in_order(
    pool: ThreadPoolExecutor,
    work: Callable[[T], Any],
    items: Iterable[T],
    waiting: deque[Future[Any]],
    ahead: int,
) -> Iterator[Any]:
    """`map(work, items)` on the pool, with at most `ahead` more tasks `waiting` to be taken."""
    for item in items:
        waiting.append(pool.submit(work, item))
        if len(waiting) > ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def numpy_threads() -> int:
    """How many threads may share work in NumPy: no more than the user allows BLAS."""
    return min(cpu_count(), threads_allowed() or cpu_count(), _MOST_NUMPY_THREADS)


def started_ahead(streams: Iterable[Iterator[T]]) -> Iterator[Iterator[T]]:
    """The streams in turn, while threads work out the first items of the next few.

    That item is the one that compiles, which keeps only one core busy.
    """

    @with_current_settings
    def start(stream: Iterator[T]) -> Iterator[T]:
        return itertools.chain(list(itertools.islice(stream, 1)), stream)

    if (workers := min(worker_count(), _MOST_COMPILING)) == 1:
        yield from streams
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield from _in_order(pool, start, streams, deque(), 2 * workers)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Kept, since starting threads costs a tenth of a small bootstrap. A fork gets its own."""
    return ThreadPoolExecutor(workers, "jel")
