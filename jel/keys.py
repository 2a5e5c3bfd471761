"""Seeds and keys."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def checked_key(key: Any) -> Any:
    """A seed or key in a form that `jit` takes, without running anything on a device."""
    if isinstance(key, np.integer) or (isinstance(key, int) and not isinstance(key, bool)):
        if not 0 <= key < 2**64:
            raise ValueError(f"a seed must be between 0 and 2**64 - 1; got {key}")
        # Built from its halves, the key is the same with JAX's float64 flag on or off.
        return np.array(divmod(int(key), 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        is_raw = key.dtype == np.uint32 and key.shape == (2,)
        kinds = (jax.dtypes.prng_key, np.integer)
        if is_raw or (key.shape == () and any(jax.dtypes.issubdtype(key.dtype, k) for k in kinds)):
            return key
    raise TypeError(f"key must be an integer seed or a single JAX key; got {key!r}")


def as_key(key: Any) -> Array:
    """A JAX key from an integer seed, a key, or a raw key from `jax.random.PRNGKey`."""
    key = jnp.asarray(checked_key(key))
    if key.shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    return key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.key(key)


def _threefry(key: Array, counters: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon and others 2011) of the counters, written out so that XLA fuses it.

    JAX's own is a loop on the CPU, which runs four times slower and compiles three times slower.
    """
    first, second = jax.random.key_data(key)[-2:]
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    left, right = first, second + counters.astype(jnp.uint32)
    for group in range(5):
        for bits in (17, 29, 16, 24) if group % 2 else (13, 15, 26, 6):
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + (group + 1)
    return left, right


def fold_in(key: Array, index: Array | int) -> Array:
    """`jax.random.fold_in`."""
    words = lax.optimization_barrier(_threefry(key, jnp.asarray(index)))
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def random_words(key: Array, count: int) -> Array:
    """`jax.random.bits` of 32 bits."""
    return jnp.bitwise_xor(*_threefry(key, jnp.arange(count, dtype=jnp.uint32)))


def random_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal values in float32, from 23 random bits each: none is beyond 5.3."""
    uniform = ((random_words(key, math.prod(shape)) >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(uniform)).reshape(shape)
