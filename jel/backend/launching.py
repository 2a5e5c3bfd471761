"""Running batches for an eager caller: on every core, with no more compiling than they repay."""

import functools
import itertools
import math
import os
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jel.backend.batch import (
    Replicates,
    chunk_size_for,
    chunks_in_a_span,
    in_chunks,
    lanes_in_numpy,
    over_lanes,
    unchunked,
)
from jel.backend.compilation.effort import (
    Effort,
    compiled,
    is_short,
    is_worth_optimising,
    safeguards,
)
from jel.backend.executors import concatenated, eagerly, on_numpy, put_lanes, to_numpy
from jel.backend.jax_state import backend, on_the_cpu, require_usable_jax, with_current_settings
from jel.backend.machine import cpu_count
from jel.backend.messages import progress
from jel.backend.numpy_state import keeping_work_arrays, threads_allowed

T = TypeVar("T")

_MOST_NUMPY_THREADS = 4  # each needs Python's lock between its operations
_MOST_COMPILING = 3  # threads; tracing holds Python's lock, so more would only wait

_in_the_pool = threading.local()

# An entry of a plain compiled function costs about this share of one in a replicate's solve.
_PLAIN_SHARE = 1 / 16
_CALL_ENTRIES = 2**13  # enough to hide the cost of a call, and too few for spare lanes to matter
_MANY_REDONE, _OFTEN_REDONE = 256, 1 / 64  # replicates, and their share

_compiled_kernels: set[Hashable] = set()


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


def run_replicates(
    jobs: Iterable[Replicates],
    count: int,
    chunk_size: int | None = None,
    may_omit_safeguards: bool = False,
    unit: str = "replicates",
) -> Iterator[Any]:
    """`map_replicates` of `count` jobs in turn, into NumPy arrays. They differ only in values.

    Jobs that hold NumPy arrays stay in NumPy unless compiling them would pay. Long work shows its
    progress, and Ctrl-C stops it. With `may_omit_safeguards`, a replicate's first array must have
    a NaN wherever they were needed.
    """
    jobs = iter(jobs)
    first = next(jobs)
    total, has_numpy = count * first.count, on_numpy(first)
    run: Callable[..., Iterator[Any]] = functools.partial(
        _compiled, may_omit_safeguards and has_numpy
    )
    if has_numpy and not is_worth_optimising(
        _kind(first.function), total * first.size, first.slowness
    ):
        run = _in_numpy
    with progress(total, unit) as advance:

        def counted(part: Any) -> Any:
            advance(len(jax.tree.leaves(part)[0]))
            return part

        for job in itertools.chain([first], jobs):
            yield concatenated(map(counted, run(job, chunk_size)))


