"""Batches of replicates: their chunks, and how they are spread over devices.

A replicate is a function of its index alone, and draws from `fold_in(key, index)`. So neither
the chunk size nor the number of threads can change which replicates are computed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.tree_util import Partial

from jel.backend.compilation.effort import Effort, compiled
from jel.backend.executors import (
    Values,
    concatenated,
    iterate,
    namespace,
    on_numpy,
    take_lanes,
)
from jel.backend.jax_state import backend
from jel.backend.machine import require_memory

MAX_REPLICATES = 10**8
# As the `reuse` of a replicate that holds many lanes of its own. A CPU runs those one at a time.
A_BATCH_ITSELF = 0

# A chunk's working arrays should stay in a CPU's cache, and should fill an accelerator.
_CPU_CHUNK_ENTRIES = 2**16
_CPU_CHUNK_RANGE = 64, 512
_FEWEST_LANES = 16  # below this, waiting for the slowest lane costs more than batching saves
_DEVICE_CHUNK_LANES = 2**14
_MAX_CHUNK_ENTRIES = 2**23  # with half this, sign flips of 100,000 columns starve their products
_MAX_NUMPY_ENTRIES = 2**22
_MAX_DEVICE_CHUNK_ENTRIES = 2**25
_NUMPY_CHUNK_ENTRIES = 2**18  # with fewer, threads spend their time handing over Python's lock

# One dispatch runs a span of chunks: long enough to hide Python, short enough for Ctrl-C.
_SPAN_ENTRIES = 2**20
_MAX_SPAN_CHUNKS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Replicates:
    """A simulation that is ready to run: `function(index)` for every index below `count`.

    Under NumPy, the function is given a vector of indices.

    The other fields affect only speed and memory. `size` is about how many array entries one
    replicate holds at a time. `reuse`, if known, is how many multiplications each of those entries
    takes part in, with data that the replicates share. `slowness` is how much longer NumPy takes
    for an entry than compiled code does, in units of about 0.2 microseconds.

    >>> jel.Bootstrap(99).simulation(jel.EL(), jnp.arange(9.0)[:, None], jax.random.key(0)).count
    99
    """

    function: Partial
    count: int = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    reuse: int | None = field(default=None, metadata={"static": True})
    slowness: float = field(default=1.0, metadata={"static": True})


def chunk_size_for(
    size: int, count: int, requested: int | None = None, reuse: int | None = None
) -> int:
    """How many replicates to run at once."""
    if requested is not None:
        lanes = min(requested, count)
        require_memory(lanes * size, f"a chunk of {lanes:,}", "lower chunk_size", in_a_kernel=True)
        return lanes
    if backend() == "cpu" and reuse == A_BATCH_ITSELF:
        return 1
    if backend() == "cpu":
        lanes = int(np.clip(_CPU_CHUNK_ENTRIES // size, *_CPU_CHUNK_RANGE))
        if reuse is not None:  # more lanes than this only push one another out of the cache
            lanes = min(lanes, max(2 * _CPU_CHUNK_ENTRIES // size, reuse, 8))
        lanes = min(lanes, _MAX_CHUNK_ENTRIES // size)
    else:
        lanes = min(_DEVICE_CHUNK_LANES, _MAX_DEVICE_CHUNK_ENTRIES // size)
    return min(1 << max(lanes, 1).bit_length() - 1, count)


def lanes_for_data_sets(size: int, count: int, requested: int | None = None) -> int:
    """`chunk_size_for` lanes that share nothing. On a CPU, large ones go faster one at a time."""
    lanes = chunk_size_for(size, count, requested)
    if requested is not None or backend() != "cpu":
        return lanes
    in_cache = 1 << (_CPU_CHUNK_ENTRIES // size).bit_length()
    return min(lanes, in_cache) if in_cache >= _FEWEST_LANES else 1


def lanes_in_numpy(size: int) -> int:
    """Enough lanes to hide Python's cost for each operation, and few enough to stay in cache."""
    return max(_NUMPY_CHUNK_ENTRIES // size, min(_FEWEST_LANES, _MAX_NUMPY_ENTRIES // size), 1)


def in_chunks(count: int, most: int) -> list[np.ndarray]:
    """The indices below `count`, in the fewest even chunks of at most `most`."""
    return np.array_split(np.arange(count, dtype=np.int32), max(1, -(-count // most)))


def map_replicates(replicates: Replicates, chunk_size: int | None = None) -> Any:
    """Stack the replicates, one chunk after another. Pure, so it works under any transform."""
    count = replicates.count
    if on_numpy(replicates):
        chunks = in_chunks(count, chunk_size or lanes_in_numpy(replicates.size))
        return concatenated(map(replicates.function, chunks))
    chunk_size = chunk_size_for(replicates.size, count, chunk_size, replicates.reuse)
    # The last chunk is padded with repeats of the last replicate.
    indices = jnp.minimum(jnp.arange(count + -count % chunk_size, dtype=jnp.int32), count - 1)
    # A reverse derivative computes each chunk again, and so holds only one at a time.
    run_chunk = jax.checkpoint(jax.vmap(replicates.function), prevent_cse=False)
    chunks = lax.map(run_chunk, indices.reshape(-1, chunk_size))
    return jax.tree.map(lambda leaf: unchunked(leaf)[:count], chunks)


def fold_replicates(
    replicates: Replicates,
    measure: Callable[[Any], Values],
    total: Values,
    unsettled: Callable[[Values], Values],
    stride: int,
) -> Values:
    """Add up `measure` of the replicates, `stride` at a time, while the total is `unsettled`."""
    xp, count, stride = namespace(total), replicates.count, min(stride, replicates.count)

    def add_more(state: tuple[Values, Values]) -> tuple[Values, Values]:
        start, total = state
        some = Partial(_offset, replicates.function, start, count - 1)
        values = measure(map_replicates(replace(replicates, function=some, count=stride)))
        is_real = start + xp.arange(stride, dtype=np.int32) < count
        return start + stride, total + xp.sum(values, 0, total.dtype, where=is_real[:, None])

    def running(state: tuple[Values, Values]) -> Values:
        return (state[0] < count) & unsettled(state[1])

    return iterate(running, add_more, (xp.int32(0), total))[1]


def _offset(function: Partial, start: Values, last: int, index: Values) -> Any:
    return function(namespace(start, index).minimum(start + index, last))


def over_lanes(function: Callable[..., Any], *laned: Any) -> Any:
    """`vmap(function)(*laned)`. A single lane keeps its own branches and loop counts."""
    if len(jax.tree.leaves(laned)[0]) > 1:
        return jax.vmap(function)(*laned)
    return jax.tree.map(lambda leaf: leaf[None], function(*take_lanes(laned, 0)))


def unchunked(chunks: Array) -> Array:
    """The lanes of all the chunks, on one axis."""
    return chunks.reshape(chunks.shape[0] * chunks.shape[1], *chunks.shape[2:])


def chunks_in_a_span(size: int, chunk_size: int) -> int:
    """How many chunks of replicates one dispatch runs."""
    return int(np.clip(_SPAN_ENTRIES // (size * chunk_size), 1, _most_chunks(chunk_size)))


def _most_chunks(chunk_size: int) -> int:
    return max(_MAX_SPAN_CHUNKS, _CPU_CHUNK_RANGE[0] // chunk_size)


def span_size_for(size: int, chunk_size: int, count: int, devices: int) -> int:
    """How many of `count` items to give `map_on_devices` at a time: whole chunks on each device."""
    chunks = np.clip(4 * _SPAN_ENTRIES // (size * chunk_size), 4, _most_chunks(chunk_size))
    return devices * chunk_size * min(int(chunks), -(-count // (devices * chunk_size)))


def map_on_devices(
    function: Partial,
    inputs: tuple[Any, ...],
    chunk_size: int,
    devices: Sequence[Any],
    effort: Effort,
) -> Any:
    """`vmap(function)(*inputs)`, split evenly among the devices and then into chunks."""
    mesh = jax.sharding.Mesh(np.array(devices), ("runs",)) if len(devices) > 1 else None
    return compiled(_map_on_devices, effort)(function, inputs, chunk_size=chunk_size, mesh=mesh)


def _map_on_devices(function: Partial, inputs: tuple[Any, ...], chunk_size: int, mesh: Any) -> Any:
    def on_one_device(function: Partial, inputs: tuple[Any, ...]) -> Any:
        # Without vmap, a chunk of one keeps its own branches and loop counts.
        batch_size = chunk_size if chunk_size > 1 else None
        return lax.map(lambda item: function(*item), inputs, batch_size=batch_size)

    if mesh is None:
        return on_one_device(function, inputs)
    whole, split = PartitionSpec(), PartitionSpec("runs")
    # The check would also hold users' own processes to its rule on the first state of a loop.
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(function, inputs)