def _kind(inputs: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(inputs)
    return structure, tuple(map(np.shape, leaves))


def _in_numpy(job: Replicates, chunk_size: int | None) -> Iterator[Any]:
    """A chunk at a time in each of a few threads, whose number does not change the chunks."""
    lanes = lanes_in_numpy(job.size)
    if chunk_size is not None:
        lanes = chunk_size_for(job.size, job.count, chunk_size)
    chunks = in_chunks(job.count, lanes)
    return on_all_cores(job.function, chunks, 0 if len(chunks) > 1 else None, numpy_threads())


def _compiled(omits_safeguards: bool, job: Replicates, chunk_size: int | None) -> Iterator[Any]:
    """A span of chunks at a time, on every CPU core.

    If the kernel omits its safeguards, NumPy makes those replicates again that needed them. Should
    they be many, it is compiled with them after all.
    """
    chunk_size = chunk_size_for(job.size, job.count, chunk_size, job.reuse)
    workers = worker_count()
    capacity = chunks_in_a_span(job.size, chunk_size)
    rounds = -(-job.count // (capacity * chunk_size * workers))
    span = chunk_size * -(-job.count // (rounds * chunk_size * workers))
    # A dispatch copies its NumPy arguments, which for small ones is quicker than a transfer.
    function = jax.tree.map(
        lambda leaf: jax.device_put(leaf) if np.size(leaf) > _CALL_ENTRIES else leaf, job.function
    )

    run_span, indices = compiled(_run_span, Effort.FULL), np.arange(job.count, dtype=np.int32)
    kind = _kind(function), capacity, chunk_size

    def run(is_safeguarded: bool, indices: np.ndarray) -> Any:
        padded = np.resize(indices, (capacity, chunk_size))
        with safeguards(is_safeguarded):
            outputs = run_span(function, padded, np.int32(-(-len(indices) // chunk_size)))
        return jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[: len(indices)]), outputs)

    def spans_from(start: int, is_safeguarded: bool) -> Iterator[Any]:
        if (kind, is_safeguarded) not in _compiled_kernels:
            run(is_safeguarded, indices[:0])  # an empty span, so that only one thread compiles
            _compiled_kernels.add((kind, is_safeguarded))
        spans = (indices[place : place + span] for place in range(start, job.count, span))
        return on_all_cores(functools.partial(run, is_safeguarded), spans, alone=0)

    done = redone = 0
    if omits_safeguards and (kind, True) not in _compiled_kernels:
        for part in spans_from(0, is_safeguarded=False):
            failed = np.flatnonzero(np.isnan(part[0]).reshape(len(part[0]), -1).any(axis=1))
            for lanes in in_chunks(len(failed), lanes_in_numpy(job.size)) if len(failed) else ():
                put_lanes(part, failed[lanes], job.function(indices[done + failed[lanes]]))
            yield part
            done, redone = done + len(part[0]), redone + len(failed)
            if redone > max(_MANY_REDONE, _OFTEN_REDONE * done):
                break
    if done < job.count:
        yield from spans_from(done, is_safeguarded=True)


def _run_span(function: Partial, indices: Array, chunks: Array) -> Any:
    """The first `chunks` rows of `indices`. Their number is traced, so it never recompiles."""
    run_chunk = jax.jit(functools.partial(over_lanes, function))

    def fill(k: Array, outputs: Any) -> Any:
        return jax.tree.map(lambda old, new: old.at[k].set(new), outputs, run_chunk(indices[k]))

    shapes = run_chunk.eval_shape(indices[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(indices), *leaf.shape), leaf.dtype), shapes)
    return jax.tree.map(unchunked, lax.fori_loop(jnp.int32(0), chunks, fill, empty))


def call_in_lanes(
    function: Callable[..., Any],
    shared: Any,
    laned: tuple[Any, ...],
    size: int,
    solves: bool = False,
    most_lanes: int = 16,
) -> Any:
    """A JAX `function(shared, *lane)` of NumPy arrays, for each lane, into NumPy arrays.

    The first of `laned` is a vector in each lane. However many lanes there are, one compilation
    serves. `size` is about how many entries one lane holds, and `solves` whether it runs a solver.
    """
    lanes = laned[0].shape[:-1]
    count = math.prod(lanes)
    laned = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(lanes) :]), laned)
    entries = count * size if solves else math.ceil(count * size * _PLAIN_SHARE)
    optimise = is_worth_optimising((function, _kind(shared)), entries)
    width = int(np.clip(_CALL_ENTRIES // size, 1, 4 if solves else most_lanes))

    require_usable_jax()

    def run(start: int) -> Any:
        kernel = compiled(_with_lanes(function), Effort.FULL if optimise else Effort.LEAST)
        # The last call is filled up with repeats of the last lane.
        chosen = np.minimum(np.arange(start, start + width), count - 1)
        return to_numpy(kernel(shared, *jax.tree.map(lambda leaf: leaf[chosen], laned)))

    with on_the_cpu(is_short(entries)):
        results = concatenated(map(run, range(0, count, width)))
    return jax.tree.map(lambda leaf: leaf[:count].reshape(*lanes, *leaf.shape[1:]), results)


@functools.cache
def _with_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    def with_lanes(shared: Any, *laned: Any) -> Any:
        return over_lanes(functools.partial(function, shared), *laned)

    return with_lanes
